"""Parsing delimited text with pandas, as a sample of it suggests.

pandas parses the columns that the sample shows to be plain numbers. Each that turns out otherwise,
in any row, is read again as text, so the sample decides the speed and not the values.
"""

import io
from collections.abc import Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from hglm._typing import Ints
from hglm.formula.labels import fold
from hglm.tables import categories
from hglm.tables.assembly import Cells
from hglm.tables.blocks import TextBlock, blocks
from hglm.tables.columns import Column
from hglm.tables.header import column_name
from hglm.tables.layout import Layout
from hglm.tables.numbers import OTHER_MARK

_MISSING = ["", ".", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", "None", "<NA>", "\\N"]
# While no column shows the decimal mark, pandas gets one that no number has.
_NO_MARK = "\x01"
# Up to this size, the time that it takes to round the 17th digit correctly does not matter.
_EXACT_BYTES = 2**23
# The fast parser drops digits past the 17th, even if zeros come first.
_LONGEST_NUMBER = 24
_ROUNDS_LOOSELY = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_NUMBER = "number"
_CATEGORY = "category"
_TEXT = "text"
# Text that pandas will not take for numbers, and parses faster if it is not told so.
_WORDS = "words"


@dataclass(frozen=True)
class _Plan:
    """How to parse: by a column's position, one of the kinds above."""

    kinds: dict[int, str]
    decimal: str = _NO_MARK
    thousands: str | None = None
    exact: bool = True

    def columns(self, kind: str) -> list[int]:
        """Give the positions of the columns of one kind."""
        return [k for k, own in self.kinds.items() if own == kind]


@dataclass(frozen=True)
class _Scan:
    """A block's encoded categories, and the columns whose numbers pandas would misread."""

    encoded: dict[int, categories.EncodedCells]
    misread: set[int]


def read_delimited(layout: Layout, decimal: str | None, text: Collection[str]) -> Cells:
    """Parse the rows under the header."""
    remaining = blocks(layout)
    first = next(remaining, None)
    if first is None:
        return Cells(layout.names, [], np.empty(0, dtype=np.int64))
    positions = range(len(layout.names))
    sample = _parse_all(iter([first]), _Plan(dict.fromkeys(positions, _CATEGORY)))[0]
    if first.stop == len(layout.content):
        return Cells(layout.names, [sample[k] for k in positions], first.lines, layout.sep)
    as_text = {fold(column_name(name)) for name in text}
    samples = {k: Column.of(column_name(layout.names[k]), sample[k]) for k in positions}
    # A column without a name gets one later, which text= may give.
    free = [k for k, x in samples.items() if (fold(x.name) not in as_text if x.name else not text)]
    shown = {mark for k in free if (mark := samples[k].shown_mark(layout.sep))}
    plan = _plan(samples, free, decimal, shown, layout)
    columns, rows = _parse_all(chain([first], remaining), plan)
    if failed := [k for k in positions if k not in columns]:
        again = _Plan({k: _CATEGORY if _repeats(samples[k]) else _TEXT for k in failed})
        columns |= _parse_all(blocks(layout), again)[0]
    return Cells(layout.names, [columns[k] for k in positions], rows, layout.sep, shown)


def _plan(
    samples: dict[int, Column],
    free: list[int],
    decimal: str | None,
    shown: set[str],
    layout: Layout,
) -> _Plan:
    mark = decimal or (next(iter(shown)) if len(shown) == 1 else None)
    kinds = {k: _text_kind(column) for k, column in samples.items()}
    thousands = None
    for k in free:
        column = samples[k]
        plain = column.shapes.matching(r"[-+]?[\d.,]+([eE][-+]?\d+)?") | column.missing
        if column.is_code or column.missing.all() or not plain.all():
            continue
        if not column.shapes.matching(".*[.,].*\\d.*").any():
            kinds[k] = _NUMBER
        # Few distinct decimals may be codes, such as 47.1 and 47.10, whose spelling matters.
        elif mark in column.marks and len(column.texts) > len(column.codes) / 2:
            kinds[k] = _NUMBER
            if column.shapes.matching(rf".*\d[{OTHER_MARK[mark]}].*").any():
                thousands = OTHER_MARK[mark]
    return _Plan(kinds, mark or _NO_MARK, thousands, len(layout.content) < _EXACT_BYTES)


def _repeats(sample: Column) -> bool:
    return len(sample.texts) < 0.95 * len(sample.codes)


def _text_kind(sample: Column) -> str:
    if _repeats(sample):
        return _CATEGORY
    return _WORDS if (sample.strays(".") & sample.strays(",")).all() else _TEXT


def _parse_all(parts: Iterator[TextBlock], plan: _Plan) -> tuple[dict[int, pd.Series], Ints]:
    """Give the columns, but for those that turn out otherwise than planned, and each row's line."""
    pieces: dict[int, list[pd.Series]] = {k: [] for k, x in plan.kinds.items() if x != _CATEGORY}
    scans: list[Future[_Scan]] = []
    lines = []
    # pandas' parser stays on the calling thread: it changes the process's warning filters and
    # puts them back, which goes wrong if two threads do so at once.
    with ThreadPoolExecutor(max_workers=1, thread_name_prefix="hglm") as scanner:
        for block in parts:
            lines.append(block.lines)
            scans.append(scanner.submit(_scan, block, plan))
            parsed = _parse(block, plan)
            for k in list(pieces):
                pieces[k].append(parsed[k])
                if not _is_as_planned(parsed[k], plan.kinds[k]):
                    del pieces[k]
            wait(scans[-2:-1])  # So that blocks do not pile up in memory.
    misread = set().union(*(scan.result().misread for scan in scans))
    columns = {}
    for k in plan.columns(_CATEGORY):
        columns[k] = categories.join([scan.result().encoded.pop(k) for scan in scans])
    for k in sorted(pieces.keys() - misread):
        mixed = len({x.dtype.kind for x in pieces[k]}) > 1
        column = pd.concat(pieces.pop(k), ignore_index=True)
        if not (mixed and column.abs().max() >= 2**53):  # One gap has made floats of long ids.
            columns[k] = column
    return columns, np.concatenate(lines)


def _scan(block: TextBlock, plan: _Plan) -> _Scan:
    """Do the work on a block that needs only its bytes, and not pandas' parser."""
    # Each column's ends side by side in memory, because the work goes column by column.
    block = replace(block, ends=block.ends.astype(np.int32, order="F"))
    encoded = {k: categories.encode(block, k) for k in plan.columns(_CATEGORY)}
    misgrouped = _misgrouped(block, plan.thousands) if plan.thousands else set()
    misread = {k for k in plan.columns(_NUMBER) if k in misgrouped or _loses_digits(block, k)}
    return _Scan(encoded, misread)


def _parse(block: TextBlock, plan: _Plan) -> dict[int, pd.Series]:
    """Parse the columns that are not categories."""
    others = [k for k, kind in plan.kinds.items() if kind != _CATEGORY]
    if not others:
        return {}
    options = {"float_precision": "round_trip"} if plan.exact and _ROUNDS_LOOSELY else {}
    table = pd.read_csv(
        io.BytesIO(block.text()),
        sep=block.sep,
        header=None,
        names=range(block.ends.shape[1]),
        usecols=others,
        dtype=dict.fromkeys(plan.columns(_TEXT), str) or None,
        decimal=plan.decimal,
        thousands=plan.thousands,
        na_values=dict.fromkeys(plan.columns(_NUMBER), _MISSING),
        keep_default_na=False,
        skip_blank_lines=False,
        low_memory=False,
        **options,
    )
    return dict(table.items())


def _is_as_planned(values: pd.Series, kind: str) -> bool:
    """Tell whether pandas has found words, or numbers that it can hold exactly, as expected."""
    if kind == _TEXT:
        return True
    if kind == _WORDS:
        return bool(infer_dtype(values) == "string")
    if values.dtype.kind not in "if":
        return False
    limit = 10**18 if values.dtype.kind == "i" else 2**53
    numbers = values.to_numpy()
    return not ((numbers >= limit).any() or (numbers <= -limit).any())


def _loses_digits(block: TextBlock, column: int) -> bool:
    """Tell whether a cell has leading zeros, or more digits than pandas reads."""
    view = np.frombuffer(block.data, np.uint8)
    starts = block.starts(column)
    if (block.ends[:, column] - starts).max() > _LONGEST_NUMBER:
        return True
    firsts = view.take(starts)
    opening = np.flatnonzero((firsts == ord('"')) | (firsts == ord(" ")))
    while len(opening := opening[starts[opening] < block.ends[opening, column]]):
        starts[opening] += 1
        firsts[opening] = view[starts[opening]]
        opening = opening[(firsts[opening] == ord('"')) | (firsts[opening] == ord(" "))]
    return bool(_is_digit(view[1:].take(starts.compress(firsts == ord("0")))).any())


def _misgrouped(block: TextBlock, thousands: str) -> set[int]:
    """Find columns with a thousands separator out of place: pandas would read 12.5 as 125."""
    view = np.frombuffer(b"\n" * 4 + block.data + b"\n" * 4, np.uint8)
    marks = np.flatnonzero(view == ord(thousands))
    digit = {offset: _is_digit(view[marks + offset]) for offset in range(-4, 5) if offset}
    three_after = digit[1] & digit[2] & digit[3] & ~digit[4]
    before = digit[-1] * (1 + digit[-2] * (1 + digit[-3] * (1 + digit[-4])))
    zero_first = (view[marks - before] == ord("0")) & (view[marks - before - 1] != ord(thousands))
    inner = view[marks - before - 1] == ord(thousands)
    sound = three_after & (before >= 1 + inner) & (before <= 3) & ~zero_first
    alone = (before == 0) & ~digit[1]  # A point for a missing value.
    places = marks[~sound & ~alone] - 4
    ends = block.ends.ravel()
    fields = np.searchsorted(ends, places)
    return set(np.unique(fields[ends[fields] != places] % block.ends.shape[1]).tolist())


def _is_digit(characters: np.ndarray) -> np.ndarray:
    return (characters >= ord("0")) & (characters <= ord("9"))
