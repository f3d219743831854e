"""Opening a workbook, and finding the cells that differ from those that were written."""

import io
from collections import defaultdict, deque
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from hglm.errors import DataWarning, FileError, require, warn
from hglm.report.sheets import column_letter
from hglm.tariff.workbook.calculator import CALCULATOR, POINTS
from hglm.tariff.workbook.record import EDITABLE, RECORD, Record, Snapshot, comparable, described

# The formulas refer to these sheets' cells by their places.
_UNSORTABLE = (CALCULATOR, POINTS)
_ADVICE = "Only the yellow cells are read back. Undo the change, or make it in those."

#: The filled cells of a sheet, by row and then by column, both counted from zero.
Cells = dict[int, dict[int, Any]]


class Edit(NamedTuple):
    """A yellow cell that was changed.

    Attributes
    ----------
    row, column : int
        Its place in the grid that was written, before any sorting.
    value : object
        What it now holds, or its formula's result.
    place : str
        Its sheet and its present address, in words.
    """

    row: int
    column: int
    value: Any
    place: str


class Reader:
    """A tariff's workbook.

    Attributes
    ----------
    name : str
        The file's name, for messages.
    record : Record
    """

    def __init__(self, path: Path) -> None:
        self.name = repr(str(path))
        self._content = path.read_bytes()
        self._sheets = self._read(results=False)
        hidden = self._sheets.pop(RECORD, {})
        lines = (row[0].value for row in hidden.values() if 0 in row)
        self.record = Record.read(lines, self.name)

    def edits(self) -> dict[str, list[Edit]]:
        """Give each sheet's edits, and refuse any other change to what was written."""
        snapshots = self.record.snapshots
        if lost := [name for name in snapshots if name not in self._sheets]:
            raise FileError(f"In {self.name}, the sheet {lost[0]!r} was deleted or renamed.")
        edits = {name: self._edits_of(name, written) for name, written in snapshots.items()}
        if added := [
            name for name, cells in self._sheets.items() if name not in snapshots and cells
        ]:
            self._ignore(f"the added sheet {added[0]!r}", len(added))
        return edits

    def _read(self, results: bool) -> dict[str, Cells]:
        openpyxl = require("openpyxl", "excel")
        try:
            file = io.BytesIO(self._content)
            book = openpyxl.load_workbook(file, read_only=True, data_only=results)
            return {sheet.title: _filled(sheet) for sheet in book.worksheets}
        except Exception as error:  # openpyxl has no one kind of error for a bad file.
            raise FileError(
                f"{self.name} is not a readable xlsx workbook ({error!s:.100}). A tariff's "
                "workbook must be saved as .xlsx, with no password."
            ) from error

    @cached_property
    def _results(self) -> dict[str, Cells]:
        return self._read(results=True)

    def _edits_of(self, name: str, written: Snapshot) -> list[Edit]:
        width = len(written[0])
        cells = self._sheets[name]
        found = {
            number: [_comparable(row.get(k)) for k in range(width)]
            for number, row in cells.items()
            if min(row) < width
        }
        sources = self._sources(name, written, found)
        if beside := [(n, k) for n, row in cells.items() for k in row if k >= width]:
            self._ignore(f"what was added in {_place(name, *beside[0])}", len(beside))
        if name == CALCULATOR:  # Its yellow cells describe a policy, and are no part of the tariff.
            return []
        return [
            Edit(source - 1, k, self._value(name, number, k), _place(name, number, k))
            for number, source in sources.items()
            for k, cell in enumerate(written[source])
            if _is_editable(cell) and cell[1] != found[number][k]
        ]

    def _sources(self, name: str, written: Snapshot, found: dict[int, list[Any]]) -> dict[int, int]:
        """Give for each row the one that it was written as: that with the same fixed cells."""
        blank = [None] * len(written[0])
        n_fixed = len(written) if name in _UNSORTABLE else 1
        for number in range(n_fixed):
            self._check_row(name, number, written[number], found.get(number, blank))
        # A table with no keys has one row, which may have nothing but its entry.
        rows = {number: row for number, row in found.items() if number >= n_fixed}
        if len(written) == 2 > n_fixed and not rows:
            rows = {1: found.setdefault(1, blank)}
        editable = {k for row in written for k, cell in enumerate(row) if _is_editable(cell)}
        waiting: dict[tuple[Any, ...], deque[int]] = defaultdict(deque)
        for source in range(n_fixed, len(written)):
            waiting[_fixed(written[source], editable)].append(source)
        sources = {}
        for number, row in rows.items():
            if queue := waiting[_fixed(row, editable)]:
                sources[number] = queue.popleft()
                self._check_row(name, number, written[sources[number]], row)
        strays = [number for number in rows if number not in sources]
        lost = sorted(source for queue in waiting.values() for source in queue)
        if strays and lost:
            number = strays[0]
            nearest = min(
                lost, key=lambda k: (len(_differences(written[k], rows[number])), k != number)
            )
            self._check_row(name, number, written[nearest], rows[number])
        if strays:
            first = next(k for k, cell in enumerate(rows[strays[0]]) if cell is not None)
            raise FileError(
                f"In {self.name}, {_place(name, strays[0], first)} is on a row that was added. "
                "Levels cannot be added in the workbook. Remove the row."
            )
        if lost:
            first_cell = described(_held(written[lost[0]][0]))
            raise FileError(
                f"In {self.name}, a row was deleted: that of {first_cell}, which "
                f"was written in {_place(name, lost[0], 0)}. Restore it."
            )
        return sources

    def _check_row(self, name: str, number: int, written: list[Any], found: list[Any]) -> None:
        if not (changed := _differences(written, found)):
            return
        k = changed[0]
        now, then = described(found[k]), described(written[k])
        how = "has a changed formula" if now == then else f"holds {now} in place of {then}"
        raise FileError(f"In {self.name}, {_place(name, number, k)} {how}. {_ADVICE}")

    def _value(self, name: str, number: int, k: int) -> Any:
        """Give a cell's value or, if the user typed a formula, its result."""
        cell = self._sheets[name].get(number, {}).get(k)
        if cell is not None and cell.data_type == "f":
            cell = self._results[name].get(number, {}).get(k)
            if cell is None:
                raise FileError(
                    f"In {self.name}, {_place(name, number, k)} has a formula with no result. Open "
                    "the workbook in a spreadsheet and save it, or type the number."
                )
        return None if cell is None else cell.value

    def _ignore(self, first: str, count: int) -> None:
        others = f", and {count - 1:,} more like it" * (count > 1)
        warn(f"The tariff from {self.name} takes no account of {first}{others}.", DataWarning)


def _filled(sheet: Any) -> Cells:
    sheet.reset_dimensions()  # Some writers record a wrong size.
    rows = (
        {k: cell for k, cell in enumerate(row) if cell.value not in (None, "")}
        for row in sheet.iter_rows()
    )
    return {number: row for number, row in enumerate(rows) if row}


def _comparable(cell: Any) -> Any:
    if cell is None:
        return None
    # An array formula keeps its text in an attribute.
    return comparable(getattr(cell.value, "text", cell.value), cell.data_type == "f")


def _is_editable(written: Any) -> bool:
    return isinstance(written, tuple) and written[0] == EDITABLE


def _held(written: Any) -> Any:
    return written[1] if _is_editable(written) else written


def _fixed(row: list[Any], editable: Collection[int]) -> tuple[Any, ...]:
    return tuple(cell for k, cell in enumerate(row) if k not in editable)


def _differences(written: list[Any], found: list[Any]) -> list[int]:
    pairs = enumerate(zip(written, found, strict=True))
    return [k for k, (then, now) in pairs if then != now and not _is_editable(then)]


def _place(name: str, number: int, k: int) -> str:
    return f"cell {column_letter(k)}{number + 1} of the sheet {name!r}"
