"""Normal effects with a sparse precision Q(ρ) / λ: what maps, pedigrees and AR1 share."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from hglm._typing import Floats, Ints
from hglm.errors import ModelError
from hglm.families import Family
from hglm.families.special import LOG_2PI
from hglm.linalg.cholesky import CholeskyFactor, CholeskyPattern
from hglm.linalg.expansion import Expansion, dot
from hglm.terms.kind import Fitted, Kind
from hglm.terms.prior import Density, FittedDistribution, NormalDensity, Prior, StructuredPrior
from hglm.terms.variance import NaturalParameters, Variance

# ρ stays a share e⁻¹² of its range from either end, where Q still factorises with digits to spare.
_EDGE = 12.0
# With this correlation between its ends a series is a random walk, though ρ is short of its bound.
_WHOLE_MEMORY = 0.99


class Precision:
    """Q = Σ ρ^k M_k, for symmetric sparse M_k; over 1 − ρ² if `stationary`.

    Its entries are its diagonal, and then its `couplings`.

    Parameters
    ----------
    limits : pair of float, or None
        The open interval of ρ on which Q is positive definite; None if there is no ρ.
    """

    def __init__(
        self,
        matrices: list[sparse.csr_array],
        limits: tuple[float, float] | None = None,
        stationary: bool = False,
    ) -> None:
        self.size: int = matrices[0].shape[0]
        self.limits = limits
        self._stationary = stationary
        union = sparse.tril(sum(abs(matrix) for matrix in matrices), -1).tocoo()
        self.couplings: tuple[Ints, Ints] = union.row, union.col
        #: The entries of each M_k.
        self.matrix_entries = np.array([sparse.csr_array(m)[self._places] for m in matrices])

    def entries(self, rho: float) -> tuple[Floats, Floats]:
        """Give Q's entries, and their derivatives in ρ."""
        polynomial: Any = np.polynomial.polynomial
        value = polynomial.polyval(rho, self.matrix_entries)
        slope = polynomial.polyval(rho, polynomial.polyder(self.matrix_entries))
        if not self._stationary:
            return value, slope
        return value / (1 - rho**2), (slope + 2 * rho * value / (1 - rho**2)) / (1 - rho**2)

    def factorise(self, entries: Floats) -> CholeskyFactor | None:
        """Factorise a matrix on Q's pattern; None if it is not positive definite."""
        pattern, positions = self._pattern
        return pattern.factorise([(positions, entries)])

    def inverse(self, factor: CholeskyFactor) -> Floats:
        """Give the entries of the inverse, doubled off the diagonal."""
        entries = factor.inverse()[self._pattern[1]]
        entries[self.size :] *= 2
        return entries

    @property
    def _places(self) -> tuple[Ints, Ints]:
        diagonal = np.arange(self.size, dtype=np.int32)
        rows, columns = (np.append(diagonal, x).astype(np.int32) for x in self.couplings)
        return rows, columns

    @cached_property
    def _pattern(self) -> tuple[CholeskyPattern, Ints]:
        pattern = CholeskyPattern(*self._places, self.size)
        return pattern, pattern.locate(*self._places)


class FactoredPrecision(NamedTuple):
    """Q at one value of its own parameters.

    Attributes
    ----------
    changes : list of (array, float)
        For each free parameter, the derivatives of Q's `entries` and of its log determinant.
    solve : callable
        Gives Q⁻¹ b.
    """

    entries: Floats
    logdet: float
    changes: list[tuple[Floats, float]]
    solve: Callable[[Floats], Floats]


