"""HL(1,1): β maximises p_v, and θ maximises p_βv at that β. Equation (11)."""

from dataclasses import dataclass, replace

import numpy as np

from hglm._typing import Bools, Floats
from hglm.solver.adjusted_profiles import (
    Profile,
    at_exact_mode,
    total_derivative_in_beta,
    total_derivative_in_theta,
)
from hglm.solver.corrections import Correction, Partials
from hglm.solver.criterion import Criterion, Point
from hglm.solver.h_likelihood import HLikelihood
from hglm.solver.local import LocalProfiles
from hglm.solver.parameters import Parameters

# Below this decrement, an error in the gradient is not worth an evaluation to measure.
_NEGLIGIBLE = 1e-6
# The probe of β, in standard errors: short enough to be linear, long enough to beat rounding.
_PROBE = 0.05
_PROBE_TOLERANCE = 1e-7
# It is one-sided, and θ moves on after it, so it leaves at least this share of the decrement.
_LEAST_UNMEASURED = 0.02
# If p_βv wants β this many standard errors from p_v's, β is separated, and p_v knows nothing of it.
_SEPARATED = 10.0
# The information about a parameter is taken as at least this, so that a flat one raises no alarm.
_LEAST_INFORMATION = 0.1


@dataclass(frozen=True)
class _HL11Point(Point):
    """An evaluation, with what `HL11.refine` needs.

    Attributes
    ----------
    beta_direction : (p,) array
        S⁻¹ d(p_βv − p_v)/dβ: how far p_βv would move β, with a dispersion's coefficients held.
    gradient_error : float
        A guess at the decrement lost by approximating the movement of β.
    measured_error : (p + m,) array
        What equation (11) missed when `HL11.refine` last measured it. The gradient includes it.
    unmeasured_share : float
        The share of `gradient_error` that this measurement left.
    """

    beta_direction: Floats
    gradient_error: float
    measured_error: Floats
    unmeasured_share: float = 1.0

    def with_measured_error(self, error: Floats, unmeasured_share: float) -> "_HL11Point":
        change = error - self.measured_error
        return replace(
            self,
            gradient=self.gradient + change,
            extra_gradient=self.extra_gradient + change,
            measured_error=error,
            unmeasured_share=unmeasured_share,
        )


def restricted_excess(
    adjustment: Partials, local: LocalProfiles, of_dispersion: Bools
) -> tuple[Floats, Floats]:
    """Give equation (11): what the gradient of p_βv in θ has beyond that of p_v.

    With a = p_βv − p_v, that is da/dθ + (dβ/dθ) da/dβ. As β maximises p_v, only a feels it move.
    Its movement is taken to be that of h's mode, S⁻¹ ∂g_β/∂θ with v following.

    Parameters
    ----------
    adjustment : Partials
        Those of a.
    of_dispersion : (p,) bool array
        The coefficients of a second predictor for a dispersion. Like θ, they maximise p_βv, and
        the rest of β follows them.

    Returns
    -------
    excess : (p + m,) array
    beta_direction : (p,) array
        S⁻¹ da/dβ, in the rest of β alone.
    """
    root = local.mode.hessian.schur_root
    root_inverse = local.mode.hessian.schur_root_inverse
    in_beta = total_derivative_in_beta(adjustment, local.mode)
    whitened = root_inverse @ (in_beta * ~of_dispersion)
    if of_dispersion.any():
        # Leave out the directions that would move a dispersion's coefficients.
        held = np.linalg.qr(root_inverse[:, of_dispersion])[0]
        whitened -= held @ (whitened @ held)
    beta_direction = whitened @ root_inverse
    in_dispersion = (in_beta - root @ whitened) * of_dispersion
    at_held_beta = total_derivative_in_theta(adjustment, local.movement)
    in_theta = at_held_beta + local.movement.beta_gradients @ beta_direction
    return np.append(in_dispersion, in_theta), beta_direction


