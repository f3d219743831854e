"""A tariff as a document: its summary, and its full report."""

import math
import textwrap
from dataclasses import replace
from typing import Any

import pandas as pd

from hglm.report.document import Document
from hglm.tariff.charts import Factor, factors
from hglm.tariff.contents import Contents
from hglm.tariff.forms import as_read
from hglm.tariff.impact import Impact
from hglm.tariff.limits import Limits
from hglm.tariff.peril import Peril, distinct_name
from hglm.tariff.premiums import Premiums

# A summary shows a table whole up to this many levels, and otherwise its first few.
_MOST_LEVELS = 30
_FIRST_LEVELS = 5
# The summary of a sum shows this many of the last changes, and this many letters of each.
_LAST_CHANGES = 10
_CHANGE_WIDTH = 90
_MOVERS_SHOWN = 15
_SPREAD = "Spread of the changes"
_MOVERS = "Who moves most"


def tariff_document(contents: Contents, full: bool) -> Document:
    """Give the summary's tables or, if `full`, all of them."""
    if full:
        return full_report(contents, None, None, None)
    notes = [*_warnings(contents), *contents.notes]
    changes = _changes(contents)
    if len(contents.perils) == 1:
        listing = contents.perils[0].listing()
        groups = listing.groupby(level="factor", sort=False)
        is_long = groups.transform("size") > _MOST_LEVELS
        tables = {"Relativities": listing[~is_long | (groups.cumcount() < _FIRST_LEVELS)]}
        if is_long.any():
            notes.append(f"A long table shows its first {_FIRST_LEVELS} levels.")
    else:
        tables = {
            "Perils": _as_read(_perils(contents, None)),
            "Factors": _ranges(factors(contents.perils)),
        }
        shortened = [textwrap.shorten(x, _CHANGE_WIDTH) for x in contents.changes]
        changes = changes.assign(change=shortened).tail(_LAST_CHANGES)
        notes.append("The tariff's .table has every entry, and its .changes every change in full.")
    return Document("Tariff", _facts(contents), tables | {"Changes": changes}, notes)


def full_report(
    contents: Contents, title: str | None, premiums: Premiums | None, impact: Impact | None
) -> Document:
    """Give every table, with any premiums and their impact, and lay out the page."""
    facts = _facts(contents)
    notes = list(contents.notes)
    tables = {"Perils": _perils(contents, premiums)}
    if premiums is not None:
        facts["Policies"] = len(premiums.volume)
        facts["Total premium"] = float(premiums.table["total premium"].iloc[-1])
        notes += premiums.notes
    warnings = _warnings(contents)
    sections: dict[str, Any] = {"Perils": _as_read(tables["Perils"]), "Warnings": warnings}
    if impact is not None:
        moves = impact._document(0.05, full=True)
        shown = ("Current total", "Change of the total", "Least change", "Greatest change")
        facts |= {name: moves.facts[name] for name in shown}
        tables |= {_SPREAD: impact.spread, _MOVERS: impact.movers}
        sections |= {
            "Impact on current premiums": moves.drawings,
            _SPREAD: _as_read(tables[_SPREAD]),
            _MOVERS: _as_read(tables[_MOVERS].head(_MOVERS_SHOWN)),
        }
    tables |= {
        "Relativities": contents.by_peril(Peril.listing),
        "Rules": contents.rules().to_frame(),
        "Changes": _changes(contents),
    }
    every = factors(contents.perils)
    sections |= {
        "Changes since the fit": tables["Changes"],
        "Factors": {name: draw for x in every for name, draw in x.drawings().items()},
        "Small tables, side by side": _small_tables(every) if len(contents.perils) > 1 else [],
        "Every entry": tables["Relativities"],
        "Rules": _shared_rules(tables["Rules"]),
    }
    heading = "Tariff" if title is None else str(title)
    return Document(heading, facts, tables, notes, warnings=warnings, sections=sections)


