"""A tariff as a document: its summary, and its full report."""

from typing import Any

import pandas as pd

from hglm.report.document import Document
from hglm.tariff.contents import Contents
from hglm.tariff.peril import Peril

# A summary shows a table whole up to this many levels, and otherwise its first few.
_MOST_LEVELS = 30
_FIRST_LEVELS = 5


def tariff_document(contents: Contents, full: bool) -> Document:
    """Give the summary's tables or, if `full`, all of them."""
    facts: dict[str, Any] = {}
    for peril in contents.perils:
        of = f" of {peril.name}" * (len(contents.perils) > 1)
        facts[f"Base rate{of}"] = peril.base
        facts[f"Entries{of}"] = "multiply" if peril.multiplicative else "add"
        if peril.exposure:
            how = "multiplied by" if peril.on_exposure else "per unit of"
            facts[f"Rate{of} is {how}"] = peril.exposure
        facts |= {f"{name}{of} (included)": x for name, x in peril.loadings.items()}
    table = contents.by_peril(Peril.listing)
    warnings = contents.doubts if full else []
    notes = [*contents.notes] if full else [*contents.doubts, *contents.notes]
    if not full:
        groups = table.groupby(level=list(range(table.index.nlevels - 1)), sort=False)
        is_long = groups.transform("size") > _MOST_LEVELS
        table = table[~is_long | (groups.cumcount() < _FIRST_LEVELS)]
        if is_long.any():
            notes.append(f"A long table shows its first {_FIRST_LEVELS} levels.")
    tables = {"Relativities": table}
    if full:
        tables["Rules"] = contents.rules().to_frame()
    steps = pd.RangeIndex(1, len(contents.changes) + 1, name="step")
    tables["Changes"] = pd.DataFrame({"change": list(contents.changes)}, steps)
    return Document("Tariff", facts, tables, notes, warnings=warnings)
