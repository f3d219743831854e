"""A document as one HTML page, to read on any screen or to print."""

import base64
import html
import importlib.util
import io
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from hglm.report.document import Document, Grid, cell

# Longer tables are folded away, and are not printed unless they are opened.
_MOST_OPEN_ROWS = 120
# The page holds this many rows of a table, which keeps it small enough to send.
_MOST_ROWS = 2_000
_P_VALUES = ("P>|z|", "P>|t|", "pvalue")
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; max-width: 68rem; margin: 2rem auto;
  padding: 0 1rem; }
h1 { font-size: 1.7rem; margin: 0 0 .8rem; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin: 1.8rem 0 .5rem; break-after: avoid; overflow-wrap: anywhere; }
dl { display: flex; flex-wrap: wrap; gap: .6rem 2.2rem; margin: 1rem 0; }
dt { font-size: .8rem; color: #5a6472; }
dd { margin: 0; font-size: 1.1rem; overflow-wrap: anywhere; }
dl.small dd { font-size: .95rem; }
dl .long { flex-basis: 100%; min-width: 0; }
dl .long dd { font: .95rem/1.45 ui-monospace, monospace; }
.warning { border-left: 4px solid #b3261e; background: #fbeceb; padding: .45rem .8rem; }
.note { color: #5a6472; font-size: .9rem; margin: .3rem 0; }
.charts { display: grid; gap: 1rem 1.5rem;
  grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); }
figure { margin: 0; break-inside: avoid; }
figcaption { font-weight: 600; overflow-wrap: anywhere; }
img { width: 100%; height: auto; }
.table { overflow-x: auto; }
details .table { max-height: 30rem; overflow-y: auto; }
summary { cursor: pointer; color: #1f5fa8; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .92rem; }
th, td { padding: .18rem .7rem; text-align: right; border-bottom: 1px solid #e3e7ec; }
td { white-space: nowrap; }
.text { text-align: left; font-weight: normal; white-space: normal; }
thead th, thead .text { position: sticky; top: 0; background: #eef1f5; font-weight: 600; }
tr { break-inside: avoid; }
@media print {
  html { font-size: 12px; }
  body { font-size: 1rem; margin: 0; max-width: none; }
  .charts { grid-template-columns: 1fr 1fr; }
  .table, details .table { max-height: none; overflow: visible; }
  thead th, thead .text { position: static; }
}
"""


def to_html(document: Document) -> str:
    """Write the title and the headline, and then the rest."""
    title = html.escape(document.title)
    parts = [f"<h1>{title}</h1>", _facts(document.headline or document.facts, "")]
    parts += _own_sections(document) if document.sections else _usual_sections(document)
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += f"<title>{title}</title><style>{_STYLE}</style>"
    body = "\n".join(parts)
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'


def _usual_sections(document: Document) -> list[str]:
    """Write any warnings, then the charts, the other facts, and the tables."""
    parts = [*map(_warning, document.warnings), *map(_note, document.notes)]
    charts = {**document.charts, "Plots": document.drawings}
    parts += dict.fromkeys(_charts(heading, own) for heading, own in charts.items() if own)
    headline = document.headline or document.facts
    if others := {name: x for name, x in document.facts.items() if name not in headline}:
        parts += ["<h2>The fit</h2>", _facts(others, "small")]
    tables = document.tables if document.page_tables is None else document.page_tables
    return parts + [_section(name, table) for name, table in tables.items() if len(table)]


def _own_sections(document: Document) -> list[str]:
    """Write the notes, and then each section that is not empty."""
    parts = [_note(text) for text in document.notes]
    for heading, content in document.sections.items():
        if not len(content):
            continue
        if isinstance(content, Mapping):
            parts.append(_charts(heading, content))
        elif isinstance(content, list):
            parts += [f"<h2>{html.escape(heading)}</h2>", *map(_warning, content)]
        else:
            parts.append(_section(heading, content))
    return parts


def _warning(text: str) -> str:
    return f'<p class="warning">{html.escape(text)}</p>'


def _note(text: str) -> str:
    return f'<p class="note">{html.escape(text)}</p>'


def _facts(facts: Mapping[str, Any], style: str) -> str:
    items = []
    for name, value in facts.items():
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        pair = f"<dt>{html.escape(name)}</dt><dd>{html.escape(cell(value))}</dd>"
        items.append(f'<div class="{"long" * (name == "Formula")}">{pair}</div>')
    return f'<dl class="{style}">{"".join(items)}</dl>'


def _charts(heading: str, drawings: Mapping[str, Callable[[Any], Any]]) -> str:
    if importlib.util.find_spec("matplotlib") is None:
        return _note("For plots, install hglm's plot extra.")
    from matplotlib.figure import Figure

    figures = []
    for caption, draw in drawings.items():
        draw(figure := Figure(figsize=(5.8, 3.6), layout="constrained"))
        figure.savefig(image := io.BytesIO(), format="png", dpi=150)
        source = "data:image/png;base64," + base64.b64encode(_in_few_colours(image)).decode()
        text = html.escape(caption)
        figures.append(
            f'<figure><figcaption>{text}</figcaption><img alt="{text}" src="{source}"></figure>'
        )
    return f'<h2>{html.escape(heading)}</h2><div class="charts">{"".join(figures)}</div>'


def _in_few_colours(image: io.BytesIO) -> bytes:
    """Give a PNG a palette, which makes it a third as large. matplotlib itself needs Pillow."""
    from PIL import Image

    Image.open(image).convert("RGB").quantize(256).save(out := io.BytesIO(), "png")
    return out.getvalue()


def _section(name: str, table: Any) -> str:
    grid = Grid.of(table[:_MOST_ROWS])
    columns = list(zip(*grid.rows, strict=True))
    texts = [aligned(title, own) for title, own in zip(grid.header, columns, strict=True)]
    is_text = [
        k < grid.stubs or any(isinstance(x, str) and x[:1].isalpha() for x in own)
        for k, own in enumerate(columns)
    ]

    def line(cells: Sequence[str], tag: str) -> str:
        opening = (f'<{tag} class="text">' if own else f"<{tag}>" for own in is_text)
        pairs = zip(opening, cells, strict=True)
        return f"<tr>{''.join(f'{start}{html.escape(x)}</{tag}>' for start, x in pairs)}</tr>"

    body = "\n".join(line(row, "td") for row in zip(*texts, strict=True))
    content = f"<thead>{line(grid.header, 'th')}</thead><tbody>\n{body}\n</tbody>"
    content = f'<div class="table"><table>{content}</table></div>'
    if len(table) > _MOST_OPEN_ROWS:
        content = f"<details><summary>{len(grid.rows):,} rows</summary>{content}</details>"
    if len(table) > _MOST_ROWS:
        content += _note(
            f"These are the first of {len(table):,} rows. An .xlsx or .csv export has them all."
        )
    return f"<h2>{html.escape(name)}</h2>{content}"


def aligned(title: str, values: Sequence[Any]) -> list[str]:
    """Write a column with the same decimals throughout: four digits of a typical number."""
    sizes = sorted(abs(x) for x in values if isinstance(x, float) and math.isfinite(x) and x)
    decimals = min(max(3 - math.floor(math.log10(sizes[len(sizes) // 2])), 0), 5) if sizes else 0

    def write(x: Any) -> str:
        if not isinstance(x, float) or math.isinf(x):
            return cell(x)
        if math.isnan(x):
            return ""
        if title in _P_VALUES:
            return "<0.001" if x < 0.001 else f"{x:.3f}"
        # A coefficient per unit of a large column would otherwise pass for zero.
        lost = x and abs(x) < 0.5 * 10.0**-decimals and title != "exposure"
        return f"{x:.1e}" if lost or abs(x) >= 1e13 else f"{x:,.{decimals}f}"

    return list(map(write, values))
