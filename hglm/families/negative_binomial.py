"""The negative binomial family, with variance μ + α μ²."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betainc

from hglm._typing import Floats
from hglm.families.base import Family, Triple
from hglm.families.effects import Distribution, Multiplicative
from hglm.families.special import counted, factorial_excess, log_ratio, stirling_error

# Stands for α = 0 in the formulas, which divide by it.
_TINY = 1e-30
# Up to this count the plain formula keeps twelve digits, and is several times quicker.
_MODEST_COUNT = 100


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """An overdispersed count divided by its weight."""

    alpha: float = 1.0
    name = "negative_binomial"
    has_scale = False
    exposure_is_offset = True

    @property
    def default_effects(self) -> Distribution | None:
        return Multiplicative(1.0) if self.link.name == "log" else None

    @property
    def parameters(self) -> dict[str, float]:
        return {"alpha": self.alpha}

    def search_range(self, unit: float) -> tuple[float, float, float]:
        return float(np.log1p(0.5 * unit)), 0.0, float(np.log1p(1e5 * unit))

    def at_search_point(self, x: float, unit: float) -> Family:
        """Take x as the log of the variance over the mean, so that Poisson is the bound x = 0."""
        return replace(self, alpha=float(np.expm1(x)) / unit)

    def jacobian(self, y: Floats) -> Floats:
        return np.zeros_like(y)

    def variance(self, mu: Floats) -> Floats:
        return mu + self.alpha * mu**2

    def variance_derivatives(self, mu: Floats) -> tuple[Floats, Floats]:
        return (1 + 2 * self.alpha * mu) / self.variance(mu), 2 * self.alpha / self.variance(mu)

    def kernel(self, y: Floats, mu: Floats) -> Floats:
        """Give minus half the deviance, from ratios, so that huge counts do not cancel."""
        alpha = self.alpha or _TINY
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
        size = precision[positive] / (self.alpha or _TINY)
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
        alpha = self.alpha or _TINY
        kernel = y * (eta - np.log(np.maximum(y, _TINY)))
        kernel -= (y + 1 / alpha) * (np.log1p(alpha * mu) - np.log1p(alpha * y))
        return kernel, (y - mu) * damping, curvature

    def kernel_in_eta(self, y: Floats, eta: Floats) -> Floats:
        if self.link.name != "log":
            return super().kernel_in_eta(y, eta)
        alpha = self.alpha or _TINY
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
        size = precision / (self.alpha or _TINY)
        return rng.poisson(precision * mu * rng.gamma(size, 1 / size)) / precision

    def cdf(self, y: Floats, mu: Floats, precision: Floats) -> tuple[Floats, Floats]:
        alpha = max(self.alpha, 1e-9)
        return counted(
            lambda k: betainc(precision / alpha, k + 1, 1 / (1 + alpha * mu)), y * precision
        )
