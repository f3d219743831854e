"""Cholesky factorisation with sparse leading columns and a dense tail.

The matrix has two blocks, [v, β] to the solver. The trailing block is eliminated last, so one
factor serves both the whole matrix and its leading block.
"""

import copy
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from hglm._typing import Bools, Floats, Ints
from hglm.errors import ModelError
from hglm.linalg import compiled, ordering, sparse_kernels
from hglm.linalg.machine import blas_threads, in_parallel, total_memory
from hglm.linalg.sparse_numpy import Stages, numpy_loss
from hglm.linalg.system import FactoredSystem, LinearSystem

# Arrays of the factor's size that a fit holds at once.
_COPIES = 5
# Multiplications that repay the start of a thread.
_WORK_PER_THREAD = 5e5
# LAPACK repays its threads from this width.
_WIDE = 400
# Up to this width an inverse is quicker by hand, as dpotri always wakes BLAS's threads.
_NARROW = 48


class CholeskyPattern(LinearSystem):
    """The symbolic work, done once for all matrices with the same entries.

    Parameters
    ----------
    rows, columns : int32 arrays
        The entries that may be non-zero, in either triangle. A negative index marks no entry.
    size, n_trailing : int
        The order of the matrix, and of its trailing block.
    first : sequence of int arrays
        Columns to eliminate first, stage by stage.
    threads : int
        The most threads to use.
    plan : Elimination, optional
        The order, if it has been found already.
    """

    def __init__(
        self,
        rows: Ints,
        columns: Ints,
        size: int,
        n_trailing: int = 0,
        first: Sequence[Ints] = (),
        threads: int = 1,
        plan: ordering.Elimination | None = None,
    ) -> None:
        plan = plan or ordering.eliminate(rows, columns, size, n_trailing, first)
        self.order = plan.order
        self.indptr = plan.indptr
        self.indices = plan.indices
        self.n_independent = plan.stage_edges[:2][-1]
        self._plan = plan
        self._numpy_loss = numpy_loss(plan)
        self.threads = threads
        self.size = size
        self.n_leading = size - n_trailing
        self.n_sparse = len(self.indptr) - 1
        self.width = size - self.n_sparse
        self.work = plan.updates + self.width**3 / 6
        self.rank = np.empty(size, dtype=np.int64)
        self.rank[self.order] = np.arange(size)
        self.spare = len(self.indices) + self.width**2
        needed = 8 * _COPIES * self.spare
        memory = total_memory()
        if needed > memory or self.spare >= 2**32:
            raise ModelError(
                f"This model needs about {needed / 2**30:,.0f} GiB to factorise, and the machine "
                f"has {memory / 2**30:,.0f} GiB: {self.width:,} effects are all linked to each "
                "other. If two large crossed terms do that, use solver='iterative'."
            )

        # The first stage's columns leave each other alone, so threads can share them: in the
        # factor by the columns that they update, and in the inverse by runs of equal work.
        work = np.square(np.diff(self.indptr[: self.n_independent + 1]), dtype=float).cumsum()
        total = work[-1] if len(work) else 0.0
        count = int(np.clip(total / _WORK_PER_THREAD, 1, threads))
        self._targets = [np.arange(size) % count == k for k in range(count)]
        edges = [0, *np.searchsorted(work, total * np.arange(1, count) / count), len(work)]
        self.runs = [(int(lo), int(hi)) for lo, hi in pairwise(edges)]

    @property
    def stages(self) -> Stages | None:
        """What stands in for the compiled kernels, until those pay."""
        return None if compiled.account.pays(self._numpy_loss) else self._stages

    @cached_property
    def _stages(self) -> Stages:
        return Stages(self._plan)

    def locate(self, rows: Ints, columns: Ints) -> Ints:
        """Find the positions of entries in the storage of a factor or an inverse."""
        if stages := self.stages:
            ranks = self.rank[rows], self.rank[columns]
            found = stages.locate(np.minimum(*ranks), np.maximum(*ranks))
            return np.where(np.minimum(rows, columns) < 0, self.spare, found).astype(np.uint32)
        return sparse_kernels.positions(self.indptr, self.indices, self.rank, rows, columns)

    def gather(self, storage: Floats, positions: Ints, factor: float) -> Floats:
        """Read entries of an inverse, times a factor."""
        if self.stages:
            return factor * storage[positions]
        out = np.empty(len(positions))
        count = len(self.runs)
        shares = list(
            zip(np.array_split(positions, count), np.array_split(out, count), strict=True)
        )
        in_parallel(
            lambda share: sparse_kernels.gather(share[0], storage, factor, share[1]), shares
        )
        return out

    def tail(self, storage: Floats) -> Floats:
        """View the dense part of a storage array."""
        return storage[len(self.indices) : self.spare].reshape(self.width, self.width)

    def lapack_threads(self) -> AbstractContextManager[Any]:
        """Let LAPACK use the threads, if the tail is wide enough."""
        return blas_threads(self.threads) if self.width > _WIDE else nullcontext()

    def factorise(self, parts: Iterable[tuple[Ints, Floats]]) -> "CholeskyFactor | None":
        """Factorise a sum of (positions, values); None if it is not positive definite."""
        storage = np.zeros(self.spare + 1)
        if stages := self.stages:
            compiled.account.charge(self._numpy_loss)
        for positions, values in parts:
            if stages:
                np.add.at(storage, positions, values)
            else:
                sparse_kernels.scatter(positions, values, storage)
        tail = self.tail(storage)
        if not (stages.eliminate(storage) if stages else self._eliminate(storage)):
            return None
        with self.lapack_threads():
            if self.width and lapack.dpotrf(tail.T, lower=True, overwrite_a=True, clean=False)[1]:
                return None
        factor = CholeskyFactor(self, storage)
        return factor if np.isfinite(factor.log_pivots).all() else None

    def _eliminate(self, storage: Floats) -> bool:
        def run(mine: Bools, lo: int = 0, hi: int = self.n_independent) -> bool:
            return lo == hi or sparse_kernels.eliminate(
                self.indptr, self.indices, storage, self.tail(storage), lo, hi, mine
            )

        everything = np.ones(self.size, dtype=bool)
        return all(in_parallel(run, self._targets)) and run(
            everything, self.n_independent, self.n_sparse
        )


