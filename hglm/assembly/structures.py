"""Correlation between the levels of a term: neighbours, or a known matrix.

A structure is matched to the data by label. It may add levels that the data lack.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hglm._typing import Floats, Ints
from hglm.errors import DataError, ModelError
from hglm.formula import GroupSpec
from hglm.formula.labels import Labels, listed, match
from hglm.solver.markov import Markov, Polynomial, Precision
from hglm.solver.priors import Prior, Variance


@dataclass(frozen=True)
class Resolved:
    """A structure on one term's levels.

    Attributes
    ----------
    levels : Index
        All levels, with or without data.
    places : int array
        Where the data's levels are among them.
    prior : callable
        Builds the prior from its variance and, for a walk, its tied contrasts.
    order : int
        The order of a random walk; otherwise zero.
    step : float or None
        The distance between levels, if they are numbers or dates; zero if they are other labels.
    """

    name: str
    levels: pd.Index
    places: Ints
    prior: Callable[[Variance, Floats], Prior]
    order: int = 0
    step: float | None = None


class Structure(ABC):
    """Normal effects that are correlated between levels."""

    @abstractmethod
    def _resolve(self, group: GroupSpec) -> Resolved:
        """Match the structure to a term's levels."""


def markov(
    precision: Precision, rho: float | None, start: float | None = None
) -> Callable[[Variance, Floats], Prior]:
    """Check a given ρ against its limits, and give the builder of the prior."""
    low, high = precision.limits or (-np.inf, np.inf)
    if rho is not None and not low + 1e-9 * abs(low) < rho < high - 1e-9 * abs(high):
        raise ModelError(
            f"rho={rho} is outside ({low:.6g}, {high:.6g}), where the precision is positive "
            "definite."
        )
    return partial(_markov, precision, rho, start)


def _markov(
    precision: Precision, rho: float | None, start: float | None, variance: Variance, tied: Floats
) -> Prior:
    return Markov(precision, variance, rho, start)


class _Neighbours(Structure):
    def __init__(self, neighbours: Any, *, labels: Any = None, rho: float | None = None) -> None:
        self._rho = rho
        self._pairs = labels is None and _is_pairs(neighbours)
        read = (
            _read_pairs(neighbours)
            if self._pairs
            else read_matrix(neighbours, labels, "neighbours")
        )
        self._levels, self._weights = read[0], sparse.csr_array(read[1])
        if self._weights.diagonal().any() or self._weights.min() < 0 or not self._weights.nnz:
            raise DataError(
                "The neighbours need some links, a zero diagonal and no negative weight."
            )

    def _resolve(self, group: GroupSpec) -> Resolved:
        places = match(group.levels, self._levels, group.label)
        levels = self._levels
        weights = self._weights
        absent = places < 0
        # A table of pairs cannot list an island, but most of a map is not islands.
        if absent.any() and (not self._pairs or absent.mean() > 0.5):
            raise unmatched(group, absent, levels)
        if absent.any():
            places[absent] = len(levels) + np.arange(absent.sum())
            levels = levels.append(group.levels[absent])
            weights = sparse.block_diag([weights, sparse.csr_array((absent.sum(),) * 2)], "csr")
        levels, places, weights = in_users_labels(group, levels, places, weights)
        precision = Polynomial(self._matrices(weights), _limits(self._weights))
        return Resolved(type(self).__name__, levels, places, markov(precision, self._rho))

    @abstractmethod
    def _matrices(self, weights: sparse.csr_array) -> list[sparse.csr_array]:
        """Give the coefficients of the precision as a polynomial in ρ."""


class CAR(_Neighbours):
    """Conditional autoregression: normal effects with precision (I − ρW) / λ.

    Parameters
    ----------
    neighbours : DataFrame, list of pairs, or matrix
        Two columns of adjacent levels, each pair in either or both directions; or the symmetric
        matrix W, as a DataFrame labelled on both axes. A level of the data that is in no pair is an
        island. A level with no data is predicted from its neighbours.
    labels : sequence, optional
        The labels of an array or sparse matrix.
    rho : float, optional
        A value of ρ to hold.
    """

    def _matrices(self, weights: sparse.csr_array) -> list[sparse.csr_array]:
        return [sparse.eye_array(weights.shape[0], format="csr"), -weights]


class SAR(_Neighbours):
    """Simultaneous autoregression: normal effects with precision (I − ρW)′(I − ρW) / λ.

    Parameters
    ----------
    neighbours, labels, rho
        As in `CAR`. W is used as given, with no scaling of its rows.
    """

    def _matrices(self, weights: sparse.csr_array) -> list[sparse.csr_array]:
        return [sparse.eye_array(weights.shape[0], format="csr"), -2 * weights, weights @ weights]


