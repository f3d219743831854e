"""Columns that are looked up in a table, such as a spline's, without a pass over each of them.

The passes over rows see a block of such columns as a factor, with a dummy for each row of its
table B. So the design is T = T₀ M, where M holds each B, and ones for the other columns. Products
with T follow from those with T₀, at a cost that depends on the tables and not on the rows.
"""

# The methods of the subclass inherit their docstrings.
# ruff: noqa: D102

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hglm._typing import Floats, Ints
from hglm.linalg.rowmatrix import RowMatrix

# A cross-table that is fuller than this is quicker as a dense one.
_DENSE_SHARE = 0.1
# Entries taken at once, so that what is gathered for them stays in the cache.
_CHUNK = 4_096


class ColumnMap:
    """From the columns of a `RowMatrix` T₀ to those of the design T. Here they are the same.

    Attributes
    ----------
    n_coded : int
        The number of first entries of T's cross-product that are between slots.
    """

    def __init__(self, n_coded: int) -> None:
        self.n_coded = n_coded

    def coefficients(self, coef: Floats) -> Floats:
        """Give M b, which T₀ turns into T b."""
        return coef

    def products(self, products: Floats) -> Floats:
        """Give T' r from T₀' r."""
        return products

    def cross(self, entries: Floats) -> Floats:
        """Give the entries of T' W T from those of T₀' W T₀."""
        return entries

    def weights(self, weights: Floats) -> Floats:
        """Undo `cross` for weights on the entries: its adjoint. They may stop at `n_coded`."""
        return weights

    def extremes(self, extremes: Floats) -> Floats:
        """Give `RowMatrix.extremes` of T from that of T₀."""
        return extremes


