"""Fitting one design to many responses, as a bootstrap does."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from hglm._typing import Floats
from hglm.errors import HGLMError
from hglm.solver.problem import Options, Problem
from hglm.solver.rows import lay_out
from hglm.solver.search.start import Start
from hglm.solver.solution import Solution
from hglm.solver.solve import conclude, solve, working
from hglm.solver.stages import checked_start, maximum_from, optimise


class Refits:
    """Keeps what does not depend on the response, and starts each fit near the first one's end.

    No fit leaves anything behind, so the results do not depend on their order.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem = problem
        self._options = replace(options, polish=False)
        with working(problem):
            h, parameters, _ = begin = checked_start(problem, lay_out(problem, options.threads))
            criterion, optimum = optimise(begin, self._options)
        theta = optimum.x[criterion.n_beta :]
        # A singular covariance would stay so, since its gradient is zero there.
        singular = any(x.describe(own).boundary for x, own in criterion.parameters.by_term(theta))
        if criterion.parameters is parameters and optimum.converged and not singular:
            parameters = replace(parameters, warm_start=theta)
        beta = optimum.point.mode.coef[h.q :]
        self._start = Start(h, parameters, np.append(np.zeros(h.q), beta))

    def __call__(self, y: Floats) -> Solution | None:
        """Fit a response; None if that fails, even from starting values of its own."""
        problem = self._problem.with_data(y=y)
        warm = self._start._replace(h=self._start.h.with_response(y))
        with suppress(HGLMError), working(problem):
            found = conclude(problem, maximum_from(warm, self._options), self._options)
            if found.converged:
                return found
        with suppress(HGLMError):
            if (found := solve(problem, self._options)).converged:
                return found
        return None
