"""The terms that some columns offer: a curve or a factor for each, and a pair for each two."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from hglm._typing import Floats, Ints
from hglm.formula import MatrixSpec
from hglm.formula.covariances import Directions
from hglm.formula.curve import CURVE_SIZES, curve_parts
from hglm.formula.pair import PAIR_SIZES, leading_products, side_directions
from hglm.formula.pooling import OTHERS
from hglm.formula.sides import Side, is_ordered
from hglm.linalg.cell_sums import cell_sums
from hglm.results.screening.columns import Column
from hglm.results.screening.evidence import Assessment, CellSums, OfLevels, OfTable

# Two levels are a fixed factor if the smaller has this share of the volume. A rarer one is shrunk.
_THICK_LEVEL = 0.02
# A factor makes no pairs if the rare levels that a pair pools have over this share of the volume.
_MOST_POOLED = 0.5
# The variance of a curve's steps is tried at these multiples of its smooth part's.
_STEP_VARIANCES = (0.01, 1.0, 100.0)


class Candidate(ABC):
    """A term that a model might gain. It has an effect for each of its cells.

    Attributes
    ----------
    term : str
        As a formula would have it.
    columns : tuple of Column
    """

    term: str
    columns: tuple[Column, ...]

    @property
    @abstractmethod
    def cells(self) -> Ints:
        """Each row's cell."""

    @property
    @abstractmethod
    def n_cells(self) -> int:
        """Their number."""

    @abstractmethod
    def assess(self, sums: CellSums) -> Assessment:
        """Find its directions."""

    def sums(self, vectors: Floats) -> Floats:
        """Add up each column of an (n, k) array by cell, into a (k, cells) array."""
        return np.array([np.bincount(self.cells, vector, self.n_cells) for vector in vectors.T])

    @property
    def label(self) -> str:
        """Its name in a fit, where only a name inside C() keeps its backticks."""
        return re.sub(r"(\bC\(`.*?`\))|`(.*?)`", lambda name: name[1] or name[2], self.term)

    def is_in(self, fixed: MatrixSpec) -> bool:
        """Tell whether a model has it already."""
        return self.label in fixed.terms


class FactorCandidate(Candidate):
    """An effect for each level."""

    def __init__(self, column: Column) -> None:
        self.columns = (column,)
        volumes = np.bincount(column.levels, column.frame.volume)
        is_thick = len(volumes) == 2 and volumes.min() > _THICK_LEVEL * volumes.sum()
        is_fixed = is_thick and not column.frame.gaps([column.name])
        self.term = column.argument if is_fixed else f"(1 | {column.quoted})"

    @property
    def cells(self) -> Ints:
        """Each row's level."""
        return self.columns[0].levels

    @cached_property
    def n_cells(self) -> int:
        """Their number."""
        return int(self.cells.max()) + 1

    def assess(self, sums: CellSums) -> Assessment:
        """Take the levels as independent."""
        return OfLevels(sums)


class CurveCandidate(Candidate):
    """curve(x)."""

    def __init__(self, column: Column) -> None:
        self.columns = (column,)
        self.term = f"curve({column.argument})"
        self._side = column.side(CURVE_SIZES)

    @property
    def cells(self) -> Ints:
        """Each row's band."""
        return self._side.codes

    @property
    def n_cells(self) -> int:
        """Their number."""
        return len(self._side.volumes)

    def assess(self, sums: CellSums) -> Assessment:
        """Try a few mixtures of the curve's parts, and its missing band alone."""
        smooth, steps, missing = map(_root, curve_parts(self._side.volumes))
        roots = [np.hstack([smooth, np.sqrt(x) * steps, missing]) for x in _STEP_VARIANCES]
        roots += [missing] * bool(missing.size)
        return OfTable(sums, roots, np.ones((self.n_cells, 1)))


@dataclass(frozen=True)
class _PairSide:
    column: Column
    side: Side
    directions: Directions


class PairCandidate(Candidate):
    """pair(a, b)."""

    def __init__(self, first: _PairSide, second: _PairSide) -> None:
        self.columns = first.column, second.column
        self.term = f"pair({first.column.argument}, {second.column.argument})"
        self._first = first
        self._second = second
        self._shape = len(first.side.volumes), len(second.side.volumes)

    @property
    def cells(self) -> Ints:
        """Each row's cell. These are not kept, as there may be a thousand pairs."""
        return self._first.side.codes * self._shape[1] + self._second.side.codes

    @property
    def n_cells(self) -> int:
        """Their number."""
        return self._shape[0] * self._shape[1]

    def sums(self, vectors: Floats) -> Floats:
        """Add up by the two sides' codes."""
        return cell_sums(self._first.side.codes, self._second.side.codes, self._shape, vectors)

    def is_in(self, fixed: MatrixSpec) -> bool:
        """Tell whether a model has it already, in either order."""
        return super().is_in(fixed) or PairCandidate(self._second, self._first).label in fixed.terms

    def assess(self, sums: CellSums) -> Assessment:
        """Leave out whatever an effect for each row and each column of the table would explain."""
        first, second, variances = leading_products(self._first.directions, self._second.directions)
        root = (first[:, None] * second).reshape(self.n_cells, -1) * np.sqrt(variances)
        rows, columns = np.indices(self._shape).reshape(2, -1)
        margins = np.hstack([np.eye(self._shape[0])[rows], np.eye(self._shape[1])[columns]])
        return OfTable(sums, [root], margins)


def main_effect(column: Column) -> Candidate:
    """Give the term for a column by itself."""
    return FactorCandidate(column) if column.is_factor else CurveCandidate(column)


def pairs(columns: Sequence[Column], jagged: Collection[str]) -> list[Candidate]:
    """Give the pair of each two columns that can have one.

    The values of a `jagged` number, such as a bonus level, act as classes, which bands would mix.
    So it is also offered as a factor.
    """
    as_factors = [
        replace(x, is_factor=True) for x in columns if x.name in jagged and not x.is_factor
    ]
    sides = []
    for column in (*columns, *as_factors):
        side = column.side(PAIR_SIZES)
        directions = side_directions(side.volumes, is_ordered(side.factor))
        pooled = side.volumes[side.factor.levels == OTHERS].sum()
        if len(directions.variances) and pooled <= _MOST_POOLED * side.volumes.sum():
            sides.append(_PairSide(column, side, directions))
    return [
        PairCandidate(a, b) for a, b in combinations(sides, 2) if a.column.name != b.column.name
    ]


def _root(part: Directions) -> Floats:
    return part.basis * np.sqrt(part.variances)
