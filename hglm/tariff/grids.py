"""The cells of each fixed term's table, from the formula alone, and the volume in each."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Bools, Floats, Ints
from hglm.errors import ModelError
from hglm.formula import Design, MatrixSpec
from hglm.formula.factors import MOST_SUPPORT, FormulaFactor
from hglm.formula.frame import Frame
from hglm.formula.penalised import Axis
from hglm.linalg.columns import Columns
from hglm.tariff.keys import Covariate, Key, column
from hglm.tariff.table import RatingTable

# Twice the rows of a spreadsheet: a larger table is a mistake, and would take gigabytes.
_MOST_CELLS = 2_000_000
# Points are added to a spline's table until its basis is this near to straight between them.
_STRAIGHT = 1e-4
_MOST_POINTS = 2_000
# A point this near to a whole number, for its size, is one: 0.57 * 100 is 56.99999999999999.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class TermGrid:
    """A fixed term's table, before it has entries.

    Attributes
    ----------
    values : list
        Each factor's codes or columns at the cells, with one for a covariate.
    codes : dict
        By the number of each key's factor, every cell's place along that key.
    """

    term: str
    matrix: MatrixSpec
    keys: tuple[Key, ...]
    covariates: tuple[Covariate, ...]
    index: pd.Index
    values: list[Any]
    codes: dict[int, Ints]

    @property
    def places(self) -> list[int]:
        """The term's columns."""
        return self.matrix.terms[self.term]

    @property
    def is_smooth(self) -> bool:
        """Whether the term has a penalty."""
        return self.term in self.matrix.penalised_terms

    @property
    def has_only_levels(self) -> bool:
        """Whether the term has no curve and no covariate."""
        return not (self.is_smooth or self.covariates or any(key.is_curve for key in self.keys))

    def columns(self, terms: list[str] | None = None) -> Columns:
        """Give its columns at the cells, or those of some terms in the same factors."""
        return self.matrix.only(terms or [self.term]).fill(self.values, len(self.index))

    def table(self, entries: Any, multiplicative: bool) -> RatingTable:
        """Give it entries."""
        values = pd.Series(entries, self.index)
        return RatingTable.of(
            self.term, self.keys, values, multiplicative, covariates=self.covariates
        )


def tabled_terms(matrix: MatrixSpec) -> list[str]:
    """List the terms but for the intercept."""
    return [term for term, factors in matrix.term_factors.items() if factors]


def tabled_grids(matrix: MatrixSpec) -> list[TermGrid]:
    """Give the grid of each term that has one."""
    grids = []
    for term in tabled_terms(matrix):
        with suppress(ModelError):
            grids.append(term_grid(matrix, term))
    return grids


def term_grid(matrix: MatrixSpec, term: str, data: Any = None) -> TermGrid:
    """Cross the levels and points of a term's factors. `data` may give a curve's points."""
    curves = matrix.axes(term, data)
    axes: dict[int, tuple[Key, pd.Index]] = {}
    covariates = []
    for k in matrix.term_factors[term]:
        factor = matrix.factors[k]
        if factor.levels is not None:
            axes[k] = Key(factor.expression), factor.levels.rename(factor.expression.text)
        elif k in curves:
            axes[k] = _chosen_axis(factor, curves[k])
        elif factor.is_slope:
            covariates.append(Covariate(factor))
        else:
            axes[k] = _spline_axis(factor, matrix, data)
    layers = [layer for _, layer in axes.values()]
    if (size := math.prod(map(len, layers))) > _MOST_CELLS:
        raise ModelError(
            f"The table of {term} would have {size:,} cells, which is too many. Band its columns, "
            "or merge their levels."
        )
    codes = np.indices([len(layer) for layer in layers]).reshape(len(layers), size)
    values: list[Any] = [[np.ones(size)] for _ in matrix.factors]
    for k, layer, own in zip(axes, layers, codes, strict=True):
        factor = matrix.factors[k]
        if factor.levels is not None:
            values[k] = own
        elif k in curves:
            values[k] = [layer.to_numpy(float)[own]]
        else:
            values[k] = factor.evaluate(Frame({layer.name: layer[own]}), matrix.context)
    index = pd.MultiIndex.from_product(layers) if len(layers) > 1 else (*layers, pd.Index([""]))[0]
    keys = tuple(key for key, _ in axes.values())
    by_factor = dict(zip(axes, codes, strict=True))
    return TermGrid(term, matrix, keys, tuple(covariates), index, values, by_factor)


