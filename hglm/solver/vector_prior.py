"""Correlated normal effects within a level: intercepts and slopes."""

from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from hglm._typing import Floats, Ints
from hglm.families import Family
from hglm.families.special import LOG_2PI
from hglm.solver.expansion import Expansion
from hglm.solver.priors import Density, Dispersion, Names, Prior

# Added to Σ's diagonal, relative to its starting value, so that a singular Σ has a precision.
_FLOOR = 1e-8
# An eigenvalue of Σ, on the same scale, that counts as zero.
_SINGULAR = 1e-7


@dataclass(frozen=True)
class Unstructured(Prior):
    """Each level's k effects are N(0, Σ), with Σ = L L' for any lower triangular L.

    The signs in L are free, so a singular Σ is an ordinary maximum rather than a bound.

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
    def width(self) -> int:
        return len(self.basis)

    @property
    def couplings(self) -> tuple[Ints, Ints]:
        levels = np.arange(self.n_levels)
        a, b = (self.n_levels * k[:, None] + levels for k in np.tril_indices(self.width, -1))
        return a.ravel(), b.ravel()

    @property
    def box(self) -> Floats:
        if self.held is not None:
            return np.zeros((0, 3))
        start = np.broadcast_to(self.start, self.basis.shape)[np.tril_indices(self.width)]
        return np.column_stack([start, np.full_like(start, -np.inf), np.full_like(start, np.inf)])

    def calibrated(self, variance: Floats, noise: Floats) -> Prior:
        # Half the units of `Variance`, since these are standard deviations.
        units = np.sqrt(variance + noise) / 2
        return replace(self, units=units, start=np.diag(np.sqrt(variance + noise / 4) / units))

    def widened(self, x: Floats, extra: Floats) -> Prior | None:
        if self.held is not None:
            return None
        root = self.units[:, None] * self._root(x)
        covariance = root @ root.T + extra + np.diag(self.units**2) / 4
        units = np.sqrt(covariance.diagonal()) / 2
        return replace(self, units=units, start=np.linalg.cholesky(covariance) / units[:, None])

    def at(self, x: Floats, family: Family, final: bool = False) -> Density:
        root = self._root(x)
        vectors, singular, _ = np.linalg.svd(root)
        eigenvalues = singular**2 + _FLOOR
        scaled = vectors / self.units[:, None]
        logdet = float(np.log(eigenvalues).sum() + 2 * np.log(self.units).sum())
        # For each parameter, dΣ = e f' + f e'.
        entries = zip(*np.tril_indices(self.width), strict=True) if self.held is None else ()
        moves = [(np.diag(self.units)[i], self.units * root[:, j]) for i, j in entries]
        density = _VectorDensity((scaled / eigenvalues) @ scaled.T, logdet, moves)
        density.room = min(1.0, float(eigenvalues[-1]) ** 0.5)
        return density

    def describe(self, x: Floats) -> Dispersion:
        vectors, singular, _ = np.linalg.svd(self._root(x))
        zero = singular**2 < _SINGULAR
        root = self.basis @ (self.units[:, None] * vectors * np.where(zero, 0.0, singular))
        return Dispersion(root @ root.T if self.held is None else self.held, bool(zero.any()))

    def natural(self, x: Floats) -> Names:
        if self.held is not None:
            return {}
        covariance = self.describe(x).covariance
        spread = np.sqrt(covariance.diagonal())
        names: Names = {("variance", (a,)): covariance[a, a] for a in range(self.width)}
        for a, b in combinations(range(self.width), 2):
            names["correlation", (a, b)] = covariance[a, b] / (spread[a] * spread[b])
        return names

    def bend(self, x: Floats, gradient: Floats) -> Floats:
        """Σ is quadratic in L, so a column that wants to be zero is held there by its gradient."""
        if self.held is not None:
            return x
        column = np.tril_indices(self.width)[1]
        pull = -np.bincount(column, x * gradient) / np.maximum(np.bincount(column, x * x), 1e-300)
        return np.maximum(pull, 0.0)[column]

    def _root(self, x: Floats) -> Floats:
        """Give a square root of Σ, in units."""
        if self.held is not None:
            eigenvalues, vectors = np.linalg.eigh(self.held)
            root = np.linalg.solve(self.basis, vectors * np.sqrt(np.maximum(eigenvalues, 0.0)))
            return root / self.units[:, None]
        root = np.zeros((self.width, self.width))
        root[np.tril_indices(self.width)] = x
        return root


class _VectorDensity(Density):
    def __init__(
        self, precision: Floats, logdet: float, moves: list[tuple[Floats, Floats]]
    ) -> None:
        self.precision, self.logdet, self.moves = precision, logdet, moves

    def _quadratic(self, matrix: Floats, constant: float, v: Floats) -> Expansion:
        """Expand the sum over levels of constant − ½ v' matrix v."""
        levels = v.reshape(len(matrix), -1)
        pull = np.einsum("ab,bj->aj", matrix, levels)
        entries = np.concatenate([matrix.diagonal(), matrix[np.tril_indices(len(matrix), -1)]])
        value = levels.shape[1] * constant - (pull * levels).sum() / 2
        return Expansion(float(value), -pull.ravel(), np.repeat(entries, levels.shape[1]))

    def expand(self, v: Floats) -> Expansion:
        constant = -(self.logdet + len(self.precision) * LOG_2PI) / 2
        return self._quadratic(self.precision, constant, v)

    def tangents(self, v: Floats, quasi: bool) -> list[Expansion]:
        out = []
        for e, f in self.moves:
            half = np.outer(self.precision @ e, self.precision @ f)
            out.append(self._quadratic(-half - half.T, -float(e @ self.precision @ f), v))
        return out

    def solve(self, v: Floats, b: Floats) -> Floats:
        covariance = np.linalg.inv(self.precision)
        return np.einsum("ab,bj->aj", covariance, b.reshape(len(covariance), -1)).ravel()


def whitening(root: Floats) -> Floats | None:
    """Give the basis in which columns have an identity mean cross-product, from their `mean_root`.

    Σ is unstructured, so the model stays the same. None if the columns are collinear.
    """
    if (root.diagonal() <= 1e-10 * np.linalg.norm(root, axis=0)).any():
        return None
    return np.linalg.inv(root)
