"""The `restrict` option: relativities that are held while the others are fitted."""

from typing import Any

import numpy as np

from hglm._typing import Floats
from hglm.errors import ModelError
from hglm.families import Family
from hglm.formula import DesignSpec
from hglm.tariff.changes import by_table, read_entries
from hglm.tariff.grids import TermGrid, tabled_terms, term_grid
from hglm.tariff.table import find_table


def known_coefficients(restrict: Any, spec: DesignSpec, family: Family) -> Floats | None:
    """Give the coefficients that some relativities settle, with NaN for the others."""
    if restrict is None or not by_table(restrict, "restrict="):
        return None
    matrix = spec.fixed
    grids = {term: term_grid(matrix, term) for term in _restrictable(spec)}
    tables = [grid.table(1.0, family.link.name in ("log", "logit")) for grid in grids.values()]
    known = np.full(len(matrix.names), np.nan)
    for name, given in restrict.items():
        others = [*(group.label for group in spec.groups), *tabled_terms(matrix)]
        if name not in grids and (name in others or not grids):
            raise ModelError(
                f"restrict= holds fixed factors and slopes of a formula, and {name!r} is neither. "
                "For a curve or a random term, use an offset, or Tariff.override."
            )
        table = find_table(name, tables)
        for place, entry in read_entries(table, given).items():
            _hold(known, grids[table.name], place, float(table.to_effects(entry)))
    return None if np.isnan(known).all() else known


def _restrictable(spec: DesignSpec) -> list[str]:
    """List the terms of levels and slopes alone."""
    factors = spec.fixed.factors
    return [
        block.term
        for block in spec.fixed.blocks
        if block.parts
        and all(factors[k].is_slope or factors[k].levels is not None for k, _ in block.parts)
    ]


def _hold(known: Floats, grid: TermGrid, cell: int, effect: float) -> None:
    row = grid.columns().take(slice(cell, cell + 1)).toarray()[0]
    used = np.flatnonzero(row)
    where = f"{grid.index[cell]!r} of {grid.term!r}"
    if not len(used) and effect:
        raise ModelError(
            f"{where} is a base level, which the others are relative to. Restrict those, or choose "
            "another base, as in C(x, contr.treatment(base='level'))."
        )
    if len(used) > 1:
        raise ModelError(
            f"{where} has no coefficient of its own. restrict= needs treatment coding."
        )
    for k in used:
        known[grid.places[k]] = effect / row[k]
