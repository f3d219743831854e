"""The types that the schema is made of. Each writes a value as JSON, and checks what it reads."""

# The methods of each type inherit their docstrings.
# ruff: noqa: D102

import base64
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

#: What the names in a model's expressions stand for.
Scope = Mapping[str, Any]

# Long enough for a formula of many terms, and short enough to parse quickly.
_MOST_CHARACTERS = 25_000
# An empty array has no values to pay for its other axes.
_MOST_EMPTY = 10_000
# More floats than these, as in a wide covariance, would take seconds to write and read as decimals.
_MOST_WRITTEN_OUT = 50_000
_NOT_FINITE = ("nan", "inf", "-inf")
_JSON_TYPES: dict[str, set[type]] = {"bool": {bool}, "int": {int}, "float": {int, float, str}}
_DTYPES = {"bool": np.bool_, "int": np.int64, "float": np.float64}
_REQUIRED: Any = object()


class Invalid(Exception):
    """A value does not fit the schema. `place` is the way to it from the top of the file."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.place: list[str] = []

    def __str__(self) -> str:
        return f"{'.'.join(self.place) or 'the model'}: {self.args[0]}"


def need(condition: Any, reason: str) -> None:
    """Raise `Invalid` unless a condition holds."""
    if not condition:
        raise Invalid(reason)


@contextmanager
def inside(key: object) -> Iterator[None]:
    """Add a key to the place of any `Invalid`."""
    try:
        yield
    except Invalid as error:
        error.place.insert(0, f"{key!s:.40}")
        raise


def expect(value: Any, *types: type) -> Any:
    """Give a value of exactly one of some JSON types. A bool is no int here."""
    if type(value) not in types:
        raise Invalid(f"expected {types[0].__name__}, not {type(value).__name__}")
    return value


def members(value: Any, *keys: str) -> list[Any]:
    """Give the members of an object that has exactly these keys."""
    need(expect(value, dict).keys() == set(keys), f"expected the keys {', '.join(keys)}")
    return [value[key] for key in keys]


class Type(ABC):
    """A type of the format."""

    @abstractmethod
    def write(self, value: Any) -> Any:
        """Give a value in JSON's own types."""

    @abstractmethod
    def read(self, value: Any, scope: Scope) -> Any:
        """Build a value, or raise `Invalid`."""

    @abstractmethod
    def __str__(self) -> str:
        """Describe the type in the format's terms, with no internal name."""

    def parts(self) -> Sequence["Type"]:
        """List the types directly inside this one."""
        return ()


class Flag(Type):
    """True or false."""

    def write(self, value: Any) -> Any:
        return bool(value)

    def read(self, value: Any, scope: Scope) -> Any:
        return expect(value, bool)

    def __str__(self) -> str:
        return "flag"


@dataclass(frozen=True)
class Text(Type):
    """A string; one of `choices`, if there are any."""

    choices: tuple[str, ...] = ()

    def write(self, value: Any) -> Any:
        return str(value) if isinstance(value, str) else value

    def read(self, value: Any, scope: Scope) -> Any:
        need(len(expect(value, str)) <= _MOST_CHARACTERS, "the text is too long")
        need(not self.choices or value in self.choices, f"{value!r:.40} is not {self}")
        return value

    def __str__(self) -> str:
        return " or ".join(map(repr, self.choices)) or "text"


@dataclass(frozen=True)
class Count(Type):
    """A whole number from zero to `most`."""

    most: int = 2**53

    def write(self, value: Any) -> Any:
        return operator.index(value)

    def read(self, value: Any, scope: Scope) -> Any:
        need(0 <= expect(value, int) <= self.most, f"expected a count up to {self.most}")
        return value

    def __str__(self) -> str:
        return "count" if self == Count() else f"count up to {self.most}"


@dataclass(frozen=True)
class Number(Type):
    """A float from `low` to `high`. Those that JSON lacks are "nan", "inf" and "-inf"."""

    low: float = -math.inf
    high: float = math.inf
    nan: bool = True
    infinite: bool = True

    def write(self, value: Any) -> Any:
        return float(value) if math.isfinite(value) else str(float(value))

    def read(self, value: Any, scope: Scope) -> Any:
        number = float(value if value in _NOT_FINITE else expect(value, float, int))
        self.check(number)
        return number

    def check(self, values: Any) -> None:
        """Check one number, or an array of them."""
        wrong = (values < self.low) | (values > self.high)
        if not self.nan:
            wrong |= np.isnan(values)
        if not self.infinite:
            wrong |= np.isinf(values)
        need(not np.any(wrong), f"expected a {self}")

    def __str__(self) -> str:
        low = f" from {self.low:g}" if self.low > -math.inf else ""
        high = f" up to {self.high:g}" if self.high < math.inf else ""
        name = "number" if self.infinite else "finite number"
        return f"{name}{low}{high}{' or nan' if self.nan else ''}"


