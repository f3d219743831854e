"""A document as a file, in the format that its extension names."""

import csv
import io
import json
import math
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from hglm.errors import ModelError, require
from hglm.report.document import Document
from hglm.report.markup import to_html, to_markdown, to_tex

# Excel's 2²⁰ rows on a sheet, less the header.
_SHEET_ROWS = 1_048_575
# Excel reads _x0041_ as "A", unless the first underscore is itself written in that way.
_EXCEL_ESCAPE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")


def write_whole(path: Any, content: str | bytes) -> None:
    """Write a file, or leave the earlier one as it was."""
    with whole_file(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


@contextmanager
def whole_file(path: Any) -> Iterator[BinaryIO]:
    """Open a draft, which takes the file's place once it is complete."""
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            yield file
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def inert(value: Any) -> Any:
    """Keep a spreadsheet from reading CSV text as a formula, by a leading apostrophe."""
    risky = isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value)
    return f"'{value}" if risky and not re.fullmatch(r"[-+]?\d+(\.\d+)?", value) else value


def to_csv(document: Document) -> str:
    """Write every number on a line of its own, under its table, row and column."""
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(["table", "row", "column", "value"])
    for name, grid in document.grids().items():
        for row in grid.rows:
            stub = ":".join(filter(None, row[: grid.stubs]))
            for column, value in zip(grid.header[grid.stubs :], row[grid.stubs :], strict=True):
                writer.writerow(map(inert, (name, stub, column, _finite(value))))
    return "\ufeff" + out.getvalue()  # The mark tells Excel that this is UTF-8.


def to_json(document: Document) -> str:
    """Write the facts, the notes, and each table as its columns and rows."""
    tables = {
        name: {"columns": grid.header, "rows": [list(map(_finite, row)) for row in grid.rows]}
        for name, grid in list(document.grids().items())[1:]
    }
    facts = {name: _finite(value) for name, value in document.facts.items()}
    content = {
        "title": document.title,
        "facts": facts,
        "notes": list(document.notes),
        "tables": tables,
    }
    return json.dumps(content, ensure_ascii=False, allow_nan=False, default=lambda x: x.item())


def to_xlsx(document: Document) -> bytes:
    """Write a formatted sheet for each table."""
    openpyxl = require("openpyxl", "excel")
    book = openpyxl.Workbook(write_only=True)
    styles = openpyxl.styles
    taken = set[str]()
    bold = styles.Font(bold=True)
    shade = styles.PatternFill("solid", fgColor="DDE4EE")

    def make_cell(sheet: Any, value: Any, head: bool = False) -> Any:
        if isinstance(value := _finite(value), str):
            value = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", "\ufffd", value)
            value = _EXCEL_ESCAPE.sub("_x005F_", value)
        out = openpyxl.cell.WriteOnlyCell(sheet, value)
        if isinstance(value, str):
            # Text, whatever it starts with.
            out.data_type = "s"
            out.number_format = "@"
        elif isinstance(value, float):
            size = abs(value)
            out.number_format = (
                "0.000E+00" if 0 < size < 1e-3 else "#,##0.0000" if size < 1e3 else "#,##0.00"
            )
        if head:
            out.font = bold
            out.fill = shade
        return out

    for name, grid in document.grids().items():
        for lo in range(0, len(grid.rows), _SHEET_ROWS):
            sheet = book.create_sheet(_sheet_name(name, taken))
            sheet.freeze_panes = "A2"
            for k, column in enumerate(zip(grid.header, *grid.rows[:500], strict=True), 1):
                width = max(len(x) if isinstance(x, str) else 12 for x in column)
                sheet.column_dimensions[openpyxl.utils.get_column_letter(k)].width = min(
                    width + 2, 70
                )
            sheet.append([make_cell(sheet, x, head=True) for x in grid.header])
            for row in grid.rows[lo : lo + _SHEET_ROWS]:
                sheet.append([make_cell(sheet, x) for x in row])
    book.save(out := io.BytesIO())
    return out.getvalue()


def _sheet_name(title: str, taken: set[str]) -> str:
    """Fit a title to Excel's rules: 31 characters, few signs, no two alike."""
    base = re.sub(r"[\[\]:*?/\\'\x00-\x1f]", " ", _EXCEL_ESCAPE.sub(" ", title))
    names = (base[:31] if k == 1 else f"{base[:26]} {k}" for k in range(1, 10_000))
    taken.add((name := next(x for x in names if x.casefold() not in taken)).casefold())
    return name


def _finite(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


WRITERS: dict[str, Callable[[Document], str | bytes]] = {
    ".html": to_html,
    ".xlsx": to_xlsx,
    ".csv": to_csv,
    ".json": to_json,
    ".md": to_markdown,
    ".tex": to_tex,
}


def writer_for(path: Any) -> Callable[[Document], str | bytes]:
    """Choose a format by the file's extension."""
    if (suffix := Path(path).suffix.lower()) not in WRITERS:
        raise ModelError(
            f"Cannot export to {str(path)!r}: the extension must be one of {', '.join(WRITERS)}."
        )
    return WRITERS[suffix]
