"""Labelled tables, and plain data of any form: a user's constants, or a transform's state."""

# The methods of each type inherit their docstrings.
# ruff: noqa: D102

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hglm.saving.codec import Array, Flag, List, Map, Number, Row, Scope, Text, Type, members, need
from hglm.saving.labels import LABEL, LABELS


class Series(Type):
    """Numbers with an index."""

    def write(self, value: Any) -> Any:
        return {"values": Array("any", 1).write(value), "index": LABELS.write(value.index)}

    def read(self, value: Any, scope: Scope) -> Any:
        values, index = members(value, "values", "index")
        values = Array("any", 1).read(values, scope)
        index = LABELS.read(index, scope)
        need(len(values) == len(index), "the values do not fit the index")
        return pd.Series(values, index)

    def __str__(self) -> str:
        return "series"


class Table(Type):
    """Numbers with an index and columns."""

    def write(self, value: Any) -> Any:
        return {
            "values": Array("any", 2).write(value.to_numpy()),
            "index": LABELS.write(value.index),
            "columns": LABELS.write(value.columns),
        }

    def read(self, value: Any, scope: Scope) -> Any:
        values, index, columns = members(value, "values", "index", "columns")
        values = Array("any", 2).read(values, scope)
        index = LABELS.read(index, scope)
        columns = LABELS.read(columns, scope)
        need(values.shape == (len(index), len(columns)), "the values do not fit the labels")
        return pd.DataFrame(values, index, columns)

    def __str__(self) -> str:
        return "table"


class Selection(Type):
    """The evidence of a search: for each term its gain, whether it was kept, and a note."""

    _rows = List(Row(Text(), Number(0), Flag(), Text()))

    def write(self, value: Any) -> Any:
        return self._rows.write(list(value.itertuples()))

    def read(self, value: Any, scope: Scope) -> Any:
        rows = list(self._rows.read(value, scope))
        table = pd.DataFrame(rows, columns=["term", "evidence", "kept", "note"])
        return table.astype({"evidence": float, "kept": bool}).set_index("term")

    def __str__(self) -> str:
        return "selection"


class Constant(Type):
    """A label, or a container as ``{"$": its type, "of": its content}``. Never a record."""

    def write(self, value: Any) -> Any:
        for tag, (cls, content) in _CONTAINERS.items():
            if isinstance(value, cls):
                return {"$": tag, "of": content.write(value)}
        return LABEL.write(value)

    def read(self, value: Any, scope: Scope) -> Any:
        if type(value) is not dict or "of" not in value:
            return LABEL.read(value, scope)
        tag, content = members(value, "$", "of")
        need(type(tag) is str and tag in _CONTAINERS, f"{tag!r:.40} is not a type of constant")
        return _CONTAINERS[tag][1].read(content, scope)

    def __str__(self) -> str:
        return "constant"


TABLE = Table()
CONSTANT = Constant()
_CONTAINERS: dict[str, tuple[type, Type]] = {
    "list": (list, List(CONSTANT, container=list)),
    "tuple": (tuple, List(CONSTANT)),
    "dict": (Mapping, Map(LABEL, CONSTANT)),
    "array": (np.ndarray, Array("any", None)),
    "labels": (pd.Index, LABELS),
    "series": (pd.Series, Series()),
    "table": (pd.DataFrame, TABLE),
}
