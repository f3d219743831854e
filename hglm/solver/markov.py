"""Normal effects that are correlated between levels, with a sparse precision Q(ρ) / λ."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from hglm._typing import Floats, Ints
from hglm.families import Family
from hglm.families.special import LOG_2PI
from hglm.linalg.cholesky import Factor, Pattern
from hglm.solver.expansion import Expansion, dot
from hglm.solver.priors import Density, Dispersion, Names, Prior, Variance

# ρ stays a share e⁻¹² of its range away from either end.
_EDGE = 12.0


class Precision(ABC):
    """Q as a function of ρ, given by its diagonal and then its `couplings`.

    Attributes
    ----------
    limits : pair of float, or None
        The open interval of ρ on which Q is positive definite; None if there is no ρ.
    """

    size: int
    couplings: tuple[Ints, Ints]
    limits: tuple[float, float] | None = None

    @abstractmethod
    def entries(self, rho: float) -> tuple[Floats, Floats]:
        """Give Q's entries, and their derivatives in ρ."""

    @cached_property
    def _pattern(self) -> tuple[Pattern, Ints]:
        a, b = (np.append(np.arange(self.size), x).astype(np.int32) for x in self.couplings)
        pattern = Pattern(a, b, self.size)
        return pattern, pattern.locate(a, b)

    def factorise(self, entries: Floats) -> Factor | None:
        """Factorise a matrix on Q's pattern; None if it is not positive definite."""
        pattern, positions = self._pattern
        return pattern.factorise([(positions, entries)])

    def inverse(self, factor: Factor) -> Floats:
        """Give the entries of the inverse, doubled off the diagonal."""
        entries = factor.inverse()[self._pattern[1]]
        entries[self.size :] *= 2
        return entries


class Polynomial(Precision):
    """Q = Σ ρ^k M_k, for symmetric sparse M_k; over 1 − ρ² if `stationary`."""

    def __init__(
        self,
        matrices: list[sparse.csr_array],
        limits: tuple[float, float] | None = None,
        stationary: bool = False,
    ) -> None:
        self.size, self.limits, self._stationary = matrices[0].shape[0], limits, stationary
        union = sparse.tril(sum(abs(matrix) for matrix in matrices), -1).tocoo()
        self.couplings = union.row, union.col
        own = np.arange(self.size)
        at = np.append(own, union.row), np.append(own, union.col)
        self._coefficients = np.array([sparse.csr_array(matrix)[at] for matrix in matrices])

    def entries(self, rho: float) -> tuple[Floats, Floats]:
        polynomial: Any = np.polynomial.polynomial
        value = polynomial.polyval(rho, self._coefficients)
        slope = polynomial.polyval(rho, polynomial.polyder(self._coefficients))
        if not self._stationary:
            return value, slope
        return value / (1 - rho**2), (slope + 2 * rho * value / (1 - rho**2)) / (1 - rho**2)


def quadratic(
    couplings: tuple[Ints, Ints], entries: Floats, constant: float, v: Floats
) -> Expansion:
    """Expand constant − ½ v' M v, for M given by its diagonal and couplings."""
    (a, b), q = couplings, len(v)
    pull = (
        entries[:q] * v
        + np.bincount(a, entries[q:] * v[b], q)
        + np.bincount(b, entries[q:] * v[a], q)
    )
    return Expansion(constant - dot(pull, v) / 2, -pull, entries)


class MarkovDensity(Density):
    """A normal density, with the derivatives of its precision and constant in each parameter."""

    def __init__(
        self,
        couplings: tuple[Ints, Ints],
        parts: list[tuple[Floats, float]],
        solver: Callable[[Floats], Floats],
        room: float,
    ) -> None:
        self.couplings, self._parts, self._solver, self.room = couplings, parts, solver, room

    def expand(self, v: Floats) -> Expansion:
        return quadratic(self.couplings, *self._parts[0], v)

    def tangents(self, v: Floats, quasi: bool) -> list[Expansion]:
        return [quadratic(self.couplings, *part, v) for part in self._parts[1:]]

    def solve(self, v: Floats, b: Floats) -> Floats:
        return self._solver(b)


@dataclass(frozen=True)
class Markov(Prior):
    """v is normal with precision Q(ρ) / λ. `rho` holds ρ, or is None to estimate it.

    The search starts from `first_rho`, or else from half of ρ's upper limit.
    """

    precision: Precision
    variance: Variance
    rho: float | None = None
    first_rho: float | None = None

    @property
    def n_levels(self) -> int:
        return self.precision.size

    @property
    def couplings(self) -> tuple[Ints, Ints]:
        return self.precision.couplings

    @property
    def box(self) -> Floats:
        if not self._free:
            return self.variance.box
        low, high = self.precision.limits or (0.0, 1.0)
        first = special.logit(((self.first_rho or high / 2) - low) / (high - low))
        return np.vstack([self.variance.box, [min(first, _EDGE - 1), -_EDGE, _EDGE]])

    def calibrated(self, variance: Floats, noise: Floats) -> Prior:
        size = self._marginal(self.box[:, 0]).mean()
        return replace(
            self, variance=Variance(self.variance.held, noise[0] / size, variance[0] / size)
        )

    def at(self, x: Floats, family: Family, final: bool = False) -> Density:
        (value, slope), (rho, stretch) = self.variance.at(x, final), self._rho(x)
        entries, derivatives = self.precision.entries(rho)
        q, factor = self.n_levels, self._factor(entries)
        parts = [(entries / value, (factor.logdet() - q * (np.log(value) + LOG_2PI)) / 2)]
        parts += [(-j * entries / value, -j * q / 2) for j in slope]
        if self._free:
            trace = dot(self.precision.inverse(factor), derivatives)
            parts.append((stretch * derivatives / value, stretch * trace / 2))
        room = 1 / float(slope.max(initial=1.0))
        return MarkovDensity(self.couplings, parts, lambda b: value * factor.solve(b), room)

    def describe(self, x: Floats) -> Dispersion:
        value = self.variance.value(x)
        edge = self._free and abs(x[-1]) >= _EDGE
        rho = self._rho(x)[0] if self.precision.limits else None
        if self._free and value == 0:  # With no effects there is nothing to correlate.
            rho = np.nan
        variances = value * self._marginal(x)
        return Dispersion(np.array([[value]]), value == 0 or edge, rho=rho, variances=variances)

    def natural(self, x: Floats) -> Names:
        names = self.variance.natural(x)
        return names | {("rho", ()): self._rho(x)[0]} if self._free else names

    @property
    def _free(self) -> bool:
        return self.precision.limits is not None and self.rho is None

    def _rho(self, x: Floats) -> tuple[float, float]:
        """Give ρ, and its derivative in its parameter."""
        if not self._free or self.precision.limits is None:
            return self.rho or 0.0, 0.0
        (low, high), share = self.precision.limits, float(special.expit(x[-1]))
        return low + (high - low) * share, (high - low) * share * (1 - share)

    def _factor(self, entries: Floats) -> Factor:
        factor = self.precision.factorise(entries)
        assert factor is not None, "ρ is kept within its limits"
        return factor

    def _marginal(self, x: Floats) -> Floats:
        """Give the diagonal of Q⁻¹."""
        entries, _ = self.precision.entries(self._rho(x)[0])
        return self.precision.inverse(self._factor(entries))[: self.n_levels]
