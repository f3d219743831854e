"""Families given by a variance function alone, through the extended quasi-likelihood.

Its normaliser is −½ log(2π φ V(y) / w). Where V(y) is zero, Nelder and Pregibon's 1/6 stands in.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from hglm._typing import Bools, Floats
from hglm.errors import ModelError
from hglm.families.base import Family, Triple
from hglm.families.binomial import Binomial
from hglm.families.power import PowerVariance, saddlepoint


@dataclass(frozen=True)
class Quasi:
    """A family of your own, given by its variance function: Var(y) = φ V(μ) / w.

    Parameters
    ----------
    variance : callable
        V, smooth and positive, from an array of means to an array of the same shape.

    Examples
    --------
    >>> family = Quasi(lambda mu: mu**2 * (1 - mu) ** 2)  # with link="logit"
    """

    variance: Callable[[Floats], Floats]


class Extended(Family):
    """What the quasi families share."""

    has_scale = True

    def normaliser(self, y: Floats, precision: Floats) -> Triple:
        variance = self.variance(y)
        return saddlepoint(precision / np.where(variance > 0, variance, 1 / 6))

    def jacobian(self, y: Floats) -> Floats:
        """Make the 1/6 refer to the total rather than the rate."""
        return np.where(self.variance(y) > 0, 1.0, 0.5)


@dataclass(frozen=True)
class QuasiPower(Extended, PowerVariance):
    """Variance φ μ^power, for power ≥ 1."""

    name = "quasi"


@dataclass(frozen=True)
class QuasiPoisson(QuasiPower):
    """Variance φ μ."""

    power: float = field(default=1.0, init=False)
    name = "quasipoisson"

    def sample(self, rng: np.random.Generator, mu: Floats, precision: Floats) -> Floats:
        """Draw φ times a Poisson count, which has the right mean and variance."""
        return rng.poisson(precision * mu) / precision


class QuasiBinomial(Extended, Binomial):
    """Variance φ μ (1 − μ)."""

    name = "quasibinomial"
    sample = Family.sample
    cdf = Family.cdf


# A tanh-sinh rule for the way from μ to y, as the share of it that is left. It copes with the
# singularity where V(y) = 0.
_STEPS = np.arange(-3.2, 5.01, 0.1)
_LEFT = 1 / (1 + np.exp(np.pi * np.sinh(_STEPS)))
_WEIGHTS = 0.1 * np.pi * np.cosh(_STEPS) * _LEFT / (1 + np.exp(-np.pi * np.sinh(_STEPS)))


def _not_saved(mu: Floats) -> Floats:
    raise NotImplementedError(
        "A variance function of your own is not saved with the model. Fit the model again to do "
        "this."
    )


@dataclass(frozen=True)
class OwnVariance(Extended):
    """A user's variance function, integrated and differentiated numerically."""

    function: Callable[[Floats], Floats] = _not_saved
    name = "quasi"
    support = "where the variance function gives it a finite deviance"

    def allows(self, y: Floats) -> Bools:
        with np.errstate(all="ignore"):
            # The deviance diverges at a zero of V that is of second order or more.
            step = 1e-5 * (y.mean() - y)
            order = np.log2(self.variance(y + 2 * step) / self.variance(y + step))
            variance = self.variance(y)
        return np.isfinite(variance) & ((variance > 0) | ((variance == 0) & (order < 1.95)))

    def variance(self, mu: Floats) -> Floats:
        try:
            return np.broadcast_to(np.asarray(self.function(mu), dtype=float), mu.shape)
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"The variance function must map an array to an array: {error}"
            ) from error

    def variance_derivatives(self, mu: Floats) -> tuple[Floats, Floats]:
        step = 1e-4 * np.where(mu == 0, 1.0, np.abs(mu))
        below, centre, above = (self.variance(mu + k * step) for k in (-1, 0, 1))
        first = (above - below) / (2 * step * centre)
        second = (above - 2 * centre + below) / (step**2 * centre)
        return first, second

    def kernel(self, y: Floats, mu: Floats) -> Floats:
        residual = y - mu
        total = np.zeros_like(mu)
        for left, weight in zip(_LEFT, _WEIGHTS, strict=True):
            variance = self.variance(y - left * residual)
            total += np.divide(weight * left, variance, out=np.zeros_like(mu), where=variance > 0)
        return np.where(self.variance(mu) > 0, -(residual**2) * total, np.nan)

    def saturated(self, y: Floats) -> Floats:
        return np.zeros_like(y)
