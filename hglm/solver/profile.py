"""Profile-likelihood intervals for the dispersions.

A stiff spring pulls one parameter, as users know it, towards a target. Wherever the search then
stops is a point on that parameter's profile, so no parametrisation needs to hold it exactly.
"""

from dataclasses import replace

import numpy as np

from hglm._typing import Floats
from hglm.solver.criterion import Criterion
from hglm.solver.optimise import Optimum, Point, maximise
from hglm.solver.parameters import Key
from hglm.solver.uncertainty import jacobian

_STIFFNESS = 20.0
_POSITIVE = ("scale", "variance")


class _Spring:
    """The criterion less a penalty on a parameter's distance from a target, in standard errors."""

    def __init__(self, criterion: Criterion, point: Point, row: int, key: Key) -> None:
        self.criterion, self.row, self.positive = criterion, row, key.kind in _POSITIVE
        self.n_outer, self.reach, self.target = criterion.n_outer, criterion.reach, 0.0
        self.estimate, slope = self.natural(point.x)
        own = np.arange(len(slope)) >= self.n_outer
        self.unit = float(np.sqrt(slope @ np.linalg.solve(point.information + np.diag(own), slope)))

    def natural(self, x: Floats) -> tuple[float, Floats]:
        parameters, theta = self.criterion.parameters, x[self.n_outer :]
        value = list(parameters.natural(theta).values())[self.row]
        return float(value), np.append(
            np.zeros(self.n_outer), jacobian(parameters, theta)[self.row]
        )

    def evaluate(self, x: Floats, near: Point, tol: float) -> Point | None:
        if (point := self.criterion.evaluate(x, near, tol)) is None:
            return None
        value, slope = self.natural(x)
        distance, slope = (value - self.estimate) / self.unit, slope / self.unit
        if self.positive:  # A variance's interval may span orders of magnitude.
            base = 1 + self.estimate / self.unit
            distance, slope = base * np.log1p(distance / base), slope / (1 + distance / base)
        stretch = distance - self.target
        return replace(
            point,
            value=point.value - _STIFFNESS * stretch**2 / 2,
            gradient=point.gradient - _STIFFNESS * stretch * slope,
            information=point.information + _STIFFNESS * np.outer(slope, slope),
        )

    def refine(self, point: Point, tol: float) -> Point:
        return point


def profile_intervals(
    criterion: Criterion, optimum: Optimum, z: float
) -> list[tuple[float, float]]:
    """Give, for each natural parameter, where twice the criterion has fallen by z².

    An end is the parameter's bound if the criterion does not fall that far, and NaN if unknown.
    """
    top = criterion.evaluate(optimum.x, optimum.point, 1e-10) or optimum.point
    keys = criterion.parameters.natural(top.x[criterion.n_outer :])
    springs = (_Spring(criterion, top, row, key) for row, key in enumerate(keys))
    return [(_end(spring, top, -z), _end(spring, top, z)) for spring in springs]


def _end(spring: _Spring, top: Point, z: float) -> float:
    """Move the target until the root of the deviance is |z|, by false position once past it."""
    if not (spring.unit > 0 and np.isfinite(spring.estimate)):
        return np.nan
    inside, outside, point = (0.0, -abs(z)), None, top
    spring.target, last = z, np.nan
    for _ in range(40):
        if (first := spring.evaluate(point.x, point, 1e-8)) is None:
            break
        found = maximise(spring, first, spring.criterion.bounds, 1e-7, 100)
        point, value = found.point, spring.natural(found.point.x)[0]
        if not found.converged:
            break
        miss = float(np.sqrt(max(2 * (top.shown - point.shown), 0.0))) - abs(z)
        if abs(miss) < 5e-4 or (not outside and abs(value - last) < 1e-5 * spring.unit):
            return value
        if miss > 0:
            outside = spring.target, miss
        else:
            inside = spring.target, miss
        if outside:
            share = np.clip(inside[1] / (inside[1] - outside[1]), 0.02, 0.98)
            spring.target = inside[0] + share * (outside[0] - inside[0])
        elif abs(spring.target) > 50 + 30 * spring.positive * abs(spring.estimate) / spring.unit:
            return float(np.copysign(np.inf, z))
        else:
            spring.target *= min(1.02 * abs(z) / (miss + abs(z) + 1e-9), 2.0)
        last = value
    return np.nan