class CholeskyFactor(FactoredSystem):
    """H = R R', with R lower triangular in the elimination order."""

    def __init__(self, pattern: CholeskyPattern, storage: Floats) -> None:
        self.pattern = pattern
        self._storage = storage
        self._tail = pattern.tail(storage).T
        pivots = storage[pattern.indptr[:-1]]
        self._roots = 1 / np.sqrt(pivots)
        self._split = pattern.n_leading - pattern.n_sparse
        self.log_pivots = np.log(np.concatenate([pivots, self._tail.diagonal() ** 2]))

    @cached_property
    def schur_root(self) -> Floats:
        """The last diagonal block of R."""
        block = self._tail[self._split :, self._split :]
        return block if self._mostly_trailing else np.tril(block)

    @cached_property
    def schur_root_inverse(self) -> Floats:
        """Its inverse."""
        if self._mostly_trailing:
            return self._tail_root_inverse[self._split :, self._split :]
        root = self.schur_root
        return lapack.dtrtri(root, lower=True)[0] if root.size else root

    @property
    def schur_inverse(self) -> Floats:
        """The lower triangle of the inverse's trailing block."""
        if self._mostly_trailing:
            return self._tail_inverse[self._split :, self._split :]
        return super().schur_inverse

    def logdet(self, whole: bool = True) -> float:
        """Give the log determinant of the matrix, or of its leading block."""
        return float(self.log_pivots[: None if whole else self.pattern.n_leading].sum())

    def forward(self, b: Floats) -> Floats:
        """Give R⁻¹ b, whose leading part is the same for the leading block alone."""
        p = self.pattern
        x = b[p.order]
        if stages := p.stages:
            stages.forward(self._storage, self._roots, x)
        else:
            sparse_kernels.forward(p.indptr, p.indices, self._storage, self._roots, x)
        if p.width:
            x[p.n_sparse :] = blas.dtrsv(self._tail, x[p.n_sparse :], lower=True)
        return x

    def backward(self, whitened: Floats) -> Floats:
        """Apply R⁻ᵀ. With a zero trailing part this solves with the leading block alone."""
        p = self.pattern
        x = whitened.copy()
        if p.width:
            x[p.n_sparse :] = blas.dtrsv(self._tail, x[p.n_sparse :], lower=True, trans=True)
        if stages := p.stages:
            stages.backward(self._storage, self._roots, x)
        else:
            sparse_kernels.backward(p.indptr, p.indices, self._storage, self._roots, x)
        return x[p.rank]

    def whiten(self, x: Floats) -> Floats:
        """Apply R⁻¹, in place, to the columns of an array whose rows are in elimination order."""
        p = self.pattern
        sparse_kernels.forward_columns(p.indptr, p.indices, self._storage, self._roots, x)
        if p.width:
            x[p.n_sparse :] = blas.dtrsm(1.0, self._tail, x[p.n_sparse :], lower=True)
        return x

    def unwhiten(self, x: Floats) -> Floats:
        """Apply R⁻ᵀ in the same way."""
        p = self.pattern
        if p.width:
            x[p.n_sparse :] = blas.dtrsm(1.0, self._tail, x[p.n_sparse :], lower=True, trans_a=True)
        sparse_kernels.backward_columns(p.indptr, p.indices, self._storage, self._roots, x)
        return x

    def solve(self, b: Floats) -> Floats:
        """Give H⁻¹ b."""
        return self.backward(self.forward(b))

    def solve_each(self, vectors: Floats) -> Floats:
        """Give H⁻¹ b for each row b, reading a dense factor only once."""
        p = self.pattern
        if p.n_sparse or not len(vectors):
            return super().solve_each(vectors)
        with p.lapack_threads():
            return lapack.dpotrs(self._tail, vectors[:, p.order].T, lower=True)[0].T[:, p.rank]

    def eliminate(self, b: Floats) -> tuple[Floats, Floats]:
        """Solve with the leading block, and reduce b, from one forward pass."""
        whitened = self.forward(b)
        reduced = self.schur_root @ whitened[self.pattern.n_leading :]
        whitened[self.pattern.n_leading :] = 0.0
        return self.backward(whitened), reduced

    def reduce(self, b: Floats) -> Floats:
        """Give what is left of b's trailing part once the leading block is eliminated."""
        return self.schur_root @ self.forward(b)[self.pattern.n_leading :]

    def follow(self, beta_step: Floats) -> Floats:
        """Extend a step in the trailing block to the leading one."""
        whitened = np.append(np.zeros(self.pattern.n_leading), beta_step @ self.schur_root)
        return self.backward(whitened)

    def inverse(self, whole: bool = True) -> Floats:
        """Give the entries of H⁻¹ on the pattern, or those of the leading block's inverse."""
        p = self.pattern
        k = self._split
        storage = np.zeros(p.spare + 1)
        tail = p.tail(storage)
        at_once = whole and self._mostly_trailing
        if at_once:
            tail[:] = self._tail_inverse.T
        else:
            tail[:k, :k] = self._leading_inverse.T
        if whole and p.width > k and not at_once:
            unit = np.zeros((p.width, p.width - k), order="F")
            unit[k:] = np.eye(p.width - k)
            extra = blas.dtrsm(1.0, self._tail, unit, lower=True, trans_a=True, overwrite_b=True)
            blas.dsyrk(1.0, extra, beta=1.0, c=tail.T, lower=True, overwrite_c=True)
        if stages := p.stages:
            stages.invert(self._storage, storage)
            return storage
        size = p.size if whole else p.n_leading

        def invert(run: tuple[int, int]) -> None:
            if run[0] < run[1]:
                sparse_kernels.invert(p.indptr, p.indices, self._storage, storage, tail, *run, size)

        invert((p.n_independent, p.n_sparse))
        in_parallel(invert, p.runs)
        return storage

    def for_differences(self) -> "CholeskyFactor":
        """Leave out the inverse of the tail's leading block, which is most of the work."""
        if self._mostly_trailing or self._split <= _NARROW:
            return self
        other = copy.copy(self)
        other._leading_inverse = np.broadcast_to(0.0, (self._split, self._split))
        return other

    @property
    def _mostly_trailing(self) -> bool:
        """Whether the tail is inverted sooner at once than from its leading block's inverse."""
        return self.pattern.width > max(2 * self._split, _NARROW)

    @cached_property
    def _tail_root_inverse(self) -> Floats:
        with self.pattern.lapack_threads():
            return lapack.dtrtri(self._tail, lower=True)[0]

    @cached_property
    def _tail_inverse(self) -> Floats:
        with self.pattern.lapack_threads():
            return lapack.dlauum(self._tail_root_inverse, lower=True)[0]

    @cached_property
    def _leading_inverse(self) -> Floats:
        block = self._tail[: self._split, : self._split]
        if self._split > _NARROW:
            with self.pattern.lapack_threads():
                return lapack.dpotri(block, lower=True)[0]
        root = lapack.dtrtri(np.tril(block), lower=True)[0] if self._split else block
        return root.T @ root
