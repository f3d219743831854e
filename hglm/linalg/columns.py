"""A design matrix that keeps wide factors as integer codes."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hglm._typing import Floats, Ints


def unexplained(span: sparse.csr_array, columns: Floats) -> Floats:
    """Give the residuals of a least-squares fit of columns on a matrix of any rank."""
    if not span.shape[1]:
        return columns
    norms = np.sqrt(span.power(2).sum(axis=0))
    unit = span @ sparse.diags_array(1 / np.where(norms > 0, norms, 1.0))
    inverse = np.linalg.pinv((unit.T @ unit).toarray(), 1e-14, hermitian=True)
    for _ in range(3):  # Refinement wins back the digits that the normal equations lose.
        columns = columns - unit @ (inverse @ (unit.T @ columns))
    return columns


@dataclass(frozen=True)
class Coded:
    """Columns that together have at most one non-zero entry in each row.

    Attributes
    ----------
    codes : (n,) int32 array
        Each row's code, from 0 to ``len(columns) - 1``.
    columns : int array
        The matrix column of each code; -1 for a code with none, such as a reference level.
    values : (n,) array or None
        Each row's entry. None means one.
    """

    codes: Ints
    columns: Ints
    values: Floats | None = None


@dataclass(frozen=True)
class Tabled:
    """Neighbouring columns whose rows are looked up in a table.

    Attributes
    ----------
    codes : (n,) int32 array
        Each row's row of the `table`.
    start : int
        The first of the columns.
    """

    codes: Ints
    table: Floats
    start: int

    @property
    def columns(self) -> Ints:
        """Their places in the matrix."""
        return np.arange(self.start, self.start + self.table.shape[1])


@dataclass(frozen=True)
class Columns:
    """An n by p matrix, held as a few dense columns and blocks of coded or tabled ones.

    Attributes
    ----------
    width : int
        The number of columns, p.
    dense : (d, n) C-contiguous array
        The dense columns, one in each row of the array.
    dense_columns : (d,) int array
        Their places among the p columns, in increasing order.
    coded : tuple of Coded
    tabled : tuple of Tabled
        The last columns, in their order.
    """

    width: int
    dense: Floats
    dense_columns: Ints
    coded: tuple[Coded, ...] = ()
    tabled: tuple[Tabled, ...] = ()

    @classmethod
    def from_array(cls, matrix: Floats) -> "Columns":
        """Hold an (n, p) array."""
        width = matrix.shape[1]
        return cls(width, np.ascontiguousarray(matrix.T, dtype=float), np.arange(width))

    @property
    def n_rows(self) -> int:
        """The number of rows, n."""
        return int(self.dense.shape[1])

    def dot(self, coefficients: Floats) -> Floats:
        """Multiply by a vector of p coefficients."""
        product = np.einsum("j,ji->i", coefficients[self.dense_columns], self.dense)
        padded = np.append(coefficients, 0.0)
        for block in self.coded:
            part = padded[block.columns][block.codes]
            product += part if block.values is None else part * block.values
        for tabled in self.tabled:
            product += (tabled.table @ coefficients[tabled.columns])[tabled.codes]
        return product

    def take(self, rows: Ints | slice) -> "Columns":
        """Select rows."""
        coded = tuple(
            Coded(b.codes[rows], b.columns, None if b.values is None else b.values[rows])
            for b in self.coded
        )
        dense = np.ascontiguousarray(self.dense[:, rows])
        tabled = tuple(Tabled(b.codes[rows], b.table, b.start) for b in self.tabled)
        return Columns(self.width, dense, self.dense_columns, coded, tabled)

    def beside(self, other: "Columns") -> "Columns":
        """Add further columns, none of them tabled. This serves the solver, not `tosparse`."""
        moved = (
            Coded(b.codes, np.where(b.columns < 0, -1, b.columns + self.width), b.values)
            for b in other.coded
        )
        dense = np.vstack([self.dense, other.dense])
        places = np.append(self.dense_columns, other.dense_columns + self.width)
        return Columns(self.width + other.width, dense, places, (*self.coded, *moved), self.tabled)

    def leading(self, width: int) -> "Columns":
        """Undo `beside`, for the first so many columns."""
        kept = self.dense_columns < width
        coded = tuple(block for block in self.coded if block.columns.max() < width)
        return Columns(width, self.dense[kept], self.dense_columns[kept], coded, self.tabled)

    def tosparse(self) -> sparse.csr_array:
        """Convert to a sparse matrix."""
        n = self.n_rows
        columns = [np.repeat(self.dense_columns, n), *(b.columns[b.codes] for b in self.coded)]
        values = [
            self.dense.ravel(),
            *(np.ones(n) if b.values is None else b.values for b in self.coded),
        ]
        column = np.concatenate(columns)
        value = np.concatenate(values)
        real = np.flatnonzero((column >= 0) & (value != 0))
        shape = n, self.tabled[0].start if self.tabled else self.width
        plain = sparse.csr_array((value[real], (real % max(n, 1), column[real])), shape=shape)
        if not self.tabled:
            return plain
        looked_up = (sparse.csr_array(block.table)[block.codes] for block in self.tabled)
        return sparse.csr_array(sparse.hstack([plain, *looked_up], "csr"))

    def toarray(self) -> Floats:
        """Expand to an (n, p) array."""
        matrix = np.zeros((self.n_rows, self.width + 1))
        matrix[:, self.dense_columns] = self.dense.T
        for block in self.coded:
            values = 1.0 if block.values is None else block.values
            matrix[np.arange(self.n_rows), block.columns[block.codes]] += values
        for tabled in self.tabled:
            matrix[:, tabled.columns] = tabled.table[tabled.codes]
        return matrix[:, :-1]
