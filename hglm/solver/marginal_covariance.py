"""The covariance of β from the full information in β and θ, by differences of the gradient."""

import numpy as np

from hglm._typing import Floats, Ints
from hglm.solver.criterion import Criterion, Point
from hglm.solver.search import Optimum
from hglm.solver.standard_errors import free_parameters, inner_parameters

# A difference spans this share of a standard error, and at most this much of an η or of θ. The
# modes are then found precisely enough to leave it three digits.
_STEP = 0.1
_LONGEST = 0.05
_MODE_TOLERANCE = 1e-8
# From this many rows the gradient is so nearly linear that differences need only one side.
_ONE_SIDED = 5_000


def marginal_covariance(criterion: Criterion, optimum: Optimum) -> Floats | None:
    """Give the covariance of the solver's β; None if the information cannot be inverted."""
    p = criterion.n_beta
    if (point := criterion.evaluate(optimum.x, optimum.point, _MODE_TOLERANCE)) is None:
        return None
    theta = point.x[p:]
    parameters = criterion.parameters
    moved = np.append(np.arange(p), p + np.flatnonzero(inner_parameters(parameters, theta)))
    steps = _steps(criterion, point, moved)
    falls = np.array([_fall(criterion, point, step) for step in steps]).reshape(steps.shape)
    # A singular Σ is a maximum in its root too, but may be a flat one. Then it is held.
    regular = np.append(np.ones(p, dtype=bool), free_parameters(parameters, theta))[moved]
    covariance = _inverse_information(steps, falls)
    if covariance is None:
        covariance = _inverse_information(steps[regular], falls[regular])
    if covariance is None:
        return None
    if p:
        return covariance[:p, :p]
    # β is that of h's mode, so it has its variance given θ, and what θ's passes on to it.
    root_inverse = point.mode.hessian.schur_root_inverse
    beta_in_theta = point.coef_in_theta[:, criterion.h.q :]
    return root_inverse.T @ root_inverse + beta_in_theta.T @ covariance @ beta_in_theta


def _inverse_information(steps: Floats, falls: Floats) -> Floats | None:
    # In the basis of the steps the information is near a multiple of the identity.
    information = steps @ falls.T
    information = (information + information.T) / 2
    if not np.isfinite(information).all() or (np.linalg.eigvalsh(information) <= 0).any():
        return None
    return steps.T @ np.linalg.solve(information, steps)


def _steps(criterion: Criterion, point: Point, free: Ints) -> Floats:
    """Give a row for each free parameter: uncorrelated steps in β, then one in each entry of θ."""
    p = criterion.n_beta
    steps = np.zeros((len(free), len(point.x)))
    if p:
        steps[:p, :p] = _STEP * point.mode.hessian.schur_root_inverse
    low, high = criterion.bounds
    for row, k in enumerate(free[p:], p):
        to_bound = min(point.x[k] - low[k], high[k] - point.x[k])
        steps[row, k] = min(_STEP / np.sqrt(point.information[k, k] + 1), to_bound)
    lengths = np.abs(steps * criterion.sensitivities).max(axis=1, initial=_LONGEST)
    return steps * (_LONGEST / lengths)[:, None]


def _fall(criterion: Criterion, point: Point, step: Floats) -> Floats:
    """Give the information times a step: the fall of the gradient along it."""
    one_sided = criterion.h.rows.n_records >= _ONE_SIDED
    above = criterion.evaluate(point.x + step, point, _MODE_TOLERANCE)
    below = point if one_sided else criterion.evaluate(point.x - step, point, _MODE_TOLERANCE)
    if above is None or below is None:
        return np.full_like(step, np.nan)
    return (below.gradient - above.gradient) / (1 if one_sided else 2)
