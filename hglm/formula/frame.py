"""The user's table, converted at the door, and only in the columns that are used."""

import copy
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_bool_dtype, is_integer_dtype, is_numeric_dtype

from hglm._typing import Bools, Floats, Ints
from hglm.errors import DataError, FileError, FormulaError, require
from hglm.families import nearest
from hglm.formula.arithmetic import arithmetic_tree, calculate, names_in
from hglm.formula.labels import Labels, check_exact, composed, fold, listed

_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


# A key of DataFrame.attrs: the names come from a file, so their case and spacing do not count.
LOOSE_NAMES = "hglm_loose_names"
# Another: by name, why a file's column was left as text. Converting the column mends it.
FAULTS = "hglm_faults"


class Frame:
    """Columns by name: numbers as NumPy arrays, and everything else as `Labels`.

    Attributes
    ----------
    names : list
        All columns of the input.
    volume : array or None
        Each selected row's exposure times its weight, where transforms may learn from that.
    """

    def __init__(self, data: Any) -> None:
        if isinstance(data, Frame):  # What it has read need not be read again.
            vars(self).update(vars(data))
            return
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        self.names, self._index = _outline(data)
        self._data = data
        self._loose = isinstance(data, pd.DataFrame) and LOOSE_NAMES in data.attrs
        self.volume: Floats | None = None
        self._rows: Ints | None = None
        self._read: dict[str, tuple[Any, Bools | None]] = {}
        #: By name, columns of the selected rows; and under a name in a tuple, the same as labels.
        self._selected: dict[Any, Any] = {}

    @classmethod
    def of_columns(cls, columns: Mapping[str, Any], gaps: Mapping[str, Bools], n: int) -> "Frame":
        """Take n rows of columns that another frame has read, and the missing rows of any."""
        frame = cls(pd.DataFrame(index=pd.RangeIndex(n)))
        frame.names = list(columns)
        frame._data = columns
        frame._read = {name: (values, gaps.get(name)) for name, values in columns.items()}
        return frame

    def __len__(self) -> int:
        return len(self._index if self._rows is None else self._rows)

    @property
    def index(self) -> pd.Index:
        """The labels of the rows that are selected."""
        return self._index if self._rows is None else self._index[self._rows]

    def select(self, keep: Bools) -> "Frame":
        """Keep some rows. Columns are copied only when they are asked for."""
        return self if keep.all() else self.take(np.flatnonzero(keep))

    def with_numbers(self, name: str, values: Floats) -> "Frame":
        """Give the same rows, of which none is selected yet, with other numbers in one column."""
        other = copy.copy(self)
        missing = np.isnan(values)
        other._read = self._read | {name: (values, missing if missing.any() else None)}
        other._selected = {}
        return other

    def filled(self, name: str, number: float) -> "Frame":
        """Give the same rows, with a number in place of one column's missing values."""
        values = as_numbers(*self._column(name), name)
        return self.with_numbers(name, np.where(np.isnan(values), number, values))

    def with_volume(self, volume: Floats | None) -> "Frame":
        """Give the same rows with their volumes."""
        other = copy.copy(self)
        other.volume = volume
        return other

    def row(self, position: int) -> "Frame":
        """Keep one row."""
        return self.take(np.array([position]))

    def table(self) -> Any:
        """Give the selected rows, with every column, as a table of the input's own kind."""
        if self._rows is None:
            return self._data
        if isinstance(self._data, Mapping):
            columns = {k: _from_dict(x, self._index, k) for k, x in self._data.items()}
            return {name: _rows_of(column, self._rows) for name, column in columns.items()}
        return _rows_of(self._data, self._rows)

    def take(self, positions: Ints) -> "Frame":
        """Keep some rows, in any order."""
        other = copy.copy(self)
        other._rows = positions if self._rows is None else self._rows[positions]
        other._selected = {}
        other.volume = None if self.volume is None else self.volume[positions]
        return other

    def __getitem__(self, name: str) -> Any:
        if name not in self._selected:
            values = self._column(name)[0]
            self._selected[name] = values if self._rows is None else values[self._rows]
        return self._selected[name]

    def missing(self, name: str) -> Bools | None:
        """Tell which rows lack a value; None if none of the input's does."""
        gaps = self._column(name)[1]
        return gaps if gaps is None or self._rows is None else gaps[self._rows]

    def gaps(self, names: Iterable[str]) -> dict[str, Bools]:
        """Give the missing rows of those among some columns that have any."""
        found = {name: self.missing(name) for name in names}
        return {name: rows for name, rows in found.items() if rows is not None and rows.any()}

    def lacking(self, names: Iterable[str]) -> Bools:
        """Mark the rows that lack a value in any of some columns."""
        return reduce(np.logical_or, self.gaps(names).values(), np.zeros(len(self), dtype=bool))

    def having(self, names: Iterable[str]) -> "Frame":
        """Keep the rows that have all of some columns."""
        return self.select(~self.lacking(names))

    def labels(self, name: str) -> Labels:
        """Read a column as labels."""
        if (name,) not in self._selected:
            self._selected[name,] = self._as_labels(name)
        return self._selected[name,]

    def _as_labels(self, name: str) -> Labels:
        values = self[name]
        gaps = self.missing(name)
        if isinstance(values, Labels):
            return values
        complete = gaps is None or not gaps.any()
        present = Labels.of(values if gaps is None or complete else values[~gaps])
        if values.dtype.kind == "f" and _is_float32(self._data[self.find(name)[0]]):
            check_exact(present.levels, name, bits=24)
        if gaps is None or complete:
            return present
        codes = np.full(len(gaps), -1, dtype=np.int32)
        codes[~gaps] = present.codes
        return Labels(codes, present.levels)

    def numbers(self, name: str) -> Floats:
        """Read a column as floats, NaN where missing."""
        return as_numbers(self[name], self.missing(name), name)

    def vector(self, given: Any, what: str) -> Floats:
        """Read an option that is a column, arithmetic on some, a number, or an array."""
        if isinstance(given, str):
            tree = None if self.find(given) else arithmetic_tree(given)
            if what == "offset" and "(" in given and not (tree or self.find(given)):
                raise FormulaError(
                    f"The data have no column {given!r}, and offset= takes no functions. Add "
                    f"offset({given}) to the formula instead."
                )
            return calculate(tree, self.numbers) if tree else self.numbers(given)
        if isinstance(given, pd.Series) and len(given) == len(self):
            check_aligned(given, self.index, f"{what}=")
        shape = np.shape(given)
        if shape not in ((), (len(self),)):
            raise DataError(f"{what}= has shape {shape}, but the data have {len(self):,} rows.")
        values = as_numbers(*convert(given if shape else [given], what), what)
        return values if shape else np.full(len(self), values[0])

    def columns_of(self, option: str) -> list[str]:
        """List the columns that `vector` needs for a text."""
        tree = None if self.find(option) else arithmetic_tree(option)
        return names_in(tree) if tree else [option]

    def find(self, name: str) -> list[Any]:
        """List the columns that a name could mean."""
        exact = [x for x in self.names if x == name]
        if not exact and isinstance(name, str):
            exact = [x for x in self.names if isinstance(x, str) and composed(x) == composed(name)]
        return exact or [x for x in self.names if self._loose and fold(x) == fold(name)]

    def require(self, name: str) -> None:
        """Check that a column exists, once."""
        if len(found := self.find(name)) > 1:
            raise DataError(f"The data have {len(found)} columns named {name!r}.")
        if not found:
            raise FormulaError(f"The data have no column {name!r}.{suggestion(name, self.names)}")

    def _column(self, name: str) -> tuple[Any, Bools | None]:
        if name not in self._read:
            self.require(name)
            column = self._data[self.find(name)[0]]
            fault = self._loose and self._data.attrs.get(FAULTS, {}).get(column.name)
            if fault and column.dtype.kind == "O" and column.dtype != "category":
                raise FileError(fault)
            if isinstance(self._data, Mapping):
                column = _from_dict(column, self._index, name)
            self._read[name] = convert(column, name)
        return self._read[name]


