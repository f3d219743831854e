"""What the solver asks of a response distribution."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from hglm._typing import Bools, Floats
from hglm.errors import ModelError
from hglm.families.effects import Distribution
from hglm.families.links import Link

Triple = tuple[Floats, Floats, Floats]


@dataclass(frozen=True)
class Family(ABC):
    """A response distribution with its link.

    A row of precision w/φ has log density (w/φ) (kernel − saturated) + normaliser, where the
    bracket is minus half the unit deviance. A new family defines the abstract methods; `expand`
    and `third` then work for every link, and may be overridden where a shorter formula exists.
    """

    link: Link
    #: Whether the family's own parameters are to be estimated.
    free: bool = field(default=False, kw_only=True)

    name: ClassVar[str]
    default_link: ClassVar[str] = "log"
    has_scale: ClassVar[bool] = True
    #: Whether the kernel is free of a row's precision. Only then may rows be merged into cells.
    exponential: ClassVar[bool] = True
    #: Whether the distribution is normal, so that the likelihood's φ is Pearson's.
    normal: ClassVar[bool] = False
    #: Whether a total's exposure enters as a log offset, and not as the weight of a rate.
    exposure_is_offset: ClassVar[bool] = False
    #: Whether the kernel is minus half a deviance. If not, it is the whole log density.
    has_deviance: ClassVar[bool] = True
    #: Whether zero is cut from a distribution of counts, so that the mean exceeds μ.
    truncated: ClassVar[bool] = False
    #: Whether the response is the category between two cuts, which are the family's parameters.
    has_cuts: ClassVar[bool] = False
    #: How many linear predictors a row has: η, and perhaps ζ.
    n_predictors: ClassVar[int] = 1
    #: Whether ζ is the log odds of a zero; whether it gives only extra zeros, or all of them.
    has_zeros: ClassVar[bool] = False
    is_mixture: ClassVar[bool] = False
    is_hurdle: ClassVar[bool] = False
    #: Whether ζ is the log of a dispersion; whether that is φ.
    predicts_dispersion: ClassVar[bool] = False
    predicts_scale: ClassVar[bool] = False
    #: The name of the family that this one becomes as its own parameter reaches a bound.
    limit: ClassVar[str | None] = None
    #: The range of the response, in words.
    support: ClassVar[str] = "zero or more"

    @abstractmethod
    def variance(self, mu: Floats) -> Floats:
        """Give V(μ)."""

    @abstractmethod
    def variance_derivatives(self, mu: Floats) -> tuple[Floats, Floats]:
        """Give V′ / V and V″ / V."""

    @abstractmethod
    def kernel(self, y: Floats, mu: Floats) -> Floats:
        """Give ∫ (y − μ) / V(μ) dμ; NaN where μ is not a possible mean."""

    @abstractmethod
    def saturated(self, y: Floats) -> Floats:
        """Give the kernel at μ = y."""

    @abstractmethod
    def normaliser(self, y: Floats, precision: Floats) -> Triple:
        """Give the log density at μ = y, and its first two derivatives in log φ."""

    @property
    def conjugate(self) -> Distribution | None:
        """The distribution of effects that is conjugate under this link, if there is one."""
        return None

    @property
    def default_effects(self) -> Distribution | None:
        """The distribution that ``random="conjugate"`` means; None for normal."""
        return self.conjugate

    @property
    def plain(self) -> "Family":
        """The family without any second predictor."""
        return self

    @property
    def easier(self) -> "Family | None":
        """A family to take starting values from, if this one's likelihood is far from concave."""
        return None

    @property
    def canonical(self) -> bool:
        """Whether the observed curvature is known to equal the expected one."""
        return self.quadratic

    @property
    def quadratic(self) -> bool:
        """Whether the log density is quadratic in η."""
        return False

    @property
    def has_gaps(self) -> bool:
        """Whether the gaps between cuts are to be estimated."""
        return self.has_cuts and self.free

    @property
    def parameters(self) -> dict[str, float]:
        """The family's own parameters, by name."""
        return {}

    def allows(self, y: Floats) -> Bools:
        """Tell which responses are in the family's range."""
        return y >= 0

    def allows_means(self, mu: Floats) -> Bools:
        """Tell which values of μ give a distribution."""
        return np.isfinite(self.kernel(mu, mu))

    def flat_predictor(self, mean: float) -> float:
        """Give the η of a mean response, kept clear of the edge of a probability's range."""
        inside = np.clip(mean, 1e-6, 1 - 1e-6) if self.link.unitless else mean
        return float(self.link(np.array(inside)))

    def jacobian(self, y: Floats) -> Floats:
        """Give the power of the exposure that divides a total's density: 0 for a probability."""
        return np.ones_like(y)

    def at_scale(self, scale: float) -> "Family":
        """Give the family at a value of φ, if its kernel depends on that."""
        return self

    def for_weights(self, weights: Floats) -> "Family":
        """Give the family of rows with these weights, if its kernel depends on them."""
        return self

    def mean(self, eta: Floats, variance: Floats | None, precision: Floats) -> Floats:
        """Give the mean of the response at η, or over a normal η with this variance."""
        if variance is None:
            return self.link.inverse(eta)
        return self.link.mean_of_normal(eta, variance)

    def mean_at(self, mu: Floats, precision: Floats) -> Floats:
        """Give the mean of the response at μ, which for most families is μ itself."""
        return self.mean(np.log(mu), None, precision) if self.truncated else mu

    def chance_of_base(self, *moments: Floats) -> Floats | float:
        """Give the chance that no zero part makes a row zero, from ζ and any variance of it."""
        return 1.0

    def row_variance(self, mu: Floats, precision: Floats) -> Floats:
        """Give the variance of a response with precision w/φ."""
        return self.variance(mu) / precision

    def loaded(self, mu: Floats, factor: float) -> Floats:
        """Give means under a loading."""
        return factor * mu

    def loading_slope(self, mu: Floats, factor: float) -> Floats | float:
        """Give the derivative of `loaded` in μ."""
        return factor

    def parameter_unit(self, mean_response: float, mean_weight: float) -> float:
        """Give the typical size that the family's own parameters are searched against."""
        return mean_response

    def search_box(self, unit: float) -> Floats:
        """Give a row for each of `parameters`: its start and bounds, on a scale where 1 is far."""
        raise NotImplementedError

    def at_search_point(self, x: Floats, unit: float) -> "Family":
        """Give the family at a point of that scale. `unit` is the `parameter_unit`."""
        raise NotImplementedError

    def sample(self, rng: np.random.Generator, mu: Floats, precision: Floats) -> Floats:
        """Draw a response for each mean and precision w/φ."""
        raise ModelError(f"The {self.name} family has no distribution to draw from.")

    def cdf(self, y: Floats, mu: Floats, precision: Floats) -> tuple[Floats, Floats]:
        """Give P(Y < y) and P(Y ≤ y)."""
        raise ModelError(f"The {self.name} family has no distribution function.")

    def deviance(self, y: Floats, mu: Floats) -> Floats:
        """Give the unit deviance."""
        return np.maximum(2 * (self.saturated(y) - self.kernel(y, mu)), 0.0)

    def expand(self, y: Floats, eta: Floats) -> Triple:
        """Give the kernel, its derivative in η, and minus its second derivative."""
        mu, slope, _, (g, g1, _) = self._canonical(eta)
        return self.kernel(y, mu), (y - mu) * g, slope * g - (y - mu) * g1

    def log_density(self, y: Floats, eta: Floats, precision: Floats, order: int) -> Floats:
        """Give log f(y) and its derivatives in η, up to the third, as the rows of an array."""
        family = self._at_precision(precision)
        kernel, score, curvature = family.expand(y, eta)
        rows = [kernel - family.saturated(y), score, -curvature][: order + 1]
        found = precision * np.array([*rows, -family.third(y, eta)] if order == 3 else rows)
        found[0] += self.normaliser(y, precision)[0]
        return found

    def _at_precision(self, precision: Floats) -> "Family":
        """Give `for_weights`, for rows of precision w/φ."""
        return self

    def kernel_in_eta(self, y: Floats, eta: Floats) -> Floats:
        """Give the kernel, up to a term free of η. Quadrature needs it alone, at many nodes."""
        return self.expand(y, eta)[0]

    def score(self, y: Floats, eta: Floats) -> Floats:
        """Give the kernel's derivative in η, likewise."""
        return self.expand(y, eta)[1]

    def third(self, y: Floats, eta: Floats) -> Floats:
        """Give minus the third derivative of the kernel in η."""
        mu, slope, bend, (g, g1, g2) = self._canonical(eta)
        return bend * g + 2 * slope * g1 - (y - mu) * g2

    def expected_curvature(self, eta: Floats) -> Floats:
        """Give the expectation of minus the second derivative: the usual IWLS weight."""
        eta = self.link.restrict(eta)
        return self.link.derivatives(eta)[0] ** 2 / self.variance(self.link.inverse(eta))

    def _canonical(self, eta: Floats) -> tuple[Floats, Floats, Floats, Triple]:
        """Give μ, two derivatives of it, and three of the canonical parameter, all in η."""
        eta = self.link.restrict(eta)
        mu = self.link.inverse(eta)
        d1, d2, d3 = self.link.derivatives(eta)
        v = self.variance(mu)
        v1, v2 = self.variance_derivatives(mu)
        second = d2 - d1**2 * v1
        third = d3 - 3 * d1 * d2 * v1 + d1**3 * (2 * v1**2 - v2)
        return mu, d1, d2, (d1 / v, second / v, third / v)