@dataclass(frozen=True)
class Array(Type):
    """An array of "bool", "int", "float" or "any" of them, with some or any number of axes."""

    dtype: str
    axes: int | None
    entries: Number = Number()

    def write(self, value: Any) -> Any:
        array = np.asarray(value)
        need(array.dtype.kind in "biuf", f"an array of type {array.dtype} cannot be saved")
        dtype = {"b": "bool", "f": "float"}.get(array.dtype.kind, "int")
        values: Any
        if dtype == "float" and array.size > _MOST_WRITTEN_OUT:
            values = base64.b64encode(array.astype("<f8").tobytes()).decode("ascii")
        elif np.isfinite(array).all():
            values = array.ravel().tolist()
        else:
            values = [x if math.isfinite(x) else str(x) for x in array.ravel().tolist()]
        return {"type": dtype, "shape": list(array.shape), "values": values}

    def read(self, value: Any, scope: Scope) -> Any:
        dtype, shape, values = members(value, "type", "shape", "values")
        Text(tuple(_DTYPES)).read(dtype, scope)
        widened = dtype == "int" and self.dtype == "float"
        need(widened or self.dtype in (dtype, "any"), f"expected an array of {self.dtype}")
        shape = List(Count(), most=4).read(shape, scope)
        need(self.axes in (None, len(shape)), f"expected {self.axes} axes, not {len(shape)}")
        if dtype == "float" and isinstance(values, str):
            array = _unpacked(values)
        else:
            array = _from_list(expect(values, list), dtype, widened)
        need(math.prod(shape) == len(array), "the values do not fill the shape")
        need(len(array) or math.prod(filter(None, shape)) <= _MOST_EMPTY, "the shape is too large")
        self.entries.check(array)
        return array.reshape(shape)

    def __str__(self) -> str:
        entries = "" if self.entries == Number() else f", each a {self.entries}"
        return f"array({self.dtype}, {self.axes or 'any'} axes{entries})"


def _from_list(values: list[Any], dtype: str, as_floats: bool) -> Any:
    types = set(map(type, values))
    need(types <= _JSON_TYPES[dtype], f"the values are not all of type {dtype}")
    if str in types:
        need(all(x in _NOT_FINITE for x in values if type(x) is str), "text among numbers")
    return np.array(values, _DTYPES["float" if as_floats else dtype])


def _unpacked(text: str) -> Any:
    try:
        return np.frombuffer(base64.b64decode(text, validate=True), "<f8").astype(float)
    except ValueError:
        raise Invalid("the values are not doubles in Base64") from None


@dataclass(frozen=True)
class Nullable(Type):
    """A value or None."""

    item: Type

    def write(self, value: Any) -> Any:
        return None if value is None else self.item.write(value)

    def read(self, value: Any, scope: Scope) -> Any:
        return None if value is None else self.item.read(value, scope)

    def parts(self) -> Sequence[Type]:
        return [self.item]

    def __str__(self) -> str:
        return f"nullable({self.item})"


@dataclass(frozen=True)
class List(Type):
    """Values of one type, which are read into a `container`."""

    item: Type
    most: int | None = None
    container: type = tuple

    def write(self, value: Any) -> Any:
        return [self.item.write(item) for item in value]

    def read(self, value: Any, scope: Scope) -> Any:
        expect(value, list)
        need(self.most is None or len(value) <= self.most, f"more than {self.most} items")
        items = []
        for k, item in enumerate(value):
            with inside(k):
                items.append(self.item.read(item, scope))
        return self.container(items)

    def parts(self) -> Sequence[Type]:
        return [self.item]

    def __str__(self) -> str:
        return f"list({self.item}{'' if self.most is None else f', at most {self.most}'})"


class Row(Type):
    """A tuple with a type for each place."""

    def __init__(self, *items: Type) -> None:
        self.items = items

    def write(self, value: Any) -> Any:
        return [item.write(x) for item, x in zip(self.items, value, strict=True)]

    def read(self, value: Any, scope: Scope) -> Any:
        need(len(expect(value, list)) == len(self.items), f"expected {len(self.items)} items")
        return tuple(item.read(x, scope) for item, x in zip(self.items, value, strict=True))

    def parts(self) -> Sequence[Type]:
        return self.items

    def __str__(self) -> str:
        return f"row({', '.join(map(str, self.items))})"


