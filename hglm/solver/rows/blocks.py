"""A problem as blocks of rows that agree on their columns and on the entries of a cross-product."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hglm._typing import Ints
from hglm.linalg.derived_tables import with_derived_tables
from hglm.linalg.parts import Parts, Whole
from hglm.linalg.rowmatrix import Slot, assemble
from hglm.linalg.table_slots import arrange
from hglm.linalg.tabled import ColumnMap, TabledMap
from hglm.solver.problem import Data, Problem
from hglm.solver.rows.block import RowBlock
from hglm.solver.rows.cells import merge_cells


@dataclass(frozen=True)
class Entries:
    """The two columns of each entry of a cross-product; negative where there is none.

    The first `n_coded` involve no dense or tabled column, and hold all between random effects.
    """

    left: Ints
    right: Ints
    n_coded: int

    @property
    def coded(self) -> tuple[Ints, Ints]:
        """The two columns of those first entries."""
        return self.left[: self.n_coded], self.right[: self.n_coded]


def make_blocks(problem: Problem, threads: int, merge: bool) -> tuple[Parts[RowBlock], Entries]:
    """Lay out the columns in the order of `fixed_columns`."""
    family = problem.family
    make_block = partial(
        _block, merge and family.exponential, [prior.size for prior in problem.priors]
    )
    if isinstance(problem.parts, Whole):
        block, entries = make_block(problem.data, threads)
        return Whole(block), entries
    width = len(fixed_columns(problem))

    def with_keys(part: Data) -> tuple[RowBlock, Ints]:
        """Name each entry by one number. Sorted by it, those with a dense column come last."""
        block, own = make_block(part, 1)
        block.constants(family)  # Now, so that they are stored with it.
        low = np.minimum(own.left, own.right)
        high = np.maximum(own.left, own.right)
        return block, np.where(low < 0, -1, high.astype(np.int64) * width + low)

    keyed = problem.parts.map(with_keys)
    keys = keyed.reduce(lambda part: _union(part[1][part[1] >= 0]), _union)

    def placed(part: tuple[RowBlock, Ints]) -> RowBlock:
        block, own = part
        order = np.argsort(own)
        places = np.empty(len(own), dtype=np.int32)
        places[order] = np.searchsorted(keys, own[order])  # In order, it stays in the cache.
        places[own < 0] = -1
        return replace(block, places=places, n_shared=len(keys))

    high, low = (x.astype(np.int32) for x in np.divmod(keys, width))
    fixed = problem.outline.fixed
    n_last = len(fixed.dense) + sum(len(block.columns) for block in fixed.tabled)
    n_coded = np.searchsorted(high, width - n_last)
    return keyed.map(placed), Entries(low, high, int(n_coded))


def fixed_columns(problem: Problem) -> Ints:
    """Give each column's place among the fixed ones, or -1.

    The effects come first, then every code of each coded block, the dense columns, and the tabled.
    """
    fixed = problem.outline.fixed
    effects = np.full(sum(prior.size for prior in problem.priors), -1)
    coded = (block.columns for block in fixed.coded)
    tabled = (block.columns for block in fixed.tabled)
    return np.concatenate([effects, *coded, fixed.dense_columns, *tabled]).astype(np.int32)


def _block(
    merge: bool, term_sizes: list[int], data: Data, threads: int
) -> tuple[RowBlock, Entries]:
    data, records = merge_cells(data) if merge else (data, None)
    slots: list[Slot] = []
    start = 0
    for term, size in zip(data.slots, term_sizes, strict=True):
        slots += [replace(slot, start=slot.start + start) for slot in term]
        start += size
    factors, dense, tabled, order = arrange(data.fixed, [slot.size for slot in slots])
    first_dense = start + sum(len(coded.columns) for coded in data.fixed.coded)
    order = np.append(np.arange(start), start + order)
    for coded in factors:
        slots.append(Slot(coded.codes, start, len(coded.columns), coded.values))
        start += len(coded.columns)
    for own in tabled:
        slots.append(Slot(own.codes, start, len(own.table)))
        start += len(own.table)
    matrix, left, right = assemble(slots, dense, start + len(dense), len(tabled))
    columns = ColumnMap(matrix.n_coded)
    if data.fixed.tabled:
        matrix, derived = with_derived_tables(matrix, len(tabled))
        columns = TabledMap(
            matrix, [own.table for own in tabled], derived, left, right, order, first_dense, threads
        )
        left, right = columns.left, columns.right
    arrays = data.y, data.weights, data.offset
    block = RowBlock(matrix, columns, *arrays, records, data.dispersion, threads)
    return block, Entries(left, right, columns.n_coded)


def _union(*keys: Ints) -> Ints:
    joined = np.sort(np.concatenate(keys))
    return joined[np.diff(joined, prepend=-1) > 0]
