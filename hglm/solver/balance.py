"""The total of a fit's predictions, and the factor that makes it the observed one."""

from functools import partial

import numpy as np

from hglm._typing import Floats
from hglm.families import Family
from hglm.solver.credibility import credibility_coefficients
from hglm.solver.posterior import Predictive
from hglm.solver.rows import Records
from hglm.solver.solution import Balance, Maximum

# The secant method needs under ten, so more mean that no loading will do.
_MOST_STEPS = 30


def balance(maximum: Maximum, posterior: Predictive | None, rebalance: bool) -> Balance:
    """Add up the predictions."""
    h = maximum.criterion.h
    response = maximum.dispersions.response
    if posterior:
        coef = posterior.coef
    else:
        coef = credibility_coefficients(h, maximum.mode, maximum.dispersions)
    variance_weights = [posterior.variance_weights] if posterior else []

    def totals(factor: float) -> Floats:
        summand = partial(_totals, response.family, factor)
        return h.rows.sum_over_records(summand, response, [coef], variance_weights)

    actual, fitted = totals(1.0).tolist()
    if not rebalance:
        return Balance(actual, fitted)
    # A mean is proportional to its loading, so one step is exact. Odds take a few secant steps.
    factor = 1.0
    elasticity = 1.0
    loaded = fitted
    for _ in range(_MOST_STEPS):
        if not loaded * actual > 0:
            break
        if abs(shortfall := np.log(actual / loaded)) < 1e-12:
            return Balance(actual, fitted, factor)
        step = shortfall / elasticity
        factor *= float(np.exp(step))
        before = loaded
        loaded = totals(factor)[1]
        elasticity = np.log(loaded / before) / step
    return Balance(actual, fitted, np.nan)


def _totals(family: Family, factor: float, records: Records) -> Floats:
    """Give Σ w y and the loaded Σ w μ."""
    eta = records.products[0] + records.offset
    variance = records.forms[0] if len(records.forms) else None
    plain = family.plain
    mean = plain.loaded(plain.mean(eta, variance, records.weights), factor)
    mean = mean * family.chance_of_base(*records.second)
    return np.array([(records.weights * records.y).sum(), (records.weights * mean).sum()])
