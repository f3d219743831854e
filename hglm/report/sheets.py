"""Tables as the sheets of a workbook. A label is always text, and never a formula."""

import io
import math
import re
import statistics
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hglm.errors import require
from hglm.report.document import Document, Grid

#: Excel's 2²⁰ rows on a sheet, less the header.
SHEET_ROWS = 1_048_575
# Excel reads _x0041_ as "A", unless the first underscore is itself written in that way.
_EXCEL_ESCAPE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")
#: The most characters in a sheet's name, and in a cell.
NAME_LENGTH = 31
CELL_LENGTH = 32_767
# In characters: the widest column, and the widest sheet that is printed upright.
_WIDEST = 70
_WIDEST_UPRIGHT = 100
_LINE_HEIGHT = 15
_A4 = 9
# What a cell accepts, as an operator and a bound, and in words.
_ACCEPTED = {
    "positive": ("greaterThan", "0", "Type a positive number."),
    "number": ("greaterThan", "-1E+300", "Type a number."),
}


@dataclass(frozen=True)
class Formula:
    """A live formula, without its equals sign."""

    text: str


@dataclass(frozen=True)
class Input:
    """A cell for the reader to change.

    Attributes
    ----------
    menu : str or None
        A range of cells whose values it offers.
    accepts : str or None
        "number" or "positive" for an entry, and None for any label.
    """

    value: Any
    menu: str | None = None
    accepts: str | None = None


@dataclass(frozen=True)
class Bold:
    """A heading or a total."""

    value: Any


@dataclass(frozen=True)
class Link:
    """The name of a sheet, which leads to it."""

    sheet: str


def column_letter(k: int) -> str:
    """Name a column, counted from zero."""
    return str(require("openpyxl", "excel").utils.get_column_letter(k + 1))


def column_range(sheet: str, k: int, n_rows: int) -> str:
    """Refer to a column's cells below its header."""
    letter = column_letter(k)
    return f"'{sheet}'!${letter}$2:${letter}${n_rows + 1}"


