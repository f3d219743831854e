"""The distribution of a term's effects, as a function of the optimiser's parameters."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from hglm._typing import Bools, Floats, Ints
from hglm.families import Distribution, Family, Multiplicative
from hglm.solver.expansion import Expansion, dot
from hglm.solver.loglinear import LogLinear

# A variance never falls below this share of the sampling variance while it is optimised, so that
# H stays finite and the gradient at the boundary can be read; a zero is then fitted at VANISHING.
FLOOR = 1e-6
VANISHING = 1e-15

# Parameters by their kind and the columns that they concern.
Names = dict[tuple[str, tuple[int, ...]], float]


@dataclass(frozen=True)
class Dispersion:
    """A term's fitted distribution.

    Attributes
    ----------
    covariance : (k, k) array
        λ, or Σ for k correlated effects a level.
    boundary : bool
        Whether it is zero or singular.
    rho : float or None
        The correlation parameter between levels.
    coefficients : array or None
        Those of log λ, where it has a formula. `covariance` is then the geometric mean.
    variances : (q,) array or None
        Each level's own λ or variance, where they differ.
    persists : bool
        Whether the effects remain when λ is zero, as a random walk's trend does.
    """

    covariance: Floats
    boundary: bool
    rho: float | None = None
    coefficients: Floats | None = None
    variances: Floats | None = None
    persists: bool = False

    @property
    def present(self) -> Bools:
        """Which of the k columns have effects."""
        return (self.covariance.diagonal() > 0) | self.persists


class Density(ABC):
    """log f(v) of one term at given parameters.

    Its curvature has an entry for each effect, followed by one for each of the prior's couplings.
    """

    #: How far the variance is from its floor, from 0 to 1. Near 0 the mode must be more precise.
    room: float = 1.0

    @abstractmethod
    def expand(self, v: Floats) -> Expansion:
        """Give log f(v) to second order."""

    @abstractmethod
    def tangents(self, v: Floats, quasi: bool) -> list[Expansion]:
        """Give the derivative of `expand` in each parameter; `quasi` for its EQL form."""

    @abstractmethod
    def solve(self, v: Floats, b: Floats) -> Floats:
        """Solve with the curvature, for the average information."""

    def third(self, v: Floats) -> Floats | float:
        """Give the derivative in v of the curvature's diagonal."""
        return 0.0


class Prior(ABC):
    """A family of densities for `width` effects at each of `n_levels` levels.

    Effect k of level j is at ``k * n_levels + j``.
    """

    @property
    @abstractmethod
    def n_levels(self) -> int:
        """The number of levels."""

    @property
    def width(self) -> int:
        """The number of effects for each level."""
        return 1

    @property
    def size(self) -> int:
        """The number of effects."""
        return self.width * self.n_levels

    @property
    def couplings(self) -> tuple[Ints, Ints]:
        """The pairs of distinct effects that the density links."""
        return np.zeros(0, dtype=int), np.zeros(0, dtype=int)

    @property
    @abstractmethod
    def box(self) -> Floats:
        """A (k, 3) array of each free parameter's starting value, lower and upper bound."""

    @abstractmethod
    def calibrated(self, variance: Floats, noise: Floats) -> "Prior":
        """Start near a variance of v, given a level's typical sampling variance, by column."""

    @abstractmethod
    def at(self, x: Floats, family: Family, final: bool = False) -> Density:
        """Give the density; if `final`, a variance at its floor is taken as zero."""

    @abstractmethod
    def describe(self, x: Floats) -> Dispersion:
        """Give the fitted distribution."""

    @abstractmethod
    def natural(self, x: Floats) -> Names:
        """Give the free parameters as users know them."""

    def widened(self, x: Floats, extra: Floats) -> "Prior | None":
        """Start from the covariance at x plus `extra`; None if it has no such parameter."""
        return None

    def for_family(self, family: Family) -> "Prior":
        """Follow the family's own parameter, where the distribution shares it."""
        return self

    def bend(self, x: Floats, gradient: Floats) -> Floats:
        """Give the information about each parameter that comes from a curved parametrisation."""
        return np.zeros_like(x)


@dataclass(frozen=True)
class Variance:
    """A variance λ = unit (e^x − 1 + floor), for x ≥ 0.

    With the sampling variance as the unit, x is the log of a level's total variance. The
    likelihood is close to concave in that, and λ = 0 is an ordinary bound.
    """

    held: float | None = None
    unit: float = 1.0
    start: float = 1.0
    largest: float = np.inf
    floor: float = FLOOR
    vanishing: float = VANISHING

    @property
    def box(self) -> Floats:
        if self.held is not None:
            return np.zeros((0, 3))
        upper = min(np.log1p(self.largest / self.unit), 60.0)
        return np.array([[min(np.log1p(self.start / self.unit), upper), 0.0, upper]])

    def value(self, x: Floats) -> float:
        """Give λ, exactly zero on the bound."""
        if self.held is not None:
            return self.held
        if x[0] <= 0 and self.floor < 0.01:
            return 0.0
        return self.unit * (float(np.expm1(x[0])) + self.floor)

    def natural(self, x: Floats) -> Names:
        """Name λ, if it is free."""
        return {("variance", (0,)): self.value(x)} if self.held is None else {}

    def at(self, x: Floats, final: bool) -> tuple[float, Floats]:
        """Give a positive λ, and the derivative of its log in each free parameter."""
        if self.held is not None:
            return max(self.held, self.vanishing * self.unit), np.zeros(0)
        value = self.value(x) or self.unit * (self.vanishing if final else self.floor)
        return value, self.unit * np.exp(x[:1]) / value


