"""Everything that one mode says of p_v and p_βv nearby. The methods choose from it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from hglm._typing import Bools, Floats
from hglm.linalg.system import FactoredSystem
from hglm.solver import adjusted_profiles as profiles
from hglm.solver.adjusted_profiles import Movement, Profile
from hglm.solver.corrections import Correction, Partials
from hglm.solver.h_likelihood import HLikelihood, TraceWeights, h_likelihood
from hglm.solver.mode import Mode
from hglm.solver.parameters import Dispersions, Parameters
from hglm.solver.rows import Curvature, Normaliser
from hglm.solver.theta_derivatives import ThetaDerivatives


class LocalProfiles:
    """p_v and p_βv at one θ and one mode. Their derivatives are computed when asked for.

    Parameters
    ----------
    joint_mode : bool
        Whether the mode is over β too.
    normaliser, curvature
        By default the family's log density at μ = y, and the observed W.
    tol : float
        The decrement that a correction may leave.

    Attributes
    ----------
    marginal, restricted : float
        p_v and p_βv, with the correction.
    """

    def __init__(
        self,
        h: HLikelihood,
        parameters: Parameters,
        correction: Correction,
        theta: Floats,
        dispersions: Dispersions,
        mode: Mode,
        joint_mode: bool,
        normaliser: Normaliser | None = None,
        curvature: Curvature = "observed",
        tol: float = 0.0,
    ) -> None:
        self.theta = theta
        self.dispersions = dispersions
        self.mode = mode
        self._h = h
        self._parameters = parameters
        self._joint_mode = joint_mode
        self._normaliser = normaliser or h.rows.normaliser(dispersions.response)
        self._curvature = curvature
        self._replaces_laplace = correction.replaces_laplace
        if self._replaces_laplace:
            mode = replace(mode, hessian=mode.hessian.for_differences())
        self.correction = correction.at_mode(mode, dispersions, theta, tol)

        h_value = h_likelihood(mode, self._normaliser)
        self.marginal = profiles.marginal_likelihood(h_value, self.correction.value, mode, h.q)
        self.restricted = profiles.restricted_likelihood(h_value, self.correction.value, mode)

    def value(self, profile: Profile) -> float:
        """Give a profile, with the correction."""
        if (integrated := self._part_of_beta(profile)) is not None:
            return profiles.likelihood_over_smooths(self.marginal, self.mode, integrated)
        return self.marginal if profile is Profile.MARGINAL else self.restricted

    @cached_property
    def derivatives(self) -> ThetaDerivatives:
        """Those of h, g and H in θ."""
        return ThetaDerivatives(
            self._h,
            self._parameters,
            self.theta,
            self.mode,
            self.dispersions,
            self._normaliser,
            self._curvature,
        )

    @cached_property
    def movement(self) -> Movement:
        """How the mode follows θ."""
        return profiles.mode_movement(self.mode, self.derivatives, self._joint_mode)

    def partials(self, *wanted: Profile) -> list[Partials]:
        """Give the partial derivatives of each profile, with those of the correction."""
        h = self._h
        mode = self.mode
        correction = self.correction
        # A correction that knows the exact gradient gives it as a difference from Laplace's.
        needed = list(wanted)
        if self._replaces_laplace and Profile.MARGINAL not in needed:
            needed.append(Profile.MARGINAL)
        inverses = [self._inverse(profile) for profile in needed]
        if correction.in_diagonal is not None:
            # p has −½ log det H, so a correction's slope in H's diagonal enters C times −2.
            doubled = correction.in_diagonal.times(2)
            inverses = [h.less_diagonals(inverse, doubled) for inverse in inverses]
        gradients = profiles.logdet_gradients(h, mode, self.dispersions, inverses)
        laplace = {
            profile: profiles.partial_derivatives(mode, self.derivatives, inverse, gradient)
            for profile, inverse, gradient in zip(needed, inverses, gradients, strict=True)
        }
        rest = correction.partials(self.derivatives.of_h, laplace.get(Profile.MARGINAL))
        return [laplace[profile] + rest if rest else laplace[profile] for profile in wanted]

    def total_derivative(self, partials: Partials) -> Floats:
        """Give a profile's gradient in θ; or in [β, θ], where the mode is not over β."""
        in_theta = profiles.total_derivative_in_theta(partials, self.movement)
        if self._joint_mode:
            return in_theta
        return np.append(profiles.total_derivative_in_beta(partials, self.mode), in_theta)

    def _inverse(self, profile: Profile) -> TraceWeights:
        """Give the inverse of H's block for what a profile integrates out."""
        if (integrated := self._part_of_beta(profile)) is not None:
            return self._traced(self._h.factorise_with_beta_held(self.mode, ~integrated), True)
        return self._traced(self.mode.hessian, profile is Profile.RESTRICTED)

    def _traced(self, hessian: FactoredSystem, whole: bool) -> TraceWeights:
        if self._replaces_laplace:
            hessian = hessian.for_differences()
        return self._h.trace_weights(hessian, whole)

    def _part_of_beta(self, profile: Profile) -> Bools | None:
        """Mark the β that a profile integrates out, unless that is none or all of it by design."""
        layout = self._h.layout
        if profile is Profile.OVER_FIRST:
            return ~layout.in_second[self._h.q :]
        return layout.penalised if profile is Profile.OVER_SMOOTHS else None
