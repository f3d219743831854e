"""One effect for each level, independent between levels, of any distribution."""

from dataclasses import dataclass, replace

import numpy as np

from hglm._typing import Floats, Ints
from hglm.families import Distribution, Family, Multiplicative, Normal
from hglm.linalg.expansion import Expansion, dot
from hglm.linalg.loglinear import LogLinear
from hglm.terms.kind import Fitted, Kind
from hglm.terms.prior import Density, FittedDistribution, Prior
from hglm.terms.variance import FLOOR, NaturalParameters, Variance

# The search starts at least this factor below a distribution's largest λ, so that it can move up.
_HEADROOM = 1e3
# From this share of the largest λ, a fit is on that bound but for rounding.
_AT_LARGEST = 0.999


class Exchangeable(Kind):
    """Levels that say nothing of each other. An unseen one has the prior."""

    is_correlated = False

    def draw(self, term: Fitted, prior: Prior, rng: np.random.Generator) -> Floats:
        noise = rng.standard_normal(term.modes.shape)
        if isinstance(term.distribution, Normal) and term.variances is None:
            values, vectors = np.linalg.eigh(term.covariance)
            return vectors * np.sqrt(np.maximum(values, 0.0)) @ noise
        if (variance := term.covariance[0, 0]) == 0:
            return np.zeros_like(noise)
        alpha = 1 / (np.full(noise.size, variance) if term.variances is None else term.variances)
        return term.distribution.ppf(rng.uniform(1e-16, 1, noise.size), alpha)[None]


EXCHANGEABLE = Exchangeable("")


@dataclass(frozen=True)
class Independent(Prior):
    """The prior of `count` such effects, with one λ or with a formula for log λ.

    With a formula, `variance` is the arithmetic mean of the levels' λ. As one class's λ falls to
    zero, that mean stays put and only a slope moves. The geometric mean would fall with it, along
    a curved ridge that takes the search hundreds of steps.
    """

    count: int
    distribution: Distribution
    variance: Variance
    formula: LogLinear | None = None

    @property
    def n_levels(self) -> int:
        return self.count

    @property
    def is_normal(self) -> bool:
        return isinstance(self.distribution, Normal)

    @property
    def has_free_variance(self) -> bool:
        return self.variance.held is None

    @property
    def search_box(self) -> Floats:
        if not self.formula:
            return self.variance.search_box
        return np.vstack([self.variance.search_box, self.formula.search_box])

    def calibrated(self, variance: Floats, sampling_variance: Floats) -> Prior:
        # A small λ is κ times the variance of v.
        kappa = self.distribution.kappa
        largest = self.distribution.largest
        start = min(kappa * variance[0], largest / _HEADROOM)
        unit = min(kappa * sampling_variance[0], largest / _HEADROOM)
        return replace(self, variance=Variance(self.variance.held, unit, start, largest))

    def widened(self, theta: Floats, extra: Floats) -> Prior | None:
        if self.variance.held is not None:
            return None
        start = self.variance.value(theta) + self.distribution.kappa * extra[0, 0]
        return replace(self, variance=replace(self.variance, start=start))

    def for_family(self, family: Family) -> "Independent":
        if self.distribution.name == "tweedie" and "power" in family.parameters:
            return replace(self, distribution=Multiplicative(family.parameters["power"]))
        return self

    def density(self, theta: Floats, family: Family, final: bool = False) -> Density:
        distribution = self.for_family(family).distribution
        variance = self.variance.positive_value(theta, final)
        log_slope = self.variance.log_slope(theta, final)
        if not self.formula:
            return ScalarDensity(distribution, np.array([1 / variance]), log_slope[:, None])
        relative = self.formula.relative(theta[1:])
        relative /= relative.mean()
        centred = self.formula.columns - self.formula.columns @ relative[:, None] / self.count
        log_slopes = np.vstack([np.full(self.count, log_slope), centred])
        density = ScalarDensity(distribution, 1 / (variance * relative), log_slopes)
        density.tolerance_factor *= max(relative.min(), FLOOR)
        return density

    def describe(self, theta: Floats) -> FittedDistribution:
        variance = self._typical_variance(theta)
        boundary = variance == 0 or self.variance.value(theta) > _AT_LARGEST * self.variance.largest
        variances = variance * self.formula.relative(theta[1:]) if self.formula else None
        return FittedDistribution(np.array([[variance]]), boundary, variances=variances)

    def natural(self, theta: Floats) -> NaturalParameters:
        if not self.formula:
            return self.variance.natural(theta)
        coefficients = self.formula.coefficients(self._typical_variance(theta), theta[1:])
        return {("coefficient", (j,)): value for j, value in enumerate(coefficients)}

    def _typical_variance(self, theta: Floats) -> float:
        """Give the geometric mean of the levels' λ."""
        variance = self.variance.value(theta)
        return variance / self.formula.relative(theta[1:]).mean() if self.formula else variance


