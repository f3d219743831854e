"""Labels and indexes of them. A label that JSON lacks is an object whose "$" names its type."""

# The methods of each type inherit their docstrings.
# ruff: noqa: D102

import datetime
import decimal
import math
import re
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from hglm.saving.codec import Array, Invalid, List, Number, Scope, Text, Type, expect, members, need

# Enough for a label that is a UUID or a SHA-512 hash as a whole number.
_MOST_BITS = 512
# Beyond any float's. A decimal with a huge exponent is slow to turn into a whole number.
_MOST_EXPONENT = 400
# pandas would also read "now", and a zone from any path after "dateutil/".
_TIME = re.compile(r"NaT|-?\d{1,6}-\d\d-\d\d[ T][\d:.+-]{8,40}")
_ZONE = re.compile(r"[A-Za-z][\w+-]{0,30}(/[\w+-]{1,30}){0,3}")
_UNIT = Text(("s", "ms", "us", "ns"))


class Label(Type):
    """Text, a number, a date, a time, a duration, a period, an interval, or a tuple of labels."""

    def write(self, value: Any) -> Any:
        if isinstance(value, np.datetime64):
            value = pd.Timestamp(value)
        elif isinstance(value, np.timedelta64):
            value = pd.Timedelta(value)
        elif isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"$": "float", "value": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        for cls, tag, write in _WRITERS:
            if isinstance(value, cls):
                return {"$": tag, **write(value)}
        raise Invalid(f"a label or constant of type {type(value).__name__} cannot be saved")

    def read(self, value: Any, scope: Scope) -> Any:
        if type(value) is not dict:
            expect(value, str, int, float, bool, type(None))
            need(type(value) is not int or value.bit_length() <= _MOST_BITS, "too many digits")
            return value
        fields = dict(value)
        tag = Text(tuple(_READERS)).read(fields.pop("$", None), scope)
        try:
            return _READERS[tag](**fields)
        except (ValueError, TypeError, LookupError, ArithmeticError) as error:
            raise Invalid(f"not a valid {tag} ({error!s:.100})") from None

    def __str__(self) -> str:
        return "label"


class Labels(Type):
    """An Index, or a MultiIndex as its levels and codes."""

    def write(self, value: Any) -> Any:
        if isinstance(value, pd.MultiIndex):
            return {
                "levels": List(self).write(value.levels),
                "codes": List(_CODES).write(value.codes),
                "names": List(LABEL).write(value.names),
            }
        written = {"values": List(LABEL).write(value.tolist()), "name": LABEL.write(value.name)}
        # New labels are matched at the precision of the fitted ones.
        return written | {"type": "float32"} if value.dtype == np.float32 else written

    def read(self, value: Any, scope: Scope) -> Any:
        if "levels" in expect(value, dict):
            return self._combinations(value, scope)
        fields = dict(value)
        dtype = Text(("float32",)).read(fields.pop("type"), scope) if "type" in fields else None
        values, name = members(fields, "values", "name")
        labels = [LABEL.read(label, scope) for label in expect(values, list)]
        return pd.Index(labels, dtype=dtype, name=LABEL.read(name, scope), tupleize_cols=False)

    def _combinations(self, value: Any, scope: Scope) -> pd.MultiIndex:
        levels, codes, names = members(value, "levels", "codes", "names")
        levels = List(self).read(levels, scope)
        codes = List(_CODES).read(codes, scope)
        names = List(LABEL).read(names, scope)
        need(0 < len(levels) == len(codes) == len(names), "levels, codes and names differ in count")
        for level, own in zip(levels, codes, strict=True):
            need(level.nlevels == 1 and level.is_unique, "the levels are not distinct labels")
            need(len(own) == len(codes[0]), "the codes differ in length")
            need((own < len(level)).all(), "a code has no level")
        return pd.MultiIndex(levels, codes, names=names)

    def __str__(self) -> str:
        return "labels"


LABEL = Label()
LABELS = Labels()
_CODES = Array("int", 1, Number(-1))


