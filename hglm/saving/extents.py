"""How large a value in an expression can be, worked out without evaluating it.

Arithmetic on floats costs the same whatever their values. What can grow without limit is text and
lists, by repetition; Python's whole numbers, by powers; and arrays, by broadcasting.
"""

import ast
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd

#: From here a whole number does not fit NumPy's, so an array keeps it as Python's.
OBJECT_BITS = 64
#: The text of a label or of a number counts as this long.
LABEL_CHARACTERS = 30

# Four times the bits of the largest float, and still quick to multiply.
_MOST_BITS = 4_096
# Computed text may be repeated on every row, so this bounds the memory for a row.
_MOST_CHARACTERS = 5_000
# Enough to list the levels of a large factor, in some megabytes.
_MOST_ITEMS = 1_000_000
_FOLDED: dict[type, Any] = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}


class Unbounded(Exception):
    """An operation has no bound on its time or memory."""


class Shape(Enum):
    """A basis has a row for each row of the data; a table is any other matrix."""

    SCALAR = 0
    VECTOR = 1
    BASIS = 2
    TABLE = 3


@dataclass(frozen=True)
class Extent:
    """Upper bounds on a value, or on each of its entries.

    Attributes
    ----------
    characters : int
        The length of its text; zero if it holds none.
    bits : float
        The length of its Python integers; zero if it holds only floats or NumPy's integers.
    items : int
        How many constants it holds.
    container : bool
        Whether it may be a list, tuple or dict, which + joins and * repeats.
    value : number, text or None
        The value itself, if it is known.
    width : int or None
        The columns of a basis, if they are known.
    trusted : bool
        Whether it comes from the user's own function, so that its shape is a guess.
    """

    shape: Shape = Shape.SCALAR
    characters: int = 0
    bits: float = 0
    items: int = 1
    container: bool = False
    value: Any = None
    width: int | None = None
    trusted: bool = False

    @property
    def n_columns(self) -> int | None:
        """How many columns of a design it makes, if that is known."""
        if self.trusted:
            return None
        return 1 if self.shape in (Shape.SCALAR, Shape.VECTOR) else self.width


def limit(condition: Any, reason: str) -> None:
    """Raise `Unbounded` unless a condition holds."""
    if not condition:
        raise Unbounded(reason)


def checked(extent: Extent) -> Extent:
    """Refuse a computed value that is too large."""
    limit(extent.bits <= _MOST_BITS, "a whole number that may be too large")
    limit(extent.characters <= _MOST_CHARACTERS, "text that may be too long")
    return extent


def of_constant(value: Any) -> Extent:
    """Measure a constant."""
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
        limit(value.ndim <= 2, "an array of more than two axes")
        return Extent((Shape.SCALAR, Shape.VECTOR, Shape.TABLE)[value.ndim], items=value.size)
    if isinstance(value, pd.Index):
        return replace(of_constant(value.tolist()), container=False)
    if isinstance(value, Mapping):
        return of_constant(list(value.values()))
    if isinstance(value, list | tuple):
        return _holding([of_constant(item) for item in value])
    if isinstance(value, str | bytes):
        return Extent(characters=max(len(value), 1), value=value)
    if isinstance(value, bool):  # Beside numbers, pandas keeps it as an object.
        return Extent(bits=OBJECT_BITS, value=value)
    if isinstance(value, int):
        return Extent(bits=max(value.bit_length(), 1), value=value)
    return Extent(value=value) if isinstance(value, float) else Extent(bits=OBJECT_BITS)


def of_literal(items: Sequence[Extent]) -> Extent:
    """Bound a list, tuple or dict that the code spells out."""
    extent = _holding(items)
    limit(extent.items <= _MOST_ITEMS, "a list that is too long")
    return extent


def _holding(items: Sequence[Extent]) -> Extent:
    shapes = {item.shape for item in items}
    limit(shapes <= {Shape.SCALAR, Shape.VECTOR}, "lists nested more than two deep")
    return Extent(
        Shape.TABLE if Shape.VECTOR in shapes else Shape.VECTOR,
        characters=max((item.characters for item in items), default=0),
        bits=max((item.bits for item in items), default=0),
        items=sum(item.items for item in items),
        container=True,
    )


def elementwise(operands: Iterable[Extent]) -> Extent:
    """Bound what NumPy makes of some operands, entry by entry."""
    operands = list(operands)
    arrays = [x for x in operands if x.shape is not Shape.SCALAR]
    shapes = {x.shape for x in arrays}
    alike = len(arrays) < 2 or shapes in ({Shape.VECTOR}, {Shape.BASIS})
    limit(alike, "arrays of different shapes together")
    bits = max((x.bits for x in operands), default=0)
    return Extent(
        arrays[0].shape if arrays else Shape.SCALAR,
        characters=max((x.characters for x in operands), default=0),
        bits=bits if bits >= OBJECT_BITS else 0,
        items=max((x.items for x in operands), default=1),
        width=arrays[0].width if len(arrays) == 1 else None,
        trusted=any(x.trusted for x in operands),
    )


def numeric(extent: Extent) -> Extent:
    """Give the extent of floats or flags in the same shape."""
    return replace(extent, characters=0, bits=0, container=False, value=None)


def arithmetic(kind: type, left: Extent, right: Extent) -> Extent:
    """Bound a binary operation, given by its class of node."""
    if kind is ast.Add and left.container and right.container:
        limit(left.items + right.items <= _MOST_ITEMS, "a list that is too long")
        shape = left.shape if left.shape is right.shape else Shape.TABLE
        return replace(_holding_either(left, right), shape=shape)
    result = elementwise([left, right])
    if kind is ast.Add:
        result = replace(result, characters=left.characters + right.characters)
    elif kind in (ast.Mult, ast.Mod, ast.Pow):
        limit(not result.characters, "text in a product, a power or a format")
        limit(not left.container and not right.container, "a repeated list")
    # Among NumPy's numbers a small Python integer becomes one of them.
    if result.bits or (left.bits and right.bits):
        result = replace(result, bits=_bits(kind, left, right))
    if kind in _FOLDED and isinstance(left.value, int) and isinstance(right.value, int):
        result = replace(result, value=_FOLDED[kind](left.value, right.value))
    return checked(result)


def _holding_either(left: Extent, right: Extent) -> Extent:
    return Extent(
        characters=max(left.characters, right.characters),
        bits=max(left.bits, right.bits),
        items=left.items + right.items,
        container=True,
    )


def _bits(kind: type, left: Extent, right: Extent) -> float:
    """Bound the result where the operands may be, or may become, Python integers."""
    a = left.bits or OBJECT_BITS
    b = right.bits or OBJECT_BITS
    if kind is ast.Div or isinstance(left.value, float) or isinstance(right.value, float):
        # An array of objects stays one, and can take in whole numbers again.
        return 0 if left.shape is right.shape is Shape.SCALAR else OBJECT_BITS
    if kind is ast.Mult:
        return a + b
    if kind is ast.Pow:
        exponent = right.value if isinstance(right.value, int) else 2 ** min(b, OBJECT_BITS)
        return a * min(max(exponent, 1), 2**OBJECT_BITS)
    return max(a, b) + 1
