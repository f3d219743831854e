"""From a formula's penalised terms to the solver's penalty, and checks of what came back."""

import numpy as np
from scipy.linalg import block_diag

from hglm.errors import DataWarning, ModelError, warn
from hglm.formula import MatrixSpec
from hglm.solver import Solution
from hglm.terms.penalty import Penalty
from hglm.terms.variance import Variance

# Noise alone seldom moves a flat curve farther than this from a monotone one, in standard errors.
_CONTRADICTED = 5.0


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
            "errors are those of the free curve.",
            DataWarning,
        )
