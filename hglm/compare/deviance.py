"""The one deviance by which several models are judged."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hglm._typing import Floats
from hglm.credibility import CredibilityResults, EntropicResults
from hglm.errors import DataError, ModelError
from hglm.families import Family, make_family
from hglm.families.binomial import Binomial
from hglm.families.links import LINKS
from hglm.families.power import PowerVariance
from hglm.families.quasi import OwnVariance, QuasiPower
from hglm.results import HGLMResults
from hglm.results.base import Result

# A family whose own deviance depends on an estimated shape borrows that of its simpler relative.
_POWERS = {
    **dict.fromkeys(("gaussian", "student_t"), 0),
    **dict.fromkeys(("poisson", "negative_binomial", "negative_binomial_1"), 1),
    **dict.fromkeys(("gamma", "beta_prime"), 2),
}
# Amounts with zeros are judged as a pure premium usually is.
_WITH_ZEROS = 1.5
_NAMES = {0.0: "squared error", 1.0: "Poisson", 2.0: "gamma", 3.0: "inverse Gaussian"}


@dataclass(frozen=True)
class Deviance:
    """The unit deviance d(y, μ) = 2 ∫ (y − t) / V(t) dt, from t = μ to y.

    Here y is an observed rate, μ its prediction, and V the variance function of `family`.

    Attributes
    ----------
    power : float or None
        p, where V(t) = t^p.
    """

    name: str
    family: Family
    power: float | None = None

    @classmethod
    def of_power(cls, power: Any) -> "Deviance":
        """Give the Tweedie deviance of a power."""
        number = isinstance(power, numbers.Real) and not isinstance(power, bool)
        if not (number and 0 <= power < np.inf):
            raise ModelError(f"power= must be a finite number, zero or more, not {power!r}.")
        power = float(power)
        family = QuasiPower(LINKS["log"], power) if power else make_family("gaussian")
        return cls(_NAMES.get(power, f"Tweedie, power {power:.4g}"), family, power)

    @classmethod
    def of_family(cls, family: Family) -> "Deviance":
        """Give the deviance that suits a family."""
        if (name := family.name.removeprefix("truncated_")) in _POWERS:
            return cls.of_power(_POWERS[name])
        if isinstance(family, PowerVariance):
            return cls.of_power(family.power)
        if family.has_cuts:
            return cls("ordinal, -2 log chance", family)
        if isinstance(family, Binomial):
            return cls("binomial", Binomial(family.link))
        return cls("own variance function", family)

    @classmethod
    def of_fit(cls, fit: Result) -> "Deviance":
        """Give the deviance that suits a fitted model."""
        if isinstance(fit, HGLMResults):
            if fit._spec.has_zero_part and fit._estimates.family.has_scale:
                return cls.of_power(_WITH_ZEROS)
            return cls.of_family(fit._estimates.family)
        if isinstance(fit, EntropicResults):
            return cls.of_family(fit._found.family)
        assert isinstance(fit, CredibilityResults)
        facts = fit._found.facts
        if "Family" in facts and "Power" not in facts:
            return cls.of_family(make_family(facts["Family"]))
        return cls.of_power(facts.get("Power", 0))

    @classmethod
    def shared_by(cls, folds: Sequence["Deviance"]) -> "Deviance":
        """Give one deviance for the fits of a model, whose estimated powers may differ."""
        powers = [fold.power for fold in folds if fold.power is not None]
        if len(set(powers)) > 1:
            return cls.of_power(np.mean(powers))
        family = folds[0].family
        if isinstance(family, OwnVariance) and family.function is OwnVariance.function:
            raise ModelError("The first model's variance function was not saved. Give power=.")
        return folds[0]

    def check(self, y: Floats) -> None:
        """Refuse rates at which the deviance is undefined."""
        if self.family.has_cuts:
            return
        outside = ~self.family.allows(y)
        support = self.family.support
        if self.power is not None and self.power >= 2:
            outside = y <= 0
            support = "positive"
        if outside.any():
            raise DataError(
                f"The deviance ({self.name}) needs a response that is {support}, but "
                f"{outside.sum():,} of the {len(y):,} rows have another. Choose it with power=."
            )

    def unit(self, y: Floats, mu: Floats) -> Floats:
        """Give each row's d(y, μ); infinite where μ is no possible mean, or rules y out."""
        with np.errstate(all="ignore"):
            values = self.family.deviance(y, mu)
        possible = np.isfinite(values)
        if isinstance(self.family, Binomial):
            possible &= (mu >= 0) & (mu <= 1)
        # A prediction of zero is perfect for a response of zero, though its logarithm is not.
        return np.where(y == mu, 0.0, np.where(possible, values, np.inf))
