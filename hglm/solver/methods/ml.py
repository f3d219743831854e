"""Maximum likelihood: β and θ both maximise p_v."""

import numpy as np

from hglm._typing import Floats
from hglm.solver.adjusted_profiles import Profile, at_exact_mode
from hglm.solver.criterion import Criterion, Point
from hglm.solver.local import LocalProfiles


class ML(Criterion):
    """p_v, as a function of [β, θ]; or of θ alone, where h's β maximises p_v too."""

    restricted = False

    def _point(self, x: Floats, local: LocalProfiles) -> Point:
        (marginal,) = local.partials(Profile.MARGINAL)
        gradient = local.total_derivative(marginal)
        movement = local.movement
        explained = movement.explained
        if self.beta_from_mode:  # p_v does not integrate β out, so β explains nothing of θ.
            explained = explained - movement.explained_by_beta
        return Point(
            x=x,
            value=at_exact_mode(local.marginal, marginal, local.mode),
            gradient=gradient,
            extra_gradient=np.zeros_like(x),
            information=self._information(local, gradient, explained),
            reported=local.marginal,
            mode=local.mode,
            movement=movement.of_coefficients,
        )
