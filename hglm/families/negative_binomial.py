"""The negative binomial families, with variance μ + α μ² or μ + α μ."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, gammaln, xlogy

from hglm._typing import Floats
from hglm.families.base import ByDensity, Overdispersed, Triple
from hglm.families.effects import Distribution, Multiplicative
from hglm.families.special import (
    counted,
    factorial_excess,
    log_ratio,
    rising_excess,
    stirling_error,
)

# Up to this count the plain formula keeps twelve digits, and is several times quicker.
_MODEST_COUNT = 100


@dataclass(frozen=True)
class NegativeBinomial(Overdispersed):
    """An overdispersed count divided by its weight."""

    name = "negative_binomial"
    limit = "poisson"
    exposure_is_offset = True

    @property
    def default_effects(self) -> Distribution | None:
        return Multiplicative(1.0) if self.link.name == "log" else None

    def variance(self, mu: Floats) -> Floats:
        return mu + self.alpha * mu**2

    def variance_derivatives(self, mu: Floats) -> tuple[Floats, Floats]:
        return (1 + 2 * self.alpha * mu) / self.variance(mu), 2 * self.alpha / self.variance(mu)

    def kernel(self, y: Floats, mu: Floats) -> Floats:
        """Give minus half the deviance, from ratios, so that huge counts do not cancel."""
        alpha = self.positive_alpha
        positive = np.where(y > 0, y, 1.0)
        mean_factor, count_factor = 1 + alpha * mu, 1 + alpha * y
        first = log_ratio(mu * (1 + alpha * positive), positive * mean_factor, mu - positive)
        first = np.where(y > 0, y * first, 0.0)
        return first - log_ratio(mean_factor, count_factor, alpha * (mu - y)) / alpha

    def saturated(self, y: Floats) -> Floats:
        return np.zeros_like(y)

    def normaliser(self, y: Floats, precision: Floats) -> Triple:
        value = np.zeros_like(y)
        positive = y > 0
        count = (y * precision)[positive]
        size = (precision / self.positive_alpha)[positive]
        value[positive] = stirling_error(count + size) - stirling_error(size)
        value[positive] -= np.log1p(count / size) / 2 + factorial_excess(count)
        return value, np.zeros_like(y), np.zeros_like(y)

    def expand(self, y: Floats, eta: Floats) -> Triple:
        if self.link.name != "log":
            return super().expand(y, eta)
        mu = np.exp(eta)
        damping = 1 / (1 + self.alpha * mu)
        curvature = mu * damping * (1 + self.alpha * y) * damping
        if y.max(initial=0.0) > _MODEST_COUNT:
            return self.kernel(y, mu), (y - mu) * damping, curvature
        alpha = self.positive_alpha
        kernel = y * (eta - np.log(np.maximum(y, 1e-30)))
        kernel -= (y + 1 / alpha) * (np.log1p(alpha * mu) - np.log1p(alpha * y))
        return kernel, (y - mu) * damping, curvature

    def kernel_in_eta(self, y: Floats, eta: Floats) -> Floats:
        if self.link.name != "log":
            return super().kernel_in_eta(y, eta)
        alpha = self.positive_alpha
        return y * eta - (y + 1 / alpha) * np.log1p(alpha * np.exp(eta))

    def score(self, y: Floats, eta: Floats) -> Floats:
        if self.link.name != "log":
            return super().score(y, eta)
        mu = np.exp(eta)
        return (y - mu) / (1 + self.alpha * mu)

    def third(self, y: Floats, eta: Floats) -> Floats:
        if self.link.name != "log":
            return super().third(y, eta)
        mu = np.exp(eta)
        return mu * (1 + self.alpha * y) * (1 - self.alpha * mu) / (1 + self.alpha * mu) ** 3

    def sample(self, rng: np.random.Generator, mu: Floats, precision: Floats) -> Floats:
        size = precision / self.positive_alpha
        return rng.poisson(precision * mu * rng.gamma(size, 1 / size)) / precision

    def cdf(self, y: Floats, mu: Floats, precision: Floats) -> tuple[Floats, Floats]:
        alpha = np.maximum(self.alpha, 1e-9)
        return counted(
            lambda k: betainc(precision / alpha, k + 1, 1 / (1 + alpha * mu)), y * precision
        )


@dataclass(frozen=True)
class LinearNegativeBinomial(ByDensity, Overdispersed):
    """A count divided by its weight, whose variance is 1 + α times Poisson's. The link is log."""

    name = "negative_binomial_1"
    largest_alpha = 1e15  # It grows with the counts.
    limit = "poisson"

    def parameter_unit(self, mean_response: float, mean_weight: float) -> float:
        return 1.0

    def variance(self, mu: Floats) -> Floats:
        return mu * (1 + self.alpha)

    def variance_derivatives(self, mu: Floats) -> tuple[Floats, Floats]:
        return 1 / mu, np.zeros_like(mu)

    def log_density(self, y: Floats, eta: Floats, precision: Floats, order: int) -> Floats:
        """With k claims where m are expected, the gamma that mixes Poisson has the shape m / α."""
        alpha = self.positive_alpha
        count = y * precision
        expected = precision * np.exp(eta)
        found = rising_excess(expected / alpha, count, order) - expected * np.log1p(alpha) / alpha
        found[0] += xlogy(count, expected / (1 + alpha)) - gammaln(count + 1)
        found[1:2] += count
        return found

    def sample(self, rng: np.random.Generator, mu: Floats, precision: Floats) -> Floats:
        alpha = self.positive_alpha
        return rng.poisson(rng.gamma(precision * mu / alpha, alpha)) / precision

    def cdf(self, y: Floats, mu: Floats, precision: Floats) -> tuple[Floats, Floats]:
        alpha = np.maximum(self.alpha, 1e-9)
        shape = precision * mu / alpha
        return counted(lambda k: betainc(shape, k + 1, 1 / (1 + alpha)), y * precision)