def is_partitioned(data: Any) -> bool:
    """Tell whether this is a Dask table or column, without importing Dask."""
    return hasattr(type(data), "map_partitions")


def _outline(data: Any) -> tuple[list[Any], pd.Index]:
    """Give a table's column names and row labels, without reading its values."""
    if is_partitioned(data):
        raise DataError(
            "Only hglm.fit, predict and a tariff's rebalance take a Dask DataFrame. Call "
            ".compute() on it, or on a sample or a summary of it."
        )
    if isinstance(data, pd.DataFrame):
        return data.columns.tolist(), data.index
    if isinstance(data, Mapping):
        indexes = [x.index for x in data.values() if isinstance(x, pd.Series)]
        lengths = [len(x) for x in data.values() if _is_sequence(x)]
        return list(data), indexes[0] if indexes else pd.RangeIndex(lengths[0] if lengths else 1)
    for attribute in ("column_names", "columns"):
        if hasattr(data, "__len__") and hasattr(data, attribute):
            return list(getattr(data, attribute)), pd.RangeIndex(len(data))
    raise DataError(
        f"The data must be a table (pandas, polars, Arrow or a dict of columns), not "
        f"{type(data).__name__}."
    )


def _rows_of(values: Any, positions: Ints) -> Any:
    """Take rows of a table or a column by position."""
    if hasattr(values, "take"):  # pandas, NumPy and Arrow
        return values.take(positions)
    if type(values).__module__.startswith("polars"):
        return values[positions]
    return [values[position] for position in positions]


