"""Quasi-Newton maximisation within bounds, from an information matrix that is roughly right."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hglm._typing import Floats
from hglm.solver.criterion import Point
from hglm.solver.problem import Report
from hglm.solver.search.step import Secant, newton_step

# The longest move of an η or a log dispersion. Beyond it an exponential is far from quadratic.
_RADIUS = 2.0
# A longer step than this says nothing of the curvature at its end, and clears the secants.
_LOCAL = 0.9
# How many secants are kept. A fit that needs more is far from quadratic, and the old ones mislead.
_MEMORY = 12
# Each cut shortens a step at least by half, so after these it is too short to matter.
_MOST_CUTS = 12
# Armijo's rule: a step must gain this share of what the gradient promised.
_SUFFICIENT = 1e-4
# The gradient is refined from this decrement down, and again once θ has moved this far.
_REFINE_FROM = 1e-3
_STALE = 0.05
# If rounding stops all progress, a decrement below this still counts as converged.
_CLOSE_ENOUGH = 1e-5
# So do this many iterations below a hundredth of that, which a tighter tolerance cannot end.
_MOST_POLISHING = 8
# A step leaves about this share of its decrement, so the next mode need be no better.
_MODE_SHARE = 1e-3
# Beyond this decrement, a third of a standard error, a mode's own error could mislead a step.
_ROUGHEST_MODE = 0.1
# A gain is read from the values only if it is this many times their noise.
_SIGNAL = 100


class Objective(Protocol):
    """What is maximised: a `Criterion`, or one with a penalty."""

    n_beta: int
    sensitivities: Floats

    def evaluate(self, x: Floats, near: Point, tol: float) -> Point | None: ...
    def refine(self, point: Point, tol: float) -> Point: ...


@dataclass(frozen=True)
class Optimum:
    """Where a search ended: `x` is that of `point`, or one last Newton step from it.

    It is `beaten` if a search from another start got higher, but found no maximum there. A search
    that goes on from here can use its `secants`.
    """

    point: Point
    x: Floats
    converged: bool
    iterations: int
    decrement: float
    beaten: bool = False
    secants: Sequence[Secant] = ()


def maximise(
    objective: Objective,
    point: Point,
    bounds: tuple[Floats, Floats],
    tol: float,
    maxiter: int,
    report: Report | None = None,
    refine: bool = True,
    secants: Sequence[Secant] = (),
) -> Optimum:
    """Climb from a point until the decrement, with that left in the mode, is below `tol`.

    `secants` are those of any steps that were taken near the point before.
    """
    secants = list(secants)
    radius = _RADIUS
    iteration = 0
    n_polishing = 0
    refined_at = point.x + np.inf if refine else point.x
    while True:
        # 1. Find the step, from a gradient that is refined if the end is near.
        step, decrement = newton_step(
            point, secants, bounds, objective.sensitivities, objective.n_beta, radius
        )
        stale = np.abs(point.x - refined_at)[objective.n_beta :].max(initial=0.0) > _STALE
        if stale and decrement < max(_REFINE_FROM, tol):
            point = objective.refine(point, tol)
            refined_at = point.x
            continue
        if report:
            report(iteration, point.likelihood, decrement)

        # 2. Stop if it is short enough.
        distance = decrement + point.mode.decrement
        n_polishing += distance < _CLOSE_ENOUGH / 100
        if distance < tol or n_polishing > _MOST_POLISHING:
            x = np.clip(point.x + step, *bounds)
            return Optimum(point, x, True, iteration, decrement, secants=secants)
        if iteration >= maxiter:
            return Optimum(point, point.x, False, iteration, decrement)
        iteration += 1

        # 3. Take as much of it as gains. The mode need only be far better than x is.
        mode_tolerance = min(max(_MODE_SHARE * decrement, tol / 5), _ROUGHEST_MODE)
        if found := _line_search(objective, point, step, bounds, mode_tolerance):
            new, share = found
            length = np.abs((new.x - point.x) * objective.sensitivities).max(initial=0.0)
            secants = [*secants[-_MEMORY:], _secant(point, new)] if length < _LOCAL else []
            radius = min(2 * radius, _RADIUS) if share == 1 else max(length, radius / 4)
            point = new
            continue

        # 4. If none does, forget what may have misled it: old secants, and a rough mode.
        if not secants and point.mode.decrement < tol:
            return Optimum(point, point.x, decrement < _CLOSE_ENOUGH, iteration, decrement)
        again = objective.evaluate(point.x, point, tol / 100)
        if again is None or (not secants and again.mode.decrement > point.mode.decrement / 2):
            return Optimum(point, point.x, distance < _CLOSE_ENOUGH, iteration, decrement)
        point = again
        secants = []


def _secant(old: Point, new: Point) -> Secant:
    """Keep only what the information got wrong along a step, as it is known afresh each time."""
    step = new.x - old.x
    expected_fall = (old.information + new.information) @ step / 2
    return Secant(step, old.gradient - new.gradient - expected_fall)


def _line_search(
    objective: Objective, point: Point, step: Floats, bounds: tuple[Floats, Floats], tol: float
) -> tuple[Point, float] | None:
    """Cut a step back until it gains; give the new point and the share of the step taken."""
    share = 1.0
    for _ in range(_MOST_CUTS):
        new = objective.evaluate(np.clip(point.x + share * step, *bounds), point, tol)
        if new is None:
            share /= 4
            continue
        promised = point.gradient @ (new.x - point.x)
        gain = _gain(point, new, promised)
        only_the_mode_gains = promised < point.mode.decrement - new.mode.decrement
        if gain > _SUFFICIENT * promised or only_the_mode_gains:
            return new, share
        # Go to the top of the parabola through both ends, but cut by two to ten times.
        share *= float(np.clip(promised / (2 * (promised - gain) or 1.0), 0.1, 0.5))
    return None


def _gain(old: Point, new: Point, promised: float) -> float:
    """Give the change in the value, plus the integral of the extra gradient along the step."""
    step = new.x - old.x
    at_start = old.extra_gradient @ step
    trapezoid = (at_start + new.extra_gradient @ step) / 2
    # A wild gradient at the far end may at most double the integral, or add one unit to it.
    gain = new.value - old.value + min(trapezoid, at_start + abs(at_start) + 1)
    noise = 1e-12 * abs(old.likelihood) + 1e-9 + old.mode.decrement + new.mode.decrement
    if not old.smooth or (promised < _SIGNAL * noise and gain > -_SIGNAL * noise):
        # The values have too few digits left, but the gradients still have them.
        return float((old.gradient + new.gradient) @ step / 2)
    return float(gain)
