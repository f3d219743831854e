"""What any fit's export has beside its own tables: the tariff, and a page for a committee."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from hglm.errors import ModelError
from hglm.formula import Design
from hglm.report.document import Document
from hglm.tariff.table import RatingTable

if TYPE_CHECKING:
    from hglm.results.base import Result

_HEADLINE = (
    *("Formula", "Family", "Link", "Observations", "Exposure", "Total exposure"),
    *("Total response", "Weighted response", "Fitted / actual"),
)
# A page lists a table of more levels than this by its extremes.
_MOST_LISTED = 30
_EXTREMES = 5


def full_report(result: "Result", title: str | None, held_out: Design | None) -> Document:
    """Add the tariff to a result's document, and lay out its page."""
    document = result._document(0.05, full=True)
    facts = dict(document.facts)
    headline = {name: facts[name] for name in _HEADLINE if name in facts}
    if held_out is not None:
        sums = result._outcomes(held_out).sum()
        checked = {
            "Held-out rows": len(held_out.rows),
            "Held-out predicted / actual": sums["expected"] / sums["actual"],
        }
        facts |= checked
        headline |= checked
    headline |= {name: f"{x:.3f}" for name, x in headline.items() if name.endswith("/ actual")}

    tables = dict(document.tables)
    warnings = list(document.warnings)
    notes = list(document.notes)
    try:
        tariff = result._tariff(None)
    except ModelError as error:
        notes.append(f"There is no tariff. {error}")
    else:
        tables |= {"Tariff": tariff.table, "Rules of the tariff": tariff.rules.to_frame()}
        warnings += tariff._contents.doubts
        notes += tariff._contents.notes

    terms = result._tables()
    rows = held_out or result._design
    which = "on held-out rows" if held_out else "on the fitted rows"
    factors: dict[str, Any] = {x.name: partial(_draw_factor, result, x, k, rows) for k, x in terms}
    charts = {f"Factors, with actual and expected {which}" if rows else "Factors": factors}
    if rows:
        charts["Lift"] = {
            f"Lift {which}": lambda figure: result._plot_lift(rows, figure.subplots(), 10)
        }
    own = document.tables if document.page_tables is None else document.page_tables
    page = {"Relativities": _excerpts([table for _, table in terms]), **own}
    return replace(
        document,
        title=document.title if title is None else str(title),
        facts=facts,
        tables=dict(sorted(tables.items(), key=lambda pair: pair[0].startswith("Effects of"))),
        notes=notes,
        warnings=warnings,
        headline=headline,
        charts=charts,
        page_tables=page,
    )


def _draw_factor(
    result: "Result", table: RatingTable, term: int | None, rows: Design | None, figure: Any
) -> None:
    result._plot_factor(table, term, rows, figure.subplots())


def _excerpts(tables: list[RatingTable]) -> pd.DataFrame:
    """List the tables of levels: small ones whole, and of a large one its lowest and highest."""
    parts = {}
    for table in tables:
        if any(key.is_curve for key in table.keys):
            continue
        name = table.name + ", per unit" * bool(table.covariates)
        cells = table.cells.drop(columns="no_claims").set_axis(table.level_names)
        cells = cells[~table.spare_cells]
        if len(cells) > _MOST_LISTED:
            name += f": the extremes of {len(cells):,} levels"
            cells = cells.sort_values("value").dropna(subset="value")
            cells = pd.concat([cells[:_EXTREMES], cells[-_EXTREMES:]])
        entry = "relativity" if table.multiplicative else "effect"
        parts[name] = cells.rename(columns={"value": entry})
    return pd.concat(parts, names=["factor", "level"]) if parts else pd.DataFrame()
