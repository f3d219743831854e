"""Merging rows that share all their predictors into tariff cells.

In an exponential family that is exact for β and v: a cell has its records' total weight and mean.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hglm._typing import Floats, Ints
from hglm.solver.problem import Data

# Merging repays its cost only on many rows, and only if it removes a good share of them.
_LEAST_ROWS = 20_000
_MOST_LEFT = 0.6
# Among 8 √n rows, cells of k rows give about 32 (k − 1) repeats. At the most left that is 21.
_SAMPLED = 8
_LEAST_REPEATS = 20
# 2⁶⁴ over the golden ratio, the usual multiplier for spreading a hash's bits.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class MergedRecords:
    """The observations behind the cells, which φ and the likelihood's constants still need.

    Attributes
    ----------
    cell : (n,) int array
        Each record's row among the cells.
    """

    y: Floats
    weights: Floats | None
    cell: Ints


def merge_cells(data: Data) -> tuple[Data, MergedRecords | None]:
    """Give the cells and their records; the rows and None, unless merging is possible and pays."""
    n = len(data.y)
    if n < _LEAST_ROWS or data.dispersion:
        return data, None
    vectors = [x for term in data.slots for slot in term for x in (slot.codes, slot.values)]
    vectors += [x for block in data.fixed.coded for x in (block.codes, block.values)]
    vectors += [block.codes for block in data.fixed.tabled]
    keys = [x for x in (*vectors, *data.fixed.dense, data.offset) if x is not None]

    sample = np.unique(np.random.default_rng(0).integers(0, n, _SAMPLED * int(n**0.5)))
    sample_hashes = _hash([key[sample] for key in keys], len(sample))
    if len(sample) - len(np.unique(sample_hashes)) < _LEAST_REPEATS:
        return data, None
    cell, distinct = pd.factorize(_hash(keys, n))
    if len(distinct) > _MOST_LEFT * n:
        return data, None
    member = np.empty(len(distinct), dtype=int)
    member[cell] = np.arange(n)
    if not all((key[member][cell] == key).all() for key in keys):  # Two hashes collided.
        return data, None

    weights = np.ones(n) if data.weights is None else data.weights
    cell_weights = np.bincount(cell, weights)
    means = np.bincount(cell, weights * data.y) / cell_weights
    cells = replace(data.take(member), y=means, weights=cell_weights)
    return cells, MergedRecords(data.y, data.weights, cell)


def _hash(keys: list[Floats], n: int) -> Ints:
    hashes = np.zeros(n, dtype=np.uint64)
    for key in keys:
        hashes += key.view(np.uint64) if key.dtype == float else key.astype(np.uint64)
        hashes *= _MIXER
        hashes ^= hashes >> np.uint64(29)
    return hashes
