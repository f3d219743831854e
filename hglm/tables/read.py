"""From a file to a data frame: its kind, its header and its columns' types."""

import gzip
import io
import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hglm.errors import DataWarning, FileError, require, warn
from hglm.formula.frame import LOOSE_NAMES, suggestion
from hglm.formula.labels import fold
from hglm.tables import cells
from hglm.tables.numbers import typed

_TOTAL = re.compile(r"(grand |sub)?(total|totaal|totale|totals|sum|summe|gesamt|somme)\W*", re.I)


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
    """Read a CSV, xlsx or Parquet file, gzipped or not, as spreadsheets and people save it.

    Codes keep their leading zeros, and "NA" in a text column stays a label. Formulas match the
    frame's column names whatever their letter case and spacing. Where the file is ambiguous, the
    error names the option that settles it.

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
    if decimal not in (None, ".", ",") or (sep is not None and len(sep) != 1):
        raise FileError("decimal= takes '.' or ',', and sep= one character.")
    path, text = Path(path).expanduser(), [text] if isinstance(text, str) else text
    content = b"" if path.is_dir() else _unpacked(path)
    if path.is_dir() or content.startswith(b"PAR1"):
        require("pyarrow", "files")
        try:
            table = pd.read_parquet(io.BytesIO(content) if content else path)
        except (OSError, ValueError) as error:
            raise FileError(f"{path.name} cannot be read as Parquet: {error}") from None
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError(f"{path.name} is an old or a protected workbook. Save it as .xlsx or .csv.")
    else:
        if content.startswith(b"PK\x03\x04"):
            grid = cells.from_workbook(content, path.name, sheet)
        else:
            grid, sep = cells.from_text(
                cells.decode(content, path.name, encoding), path.name, sep, header
            )
        table = _under_header(grid, path.name, header)
        for name in text:
            if fold(name) not in map(fold, table):
                raise FileError(f"text= names no column: {name!r}.{suggestion(name, list(table))}")
        table = typed(
            table, decimal, sep, {name for name in table if fold(name) in map(fold, text)}
        )
    table.attrs[LOOSE_NAMES] = True
    return table


def _unpacked(path: Path) -> bytes:
    content = path.read_bytes()
    try:
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise FileError(f"{path.name} is a damaged gzip file: {error}") from None


def _under_header(grid: pd.DataFrame, name: str, header: int | None) -> pd.DataFrame:
    """Name the columns, and drop the title and the empty rows. The index holds row numbers."""
    filled = (grid != "").to_numpy()
    grid = grid.loc[filled.any(axis=1), filled.any(axis=0)]
    filled = filled[np.ix_(filled.any(axis=1), filled.any(axis=0))]
    if len(grid) < 2:
        raise FileError(f"{name} has no rows under a header.")
    if header is None:
        counts = filled[: cells.SAMPLE].sum(axis=1)
        # A title fills few cells. A header may leave one empty, above the row names.
        header = grid.index[np.argmax(counts >= max(np.median(counts) - 1, min(counts.max(), 2)))]
        if grid.loc[header].str.fullmatch(r"[-+]?[\d.,]*").all():
            raise FileError(
                f"Row {header} of {name} holds numbers, not names. Add a header, or give header=."
            )
    if header not in grid.index[:-1]:
        raise FileError(f"Row {header} of {name} is not a header with rows under it.")
    names = [" ".join(x.split()) or f"column_{k}" for k, x in enumerate(grid.loc[header], 1)]
    if twice := [x for x in names if names.count(x) > 1]:
        raise FileError(f"{name} has two columns named {twice[0]!r}. Rename one, or give header=.")
    body = grid.loc[grid.index > header]
    body = body[(body != grid.loc[header]).any(axis=1)]  # A header may repeat on every page.
    if len(body) and _TOTAL.fullmatch(next(x for x in body.iloc[-1] if x)):
        warn(
            f"The last row of {name} looks like a total, but is read as data. Remove it.",
            DataWarning,
        )
    return body.set_axis(names, axis=1)
