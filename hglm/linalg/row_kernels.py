"""Compiled loops over the rows of a `RowMatrix`, whose docstring describes the arguments.

Each works on the rows from `lo` on, as many as its row vector holds. The loops run down one
column at a time, so that the innermost is free of branches.
"""

import numpy as np

from hglm._typing import Floats, Ints
from hglm.linalg.compiled import kernel

# Rows of the dense columns taken at once: they stay in the first-level cache.
_BLOCK = 256
# Up to this many dense columns, a loop across them is too short to be the innermost.
_NARROW = 3


@kernel
def add_product(
    dense: Floats, codes: Ints, values: Floats, slots: Ints, lo: int, coef: Floats, out: Floats
) -> None:
    """Add T coef to `out`."""
    n = len(out)
    d = len(dense)
    for s in range(len(slots)):
        code = codes[slots[s, 0], lo : lo + n]
        part = coef[slots[s, 2] :]
        if slots[s, 1] < 0:
            for i in range(n):
                out[i] += part[code[i]]
        else:
            value = values[slots[s, 1], lo : lo + n]
            for i in range(n):
                out[i] += part[code[i]] * value[i]
    for j in range(d):
        column = dense[j, lo : lo + n]
        c = coef[len(coef) - d + j]
        for i in range(n):
            out[i] += c * column[i]


@kernel
def add_transposed(
    dense: Floats, codes: Ints, values: Floats, slots: Ints, lo: int, r: Floats, out: Floats
) -> None:
    """Add T' r to `out`."""
    n = len(r)
    d = len(dense)
    for s in range(len(slots)):
        code = codes[slots[s, 0], lo : lo + n]
        part = out[slots[s, 2] :]
        if slots[s, 1] < 0:
            for i in range(n):
                part[code[i]] += r[i]
        else:
            value = values[slots[s, 1], lo : lo + n]
            for i in range(n):
                part[code[i]] += r[i] * value[i]
    for j in range(d):
        column = dense[j, lo : lo + n]
        total = 0.0
        for i in range(n):
            total += r[i] * column[i]
        out[len(out) - d + j] += total


@kernel
def add_coded_cross(
    codes: Ints, values: Floats, pairs: Ints, lo: int, w: Floats, out: Floats
) -> None:
    """Add the entries of T' W T between coded columns to `out`."""
    n = len(w)
    for p in range(len(pairs)):
        a, b = codes[pairs[p, 0], lo : lo + n], codes[pairs[p, 1], lo : lo + n]
        stride = np.uint64(pairs[p, 2])
        part = out[pairs[p, 5] :]
        if pairs[p, 3] < 0:
            for i in range(n):
                part[a[i] * stride + b[i]] += w[i]
        else:
            x, z = values[pairs[p, 3], lo : lo + n], values[pairs[p, 4], lo : lo + n]
            for i in range(n):
                part[a[i] * stride + b[i]] += w[i] * x[i] * z[i]


@kernel
def add_coded_forms(
    codes: Ints, values: Floats, pairs: Ints, lo: int, weights: Floats, out: Floats
) -> None:
    """Add each row's products of coded entries, times `weights`, to `out`."""
    n = len(out)
    for p in range(len(pairs)):
        a, b = codes[pairs[p, 0], lo : lo + n], codes[pairs[p, 1], lo : lo + n]
        stride = np.uint64(pairs[p, 2])
        part = weights[pairs[p, 5] :]
        if pairs[p, 3] < 0:
            for i in range(n):
                out[i] += part[a[i] * stride + b[i]]
        else:
            x, z = values[pairs[p, 3], lo : lo + n], values[pairs[p, 4], lo : lo + n]
            for i in range(n):
                out[i] += part[a[i] * stride + b[i]] * x[i] * z[i]


@kernel
def add_dense_cross(
    dense: Floats, codes: Ints, values: Floats, slots: Ints, lo: int, w: Floats, out: Floats
) -> None:
    """Add T' W D, for the dense columns D, to `out`; of D' W D only the lower triangle."""
    d = len(dense)
    weighted = np.empty(_BLOCK)
    by_row = np.empty((_BLOCK, d))
    for first in range(0, len(w), _BLOCK):
        n = min(_BLOCK, len(w) - first)
        row_start = lo + first
        weight = w[first : first + n]
        for j in range(d):
            x = dense[j, row_start : row_start + n]
            for i in range(n):
                weighted[i] = weight[i] * x[i]
            for i in range(n):
                by_row[i, j] = weighted[i]
            for k in range(j + 1):
                z = dense[k, row_start : row_start + n]
                total = 0.0
                for i in range(n):
                    total += weighted[i] * z[i]
                out[len(out) - d + j, k] += total
        for s in range(len(slots)):
            code = codes[slots[s, 0], row_start : row_start + n]
            part = out[slots[s, 2] :]
            row = slots[s, 1]
            if d <= _NARROW and row < 0:
                for j in range(d):
                    for i in range(n):
                        part[code[i], j] += by_row[i, j]
                continue
            for i in range(n):
                level = code[i]
                value = 1.0 if row < 0 else values[row, row_start + i]
                for j in range(d):
                    part[level, j] += value * by_row[i, j]


@kernel
def add_dense_forms(
    dense: Floats, codes: Ints, values: Floats, slots: Ints, lo: int, weights: Floats, out: Floats
) -> None:
    """Add each row's products with its dense entries, times `weights`, to `out`."""
    d = len(dense)
    for first in range(0, len(out), _BLOCK):
        n = min(_BLOCK, len(out) - first)
        row_start = lo + first
        form = out[first : first + n]
        for j in range(d):
            x = dense[j, row_start : row_start + n]
            for k in range(j + 1):
                z = dense[k, row_start : row_start + n]
                c = weights[len(weights) - d + j, k]
                for i in range(n):
                    form[i] += c * x[i] * z[i]
        block = dense[:, row_start : row_start + n]
        for s in range(len(slots)):
            code = codes[slots[s, 0], row_start : row_start + n]
            part = weights[slots[s, 2] :]
            row = slots[s, 1]
            if d <= _NARROW and row < 0:
                for j in range(d):
                    x = dense[j, row_start : row_start + n]
                    for i in range(n):
                        form[i] += part[code[i], j] * x[i]
                continue
            for i in range(n):
                level = code[i]
                total = 0.0
                for j in range(d):
                    total += part[level, j] * block[j, i]
                form[i] += total if row < 0 else total * values[row, row_start + i]
