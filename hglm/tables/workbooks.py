"""A worksheet's cells as they are shown on screen."""

import datetime
import io
import re
import unicodedata
import zipfile
from bisect import bisect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from hglm.errors import FileError, require
from hglm.tables.assembly import Cells
from hglm.tables.header import TOP_ROWS, find_header
from hglm.tables.unpacking import ZIP_MARK, refusing

OLD_WORKBOOK_MARK = b"\xd0\xcf\x11\xe0"
_STYLES = "xl/styles.xml"
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(rb"<c ([^>]*)><f\b[^>]*?(?:/>|>[^<]*</f>)(?:<v>([^<]*)</v>)?")
_UNCOMPUTED = (
    "has formulas whose results were never saved (first in row {}). Open the workbook in a "
    "spreadsheet, and save it again."
)


class _Number(str):
    """The text of a cell that holds a number."""


@dataclass
class _Sheet:
    """A sheet's filled cells, so that its size does not depend on how far apart they are.

    Attributes
    ----------
    rows : dict
        The text by row, counted from one, and then by column.
    merged : list
        The merged ranges, as (top row, bottom row, column).
    uncomputed : list
        The (row, column) of each formula that lacks its result.
    """

    rows: dict[int, dict[int, str]]
    merged: list[tuple[int, int, int]]
    uncomputed: list[tuple[int, int]] = field(default_factory=list)


def read_workbook(content: bytes, name: str, sheet: str | int | None, header: int | None) -> Cells:
    """Read the sheet that is asked for, or the only one that holds a table."""
    archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(ZIP_MARK) else None
    if archive and not {"content.xml", "xl/workbook.bin"} & set(archive.namelist()):
        with refusing(f"{name} is not a readable xlsx workbook"):
            page = _from_xlsx(content, name, sheet)
    else:
        with refusing(f"{name} is a damaged or a protected workbook"):
            page = _from_other(content, name, sheet)
    rows = _as_shown(page)
    used = sorted(set().union(*rows.values()))
    grid = np.full((len(rows), len(used)), "", dtype=object)
    for position, row in enumerate(rows.values()):
        grid[position] = [row.get(column, "") for column in used]
    numbers = np.array(list(rows), dtype=int)
    top = islice(rows, TOP_ROWS + (header or 0))
    header = find_header({k: grid[n].tolist() for n, k in enumerate(top)}, name, header)
    faults: dict[int, str] = {}
    positions = {column: position for position, column in enumerate(used)}
    for number, column in page.uncomputed:
        if number > header and column in positions:
            faults.setdefault(positions[column], _UNCOMPUTED.format(number))
    names = grid[numbers == header][0]
    is_data = (numbers > header) & (grid != names).any(axis=1)  # A header may be repeated.
    columns = grid[is_data].T
    return Cells(
        [str(cell) for cell in names],
        [pd.Series(list(map(str, column)), dtype=object) for column in columns],
        numbers[is_data],
        stored={
            k: np.array([type(x) is _Number for x in cells]) for k, cells in enumerate(columns)
        },
        faults=faults,
    )


def _as_shown(page: _Sheet) -> dict[int, dict[int, str]]:
    """Blank the results that were never computed, and repeat a merged cell in each of its rows."""
    for number, column in page.uncomputed:
        page.rows.get(number, {}).pop(column, None)
    rows = {number: row for number, row in page.rows.items() if row}
    numbers = list(rows)
    for top, bottom, column in page.merged:
        text = rows.get(top, {}).get(column, "")
        for number in numbers[bisect(numbers, top) : bisect(numbers, bottom)]:
            rows[number][column] = text
    return rows


def _filled(rows: Iterable[Iterable[tuple[int, str]]]) -> dict[int, dict[int, str]]:
    """Keep the cells that show something, of rows that are given as pairs of column and text."""
    cells = ({column: text for column, text in row if text} for row in rows)
    return {number: row for number, row in enumerate(cells, 1) if row}


