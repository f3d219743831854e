"""cut(): a number as a factor of bands, which are remembered for new rows."""

import math
import numbers
from datetime import date
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.errors import FormulaError

#: More bands than these are a slip, and would be better as a smooth.
MOST_BANDS = 500
# For a rounder edge, a band may miss its share of the volume by this part of it at either end.
_LEEWAY = 0.02


def cut(
    x: Any,
    breaks: Any,
    *,
    right: bool = True,
    labels: Any = None,
    _state: dict[str, Any],
    _volume: Floats | None = None,
) -> pd.Series:
    """Band a column at some breaks, or into a number of bands of equal volume."""
    if (x := np.asarray(x)).dtype.kind in "mM" or isinstance(
        x.flat[0] if x.size else 0, str | date
    ):
        raise FormulaError("cut() bands numbers, not dates or labels. Make a number of them first.")
    x = x.astype(float)
    if not _state:
        volumes = pd.Series(1.0 if _volume is None else _volume, range(len(x))).groupby(x).sum()
        _state.update(learn_bands(volumes, breaks, right=right, labels=labels))
    codes = np.searchsorted(_state["edges"], x, side="left" if _state["right"] else "right")
    codes[np.isnan(x)] = -1
    return pd.Series(pd.Categorical.from_codes(codes, _state["labels"], ordered=True))


cut.__is_stateful_transform__ = True  # type: ignore[attr-defined]


def learn_bands(
    volumes: pd.Series, breaks: Any, *, right: bool = True, labels: Any = None
) -> dict[str, Any]:
    """Give the state of `cut`, from the volume of each distinct value in increasing order.

    The outer bands are open. A band with no rows joins the next, or the last the one before.
    """
    values = volumes.index.to_numpy(float)
    if not isinstance(breaks, numbers.Integral):
        edges = read_breaks(breaks)
    elif not 2 <= int(breaks) <= MOST_BANDS:
        raise FormulaError(f"cut() makes from 2 to {MOST_BANDS} bands, not {breaks}.")
    elif right:
        edges = equal_volumes(values, volumes.to_numpy(), int(breaks))
    else:
        edges = -equal_volumes(-values[::-1], volumes.to_numpy()[::-1], int(breaks))[::-1]
    occupied = np.unique(np.searchsorted(edges, values, side="left" if right else "right"))
    if len(occupied) < 2:
        raise FormulaError(
            f"cut() puts every row in one band: values run from {values[0]:g} to {values[-1]:g}."
        )
    kept = edges[occupied[:-1]]
    if labels is None:
        names = band_names(kept, bool(right))
    elif isinstance(labels, str) or not len(set(map(str, labels))) == len(labels) == len(edges) + 1:
        raise FormulaError(
            f"cut() needs {len(edges) + 1} distinct labels: one below the first break, one between "
            "each two, and one above the last."
        )
    else:
        names = [str(labels[k]) for k in occupied]
    return {"edges": kept, "right": bool(right), "labels": names}


def read_breaks(breaks: Any) -> Floats:
    """Give the finite ones of some increasing numbers."""
    try:
        edges = np.array(list(breaks), dtype=float)
    except (TypeError, ValueError):
        edges = np.zeros((0, 0))
    if edges.ndim != 1 or not 0 < len(edges) < MOST_BANDS or not (np.diff(edges) > 0).all():
        raise FormulaError(
            "cut() takes increasing breaks, as in cut(age, [25, 40, 60]), or a number of bands."
        )
    return edges[np.isfinite(edges)]


def equal_volumes(values: Floats, volumes: Floats, n_bands: int) -> Floats:
    """Give the upper edges. A value with much of the volume leaves fewer bands."""
    shares = np.cumsum(volumes)[:-1] / volumes.sum()
    edges = set()
    for wanted in np.arange(1, n_bands) / n_bands if len(shares) else ():
        place = np.searchsorted(shares, wanted)
        least_miss = np.abs(shares[max(place - 1, 0) : place + 1] - wanted).min()
        reach = max(least_miss, _LEEWAY / n_bands)
        first, last = np.searchsorted(shares, [wanted - 2 * reach, wanted + 2 * reach])
        near = first + np.flatnonzero(np.abs(shares[first : last + 1] - wanted) <= reach)
        edges.add(_roundest(values[near[0]], values[near[-1] + 1]))
    return np.array(sorted(edges))


def _roundest(low: float, high: float) -> float:
    """Give a number with few digits that is at least `low`, and below `high`."""
    coarsest = -math.ceil(math.log10(high - low)) - 1
    guesses = low, (low + high) / 2, high
    candidates = (round(x, digits) for digits in range(coarsest, coarsest + 4) for x in guesses)
    inside = (x for x in candidates if low <= x < high)
    return float(next(inside, low)) + 0.0


def band_names(edges: Floats, right: bool) -> list[str]:
    """Name the bands between some edges, and the open ones beyond them."""
    shown = [np.format_float_positional(edge + 0.0, trim="-") for edge in edges]
    if right:
        inner = [f"over {low} to {high}" for low, high in pairwise(shown)]
        return [f"up to {shown[0]}", *inner, f"over {shown[-1]}"]
    inner = [f"{low} to under {high}" for low, high in pairwise(shown)]
    return [f"under {shown[0]}", *inner, f"{shown[-1]} and over"]