def markov_density(
    prior: StructuredPrior, precision: FactoredPrecision, theta: Floats, final: bool
) -> Density:
    """Give log f(v) = −½ v' Q v / λ + ½ log det(Q / 2πλ)."""
    variance = prior.variance.positive_value(theta, final)
    log_slope = prior.variance.log_slope(theta, final)
    q = prior.n_levels
    entries = precision.entries / variance
    constant = (precision.logdet - q * (np.log(variance) + LOG_2PI)) / 2
    derivatives = [_Quadratic(-slope * entries, -slope * q / 2) for slope in log_slope]
    derivatives += [_Quadratic(own / variance, trace / 2) for own, trace in precision.changes]
    density = _MarkovDensity(
        prior.couplings,
        _Quadratic(entries, constant),
        derivatives,
        lambda b: variance * precision.solve(b),
    )
    density.tolerance_factor = 1 / float(log_slope.max(initial=1.0))
    return density


@dataclass(frozen=True)
class Markov(StructuredPrior):
    """v is normal with precision Q(ρ) / λ. θ holds λ's parameter, then the logit of ρ in its range.

    Attributes
    ----------
    rho : float or None
        A value to hold.
    first_rho : float or None
        Where the search starts; by default at half of ρ's upper limit.
    lag : float
        A typical distance. The `precision` and the search take the correlation at that distance,
        which is ρ to this power, with ρ's sign.
    span : int or None
        For a single series, the steps from its first level with data to its last.
    highest_rho : float or None
        A bound on the search, below ρ's upper limit.
    shared : bool
        Whether all levels are on one series or map, whose level the intercept can also give.
    """

    precision: Precision
    rho: float | None = None
    first_rho: float | None = None
    lag: float = 1.0
    span: int | None = None
    highest_rho: float | None = None
    shared: bool = True
    variance: Variance = field(default_factory=Variance)

    def __post_init__(self) -> None:
        low, high = self.precision.limits or (-np.inf, np.inf)
        if self.rho is not None and not low + 1e-9 * abs(low) < self.rho < high - 1e-9 * abs(high):
            raise ModelError(
                f"rho={self.rho} is outside ({low:.6g}, {high:.6g}), where the precision is "
                "positive definite."
            )

    @property
    def n_levels(self) -> int:
        return self.precision.size

    @property
    def couplings(self) -> tuple[Ints, Ints]:
        return self.precision.couplings

    @property
    def search_box(self) -> Floats:
        if (limits := self._free_limits) is None:
            return self.variance.search_box
        first = self._parameter(self.first_rho or limits[1] / 2)
        edge = self._upper_edge
        return np.vstack([self.variance.search_box, [min(first, edge - 1), -_EDGE, edge]])

    def with_memory_limit(self, correlation: float) -> Prior:
        return replace(self, highest_rho=correlation ** (1 / self.span)) if self.span else self

    def calibrated(self, variance: Floats, sampling_variance: Floats) -> Prior:
        per_lambda = self._unit_variances(self.search_box[:, 0]).mean()
        unit = sampling_variance[0] / per_lambda
        return replace(self, variance=Variance(self.variance.held, unit, variance[0] / per_lambda))

    def density(self, theta: Floats, family: Family, final: bool = False) -> Density:
        rho, rho_slope = self._rho(theta)
        entries, in_rho = self.precision.entries(rho)
        factor = self.factor(rho)
        changes = []
        if self._free_limits:
            trace = dot(self.precision.inverse(factor), in_rho)
            changes.append((rho_slope * in_rho, rho_slope * trace))
        at_rho = FactoredPrecision(entries, factor.logdet(), changes, factor.solve)
        return markov_density(self, at_rho, theta, final)

    def describe(self, theta: Floats) -> FittedDistribution:
        variance = self.variance.value(theta)
        rho = self._per_unit(theta) if self.precision.limits else None
        at_top = bool(self._free_limits and theta[-1] >= self._upper_edge)
        at_bottom = bool(self._free_limits and theta[-1] <= -_EDGE)
        if self._free_limits and variance == 0:  # With no effects there is nothing to correlate.
            rho = np.nan
        memory = (
            max(self._rho(theta)[0], 0.0) ** self.span if self._free_limits and self.span else 0
        )
        return FittedDistribution(
            covariance=np.array([[variance]]),
            boundary=variance == 0 or at_top or at_bottom,
            rho=rho,
            variances=variance * self._unit_variances(theta),
            drifts=(at_top or memory > _WHOLE_MEMORY) and self.shared and variance > 0,
        )

    def natural(self, theta: Floats) -> NaturalParameters:
        found = self.variance.natural(theta)
        return found | {("rho", ()): self._per_unit(theta)} if self._free_limits else found

    def factor(self, rho: float) -> CholeskyFactor:
        """Factorise Q, given the correlation at the `lag`."""
        factor = self.precision.factorise(self.precision.entries(rho)[0])
        assert factor is not None, "ρ is kept within its limits"
        return factor

    @property
    def _free_limits(self) -> tuple[float, float] | None:
        """ρ's limits, if it is estimated."""
        return self.precision.limits if self.rho is None else None

    @property
    def _upper_edge(self) -> float:
        return _EDGE if self.highest_rho is None else min(self._parameter(self.highest_rho), _EDGE)

    def _parameter(self, rho: float) -> float:
        """Undo `_rho`."""
        assert self.precision.limits is not None
        low, high = self.precision.limits
        return float(special.logit((rho - low) / (high - low)))

    def _rho(self, theta: Floats) -> tuple[float, float]:
        """Give the correlation at the `lag`, and its derivative in its parameter."""
        if (limits := self._free_limits) is None:
            return _signed_power(self.rho or 0.0, self.lag), 0.0
        low, high = limits
        share = float(special.expit(theta[-1]))
        return low + (high - low) * share, (high - low) * share * (1 - share)

    def _per_unit(self, theta: Floats) -> float:
        """Give ρ as users know it."""
        return _signed_power(self._rho(theta)[0], 1 / self.lag) if self.rho is None else self.rho

    def _unit_variances(self, theta: Floats) -> Floats:
        """Give the diagonal of Q⁻¹."""
        return self.precision.inverse(self.factor(self._rho(theta)[0]))[: self.n_levels]


