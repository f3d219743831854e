"""One step of the search: the maximum of a quadratic model, within bounds and a radius."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hglm._typing import Bools, Floats
from hglm.solver.criterion import Point

# The secants may overstate the curvature, so the decrement is at least this share of that without.
_TRUST_IN_SECANTS = 0.1
# A separated β has far to go, so its radius grows by as much again for each 20 that η has moved.
_GROWTH_DISTANCE = 20.0
# Powell's damping: a BFGS update keeps at least this share of the curvature along its step.
_LEAST_CURVATURE = 0.2
# Shares of its diagonal that are added to a matrix, in turn, until it is positive definite.
_DAMPINGS = 10.0 ** np.arange(-13, 3, 2)


class Secant(NamedTuple):
    """An earlier step, and what the information got wrong of the gradient's change along it."""

    step: Floats
    secant_residual: Floats


def newton_step(
    point: Point,
    secants: list[Secant],
    bounds: tuple[Floats, Floats],
    sensitivities: Floats,
    n_beta: int,
    radius: float,
) -> tuple[Floats, float]:
    """Give a step that moves no η or log dispersion beyond the radius, and the decrement.

    The decrement is gradient' I⁻¹ gradient over the parameters that no bound holds: the squared
    distance to the solution, in standard errors.
    """
    x = point.x
    gradient = point.gradient
    information = point.information.copy()
    theta = np.arange(n_beta, len(x))
    # Where the data say nothing, let the radius set the step.
    least = np.abs(gradient[theta]) / (2 * radius) + 1e-9
    information[theta, theta] = np.maximum(information[theta, theta], least)
    corrected = information.copy()
    for secant in secants:
        _bfgs_update(corrected, secant.step, information @ secant.step + secant.secant_residual)

    on_low, on_high = x <= bounds[0], x >= bounds[1]
    held = (on_low & (gradient <= 0)) | (on_high & (gradient >= 0))
    no_step = np.zeros_like(x)
    step = _solve(corrected, gradient, held, no_step)
    if (outward := (on_low & (step < 0)) | (on_high & (step > 0))).any():
        held |= outward
        step = _solve(corrected, gradient, held, no_step)
    uncorrected = _solve(information, gradient, held, no_step) if secants else step
    decrement = float(max(gradient @ step, _TRUST_IN_SECANTS * gradient @ uncorrected))

    longest = radius / sensitivities
    travelled = np.abs(x * sensitivities)[:n_beta].max(initial=0.0)
    longest[:n_beta] *= 1 + travelled / _GROWTH_DISTANCE
    limits = np.maximum(bounds[0] - x, -longest), np.minimum(bounds[1] - x, longest)
    return _within(limits, step, corrected, gradient, held), decrement


def _within(
    limits: tuple[Floats, Floats], step: Floats, information: Floats, gradient: Floats, held: Bools
) -> Floats:
    """Walk to the first limit, hold that parameter there, and solve again for the others."""
    reached = np.zeros_like(step)
    held = held.copy()
    while (outside := (step < limits[0]) | (step > limits[1])).any():
        clipped = np.clip(step, *limits)
        distances = np.where(outside, step - reached, 1.0)
        shares = np.where(outside, (clipped - reached) / distances, np.inf)
        first = int(np.argmin(shares))
        reached = reached + shares[first] * (step - reached)
        reached[first] = clipped[first]
        held[first] = True
        step = _solve(information, gradient, held, np.clip(reached, *limits))
    return step


def _solve(information: Floats, gradient: Floats, held: Bools, known: Floats) -> Floats:
    """Maximise the quadratic model over the parameters that are not held at `known`."""
    step = np.where(held, known, 0.0)
    if not (free := ~held).any():
        return step
    matrix = information[free][:, free]
    remaining = (gradient - information @ step)[free]
    diagonal = np.abs(matrix.diagonal())
    for damping in _DAMPINGS:
        _, solved, failed = lapack.dposv(matrix + damping * np.diag(diagonal), remaining)
        if not failed:
            step[free] = solved
            return step
    step[free] = remaining / diagonal
    return step


def _bfgs_update(matrix: Floats, step: Floats, fall: Floats) -> None:
    """Make a positive matrix, in place, turn a step into the fall of the gradient along it."""
    expected = matrix @ step
    assumed = step @ expected
    seen = step @ fall
    if not assumed > 0:
        return
    if seen < _LEAST_CURVATURE * assumed:
        fall = expected + (1 - _LEAST_CURVATURE) * assumed / (assumed - seen) * (fall - expected)
    matrix += fall[:, None] * (fall / (step @ fall)) - expected[:, None] * (expected / assumed)
