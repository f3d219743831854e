"""Parquet files and folders, with one schema and with exact integers."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from hglm.errors import FileError, require
from hglm.formula.frame import with_signed_codes
from hglm.tables.unpacking import refusing

PARQUET_MARK = b"PAR1"
_UNNAMED_INDEX = ("__index_level_", "__null_dask_index__")


def open_dataset(path: Path) -> Any:
    """Open a folder as an Arrow dataset, in types that hold every file's values."""
    arrow = require("pyarrow", "files")
    datasets = require("pyarrow.dataset", "files")
    with refusing(f"{path.name} cannot be read as Parquet"):
        files = _files(path)
        schemas = list(map(_schema, files))
        for file, schema in zip(files, schemas, strict=True):
            if differing := set(schema.names) ^ set(schemas[0].names):
                raise FileError(
                    f"{file} differs from earlier files in the columns {sorted(differing)}."
                )
        options = {"format": "parquet", "partitioning": "hive", "partition_base_dir": str(path)}
        dataset = datasets.dataset(files, **options)
        if all(schema.equals(schemas[0]) for schema in schemas):
            return dataset
        schema = arrow.unify_schemas([dataset.schema, *schemas], promote_options="permissive")
        # What pandas noted of the first file's types does not hold for the others.
        return datasets.dataset(files, schema.remove_metadata(), **options)


def _files(folder: Path) -> list[str]:
    """List the data files, part.2 before part.10. Names that begin with . or _ are for tools."""
    found = [
        path
        for path in folder.rglob("*")
        if path.is_file() and not any(x[0] in "._" for x in path.relative_to(folder).parts)
    ]
    named = [path for path in found if path.suffix in (".parquet", ".parq", ".pq")]
    if not found:
        raise FileError(f"{folder} holds no files that end in .parquet.")
    return sorted(
        map(str, named or found), key=lambda x: re.sub(r"\d+", lambda n: n[0].zfill(20), x)
    )


def _schema(file: str) -> Any:
    with refusing(f"{file} cannot be read as Parquet"):
        return require("pyarrow.parquet", "files").read_schema(file)


def read_parquet(source: Path | bytes, name: str) -> pd.DataFrame:
    """Read a folder, or a file's bytes."""
    arrow = require("pyarrow", "files")
    with refusing(f"{name} cannot be read as Parquet"):
        if isinstance(source, Path):
            return to_pandas(open_dataset(source).to_table())
        parquet = require("pyarrow.parquet", "files")
        return to_pandas(parquet.ParquetFile(arrow.BufferReader(source)).read())


def each_part(path: Path) -> Iterator[Any]:
    """Give a folder's rows as Arrow tables of one schema, with a named index as columns."""
    arrow = require("pyarrow", "files")
    dataset = open_dataset(path)
    names = [x for x in dataset.schema.names if not x.startswith(_UNNAMED_INDEX)]
    yield dataset.schema.empty_table().select(names).replace_schema_metadata()
    with refusing(f"{path.name} cannot be read as Parquet"):
        for batch in dataset.to_batches(names, batch_readahead=1, fragment_readahead=1):
            yield arrow.Table.from_batches([batch]).replace_schema_metadata()


def to_pandas(table: Any) -> pd.DataFrame:
    """Convert an Arrow table. Integers with gaps stay integers, because floats merge long ids."""
    arrow = require("pyarrow", "files")
    for position, field in enumerate(table.schema):
        column = with_signed_codes(table[position])
        table = table.set_column(position, field.with_type(column.type), column)
    frame = table.to_pandas()
    for name, column in zip(table.column_names, table.columns, strict=True):
        if arrow.types.is_integer(column.type) and column.null_count:
            values = pd.arrays.IntegerArray(
                column.fill_null(0).to_numpy().copy(), column.is_null().to_numpy()
            )
            if name in frame.columns:
                frame[name] = values
            elif frame.index.names == [name]:
                frame.index = pd.Index(values, name=name)
    return frame
