"""The search for the dispersions: quick at first, and careful where that is needed or cheap."""

from collections.abc import Iterator

import numpy as np

from hglm._typing import Floats
from hglm.solver.criterion import Criterion
from hglm.solver.optimise import Optimum, Point, maximise
from hglm.solver.problem import Options
from hglm.solver.rescue import confirm, rescue

# Iterations after which the quick search is taken to have stalled.
_PATIENCE = 60
# Up to this many rows a second look costs little, and several maxima are most common.
_CHEAP = 20_000
# The most expansions of h for each attempt. A usual fit takes some thirty.
_SECOND_LOOK, _RESCUE = 400, 6_000


def search(criterion: Criterion, first: Point, tol: float, options: Options) -> Optimum:
    """Maximise the criterion from a first point."""
    bounds, maxiter = criterion.bounds, options.maxiter
    if criterion.quasi or not len(criterion.parameters.box):
        return maximise(criterion, first, bounds, tol, maxiter, options.report)
    best = maximise(criterion, first, bounds, tol, min(maxiter, _PATIENCE), options.report)
    if not best.converged and best.iterations < maxiter:
        with criterion.h.limited(_RESCUE):
            best = rescue(criterion, best, maxiter)
    if not best.converged or criterion.h.rows.n_records > _CHEAP:
        return best
    found = best
    for x in _other_starts(criterion, found):
        with criterion.h.limited(_SECOND_LOOK):
            point = criterion.evaluate(x, found.point.state.mode.coef, 1e-3)
            other = point and maximise(criterion, point, bounds, tol, min(maxiter, _PATIENCE))
        if other and other.converged and other.point.shown > best.point.shown + 2e-4:
            best = other
    if best.point.state.doubt > 1e-4:
        with criterion.h.limited(_RESCUE):
            best = confirm(criterion, best, maxiter)
    return best


def _other_starts(criterion: Criterion, found: Optimum) -> Iterator[Floats]:
    """Try a variance of zero as a large one, and one that is poorly determined as zero."""
    x, (_, high) = found.x, criterion.bounds
    variances = criterion.n_outer + criterion.parameters.variances
    errors = np.sqrt(np.abs(np.linalg.inv(_regular(found.point.information)).diagonal()))
    for k in variances:
        if x[k] < 3 * errors[k]:
            moved = x.copy()
            moved[k] = min(max(x[variances].max(), 3.0), high[k]) if x[k] == 0 else 0.0
            yield moved


def _regular(information: Floats) -> Floats:
    return information + np.diag(1e-9 * np.abs(information.diagonal()) + 1e-12)
