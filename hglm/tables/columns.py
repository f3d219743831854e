"""What a column of text holds: numbers, truth values, codes or words."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Bools, Ints
from hglm.errors import DataWarning, warn
from hglm.formula.labels import listed
from hglm.tables.numbers import GAP_MARKS, MISSING, Numbers, Shapes

# Up to this share of a column's rows may be words for it to count as numeric with faults.
_STRAY = 0.1
# Up to this share of cells such as 07 are slips of the hand, and do not make a column of codes.
_PADDED = 0.05
# Enough cells to tell words from numbers, at a cost that does not grow with the file.
_PROBE = 1000
_GAPS = sorted({*GAP_MARKS, *map(str.upper, GAP_MARKS), "NULL", "NaN", "nan"})
_SHEET_ERRORS = [
    *("#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!"),
    *("#WERT!", "#BEZUG!", "#ZAHL!", "#VALEUR!", "#NOM?", "#NOMBRE!", "#WAARDE!", "#VALORE!"),
]
_MONTH = re.compile(r"(0[1-9]|1[0-2])\.(19|20)\d\d")
# Months, days and times of day, whose point says nothing about the file's numbers.
_CALENDAR = re.compile(
    r"(0?\d|1[0-2])[.,](19|20)\d\d|(19|20)\d\d[.,](0?\d|1[0-2])|[0-3]\d\.(0\d|1[0-2])\.?"
    r"|[0-2]\d\.[0-5]\d"
)


class ColumnError(Exception):
    """A column cannot be read. This stops only a model that uses it."""


@dataclass
class Column:
    """A column's distinct trimmed texts, and which of them each row has.

    `stored` marks the texts that a workbook holds as numbers, which no convention can change.
    """

    name: str
    codes: Ints
    texts: list[str]
    stored: Bools

    @classmethod
    def of(cls, name: str, cells: pd.Series, stored: Bools | None = None) -> "Column":
        """Find the distinct texts of a column, which has no missing values."""
        if isinstance(cells.dtype, pd.CategoricalDtype):
            codes = cells.cat.codes.to_numpy()
            found = cells.cat.categories
        else:
            codes, found = pd.factorize(cells)
        texts = [text.strip() for text in found.tolist()]
        if stored is None:
            return cls(name, codes, texts, np.zeros(len(texts), dtype=bool))
        codes, pairs = pd.factorize(2 * codes + stored)
        return cls(name, codes, [texts[k] for k in pairs // 2], pairs % 2 == 1)

    @cached_property
    def shapes(self) -> Shapes:
        """The forms of the texts."""
        return Shapes.of(self.texts)

    @cached_property
    def missing(self) -> Bools:
        """Which texts would be missing among numbers."""
        return self.shapes.missing()

    @cached_property
    def is_code(self) -> bool:
        """Whether some texts, such as 01001 or 12E3, would lose their meaning as numbers."""
        if self.shapes.matching(r"0\d{2,}|\d{19,}|\d{2,}E\d+").any():
            return True
        if self._all(_MONTH) and "".join(self.texts).count("."):
            return True
        padded = self.shapes.matching(r"0\d")
        if not padded.any() or self.shapes.matching(r"\d|00|-\d+|\d+[.,]\d+").any():
            return False
        return bool(padded[self.codes].sum() > max(_PADDED * len(self.codes), len(self.codes) > 9))

    @cached_property
    def marks(self) -> list[str]:
        """The decimal marks under which every text is a number or missing."""
        return [mark for mark in ".," if not self.strays(mark).any()]

    def strays(self, mark: str) -> Bools:
        """Tell which texts are neither numbers nor missing."""
        return ~(self.shapes.numbers(mark) | self.missing | self.stored)

    def shown_mark(self, sep: str | None) -> str | None:
        """Give the decimal mark that this column proves the file to use, if it does."""
        if len(self.marks) != 1 or self.is_code or self._all(_CALENDAR):
            return None
        # Files with semicolons mostly have decimal commas, and there 47.1 may well be a code.
        unusual = (sep, self.marks[0]) in ((";", "."), (",", ","))
        return None if unusual and self._repeats() and len(self.texts) < 100 else self.marks[0]

    def values(
        self, decimal: str | None, shown: Collection[str], sep: str | None, rows: Ints
    ) -> Any:
        """Convert the column, given the decimal marks that others show and its rows' numbers."""
        marks = [mark for mark in self.marks if decimal in (None, mark)]
        digits = self.shapes.matching(r".*\d.*").any()
        if marks and not self.is_code and (digits or not any(self.texts)):
            return self._numbers(marks[0] if len(marks) == 1 else self._settle(shown, sep))
        if digits and not self.is_code:
            self._check_strays(decimal, rows)
        words = {text.lower() for text in self.texts} - MISSING if not digits else set()
        if words and words <= {"true", "false"}:
            truths = pd.array([text.lower() == "true" for text in self.texts], dtype="boolean")
            truths[self.missing] = pd.NA
            return (truths if self.missing.any() else truths.to_numpy(bool))[self.codes]
        texts = pd.Series(self.texts)
        if (self.is_code and marks) or words == {"yes", "no"}:
            texts = texts.mask(self.missing)
        if self.is_code:
            self._check_lost_zeros()
        return as_words(self.name, texts).array.take(self.codes)

    def as_text(self) -> Any:
        """Give the cells as they are. Only empty ones are missing."""
        texts = pd.Series(self.texts)
        return texts.mask(texts == "").array.take(self.codes)

    def _all(self, pattern: re.Pattern[str]) -> bool:
        return all(pattern.fullmatch(x) or x.lower() in MISSING for x in self.texts)

    def _repeats(self) -> bool:
        return len(self.texts) <= len(self.codes) / 2

    def _read(self, mark: str) -> Numbers:
        return Numbers.of(self.texts, self.shapes, mark, self.stored)

    def _numbers(self, mark: str) -> Any:
        numbers = self._read(mark)
        self._check_merged(numbers)
        if numbers.whole.all():
            return numbers.integers[self.codes]
        if (numbers.whole | self.missing).all() and (np.abs(numbers.integers) >= 2**53).any():
            return pd.arrays.IntegerArray(numbers.integers, self.missing)[self.codes]
        return numbers.floats[self.codes]

    def _settle(self, shown: Collection[str], sep: str | None) -> str:
        """Choose the decimal mark of a column that both conventions can read."""
        unclear = self.shapes.matching(r".*\d[.,]\d.*") & ~self.stored
        if not unclear.any():
            return "."
        if len(shown) == 1:
            return next(iter(shown))
        if not shown and sep == "," and not self.shapes.matching(".*,.*").any():
            return "."
        raise ColumnError(
            f"In {self.name!r}, {self.texts[unclear.argmax()]!r} could have a decimal mark or a "
            "thousands separator. Give decimal='.' or decimal=','."
        )

    def _check_strays(self, decimal: str | None, rows: Ints) -> None:
        """Refuse a column that is plainly meant to be numeric, but has a few other entries."""
        mark = min(decimal or ".,", key=lambda mark: self.strays(mark).sum())
        stray = self.strays(mark)
        numeric = ~stray & ~self.missing
        if numeric.sum() <= 2:
            return
        words = [text for text, bad in zip(self.texts, stray, strict=True) if bad]
        # Whole numbers beside entries such as 2A or 4+ are codes.
        digits = any(re.search(r"\d", x) and x not in _SHEET_ERRORS for x in words)
        if digits and self._read(mark).whole[numeric].all():
            return
        in_rows = stray[self.codes]
        if in_rows.sum() <= max(_STRAY * len(rows), 1) or set(words) <= set(_SHEET_ERRORS):
            raise ColumnError(
                f"{self.name!r} is numeric, except for {listed(words)} (first in row "
                f"{rows[in_rows.argmax()]}). Mend or empty those cells, or give "
                f"text=[{self.name!r}]."
            )

    def _check_merged(self, numbers: Numbers) -> None:
        """Warn of texts such as 47.1 and 47.10, which are one number but may be two codes."""
        padded = self.shapes.matching(r"0\d") & ~self.stored
        if padded.any():
            warn(
                f"{self.name!r} is read as numbers, {self.texts[padded.argmax()]!r} too. If it "
                f"holds codes, give text=[{self.name!r}].",
                DataWarning,
            )
        if not self._repeats():
            return
        dotted = self.shapes.matching(r"\d+\.\d+") & ~self.stored
        spellings = pd.Series(np.array(self.texts, dtype=object)[dotted], numbers.floats[dotted])
        if pair := _first_pair(spellings):
            warn(
                f"In {self.name!r}, {pair} are read as one number. If they are different codes, "
                f"give text=[{self.name!r}].",
                DataWarning,
            )

    def _check_lost_zeros(self) -> None:
        codes = np.array(self.texts, dtype=object)[self.shapes.matching(r"\d+")]
        if pair := _first_pair(pd.Series(codes, [code.lstrip("0") for code in codes])):
            warn(
                f"In {self.name!r}, {pair} are different labels. If a spreadsheet dropped the "
                "zeros, restore them.",
                DataWarning,
            )


