"""The passes over rows that have two predictors, η and ζ: equation (24).

Every column of T belongs to one of them. So every entry of a cross-product belongs to η, to ζ, or
to both, and takes its weight from the matching second derivative of ℓ.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hglm._typing import Bools, Floats, Ints
from hglm.families import Family
from hglm.families.paired import Paired, Table
from hglm.linalg.expansion import Expansion
from hglm.linalg.parts import Parts
from hglm.solver.rows.block import Curvature, Records, Response, RowBlock
from hglm.solver.rows.blocks import Entries
from hglm.solver.rows.sums import DataMeans, Normaliser, Rows


class PairedRows(Rows):
    """As `Rows`. The family gives each row's whole log density, so there is no normaliser.

    Parameters
    ----------
    in_second : bool array
        Which columns of the blocks' matrices are ζ's.
    entries : Entries
        The two such columns of each entry of a cross-product.
    first_slots : sequence of bool
        Whether each of the random terms' slots is η's.
    """

    def __init__(
        self,
        blocks: Parts[RowBlock],
        used: Ints,
        n_records: int,
        in_second: Bools,
        entries: Entries,
        first_slots: Sequence[bool],
    ) -> None:
        super().__init__(blocks, len(in_second), used, n_records)
        self._in_second = in_second
        self._first_slots = first_slots
        #: How many of each entry's two columns are ζ's.
        self._orders = in_second[entries.left].astype(np.int8) + in_second[entries.right]

    def expand(
        self, coef: Floats, response: Response, curvature: Curvature = "observed"
    ) -> Expansion:
        """Give the log-likelihood to second order. The "expected" curvature is only positive."""
        key = response, curvature, coef.tobytes()
        return self._cache.recall(
            "expand", key, lambda: self._expand_pair(coef, response, curvature)
        )

    @property
    def slope_is_cheap(self) -> bool:
        return False

    def curvature_gradient(
        self, coef: Floats, response: Response, trace_weights: Sequence[Floats]
    ) -> Floats:
        split = [[self._of_order(entries, j) for j in range(3)] for entries in trace_weights]
        return self._own(self._add(paired_curvature_gradient, self._pair(coef), response, split))

    def normaliser(self, response: Response) -> Normaliser:
        return Normaliser(0.0, np.zeros((1, 1)), np.zeros((1, 1)))

    def level_gains(self, coef: Floats, response: Response, slot: int, shifts: Floats) -> Floats:
        shifted = self._shifted(coef, response, slot)
        return self._blocks.reduce(lambda block: shifted(block).gains(shifts))

    def level_means(
        self, coef: Floats, response: Response, slot: int, average: Callable[[Any], Floats]
    ) -> DataMeans:
        shifted = self._shifted(coef, response, slot)
        sums = self._blocks.reduce(
            lambda block: np.array([block.transposed(x) for x in average(shifted(block))])
        )
        return DataMeans(np.zeros(1), self._own(sums))

    def sum_over_records(
        self,
        function: Callable[[Records], Floats],
        response: Response,
        vectors: Sequence[Floats],
        trace_weights: Sequence[Floats] = (),
    ) -> Floats:
        second = self._in_second[self.used]
        of_eta = [x * ~second for x in vectors], [self._of_order(x, 0) for x in trace_weights]
        of_zeta = (
            [x * second for x in vectors[:1]],
            [self._of_order(x, 2) for x in trace_weights[:1]],
        )
        summand = partial(_with_second, function, len(vectors), len(trace_weights))
        return super().sum_over_records(
            summand, response, of_eta[0] + of_zeta[0], of_eta[1] + of_zeta[1]
        )

    def volumes(self, coef: Floats, response: Response) -> Floats:
        """Give them with each weight over its row's φ, if ζ is log φ."""
        if not response.family.predicts_scale:
            return super().volumes(coef, response)
        return self._add(_precision_sums, self._pair(coef), response)[self.used]

    def products_with_flat_predictor(self, family: Family) -> Floats:
        assert isinstance(family, Paired)
        totals = self._totals()
        mean = totals.response / totals.weight
        summand = partial(_squares_and_zeros, mean)
        squares, n_zeros = super().sum_over_records(summand, Response(family, 0.0), [])
        dispersion = squares / self.n_records / family.variance(np.array([mean]))[0]
        zeta = family.first_zeta(dispersion, n_zeros / self.n_records)
        of_eta = super().products_with_flat_predictor(family)
        return np.where(self._in_second[self.used], zeta * self.column_sums()[0], of_eta)

    def _expand_pair(self, coef: Floats, response: Response, curvature: Curvature) -> Expansion:
        total = self._add(paired_expansion, self._pair(coef), response, curvature)
        return Expansion(
            total.value, self._own(total.gradient), self._orders.choose(total.curvature)
        )

    def _shifted(
        self, coef: Floats, response: Response, slot: int
    ) -> Callable[[RowBlock], "_Shifted"]:
        return partial(_Shifted, self._pair(coef), response, slot, self._first_slots[slot])

    def _pair(self, coef: Floats) -> Floats:
        """Give the coefficients of η, and those of ζ."""
        return self._pad(coef) * np.array([~self._in_second, self._in_second])

    def _own(self, products: Floats) -> Floats:
        """From T' times a vector for η and one for ζ, give each coefficient its own."""
        return np.where(self._in_second, products[..., 1, :], products[..., 0, :])[..., self.used]

    def _of_order(self, weights: Floats, order: int) -> Floats:
        return weights * (self._orders[: len(weights)] == order)