@dataclass(frozen=True)
class Independent(Prior):
    """Independent scalar effects of any distribution, with one λ or with a formula for log λ."""

    count: int
    distribution: Distribution
    variance: Variance
    formula: LogLinear | None = None

    @property
    def n_levels(self) -> int:
        return self.count

    @property
    def box(self) -> Floats:
        return (
            np.vstack([self.variance.box, self.formula.box]) if self.formula else self.variance.box
        )

    def calibrated(self, variance: Floats, noise: Floats) -> Prior:
        kappa, largest = self.distribution.kappa, self.distribution.largest
        start = min(kappa * variance[0], largest / 1e3)
        unit = min(kappa * noise[0], largest / 1e3)
        return replace(self, variance=Variance(self.variance.held, unit, start, largest))

    def widened(self, x: Floats, extra: Floats) -> Prior | None:
        if self.variance.held is not None:
            return None
        start = self.variance.value(x) + self.distribution.kappa * extra[0, 0]
        return replace(self, variance=replace(self.variance, start=start))

    def for_family(self, family: Family) -> "Independent":
        if self.distribution.name == "tweedie" and "power" in family.parameters:
            return replace(self, distribution=Multiplicative(family.parameters["power"]))
        return self

    def at(self, x: Floats, family: Family, final: bool = False) -> Density:
        value, slope = self.variance.at(x, final)
        effects = self.for_family(family).distribution
        if not self.formula:
            return ScalarDensity(effects, np.array([1 / value]), slope[:, None])
        relative = self.formula.relative(x[1:])
        density = ScalarDensity(
            effects,
            1 / (value * relative),
            np.vstack([np.full(self.count, slope), self.formula.columns]),
        )
        density.room *= max(relative.min(), FLOOR)
        return density

    def describe(self, x: Floats) -> Dispersion:
        value = self.variance.value(x)
        found = Dispersion(np.array([[value]]), value == 0 or value > 0.999 * self.variance.largest)
        if not self.formula:
            return found
        coefficients = self.formula.coefficients(value, x[1:])
        relative = self.formula.relative(x[1:])
        return replace(found, coefficients=coefficients, variances=value * relative)

    def natural(self, x: Floats) -> Names:
        if not self.formula:
            return self.variance.natural(x)
        coefficients = self.formula.coefficients(self.variance.value(x), x[1:])
        return {("coefficient", (j,)): value for j, value in enumerate(coefficients)}


class ScalarDensity(Density):
    """Independent effects, with α and the derivatives of log λ given once or for each level."""

    def __init__(self, distribution: Distribution, alpha: Floats, slopes: Floats) -> None:
        self.distribution, self.alpha, self.slopes = distribution, alpha, slopes
        self.room = 1 / float(np.abs(slopes).max(initial=1.0))
        self._log_constant = float(distribution.log_constant(alpha).mean())
        self._last: tuple[Floats, tuple[Floats, ...]] | None = None

    def _scaled(self, v: Floats) -> tuple[Floats, ...]:
        """Give α k and its two derivatives, remembering them for the same v."""
        if self._last is None or not np.array_equal(v, self._last[0]):
            self._last = v, tuple(self.alpha * part for part in self.distribution.expand(v))
        return self._last[1]

    def expand(self, v: Floats) -> Expansion:
        (k, slope, curvature), tilt = self._scaled(v), self.distribution.tilt
        value = tilt * v.sum() - k.sum() - len(v) * self._log_constant
        return Expansion(float(value), tilt - slope, curvature)

    def tangents(self, v: Floats, quasi: bool) -> list[Expansion]:
        k, slope, curvature = self._scaled(v)
        effects, score = self.distribution, k - 0.5
        if not quasi:
            score += effects.excess(self.alpha)[1]
        elif effects.tilt:  # A deviance is measured from the mode, which the tilt moves off zero.
            mode = effects.mode(self.alpha)
            score -= effects.tilt * (v - mode) + self.alpha * effects.expand(mode)[0]
        return [
            Expansion(dot(score, np.broadcast_to(j, v.shape)), j * slope, -j * curvature)
            for j in self.slopes
        ]

    def solve(self, v: Floats, b: Floats) -> Floats:
        # In an exponential tail the curvature vanishes, but the information about λ stays near k.
        k, slope, curvature = self._scaled(v)
        return b / np.maximum(curvature, slope**2 / (3 * k + 1e-8))

    def third(self, v: Floats) -> Floats:
        return self.alpha * self.distribution.third(v)
