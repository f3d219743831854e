"""A text file's rows in blocks whose every row is known to have the right fields.

pandas pads short rows and runs on from open quotes without a word, so the bytes are checked first.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from hglm._typing import Bools, Ints
from hglm.errors import DataWarning, FileError, warn
from hglm.tables.layout import Layout, records, wrong_width

# The first block is small, because it is the sample.
FIRST_BYTES = 2**17
# Smaller blocks spend their time on calls to pandas; larger ones take memory and gain nothing.
BLOCK_BYTES = 2**22
_QUOTE = ord('"')
_NEWLINE = ord("\n")
# UTF-8 without higher bytes has no combining accents.
_FIRST_COMBINING_BYTE = 0xCC


@dataclass(frozen=True)
class TextBlock:
    """Rows without empty ones and repeated headers.

    Attributes
    ----------
    data : bytes
        The rows, with the separator `sep`.
    ends : array
        For each row and column, where the separator or line end after the field is in `data`.
    lines : array
        Each row's line in the file.
    spans : array
        For each row, where it starts and stops in the file, and how many fields it has there.
    stop, next_line : int
        The byte and the line at which the next block starts.
    warnings : list of str
        What the user should hear about these rows.
    """

    data: bytes
    sep: str
    ends: Ints
    lines: Ints
    spans: Ints
    stop: int
    next_line: int
    warnings: list[str]

    def starts(self, column: int) -> Ints:
        """Find where each field of a column starts in `data`."""
        before = self.ends[:, column - 1] if column else np.append(-1, self.ends[:-1, -1])
        return np.add(before, 1, dtype=np.intp)

    def text(self) -> bytes:
        """Give the rows with composed accents."""
        if np.frombuffer(self.data, np.uint8).max() < _FIRST_COMBINING_BYTE:
            return self.data
        return unicodedata.normalize("NFC", self.data.decode()).encode()


def blocks(layout: Layout) -> Iterator[TextBlock]:
    """Check and give the rows under the header. A thread checks one block ahead of the caller."""
    checked = _checked_blocks(layout)
    with ThreadPoolExecutor(max_workers=1, thread_name_prefix="hglm") as checker:
        ahead = checker.submit(next, checked, None)
        while (block := ahead.result()) is not None:
            ahead = checker.submit(next, checked, None)
            # Warnings are issued on the caller's thread, to point at the caller's line.
            for message in block.warnings:
                warn(message, DataWarning)
            yield block


def _checked_blocks(layout: Layout) -> Iterator[TextBlock]:
    content = layout.content
    start = layout.header.stop
    line = content.count(b"\n", 0, start) + 1
    size = FIRST_BYTES
    while start < len(content):
        stop = content.find(b"\n", start + size) + 1 or len(content)
        block = _regular(layout, start, stop, line) or _rewritten(layout, start, stop, line)
        if len(block.lines):
            yield block
            size = BLOCK_BYTES
        start = block.stop
        line = block.next_line


def _field_ends(data: bytes, sep: str) -> Ints | None:
    """Find the separators and line ends outside quotes; None if a quote is inside a field."""
    view = np.frombuffer(data, np.uint8)
    breaks = view == ord(sep)
    breaks |= view == _NEWLINE
    if b'"' not in data:
        return np.flatnonzero(breaks)
    is_quote = view == _QUOTE
    quotes = np.flatnonzero(is_quote)
    edges = breaks | is_quote
    if not (edges[quotes[::2] - 1].all() and edges[quotes[1::2] + 1].all()):
        return None
    return np.flatnonzero(breaks & ~np.logical_xor.accumulate(is_quote))


def _regular(layout: Layout, start: int, stop: int, line: int) -> TextBlock | None:
    """Check rows in vectorised steps; None if they need a closer look."""
    sep = layout.sep
    width = len(layout.names)
    data = layout.content[start:stop]
    ends = _field_ends(data, sep) if sep.isascii() else None
    if ends is None or (sep == " " and (b"  " in data or b"\n " in data or b" \n" in data)):
        return None
    view = np.frombuffer(data, np.uint8)
    last_fields = np.flatnonzero(view.take(ends) == _NEWLINE)
    if not len(last_fields):
        return None
    stops = ends[last_fields] + 1
    starts = np.append(0, stops[:-1])
    view = view[: stops[-1]]  # A quote may be open at the end, and close in the next block.
    ends = ends[: last_fields[-1] + 1]
    counts = np.diff(last_fields, prepend=-1)
    keep = ~_skipped(layout, view, starts, stops)
    if (counts[keep] != width).any():
        return None
    lines = line + np.arange(len(stops) + 1)
    warnings = []
    if b'"' in data and np.count_nonzero(view == _NEWLINE) > len(stops):
        lines[1:] = line + np.searchsorted(np.flatnonzero(view == _NEWLINE), stops)
        for row in np.flatnonzero(np.diff(lines) > 1):
            warnings += _check_swallowed(layout, data[starts[row] : stops[row]], lines[row])
    if not keep.all():
        view = view[np.repeat(keep, stops - starts)]
        dropped = np.cumsum(np.where(keep, 0, stops - starts))
        ends = (ends - np.repeat(dropped, counts))[np.repeat(keep, counts)]
    if layout.bare_na:
        view = _without_bare_na(view, ends)
    spans = np.column_stack([start + starts, start + stops, counts]).compress(keep, axis=0)
    ends = ends.reshape(-1, width)
    if layout.bare_na or len(view) < len(data):
        data = view.tobytes()
    return TextBlock(
        data, sep, ends, lines[:-1][keep], spans, start + stops[-1], lines[-1], warnings
    )


def _skipped(layout: Layout, view: np.ndarray, starts: Ints, stops: Ints) -> Bools:
    """Tell which rows are empty, or repeat the header as on a printout's every page."""
    header = layout.content[layout.header.start : layout.header.stop]
    filler = b' \t"\n' + layout.sep.encode()
    is_filler = np.zeros(256, dtype=bool)
    is_filler[list(filler)] = True
    # Only a row's first bytes are looked at, until few rows are left to compare as a whole.
    empty = np.flatnonzero(is_filler.take(view.take(starts)))
    repeated = np.flatnonzero(stops - starts == len(header))
    for offset in range(4):
        empty = empty[is_filler[view[np.minimum(starts[empty] + offset, stops[empty] - 1)]]]
        if offset < len(header):
            repeated = repeated[view[starts[repeated] + offset] == header[offset]]
    skipped = np.zeros(len(starts), dtype=bool)
    for row in np.union1d(empty, repeated).tolist():
        text = view[starts[row] : stops[row]].tobytes()
        skipped[row] = text == header or not text.strip(filler)
    return skipped