def paired_expansion(
    block: RowBlock, pair: Floats, response: Response, curvature: Curvature
) -> Expansion:
    """Give Σ ℓ with equation (24): T' ℓ_η and T' ℓ_ζ, and T' W T for W = −ℓ_ηη, −ℓ_ηζ and −ℓ_ζζ."""
    matrix = block.matrix
    tables = _Tables(block, pair, response)

    def work(chunks: Iterator[slice]) -> Expansion:
        value = 0.0
        gradients = np.zeros((2, matrix.width))
        crosses = np.zeros((3, matrix.n_entries))
        for rows in chunks:
            table = tables.at(rows, 2)
            value += float(table[0, 0].sum())
            for j, gradient in enumerate(gradients):
                matrix.add_transposed(rows.start, table[1 - j, j], gradient)
            for j, cross in enumerate(crosses):
                if curvature == "observed":
                    matrix.add_cross(rows.start, -table[2 - j, j], cross)
                elif j != 1:
                    matrix.add_cross(rows.start, np.abs(table[2 - j, j]), cross)
        return Expansion(value, gradients, crosses)

    total = block.sum_chunks(work)
    crosses = np.array([block.to_shared(cross) for cross in total.curvature])
    return Expansion(total.value, block.columns.products(total.gradient), crosses)


def paired_curvature_gradient(
    block: RowBlock, pair: Floats, response: Response, split: Sequence[Sequence[Floats]]
) -> Floats:
    """Give the gradient of tr(C T' W T), for each C as its weights on the three kinds of entry."""
    matrix = block.matrix
    tables = _Tables(block, pair, response)
    split = [[block.from_shared(entries) for entries in kinds] for kinds in split]

    def work(chunks: Iterator[slice]) -> Floats:
        gradients = np.zeros((2 * len(split), matrix.width))
        for rows in chunks:
            table = tables.at(rows, 3)
            for c, kinds in enumerate(split):
                forms = [matrix.forms(rows.start, rows.stop, entries) for entries in kinds]
                for k in range(2):
                    slopes = np.sum([table[3 - j - k, j + k] * forms[j] for j in range(3)], axis=0)
                    matrix.add_transposed(rows.start, -slopes, gradients[2 * c + k])
        return gradients

    return block.columns.products(block.sum_chunks(work)).reshape(len(split), 2, -1)


class _Tables:
    """The family's tables for a block's rows, at some coefficients."""

    def __init__(self, block: RowBlock, pair: Floats, response: Response) -> None:
        self._block = block
        self._response = response
        self._pair = [block.columns.coefficients(coef) for coef in pair]

    def arguments(self, rows: slice) -> list[Floats]:
        """Give y, η, ζ and w/φ."""
        block = self._block
        zeta = np.zeros(rows.stop - rows.start)
        block.matrix.add_product(rows.start, self._pair[1], zeta)
        weights = np.ones(len(zeta)) if block.weights is None else block.weights[rows]
        precision = weights * self._response.precision
        return [block.y[rows], block.predictor(rows, self._pair[0]), zeta, precision]

    def at(self, rows: slice, order: int) -> Table:
        y, eta, zeta, precision = self.arguments(rows)
        return _family(self._response).table(y, eta, zeta, precision, order)


@dataclass(frozen=True)
class _Shifted:
    """As `ShiftedRows`, for the levels of a slot of either predictor."""

    pair: Floats
    response: Response
    slot: int
    in_first: bool
    block: RowBlock

    def gains(self, shifts: Floats) -> Floats:
        levels = self.block.levels_of(self.slot)[0]
        n_levels = shifts.shape[1]
        tables = self._tables(np.vstack([np.zeros(n_levels), shifts]), 0)
        at_zero = next(tables)[0, 0]
        gains = [np.bincount(levels, table[0, 0] - at_zero, n_levels) for table in tables]
        return np.nan_to_num(gains, nan=-np.inf, neginf=-np.inf)

    def means(self, shifts: Floats, posterior: Floats, with_gains: bool) -> Floats:
        """Average each row's two scores. Its gain serves only an exponential family's φ."""
        levels = self.block.levels_of(self.slot)[0]
        means = np.zeros((2, len(levels)))
        tables = self._tables(np.where(posterior > 0, shifts, 0.0), 1)
        for masses, table in zip(posterior, tables, strict=True):
            means += masses[levels] * np.array([table[1, 0], table[0, 1]])
        return means

    def _tables(self, shifts: Floats, order: int) -> Iterator[Table]:
        levels, column = self.block.levels_of(self.slot)
        rows = slice(0, len(levels))
        y, eta, zeta, precision = _Tables(self.block, self.pair, self.response).arguments(rows)
        for shift in shifts:
            moved = shift[levels] if column is None else shift[levels] * column
            first, second = (eta + moved, zeta) if self.in_first else (eta, zeta + moved)
            with np.errstate(all="ignore"):
                table = _family(self.response).table(y, first, second, precision, order)
            yield table


def _family(response: Response) -> Paired:
    assert isinstance(response.family, Paired)
    return response.family


def _with_second(
    function: Callable[[Records], Floats], n_vectors: int, n_forms: int, records: Records
) -> Floats:
    second = [*records.products[n_vectors:], *records.forms[n_forms:]]
    own = {"products": records.products[:n_vectors], "forms": records.forms[:n_forms]}
    return function(replace(records, second=second, **own))


def _precision_sums(block: RowBlock, pair: Floats, response: Response) -> Floats:
    *_, zeta, precision = _Tables(block, pair, response).arguments(slice(0, len(block.y)))
    return block.transposed(precision * np.exp(-zeta))


def _squares_and_zeros(mean: float, records: Records) -> Floats:
    return np.array([records.weights @ (records.y - mean) ** 2, np.count_nonzero(records.y == 0)])
