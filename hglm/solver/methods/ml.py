"""Maximum likelihood: β and θ both maximise p_v."""

import numpy as np

from hglm._typing import Floats
from hglm.solver.adjusted_profiles import Profile, at_exact_mode
from hglm.solver.criterion import Criterion, Point
from hglm.solver.local import LocalProfiles


class ML(Criterion):
    """p_v, as a function of [β, θ]; or of θ alone, where h's β maximises p_v too."""

    def _point(self, x: Floats, local: LocalProfiles) -> Point:
        (marginal,) = local.partials(Profile.MARGINAL)
        gradient = local.total_derivative(marginal)
        movement = local.movement
        explained = movement.explained
        # In a linear model β and the variances are orthogonal, so β's part is noise.
        if self.joint_mode and not self.parameters.family.has_cuts:
            explained = explained - movement.explained_by_beta
        value = at_exact_mode(local.marginal, marginal, local.mode)
        return Point(
            x=x,
            value=value,
            gradient=gradient,
            extra_gradient=np.zeros_like(x),
            information=self._information(local, gradient, explained),
            likelihood=value,
            mode=local.mode,
            coef_in_theta=movement.of_coefficients,
        )
