"""Families with variance function μ^p: Gaussian, Poisson, Tweedie, gamma, inverse Gaussian."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from hglm._typing import Bools, Floats
from hglm.families.base import Family, Triple
from hglm.families.effects import Distribution, Multiplicative, Normal
from hglm.families.special import (
    LOG_2PI,
    compound_cdf,
    counted,
    factorial_excess,
    stirling_error,
    tweedie_series,
)


class Gaussian(Family):
    """The normal distribution."""

    name = "gaussian"
    default_link = "identity"
    support = "finite"
    normal = True

    @property
    def quadratic(self) -> bool:
        return self.link.name == "identity"

    @property
    def conjugate(self) -> Distribution | None:
        return Normal() if self.quadratic else None

    def allows(self, y: Floats) -> Bools:
        return np.isfinite(y)

    def variance(self, mu: Floats) -> Floats:
        return np.ones_like(mu)

    def variance_derivatives(self, mu: Floats) -> tuple[Floats, Floats]:
        return np.zeros_like(mu), np.zeros_like(mu)

    def kernel(self, y: Floats, mu: Floats) -> Floats:
        return -0.5 * (y - mu) ** 2

    def saturated(self, y: Floats) -> Floats:
        return np.zeros_like(y)

    def normaliser(self, y: Floats, precision: Floats) -> Triple:
        return saddlepoint(precision)

    def sample(self, rng: np.random.Generator, mu: Floats, precision: Floats) -> Floats:
        return rng.normal(mu, precision**-0.5)

    def cdf(self, y: Floats, mu: Floats, precision: Floats) -> tuple[Floats, Floats]:
        return _no_atom(special.ndtr((y - mu) * np.sqrt(precision)))

    def expand(self, y: Floats, eta: Floats) -> Triple:
        if not self.quadratic:
            return super().expand(y, eta)
        residual = y - eta
        return -0.5 * residual**2, residual, np.ones_like(eta)


@dataclass(frozen=True)
class PowerVariance(Family):
    """A positive mean with variance function μ^power, for power ≥ 1."""

    power: float

    @property
    def conjugate(self) -> Distribution | None:
        return Multiplicative(self.power) if self.link.name == "log" and self.power <= 2 else None

    @property
    def canonical(self) -> bool:
        return self.power == 1 and self.link.name == "log"

    def variance(self, mu: Floats) -> Floats:
        return mu**self.power

    def variance_derivatives(self, mu: Floats) -> tuple[Floats, Floats]:
        return self.power / mu, self.power * (self.power - 1) / mu**2

    def kernel(self, y: Floats, mu: Floats) -> Floats:
        log_mu = np.log(mu)
        return self._kernel(*self.score_parts(y, log_mu), log_mu)

    def saturated(self, y: Floats) -> Floats:
        out = np.zeros_like(y)
        positive = y > 0
        out[positive] = self.kernel(y[positive], y[positive])
        return out

    def expand(self, y: Floats, eta: Floats) -> Triple:
        if self.link.name != "log":
            return super().expand(y, eta)
        a, b = self.score_parts(y, eta)
        p = self.power
        return self._kernel(a, b, eta), a - b, b if p == 1 else (p - 1) * a + (2 - p) * b

    def third(self, y: Floats, eta: Floats) -> Floats:
        if self.link.name != "log":
            return super().third(y, eta)
        a, b = self.score_parts(y, eta)
        return b if self.power == 1 else (2 - self.power) ** 2 * b - (self.power - 1) ** 2 * a

    def score_parts(self, y: Floats, log_mu: Floats) -> tuple[Floats, Floats]:
        """Give y μ^(1−p) and μ^(2−p), whose difference is the score in log μ."""
        if self.power == 1:
            return y, np.exp(log_mu)
        a = y * np.exp((1 - self.power) * log_mu)
        return a, np.ones_like(a) if self.power == 2 else np.exp((2 - self.power) * log_mu)

    def _kernel(self, a: Floats, b: Floats, log_mu: Floats) -> Floats:
        if self.power == 1:
            return a * log_mu - b
        return a / (1 - self.power) - (log_mu if self.power == 2 else b / (2 - self.power))


@dataclass(frozen=True)
class Poisson(PowerVariance):
    """A count divided by its weight."""

    power: float = field(default=1.0, init=False)
    name = "poisson"
    has_scale = False

    def jacobian(self, y: Floats) -> Floats:
        return np.zeros_like(y)

    def normaliser(self, y: Floats, precision: Floats) -> Triple:
        return -factorial_excess(y * precision), np.zeros_like(y), np.zeros_like(y)

    def sample(self, rng: np.random.Generator, mu: Floats, precision: Floats) -> Floats:
        return rng.poisson(precision * mu) / precision

    def cdf(self, y: Floats, mu: Floats, precision: Floats) -> tuple[Floats, Floats]:
        return counted(lambda k: special.pdtr(k, precision * mu), y * precision)


@dataclass(frozen=True)
class Gamma(PowerVariance):
    """The gamma distribution with shape w/φ."""

    power: float = field(default=2.0, init=False)
    name = "gamma"
    support = "positive"

    def allows(self, y: Floats) -> Bools:
        return y > 0

    def normaliser(self, y: Floats, precision: Floats) -> Triple:
        value, slope, _ = saddlepoint(precision)
        # Weights are usually claim counts, with few distinct values.
        shapes, rows = np.unique(precision, return_inverse=True)
        error, first, second = (stirling_error(shapes, order)[rows] for order in range(3))
        return value - np.log(y) - error, slope + first, -second

    def sample(self, rng: np.random.Generator, mu: Floats, precision: Floats) -> Floats:
        return np.maximum(rng.gamma(precision, mu / precision), 1e-300)

    def cdf(self, y: Floats, mu: Floats, precision: Floats) -> tuple[Floats, Floats]:
        return _no_atom(special.gammainc(precision, precision * y / mu))


@dataclass(frozen=True)
class InverseGaussian(PowerVariance):
    """The inverse Gaussian distribution."""

    power: float = field(default=3.0, init=False)
    name = "inverse_gaussian"
    support = "positive"

    @property
    def easier(self) -> Family:
        return Gamma(self.link)

    def allows(self, y: Floats) -> Bools:
        return y > 0

    def normaliser(self, y: Floats, precision: Floats) -> Triple:
        return saddlepoint(precision / y**3)

    def sample(self, rng: np.random.Generator, mu: Floats, precision: Floats) -> Floats:
        return rng.wald(mu, precision)

    def cdf(self, y: Floats, mu: Floats, precision: Floats) -> tuple[Floats, Floats]:
        root = np.sqrt(precision / y)
        second = np.exp(2 * precision / mu + special.log_ndtr(-root * (y / mu + 1)))
        return _no_atom(special.ndtr(root * (y / mu - 1)) + second)


class Tweedie(PowerVariance):
    """A Poisson sum of gamma claims, for 1 < power < 2."""

    name = "tweedie"

    @property
    def parameters(self) -> dict[str, float]:
        return {"power": self.power}

    def jacobian(self, y: Floats) -> Floats:
        return np.sign(y)

    def search_box(self, unit: float) -> Floats:
        # In tenths, since the likelihood changes as much over 0.1 in p as over one in log φ.
        return np.array([[10 * self.power, 10.1, 19.9]])

    def at_search_point(self, x: Floats, unit: float) -> Family:
        return replace(self, power=float(x[0]) / 10)

    def normaliser(self, y: Floats, precision: Floats) -> Triple:
        out = np.zeros((3, len(y)))
        positive = y > 0
        log_y = np.log(y[positive])
        claims = precision[positive] * np.exp((2 - self.power) * log_y) / (2 - self.power)
        value, slope, bend = tweedie_series(claims, self.power)
        out[:, positive] = value - log_y, -slope, bend
        return out[0], out[1], out[2]

    def sample(self, rng: np.random.Generator, mu: Floats, precision: Floats) -> Floats:
        claims, shape, scale = self._compound(mu, precision)
        return rng.gamma(rng.poisson(claims) * shape, scale)

    def cdf(self, y: Floats, mu: Floats, precision: Floats) -> tuple[Floats, Floats]:
        claims, shape, scale = self._compound(mu, precision)
        at_most = np.exp(-claims)
        positive = y > 0
        at_most[positive] += compound_cdf(claims[positive], shape, (y / scale)[positive])
        return at_most * positive, at_most

    def _compound(self, mu: Floats, precision: Floats) -> tuple[Floats, float, Floats]:
        """Give the expected number of claims, and the shape and scale of each."""
        claims = precision * mu ** (2 - self.power) / (2 - self.power)
        shape = (2 - self.power) / (self.power - 1)
        return claims, shape, mu / (claims * shape)


def _no_atom(probability: Floats) -> tuple[Floats, Floats]:
    return probability, probability


def saddlepoint(precision: Floats) -> Triple:
    """Give the normal density at its mean, with two derivatives in log φ."""
    value = (np.log(precision) - LOG_2PI) / 2
    return value, np.full_like(value, -0.5), np.zeros_like(value)
