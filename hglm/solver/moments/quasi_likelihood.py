"""Likelihoods that fits with different moment estimates of φ can be compared by.

A density at Pearson's φ would not do: it changes far more with that estimate than with the
predictors. As in the usual QAIC, the gain over the null model is divided by one inflation factor.
That factor is the null model's, so all fits to the same rows share it.
"""

from dataclasses import replace

import numpy as np

from hglm.linalg.columns import Columns
from hglm.solver.problem import Data, Problem
from hglm.solver.solution import Solution


def null_problem(problem: Problem) -> Problem:
    """Keep the rows, the family and the offset, with only an intercept."""
    return replace(problem.without_terms().map_rows(_with_intercept), penalty=None, known_beta=None)


def _with_intercept(data: Data) -> Data:
    return replace(data, fixed=Columns.from_array(np.ones((len(data.y), 1))))


def with_quasi_likelihoods(
    fit: Solution, best: Solution, null: Solution | None, flat: Solution | None
) -> Solution:
    """Give ℓ = ℓ₀ + D₀ / (2 φ₀) log(D₀ / D), for each of a fit's likelihoods.

    Here ℓ₀, D₀ and φ₀ are the null model's maximum, deviance and Pearson's estimate, and D is the
    fit's deviance with the penalty of its effects. Without a null model they are NaN.

    Parameters
    ----------
    best : Solution
        The maximum over all λ at the fit's φ.
    null, flat : Solution or None
        The null model by likelihood, and at the fit's own φ and power.
    """
    if null is None or flat is None:
        return replace(fit, conditional=np.nan, h=np.nan, marginal=np.nan, restricted=np.nan)
    information = null.deviance / (2 * null.pearson_scale)

    def quasi(value: float) -> float:
        deviance = flat.deviance - 2 * fit.scale * (value - flat.marginal)
        return float(null.marginal + information * np.log(flat.deviance / deviance))

    marginal = quasi(best.marginal)
    conditional = quasi(fit.conditional)
    return replace(
        fit,
        conditional=conditional,
        h=conditional + fit.h - fit.conditional,
        marginal=marginal,
        restricted=marginal + best.restricted - best.marginal,
    )
