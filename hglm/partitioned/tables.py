"""Opening a folder as a Dask DataFrame, and predicting for one."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hglm.errors import DataError, require
from hglm.formula.frame import LOOSE_NAMES, is_partitioned
from hglm.tables.parquet import open_dataset


def open_folder(path: Path) -> Any:
    """Open a folder of Parquet files, whose names match as those of `read_table` do."""
    dataframe = require("dask.dataframe", "dask")
    arrow = require("pyarrow", "dask")
    dataset = open_dataset(path)
    # As floats, which Dask makes of integers with gaps, long ids would merge.
    types = {arrow.int64(): pd.Int64Dtype(), arrow.uint64(): pd.UInt64Dtype()}
    options = {} if dataset.schema.metadata else {"dataset": {"schema": dataset.schema}}
    table = dataframe.read_parquet(path, arrow_to_pandas={"types_mapper": types.get}, **options)
    vars(table)[LOOSE_NAMES] = True
    return table


def outline(table: Any) -> pd.DataFrame:
    """Give a table with the same columns and no rows."""
    if not hasattr(table, "columns") or table.ndim != 2:
        raise DataError(f"The data must be a Dask DataFrame, not a {type(table).__name__}.")
    empty = pd.DataFrame(columns=table.columns, dtype=float)
    empty.attrs = {LOOSE_NAMES: True} if LOOSE_NAMES in vars(table) else {}
    return empty


def check_options(options: Mapping[str, Any], numbers: bool) -> None:
    """Refuse a value for each row, which could not be divided among the partitions."""
    for name, value in options.items():
        single = numbers and not is_partitioned(value) and np.ndim(value) == 0
        if not (value is None or isinstance(value, str) or single):
            raise DataError(f"With a Dask DataFrame, {name}= takes the name of a column.")


def predict_lazily(predict: Callable[[Any], Any], table: Any, options: Mapping[str, Any]) -> Any:
    """Give Dask's form of some predictions. An absent column is an error at once."""
    check_options(options, numbers=True)
    return table.map_partitions(predict, meta=predict(outline(table)))
