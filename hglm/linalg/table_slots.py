"""How the passes over the rows take each block of tabled columns.

A pass fills a cross-table for every two slots, so it is quickest with few slots of few cells.
Blocks whose cells meet in few ways share one slot. A block with nearly a cell for each row gains
nothing from its table, and is spread out as dense columns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hglm._typing import Floats, Ints
from hglm.linalg.columns import Tabled
from hglm.linalg.rowmatrix import fits_a_grid

# A table is long from this many cells. It is spread out only if that takes at most 128 MiB.
_LONG = 1_000
_MOST_SPREAD = 2**24
# A shared slot has at most this many cells, so that the cross-table of two stays in the cache.
_MOST_SHARED = 300
# That cross-table should also have this many rows for each of its entries, or it costs more to
# reduce than to fill.
_ROWS_PER_ENTRY = 2
# So many rows usually show that two blocks meet in too many ways.
_SAMPLE = 2_048


class TableSlot(NamedTuple):
    """Each row's cell, the columns at each cell, and their places among all tabled columns."""

    codes: Ints
    table: Floats
    places: Ints


def arrange(
    blocks: Sequence[Tabled], other_sizes: Sequence[int]
) -> tuple[list[TableSlot], list[TableSlot]]:
    """Give the blocks to spread out, and the slots of the rest, beside slots of other sizes."""
    waiting = [TableSlot(b.codes, b.table, b.columns - blocks[0].start) for b in blocks]
    waiting.sort(key=lambda block: -len(block.table))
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
        is_met = np.zeros(len(first.table) * stride, dtype=bool)
        is_met[keys] = True
        if np.count_nonzero(is_met) > most:
            return None
    of_first, of_second = np.divmod(np.flatnonzero(is_met), stride)
    codes = (is_met.cumsum(dtype=np.int32) - 1)[keys]
    table = np.hstack([first.table[of_first], second.table[of_second]])
    return TableSlot(codes, table, np.append(first.places, second.places))