def _facts(contents: Contents) -> dict[str, Any]:
    """Say what holds for the whole tariff. A sum's perils have a table of their own."""
    perils = contents.perils
    is_sum = len(perils) > 1
    facts: dict[str, Any] = {"Perils": len(perils)} if is_sum else {"Base rate": perils[0].base}
    for peril in perils:
        of = f" of {peril.name}" * is_sum
        is_shared = all(x.multiplicative == peril.multiplicative for x in perils)
        facts["Entries" + of * (not is_shared)] = "multiply" if peril.multiplicative else "add"
        if peril.on_exposure:
            facts[f"Rate{of} is multiplied by"] = peril.exposure
        elif peril.exposure:
            facts["Rate is per unit of"] = peril.exposure
    if not is_sum:
        (peril,) = perils
        facts |= {f"{name} (included)": x for name, x in peril.loadings.items()}
        if peril.condition:
            facts["Covered"] = peril.condition.text
        if peril.limits:
            facts["Limits"] = str(peril.limits)
    if contents.limits:
        facts["Limits of the total"] = str(contents.limits)
    return facts


def _perils(contents: Contents, premiums: Premiums | None) -> pd.DataFrame:
    """Give a row for each peril, and for a sum its total. A column with nothing is left out."""
    rows = {
        peril.name: {
            "covered": peril.condition.text if peril.condition else "all",
            "base rate": peril.base,
            "loadings in it": "; ".join(f"{k} {x:.4g}" for k, x in peril.loadings.items()) or None,
            **_ends(peril.limits),
        }
        for peril in contents.perils
    }
    if premiums is not None:
        rows |= {name: {} for name in contents.headings if name not in rows}
    if contents.limits or (premiums is not None and len(rows) > 1):
        rows[distinct_name("Total", "all perils", rows)] = _ends(contents.limits)
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="peril"))
    table = table.dropna(axis=1, how="all")
    if premiums is None:
        return table
    return table.join(premiums.table[: len(table)].set_axis(table.index))


def _ends(limits: Limits) -> dict[str, Any]:
    ends = {"minimum": limits.minimum, "maximum": limits.maximum}
    return {name: end if math.isfinite(end) else math.nan for name, end in ends.items()}


def _as_read(table: pd.DataFrame) -> pd.DataFrame:
    """Write shares and changes as percentages, and leave blank what does not apply."""
    forms = {"share": ".1%", "change": "+.1%", "minimum": ",.8g", "maximum": ",.8g"}
    forms |= {"base rate": ",.6g", "covered": "", "loadings in it": ""}
    return as_read(table, forms)


def _warnings(contents: Contents) -> list[str]:
    """Give the doubts, each with its peril if there are several."""
    is_sum = len(contents.perils) > 1
    return [
        f"{peril.name}: " * is_sum + text
        for peril in contents.perils
        for text in replace(contents, perils=(peril,)).doubts
    ]


def _changes(contents: Contents) -> pd.DataFrame:
    steps = pd.RangeIndex(1, len(contents.changes) + 1, name="step")
    return pd.DataFrame({"change": list(contents.changes)}, steps)


def _ranges(every: list[Factor]) -> pd.DataFrame:
    """Give each factor's number of perils, and its lowest and highest entry in any."""
    rows = {}
    for factor in every:
        entries = pd.concat([table.values for table in factor.tables.values()], ignore_index=True)
        rows[factor.name] = len(set(factor.places)), entries.min(), entries.max()
    index = pd.Index(list(rows), name="factor")
    return pd.DataFrame(list(rows.values()), index, ["perils", "lowest", "highest"])


def _small_tables(every: list[Factor]) -> pd.DataFrame:
    """List the entries of the factors with few levels, with a column for each peril."""
    tables = {factor.name: factor.side_by_side("value") for factor in every if not factor.curves}
    small = {name: table for name, table in tables.items() if len(table) <= _MOST_LEVELS}
    if not small:
        return pd.DataFrame()
    places = {name: k for x in every for name, k in zip(x.tables, x.places, strict=True)}
    listing = pd.concat(small, names=["factor", "level"])
    return listing[sorted(listing, key=places.__getitem__)]


def _shared_rules(rules: pd.DataFrame) -> pd.DataFrame:
    """Say once a rule that several perils share."""
    if rules.index.nlevels == 1 or rules.empty:
        return rules.rename_axis(index=["table"] * rules.index.nlevels)
    lines = rules.rename_axis(["perils", "table"]).reset_index()
    shared = lines.groupby(["table", "rule"], sort=False)["perils"].agg(", ".join)
    order = {name: k for k, name in enumerate(lines["table"].unique())}
    return shared.reset_index("rule").sort_index(key=lambda x: x.map(order), kind="stable")
