"""The user's table, converted at the door, and only in the columns that are used."""

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_bool_dtype, is_integer_dtype, is_numeric_dtype

from hglm._typing import Bools, Floats, Ints
from hglm.errors import DataError, FormulaError
from hglm.formula.labels import Labels, listed

_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


class Frame:
    """Columns by name: numbers as NumPy arrays, and everything else as `Labels`.

    Attributes
    ----------
    names : list
        All columns of the input.
    index : Index
        The labels of the rows that are selected.
    """

    def __init__(self, data: Any) -> None:
        if isinstance(data, Mapping):
            try:
                scalars = all(np.isscalar(x) for x in data.values())
                data = pd.DataFrame(dict(data), index=[0] if scalars else None, copy=False)
            except ValueError as error:
                raise DataError(f"The columns do not make a table: {error}.") from None
        elif isinstance(data, np.ndarray) and data.dtype.names:
            data = pd.DataFrame(data)
        names = getattr(data, "column_names", None) if not isinstance(data, pd.DataFrame) else None
        names = getattr(data, "columns", None) if names is None else names
        if names is None or not hasattr(data, "__len__"):
            raise DataError(
                f"The data must be a table (pandas, polars, Arrow or a dict of columns), not "
                f"{type(data).__name__}."
            )
        self.names = list(names)
        self.index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(data))
        self._data, self._rows = data, None
        self._read: dict[str, tuple[Any, Bools | None]] = {}
        self._selected: dict[str, Any] = {}

    def __len__(self) -> int:
        return len(self.index)

    def select(self, keep: Bools) -> "Frame":
        """Keep some rows. Columns are copied only when they are asked for."""
        if keep.all():
            return self
        other = object.__new__(Frame)
        rows = np.flatnonzero(keep) if self._rows is None else self._rows[keep]
        other.__dict__.update(self.__dict__, index=self.index[keep], _rows=rows, _selected={})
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

    def labels(self, name: str) -> Labels:
        """Read a column as labels."""
        values, gaps = self[name], self.missing(name)
        if isinstance(values, Labels) or gaps is None or not gaps.any():
            return Labels.of(values)
        present, codes = Labels.of(values[~gaps]), np.full(len(gaps), -1, dtype=np.int32)
        codes[~gaps] = present.codes
        return Labels(codes, present.levels)

    def numbers(self, name: str) -> Floats:
        """Read a column as floats, NaN where missing."""
        return as_numbers(self[name], self.missing(name), name)

    def vector(self, given: Any, what: str) -> Floats:
        """Read an option that is a column's name, a number, or one value for each row."""
        if isinstance(given, str):
            return self.numbers(given)
        if isinstance(given, pd.Series) and isinstance(self._data, pd.DataFrame):
            aligned = len(given) != len(self) or given.index.equals(self.index)
            if not aligned:
                raise DataError(
                    f"{what}= has another index than the data. Align it, or pass its .to_numpy()."
                )
        shape = np.shape(given)
        if shape not in ((), (len(self),)):
            raise DataError(f"{what}= has shape {shape}, but the data have {len(self):,} rows.")
        values = as_numbers(*convert(given if shape else [given], what), what)
        return values if shape else np.full(len(self), values[0])

    def require(self, name: str) -> None:
        """Check that a column exists, once."""
        if self.names.count(name) > 1:
            raise DataError(f"The data have {self.names.count(name)} columns named {name!r}.")
        if name not in self.names:
            raise FormulaError(f"The data have no column {name!r}.{suggestion(name, self.names)}")

    def _column(self, name: str) -> tuple[Any, Bools | None]:
        if name not in self._read:
            self.require(name)
            self._read[name] = convert(self._data[name], name)
        return self._read[name]


def suggestion(name: str, names: list[Any]) -> str:
    """Suggest the nearest name, or list them."""
    known = {str(x).strip().lower(): x for x in names}
    near = difflib.get_close_matches(name.lower(), known, n=1)
    return f" Did you mean {known[near[0]]!r}?" if near else f" They have {listed(names, 12)}."


def convert(column: Any, name: str) -> tuple[Any, Bools | None]:
    """Give a column as an array or `Labels`, and its missing rows if it has any."""
    if type(column).__module__.startswith(("polars", "pyarrow")):
        column = _from_arrow(column)
    series = column if isinstance(column, pd.Series) else pd.Series(column)
    kind = infer_dtype(series[:1000]) if series.dtype == object else ""
    if kind in (*_NUMBER_KINDS, "empty") and (kind := infer_dtype(series)) in _NUMBER_KINDS:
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
        gaps, dtype = series.isna().to_numpy(), bool if is_bool_dtype(series.dtype) else np.int64
        values = series.to_numpy(dtype=dtype, na_value=dtype(0))
    else:
        gaps = np.isnan(values := series.to_numpy(dtype=float, na_value=np.nan))
    return values, gaps if gaps.any() else None


def _from_arrow(column: Any) -> pd.Series:
    """Convert a polars or Arrow column, without turning ids with gaps into floats."""
    if hasattr(column, "to_arrow"):
        try:
            column = column.to_arrow()
        except ImportError:
            return pd.Series(column.to_list() if column.null_count() else column.to_numpy())
    return pd.Series(column.to_pandas(integer_object_nulls=True))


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


def where(index: pd.Index, rows: Bools | Ints) -> str:
    """Say how many rows are marked, and which come first."""
    count = int(np.count_nonzero(rows))
    first = ", ".join(map(str, index[np.flatnonzero(rows)[:5]]))
    return f"in {count:,} row{'s' * (count > 1)} (first at index {first})"
