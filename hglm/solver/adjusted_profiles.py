"""The adjusted profile h-likelihoods p_v and p_βv, and their derivatives: equations (4) to (10).

Each is h − ½ log det at a mode, so each changes with θ in three ways: through h itself, through H
at fixed coefficients, and through the movement of the mode.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from hglm._typing import Bools, Floats
from hglm.families.special import LOG_2PI
from hglm.linalg.expansion import dot
from hglm.solver.corrections import Partials
from hglm.solver.h_likelihood import HLikelihood, TraceWeights
from hglm.solver.mode import Mode
from hglm.solver.parameters import Dispersions
from hglm.solver.theta_derivatives import ThetaDerivatives


class Profile(Enum):
    """What is integrated out: v for p_v, v and the smooths for p_sv, or v and β for p_βv.

    Where a second predictor models a dispersion, p_βv for the estimates leaves its β alone.
    """

    MARGINAL = "p_v"
    OVER_SMOOTHS = "p_sv"
    OVER_FIRST = "p_bv, for the first predictor's β"
    RESTRICTED = "p_bv"


def marginal_likelihood(h_value: float, correction: float, mode: Mode, q: int) -> float:
    """Give equation (4), p_v = h − ½ log det(H_vv / 2π) + c.

    That is Laplace's approximation to the integral of exp h over the q random effects, at their
    mode, plus a correction c for what it misses.
    """
    log_determinant = mode.hessian.logdet(whole=False) - q * LOG_2PI
    return h_value - log_determinant / 2 + correction


def restricted_likelihood(h_value: float, correction: float, mode: Mode) -> float:
    """Give equation (5), p_βv = h − ½ log det(H / 2π) + c: the same, over β too."""
    log_determinant = mode.hessian.logdet() - len(mode.coef) * LOG_2PI
    return h_value - log_determinant / 2 + correction


def likelihood_over_smooths(marginal: float, mode: Mode, penalised: Bools) -> float:
    """Give equation (20), p_sv = p_v − ½ log det(S_ss / 2π).

    S_ss is the block of S for the `penalised` coefficients, which are random effects too. So this
    is the marginal likelihood of a model with smooths.
    """
    if not penalised.any():
        return marginal
    # det S_ss is det S times the determinant of the rest's block of S⁻¹, which is far narrower.
    roots = mode.hessian.schur_root.diagonal()
    if not penalised.all():
        rest = np.linalg.qr(mode.hessian.schur_root_inverse[:, ~penalised], mode="r")
        roots = np.append(roots, np.abs(np.diagonal(rest)))
    log_determinant = 2 * np.log(roots).sum() - penalised.sum() * LOG_2PI
    return marginal - float(log_determinant) / 2


@dataclass(frozen=True)
class Movement:
    """How the mode follows the m entries of θ.

    Attributes
    ----------
    of_coefficients : (m, q + p) array
        Its derivative in each entry; zero for a β that is held.
    beta_gradients : (m, p) array
        The derivative of h's gradient in β, with v following.
    explained : (m, m) array
        (∂g/∂θ)' H⁻¹ (∂g/∂θ): the information about θ that the coefficients take away.
    explained_by_beta : (m, m) array
        β's part of that.
    """

    of_coefficients: Floats
    beta_gradients: Floats
    explained: Floats
    explained_by_beta: Floats


def mode_movement(mode: Mode, derivatives: ThetaDerivatives, joint_mode: bool) -> Movement:
    """Give equation (6), d coef / dθ = H⁻¹ ∂g/∂θ; without β, H_vv⁻¹ ∂g_v/∂θ.

    It comes from differentiating g = 0, and takes one solve for each entry of θ.
    """
    hessian = mode.hessian
    in_theta = derivatives.of_gradient
    root = hessian.schur_root
    q = len(mode.coef) - len(root)
    if joint_mode:
        movement = hessian.solve_each(in_theta)
        whitened = movement[:, q:] @ root
        beta_gradients = whitened @ root.T
    else:
        movement = np.empty_like(in_theta)
        beta_gradients = np.empty((len(in_theta), len(root)))
        for k, gradient in enumerate(in_theta):
            movement[k], beta_gradients[k] = hessian.eliminate(gradient)
        whitened = beta_gradients @ hessian.schur_root_inverse.T
    by_beta = whitened @ whitened.T
    by_moved = np.einsum("aj,bj->ab", in_theta, movement)
    by_moved = (by_moved + by_moved.T) / 2
    explained = by_moved if joint_mode else by_moved + by_beta
    return Movement(movement, beta_gradients, explained, by_beta)


def logdet_gradients(
    h: HLikelihood, mode: Mode, dispersions: Dispersions, inverses: Sequence[TraceWeights]
) -> Floats:
    """Give equation (7), the gradient of log det H in the coefficients: tr(C ∂H/∂coef).

    With C = H⁻¹ that is T' (dW/dη t' C t) + dP/dv diag C, where t is a row of T.
    With C = H_vv⁻¹ it is that of log det H_vv.

    Returns
    -------
    (len(inverses), q + p) array
        One gradient for each C, all from one pass over the rows.
    """
    on_data = [inverse.on_data for inverse in inverses]
    gradients = h.rows.curvature_gradient(mode.coef, dispersions.response, on_data)
    for density, span in zip(dispersions.densities, h.spans, strict=True):
        diagonals = np.array([inverse.on_prior[span] for inverse in inverses])
        gradients[:, span] += diagonals * density.third(mode.coef[span])
    return gradients


def partial_derivatives(
    mode: Mode, derivatives: ThetaDerivatives, inverse: TraceWeights, logdet_gradient: Floats
) -> Partials:
    """Give equation (8), the partial derivatives of h − ½ log det H.

    In the coefficients that is g − ½ ∇ log det H, and in θ it is ∂h/∂θ − ½ tr(C ∂H/∂θ). At an exact
    mode g_v is zero; at a rough one, keeping it removes h's part of the error, but not that of the
    log determinant.
    """
    return Partials(
        in_coefficients=mode.gradient - logdet_gradient / 2,
        in_theta=derivatives.of_h - derivatives.traces(inverse) / 2,
    )


def total_derivative_in_theta(partials: Partials, movement: Movement) -> Floats:
    """Give equation (9), dp/dθ = ∂p/∂θ + (d coef / dθ) ∂p/∂coef, of m entries."""
    through_mode = np.einsum("kj,j->k", movement.of_coefficients, partials.in_coefficients)
    return partials.in_theta + through_mode


def total_derivative_in_beta(partials: Partials, mode: Mode) -> Floats:
    """Give equation (10), dp/dβ = ∂p/∂β − H_βv H_vv⁻¹ ∂p/∂v, of p entries: v follows β."""
    return mode.hessian.reduce(partials.in_coefficients)


def at_exact_mode(value: float, partials: Partials, mode: Mode) -> float:
    """Move p_v or p_βv along the Newton step s that is left: p + s' ∂p/∂coef − ½ s' H s."""
    return value + dot(partials.in_coefficients, mode.step) - mode.decrement / 2
