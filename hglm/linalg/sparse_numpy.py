"""The loops of `sparse_kernels` in NumPy, which serve until compiling pays.

The columns of one stage of the elimination leave each other alone, so each stage is one step. It
works on a list of the pairs of entries within each column or, if that is quicker, on a dense block.
"""

import copy
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hglm._typing import Floats, Ints
from hglm.linalg.ordering import Elimination

# Seconds, in a factorisation and its inverse, for a listed pair, for a multiplication in a dense
# block, for a cell of that block or of its cross-product, and for an entry of the factor.
_PER_PAIR = 2e-8
_PER_PRODUCT = 1e-10
_PER_CELL = 4e-9
_PER_ENTRY = 2e-8
# Pairs so few are listed, and take about as long as the calls of the kernels would.
_FEW_PAIRS = 5_000

Locate = Callable[[Ints, Ints], Ints]


class _Pairs:
    """The pairs of entries within each column of a stage, and where their products belong."""

    def __init__(self, owners: Ints, rows: Ints, locate: Locate) -> None:
        n_later = np.bincount(owners).cumsum()[owners] - np.arange(len(owners))
        first = np.repeat(np.arange(len(owners)), n_later)
        self._first = first
        self._second = first + np.arange(len(first)) - (n_later.cumsum() - n_later)[first]
        self._own = np.flatnonzero(first == self._second)
        self._targets = locate(rows[first], rows[self._second])

    def subtract(self, entries: Floats, values: Floats) -> None:
        """Subtract each column's outer product from `values`."""
        products = entries[self._first] * entries[self._second]
        values -= np.bincount(self._targets, products, len(values))

    def times(self, values: Floats, multipliers: Floats) -> Floats:
        """Multiply each column by the symmetric matrix in `values`, in that column's rows."""
        known = values[self._targets]
        out = -known[self._own] * multipliers
        out += np.bincount(self._first, known * multipliers[self._second], len(out))
        out += np.bincount(self._second, known * multipliers[self._first], len(out))
        return out


class _Block:
    """The same for a stage held densely, in those rows that any of its columns has."""

    def __init__(self, owners: Ints, rows: Ints, locate: Locate) -> None:
        is_used = np.bincount(rows) > 0
        used = np.flatnonzero(is_used)
        self._shape = int(owners[-1]) + 1, len(used)
        self._cells = owners * len(used) + (is_used.cumsum() - 1)[rows]
        pattern = self._dense(np.ones(len(rows)))
        low, high = np.nonzero(np.triu(pattern.T @ pattern))
        self._upper = low * len(used) + high
        self._lower = high * len(used) + low
        self._targets = locate(used[low], used[high])

    def _dense(self, entries: Floats) -> Floats:
        block = np.zeros(self._shape)
        block.ravel()[self._cells] = entries
        return block

    def subtract(self, entries: Floats, values: Floats) -> None:
        """Subtract each column's outer product from `values`."""
        block = self._dense(entries)
        values[self._targets] -= (block.T @ block).take(self._upper)

    def times(self, values: Floats, multipliers: Floats) -> Floats:
        """Multiply each column by the symmetric matrix in `values`, in that column's rows."""
        size = self._shape[1]
        known = np.zeros(size**2)
        known[self._upper] = known[self._lower] = values[self._targets]
        return (self._dense(multipliers) @ known.reshape(size, size)).take(self._cells)


def _cheaper_form(plan: Elimination, lo: int, hi: int) -> tuple[type[_Pairs | _Block], float]:
    """Give the quicker form for the stage of columns `lo` to `hi`, and the seconds it loses."""
    lengths = np.diff(plan.indptr[lo : hi + 1]).astype(float)
    n_pairs = float(lengths @ (lengths - 1)) / 2
    if n_pairs <= _FEW_PAIRS:
        return _Pairs, 0.0
    is_used = np.zeros(len(plan.order), dtype=bool)
    is_used[plan.indices[plan.indptr[lo] : plan.indptr[hi]]] = True
    n_columns = hi - lo
    n_rows = float(is_used[hi:].sum())
    as_pairs = _PER_PAIR * n_pairs
    as_block = _PER_PRODUCT * n_columns * n_rows**2 + _PER_CELL * (n_columns + n_rows) * n_rows
    form = _Block if as_block < as_pairs else _Pairs
    return form, min(as_block, as_pairs) + _PER_ENTRY * float(lengths.sum())


