"""A factor with two levels as a binomial response."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from hglm._typing import Floats
from hglm.errors import DataError
from hglm.formula.expression import Expression
from hglm.formula.frame import Frame
from hglm.formula.labels import Labels, fold, listed

Event = tuple[str | int | float | bool, ...]


def response_event(response: tuple[Expression, ...], frame: Frame) -> Event | None:
    """Give the coding of a response that is a column of labels, or C() of any column."""
    if len(response) != 1 or response[0].code not in ("_0", "C(_0)") or not len(frame):
        return None
    (name,) = response[0].columns
    if not response[0].plain:
        return _two_levels(frame.labels(name), name)
    return learn_event(frame[name], name)


def learn_event(values: Any, name: str) -> Event | None:
    """Give the label that counts as 0 and the one that counts as 1; None for numbers."""
    if not isinstance(values, Labels):
        return None
    levels = _occurring(values)
    if is_numeric_dtype(levels):
        is_factor = len(levels) == 2 and not all(0 <= x <= 1 for x in levels)
    else:
        # Numbers as text have an error of their own, and so does a stray word among them.
        figures = pd.to_numeric(levels.astype(str), errors="coerce")
        is_factor = figures.isna().all() or sorted(figures) in ([0, 1], [1, 2])
    return _two_levels(values, name) if is_factor and len(levels) else None


def code_events(labels: Labels, event: Event, name: str) -> Floats:
    """Give 1 for the event, 0 for the other level and NaN for a gap."""
    codes = labels.among(pd.Index(event), name)
    if (other := (codes < 0) & (labels.codes >= 0)).any():
        raise DataError(
            f"The response {name!r} was {event[0]!r} or {event[1]!r} at the fit, but it holds "
            f"{listed(_occurring(labels[other]))}."
        )
    return np.where(codes < 0, np.nan, codes)


def _occurring(labels: Labels) -> pd.Index:
    return labels[labels.codes >= 0].occurring().levels


def _two_levels(labels: Labels, name: str) -> Event:
    levels = _occurring(labels).tolist()
    plain = all(isinstance(level, str | numbers.Real) for level in levels)
    if len(levels) != 2 or not plain or fold(levels[0]) == fold(levels[1]):
        raise DataError(
            f"{name!r} must be numeric, or for a binomial family text with two levels, but it "
            f"holds {listed(levels)}."
        )
    if labels.complete and isinstance(levels[0], str):  # Not categories, which have an order.
        levels.sort(key=fold)  # Otherwise "Yes" would come before "no".
    return tuple(x.item() if isinstance(x, np.generic) else x for x in levels)
