"""A fit from start to finish."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from hglm.errors import ModelError
from hglm.linalg.machine import blas_threads
from hglm.solver.criterion import Criterion
from hglm.solver.layout import lay_out
from hglm.solver.optimise import Optimum
from hglm.solver.problem import Options, Problem
from hglm.solver.profile import profile_intervals
from hglm.solver.search import search
from hglm.solver.solution import Solution, collect
from hglm.solver.start import start
from hglm.solver.uncertainty import standard_errors

# Decrements at which the search and the last mode stop. A small fit is cheap enough to polish.
_TOLERANCES, _POLISHED, _SMALL = (1e-4, 1e-10), (1e-10, 1e-18), 5_000
_NO_MODE = (
    "The h-likelihood has no maximum that can be found from the starting values. Either the model "
    "fits the response exactly; or the link lets means reach the edge of the family's range, "
    "which the default link does not; or h is far from concave, as it can be for an inverse "
    "Gaussian response with large effects."
)


def solve(problem: Problem, options: Options) -> Solution:
    """Fit a model."""
    with _working(problem):
        criterion, optimum = _optimise(problem, options)
        at = criterion.parameters.at(optimum.x[criterion.n_outer :], final=True)
        mode = criterion.mode(optimum.x, at, optimum.point, _tolerances(problem)[1], final=True)
        if mode is None:
            raise ModelError(_NO_MODE)
        errors = standard_errors(criterion, optimum) if options.errors else None
        return collect(criterion, optimum, mode, at, errors)


def profile(problem: Problem, options: Options, z: float) -> list[tuple[float, float]]:
    """Fit a model, and give a profile interval for each of its `Solution.natural` parameters."""
    with _working(problem):
        return profile_intervals(*_optimise(problem, options), z)


@contextmanager
def _working(problem: Problem) -> Iterator[None]:
    try:
        # Trial steps may overflow; each stage checks that what it keeps is finite.
        with np.errstate(all="ignore"), blas_threads(1):
            yield
    finally:
        if problem.parts:
            problem.parts.release()


def _tolerances(problem: Problem) -> tuple[float, float]:
    return _POLISHED if problem.n_records < _SMALL else _TOLERANCES


def _optimise(problem: Problem, options: Options) -> tuple[Criterion, Optimum]:
    layout = lay_out(problem, options.threads)
    if not len(layout.rows.used):
        raise ModelError("The model has neither fixed nor random effects.")
    if problem.scale is None and layout.kept.sum() >= problem.n_records:
        raise ModelError(
            f"{layout.kept.sum()} fixed columns fit {problem.n_records} rows exactly, which "
            "leaves nothing to estimate the scale from. Give fixed={'scale': ...}."
        )
    h, parameters, coef = start(problem, layout)
    criterion = Criterion(h, parameters, options)
    x = np.append(coef[h.q :][: criterion.n_outer], parameters.box[:, 0])
    if (first := criterion.evaluate(x, coef, 0.1 + 1e-4 * h.q)) is None:
        raise ModelError(_NO_MODE)
    return criterion, search(criterion, first, _tolerances(problem)[0], options)
