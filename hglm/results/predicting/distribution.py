"""The distribution of each row's response, given its predictors."""

from dataclasses import dataclass

import numpy as np

from hglm._typing import Floats
from hglm.estimates import Estimates
from hglm.families import Family
from hglm.families.paired import Paired
from hglm.formula import Design
from hglm.results.predicting.prediction import fixed_part, random_part

# A row whose best η is infinite gets one further with each step, and its gain left is then e⁻⁴⁰.
_NEWTON_STEPS = 40


def second_at_modes(estimates: Estimates, design: Design) -> Floats | None:
    """Give ζ at the modes of its effects, if there is a second predictor."""
    if estimates.second is None or design.second is None:
        return None
    parts = estimates.second, design.second
    return fixed_part(*parts) + random_part(*parts, credibility=False)


@dataclass(frozen=True)
class RowDistribution:
    """With the chance `zeros` a row is zero, and otherwise it has the family's distribution.

    The methods take the family's own μ, which is the inverse link of η.
    """

    family: Family
    precision: Floats
    zeros: Floats | None = None

    @classmethod
    def of(
        cls, estimates: Estimates, design: Design, precision: Floats, zeta: Floats | None = None
    ) -> "RowDistribution":
        """Take the precisions of `row_precision`, and any second predictor."""
        if zeta is None:
            return cls(estimates.family, precision)
        return cls(*Paired.of(estimates.family, design.spec.second_role).given(zeta, precision))

    def mean(self, mu: Floats) -> Floats:
        """Give the mean."""
        return (1 - self._chance) * self._own_mean(mu)

    def variance(self, mu: Floats) -> Floats:
        """Give the variance."""
        own = self.family.row_variance(mu, self.precision)
        return (1 - self._chance) * (own + self._chance * self._own_mean(mu) ** 2)

    def sample(self, rng: np.random.Generator, mu: Floats) -> Floats:
        """Draw a response for each row."""
        y = self.family.sample(rng, mu, self.precision)
        return y if self.zeros is None else y * (rng.random(len(y)) >= self.zeros)

    def cdf(self, y: Floats, mu: Floats) -> tuple[Floats, Floats]:
        """Give P(Y < y) and P(Y ≤ y)."""
        below, up_to = self.family.cdf(y, mu, self.precision)
        chance = self._chance
        return chance * (y > 0) + (1 - chance) * below, chance + (1 - chance) * up_to

    def scaled_deviance(self, y: Floats, eta: Floats) -> Floats:
        """Give twice the log density's fall from its highest, over η and `zeros`."""
        if self.family.has_cuts:  # A saturated model gives each row's category a chance of one.
            return -2 * self._log_density(y, eta)
        if self.zeros is None:
            return 2 * (self._highest(y, eta) - self._log_density(y, eta))
        counted = np.where(y > 0, y, 1 / self.precision)
        of_others = (
            self._highest(counted, eta) - self._log_density(counted, eta) - np.log1p(-self.zeros)
        )
        of_zeros = -np.log(self.cdf(np.zeros_like(y), self.family.link.inverse(eta))[1])
        return 2 * np.where(y > 0, of_others, of_zeros)

    @property
    def _chance(self) -> Floats | float:
        return 0.0 if self.zeros is None else self.zeros

    def _own_mean(self, mu: Floats) -> Floats:
        return self.family.mean_at(mu, self.precision)

    def _log_density(self, y: Floats, eta: Floats) -> Floats:
        return self.family.log_density(y, eta, self.precision, 0)[0]

    def _highest(self, y: Floats, eta: Floats) -> Floats:
        """Climb each row's log density by Newton's method, from μ = y where that is possible."""
        with np.errstate(all="ignore"):
            highest = self._log_density(y, eta)
            at_response = self.family.link(y)
            eta = np.where(np.isfinite(at_response), at_response, eta)
            for _ in range(_NEWTON_STEPS):
                value, score, second = self.family.log_density(y, eta, self.precision, 2)
                highest = np.fmax(highest, np.where(value < np.inf, value, np.nan))
                eta = eta + np.clip(np.nan_to_num(score / np.abs(second)), -1.0, 1.0)
        return highest