def _without_noise(points: Floats) -> Floats:
    """Give the distinct points, with those that are whole but for rounding made whole."""
    whole = np.rint(points)
    is_whole = np.abs(points - whole) <= _ROUNDING * np.abs(whole)
    return np.unique(np.where(is_whole, whole, points))


def _chosen_axis(factor: FormulaFactor, axis: Axis) -> tuple[Key, pd.Index]:
    points = _without_noise(axis.points)
    if (points == np.rint(points)).all() and np.abs(points).max() < 2**53:
        points = points.astype(np.int64)
    return Key(factor.expression, axis.beyond), pd.Index(points, name=factor.expression.text)


def _spline_axis(factor: FormulaFactor, matrix: MatrixSpec, data: Any) -> tuple[Key, pd.Index]:
    expression = factor.expression
    if factor.support is None or not expression.rowwise:
        raise ModelError(f"{expression.text} is not a function of one column, so it has no table.")
    (name,) = expression.columns
    points = factor.support
    if data is not None:
        points = np.unique(Frame(data).numbers(name))
        points = points[~np.isnan(points)]
    elif len(points) == MOST_SUPPORT:
        points = _refined(points, lambda x: factor.evaluate(Frame({name: x}), matrix.context))
    if expression.if_missing is not None:  # Many rows may be rated at this one point.
        points = np.union1d(points, [expression.if_missing])
    # The ends stay as they are, because a spline refuses a value beyond them.
    inner = _without_noise(points)[1:-1]
    points = np.unique(np.r_[points[:1], inner.astype(points.dtype), points[-1:]])
    return Key(column(name, expression.if_missing), "unfitted"), pd.Index(points, name=name)


def _refined(points: Floats, basis: Any) -> Floats:
    """Halve the steps over which a basis bends, as one of a logarithm does near zero."""
    while True:
        middles = (points[:-1] + points[1:]) / 2
        at_points = np.array(basis(points))
        errors = np.abs(np.array(basis(middles)) - (at_points[:, :-1] + at_points[:, 1:]) / 2)
        bent = (errors > _STRAIGHT * np.ptp(at_points, axis=1)[:, None]).any(axis=0)
        finer = np.union1d(points, middles[bent])
        if not len(points) < len(finer) <= _MOST_POINTS:
            return points
        points = finer


def column_covariates(matrix: MatrixSpec) -> list[tuple[Covariate, ...]]:
    """Give each column of a matrix as a product of covariates; none for the intercept."""
    found = []
    for block in matrix.blocks:
        firsts = [Covariate(matrix.factors[k], reduced) for k, reduced in block.parts]
        choices = [[replace(x, place=j) for j in range(len(x.coding.names))] for x in firsts]
        found += [choice[::-1] for choice in product(*choices[::-1])]
    return found


def grid_volumes(grid: TermGrid, design: Design) -> Floats:
    """Add up the volume of the rows that are nearest to each cell."""
    cells = grid.table(0.0, False).nearest_cells(design.frame, grid.matrix.context)
    placed = ~off_curves(grid.keys, design.frame)
    volume = placed if design.volume is None else placed * design.volume
    return np.bincount(cells, volume, len(grid.index)).astype(float)


def off_curves(keys: Iterable[Key], frame: Frame) -> Bools:
    """Mark the rows that lack a curve's number. They are rated at a point, but are not its rows."""
    filled = (x.expression for x in keys if x.is_curve and x.expression.if_missing is not None)
    return frame.lacking(name for expression in filled for name in expression.columns)


def volumes(design: Design) -> dict[str, Floats]:
    """Give `DesignSpec.volumes`, for rows whose levels are all known."""
    spec = design.spec
    found = {grid.term: grid_volumes(grid, design) for grid in tabled_grids(spec.fixed)}
    for group, rows in zip(spec.groups, design.groups, strict=True):
        if rows.codes.ndim == 1:
            sums = np.bincount(rows.codes, design.volume, len(group.levels))
            found[f"| {group.label}"] = sums.astype(float)
    return found
