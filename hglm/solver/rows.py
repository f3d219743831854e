"""The only code that touches rows during a fit: given coefficients, it returns sums."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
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
from hglm.solver.problem import Problem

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
class Normaliser:
    """The log density at μ = y, summed over the rows.

    `slopes` and `bends` sum its first and second derivatives in a row's log φ, each times g g' for
    that row's g = (1, the columns of φ's formula).
    """

    value: float
    slopes: Floats
    bends: Floats


class Rows:
    """The rows of a problem.

    Parameters
    ----------
    matrix : RowMatrix
        The design, which may have columns with no coefficient: reference levels and aliases.
    used : int array
        The matrix column of each coefficient.
    """

    def __init__(self, problem: Problem, matrix: RowMatrix, used: Ints, threads: int) -> None:
        self.matrix, self.used, self.threads = matrix, used, threads
        self.y, self.weights, self.offset = problem.y, problem.weights, problem.offset
        self._records, self.n_records = problem.records, problem.n_records
        self._dispersion = problem.dispersion
        self._memory: dict[str, tuple[Any, Any]] = {}

    def expand(
        self, coef: Floats, response: Response, curvature: Curvature = "observed"
    ) -> Expansion:
        """Give minus half the scaled deviance, to second order in the coefficients."""
        family = response.family
        if curvature == "expected" and family.canonical:
            curvature = "observed"
        # A search often resumes where the last one ended, with other dispersions.
        key, w = (family, response.slopes, curvature, coef.tobytes()), self._weights(response)
        total = self._recall("expansion", key, lambda: self._expand(coef, family, curvature, w))
        return total * float(np.exp(-response.log_scale)) if response.log_scale else total

    def by_dispersion_column(
        self, coef: Floats, response: Response, expected: bool
    ) -> list[Expansion]:
        """Give `expand` again for each column of φ's formula, with the rows weighted by it."""
        if self._dispersion is None or not response.slopes:
            return []
        w = self._weights(response) * np.exp(-response.log_scale)
        curvature: Curvature = "expected" if expected else "observed"
        return [
            self._expand(coef, response.family, curvature, w * g) for g in self._dispersion.columns
        ]

    def _expand(
        self, coef: Floats, family: Family, curvature: Curvature, w: Floats | None
    ) -> Expansion:
        padded = self._pad(coef)
        saturated = self._recall("saturated", family, lambda: family.saturated(self.y))
        varies = not family.quadratic or w is not self.weights

        def work(chunks: Iterator[slice]) -> Expansion:
            value, gradient = 0.0, np.zeros(self.matrix.width)
            cross = np.zeros(self.matrix.n_entries if varies else 0)
            for rows in chunks:
                eta = self._predictor(rows, padded)
                kernel, score, weight = family.expand(self.y[rows], eta)
                value += float(_weigh(w, rows, kernel - saturated[rows]).sum())
                self.matrix.add_transposed(rows.start, _weigh(w, rows, score), gradient)
                if varies:
                    weight = weight if curvature == "observed" else family.expected_curvature(eta)
                    self.matrix.add_cross(rows.start, _weigh(w, rows, weight), cross)
            return Expansion(value, gradient[self.used], cross)

        total = self._sum(work)
        if not varies:
            cross = self._recall("cross", None, lambda: self.cross_product(self.weights))
            total = replace(total, curvature=cross)
        if self._records:
            within = self._recall("within", family, lambda: self._within_cells(family))
            total = replace(total, value=total.value + within)
        return total

    def _within_cells(self, family: Family) -> float:
        """Give minus half the deviance of the records about their cells' means."""
        assert self._records
        y, w, cell = self._records
        # Where a record equals its cell's mean, that mean may be on the edge of the range.
        apart = np.flatnonzero(y != self.y[cell])
        deviance = family.deviance(y[apart], self.y[cell[apart]])
        return -float((deviance if w is None else deviance * w[apart]).sum()) / 2

    def curvature_gradient(
        self, coef: Floats, response: Response, weights: Sequence[Floats]
    ) -> Floats:
        """Differentiate weighted sums of the curvature's entries in the coefficients.

        With weights from an inverse, each row's form is its leverage over its IWLS weight.
        """
        if response.family.quadratic:
            return np.zeros((len(weights), len(self.used)))
        padded, w = self._pad(coef), self._weights(response)

        def work(chunks: Iterator[slice]) -> Floats:
            out = np.zeros((len(weights), self.matrix.width))
            for rows in chunks:
                third = response.family.third(self.y[rows], self._predictor(rows, padded))
                third = _weigh(w, rows, third)
                for entries, gradient in zip(weights, out, strict=True):
                    forms = self.matrix.forms(rows.start, rows.stop, entries)
                    self.matrix.add_transposed(rows.start, third * forms, gradient)
            return out

        return self._sum(work)[:, self.used] * np.exp(-response.log_scale)

    def normaliser(self, response: Response, quasi: bool = False) -> Normaliser:
        """Sum the log density at μ = y; with `quasi`, the extended quasi-likelihood's."""
        responses, w = self._records[:2] if self._records else (self.y, self._weights(response))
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

        total = self._recall(
            "normaliser", (response, quasi), lambda: self._sum(work, len(responses))
        )
        return Normaliser(float(total[0, 0, 0]), total[1], total[2])

    def level_gains(self, coef: Floats, response: Response, shifts: Floats) -> Floats:
        """Give each level's change in log-likelihood as its effect moves by each row of `shifts`.

        The model must have just one scalar term.
        """

        def work(chunks: Iterator[slice]) -> Floats:
            out = np.zeros_like(shifts)
            for rows in chunks:
                for total, (codes, gain, _) in zip(
                    out, self._nodes(rows, coef, response, shifts), strict=True
                ):
                    total += np.bincount(codes, gain, len(total))
            return out

        return self._sum(work)

    def posterior_means(
        self, coef: Floats, response: Response, shifts: Floats, posterior: Floats
    ) -> tuple[Floats, Floats]:
        """Average over those moves: the gain, by each column of log φ, and the gradient."""
        k = len(response.slopes) + 1

        def work(chunks: Iterator[slice]) -> Floats:
            out = np.zeros(k + self.matrix.width)
            for rows in chunks:
                means = np.zeros((2, rows.stop - rows.start))
                for mass, (codes, *parts) in zip(
                    posterior, self._nodes(rows, coef, response, shifts), strict=True
                ):
                    means += np.where(mass[codes] > 0, mass[codes] * parts, 0.0)
                out[:k] += self._scale_columns(rows) @ means[0]
                self.matrix.add_transposed(rows.start, means[1], out[k:])
            return out

        total = self._sum(work)
        return total[:k], total[k:][self.used]

    def _nodes(
        self, rows: slice, coef: Floats, response: Response, shifts: Floats
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Give, for each move of the first term's effects, the rows' levels, gains and scores."""
        code, value, _ = self.matrix.slots[0]
        codes, y = self.matrix.codes[code, rows].astype(np.intp), self.y[rows]
        slope = 1.0 if value < 0 else self.matrix.values[value, rows]
        eta = self._predictor(rows, self._pad(coef))
        w = _weigh(self._weights(response), rows, np.full(len(y), np.exp(-response.log_scale)))
        base = response.family.expand(y, eta)[0]
        for shift in shifts:
            kernel, score, _ = response.family.expand(y, eta + slope * shift[codes])
            yield codes, w * (kernel - base), w * score

    def _scale_columns(self, rows: slice) -> Floats:
        ones = np.ones((1, rows.stop - rows.start))
        return np.vstack([ones, self._dispersion.columns[:, rows]]) if self._dispersion else ones

    def cross_product(self, weights: Floats | None) -> Floats:
        """Give the entries of T' diag(weights) T."""

        def work(chunks: Iterator[slice]) -> Floats:
            cross = np.zeros(self.matrix.n_entries)
            for rows in chunks:
                w = np.ones(rows.stop - rows.start) if weights is None else weights[rows]
                self.matrix.add_cross(rows.start, w, cross)
            return cross

        return self._sum(work)

    def mean(self) -> float:
        """Give the weighted mean response."""
        return float(np.average(self.y, weights=self.weights))

    def flat_target(self, family: Family) -> Floats:
        """Give T' t for a predictor t, offset aside, that fits the overall mean."""
        w = np.ones(len(self.y)) if self.weights is None else self.weights
        link, offset = family.link, 0.0 if self.offset is None else self.offset
        if link.name == "log":
            top = np.max(offset)
            size = (w * np.exp(offset - top)).sum()
            target = np.log(max(dot(w, self.y), 1e-3 * dot(w, np.abs(self.y))) / size or 1e-3) - top
        else:
            mean = np.array(self.mean())
            target = link(np.clip(mean, 1e-6, 1 - 1e-6) if link.unitless else mean) - offset
        out = np.zeros(self.matrix.width)
        self.matrix.add_transposed(0, np.full(len(self.y), target), out)
        return out[self.used]

    def _pad(self, coef: Floats) -> Floats:
        padded = np.zeros(self.matrix.width)
        padded[self.used] = coef
        return padded

    def _predictor(self, rows: slice, padded: Floats) -> Floats:
        eta = np.zeros(rows.stop - rows.start) if self.offset is None else self.offset[rows].copy()
        self.matrix.add_product(rows.start, padded, eta)
        return eta

    def _weights(self, response: Response) -> Any:
        """Give the weights, over each row's φ relative to the geometric mean; None for ones."""
        if (formula := self._dispersion) is None or not response.slopes:
            return self.weights
        slopes = np.array(response.slopes)
        return self._recall(
            "weights",
            response.slopes,
            lambda: _weigh(self.weights, slice(None), formula.relative(-slopes)),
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

    def _recall(self, name: str, key: Any, compute: Callable[[], Any]) -> Any:
        """Keep the latest result under each name, for as long as its key stays the same."""
        if name not in self._memory or self._memory[name][0] != key:
            self._memory.pop(name, None)
            self._memory[name] = key, compute()
        return self._memory[name][1]


def _weigh(weights: Floats | None, rows: slice, x: Floats) -> Floats:
    return x if weights is None else x * weights[rows]
