"""A family with a second predictor ζ: the log odds of a zero, or the log of a dispersion."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logit

from hglm._typing import Bools, Floats
from hglm.families.base import ByDensity, Family
from hglm.families.effects import Distribution
from hglm.families.special import composed, normal_average

#: A row's log density ℓ and its derivatives, by their order in η and their order in ζ.
Table = dict[tuple[int, int], Floats]

# Derivatives in a log dispersion are differences over five points, which serve any family. At this
# step the first two have nine digits, and the third four.
_STEP = 0.01
_STENCILS = np.array(
    [[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1], [-6, 12, 0, -12, 6]]
)
_STENCILS = _STENCILS / (12 * _STEP ** np.arange(4)[:, None])


class GivenZeta(NamedTuple):
    """With the chance `zeros` a row is zero, and otherwise it has this family and precision."""

    family: Family
    precision: Floats
    zeros: Floats | None = None


def zero_mixture(first: Floats, zeta: Floats, is_zero: Bools, order: int) -> Table:
    """Give equation (23), ℓ = log [π 1(y = 0) + (1 − π) f(y)], with π = 1 / (1 + exp(−ζ)).

    `first` holds log f(y) and its derivatives in η; −∞ and zeros where f has no zeros. Below, r is
    the chance that a row came from f, given its response.
    """
    pi = expit(zeta)
    value = np.where(is_zero, np.logaddexp(zeta, first[0]), first[0]) + log_expit(-zeta)
    r = np.where(is_zero, expit(first[0] - zeta), 1.0)
    r2 = r * (1 - r)
    r3 = r2 * (1 - 2 * r)
    in_eta = composed(np.array([value, r, r2, r3][: order + 1]), first[1:])
    table = {(i, 0): row for i, row in enumerate(in_eta)}
    if order >= 1:
        table[0, 1] = 1 - r - pi
    if order >= 2:
        table[0, 2] = r2 - pi * (1 - pi)
        table[1, 1] = -r2 * first[1]
    if order == 3:
        table[0, 3] = -r3 - pi * (1 - pi) * (1 - 2 * pi)
        table[1, 2] = r3 * first[1]
        table[2, 1] = -r3 * first[1] ** 2 - r2 * first[2]
    return table


@dataclass(frozen=True)
class Paired(ByDensity):
    """What the solver fits. The `base` is the family that η belongs to; a hurdle's has no zeros."""

    base: Family
    #: What ζ is for, as saved files and messages name it; and what its terms' labels begin with.
    role: ClassVar[str]
    label: ClassVar[str]
    n_predictors = 2

    @staticmethod
    def of(base: Family, role: str) -> "Paired":
        """Pair a family. If ζ gives α, that is no longer a parameter by itself."""
        base = replace(base, free=base.free and role != "alpha")
        return BY_ROLE[role](base.link, base, free=base.free)

    @abstractmethod
    def table(self, y: Floats, eta: Floats, zeta: Floats, precision: Floats, order: int) -> Table:
        """Give ℓ and its derivatives, up to a total order of three."""

    @abstractmethod
    def given(self, zeta: Floats, precision: Floats) -> GivenZeta:
        """Give the distribution of rows whose second predictor is known."""

    @abstractmethod
    def first_zeta(self, dispersion: float, share_of_zeros: float) -> float:
        """Guess one ζ for all rows, from Pearson's φ about the overall mean."""

    def log_density(self, y: Floats, eta: Floats, precision: Floats, order: int) -> Floats:
        raise TypeError("The density needs ζ too, so use `table`.")

    # The rest is the base's, unless a role changes it.

    def allows(self, y: Floats) -> Bools:
        return self.base.allows(y)

    def jacobian(self, y: Floats) -> Floats:
        return self.base.jacobian(y)

    @property
    def has_scale(self) -> bool:  # type: ignore[override]
        return self.base.has_scale and not self.predicts_scale

    @property
    def parameters(self) -> dict[str, float]:
        return self.base.parameters

    @property
    def plain(self) -> Family:
        return self.base

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.base.name

    @property
    def support(self) -> str:  # type: ignore[override]
        return self.base.support

    @property
    def exposure_is_offset(self) -> bool:  # type: ignore[override]
        return self.base.exposure_is_offset

    def variance(self, mu: Floats) -> Floats:
        return self.base.variance(mu)

    def variance_derivatives(self, mu: Floats) -> tuple[Floats, Floats]:
        return self.base.variance_derivatives(mu)

    def at_scale(self, scale: float) -> Family:
        return replace(self, base=self.base.at_scale(scale))

    def parameter_unit(self, mean_response: float, mean_weight: float) -> float:
        return self.base.parameter_unit(mean_response, mean_weight)

    def search_box(self, unit: float) -> Floats:
        return self.base.search_box(unit)

    def at_search_point(self, x: Floats, unit: float) -> Family:
        return replace(self, base=self.base.at_search_point(x, unit))


