"""Moving β to the best point at which every constrained curve keeps its direction."""

from dataclasses import replace

import numpy as np

from hglm._typing import Floats
from hglm.solver.mode import Mode, find_mode
from hglm.solver.solution import Maximum

# That of a fit's last mode, which this one replaces.
_MODE_TOLERANCE = 1e-10
# A step of this squared length, in standard errors, ends the search. It takes three or four.
_LAST_STEP = 1e-8
_MOST_STEPS = 50


def constrained_step(mode: Mode, gradient: Floats, shape: Floats) -> Floats:
    """Give equation (21): maximise g' d − ½ d' S d, subject to C (β + d) ≥ 0.

    With S = L L', the solution is d = S⁻¹ (g + C' μ), for the μ ≥ 0 that minimise
    |L⁻¹ (g + C' μ) + L' β|. C is `shape`, and g is the `gradient` in β with v following.
    """
    root_inverse = mode.hessian.schur_root_inverse
    beta = mode.coef[-len(gradient) :]
    whitened = root_inverse @ gradient
    directions = root_inverse @ shape.T
    directions /= np.linalg.norm(directions, axis=0)
    target = -(whitened + beta @ mode.hessian.schur_root)
    multipliers = _nonnegative_least_squares(directions, target)
    return (whitened + directions @ multipliers) @ root_inverse


def _nonnegative_least_squares(columns: Floats, target: Floats) -> Floats:
    from scipy.optimize import lsq_linear, nnls

    limit = 30 * columns.shape[1]
    try:
        return nnls(columns, target, maxiter=limit)[0]
    except (RuntimeError, np.linalg.LinAlgError):
        # In SciPy 1.13, nnls can cycle when the columns are linearly dependent.
        return lsq_linear(columns, target, (0, np.inf), "bvls", tol=1e-14, max_iter=limit).x


def with_monotone_curves(maximum: Maximum) -> Maximum:
    """Impose the shapes, with the dispersions and the smoothness as the free curves left them."""
    h = maximum.criterion.h
    penalty = maximum.criterion.parameters.penalty
    mode = maximum.mode
    if penalty is None or (penalty.shape @ mode.coef[h.q :] >= 0).all():
        return maximum
    # The method's gradient in β is zero here. What it has beyond h's changes slowly, and is held.
    adjustment = -mode.hessian.reduce(mode.gradient)
    for _ in range(_MOST_STEPS):
        gradient = mode.hessian.reduce(mode.gradient) + adjustment
        step = constrained_step(mode, gradient, penalty.shape)
        length = np.square(step @ mode.hessian.schur_root).sum()
        start = mode.coef + mode.hessian.follow(step)
        if (moved := find_mode(h, start, maximum.dispersions, False, _MODE_TOLERANCE)) is None:
            break
        mode = moved
        if length < _LAST_STEP:
            change = (mode.coef - maximum.mode.coef)[h.q :] @ maximum.mode.hessian.schur_root
            return replace(maximum, mode=mode, shape_distance=float(np.linalg.norm(change)))
    return replace(maximum, optimum=replace(maximum.optimum, converged=False, decrement=np.inf))
