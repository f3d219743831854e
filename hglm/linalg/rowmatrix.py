"""The whole design T = [Z X], laid out for passes over its rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import numpy as np

from hglm._typing import Floats, Ints
from hglm.linalg import compiled, row_kernels, row_numpy

# Seconds by which NumPy is slower than a kernel, for each row of a slot or of a pair of slots.
_NUMPY_LOSS = 2e-9
# BLAS reduces a tabled slot's grid quickly, so that may have this many entries for each row, as
# long as it stays in the cache.
_GRID_PER_ROW = 8
_CACHED_GRID = 2**18
# A row's log density and its derivatives take about as long as this many additions to a table.
_FAMILY_COST = 8


@dataclass(frozen=True)
class Slot:
    """One entry in each row: `values` (None for one) in column ``start + codes``."""

    codes: Ints
    start: int
    size: int
    values: Floats | None = None


@dataclass(frozen=True)
class RowMatrix:
    """A matrix of slots followed by dense columns, and the pattern of its cross-product.

    A cross-product is a vector of entries. Each belongs to an unordered pair of columns, and
    entries of the same pair add up. Those between slots come first; a table of every column
    against the dense ones follows.

    Attributes
    ----------
    width : int
        The number of columns.
    dense : (d, n) array
        The last d columns.
    codes, values : (c, n) uint32 array, (v, n) array
        The distinct code and value vectors, which slots and pairs refer to by row.
    slots : (m, 3) array
        For each slot, its code row, its value row (-1 for ones) and its first column.
    pairs : (m (m + 1) / 2, 6) array
        For each pair of slots: code rows a and b, a stride, two value rows and a base. A row of
        the matrix adds to the entry ``base + a * stride + b``.
    counted : array
        The rows of `pairs` that the passes take. A `TabledMap` works out the others.
    n_coded : int
        The number of entries between slots.
    sizes : tuple of int
        Each slot's number of columns.
    """

    width: int
    dense: Floats
    codes: Ints
    values: Floats
    slots: Ints
    pairs: Ints
    counted: Ints
    n_coded: int
    sizes: tuple[int, ...]

    @property
    def n_entries(self) -> int:
        """The length of a cross-product."""
        return self.n_coded + self.width * len(self.dense)

    @property
    def cross_cost(self) -> float:
        """Roughly how many times as long a cross-product takes as the rest of a pass."""
        m = len(self.slots)
        d = len(self.dense)
        # The unit is one slot's addition for one row. Dense columns are added several at a time.
        return (len(self.counted) + m * d / 3 + d**2 / 10) / (2 * m + d / 2 + _FAMILY_COST)

    def places(self, first: int, second: int) -> slice:
        """Give the entries between a slot and one that is no earlier."""
        number = pair_number(first, second)
        stop = self.pairs[number + 1, 5] if number + 1 < len(self.pairs) else self.n_coded
        return slice(int(self.pairs[number, 5]), int(stop))

    def is_by_rows(self, first: int, second: int) -> bool:
        """Tell whether such a pair's grid has the second's codes varying fastest."""
        return self.sizes[first] <= self.sizes[second]

    def extremes(self) -> Floats:
        """Give minus each column's least entry, and its greatest; for a slot, bounds on them."""
        out = np.zeros((2, self.width))
        for (_, row, start), size in zip(self.slots, self.sizes, strict=True):
            span = out[:, start : start + size]
            np.maximum(span, 1.0 if row < 0 else np.abs(self.values[row]).max(), out=span)
        out[:, self.width - len(self.dense) :] = -self.dense.min(axis=1), self.dense.max(axis=1)
        return out

    @property
    def _per_cross(self) -> int:
        """The additions to tables that a row makes in a cross-product."""
        return len(self.counted) + len(self.slots) * len(self.dense)

    @cached_property
    def _indices(self) -> Ints:
        return self.codes.astype(np.intp)

    def _loops(self, n_rows: int, per_row: int) -> tuple[ModuleType, Ints]:
        """Choose the loops for `per_row` additions on each of some rows, and their codes."""
        if compiled.account.pays(_NUMPY_LOSS * self.dense.shape[1] * self._per_cross):
            return row_kernels, self.codes
        compiled.account.charge(_NUMPY_LOSS * n_rows * per_row)
        return row_numpy, self._indices

    def add_product(self, lo: int, coef: Floats, out: Floats) -> None:
        """Add T coef, for the rows from `lo` on, to `out`."""
        loops, codes = self._loops(len(out), len(self.slots))
        loops.add_product(self.dense, codes, self.values, self.slots, lo, coef, out)

    def add_transposed(self, lo: int, r: Floats, out: Floats) -> None:
        """Add T' r, for the rows from `lo` on, to `out`."""
        loops, codes = self._loops(len(r), len(self.slots))
        loops.add_transposed(self.dense, codes, self.values, self.slots, lo, r, out)

    def add_cross(self, lo: int, w: Floats, out: Floats) -> None:
        """Add the entries of T' diag(w) T, for the rows from `lo` on, to `out`."""
        loops, codes = self._loops(len(w), self._per_cross)
        loops.add_coded_cross(codes, self.values, self.counted, lo, w, out)
        table = out[self.n_coded :].reshape(self.width, len(self.dense))
        loops.add_dense_cross(self.dense, codes, self.values, self.slots, lo, w, table)

    def forms(self, lo: int, hi: int, weights: Floats) -> Floats:
        """Weigh the entries of each row's own cross-product: the adjoint of `add_cross`.

        With weights taken from a symmetric C, doubled off the diagonal, row t gives t' C t.
        `weights` may stop after the entries between slots, or between the first few of them.
        """
        out = np.zeros(hi - lo)
        pairs = self.counted[: np.searchsorted(self.counted[:, 5], len(weights))]
        loops, codes = self._loops(hi - lo, self._per_cross)
        loops.add_coded_forms(codes, self.values, pairs, lo, weights, out)
        if len(weights) > self.n_coded:
            table = weights[self.n_coded :].reshape(self.width, len(self.dense))
            loops.add_dense_forms(self.dense, codes, self.values, self.slots, lo, table, out)
        return out


