"""A text file's own rows, byte for byte, with further columns."""

import csv
import io
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from hglm._typing import Floats
from hglm.tables.blocks import blocks
from hglm.tables.layout import Layout


def with_columns(layout: Layout, columns: Mapping[str, Floats], decimal: str) -> Iterator[str]:
    """Give the header and the rows, in the file's separator and decimal mark."""
    sep = layout.sep
    head = layout.header
    width = len(layout.names)
    heading = io.StringIO()
    quoting: Any = csv.QUOTE_ALL if layout.bare_na else csv.QUOTE_MINIMAL
    csv.writer(heading, delimiter=sep, lineterminator="\n", quoting=quoting).writerow(columns)
    spare = len(head.fields) + layout.row_names - width
    yield _row(layout, head.start, head.stop, spare) + heading.getvalue()
    done = 0
    for block in blocks(layout):
        rows = slice(done, done + len(block.lines))
        done = rows.stop
        cells = [[_cell(x, sep, decimal) for x in own[rows].tolist()] for own in columns.values()]
        added = map(sep.join, zip(*cells, strict=True))
        yield "".join(
            f"{_row(layout, start, stop, count - width)}{new}\n"
            for (start, stop, count), new in zip(block.spans.tolist(), added, strict=True)
        )


def _row(layout: Layout, start: int, stop: int, spare: int) -> str:
    """Give a row up to the first new cell, without its spare empty fields or with more."""
    text = layout.content[start : stop - 1].decode()
    if spare > 0:
        text = text.rsplit(layout.sep, spare)[0]
    return text + layout.sep * (1 + max(-spare, 0))


def _cell(value: Any, sep: str, decimal: str) -> str:
    if pd.isna(value):
        return "NA" if sep == " " else ""
    if isinstance(value, str):
        return '"' + value.replace('"', '""') + '"'
    text = repr(value).replace(".", decimal)
    return f'"{text}"' if sep in text else text