class TabledMap(ColumnMap):
    """T₀'s last slots are tabled. T has its other slots, its dense columns, and then the tables'.

    Parameters
    ----------
    left, right : int arrays
        The columns of each entry of T₀'s cross-product.

    Attributes
    ----------
    left, right : int arrays
        The same for T. After the entries between slots come a table of the earlier columns against
        the dense ones, and one like it against each block of tabled ones.
    """

    def __init__(
        self, matrix: RowMatrix, tables: Sequence[Floats], left: Ints, right: Ints
    ) -> None:
        n_plain = len(matrix.slots) - len(tables)
        first_entries = np.append(matrix.pairs[:, 5], matrix.n_coded)
        super().__init__(int(first_entries[n_plain * (n_plain + 1) // 2]))
        self._tables = tables
        self._n_raw_coded = matrix.n_coded
        self._n_dense = d = len(matrix.dense)
        starts = matrix.slots[:, 2].tolist()
        raw = [slice(a, a + size) for a, size in zip(starts, matrix.sizes, strict=True)]
        self._raw = raw[n_plain:]
        self._raw_width = matrix.width
        self._plain = np.r_[: starts[n_plain], matrix.width - d : matrix.width]
        edges = np.cumsum([len(self._plain), *(table.shape[1] for table in tables)]).tolist()
        self._own = list(map(slice, edges[:-1], edges[1:]))
        self._dense = slice(edges[0] - d, edges[0])

        bases = [*[None] * n_plain, *tables]
        own = [*raw[:n_plain], *self._own]
        self._pairs: list[list[_Pair]] = []
        for second in range(n_plain, len(raw)):
            self._pairs.append([])
            for first in range(second + 1):
                number = second * (second + 1) // 2 + first
                places = np.arange(first_entries[number], first_entries[number + 1])
                places = places[left[places] >= 0]
                low, high = np.sort([left[places], right[places]], axis=0)
                ends = low - raw[first].start, high - raw[second].start
                shape = matrix.sizes[first], matrix.sizes[second]
                cross_table = _CrossTable.of(places, *ends, shape)
                table = tables[second - n_plain]
                self._pairs[-1].append(_Pair(cross_table, own[first], bases[first], table))
        ends_of_blocks = [_block_entries(columns) for columns in (self._dense, *self._own)]
        self.left = np.concatenate([left[: self.n_coded], *(a for a, _ in ends_of_blocks)])
        self.right = np.concatenate([right[: self.n_coded], *(b for _, b in ends_of_blocks)])

    def coefficients(self, coef: Floats) -> Floats:
        raw = np.empty(self._raw_width)
        raw[self._plain] = coef[: len(self._plain)]
        for table, rows, columns in zip(self._tables, self._raw, self._own, strict=True):
            raw[rows] = table @ coef[columns]
        return raw

    def products(self, products: Floats) -> Floats:
        tabled = (products[..., r] @ t for t, r in zip(self._tables, self._raw, strict=True))
        return np.concatenate([products[..., self._plain], *tabled], axis=-1)

    def cross(self, entries: Floats) -> Floats:
        with_dense = entries[self._n_raw_coded :].reshape(self._raw_width, self._n_dense)
        parts = [entries[: self.n_coded], with_dense[self._plain].ravel()]
        for table, rows, columns, pairs in self._blocks():
            block = np.zeros((columns.stop, table.shape[1]))
            block[self._dense] = with_dense[rows].T @ table
            for pair in pairs:
                block[pair.columns] += pair.cross(entries)
            parts.append(block.ravel())
        return np.concatenate(parts)

    def weights(self, weights: Floats) -> Floats:
        if len(weights) == self.n_coded:
            return weights
        raw = np.zeros(self._n_raw_coded + self._raw_width * self._n_dense)
        raw[: self.n_coded] = weights[: self.n_coded]
        with_dense = raw[self._n_raw_coded :].reshape(self._raw_width, self._n_dense)
        start = self.n_coded + len(self._plain) * self._n_dense
        with_dense[self._plain] = weights[self.n_coded : start].reshape(len(self._plain), -1)
        for table, rows, columns, pairs in self._blocks():
            stop = start + columns.stop * table.shape[1]
            block = weights[start:stop].reshape(columns.stop, -1)
            with_dense[rows] = table @ block[self._dense].T
            for pair in pairs:
                raw[pair.cross_table.places] = pair.weights(block[pair.columns])
            start = stop
        return raw

    def extremes(self, extremes: Floats) -> Floats:
        tabled = ([-table.min(axis=0), table.max(axis=0)] for table in self._tables)
        return np.hstack([extremes[:, self._plain], *tabled])

    def _blocks(self) -> list[tuple[Floats, slice, slice, list["_Pair"]]]:
        return list(zip(self._tables, self._raw, self._own, self._pairs, strict=True))


def _block_entries(columns: slice) -> tuple[Ints, Ints]:
    """Pair some columns with all up to their last, each pair once."""
    grid = np.mgrid[: columns.stop, columns].astype(np.int32)
    left, right = grid.reshape(2, -1)
    return np.where((left >= columns.start) & (left < right), np.int32(-1), left), right


@dataclass(frozen=True)
class _CrossTable:
    """The entries of a cross-product between two slots, sorted by the first's column."""

    places: Ints
    rows: Ints
    columns: Ints
    row_starts: Ints
    shape: tuple[int, int]

    @classmethod
    def of(cls, places: Ints, rows: Ints, columns: Ints, shape: tuple[int, int]) -> "_CrossTable":
        order = np.argsort(rows, kind="stable")
        row_starts = np.append(0, np.bincount(rows, minlength=shape[0]).cumsum()).astype(np.int32)
        return cls(places[order], rows[order], columns[order], row_starts, shape)

    @property
    def _is_dense(self) -> bool:
        return len(self.places) > _DENSE_SHARE * self.shape[0] * self.shape[1]

    def matrix(self, entries: Floats) -> Floats | sparse.csr_array:
        matrix = sparse.csr_array((entries[self.places], self.columns, self.row_starts), self.shape)
        return matrix.toarray() if self._is_dense else matrix

    def of_product(self, first: Floats, second: Floats) -> Floats:
        """Give these entries of `first` times the transpose of `second`."""
        if self._is_dense:
            return (first @ second.T)[self.rows, self.columns]
        out = np.empty(len(self.places))
        for lo in range(0, len(out), _CHUNK):
            part = slice(lo, lo + _CHUNK)
            out[part] = np.einsum("ij,ij->i", first[self.rows[part]], second[self.columns[part]])
        return out


@dataclass(frozen=True)
class _Pair:
    """A slot, with its `columns` of T and its table A if it has one, and a later one's table B."""

    cross_table: _CrossTable
    columns: slice
    first: Floats | None
    second: Floats

    def cross(self, entries: Floats) -> Floats:
        """Give A' W B for their cross-table W, with the narrower table taken first."""
        matrix = self.cross_table.matrix(entries)
        if self.first is None:
            return matrix @ self.second
        if self.first.shape[1] < self.second.shape[1]:
            return (matrix.T @ self.first).T @ self.second
        return self.first.T @ (matrix @ self.second)

    def weights(self, block: Floats) -> Floats:
        """Give A C B' at the entries of the cross-table, for a `block` C."""
        if self.first is None:
            return self.cross_table.of_product(block, self.second)
        if self.first.shape[1] < self.second.shape[1]:
            return self.cross_table.of_product(self.first, self.second @ block.T)
        return self.cross_table.of_product(self.first @ block, self.second)
