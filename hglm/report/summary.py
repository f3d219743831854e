"""A document as a statsmodels Summary."""

import csv
import html
import io
from collections.abc import Iterable
from itertools import zip_longest
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from hglm.report.document import Document, Grid, cell
from hglm.report.export import inert
from hglm.report.latex import tex
from hglm.report.markup import html_table, to_tex

_STYLE = {
    "table_dec_above": "=",
    "table_dec_below": "-",
    "header_dec_below": "-",
    "title_align": "c",
    "colsep": "  ",
    "header_align": "r",
}


class _Table(SimpleTable):
    """A table whose CSV, HTML and LaTeX keep numbers whole and show users' labels as text."""

    def __init__(self, title: str, grid: Grid) -> None:
        aligns = "l" * grid.stubs + "r" * (len(grid.header) - grid.stubs)
        self._aligns = aligns if grid.header else "lrllr"
        self._grid = grid
        data = [list(map(cell, row)) for row in grid.rows]
        style = _STYLE | {"data_aligns": self._aligns}
        super().__init__(data, grid.header or None, title=title, txt_fmt=style)

    def as_csv(self, **formats: Any) -> str:
        return _csv([[self.title], *self._lines()])

    def as_html(self, **formats: Any) -> str:
        return html_table(self._grid, self.title)

    def as_latex_tabular(self, center: bool = True, **formats: Any) -> str:
        lines = [" & ".join(tex(cell(x)) for x in line) + r" \\" for line in self._lines()]
        if self._grid.header:
            lines.insert(1, r"\hline")
        lines = [rf"\begin{{tabular}}{{{self._aligns}}}", r"\hline", *lines]
        lines += [r"\hline", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def _lines(self) -> list[list[Any]]:
        return [self._grid.header, *self._grid.rows] if self._grid.header else self._grid.rows


class _Summary(Summary):
    """A Summary of such tables."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document = document
        pairs = [(f"{name}:", value) for name, value in document.facts.items()]
        n_left = (len(pairs) + 1) // 2
        lines = [
            [*a, "", *b] for a, b in zip_longest(pairs[:n_left], pairs[n_left:], fillvalue=("", ""))
        ]
        grids = {document.title: Grid([], lines, 1), **dict(list(document.grids().items())[1:])}
        self.tables += [_Table(title, grid) for title, grid in grids.items()]
        if document.notes:
            self.add_extra_txt(list(document.notes))

    def __repr__(self) -> str:
        return str(self)

    def as_text(self) -> str:
        notes = [] if self.extra_txt is None else [self.extra_txt]
        return "\n\n".join([*map(str, self.tables), *notes])

    def as_csv(self) -> str:
        tables = [table.as_csv() for table in self.tables]
        return "\n".join([*tables, _csv([note] for note in self._document.notes)])

    def as_html(self) -> str:
        tables = [table.as_html() for table in self.tables]
        return "\n".join(
            [*tables, *(f"<p>{html.escape(note)}</p>" for note in self._document.notes)]
        )

    def as_latex(self) -> str:
        return to_tex(self._document)

    def _repr_latex_(self) -> None:
        """Leave notebooks the HTML and the text."""


def _csv(lines: Iterable[list[Any]]) -> str:
    out = io.StringIO()
    for line in lines:
        # With its usual line ending the writer quotes a lone carriage return too.
        csv.writer(row := io.StringIO()).writerow(map(inert, line))
        out.write(row.getvalue().removesuffix("\r\n") + "\n")
    return out.getvalue()


def make_summary(document: Document) -> Summary:
    """Set the facts in two columns, above the tables and the notes."""
    return _Summary(document)
