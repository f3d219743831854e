"""How the passes over the rows take the fixed columns of a design that has tabled ones.

A pass fills a cross-table for every two slots, so it is quickest with few slots of few cells.
Blocks whose cells meet in few ways share one slot. A block with nearly a cell for each row gains
nothing from its table, and is spread out as dense columns. Narrow factors and dummies go the other
way, and become blocks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hglm._typing import Floats, Ints
from hglm.linalg.columns import Coded, Columns
from hglm.linalg.rowmatrix import fits_a_grid

# A table is long from this many cells. It is spread out only if that takes at most 128 MiB.
_LONG = 1_000
_MOST_SPREAD = 2**24
# A shared slot has at most this many cells, so that the cross-table of two stays in the cache.
_MOST_SHARED = 150
# That cross-table should also have this many rows for each of its entries, or it costs more to
# reduce than to fill.
_ROWS_PER_ENTRY = 2
# So many rows usually show that two blocks meet in too many ways.
_SAMPLE = 2_048
# Dummies are numbered by their bits, so there may be this many.
_MOST_DUMMIES = 20
# A factor of up to this many levels costs little as a table, and may then share a slot.
_NARROW = 50


class TableSlot(NamedTuple):
    """Each row's cell, some columns at each cell, and their places as in `Arrangement`."""

    codes: Ints
    table: Floats
    places: Ints


class Arrangement(NamedTuple):
    """The fixed columns, as the passes take them.

    Attributes
    ----------
    order : int array
        The place of each code of `coded`, each row of `dense`, and each column of the tables. The
        places count every code of the design's coded blocks, its dense columns, and its tabled.
    """

    coded: Sequence[Coded]
    dense: Floats
    slots: Sequence[TableSlot]
    order: Ints


def arrange(columns: Columns, term_sizes: Sequence[int]) -> Arrangement:
    """Lay out the fixed columns, beside the slots of random terms, which have these sizes."""
    n = columns.n_rows
    widths = [len(block.columns) for block in columns.coded]
    widths += [len(columns.dense), *(len(block.columns) for block in columns.tabled)]
    places = np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])
    if not columns.tabled:
        return Arrangement(columns.coded, columns.dense, [], np.concatenate(places))

    # 1. Make blocks of the narrow factors and of the dummies.
    largest_term = max(term_sizes, default=0)
    coded = []
    order = []
    blocks = []
    for factor in columns.coded:
        own = places.pop(0)
        if factor.values is None and len(own) <= _NARROW and fits_a_grid(len(own), largest_term, n):
            blocks.append(TableSlot(factor.codes, np.eye(len(own)), own))
        else:
            coded.append(factor)
            order.append(own)
    dense = columns.dense
    own = places.pop(0)
    if dummies := _as_dummies(dense, own, largest_term):
        blocks.append(dummies)
        dense = dense[:0]
    else:
        order.append(own)
    for block, own in zip(columns.tabled, places, strict=True):
        blocks.append(_without_empty_cells(TableSlot(block.codes, block.table, own)))

    # 2. Spread out the long blocks, and let the others share slots.
    spread, slots = _distribute(blocks, [*term_sizes, *(len(factor.columns) for factor in coded)])
    if spread:
        dense = np.vstack([dense, *(np.take(x.table.T, x.codes, axis=1) for x in spread)])
    order += [slot.places for slot in (*spread, *slots)]
    return Arrangement(coded, dense, slots, np.concatenate(order))


def _distribute(
    blocks: list[TableSlot], other_sizes: list[int]
) -> tuple[list[TableSlot], list[TableSlot]]:
    """Give the blocks to spread out, and the slots of the rest."""
    waiting = sorted(blocks, key=lambda block: -len(block.table))
    spread: list[TableSlot] = []
    slots: list[TableSlot] = []
    for k, block in enumerate(waiting):
        sizes = [*other_sizes, *(len(other.table) for other in (*slots, *waiting[k + 1 :]))]
        if _is_better_spread(block, max(sizes, default=0)):
            spread.append(block)
            continue
        for number, slot in enumerate(slots):
            if shared := _shared(slot, block):
                slots[number] = shared
                break
        else:
            slots.append(block)
    return spread, slots


def _as_dummies(dense: Floats, places: Ints, largest_other: int) -> TableSlot | None:
    """Give the dense columns as a block, if they have only zeros and ones, in few patterns."""
    d, n = dense.shape
    if not 0 < d <= _MOST_DUMMIES:
        return None
    keys = np.zeros(n, dtype=np.int32)
    for column in dense[::-1]:
        is_one = column == 1
        if not (is_one | (column == 0)).all():
            return None
        keys += keys + is_one
    patterns, codes = _numbered(keys, 2**d)
    if len(patterns) > _LONG or not fits_a_grid(len(patterns), largest_other, n):
        return None
    return TableSlot(codes, (patterns[:, None] >> np.arange(d) & 1).astype(float), places)


def _without_empty_cells(block: TableSlot) -> TableSlot:
    cells, codes = _numbered(block.codes, len(block.table))
    return (
        block
        if len(cells) == len(block.table)
        else TableSlot(codes, block.table[cells], block.places)
    )


def _numbered(keys: Ints, size: int) -> tuple[Ints, Ints]:
    """Give the distinct keys, all of which are below `size`, and each key's place among them."""
    keys = keys.astype(np.intp, copy=False)
    is_met = np.zeros(size, dtype=bool)
    is_met[keys] = True
    return np.flatnonzero(is_met), np.take(is_met.cumsum(dtype=np.int32) - 1, keys)


def _is_better_spread(block: TableSlot, largest_other: int) -> bool:
    n = len(block.codes)
    n_cells, width = block.table.shape
    is_affordable = n * width <= _MOST_SPREAD
    return n_cells > _LONG and is_affordable and not fits_a_grid(n_cells, largest_other, n)


def _shared(first: TableSlot, second: TableSlot) -> TableSlot | None:
    """Give one slot for both, if it has few cells, or no more than the first has."""
    n = len(first.codes)
    stride = len(second.table)
    if not fits_a_grid(len(first.table), stride, n):
        return None
    most = max(len(first.table), min(_MOST_SHARED, np.sqrt(n / _ROWS_PER_ENTRY)))
    for rows in (slice(None, None, n // _SAMPLE + 1), slice(None)):
        keys = first.codes[rows].astype(np.intp) * stride + second.codes[rows]
        cells, codes = _numbered(keys, len(first.table) * stride)
        if len(cells) > most:
            return None
    of_first, of_second = np.divmod(cells, stride)
    table = np.hstack([first.table[of_first], second.table[of_second]])
    return TableSlot(codes, table, np.append(first.places, second.places))
