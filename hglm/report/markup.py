"""A document as HTML, Markdown or LaTeX. Users' labels are escaped in each."""

import base64
import html
import importlib.util
import io
import re

from hglm.report.document import Document, Grid, cell
from hglm.report.latex import tex

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; max-width: 62rem; margin: 2rem auto;
  padding: 0 1rem; }
h2 { font-size: 1.1rem; margin: 2rem 0 .5rem; }
div { max-height: 34rem; overflow: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e3e7ec; }
tbody th, thead th:first-child { text-align: left; }
tbody th { font-weight: normal; }
thead th { position: sticky; top: 0; background: #eef1f5; }
img { max-width: 100%; }
strong { color: #a31515; }
@media print { div { max-height: none; } }
"""


def html_table(grid: Grid, caption: str = "") -> str:
    """Write one table."""

    def line(cells: list[str], heads: int) -> str:
        tags = ("th" if k < heads else "td" for k in range(len(cells)))
        return "".join(f"<{t}>{html.escape(x)}</{t}>" for t, x in zip(tags, cells, strict=True))

    title = f"<caption>{html.escape(caption)}</caption>" if caption else ""
    head = f"<thead><tr>{line(grid.header, len(grid.header))}</tr></thead>" * any(grid.header)
    body = "\n".join(f"<tr>{line(list(map(cell, row)), grid.stubs)}</tr>" for row in grid.rows)
    return f"<table>{title}{head}<tbody>\n{body}\n</tbody></table>"


def to_html(document: Document) -> str:
    """Write one page that needs no other file."""
    title = html.escape(document.title)
    _, *tables = document.grids().items()
    parts = [
        f"<h1>{title}</h1>",
        *(f"<p><strong>{html.escape(x)}</strong></p>" for x in document.notes),
    ]
    parts.append(html_table(Grid([], list(map(list, document.facts.items())), 1)))
    parts += [f"<h2>{html.escape(name)}</h2><div>{html_table(grid)}</div>" for name, grid in tables]
    if document.drawings and importlib.util.find_spec("matplotlib") is None:
        parts.append("<p>For plots, install hglm's <code>plot</code> extra.</p>")
    elif document.drawings:
        from matplotlib.figure import Figure

        for caption, draw in document.drawings.items():
            draw(figure := Figure(figsize=(8, 4.5), layout="constrained"))
            figure.savefig(image := io.BytesIO(), format="png", dpi=100)
            source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
            parts.append(
                f'<h2>{html.escape(caption)}</h2><img alt="{html.escape(caption)}" src="{source}">'
            )
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += f"<title>{title}</title><style>{_STYLE}</style>"
    body = "\n".join(parts)
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'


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
