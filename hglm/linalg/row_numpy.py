"""The loops of `row_kernels` in NumPy, which serve until compiling pays.

Here `codes` are of NumPy's own index type, which saves converting them at every use.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from hglm._typing import Floats, Ints

# A first position, each row's distance from it, and each row's value (None for ones).
_Entries = tuple[int, Ints, Floats | None]


def add_product(
    dense: Floats, codes: Ints, values: Floats, slots: Ints, lo: int, coef: Floats, out: Floats
) -> None:
    """Add T coef to `out`."""
    rows = slice(lo, lo + len(out))
    out += coef[len(coef) - len(dense) :] @ dense[:, rows]
    for start, code, value in _slots(codes, values, slots, rows):
        out += _times(coef[start:].take(code), value)


def add_transposed(
    dense: Floats, codes: Ints, values: Floats, slots: Ints, lo: int, r: Floats, out: Floats
) -> None:
    """Add T' r to `out`."""
    rows = slice(lo, lo + len(r))
    out[len(out) - len(dense) :] += dense[:, rows] @ r
    for start, code, value in _slots(codes, values, slots, rows):
        sums = np.bincount(code, _times(r, value))
        out[start : start + len(sums)] += sums


def add_coded_cross(
    codes: Ints, values: Floats, pairs: Ints, lo: int, w: Floats, out: Floats
) -> None:
    """Add the entries of T' W T between coded columns to `out`."""
    for base, entries, value in _pairs(codes, values, pairs, slice(lo, lo + len(w))):
        np.add.at(out[base:], entries, _times(w, value))


def add_coded_forms(
    codes: Ints, values: Floats, pairs: Ints, lo: int, weights: Floats, out: Floats
) -> None:
    """Add each row's products of coded entries, times `weights`, to `out`."""
    for base, entries, value in _pairs(codes, values, pairs, slice(lo, lo + len(out))):
        out += _times(weights[base:].take(entries), value)


def add_dense_cross(
    dense: Floats, codes: Ints, values: Floats, slots: Ints, lo: int, w: Floats, out: Floats
) -> None:
    """Add T' W D, for the dense columns D, to `out`; of D' W D only the lower triangle."""
    rows = slice(lo, lo + len(w))
    weighted = dense[:, rows] * w
    out[len(out) - len(dense) :] += weighted @ dense[:, rows].T * _lower(len(dense))
    for start, code, value in _slots(codes, values, slots, rows):
        for j, column in enumerate(_times(weighted, value)):
            sums = np.bincount(code, column)
            out[start : start + len(sums), j] += sums


def add_dense_forms(
    dense: Floats, codes: Ints, values: Floats, slots: Ints, lo: int, weights: Floats, out: Floats
) -> None:
    """Add each row's products with its dense entries, times `weights`, to `out`."""
    rows = slice(lo, lo + len(out))
    total = weights[len(weights) - len(dense) :] * _lower(len(dense)) @ dense[:, rows]
    for start, code, value in _slots(codes, values, slots, rows):
        total += _times(weights[start:].take(code, axis=0).T, value)
    out += np.einsum("ji,ji->i", total, dense[:, rows])


@cache
def _lower(size: int) -> Floats:
    return np.tri(size)


def _times(x: Floats, value: Floats | None) -> Floats:
    return x if value is None else x * value


def _slots(codes: Ints, values: Floats, slots: Ints, rows: slice) -> Iterator[_Entries]:
    for code, value, start in slots.tolist():
        yield start, codes[code, rows], None if value < 0 else values[value, rows]


def _pairs(codes: Ints, values: Floats, pairs: Ints, rows: slice) -> Iterator[_Entries]:
    for a, b, stride, x, z, base in pairs.tolist():
        entries = codes[a, rows] * stride + codes[b, rows] if stride else codes[b, rows]
        yield base, entries, None if x < 0 else values[x, rows] * values[z, rows]
