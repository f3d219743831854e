"""Compiled loops over the sparse columns of a factorisation L D L'.

Column j holds ``values[indptr[j]:indptr[j + 1]]`` in the sorted rows `indices`, its diagonal
first; once factorised, it holds column j of L D. Columns past the last sparse one live in the
upper triangle of the dense `tail`. The rows of any column are all present in the column of the
first of them, so every search succeeds.
"""

import numpy as np

from hglm._typing import Bools, Floats, Ints
from hglm.linalg.compiled import kernel


@kernel
def choose_independent(indptr: Ints, indices: Ints, candidates: Ints, chosen: Bools) -> None:
    """Mark, in turn, each candidate node that has no marked neighbour."""
    for j in candidates:
        free = True
        for k in range(indptr[j], indptr[j + 1]):
            if chosen[indices[k]]:
                free = False
                break
        chosen[j] = free


def positions(indptr: Ints, indices: Ints, rank: Ints, rows: Ints, columns: Ints) -> Ints:
    """Find where entries are stored; those with a negative index go after all others."""
    spare = len(indices) + (len(rank) - (len(indptr) - 1)) ** 2
    out = np.empty(len(rows), dtype=np.uint32)
    rows, columns = (np.ascontiguousarray(x, dtype=np.int32) for x in (rows, columns))
    _locate(indptr, indices, rank, rows, columns, spare, out)
    return out


@kernel
def _locate(
    indptr: Ints, indices: Ints, rank: Ints, rows: Ints, columns: Ints, spare: int, out: Ints
) -> None:
    n_sparse = len(indptr) - 1
    width = len(rank) - n_sparse
    for e in range(len(rows)):
        if rows[e] < 0 or columns[e] < 0:
            out[e] = spare
            continue
        j = min(rank[rows[e]], rank[columns[e]])
        r = max(rank[rows[e]], rank[columns[e]])
        if j >= n_sparse:
            out[e] = len(indices) + (j - n_sparse) * width + r - n_sparse
            continue
        lo, hi = indptr[j], indptr[j + 1] - 1
        while lo < hi:
            middle = (lo + hi) >> 1
            if indices[middle] < r:
                lo = middle + 1
            else:
                hi = middle
        out[e] = lo


@kernel
def scatter(positions: Ints, values: Floats, out: Floats) -> None:
    """Add values at their positions."""
    for e in range(len(values)):
        out[positions[e]] += values[e]


@kernel
def gather(positions: Ints, values: Floats, factor: float, out: Floats) -> None:
    """Copy the values at some positions, times a factor."""
    for e in range(len(out)):
        out[e] = factor * values[positions[e]]


@kernel
def eliminate(
    indptr: Ints, indices: Ints, values: Floats, tail: Floats, lo: int, hi: int, mine: Bools
) -> bool:
    """Subtract columns `lo` to `hi` from the later ones that are `mine`; False on a bad pivot."""
    n_sparse = np.uint64(len(indptr) - 1)
    for j in range(lo, hi):
        rows = indices[indptr[j] : indptr[j + 1]]
        column = values[indptr[j] : indptr[j + 1]]
        if not column[0] > 0.0:
            return False
        reciprocal = 1.0 / column[0]
        for a in range(1, len(rows)):
            if not mine[rows[a]]:
                continue
            multiplier = column[a] * reciprocal
            if rows[a] >= n_sparse:
                r = rows[a] - n_sparse
                for b in range(np.uint64(a), np.uint64(len(rows))):
                    tail[r, rows[b] - n_sparse] -= multiplier * column[b]
            else:
                k = indptr[rows[a]]
                for c in range(a, len(rows)):
                    while indices[k] != rows[c]:
                        k += 1
                    values[k] -= multiplier * column[c]
    return True


