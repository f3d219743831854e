"""The links of an ordinal response: distributions F of an unseen variable about its centre η."""

from abc import abstractmethod

import numpy as np
from scipy import special

from hglm._typing import Floats
from hglm.families.links import LINKS, Derivatives, Link
from hglm.families.special import LOG_2PI

# An infinite end of a range stands this far out, where every F is zero or one to the last digit.
_FAR = 600.0


class Latent(Link):
    """The variable is η plus an error with the distribution function F, so its μ is η itself."""

    #: The link of P(η + error > 0) = 1 − F(−η), which is that of a binary response.
    exceeding: Link

    def __call__(self, mu: Floats) -> Floats:
        return mu

    def inverse(self, eta: Floats) -> Floats:
        return eta

    def derivatives(self, eta: Floats) -> Derivatives:
        return np.ones_like(eta), np.zeros_like(eta), np.zeros_like(eta)

    def mean_of_normal(self, eta: Floats, variance: Floats) -> Floats:
        return eta

    def quantile(self, chance: Floats) -> Floats:
        """Give F⁻¹."""
        return LINKS[self.name](chance)

    def cdf(self, t: Floats) -> Floats:
        """Give F."""
        return LINKS[self.name].inverse(t)

    def likeliest_middle(self, width: Floats) -> Floats:
        """Give the middle of the range of each width that has the greatest chance."""
        return np.zeros_like(width)

    @abstractmethod
    def log_between(self, low: Floats, high: Floats) -> Floats:
        """Give log P for P = F(high) − F(low), accurately in both tails."""

    @abstractmethod
    def density(self, t: Floats) -> Derivatives:
        """Give log f, f′ / f and f″ / f, for the density f of F."""

    def in_centre(self, low: Floats, high: Floats, order: int) -> list[Floats]:
        """Give ℓ = log [F(high − η) − F(low − η)] and up to three derivatives in η, at zero."""
        value = self.log_between(low, high)
        at_low, at_high = (self._over_chance(end, value) for end in (low, high))
        # The derivatives of P in η, each over P.
        first = at_low[0] - at_high[0]
        second = at_high[1] - at_low[1]
        found = [value, first, second - first**2]
        if order == 3:
            found.append(at_low[2] - at_high[2] - first * (3 * second - 2 * first**2))
        return found[: order + 1]

    def in_ends(self, low: Floats, high: Floats, order: int) -> Floats:
        """Differentiate ℓ, and up to two of its derivatives in η, in `low` and then in `high`."""
        value = self.log_between(low, high)
        at_low, at_high = (self._over_chance(end, value) for end in (low, high))
        if not order:
            return np.array([[-at_low[0]], [at_high[0]]])
        first = at_low[0] - at_high[0]
        second = at_high[1] - at_low[1]
        found = []
        for sign, (ratio, slope, bend) in ((-1, at_low), (1, at_high)):
            of_first = -slope - first * ratio
            found.append(sign * np.array([ratio, of_first, bend - second * ratio]))
            found[-1][2] -= 2 * first * found[-1][1]
        return np.array(found)[:, : order + 1]

    def _over_chance(self, t: Floats, log_chance: Floats) -> Derivatives:
        """Give f / P, f′ / P and f″ / P at an end t of a range whose chance is P."""
        log_density, first, second = self.density(np.clip(t, -_FAR, _FAR))
        ratio = np.exp(log_density - log_chance) * np.isfinite(t)
        return ratio, ratio * first, ratio * second


class _Logistic(Latent):
    name = "logit"
    exceeding = LINKS["logit"]

    def log_between(self, low: Floats, high: Floats) -> Floats:
        """Use that P = F(high) F(−low) (1 − exp(low − high))."""
        beyond = np.maximum(low, 0.0) - np.minimum(high, 0.0)
        near = (1 + np.exp(-np.abs(low))) * (1 + np.exp(-np.abs(high)))
        return np.log(-np.expm1(low - high) / near) - beyond

    def density(self, t: Floats) -> Derivatives:
        log_density = -np.abs(t) - 2 * np.log1p(np.exp(-np.abs(t)))
        return log_density, -np.tanh(t / 2), 1 - 6 * np.exp(log_density)

    def in_centre(self, low: Floats, high: Floats, order: int) -> list[Floats]:
        """Differentiate the two factors of P that depend on η, each by itself."""
        found = [self.log_between(low, high)]
        if order:
            centred = np.tanh(low / 2), np.tanh(high / 2)
            densities = [(1 - x * x) / 4 for x in centred]
            found += [(centred[0] + centred[1]) / 2, -densities[0] - densities[1]]
            if order == 3:
                found.append(-densities[0] * centred[0] - densities[1] * centred[1])
        return found[: order + 1]

    def in_ends(self, low: Floats, high: Floats, order: int) -> Floats:
        centred = np.tanh(np.array([low, high]) / 2)
        found = np.empty((2, 3 if order else 1, len(low)))
        of_gap = 1 / np.expm1(np.minimum(high - low, _FAR))
        found[0, 0] = -(1 + centred[0]) / 2 - of_gap
        found[1, 0] = (1 - centred[1]) / 2 + of_gap
        if order:
            found[:, 1] = (1 - centred**2) / 4
            found[:, 2] = found[:, 1] * centred
        return found[:, : order + 1]


class _StandardNormal(Latent):
    name = "probit"
    exceeding = LINKS["probit"]

    def log_between(self, low: Floats, high: Floats) -> Floats:
        """Mirror a range that lies above zero, where F would round to one."""
        nearer = special.log_ndtr(np.minimum(high, -low))
        further = special.log_ndtr(np.minimum(low, -high))
        return nearer + np.log(-np.expm1(further - nearer))

    def density(self, t: Floats) -> Derivatives:
        return -(t * t + LOG_2PI) / 2, -t, t * t - 1


class _LogLog(Link):
    """μ = exp(−exp(−η)): the complementary log-log link, seen from the other side."""

    name = "loglog"

    def __call__(self, mu: Floats) -> Floats:
        return -np.log(-np.log(mu))

    def inverse(self, eta: Floats) -> Floats:
        return np.exp(-np.exp(-np.maximum(eta, -_FAR)))

    def derivatives(self, eta: Floats) -> Derivatives:
        first, second, third = LINKS["cloglog"].derivatives(-eta)
        return first, -second, third


class _LeastExtreme(Latent):
    name = "cloglog"
    exceeding = _LogLog()

    def likeliest_middle(self, width: Floats) -> Floats:
        return np.log(width / -np.expm1(-width)) - width / 2

    def log_between(self, low: Floats, high: Floats) -> Floats:
        """Use that 1 − F(t) = exp(−exp t)."""
        before, after = (np.exp(np.minimum(end, _FAR)) for end in (low, high))
        return np.log(-np.expm1(before - after)) - before

    def density(self, t: Floats) -> Derivatives:
        hazard = np.exp(np.minimum(t, _FAR / 2))
        return t - hazard, 1 - hazard, (1 - hazard) ** 2 - hazard


LATENT_LINKS: dict[str, Latent] = {
    link.name: link for link in (_Logistic(), _StandardNormal(), _LeastExtreme())
}