def pair_number(first: int, second: int) -> int:
    """Give the row of `RowMatrix.pairs` for a slot and one that is no earlier."""
    return second * (second + 1) // 2 + first


def fits_a_grid(size: int, other_size: int, n: int) -> bool:
    """Tell whether a tabled slot's cross-table with another has an entry for every two codes."""
    return size * other_size <= max(n, 1024, min(_GRID_PER_ROW * n, _CACHED_GRID))


def assemble(
    slots: Sequence[Slot], dense: Floats, width: int, n_tabled: int = 0
) -> tuple[RowMatrix, Ints, Ints]:
    """Lay out a matrix, whose last `n_tabled` slots are those of a `TabledMap`.

    Returns
    -------
    matrix : RowMatrix
    rows, columns : int32 arrays
        The pair of columns of each entry of a cross-product; the row is -1 for an unused entry.
        Those between a tabled slot and any slot are left out, as they may be many millions.
    """
    d, n = dense.shape
    codes = _Stack(n, np.uint32)
    values = _Stack(n, np.float64)
    table = [(codes.row(s.codes), values.row(s.values), s.start) for s in slots]
    ones = np.ones(n) if values.vectors else None
    each_row = None
    pairs = []
    rows = []
    columns = []
    base = 0
    for i, second in enumerate(slots):
        is_listed = i < len(slots) - n_tabled
        for first in slots[: i + 1]:
            small, large = sorted((first, second), key=lambda slot: slot.size)
            a = small.codes
            b = large.codes
            stride = 0
            left = right = np.zeros(0, dtype=int)
            if not is_listed and first is not second and fits_a_grid(small.size, large.size, n):
                stride = large.size
            elif (parents := _parents(large, small)) is not None:
                left, right = parents, np.arange(large.size)
            elif small.size * large.size <= max(n, 1024):
                stride = large.size
                left, right = np.divmod(np.arange(small.size * stride), stride)
                left[np.bincount(a * stride + b, minlength=len(left)) == 0] = -1
            else:  # Most pairs of levels never meet, so each row gets an entry of its own.
                left, right = a, b
                b = each_row = np.arange(n) if each_row is None else each_row
            scaled = first.values is not None or second.values is not None
            factors = [ones if s.values is None else s.values for s in (first, second)]
            value_rows = [values.row(x) if scaled else -1 for x in factors]
            pairs.append((codes.row(a), codes.row(b), stride, *value_rows, base))
            base += small.size * stride or len(left)
            if is_listed:
                rows.append(np.where(left < 0, -1, left + small.start).astype(np.int32))
                columns.append((right + large.start).astype(np.int32))
    against_dense = np.repeat(np.arange(width, dtype=np.int32), d)
    columns.append(np.tile(np.arange(width - d, width, dtype=np.int32), width))
    against_dense[(against_dense >= width - d) & (against_dense < columns[-1])] = -1
    all_pairs = np.array(pairs, dtype=np.int64).reshape(-1, 6)
    matrix = RowMatrix(
        width,
        dense,
        codes.array(),
        values.array(),
        np.array(table, dtype=np.int64).reshape(-1, 3),
        all_pairs,
        all_pairs,
        base,
        tuple(slot.size for slot in slots),
    )
    return matrix, np.concatenate([*rows, against_dense]), np.concatenate(columns)


def _parents(child: Slot, parent: Slot) -> Ints | None:
    """Give the parent's code for each of the child's, or None if the slots are not nested."""
    if child.codes is parent.codes:
        return np.arange(child.size)
    parents = np.full(child.size, -1, dtype=np.int32)
    # A few rows are usually enough to show that two factors are crossed.
    for rows in (slice(2048), slice(None)):
        parents[child.codes[rows]] = parent.codes[rows]
        if not np.array_equal(parents[child.codes[rows]], parent.codes[rows]):
            return None
    return parents


class _Stack:
    """Collects vectors as the rows of an array, each object once."""

    def __init__(self, n: int, dtype: type) -> None:
        self.n = n
        self.dtype = dtype
        self.vectors: list[Floats] = []

    def row(self, vector: Floats | None) -> int:
        if vector is None:
            return -1
        for i, known in enumerate(self.vectors):
            if known is vector:
                return i
        self.vectors.append(vector)
        return len(self.vectors) - 1

    def array(self) -> Floats:
        out: Floats = np.empty((len(self.vectors), self.n), dtype=self.dtype)
        for row, vector in zip(out, self.vectors, strict=True):
            row[:] = vector
        return out
