"""The search under a costly correction. It goes on from the maximum of a cheaper criterion."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hglm._typing import Floats
from hglm.solver.corrections import Partials, Propagation
from hglm.solver.criterion import Criterion, Point
from hglm.solver.problem import Options
from hglm.solver.search.newton import Optimum, maximise
from hglm.solver.search.step import Secant

# These corrections have about four digits, so their search ends where that of a large fit does.
_TOLERANCE = 1e-4
# Within half a standard error of the maximum, the cumulant term has nearly its final gradient.
_ROUGH = 0.25
# That gradient moves λ by a tenth or so, and changes by a tenth as θ moves by this.
_STALE = 0.15
_MOST_MEASUREMENTS = 4
# It is measured over this much of θ or η, so an error of a hundredth of a standard error in the
# stand-ins does not show.
_DIFFERENCE = 0.05
_DIFFERENCE_TOLERANCE = 1e-4
# A search that has not ended after these steps is following a variance that has no maximum.
_PATIENCE = 40


def resume(criterion: Criterion, x: Floats, coef: Floats, options: Options) -> Optimum | None:
    """Maximise a corrected criterion from x; None if it cannot be evaluated there."""
    correction = criterion.correction
    limits = options.messages
    if not (isinstance(correction, Propagation) and correction.start_messages(limits.least_work)):
        return _search(criterion, x, coef, options)

    # Search by messages, and let one factorisation at the end show whether they were good enough.
    with correction.for_gradients():
        found = _search(criterion, x, coef, options)
    iterations = found.iterations if found else 0
    if found and found.converged:
        point = criterion.evaluate(found.x, found.point, _TOLERANCE)
        if point and correction.message_error <= limits.most_error:
            return replace(found, point=point)
        x, coef = found.x, found.point.mode.coef
    correction.messages = None
    found = _search(criterion, x, coef, options)
    return found and replace(found, iterations=iterations + found.iterations)


def _search(criterion: Criterion, x: Floats, coef: Floats, options: Options) -> Optimum | None:
    maxiter = min(options.maxiter, _PATIENCE)

    def climb(
        x: Floats, near: Point | Floats, tol: float, refine: bool, secants: Sequence[Secant] = ()
    ) -> Optimum | None:
        if (first := criterion.evaluate(x, near, max(tol, _DIFFERENCE_TOLERANCE))) is None:
            return None
        bounds = criterion.bounds
        return maximise(criterion, first, bounds, tol, maxiter, options.report, refine, secants)

    correction = criterion.correction
    if not isinstance(correction, Propagation) or not len(x):
        return climb(x, coef, _TOLERANCE, refine=True)
    found = climb(x, coef, _ROUGH, refine=False)
    iterations = 0
    for _ in range(_MOST_MEASUREMENTS):
        if found is None or not found.converged:
            return found
        anchor = found
        iterations += anchor.iterations
        if (gradient := _cumulant_gradient(criterion, correction, anchor)) is None:
            return replace(anchor, converged=False)
        correction.cumulant_gradient = gradient
        found = climb(anchor.x, anchor.point, _TOLERANCE, refine=True, secants=anchor.secants)
        if found and np.abs(found.x - anchor.x)[criterion.n_beta :].max(initial=0.0) < _STALE:
            break
    return found and replace(found, iterations=iterations + found.iterations)


def _cumulant_gradient(
    criterion: Criterion, correction: Propagation, anchor: Optimum
) -> Partials | None:
    """Measure the gradient of equation (18) by differences.

    Its derivative in a row's η is close to that row's information times a line in η. So two
    directions of β serve for all: one that moves every η alike, and one that spreads them out.
    """
    h = criterion.h
    p = criterion.n_beta
    metric = _metric(criterion, anchor.point)
    directions = _beta_directions(criterion, anchor.x[:p], metric)
    steps = [np.append(beta, np.zeros(len(anchor.x) - p)) for beta in directions]
    steps += list(np.eye(len(anchor.x))[p:])

    def term(x: Floats) -> float:
        coef = criterion.predicted_mode(x, anchor.point)
        return correction.cumulants_near(coef, x[p:], _DIFFERENCE_TOLERANCE)

    at_centre = term(anchor.x)
    stand_ins = correction.last_run
    slopes = []
    for step in steps:
        inside = (anchor.x + _DIFFERENCE * step <= criterion.bounds[1]).all()
        length = _DIFFERENCE if inside else -_DIFFERENCE
        slopes.append((term(anchor.x + length * step) - at_centre) / length)
        correction.last_run = stand_ins
    if not np.isfinite(slopes).all():
        return None
    along_directions, in_theta = np.split(np.array(slopes), [len(directions)])
    in_coefficients = np.zeros(h.size)
    if p:
        in_coefficients[h.q :] = metric @ (along_directions @ directions)
    return Partials(in_coefficients, in_theta)


def _beta_directions(criterion: Criterion, beta: Floats, metric: Floats) -> Floats:
    """Give orthonormal rows that span the constant and β."""
    if not len(beta):
        return np.zeros((0, 0))
    layout = criterion.h.layout
    spanning = np.array([layout.nearest_beta(layout.rows.column_sums()[0]), beta])
    squared_sizes, vectors = np.linalg.eigh(spanning @ metric @ spanning.T)
    distinct = squared_sizes > 1e-8 * squared_sizes[-1]
    return (vectors[:, distinct] / np.sqrt(squared_sizes[distinct])).T @ spanning


def _metric(criterion: Criterion, point: Point) -> Floats:
    """Give S, scaled so that a unit vector moves η by about one in the rows that inform β."""
    if not (p := criterion.n_beta):
        return np.zeros((0, 0))
    layout = criterion.h.layout
    root = point.mode.hessian.schur_root
    information = root @ root.T
    mean_gram = layout.gram / layout.rows.column_sums()[1]
    return information * p / np.trace(np.linalg.solve(mean_gram, information))
