"""Writing a model as JSON. docs/saving.md describes the format, and `hglm.loading` reads it.

Records are written under their class and field names, which are therefore part of the format.
"""

import dataclasses
import datetime
import decimal
import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hglm.errors import ModelError
from hglm.families.links import Link
from hglm.formula import DesignSpec
from hglm.formula.safety import context_names, whole_context, with_context
from hglm.report.export import write_whole

VERSION = 1
MOST_BYTES = 2**30


def save(path: Any, kind: str, spec: DesignSpec, record: Any) -> None:
    """Write a result's specification and estimates."""
    # Only plain constants can be kept; functions must be given to `load` again.
    known = whole_context(spec)
    context = {name: known[name] for name in context_names(spec, known)}
    context = {
        name: None if callable(x) or type(x).__name__ == "module" else x
        for name, x in context.items()
    }
    model = {
        "kind": kind,
        "spec": encode(with_context(spec, context, {})),
        "estimates": encode(record),
    }
    content = {"format": "hglm", "version": VERSION, "checksum": checksum(model), "model": model}
    if len(text := json.dumps(content, allow_nan=False)) > MOST_BYTES:
        raise ModelError(
            f"The model would take {len(text) / 2**20:,.0f} MiB; the limit is {MOST_BYTES >> 20:,}."
        )
    write_whole(path, text)


def checksum(model: Any) -> str:
    """Give a digest that does not depend on the file's white space."""
    return hashlib.sha256(json.dumps(model, separators=(",", ":")).encode()).hexdigest()


def encode(value: Any) -> Any:
    """Give a value as JSON's own types. Anything else is an object whose "$" names its type."""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    elif isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$": "float", "value": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return {"$": "tuple", "items": encode(list(value))}
    if isinstance(value, Mapping):
        return {"$": "dict", "keys": encode(list(value)), "values": encode(list(value.values()))}
    if isinstance(value, Link):
        return {"$": "link", "name": value.name}
    if dataclasses.is_dataclass(value):
        # A user's variance function is code, so it stays behind.
        fields = {
            f.name: getattr(value, f.name)
            for f in dataclasses.fields(value)
            if f.init and f.name != "function"
        }
        return {"$": type(value).__name__, **{name: encode(item) for name, item in fields.items()}}
    kind, fields = _parts(value)
    return {"$": kind, **fields}


def _parts(value: Any) -> tuple[str, dict[str, Any]]:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        kind = {"b": "bool", "f": "float"}.get(value.dtype.kind, "int")
        flat = value.ravel().tolist()
        if kind == "float" and not np.isfinite(value).all():
            flat = [x if math.isfinite(x) else str(x) for x in flat]
        return "array", {"type": kind, "shape": list(value.shape), "values": flat}
    if isinstance(value, pd.MultiIndex):
        return "combinations", {
            "levels": encode(list(value.levels)),
            "codes": encode(list(value.codes)),
            "names": encode(list(value.names)),
        }
    if isinstance(value, pd.Index):
        return "labels", {"values": encode(value.tolist()), "name": encode(value.name)}
    if isinstance(value, pd.Series):
        return "series", {"values": encode(value.to_numpy()), "index": encode(value.index)}
    if isinstance(value, pd.DataFrame):
        return "table", {
            "values": encode(value.to_numpy()),
            "index": encode(value.index),
            "columns": encode(value.columns),
        }
    if isinstance(value, pd.Interval):
        return "interval", {
            "left": encode(value.left),
            "right": encode(value.right),
            "closed": value.closed,
        }
    if isinstance(value, pd.Period):
        return "period", {"ordinal": value.ordinal, "frequency": value.freqstr}
    for plain, name in (
        (datetime.datetime, "time"),
        (datetime.date, "date"),
        (decimal.Decimal, "decimal"),
    ):
        if isinstance(value, plain):
            return name, {"value": str(value)}
    raise ModelError(f"A label or constant of type {type(value).__name__} cannot be saved.")
