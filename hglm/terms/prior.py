"""What the solver asks of a random term: log f(v), as a function of the term's part of θ."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from hglm._typing import Bools, Floats, Ints
from hglm.families import Family
from hglm.linalg.expansion import Expansion
from hglm.terms.variance import NaturalParameters, Variance


@dataclass(frozen=True)
class FittedDistribution:
    """A term's distribution at the estimates.

    Attributes
    ----------
    covariance : (k, k) array
        λ, or Σ for k correlated effects a level. With a formula for λ, its geometric mean.
    boundary : bool
        Whether it is zero or singular.
    rho : float or None
        The correlation parameter between levels.
    range : float or None
        The distance by which a map's correlation is scaled.
    variances : (q,) array or None
        Each level's own λ or variance, where they differ.
    persists : bool
        Whether the effects remain when λ is zero, as a random walk's trend does.
    drifts : bool
        Whether ρ or the range is at its upper limit, so that the effects have no mean of their own.
    """

    covariance: Floats
    boundary: bool
    rho: float | None = None
    variances: Floats | None = None
    persists: bool = False
    range: float | None = None
    drifts: bool = False

    @property
    def present(self) -> Bools:
        """Which of the k columns have effects."""
        return (self.covariance.diagonal() > 0) | self.persists


class Density(ABC):
    """log f(v) of one term at given parameters.

    Its curvature P has an entry for each effect, and then one for each of `Prior.couplings`.
    """

    #: Multiplies the tolerance of the mode. Near a variance's floor the effects are tiny, and its
    #: gradient is a ratio of tiny numbers, so the mode must be more precise.
    tolerance_factor: float = 1.0

    @abstractmethod
    def expand(self, v: Floats) -> Expansion:
        """Give log f(v) to second order."""

    @abstractmethod
    def theta_derivatives(self, v: Floats) -> list[Expansion]:
        """Give the derivative of `expand` in each of the term's parameters."""

    @abstractmethod
    def direct_information(self, v: Floats, in_gradient: Floats) -> Floats:
        """Give the term's A in equation (12): about ½ G P⁻¹ G', for the (m, q) array G = ∂g/∂θ."""

    @abstractmethod
    def third(self, v: Floats) -> Floats | float:
        """Give the derivative in v of P's diagonal. The rest of P may not depend on v."""

    def quasi_scores(self, v: Floats) -> list[float]:
        """Give the derivatives of EQL's form of log f(v). For normal effects that is log f(v)."""
        return [derivative.value for derivative in self.theta_derivatives(v)]


class NormalDensity(Density):
    """A density whose P is free of v."""

    def third(self, v: Floats) -> float:
        return 0.0


class Prior(ABC):
    """A family of densities for `width` effects at each of `n_levels` levels.

    Effect k of level j is at ``k * n_levels + j``. The methods take the term's part of θ.
    """

    @property
    @abstractmethod
    def n_levels(self) -> int:
        """The number of levels."""

    @property
    def to_user_effects(self) -> Floats:
        """The (width, width) matrix that turns a level's effects into the user's."""
        return np.ones((1, 1))

    @property
    def width(self) -> int:
        """The number of effects for each level."""
        return len(self.to_user_effects)

    @property
    def size(self) -> int:
        """The number of effects."""
        return self.width * self.n_levels

    @property
    @abstractmethod
    def is_normal(self) -> bool:
        """Whether log f(v) is quadratic in v."""

    @property
    @abstractmethod
    def has_free_variance(self) -> bool:
        """Whether its first parameter is that of a scalar `Variance`."""

    @property
    def couplings(self) -> tuple[Ints, Ints]:
        """The pairs of distinct effects that the density links."""
        return np.zeros(0, dtype=int), np.zeros(0, dtype=int)

    @property
    @abstractmethod
    def search_box(self) -> Floats:
        """A row for each free parameter: its starting value, its lower and its upper bound."""

    @abstractmethod
    def calibrated(self, variance: Floats, sampling_variance: Floats) -> "Prior":
        """Start near a variance of v, given a typical level's sampling variance; both by column."""

    @abstractmethod
    def density(self, theta: Floats, family: Family, final: bool = False) -> Density:
        """Give the density; if `final`, a variance at its floor is taken as zero."""

    @abstractmethod
    def describe(self, theta: Floats) -> FittedDistribution:
        """Give the fitted distribution."""

    @abstractmethod
    def natural(self, theta: Floats) -> NaturalParameters:
        """Give the free parameters as users know them."""

    def level_covariances(self, inverse: Floats) -> Floats:
        """Give the (levels, width, width) blocks of a covariance, from its `TraceWeights` on P."""
        return inverse[: self.size, None, None].copy()

    def to_user_covariances(self, blocks: Floats) -> Floats:
        """Turn such blocks into (width, width, levels) covariances of the user's effects."""
        basis = self.to_user_effects
        return np.einsum("ab,jbc,dc->adj", basis, blocks, basis, optimize=self.width > 2)

    def widened(self, theta: Floats, extra: Floats) -> "Prior | None":
        """Start from the covariance at θ plus `extra`; None if that is not a free parameter."""
        return None

    def with_memory_limit(self, correlation: float) -> "Prior":
        """Limit the correlation between the two ends of a single series, if the term is one."""
        return self

    def for_family(self, family: Family) -> "Prior":
        """Follow the family's own parameter, where the distribution shares it."""
        return self

    def parametrisation_information(self, theta: Floats, gradient: Floats) -> Floats:
        """Give the information matrix that comes from a curved parametrisation."""
        return np.zeros((len(theta), len(theta)))


class StructuredPrior(Prior):
    """Normal effects with one λ, and a correlation between levels. Subclasses are dataclasses."""

    variance: Variance

    @property
    def is_normal(self) -> bool:
        return True

    @property
    def has_free_variance(self) -> bool:
        return self.variance.held is None

    def with_variance(self, variance: Variance) -> "StructuredPrior":
        """Give the same prior with another λ, such as a held one."""
        return replace(cast(Any, self), variance=variance)
