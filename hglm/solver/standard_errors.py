"""Standard errors of the dispersions, from differences of the analytic gradient."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hglm._typing import Bools, Floats
from hglm.solver.criterion import Criterion, Point
from hglm.solver.parameters import Key, Parameters
from hglm.solver.search import Optimum

# A difference spans this share of a standard error each way, over which the gradient is linear.
# The modes are then found precisely enough to leave it four digits.
_STEP = 0.03
_MODE_TOLERANCE = 1e-12
# β is moved with θ until its own gradient accounts for less than this share of the difference.
_BETA_SHARE = 1e-5
_MOST_BETA_STEPS = 8


def standard_errors(criterion: Criterion, optimum: Optimum, known: int = 0) -> dict[Key, float]:
    """Invert the observed information, with β profiled out.

    A parameter on a bound gets NaN. So do the first `known` ones, which are held.
    """
    parameters = criterion.parameters
    theta = optimum.x[criterion.n_beta :]
    free = free_parameters(parameters, theta)
    free[:known] = False
    unknown = dict.fromkeys(parameters.natural(theta), np.nan)
    if not (free.any() and optimum.converged):
        return unknown
    information = observed_information(criterion, optimum, free)
    if not np.isfinite(information).all() or np.linalg.eigvalsh(information)[0] <= 0:
        return unknown
    slopes = natural_jacobian(parameters, theta)
    covariance = np.linalg.inv(information)
    variances = np.einsum("ia,ab,ib->i", slopes[:, free], covariance, slopes[:, free])
    on_bound = (slopes[:, ~free] != 0).any(axis=1)
    for row, key in enumerate(unknown):  # A correlation of ±1 does not move with θ.
        on_bound[row] |= key.term is not None and not free[parameters.spans[key.term]].any()
    return dict(zip(unknown, np.where(on_bound, np.nan, np.sqrt(variances)).tolist(), strict=True))


def observed_information(criterion: Criterion, optimum: Optimum, free: Bools) -> Floats:
    """Give that about the `free` entries of θ, with β profiled out; NaN if it cannot be found."""
    if (point := criterion.evaluate(optimum.x, optimum.point, _MODE_TOLERANCE)) is None:
        return np.full((free.sum(),) * 2, np.nan)
    columns = [_information_column(criterion, point, k) for k in np.flatnonzero(free).tolist()]
    information = np.array(columns)[:, free]
    return (information + information.T) / 2


def inner_parameters(parameters: Parameters, theta: Floats) -> Bools:
    """Mark the entries of θ that are off their bounds, and whose term has effects."""
    low, high = parameters.bounds
    inside = (theta > low) & (theta < high)
    for (prior, own), span in zip(parameters.by_term(theta), parameters.spans, strict=True):
        inside[span] &= prior.describe(own).present.any()
    return inside


def free_parameters(parameters: Parameters, theta: Floats) -> Bools:
    """Mark the entries of θ that neither lie on a bound nor belong to a term that does."""
    low, high = parameters.bounds
    free = (theta > low) & (theta < high)
    for prior, span in zip(parameters.priors, parameters.spans, strict=True):
        free[span] &= not prior.describe(theta[span]).boundary
    return free


def natural_jacobian(parameters: Parameters, theta: Floats) -> Floats:
    """Differentiate the parameters that users know in θ."""
    return _jacobian(parameters.natural, parameters, theta)


def family_jacobian(parameters: Parameters, theta: Floats) -> Floats:
    """Differentiate the family's own parameters in θ."""
    return _jacobian(lambda x: parameters.response(x).family.parameters, parameters, theta)


def _jacobian(
    function: Callable[[Floats], Mapping[Any, float]], parameters: Parameters, theta: Floats
) -> Floats:
    """Take central differences, staying within θ's bounds."""
    columns = []
    for k, step in enumerate(1e-4 * np.eye(len(theta))):
        ends = [np.clip(end, *parameters.bounds) for end in (theta + step, theta - step)]
        above, below = (np.array(list(function(end).values())) for end in ends)
        columns.append((above - below) / (ends[0][k] - ends[1][k]))
    return np.nan_to_num(np.array(columns).T)


def _information_column(criterion: Criterion, point: Point, k: int) -> Floats:
    """Give minus the derivative of θ's gradient in θ_k, along the path that β would follow."""
    p = criterion.n_beta
    about_beta = point.information[:p, :p]
    to_bound = min(abs(bound[k] - point.x[p + k]) for bound in criterion.parameters.bounds)
    length = min(_STEP / np.sqrt(point.information[p + k, p + k] + 1), to_bound)
    step = length * np.eye(len(point.x))[p + k]
    step[:p] = -np.linalg.solve(about_beta, point.information[:p] @ step)
    for _ in range(_MOST_BETA_STEPS):
        above = criterion.evaluate(point.x + step, point, _MODE_TOLERANCE)
        below = criterion.evaluate(point.x - step, point, _MODE_TOLERANCE)
        if above is None or below is None:
            return np.full(len(point.x) - p, np.nan)
        fall = (below.gradient - above.gradient) / 2
        beta_error = np.linalg.solve(about_beta, fall[:p])
        if beta_error @ fall[:p] < _BETA_SHARE * abs(step @ fall):
            break
        step[:p] -= beta_error
    return fall[p:] / length
