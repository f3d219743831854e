"""Labels that stand for dates or periods, whatever their type or spelling."""

import re
from itertools import product

import numpy as np
import pandas as pd

from hglm._typing import Ints

_NAME = r"[a-z]{3,9}\.?"
_DAY = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d"
    rf"|\d\d?\.?[- ]?{_NAME}[- ]?\d\d(\d\d)?|{_NAME} \d\d?,? \d{{4}})"
    r"([T ]\d\d?:\d\d[\d:.]* ?([ap]m|z|utc|[-+]\d\d:?\d\d)?)?",
    re.IGNORECASE,
)
_ZONE = re.compile(r"(?<=:\d\d)([.\d]*) ?(z|utc|[-+]\d\d:?\d\d)$", re.IGNORECASE)
_TIMES = ("", " %H:%M:%S", " %H:%M", " %H:%M:%S.%f", " %I:%M:%S %p", " %I:%M %p")
_CLEAR_DAYS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d%b%Y", "%d%b%y", "%d-%b-%Y", "%d-%b-%y"),
    *("%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y"),
)
_DAYS = {
    "day first": (*_CLEAR_DAYS, "%d/%m/%Y", "%d-%m-%Y", "%d/%m/%y"),
    "month first": (*_CLEAR_DAYS, "%m/%d/%Y", "%m-%d-%Y", "%m/%d/%y"),
}
_MONTH = re.compile(rf"\d{{4}}[-/m]\d\d?|(\d\d?/|{_NAME}[- ]?)\d{{4}}", re.IGNORECASE)
_MONTHS = ("%Y-%m", "%Y/%m", "%YM%m", "%m/%Y", "%b %Y", "%B %Y", "%b-%Y", "%b%Y")
_QUARTER = re.compile(r"\d{4}[- ]?q[1-4]|q[1-4][-/ ]?\d{4}", re.IGNORECASE)
_COMPACT_DAY = re.compile(r"(19|20)\d{6}")
# Enough labels to tell dates from ids, without reading a million ids.
_SAMPLE = 25


class UnclearDates(ValueError):
    """Some labels could be any of several levels. The arguments are their mask and the reason."""


def is_text_of_days(labels: pd.Index) -> bool:
    """Tell whether nearly all labels are calendar days written as text."""
    if labels.inferred_type != "string" or not _mostly(_DAY, labels):
        return False
    return any(days.notna().mean() > 0.8 for days in _readings(labels).values())


def match_dates(new: pd.Index, known: pd.Index) -> Ints | None:
    """Find each new date among the known ones, or give -1. None unless both sides are dates.

    Raises
    ------
    UnclearDates
        If the answer depends on the order of day and month, or a label covers several levels.
    """
    theirs = _readings(new)
    ours = _readings(known, compact=bool(theirs))
    if ours and not theirs:
        theirs = _readings(new, compact=True)
    if not (ours and theirs):
        return None
    # One order of day and month serves both sides, unless their own labels rule that out.
    pairs = [(theirs[order], ours[order]) for order in theirs if order in ours]
    first, *others = (_places(*pair) for pair in pairs or product(theirs.values(), ours.values()))
    for other in others:
        if (first != other).any():
            raise UnclearDates(first != other, "the day or the month could come first")
    return first


