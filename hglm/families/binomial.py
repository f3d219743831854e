"""The binomial family: a proportion, weighted by its trials."""

import numpy as np
from scipy.special import betainc, xlogy

from hglm._typing import Bools, Floats
from hglm.errors import ModelError
from hglm.families.base import Family, Triple
from hglm.families.effects import Beta, Distribution
from hglm.families.special import counted, factorial_excess


class Binomial(Family):
    """Successes divided by trials."""

    name = "binomial"
    default_link = "logit"
    has_scale = False
    support = "between 0 and 1 (a proportion; give counts as cbind(successes, failures))"

    @property
    def conjugate(self) -> Distribution | None:
        return Beta() if self.link.name == "logit" else None

    @property
    def canonical(self) -> bool:
        return self.link.name == "logit"

    def allows(self, y: Floats) -> Bools:
        return (y >= 0) & (y <= 1)

    def jacobian(self, y: Floats) -> Floats:
        return np.zeros_like(y)

    def loaded(self, mu: Floats, factor: float) -> Floats:
        """Load the odds, so that a probability stays below one."""
        return mu if factor == 1 else factor * mu / (1 + (factor - 1) * mu)

    def loading_slope(self, mu: Floats, factor: float) -> Floats | float:
        return factor / (1 + (factor - 1) * mu) ** 2

    def variance(self, mu: Floats) -> Floats:
        return mu * (1 - mu)

    def variance_derivatives(self, mu: Floats) -> tuple[Floats, Floats]:
        return (1 - 2 * mu) / self.variance(mu), -2 / self.variance(mu)

    def kernel(self, y: Floats, mu: Floats) -> Floats:
        return xlogy(y, mu) + xlogy(1 - y, 1 - mu)

    def saturated(self, y: Floats) -> Floats:
        return self.kernel(y, y)

    def normaliser(self, y: Floats, precision: Floats) -> Triple:
        value = np.zeros_like(y)
        mixed = (y > 0) & (y < 1)
        trials = precision[mixed]
        share = y[mixed]
        value[mixed] = factorial_excess(trials) - factorial_excess(trials * share)
        value[mixed] -= factorial_excess(trials * (1 - share))
        return value, np.zeros_like(y), np.zeros_like(y)

    def sample(self, rng: np.random.Generator, mu: Floats, precision: Floats) -> Floats:
        if not np.allclose(precision, trials := np.rint(precision)):
            raise ModelError("Binomial responses can be drawn only for whole numbers of trials.")
        return rng.binomial(trials.astype(int), mu) / trials

    def cdf(self, y: Floats, mu: Floats, precision: Floats) -> tuple[Floats, Floats]:
        def at_most(k: Floats) -> Floats:
            return np.where(
                k < precision, betainc(np.maximum(precision - k, 1e-9), k + 1, 1 - mu), 1.0
            )

        return counted(at_most, y * precision)

    def expand(self, y: Floats, eta: Floats) -> Triple:
        if self.link.name == "logit":
            odds = np.exp(-np.abs(eta))
            likelier = 1 / (1 + odds)
            rarer = odds * likelier
            lead = y - ~np.signbit(eta)
            return lead * eta + np.log(likelier), lead + np.copysign(rarer, eta), rarer * likelier
        kernel, score, curvature, _ = self._by_outcome(y, eta)
        return kernel, score, curvature

    def kernel_in_eta(self, y: Floats, eta: Floats) -> Floats:
        if self.link.name != "logit":
            return super().kernel_in_eta(y, eta)
        return y * eta - np.maximum(eta, 0.0) - np.log(1 + np.exp(-np.abs(eta)))

    def score(self, y: Floats, eta: Floats) -> Floats:
        if self.link.name != "logit":
            return super().score(y, eta)
        return y - 1 / (1 + np.exp(-eta))

    def third(self, y: Floats, eta: Floats) -> Floats:
        if self.link.name == "logit":
            centred = np.tanh(eta / 2)
            return centred * (centred * centred - 1) / 4
        return self._by_outcome(y, eta)[3]

    def expected_curvature(self, eta: Floats) -> Floats:
        return self.expand(self.link.inverse(eta), eta)[2]

    def _by_outcome(self, y: Floats, eta: Floats) -> Floats:
        """Differentiate log μ and log(1 − μ) apart, which stays accurate in both tails."""
        eta = self.link.restrict(eta)
        derivatives = np.array(self.link.derivatives(eta))
        out = np.zeros((4, len(y)))
        for share, chance, sign in (
            (y, self.link.inverse(eta), 1),
            (1 - y, self.link.complement(eta), -1),
        ):
            r1, r2, r3 = sign * derivatives / chance
            third = r1 * (3 * r2 - 2 * r1**2) - r3
            out += share * np.array([np.log(chance), r1, r1**2 - r2, third])
        return out
