"""Commercial control: dropping a column, banding one, and a floor and a ceiling on a table.

Each gives the new perils, and says what it did.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hglm.errors import DataWarning, ModelError, warn
from hglm.formula.bands import learn_bands
from hglm.formula.frame import Frame, suggestion
from hglm.formula.labels import listed
from hglm.tariff import averaging
from hglm.tariff.changes import Changed, by_table, read_limits, warn_of_twins
from hglm.tariff.contents import Contents
from hglm.tariff.limits import Limits
from hglm.tariff.peril import Peril
from hglm.tariff.table import RatingTable, find_table, matching_tables
from hglm.tariff.totals import volumes


def drop(
    contents: Contents, chosen: Collection[str], columns: Any, frame: Frame, exposure: Any
) -> Changed:
    """Take some columns out of the chosen perils, each of which keeps its total."""
    names = [columns] if isinstance(columns, str) else list(columns)
    users = {peril.name for name in names for peril in _rated_on(contents, chosen, name)}
    volume = volumes(contents, frame, exposure)
    perils = []
    for peril in contents.perils:
        if peril.name in users:
            rows = averaging.Rows.of(peril, frame, volume, contents.context)
            peril = averaging.dropped(peril, names, rows, contents.context)
        perils.append(peril)
    for peril in perils:
        conditional = peril.condition.columns if peril.condition else ()
        if peril.name in chosen and (kept := [name for name in names if name in conditional]):
            warn(
                f"{listed(kept)} no longer changes the rate of {peril.name}, but is still needed "
                "to tell who is covered.",
                DataWarning,
            )
    where = _of(contents, users, " from ")
    return perils, [f"Dropped {', '.join(names)}{where}, keeping the total of {len(frame):,} rows."]


def band(
    contents: Contents, chosen: Collection[str], breaks: Any, frame: Frame, exposure: Any
) -> Changed:
    """Put some numbers into bands, which are the same for every peril that has rows in them."""
    volume = volumes(contents, frame, exposure)
    said = []
    for name, given in by_table(breaks, "band").items():
        users = _rated_on(contents, chosen, name)
        edges = given if np.ndim(given) else _bands(frame, name, volume, given)["edges"]
        changed = {}
        for peril in users:
            rows = averaging.Rows.of(peril, frame, volume, contents.context)
            key = averaging.band_key(name, _bands(rows.frame, name, rows.volume, edges))
            changed[peril.name] = averaging.banded(peril, key, rows, contents.context)
        perils = tuple(changed.get(peril.name, peril) for peril in contents.perils)
        contents = replace(contents, perils=perils)
        shown = ", ".join(f"{edge:g}" for edge in edges)
        said.append(
            f"Banded {name}{_of(contents, changed, ' in ')} at {shown}, keeping the total of each "
            f"band on {len(frame):,} rows."
        )
    return list(contents.perils), said


def _bands(frame: Frame, name: str, volume: Any, breaks: Any) -> dict[str, Any]:
    by_value = pd.Series(volume).groupby(frame.numbers(name)).sum()
    return learn_bands(by_value, breaks)


def clip(contents: Contents, chosen: Collection[str], ranges: Any) -> Changed:
    """Keep the entries of some tables within a floor and a ceiling."""
    perils = {peril.name: peril for peril in contents.perils}
    said = []
    for name, ends in by_table(ranges, "clip").items():
        if not (isinstance(ends, Sequence) and len(ends) == 2):
            raise ModelError(
                f"clip takes a floor and a ceiling for {name!r}, such as (0.8, 1.25) or "
                f"(None, 2), not {ends!r}."
            )
        limits = read_limits(*ends)
        users = [x for x in chosen if matching_tables(name, perils[x].tables)]
        if not users:  # This names the terms that there are.
            find_table(name, [table for own in chosen for table in perils[own].tables])
        for user in users:
            table = find_table(name, perils[user].tables)
            new, count = _clipped(table, limits)
            warn_of_twins(table, perils[user])
            perils[user] = perils[user].with_table(new)
            levelled = ", and made it level beyond its ends" * (new.keys != table.keys)
            said.append(
                f"Kept {table.name}{f' of {user}' * (len(perils) > 1)} to {limits}, which moved "
                f"{count:,} of its {len(table.cells):,} entries{levelled}."
            )
    return list(perils.values()), said


def _clipped(table: RatingTable, limits: Limits) -> tuple[RatingTable, int]:
    if table.covariates:
        raise ModelError(
            f"The entries of {table.name!r} are per unit, so they have no floor or ceiling. Band "
            "its column first, or override the entry."
        )
    if table.multiplicative and not limits.maximum > 0:
        raise ModelError(f"The ceiling of {table.name!r} must be positive.")
    entries = table.cells["value"].to_numpy()
    within = limits.apply(entries)
    moved = np.flatnonzero(np.abs(within - entries) > 0)
    # A curve that went on in a straight line would leave the range again.
    keys = tuple(replace(x, beyond="level") if x.beyond == "linear" else x for x in table.keys)
    table = table.overridden(dict(zip(moved, within[moved], strict=True)))
    unseen = float(limits.apply(np.array(table.unseen)))
    return replace(table, keys=keys, unseen=unseen, is_clipped=True), len(moved)


def _rated_on(contents: Contents, chosen: Collection[str], name: str) -> list[Peril]:
    """List the chosen perils that have a table on a column. There must be one."""
    perils = [peril for peril in contents.perils if peril.name in chosen]
    if users := [peril for peril in perils if name in peril.columns]:
        return users
    known = list(dict.fromkeys(own for peril in perils for own in peril.columns))
    hint = suggestion(str(name), known).replace("They have", "The tables read")
    raise ModelError(f"No table reads a column {name!r}.{hint}")


def _of(contents: Contents, users: Collection[str], preposition: str) -> str:
    """Name the perils that were changed, unless that is all of them."""
    names = [peril.name for peril in contents.perils if peril.name in users]
    return "" if len(names) == len(contents.perils) else preposition + ", ".join(names)
