"""Quasi-Newton maximisation within bounds, from an information matrix that is roughly right."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg import lapack

from hglm._typing import Bools, Floats

# The longest step, in units of a parameter's reach.
_RADIUS = 2.0
_MEMORY = 12
_MOST_CUTS = 12
_MOST_POLISH = 8
# How far the dispersions may move before the gradient is refined again.
_STALE = 0.05
# If rounding stops all progress, a decrement below this still counts as converged.
_CLOSE_ENOUGH = 1e-5


@dataclass(frozen=True)
class Point:
    """One evaluation.

    Attributes
    ----------
    drift : array
        The part of `gradient` that is not the gradient of `value`. HL11 and EQL solve equations
        rather than maximise one function, so their gain along a step is partly an integral.
    slack : float
        The decrement left in the inner maximisation.
    shown : float
        The criterion to report.
    """

    x: Floats
    value: float
    gradient: Floats
    drift: Floats
    information: Floats
    slack: float
    shown: float
    state: Any


class Objective(Protocol):
    """What is maximised.

    Attributes
    ----------
    n_outer : int
        How many of the first parameters are regression coefficients.
    reach : array
        For each parameter, one over the distance in which the curvature can change much.
    """

    n_outer: int
    reach: Floats

    def evaluate(self, x: Floats, near: Point, tol: float) -> Point | None:
        """Evaluate to within a decrement of `tol`; None where that fails."""

    def refine(self, point: Point, tol: float) -> Point:
        """Add any costly, slowly varying part of the gradient. Called near the optimum."""


@dataclass(frozen=True)
class Optimum:
    """Where the search ended: `x` is one more Newton step from `point`, if it converged.

    It is `beaten` if a search from another start got higher, but found no maximum there.
    """

    point: Point
    x: Floats
    converged: bool
    iterations: int
    decrement: float
    beaten: bool = False


def maximise(
    objective: Objective,
    point: Point,
    bounds: tuple[Floats, Floats],
    tol: float,
    maxiter: int,
    report: Callable[[int, float, float], None] | None = None,
    refine: bool = True,
) -> Optimum:
    """Climb from a point until the Newton decrement is below `tol`."""
    secants: list[tuple[Floats, Floats]] = []
    radius, iteration, close = _RADIUS, 0, 0
    refined_at = point.x + (np.inf if refine else 0.0)
    while True:
        step, decrement = _step(point, secants, bounds, objective, radius)
        stale = np.abs(point.x - refined_at)[objective.n_outer :].max(initial=0.0) > _STALE
        if stale and decrement < max(1e-3, tol):
            point, refined_at = objective.refine(point, tol), point.x
            continue
        if report:
            report(iteration, point.shown, decrement)
        close += decrement + point.slack < _CLOSE_ENOUGH / 100
        if decrement + point.slack < tol or close > _MOST_POLISH:
            return Optimum(point, np.clip(point.x + step, *bounds), True, iteration, decrement)
        if iteration >= maxiter:
            return Optimum(point, point.x, False, iteration, decrement)
        iteration += 1
        inner = min(max(1e-3 * decrement, 0.2 * tol), 0.1)
        found = _search(objective, point, step, bounds, inner)
        if found is None:
            if not secants and point.slack < tol:
                return Optimum(point, point.x, decrement < _CLOSE_ENOUGH, iteration, decrement)
            # Forget what may have misled the step: old secants, and a rough inner maximum.
            again = objective.evaluate(point.x, point, 0.01 * tol)
            if again is None or (not secants and again.slack > point.slack / 2):
                return Optimum(
                    point, point.x, decrement + point.slack < _CLOSE_ENOUGH, iteration, decrement
                )
            point, secants = again, []
            continue
        new, share = found
        s = new.x - point.x
        # Keep only what the information got wrong along the step; it is known afresh each time.
        error = point.gradient - new.gradient - (point.information + new.information) @ s / 2
        longest = np.abs(s * objective.reach).max(initial=0.0)
        secants = [*secants[-_MEMORY:], (s, error)] if longest < 0.9 else []
        radius = min(2 * radius, _RADIUS) if share == 1 else max(longest, radius / 4)
        point = new


def _search(
    objective: Objective, point: Point, step: Floats, bounds: tuple[Floats, Floats], tol: float
) -> tuple[Point, float] | None:
    """Cut a step back until it gains; give the new point and the share of the step taken."""
    share = 1.0
    for _ in range(_MOST_CUTS):
        x = np.clip(point.x + share * step, *bounds)
        new = objective.evaluate(x, point, tol)
        if new is None:
            share /= 4
            continue
        s = x - point.x
        promise = point.gradient @ s
        # The trapezoid rule, kept from trusting a wild gradient at the far end.
        near = point.drift @ s
        gain = new.value - point.value + min((near + new.drift @ s) / 2, near + abs(near) + 1)
        noise = 1e-12 * abs(point.shown) + 1e-9 + point.slack + new.slack
        if promise < 100 * noise and gain > -100 * noise:
            gain = (point.gradient + new.gradient) @ s / 2
        if gain > 1e-4 * promise or promise < point.slack - new.slack:
            return new, share
        share *= float(np.clip(promise / (2 * (promise - gain) or 1.0), 0.1, 0.5))
    return None


def _step(
    point: Point,
    secants: list[tuple[Floats, Floats]],
    bounds: tuple[Floats, Floats],
    objective: Objective,
    radius: float,
) -> tuple[Floats, float]:
    """Give a Newton step that respects the bounds and the radius, and the decrement."""
    x, gradient = point.x, point.gradient
    matrix = point.information.copy()
    own = np.arange(objective.n_outer, len(x))
    # Where the data say nothing, let the radius set the step.
    matrix[own, own] = np.maximum(matrix[own, own], np.abs(gradient[own]) / (2 * radius) + 1e-9)
    base = matrix.copy()
    for s, error in secants:
        _update(matrix, s, base @ s + error)
    below, above = bounds[0] - x, bounds[1] - x
    held = ((below >= 0) & (gradient <= 0)) | ((above <= 0) & (gradient >= 0))
    step = _solve(matrix, gradient, held, np.zeros_like(x))
    if (outward := ((below >= 0) & (step < 0)) | ((above <= 0) & (step > 0))).any():
        step = _solve(matrix, gradient, held := held | outward, np.zeros_like(x))
    # The secants may overstate the curvature, so they alone cannot end the search.
    plain = _solve(base, gradient, held, np.zeros_like(x)) if secants else step
    decrement = float(max(gradient @ step, gradient @ plain / 10))
    limit = radius / objective.reach
    coefficients = slice(objective.n_outer)
    # Separated coefficients have a long way to go, so their steps grow as they do.
    limit[coefficients] *= 1 + np.abs(x * objective.reach)[coefficients].max(initial=0.0) / 20
    below, above = np.maximum(below, -limit), np.minimum(above, limit)
    fitted, fallback = step, None
    while (outside := (fitted < below) | (fitted > above)).any():
        # Walk to the first wall, stop that parameter there, and solve again for the others.
        origin = np.zeros_like(x) if fallback is None else fallback
        wall = np.clip(fitted, below, above)
        shares = np.where(
            outside, (wall - origin) / np.where(outside, fitted - origin, 1.0), np.inf
        )
        first = int(np.argmin(shares))
        fallback = origin + shares[first] * (fitted - origin)
        fallback[first], held[first] = wall[first], True
        fitted = _solve(matrix, gradient, held, np.clip(fallback, below, above))
    return fitted, decrement


def _solve(matrix: Floats, gradient: Floats, held: Bools, known: Floats) -> Floats:
    """Maximise the quadratic model over the parameters that are not held at `known`."""
    step, free = np.where(held, known, 0.0), ~held
    if not free.any():
        return step
    block, pull = matrix[np.ix_(free, free)], (gradient - matrix @ step)[free]
    for damping in 10.0 ** np.arange(-13, 3, 2):
        damped = block + damping * np.diag(np.abs(block.diagonal()))
        _, solved, failed = lapack.dposv(damped, pull)
        if not failed:
            step[free] = solved
            return step
    step[free] = pull / np.abs(block.diagonal())
    return step


def _update(matrix: Floats, s: Floats, y: Floats) -> None:
    """Apply a BFGS update in place, with Powell's damping to keep the matrix positive."""
    expected = matrix @ s
    assumed, seen = s @ expected, s @ y
    if not assumed > 0:
        return
    if seen < 0.2 * assumed:
        y = expected + 0.8 * assumed / (assumed - seen) * (y - expected)
    matrix += np.outer(y, y / (s @ y)) - np.outer(expected, expected / assumed)