@dataclass(frozen=True)
class Map(Type):
    """A dict, as a list of pairs: its order counts, and its keys need not be text."""

    key: Type
    item: Type

    def write(self, value: Any) -> Any:
        return List(Row(self.key, self.item)).write(value.items())

    def read(self, value: Any, scope: Scope) -> Any:
        found = dict(List(Row(self.key, self.item)).read(value, scope))
        need(len(found) == len(value), "a key occurs twice")
        return found

    def parts(self) -> Sequence[Type]:
        return [self.key, self.item]

    def __str__(self) -> str:
        return f"map({self.key}, {self.item})"


@dataclass(frozen=True)
class Field:
    """A member of a record.

    Attributes
    ----------
    key : str
        Its name in the file, which never changes.
    attribute : str
        Its name in the class.
    absent : optional
        The value that a file without it means. Without one the field is required.
    """

    key: str
    attribute: str
    type: Type
    absent: Any = _REQUIRED

    @property
    def required(self) -> bool:
        """Whether every file has it."""
        return self.absent is _REQUIRED


class Record(Type):
    """An object with named fields, which stands for an instance of a dataclass.

    Parameters
    ----------
    left_out : collection of str
        The attributes that are not saved, and get their defaults.
    check : callable, optional
        Takes each instance as it is built, and raises if its fields do not fit together.
    check_in_scope : callable, optional
        The same for a check that also takes the scope.
    """

    def __init__(
        self,
        name: str,
        cls: type,
        *fields: Field,
        left_out: Collection[str] = (),
        check: Callable[[Any], object] | None = None,
        check_in_scope: Callable[[Any, Scope], object] | None = None,
    ) -> None:
        self.name = name
        self.cls = cls
        self.fields = fields
        self.left_out = left_out
        self._check = check
        self._check_in_scope = check_in_scope

    def write(self, value: Any) -> Any:
        need(type(value) is self.cls, f"a {type(value).__name__} cannot be saved as a {self}")
        written = {}
        for field in self.fields:
            with inside(field.key):
                written[field.key] = field.type.write(getattr(value, field.attribute))
        return written

    def read(self, value: Any, scope: Scope) -> Any:
        for key in expect(value, dict).keys() - {field.key for field in self.fields}:
            raise Invalid(f"{key!r:.40} is unknown, perhaps from a newer release")
        attributes = {}
        for field in self.fields:
            with inside(field.key):
                if field.key in value:
                    attributes[field.attribute] = field.type.read(value[field.key], scope)
                else:
                    need(not field.required, "it is missing")
                    attributes[field.attribute] = field.absent
        built = self.cls(**attributes)
        if self._check:
            self._check(built)
        if self._check_in_scope:
            self._check_in_scope(built, scope)
        return built

    def parts(self) -> Sequence[Type]:
        return [field.type for field in self.fields]

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class OneOf(Type):
    """One of several records, whose name is under the key "is".

    The records are listed on each use, so that a class that is registered later counts.
    """

    name: str
    records: Callable[[], Sequence[Record]]

    def write(self, value: Any) -> Any:
        for record in self.records():
            if type(value) is record.cls:
                return {"is": record.name, **record.write(value)}
        raise Invalid(f"{type(value).__name__} is not a registered {self.name}")

    def read(self, value: Any, scope: Scope) -> Any:
        fields = dict(expect(value, dict))
        name = fields.pop("is", None)
        for record in self.records():
            if name == record.name:
                return record.read(fields, scope)
        raise Invalid(f"{name!r:.40} is not a registered {self.name}")

    def parts(self) -> Sequence[Type]:
        return self.records()

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Named(Type):
    """One of the objects of a registry, by its name."""

    name: str
    registry: Mapping[str, Any]

    def write(self, value: Any) -> Any:
        for name, known in self.registry.items():
            if type(known) is type(value) and known == value:
                return name
        raise Invalid(f"{type(value).__name__} is not a registered {self.name}")

    def read(self, value: Any, scope: Scope) -> Any:
        known = expect(value, str) in self.registry
        need(known, f"{value!r:.40} is not a registered {self.name}")
        return self.registry[value]

    def __str__(self) -> str:
        return f"name of a {self.name}"


@dataclass(frozen=True)
class NameOrRecord(Type):
    """A registered object by its name, or else a record."""

    named: Named
    record: Record

    def write(self, value: Any) -> Any:
        return (self.record if type(value) is self.record.cls else self.named).write(value)

    def read(self, value: Any, scope: Scope) -> Any:
        return (self.record if type(value) is dict else self.named).read(value, scope)

    def parts(self) -> Sequence[Type]:
        return [self.named, self.record]

    def __str__(self) -> str:
        return f"{self.named} or {self.record}"
