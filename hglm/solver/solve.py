"""Carrying out a fit whose choices have all been made."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from hglm.linalg.machine import blas_threads
from hglm.solver.finishing import finish
from hglm.solver.moments.refit import at_moments
from hglm.solver.problem import ESTIMATES_ONLY, Options, Outputs, Problem
from hglm.solver.profile_intervals import profile_intervals
from hglm.solver.rows import lay_out
from hglm.solver.solution import Maximum, Solution
from hglm.solver.stages import checked_start, fit_by_likelihood, optimise


def solve(problem: Problem, options: Options, outputs: Outputs = ESTIMATES_ONLY) -> Solution:
    """Fit a model."""
    with working(problem):
        return conclude(problem, fit_by_likelihood(problem, options), options, outputs)


def conclude(
    problem: Problem, maximum: Maximum, options: Options, outputs: Outputs = ESTIMATES_ONLY
) -> Solution:
    """Go on from the likelihood's maximum, inside `working`: to any moments, and the outputs."""
    if options.moments:
        return at_moments(problem, maximum, options, outputs)
    return finish(maximum, maximum.solution, outputs)


def profile(problem: Problem, options: Options, z: float) -> list[tuple[float, float]]:
    """Fit a model, and give a profile interval for each of its `Solution.natural` parameters."""
    with working(problem):
        begin = checked_start(problem, lay_out(problem, options.threads))
        return profile_intervals(*optimise(begin, options), options, z)


@contextmanager
def working(problem: Problem) -> Iterator[None]:
    """Set up for the solver, and let go of any partitions afterwards."""
    try:
        # Trial steps may overflow; each stage checks that what it keeps is finite.
        with np.errstate(all="ignore"), blas_threads(1):
            yield
    finally:
        problem.parts.release()
