"""Student's t family: a normal response whose variance differs from row to row."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from hglm._typing import Bools, Floats
from hglm.families.base import ByDensity, Family
from hglm.families.power import Gaussian
from hglm.families.special import LOG_2PI, composed, rising_excess

# The range of the degrees of freedom. At 1 there is no mean, and at 10,000 it is the Gaussian.
_HEAVIEST, _LIGHTEST = 1.02, 10_000.0
# The search is on log(1 + this / df), in which the likelihood is nearly quadratic.
_MIDDLING = 4.0


@dataclass(frozen=True)
class StudentT(ByDensity):
    """μ plus √(φ/w) times a t variable with `df` degrees of freedom."""

    df: float = 6.0
    name = "student_t"
    default_link = "identity"
    support = "finite"
    limit = "gaussian"

    @property
    def parameters(self) -> dict[str, float]:
        return {"df": self.df}

    @property
    def easier(self) -> Family:
        return Gaussian(self.link)

    def allows(self, y: Floats) -> Bools:
        return np.isfinite(y)

    def search_box(self, unit: float) -> Floats:
        return np.log1p(_MIDDLING / np.array([[6.0, _LIGHTEST, _HEAVIEST]]))

    def at_search_point(self, x: Floats, unit: float) -> Family:
        return replace(self, df=_MIDDLING / float(np.expm1(x[0])))

    def variance(self, mu: Floats) -> Floats:
        return np.ones_like(mu)

    def variance_derivatives(self, mu: Floats) -> tuple[Floats, Floats]:
        return np.zeros_like(mu), np.zeros_like(mu)

    def row_variance(self, mu: Floats, precision: Floats) -> Floats:
        return self.variance(mu) / precision * (self.df / (self.df - 2) if self.df > 2 else np.inf)

    def log_density(self, y: Floats, eta: Floats, precision: Floats, order: int) -> Floats:
        eta = self.link.restrict(eta)
        residual = y - self.link.inverse(eta)
        width = self.df / precision
        total = width + residual**2
        constant = rising_excess(np.array([self.df / 2]), np.array([0.5]))[0] - LOG_2PI / 2
        in_mean = (self.df + 1) * np.array(
            [
                -np.log1p(residual**2 / width) / 2,
                residual / total,
                (residual**2 - width) / total**2,
                2 * residual * (residual**2 - 3 * width) / total**3,
            ]
        )
        in_mean[0] += constant + np.log(precision) / 2
        return composed(in_mean[: order + 1], self.link.derivatives(eta))

    def sample(self, rng: np.random.Generator, mu: Floats, precision: Floats) -> Floats:
        return mu + rng.standard_t(self.df, len(mu)) / np.sqrt(precision)

    def cdf(self, y: Floats, mu: Floats, precision: Floats) -> tuple[Floats, Floats]:
        probability = special.stdtr(self.df, (y - mu) * np.sqrt(precision))
        return probability, probability
