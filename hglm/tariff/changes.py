"""Rebasing and overriding perils. Each gives the new ones, and says what it did."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any

import pandas as pd

from hglm.errors import DataWarning, ModelError, warn
from hglm.formula.labels import listed
from hglm.report.document import label
from hglm.tariff.contents import Contents
from hglm.tariff.keys import marks_missing
from hglm.tariff.limits import Limits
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


def read_limits(minimum: Any, maximum: Any) -> Limits:
    """Check a least and a greatest value, of which either may be None."""
    low = -math.inf if minimum in (None, -math.inf) else finite(minimum, "A minimum")
    high = math.inf if maximum in (None, math.inf) else finite(maximum, "A maximum")
    if low > high:
        raise ModelError(f"The minimum, {low:g}, is above the maximum, {high:g}.")
    return Limits(low, high)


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


def warn_of_twins(table: RatingTable, peril: Peril) -> None:
    """Warn that a table which is being changed is not the whole effect of its columns."""
    twins = [
        other.name
        for other in peril.tables
        if other.name != table.name
        and other.role == "term"
        and not marks_missing(other.keys)
        and set(other.columns) == set(table.columns)
    ]
    if twins and table.keys and not marks_missing(table.keys):
        warn(
            f"{peril.name} also rates on {listed(table.columns)} through {listed(twins)}, so the "
            f"entries of {table.name!r} are only a part of that effect. To get one table, write "
            "the term in the same way in each model, or band a number.",
            DataWarning,
        )


def rebase(perils: Sequence[Peril], levels: Mapping[str, Any] | None) -> Changed:
    """Make the named levels neutral, or else each table's with most exposure."""
    named = None
    if levels is not None:
        tables = {x.name: x for peril in perils for x in _with_base(peril)}
        given = by_table(levels, "rebase").items()
        named = {find_table(name, list(tables.values())).name: level for name, level in given}
    changed = []
    said = []
    for peril in perils:
        own = _with_base(peril)
        if named is None:
            places = _heaviest_cells(own)
        else:
            places = {x.name: x.cell_of(named[x.name]) for x in own if x.name in named}
        bases = []
        for table in own:
            if (place := places.get(table.name)) is not None:
                peril = peril.rebased(table, place)
                bases.append(f"{table.name} at {label(table.cells.index[place])}")
        changed.append(peril)
        if bases:
            said.append(f"Rebased{f' {peril.name}' * (len(perils) > 1)}: {'; '.join(bases)}.")
    return changed, [" ".join(said)] if said else []


def _with_base(peril: Peril) -> list[RatingTable]:
    """List the tables that have a base level. Moving entries per unit would change the rates."""
    return [table for table in peril.tables if table.keys and not table.covariates]


def _heaviest_cells(tables: Sequence[RatingTable]) -> dict[str, int]:
    """Choose each table's cell with most exposure, among those that suit the other tables' bases.

    Tables of fewer keys choose first, so a make is the heaviest, and then a model of that make.
    """
    candidates = {table.name: _candidates(table) for table in tables}
    chosen = {}
    for table in sorted(tables, key=lambda table: len(table.keys)):
        own = candidates.pop(table.name)
        for other in candidates.values():
            own = _agreeing(own, other)
        chosen[table.name] = int(own.index[0])
        candidates = {name: _agreeing(other, own[:1]) for name, other in candidates.items()}
    return chosen


def _candidates(table: RatingTable) -> pd.DataFrame:
    """Give the labels of the cells that could be a base, by their places, the heaviest first."""
    cells = table.cells.reset_index(drop=True).dropna(subset="value")
    if cells["exposure"].isna().all():
        raise ModelError(
            f"The tariff does not know the exposure in {table.name!r}. Name the base levels, or "
            "fit the model again."
        )
    exposure = cells["exposure"].where(cells["no_claims"] == 0, -1.0)
    if (exposure > 0).any():
        exposure = exposure[exposure > 0]
    labels = {
        key.heading: table.cells.index.get_level_values(k)
        for k, key in enumerate(table.keys)
        if not key.is_curve
    }
    order = exposure.sort_values(ascending=False, kind="stable").index
    return pd.DataFrame(labels, pd.RangeIndex(len(table.cells))).loc[order]


def _agreeing(cells: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """Keep the cells whose labels some of the others share, or all if there are none."""
    if not (shared := [name for name in cells if name in others]):
        return cells
    own, theirs = (pd.MultiIndex.from_frame(x[shared]) for x in (cells, others))
    agrees = own.isin(theirs)
    return cells[agrees] if agrees.any() else cells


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
        warn_of_twins(table, peril)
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
                f"The override of {old.name!r} more than doubles or halves rates at {at}. That is "
                "the column's average. To change the slopes while a policy at the average keeps "
                "its premium, fit with center() around the column.",
                DataWarning,
            )
        return peril, []
    base = float(old.from_effects(old.to_effects(peril.base) - moves.iloc[0]))
    said = f"Moved the base from {peril.base:.6g} to {base:.6g}, which keeps the rates at {at}."
    return replace(peril, base=base), [said]


def joined_log(first: Contents, second: Contents) -> tuple[str, ...]:
    """Give two tariffs' changes: any common past once, and a named peril's under its name."""
    pairs = zip(first.changes, second.changes, strict=False)
    common = tuple(a for a, _ in takewhile(lambda pair: pair[0] == pair[1], pairs))
    own = []
    for contents in (first, second):
        peril, *others = contents.perils
        prefix = f"{peril.name}: " if peril.is_named and not others else ""
        own += [prefix + change for change in contents.changes[len(common) :]]
    return (*common, *own)
