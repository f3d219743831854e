"""The credibility estimates of conjugate multiplicative terms, which `predict` applies."""

from dataclasses import dataclass, replace

import numpy as np

from hglm._typing import Floats
from hglm.families import Multiplicative
from hglm.solver.h_likelihood import HLikelihood
from hglm.solver.mode import Mode, find_mode
from hglm.solver.parameters import Dispersions
from hglm.terms.independent import ScalarDensity


@dataclass(frozen=True)
class _WithoutJacobian(Multiplicative):
    """The density on the canonical scale, up to a constant. Its mode is the posterior mean."""

    @property
    def jacobian_slope(self) -> float:
        return 0.0

    def excess(self, alpha: Floats) -> tuple[Floats, Floats]:
        return np.zeros_like(alpha), np.zeros_like(alpha)


def expected_part(power: float, score: Floats, curvature: Floats) -> Floats:
    """Give each level's Σ w μ^(2−p) / φ from the data's score and curvature, under a log link."""
    return np.maximum(curvature - (power - 1) * score, 0.0)


def conjugate_densities(dispersions: Dispersions) -> dict[int, ScalarDensity]:
    """Give the densities of the conjugate multiplicative terms, by their numbers."""
    conjugate = dispersions.response.family.conjugate
    return {
        k: density
        for k, density in enumerate(dispersions.densities)
        if isinstance(conjugate, Multiplicative)
        and isinstance(density, ScalarDensity)
        and density.distribution == conjugate
    }


def credibility_coefficients(h: HLikelihood, mode: Mode, dispersions: Dispersions) -> Floats:
    """Replace each conjugate effect's mode by the log of its mean, given all the other modes.

    That mean is u = (Σ w y μ^(1−p) / φ + α) / (Σ w μ^(2−p) / φ + α), with μ the mean without the
    level's own effect (Ohlsson and Johansson, 2006).
    """
    coef = mode.coef.copy()
    curvature = h.diagonal(mode.data)
    for k, density in conjugate_densities(dispersions).items():
        assert isinstance(density.distribution, Multiplicative)
        power = density.distribution.power
        span = h.spans[k]
        expected = expected_part(power, mode.data.gradient[span], curvature[span])
        observed = np.maximum(expected + mode.data.gradient[span], 0.0)
        numerator = observed * np.exp((power - 1) * coef[span]) + density.alpha
        denominator = expected * np.exp((power - 2) * coef[span]) + density.alpha
        coef[span] = np.log(numerator / denominator)
    return coef


def joint_credibility(
    h: HLikelihood, mode: Mode, dispersions: Dispersions, tol: float
) -> Mode | None:
    """Find effects that are each the credibility estimate given the others, with β held."""
    densities = list(dispersions.densities)
    for k, density in conjugate_densities(dispersions).items():
        assert isinstance(density.distribution, Multiplicative)
        canonical = _WithoutJacobian(density.distribution.power)
        densities[k] = ScalarDensity(canonical, density.alpha, density.log_slopes)
    start = credibility_coefficients(h, mode, dispersions)
    return find_mode(
        h, start, replace(dispersions, densities=tuple(densities)), joint_mode=False, tol=tol
    )
