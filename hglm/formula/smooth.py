"""A smooth term's columns: one curve or surface, or one for each level of a factor."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Floats, Ints
from hglm.formula.factors import FormulaFactor
from hglm.formula.penalised import Axis, PenalisedTerm
from hglm.formula.splines import Margin


@dataclass(frozen=True)
class Smooth(PenalisedTerm):
    """The products of its margins' bases, but for the constant, each less its mean.

    Attributes
    ----------
    by : int or None
        The number of a factor whose levels each get a curve, or whose numbers multiply the curve.
    straight_on : bool
        Whether it keeps its slope beyond the fitted range, rather than staying level.
    direction : int
        1 if it must increase, −1 if it must decrease, and otherwise 0.
    means : (curves, width) array
        Each column's mean over its curve's rows, weighted by their volume.
    """

    term: str
    margins: tuple[Margin, ...]
    by: int | None
    straight_on: bool
    direction: int
    curves: tuple[str, ...]
    means: Floats

    @property
    def factors(self) -> list[int]:
        """Those of the margins, and then `by`."""
        own = [margin.factor for margin in self.margins]
        return own if self.by is None else [*own, self.by]

    @property
    def width(self) -> int:
        """The number of products, known without forming them."""
        return math.prod(len(margin.roughness) for margin in self.margins) - 1

    @property
    def options(self) -> tuple[Any, ...]:
        """The size of the basis, and the shape."""
        return self.width, self.direction

    @property
    def roughness(self) -> Floats:
        """A component for each direction."""
        grids = np.meshgrid(*(margin.roughness for margin in self.margins), indexing="ij")
        return np.array([grid.ravel()[1:] for grid in grids])

    def constraints(self, factors: Sequence[FormulaFactor]) -> Floats:
        """Give the rises of a monotone curve: its slopes, or its steps between levels."""
        if not self.direction:
            return super().constraints(factors)
        (margin,) = self.margins
        if (levels := factors[margin.factor].levels) is None:
            return self.direction * margin.slopes()[:, 1:]
        at_levels = margin.basis(np.arange(len(levels), dtype=float), straight_on=False)
        return self.direction * np.diff(at_levels, axis=0)[:, 1:]

    def axes(self, numbers_of: Callable[[int], Floats]) -> dict[int, Axis]:
        """Give each margin's points."""
        axes = {}
        for margin in self.margins:
            points = margin.points
            if len(self.margins) == 1:  # A surface at all the user's values would be too large.
                given = numbers_of(margin.factor)
                points = np.union1d(points, given[(given > points[0]) & (given < points[-1])])
            beyond = "periodic" if margin.periodic else "linear" if self.straight_on else "level"
            if beyond == "linear":  # A point past each end gives the line the curve's slope there.
                points = np.r_[2 * points[0] - points[1], points, 2 * points[-1] - points[-2]]
            axes[margin.factor] = Axis(points, beyond)
        return axes

    def fits(self, factors: Sequence[FormulaFactor]) -> bool:
        """Tell whether each factor is one column, and each level of `by` has a curve."""
        single = all(factors[k].levels is not None or factors[k].is_slope for k in self.factors)
        levels = None if self.by is None else factors[self.by].levels
        return single and len(self.curves) == (1 if levels is None else len(levels))

    def tabulate(self, values: Sequence[Any]) -> tuple[Ints, Floats]:
        """Give each row's number among the distinct rows, and the centred columns at those."""
        codes, members = _distinct([_vector(values[k]) for k in self.factors])
        curve, multiplier = self._curves_of(values, members)
        columns = (self._products(values, members) - self.means[curve]) * multiplier
        if len(self.curves) == 1:
            return codes, columns
        table = np.zeros((len(members), len(self.curves), self.width))
        table[np.arange(len(members)), curve] = columns
        return codes, table.reshape(len(members), -1)

    def sums(self, values: Sequence[Any], volume: Floats | None) -> Floats:
        """Give each curve's volume, and then its columns' weighted sums before any centring."""
        codes, members = _distinct([_vector(values[k]) for k in self.factors])
        weights = np.bincount(codes, volume)
        columns = np.column_stack([weights, weights[:, None] * self._products(values, members)])
        curve = self._curves_of(values, members)[0]
        return np.array([columns[curve == k].sum(axis=0) for k in range(len(self.curves))])

    def _products(self, values: Sequence[Any], rows: Ints) -> Floats:
        bases = (m.basis(_vector(values[m.factor])[rows], self.straight_on) for m in self.margins)
        return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), bases)[:, 1:]

    def _curves_of(self, values: Sequence[Any], rows: Ints) -> tuple[Ints, Floats | float]:
        """Give some rows' curves, and the numbers that multiply them."""
        first = np.zeros(len(rows), dtype=int)
        if self.by is None:
            return first, 1.0
        by = values[self.by]
        return (first, by[0][rows, None]) if isinstance(by, list) else (by[rows], 1.0)


def _vector(value: Any) -> Floats:
    return value[0] if isinstance(value, list) else value.astype(float)


def _distinct(vectors: Sequence[Floats]) -> tuple[Ints, Ints]:
    """Give each row's number among the distinct combinations, and a row that has each."""
    codes = pd.factorize(vectors[0])[0]
    for vector in vectors[1:]:
        own, found = pd.factorize(vector)
        codes = pd.factorize(codes * len(found) + own)[0]
    members = np.empty(codes.max() + 1, dtype=int)
    members[codes] = np.arange(len(codes))
    return codes.astype(np.int32), members