def _write_time(value: datetime.datetime) -> dict[str, Any]:
    if value is pd.NaT:
        return {"value": "NaT"}
    time = pd.Timestamp(value)
    return {"value": time.isoformat(), "unit": time.unit, "zone": _zone_name(time.tzinfo)}


def _zone_name(zone: Any) -> str | None:
    """Name a zone whose clocks may change; a fixed offset is in the time itself."""
    if zone is None:
        return None
    # pandas tells dateutil's zones from others of the same name.
    library = "dateutil/" if type(zone).__module__.startswith("dateutil") else ""
    # These are where zoneinfo, pytz and dateutil keep the name.
    for attribute in ("key", "zone", "_filename"):
        name = str(getattr(zone, attribute, None) or "").rpartition("zoneinfo/")[2]
        if _ZONE.fullmatch(name):
            return library + name
    return "UTC" if zone.utcoffset(None) is None else None


def _read_time(value: Any, unit: Any = None, zone: Any = None) -> Any:
    need(_TIME.fullmatch(value), "not a valid time")
    time = pd.Timestamp(value)
    if zone is not None:
        need(_ZONE.fullmatch(zone), "not a valid time zone")
        time = time.tz_convert(zone)
    return time if unit is None else time.as_unit(_UNIT.read(unit, {}))


def _write_duration(value: datetime.timedelta) -> dict[str, Any]:
    duration = pd.Timedelta(value)
    return {"count": int(duration.to_timedelta64().astype(np.int64)), "unit": duration.unit}


def _read_duration(count: Any, unit: Any) -> Any:
    return pd.Timedelta(np.timedelta64(expect(count, int), _UNIT.read(unit, {})))


def _write_interval(value: pd.Interval) -> dict[str, Any]:
    ends = {"left": LABEL.write(value.left), "right": LABEL.write(value.right)}
    return ends | {"closed": value.closed}


def _read_interval(left: Any, right: Any, closed: Any) -> pd.Interval:
    return pd.Interval(LABEL.read(left, {}), LABEL.read(right, {}), expect(closed, str))


def _read_period(ordinal: Any, frequency: Any) -> pd.Period:
    return pd.Period(ordinal=expect(ordinal, int), freq=Text().read(frequency, {}))


def _read_decimal(value: Any) -> decimal.Decimal:
    number = decimal.Decimal(Text().read(value, {}))
    need(abs(number.adjusted()) <= _MOST_EXPONENT and not number.is_snan(), "not a valid decimal")
    return number


def _as_text(value: Any) -> dict[str, Any]:
    return {"value": str(value)}


# A datetime is also a date, so it comes first.
_WRITERS: tuple[tuple[type, str, Callable[[Any], dict[str, Any]]], ...] = (
    (datetime.datetime, "time", _write_time),
    (datetime.date, "date", _as_text),
    (datetime.time, "time_of_day", _as_text),
    (datetime.timedelta, "duration", _write_duration),
    (decimal.Decimal, "decimal", _as_text),
    (uuid.UUID, "uuid", _as_text),
    (bytes, "bytes", lambda value: {"value": value.hex()}),
    (tuple, "tuple", lambda value: {"items": List(LABEL).write(value)}),
    (pd.Interval, "interval", _write_interval),
    (pd.Period, "period", lambda value: {"ordinal": value.ordinal, "frequency": value.freqstr}),
)
_READERS: dict[str, Callable[..., Any]] = {
    "float": lambda value: Number().read(value, {}),
    "time": _read_time,
    "date": lambda value: datetime.date.fromisoformat(value),
    "time_of_day": lambda value: datetime.time.fromisoformat(value),
    "duration": _read_duration,
    "decimal": _read_decimal,
    "uuid": lambda value: uuid.UUID(expect(value, str)),
    "bytes": lambda value: bytes.fromhex(value),
    "tuple": lambda items: List(LABEL).read(items, {}),
    "interval": _read_interval,
    "period": _read_period,
}
