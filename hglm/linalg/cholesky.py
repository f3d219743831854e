"""Cholesky factorisation with sparse leading columns and a dense tail.

The matrix has two blocks, [v, β] to the solver. The trailing block is eliminated last, so one
factor serves both the whole matrix and its leading block.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from hglm._typing import Floats, Ints
from hglm.errors import ModelError
from hglm.linalg import ordering, sparse_kernels
from hglm.linalg.machine import total_memory

# Arrays of the factor's size that a fit holds at once.
_COPIES = 5


class Pattern:
    """The symbolic work, done once for all matrices with the same entries.

    Parameters
    ----------
    rows, columns : int32 arrays
        The entries that may be non-zero, in either triangle. A negative index marks no entry.
    size, n_trailing : int
        The order of the matrix, and of its trailing block.
    first : sequence of int arrays
        Columns to eliminate first, stage by stage.
    """

    def __init__(
        self, rows: Ints, columns: Ints, size: int, n_trailing: int = 0, first: Sequence[Ints] = ()
    ) -> None:
        plan = ordering.eliminate(rows, columns, size, n_trailing, first)
        self.order, self.indptr, self.indices = plan.order, plan.indptr, plan.indices
        self.n_independent = plan.n_independent
        self.size, self.n_leading = size, size - n_trailing
        self.n_sparse = len(self.indptr) - 1
        self.width = size - self.n_sparse
        self.rank = np.empty(size, dtype=np.int64)
        self.rank[self.order] = np.arange(size)
        self.spare = len(self.indices) + self.width**2
        needed, memory = 8 * _COPIES * self.spare, total_memory()
        if needed > memory or self.spare >= 2**32:
            raise ModelError(
                f"This model needs about {needed / 2**30:,.0f} GiB to factorise, and the machine "
                f"has {memory / 2**30:,.0f} GiB: {self.width:,} effects are all linked to each "
                "other. Two large crossed terms do that. Group the levels of the smaller one, "
                "nest it in the other, or leave it out."
            )

    def locate(self, rows: Ints, columns: Ints) -> Ints:
        """Find the positions of entries in the storage of a factor or an inverse."""
        out = np.empty(len(rows), dtype=np.uint32)
        rows, columns = (np.ascontiguousarray(x, dtype=np.int32) for x in (rows, columns))
        sparse_kernels.locate(self.indptr, self.indices, self.rank, rows, columns, self.spare, out)
        return out

    def tail(self, storage: Floats) -> Floats:
        """View the dense part of a storage array."""
        return storage[len(self.indices) : self.spare].reshape(self.width, self.width)

    def factorise(self, parts: Iterable[tuple[Ints, Floats]]) -> "Factor | None":
        """Factorise a sum of (positions, values); None if it is not positive definite."""
        storage = np.zeros(self.spare + 1)
        for positions, values in parts:
            sparse_kernels.scatter(positions, values, storage)
        tail = self.tail(storage)
        if not sparse_kernels.eliminate(self.indptr, self.indices, storage, tail, 0, self.n_sparse):
            return None
        if self.width and lapack.dpotrf(tail.T, lower=True, overwrite_a=True, clean=False)[1]:
            return None
        factor = Factor(self, storage)
        return factor if np.isfinite(factor.log_pivots).all() else None


class Factor:
    """H = R R', with R lower triangular in the elimination order."""

    def __init__(self, pattern: Pattern, storage: Floats) -> None:
        self.pattern, self._storage = pattern, storage
        self._tail = pattern.tail(storage).T
        self._roots = np.sqrt(storage[pattern.indptr[:-1]])
        self._split = pattern.n_leading - pattern.n_sparse
        self.log_pivots = 2 * np.log(np.concatenate([self._roots, self._tail.diagonal()]))

    @property
    def trailing(self) -> Floats:
        """The Cholesky factor of the trailing block's Schur complement."""
        return self._tail[self._split :, self._split :]

    def logdet(self, whole: bool = True) -> float:
        """Give the log determinant of the matrix, or of its leading block."""
        return float(self.log_pivots[: None if whole else self.pattern.n_leading].sum())

    def forward(self, b: Floats) -> Floats:
        """Give R⁻¹ b, whose leading part is the same for the leading block alone."""
        p = self.pattern
        x = b[p.order]
        sparse_kernels.forward(p.indptr, p.indices, self._storage, x)
        x[: p.n_sparse] /= self._roots
        if p.width:
            x[p.n_sparse :] = blas.dtrsv(self._tail, x[p.n_sparse :], lower=True)
        return x

    def backward(self, half: Floats) -> Floats:
        """Give R⁻ᵀ half; with a zero trailing part this solves with the leading block alone."""
        p = self.pattern
        x = half.copy()
        if p.width:
            x[p.n_sparse :] = blas.dtrsv(self._tail, x[p.n_sparse :], lower=True, trans=True)
        x[: p.n_sparse] /= self._roots
        sparse_kernels.backward(p.indptr, p.indices, self._storage, x)
        return x[p.rank]

    def solve(self, b: Floats) -> Floats:
        """Give H⁻¹ b."""
        return self.backward(self.forward(b))

    def inverse(self, whole: bool = True) -> Floats:
        """Give the entries of H⁻¹ on the pattern, or those of the leading block's inverse."""
        p, k = self.pattern, self._split
        storage = np.zeros(p.spare + 1)
        tail = p.tail(storage)
        tail[:k, :k] = self._leading_inverse.T
        if whole and p.width > k:
            unit = np.zeros((p.width, p.width - k), order="F")
            unit[k:] = np.eye(p.width - k)
            extra = blas.dtrsm(1.0, self._tail, unit, lower=True, trans_a=True, overwrite_b=True)
            blas.dsyrk(1.0, extra, beta=1.0, c=tail.T, lower=True, overwrite_c=True)
        size = p.size if whole else p.n_leading
        sparse_kernels.invert(
            p.indptr, p.indices, self._storage, storage, tail, 0, p.n_sparse, size
        )
        return storage

    @cached_property
    def _leading_inverse(self) -> Floats:
        block = self._tail[: self._split, : self._split]
        return lapack.dpotri(block, lower=True)[0] if self._split else block
