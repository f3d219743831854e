"""Effects on a map, given by which districts are neighbours."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hglm.errors import DataError
from hglm.formula import GroupSpec
from hglm.formula.labels import Labels, match
from hglm.terms.kind import Fitted
from hglm.terms.markov import Markov, MarkovKind, Precision
from hglm.terms.structure import Resolved, Structure, in_users_labels, read_matrix, unmatched

# Up to this many districts, all eigenvalues take less time than two by iteration.
_DENSE_EIGENVALUES = 500


class OnMap(MarkovKind):
    """Districts. An unseen one is an island, whose variance is λ."""

    def unseen_variance(self, term: Fitted) -> float:
        return float(term.covariance[0, 0])


class _Neighbours(Structure):
    _name: str

    def __init__(self, neighbours: Any, *, labels: Any = None, rho: float | None = None) -> None:
        self._rho = rho
        self._pairs = labels is None and _is_pairs(neighbours)
        if self._pairs:
            self._levels, weights = _read_pairs(neighbours)
        else:
            self._levels, weights = read_matrix(neighbours, labels, "neighbours")
        self._weights = sparse.csr_array(weights)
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
        levels, order = in_users_labels(group, levels, places)
        precision = Precision(self._matrices(weights[order][:, order]), _limits(self._weights))
        prior = Markov(precision, self._rho)
        return Resolved(OnMap(self._name), prior, levels, np.arange(len(places)))

    @abstractmethod
    def _matrices(self, weights: sparse.csr_array) -> list[sparse.csr_array]:
        """Give the coefficients of the precision as a polynomial in ρ."""


class CAR(_Neighbours):
    """Conditional autoregression: normal effects that are correlated between neighbouring areas.

    The inverse of their covariance matrix is (I − ρW) / λ, where W says which areas are neighbours.

    Parameters
    ----------
    neighbours : DataFrame, list of pairs, or matrix
        The pairs of adjacent levels, as two columns or a list. You may list a pair in one direction
        or both. Or give the symmetric matrix W, as a DataFrame labelled on both axes. A level in
        the data that is in no pair has no neighbours. A level with no data is predicted from its
        neighbours.
    labels : sequence, optional
        The level for each row and column, if W is an array or a sparse matrix.
    rho : float, optional
        A fixed value for ρ. By default it is estimated.
    """

    _name = "CAR"

    def _matrices(self, weights: sparse.csr_array) -> list[sparse.csr_array]:
        return [sparse.eye_array(weights.shape[0], format="csr"), -weights]


class SAR(_Neighbours):
    """Simultaneous autoregression: normal effects that are correlated between neighbouring areas.

    The inverse of their covariance matrix is (I − ρW)′(I − ρW) / λ, where W says which areas are
    neighbours.

    Parameters
    ----------
    neighbours, labels, rho
        As in `hglm.CAR`. W is used as you give it, and its rows are not scaled to add up to one.
    """

    _name = "SAR"

    def _matrices(self, weights: sparse.csr_array) -> list[sparse.csr_array]:
        return [sparse.eye_array(weights.shape[0], format="csr"), -2 * weights, weights @ weights]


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
    linked = (a >= 0) & (b >= 0) & (a != b)
    size = len(labels.levels)
    counts = sparse.csr_array((np.ones(linked.sum()), (a[linked], b[linked])), shape=(size, size))
    return labels.levels, (counts + counts.T).sign()


def _limits(weights: sparse.csr_array) -> tuple[float, float]:
    """Give the reciprocals of the extreme eigenvalues of W."""
    from scipy.sparse.linalg import eigsh

    if weights.shape[0] <= _DENSE_EIGENVALUES:
        values = np.linalg.eigvalsh(weights.toarray())
    else:
        start = np.random.default_rng(0).random(weights.shape[0])
        values = np.ravel(
            [eigsh(weights, 1, which=end, v0=start, ncv=40, tol=1e-9)[0] for end in ("SA", "LA")]
        )
    return 1 / float(values[0]), 1 / float(values[-1])
