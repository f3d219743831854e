"""From a formula's smooths to the solver's penalty, and checks of what came back."""

import numpy as np
from scipy.linalg import block_diag

from hglm._typing import Floats
from hglm.errors import DataWarning, ModelError, warn
from hglm.formula import MatrixSpec
from hglm.formula.smooth import Smooth
from hglm.solver import Solution
from hglm.terms.penalty import Penalty
from hglm.terms.variance import Variance

# Noise alone seldom moves a flat curve farther than this from a monotone one, in standard errors.
_CONTRADICTED = 5.0


def make_penalty(fixed: MatrixSpec) -> Penalty | None:
    """Give each direction of each curve its own λ."""
    if not fixed.smooths:
        return None
    curves = [smooth for smooth in fixed.smooths for _ in smooth.curves]
    ordinary = np.zeros((0, fixed.n_ordinary))
    roughness = block_diag(ordinary, *(smooth.roughness for smooth in curves))
    shape = block_diag(ordinary, *(_rises(smooth, fixed) for smooth in curves))
    columns = np.flatnonzero(fixed.penalised)
    return Penalty(columns, roughness[:, columns], (Variance(),) * len(roughness), shape)


def _rises(smooth: Smooth, fixed: MatrixSpec) -> Floats:
    """Give the combinations of a curve's coefficients that its shape keeps from being negative."""
    if not smooth.direction:
        return np.zeros((0, smooth.width))
    (margin,) = smooth.margins
    if (levels := fixed.factors[margin.factor].levels) is None:
        return smooth.direction * margin.slopes()[:, 1:]
    at_levels = margin.basis(np.arange(len(levels), dtype=float), straight_on=False)
    return smooth.direction * np.diff(at_levels, axis=0)[:, 1:]


def check_shapes(fixed: MatrixSpec, solution: Solution) -> None:
    """Refuse a monotone curve that has lost its slope, and doubt one that the data contradict."""
    monotone = [smooth.term for smooth in fixed.smooths if smooth.direction]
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
