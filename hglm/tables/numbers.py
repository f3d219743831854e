"""Which columns of text hold numbers, and in which convention."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Ints
from hglm.errors import FileError
from hglm.formula.labels import listed

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "<na>", "\\n"}
_DECORATION = re.compile(r"^(?:[€$£¥]|CHF|EUR|USD|GBP)\s*|\s*(?:[€$£¥]|CHF|EUR|USD|GBP)$")
# Thousands are grouped in threes, or in India's twos and a three.
_PATTERNS = {
    mark: re.compile(
        rf"(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}'’\s]\d{{2,3}})*[{other}'’\s]\d{{3}})(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][-+]?\d+)?|inf(?:inity)?",
        re.I,
    )
    for mark, other in (".,", ",.")
}
_CODE = re.compile(r"0\d+|\d{19,}")
# Up to this share of a column's rows may be words for it to count as numeric with faults.
_STRAY = 0.1


@dataclass(frozen=True)
class _Column:
    """A column's distinct texts, and what each is as a number under either decimal mark."""

    codes: Ints
    texts: list[str]
    readings: dict[str, list[Any]]

    def marks(self) -> list[str]:
        """List the decimal marks under which every text is a number or missing."""
        return [mark for mark, values in self.readings.items() if None not in values]


def typed(
    table: pd.DataFrame, decimal: str | None, sep: str | None, text: Collection[str]
) -> pd.DataFrame:
    """Convert each column that holds numbers or truth values. The index gives the row numbers."""
    columns = {name: _read(table[name], decimal, name in text) for name in table}
    # A column that only one convention can read shows which the file uses.
    shown = {column.marks()[0] for column in columns.values() if len(column.marks()) == 1}
    out = {}
    for name, column in columns.items():
        marks, texts = column.marks(), column.texts
        if not marks:
            _check_strays(name, column, table.index)
            values: Any = [x or None for x in texts]
            if name not in text and {x.lower() for x in texts} - {""} <= {"true", "false"}:
                values = [x.lower() == "true" if x else None for x in texts]
        else:
            mark = marks[0] if len(marks) == 1 else _settle(name, column, shown, sep)
            values = column.readings[mark]
        out[name] = pd.Series(values).take(column.codes).reset_index(drop=True)
    return pd.DataFrame(out)


def _read(column: pd.Series, decimal: str | None, as_text: bool) -> _Column:
    codes, found = pd.factorize(column)
    texts = found.tolist()
    wordy = any(texts) and not any(map(re.compile(r"\d").search, texts))
    if as_text or wordy or any(map(_CODE.fullmatch, texts)):
        return _Column(codes, texts, {})
    readings = {mark: [_number(x, mark) for x in texts] for mark in decimal or ".,"}
    return _Column(codes, texts, readings)


def _number(text: str, mark: str) -> Any:
    """Read a number, NaN for a missing one, or None."""
    if text.isascii() and text.isdigit():
        return int(text)
    if text.lower() in _MISSING:
        return np.nan
    body = _DECORATION.sub("", text.replace("−", "-"))
    negative = body.startswith("-") or body.endswith("-") or body[:1] + body[-1:] == "()"
    body = _DECORATION.sub("", re.sub(r"^[-+]|^\((.*)\)$|^([^-+]*)-$", r"\1\2", body))
    percent = body.endswith("%")
    if not _PATTERNS[mark].fullmatch(body := body.removesuffix("%").strip()):
        return None
    body = re.sub(rf"[{'.' if mark == ',' else ','}'’\s]", "", body).replace(",", ".")
    value = int(body) if body.isdigit() and len(body) < 19 else float(body)
    value = -value if negative else value
    return value / 100 if percent else value


def _settle(name: str, column: _Column, shown: set[str], sep: str | None) -> str:
    """Choose the decimal mark of a column that both conventions can read."""
    pairs = zip(column.texts, column.readings["."], column.readings[","], strict=True)
    unclear = [text for text, a, b in pairs if a != b and a == a]
    if not unclear or (not shown and sep == "," and "," not in "".join(unclear)):
        return "."
    if len(shown) == 1:
        return next(iter(shown))
    raise FileError(
        f"In {name!r}, {unclear[0]!r} could have a decimal mark or a thousands separator. Give "
        "decimal='.' or decimal=','."
    )


def _check_strays(name: str, column: _Column, rows: pd.Index) -> None:
    """Refuse a column that is plainly meant to be numeric, but has a few other entries."""
    if not column.readings:
        return
    values = min(column.readings.values(), key=lambda reading: reading.count(None))
    stray = np.array([value is None for value in values])
    numbers = [value for value in values if value is not None and value == value]
    words = [text for text, bad in zip(column.texts, stray, strict=True) if bad]
    # Whole numbers beside entries such as 2A or 4+ are codes.
    codes = all(isinstance(x, int) for x in numbers) and any(re.search(r"\d", x) for x in words)
    share = stray[column.codes].mean()
    if not codes and len(numbers) > 2 and share <= max(_STRAY, 1.5 / len(rows)):
        raise FileError(
            f"{name!r} is numeric, except for {listed(words)} (first in row "
            f"{rows[stray[column.codes].argmax()]}). Mend or empty those cells, or give "
            f"text=[{name!r}]."
        )
