"""Which searches a fit gets: quick at first, and careful where that is needed or cheap."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hglm._typing import Floats
from hglm.solver.criterion import Criterion
from hglm.solver.methods import make_criterion
from hglm.solver.problem import Options
from hglm.solver.search.fallback import confirm, fall_back
from hglm.solver.search.newton import Optimum, maximise
from hglm.solver.search.other_starts import other_extremes, swaps, widened
from hglm.solver.search.smoothness import with_smoothness_held
from hglm.solver.search.working_model import approach, other_maxima
from hglm.solver.separation import separated_coefficients

# A usual fit takes under ten iterations, so after these the quick search has stalled.
_PATIENCE = 60
# Up to this many rows a second look costs little, and several maxima are most common.
_CHEAP = 20_000
# Each look also factorises H several times. All together may cube this many columns.
_CHEAP_CUBES = 1_000**3
# The most expansions of h for each attempt. A usual fit takes some thirty.
_SECOND_LOOK = 400
_FALLBACK = 6_000
# Another maximum must be higher by twice what the loosest tolerance leaves.
_BETTER = 2e-4
# A gain in log-likelihood that a rough mode, or a β short of its own maximum, does not explain.
_HIGHER = 0.1
# A gradient that may hide more than the loosest tolerance is checked.
_DOUBTFUL_GRADIENT = 1e-4


def search(
    criterion: Criterion, coef: Floats, tol: float, options: Options
) -> tuple[Criterion, Optimum] | None:
    """Maximise a criterion from its starting values; None if h has no mode there.

    The criterion that comes back may have its parameters in other units, and has any smoothness
    held.
    """
    found = _search(criterion, coef, tol, options)
    if found is None or not criterion.parameters.penalty:
        return found
    return with_smoothness_held(*found, tol, options)


def _search(
    criterion: Criterion, coef: Floats, tol: float, options: Options
) -> tuple[Criterion, Optimum] | None:
    # The first step is long anyway, so a hundredth of a standard error in each effect will do.
    rough = 0.1 + 0.01**2 * criterion.h.q
    first = None
    if criterion.parameters.penalty and criterion.h.exact and (near := approach(criterion, coef)):
        first = criterion.evaluate(*near, rough)
    first = first or criterion.evaluate(criterion.first_x(coef), coef, rough)
    if first is None:
        return None
    bounds = criterion.bounds
    maxiter = options.maxiter
    if not criterion.maximises or not len(criterion.parameters.start):
        return criterion, maximise(criterion, first, bounds, tol, maxiter, options.report)
    found = maximise(criterion, first, bounds, tol, min(maxiter, _PATIENCE), options.report)
    if not found.converged and found.iterations < maxiter:
        with criterion.h.limited(_FALLBACK):
            found = fall_back(criterion, found, maxiter)
    # The iterative solver's steps are never cheap, and its noise would hide the better maximum.
    if not (found.converged and criterion.h.exact) or criterion.h.rows.n_records > _CHEAP:
        return criterion, found
    return _look_again(criterion, found, tol, options)


def _look_again(
    criterion: Criterion, best: Optimum, tol: float, options: Options
) -> tuple[Criterion, Optimum]:
    """Search from other starts, and keep the best maximum."""
    coef = best.point.mode.coef
    highest = best.point.likelihood
    for rival, x in list(_other_starts(criterion, best, options)):
        with rival.h.limited(_SECOND_LOOK):
            if (point := rival.evaluate(x, coef, 1e-3)) is None:
                continue
            other = maximise(rival, point, rival.bounds, tol, min(options.maxiter, _PATIENCE))
        highest = max(highest, other.point.likelihood)
        if other.converged and other.point.likelihood > best.point.likelihood + _BETTER:
            criterion = rival
            best = other
    # p_βv rises as a separated β runs off, so its value can confirm nothing.
    separated = separated_coefficients(criterion.h, best.point.mode).any()
    if criterion.gradient_error(best.point) > _DOUBTFUL_GRADIENT and not separated:
        with criterion.h.limited(_FALLBACK):
            best = confirm(criterion, best, options.maxiter)
    return criterion, replace(
        best, beaten=highest > best.point.likelihood + _HIGHER and not separated
    )


def _other_starts(
    criterion: Criterion, found: Optimum, options: Options
) -> Iterator[tuple[Criterion, Floats]]:
    starts = [*other_extremes(criterion, found), *swaps(criterion, found)]
    if criterion.parameters.penalty:
        starts = _screened(criterion, found, starts)
    for x in starts:
        yield criterion, x
    if wider := widened(criterion, found):
        beta = found.x[: criterion.n_beta]
        yield make_criterion(criterion.h, wider, options), np.append(beta, wider.start)


def _screened(criterion: Criterion, found: Optimum, starts: list[Floats]) -> list[Floats]:
    """Keep a start that changes a smoothness only if the working model has another maximum."""
    h = criterion.h
    if len(starts) * (h.size - h.q) ** 3 > _CHEAP_CUBES:
        return []
    smoothness = criterion.parameters.smoothness
    of_terms = [x for x in starts if np.array_equal(x[smoothness], found.x[smoothness])]
    of_smooths = [x for x in starts if not np.array_equal(x[smoothness], found.x[smoothness])]
    return [*of_terms, *other_maxima(criterion, found, of_smooths)]
