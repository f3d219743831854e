"""The beta family, for shares, and the beta-binomial, for overdispersed counts of trials."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from hglm._typing import Bools, Floats
from hglm.families.base import ByDensity, Family, Overdispersed
from hglm.families.binomial import Binomial
from hglm.families.effects import Distribution
from hglm.families.links import Link
from hglm.families.quasi import QuasiBinomial
from hglm.families.special import LOG_2PI, composed, counted, rising_excess, stirling_error


def _outcomes(link: Link, y: Floats, eta: Floats) -> Iterator[tuple[Floats, Floats, list[Floats]]]:
    """Give for successes and then failures their share, their chance, and its log's derivatives."""
    eta = link.restrict(eta)
    derivatives = np.array(link.derivatives(eta))
    for share, chance, sign in ((y, link.inverse(eta), 1), (1 - y, link.complement(eta), -1)):
        r1, r2, r3 = sign * derivatives / chance
        yield share, chance, [r1, r2 - r1**2, r3 - r1 * (3 * r2 - 2 * r1**2)]


@dataclass(frozen=True)
class _Proportion(ByDensity, Binomial):
    """Has the binomial's links, variance function and loading, but nothing that is conjugate."""

    @property
    def conjugate(self) -> Distribution | None:
        return None

    @property
    def canonical(self) -> bool:
        return False

    def expected_curvature(self, eta: Floats) -> Floats:
        return Binomial(self.link).expected_curvature(eta)


@dataclass(frozen=True)
class BetaResponse(_Proportion):
    """A share with the shapes p μ and p (1 − μ), for the precision p = w/φ."""

    name = "beta"
    has_scale = True
    support = "above 0 and below 1"

    @property
    def easier(self) -> Family:
        return QuasiBinomial(self.link)

    def allows(self, y: Floats) -> Bools:
        return (y > 0) & (y < 1)

    def jacobian(self, y: Floats) -> Floats:
        return np.ones_like(y)

    def row_variance(self, mu: Floats, precision: Floats) -> Floats:
        return self.variance(mu) / (1 + precision)

    def log_density(self, y: Floats, eta: Floats, precision: Floats, order: int) -> Floats:
        """Write each log Γ by Stirling's series, so that a high precision loses no digits."""
        found = np.zeros((order + 1, len(y)))
        found[0] = (np.log(precision) - LOG_2PI) / 2 + stirling_error(precision)
        for share, chance, in_eta in _outcomes(self.link, y, eta):
            shape = precision * chance
            gap = np.log(share / chance)
            own = np.array([shape * (gap - j) - stirling_error(shape, j) for j in range(order + 1)])
            own[0] += np.log(chance) / 2 - np.log(share)
            own[1:2] += 0.5
            found += composed(own, in_eta)
        return found

    def sample(self, rng: np.random.Generator, mu: Floats, precision: Floats) -> Floats:
        return np.clip(rng.beta(precision * mu, precision * (1 - mu)), 1e-300, 1 - 1e-16)

    def cdf(self, y: Floats, mu: Floats, precision: Floats) -> tuple[Floats, Floats]:
        probability = special.betainc(precision * mu, precision * (1 - mu), y)
        return probability, probability


@dataclass(frozen=True)
class BetaBinomial(_Proportion, Overdispersed):
    """Successes over n trials, at a chance that is beta with the shapes μ / α and (1 − μ) / α."""

    name = "beta_binomial"
    limit = "binomial"

    def parameter_unit(self, mean_response: float, mean_weight: float) -> float:
        return mean_weight

    def search_box(self, unit: float) -> Floats:
        return np.log1p([[min(0.1 * unit, 1.0), 0.0, 1e3 * unit]])

    def row_variance(self, mu: Floats, precision: Floats) -> Floats:
        return self.variance(mu) / precision * (1 + self.alpha * precision) / (1 + self.alpha)

    def log_density(self, y: Floats, eta: Floats, precision: Floats, order: int) -> Floats:
        alpha = self.positive_alpha
        found = np.zeros((order + 1, len(y)))
        found[0] = special.gammaln(precision + 1) - rising_excess(1 / alpha, precision)[0]
        for share, chance, in_eta in _outcomes(self.link, y, eta):
            count = share * precision
            own = rising_excess(chance / alpha, count, order)
            own[0] += special.xlogy(count, chance) - special.gammaln(count + 1)
            own[1:2] += count
            found += composed(own, in_eta)
        return found

    def sample(self, rng: np.random.Generator, mu: Floats, precision: Floats) -> Floats:
        alpha = np.maximum(self.alpha, 1e-12)
        return Binomial.sample(self, rng, rng.beta(mu / alpha, (1 - mu) / alpha), precision)

    def cdf(self, y: Floats, mu: Floats, precision: Floats) -> tuple[Floats, Floats]:
        from scipy.stats import betabinom

        alpha = np.maximum(self.alpha, 1e-8)
        shapes = np.rint(precision), mu / alpha, (1 - mu) / alpha
        return counted(lambda k: betabinom.cdf(k, *shapes), y * precision)
