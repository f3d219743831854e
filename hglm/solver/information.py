"""The information that steers the search: equation (12). It need only be roughly right."""

import numpy as np
from scipy.linalg import lapack

from hglm._typing import Floats
from hglm.solver.adjusted_profiles import Movement
from hglm.solver.h_likelihood import HLikelihood
from hglm.solver.mode import Mode
from hglm.solver.theta_derivatives import ThetaDerivatives
from hglm.terms.penalty import PenaltyDensity

# With this share of the average information, a step is at most five times as long as with all.
_LEAST_SHARE = 0.2


def average_information(derivatives: ThetaDerivatives, explained: Floats) -> Floats:
    """Give equation (12), I = A − ½ (∂g/∂θ)' H⁻¹ (∂g/∂θ), as an (m, m) array.

    A is the information about θ if the coefficients were known, and the product is `explained`.
    For a linear mixed model I is the mean of the observed and the expected information, in which
    the costly traces cancel. For other models it is a guide, which the search improves.
    """
    average = derivatives.direct_information - explained / 2
    # For these parameters A is h's whole curvature, so the mode's whole part goes.
    whole = derivatives.whole_curvature
    average[whole, whole] -= explained[whole, whole] / 2
    return _made_positive(average)


def smoothness_excess(
    average: Floats, h: HLikelihood, mode: Mode, penalty: PenaltyDensity, smoothness: slice
) -> Floats:
    """Give what the observed information has beyond the average one, among the smoothnesses."""
    covariance = mode.hessian.schur_inverse
    traces = penalty.trace_information(mode.coef[h.penalised], covariance, h.penalised - h.q)
    excess = np.zeros_like(average)
    excess[smoothness, smoothness] = average[smoothness, smoothness] + traces
    return excess


def with_excess(average: Floats, excess: Floats) -> Floats:
    """Add the excess, but keep a share of I in the directions where the likelihood is convex."""
    if not np.isfinite(average + excess).all():
        return average
    sizes = np.sqrt(np.abs(average.diagonal()) + np.abs(excess.diagonal())) + 1e-150
    scales = np.outer(sizes, sizes)
    eigenvalues, vectors = np.linalg.eigh(((1 - _LEAST_SHARE) * average + excess) / scales)
    return _LEAST_SHARE * average + (vectors * np.maximum(eigenvalues, 0.0)) @ vectors.T * scales


def _made_positive(matrix: Floats) -> Floats:
    """Take absolute eigenvalues: far from the maximum a step must still go uphill."""
    if not len(matrix) or not np.isfinite(matrix).all():
        return matrix
    if not lapack.dpotrf(matrix)[1]:
        return matrix
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return (vectors * np.abs(eigenvalues)) @ vectors.T


def extend_to_beta(information: Floats, mode: Mode, movement: Movement) -> Floats:
    """Extend the information about θ, in which β is profiled out, to x = [β, θ]."""
    root = mode.hessian.schur_root
    cross = -movement.beta_gradients
    of_theta = np.hstack([cross, information + movement.explained_by_beta])
    return np.vstack([np.hstack([root @ root.T, cross.T]), of_theta])
