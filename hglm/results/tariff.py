"""A fitted model as a base rate and tables of relativities."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Bools, Floats
from hglm.errors import ModelError
from hglm.formula import DesignSpec, MatrixSpec
from hglm.formula.factors import FormulaFactor
from hglm.formula.frame import Frame
from hglm.report.document import Document, label
from hglm.report.reported import Reported
from hglm.results.estimability import breaks, columns_of_levels

# Twice the rows of a spreadsheet: a larger table is a mistake, and would take gigabytes.
_MOST_CELLS = 2_000_000


@dataclass(frozen=True)
class Tariff(Reported):
    """A premium per unit of exposure, before any offset: the base times each table's entry.

    Under the identity link the entries are amounts, which add instead.

    Attributes
    ----------
    base : float
        The rate at every base level, with numeric covariates at zero.
    relativities : dict of Series
        By term, the factor for each level, or for each value of a spline's column. It is NaN for a
        cell of an interaction that had no rows.
    per_unit : dict of Series
        By term, the factor that is raised to the power of its numeric covariate: one, or one for
        each level that the covariate interacts with.
    multiplicative : bool
        Whether the entries multiply.
    loadings : dict of float
        By name, the factors from `cap` and `rebalance`. They are in the base already or, where
        the entries add, in every entry.
    """

    base: float
    relativities: Mapping[str, pd.Series]
    per_unit: Mapping[str, pd.Series]
    multiplicative: bool
    loadings: Mapping[str, float] = field(default_factory=dict)

    @property
    def table(self) -> pd.DataFrame:
        """All of it, by ``factor`` and ``level``."""
        parts = {"base": pd.Series([self.base], [""])}
        parts |= {
            name: x.set_axis(list(map(label, x.index))) for name, x in self.relativities.items()
        }
        for name, x in self.per_unit.items():
            parts[f"{name}, per unit"] = x.set_axis(list(map(label, x.index)))
        column = "relativity" if self.multiplicative else "amount"
        return pd.concat(parts, names=["factor", "level"]).to_frame(column)

    def _loaded(self, loadings: Mapping[str, float]) -> "Tariff":
        """Multiply every premium by some factors."""
        factor = math.prod(loadings.values())
        each = 1.0 if self.multiplicative else factor
        return Tariff(
            base=self.base * factor,
            relativities={name: table * each for name, table in self.relativities.items()},
            per_unit={name: table * each for name, table in self.per_unit.items()},
            multiplicative=self.multiplicative,
            loadings={**self.loadings, **loadings},
        )

    def _document(self, alpha: float, full: bool) -> Document:
        facts = {"Base rate": self.base, "Entries": "multiply" if self.multiplicative else "add"}
        facts |= {f"{name} (included)": factor for name, factor in self.loadings.items()}
        table = self.table if full else self.table.groupby(level=0, sort=False).head(30)
        cut = ["Each factor shows its first 30 levels."] * (len(table) < len(self.table))
        return Document("Tariff", facts, {"Relativities": table}, cut)


def make_tariff(
    spec: DesignSpec,
    link: str,
    beta: Floats,
    effects: Mapping[str, Floats],
    data: Any,
    aliases: Floats | None,
) -> Tariff:
    """Tabulate each fixed term on the grid of its factors' levels, and each random term."""
    if link not in ("log", "identity") or (len(beta) and not spec.fixed.blocks):
        raise ModelError("A tariff needs a formula, and the log or the identity link.")
    scale = np.exp if link == "log" else np.asarray
    base = 0.0
    relativities = dict[str, pd.Series]()
    per_unit = dict[str, pd.Series]()
    for term, places in spec.fixed.terms.items():
        blocks = tuple(block for block in spec.fixed.blocks if block.term == term)
        own = np.nan_to_num(beta[places])
        if not blocks[0].parts:
            base = float(own[0])
            continue
        index, values, linear = _grid(spec, sorted({k for b in blocks for k, _ in b.parts}), data)
        eta = replace(spec.fixed, blocks=blocks).fill(values, len(index)).dot(own)
        if aliases is not None and not linear:
            eta[_empty_cells(spec.fixed, term, values, len(index), beta, aliases)] = np.nan
        (per_unit if linear else relativities)[term] = pd.Series(scale(eta), index, name=term)
    for group in spec.groups:
        for column, eta in zip(group.columns, effects.get(group.label, ()), strict=False):
            plain = column == "Intercept"
            bare = plain and group.label not in relativities
            name = group.label if bare else f"({column} | {group.label})"
            tables = relativities if plain else per_unit
            tables[name] = pd.Series(scale(eta), group.levels, name=name)
    return Tariff(float(scale(base)), relativities, per_unit, link == "log")


def _empty_cells(
    matrix: MatrixSpec, term: str, values: list[Any], size: int, beta: Floats, aliases: Floats
) -> Bools:
    """Mark the cells of a term's grid that it and its margins do not determine."""
    factors = {name: set[int]() for name in matrix.terms}
    for block in matrix.blocks:
        factors[block.term] |= {k for k, _ in block.parts}
    margins = [name for name in matrix.terms if factors[name] <= factors[term]]
    places = [place for name in margins for place in matrix.terms[name]]
    blocks = tuple(block for block in matrix.blocks if block.term in margins)
    own_columns = np.intersect1d(matrix.terms[term], columns_of_levels(matrix))
    own = np.isin(np.flatnonzero(np.isnan(beta)), own_columns)
    within = ~np.delete(aliases, places, axis=1).any(axis=1)
    cells = replace(matrix, blocks=blocks).fill(values, size)
    return breaks(cells, aliases[own & within][:, places]).any(axis=0)


def _grid(spec: DesignSpec, used: list[int], data: Any) -> tuple[pd.Index, list[Any], bool]:
    """Cross some factors' levels; give the index, their values, and whether one is linear."""
    matrix: MatrixSpec = spec.fixed
    axes: dict[int, pd.Index] = {}
    for k in used:
        factor = matrix.factors[k]
        if factor.levels is not None:
            axes[k] = factor.levels.rename(factor.expression.text)
        elif len(factor.full.names) > 1:
            axes[k] = _curve_values(factor, data)
    if (size := int(np.prod([len(axis) for axis in axes.values()], dtype=float))) > _MOST_CELLS:
        raise ModelError(f"A term of the tariff would have {size:,} cells.")
    codes = np.indices([len(axis) for axis in axes.values()]).reshape(len(axes), size)
    values: list[Any] = [[np.ones(size)] for _ in matrix.factors]
    for (k, axis), own in zip(axes.items(), codes, strict=True):
        factor = matrix.factors[k]
        values[k] = (
            own
            if factor.levels is not None
            else factor.evaluate(Frame({axis.name: axis[own]}), matrix.context)
        )
    index = next(iter(axes.values()), pd.Index([""]))
    if len(axes) > 1:
        index = pd.MultiIndex.from_product(list(axes.values()))
    return index, values, len(axes) < len(used)


def _curve_values(factor: FormulaFactor, data: Any) -> pd.Index:
    if factor.support is None or not factor.expression.rowwise:
        raise ModelError(
            f"{factor.expression.text} is not a function of one column, so it has no table."
        )
    (name,) = factor.expression.columns
    values = factor.support if data is None else np.unique(Frame(data).numbers(name))
    return pd.Index(values[~np.isnan(values)], name=name)
