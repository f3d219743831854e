"""Standard errors of the dispersions, from differences of the analytic gradient."""

import numpy as np

from hglm._typing import Floats
from hglm.solver.criterion import Criterion
from hglm.solver.optimise import Optimum, Point
from hglm.solver.parameters import Key, Parameters


def standard_errors(criterion: Criterion, optimum: Optimum, known: int = 0) -> dict[Key, float]:
    """Invert the observed information, with β profiled out.

    A parameter on a bound gets NaN. So do the first `known` ones, which are held.
    """
    parameters, p = criterion.parameters, criterion.n_outer
    theta, box = optimum.x[p:], parameters.box
    free = (theta > box[:, 1]) & (theta < box[:, 2])
    free[:known] = False
    for prior, span in zip(parameters.priors, parameters.spans, strict=True):
        free[span] &= not prior.describe(theta[span]).boundary
    errors = dict.fromkeys(parameters.natural(theta), np.nan)
    point = criterion.evaluate(optimum.x, optimum.point, 1e-12) if free.any() else None
    if point is None or not optimum.converged:
        return errors
    columns = [_curvature(criterion, point, k) for k in np.flatnonzero(free).tolist()]
    information = np.array(columns)[:, free]
    information = (information + information.T) / 2
    if not np.isfinite(information).all() or np.linalg.eigvalsh(information)[0] <= 0:
        return errors
    slopes = jacobian(parameters, theta)
    variances = np.einsum(
        "ia,ab,ib->i", slopes[:, free], np.linalg.inv(information), slopes[:, free]
    )
    bound = (slopes[:, ~free] != 0).any(axis=1)
    return dict(zip(errors, np.where(bound, np.nan, np.sqrt(variances)).tolist(), strict=True))


def jacobian(parameters: Parameters, theta: Floats) -> Floats:
    """Differentiate the natural parameters in θ, staying within the bounds."""
    columns = []
    for k, step in enumerate(1e-4 * np.eye(len(theta))):
        ends = [np.clip(theta + s, *parameters.box[:, 1:].T) for s in (step, -step)]
        above, below = (np.array(list(parameters.natural(end).values())) for end in ends)
        columns.append((above - below) / (ends[0][k] - ends[1][k]))
    return np.nan_to_num(np.array(columns).T)


def _curvature(criterion: Criterion, point: Point, k: int) -> Floats:
    """Give minus the derivative of θ's gradient in θ_k, along the path that β would follow."""
    p, box = criterion.n_outer, criterion.parameters.box
    room = np.abs(box[k, 1:] - point.x[p + k]).min()
    length = min(0.03 / np.sqrt(point.information[p + k, p + k] + 1), room)
    step = length * np.eye(len(point.x))[p + k]
    change = np.full(len(point.x), np.nan)
    step[:p] = -np.linalg.solve(point.information[:p, :p], point.information[:p] @ step)
    for _ in range(8):
        ends = [criterion.evaluate(point.x + s, point, 1e-12) for s in (step, -step)]
        if ends[0] is None or ends[1] is None:
            return np.full(len(box), np.nan)
        change = (ends[1].gradient - ends[0].gradient) / 2
        miss = np.linalg.solve(point.information[:p, :p], change[:p])
        if miss @ change[:p] < 1e-5 * abs(step @ change):
            break
        step[:p] -= miss
    return change[p:] / length
