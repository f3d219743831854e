"""Counts that are known not to be zero. μ is the mean that they would have with their zeros."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from hglm._typing import Bools, Floats
from hglm.families.base import ByDensity, Family, Overdispersed
from hglm.families.negative_binomial import LinearNegativeBinomial, NegativeBinomial
from hglm.families.power import Poisson
from hglm.families.special import composed, normal_average

# Less than this chance of a count is lost in the rounding of a sum of chances.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Truncated(ByDensity):
    """The density f(y) / (1 − f(0)), for that of the `whole` family. The link is log."""

    has_scale = False
    truncated = True
    support = "positive"

    @property
    @abstractmethod
    def whole(self) -> Family:
        """The family with its zeros."""

    def allows(self, y: Floats) -> Bools:
        return y > 0

    def jacobian(self, y: Floats) -> Floats:
        return np.zeros_like(y)

    def parameter_unit(self, mean_response: float, mean_weight: float) -> float:
        return 1.0

    def variance(self, mu: Floats) -> Floats:
        return self.whole.variance(mu)

    def variance_derivatives(self, mu: Floats) -> tuple[Floats, Floats]:
        return self.whole.variance_derivatives(mu)

    def mean(self, eta: Floats, variance: Floats | None, precision: Floats) -> Floats:
        """Give the mean of μ, and that of what truncation adds, which is bounded."""

        def added(eta: Floats) -> Floats:
            return np.exp(eta) / np.expm1(-self._log_zero(eta, precision)[0])

        with np.errstate(over="ignore"):
            if variance is None:
                return np.exp(eta) + added(eta)
            return np.exp(eta + variance / 2) + normal_average(added, eta, variance, 10)

    def row_variance(self, mu: Floats, precision: Floats) -> Floats:
        kept = self._kept(mu, precision)
        second_moment = (self.whole.row_variance(mu, precision) + mu**2) / kept
        return np.maximum(second_moment - (mu / kept) ** 2, 0.0)

    def log_density(self, y: Floats, eta: Floats, precision: Floats, order: int) -> Floats:
        log_zero = self._log_zero(eta, precision, order)
        odds = 1 / np.expm1(-log_zero[0])
        # −log(1 − exp z), and its derivatives in z = log f(0).
        in_z = [np.log1p(odds), odds, odds * (1 + odds), odds * (1 + odds) * (1 + 2 * odds)]
        adjustment = composed(np.array(in_z[: order + 1]), log_zero[1:])
        return self.whole.log_density(y, eta, precision, order) + adjustment

    def sample(self, rng: np.random.Generator, mu: Floats, precision: Floats) -> Floats:
        """Draw from the whole family, and replace each zero by inverting the distribution."""
        y = self.whole.sample(rng, mu, precision)
        rows = np.flatnonzero(y == 0)
        kept = self._kept(mu[rows], precision[rows])
        left = rng.random(len(rows))
        count = 0
        while len(rows):
            count += 1
            y[rows] = count / precision[rows]
            log_chance = self.whole.log_density(y[rows], np.log(mu[rows]), precision[rows], 0)[0]
            chance = np.exp(log_chance) / kept
            left -= chance
            going_on = (left > 0) & (chance > _ROUNDING)
            rows, left, kept = rows[going_on], left[going_on], kept[going_on]
        return y

    def cdf(self, y: Floats, mu: Floats, precision: Floats) -> tuple[Floats, Floats]:
        beyond = 1 - np.array(self.whole.cdf(y, mu, precision))
        below, up_to = np.clip(1 - beyond / self._kept(mu, precision), 0.0, 1.0)
        return below, up_to

    def _log_zero(self, eta: Floats, precision: Floats, order: int = 0) -> Floats:
        return self.whole.log_density(np.zeros_like(eta), eta, precision, order)

    def _kept(self, mu: Floats, precision: Floats) -> Floats:
        return -np.expm1(self._log_zero(np.log(mu), precision)[0])


@dataclass(frozen=True)
class TruncatedPoisson(Truncated):
    """Poisson's."""

    name = "truncated_poisson"

    @property
    def whole(self) -> Family:
        return Poisson(self.link)


@dataclass(frozen=True)
class TruncatedNegativeBinomial(Truncated, Overdispersed):
    """The negative binomial's."""

    name = "truncated_negative_binomial"
    limit = "truncated_poisson"
    exposure_is_offset = True

    @property
    def whole(self) -> Family:
        return NegativeBinomial(self.link, self.alpha)


@dataclass(frozen=True)
class TruncatedLinearNegativeBinomial(Truncated, Overdispersed):
    """That of the negative binomial whose variance is linear in μ."""

    name = "truncated_negative_binomial_1"
    largest_alpha = LinearNegativeBinomial.largest_alpha
    limit = "truncated_poisson"

    @property
    def whole(self) -> Family:
        return LinearNegativeBinomial(self.link, self.alpha)
