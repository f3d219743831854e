"""Link functions, with the three derivatives of the mean that the solver needs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from hglm._typing import Floats
from hglm.families.special import normal_average

Derivatives = tuple[Floats, Floats, Floats]


@dataclass(frozen=True)
class Link(ABC):
    """A link η = g(μ)."""

    name: ClassVar[str]
    #: Whether η is free of the response's units, and reaches the edge of its range only at ±∞.
    unitless: ClassVar[bool] = True

    @abstractmethod
    def __call__(self, mu: Floats) -> Floats:
        """Give η."""

    @abstractmethod
    def inverse(self, eta: Floats) -> Floats:
        """Give μ."""

    @abstractmethod
    def derivatives(self, eta: Floats) -> Derivatives:
        """Give the first three derivatives of μ in η."""

    def complement(self, eta: Floats) -> Floats:
        """Give 1 − μ."""
        return 1 - self.inverse(eta)

    def mean_of_normal(self, eta: Floats, variance: Floats) -> Floats:
        """Give the mean of μ, for a normal η with this mean and variance."""
        if not self.unitless:  # Where that mean exists, μ is linear or quadratic in η.
            return self.inverse(eta) + variance * self.derivatives(eta)[1] / 2
        return normal_average(self.inverse, eta, variance)

    def mean_range(self, low: Floats, high: Floats) -> Floats:
        """Give the least and the greatest mean of the η between two ends, as two rows."""
        return np.sort(self.inverse(self.restrict(np.array([low, high]))), axis=0)

    def restrict(self, eta: Floats) -> Floats:
        """Bring η into the range where the derivatives hold; NaN where no mean has that η."""
        return eta


class _Identity(Link):
    name = "identity"
    unitless = False

    def __call__(self, mu: Floats) -> Floats:
        return mu

    def inverse(self, eta: Floats) -> Floats:
        return eta

    def derivatives(self, eta: Floats) -> Derivatives:
        return np.ones_like(eta), np.zeros_like(eta), np.zeros_like(eta)


class _Log(Link):
    name = "log"

    def __call__(self, mu: Floats) -> Floats:
        return np.log(mu)

    def inverse(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def derivatives(self, eta: Floats) -> Derivatives:
        mu = np.exp(eta)
        return mu, mu, mu

    def mean_of_normal(self, eta: Floats, variance: Floats) -> Floats:
        return np.exp(eta + variance / 2)


class _Logit(Link):
    name = "logit"

    def __call__(self, mu: Floats) -> Floats:
        return special.logit(mu)

    def inverse(self, eta: Floats) -> Floats:
        return special.expit(eta)

    def complement(self, eta: Floats) -> Floats:
        return special.expit(-eta)

    def derivatives(self, eta: Floats) -> Derivatives:
        mu = special.expit(eta)
        slope = mu * special.expit(-eta)
        return slope, slope * (1 - 2 * mu), slope * (1 - 6 * slope)

    def mean_of_normal(self, eta: Floats, variance: Floats) -> Floats:
        # This gentle curve keeps nine digits with fewer nodes.
        return normal_average(self.inverse, eta, variance, nodes_per_variance=12)


class _Probit(Link):
    name = "probit"

    def __call__(self, mu: Floats) -> Floats:
        return special.ndtri(mu)

    def inverse(self, eta: Floats) -> Floats:
        return special.ndtr(eta)

    def complement(self, eta: Floats) -> Floats:
        return special.ndtr(-eta)

    def derivatives(self, eta: Floats) -> Derivatives:
        density = np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)
        return density, -eta * density, (eta**2 - 1) * density

    def restrict(self, eta: Floats) -> Floats:
        return np.clip(eta, -36.0, 36.0)


class _CLogLog(Link):
    name = "cloglog"

    def __call__(self, mu: Floats) -> Floats:
        return np.log(-np.log1p(-mu))

    def inverse(self, eta: Floats) -> Floats:
        return -np.expm1(-np.exp(self.restrict(eta)))

    def complement(self, eta: Floats) -> Floats:
        return np.exp(-np.exp(eta))

    def derivatives(self, eta: Floats) -> Derivatives:
        hazard = np.exp(eta)
        slope = np.exp(eta - hazard)
        return slope, slope * (1 - hazard), slope * (1 - 3 * hazard + hazard**2)

    def restrict(self, eta: Floats) -> Floats:
        return np.clip(eta, -650.0, 6.5)


class _Inverse(Link):
    name = "inverse"
    unitless = False

    def __call__(self, mu: Floats) -> Floats:
        return 1 / mu

    def inverse(self, eta: Floats) -> Floats:
        return 1 / eta

    def derivatives(self, eta: Floats) -> Derivatives:
        mu = 1 / eta
        square = mu * mu
        return -square, 2 * square * mu, -6 * square * square

    def mean_range(self, low: Floats, high: Floats) -> Floats:
        """Give the mean no bound where η may be zero."""
        through_zero = (low <= 0) & (high >= 0)
        ends = self.inverse(np.where(through_zero, 1.0, [high, low]))
        with np.errstate(divide="ignore"):
            above = [1 / high, np.full_like(low, np.inf)]
            below = [np.full_like(low, -np.inf), 1 / low]
        return np.where(through_zero, np.where(high > -low, above, below), ends)


class _Sqrt(Link):
    name = "sqrt"
    unitless = False

    def __call__(self, mu: Floats) -> Floats:
        return np.sqrt(mu)

    def inverse(self, eta: Floats) -> Floats:
        return eta**2

    def derivatives(self, eta: Floats) -> Derivatives:
        return 2 * eta, np.full_like(eta, 2.0), np.zeros_like(eta)

    def restrict(self, eta: Floats) -> Floats:
        return np.where(eta > 0, eta, np.nan)

    def mean_range(self, low: Floats, high: Floats) -> Floats:
        """Stop at a mean of zero where η may be below zero."""
        return self.inverse(np.maximum([low, self.restrict(high)], 0.0))


LINKS: dict[str, Link] = {
    link.name: link
    for link in (_Identity(), _Log(), _Logit(), _Probit(), _CLogLog(), _Inverse(), _Sqrt())
}