def _is_float32(column: Any) -> bool:
    kind = getattr(column, "dtype", getattr(column, "type", ""))
    return str(kind).lower() in ("float32", "float", "float[pyarrow]")


def _is_sequence(column: Any) -> bool:
    return hasattr(column, "__len__") and not np.isscalar(column) and getattr(column, "ndim", 1) > 0


def _from_dict(column: Any, index: pd.Index, name: str) -> Any:
    """Check that a column of a dict fits the others. A single value is repeated."""
    if not _is_sequence(column):
        return pd.Series(column, index=index)
    column = pd.Series(column) if isinstance(column, Mapping) else column
    if len(column) != len(index) or getattr(column, "ndim", 1) != 1:
        raise DataError(
            f"The columns do not make a table: {name!r} has shape {np.shape(column)}, but "
            f"another has {len(index):,} rows."
        )
    if isinstance(column, pd.Series):
        check_aligned(column, index, repr(name))
    return column


def check_aligned(values: pd.Series, index: pd.Index, what: str) -> None:
    """Refuse a Series whose rows may be in another order than the data's."""
    if not values.index.equals(index):
        raise DataError(
            f"{what} has another index than the data. Align it, or pass its .to_numpy()."
        )


def suggestion(name: str, names: list[Any]) -> str:
    """Suggest the nearest name, or list them."""
    known = {str(x).strip().lower(): x for x in names}
    near = nearest(name.lower(), known)
    return f" Did you mean {known[near]!r}?" if near else f" They have {listed(names, 12)}."


def convert(column: Any, name: str) -> tuple[Any, Bools | None]:
    """Give a column as an array or `Labels`, and its missing rows if it has any."""
    if type(column).__module__.startswith(("polars", "pyarrow")):
        column = _from_arrow(column)
    series = column if isinstance(column, pd.Series) else pd.Series(column)
    if isinstance(column, list | tuple) and series.dtype.kind == "f" and _has_long_ids(series):
        series = pd.Series(column, dtype=object)  # One gap has turned whole numbers into floats.
    kind = infer_dtype(series[:1000]) if series.dtype == object else ""
    if kind == "decimal":
        series = _whole_decimals(series)
    if kind in (*_NUMBER_KINDS, "empty") and (kind := infer_dtype(series)) in _NUMBER_KINDS:
        with suppress(OverflowError, TypeError):  # Ids beyond 64 bits stay labels.
            series = series.astype({"integer": "Int64", "boolean": "boolean"}.get(kind, "Float64"))
    if not is_numeric_dtype(series.dtype):
        labels = Labels.of(series)
        gaps = labels.codes < 0
        return labels, gaps if gaps.any() else None
    if series.dtype.kind == "c":
        raise DataError(f"{name!r} holds complex numbers.")
    if isinstance(series.dtype, np.dtype) and series.dtype.kind != "f":
        return series.to_numpy(), None
    if is_integer_dtype(series.dtype) or is_bool_dtype(series.dtype):
        gaps = series.isna().to_numpy()
        dtype = {"b": np.bool_, "u": np.uint64}.get(series.dtype.kind, np.int64)
        values = series.to_numpy(dtype=dtype, na_value=dtype(0))
    else:
        gaps = np.isnan(values := series.to_numpy(dtype=float, na_value=np.nan))
    return values, gaps if gaps.any() else None


