"""Tests of a fit's zeros and spread, against refits to responses that are drawn from it.

Fitted effects take up some of any excess, most of all in thin levels. Each draw is refitted, so
that its statistic loses as much.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hglm._typing import Floats, Ints
from hglm.errors import ConvergenceWarning, ModelError, warn
from hglm.estimates import Estimates
from hglm.formula import Design
from hglm.results.checks.diagnostics import FittedRows
from hglm.results.inference.reference import TestResult
from hglm.results.inference.replicates import replicated
from hglm.results.inference.simulation import draw_rates
from hglm.results.training import Training
from hglm.solver import Refits

Statistic = Callable[[FittedRows, Floats], float]

# With fewer of its refits converging, a test may be biased.
_LEAST_FITTED = 0.9
# A smaller chance of a zero is rounding.
_NONE = 1e-9


def zeros_ratio(rows: FittedRows, y: Floats) -> float:
    """Give the number of zeros over the number expected."""
    below, up_to = rows.distribution.cdf(np.zeros_like(y), rows.mu)
    if not (expected := (up_to - below).sum()) > _NONE * len(y):
        raise ModelError("This model gives no zeros, so there are none to test.")
    return float(np.count_nonzero(y == 0) / expected)


def variance_ratio(rows: FittedRows, y: Floats) -> float:
    """Give the squared residuals over their variances, each summed on the scale of totals.

    Pearson's sum of ratios would be ruled by a claim on a tiny exposure.
    """
    distribution = rows.distribution
    weights = rows.precision**2
    if np.isinf(expected := weights @ distribution.variance(rows.mu)):
        raise ModelError("This model's variance is infinite. Look at its quantile residuals.")
    return float(weights @ (y - distribution.mean(rows.mu)) ** 2 / expected)


def unevenness(levels: Ints, rows: FittedRows, y: Floats) -> float:
    """Give the variance between levels of the squared quantile residuals, over that within."""
    squares = rows.residuals("quantile", 0) ** 2
    excess = np.bincount(levels, squares - squares.mean())
    return float(excess @ excess / (len(y) * squares.var()))


def simulated_test(
    estimates: Estimates,
    design: Design,
    training: Training,
    statistic: Statistic,
    name: str,
    two_sided: bool,
    n: int,
    seed: Any,
) -> TestResult:
    """Rank a statistic among those of n refits. It is reported over their mean."""
    if estimates.residual_term is not None:
        raise ModelError("The scale is zero, so the responses have no spread of their own to test.")
    problem = training.problem
    observed = statistic(FittedRows(estimates, design, problem.data), problem.data.y)
    draw = partial(draw_rates, estimates, design, problem, True, np.random.default_rng(seed))
    refit = partial(_of_refit, Refits(problem, training.options), design, training, statistic)
    found = np.array(replicated(refit, draw, n, training, None))
    found = found[np.isfinite(found)]
    if not len(found):
        raise ModelError("No simulated response could be fitted, so there is no test.")
    if len(found) < _LEAST_FITTED * n:
        warn(f"Only {len(found)} of {n} simulated responses could be fitted.", ConvergenceWarning)
    # A model that fits its zeros or its variance exactly gives ties, but for rounding.
    above, below = (
        (1 + (x > -1e-3).sum()) / (1 + len(found)) for x in (found - observed, observed - found)
    )
    pvalue = min(2 * min(above, below), 1.0) if two_sided else above
    return TestResult(
        float(observed / found.mean()), 0, float(pvalue), f"{name}; {len(found)} refits"
    )


def _of_refit(
    refits: Refits, design: Design, training: Training, statistic: Statistic, y: Floats
) -> float:
    if (solution := refits(y)) is None:
        return np.nan
    data = replace(training.problem.data, y=y)
    try:
        return statistic(FittedRows(training.label(solution), design, data), y)
    except ModelError:
        return np.nan
