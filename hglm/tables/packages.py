"""The data files of SAS, Stata, SPSS and R."""

import io
import re
import tempfile
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from hglm.errors import FileError, require
from hglm.tables.header import column_name
from hglm.tables.unpacking import refusing


def read_package_file(content: bytes, name: str, encoding: str | None) -> pd.DataFrame | None:
    """Read a statistical package's file, or give None if it is none."""
    readers: list[tuple[str, bytes, Callable[[bytes, str | None], Any]]] = [
        ("Stata", rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\x00", _from_stata),
        ("SAS", rb"\x00{12}\xc2\xea\x81\x60", _from_sas),
        ("SAS transport", rb"HEADER RECORD\*{7}LIB", _from_transport),
        ("SPSS", rb"\$FL[23]@\(#\)", _from_spss),
        ("SPSS portable", rb"(?s).{456,466}SPSSPORT", _from_portable),
        ("R", rb"(RDX[23]\n)?X\n\x00\x00\x00[\x02\x03]", _from_r),
    ]
    for kind, mark, read in readers:
        if re.match(mark, content):
            with refusing(f"{name} cannot be read as a file of {kind}"):
                table = _tidy(read(content, encoding))
            if table.empty:
                raise FileError(f"{name} has no rows.")
            return table
    return None


def _from_stata(content: bytes, encoding: str | None) -> pd.DataFrame:
    table = pd.read_stata(io.BytesIO(content), convert_categoricals=False, preserve_dtypes=False)
    try:
        labelled = pd.read_stata(io.BytesIO(content), order_categoricals=False)
    except ValueError:  # Several codes of some column share a label, so all stay codes.
        return table
    return _with_labels(table, labelled)


def _from_sas(content: bytes, encoding: str | None) -> pd.DataFrame:
    # pandas loses the names of some files' columns.
    return _by_readstat("read_sas7bdat", content, encoding=encoding)[0]


def _from_transport(content: bytes, encoding: str | None) -> pd.DataFrame:
    # pandas reads a zero in these files as 5e-79.
    return _by_readstat("read_xport", content, encoding=encoding)[0]


def _from_spss(content: bytes, encoding: str | None) -> pd.DataFrame:
    return _with_spss_labels(*_by_readstat("read_sav", content, encoding=encoding))


def _from_portable(content: bytes, encoding: str | None) -> pd.DataFrame:
    # Such a file has its own table of characters.
    return _with_spss_labels(*_by_readstat("read_por", content))


def _with_spss_labels(table: pd.DataFrame, about: Any) -> pd.DataFrame:
    return _with_labels(table, require("pyreadstat", "stats").set_value_labels(table, about))


def _by_readstat(function: str, content: bytes, **options: Any) -> Any:
    read = getattr(require("pyreadstat", "stats"), function)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(content)
        return read(str(path), **options)


def _with_labels(table: pd.DataFrame, labelled: pd.DataFrame) -> pd.DataFrame:
    """Take the labels of columns whose every value has one. A label for 99 leaves ages numeric."""
    for name, column in labelled.items():
        if isinstance(column.dtype, pd.CategoricalDtype) and all(
            isinstance(label, str) for label in column.cat.categories
        ):
            table[name] = column
    return table


def _from_r(content: bytes, encoding: str | None) -> pd.DataFrame:
    rdata = require("rdata", "stats")
    extension = ".rda" if content.startswith(b"RDX") else ".rds"
    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(pd.Series(days, dtype=float), unit="D").array,
        "POSIXct": lambda x, _: pd.to_datetime(pd.Series(x, dtype=float), unit="s", utc=True).array,
        "integer64": _from_integer64,
    }
    for kind in ("tbl_df", "spec_tbl_df", "grouped_df", "data.table"):
        constructors[kind] = constructors["data.frame"]
    constructors["IDate"] = constructors["Date"]
    parsed = rdata.parser.parse_data(content, extension=extension)
    found = rdata.conversion.convert(parsed, constructors, default_encoding=encoding or "utf-8")
    objects = found if extension == ".rda" else {"": found}
    tables = [str(name) for name, x in objects.items() if isinstance(x, pd.DataFrame)]
    if len(tables) != 1:
        raise FileError(
            f"The R file holds {len(tables)} data frames. Save the one to read with saveRDS."
        )
    return objects[tables[0]].reset_index(drop=True)


def _from_integer64(floats: Any, _: Any) -> Any:
    """Read the ids of the bit64 package, which keeps an integer's bits in a float."""
    integers = floats.astype("<f8").view("<i8")
    return pd.arrays.IntegerArray(integers, integers == -(2**63))


def _tidy(table: pd.DataFrame) -> pd.DataFrame:
    """Compose accents, trim text, and make blank text missing, as these packages mean it."""
    table = table.rename(columns=lambda name: column_name(str(name)))
    for name, column in table.items():
        if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
            table[name] = column.astype(object).map(_trimmed, na_action="ignore")
    return table


def _trimmed(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    return unicodedata.normalize("NFC", cell.strip()) or None