class ScalarDensity(Density):
    """log f(v) = Σ [J v − α k(v) − constant(α)], in the symbols of `families.effects`.

    Parameters
    ----------
    alpha : (1,) or (q,) array
        1/λ, for all levels or for each.
    log_slopes : (m, 1) or (m, q) array
        The derivatives of log λ in the term's m parameters.
    """

    def __init__(self, distribution: Distribution, alpha: Floats, log_slopes: Floats) -> None:
        self.distribution = distribution
        self.alpha = alpha
        self.log_slopes = log_slopes
        self.tolerance_factor = 1 / float(np.abs(log_slopes).max(initial=1.0))
        self._log_constant = float(distribution.log_constant(alpha).mean())
        self._last: tuple[Floats, tuple[Floats, ...]] | None = None

    def expand(self, v: Floats) -> Expansion:
        penalty, slope, curvature = self._penalty(v)
        jacobian_slope = self.distribution.jacobian_slope
        value = jacobian_slope * v.sum() - penalty.sum() - len(v) * self._log_constant
        return Expansion(float(value), jacobian_slope - slope, curvature)

    def theta_derivatives(self, v: Floats) -> list[Expansion]:
        penalty, slope, curvature = self._penalty(v)
        scores = self._in_theta(penalty - 0.5 + self.distribution.excess(self.alpha)[1])
        return [
            Expansion(score, log_slope * slope, -log_slope * curvature)
            for score, log_slope in zip(scores, self.log_slopes, strict=True)
        ]

    def quasi_scores(self, v: Floats) -> list[float]:
        """Give ½ Σ (d / λ − 1), with d each effect's deviance from the distribution's mode."""
        effects = self.distribution
        half_deviance = self._penalty(v)[0]
        if effects.jacobian_slope:  # The Jacobian moves the mode off zero.
            mode = effects.mode(self.alpha)
            at_mode = effects.jacobian_slope * (v - mode) + self.alpha * effects.penalty(mode)
            half_deviance = half_deviance - at_mode
        return self._in_theta(half_deviance - 0.5)

    def direct_information(self, v: Floats, in_gradient: Floats) -> Floats:
        penalty, slope, curvature = self._penalty(v)
        # In an exponential tail the curvature vanishes, but the information about λ stays near
        # the penalty. The 3 leaves a normal density, where the ratio is 2, to its curvature.
        solved = in_gradient / np.maximum(curvature, slope**2 / (3 * penalty + 1e-8))
        return np.einsum("aj,bj->ab", in_gradient, solved) / 2

    def third(self, v: Floats) -> Floats:
        return self.alpha * self.distribution.third(v)

    def of_levels(self, levels: Ints) -> "ScalarDensity":
        """Give the density of some of the levels."""
        if len(self.alpha) == 1 or not len(levels):
            return ScalarDensity(self.distribution, self.alpha[:1], self.log_slopes[:, :1])
        return ScalarDensity(self.distribution, self.alpha[levels], self.log_slopes[:, levels])

    def gains(self, v: Floats, shifts: Floats) -> Floats:
        """Give each level's log f(v) at v plus each row of `shifts`, less that at v."""
        effects = self.distribution
        gains = self.alpha * (effects.penalty(v) - effects.penalty(v + shifts))
        if effects.jacobian_slope:
            gains += effects.jacobian_slope * shifts
        return gains

    def mean_penalty(self, v: Floats, shifts: Floats, posterior: Floats) -> Floats:
        """Average each level's k over those moves."""
        # A node with no mass may lie where the penalty overflows.
        at_nodes = self.distribution.penalty(v + shifts * (posterior > 0))
        return np.einsum("kj,kj->j", posterior, at_nodes)

    def mean_gain_in_theta(self, v: Floats, mean_penalty: Floats) -> Floats:
        """Give the mean derivative of the total of `gains` in each parameter."""
        change = mean_penalty - self.distribution.penalty(v)
        return (self.log_slopes * self.alpha * change).sum(axis=1)

    def _in_theta(self, in_log_variance: Floats) -> list[float]:
        """Sum each level's derivative in its log λ into derivatives in the parameters."""
        shape = in_log_variance.shape
        return [dot(in_log_variance, np.broadcast_to(slope, shape)) for slope in self.log_slopes]

    def _penalty(self, v: Floats) -> tuple[Floats, ...]:
        """Give α k(v) and its two derivatives, remembering them for the same v."""
        if self._last is None or not np.array_equal(v, self._last[0]):
            self._last = v, tuple(self.alpha * part for part in self.distribution.expand(v))
        return self._last[1]
