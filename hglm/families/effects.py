"""Distributions of scalar random effects, on the scale of v.

With α = 1/λ, each has log f(v) = −α k(v) + J v − ½ log(2π / α κ) − excess(α). Here k is half a unit
deviance, with k(0) = k′(0) = 0 and k″(0) = κ. J is the `jacobian_slope`, from the change of scale
to v, and the excess vanishes as α grows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np
from scipy import special

from hglm._typing import Floats
from hglm.families.special import LOG_2PI, power_integral, stirling_error

# The square of its exponential is still finite.
_LARGEST_EXPONENT = 300.0


@dataclass(frozen=True)
class Distribution(ABC):
    """The distribution of one effect."""

    kappa: ClassVar[float] = 1.0
    #: The largest λ that a fit may reach.
    largest: ClassVar[float] = 1e4

    @property
    @abstractmethod
    def name(self) -> str:
        """The name that the `random` option takes."""

    @property
    def jacobian_slope(self) -> float:
        """The Jacobian's coefficient of v, from the canonical scale."""
        return 0.0

    @abstractmethod
    def expand(self, v: Floats) -> tuple[Floats, Floats, Floats]:
        """Give k and its first two derivatives."""

    @abstractmethod
    def penalty(self, v: Floats) -> Floats:
        """Give k alone."""

    @abstractmethod
    def third(self, v: Floats) -> Floats:
        """Give the third derivative of k."""

    @abstractmethod
    def excess(self, alpha: Floats) -> tuple[Floats, Floats]:
        """Give the excess and its derivative in log α."""

    def mode(self, alpha: Floats) -> Floats:
        """Give the most likely v."""
        return np.zeros_like(alpha)

    def quantile(self, error: Floats, probability: Floats | float) -> Floats:
        """Give a quantile of an effect less its mode, given the data, from its standard error."""
        return special.ndtri(probability) * error

    @abstractmethod
    def mean_exp(self, variance: Floats) -> Floats:
        """Give E exp(v) at λ = `variance`."""

    def concentration(self, variance: float) -> float:
        """Give (E u)² / E u² for u = exp(v) at λ = `variance`: zero if u has no variance."""
        alpha = np.array([1 / variance])
        v = self.grid(alpha, least=1000)[0]
        log_mass = self.logpdf(v, alpha)
        total, first, second = (special.logsumexp(log_mass + k * v) for k in range(3))
        return float(np.exp(2 * first - second - total))

    def variance(self, dispersion: float) -> float:
        """Give the variance of v at λ = `dispersion`."""
        alpha = np.array([1 / dispersion])
        v = self.grid(alpha, least=1000)[0]
        mass = special.softmax(self.logpdf(v, alpha))
        return float(mass @ np.square(v - mass @ v))

    def ppf(self, probability: Floats, alpha: Floats) -> Floats:
        """Give quantiles of v, each at its own α."""
        out = np.empty(len(probability))
        for value in np.unique(alpha):
            v = self.grid(own := np.array([value]), least=4000)[0]
            mass = np.exp(self.logpdf(v, own))
            out[alpha == value] = np.interp(
                probability[alpha == value], (mass.cumsum() - mass / 2) / mass.sum(), v
            )
        return out

    def log_constant(self, alpha: Floats) -> Floats:
        """Give the log of the integral that normalises the density."""
        return (LOG_2PI - np.log(alpha * self.kappa)) / 2 + self.excess(alpha)[0]

    def logpdf(self, v: Floats, alpha: Floats) -> Floats:
        """Give log f(v)."""
        return self.jacobian_slope * v - alpha * self.penalty(v) - self.log_constant(alpha)

    def grid(self, alpha: Floats, least: int = 100) -> Floats:
        """Give, for each α, equally spaced v on which sums are integrals up to rounding."""

        def kernel(v: Floats) -> Floats:
            with np.errstate(over="ignore"):
                return self.jacobian_slope * v - alpha * self.penalty(v)

        mode = self.mode(alpha)
        floor = kernel(mode) - 38
        ends = np.outer([-1, 1], np.minimum(1 / np.sqrt(alpha), 1.0))
        while (short := kernel(mode + ends) > floor).any():
            ends[short] *= 1.25
        count = int(np.clip((ends[1] - ends[0]).max() / 0.3, least, 4000))
        return np.linspace(mode + ends[0], mode + ends[1], count, axis=-1)