def _without_bare_na(view: np.ndarray, ends: Ints) -> np.ndarray:
    """Write each NA as a pair of quotes, which is as long and is empty."""
    ends = ends[np.diff(ends, prepend=-1) == len("NA") + 1]
    ends = ends[(view[ends - 2] == ord("N")) & (view[ends - 1] == ord("A"))]
    view = view.copy()
    view[ends - 2] = _QUOTE
    view[ends - 1] = _QUOTE
    return view


def _rewritten(layout: Layout, start: int, stop: int, line: int) -> TextBlock:
    """Split rows one at a time, refuse the faulty ones, and write the others regularly."""
    width = len(layout.names)
    out = io.StringIO()
    writer = csv.writer(out, delimiter="\t", lineterminator="\n")
    found = []
    warnings = []
    end = start
    for record in records(layout.content, layout.name, layout.sep, start, line):
        fields = record.fields
        end = record.stop
        raw = layout.content[record.start : end]
        if any(fields) and fields != layout.header.fields:
            if any(fields[width:]) or (len(fields) < width and not layout.ragged):
                raise wrong_width(record, width, layout.name)
            if raw.count(b"\n") > 1:
                warnings += _check_swallowed(layout, raw, record.line)
            if layout.bare_na and "NA" in fields:
                quoted = iter(re.findall(rb'("?)(?<![^\W])NA(?![^\W])', raw))
                fields = ["" if x == "NA" and not next(quoted, b"") else x for x in fields]
            writer.writerow((fields + [""] * width)[:width])
            found.append((record.line, record.start, end, len(fields)))
        if end >= stop:
            break
    data = out.getvalue().encode()
    ends = np.reshape(np.asarray(_field_ends(data, "\t")), (-1, width))
    rows = np.array(found, dtype=np.int64).reshape(-1, 4)
    next_line = line + layout.content.count(b"\n", start, end)
    return TextBlock(data, "\t", ends, rows[:, 0], rows[:, 1:], end, next_line, warnings)


def _check_swallowed(layout: Layout, row: bytes, line: int) -> list[str]:
    """Refuse two stray quotes that make one cell of the rows between them, or give a warning."""
    lines = [x for x in row.split(b"\n") if x]
    separators = len(layout.names) - 1
    if separators and all(x.count(layout.sep.encode()) == separators for x in lines):
        message = (
            f"Line {line} of {layout.name} opens a quote that makes one cell of what looks like "
            f"{len(lines)} rows. If they are rows, close or remove the quote."
        )
        if len(lines) > 2:
            raise FileError(message)
        return [message]  # An address on two lines can look so by chance.
    return []