@dataclass(frozen=True)
class Overdispersed(Family):
    """A family of counts whose α adds variance. With a formula, α is an array of each row's."""

    alpha: Any = 1.0
    has_scale = False
    #: The bound of the search.
    largest_alpha: ClassVar[float] = 1e5

    @property
    def parameters(self) -> dict[str, float]:
        return {"alpha": self.alpha}

    @property
    def positive_alpha(self) -> Any:
        """α, with a tiny number for zero, since formulas divide by it."""
        return np.maximum(self.alpha, 1e-30)

    def search_box(self, unit: float) -> Floats:
        return np.log1p([[0.5 * unit, 0.0, self.largest_alpha * unit]])

    def at_search_point(self, x: Floats, unit: float) -> Family:
        """Take x as the log of the factor on the variance, so that α = 0 is the bound x = 0."""
        return replace(self, alpha=float(np.expm1(x[0]) / unit))

    def jacobian(self, y: Floats) -> Floats:
        return np.zeros_like(y)


@dataclass(frozen=True)
class ByDensity(Family):
    """A family that is no exponential one, and defines `log_density` in place of a kernel.

    Attributes
    ----------
    scale, weights
        φ; and after `for_weights`, the rows' weights.
    """

    scale: float = field(default=1.0, kw_only=True)
    weights: Any = field(default=1.0, kw_only=True)
    exponential = False
    has_deviance = False

    @abstractmethod
    def log_density(self, y: Floats, eta: Floats, precision: Floats, order: int) -> Floats: ...

    def at_scale(self, scale: float) -> Family:
        return replace(self, scale=scale)

    def for_weights(self, weights: Floats) -> Family:
        return replace(self, weights=weights)

    def kernel(self, y: Floats, mu: Floats) -> Floats:
        return self.kernel_in_eta(y, self.link(mu))

    def saturated(self, y: Floats) -> Floats:
        return np.zeros_like(y)

    def normaliser(self, y: Floats, precision: Floats) -> Triple:
        zeros = np.zeros_like(y)
        return zeros, zeros, zeros

    def expand(self, y: Floats, eta: Floats) -> Triple:
        kernel, score, second = self._per_unit(y, eta, 2)
        return kernel, score, -second

    def kernel_in_eta(self, y: Floats, eta: Floats) -> Floats:
        return self._per_unit(y, eta, 0)[0]

    def score(self, y: Floats, eta: Floats) -> Floats:
        return self._per_unit(y, eta, 1)[1]

    def third(self, y: Floats, eta: Floats) -> Floats:
        return -self._per_unit(y, eta, 3)[3]

    def _per_unit(self, y: Floats, eta: Floats, order: int) -> Floats:
        """Divide by the precision, which the solver multiplies every kernel by."""
        precision = np.full(len(y), self.weights / self.scale)
        return self.log_density(y, eta, precision, order) / precision