class Book:
    """A workbook that is being written.

    Parameters
    ----------
    reserved : iterable of str
        Names that `free_name` must not give.
    title : str
        For the foot of each printed page.
    formats : dict, optional
        By a column's heading, the format of its numbers.

    Attributes
    ----------
    written : dict of Grid
        What each visible sheet holds.
    """

    def __init__(
        self,
        reserved: Iterable[str] = (),
        title: str = "",
        formats: Mapping[str, str] | None = None,
    ) -> None:
        self.written: dict[str, Grid] = {}
        self._title = title
        self._formats = formats or {}
        self._openpyxl = require("openpyxl", "excel")
        self._book = self._openpyxl.Workbook(write_only=True)
        self._taken = {name.casefold() for name in (*reserved, "History")}  # That one is Excel's.
        styles = self._openpyxl.styles
        face = {"name": "Calibri", "size": 11}
        self._bold = styles.Font(bold=True, **face)
        self._linked = styles.Font(color="1F5FA8", underline="single", **face)
        self._head_shade = styles.PatternFill("solid", fgColor="DDE4EE")
        self._input_shade = styles.PatternFill("solid", fgColor="FFF4CC")
        self._wrapped = styles.Alignment("left", "top", wrap_text=True, indent=1)
        self._left = styles.Alignment(horizontal="left", vertical="top")
        self._indented = styles.Alignment(horizontal="left", vertical="top", indent=1)
        self._right = styles.Alignment(horizontal="right")
        self._unlocked = styles.Protection(locked=False)

    def free_name(self, title: str) -> str:
        """Fit a title to Excel's rules: 31 characters, few signs, no two alike."""
        base = re.sub(r"[\[\]:*?/\\'\x00-\x1f]", " ", _EXCEL_ESCAPE.sub(" ", title))
        names = (base[:NAME_LENGTH] if k == 1 else f"{base[:26]} {k}" for k in range(1, 10_000))
        name = next(x for x in names if x.casefold() not in self._taken)
        self._taken.add(name.casefold())
        return name

    def add(
        self,
        name: str,
        grid: Grid,
        heading: str | None = None,
        *,
        is_locked: bool = False,
        printed: str | None = None,
    ) -> None:
        """Write a table under a name that is free or reserved; a long one goes on in others.

        Each printed page has the `heading`, and only the range `printed` if that is given. A locked
        sheet guards all but its inputs against slips. It has no password.
        """
        for lo in range(0, len(grid.rows), SHEET_ROWS):
            sheet = self._book.create_sheet(self.free_name(name) if lo else name)
            part = Grid(grid.header, grid.rows[lo : lo + SHEET_ROWS], grid.stubs)
            self.written[sheet.title] = part
            sheet.freeze_panes = "A2"
            if is_locked:
                sheet.protection.sheet = True
                sheet.protection.formatColumns = sheet.protection.formatRows = False
            columns = list(zip(part.header, *part.rows[:500], strict=True))
            widths = [min(max(map(_width, column)) + 3, _WIDEST) for column in columns]
            for k, width in enumerate(widths):
                sheet.column_dimensions[column_letter(k)].width = width
            self._set_up_page(sheet, heading or name, printed, sum(widths))
            self._fill(sheet, part, columns)

    def add_hidden(self, name: str, lines: Sequence[str]) -> None:
        """Write a column of texts on a sheet that is not shown or printed."""
        sheet = self._book.create_sheet(name)
        sheet.sheet_state = "hidden"
        sheet.protection.sheet = True
        for line in lines:
            sheet.append([self._cell(sheet, line)])

    def content(self) -> bytes:
        """Give the file."""
        self._book.save(out := io.BytesIO())
        return out.getvalue()

    def _set_up_page(self, sheet: Any, heading: str, printed: str | None, width: float) -> None:
        """Print one page wide, with the header row on each page."""
        sheet.sheet_properties.pageSetUpPr.fitToPage = True
        sheet.page_setup.fitToHeight = 0
        sheet.page_setup.paperSize = _A4
        is_wide = width > _WIDEST_UPRIGHT and not printed
        sheet.page_setup.orientation = "landscape" if is_wide else "portrait"
        sheet.print_title_rows = "1:1"
        if printed:
            sheet.print_area = printed
        sheet.oddHeader.left.text = _margin_text(heading)
        sheet.oddFooter.left.text = _margin_text(self._title)
        sheet.oddFooter.right.text = "&A, page &P of &N"

    def _fill(self, sheet: Any, grid: Grid, columns: Sequence[Sequence[Any]]) -> None:
        # The columns of words, whose indent keeps them clear of the numbers before them.
        worded = [
            k
            for k, (_, *values) in enumerate(columns)
            if k >= grid.stubs
            and any(isinstance(x, str) and x not in ("", "inf", "-inf") for x in values)
        ]
        header = [self._cell(sheet, x) for x in grid.header]
        for k, cell in enumerate(header):
            cell.font = self._bold
            cell.fill = self._head_shade
            if k >= grid.stubs:
                cell.alignment = self._indented if k in worded else self._right
        sheet.append(header)
        formats = [
            None if k < grid.stubs else self._formats.get(column[0]) or _number_format(column)
            for k, column in enumerate(columns)
        ]
        for number, row in enumerate(grid.rows, 2):
            texts = [x for x in row if isinstance(x, str) and len(x) > _WIDEST]
            if texts:
                n_lines = max(len(textwrap.wrap(text, _WIDEST)) for text in texts)
                sheet.row_dimensions[number].height = min(_LINE_HEIGHT * n_lines, 400)
            cells = [self._styled(sheet, x, form) for x, form in zip(row, formats, strict=True)]
            for cell in cells[: grid.stubs]:
                cell.alignment = self._left
            for k in worded:
                if not cells[k].alignment.wrap_text:
                    cells[k].alignment = self._indented
            sheet.append(cells)
        self._validate(sheet, grid)

    def _validate(self, sheet: Any, grid: Grid) -> None:
        """Offer the inputs' menus, and refuse what an entry cannot be as it is typed."""
        validation = self._openpyxl.worksheet.datavalidation.DataValidation
        for k, column in enumerate(zip(*grid.rows, strict=True)):
            inputs = {n: x for n, x in enumerate(column, 2) if isinstance(x, Input)}
            letter = column_letter(k)
            for number, menu in ((n, x.menu) for n, x in inputs.items() if x.menu):
                offer = validation("list", formula1=menu, sqref=f"{letter}{number}")
                sheet.data_validations.append(offer)
            # Rows may be sorted, so a column has one rule: the widest that any of its cells needs.
            if kinds := {x.accepts for x in inputs.values()} - {None}:
                operator, bound, advice = _ACCEPTED["number" if "number" in kinds else "positive"]
                rule = validation("decimal", bound, operator=operator, allow_blank=True)
                rule.sqref = f"{letter}2:{letter}{len(column) + 1}"
                rule.showErrorMessage = True
                rule.error = advice
                sheet.data_validations.append(rule)

    def _styled(self, sheet: Any, value: Any, number_format: str | None) -> Any:
        if isinstance(value, Bold):
            cell = self._cell(sheet, value.value, number_format)
            cell.font = self._bold
        elif isinstance(value, Link):
            cell = self._cell(sheet, value.sheet)
            place = f"'{value.sheet}'!A1"
            cell.hyperlink = self._openpyxl.worksheet.hyperlink.Hyperlink("", location=place)
            cell.font = self._linked
        elif isinstance(value, Input):
            cell = self._cell(sheet, value.value, number_format if value.accepts else None)
            cell.fill = self._input_shade
            cell.protection = self._unlocked
            cell.alignment = self._right
        else:
            cell = self._cell(sheet, value, number_format)
        return cell

    def _cell(self, sheet: Any, value: Any, number_format: str | None = None) -> Any:
        make = self._openpyxl.cell.WriteOnlyCell
        if isinstance(value, Formula):
            cell = make(sheet, f"={value.text}")
            cell.number_format = "#,##0.0000"
            return cell
        cell = make(sheet, value := as_written(value))
        if isinstance(value, str):
            cell.data_type = "s"  # Whatever it starts with.
            cell.number_format = "@"
            if len(value) > _WIDEST:
                cell.alignment = self._wrapped
                cell.number_format = "General"  # Excel shows a long text of the other kind as ###.
        elif number_format and isinstance(value, float):
            is_tiny = 0 < abs(value) < 1e-3 and "%" not in number_format
            cell.number_format = "0.000E+00" if is_tiny else number_format
        elif number_format and type(value) is int:
            cell.number_format = "#,##0"
        return cell


