"""The loops of `row_kernels` in NumPy, for data so small that loading numba would take longer."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from hglm._typing import Floats, Ints


def add_product(
    dense: Floats, codes: Ints, values: Floats, slots: Ints, lo: int, coef: Floats, out: Floats
) -> None:
    """Add T coef to `out`."""
    rows = slice(lo, lo + len(out))
    out += coef[len(coef) - len(dense) :] @ dense[:, rows]
    for columns, value in _slots(codes, values, slots, rows):
        out += coef[columns] * value


def add_transposed(
    dense: Floats, codes: Ints, values: Floats, slots: Ints, lo: int, r: Floats, out: Floats
) -> None:
    """Add T' r to `out`."""
    rows = slice(lo, lo + len(r))
    out[len(out) - len(dense) :] += dense[:, rows] @ r
    for columns, value in _slots(codes, values, slots, rows):
        out += np.bincount(columns, r * value, len(out))


def add_coded_cross(
    codes: Ints, values: Floats, pairs: Ints, lo: int, w: Floats, out: Floats
) -> None:
    """Add the entries of T' W T between coded columns to `out`."""
    for entries, value in _pairs(codes, values, pairs, slice(lo, lo + len(w))):
        np.add.at(out, entries, w * value)


def add_coded_forms(
    codes: Ints, values: Floats, pairs: Ints, lo: int, weights: Floats, out: Floats
) -> None:
    """Add each row's products of coded entries, times `weights`, to `out`."""
    for entries, value in _pairs(codes, values, pairs, slice(lo, lo + len(out))):
        out += weights[entries] * value


def add_dense_cross(
    dense: Floats, codes: Ints, values: Floats, slots: Ints, lo: int, w: Floats, out: Floats
) -> None:
    """Add T' W D, for the dense columns D, to `out`; of D' W D only the lower triangle."""
    rows = slice(lo, lo + len(w))
    weighted = dense[:, rows] * w
    out[len(out) - len(dense) :] += weighted @ dense[:, rows].T * _lower(len(dense))
    for columns, value in _slots(codes, values, slots, rows):
        for j, column in enumerate(weighted * value):
            out[:, j] += np.bincount(columns, column, len(out))


def add_dense_forms(
    dense: Floats, codes: Ints, values: Floats, slots: Ints, lo: int, weights: Floats, out: Floats
) -> None:
    """Add each row's products with its dense entries, times `weights`, to `out`."""
    rows = slice(lo, lo + len(out))
    total = weights[len(weights) - len(dense) :] * _lower(len(dense)) @ dense[:, rows]
    for columns, value in _slots(codes, values, slots, rows):
        total += weights[columns].T * value
    out += (total * dense[:, rows]).sum(axis=0)


@cache
def _lower(size: int) -> Floats:
    return np.tri(size)


def _slots(codes: Ints, values: Floats, slots: Ints, rows: slice) -> Iterator[tuple[Ints, Any]]:
    for code, value, start in slots.tolist():
        yield np.add(codes[code, rows], start, dtype=int), 1.0 if value < 0 else values[value, rows]


def _pairs(codes: Ints, values: Floats, pairs: Ints, rows: slice) -> Iterator[tuple[Ints, Any]]:
    for a, b, stride, x, z, base in pairs.tolist():
        entries = codes[a, rows].astype(int) * stride + codes[b, rows] + base
        yield entries, 1.0 if x < 0 else values[x, rows] * values[z, rows]
