"""Effects whose correlation is known, such as those of a pedigree."""

from typing import Any

import numpy as np
from scipy import sparse

from hglm.errors import DataError, ModelError
from hglm.formula import GroupSpec
from hglm.formula.labels import match
from hglm.terms.markov import Markov, MarkovKind, Precision
from hglm.terms.structure import Resolved, Structure, in_users_labels, read_matrix, unmatched

KNOWN_CORRELATION = MarkovKind("correlated")


class Correlated(Structure):
    """Normal effects with covariance λ K for a known matrix K, such as a pedigree's relationships.

    Parameters
    ----------
    covariance : DataFrame or matrix, optional
        The matrix K, labelled on both axes. It must include every level in the data, and may
        include others.
    precision : DataFrame or matrix, optional
        The inverse of K, which you may give instead of K. A sparse matrix is kept sparse.
    labels : sequence, optional
        The level for each row and column, if the matrix is an array or a sparse matrix.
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
        candidate = Precision([sparse.csr_array(matrix)])
        factor = candidate.factorise(candidate.entries(0.0)[0])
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
        levels, order = in_users_labels(group, self._levels, places)
        prior = Markov(Precision([self._precision[order][:, order]]))
        return Resolved(KNOWN_CORRELATION, prior, levels, np.arange(len(places)))
