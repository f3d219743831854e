"""Columns that are looked up in a table, such as a spline's, without a pass over each of them.

The passes over rows see a block of such columns as a factor, with a dummy for each row of its
table B. So the design is T = T₀ M, where M holds each B, and ones for the other columns. Products
with T follow from those with T₀, at a cost that depends on the tables and not on the rows.
"""

# The methods of the subclass inherit their docstrings.
# ruff: noqa: D102

import copy
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from hglm._typing import Floats, Ints
from hglm.linalg.derived_tables import DerivedTable
from hglm.linalg.machine import in_chunks
from hglm.linalg.rowmatrix import RowMatrix, pair_number

# Entries taken at once, so that what is gathered for them stays in the cache.
_CHUNK = 4_096
# Cross-tables with fewer entries than this do not repay a thread.
_ENTRIES_PER_THREAD = 200_000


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

    def with_basis(self, change: Floats) -> "ColumnMap | None":
        """Replace T's dense columns by combinations of them; None if they are T₀'s first too."""
        return None


class TabledMap(ColumnMap):
    """T₀'s last slots are tabled. T has its other slots, its dense columns, and the tables'.

    Parameters
    ----------
    derived : sequence of DerivedTable
        The cross-tables that the passes leave out.
    left, right : int arrays
        The columns of the entries of T₀'s cross-product, as `assemble` gives them.
    order : int array
        T's column for each code of the other slots, each dense column, and each of the tables'.
    first_dense : int
        The first of T's columns that are dense in the design.

    Attributes
    ----------
    left, right : int arrays
        The same for T. After the entries between slots come a table of the earlier columns against
        the dense ones, and one like it against each block of tabled ones.
    """

    def __init__(
        self,
        matrix: RowMatrix,
        tables: Sequence[Floats],
        derived: Sequence[DerivedTable],
        left: Ints,
        right: Ints,
        order: Ints,
        first_dense: int,
        threads: int,
    ) -> None:
        n_plain = len(matrix.slots) - len(tables)
        super().__init__(matrix.places(0, n_plain).start if tables else matrix.n_coded)
        self._derived = derived
        self._threads = threads
        self._tables = tables
        self._n_raw_coded = matrix.n_coded
        self._n_dense = d = len(matrix.dense)
        starts = matrix.slots[:, 2].tolist()
        raw = [slice(a, a + size) for a, size in zip(starts, matrix.sizes, strict=True)]
        self._raw = raw[n_plain:]
        self._raw_width = matrix.width
        self._plain = np.r_[: sum(matrix.sizes[:n_plain]), matrix.width - d : matrix.width]
        edges = np.cumsum([len(self._plain), *(table.shape[1] for table in tables)]).tolist()
        self._own = list(map(slice, edges[:-1], edges[1:]))
        self._dense = slice(edges[0] - d, edges[0])
        self._first_dense = first_dense
        self._order = order
        self._rank = np.argsort(self._order)

        bases = [*[None] * n_plain, *tables]
        own = [*raw[:n_plain], *self._own]
        self._pairs: list[list[_Pair]] = []
        for second in range(n_plain, len(raw)):
            self._pairs.append([])
            for first in range(second + 1):
                places = matrix.places(first, second)
                cross_table = _cross_table(matrix, first, second)
                table = tables[second - n_plain]
                self._pairs[-1].append(_Pair(cross_table, places, own[first], bases[first], table))
        numbers = np.append(order, -1).astype(np.int32)
        left, right = numbers[left[: self.n_coded]], numbers[right[: self.n_coded]]
        ends_of_blocks = [_block_entries(numbers, columns) for columns in (self._dense, *self._own)]
        self._block_edges = self.n_coded + np.cumsum([len(a) for a, _ in ends_of_blocks])
        self.left = np.concatenate([left, *(a for a, _ in ends_of_blocks)])
        self.right = np.concatenate([right, *(b for _, b in ends_of_blocks)])

    def coefficients(self, coef: Floats) -> Floats:
        coef = coef[self._order]
        raw = np.empty(self._raw_width)
        raw[self._plain] = coef[: len(self._plain)]
        for table, rows, columns in zip(self._tables, self._raw, self._own, strict=True):
            raw[rows] = table @ coef[columns]
        return raw

    def products(self, products: Floats) -> Floats:
        tabled = (products[..., r] @ t for t, r in zip(self._tables, self._raw, strict=True))
        return np.concatenate([products[..., self._plain], *tabled], axis=-1)[..., self._rank]

    def cross(self, entries: Floats) -> Floats:
        for derived in self._derived:
            derived.fill(entries)
        out = np.zeros(len(self.left))
        out[: self.n_coded] = entries[: self.n_coded]
        with_dense = entries[self._n_raw_coded :].reshape(self._raw_width, self._n_dense)
        out[self.n_coded : self._block_edges[0]] = with_dense[self._plain].ravel()

        def reduce(k: int, block: Floats) -> None:
            block[self._dense] = with_dense[self._raw[k]].T @ self._tables[k]
            for pair in self._pairs[k]:
                block[pair.columns] += pair.cross(entries[pair.places])

        self._for_each_block(reduce, out)
        return out

    def weights(self, weights: Floats) -> Floats:
        if len(weights) == self.n_coded:
            return weights
        raw = np.zeros(self._n_raw_coded + self._raw_width * self._n_dense)
        raw[: self.n_coded] = weights[: self.n_coded]
        with_dense = raw[self._n_raw_coded :].reshape(self._raw_width, self._n_dense)
        on_dense = weights[self.n_coded : self._block_edges[0]]
        with_dense[self._plain] = on_dense.reshape(len(self._plain), self._n_dense)

        def spread(k: int, block: Floats) -> None:
            with_dense[self._raw[k]] = self._tables[k] @ block[self._dense].T
            for pair in self._pairs[k]:
                pair.weigh(block[pair.columns], raw[pair.places])

        self._for_each_block(spread, weights)
        for derived in self._derived:
            derived.pass_on(raw)
        return raw

    def extremes(self, extremes: Floats) -> Floats:
        tabled = ([-table.min(axis=0), table.max(axis=0)] for table in self._tables)
        return np.hstack([extremes[:, self._plain], *tabled])[:, self._rank]

    def with_basis(self, change: Floats) -> "TabledMap | None":
        places = self._rank[self._first_dense : self._first_dense + len(change)]
        if not len(places) or places[0] < self._dense.stop:
            return None
        number = next(k for k, own in enumerate(self._own) if places[0] < own.stop)
        old = self._tables[number]
        within = places - self._own[number].start
        new = old.copy()
        new[:, within] = old[:, within] @ change.T

        def renewed(table: Any) -> Any:
            return new if table is old else table

        other = copy.copy(self)
        other._tables = [renewed(table) for table in self._tables]
        other._pairs = [
            [pair._replace(first=renewed(pair.first), second=renewed(pair.second)) for pair in own]
            for own in self._pairs
        ]
        return other

    def _for_each_block(self, function: Callable[[int, Floats], None], entries: Floats) -> None:
        """Call a function on each table's number, and a view of its block of T's entries."""

        def call(numbers: slice) -> None:
            k = numbers.start
            block = entries[self._block_edges[k] : self._block_edges[k + 1]]
            function(k, block.reshape(self._own[k].stop, -1))

        threads = min(self._threads, self._n_raw_coded // _ENTRIES_PER_THREAD)
        in_chunks(call, len(self._tables), 1, threads)


def _block_entries(numbers: Ints, columns: slice) -> tuple[Ints, Ints]:
    """Pair some columns with all up to their last, each pair once; give their `numbers`."""
    width = columns.stop - columns.start
    left = np.repeat(numbers[: columns.stop, None], width, axis=1)
    left[columns][np.triu_indices(width, 1)] = -1
    return left.ravel(), np.tile(numbers[columns], columns.stop)


class _Grid(NamedTuple):
    """A cross-table with an entry for every two codes, stored by rows ("C") or columns ("F")."""

    shape: tuple[int, int]
    order: Literal["C", "F"]

    def matrix(self, entries: Floats) -> Floats:
        return entries.reshape(self.shape, order=self.order)

    def set_to_product(self, first: Floats, second: Floats, entries: Floats) -> None:
        """Write these entries of `first` times the transpose of `second`."""
        if self.order == "F":
            first, second = second, first
        np.matmul(first, second.T, out=entries.reshape(len(first), -1))


class _Listed(NamedTuple):
    """A cross-table with entries at some `rows` and `columns`. In `order` the rows are sorted."""

    shape: tuple[int, int]
    rows: Ints
    columns: Ints
    order: Ints
    row_starts: Ints

    def matrix(self, entries: Floats) -> sparse.csr_array:
        arrays = entries[self.order], self.columns[self.order], self.row_starts
        return sparse.csr_array(arrays, self.shape)

    def set_to_product(self, first: Floats, second: Floats, entries: Floats) -> None:
        for lo in range(0, len(entries), _CHUNK):
            part = slice(lo, lo + _CHUNK)
            gathered = first[self.rows[part]], second[self.columns[part]]
            entries[part] = np.einsum("ij,ij->i", *gathered)


class _Diagonal:
    """The cross-table of a slot with itself."""

    def set_to_product(self, first: Floats, second: Floats, entries: Floats) -> None:
        np.einsum("ij,ij->i", first, second, out=entries)


def _cross_table(matrix: RowMatrix, first: int, second: int) -> _Grid | _Listed | _Diagonal:
    """Describe the entries between two slots."""
    if first == second:
        return _Diagonal()
    shape = matrix.sizes[first], matrix.sizes[second]
    _, entry_codes, stride = matrix.pairs[pair_number(first, second), :3]
    if stride:
        return _Grid(shape, "C" if matrix.is_by_rows(first, second) else "F")
    places = matrix.places(first, second)
    # An entry that no row has stays zero, so it may stand anywhere.
    rows, columns = np.zeros((2, places.stop - places.start), dtype=np.int32)
    rows[matrix.codes[entry_codes]] = matrix.codes[matrix.slots[first, 0]]
    columns[matrix.codes[entry_codes]] = matrix.codes[matrix.slots[second, 0]]
    row_starts = np.append(0, np.bincount(rows, minlength=shape[0]).cumsum()).astype(np.int32)
    return _Listed(shape, rows, columns, np.argsort(rows, kind="stable"), row_starts)


class _Pair(NamedTuple):
    """A slot, with its `columns` of T and its table A if it has one, and a later one's table B."""

    cross_table: _Grid | _Listed | _Diagonal
    places: slice
    columns: slice
    first: Floats | None
    second: Floats

    def cross(self, entries: Floats) -> Floats:
        """Give A' W B for their cross-table W, with the narrower table taken first."""
        if isinstance(self.cross_table, _Diagonal):
            return (self.second.T * entries) @ self.second
        matrix = self.cross_table.matrix(entries)
        if self.first is None:
            return matrix @ self.second
        if self.first.shape[1] < self.second.shape[1]:
            return (matrix.T @ self.first).T @ self.second
        return self.first.T @ (matrix @ self.second)

    def weigh(self, block: Floats, entries: Floats) -> None:
        """Write A C B' at the entries of the cross-table, for a `block` C."""
        if self.first is None:
            factors = block, self.second
        elif self.first.shape[1] < self.second.shape[1]:
            factors = self.first, self.second @ block.T
        else:
            factors = self.first @ block, self.second
        self.cross_table.set_to_product(*factors, entries)
