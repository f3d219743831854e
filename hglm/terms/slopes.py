"""Correlated normal effects within a level: intercepts and slopes."""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import combinations

import numpy as np

from hglm._typing import Floats, Ints
from hglm.families import Family
from hglm.families.special import LOG_2PI
from hglm.linalg.expansion import Expansion
from hglm.terms.prior import Density, FittedDistribution, NormalDensity, Prior
from hglm.terms.variance import NaturalParameters

# Added to Σ's diagonal, in its units, so that a singular Σ has a precision. The gradient's rounding
# grows faster than one over this.
_FLOOR = 1e-6
# An eigenvalue that exceeds the floor by less than that is zero. The last mode takes it as this.
_VANISHING = 1e-8
# Below this, an entry of L's diagonal leaves only rounding in its part of the gradient.
_TINY_PIVOT = 1e-9


@dataclass(frozen=True)
class Unstructured(Prior):
    """Each level's k effects are N(0, Σ), with Σ = L L' for any lower triangular L.

    θ holds L's entries. Their signs are free, so a singular Σ is an ordinary maximum, not a bound.

    Attributes
    ----------
    basis : (k, k) array
        Turns the solver's effects, which belong to whitened columns, into the user's.
    held : (k, k) array or None
        The user's Σ, where it is known.
    units, start : (k,) and (k, k) arrays
        The size of each row of L, and L's starting value in those units.
    """

    count: int
    basis: Floats
    held: Floats | None = None
    units: Floats = field(default_factory=lambda: np.ones(1))
    start: Floats = field(default_factory=lambda: np.ones(1))

    @property
    def n_levels(self) -> int:
        return self.count

    @property
    def to_user_effects(self) -> Floats:
        return self.basis

    @property
    def is_normal(self) -> bool:
        return True

    @property
    def has_free_variance(self) -> bool:
        return False

    @property
    def couplings(self) -> tuple[Ints, Ints]:
        levels = np.arange(self.n_levels)
        rows, columns = (self.n_levels * k[:, None] + levels for k in self._below_diagonal)
        return rows.ravel(), columns.ravel()

    @property
    def search_box(self) -> Floats:
        if self.held is not None:
            return np.zeros((0, 3))
        start = np.broadcast_to(self.start, self.basis.shape)[_lower_triangle(self.width)]
        return np.column_stack([start, np.full_like(start, -np.inf), np.full_like(start, np.inf)])

    def calibrated(self, variance: Floats, sampling_variance: Floats) -> Prior:
        # A step of one in a `Variance` multiplies a standard deviation by about 1½, and so here.
        units = np.sqrt(variance + sampling_variance) / 2
        # L = 0 is a saddle point, so the start keeps half a sampling error away from it.
        start = np.sqrt(variance + sampling_variance / 4)
        return replace(self, units=units, start=np.diag(start / units))

    def widened(self, theta: Floats, extra: Floats) -> Prior | None:
        if self.held is not None:
            return None
        root = self.units[:, None] * self._root(theta)
        covariance = root @ root.T + extra + np.diag(self.units**2) / 4
        units = np.sqrt(covariance.diagonal()) / 2
        return replace(self, units=units, start=np.linalg.cholesky(covariance) / units[:, None])

    def density(self, theta: Floats, family: Family, final: bool = False) -> Density:
        root = self._root(theta)
        vectors, singular_values, _ = np.linalg.svd(root)
        eigenvalues = singular_values**2 + _FLOOR
        if final or self.held is not None:
            eigenvalues = np.maximum(self._eigenvalues(singular_values), _VANISHING)
        scaled = vectors / self.units[:, None]
        logdet = float(np.log(eigenvalues).sum() + 2 * np.log(self.units).sum())
        left, right = self._pattern
        directions = self.units * left, self.units * (right @ root.T)
        density = _VectorDensity((scaled / eigenvalues) @ scaled.T, logdet, directions)
        density.tolerance_factor = min(1.0, float(eigenvalues[-1]) ** 0.5)
        return density

    def describe(self, theta: Floats) -> FittedDistribution:
        vectors, singular_values, _ = np.linalg.svd(self._root(theta))
        eigenvalues = self._eigenvalues(singular_values)
        root = self.basis @ (self.units[:, None] * vectors * np.sqrt(eigenvalues))
        covariance = root @ root.T if self.held is None else self.held
        return FittedDistribution(covariance, bool(eigenvalues.min() < _VANISHING))

    def natural(self, theta: Floats) -> NaturalParameters:
        if self.held is not None:
            return {}
        covariance = self.describe(theta).covariance
        deviations = np.sqrt(covariance.diagonal())
        found: NaturalParameters = {("variance", (a,)): covariance[a, a] for a in range(self.width)}
        for a, b in combinations(range(self.width), 2):
            correlation = covariance[a, b] / (deviations[a] * deviations[b])
            found["correlation", (a, b)] = np.clip(correlation, -1.0, 1.0)
        return found

    def level_covariances(self, inverse: Floats) -> Floats:
        rows, columns = self._below_diagonal
        diagonal = np.arange(self.width)
        blocks = np.empty((self.n_levels, self.width, self.width))
        blocks[:, diagonal, diagonal] = inverse[: self.size].reshape(self.width, -1).T
        covariances = inverse[self.size :].reshape(len(rows), -1).T / 2
        blocks[:, rows, columns] = blocks[:, columns, rows] = covariances
        return blocks

    def parametrisation_information(self, theta: Floats, gradient: Floats) -> Floats:
        """Σ is quadratic in L, which adds −2 G within each column of L, for G = d log f / dΣ.

        That is what holds a singular Σ. G follows from the gradient in L, the lower part of 2 G L.
        """
        if self.held is not None:
            return np.zeros((0, 0))
        rows, columns = _lower_triangle(self.width)
        root = self._root(theta)
        in_root = np.zeros_like(root)
        in_root[rows, columns] = gradient / 2
        slope = np.zeros_like(root)
        for j in reversed(range(self.width)):
            later = slice(j + 1, None)
            reciprocal = root[j, j] / (root[j, j] ** 2 + _TINY_PIVOT**2)
            below = (in_root[later, j] - slope[later, later] @ root[later, j]) * reciprocal
            slope[later, j] = slope[j, later] = below
            slope[j, j] = (in_root[j, j] - below @ root[later, j]) * reciprocal
        values, vectors = np.linalg.eigh(np.nan_to_num(slope))
        holding = (vectors * np.maximum(-2 * values, 0.0)) @ vectors.T
        return holding[rows[:, None], rows] * (columns[:, None] == columns)

    def _eigenvalues(self, singular_values: Floats) -> Floats:
        """Give those of the Σ to report, in units."""
        squares = singular_values**2
        return squares if self.held is not None else (squares + _FLOOR) * (squares > _FLOOR)

    @cached_property
    def _pattern(self) -> tuple[Floats, Floats]:
        """For each entry of θ, a row e and a row g: it adds θ e g' to the root."""
        unit = np.eye(self.width)
        rows, columns = _lower_triangle(self.width)
        return (unit[rows], unit[columns]) if self.held is None else (unit[:0], unit[:0])

    @property
    def _below_diagonal(self) -> tuple[Ints, Ints]:
        return _lower_triangle(self.width, -1)

    def _root(self, theta: Floats) -> Floats:
        """Give a square root of Σ, in units."""
        if self.held is not None:
            eigenvalues, vectors = np.linalg.eigh(self.held)
            root = np.linalg.solve(self.basis, vectors * np.sqrt(np.maximum(eigenvalues, 0.0)))
            return root / self.units[:, None]
        left, right = self._pattern
        return (left.T * theta) @ right


