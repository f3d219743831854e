"""The hidden sheet: the saved tariff, and what every cell held when it was written."""

import base64
import datetime
import json
import textwrap
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from hglm.errors import FileError, require
from hglm.report.document import Grid
from hglm.report.sheets import CELL_LENGTH, Bold, Formula, Input, Link, as_written

RECORD = "hglm"
#: It changes whenever the sheets that are read back change their layout.
_MARK = "hglm tariff workbook, layout 1. Do not change this sheet."
_MOST_BYTES = 2**30
# A spreadsheet keeps 15 digits, which its arithmetic may disturb in the last two.
_DIGITS = 13
#: In a snapshot, the first of a pair whose second is what a yellow cell held.
EDITABLE = "editable"

Snapshot = list[list[Any]]


@dataclass(frozen=True)
class Record:
    """What a workbook knows of itself.

    Attributes
    ----------
    saved : str or None
        The text that `Tariff.save` writes. If there is none, `why_not` gives the reason.
    table_sheets : list of str
        The sheets of `tables_with_sheets`, in its order.
    snapshots : dict
        By sheet, its header and rows, with each cell as `comparable` gives it.
    """

    saved: str | None
    why_not: str
    table_sheets: list[str]
    snapshots: dict[str, Snapshot]

    def lines(self) -> list[str]:
        """Give the hidden sheet's cells. zlib's checksum shows any damage to them."""
        packed = base64.b32encode(zlib.compress(json.dumps(vars(self)).encode())).decode()
        return [_MARK, *(packed[k : k + CELL_LENGTH] for k in range(0, len(packed), CELL_LENGTH))]

    @classmethod
    def read(cls, lines: Iterable[Any], name: str) -> "Record":
        """Undo `lines`, for the file of some name."""
        mark, *packed = [line for line in lines if line is not None] or [None]
        if mark != _MARK:
            raise FileError(
                f"{name} is not a tariff's workbook from this release of hglm, or its hidden sheet "
                f"{RECORD!r} was removed. Export the tariff again. For data, use read_table."
            )
        try:
            unpacker = zlib.decompressobj()
            record = cls(
                **json.loads(unpacker.decompress(base64.b32decode("".join(packed)), _MOST_BYTES))
            )
            snapshots = {
                sheet: [list(map(_with_tuples, row)) for row in rows]
                for sheet, rows in record.snapshots.items()
            }
        except (ValueError, TypeError, AttributeError, RecursionError, zlib.error):
            raise FileError(
                f"In {name}, the hidden sheet {RECORD!r} is damaged. Export the tariff again."
            ) from None
        return cls(record.saved, record.why_not, record.table_sheets, snapshots)


def snapshot(grid: Grid) -> Snapshot:
    """Give the header and the rows as they will be read, unless they are edited."""

    def of_cell(value: Any) -> Any:
        if isinstance(value, Input):
            return EDITABLE, of_cell(value.value)
        if isinstance(value, Bold):
            return of_cell(value.value)
        if isinstance(value, Formula):
            return comparable(f"={value.text}", is_formula=True)
        return comparable(as_written(value.sheet if isinstance(value, Link) else value))

    return [list(map(of_cell, row)) for row in (grid.header, *grid.rows)]


def comparable(value: Any, is_formula: bool = False) -> Any:
    """Leave out of a cell's value what a spreadsheet may change of its own accord.

    Text and numbers stay so, and a blank is None. Anything else is a pair of its kind and a text.
    """
    if is_formula:
        flag = {"=TRUE()": True, "=FALSE()": False}.get(value)  # As LibreOffice stores them.
        return ("formula", _arithmetic(value)) if flag is None else comparable(flag)
    if isinstance(value, bool):
        return "flag", str(value).upper()
    if isinstance(value, int | float):
        return float(value if value % 1 == 0 else f"{value:.{_DIGITS}g}")
    if isinstance(value, datetime.datetime):
        second = (value + datetime.timedelta(milliseconds=500)).replace(microsecond=0)
        return "date", str(second).removesuffix(" 00:00:00")
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return "date", str(value)
    if not value:
        return None
    text = str(value).replace("x005F_", "").replace("_x000D_", "\r").replace("_x000d_", "\r")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def described(value: Any) -> str:
    """Say what a comparable value is."""
    if isinstance(value, tuple):
        return "a formula" if value[0] == "formula" else value[1]
    if isinstance(value, str):
        return repr(value if len(value) < 60 else textwrap.shorten(value, 60))
    return "nothing" if value is None else f"{value:.{_DIGITS}g}"


def _arithmetic(formula: str) -> str:
    """Give a formula's operators and numbers. Spreadsheets respell and move all else in it."""
    formulas = require("openpyxl.formula.tokenizer", "excel")
    try:
        tokens = formulas.Tokenizer(formula).items
    except (formulas.TokenizerError, IndexError):
        return formula
    return " ".join(
        f"{float(token.value):.6g}" if token.subtype == "NUMBER" else token.value
        for token in tokens
        if token.subtype == "NUMBER" or token.type == "OPERATOR-INFIX"
    )


def _with_tuples(value: Any) -> Any:
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value
