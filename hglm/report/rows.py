"""Writing a long table that comes in parts."""

import sys
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from hglm.errors import ModelError, require
from hglm.report.export import inert, whole_file


def is_parquet(path: str | None) -> bool:
    """Tell an output's format by its ending. With no path, it is text."""
    suffix = ".csv" if path is None else Path(path).suffix.lower()
    if suffix not in (".csv", ".tsv", ".txt", ".parquet"):
        raise ModelError(f"{path} must end in .csv or .parquet.")
    return suffix == ".parquet"


def write_rows(parts: Iterable[Any], path: str | None) -> None:
    """Write data frames as text or Parquet, or Arrow tables of one schema as Parquet."""
    if is_parquet(path):
        with whole_file(path) as file:
            _write_parquet(iter(parts), file)
    else:
        sep = "\t" if str(path).lower().endswith(".tsv") else ","
        write_text(_as_csv(parts, sep), path)


def write_text(parts: Iterable[str], path: str | None) -> None:
    """Write a file whole or not at all; with no path, write to standard output."""
    if path is None:
        sys.stdout.writelines(parts)
    else:
        with whole_file(path) as file:
            file.writelines(text.encode() for text in parts)


def _as_csv(parts: Iterable[pd.DataFrame], sep: str) -> Iterator[str]:
    for k, part in enumerate(parts):
        texts = [name for name, dtype in part.dtypes.items() if dtype.kind not in "biuf"]
        part = part.assign(**{name: part[name].astype(object).map(inert) for name in texts})
        part = part.rename(columns=inert)
        yield part.to_csv(sep=sep, index=False, header=not k, lineterminator="\n")


def _write_parquet(parts: Iterator[Any], file: BinaryIO) -> None:
    parquet = require("pyarrow.parquet", "files")
    tables = map(_as_arrow, parts)
    first = next(tables)
    with parquet.ParquetWriter(file, first.schema) as writer:
        for table in chain([first], tables):
            if len(table):
                writer.write_table(table)


def _as_arrow(part: Any) -> Any:
    if not isinstance(part, pd.DataFrame):
        return part
    if len(twice := part.columns[part.columns.duplicated()]):
        raise ModelError(f"Parquet cannot hold two columns named {twice[0]!r}. Write a .csv file.")
    return require("pyarrow", "files").Table.from_pandas(part, preserve_index=False)