def as_written(value: Any) -> Any:
    """Give what a cell holds of a value: text that XML allows, and 15 digits of a number."""
    if isinstance(value := finite_or_text(value), str):
        text = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", "\ufffd", value)
        return _EXCEL_ESCAPE.sub("_x005F_", text)[:CELL_LENGTH]
    return float(f"{value:.15g}") if isinstance(value, float) else value


def _width(value: Any) -> int:
    if isinstance(value, Bold | Input):
        return max(_width(value.value), 14)
    if isinstance(value, Link):
        return len(value.sheet)
    return len(value) if isinstance(value, str) else 13 * (value is not None)


def _number_format(column: Sequence[Any]) -> str:
    """Give a column of large numbers two decimals, and any other four."""
    values = (x.value if isinstance(x, Input) else x for x in column)
    sizes = [abs(x) for x in values if isinstance(x, float) and math.isfinite(x)]
    is_large = sizes and statistics.median_low(sizes) >= 100
    return "#,##0.00" if is_large else "#,##0.0000"


def _margin_text(text: str) -> str:
    """Fit a text to a page's header or footer, where & starts a code."""
    return re.sub(r"[\x00-\x1f]", " ", as_written(text))[:100].replace("&", "&&")


def finite_or_text(value: Any) -> Any:
    """Leave NaN empty, and write an infinity as text."""
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def to_xlsx(document: Document) -> bytes:
    """Write a formatted sheet for each table."""
    book = Book(title=document.title)
    for name, grid in document.grids().items():
        book.add(book.free_name(name), grid)
    return book.content()