@dataclass(frozen=True)
class HeldCorrelation(Unstructured):
    """The same with the correlation of two of the user's columns known, to profile it.

    θ holds their two standard deviations, and then the other rows of a root of the user's Σ in
    which those columns come first. Each row is in a unit of its own.
    """

    pair: tuple[int, int] = (0, 1)
    correlation: float = 0.0

    @classmethod
    def of(
        cls, free: Unstructured, theta: Floats, pair: tuple[int, int], correlation: float
    ) -> "HeldCorrelation":
        """Start near the covariance that another prior has at θ."""
        held = cls(free.count, free.basis, None, free.units, pair=pair, correlation=correlation)
        sizes = held._sizes
        covariance = free.describe(theta).covariance / np.outer(sizes, sizes)
        order = held._order
        root = np.linalg.cholesky(covariance[np.ix_(order, order)] + 1e-4 * np.eye(held.width))
        rest = root[np.tril_indices(held.width)][3:]
        return replace(held, start=np.append(np.linalg.norm(root[:2], axis=1), rest))

    @property
    def search_box(self) -> Floats:
        lowest = np.where(np.arange(len(self.start)) < 2, 0.0, -np.inf)
        return np.column_stack([self.start, lowest, np.full_like(lowest, np.inf)])

    def widened(self, theta: Floats, extra: Floats) -> None:
        return None

    def parametrisation_information(self, theta: Floats, gradient: Floats) -> Floats:
        return np.diag(np.maximum(-gradient * theta / (theta**2 + _FLOOR), 0.0))

    @property
    def _order(self) -> list[int]:
        return [*self.pair, *(k for k in range(self.width) if k not in self.pair)]

    @property
    def _sizes(self) -> Floats:
        """The standard deviation of each user's column that moves the solver's root by one."""
        return 1 / np.linalg.norm(np.linalg.inv(self.basis) / self.units[:, None], axis=0)

    @cached_property
    def _pattern(self) -> tuple[Floats, Floats]:
        scaled = (np.linalg.inv(self.basis) * self._sizes / self.units[:, None]).T[self._order]
        unit = np.eye(self.width)
        second = self.correlation * unit[0] + np.sqrt(1 - self.correlation**2) * unit[1]
        rows, columns = (x[3:] for x in _lower_triangle(self.width))
        return scaled[np.r_[0, 1, rows]], np.vstack([unit[0], second, unit[columns]])


