"""The beta prime family: a gamma claim times an inverse gamma effect of its own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from hglm._typing import Bools, Floats
from hglm.families.base import Family, Triple
from hglm.families.power import Gamma

# The range of the tail index. Below 1 there is no mean, and at 1,000 the family is the gamma.
_HEAVIEST, _LIGHTEST = 1.02, 1000.0


@dataclass(frozen=True)
class BetaPrime(Family):
    """A positive response with mean μ, whose chance of exceeding y falls as y^(−tail).

    With shapes a = 1/φ and t = `tail`, x = a y / ((t − 1) μ) has the density
    x^(a−1) (1 + x)^(−a−t) / B(a, t). A row of weight w has w times both a and t − 1, so that an
    average of w claims keeps its mean and grows less variable. The link is log.

    Attributes
    ----------
    tail, scale : float
        t and φ at unit weight; after `for_weights`, arrays of each row's own.
    """

    tail: Any = 3.0
    scale: Any = 1.0
    name = "beta_prime"
    support = "positive"
    exponential = False

    @property
    def parameters(self) -> dict[str, float]:
        return {"tail": self.tail}

    @property
    def easier(self) -> Family:
        return Gamma(self.link)

    def allows(self, y: Floats) -> Bools:
        return y > 0

    def at_scale(self, scale: float) -> Family:
        return replace(self, scale=scale)

    def for_weights(self, weights: Floats) -> "BetaPrime":
        return replace(self, tail=1 + weights * (self.tail - 1), scale=self.scale / weights)

    def parameter_unit(self, mean_response: float, mean_weight: float) -> float:
        return mean_weight

    def search_box(self, unit: float) -> Floats:
        tails = np.array([[3.0, _LIGHTEST, _HEAVIEST]])
        return np.log(tails / (tails - 1))

    def at_search_point(self, x: Floats, unit: float) -> Family:
        """Take x as log(t / (t − 1)) for a row of mean weight.

        That is the distance from the body of the distribution to its mean on the scale of η, so
        the likelihood's ridge between the tail and the intercept is straight.
        """
        return replace(self, tail=1 + 1 / float(np.expm1(x[0]) * unit))

    def variance(self, mu: Floats) -> Floats:
        return mu**2

    def variance_derivatives(self, mu: Floats) -> tuple[Floats, Floats]:
        return 2 / mu, 2 / mu**2

    def row_variance(self, mu: Floats, precision: Floats) -> Floats:
        a, t = self._shapes(precision)
        return np.where(t > 2, mu**2 * (a + t - 1) / (a * np.maximum(t - 2, 1e-300)), np.inf)

    def kernel(self, y: Floats, mu: Floats) -> Floats:
        return self.expand(y, np.log(mu))[0]

    def saturated(self, y: Floats) -> Floats:
        """Give zero: the kernel's maximum depends on the weight, so it is taken off there."""
        return np.zeros_like(y)

    def normaliser(self, y: Floats, precision: Floats) -> Triple:
        """Give the log density at its highest over μ. Its derivatives are taken numerically."""
        # Weights are usually claim counts, with few distinct values.
        distinct, rows = np.unique(precision, return_inverse=True)
        a, t = self._shapes(distinct)
        value = (a * _highest_kernel(t / a) - special.betaln(a, t))[rows] - np.log(y)
        return value, np.zeros_like(y), np.zeros_like(y)

    def expand(self, y: Floats, eta: Floats) -> Triple:
        """Expand the kernel log x − (1 + t/a) log(1 + x), less its maximum."""
        log_x = self._log_x(y, eta)
        ratio = self.tail * self.scale
        kernel = special.log_expit(log_x) + ratio * special.log_expit(-log_x)
        above, below = special.expit(log_x), special.expit(-log_x)
        return kernel - _highest_kernel(ratio), ratio * above - below, (1 + ratio) * above * below

    def third(self, y: Floats, eta: Floats) -> Floats:
        return self.expand(y, eta)[2] * np.tanh(self._log_x(y, eta) / 2)

    def expected_curvature(self, eta: Floats) -> Floats:
        return np.full_like(eta, 1.0) * self.tail / (1 / self.scale + self.tail + 1)

    def sample(self, rng: np.random.Generator, mu: Floats, precision: Floats) -> Floats:
        a, t = self._shapes(precision)
        return np.maximum(rng.gamma(a, mu / a), 1e-300) * (t - 1) / rng.gamma(t)

    def cdf(self, y: Floats, mu: Floats, precision: Floats) -> tuple[Floats, Floats]:
        a, t = self._shapes(precision)
        probability = special.betainc(a, t, a * y / (a * y + (t - 1) * mu))
        return probability, probability

    def _at_precision(self, precision: Floats) -> "BetaPrime":
        return self.for_weights(precision * self.scale)

    def _shapes(self, precision: Floats) -> tuple[Floats, Floats]:
        """Give a and t for rows of precision w/φ."""
        return precision, self._at_precision(precision).tail

    def _log_x(self, y: Floats, eta: Floats) -> Floats:
        return np.log(y / (self.scale * (self.tail - 1))) - eta


def _highest_kernel(ratio: Floats) -> Floats:
    """Give the maximum of log x − (1 + ratio) log(1 + x), which is at x = 1 / ratio."""
    return -np.log1p(ratio) - ratio * np.log1p(1 / ratio)