def _readings(labels: pd.Index, compact: bool = False) -> dict[str, pd.Index]:
    """Read labels as dates or periods, under each order of day and month that fits them best.

    With `compact`, 20240131 counts as a date. A label that is no date becomes NaT.
    """
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        return dict.fromkeys(_DAYS, labels)
    if labels.inferred_type not in ("string", "date", "datetime", "integer"):
        return {}
    if _mostly(_DAY, labels):
        # A zone is dropped: a label means the time on its own clock.
        texts = [re.sub(r"(?<=\d)T(?=\d)", " ", _ZONE.sub(r"\1", x)) for x in _texts(labels)]
        times = _TIMES if any(":" in text for text in texts) else ("",)
        found = {
            order: _parsed(texts, [day + time for time in times for day in days])
            for order, days in _DAYS.items()
        }
        most = max(dates.notna().sum() for dates in found.values())
        return {order: x for order, x in found.items() if most and x.notna().sum() == most}
    if _mostly(_QUARTER, labels):
        dates = _parsed(list(map(_first_month, _texts(labels))), ["%Y-%m"]).to_period("Q")
    elif _mostly(_MONTH, labels):
        dates = _parsed(_texts(labels), list(_MONTHS)).to_period("M")
    elif compact and _mostly(_COMPACT_DAY, labels):
        dates = _parsed(_texts(labels), ["%Y%m%d"])
    else:
        return {}
    return dict.fromkeys(_DAYS, dates) if dates.notna().any() else {}


def _texts(labels: pd.Index) -> list[str]:
    return [str(label).strip() for label in labels.tolist()]


def _mostly(pattern: re.Pattern[str], labels: pd.Index) -> bool:
    sample = _texts(labels[:: max(1, len(labels) // _SAMPLE)])
    return 2 * sum(bool(pattern.fullmatch(text)) for text in sample) >= max(len(sample), 1)


def _first_month(quarter: str) -> str:
    if not _QUARTER.fullmatch(quarter):
        return ""
    before, after = quarter.upper().split("Q")
    year = (before + after[1:]).strip("-/ ")
    return f"{year}-{3 * int(after[0]) - 2}"


def _parsed(texts: list[str], formats: list[str]) -> pd.DatetimeIndex:
    """Read each text by the first format that fits it."""
    given = np.array(texts, dtype=object)
    dates = np.full(len(given), "NaT", dtype="datetime64[us]")
    for form in formats:
        if (left := np.isnat(dates)).any():
            dates[left] = pd.to_datetime(given[left], format=form, errors="coerce").to_numpy()
    return pd.DatetimeIndex(dates)


def _places(new: pd.Index, known: pd.Index) -> Ints:
    """Bring two sets of dates or periods to one type, and look the new ones up."""
    zoned = [getattr(x, "tz", None) is not None for x in (new, known)]
    if all(zoned) and not (new.is_normalized and known.is_normalized):
        return _lookup(new.tz_convert("UTC"), known.tz_convert("UTC"))
    new = new.tz_localize(None) if zoned[0] else new
    known = known.tz_localize(None) if zoned[1] else known
    if not any(isinstance(x, pd.PeriodIndex) for x in (new, known)):
        return _lookup(new, known)
    if isinstance(known, pd.PeriodIndex) and _days(new) <= 1.2 * _days(known):
        periods = _periods(new, known.freq, "start")
        if (across := new.notna() & (periods != _periods(new, known.freq, "end"))).any():
            raise UnclearDates(across, "they lie across two fitted periods")
        return _lookup(periods, known)
    return _lookup(new, _periods(known, new.freq, "start"))


def _days(dates: pd.Index) -> float:
    """Give the length of a period, or zero for a moment."""
    if not isinstance(dates, pd.PeriodIndex):
        return 0.0
    period = dates.dropna()[0]
    return float((period.end_time - period.start_time) / pd.Timedelta(days=1))


def _periods(dates: pd.Index, frequency: pd.DateOffset, end: str) -> pd.PeriodIndex:
    if isinstance(dates, pd.PeriodIndex):
        return dates.asfreq(frequency, how=end)
    return dates.to_period(frequency)


def _lookup(new: pd.Index, known: pd.Index) -> Ints:
    repeated = known.duplicated(keep=False) & known.notna()
    if (unclear := new.isin(known[repeated])).any():
        raise UnclearDates(unclear, "each stands for several fitted levels")
    usable = ~repeated & known.notna()
    return np.append(np.flatnonzero(usable), -1)[known[usable].get_indexer(new)]
