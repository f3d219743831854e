"""The exact marginal likelihood of a model with one scalar term, by adaptive quadrature.

Each level's nodes are centred at its mode and scaled by its curvature. They are equally spaced in
t, with z = 3 sinh(t / 3). That converges geometrically even for the long exponential tail of a
level with no claims, on which Gauss-Hermite nodes do badly.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from hglm._typing import Floats
from hglm.families.special import LOG_2PI
from hglm.solver.likelihood import Dispersions, HLikelihood, Mode
from hglm.solver.parameters import Parameters
from hglm.solver.priors import ScalarDensity
from hglm.solver.tangents import SHAPE_STEP, neighbours

_FINEST, _WIDEST = 1 / 64, 24.0


@dataclass(frozen=True)
class Integral:
    """Each level's posterior on its nodes, and the sum of the corrections c_j to Laplace."""

    shifts: Floats
    posterior: Floats
    correction: float


class Quadrature:
    """A rule that grows until it is accurate, and never shrinks, so that p_v stays smooth."""

    def __init__(self, h: HLikelihood) -> None:
        self.h, self.step, self.ends, self.accurate = h, 0.5, np.array([-6.0, 6.0]), True

    @property
    def nodes(self) -> Floats:
        """The nodes in t."""
        return np.arange(self.ends[0], self.ends[1] + self.step / 2, self.step)

    def integrate(self, mode: Mode, at: Dispersions) -> Integral:
        """Integrate each level's effect out."""
        spread = (self.h.diagonal(mode.data) + mode.prior.curvature)[: self.h.q] ** -0.5
        while True:
            shifts = 3 * np.sinh(self.nodes / 3)[:, None] * spread
            logs = (
                self._gains(mode, at, shifts) + np.log(self.step * np.cosh(self.nodes / 3))[:, None]
            )
            total = logsumexp(logs, axis=0)
            posterior = np.exp(logs - total)
            short = posterior[[0, -1]].max(axis=1) > 1e-11
            # Halving the step squares the error, so every second node need only get near.
            coarse = np.abs(2 * posterior[::2].sum(axis=0) - 1).max() > 1e-4
            self.accurate = not (coarse or short.any())
            short &= np.abs(self.ends) < _WIDEST
            if not (short.any() or (coarse and self.step > _FINEST)):
                return Integral(shifts, posterior, float(total.sum() - len(total) * LOG_2PI / 2))
            if short.any():
                self.ends += 2 * short * np.sign(self.ends)
            else:
                self.step /= 2

    def gradient(
        self, integral: Integral, mode: Mode, at: Dispersions, parameters: Parameters, theta: Floats
    ) -> tuple[Floats, Floats]:
        """Give p_v's gradient in β, and what its gradient in θ has beyond h's.

        The gradient of a log marginal is the posterior mean of the gradient of h.
        """
        h, v, (density,) = self.h, mode.coef[: self.h.q], at.densities
        assert isinstance(density, ScalarDensity)
        shifts, posterior, extra = integral.shifts, integral.posterior, np.zeros_like(theta)
        gains, in_beta = h.rows.posterior_means(mode.coef, at.response, shifts, posterior)
        extra[: parameters.n_scale] = -gains[: parameters.n_scale]
        half_deviance = density.distribution.expand(v + shifts * (posterior > 0))[0]
        change = density.alpha * (
            (posterior * half_deviance).sum(axis=0) - density.distribution.expand(v)[0]
        )
        extra[parameters.spans[0]] = (density.slopes * change).sum(axis=1)
        for k in parameters.differenced:
            below, _, above = map(parameters.at, neighbours(parameters, theta, k))
            change = self._gains(mode, above, shifts) - self._gains(mode, below, shifts)
            extra[k] = np.nansum(posterior * change) / (2 * SHAPE_STEP)
        return (in_beta + mode.prior.gradient)[h.q :], extra

    def _gains(self, mode: Mode, at: Dispersions, shifts: Floats) -> Floats:
        """Give each level's h at each node, less its h at the mode."""
        (density,), v = at.densities, mode.coef[: self.h.q]
        assert isinstance(density, ScalarDensity)
        effects, alpha = density.distribution, density.alpha
        gains = self.h.rows.level_gains(mode.coef, at.response, shifts)
        gains += effects.tilt * shifts - alpha * (
            effects.expand(v + shifts)[0] - effects.expand(v)[0]
        )
        return np.where(np.isnan(gains), -np.inf, gains)
