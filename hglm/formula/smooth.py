"""A smooth term's columns: one curve or surface, or one for each level of a factor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Bools, Floats, Ints
from hglm.formula.splines import Margin


@dataclass(frozen=True)
class Smooth:
    """The products of its margins' bases, but for the constant, each less its mean.

    The methods take `values`, which has each factor's codes or columns as a matrix evaluates them.

    Attributes
    ----------
    term : str
        Its label, such as ``s(age, by=sex)``.
    by : int or None
        The number of a factor whose levels each get a curve, or whose numbers multiply the curve.
    straight_on : bool
        Whether it keeps its slope beyond the fitted range, rather than staying level.
    direction : int
        1 if it must increase, −1 if it must decrease, and otherwise 0.
    curves : tuple of str
        The label of each curve.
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
        """The numbers of all factors in use."""
        own = [margin.factor for margin in self.margins]
        return own if self.by is None else [*own, self.by]

    @property
    def width(self) -> int:
        """The number of columns of each curve."""
        return math.prod(len(margin.roughness) for margin in self.margins) - 1

    @property
    def names(self) -> list[str]:
        """The names of all columns."""
        return [f"{curve}[{j + 1}]" for curve in self.curves for j in range(self.width)]

    @property
    def roughness(self) -> Floats:
        """The diagonal of each direction's penalty on a curve, as a (directions, width) array."""
        grids = np.meshgrid(*(margin.roughness for margin in self.margins), indexing="ij")
        return np.array([grid.ravel()[1:] for grid in grids])

    @property
    def penalised(self) -> Bools:
        """Which of all columns have a penalty."""
        return np.tile(self.roughness.any(axis=0), len(self.curves))

    def tabulate(self, values: Sequence[Any]) -> tuple[Ints, Floats]:
        """Give the matrix of the distinct rows, and each row's number among those."""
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
