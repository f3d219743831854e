"""Putting a tariff's sheets together, in the order that a reader needs them."""

from itertools import zip_longest
from typing import Any

from hglm.report.document import Document, Grid
from hglm.report.sheets import Book, Link
from hglm.tariff.contents import Contents
from hglm.tariff.workbook.calculator import CALCULATOR, POINTS, Calculator
from hglm.tariff.workbook.names import sheet_title
from hglm.tariff.workbook.record import RECORD, Record, snapshot
from hglm.tariff.workbook.sheets import (
    BASES,
    UNSEEN,
    bases_sheet,
    table_sheet,
    tables_with_sheets,
    unseen_sheet,
)

_CONTENTS = "Contents"
_PURPOSES = {
    "Summary": "The tariff as it was exported, with any warnings",
    CALCULATOR: "One policy's premium, by peril and in total",
    BASES: "The base rates, with loadings in them, and the limits",
    "Perils": "Who is covered, loadings and any premiums, as exported",
    "Spread of the changes": "The change from current premiums, as exported",
    "Who moves most": "That change by factor and level, as exported",
    "Rules": "How a policy gets its entry from each table",
    "Changes": "What was done between the fit and the export",
    UNSEEN: "The entries for levels that a table does not list",
    POINTS: "The points of the curves, for the calculator",
    "Relativities": "Every entry in one list, as exported",
}
_FORMATS = {"share": "0.0%", "change": "+0.0%;-0.0%;0.0%"}
_USE = (
    "The yellow cells may be changed, and the rows of their sheets sorted whole. The calculator "
    "follows at once, and hglm.load reads this file back as a tariff, and logs each edit."
)


def workbook(contents: Contents, document: Document, saved: str | None, why_not: str) -> bytes:
    """Write the workbook. It carries the `saved` tariff, or else says `why_not`."""
    grids = document.grids()
    book = Book([*_PURPOSES, _CONTENTS, RECORD], document.title, _FORMATS)
    tables = tables_with_sheets(contents)
    sheets = {
        place: table_sheet(table, book.free_name(sheet_title(contents.perils, *place)))
        for place, table in tables.items()
    }
    bases = bases_sheet(contents)
    unseen = unseen_sheet(contents)
    calculator = Calculator(contents, sheets, bases, unseen)

    summary = grids.pop("Summary")
    summary.rows.append(["Editing", _USE if saved else f"Edits cannot be loaded. {why_not}"])
    listing = grids.pop("Relativities")
    points = [list(row) for row in zip_longest(*(values for _, values in calculator.points))]
    ordered = {
        CALCULATOR: calculator.grid(),
        BASES: bases.grid,
        **grids,
        **{sheet.name: sheet.grid for sheet in sheets.values()},
        UNSEEN: unseen.grid,
        POINTS: Grid([name for name, _ in calculator.points], points, 0),
        "Relativities": listing,
    }
    purposes = dict(_PURPOSES)
    for place, table in tables.items():
        of = f" for {contents.perils[place.peril].name}" * (len(contents.perils) > 1)
        purposes[sheets[place].name] = f"The table {table.name}{of}"
    editable = {BASES, UNSEEN, *(sheet.name for sheet in sheets.values())}
    lines: list[list[Any]] = [
        [Link(name), purposes[name], "yellow cells" * (name in {*editable, CALCULATOR})]
        for name, grid in ordered.items()
        if grid.rows
    ]
    index = Grid(["Sheet", "What it holds", "May be changed"], lines, 1)
    for name, grid in {"Summary": summary, _CONTENTS: index, **ordered}.items():
        printed = calculator.printed if name == CALCULATOR else None
        book.add(name, grid, purposes.get(name), is_locked=name not in editable, printed=printed)
    snapshots = {name: snapshot(grid) for name, grid in book.written.items()} if saved else {}
    record = Record(saved, why_not, [sheet.name for sheet in sheets.values()], snapshots)
    book.add_hidden(RECORD, record.lines())
    return book.content()
