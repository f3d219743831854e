"""The thin-level correction: what Laplace's approximation misses in each conjugate level."""

from dataclasses import dataclass

import numpy as np

from hglm._typing import Floats
from hglm.families import Multiplicative
from hglm.solver.expansion import dot
from hglm.solver.likelihood import Dispersions, HLikelihood, Mode
from hglm.solver.priors import ScalarDensity

_POWER_STEP = 1e-4


@dataclass(frozen=True)
class Correction:
    """The sum of the c_j, and its derivative in each diagonal entry of H.

    At the mode c_j is a function of H_jj alone, so it is differentiated just as the log
    determinant is, and costs no pass over the rows.
    """

    value: float
    slopes: Floats
    #: Its derivative in the Tweedie power at a given H, where that power is estimated.
    in_power: float


def correction(h: HLikelihood, mode: Mode, at: Dispersions, terms: list[int]) -> Correction:
    """Evaluate the correction of the given conjugate multiplicative terms."""
    value = 0.0
    in_power = 0.0
    slopes = np.zeros(h.size)
    curvature = h.diagonal(mode.data)
    for k in terms:
        density, span = at.densities[k], h.spans[k]
        assert isinstance(density, ScalarDensity)
        effects = density.distribution
        assert isinstance(effects, Multiplicative)
        b = expected_part(effects.power, mode.data.gradient[span], curvature[span])
        b += density.alpha * np.exp((2 - effects.power) * mode.coef[span])
        error, slopes[span] = effects.laplace_error(b)
        # b, unlike H_jj, has the gradient left at an inexact mode taken out of it.
        value += float(error.sum()) - effects.tilt * dot(slopes[span], mode.gradient[span])
        if at.response.family.free:
            below, above = (
                Multiplicative(effects.power + step).laplace_error(b)[0].sum()
                for step in (-_POWER_STEP, _POWER_STEP)
            )
            # At a given H_jj, b = H_jj − (p − 1)² moves too.
            in_power += (above - below) / (2 * _POWER_STEP) + 2 * effects.tilt * slopes[span].sum()
    return Correction(value, slopes, in_power)


def expected_part(power: float, score: Floats, curvature: Floats) -> Floats:
    """Give each level's Σ w μ^(2−p) / φ from the data's score and curvature, under a log link."""
    return np.maximum(curvature - (power - 1) * score, 0.0)