class HL11(Criterion):
    """The equations dp_v/dβ = 0 and dp_βv/dθ = 0, in x = [β, θ].

    They are the gradient of no one function. So the search climbs p_v, and takes what p_βv adds to
    θ's equation as the extra gradient. The gaps between an ordinal response's cuts are in θ, but
    they are no dispersions, and maximise p_v as β does.
    """

    def __init__(
        self,
        h: HLikelihood,
        parameters: Parameters,
        correction: Correction,
        profile: Profile = Profile.RESTRICTED,
    ) -> None:
        super().__init__(h, parameters, correction, joint_mode=False, profile=profile)
        self._of_dispersion = h.layout.in_second[h.q :] & (profile is Profile.OVER_FIRST)
        of_theta = np.ones(len(parameters.start), dtype=bool)
        of_theta[parameters.of_family] = not parameters.family.has_cuts
        self._is_dispersion = np.append(self._of_dispersion, of_theta)

    def evaluate(self, x: Floats, near: Point | Floats, tol: float) -> Point | None:
        """Evaluate, carrying on any error of equation (11) that was measured on the way here."""
        point = super().evaluate(x, near, tol)
        if isinstance(point, _HL11Point) and isinstance(near, _HL11Point):
            return point.with_measured_error(near.measured_error, near.unmeasured_share)
        return point

    @property
    def n_following(self) -> int:
        n_gaps = self.parameters.n_response if self.parameters.family.has_gaps else 0
        return self.n_beta + n_gaps

    @property
    def gradient_is_exact(self) -> bool:
        return not self.n_beta

    def gradient_error(self, point: Point) -> float:
        assert isinstance(point, _HL11Point)
        return point.gradient_error * point.unmeasured_share

    def refine(self, point: Point, tol: float) -> Point:
        """Measure how the β that maximises p_v moves with θ, where the approximation could matter.

        Write J for minus the Hessian of p_v, so that dβ/dθ = −J_ββ⁻¹ J_βθ. Equation (11) needs only
        −(da/dβ)' J_ββ⁻¹ J_βθ, which is −d' J_βθ for the direction d = J_ββ⁻¹ da/dβ. That is the
        change in p_v's gradient in θ as β moves along d, so one more evaluation gives it.
        """
        assert isinstance(point, _HL11Point)
        p = self.n_beta
        if not p or point.gradient_error < max(tol, _NEGLIGIBLE):
            return point

        # 1. Move β a little along d, as far as S knows it.
        direction = point.beta_direction
        adjustment_in_beta = point.information[:p, :p] @ direction
        length = np.sqrt(adjustment_in_beta @ direction)
        if length > _SEPARATED:
            return point
        step = np.zeros_like(point.x)
        step[:p] = _PROBE / length * direction
        if (moved := self.evaluate(point.x + step, point, _PROBE_TOLERANCE)) is None:
            return point

        # 2. The change in p_v's gradient is −J step. Its β part gives d's true length.
        change = (moved.gradient - moved.extra_gradient) - (point.gradient - point.extra_gradient)
        if not (curvature := -step[:p] @ change[:p]) > 0:
            return point
        steps_in_d = (step[:p] @ adjustment_in_beta) / curvature

        # 3. Its part in the dispersions, over all of d, replaces what equation (11) assumed.
        measured = steps_in_d * change
        approximated = -direction @ point.information[:p]

        # 4. The true d has J_ββ d = da/dβ. What this one leaves of that was not measured.
        left = point.mode.hessian.schur_root_inverse @ (adjustment_in_beta + measured[:p])
        unmeasured_share = float(np.clip(left @ left / length**2, _LEAST_UNMEASURED, 1.0))
        error = (measured - approximated) * self._is_dispersion
        return point.with_measured_error(error, unmeasured_share)

    def _point(self, x: Floats, local: LocalProfiles) -> Point:
        marginal, restricted = local.partials(Profile.MARGINAL, self.profile)
        excess, beta_direction = restricted_excess(
            restricted - marginal, local, self._of_dispersion
        )
        extra_gradient = excess * self._is_dispersion
        gradient = local.total_derivative(marginal) + extra_gradient
        information = self._information(local, gradient, local.movement.explained)
        return _HL11Point(
            x=x,
            value=at_exact_mode(local.marginal, marginal, local.mode),
            gradient=gradient,
            extra_gradient=extra_gradient,
            information=information,
            likelihood=at_exact_mode(local.value(self.profile), restricted, local.mode),
            mode=local.mode,
            coef_in_theta=local.movement.of_coefficients,
            beta_direction=beta_direction,
            gradient_error=_guess_error(local, marginal, beta_direction, information),
            measured_error=np.zeros_like(x),
        )


def _guess_error(
    local: LocalProfiles, marginal: Partials, beta_direction: Floats, information: Floats
) -> float:
    """Guess the decrement that equation (11) hides.

    The gradients of p_v and h in β differ by some A, so their maxima lie S⁻¹ A apart. A vanishes
    with the variances, so it changes by about itself as θ moves by one. The error of (11) is then
    about (da/dβ)' S⁻¹ A, and its square over the information about θ is a decrement.
    """
    mode = local.mode
    apart = mode.hessian.reduce(marginal.in_coefficients - mode.gradient)
    about_theta = information.diagonal()[len(beta_direction) :]
    about_theta = about_theta - local.movement.explained_by_beta.diagonal()
    least = about_theta.clip(_LEAST_INFORMATION).min(initial=np.inf)
    return float((beta_direction @ apart) ** 2 / least)
