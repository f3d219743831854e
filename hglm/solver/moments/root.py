"""The root of the moment equations, within θ's bounds.

The equations are the gradient of no function, so there is nothing to climb. This takes scoring
steps, and learns what the information leaves out by Broyden's update, which need not be symmetric.
"""

import numpy as np

from hglm._typing import Bools, Floats
from hglm.solver.criterion import Point
from hglm.solver.moments.equations import MomentEquations
from hglm.solver.problem import Options
from hglm.solver.search import Optimum

# The decrement at which the search stops; one more step follows.
_TOLERANCE = 1e-6
# The longest step. θ is on log scales, over which the slopes change little within one unit.
_RADIUS = 1.5
# A secant corrects the slopes only over a step this short.
_LOCAL = 0.5
# After these halvings a step is under a hundredth, and would not be a way forward.
_MOST_CUTS = 8


def find_root(equations: MomentEquations, point: Point, options: Options) -> Optimum:
    """Step from a point until the equations hold, or push against a bound."""
    low, high = equations.bounds
    correction = np.zeros((len(point.x), len(point.x)))
    radius = _RADIUS
    last_step = np.zeros_like(point.x)
    iteration = 0
    while True:
        slopes = equations.slopes(point)
        held = ((point.x <= low) & (point.gradient <= 0)) | (
            (point.x >= high) & (point.gradient >= 0)
        )
        scoring = _step(point.information, point, held, equations.bounds)
        decrement = abs(float(point.gradient @ scoring))
        step = _step(slopes + correction, point, held, equations.bounds)
        if correction.any() and not step @ point.gradient > 0:
            correction[:] = 0.0
            step = _step(slopes, point, held, equations.bounds)
        if options.report:
            options.report(iteration, point.likelihood, decrement)
        if decrement < _TOLERANCE:
            return Optimum(point, np.clip(point.x + step, low, high), True, iteration, decrement)
        if iteration >= options.maxiter:
            break
        iteration += 1

        # A step that turns back has overshot the root, so the next ones must be shorter.
        if step @ point.information @ last_step < 0:
            radius = max(np.abs(last_step).max() / 2, radius / 8)
        else:
            radius = min(1.5 * radius, _RADIUS)
        step *= min(1.0, radius / np.abs(step).max())
        if (new := _advance(equations, point, step)) is None:
            break
        last_step = new.x - point.x
        if np.abs(last_step).max() < _LOCAL:
            expected = ((slopes + equations.slopes(new)) / 2 + correction) @ last_step
            scaled = point.information.diagonal() * last_step
            secant_residual = point.gradient - new.gradient - expected
            correction += np.outer(secant_residual, scaled) / (scaled @ last_step)
        else:
            correction[:] = 0.0
        point = new
    return Optimum(point, point.x, False, iteration, decrement)


def _step(slopes: Floats, point: Point, held: Bools, bounds: tuple[Floats, Floats]) -> Floats:
    """Solve the linearised equations. A parameter that would pass a bound stops there."""
    step = np.zeros_like(point.x)
    free = ~held
    while free.any():
        remaining = point.gradient - slopes[:, ~free] @ step[~free]
        step[free] = np.linalg.lstsq(slopes[np.ix_(free, free)], remaining[free], rcond=1e-14)[0]
        outside = free & ((point.x + step < bounds[0]) | (point.x + step > bounds[1]))
        if not outside.any():
            break
        step[outside] = (np.clip(point.x + step, *bounds) - point.x)[outside]
        free &= ~outside
    return step


def _advance(equations: MomentEquations, point: Point, step: Floats) -> Point | None:
    """Take as much of a step as the equations can be evaluated at."""
    for cut in range(_MOST_CUTS):
        if new := equations.evaluate(
            np.clip(point.x + step / 2**cut, *equations.bounds), point, 1.0
        ):
            return new
    return None
