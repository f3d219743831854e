"""Tables as the sheets of a workbook. A label is always text, and never a formula."""

import io
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from hglm.errors import require
from hglm.report.document import Document, Grid

#: Excel's 2²⁰ rows on a sheet, less the header.
SHEET_ROWS = 1_048_575
# Excel reads _x0041_ as "A", unless the first underscore is itself written in that way.
_EXCEL_ESCAPE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")
_WIDEST = 70


@dataclass(frozen=True)
class Formula:
    """A live formula, without its equals sign."""

    text: str


@dataclass(frozen=True)
class Input:
    """A cell for the reader to change, perhaps with a menu of the values in a range of cells."""

    value: Any
    menu: str | None = None


def column_letter(k: int) -> str:
    """Name a column, counted from zero."""
    return str(require("openpyxl", "excel").utils.get_column_letter(k + 1))


class Book:
    """A workbook that is being written."""

    def __init__(self, reserved: Iterable[str] = ()) -> None:
        self._openpyxl = require("openpyxl", "excel")
        self._book = self._openpyxl.Workbook(write_only=True)
        self._taken = {name.casefold() for name in (*reserved, "History")}  # That one is Excel's.
        styles = self._openpyxl.styles
        self._bold = styles.Font(bold=True)
        self._head_shade = styles.PatternFill("solid", fgColor="DDE4EE")
        self._input_shade = styles.PatternFill("solid", fgColor="FFF4CC")
        self._wrapped = styles.Alignment(wrap_text=True, vertical="top")

    def free_name(self, title: str) -> str:
        """Fit a title to Excel's rules: 31 characters, few signs, no two alike."""
        base = re.sub(r"[\[\]:*?/\\'\x00-\x1f]", " ", _EXCEL_ESCAPE.sub(" ", title))
        names = (base[:31] if k == 1 else f"{base[:26]} {k}" for k in range(1, 10_000))
        name = next(x for x in names if x.casefold() not in self._taken)
        self._taken.add(name.casefold())
        return name

    def add(self, name: str, grid: Grid) -> None:
        """Write a table under a name that is free or reserved; a long one goes on in others."""
        for lo in range(0, len(grid.rows), SHEET_ROWS):
            sheet = self._book.create_sheet(self.free_name(name) if lo else name)
            sheet.freeze_panes = "A2"
            for k, column in enumerate(zip(grid.header, *grid.rows[:500], strict=True)):
                width = max(len(x) if isinstance(x, str) else 12 * (x is not None) for x in column)
                sheet.column_dimensions[column_letter(k)].width = min(width + 2, _WIDEST)
            header = [self._cell(sheet, x) for x in grid.header]
            for cell in header:
                cell.font = self._bold
                cell.fill = self._head_shade
            sheet.append(header)
            for number, row in enumerate(grid.rows[lo : lo + SHEET_ROWS], 2):
                sheet.append([self._placed(sheet, x, k, number, grid) for k, x in enumerate(row)])

    def content(self) -> bytes:
        """Give the file."""
        self._book.save(out := io.BytesIO())
        return out.getvalue()

    def _placed(self, sheet: Any, value: Any, column: int, row: int, grid: Grid) -> Any:
        if not isinstance(value, Input):
            return self._cell(sheet, value, is_key=column < grid.stubs)
        if value.menu:
            validation = self._openpyxl.worksheet.datavalidation.DataValidation
            address = f"{column_letter(column)}{row}"
            sheet.data_validations.append(validation("list", formula1=value.menu, sqref=address))
        cell = self._cell(sheet, value.value, is_key=True)
        cell.fill = self._input_shade
        return cell

    def _cell(self, sheet: Any, value: Any, is_key: bool = False) -> Any:
        make = self._openpyxl.cell.WriteOnlyCell
        if isinstance(value, Formula):
            cell = make(sheet, f"={value.text}")
            cell.number_format = "#,##0.0000"
            return cell
        if isinstance(value := finite_or_text(value), str):
            value = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", "\ufffd", value)
            cell = make(sheet, _EXCEL_ESCAPE.sub("_x005F_", value))
            cell.data_type = "s"  # Whatever it starts with.
            cell.number_format = "@"
            if len(value) > _WIDEST:
                cell.alignment = self._wrapped
            return cell
        cell = make(sheet, value)
        if isinstance(value, float) and not is_key:
            size = abs(value)
            cell.number_format = (
                "0.000E+00" if 0 < size < 1e-3 else "#,##0.0000" if size < 1e3 else "#,##0.00"
            )
        return cell


def finite_or_text(value: Any) -> Any:
    """Leave NaN empty, and write an infinity as text."""
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def to_xlsx(document: Document) -> bytes:
    """Write a formatted sheet for each table."""
    book = Book()
    for name, grid in document.grids().items():
        book.add(book.free_name(name), grid)
    return book.content()
