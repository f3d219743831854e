"""The solver: arrays in, a frozen record out."""

import numpy as np

from hglm.errors import ModelError
from hglm.solver.criterion import Criterion
from hglm.solver.layout import lay_out
from hglm.solver.optimise import maximise
from hglm.solver.problem import Options, Problem, Term
from hglm.solver.solution import Solution, TermSolution, collect
from hglm.solver.start import start

__all__ = ["Options", "Problem", "Solution", "Term", "TermSolution", "solve"]

_NO_MODE = (
    "The h-likelihood has no maximum that can be found from the starting values. Either the model "
    "fits the response exactly, or the link lets means reach the edge of the family's range, "
    "which the default link does not."
)


def solve(problem: Problem, options: Options) -> Solution:
    """Fit a model."""
    # Trial steps may overflow; each stage checks that what it keeps is finite.
    with np.errstate(all="ignore"):
        layout = lay_out(problem, options.threads)
        if not len(layout.rows.used):
            raise ModelError("The model has neither fixed nor random effects.")
        if problem.scale is None and layout.kept.sum() >= len(problem.y):
            raise ModelError(
                f"{layout.kept.sum()} fixed columns fit {len(problem.y)} rows exactly, which "
                "leaves nothing to estimate the scale from. Give fixed={'scale': ...}."
            )
        h, parameters, coef = start(problem, layout)
        criterion = Criterion(h, parameters, options)
        beta = coef[h.q :][: criterion.n_outer]
        x, lower, upper = np.vstack([beta[:, None] + [0, -np.inf, np.inf], parameters.box]).T
        if (first := criterion.evaluate(x, coef, 0.1)) is None:
            raise ModelError(_NO_MODE)
        # About six significant digits in the parameters, whatever the size of the data.
        tol = options.tol or float(np.clip(1e-12 * len(problem.y), 1e-11, 1e-6))
        optimum = maximise(criterion, first, (lower, upper), tol, options.maxiter, options.report)
        theta = optimum.point.x[criterion.n_outer :]
        at, joint = parameters.at(theta, final=True), criterion.joint or parameters.vanished(theta)
        if (mode := h.mode(optimum.point.state.mode.coef, at, joint, 1e-18)) is None:
            raise ModelError(_NO_MODE)
        return collect(criterion, optimum, mode, at)
