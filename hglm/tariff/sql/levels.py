"""How a database's column is read, and a level is written, so that the two are equal."""

import datetime
import numbers
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from hglm.formula.labels import composed, spelling

_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")
# Beyond this, neighbouring whole numbers are the same double.
_EXACT = 2**53
_MONTH = len("2024-01")
_SECOND = len("2024-01-31 12:00:00")
_ZONE = len("2024-01-31 12:00:00+01")


@dataclass(frozen=True)
class Reading:
    """What a column is turned into, to be compared with some levels.

    Attributes
    ----------
    width : int
        For a date, how many characters of its ISO form count.
    """

    kind: Literal["text", "number", "boolean", "date"]
    width: int = 0

    @classmethod
    def of(cls, levels: Sequence[Any]) -> "Reading":
        """Choose by the type of the levels."""
        if all(isinstance(x, bool | np.bool_) for x in levels):
            return cls("boolean")
        if all(isinstance(x, numbers.Number) for x in levels):
            is_long = any(isinstance(x, numbers.Integral) and abs(int(x)) >= _EXACT for x in levels)
            return cls("text" if is_long else "number")
        if all(isinstance(x, pd.Period) and _months(x) for x in levels):
            return cls("date", _MONTH)
        if all(_is_moment(x) for x in levels):
            has_zone = any(getattr(x, "tzinfo", None) for x in levels)
            return cls("date", _ZONE if has_zone else _SECOND)
        return cls("text")

    @property
    def is_numeric(self) -> bool:
        """Whether it gives numbers, not texts."""
        return self.kind in ("number", "boolean")

    def spellings(self, level: Any) -> list[Any]:
        """List the values that the column, once read, may have at a level."""
        if self.is_numeric:
            return [
                int(level) if float(level).is_integer() and abs(level) < _EXACT else float(level)
            ]
        if self.kind == "text":
            text = composed(spelling(level))
            found = [text, unicodedata.normalize("NFD", text)]
        elif self.width == _MONTH:
            found = [str(level), *_months(level)]
        elif isinstance(level, pd.Period | str):
            found = [f"{level} 00:00:00"]
        else:
            moment = pd.Timestamp(level)
            clock = moment.tz_localize(None)
            forms = [clock, clock.isoformat(" ", "milliseconds")]
            forms += [moment, moment.tz_convert("UTC")] if moment.tzinfo else []
            found = [str(form)[: self.width] for form in forms]
        return list(dict.fromkeys(found))


def _is_moment(level: Any) -> bool:
    if isinstance(level, str) or (isinstance(level, pd.Period) and level.freqstr == "D"):
        return bool(_ISO_DAY.fullmatch(str(level)))
    return isinstance(level, datetime.date | np.datetime64)


def _months(period: pd.Period) -> list[str]:
    """List the months of a month, a quarter or a year; and none for any other period."""
    if not re.fullmatch(r"M|[QY]-\w+", period.freqstr):
        return []
    return [str(x) for x in pd.period_range(period.start_time, period.end_time, freq="M")]
