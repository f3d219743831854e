"""A slow and careful search, for the rare fit on which the quick one stalls.

That happens with few levels and huge effects, where the average information is a poor guide and
HL11's β moves unlike h's mode. Here β is found afresh at each θ, so the criterion is a plain
function of θ, which L-BFGS-B climbs with no other knowledge.
"""

from dataclasses import replace

import numpy as np

from hglm._typing import Floats
from hglm.solver.criterion import Criterion
from hglm.solver.optimise import Optimum, Point, maximise

_STEP = 1e-3
# The decrement that is aimed at, and the one that counts as converged, as in a large fit.
_AIM, _TOLERANCE = 1e-5, 1e-4


class _Profile:
    """The criterion as a function of θ. It keeps the best point that it has seen."""

    def __init__(self, criterion: Criterion, point: Point) -> None:
        self.criterion, self.best, self.found = criterion, point, False

    def at(self, theta: Floats) -> Point | None:
        criterion, p = self.criterion, self.criterion.n_outer
        point = criterion.evaluate(np.append(self.best.x[:p], theta), self.best, 1e-13)
        if point and p:
            held = tuple(np.append(bound[:p], theta) for bound in criterion.bounds)
            inner = maximise(criterion, point, (held[0], held[1]), 1e-10, 20, refine=False)
            point = criterion.evaluate(inner.x, inner.point, 1e-13) if inner.converged else None
        if point and (point.shown > self.best.shown or not self.found):
            self.best, self.found = point, True
        return point

    def gradient(self, point: Point) -> Floats:
        p = self.criterion.n_outer
        if not (p and self.criterion.restricted):
            return point.gradient[p:]
        slopes, (low, high) = [], (bound[p:] for bound in self.criterion.bounds)
        for step in _STEP * np.eye(len(low)):
            a, b = (self.at(np.clip(point.x[p:] + s, low, high)) or point for s in (-step, step))
            slopes.append((b.shown - a.shown) / ((b.x - a.x)[p:].sum() or np.nan))
        return np.array(slopes)

    def loss(self, theta: Floats) -> tuple[float, Floats]:
        if (point := self.at(theta)) is None:
            return 1 - self.best.shown, np.zeros_like(theta)
        return -point.shown, -np.nan_to_num(self.gradient(point))


def rescue(criterion: Criterion, stalled: Optimum, maxiter: int) -> Optimum:
    """Go on from where the quick search stopped, for at most `maxiter` iterations in all."""
    from scipy.optimize import minimize

    profile, p = _Profile(criterion, stalled.point), criterion.n_outer
    bounds, used, decrement = np.column_stack(criterion.bounds)[p:], stalled.iterations, np.inf
    for _ in range(3):  # A restart forgets a curvature that has gone stale.
        limits = {"maxiter": maxiter - used, "maxfun": 40, "ftol": 1e-12, "gtol": 1e-5}
        start, before = profile.best.x[p:], profile.best.shown
        used += minimize(profile.loss, start, jac=True, bounds=bounds, options=limits).nit
        if not profile.found:
            return replace(stalled, iterations=used)
        decrement = _decrement(profile, bounds)
        if decrement < _AIM or used >= maxiter or abs(profile.best.shown - before) < 1e-6:
            break
    return Optimum(profile.best, profile.best.x, decrement < _TOLERANCE, used, decrement)


def confirm(criterion: Criterion, found: Optimum, maxiter: int) -> Optimum:
    """Check a maximum that rests on HL11's approximate gradient, and improve it if that matters."""
    profile, bounds = _Profile(criterion, found.point), np.column_stack(criterion.bounds)
    p = criterion.n_outer
    if not profile.at(found.x[p:]) or _decrement(profile, bounds[p:]) < _TOLERANCE:
        return found
    return rescue(criterion, found, max(maxiter, found.iterations + 1))


def _decrement(profile: _Profile, bounds: Floats) -> float:
    """Give the Newton decrement at the best point, from second differences along each axis."""
    point, p = profile.best, profile.criterion.n_outer
    theta, gradient, total = point.x[p:], profile.gradient(point), 0.0
    if np.isnan(gradient).any():
        return np.inf
    for k in np.flatnonzero(np.where(gradient > 0, theta < bounds[:, 1], theta > bounds[:, 0])):
        step = np.copysign(10 * _STEP, gradient[k])
        moved = profile.at(theta + step * (np.arange(len(theta)) == k))
        bend = 2 * (point.shown + gradient[k] * step - moved.shown) / step**2 if moved else 0.0
        total += gradient[k] ** 2 / max(bend, abs(gradient[k]), 1e-12)
    return float(total)