def _has_long_ids(floats: pd.Series) -> bool:
    return bool((floats.abs() >= 2.0**53).any())


def _whole_decimals(series: pd.Series) -> pd.Series:
    """Turn long ids from a database's decimal column into integers, which keep every digit."""
    with suppress(ArithmeticError, TypeError, ValueError):
        present = series.dropna()
        if _has_long_ids(present.astype(float)) and all(x == int(x) for x in present):
            return pd.Series([None if pd.isna(x) else int(x) for x in series], dtype=object)
    return series


def _from_arrow(column: Any) -> pd.Series:
    """Convert a polars or Arrow column, without turning ids with gaps into floats."""
    is_enum = str(getattr(column, "dtype", "")).startswith("Enum")
    if hasattr(column, "to_arrow"):
        try:
            column = column.to_arrow()
        except ImportError:
            if is_enum:
                categories = column.dtype.categories.to_list()
                return pd.Series(pd.Categorical(column.to_list(), categories, ordered=True))
            if column.null_count():
                return pd.Series(column.to_list(), dtype=object)
            return pd.Series(column.to_numpy())
    series = pd.Series(with_signed_codes(column).to_pandas(integer_object_nulls=True))
    if isinstance(series.dtype, pd.CategoricalDtype) and not (is_enum or series.cat.ordered):
        # The order of such a dictionary is that in which the rows happened to come.
        return series.cat.reorder_categories(series.cat.categories.sort_values())
    return series


def with_signed_codes(column: Any) -> Any:
    """Recode an Arrow column of polars' categories, whose unsigned codes older Arrows refuse."""
    if not str(getattr(column.type, "index_type", "")).startswith("uint"):
        return column
    arrow = require("pyarrow", "files")
    return column.cast(arrow.dictionary(arrow.int32(), column.type.value_type, column.type.ordered))


def as_numbers(values: Any, gaps: Bools | None, name: str) -> Floats:
    """Give floats, NaN where missing, or show what is not a number."""
    if isinstance(values, Labels):
        levels = values.levels[np.unique(values.codes[values.codes >= 0])]
        if len(levels) and not is_numeric_dtype(levels):
            words = levels[pd.to_numeric(levels.astype(str), errors="coerce").isna()]
            raise DataError(
                f"{name!r} must be numeric, but it holds {listed(words)}."
                if len(words)
                else f"{name!r} holds numbers as text. Convert it, with pandas.to_numeric."
            )
        return np.append(pd.to_numeric(values.levels, errors="coerce"), np.nan)[values.codes]
    values = np.asarray(values, dtype=float)
    return values if gaps is None else np.where(gaps, np.nan, values)


def check_finite(labels: Labels, name: str, frame: Frame) -> None:
    """Refuse an infinite number as a label. It is the trace of a division by zero."""
    if labels.levels.dtype.kind == "f" and (infinite := np.isinf(labels.levels)).any():
        rows = np.append(infinite, False)[labels.codes]
        if rows.any():
            raise DataError(f"{name!r} is infinite {where(frame.index, rows)}.")


def where(index: pd.Index, rows: Bools | Ints) -> str:
    """Say how many rows are marked, and which come first."""
    return in_rows(int(np.count_nonzero(rows)), index[np.flatnonzero(rows)[:5]].tolist())


def in_rows(count: int, first: list[Any]) -> str:
    """Say the same, from the count and the first rows' labels."""
    return f"in {count:,} row{'s' * (count > 1)} (first at index {', '.join(map(str, first[:5]))})"
