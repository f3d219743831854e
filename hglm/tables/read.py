"""From a file to a data frame, whatever its kind."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from hglm.errors import DataWarning, FileError, warn
from hglm.formula.frame import FAULTS, LOOSE_NAMES
from hglm.tables.assembly import assemble
from hglm.tables.delimited import read_delimited
from hglm.tables.encoding import as_utf8
from hglm.tables.layout import Layout, find_layout
from hglm.tables.packages import read_package_file
from hglm.tables.parquet import PARQUET_MARK, read_parquet
from hglm.tables.unpacking import ZIP_MARK, unpacked
from hglm.tables.workbooks import OLD_WORKBOOK_MARK, read_workbook


@dataclass(frozen=True)
class Source:
    """A table and, if it came from a text file, how that was written."""

    table: pd.DataFrame
    layout: Layout | None = None
    decimal: str = "."


def read_table(
    path: Any,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    text: Sequence[str] = (),
) -> pd.DataFrame:
    """Read a text, Excel, Parquet, SAS, Stata, SPSS or R file, detecting its format.

    The file may be compressed. Codes keep their leading zeros, and "NA" in a text column stays a
    label. Formulas match the frame's column names whatever their letter case and spacing.

    A column that is ambiguous, or has stray cells, is kept as text with a warning. If you use it in
    a model, the error tells you which option to give so that it is read correctly.

    Parameters
    ----------
    path : str or Path
        The file, or a folder of Parquet files.
    sheet : str or int, optional
        The worksheet's name or position from zero, if several hold a table.
    encoding : str, optional
        The text's encoding, if it is neither Unicode nor the Windows code page that is guessed.
    sep : str, optional
        The separator of the fields.
    decimal : {".", ","}, optional
        The decimal mark. The other one then separates thousands.
    header : int, optional
        The row of the column names, counted from one.
    text : list of str
        Columns to keep as text, whatever they look like.

    Returns
    -------
    DataFrame
    """
    table = read_source(
        path, sheet=sheet, encoding=encoding, sep=sep, decimal=decimal, header=header, text=text
    ).table
    # Said now too, because a merge or a new name parts a column from the note of its fault.
    for fault in table.attrs.get(FAULTS, {}).values():
        warn(f"{fault} Until then, a model cannot use this column.", DataWarning)
    return table


def read_source(
    path: Any,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    text: Sequence[str] = (),
) -> Source:
    """Read as `read_table` does, but leave faulty columns unmentioned until a model uses them."""
    if decimal not in (None, ".", ",") or (sep is not None and (len(sep) != 1 or sep in '"\r\n\0')):
        raise FileError("decimal= takes '.' or ',', and sep= one character.")
    path = Path(path).expanduser()
    name = path.name
    text = [text] if isinstance(text, str) else text
    content = b"" if path.is_dir() else unpacked(path)
    if path.is_dir() or content.startswith(PARQUET_MARK):
        source = Source(read_parquet(content or path, name))
    elif content.startswith((ZIP_MARK, OLD_WORKBOOK_MARK)):
        table, _ = assemble(read_workbook(content, name, sheet, header), name, decimal, text)
        source = Source(table)
    elif (found := read_package_file(content, name, encoding)) is not None:
        source = Source(found)
    else:
        content = as_utf8(content, name, encoding)
        layout = find_layout(content, name, sep, header)
        table, mark = assemble(read_delimited(layout, decimal, text), name, decimal, text)
        source = Source(table, layout, mark)
    source.table.attrs[LOOSE_NAMES] = True
    return source
