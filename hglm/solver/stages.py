"""The stages of a fit by likelihood. Each can be called alone, inside `solve.working`."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from hglm.errors import ModelError
from hglm.solver.corrections import COSTLY
from hglm.solver.criterion import Criterion
from hglm.solver.h_likelihood import HLikelihood
from hglm.solver.methods import make_criterion
from hglm.solver.monotone import with_monotone_curves
from hglm.solver.problem import Options, Problem
from hglm.solver.rows import Layout, lay_out
from hglm.solver.search import Optimum, resume, search, start
from hglm.solver.search.start import Start
from hglm.solver.solution import Maximum

Found = TypeVar("Found")


class _Tolerances(NamedTuple):
    """The decrements at which the search and the last mode stop."""

    search: float
    mode: float


# A search ends a hundredth of a standard error from its maximum, and then takes one more step.
_USUAL = _Tolerances(1e-4, 1e-10)
# Below this many rows it costs little to go on to the digits that other packages print.
_SMALL = 5_000
_POLISHED = _Tolerances(1e-10, 1e-18)
_NO_MODE = (
    "The h-likelihood has no maximum that can be found from the starting values. There are three "
    "usual causes. The model fits the response exactly: use fewer terms. The link lets means reach "
    "the edge of the family's range: use the default link. Or the h-likelihood is far from "
    "concave, as it can be for an inverse Gaussian response with large effects: try the gamma "
    "family."
)
_NO_INTEGRAL = (
    "The correction cannot be computed for this model: its effects are too far from normal, or the "
    "link lets means leave the family's range. Give integration='laplace'."
)


def fit_by_likelihood(problem: Problem, options: Options, layout: Layout | None = None) -> Maximum:
    """Run all the stages, on the layout of an earlier fit to the same columns if there is one."""
    begin = checked_start(problem, layout or lay_out(problem, options.threads))
    return maximum_from(begin, options)


def checked_start(problem: Problem, layout: Layout) -> Start:
    """Find starting values, if there is anything to estimate."""
    if not len(layout.rows.used):
        raise ModelError("The model has neither fixed nor random effects.")
    n_free = np.count_nonzero(~layout.penalised)
    if problem.scale is None and n_free >= problem.n_records:
        n_columns = n_free + np.count_nonzero(~layout.kept)
        raise ModelError(
            f"There are too few rows for {n_columns} fixed columns, which fit all "
            f"{problem.n_records} rows exactly and leave nothing to estimate the scale from. Rows "
            "with no weight and a hurdle's zeros do not count. Use fewer terms, merge levels, or "
            "make a factor random. If the scale is known, give fixed={'scale': ...}."
        )
    return start(problem, layout)


def maximum_from(begin: Start, options: Options) -> Maximum:
    """Search from a start, and find the final mode."""
    if (maximum := _with_final_mode(*optimise(begin, options))) is None:
        raise ModelError(_NO_MODE)
    return maximum


def optimise(begin: Start, options: Options) -> tuple[Criterion, Optimum]:
    """Maximise the criterion of a method; under a costly correction, after a cheap one."""
    h, parameters, coef = begin
    precise_pair = options.integration == "quadrature" and len(parameters.priors) > 1
    costly = precise_pair or options.integration in COSTLY
    first = replace(options, integration="closed_form") if costly else options
    tolerances = _tolerances(h) if options.polish else _USUAL
    found = search(make_criterion(h, parameters, first), coef, tolerances.search, first)
    if found is None:
        raise ModelError(_NO_MODE)
    return require_correction(_resumed(*found, options)) if costly else found


def corrected(maximum: Maximum, options: Options) -> Maximum | None:
    """Go on from a maximum, under the correction of `options`; None if that cannot be computed."""
    if options.integration in ("exact", maximum.criterion.correction.name):
        return maximum
    found = _resumed(maximum.criterion, maximum.optimum, options)
    return found and _with_final_mode(*found)


def require_correction(found: Found | None) -> Found:
    """Refuse a correction that could not be computed."""
    if found is None:
        raise ModelError(_NO_INTEGRAL)
    return found


def _tolerances(h: HLikelihood) -> _Tolerances:
    return _POLISHED if h.rows.n_records < _SMALL and h.exact else _USUAL


def _resumed(
    criterion: Criterion, optimum: Optimum, options: Options
) -> tuple[Criterion, Optimum] | None:
    own = make_criterion(criterion.h, criterion.parameters, options)
    if own.correction.name == criterion.correction.name:
        return criterion, optimum
    if (found := resume(own, optimum.x, optimum.point.mode.coef, options)) is None:
        return None
    return own, replace(found, iterations=optimum.iterations + found.iterations)


def _with_final_mode(criterion: Criterion, optimum: Optimum) -> Maximum | None:
    dispersions, mode = criterion.final_mode(
        optimum.x, optimum.point, _tolerances(criterion.h).mode
    )
    if mode is None:
        return None
    maximum = with_monotone_curves(Maximum(criterion, optimum, mode, dispersions))
    return None if np.isnan(maximum.local.marginal) else maximum
