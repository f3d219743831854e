"""Sums of some vectors over the cells of a two-way table."""

import numpy as np

from hglm._typing import Floats, Ints
from hglm.linalg import compiled
from hglm.linalg.compiled import kernel

# Seconds by which NumPy is slower than the kernel, for each row of each vector.
_NUMPY_LOSS = 4e-9


def cell_sums(first: Ints, second: Ints, shape: tuple[int, int], vectors: Floats) -> Floats:
    """Add up each column of an (n, k) array by the rows' two codes, into a (k, cells) array."""
    n_cells = shape[0] * shape[1]
    if compiled.account.pays(_NUMPY_LOSS * vectors.size):
        sums = np.zeros((n_cells, vectors.shape[1]))
        _add_by_cell(first, second, shape[1], vectors, sums)
        return sums.T
    compiled.account.charge(_NUMPY_LOSS * vectors.size)
    cells = first.astype(np.intp) * shape[1] + second
    return np.array([np.bincount(cells, vector, n_cells) for vector in vectors.T])


@kernel
def _add_by_cell(first: Ints, second: Ints, stride: int, vectors: Floats, sums: Floats) -> None:
    for i in range(len(first)):
        cell = first[i] * stride + second[i]
        for k in range(vectors.shape[1]):
            sums[cell, k] += vectors[i, k]
