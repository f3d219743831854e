"""The solver's view of the rows, wherever they are: given coefficients, it returns sums."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hglm._typing import Floats, Ints
from hglm.families import Family
from hglm.families.ordinal import Ordinal
from hglm.linalg.expansion import Expansion
from hglm.linalg.parts import Parts, Whole
from hglm.solver.rows.block import Cache, Curvature, Records, Response, RowBlock
from hglm.solver.rows.cuts import CutDerivatives, cut_derivatives
from hglm.solver.rows.shifted import ShiftedRows
from hglm.solver.rows.sites import Sites

# Two or three steps without the curvature do the work of one with it, so it must cost this many
# times the rest of a pass. On few rows, or on partitions, any pass costs much the same.
_DEAR_CROSS = 2.0
_FEW_ROWS = 2_000


@dataclass(frozen=True)
class Normaliser:
    """The log density at μ = y, summed over the rows.

    Attributes
    ----------
    first, second : (k, k) arrays
        The sums of its derivatives in a row's log φ, each times g g' for that row's
        g = (1, the columns of φ's formula).
    """

    value: float
    first: Floats
    second: Floats


class DataMeans(NamedTuple):
    """Posterior means of the log-likelihood's gain, by each column of log φ, and its gradient."""

    gains: Floats
    gradient: Floats

    @property
    def in_gaps(self) -> Floats:
        """Its gradient in an ordinal family's log gaps, which follows the one gain."""
        return self.gains[1:]


class _Totals(NamedTuple):
    """As `RowBlock.totals` gives them."""

    weight: float
    response: float
    absolute_response: float
    exposure: float
    n_rows: float


class Rows:
    """Adds up the results of `RowBlock`'s methods of the same names, and divides them by φ.

    Parameters
    ----------
    width : int
        The number of columns of the blocks' matrices. Some may have no coefficient: reference
        levels and aliases.
    used : int array
        The column of each coefficient.
    """

    def __init__(self, blocks: Parts[RowBlock], width: int, used: Ints, n_records: int) -> None:
        self.used = used
        self.n_records = n_records
        self._blocks = blocks
        self._width = width
        self._cache = Cache()

    def with_response(self, y: Floats) -> "Rows":
        """Give the same rows, which must be in memory, with another response."""
        other = copy.copy(self)
        other._blocks = Whole(self._whole.with_response(y))
        other._cache = Cache()
        return other

    def expand(
        self, coef: Floats, response: Response, curvature: Curvature = "observed"
    ) -> Expansion:
        """Give minus half the scaled deviance, to second order in the coefficients."""
        if response.family.canonical:
            curvature = "observed"
        # A search often resumes where the last one ended, with other dispersions.
        key = response.family, response.slopes, curvature, coef.tobytes()
        total = self._cache.recall("expand", key, lambda: self._expand(coef, response, curvature))
        return total * response.precision if response.log_scale else total

    def slope(self, coef: Floats, response: Response) -> Expansion:
        """Give `expand` without its curvature."""
        total = self._add(RowBlock.slope, self._pad(coef), response)
        return replace(total, gradient=total.gradient[self.used]) * response.precision

    @property
    def slope_is_cheap(self) -> bool:
        """Whether several calls of `slope` take less time than one of `expand`."""
        if not self.in_memory or len(self._whole.y) < _FEW_ROWS:
            return False
        return self._whole.matrix.cross_cost > _DEAR_CROSS

    def by_dispersion_column(
        self, coef: Floats, response: Response, curvature: Curvature
    ) -> list[Expansion]:
        """Give `expand` again for each column of φ's formula, with the rows weighted by it."""
        return [
            self._expand(coef, response, curvature, column) * response.precision
            for column in range(len(response.slopes))
        ]

    def cut_derivatives(self, coef: Floats, family: Ordinal) -> CutDerivatives:
        """Differentiate `expand` in the gaps between the cuts."""
        total = self._add(cut_derivatives, self._pad(coef), family)
        return replace(total, gradient=total.gradient[:, self.used])

    def curvature_gradient(
        self, coef: Floats, response: Response, trace_weights: Sequence[Floats]
    ) -> Floats:
        """Differentiate weighted sums of the curvature's entries in the coefficients."""
        if response.family.quadratic:
            return np.zeros((len(trace_weights), len(self.used)))
        total = self._add(RowBlock.curvature_gradient, self._pad(coef), response, trace_weights)
        return total[:, self.used] * response.precision

    def normaliser(self, response: Response) -> Normaliser:
        """Sum the log density at μ = y."""
        total = self._cache.recall(
            "normaliser", response, lambda: self._add(RowBlock.normaliser, response)
        )
        return Normaliser(float(total[0, 0, 0]), total[1], total[2])

    def level_gains(self, coef: Floats, response: Response, slot: int, shifts: Floats) -> Floats:
        """Give the change in log-likelihood of each level of a slot, for each row of `shifts`."""
        padded = self._pad(coef)
        return self._blocks.reduce(lambda rows: rows.by_level(padded, response, slot).gains(shifts))

    def level_means(
        self, coef: Floats, response: Response, slot: int, average: Callable[[ShiftedRows], Floats]
    ) -> DataMeans:
        """Add up the rows' means over such shifts, which `average` takes."""
        padded = self._pad(coef)
        total = self._blocks.reduce(
            lambda block: block.mean_sums(average(block.by_level(padded, response, slot)))
        )
        return self._data_means(total)

    def site_rows(self, sites: Sites, coef: Floats, response: Response) -> ShiftedRows:
        """Group the rows, which must be in memory, by their sites."""
        return self._whole.shifted(self._pad(coef), response, sites.of_rows)

    def site_means(self, means: Floats) -> DataMeans:
        """Add up the `ShiftedRows.means` of those rows."""
        return self._data_means(self._whole.mean_sums(means))

    @property
    def in_memory(self) -> bool:
        """Whether all rows are here, in one block."""
        return isinstance(self._blocks, Whole)

    def sites(self, n_slots: int) -> Sites:
        """Group the rows, which must be in memory, by their entries in the first slots."""
        return Sites(self._whole.matrix, n_slots)

    def sum_over_records(
        self,
        function: Callable[[Records], Floats],
        response: Response,
        vectors: Sequence[Floats],
        trace_weights: Sequence[Floats] = (),
    ) -> Floats:
        """Add up a function of the records, given their products with vectors and matrices."""
        padded = [self._pad(vector) for vector in vectors]
        return self._add(RowBlock.sum_over_records, function, response, padded, trace_weights)

    def sum_by_level(
        self,
        function: Callable[[Records], Sequence[Floats]],
        response: Response,
        intercepts: slice,
        vectors: Sequence[Floats],
        trace_weights: Sequence[Floats],
    ) -> Floats:
        """Add up each of a function's arrays over the records of each of a term's `intercepts`."""
        n_levels = intercepts.stop - intercepts.start
        # A record's product with this vector is the number of its level.
        numbers = np.zeros(len(self.used))
        numbers[intercepts] = np.arange(n_levels)

        def summand(records: Records) -> Floats:
            levels = np.rint(records.products[-1]).astype(int)
            arrays = function(replace(records, products=records.products[:-1]))
            return np.array([np.bincount(levels, values, n_levels) for values in arrays])

        return self.sum_over_records(summand, response, [*vectors, numbers], trace_weights)

    def volumes(self, coef: Floats, response: Response) -> Floats:
        """Give each coefficient's weighted column sum: for an intercept, its level's weight."""
        return self._add(RowBlock.volumes, response)[self.used]

    def column_sums(self) -> tuple[Floats, float]:
        """Give T' 1, and the number of rows of T."""
        add = partial(self._add, RowBlock.products_with_constant, 1.0, False)
        return self._cache.recall("column_sums", None, add)[self.used], self._totals().n_rows

    def parameter_unit(self, family: Family) -> float:
        """Give the unit of the family's own parameter."""
        if not family.free:
            return 1.0
        totals = self._totals()
        return family.parameter_unit(
            totals.response / totals.weight, totals.weight / self.n_records
        )

    def products_with_flat_predictor(self, family: Family) -> Floats:
        """Give T' t, for the t that with the offset makes a predictor fit the overall mean."""
        link = family.link
        totals = self._totals()
        if link.name == "log":
            # A Gaussian response may have no positive total; any small mean will do to start from.
            positive = max(totals.response, 1e-3 * totals.absolute_response)
            constant = np.log(positive / totals.exposure or 1e-3)
        else:
            constant = family.flat_predictor(totals.response / totals.weight)
        products = self._add(RowBlock.products_with_constant, float(constant), link.name != "log")
        return products[self.used]

    @property
    def _whole(self) -> RowBlock:
        assert isinstance(self._blocks, Whole)
        return self._blocks.value

    def _data_means(self, sums: Floats) -> DataMeans:
        return DataMeans(sums[: -self._width], sums[-self._width :][self.used])

    def _totals(self) -> _Totals:
        return self._cache.recall("totals", None, lambda: _Totals(*self._add(RowBlock.totals)))

    def _expand(
        self, coef: Floats, response: Response, curvature: Curvature, column: int | None = None
    ) -> Expansion:
        total = self._add(RowBlock.expand, self._pad(coef), response, curvature, column)
        return replace(total, gradient=total.gradient[self.used])

    def _add(self, method: Callable[..., Any], *arguments: Any) -> Any:
        return self._blocks.reduce(lambda block: method(block, *arguments))

    def _pad(self, coef: Floats) -> Floats:
        padded = np.zeros(self._width)
        padded[self.used] = coef
        return padded
