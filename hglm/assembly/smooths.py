"""From a formula's penalised terms to the solver's penalty, and checks of what came back."""

import numpy as np
from scipy.linalg import block_diag

from hglm.errors import DataWarning, ModelError, warn
from hglm.formula import MatrixSpec
from hglm.solver import Problem, Solution
from hglm.terms.penalty import Penalty
from hglm.terms.variance import Variance

# Noise alone seldom moves a flat curve farther than this from a monotone one, in standard errors.
_CONTRADICTED = 5.0
# With fewer residual degrees of freedom than this, the curves have taken up the noise.
_LEAST_RESIDUAL_DF = 0.5


def make_penalty(fixed: MatrixSpec) -> Penalty | None:
    """Give each component of each curve its own λ."""
    curves = [term for term in fixed.penalised_terms.values() for _ in term.curves]
    if not curves:
        return None
    ordinary = np.zeros((0, fixed.n_ordinary))
    roughness = block_diag(ordinary, *(term.roughness for term in curves))
    shape = block_diag(ordinary, *(term.constraints(fixed.factors) for term in curves))
    columns = np.flatnonzero(fixed.penalised)
    return Penalty(columns, roughness[:, columns], (Variance(),) * len(roughness), shape)


def check_shapes(fixed: MatrixSpec, solution: Solution) -> None:
    """Refuse a monotone curve that has lost its slope, and doubt one that the data contradict."""
    terms = fixed.penalised_terms
    monotone = [label for label, term in terms.items() if len(term.constraints(fixed.factors))]
    for term in monotone:
        if np.isnan(solution.beta[fixed.terms[term]]).any():
            raise ModelError(
                f"Another term already has the slope of {term}, so shape= cannot constrain it. "
                "Leave that term out."
            )
    if solution.shape_distance > _CONTRADICTED:
        warn(
            f"The data contradict the shape of {' or '.join(monotone)}: imposing it moves the fit "
            f"by {solution.shape_distance:.1f} standard errors. The dispersions and the standard "
            "errors are those of the curve without shape=. Plot that curve to see where they "
            "disagree.",
            DataWarning,
        )


def warn_of_interpolation(problem: Problem, solution: Solution) -> None:
    """Warn of curves that leave nothing to estimate φ from."""
    if problem.penalty is None or problem.scale is not None or solution.scale_on_bound:
        return
    if problem.n_records - solution.effective_df < _LEAST_RESIDUAL_DF:
        warn(
            f"The fit passes through all {problem.n_records:,} rows, so the scale φ is nearly zero "
            "and the intervals are too narrow. Give the smooths a smaller k=, or use fewer terms.",
            DataWarning,
        )
