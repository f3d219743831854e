"""Ordered labels as points on a line: numbers as they are, and dates and durations in days."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_integer_dtype, is_numeric_dtype

from hglm._typing import Floats

_DAY = pd.Timedelta(days=1)


def on_line(labels: pd.Index) -> pd.Index | None:
    """Give labels as numbers, times, durations or periods; None if they are none of these."""
    if is_numeric_dtype(labels) or isinstance(labels, pd.TimedeltaIndex | pd.PeriodIndex):
        return labels
    if labels.inferred_type not in ("datetime64", "datetime", "date", "string"):
        return None
    if labels.inferred_type == "string" and not labels.str.match(r"\d{4}-\d\d-\d\d").all():
        return None
    try:
        return pd.DatetimeIndex(pd.to_datetime(labels, format="ISO8601"))
    except (TypeError, ValueError):
        return None


def distances(labels: pd.Index, line: pd.Index) -> Floats:
    """Measure labels from the first of a `line` of the same kind; NaN for those of another kind."""
    if is_numeric_dtype(line):
        return pd.to_numeric(labels, errors="coerce").to_numpy(float) - float(line[0])
    own = on_line(labels)
    if isinstance(own, pd.DatetimeIndex) and isinstance(line, pd.PeriodIndex):
        own = as_periods(own, line.freq)
    if isinstance(own, pd.PeriodIndex) and own.dtype == line.dtype:
        return (own.asi8 - line[0].ordinal).astype(float)
    if isinstance(own, pd.TimedeltaIndex) and isinstance(line, pd.TimedeltaIndex):
        return ((own - line[0]) / _DAY).to_numpy()
    if isinstance(own, pd.DatetimeIndex) and isinstance(line, pd.DatetimeIndex):
        if own.tz is not None and line.tz is not None:
            own = own.tz_convert(line.tz)
        if _in_whole_days(line) or own.tz is None or line.tz is None:
            # By the calendar a day is a day, even when the clocks change.
            own = own.tz_localize(None)
            line = line[:1].tz_localize(None)
        return ((own - line[0]) / _DAY).to_numpy()
    return np.full(len(labels), np.nan)


def labels_at(steps: Floats, line: pd.Index) -> pd.Index:
    """Undo `distances`."""
    if is_numeric_dtype(line):
        if is_integer_dtype(line):
            return pd.Index(int(line[0]) + np.rint(steps).astype(int))
        return pd.Index(np.round(line[0] + steps, 12))
    if isinstance(line, pd.PeriodIndex):
        ordinals = line[0].ordinal + np.rint(steps).astype(int)
        return pd.PeriodIndex.from_ordinals(ordinals, freq=line.freq)
    durations = pd.to_timedelta(steps, unit="D").round("ms")
    if isinstance(line, pd.DatetimeIndex) and _in_whole_days(line):
        days = line[0].tz_localize(None) + durations
        summer = np.ones(len(days), dtype=bool)
        return days.tz_localize(line.tz, ambiguous=summer, nonexistent="shift_forward")
    return line[0] + durations


def as_periods(dates: pd.DatetimeIndex, frequency: Any) -> pd.PeriodIndex:
    """Give the period of each date, by its own clock."""
    return dates.tz_localize(None).to_period(frequency)


def are_months_apart(later: pd.DatetimeIndex, earlier: pd.DatetimeIndex) -> bool:
    """Tell whether each pair is on the same day of two months, or on the last day of each."""
    same_day = (later.day == earlier.day) | (later.is_month_end & earlier.is_month_end)
    return bool((same_day & (as_periods(later, "M") != as_periods(earlier, "M"))).all())


def _in_whole_days(line: pd.DatetimeIndex) -> bool:
    """Tell whether all times are at one time of day."""
    clock = line.tz_localize(None)
    return bool((clock - clock.normalize()).nunique() == 1)