class Correlated(Structure):
    """Normal effects with covariance λ K for a known K, such as a pedigree's relationships.

    Parameters
    ----------
    covariance : DataFrame or matrix, optional
        K, labelled on both axes. It must have every level of the data, and may have more.
    precision : DataFrame or matrix, optional
        K⁻¹ instead. A sparse one stays sparse.
    labels : sequence, optional
        The labels of an array or sparse matrix.
    """

    def __init__(
        self, covariance: Any = None, *, precision: Any = None, labels: Any = None
    ) -> None:
        if (covariance is None) == (precision is None):
            raise ModelError("Correlated takes either a covariance or a precision.")
        what = "precision" if covariance is None else "covariance"
        self._levels, matrix = read_matrix(
            precision if covariance is None else covariance, labels, what
        )
        polynomial = Polynomial([sparse.csr_array(matrix)])
        factor = polynomial.factorise(polynomial.entries(0.0)[0])
        if (
            factor is None
            or (np.exp(factor.log_pivots) < 1e-11 * matrix.diagonal()[factor.pattern.order]).any()
        ):
            raise DataError(
                f"The {what} is not positive definite. If it is only singular, add a little to "
                "its diagonal."
            )
        if what == "covariance":
            matrix = np.linalg.inv(matrix.toarray() if sparse.issparse(matrix) else matrix)
            # A pedigree's inverse is sparse, but for rounding.
            matrix[np.abs(matrix) < 1e-13 * np.sqrt(np.outer(*[matrix.diagonal()] * 2))] = 0.0
        self._precision = sparse.csr_array((matrix + matrix.T) / 2)

    def _resolve(self, group: GroupSpec) -> Resolved:
        places = match(group.levels, self._levels, group.label)
        if (places < 0).any():
            raise unmatched(group, places < 0, self._levels)
        levels, places, precision = in_users_labels(group, self._levels, places, self._precision)
        return Resolved("correlated", levels, places, markov(Polynomial([precision]), None))


def unmatched(group: GroupSpec, absent: Any, levels: pd.Index) -> DataError:
    """Make the error for levels of the data that a structure lacks."""
    return DataError(
        f"The structure for {group.label!r} lacks the levels {listed(group.levels[absent])} of the "
        f"data. Its labels are {listed(levels)}."
    )


def in_users_labels(
    group: GroupSpec, levels: pd.Index, places: Ints, matrix: sparse.csr_array
) -> tuple[pd.Index, Ints, sparse.csr_array]:
    """Put the data's levels first, under their own spelling, and those without data after them."""
    if len(np.unique(places)) < len(places):
        raise DataError(f"Several levels of {group.label!r} match one label of its structure.")
    others = np.setdiff1d(np.arange(len(levels)), places)
    order = np.append(places, others)
    levels = group.levels.append(levels[others]) if len(others) else group.levels
    return levels.set_names(group.levels.names), np.arange(len(places)), matrix[order][:, order]


def read_matrix(given: Any, labels: Any, what: str) -> tuple[pd.Index, Any]:
    """Read a labelled symmetric matrix."""
    if isinstance(given, pd.DataFrame) and labels is None:
        levels = given.index
        distinct = levels.is_unique and given.columns.is_unique and given.shape[0] == given.shape[1]
        if not distinct or ((order := match(levels, given.columns, what)) < 0).any():
            raise DataError(
                f"The {what} must have the same distinct labels on its rows and columns."
            )
        given = given.iloc[:, order]
    elif labels is None:
        raise DataError(
            f"The {what} has no labels. Give a DataFrame labelled by level, or labels=."
        )
    else:
        levels = pd.Index(labels)
    try:
        matrix = (
            sparse.csr_array(given, dtype=float)
            if sparse.issparse(given)
            else np.array(given, dtype=float)
        )
    except (TypeError, ValueError):
        raise DataError(f"The {what} must hold numbers.") from None
    if matrix.shape != (len(levels), len(levels)) or not levels.is_unique or not len(levels):
        raise DataError(
            f"The {what} has shape {matrix.shape}, but {levels.nunique()} distinct labels."
        )
    if not np.isfinite(size := abs(matrix).max()):
        raise DataError(f"The {what} has missing or infinite entries.")
    if (skew := abs(matrix - matrix.T)).max() > 1e-8 * size:
        a, b = levels[list(np.unravel_index(skew.argmax(), matrix.shape))].tolist()
        raise DataError(f"The {what} is not symmetric: see the entries for {a!r} and {b!r}.")
    return levels, (matrix + matrix.T) / 2


def _is_pairs(given: Any) -> bool:
    if np.ndim(given) != 2 or np.shape(given)[1] != 2 or sparse.issparse(given):
        return False
    labelled = isinstance(given, pd.DataFrame) and not isinstance(given.index, pd.RangeIndex)
    return not (labelled and set(map(str, given.index)) == set(map(str, given.columns)))


def _read_pairs(given: Any) -> tuple[pd.Index, sparse.csr_array]:
    table = (
        given
        if isinstance(given, pd.DataFrame)
        else pd.DataFrame(list(map(tuple, np.asarray(given, dtype=object))))
    )
    labels = Labels.of(pd.concat([table.iloc[:, k].astype(object) for k in (0, 1)]))
    a, b = labels.codes.reshape(2, -1)
    # A level paired with itself or with nothing is only listed.
    linked, size = (a >= 0) & (b >= 0) & (a != b), len(labels.levels)
    counts = sparse.csr_array((np.ones(linked.sum()), (a[linked], b[linked])), shape=(size, size))
    return labels.levels, (counts + counts.T).sign()


def _limits(weights: sparse.csr_array) -> tuple[float, float]:
    """Give the reciprocals of the extreme eigenvalues of W."""
    from scipy.sparse.linalg import eigsh

    if weights.shape[0] <= 500:
        values = np.linalg.eigvalsh(weights.toarray())
    else:
        start = np.random.default_rng(0).random(weights.shape[0])
        values = np.ravel(
            [eigsh(weights, 1, which=end, v0=start, ncv=40, tol=1e-9)[0] for end in ("SA", "LA")]
        )
    return 1 / float(values[0]), 1 / float(values[-1])
