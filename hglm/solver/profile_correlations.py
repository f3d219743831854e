"""Profile-likelihood intervals for correlations, which may end at ±1, or start there."""

from dataclasses import replace

import numpy as np

from hglm.solver.criterion import Criterion, Point
from hglm.solver.methods import make_criterion
from hglm.solver.parameters import Key
from hglm.solver.problem import Options
from hglm.solver.search import maximise
from hglm.terms.slopes import HeldCorrelation, Unstructured

# The starts: the standard deviations as they are, and each in turn at this share. Where one is
# zero every correlation fits alike, which is often the higher of two maxima.
_SHARES = ((1.0, 1.0), (1.0, 0.0), (0.0, 1.0))


def correlation_interval(
    criterion: Criterion, top: Point, key: Key, options: Options, z: float
) -> tuple[float, float]:
    """Give the correlations at which twice the criterion has fallen by z², or else −1 and 1."""
    from scipy.optimize import brentq

    estimate = criterion.parameters.natural(top.x[criterion.n_beta :])[key]

    def excess(correlation: float) -> float:
        fall = top.likelihood - _highest(criterion, top, key, options, correlation)
        return float(np.sqrt(max(2 * fall, 0.0)) - z)

    def end(limit: float) -> float:
        if np.isnan(estimate) or estimate == limit or (beyond := excess(limit)) <= 0:
            return limit
        if np.isnan(beyond):
            return np.nan
        try:
            return float(
                brentq(lambda x: -z if x == estimate else excess(x), estimate, limit, xtol=1e-5)
            )
        except ValueError:  # Some point between them could not be fitted.
            return np.nan

    return end(-1.0), end(1.0)


def _highest(
    criterion: Criterion, top: Point, key: Key, options: Options, correlation: float
) -> float:
    """Maximise over all else, with the correlation held; NaN if no search ends."""
    assert key.term is not None
    parameters = criterion.parameters
    p = criterion.n_beta
    span = parameters.spans[key.term]
    free = parameters.priors[key.term]
    assert isinstance(free, Unstructured)
    a, b = key.columns
    held = HeldCorrelation.of(free, top.x[p:][span], (a, b), correlation)
    priors = tuple(held if prior is free else prior for prior in parameters.priors)
    own = make_criterion(criterion.h, replace(parameters, priors=priors), options)
    found = []
    for shares in _SHARES:
        start = held.start.copy()
        start[:2] *= shares
        x = np.concatenate([top.x[: p + span.start], start, top.x[p + span.stop :]])
        if first := own.evaluate(x, top.mode.coef, 1e-6):
            best = maximise(own, first, own.bounds, tol=1e-7, maxiter=100)
            found += [best.point.likelihood] * best.converged
    return max(found, default=np.nan)
