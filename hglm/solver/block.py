"""The only code that touches rows during a fit. Each result adds up over blocks of rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import iadd
from typing import Any, Literal

import numpy as np

from hglm._typing import Floats, Ints
from hglm.families import Family
from hglm.families.power import saddlepoint
from hglm.linalg.machine import in_parallel
from hglm.linalg.rowmatrix import RowMatrix
from hglm.solver.expansion import Expansion, dot
from hglm.solver.loglinear import LogLinear

Curvature = Literal["observed", "expected"]

# Rows taken at once, so that the family's temporary arrays stay in the cache.
_CHUNK = 2**15
# Fewer rows than this do not repay a thread.
_ROWS_PER_THREAD = 20_000


@dataclass(frozen=True)
class Response:
    """The response's distribution at given dispersion parameters."""

    family: Family
    log_scale: float
    #: The slopes of log φ, where it has a formula.
    slopes: tuple[float, ...] = ()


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
    """

    y: Floats
    weights: Floats
    relative_weights: Floats
    scale_columns: Floats
    offset: Floats
    products: Floats
    forms: Floats


class Memory(dict[str, tuple[Any, Any]]):
    """Keeps the latest result under each name, for as long as its key stays the same."""

    def recall(self, name: str, key: Any, compute: Callable[[], Any]) -> Any:
        if name not in self or self[name][0] != key:
            self.pop(name, None)
            self[name] = key, compute()
        return self[name][1]


@dataclass(frozen=True)
class Block:
    """Rows in memory, as in `Problem`. Vectors have an entry for each column of the matrix T.

    Attributes
    ----------
    places : int array or None
        Where there are several blocks, the place of each entry of this one's cross-product among
        the `n_shared` entries of them all; -1 for an unused one.
    """

    matrix: RowMatrix
    y: Floats
    weights: Floats | None
    offset: Floats | None
    records: tuple[Floats, Floats | None, Ints] | None
    dispersion: LogLinear | None
    threads: int
    places: Ints | None = None
    n_shared: int = 0
    memory: Memory = field(default_factory=Memory)

    def expand(
        self, coef: Floats, response: Response, curvature: Curvature, column: int | None = None
    ) -> Expansion:
        """Give minus half the deviance to second order, perhaps weighted by a column of log φ."""
        family, w = response.family, self._weights(response)
        if column is not None and self.dispersion:
            w = w * self.dispersion.columns[column]
        saturated, within = self.constants(family)
        varies = not family.quadratic or w is not self.weights

        def work(chunks: Iterator[slice]) -> Expansion:
            value, gradient = 0.0, np.zeros(self.matrix.width)
            cross = np.zeros(self.matrix.n_entries if varies else 0)
            for rows in chunks:
                eta = self._predictor(rows, coef)
                own = _for_rows(family, w, rows)
                kernel, score, weight = own.expand(self.y[rows], eta)
                value += float(_weigh(w, rows, kernel - saturated[rows]).sum())
                self.matrix.add_transposed(rows.start, _weigh(w, rows, score), gradient)
                if varies:
                    weight = weight if curvature == "observed" else own.expected_curvature(eta)
                    self.matrix.add_cross(rows.start, _weigh(w, rows, weight), cross)
            return Expansion(value, gradient, cross)

        total = self._sum(work)
        if varies:
            cross = self._shared(total.curvature)
        else:
            cross = self.memory.recall("cross", None, lambda: self.cross_product(weighted=True))
        return Expansion(total.value + within, total.gradient, cross)

    def constants(self, family: Family) -> tuple[Floats, float]:
        """Give the kernels at μ = y, and minus half the deviance of records about their cells."""

        def compute() -> tuple[Floats, float]:
            if not self.records:
                return family.saturated(self.y), 0.0
            y, w, cell = self.records
            # Where a record equals its cell's mean, that mean may be on the edge of the range.
            apart = np.flatnonzero(y != self.y[cell])
            deviance = _weigh(w, apart, family.deviance(y[apart], self.y[cell[apart]]))
            return family.saturated(self.y), -float(deviance.sum()) / 2

        return self.memory.recall("constants", family, compute)

    def curvature_gradient(
        self, coef: Floats, response: Response, weights: Sequence[Floats]
    ) -> Floats:
        """Differentiate weighted sums of the curvature's entries, at φ = 1.

        With weights from an inverse, each row's form is its leverage over its IWLS weight.
        """
        w = self._weights(response)
        weights = [self._own(entries) for entries in weights]

        def work(chunks: Iterator[slice]) -> Floats:
            out = np.zeros((len(weights), self.matrix.width))
            for rows in chunks:
                family = _for_rows(response.family, w, rows)
                third = _weigh(w, rows, family.third(self.y[rows], self._predictor(rows, coef)))
                for entries, gradient in zip(weights, out, strict=True):
                    forms = self.matrix.forms(rows.start, rows.stop, entries)
                    self.matrix.add_transposed(rows.start, third * forms, gradient)
            return out

        return self._sum(work)

    def normaliser(self, response: Response, quasi: bool) -> Floats:
        """Give the three parts of `Normaliser`, each as a square matrix."""
        responses, w = self.records[:2] if self.records else (self.y, self._weights(response))
        k = len(response.slopes) + 1

        def work(chunks: Iterator[slice]) -> Floats:
            total = np.zeros((3, k, k))
            for rows in chunks:
                y = responses[rows]
                precision = _weigh(w, rows, np.full(len(y), np.exp(-response.log_scale)))
                parts = (
                    saddlepoint(precision) if quasi else response.family.normaliser(y, precision)
                )
                if k == 1:
                    total[:, 0, 0] += [part.sum() for part in parts]
                else:
                    g = self._scale_columns(rows)
                    total += [(g * part) @ g.T for part in parts]
            return total

        return self._sum(work, len(responses))

    def level_gains(self, coef: Floats, response: Response, shifts: Floats) -> Floats:
        """Give each level's change in log-likelihood as its effect moves by each of `shifts`."""

        def work(chunks: Iterator[slice]) -> Floats:
            out = np.zeros_like(shifts)
            for rows in chunks:
                nodes = self._nodes(rows, coef, response, shifts)
                for total, (codes, gain, _) in zip(out, nodes, strict=True):
                    total += np.bincount(codes, gain, len(total))
            return out

        return self._sum(work)

    def posterior_means(
        self, coef: Floats, response: Response, shifts: Floats, posterior: Floats
    ) -> Floats:
        """Average over those moves: the gain by each column of log φ, and then the gradient."""
        k = len(response.slopes) + 1

        def work(chunks: Iterator[slice]) -> Floats:
            out = np.zeros(k + self.matrix.width)
            for rows in chunks:
                means = np.zeros((2, rows.stop - rows.start))
                nodes = self._nodes(rows, coef, response, shifts)
                for mass, (codes, *parts) in zip(posterior, nodes, strict=True):
                    means += np.where(mass[codes] > 0, mass[codes] * parts, 0.0)
                out[:k] += self._scale_columns(rows) @ means[0]
                self.matrix.add_transposed(rows.start, means[1], out[k:])
            return out

        return self._sum(work)

    def sum_over_records(
        self,
        function: Callable[[Records], Floats],
        response: Response,
        vectors: Sequence[Floats],
        entries: Sequence[Floats],
    ) -> Floats:
        """Add up a function of the records. `entries` are weights, as for `RowMatrix.forms`."""
        entries = [self._own(weights) for weights in entries]

        def of_rows(rows: slice) -> Floats:
            out = np.zeros((1 + len(vectors) + len(entries), rows.stop - rows.start))
            if self.offset is not None:
                out[0] = self.offset[rows]
            for product, vector in zip(out[1:], vectors, strict=False):
                self.matrix.add_product(rows.start, vector, product)
            for k, weights in enumerate(entries, 1 + len(vectors)):
                out[k] = self.matrix.forms(rows.start, rows.stop, weights)
            return out

        y, w, cells = self.records or (self.y, self.weights, None)
        relative = w if self.records else self._weights(response)
        of_cells = None if cells is None else of_rows(slice(0, len(self.y)))

        def summand(rows: slice) -> Floats:
            values = (
                of_rows(rows) if of_cells is None or cells is None else of_cells[:, cells[rows]]
            )
            records = Records(
                y=y[rows],
                weights=_weigh(w, rows, _ones(rows)),
                relative_weights=_weigh(relative, rows, _ones(rows)),
                scale_columns=self._scale_columns(rows),
                offset=values[0],
                products=values[1 : 1 + len(vectors)],
                forms=values[1 + len(vectors) :],
            )
            return function(records)

        return self._sum(lambda chunks: sum(map(summand, chunks)), len(y))

    def cross_product(self, weighted: bool = False) -> Floats:
        """Give the entries of T' T, or of T' diag(w) T."""

        def work(chunks: Iterator[slice]) -> Floats:
            cross = np.zeros(self.matrix.n_entries)
            for rows in chunks:
                w = _weigh(self.weights if weighted else None, rows, _ones(rows))
                self.matrix.add_cross(rows.start, w, cross)
            return cross

        return self._shared(self._sum(work))

    def totals(self) -> Floats:
        """Give Σ w, Σ w y, Σ w |y| and Σ w exp(offset)."""
        w = np.ones(len(self.y)) if self.weights is None else self.weights
        size = w.sum() if self.offset is None else dot(w, np.exp(self.offset))
        return np.array([w.sum(), dot(w, self.y), dot(w, np.abs(self.y)), size])

    def pull(self, target: float, net: bool) -> Floats:
        """Give T' t for a constant t; if `net`, less the offset."""
        return self._transposed(target - self.offset if net and self.offset is not None else target)

    def volumes(self, response: Response) -> Floats:
        """Give T' w, with each weight over its row's relative φ."""
        w = self._weights(response)
        return self._transposed(1.0 if w is None else w)

    def _transposed(self, r: Floats | float) -> Floats:
        out = np.zeros(self.matrix.width)
        self.matrix.add_transposed(0, np.full(len(self.y), r), out)
        return out

    def with_basis(self, change: Floats, copy: bool) -> "Block":
        """Replace the dense columns by combinations of them."""
        old = self.matrix.dense
        dense = np.empty_like(old) if copy else old
        for lo in range(0, old.shape[1], _CHUNK):
            dense[:, lo : lo + _CHUNK] = change @ old[:, lo : lo + _CHUNK]
        return replace(self, matrix=replace(self.matrix, dense=dense))

    def _shared(self, entries: Floats) -> Floats:
        if self.places is None:
            return entries
        return np.bincount(self.places + 1, entries, self.n_shared + 1)[1:]

    def _own(self, shared: Floats) -> Floats:
        """Undo `_shared`, for weights that may stop after the entries between slots."""
        if self.places is None:
            return shared
        places = self.places if len(shared) == self.n_shared else self.places[: self.matrix.n_coded]
        return np.where(places < 0, 0.0, shared[places])

    def _nodes(
        self, rows: slice, coef: Floats, response: Response, shifts: Floats
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Give, for each move of the first term's effects, the rows' levels, gains and scores."""
        code, value, _ = self.matrix.slots[0]
        codes, y = self.matrix.codes[code, rows].astype(np.intp), self.y[rows]
        slope = 1.0 if value < 0 else self.matrix.values[value, rows]
        eta = self._predictor(rows, coef)
        w = _weigh(self._weights(response), rows, np.full(len(y), np.exp(-response.log_scale)))
        family = _for_rows(response.family, self._weights(response), rows)
        base = family.expand(y, eta)[0]
        for shift in shifts:
            kernel, score, _ = family.expand(y, eta + slope * shift[codes])
            yield codes, w * (kernel - base), w * score

    def _scale_columns(self, rows: slice) -> Floats:
        ones = _ones(rows)[None]
        return np.vstack([ones, self.dispersion.columns[:, rows]]) if self.dispersion else ones

    def _predictor(self, rows: slice, coef: Floats) -> Floats:
        eta = np.zeros(rows.stop - rows.start) if self.offset is None else self.offset[rows].copy()
        self.matrix.add_product(rows.start, coef, eta)
        return eta

    def _weights(self, response: Response) -> Any:
        """Give the weights, over each row's φ relative to the geometric mean; None for ones."""
        if (formula := self.dispersion) is None or not response.slopes:
            return self.weights
        return self.memory.recall(
            "weights",
            response.slopes,
            lambda: _weigh(self.weights, slice(None), formula.relative(-np.array(response.slopes))),
        )

    def _sum(self, work: Callable[[Iterator[slice]], Any], n: int = 0) -> Any:
        """Give each thread its share of the rows, in chunks, and add up the results."""
        n = n or len(self.y)
        count = max(1, min(self.threads, n // _ROWS_PER_THREAD))

        def run(share: int) -> Any:
            lo, hi = n * share // count, n * (share + 1) // count
            # A trial step may overflow; its value is then not finite, and the step is cut.
            with np.errstate(all="ignore"):
                return work(slice(i, min(i + _CHUNK, hi)) for i in range(lo, hi, _CHUNK))

        return reduce(iadd, in_parallel(run, range(count)))


def _for_rows(family: Family, weights: Floats | None, rows: slice) -> Family:
    return family if weights is None else family.for_weights(weights[rows])


def _ones(rows: slice) -> Floats:
    return np.ones(rows.stop - rows.start)


def _weigh(weights: Floats | None, rows: slice | Ints, x: Floats) -> Floats:
    return x if weights is None else x * weights[rows]
