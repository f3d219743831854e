"""A slow and careful search, for the rare fit on which the quick one stalls.

That happens with few levels and huge effects, where the average information is a poor guide and
HL11's β moves unlike h's mode. Here β is found afresh at each θ, so the criterion is a plain
function of θ, which L-BFGS-B climbs with no other knowledge.
"""

from dataclasses import replace

import numpy as np

from hglm._typing import Floats
from hglm.solver.criterion import Criterion, Point
from hglm.solver.search.newton import Optimum, maximise

# The steps in θ of first and second differences, and the decrements of the mode and of β that
# leave them several digits.
_STEP = 1e-3
_CURVATURE_STEP = 1e-2
_MODE_TOLERANCE = 1e-13
_BETA_TOLERANCE = 1e-10
_MOST_BETA_STEPS = 20
# The decrement that is aimed at, and the one that counts as converged, as in a large fit.
_AIM = 1e-5
_TOLERANCE = 1e-4
# A restart forgets a curvature that has gone stale, so three short runs do better than a long one.
_RUNS = 3
_EVALUATIONS_A_RUN = 40


def fall_back(criterion: Criterion, stalled: Optimum, maxiter: int) -> Optimum:
    """Go on from where the quick search stopped, for at most `maxiter` iterations in all."""
    from scipy.optimize import minimize

    profile = _ThetaProfile(criterion, stalled.point)
    bounds = np.column_stack(profile.bounds)
    iterations = stalled.iterations
    decrement = np.inf
    for _ in range(_RUNS):
        limits = {"maxiter": maxiter - iterations, "maxfun": _EVALUATIONS_A_RUN}
        before = profile.best
        iterations += minimize(
            profile.loss,
            before.x[criterion.n_following :],
            jac=True,
            bounds=bounds,
            options=limits | {"ftol": 1e-12, "gtol": 1e-5},
        ).nit
        if not profile.evaluated:
            return replace(stalled, iterations=iterations)
        decrement = profile.decrement()
        no_gain = abs(profile.best.likelihood - before.likelihood) < 1e-6
        if decrement < _AIM or iterations >= maxiter or no_gain:
            break
    return Optimum(profile.best, profile.best.x, decrement < _TOLERANCE, iterations, decrement)


def confirm(criterion: Criterion, found: Optimum, maxiter: int) -> Optimum:
    """Check a maximum that rests on an approximate gradient, and improve it if that matters."""
    profile = _ThetaProfile(criterion, found.point)
    if not profile.evaluate(found.x[criterion.n_following :]) or profile.decrement() < _TOLERANCE:
        return found
    return fall_back(criterion, found, max(maxiter, found.iterations + 1))


class _ThetaProfile:
    """The criterion as a function of θ.

    Attributes
    ----------
    best : Point
        The highest point so far; the given one until another has been `evaluated`.
    """

    def __init__(self, criterion: Criterion, point: Point) -> None:
        self._criterion = criterion
        self.bounds = [bound[criterion.n_following :] for bound in criterion.bounds]
        self.best = point
        self.evaluated = False

    def evaluate(self, theta: Floats) -> Point | None:
        criterion = self._criterion
        p = self._criterion.n_following
        point = criterion.evaluate(np.append(self.best.x[:p], theta), self.best, _MODE_TOLERANCE)
        if point and p:
            low, high = (np.append(bound[:p], theta) for bound in criterion.bounds)
            inner = maximise(
                criterion, point, (low, high), _BETA_TOLERANCE, _MOST_BETA_STEPS, refine=False
            )
            if not inner.converged:
                return None
            point = criterion.evaluate(inner.x, inner.point, _MODE_TOLERANCE)
        if point and (point.likelihood > self.best.likelihood or not self.evaluated):
            self.best = point
            self.evaluated = True
        return point

    def loss(self, theta: Floats) -> tuple[float, Floats]:
        """Give minus the value and gradient; where they fail, a flat value below the best."""
        if (point := self.evaluate(theta)) is None:
            return 1 - self.best.likelihood, np.zeros_like(theta)
        return -point.likelihood, -np.nan_to_num(self._gradient(point))

    def decrement(self) -> float:
        """Give the Newton decrement at the best point, from second differences along each axis."""
        point = self.best
        theta = point.x[self._criterion.n_following :]
        gradient = self._gradient(point)
        if np.isnan(gradient).any():
            return np.inf
        low, high = self.bounds
        total = 0.0
        for k in np.flatnonzero(np.where(gradient > 0, theta < high, theta > low)):
            step = np.copysign(_CURVATURE_STEP, gradient[k])
            moved = self.evaluate(theta + step * (np.arange(len(theta)) == k))
            shortfall = point.likelihood + gradient[k] * step - moved.likelihood if moved else 0.0
            total += gradient[k] ** 2 / max(2 * shortfall / step**2, abs(gradient[k]), 1e-12)
        return float(total)

    def _gradient(self, point: Point) -> Floats:
        criterion = self._criterion
        p = self._criterion.n_following
        if criterion.gradient_is_exact:
            return point.gradient[p:]
        theta = point.x[p:]
        slopes = []
        for step in _STEP * np.eye(len(theta)):
            below, above = (
                self.evaluate(np.clip(end, *self.bounds)) or point
                for end in (theta - step, theta + step)
            )
            distance = (above.x - below.x)[p:].sum() or np.nan
            slopes.append((above.likelihood - below.likelihood) / distance)
        return np.array(slopes)
