"""Making a workbook's edits in its tariff, so that it charges what the calculator shows."""

import math
from collections.abc import Sequence
from dataclasses import replace

from hglm.errors import FileError
from hglm.report.document import label
from hglm.tariff.contents import Contents
from hglm.tariff.limits import Limits
from hglm.tariff.table import RatingTable
from hglm.tariff.workbook.reading import Edit, Reader
from hglm.tariff.workbook.record import comparable, described
from hglm.tariff.workbook.sheets import (
    BASE,
    BASES,
    MINIMUM,
    UNSEEN,
    Place,
    tables_with_sheets,
    tables_with_unseen,
)


def edited(contents: Contents, reader: Reader) -> Contents:
    """Make and log every edit. Unlike `Tariff.override`, a new slope does not move the base."""
    edits = reader.edits()
    editor = _Editor(contents, reader.name)
    on_bases = edits[BASES]
    for edit in on_bases:
        if edit.column == BASE:
            editor.set_base(edit)
    for row in sorted({edit.row for edit in on_bases if edit.column != BASE}):
        editor.set_limits(row, [x for x in on_bases if x.row == row and x.column != BASE])
    for place, sheet in zip(tables_with_sheets(contents), reader.record.table_sheets, strict=True):
        if edits[sheet]:
            editor.set_entries(place, edits[sheet])
    with_unseen = list(tables_with_unseen(contents))
    for edit in edits.get(UNSEEN, []):
        editor.set_unseen(with_unseen[edit.row], edit)
    changes = (*contents.changes, *editor.done)
    return replace(contents, perils=tuple(editor.perils), limits=editor.limits, changes=changes)


class _Editor:
    """The perils and the total's limits as they now stand, and what was done to them."""

    def __init__(self, contents: Contents, file: str) -> None:
        self.perils = list(contents.perils)
        self.limits = contents.limits
        self.done: list[str] = []
        self._file = file

    def set_base(self, edit: Edit) -> None:
        peril = self.perils[edit.row]
        base = self._number(edit, peril.multiplicative)
        self._log(f"the base{self._of(edit.row)}", peril.base, base, edit)
        self.perils[edit.row] = replace(peril, base=base)

    def set_limits(self, row: int, edits: Sequence[Edit]) -> None:
        """Change a peril's limits or, on the row after the perils, those of their total."""
        is_total = row == len(self.perils)
        old = self.limits if is_total else self.perils[row].limits
        of = " of the total" if is_total else self._of(row)
        ends = {"minimum": old.minimum, "maximum": old.maximum}
        for edit in edits:
            end = "minimum" if edit.column == MINIMUM else "maximum"
            new = getattr(Limits(), end) if edit.value is None else self._number(edit, False)
            self._log(f"the {end} premium{of}", ends[end], new, edit)
            ends[end] = new
        limits = Limits(**ends)
        if limits.minimum > limits.maximum:
            raise FileError(
                f"In {self._file}, {edits[0].place} puts the minimum, {limits.minimum:g}, above "
                f"the maximum, {limits.maximum:g}."
            )
        if is_total:
            self.limits = limits
        else:
            self.perils[row] = replace(self.perils[row], limits=limits)

    def set_entries(self, place: Place, edits: Sequence[Edit]) -> None:
        table = self._table(place)
        entries = {edit.row: self._number(edit, table.multiplicative) for edit in edits}
        for edit in edits:
            at = f" at {label(table.cells.index[edit.row])}" * bool(table.keys)
            old = table.cells["value"].iloc[edit.row]
            self._log(f"{table.name}{self._of(place.peril)}{at}", old, entries[edit.row], edit)
        self.perils[place.peril] = self.perils[place.peril].with_table(table.overridden(entries))

    def set_unseen(self, place: Place, edit: Edit) -> None:
        table = self._table(place)
        new = replace(table, unseen=self._number(edit, table.multiplicative))
        what = f"{table.name}{self._of(place.peril)} at an unseen level"
        self._log(what, table.unseen, new.unseen, edit)
        self.perils[place.peril] = self.perils[place.peril].with_table(new)

    def _table(self, place: Place) -> RatingTable:
        return self.perils[place.peril].tables[place.table]

    def _of(self, p: int) -> str:
        return f" of {self.perils[p].name}" * (len(self.perils) > 1)

    def _number(self, edit: Edit, must_be_positive: bool) -> float:
        is_number = type(edit.value) in (int, float) and math.isfinite(edit.value)
        if is_number and (edit.value > 0 or not must_be_positive):
            return float(edit.value)
        found = "the text " * isinstance(edit.value, str) + described(comparable(edit.value))
        raise FileError(
            f"In {self._file}, {edit.place} must hold a {'positive ' * must_be_positive}number, "
            f"but holds {found}."
        )

    def _log(self, what: str, old: float, new: float, edit: Edit) -> None:
        before, after = (f"{x:.6g}" if math.isfinite(x) else "none" for x in (old, new))
        self.done.append(f"Overrode {what}: {before} to {after}, in {edit.place}.")