def _first_pair(spellings: pd.Series) -> str:
    """Show two different texts that have the same index, if there are any."""
    spellings = spellings.drop_duplicates()
    twice = spellings.index[spellings.index.duplicated()]
    return " and ".join(map(repr, spellings.loc[twice[0]].iloc[:2])) if len(twice) else ""


def is_plainly_text(cells: pd.Series) -> bool:
    """Tell from a spread of a long column that it holds words or ids, without hashing them all."""
    if len(cells) < 10 * _PROBE or isinstance(cells.dtype, pd.CategoricalDtype):
        return False
    probe = Column.of("", cells.iloc[:: len(cells) // _PROBE])
    if probe.is_code:
        return len(set(map(len, probe.texts))) == 1 and cells.str.len().nunique() == 1
    return (
        len(probe.texts) > 10 and (probe.strays(".") & probe.strays(","))[probe.codes].mean() > 0.5
    )


def as_words(name: str, texts: pd.Series) -> pd.Series:
    """Make the marks of gaps among trimmed words missing, and refuse a spreadsheet's errors."""
    marked = texts.isin(_GAPS + _SHEET_ERRORS)
    if not marked.any():
        return texts
    if errors := sorted(set(texts[marked].unique()) & set(_SHEET_ERRORS)):
        raise ColumnError(
            f"{name!r} holds the spreadsheet error {listed(errors)}. Mend or empty those cells, or "
            f"give text=[{name!r}]."
        )
    return texts.mask(marked)
