"""The `ddf` option: which distribution the tests of β are referred to."""

from hglm.families import choose
from hglm.solver import Problem
from hglm.solver.sampling import SMALL_DESIGN

DDF = ("satterthwaite", "kenward-roger", "normal")
# With more levels than these in every term, a t is as good as normal: for a large Gaussian fit, in
# which it would cost something; and for another family, where it is approximate anyway.
_MANY_IF_GAUSSIAN = 500
_MANY = 50
# The work grows with the square of the fixed columns.
_MOST_COLUMNS = 300


def read_ddf(ddf: str, problem: Problem, named: bool) -> str:
    """Check the option, and say what "auto" means for a model."""
    if (ddf := choose("ddf", ddf, ("auto", *DDF))) != "auto":
        return ddf
    return "satterthwaite" if not named and is_small_design(problem) else "normal"


def is_small_design(problem: Problem) -> bool:
    """Tell whether the dispersions may be too uncertain for the normal distribution."""
    fewest = min((prior.n_levels for prior in problem.priors), default=problem.n_records)
    is_gaussian = problem.family.quadratic
    if problem.n_records > SMALL_DESIGN and problem.outline.fixed.width > _MOST_COLUMNS:
        return False
    if is_gaussian:
        return problem.n_records <= SMALL_DESIGN or fewest <= _MANY_IF_GAUSSIAN
    return bool(problem.priors) and fewest <= _MANY