def _from_xlsx(content: bytes, name: str, sheet: str | int | None) -> _Sheet:
    openpyxl = require("openpyxl", "excel")
    file = _with_styles_in_place(content)
    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    pages = {page.title: page for page in book.worksheets}
    for page in pages.values():
        page.reset_dimensions()  # Some writers record a wrong size.

    def holds_table(title: str) -> bool:
        rows = pages[title].iter_rows(values_only=True)
        return pages[title].sheet_state == "visible" and _is_table(rows)

    page = pages[_choose(list(pages), holds_table, name, sheet)]
    rows = _filled(
        [(x.column, _text(x.value, x.number_format)) for x in row if x.value is not None]
        for row in page.iter_rows()
    )
    # openpyxl gives neither merged ranges nor formulas when it streams a sheet's values.
    archive = zipfile.ZipFile(file)
    markup = archive.read(page._worksheet_path)
    ranges = [openpyxl.utils.range_boundaries(x.decode()) for x in _MERGED.findall(markup)]
    formulas = _FORMULA.findall(markup)
    # Some writers save a zero for every result, and ask the spreadsheet to compute them.
    zeros = all(value == b"0" for _, value in formulas)
    stale = zeros and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    uncomputed = []
    for attributes, value in formulas:
        place = re.search(rb'\br="(\w+)"', attributes)
        if place and (stale or not (value or b't="str"' in attributes)):
            uncomputed.append(openpyxl.utils.coordinate_to_tuple(place[1].decode()))
    merged = [(top, bottom, left) for left, top, _, bottom in ranges]
    return _Sheet(rows, merged, uncomputed)


def _with_styles_in_place(content: bytes) -> io.BytesIO:
    """Copy the styles to the only place where openpyxl looks for them."""
    file = io.BytesIO(content)
    with zipfile.ZipFile(file, "a") as archive:
        names = archive.namelist()
        elsewhere = [x for x in names if re.search(r"styles?\d*\.xml$", x, re.I)]
        if elsewhere and _STYLES not in names:
            archive.writestr(_STYLES, archive.read(elsewhere[0]))
    return file


def _from_other(content: bytes, name: str, sheet: str | int | None) -> _Sheet:
    """Read xls, xlsb or ods."""
    calamine = require("python_calamine", "excel")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    # Charts and macros have sheets of their own, which hold no cells to read.
    pages = [x for x in book.sheets_metadata if x.typ == calamine.SheetTypeEnum.WorkSheet]
    visible = {x.name for x in pages if x.visible == calamine.SheetVisibleEnum.Visible}

    def holds_table(title: str) -> bool:
        return title in visible and _is_table(
            book.get_sheet_by_name(title).to_python(nrows=TOP_ROWS)
        )

    page = book.get_sheet_by_name(_choose([x.name for x in pages], holds_table, name, sheet))
    rows = _filled(enumerate(map(_text, row)) for row in page.to_python(skip_empty_area=False))
    ranges = page.merged_cell_ranges or []
    return _Sheet(rows, [(top + 1, bottom + 1, left) for (top, left), (bottom, _) in ranges])


def _choose(
    titles: Sequence[str], holds_table: Callable[[str], bool], name: str, sheet: str | int | None
) -> str:
    if not titles:
        raise FileError(f"{name} has no worksheet, and a chart cannot be read as a table.")
    if sheet is None:
        tables = list(filter(holds_table, titles)) or titles[:1]
        if len(tables) != 1:
            raise FileError(f"{name} has tables on the sheets {tables}. Choose one with sheet=.")
        return tables[0]
    if sheet in titles:
        return str(sheet)
    if str(sheet).isdigit() and int(sheet) < len(titles):
        return titles[int(sheet)]
    raise FileError(f"{name} has no worksheet {sheet!r}; it has {list(titles)}.")


def _is_table(rows: Any) -> bool:
    counts = [sum(x not in (None, "") for x in row) for row in islice(rows, TOP_ROWS)]
    return sum(count > 1 for count in counts) > 2


def _text(value: Any, number_format: str | None = None) -> str:
    """Write a cell. A code keeps the zeros that it shows."""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    if value is None:
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return unicodedata.normalize("NFC", str(value).replace("\x00", "").strip())
    if isinstance(value, float) and not (value.is_integer() and abs(value) < 1e15):
        return _Number(repr(value))
    # Two digits are how ages, months and hours are lined up.
    is_code = re.fullmatch("0{3,}", number_format or "")
    return _Number(str(int(value)).zfill(len(is_code[0]) if is_code else 0))
