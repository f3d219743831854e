"""H at the estimates, kept for the variances of linear combinations of effects."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hglm._typing import Floats, Ints
from hglm.errors import ModelError
from hglm.linalg.choice import Patience, TermShape, analyse
from hglm.linalg.machine import available_cores
from hglm.linalg.system import FactoredSystem, LinearSystem

SINGULAR = (
    "The information matrix is singular, so there are no standard errors. The data may not "
    "determine every parameter, so try a simpler model."
)

# Keeps the temporary arrays of a long table in the cache.
_ROWS_AT_ONCE = 2**16
# The iterative solver only estimates a variance, so the exact one may take several times as long.
_PATIENCE = Patience(ratio=3.0, seconds=0.5)


@dataclass(frozen=True)
class Hessian:
    """H in the solver's coefficients. Its methods take rows over the user's [v, β].

    Attributes
    ----------
    parts : tuple of (rows, columns, values)
        Entries of either triangle, which add up. A negative index marks no entry.
    bases : tuple of (array, int)
        For each term and then β: the matrix that turns the solver's coefficients of one level into
        the user's, and the number of levels.
    moves : (r, size) array or None
        Independent errors of the coefficients, each of one standard deviation, that add to H⁻¹.
    in_cuts : (cuts, size) array or None
        For an ordinal response H takes the cuts as known. This is how the estimates of the
        coefficients move with theirs.
    """

    parts: tuple[tuple[Ints, Ints, Floats], ...]
    bases: tuple[tuple[Floats, int], ...]
    moves: Floats | None = None
    in_cuts: Floats | None = None

    @property
    def size(self) -> int:
        """The order of H."""
        return sum(basis.shape[1] * count for basis, count in self.bases)

    def compact(self) -> "Hessian":
        """Give the same matrix with each entry once."""
        a, b, values = (np.concatenate(x) for x in zip(*self.parts, strict=True))
        low, high = np.minimum(a, b), np.maximum(a, b)
        real = low >= 0
        shape = self.size, self.size
        upper = sparse.csr_array((values[real], (low[real], high[real])), shape=shape).tocoo()
        part = upper.row.astype(np.int32), upper.col.astype(np.int32), upper.data
        return replace(self, parts=(part,))

    def variances_of_few(self, rows: sparse.csr_array) -> Floats:
        """Give the diagonal of T H⁻¹ T' by one solve a row, for a few long rows T."""
        own = self._own(rows)
        factor = self._factorise(np.zeros((2, 0), dtype=np.int32))[1]
        dense = (own[[k]].toarray()[0] for k in range(own.shape[0]))
        return np.array([row @ factor.solve(row) for row in dense]) + self._of_moves(own)

    def variances(self, rows: sparse.csr_array) -> Floats:
        """Give the diagonal of T H⁻¹ T', for many rows T.

        Columns that most rows have take a solve each. The rest of a row is short, and needs only
        the selected inverse.
        """
        own = self._own(rows)
        counts = np.bincount(own.indices, minlength=self.size)
        is_dense = counts > own.shape[0] / 2
        dense = np.flatnonzero(is_dense)
        short = own @ sparse.diags_array(1.0 - is_dense)
        short.eliminate_zeros()
        shape = short.astype(bool)
        pairs = sparse.triu(shape.T @ shape).tocoo()
        system, factor = self._factorise(np.array([pairs.row, pairs.col]))
        inverse = factor.inverse()
        solved = np.zeros((self.size, len(dense)))
        for k, column in enumerate(dense):
            solved[:, k] = factor.solve(1.0 * (np.arange(self.size) == column))
        out = np.zeros(own.shape[0])
        for lo in range(0, len(out), _ROWS_AT_ONCE):
            part = slice(lo, lo + _ROWS_AT_ONCE)
            x = own[part][:, dense].toarray()
            out[part] = ((2 * (short[part] @ solved) + x @ solved[dense]) * x).sum(axis=1)
            columns, values = _padded(short[part])
            for a in range(len(columns)):
                for b in range(a + 1):
                    entries = inverse[system.locate(columns[a], columns[b])]
                    out[part] += (2 - (a == b)) * entries * values[a] * values[b]
        return np.maximum(out, 0.0) + self._of_moves(own)

    def slopes_in_cuts(self, rows: sparse.csr_array) -> Floats:
        """Give how each of some rows T moves with each cut."""
        assert self.in_cuts is not None
        return self._own(rows) @ self.in_cuts.T

    def analysed(self, rows: Ints, columns: Ints) -> LinearSystem:
        """Prepare to factorise matrices over these coefficients, with the given entries."""
        edges = np.cumsum([0, *(basis.shape[1] * count for basis, count in self.bases)]).tolist()
        terms = [
            TermShape(slice(start, stop), basis.shape[1], independent=False)
            for (basis, _), start, stop in zip(self.bases[:-1], edges, edges[1:], strict=False)
        ]
        return analyse(rows, columns, self.size, terms, _PATIENCE, available_cores())

    def _of_moves(self, own: sparse.csr_array) -> Floats | float:
        return 0.0 if self.moves is None else sum(np.square(own @ move) for move in self.moves)

    def _own(self, rows: sparse.csr_array) -> sparse.csr_array:
        blocks = [
            sparse.kron(sparse.csr_array(b), sparse.eye_array(q), "csr") for b, q in self.bases
        ]
        return sparse.csr_array(rows @ sparse.block_diag(blocks, "csr"))

    def _factorise(self, wanted: Ints) -> tuple[LinearSystem, FactoredSystem]:
        """Factorise on a pattern that also holds the `wanted` entries."""
        ((a, b, values),) = self.compact().parts
        system = self.analysed(*np.hstack([[a, b], wanted]).astype(np.int32))
        if (factor := system.factorise([(system.locate(a, b), values)])) is None:
            raise ModelError(SINGULAR)
        return system, factor


def _padded(rows: sparse.csr_array) -> tuple[Ints, Floats]:
    """Give the k-th column and value of every row, with -1 and zero where a row has ended."""
    counts = np.diff(rows.indptr)
    row = np.repeat(np.arange(len(counts)), counts)
    shape = (counts.max(), len(counts))
    at = np.arange(rows.nnz) - rows.indptr[row], row
    columns = np.full(shape, -1, dtype=np.int32)
    columns[at] = rows.indices
    values = np.zeros(shape)
    values[at] = rows.data
    return columns, values
