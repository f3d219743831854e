"""The sheets whose yellow cells the calculator reads, and which come back when it is loaded."""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hglm.errors import ModelError
from hglm.report.document import Grid
from hglm.report.sheets import SHEET_ROWS, Input, column_range
from hglm.tariff.contents import Contents
from hglm.tariff.limits import Limits
from hglm.tariff.peril import distinct_name
from hglm.tariff.table import RatingTable

BASES = "Base rates"
UNSEEN = "Unseen levels"
#: The columns of the sheet of base rates, after the perils' names.
BASE, MINIMUM, MAXIMUM = 1, 2, 3
# A spreadsheet keeps fifteen digits of a number.
_MOST_EXACT = 10**15


class Place(NamedTuple):
    """Where a table is: the place of its peril, and its own place in that."""

    peril: int
    table: int


@dataclass(frozen=True)
class Sheet:
    """A sheet whose rows are found by their first cells, so that they may be sorted."""

    name: str
    grid: Grid

    def cells(self, k: int) -> str:
        """Refer to a column."""
        return column_range(self.name, k, len(self.grid.rows))


def tables_with_sheets(contents: Contents) -> dict[Place, RatingTable]:
    """Give every table but the offsets, which have no entries to choose."""
    return {
        Place(p, t): table
        for p, peril in enumerate(contents.perils)
        for t, table in enumerate(peril.tables)
        if table.role != "offset"
    }


def tables_with_unseen(contents: Contents) -> dict[Place, RatingTable]:
    """Give the tables that have an entry for a level which they lack."""
    tables = tables_with_sheets(contents).items()
    return {place: table for place, table in tables if table.keys and not math.isnan(table.unseen)}


def table_sheet(table: RatingTable, name: str) -> Sheet:
    """Lay out a table: its keys first, and then its entries."""
    cells = table.cells
    if len(cells) > SHEET_ROWS:
        raise ModelError(f"The table {table.name!r} has more levels than a sheet has rows.")
    keys = [cells.index.get_level_values(k).tolist() for k in range(len(table.keys))]
    columns = [(key.heading, list(map(typed, x))) for key, x in zip(table.keys, keys, strict=True)]
    entry = "relativity" if table.multiplicative else "amount"
    entries = cells["value"].tolist()
    if table.role == "term":
        entries = [_entry(value, table.multiplicative) for value in entries]
    columns.append((entry + " per unit" * bool(table.covariates), entries))
    titles = {"lower": "lower 95%", "upper": "upper 95%", "exposure": "exposure"}
    columns += [(title, cells[column].tolist()) for column, title in titles.items()]
    for key, labels in zip(table.keys, keys, strict=True):
        if bands := key.bands:
            edges = [None, *np.asarray(bands["edges"]).tolist(), None]
            words = ("over", "up to") if bands["right"] else ("from", "under")
            for end, word in enumerate(words):
                ends = dict(zip(bands["labels"], edges[end:], strict=False))
                columns.append((word, [ends.get(label) for label in labels]))
    if cells["no_claims"].any():
        notes = np.where(cells["no_claims"] > 0, "no claims, so no estimate", "")
        columns.append(("note", notes.tolist()))
    rows = [list(row) for row in zip(*(values for _, values in columns), strict=True)]
    return Sheet(name, Grid([title for title, _ in columns], rows, len(keys)))


def bases_sheet(contents: Contents) -> Sheet:
    """Lay out each peril's base rate and limits, and then any limits that a sum's total has."""
    rows = [
        [
            peril.name,
            _entry(peril.base, peril.multiplicative),
            *_ends(peril.limits),
            peril.condition.text if peril.condition else "all",
        ]
        for peril in contents.perils
    ]
    if len(rows) > 1 or contents.limits:
        total = distinct_name("Total", "all perils", {x.name: x for x in contents.perils})
        rows.append([total, None, *_ends(contents.limits), None])
    return Sheet(BASES, Grid(["peril", "base rate", "minimum", "maximum", "covered"], rows, 1))


def unseen_sheet(contents: Contents) -> Sheet:
    """Lay out the entries for levels that the tables lack."""
    rows = [
        [contents.perils[place.peril].name, table.name, _entry(table.unseen, table.multiplicative)]
        for place, table in tables_with_unseen(contents).items()
    ]
    return Sheet(UNSEEN, Grid(["peril", "table", "entry for an unseen level"], rows, 2))


def typed(label: Any) -> Any:
    """Keep a label that a cell can hold as it is, and write any other as text."""
    if isinstance(label, datetime.datetime):
        return str(label) if label.tzinfo else pd.Timestamp(label).to_pydatetime(warn=False)
    if isinstance(label, int) and abs(label) >= _MOST_EXACT:
        return str(label)
    return label if isinstance(label, str | int | float | datetime.date) else str(label)


def _entry(value: float, multiplicative: bool) -> Input:
    return Input(float(value), accepts="positive" if multiplicative else "number")


def _ends(limits: Limits) -> Sequence[Input]:
    ends = limits.minimum, limits.maximum
    return [Input(end if math.isfinite(end) else None, accepts="number") for end in ends]