class Normal(Distribution):
    """v is N(0, λ)."""

    name = "normal"
    largest = np.inf

    def expand(self, v: Floats) -> tuple[Floats, Floats, Floats]:
        return self.penalty(v), v, np.ones_like(v)

    def penalty(self, v: Floats) -> Floats:
        return v * v / 2

    def third(self, v: Floats) -> Floats:
        return np.zeros_like(v)

    def excess(self, alpha: Floats) -> tuple[Floats, Floats]:
        return np.zeros_like(alpha), np.zeros_like(alpha)

    def mean_exp(self, variance: Floats) -> Floats:
        return np.exp(variance / 2)

    def concentration(self, variance: float) -> float:
        return float(np.exp(-variance))

    def ppf(self, probability: Floats, alpha: Floats) -> Floats:
        return special.ndtri(probability) / np.sqrt(alpha)


class Beta(Distribution):
    """v is the logit of a Beta(α/2, α/2) variable."""

    name = "beta"
    kappa = 0.25

    def expand(self, v: Floats) -> tuple[Floats, Floats, Floats]:
        cosh = np.cosh(np.minimum(np.abs(v) / 2, _LARGEST_EXPONENT))
        return self.penalty(v), np.tanh(v / 2) / 2, 0.25 / cosh**2

    def penalty(self, v: Floats) -> Floats:
        """Give k = log cosh(v/2), with all its digits near zero."""
        half = np.abs(v) / 2
        near = np.minimum(half, _LARGEST_EXPONENT)
        return np.log1p(2 * np.sinh(near / 2) ** 2) + (half - near)

    def third(self, v: Floats) -> Floats:
        _, slope, curvature = self.expand(v)
        return -2 * slope * curvature

    def excess(self, alpha: Floats) -> tuple[Floats, Floats]:
        value, slope = (2 * stirling_error(alpha / 2, k) - stirling_error(alpha, k) for k in (0, 1))
        return value, slope

    def mean_exp(self, variance: Floats) -> Floats:
        return np.where(variance < 0.5, 1 / (1 - 2 * np.minimum(variance, 0.5 - 1e-16)), np.inf)

    def ppf(self, probability: Floats, alpha: Floats) -> Floats:
        # By symmetry, from the lower tail, where a small share keeps its digits.
        share = special.betaincinv(alpha / 2, alpha / 2, np.minimum(probability, 1 - probability))
        return np.sign(0.5 - probability) * special.logit(np.maximum(share, 1e-300))

    def concentration(self, variance: float) -> float:
        return (1 - 4 * variance) / (1 - 4 * variance**2) if variance < 0.25 else 0.0