class _VectorDensity(NormalDensity):
    """log f(v) = −½ Σ_j (v_j' Σ⁻¹ v_j + log det 2πΣ), over the levels j.

    Parameters
    ----------
    directions : pair of (m, k) arrays
        For each parameter, the e and f in its derivative dΣ = e f' + f e'.
    """

    def __init__(self, precision: Floats, logdet: float, directions: tuple[Floats, Floats]) -> None:
        self._precision = precision
        self._logdet = logdet
        self._directions = directions

    def expand(self, v: Floats) -> Expansion:
        constant = -(self._logdet + len(self._precision) * LOG_2PI) / 2
        return _quadratics(self._precision[None], constant, v)[0]

    def theta_derivatives(self, v: Floats) -> list[Expansion]:
        # dΣ⁻¹ = −Σ⁻¹ dΣ Σ⁻¹, and d log det Σ = 2 e' Σ⁻¹ f.
        e, f = self._directions
        solved = e @ self._precision
        products = solved[:, :, None] * (f @ self._precision)[:, None]
        return _quadratics(-products - products.transpose(0, 2, 1), -(solved * f).sum(axis=1), v)

    def direct_information(self, v: Floats, in_gradient: Floats) -> Floats:
        covariance = np.linalg.inv(self._precision)
        by_level = in_gradient.reshape(-1, len(covariance), len(v) // len(covariance))
        return in_gradient @ (covariance @ by_level).reshape(in_gradient.shape).T / 2


def _quadratics(matrices: Floats, constants: Floats | float, v: Floats) -> list[Expansion]:
    """Expand the sum over levels of constant − ½ v' matrix v, for each matrix."""
    k = matrices.shape[1]
    n_levels = len(v) // k
    gradients = -(matrices @ v.reshape(k, -1)).reshape(-1, len(v))
    values = n_levels * constants + gradients @ v / 2
    rows, columns = _lower_triangle(k, -1)
    entries = np.concatenate([matrices.diagonal(0, 1, 2), matrices[:, rows, columns]], axis=1)
    return list(map(Expansion, values.tolist(), gradients, entries.repeat(n_levels, axis=1)))


@cache
def _lower_triangle(width: int, diagonal: int = 0) -> tuple[Ints, Ints]:
    return np.tril_indices(width, diagonal)


def whitening(root: Floats) -> Floats | None:
    """Give the basis in which columns have an identity mean cross-product, from their `mean_root`.

    Σ is unstructured, so the model stays the same. None if the columns are collinear.
    """
    if (root.diagonal() <= 1e-10 * np.linalg.norm(root, axis=0)).any():
        return None
    return np.linalg.inv(root)
