"""Random walks of the first and second order, over equally spaced levels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from hglm._typing import Floats, Ints
from hglm.errors import DataError, ModelError
from hglm.families import Family
from hglm.families.special import LOG_2PI
from hglm.formula import GroupSpec
from hglm.linalg.columns import unexplained
from hglm.linalg.expansion import Expansion, dot
from hglm.terms import within_groups
from hglm.terms.grid import even_grid
from hglm.terms.kind import Fitted, Kind
from hglm.terms.markov import Precision
from hglm.terms.prior import Density, FittedDistribution, NormalDensity, Prior, StructuredPrior
from hglm.terms.structure import Resolved, Structure
from hglm.terms.variance import FLOOR, NaturalParameters, Variance

# A tied contrast couples all the levels that it uses, so it uses no more than these.
_MOST_TIED = 300
# A tie is this many times as precise as a level's data: enough to hold, and to leave H its digits.
_STIFFNESS = 1e5
# Below this λ, in sampling variances, the data would be lost in the rounding of the penalty.
_LEAST_RESOLVED = 1e-9
# The search starts this many times rougher than the smoothest curve, as it comes down more surely.
_FIRST_ROUGHNESS = 10


class RandomWalk(Structure):
    """Effects along ordered levels, such as ages or years, that change by random steps.

    The differences between successive effects are independent and normal, with variance λ. The
    effects add up to zero if the model has an intercept. A second-order walk includes a linear
    trend, unless the fixed effects already have one.

    On a term such as ``(1 | policy:year)``, each policy has its own first-order walk over the
    years, which starts from zero. The last column of the term is the time. Times may then be
    unevenly spaced, and λ is the variance per unit of time, or per day for dates.

    Parameters
    ----------
    order : {1, 2}
        Whether λ is the variance of first or of second differences. The second gives a smoother
        curve.
    levels : sequence, optional
        All the levels in order, which are taken as equally spaced. By default, numbers and dates
        are placed on the coarsest evenly spaced grid that contains them all, and any gaps in it
        become levels too. An ordered categorical uses its categories.
    """

    def __init__(self, order: int = 1, *, levels: Any = None) -> None:
        if order not in (1, 2):
            raise ModelError(f"A random walk has order 1 or 2, not {order!r}.")
        self._order = int(order)
        self._levels = levels

    def _resolve(self, group: GroupSpec) -> Resolved:
        order = self._order
        if within_groups.is_within_groups(group, self._levels):
            if order > 1:
                raise ModelError("A random walk within groups has order 1. Or try s(x, by=group).")
            return within_groups.random_walk(group, self._levels)
        levels, places, step = even_grid(group, self._levels)
        if len(places) <= order:
            raise DataError(f"A random walk of order {order} needs data at {order + 1} levels.")
        prior = Walk(order, tied=np.zeros((0, len(levels))))
        return Resolved(Curve.of_order(order), prior, levels, places, step)


@dataclass(frozen=True)
class Curve(Kind):
    """A fitted walk. Past either end it stays level or, if of second order, keeps its slope."""

    order: int
    is_ordered = True

    @classmethod
    def of_order(cls, order: int) -> "Curve":
        """Name the walk by its order."""
        return cls(f"random walk {order}", order)

    @property
    def free_polynomials(self) -> int:
        return self.order

    def forecast_weights(self, term: Fitted, steps: Ints) -> Floats:
        on_slope = steps * (self.order - 1.0)
        return np.array([1 + on_slope, -on_slope])

    def innovations(self, term: Fitted, steps: Ints, others: Ints) -> Floats:
        """Give λ m or, at second order, λ Σ k (k + d) over k from 1 to m.

        m is the smaller distance, and d the difference of the two.
        """
        m = np.minimum(steps, others).astype(float)
        if self.order == 1:
            return term.covariance[0, 0] * m
        d = np.abs(steps - others)
        return term.covariance[0, 0] * m * (m + 1) * ((2 * m + 1) / 6 + d / 2)

    def draw(self, term: Fitted, prior: Prior, rng: np.random.Generator) -> Floats:
        """Keep the fitted level and trend, for which a walk has no distribution."""
        walk = np.sqrt(term.covariance[0, 0]) * rng.standard_normal(term.modes.shape)[0].cumsum()
        walk = walk if self.order == 1 else walk.cumsum()
        basis = _polynomials(len(walk), self.order)
        return (walk + basis @ (basis.T @ (term.modes[0] - walk)))[None]


@dataclass(frozen=True)
class Walk(StructuredPrior):
    """Differences of some order are N(0, λ), which says nothing about polynomials of lower degree.

    Those that the fixed effects can also give are tied to zero, by pseudo-observations far more
    precise than the data. The others are left free.

    Attributes
    ----------
    tied : (m, q) array
        The contrasts of v that are tied. Each gives one for its own orthonormal polynomial.
    stiffness : float
        The precision of each tie.
    """

    order: int
    tied: Floats
    variance: Variance = field(default_factory=Variance)
    stiffness: float = 1.0

    @property
    def n_levels(self) -> int:
        return int(self.tied.shape[1])

    @property
    def couplings(self) -> tuple[Ints, Ints]:
        return self._precision.couplings

    @property
    def search_box(self) -> Floats:
        return self.variance.search_box

    def calibrated(self, variance: Floats, sampling_variance: Floats) -> Prior:
        noise = sampling_variance[0]
        # The penalty's eigenvalue for the smoothest curve that it does not leave free.
        smoothest = min(((self.order + 1) * np.pi / 2 / self.n_levels) ** (2 * self.order), 1.0)
        floor = max(FLOOR, _LEAST_RESOLVED / smoothest)
        calibrated = Variance(
            held=self.variance.held,
            unit=noise * smoothest,
            start=_FIRST_ROUGHNESS * (variance[0] + noise) * smoothest,
            floor=floor,
            vanishing=floor,
        )
        return replace(self, variance=calibrated, stiffness=_STIFFNESS / noise)

    def density(self, theta: Floats, family: Family, final: bool = False) -> Density:
        variance = self.variance.positive_value(theta, final)
        q = self.n_levels
        # The product of the penalty's eigenvalues that are not zero.
        logdet = np.log(q if self.order == 1 else q**2 * (q**2 - 1) / 12)
        constant = logdet - (q - self.order) * (np.log(variance) + LOG_2PI)
        constant += len(self.tied) * (np.log(self.stiffness) - LOG_2PI)
        penalty, ties = self._precision.matrix_entries
        return _WalkDensity(
            walk=self,
            variance=variance,
            log_slope=self.variance.log_slope(theta, final),
            constant=constant / 2,
            penalty=penalty / variance,
            ties=self.stiffness * ties,
        )

    def describe(self, theta: Floats) -> FittedDistribution:
        variance = self.variance.value(theta)
        return FittedDistribution(np.array([[variance]]), variance == 0, persists=True)

    def natural(self, theta: Floats) -> NaturalParameters:
        return self.variance.natural(theta)

    @cached_property
    def _precision(self) -> Precision:
        """The penalty on differences and that on the tied contrasts, on one pattern."""
        q = self.n_levels
        signs = np.diff(np.eye(self.order + 1), self.order)[:, 0]
        steps = sparse.diags_array(signs, offsets=range(self.order + 1), shape=(q - self.order, q))
        ties = sparse.csr_array(self.tied)
        return Precision([steps.T @ steps, ties.T @ ties])


class _WalkDensity(NormalDensity):
    """log f(v) = constant − ½ |differences|² / λ − ½ stiffness |tied v|².

    It works from the differences themselves, which keeps the digits that Q v would lose.
    """

    def __init__(
        self,
        walk: Walk,
        variance: float,
        log_slope: Floats,
        constant: float,
        penalty: Floats,
        ties: Floats,
    ) -> None:
        self._walk = walk
        self._variance = variance
        self._log_slope = log_slope
        self._constant = constant
        self._penalty = penalty
        self._curvature = penalty + ties
        self.tolerance_factor = 1 / float(log_slope.max(initial=1.0))

    def expand(self, v: Floats) -> Expansion:
        roughness = self._roughness(v)
        contrasts = self._walk.tied @ v
        stiffness = self._walk.stiffness
        value = self._constant + roughness.value - stiffness * dot(contrasts, contrasts) / 2
        gradient = roughness.gradient - stiffness * contrasts @ self._walk.tied
        return Expansion(value, gradient, self._curvature)

    def theta_derivatives(self, v: Floats) -> list[Expansion]:
        roughness = self._roughness(v)
        roughness = replace(roughness, value=roughness.value + (len(v) - self._walk.order) / 2)
        return [roughness * -slope for slope in self._log_slope]

    def direct_information(self, v: Floats, in_gradient: Floats) -> Floats:
        # The only parameter is λ's, whose ∂g/∂θ is the penalty times v, so no solve is needed.
        return np.outer(self._log_slope, np.einsum("aj,j->a", in_gradient, v)) / 2

    def _roughness(self, v: Floats) -> Expansion:
        order = self._walk.order
        steps = np.diff(v, order)
        gradient = -((-1) ** order) * np.diff(np.pad(steps, order), order) / self._variance
        return Expansion(-dot(steps, steps) / (2 * self._variance), gradient, self._penalty)


def tie_walks(span: sparse.csr_array, walks: Sequence[tuple[Walk, Ints]]) -> list[Walk]:
    """Tie to zero what the fixed effects or an earlier walk can also give: a level, or a slope.

    `span` holds the fixed columns, and each walk comes with its rows' levels.
    """
    tied = []
    for walk, codes in walks:
        q = walk.n_levels
        polynomials = _polynomials(q, walk.order)
        columns = polynomials[codes]
        _, sizes, directions = np.linalg.svd(unexplained(span, columns), full_matrices=False)
        covered = sizes < 1e-7 * np.linalg.norm(columns)
        used = np.unique(np.rint(np.linspace(0, q - 1, min(q, _MOST_TIED))).astype(int))
        contrasts = np.zeros((walk.order, q))
        contrasts[:, used] = np.linalg.pinv(polynomials[used])
        tied.append(replace(walk, tied=directions[covered] @ contrasts))
        span = sparse.hstack([span, sparse.csr_array(columns)], "csr")
    return tied


def _polynomials(n_levels: int, count: int) -> Floats:
    """Give orthonormal columns over the levels: a constant, then a trend."""
    return np.linalg.qr(np.vander(np.linspace(-1, 1, n_levels), count, increasing=True))[0]
