"""A document as a statsmodels Summary."""

import html
from itertools import zip_longest

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from hglm.report.document import Document, Grid, cell
from hglm.report.markup import html_table, to_tex

_STYLE = {
    "table_dec_above": "=",
    "table_dec_below": "-",
    "header_dec_below": "-",
    "title_align": "c",
    "colsep": "  ",
    "header_align": "r",
}


class _Summary(Summary):
    """A Summary whose HTML and LaTeX show users' labels as text."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document = document
        pairs = [(f"{name}:", cell(value)) for name, value in document.facts.items()]
        half = (len(pairs) + 1) // 2
        lines = [
            [*a, "", *b] for a, b in zip_longest(pairs[:half], pairs[half:], fillvalue=("", ""))
        ]
        self._grids = {
            document.title: Grid([], lines, 1),
            **dict(list(document.grids().items())[1:]),
        }
        for title, grid in self._grids.items():
            aligns = (
                "l" * grid.stubs + "r" * (len(grid.header) - grid.stubs) if grid.header else "lrllr"
            )
            data = [list(map(cell, row)) for row in grid.rows]
            style = _STYLE | {"data_aligns": aligns}
            self.tables.append(SimpleTable(data, grid.header or None, title=title, txt_fmt=style))
        if document.notes:
            self.add_extra_txt(list(document.notes))

    def __repr__(self) -> str:
        return str(self)

    def as_html(self) -> str:
        tables = [html_table(grid, title) for title, grid in self._grids.items()]
        return "\n".join(
            [*tables, *(f"<p>{html.escape(note)}</p>" for note in self._document.notes)]
        )

    def as_latex(self) -> str:
        return to_tex(self._document)

    def _repr_latex_(self) -> None:
        """Leave notebooks the HTML and the text."""


def make_summary(document: Document) -> Summary:
    """Set the facts in two columns, above the tables and the notes."""
    return _Summary(document)