def numpy_loss(plan: Elimination) -> float:
    """Estimate the seconds that `Stages` loses to the kernels on a factorisation and its uses."""
    return sum(_cheaper_form(plan, lo, hi)[1] for lo, hi in pairwise(plan.stage_edges))


class _Stage(NamedTuple):
    """Some columns, and the entries below their diagonals.

    Attributes
    ----------
    pivots, entries : int arrays
        Where the diagonals and those entries are stored.
    owners : int array
        Each entry's column among the stage's.
    stored, by_column, transposed
        Where the whole columns are stored, their pattern as a matrix, and its transpose.
    """

    columns: slice
    pivots: Ints
    entries: Ints
    owners: Ints
    products: _Pairs | _Block
    stored: slice
    by_column: sparse.csc_array
    transposed: sparse.csr_array


class Stages:
    """The sparse columns of a pattern."""

    def __init__(self, plan: Elimination) -> None:
        self._size = len(plan.order)
        self._n_sparse = len(plan.indptr) - 1
        owners = np.repeat(np.arange(self._n_sparse), np.diff(plan.indptr))
        rows = plan.indices.astype(np.intp)
        self._keys = owners * self._size + rows
        self._stages = []
        for lo, hi in pairwise(plan.stage_edges):
            stored = slice(plan.indptr[lo], plan.indptr[hi])
            entries = stored.start + np.flatnonzero(rows[stored] != owners[stored])
            own = owners[entries] - lo
            starts = plan.indptr[lo : hi + 1] - stored.start
            pattern = sparse.csc_array(
                (np.ones(starts[-1], dtype=bool), rows[stored], starts), (self._size, hi - lo)
            )
            stage = _Stage(
                columns=slice(lo, hi),
                pivots=plan.indptr[lo:hi],
                entries=entries,
                owners=own,
                products=_cheaper_form(plan, lo, hi)[0](own, rows[entries], self.locate),
                stored=stored,
                by_column=pattern,
                transposed=pattern.T,
            )
            self._stages.append(stage)

    def locate(self, low: Ints, high: Ints) -> Ints:
        """Find where entries are stored, by the ranks of their earlier and later column."""
        n_sparse = self._n_sparse
        in_tail = len(self._keys) + (low - n_sparse) * (self._size - n_sparse) + high - n_sparse
        if not n_sparse:
            return in_tail
        return np.where(low < n_sparse, self._keys.searchsorted(low * self._size + high), in_tail)

    def eliminate(self, values: Floats) -> bool:
        """Subtract the sparse columns from the later ones; False on a bad pivot."""
        for stage in self._stages:
            pivots = values[stage.pivots]
            if not (pivots > 0).all():
                return False
            stage.products.subtract(values[stage.entries] / np.sqrt(pivots)[stage.owners], values)
        return True

    def invert(self, factor: Floats, values: Floats) -> None:
        """Extend the tail's inverse back over the sparse columns, by Takahashi's equations."""
        for stage in reversed(self._stages):
            reciprocals = 1 / factor[stage.pivots]
            multipliers = factor[stage.entries] * reciprocals[stage.owners]
            below = -stage.products.times(values, multipliers)
            values[stage.entries] = below
            explained = np.bincount(stage.owners, below * multipliers, len(reciprocals))
            values[stage.pivots] = reciprocals - explained

    def forward(self, values: Floats, roots: Floats, x: Floats) -> None:
        """Apply the sparse columns' part of (L √D)⁻¹ to `x`; `roots` holds 1 / √D."""
        for stage in self._stages:
            own = x[stage.columns] * roots[stage.columns]
            x -= _filled(stage.by_column, values[stage.stored]) @ (own * roots[stage.columns])
            x[stage.columns] = own

    def backward(self, values: Floats, roots: Floats, x: Floats) -> None:
        """Apply the transpose of `forward`."""
        for stage in reversed(self._stages):
            own = x[stage.columns].copy()
            x[stage.columns] = 0.0  # Leaves out the diagonal.
            totals = _filled(stage.transposed, values[stage.stored]) @ x
            x[stage.columns] = (own - totals * roots[stage.columns]) * roots[stage.columns]


def _filled(pattern: Any, values: Floats) -> Any:
    """Give a sparse matrix other values, without the checks of making a new one."""
    matrix = copy.copy(pattern)
    matrix.data = values
    return matrix
