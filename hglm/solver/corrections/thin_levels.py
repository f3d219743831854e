"""The thin-level correction: what Laplace misses in each conjugate level. Equation (14)."""

from dataclasses import replace

import numpy as np

from hglm._typing import Floats
from hglm.families import Multiplicative
from hglm.linalg.expansion import dot
from hglm.solver.corrections.base import Correction, CorrectionAtMode, LevelMoments, Partials
from hglm.solver.credibility import credibility_coefficients, expected_part
from hglm.solver.h_likelihood import Diagonals, HLikelihood
from hglm.solver.mode import Mode
from hglm.solver.parameters import Dispersions, Parameters
from hglm.terms.independent import ScalarDensity

# The step of a central difference in the Tweedie power. The integral's table is smooth to 1e-10.
_POWER_STEP = 1e-4


def thin_level_correction(
    effects: Multiplicative, expected: Floats, alpha: Floats, v: Floats
) -> tuple[Floats, Floats]:
    """Give equation (14), c_j = log ∫ exp h dv_j − [h + ½ log(2π / H_jj)], for each of q levels.

    All other coefficients stay at the mode. The integral then depends on one number for a level,
    b = Σ w μ^(2−p) / φ + α u^(2−p) = H_jj − (p − 1)², with u = exp v and p the variance power.

    Parameters
    ----------
    expected : (q,) array
        The sum in b, from `expected_part`.
    alpha : (1,) or (q,) array
        1/λ.

    Returns
    -------
    c, slope : (q,) arrays
        The corrections, and their derivatives in b, and so in H_jj.
    """
    return effects.laplace_error(_b(effects.power, expected, alpha, v))


class ThinLevels(Correction):
    """The sum of the c_j over conjugate multiplicative terms, given by their numbers."""

    name = "closed_form"

    def __init__(self, h: HLikelihood, parameters: Parameters, terms: list[int]) -> None:
        self.h = h
        self.parameters = parameters
        self.terms = terms

    @property
    def description(self) -> str:
        # With one term the levels are independent, so their own integrals are the whole.
        return "exact" if len(self.parameters.priors) == 1 else "corrected Laplace"

    def at_mode(
        self, mode: Mode, dispersions: Dispersions, theta: Floats, tol: float
    ) -> CorrectionAtMode:
        return _ThinLevelsAtMode(self, mode, dispersions, theta)


class _ThinLevelsAtMode(CorrectionAtMode):
    """At the mode c_j is a function of H_jj alone, and of the Tweedie power if that is free."""

    def __init__(
        self, correction: ThinLevels, mode: Mode, dispersions: Dispersions, theta: Floats
    ) -> None:
        h = correction.h
        self._correction = correction
        self._mode = mode
        self._dispersions = dispersions
        self._size = h.size
        self._parameters = correction.parameters
        self._theta = theta
        self._in_power = 0.0
        in_diagonal = np.zeros(h.size)
        self.in_diagonal = Diagonals(in_diagonal, in_diagonal)
        curvature = h.diagonal(mode.data)
        for k in correction.terms:
            density = dispersions.densities[k]
            span = h.spans[k]
            assert isinstance(density, ScalarDensity)
            effects = density.distribution
            assert isinstance(effects, Multiplicative)
            v = mode.coef[span]
            expected = expected_part(effects.power, mode.data.gradient[span], curvature[span])
            corrections, slopes = thin_level_correction(effects, expected, density.alpha, v)
            in_diagonal[span] = slopes
            # b, unlike H_jj, has the gradient left at an inexact mode taken out of it.
            left_over = -effects.jacobian_slope * dot(slopes, mode.gradient[span])
            self.value += float(corrections.sum()) + left_over
            if self._parameters.family.free:
                b = _b(effects.power, expected, density.alpha, v)
                self._in_power += _in_power(effects.power, b, slopes)

    def partials(self, h_in_theta: Floats, laplace_marginal: Partials | None) -> Partials | None:
        parameters = self._parameters
        if not parameters.family.free:
            return None
        # The power is linear in its entry of θ.
        k = parameters.of_family
        here, beyond = (
            parameters.family.at_search_point(self._theta[k] + step, parameters.family_unit)
            for step in (0, 1)
        )
        in_theta = np.zeros_like(self._theta)
        in_theta[k] = self._in_power * (beyond.parameters["power"] - here.parameters["power"])
        return Partials(np.zeros(self._size), in_theta)

    def moments(self) -> LevelMoments:
        h = self._correction.h
        mode = self._mode
        known = np.zeros(h.size, dtype=bool)
        for k in self._correction.terms:
            known[h.spans[k]] = True
        variances = np.where(known, 1 / h.whole_diagonal(mode), 0.0)
        # Only log E exp v is ever used, and the credibility estimate gives it exactly.
        log_means = credibility_coefficients(h, mode, self._dispersions)
        shifts = log_means - mode.coef - variances / 2
        laplace = Diagonals(variances, variances)
        return replace(LevelMoments.zeros(h.size), laplace=laplace, shifts=shifts)


def _b(power: float, expected: Floats, alpha: Floats, v: Floats) -> Floats:
    return expected + alpha * np.exp((2 - power) * v)


def _in_power(power: float, b: Floats, slopes: Floats) -> float:
    """Differentiate Σ c_j in the power at given H_jj, where b = H_jj − (p − 1)² moves too."""
    below, above = (
        Multiplicative(power + step).laplace_error(b)[0].sum()
        for step in (-_POWER_STEP, _POWER_STEP)
    )
    return float((above - below) / (2 * _POWER_STEP) - 2 * (power - 1) * slopes.sum())
