"""The only code that touches rows during a fit. Each result adds up over blocks of rows.

T = [Z X] is the design, w a row's weight, and ℓ its kernel: minus half its unit deviance. Sums
leave out the factor 1/φ, so that they serve any φ.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import iadd
from typing import Any, Literal

import numpy as np

from hglm._typing import Floats, Ints
from hglm.families import Family
from hglm.linalg.expansion import Expansion, dot
from hglm.linalg.loglinear import LogLinear
from hglm.linalg.machine import in_parallel
from hglm.linalg.rowmatrix import RowMatrix
from hglm.linalg.tabled import ColumnMap
from hglm.solver.rows.cells import MergedRecords
from hglm.solver.rows.shifted import ShiftedRows

Curvature = Literal["observed", "expected"]

# Rows taken at once, so that the family's temporary arrays stay in the cache.
_CHUNK = 2**15
# Each chunk fetches every cross-table again, so many tables take several chunks at once.
_TABLES_PER_CHUNK = 50
_MOST_CHUNKS = 3
# Fewer rows than this do not repay a thread.
_ROWS_PER_THREAD = 20_000


@dataclass(frozen=True)
class Response:
    """The response's distribution at given dispersion parameters.

    Attributes
    ----------
    log_scale, slopes
        log φ; where it has a formula, its mean and its slopes.
    """

    family: Family
    log_scale: float
    slopes: tuple[float, ...] = ()

    @property
    def precision(self) -> float:
        """1/φ."""
        return float(np.exp(-self.log_scale))


@dataclass(frozen=True)
class Records:
    """m observations, whether or not they were merged into cells.

    Attributes
    ----------
    weights, relative_weights : (m,) arrays
        The precision weights, and those over each record's φ relative to the geometric mean.
    scale_columns : (k, m) array
        Ones, and the columns of φ's formula.
    products, forms : arrays of m columns
        For a record's row t of the design: t' b for some vectors b, and t' C t for some matrices C.
    second : list of (m,) arrays
        Where there is a second predictor, the products and forms are η's. This has the same for ζ,
        of the first vector and of any first matrix.
    """

    y: Floats
    weights: Floats
    relative_weights: Floats
    scale_columns: Floats
    offset: Floats
    products: Floats
    forms: Floats
    second: Sequence[Floats] = ()


class Cache(dict[str, tuple[Any, Any]]):
    """Keeps the latest result under each name, for as long as its key stays the same."""

    def recall(self, name: str, key: Any, compute: Callable[[], Any]) -> Any:
        if name not in self or self[name][0] != key:
            self.pop(name, None)  # First, so that two large results are never held at once.
            self[name] = key, compute()
        return self[name][1]


@dataclass(frozen=True)
class RowBlock:
    """Rows in memory, as in `Data`. Vectors have an entry for each column of the matrix T.

    Attributes
    ----------
    matrix, columns
        What the passes run over, and how that gives T.
    records : MergedRecords or None
        The observations, where the rows are cells.
    places : int array or None
        Where there are several blocks, the place of each entry of this one's cross-product among
        the `n_shared` entries of them all; -1 for an unused one.
    """

    matrix: RowMatrix
    columns: ColumnMap
    y: Floats
    weights: Floats | None
    offset: Floats | None
    records: MergedRecords | None
    dispersion: LogLinear | None
    threads: int
    places: Ints | None = None
    n_shared: int = 0
    cache: Cache = field(default_factory=Cache)

    def expand(
        self, coef: Floats, response: Response, curvature: Curvature, column: int | None = None
    ) -> Expansion:
        """Give Σ w ℓ, T' (w ℓ′) and the entries of T' diag(−w ℓ″) T, with derivatives in η.

        With a `column` of φ's formula, each weight is multiplied by it.
        """
        weights = self.relative_weights(response)
        if column is not None and self.dispersion:
            weights = weights * self.dispersion.columns[column]
        coef = self.columns.coefficients(coef)
        saturated, within_cells = self.constants(response.family)
        cross_is_constant = response.family.quadratic and weights is self.weights

        def work(chunks: Iterator[slice]) -> Expansion:
            value = 0.0
            gradient = np.zeros(self.matrix.width)
            cross = np.zeros(0 if cross_is_constant else self.matrix.n_entries)
            for rows in chunks:
                family = _for_rows(response.family, weights, rows)
                eta = self.predictor(rows, coef)
                kernel, score, row_curvature = family.expand(self.y[rows], eta)
                value += float(_weigh(weights, rows, kernel - saturated[rows]).sum())
                self.matrix.add_transposed(rows.start, _weigh(weights, rows, score), gradient)
                if cross_is_constant:
                    continue
                if curvature == "expected":
                    row_curvature = family.expected_curvature(eta)
                self.matrix.add_cross(rows.start, _weigh(weights, rows, row_curvature), cross)
            return Expansion(value, gradient, cross)

        total = self.sum_chunks(work)
        if cross_is_constant:
            cross = self.cache.recall("cross", None, lambda: self.cross_product(weighted=True))
        else:
            cross = self.to_shared(total.curvature)
        return Expansion(total.value + within_cells, self.columns.products(total.gradient), cross)

    def slope(self, coef: Floats, response: Response) -> Expansion:
        """Give `expand` without its curvature, which is most of the work on a wide design."""
        weights = self.relative_weights(response)
        coef = self.columns.coefficients(coef)
        saturated, within_cells = self.constants(response.family)

        def work(chunks: Iterator[slice]) -> Expansion:
            value = 0.0
            gradient = np.zeros(self.matrix.width)
            for rows in chunks:
                family = _for_rows(response.family, weights, rows)
                kernel, score, _ = family.expand(self.y[rows], self.predictor(rows, coef))
                value += float(_weigh(weights, rows, kernel - saturated[rows]).sum())
                self.matrix.add_transposed(rows.start, _weigh(weights, rows, score), gradient)
            return Expansion(value, gradient, np.zeros(0))

        total = self.sum_chunks(work)
        gradient = self.columns.products(total.gradient)
        return Expansion(total.value + within_cells, gradient, total.curvature)

    def constants(self, family: Family) -> tuple[Floats, float]:
        """Give the kernels at μ = y, and minus half the deviance of records about their cells."""

        def compute() -> tuple[Floats, float]:
            if not (records := self.records):
                return family.saturated(self.y), 0.0
            # Where a record equals its cell's mean, that mean may be on the edge of the range.
            apart = np.flatnonzero(records.y != self.y[records.cell])
            deviance = family.deviance(records.y[apart], self.y[records.cell[apart]])
            total = _weigh(records.weights, apart, deviance).sum()
            return family.saturated(self.y), -float(total) / 2

        return self.cache.recall("constants", family, compute)

    def curvature_gradient(
        self, coef: Floats, response: Response, trace_weights: Sequence[Floats]
    ) -> Floats:
        """Give T' (−w ℓ‴ t' C t), for each matrix C given by its weights on the entries.

        That is the gradient of tr(C T' W T) in the coefficients, with t each row of T.
        """
        weights = self.relative_weights(response)
        coef = self.columns.coefficients(coef)
        trace_weights = [self.from_shared(entries) for entries in trace_weights]

        def work(chunks: Iterator[slice]) -> Floats:
            gradients = np.zeros((len(trace_weights), self.matrix.width))
            for rows in chunks:
                family = _for_rows(response.family, weights, rows)
                third = family.third(self.y[rows], self.predictor(rows, coef))
                third = _weigh(weights, rows, third)
                for entries, gradient in zip(trace_weights, gradients, strict=True):
                    forms = self.matrix.forms(rows.start, rows.stop, entries)
                    self.matrix.add_transposed(rows.start, third * forms, gradient)
            return gradients

        return self.columns.products(self.sum_chunks(work))

    def normaliser(self, response: Response) -> Floats:
        """Give the three parts of `Normaliser`, each as a square matrix."""
        y = self.records.y if self.records else self.y
        weights = self.records.weights if self.records else self.relative_weights(response)
        k = len(response.slopes) + 1

        def work(chunks: Iterator[slice]) -> Floats:
            total = np.zeros((3, k, k))
            for rows in chunks:
                precision = _weigh(weights, rows, response.precision * _ones(rows))
                parts = response.family.normaliser(y[rows], precision)
                if k == 1:
                    total[:, 0, 0] += [part.sum() for part in parts]
                else:
                    columns = self.scale_columns(rows)
                    total += [(columns * part) @ columns.T for part in parts]
            return total

        return self.sum_chunks(work, len(y))

    def shifted(
        self, coef: Floats, response: Response, group: Ints, column: Floats | None = None
    ) -> ShiftedRows:
        """Group the rows, to shift each group's η."""
        eta = self.predictor(slice(0, len(self.y)), self.columns.coefficients(coef))
        weights = self.relative_weights(response)
        return ShiftedRows(
            response.family, self.y, eta, weights, response.precision, group, column, self.threads
        )

    def by_level(self, coef: Floats, response: Response, slot: int) -> ShiftedRows:
        """Group the rows by their level of a slot."""
        return self.shifted(coef, response, *self.levels_of(slot))

    def levels_of(self, slot: int) -> tuple[Ints, Floats | None]:
        """Give each row's level of a slot, and its entry unless that is one."""
        code_row, value_row, _ = self.matrix.slots[slot]
        column = None if value_row < 0 else self.matrix.values[value_row]
        return self.matrix.codes[code_row].astype(np.intp), column

    def mean_sums(self, means: Floats) -> Floats:
        """Add up `ShiftedRows.means`: the gain by each column of log φ, and the gradients."""
        gains, scores, *in_gaps = means
        by_column = np.einsum("ki,i->k", self.scale_columns(slice(0, len(gains))), gains)
        return np.concatenate([by_column, [x.sum() for x in in_gaps], self.transposed(scores)])

    def sum_over_records(
        self,
        function: Callable[[Records], Floats],
        response: Response,
        vectors: Sequence[Floats],
        trace_weights: Sequence[Floats],
    ) -> Floats:
        """Add up a function of the records, given their products with vectors and matrices."""
        trace_weights = [self.from_shared(entries) for entries in trace_weights]
        vectors = [self.columns.coefficients(vector) for vector in vectors]
        first_form = 1 + len(vectors)

        def row_values(rows: slice) -> Floats:
            """Stack the offset, the products and the forms."""
            values = np.zeros((first_form + len(trace_weights), rows.stop - rows.start))
            if self.offset is not None:
                values[0] = self.offset[rows]
            for k, vector in enumerate(vectors, 1):
                self.matrix.add_product(rows.start, vector, values[k])
            for k, entries in enumerate(trace_weights, first_form):
                values[k] = self.matrix.forms(rows.start, rows.stop, entries)
            return values

        merged = self.records
        observed = merged or self
        relative_weights = merged.weights if merged else self.relative_weights(response)
        cell_values = row_values(slice(0, len(self.y) if merged else 0))

        def summand(rows: slice) -> Floats:
            values = cell_values[:, merged.cell[rows]] if merged else row_values(rows)
            records = Records(
                y=observed.y[rows],
                weights=_weigh(observed.weights, rows, _ones(rows)),
                relative_weights=_weigh(relative_weights, rows, _ones(rows)),
                scale_columns=self.scale_columns(rows),
                offset=values[0],
                products=values[1:first_form],
                forms=values[first_form:],
            )
            return function(records)

        return self.sum_chunks(lambda chunks: sum(map(summand, chunks)), len(observed.y))

    def cross_product(self, weighted: bool = False) -> Floats:
        """Give the entries of T' T, or of T' diag(w) T."""
        weights = self.weights if weighted else None

        def work(chunks: Iterator[slice]) -> Floats:
            cross = np.zeros(self.matrix.n_entries)
            for rows in chunks:
                self.matrix.add_cross(rows.start, _weigh(weights, rows, _ones(rows)), cross)
            return cross

        return self.to_shared(self.sum_chunks(work))

    def totals(self) -> Floats:
        """Give Σ w, Σ w y, Σ w |y|, Σ w exp(offset), and the number of rows of T."""
        w = np.ones(len(self.y)) if self.weights is None else self.weights
        size = w.sum() if self.offset is None else dot(w, np.exp(self.offset))
        return np.array([w.sum(), dot(w, self.y), dot(w, np.abs(self.y)), size, len(w)])

    def products_with_constant(self, constant: float, less_offset: bool) -> Floats:
        """Give T' t, for t a constant, or that constant less the offset."""
        offset = self.offset if less_offset and self.offset is not None else 0.0
        return self.transposed(constant - offset)

    def volumes(self, response: Response) -> Floats:
        """Give T' w, with each weight over its row's relative φ."""
        weights = self.relative_weights(response)
        return self.transposed(1.0 if weights is None else weights)

    def with_response(self, y: Floats) -> "RowBlock":
        """Give the records another response."""
        if not (records := self.records):
            return replace(self, y=y, cache=Cache())
        assert self.weights is not None
        means = np.bincount(records.cell, _weigh(records.weights, slice(None), y)) / self.weights
        return replace(self, y=means, records=replace(records, y=y), cache=Cache())

    def with_basis(self, change: Floats, copy: bool) -> "RowBlock":
        """Replace the design's dense columns by combinations of them."""
        if columns := self.columns.with_basis(change):
            return replace(self, columns=columns)
        dense = self.matrix.dense.copy() if copy else self.matrix.dense
        for first in range(0, dense.shape[1], _CHUNK):
            part = dense[: len(change), first : first + _CHUNK]
            part[:] = change @ part
        return replace(self, matrix=replace(self.matrix, dense=dense))

    def transposed(self, values: Floats | float) -> Floats:
        """Give T' times a vector over the rows."""
        products = np.zeros(self.matrix.width)
        self.matrix.add_transposed(0, np.full(len(self.y), values), products)
        return self.columns.products(products)

    def extremes(self) -> Floats:
        """Give `RowMatrix.extremes` of T."""
        return self.columns.extremes(self.matrix.extremes())

    def to_shared(self, entries: Floats) -> Floats:
        """Turn the entries of the matrix's cross-product into those that all blocks share."""
        entries = self.columns.cross(entries)
        if self.places is None:
            return entries
        return np.bincount(self.places + 1, entries, self.n_shared + 1)[1:]

    def from_shared(self, shared: Floats) -> Floats:
        """Undo `to_shared`, for weights that may stop after the entries between slots."""
        if self.places is None:
            return self.columns.weights(shared)
        places = self.places[: None if len(shared) == self.n_shared else self.columns.n_coded]
        return self.columns.weights(np.where(places < 0, 0.0, shared[places]))

    def scale_columns(self, rows: slice) -> Floats:
        """Give ones, and the columns of φ's formula."""
        ones = _ones(rows)[None]
        return np.vstack([ones, self.dispersion.columns[:, rows]]) if self.dispersion else ones

    def predictor(self, rows: slice, coef: Floats) -> Floats:
        """Give η, from coefficients of the matrix's own columns."""
        eta = np.zeros(rows.stop - rows.start) if self.offset is None else self.offset[rows].copy()
        self.matrix.add_product(rows.start, coef, eta)
        return eta

    def relative_weights(self, response: Response) -> Any:
        """Give the weights, over each row's φ relative to the geometric mean; None for ones."""
        if (formula := self.dispersion) is None or not response.slopes:
            return self.weights
        return self.cache.recall(
            "weights",
            response.slopes,
            lambda: _weigh(self.weights, slice(None), formula.relative(-np.array(response.slopes))),
        )

    def sum_chunks(self, work: Callable[[Iterator[slice]], Any], n: int = 0) -> Any:
        """Give each thread its share of the rows, in chunks, and add up the results."""
        n = n or len(self.y)
        n_threads = max(1, min(self.threads, n // _ROWS_PER_THREAD))

        size = _CHUNK * (1 + min(len(self.matrix.counted) // _TABLES_PER_CHUNK, _MOST_CHUNKS))

        def run(share: int) -> Any:
            start = n * share // n_threads
            stop = n * (share + 1) // n_threads
            # A trial step may overflow; its value is then not finite, and the step is cut.
            with np.errstate(all="ignore"):
                return work(slice(i, min(i + size, stop)) for i in range(start, stop, size))

        return reduce(iadd, in_parallel(run, range(n_threads)))


def _for_rows(family: Family, weights: Floats | None, rows: slice) -> Family:
    return family if weights is None else family.for_weights(weights[rows])


def _ones(rows: slice) -> Floats:
    return np.ones(rows.stop - rows.start)


def _weigh(weights: Floats | None, rows: slice | Ints, x: Floats) -> Floats:
    return x if weights is None else x * weights[rows]
