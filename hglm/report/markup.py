"""Tables as HTML, and a document as Markdown or LaTeX. Users' labels are escaped in each."""

import html
import re

from hglm.report.document import Document, Grid, cell
from hglm.report.latex import tex


def html_table(grid: Grid, caption: str = "") -> str:
    """Write one table."""

    def line(cells: list[str], heads: int) -> str:
        tags = ("th" if k < heads else "td" for k in range(len(cells)))
        return "".join(f"<{t}>{html.escape(x)}</{t}>" for t, x in zip(tags, cells, strict=True))

    title = f"<caption>{html.escape(caption)}</caption>" if caption else ""
    head = f"<thead><tr>{line(grid.header, len(grid.header))}</tr></thead>" * any(grid.header)
    body = "\n".join(f"<tr>{line(list(map(cell, row)), grid.stubs)}</tr>" for row in grid.rows)
    return f"<table>{title}{head}<tbody>\n{body}\n</tbody></table>"


def to_markdown(document: Document) -> str:
    """Write a heading and a pipe table for each table."""

    def escape(text: str) -> str:
        return re.sub(r"([\\`*_\[\]|<>&~$#])", r"\\\1", re.sub(r"[\r\n]+", " ", text))

    parts = [f"# {escape(document.title)}"]
    for name, grid in document.grids().items():
        rule = ["---"] * grid.stubs + ["---:"] * (len(grid.header) - grid.stubs)
        lines = [[escape(cell(x)) for x in row] for row in (grid.header, *grid.rows)]
        lines.insert(1, rule)
        parts += [f"## {escape(name)}", "\n".join(f"| {' | '.join(line)} |" for line in lines)]
    return "\n\n".join(parts) + "\n"


def tex_table(grid: Grid, caption: str) -> str:
    """Write one table, which may run over several pages."""
    lines = [" & ".join(tex(cell(x)) for x in row) + r" \\" for row in (grid.header, *grid.rows)]
    columns = "l" * grid.stubs + "r" * (len(grid.header) - grid.stubs)
    if caption == "Summary":  # A formula may be long.
        columns = r"lp{0.6\linewidth}"
    top = [rf"\begin{{longtable}}{{{columns}}}", rf"\caption{{{tex(caption)}}} \\", r"\hline"]
    return "\n".join(
        [*top, lines[0], r"\hline \endhead", *lines[1:], r"\hline", r"\end{longtable}"]
    )


def to_tex(document: Document) -> str:
    """Write tables for a document that loads the longtable package."""
    tables = (tex_table(grid, name) for name, grid in document.grids().items())
    return "% Needs \\usepackage{longtable}.\n" + "\n\n".join(tables) + "\n"
