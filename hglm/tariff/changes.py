"""Rebasing and overriding perils. Each gives the new ones, and says what it did."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from hglm.errors import DataWarning, ModelError, warn
from hglm.report.document import label
from hglm.tariff.peril import Peril
from hglm.tariff.table import RatingTable, find_table

Changed = tuple[list[Peril], list[str]]


def finite(value: Any, what: str) -> float:
    """Check a number."""
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) and math.isfinite(value)):
        raise ModelError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def positive(value: Any, what: str) -> float:
    """Check a factor."""
    if not finite(value, what) > 0:
        raise ModelError(f"{what} must be positive, not {value!r}.")
    return float(value)


def by_table(given: Any, what: str) -> Mapping[str, Any]:
    """Check that an option is a dict."""
    if not isinstance(given, Mapping):
        raise ModelError(f"{what} takes a dict by term, not {given!r}.")
    return given


def read_entries(table: RatingTable, given: Any) -> dict[int, float]:
    """Read entries by level, or the one of a table that has no keys; give them by cell."""
    check = positive if table.multiplicative else finite
    what = f"An entry of {table.name!r}"
    if not table.keys:
        return {0: check(given, what)}
    if not isinstance(given, Mapping | pd.Series):
        raise ModelError(f"{table.name!r} takes a dict of entries by level, not {given!r}.")
    return {table.cell_of(level): check(value, what) for level, value in given.items()}


def rebase(perils: Sequence[Peril], levels: Mapping[str, Any] | None) -> Changed:
    """Make the named levels neutral, or else each table's with most exposure."""
    # A table per unit has no base level: moving its entries would change the rates.
    tables = {x.name: x for peril in perils for x in peril.tables if x.keys and not x.covariates}
    if levels is None:
        chosen = {name: _heaviest(table) for name, table in tables.items()}
    else:
        named = by_table(levels, "rebase").items()
        chosen = {find_table(name, list(tables.values())).name: level for name, level in named}
    changed = []
    for peril in perils:
        for table in peril.tables:
            if table.name in chosen:
                level = _heaviest(table) if levels is None else chosen[table.name]
                peril = peril.rebased(table, table.cell_of(level))
        changed.append(peril)
    bases = "; ".join(f"{name} at {label(level)}" for name, level in chosen.items())
    return changed, [f"Rebased: {bases}."] if chosen else []


def _heaviest(table: RatingTable) -> Any:
    cells = table.cells[table.cells["value"].notna()]
    if cells["exposure"].isna().all():
        raise ModelError(
            f"The tariff does not know the exposure in {table.name!r}. Name the base levels, or "
            "fit the model again."
        )
    return cells["exposure"].where(cells["no_claims"] == 0, -1.0).idxmax()


def override(perils: Sequence[Peril], chosen: int, entries: Any) -> Changed:
    """Set some entries of one peril."""
    peril = perils[chosen]
    of = f" of {peril.name}" * (len(perils) > 1)
    done = []
    entries = by_table(entries, "override")
    for name, given in entries.items():
        if name == "base" and not isinstance(given, Mapping | pd.Series):
            base = (positive if peril.multiplicative else finite)(given, "The base")
            done.append(f"Overrode the base{of}: {peril.base:.6g} to {base:.6g}.")
            peril = replace(peril, base=base)
            continue
        table = find_table(name, peril.tables)
        new = read_entries(table, given)
        for place, value in new.items():
            at = f" at {label(table.cells.index[place])}" * bool(table.keys)
            old = table.cells["value"].iloc[place]
            done.append(f"Overrode {table.name}{of}{at}: {old:.6g} to {value:.6g}.")
        changed = table.overridden(new)
        peril = peril.with_table(changed)
        if "base" not in entries and not math.isnan(table.typical):
            peril, said = _pivoted(peril, table, changed)
            done += said
    return [*perils[:chosen], peril, *perils[chosen + 1 :]], done


def _pivoted(peril: Peril, old: RatingTable, new: RatingTable) -> tuple[Peril, list[str]]:
    """Turn a new slope about the covariate's mean. About zero, a year's would move every rate."""
    moves = (new.to_effects(new.values) - old.to_effects(old.values)) * old.typical
    at = f"{' times '.join(x.text for x in old.covariates)} = {old.typical:.6g}"
    if old.keys:
        if old.multiplicative and moves.abs().max() > math.log(2):
            warn(
                f"The override of {old.name!r} more than doubles or halves rates at {at}. To turn "
                "slopes about that mean, fit with center().",
                DataWarning,
            )
        return peril, []
    base = float(old.from_effects(old.to_effects(peril.base) - moves.iloc[0]))
    said = f"Moved the base from {peril.base:.6g} to {base:.6g}, which keeps the rates at {at}."
    return replace(peril, base=base), [said]
