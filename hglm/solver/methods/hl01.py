"""HL(0,1): β maximises h, together with v, and θ maximises p_βv."""

import numpy as np

from hglm._typing import Floats
from hglm.solver.adjusted_profiles import Profile, at_exact_mode
from hglm.solver.corrections import Correction
from hglm.solver.criterion import Criterion, Point
from hglm.solver.h_likelihood import HLikelihood
from hglm.solver.local import LocalProfiles
from hglm.solver.parameters import Parameters


class HL01(Criterion):
    """p_βv at h's joint mode, as a function of θ. For a linear mixed model this is REML."""

    def __init__(
        self,
        h: HLikelihood,
        parameters: Parameters,
        correction: Correction,
        profile: Profile = Profile.RESTRICTED,
    ) -> None:
        super().__init__(h, parameters, correction, joint_mode=True, profile=profile)

    def _point(self, x: Floats, local: LocalProfiles) -> Point:
        (restricted,) = local.partials(self.profile)
        gradient = local.total_derivative(restricted)
        value = at_exact_mode(local.value(self.profile), restricted, local.mode)
        return Point(
            x=x,
            value=value,
            gradient=gradient,
            extra_gradient=np.zeros_like(x),
            information=self._information(local, gradient, local.movement.explained),
            likelihood=value,
            mode=local.mode,
            coef_in_theta=local.movement.of_coefficients,
        )