def _signed_power(x: float, power: float) -> float:
    return float(np.sign(x) * abs(x) ** power)


class MarkovKind(Kind):
    """Levels with a `Markov` prior. An unseen one is an average level, tied to no other."""

    def draw(self, term: Fitted, prior: Prior, rng: np.random.Generator) -> Floats:
        assert isinstance(prior, Markov)
        noise = rng.standard_normal(term.modes.shape)
        factor = prior.factor(_signed_power(np.nan_to_num(term.rho or 0.0), prior.lag))
        return np.sqrt(term.covariance[0, 0]) * factor.backward(noise[0])[None]

    def unseen_variance(self, term: Fitted) -> float:
        assert term.variances is not None
        return float(term.variances.mean())


@dataclass(frozen=True)
class _Quadratic:
    """constant − ½ v' M v, for M given by its entries."""

    entries: Floats
    constant: float

    def expand(self, couplings: tuple[Ints, Ints], v: Floats) -> Expansion:
        rows, columns = couplings
        diagonal, links = np.split(self.entries, [len(v)])
        product = (
            diagonal * v
            + np.bincount(rows, links * v[columns], len(v))
            + np.bincount(columns, links * v[rows], len(v))
        )
        return Expansion(self.constant - dot(product, v) / 2, -product, self.entries)


class _MarkovDensity(NormalDensity):
    def __init__(
        self,
        couplings: tuple[Ints, Ints],
        log_density: _Quadratic,
        derivatives: list[_Quadratic],
        solver: Callable[[Floats], Floats],
    ) -> None:
        self._couplings = couplings
        self._log_density = log_density
        self._derivatives = derivatives
        self._solver = solver

    def expand(self, v: Floats) -> Expansion:
        return self._log_density.expand(self._couplings, v)

    def theta_derivatives(self, v: Floats) -> list[Expansion]:
        return [derivative.expand(self._couplings, v) for derivative in self._derivatives]

    def direct_information(self, v: Floats, in_gradient: Floats) -> Floats:
        solved = np.reshape([self._solver(row) for row in in_gradient], in_gradient.shape)
        return np.einsum("aj,bj->ab", in_gradient, solved) / 2
