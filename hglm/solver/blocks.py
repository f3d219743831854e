"""A problem as blocks of rows that agree on their columns and on the entries of a cross-product."""

from dataclasses import dataclass, replace

import numpy as np

from hglm._typing import Ints
from hglm.linalg.parts import Parts, Whole
from hglm.linalg.rowmatrix import Slot, assemble
from hglm.solver.block import Block
from hglm.solver.cells import merge_cells
from hglm.solver.problem import Problem


@dataclass(frozen=True)
class Entries:
    """The two columns of each entry of a cross-product; negative where there is none.

    The first `n_coded` involve no dense column.
    """

    left: Ints
    right: Ints
    n_coded: int


def make_blocks(problem: Problem, threads: int) -> tuple[Parts[Block], Entries]:
    """Lay out the columns in the order of `fixed_columns`."""
    if problem.parts is None:
        block, entries = _block(problem, threads)
        return Whole(block), entries
    width = len(fixed_columns(problem))

    def with_keys(part: Problem) -> tuple[Block, Ints]:
        block, own = _block(merge_cells(part), threads=1)
        block.constants(part.family)  # Now, so that they are stored with it.
        low = np.minimum(own.left, own.right)
        high = np.maximum(own.left, own.right)
        # Sorted by this key, the entries with a dense column come last.
        return block, np.where(low < 0, -1, high.astype(np.int64) * width + low)

    keyed = problem.parts.map(with_keys)
    keys = keyed.reduce(lambda part: _union(part[1][part[1] >= 0]), _union)

    def placed(part: tuple[Block, Ints]) -> Block:
        block, own = part
        order, places = np.argsort(own), np.empty(len(own), dtype=np.int32)
        places[order] = np.searchsorted(keys, own[order])  # In order, it stays in the cache.
        places[own < 0] = -1
        return replace(block, places=places, n_shared=len(keys))

    high, low = (x.astype(np.int32) for x in np.divmod(keys, width))
    n_coded = np.searchsorted(high, width - len(problem.fixed.dense))
    return keyed.map(placed), Entries(low, high, int(n_coded))


def fixed_columns(problem: Problem) -> Ints:
    """Give each column's place among the fixed ones, or -1.

    The effects come first, then every code of each coded block, then the dense columns.
    """
    effects = np.full(sum(term.prior.size for term in problem.terms), -1)
    coded = (block.columns for block in problem.fixed.coded)
    return np.concatenate([effects, *coded, problem.fixed.dense_columns]).astype(np.int32)


def _block(problem: Problem, threads: int) -> tuple[Block, Entries]:
    slots, start = list[Slot](), 0
    for term in problem.terms:
        slots += [replace(slot, start=slot.start + start) for slot in term.slots]
        start += term.prior.size
    for coded in problem.fixed.coded:
        slots.append(Slot(coded.codes, start, len(coded.columns), coded.values))
        start += len(coded.columns)
    matrix, left, right = assemble(slots, problem.fixed.dense, start + len(problem.fixed.dense))
    rows = problem.y, problem.weights, problem.offset, problem.records, problem.dispersion
    return Block(matrix, *rows, threads), Entries(left, right, matrix.n_coded)


def _union(*keys: Ints) -> Ints:
    joined = np.sort(np.concatenate(keys))
    return joined[np.diff(joined, prepend=-1) > 0]
