"""Writing a long table that comes in parts."""

import sys
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from hglm.errors import ModelError, require
from hglm.report.export import inert, whole_file


def write_rows(parts: Iterable[pd.DataFrame], path: str | None) -> None:
    """Write a .csv or .parquet file whole or not at all; with no path, CSV to standard output."""
    if path is None:
        sys.stdout.writelines(_as_csv(parts))
    elif (suffix := Path(path).suffix.lower()) not in (".csv", ".parquet"):
        raise ModelError(f"{path} must end in .csv or .parquet.")
    else:
        with whole_file(path) as file:
            if suffix == ".csv":
                file.writelines(text.encode() for text in _as_csv(parts))
            else:
                _write_parquet(iter(parts), file)


def _as_csv(parts: Iterable[pd.DataFrame]) -> Iterator[str]:
    for k, part in enumerate(parts):
        texts = [name for name, dtype in part.dtypes.items() if dtype.kind not in "biuf"]
        part = part.assign(**{name: part[name].astype(object).map(inert) for name in texts})
        yield part.rename(columns=inert).to_csv(index=False, header=not k, lineterminator="\n")


def _write_parquet(parts: Iterator[pd.DataFrame], file: BinaryIO) -> None:
    arrow = require("pyarrow", "files")
    parquet = require("pyarrow.parquet", "files")
    schema = arrow.Schema.from_pandas(first := next(parts), preserve_index=False)
    for k, field in enumerate(schema):
        if arrow.types.is_dictionary(field.type):  # A later part may have more categories.
            wide = arrow.dictionary(arrow.int32(), field.type.value_type, field.type.ordered)
            schema = schema.set(k, field.with_type(wide))
    with parquet.ParquetWriter(file, schema) as writer:
        for part in chain([first], parts):
            writer.write_table(arrow.Table.from_pandas(part, schema, preserve_index=False))
