"""Actual against expected totals by the levels of one column, from plain arrays."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hglm._typing import Floats, Ints
from hglm.errors import DataError, ModelError
from hglm.formula.bands import learn_bands
from hglm.formula.frame import Frame, check_finite
from hglm.formula.labels import Labels, with_missing_level

# A number with up to this many values has a row for each. One with more is cut into bands.
_MOST_VALUES = 20
_BANDS = 10
_Z = float(ndtri(0.975))


def one_way_table(
    frame: Frame,
    column: str,
    actual: Floats,
    expected: Floats,
    exposure: Floats,
    by: str | None = None,
    bands: Any = None,
) -> pd.DataFrame:
    """Add up some rows by the levels of a column and, within each, by those of another.

    Parameters
    ----------
    frame : Frame
        The rows, with `column` and `by`.
    actual, expected, exposure : array
        Each row's totals, none of which may be NaN.
    bands : int or list of float, optional
        For a numeric `column`, how many bands of equal exposure, or their breaks.

    Returns
    -------
    DataFrame
        ``exposure``, ``actual``, ``expected``, and their ``ratio`` between ``lower`` and ``upper``.
    """
    if column == by:
        raise ModelError(f"by= must name another column than {column!r}.")
    layers = {column: _levels(frame, column, exposure, bands)}
    if by is not None:
        layers[by] = _levels(frame, by, exposure, None)
    shape = [len(x.levels) for x in layers.values()]
    places = np.ravel_multi_index([x.codes for x in layers.values()], shape)
    used, cells = np.unique(places, return_inverse=True)
    levels = [x.levels for x in layers.values()]
    index = pd.MultiIndex(levels, np.unravel_index(used, shape), names=list(layers))

    totals = {"exposure": exposure, "actual": actual, "expected": expected}
    table = pd.DataFrame({name: np.bincount(cells, x) for name, x in totals.items()})
    has_negatives = min(actual.min(), expected.min()) < 0
    with np.errstate(divide="ignore", invalid="ignore"):
        if has_negatives:
            ends = _normal_interval(cells, actual, expected, exposure)
        else:
            ends = _score_interval(cells, actual, expected)
        ratio = table["actual"] / table["expected"]
        lower, upper = np.sort(ends / table["expected"].to_numpy(), axis=0)
    table = table.assign(ratio=ratio, lower=lower, upper=upper)
    return table.set_axis(index if by is not None else index.get_level_values(0))


def _levels(frame: Frame, name: str, exposure: Floats, bands: Any) -> Labels:
    labels = frame.labels(name)
    check_finite(labels, name, frame)
    is_number = not isinstance(frame[name], Labels)
    if bands is not None and not is_number:
        raise DataError(f"bands= is for numbers, and {name!r} holds labels.")
    if is_number and (bands is not None or len(labels.levels) > _MOST_VALUES):
        labels = _banded(frame.numbers(name), exposure, _BANDS if bands is None else bands)
    elif is_number and labels.levels.dtype.kind == "f" and _are_whole(labels.levels.to_numpy()):
        labels = Labels(labels.codes, labels.levels.astype(np.int64))  # 2003, and not 2003.0
    return with_missing_level(labels.in_natural_order())


def _are_whole(values: Floats) -> bool:
    return bool(((values == np.rint(values)) & (np.abs(values) < 2**53)).all())


def _banded(x: Floats, exposure: Floats, bands: Any) -> Labels:
    state = learn_bands(pd.Series(exposure).groupby(x).sum(), bands)
    codes = np.where(np.isnan(x), -1, np.searchsorted(state["edges"], x))
    return Labels(codes, pd.Index(state["labels"]), ordered=True)


def _score_interval(cells: Ints, actual: Floats, expected: Floats) -> Floats:
    """Give the 95% interval of the mean m of each cell's total A, whose variance is φ m.

    Its ends solve (A − m)² = z² φ m, so they are never negative, and a cell with no claims has an
    upper end. φ is the squared residuals over the total: the cell's own or, if larger, that of all
    rows. With its own alone, a few rows with no large claim would seem certain.
    """
    total = np.bincount(cells, actual)
    own = _squared_residuals(cells, actual, expected) / total
    overall = _squared_residuals(np.zeros_like(cells), actual, expected) / actual.sum()
    spread = _Z**2 * np.fmax(own, overall)
    return total + spread / 2 + np.sqrt(spread * total + spread**2 / 4) * [[-1], [1]]


def _squared_residuals(cells: Ints, actual: Floats, expected: Floats) -> Floats:
    """Add up the squares about each cell's own ratio, so that a bias is not taken for noise."""
    ratios = np.bincount(cells, actual) / np.bincount(cells, expected)
    return np.bincount(cells, (actual - ratios[cells] * expected) ** 2)


def _normal_interval(cells: Ints, actual: Floats, expected: Floats, exposure: Floats) -> Floats:
    """Give the same for totals of either sign, whose variance is in proportion to the exposure."""
    squares = (actual - expected) ** 2
    overall = np.bincount(cells, exposure) * squares.sum() / exposure.sum()
    variance = np.maximum(np.bincount(cells, squares), overall)
    return np.bincount(cells, actual) + _Z * np.sqrt(variance) * [[-1], [1]]