@kernel
def invert(
    indptr: Ints,
    indices: Ints,
    factor: Floats,
    values: Floats,
    tail: Floats,
    lo: int,
    hi: int,
    size: int,
) -> None:
    """Extend the inverse of the leading `size` rows back over columns `hi` to `lo`.

    These are Takahashi's equations, which need no entry outside the pattern. `values` must be
    zero in those columns.
    """
    n_sparse = np.uint64(len(indptr) - 1)
    for j in range(hi - 1, lo - 1, -1):
        start, stop = indptr[j], indptr[j + 1]
        while indices[stop - 1] >= size:
            stop -= 1
        rows = indices[start:stop]
        column = factor[start:stop]
        out = values[start:stop]
        reciprocal = 1.0 / column[0]
        diagonal = 1.0
        for a in range(1, len(rows)):
            multiplier = column[a]
            if rows[a] >= n_sparse:
                r = rows[a] - n_sparse
                total = tail[r, r] * multiplier
                for b in range(np.uint64(a + 1), np.uint64(len(rows))):
                    entry = tail[r, rows[b] - n_sparse]
                    total += entry * column[b]
                    out[b] -= entry * multiplier
            else:
                k = indptr[rows[a]]
                total = values[k] * multiplier
                for c in range(a + 1, len(rows)):
                    while indices[k] != rows[c]:
                        k += 1
                    total += values[k] * column[c]
                    out[c] -= values[k] * multiplier
            out[a] = (out[a] - total) * reciprocal
            diagonal -= multiplier * out[a]
        out[0] = diagonal * reciprocal


@kernel
def forward(indptr: Ints, indices: Ints, values: Floats, roots: Floats, x: Floats) -> None:
    """Apply the sparse columns' part of (L √D)⁻¹ to `x`; `roots` holds 1 / √D."""
    for j in range(len(roots)):
        x[j] *= roots[j]
        known = x[j] * roots[j]
        for k in range(np.uint64(indptr[j] + 1), np.uint64(indptr[j + 1])):
            x[indices[k]] -= values[k] * known


@kernel
def backward(indptr: Ints, indices: Ints, values: Floats, roots: Floats, x: Floats) -> None:
    """Apply the transpose of `forward`."""
    for j in range(len(roots) - 1, -1, -1):
        total = 0.0
        for k in range(np.uint64(indptr[j] + 1), np.uint64(indptr[j + 1])):
            total += values[k] * x[indices[k]]
        x[j] = (x[j] - total * roots[j]) * roots[j]


@kernel
def forward_columns(indptr: Ints, indices: Ints, values: Floats, roots: Floats, x: Floats) -> None:
    """Apply `forward` to each column of `x`."""
    for j in range(len(roots)):
        for c in range(x.shape[1]):
            x[j, c] *= roots[j]
        for k in range(indptr[j] + 1, indptr[j + 1]):
            for c in range(x.shape[1]):
                x[indices[k], c] -= values[k] * roots[j] * x[j, c]


@kernel
def backward_columns(indptr: Ints, indices: Ints, values: Floats, roots: Floats, x: Floats) -> None:
    """Apply `backward` to each column of `x`."""
    for j in range(len(roots) - 1, -1, -1):
        for k in range(indptr[j] + 1, indptr[j + 1]):
            for c in range(x.shape[1]):
                x[j, c] -= values[k] * roots[j] * x[indices[k], c]
        for c in range(x.shape[1]):
            x[j, c] *= roots[j]


@kernel
def add_products(
    indptr: Ints,
    indices: Ints,
    left: Floats,
    right: Floats,
    start: int,
    out: Floats,
    lo: int,
    hi: int,
) -> None:
    """Add the entries of `left` times `right`' in columns `lo` to `hi`. Both begin at `start`."""
    for j in range(lo, hi):
        own = left[j - start]
        for k in range(indptr[j], indptr[j + 1]):
            if indices[k] - start >= len(right):
                break
            other = right[indices[k] - start]
            total = own[0] * other[0]
            for c in range(1, len(own)):
                total += own[c] * other[c]
            out[k] += total
