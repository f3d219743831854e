"""Lift charts: rows' actual and expected means, in bands of their predictions.

The tables of outcomes have each row's ``actual`` and ``expected`` totals, and its ``volume``.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hglm._typing import Ints
from hglm.errors import whole_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Z = float(ndtri(0.975))


def summed(outcomes: pd.DataFrame, codes: Any, multiplicative: bool) -> pd.DataFrame:
    """Give each code's ``volume``, and its ``actual`` and ``expected`` mean with a 95% ``margin``.

    The margin is from the level's own residuals or, if larger, from those of all rows. Alone, a few
    rows with no claim would seem certain.
    """
    squares = (outcomes["actual"] - outcomes["expected"]) ** 2
    sums = outcomes.assign(squares=squares).groupby(np.asarray(codes)).sum()
    size = sums["expected"].abs() if multiplicative else sums["volume"]
    variance = np.maximum(sums["squares"], size * squares.sum() / size.sum())
    means = sums[["actual", "expected"]].assign(margin=_Z * np.sqrt(variance))
    return means.div(sums["volume"], axis=0).assign(volume=sums["volume"])


def equal_bands(values: pd.Series, volume: pd.Series, n_bands: int) -> Ints:
    """Give each row its band of equal volume. Rows of one value stay together, in any order."""
    distinct, codes = np.unique(values.to_numpy(np.float32), return_inverse=True)
    sums = np.bincount(codes, volume, len(distinct))
    middles = (sums.cumsum() - sums / 2) / (sums.sum() or 1.0)
    return np.minimum(middles * n_bands, n_bands - 1).astype(int)[codes]


def draw_lift(
    ax: "Axes | None", outcomes: pd.DataFrame, n_bands: int, multiplicative: bool
) -> "Axes":
    """Draw the means in bands of the predicted one."""
    from hglm.report import plots

    rates = outcomes["expected"] / outcomes["volume"]
    codes = equal_bands(rates, outcomes["volume"], whole_number("bands", n_bands, 1))
    means = summed(outcomes, codes + 1, multiplicative)
    return plots.actual_expected(ax, means, "Band of predicted mean", ordered=True)


def draw_double_lift(
    ax: "Axes | None",
    first: pd.DataFrame,
    second: pd.DataFrame,
    n_bands: int,
    names: tuple[str, str],
    multiplicative: bool,
) -> "Axes":
    """Draw the means in bands of the ratio of two predictions for the same rows."""
    from hglm.report import plots

    ratio = first["expected"] / second["expected"]
    codes = equal_bands(ratio, first["volume"], whole_number("bands", n_bands, 1))
    means = summed(first, codes, multiplicative)
    means["other"] = summed(second, codes, multiplicative)["expected"]
    totals = (rows["expected"].groupby(codes).sum() for rows in (first, second))
    means.index = (next(totals) / next(totals)).map("{:.2f}".format)
    means = means.rename(columns={"expected": f"{names[0]} ", "other": f" {names[1]}"})
    return plots.actual_expected(ax, means, "Ratio of the predictions, in bands", ordered=True)
