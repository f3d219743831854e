"""The search for the dispersions: quick at first, and careful where that is needed or cheap."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from hglm._typing import Floats
from hglm.solver.criterion import Criterion
from hglm.solver.optimise import Optimum, Point, maximise
from hglm.solver.outlying import widened
from hglm.solver.problem import Options
from hglm.solver.rescue import confirm, rescue

# Iterations after which the quick search is taken to have stalled.
_PATIENCE = 60
# Up to this many rows a second look costs little, and several maxima are most common.
_CHEAP = 20_000
# The most expansions of h for each attempt. A usual fit takes some thirty.
_SECOND_LOOK, _RESCUE = 400, 6_000
# A gain in log-likelihood that a rough mode, or a β short of its own maximum, does not explain.
_HIGHER = 0.1
# Two terms group the rows almost alike if their levels meet in at most this many pairs each.
_ALIKE = 1.5

Found = tuple[Criterion, Optimum]


def search(criterion: Criterion, coef: Floats, tol: float, options: Options) -> Found | None:
    """Maximise the criterion from its starting values; None if h has no mode there."""
    if (first := _first_point(criterion, coef)) is None:
        return None
    bounds, maxiter = criterion.bounds, options.maxiter
    if criterion.quasi or not len(criterion.parameters.box):
        return criterion, maximise(criterion, first, bounds, tol, maxiter, options.report)
    best = maximise(criterion, first, bounds, tol, min(maxiter, _PATIENCE), options.report)
    if not best.converged and best.iterations < maxiter:
        with criterion.h.limited(_RESCUE):
            best = rescue(criterion, best, maxiter)
    if not best.converged or criterion.h.rows.n_records > _CHEAP:
        return criterion, best
    coef, highest = best.point.state.mode.coef, best.point.shown
    for rival, x in list(_other_starts(criterion, best, options)):
        with rival.h.limited(_SECOND_LOOK):
            point = rival.evaluate(x, coef, 1e-3)
            other = point and maximise(rival, point, rival.bounds, tol, min(maxiter, _PATIENCE))
        if other and other.converged and other.point.shown > best.point.shown + 2e-4:
            criterion, best = rival, other
        highest = max(highest, other.point.shown if other else -np.inf)
    if best.point.state.doubt > 1e-4:
        with criterion.h.limited(_RESCUE):
            best = confirm(criterion, best, maxiter)
    return criterion, replace(best, beaten=highest > best.point.shown + _HIGHER)


def _first_point(criterion: Criterion, coef: Floats) -> Point | None:
    q = criterion.h.q
    x = np.append(coef[q:][: criterion.n_outer], criterion.parameters.box[:, 0])
    return criterion.evaluate(x, coef, 0.1 + 1e-4 * q)


def _other_starts(
    criterion: Criterion, found: Optimum, options: Options
) -> Iterator[tuple[Criterion, Floats]]:
    """Give starting points in the basins that other maxima are known to have."""
    x, (_, high) = found.x, criterion.bounds
    variances = criterion.n_outer + criterion.parameters.variances
    errors = np.sqrt(np.abs(np.linalg.inv(_regular(found.point.information)).diagonal()))
    # A variance of zero may be a large one, and one that is poorly determined may be zero.
    for k in variances:
        if x[k] < 3 * errors[k]:
            moved = x.copy()
            moved[k] = min(max(x[variances].max(), 3.0), high[k]) if x[k] == 0 else 0.0
            yield criterion, moved
    # Either of two terms that group the rows almost alike can take the variance of both.
    for pair in _nearly_alike(criterion):
        moved = x.copy()
        moved[pair] = np.minimum(x[pair[::-1]], high[pair])
        yield criterion, moved
    if wider := widened(criterion, found):
        start = np.append(x[: criterion.n_outer], wider.box[:, 0])
        yield Criterion(criterion.h, wider, options), start


def _nearly_alike(criterion: Criterion) -> Iterator[list[int]]:
    """Give the places in x of pairs of variances whose terms' levels mostly correspond."""
    parameters, h = criterion.parameters, criterion.h
    scalar = [k for k, own in enumerate(parameters.spans) if own.start in parameters.variances]
    low, high = (ends[: h.layout.n_coded] for ends in np.sort(h.layout.entries, axis=0))
    for a, b in combinations(scalar, 2):
        first, second = h.spans[a], h.spans[b]
        between = (low >= first.start) & (low < first.stop)
        between &= (high >= second.start) & (high < second.stop)
        fewer = min(parameters.priors[k].n_levels for k in (a, b))
        pairs = np.unique(low[between].astype(np.int64) * h.size + high[between])
        if len(pairs) <= _ALIKE * fewer:
            yield [criterion.n_outer + parameters.spans[k].start for k in (a, b)]


def _regular(information: Floats) -> Floats:
    return information + np.diag(1e-9 * np.abs(information.diagonal()) + 1e-12)