@dataclass(frozen=True)
class Multiplicative(Distribution):
    """v = log u with E u = 1, conjugate to the variance function μ^power, 1 ≤ power ≤ 2.

    The two ends are the gamma and the inverse gamma (Ohlsson and Johansson, 2.12).
    """

    power: float

    @property
    def name(self) -> str:
        return {1.0: "gamma", 2.0: "inverse_gamma"}.get(self.power, "tweedie")

    @property
    def jacobian_slope(self) -> float:
        return 1 - self.power

    def expand(self, v: Floats) -> tuple[Floats, Floats, Floats]:
        up, down = 2 - self.power, 1 - self.power
        rise, fall = power_integral(up, v), power_integral(down, v)
        curvature = np.zeros_like(v)
        for exponent in (up, down):
            if exponent:
                curvature += abs(exponent) * np.exp(exponent * v)
        return rise - fall, up * rise - down * fall, curvature

    def penalty(self, v: Floats) -> Floats:
        return power_integral(2 - self.power, v) - power_integral(1 - self.power, v)

    def third(self, v: Floats) -> Floats:
        exponents = (2 - self.power, 1 - self.power)
        return np.sum([e * abs(e) * np.exp(e * v) for e in exponents if e], axis=0)

    def excess(self, alpha: Floats) -> tuple[Floats, Floats]:
        if self.power in (1, 2):
            return stirling_error(alpha), stirling_error(alpha, 1)
        return _tabulated_excess(self)(alpha)

    def mean_exp(self, variance: Floats) -> Floats:
        return np.ones_like(variance)

    def concentration(self, variance: float) -> float:
        if self.power == 1:
            return 1 / (1 + variance)
        return max(1 - variance, 0.0) if self.power == 2 else super().concentration(variance)

    def mode(self, alpha: Floats) -> Floats:
        """Solve α (u^(1−p) − u^(2−p)) = p − 1 for log u."""
        if self.power == 1:
            return np.zeros_like(alpha)
        rate = self.power - 1
        # In x = log(−v) the log of the left side is increasing, so bisection is safe.
        lo, hi = np.full_like(alpha, -200.0), np.full_like(alpha, 20.0)
        for _ in range(60):
            depth = np.exp(middle := (lo + hi) / 2)
            above = rate * depth + np.log(-np.expm1(-depth)) > np.log(rate / alpha)
            lo, hi = np.where(above, lo, middle), np.where(above, middle, hi)
        return -np.exp(lo)

    def quantile(self, error: Floats, probability: Floats | float) -> Floats:
        """Use the skewed shape that a gamma or inverse gamma effect keeps given the data."""
        if self.power not in (1, 2):
            return super().quantile(error, probability)
        sign = 3 - 2 * self.power
        shape = 1 / np.clip(error, 1e-6, None) ** 2
        ratio = special.gammaincinv(shape, probability if sign > 0 else 1 - probability) / shape
        return np.where(error > 0, sign * np.log(np.maximum(ratio, 1e-300)), 0.0)

    def ppf(self, probability: Floats, alpha: Floats) -> Floats:
        if self.power not in (1, 2):
            return super().ppf(probability, alpha)
        # The shape of u or 1/u is the curvature at the mode, which `quantile` takes as error⁻².
        shape = alpha + self.power - 1
        return np.log(alpha / shape) + self.quantile(shape**-0.5, probability)

    def mean_integrals(self, alpha: Floats) -> tuple[Floats, Floats]:
        """Give the means of `power_integral` of v, with the exponents 1 − p and 2 − p.

        They differ by E k, which the constant's derivative in α gives, and the score has mean zero.
        """
        mean_penalty = (0.5 - self.excess(alpha)[1]) / alpha
        rising = (self.power - 1) * (mean_penalty - 1 / alpha)
        return rising - mean_penalty, rising

    def laplace_error(self, b: Floats) -> tuple[Floats, Floats]:
        """Give the thin-level correction c of a level, and its derivative in b.

        Given all else, a level's effect has a density of this same kind. Its h is
        a e^((1−p)δ) / (1−p) − b e^((2−p)δ) / (2−p) + (1−p)δ at a distance δ from the mode, where
        a − b = p − 1, so what Laplace's approximation misses depends on b alone.
        """
        rate = self.power - 1
        a = b + rate
        curvature = b + rate**2
        if self.power in (1, 2):
            return stirling_error(a), stirling_error(a, 1) / a
        mode = -np.log1p(rate / b)
        alpha = a * np.exp(rate * mode)
        excess, slope = self.excess(alpha)
        depth = alpha * self.penalty(mode)
        value = excess + np.log(curvature / alpha) / 2 + depth + rate * mode
        return value, (slope - 0.5 + depth) * (rate / b + (1 - rate) / a) + 0.5 / curvature


@lru_cache(maxsize=16)
def _tabulated_excess(distribution: Distribution) -> Callable[[Floats], tuple[Floats, Floats]]:
    """Integrate on a grid of log α, and interpolate (1 + α) excess, which tends to a constant."""
    from scipy.interpolate import make_interp_spline

    knots = np.linspace(-10.0, 14.0, 161)
    alpha = np.exp(knots)
    v = distribution.grid(alpha)
    kernel = distribution.jacobian_slope * v - alpha[:, None] * distribution.penalty(v)
    top = kernel.max(axis=1)
    step = (v[:, -1] - v[:, 0]) / (v.shape[1] - 1)
    integral = top + np.log(np.exp(kernel - top[:, None]).sum(axis=1) * step)
    spline = make_interp_spline(knots, (integral - (LOG_2PI - knots) / 2) * (1 + alpha), k=5)

    def excess(alpha: Floats) -> tuple[Floats, Floats]:
        x = np.clip(np.log(alpha), knots[0], knots[-1])
        value = spline(x) / (1 + alpha)
        return value, (spline(x, 1) * (x < knots[-1]) - value * alpha) / (1 + alpha)

    return excess
