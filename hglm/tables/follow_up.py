"""Cutting each subject's follow-up into intervals, so that a Poisson fit is a model of hazards."""

from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import pandas as pd

from hglm._typing import Bools, Floats, Ints
from hglm.errors import DataError
from hglm.formula.bands import band_names
from hglm.formula.frame import Frame, is_partitioned, where
from hglm.formula.labels import listed, match
from hglm.tables.whole import as_pandas, refuse_overwriting

_ADDED = ("interval", "midpoint", "exposure")
# Times this close, relative to their size, are the same: 3 × 0.1 is on a break at 0.3.
_ROUNDING = 1e-9
# With a break at every event the rows grow as the square of the subjects, and soon fill memory.
_MOST_AT_RISK = 20_000_000


def split_time(
    data: Any,
    *,
    time: str,
    breaks: Iterable[float] | Literal["events"],
    event: str | None = None,
    event_value: Any = None,
    entry: str | None = None,
) -> pd.DataFrame:
    """Cut each row's follow-up into intervals, for a model of lapses, deaths or other events.

    A Poisson fit of the event, with ``exposure="exposure"``, is then a proportional hazards
    model whose baseline is constant within each interval. A random term is a frailty.

    Parameters
    ----------
    data : DataFrame
        One row for each policy or other subject. It is not modified.
    time : str
        The column with the time of the event or, if there was none, of the end of observation.
    breaks : list of numbers, or "events"
        The times at which one interval ends and the next begins. The first interval starts at
        zero and the last has no end. An event on a break belongs to the interval that ends there.

        With "events" there is a break at every event, and the fit is Cox's model with Breslow's
        rule for ties. A subject then has the whole of an interval if it is at risk at the
        interval's end, and otherwise none of it.
    event : str, optional
        The column that is 1 or True for an event, and 0 or False otherwise. Rows that are only to
        be predicted need none.
    event_value : label or list of labels, optional
        Which values of `event` are events, such as 2 or "lapsed", if it is coded in another way.
        Any other value ends the follow-up without an event.
    entry : str, optional
        The column with the time at which observation began, on the same scale as `time`. By
        default that is zero.

    Returns
    -------
    DataFrame
        A row for each subject and interval, which keeps the subject's index and columns. In it
        `entry` and `time` are the ends of that piece of follow-up, and `event` is 1 only in the
        piece that had the event. Three columns are new:

        - ``interval``: an ordered categorical, with labels such as "over 1 to 3";
        - ``midpoint``: the middle of the interval, for a smooth baseline. The last interval
          counts as being as long as the one before it;
        - ``exposure``: the time at risk.

    Examples
    --------
    >>> import hglm
    >>> policies = {"years": [0.5, 4.0], "lapsed": [0, 1]}
    >>> hglm.split_time(policies, time="years", event="lapsed", breaks=[1, 3])
       years  lapsed     interval  midpoint  exposure
    0    0.5       0  over 0 to 1       0.5       0.5
    1    1.0       0  over 0 to 1       0.5       1.0
    1    3.0       0  over 1 to 3       2.0       2.0
    1    4.0       1       over 3       4.0       1.0
    """
    frame = _read(data, [name for name in (time, event, entry) if name is not None])
    events = _events(frame, event, event_value)
    exits = _times(frame, time)
    entries = np.zeros(len(frame)) if entry is None else _times(frame, entry)
    at_events = isinstance(breaks, str) and breaks == "events"
    # Interval k runs from edges[k] to edges[k + 1].
    edges = np.r_[0.0, _event_times(exits[events]) if at_events else _read_breaks(breaks), np.inf]
    entries = _snapped(entries, edges)
    exits = _snapped(exits, edges)
    exits = np.where(np.isclose(exits, entries, rtol=_ROUNDING, atol=0), entries, exits)
    _check_order(frame, entries, exits, events, time, entry)
    if at_events:
        entries = edges[_last_edge(entries, edges)]
        exits = edges[_last_edge(exits, edges)]

    first = _last_edge(entries, edges)
    counts = np.where(exits > entries, np.searchsorted(edges, exits) - first, 0)
    if at_events and counts.sum() > _MOST_AT_RISK:
        raise DataError(
            f"A break at each of the {len(edges) - 2:,} times of an event would make "
            f"{counts.sum():,} rows. Give a few dozen breaks instead, with s(midpoint) as the "
            "baseline."
        )
    subjects = np.repeat(np.arange(len(frame)), counts)
    intervals = np.arange(len(subjects)) + np.repeat(first + counts - counts.cumsum(), counts)
    starts = np.maximum(entries[subjects], edges[intervals])
    ends = np.minimum(exits[subjects], edges[intervals + 1])

    rows = as_pandas(data).take(subjects)
    happened = (events[subjects] & (ends == exits[subjects])).astype(np.int64)
    for name, values in ((entry, starts), (time, ends), (event, happened)):
        if name is not None:
            rows[frame.find(name)[0]] = values
    rows["interval"] = pd.Categorical.from_codes(intervals, _names(edges[:-1]), ordered=True)
    rows["midpoint"] = _midpoints(edges[:-1])[intervals]
    rows["exposure"] = ends - starts
    return rows


