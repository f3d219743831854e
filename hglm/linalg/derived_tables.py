"""Cross-tables that are margins of others, and so need no pass over the rows.

The cross-table of two slots has every slot that their codes determine. That of pair(a, b) with
pair(c, d) gives those of pair(a, c) with pair(b, d), of a with pair(c, d), and of each with itself.
"""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from hglm._typing import Bools, Floats, Ints
from hglm.linalg.compiled import kernel
from hglm.linalg.rowmatrix import RowMatrix, pair_number

# A margin is worth taking from a grid that has this many rows for each entry.
_ROWS_PER_ENTRY = 5
# With fewer slots than this, the search for those that two determine costs more than it saves.
_MANY_SLOTS = 10
# So many rows are sorted by a slot's codes, and each is compared with this many after it.
_SAMPLE = 2_048
_NEIGHBOURS = 8


class DerivedTable(NamedTuple):
    """The entries at `target`, as sums of those at `source`; `sums` says which each adds to."""

    target: slice
    source: slice
    sums: Ints

    def fill(self, entries: Floats) -> None:
        """Work out the target's entries."""
        size = self.target.stop - self.target.start
        entries[self.target] = np.bincount(self.sums, entries[self.source], size)

    def pass_on(self, weights: Floats) -> None:
        """Add the target's weights to the source's: the adjoint of `fill`."""
        weights[self.source] += weights[self.target][self.sums]


def with_derived_tables(matrix: RowMatrix, n_tabled: int) -> tuple[RowMatrix, list[DerivedTable]]:
    """Let the passes leave out those cross-tables of the last slots that are margins of others."""
    n_slots = len(matrix.slots)
    ones = np.flatnonzero(matrix.slots[:, 1] < 0).tolist()
    tabled = (x for x in combinations_with_replacement(ones, 2) if x[1] >= n_slots - n_tabled)
    waiting = {(a, b) for a, b in tabled if a == b or matrix.pairs[pair_number(a, b), 2]}
    sizes = {(a, b): matrix.sizes[a] * matrix.sizes[b] for a, b in waiting if a != b}
    sources = [pair for pair in sizes if _ROWS_PER_ENTRY * sizes[pair] <= matrix.dense.shape[1]]
    likely = np.zeros((n_slots,) * 3, dtype=bool)
    if sources and n_slots >= _MANY_SLOTS:
        likely = _likely_determined(matrix)
    for a, b in sources:
        likely[a, b, [a, b]] = True

    margins = []
    is_counted = np.ones(len(matrix.pairs), dtype=bool)
    for source in sorted(sources, key=lambda pair: (-likely[pair].sum(), sizes[pair], pair)):
        if source not in waiting:
            continue
        waiting.remove(source)
        among = combinations_with_replacement(np.flatnonzero(likely[source]).tolist(), 2)
        targets = [pair for pair in among if pair in waiting]
        codes = {k: _codes_by_entry(matrix, source, k) for k in set().union(*targets)}
        for a, b in targets:
            if (first := codes[a]) is not None and (second := codes[b]) is not None:
                waiting.remove((a, b))
                is_counted[pair_number(a, b)] = False
                sums = _entries(matrix, a, b, first, second)
                margins.append(DerivedTable(matrix.places(a, b), matrix.places(*source), sums))
    return replace(matrix, counted=matrix.pairs[is_counted]), margins


def _entries(matrix: RowMatrix, a: int, b: int, first: Ints, second: Ints) -> Ints:
    """Give the entries of two slots' cross-table that have these codes."""
    if a == b:
        return first
    if matrix.is_by_rows(a, b):
        return first * matrix.sizes[b] + second
    return second * matrix.sizes[a] + first


def _likely_determined(matrix: RowMatrix) -> Bools:
    """Mark [a, b, k] if some rows agree in slots a and b, and all of those agree in slot k too."""
    codes = matrix.codes[:, :: matrix.codes.shape[1] // _SAMPLE + 1][matrix.slots[:, 0]]
    likely = []
    for slot, own in enumerate(codes):
        ordered = codes[:, np.argsort(own)]
        lags = range(1, _NEIGHBOURS + 1)
        same = np.hstack([ordered[:, lag:] == ordered[:, :-lag] for lag in lags])
        agree = (same & same[slot]).astype(np.float32)
        likely.append((agree @ (same[slot] - agree).T == 0) & agree.any(axis=1)[:, None])
    return np.array(likely)


def _codes_by_entry(matrix: RowMatrix, source: tuple[int, int], k: int) -> Ints | None:
    """Give slot k's code at each entry of two slots' grid; None if they do not determine it."""
    small, large = source if matrix.is_by_rows(*source) else source[::-1]
    stride = matrix.sizes[large]
    size = matrix.sizes[small] * stride
    if k in source:
        return np.divmod(np.arange(size), stride)[k == large]
    found = np.full(size, -1, dtype=np.int32)
    vectors = (matrix.codes[matrix.slots[slot, 0]] for slot in (small, large, k))
    # An entry that no row has stays zero, so it may add to any.
    return np.maximum(found, 0, dtype=np.intp) if _record(*vectors, stride, found) else None


@kernel
def _record(small: Ints, large: Ints, codes: Ints, stride: int, found: Ints) -> bool:
    """Write each row's code at its entry of a grid; False if two rows of one entry differ."""
    step = np.uint64(stride)
    for i in range(len(codes)):
        entry = small[i] * step + large[i]
        if found[entry] != codes[i]:
            if found[entry] >= 0:
                return False
            found[entry] = codes[i]
    return True
