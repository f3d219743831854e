"""Profile-likelihood intervals for the dispersions.

A stiff quadratic penalty draws one parameter, as users know it, towards a target. Wherever the
search then stops is a point on that parameter's profile, so no parametrisation needs to hold it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hglm._typing import Floats
from hglm.solver.criterion import Criterion, Point
from hglm.solver.parameters import Key
from hglm.solver.problem import Options
from hglm.solver.profile_correlations import correlation_interval
from hglm.solver.search import Optimum, maximise
from hglm.solver.standard_errors import natural_jacobian

# The penalty has this many times the profile's own curvature, so it ends near its target.
_STIFFNESS = 20.0
_POSITIVE = ("scale", "variance", "range")
# An end is found once the root of the deviance is this near z, which gives it three digits.
_ROOT_TOLERANCE = 5e-4
# Or once the parameter moves by less than this share of a standard error: it is on its bound.
_STUCK = 1e-5
# It is infinite beyond this many standard errors; for a positive parameter, also e³⁰ estimates.
_FARTHEST = 50.0
_FARTHEST_LOG = 30.0
_MOST_TARGETS = 40


def profile_intervals(
    criterion: Criterion, optimum: Optimum, options: Options, z: float
) -> list[tuple[float, float]]:
    """Give, for each natural parameter, where twice the criterion has fallen by z².

    An end is the parameter's bound if the criterion does not fall that far, and NaN if unknown.
    """
    top = criterion.evaluate(optimum.x, optimum.point, 1e-10) or optimum.point
    keys = criterion.parameters.natural(top.x[criterion.n_beta :])
    options = replace(options, integration=criterion.correction.name)
    intervals = []
    for number, key in enumerate(keys):
        if key.kind == "correlation":
            intervals.append(correlation_interval(criterion, top, key, options, z))
        else:
            objective = _Penalised(criterion, top, number, key)
            intervals.append((_end(objective, top, -z), _end(objective, top, z)))
    return intervals


class _Penalised:
    """The criterion less a penalty on one parameter's distance from a target.

    Attributes
    ----------
    estimate, error : float
        The parameter at the maximum, and roughly its standard error.
    target : float
        In those standard errors from the estimate.
    """

    def __init__(self, criterion: Criterion, top: Point, number: int, key: Key) -> None:
        self.criterion = criterion
        self.n_beta = criterion.n_beta
        self.sensitivities = criterion.sensitivities
        self.positive = key.kind in _POSITIVE
        self.target = 0.0
        self._number = number
        self.estimate, slope = self.natural(top.x)
        # One more unit of information about θ keeps the error finite where the profile is flat.
        information = top.information + np.diag(np.arange(len(slope)) >= self.n_beta)
        self.error = float(np.sqrt(slope @ np.linalg.solve(information, slope)))

    def natural(self, x: Floats) -> tuple[float, Floats]:
        """Give the parameter, and its gradient in x."""
        parameters = self.criterion.parameters
        theta = x[self.n_beta :]
        value = list(parameters.natural(theta).values())[self._number]
        in_theta = natural_jacobian(parameters, theta)[self._number]
        return float(value), np.append(np.zeros(self.n_beta), in_theta)

    def evaluate(self, x: Floats, near: Point, tol: float) -> Point | None:
        if (point := self.criterion.evaluate(x, near, tol)) is None:
            return None
        value, slope = self.natural(x)
        distance = (value - self.estimate) / self.error
        slope = slope / self.error
        if self.positive:  # A variance's interval may span orders of magnitude.
            base = 1 + self.estimate / self.error
            slope = slope / (1 + distance / base)
            distance = base * np.log1p(distance / base)
        miss = distance - self.target
        return replace(
            point,
            value=point.value - _STIFFNESS * miss**2 / 2,
            gradient=point.gradient - _STIFFNESS * miss * slope,
            information=point.information + _STIFFNESS * np.outer(slope, slope),
        )

    def refine(self, point: Point, tol: float) -> Point:
        return point


class _Trial(NamedTuple):
    """A target, and how far beyond |z| the root of the deviance was there."""

    target: float
    excess: float


def _end(objective: _Penalised, top: Point, z: float) -> float:
    """Move the target until the root of the deviance is |z|, by false position once past it."""
    if not (objective.error > 0 and np.isfinite(objective.estimate)):
        return np.nan
    relative_size = abs(objective.estimate) / objective.error
    farthest = _FARTHEST + _FARTHEST_LOG * objective.positive * relative_size
    inside = _Trial(0.0, -abs(z))
    outside: _Trial | None = None
    point = top
    last_value = np.nan
    objective.target = z
    for _ in range(_MOST_TARGETS):
        if (first := objective.evaluate(point.x, point, 1e-8)) is None:
            break
        found = maximise(objective, first, objective.criterion.bounds, tol=1e-7, maxiter=100)
        if not found.converged:
            break
        point = found.point
        value = objective.natural(point.x)[0]
        root = float(np.sqrt(max(2 * (top.likelihood - point.likelihood), 0.0)))
        trial = _Trial(objective.target, root - abs(z))
        stuck = not outside and abs(value - last_value) < _STUCK * objective.error
        if abs(trial.excess) < _ROOT_TOLERANCE or stuck:
            return value
        if trial.excess > 0:
            outside = trial
        else:
            inside = trial
        if outside:
            share = np.clip(inside.excess / (inside.excess - outside.excess), 0.02, 0.98)
            objective.target = inside.target + share * (outside.target - inside.target)
        elif abs(objective.target) > farthest:
            return float(np.copysign(np.inf, z))
        else:  # Aim a little beyond where a quadratic profile would end, to bracket the end.
            objective.target *= min(1.02 * abs(z) / (root + 1e-9), 2.0)
        last_value = value
    return np.nan
