"""The credibility estimates of conjugate multiplicative terms, which `predict` applies."""

from dataclasses import dataclass, replace

import numpy as np

from hglm._typing import Floats
from hglm.families import Multiplicative
from hglm.solver.likelihood import Dispersions, HLikelihood, Mode
from hglm.solver.priors import ScalarDensity
from hglm.solver.thin_levels import expected_part


@dataclass(frozen=True)
class _WithoutJacobian(Multiplicative):
    """The density on the canonical scale, up to a constant. Its mode is the posterior mean."""

    @property
    def tilt(self) -> float:
        return 0.0

    def excess(self, alpha: Floats) -> tuple[Floats, Floats]:
        return np.zeros_like(alpha), np.zeros_like(alpha)


def conjugate_densities(at: Dispersions) -> dict[int, ScalarDensity]:
    """Give the densities of the conjugate multiplicative terms, by their numbers."""
    conjugate = at.response.family.conjugate
    return {
        k: density
        for k, density in enumerate(at.densities)
        if isinstance(conjugate, Multiplicative)
        and isinstance(density, ScalarDensity)
        and density.distribution == conjugate
    }


def credibility_coefficients(h: HLikelihood, mode: Mode, at: Dispersions) -> Floats:
    """Replace each conjugate effect's mode by the log of its mean, given all the other modes.

    That mean is u = (Σ w y μ^(1−p) / φ + α) / (Σ w μ^(2−p) / φ + α), with μ the mean without the
    level's own effect (Ohlsson and Johansson, 2006).
    """
    coef = mode.coef.copy()
    curvature = h.diagonal(mode.data)
    for k, density in conjugate_densities(at).items():
        assert isinstance(density.distribution, Multiplicative)
        power = density.distribution.power
        span = h.spans[k]
        expected = expected_part(power, mode.data.gradient[span], curvature[span])
        observed = np.maximum(expected + mode.data.gradient[span], 0.0)
        numerator = observed * np.exp((power - 1) * coef[span]) + density.alpha
        denominator = expected * np.exp((power - 2) * coef[span]) + density.alpha
        coef[span] = np.log(numerator / denominator)
    return coef


def joint_credibility(h: HLikelihood, mode: Mode, at: Dispersions, tol: float) -> Mode | None:
    """Find effects that are each the credibility estimate given the others, with β held."""
    densities = list(at.densities)
    for k, density in conjugate_densities(at).items():
        assert isinstance(density.distribution, Multiplicative)
        canonical = _WithoutJacobian(density.distribution.power)
        densities[k] = ScalarDensity(canonical, density.alpha, density.slopes)
    start = credibility_coefficients(h, mode, at)
    return h.mode(start, replace(at, densities=tuple(densities)), joint=False, tol=tol)