class _WithZeros(Paired):
    """ζ is the log odds of π, the chance that the zero part makes a row zero."""

    label = "zero"
    has_zeros = True
    support = "zero or more"

    def given(self, zeta: Floats, precision: Floats) -> GivenZeta:
        return GivenZeta(self.base, precision, expit(zeta))

    def chance_of_base(self, *moments: Floats) -> Floats:
        zeta, *variance = moments
        return normal_average(expit, -zeta, variance[0]) if variance else expit(-zeta)

    def allows(self, y: Floats) -> Bools:
        return self.base.allows(y) | (y == 0)

    def jacobian(self, y: Floats) -> Floats:
        return self.base.jacobian(y) * (y != 0)


class _Inflated(_WithZeros):
    """The base has zeros too."""

    role = "inflation"
    is_mixture = True

    def table(self, y: Floats, eta: Floats, zeta: Floats, precision: Floats, order: int) -> Table:
        return zero_mixture(self.base.log_density(y, eta, precision, order), zeta, y == 0, order)

    def first_zeta(self, dispersion: float, share_of_zeros: float) -> float:
        return _moderate_log_odds(share_of_zeros / 3)


class _Hurdle(_WithZeros):
    """The base has no zeros."""

    role = "hurdle"
    is_hurdle = True

    def table(self, y: Floats, eta: Floats, zeta: Floats, precision: Floats, order: int) -> Table:
        over = y > 0
        first = np.zeros((order + 1, len(y)))
        first[0] = -np.inf
        first[:, over] = self.base.log_density(y[over], eta[over], precision[over], order)
        return zero_mixture(first, zeta, ~over, order)

    def first_zeta(self, dispersion: float, share_of_zeros: float) -> float:
        return _moderate_log_odds(share_of_zeros)


class _WithDispersion(Paired):
    """ζ is the log of one of the base's dispersions."""

    label = "dispersion"
    predicts_dispersion = True

    def table(self, y: Floats, eta: Floats, zeta: Floats, precision: Floats, order: int) -> Table:
        def moved(steps: int, order: int) -> Floats:
            rows = self.given(zeta + steps * _STEP, precision)
            return rows.family.log_density(y, eta, rows.precision, order)

        centre = moved(0, order)
        table = {(i, 0): row for i, row in enumerate(centre)}
        if order:
            near = np.array([moved(k, order - 1) if k else centre[:-1] for k in range(-2, 3)])
            for j in range(1, order + 1):
                in_zeta = np.einsum("k,kin->in", _STENCILS[j], near[:, : order + 1 - j])
                table |= {(i, j): row for i, row in enumerate(in_zeta)}
        return table

    @property
    def default_effects(self) -> Distribution | None:
        return self.base.default_effects


class _WithScale(_WithDispersion):
    """ζ is log φ."""

    role = "scale"
    predicts_scale = True

    def given(self, zeta: Floats, precision: Floats) -> GivenZeta:
        return GivenZeta(self.base, precision * np.exp(-zeta))

    def first_zeta(self, dispersion: float, share_of_zeros: float) -> float:
        return float(np.log(dispersion))

    @property
    def conjugate(self) -> Distribution | None:
        return self.base.conjugate


class _WithAlpha(_WithDispersion):
    """ζ is log α."""

    role = "alpha"

    def given(self, zeta: Floats, precision: Floats) -> GivenZeta:
        changes: dict[str, Any] = {"alpha": np.exp(zeta)}
        return GivenZeta(replace(self.base, **changes), precision)

    def first_zeta(self, dispersion: float, share_of_zeros: float) -> float:
        return float(np.log(0.3))

    @property
    def parameters(self) -> dict[str, float]:
        return {}


def _moderate_log_odds(share: float) -> float:
    return float(logit(np.clip(share, 0.01, 0.99)))


#: The family for each thing that ζ can be for.
BY_ROLE: dict[str, type[Paired]] = {x.role: x for x in (_Inflated, _Hurdle, _WithScale, _WithAlpha)}
ROLES = tuple(BY_ROLE)
ZERO_ROLES = tuple(role for role in ROLES if BY_ROLE[role].has_zeros)