def _read(data: Any, columns: list[str]) -> Frame:
    if is_partitioned(data):
        raise DataError("split_time works in memory. Call .compute() on the data.")
    frame = Frame(data)
    for name in columns:
        frame.require(name)
    if len({frame.find(name)[0] for name in columns}) < len(columns):
        raise DataError("time=, event= and entry= must name different columns.")
    refuse_overwriting(frame, _ADDED, "data")
    return frame


def _times(frame: Frame, name: str) -> Floats:
    times = frame.numbers(name)
    if (unknown := ~np.isfinite(times)).any():
        raise DataError(
            f"{name!r} is missing or infinite {where(frame.index, unknown)}. A subject that is "
            "still at risk needs the time at which observation ended, and one that was observed "
            "from the start needs an entry of 0."
        )
    if (negative := times < 0).any():
        raise DataError(
            f"{name!r} is negative {where(frame.index, negative)}. Times are counted from zero."
        )
    return times


def _events(frame: Frame, name: str | None, wanted: Any) -> Bools:
    """Mark the subjects whose follow-up ends with an event."""
    if name is None:
        if wanted is not None:
            raise DataError("event_value= needs event=, the column that holds it.")
        return np.zeros(len(frame), dtype=bool)
    labels = frame.labels(name)
    if (gaps := labels.codes < 0).any():
        raise DataError(
            f"{name!r} is missing {where(frame.index, gaps)}. If those rows had no event, fill in "
            "a value that says so."
        )
    labels = labels.occurring()
    if wanted is None:
        if not all(level in (0, 1) for level in labels.levels):
            raise DataError(
                f"{name!r} holds {listed(labels.levels)}, not just 0 and 1. Say which value is the "
                f"event, as in event_value={labels.levels.tolist()[-1]!r}."
            )
        return np.array([level == 1 for level in labels.levels], dtype=bool)[labels.codes]
    values = pd.Index(list(wanted) if pd.api.types.is_list_like(wanted) else [wanted])
    codes = match(values, labels.levels, name)
    if (codes < 0).any() or values.empty:
        raise DataError(
            f"event_value= is {wanted!r}, but {name!r} holds only {listed(labels.levels, 12)}."
        )
    return np.isin(labels.codes, codes)


def _read_breaks(breaks: Any) -> Floats:
    """Give the breaks between zero and infinity, which are ends in any case."""
    try:
        given = np.array(list(breaks), dtype=float)
    except (TypeError, ValueError):
        given = np.zeros(0)
    inner = given[(given > 0) & np.isfinite(given)]
    is_list = given.ndim == 1 and not isinstance(breaks, str)
    if not (is_list and len(inner) and (given >= 0).all() and (np.diff(given) > 0).all()):
        raise DataError(
            "breaks= takes a list of positive times in increasing order, such as [1, 2, 5], or "
            "'events'."
        )
    return inner


def _event_times(times: Floats) -> Floats:
    """Give the distinct times, of which those that differ only by rounding count as one."""
    if not len(times):
        raise DataError("breaks='events' needs some events, in the column that event= names.")
    distinct = np.unique(times)
    return distinct[np.diff(distinct, prepend=0) > _ROUNDING * distinct]


def _last_edge(times: Floats, edges: Floats) -> Ints:
    """Give the position of the last edge that is not after each time."""
    return np.searchsorted(edges, times, side="right") - 1


def _snapped(times: Floats, edges: Floats) -> Floats:
    """Put on an edge the times that miss it only by rounding, which would leave slivers."""
    near = edges[_last_edge(times * (1 + _ROUNDING), edges)]
    return np.where(near >= times * (1 - _ROUNDING), near, times)


def _check_order(
    frame: Frame, entries: Floats, exits: Floats, events: Bools, time: str, entry: str | None
) -> None:
    if (reversed_ := exits < entries).any():
        raise DataError(
            f"{time!r} is before {entry!r} {where(frame.index, reversed_)}. Both must be on one "
            f"scale: if {time!r} is the length of the observation, add {entry!r} to it."
        )
    if (instant := events & (exits == entries)).any():
        start = "zero" if entry is None else f"equal to {entry!r}"
        raise DataError(
            f"There is an event with no time at risk {where(frame.index, instant)}: {time!r} is "
            f"{start}. Give those rows a short time, such as half a day, or drop them."
        )


def _names(starts: Floats) -> list[str]:
    """Name the intervals by their ends, rounded to four decimals or as many as tell them apart."""
    decimals = 4
    while len(set(shown := [round(x, decimals) for x in starts.tolist()])) < len(starts):
        decimals += 1
    return band_names(np.array(shown), right=True)[1:]


def _midpoints(starts: Floats) -> Floats:
    """Give the intervals' middles. They do not depend on the rows, so new rows get the same."""
    widths = np.diff(starts)
    return starts + np.append(widths, widths[-1]) / 2
