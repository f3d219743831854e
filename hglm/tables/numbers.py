"""Numbers as people write them, read many at a time."""

import re
from dataclasses import dataclass
from functools import lru_cache
from string import ascii_lowercase

import numpy as np
import pandas as pd

from hglm._typing import Bools, Floats, Ints

# In lower case: what spreadsheets in several languages, SAS, Stata and databases write for a gap.
GAP_MARKS = frozenset(
    {"", ".", "._", "<na>", "\\n", "#n/a", "#nv", "#n/d", "#n/b", "#i/t", "#saknas!", "#null!"}
    | {f".{letter}" for letter in ascii_lowercase}
)
# Among words, the others may be labels.
MISSING = GAP_MARKS | {"na", "n/a", "nan", "null", "none"}
OTHER_MARK = {".": ",", ",": "."}

_CURRENCY = "[€$£¥]|CHF|EUR|USD|GBP"
_DECORATION = re.compile(rf"^(?:{_CURRENCY})\s*|\s*(?:{_CURRENCY})$")
# Thousands are grouped in threes, or in India's twos and a three.
_PATTERNS = {
    mark: re.compile(
        rf"(?:(?:[01]+|1[01]{{0,2}}(?:[{other}'’\s][01]{{2,3}})*[{other}'’\s][01]{{3}})"
        rf"(?:[{mark}][01]*)?|[{mark}][01]+)(?:[eE][-+]?[01]+)?|inf(?:inity)?",
        re.I | re.A,
    )
    for mark, other in OTHER_MARK.items()
}
_SHAPE = str.maketrans("０23456789１２３４５６７８９", "0" + "1" * 17)
# Longer than the largest float written in full, so longer texts need no parsing.
_LONGEST = 400
_NUMBER = 1
_WHOLE = 2
_NEGATIVE = 4
_PERCENT = 8


@dataclass(frozen=True)
class Shapes:
    """Texts with every digit but 0 written as 1, so that a million of them have few forms."""

    codes: Ints
    forms: list[str]

    @classmethod
    def of(cls, texts: list[str]) -> "Shapes":
        """Find the form of each text."""
        shapes = "\x00".join(texts).translate(_SHAPE).split("\x00")[: len(texts)]
        codes, forms = pd.factorize(np.array(shapes, dtype=object))
        return cls(codes, forms.tolist())

    def matching(self, pattern: str) -> Bools:
        """Tell which texts have a form that matches as a whole."""
        match = re.compile(pattern, re.S).fullmatch
        return np.array([bool(match(form)) for form in self.forms], dtype=bool)[self.codes]

    def missing(self) -> Bools:
        """Tell which texts stand for a missing number."""
        return np.array([form.lower() in MISSING for form in self.forms], dtype=bool)[self.codes]

    def numbers(self, mark: str) -> Bools:
        """Tell which texts are numbers, given the decimal mark."""
        return self.traits(mark) > 0

    def traits(self, mark: str) -> Ints:
        """Describe each text as a number, in bits; zero if it is none."""
        return np.array([_traits(form, mark) for form in self.forms], dtype=np.int8)[self.codes]


@dataclass(frozen=True)
class Numbers:
    """Texts as floats, NaN if they are no numbers, and as exact integers where they are `whole`."""

    floats: Floats
    integers: Ints
    whole: Bools

    @classmethod
    def of(cls, texts: list[str], shapes: Shapes, mark: str, stored: Bools) -> "Numbers":
        """Read texts. Those `stored` as numbers by a workbook have a point, whatever the mark."""
        traits = np.where(stored, shapes.traits("."), shapes.traits(mark))
        bodies = np.array(texts, dtype=object)
        for chosen, own_mark in ((stored, "."), (~stored, mark)):
            chosen = chosen & (traits > 0)
            bodies[chosen] = _bare(bodies[chosen].tolist(), own_mark)
        sign = np.where(traits & _NEGATIVE, -1, 1)
        whole = (traits & _WHOLE) > 0
        integers = np.zeros(len(texts), dtype=np.int64)
        integers[whole] = bodies[whole].astype(np.int64)
        floats = np.where(whole, integers, np.nan)
        others = (traits > 0) & ~whole
        floats[others] = bodies[others].astype(float)
        return cls(sign * floats / np.where(traits & _PERCENT, 100, 1), sign * integers, whole)


@lru_cache(maxsize=2**14)
def _traits(form: str, mark: str) -> int:
    if len(form) > _LONGEST or "\n" in form:
        return 0
    body = _DECORATION.sub("", re.sub(r"\s", " ", form).replace("−", "-"))
    negative = body.startswith("-") or body.endswith("-") or body[:1] + body[-1:] == "()"
    body = _DECORATION.sub("", re.sub(r"^[-+]|^\((.*)\)$|^([^-+]*)-$", r"\1\2", body))
    percent = body.endswith("%")
    body = body.removesuffix("%").strip()
    if not _PATTERNS[mark].fullmatch(body):
        return 0
    digits = re.sub(rf"[{OTHER_MARK[mark]}'’ ]", "", body)
    whole = digits.isdigit() and len(digits) < 19 and not percent
    return _NUMBER + _WHOLE * whole + _NEGATIVE * negative + _PERCENT * percent


def _bare(texts: list[str], mark: str) -> list[str]:
    """Strip valid numbers to their digits, point and exponent."""
    joined = "\x00".join(texts).replace("−", "-").replace(OTHER_MARK[mark], "").replace(",", ".")
    joined = re.sub(rf"{_CURRENCY}|[\s'’%()+]|-(?<![eE]-)", "", joined)
    return joined.split("\x00")[: len(texts)]
