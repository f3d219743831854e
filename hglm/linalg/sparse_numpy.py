"""The loops of `sparse_kernels` in NumPy, for a factor so small that loading numba takes longer.

The columns of one stage of the elimination leave each other alone, so each stage is one step.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hglm._typing import Floats, Ints
from hglm.linalg.ordering import Elimination


class _Stage(NamedTuple):
    """Some columns, the entries below their diagonals, and the pairs of those within a column.

    Attributes
    ----------
    pivots, entries : int arrays
        Where the diagonals and those entries are stored.
    owners, rows : int arrays
        Each entry's column among the stage's, and its row.
    first, second, targets : int arrays
        Each pair's two entries, and where the entry for their two rows is stored.
    """

    columns: slice
    pivots: Ints
    entries: Ints
    owners: Ints
    rows: Ints
    first: Ints
    second: Ints
    targets: Ints


class Stages:
    """The sparse columns of a pattern."""

    def __init__(self, plan: Elimination) -> None:
        self._size = len(plan.order)
        self._n_sparse = len(plan.indptr) - 1
        owners = np.repeat(np.arange(self._n_sparse), np.diff(plan.indptr))
        rows = plan.indices.astype(np.intp)
        self._keys = owners * self._size + rows
        self._stages = []
        for lo, hi in pairwise(plan.stage_edges):
            own = np.arange(plan.indptr[lo], plan.indptr[hi])
            entries = own[rows[own] != owners[own]]
            n_later = plan.indptr[owners[entries] + 1] - entries
            first = np.repeat(np.arange(len(entries)), n_later)
            second = first + np.arange(len(first)) - (n_later.cumsum() - n_later)[first]
            below = rows[entries]
            pairs = first, second, self.locate(below[first], below[second])
            places = plan.indptr[lo:hi], entries, owners[entries] - lo, below
            self._stages.append(_Stage(slice(lo, hi), *places, *pairs))

    def locate(self, low: Ints, high: Ints) -> Ints:
        """Find where entries are stored, by the ranks of their earlier and later column."""
        n_sparse = self._n_sparse
        in_tail = len(self._keys) + (low - n_sparse) * (self._size - n_sparse) + high - n_sparse
        if not n_sparse:
            return in_tail
        return np.where(low < n_sparse, self._keys.searchsorted(low * self._size + high), in_tail)

    def eliminate(self, values: Floats) -> bool:
        """Subtract the sparse columns from the later ones; False on a bad pivot."""
        for stage in self._stages:
            pivots = values[stage.pivots]
            if not (pivots > 0).all():
                return False
            entries = values[stage.entries]
            products = (entries / pivots[stage.owners])[stage.first] * entries[stage.second]
            values -= np.bincount(stage.targets, products, len(values))
        return True

    def invert(self, factor: Floats, values: Floats) -> None:
        """Extend the tail's inverse back over the sparse columns, by Takahashi's equations."""
        for stage in reversed(self._stages):
            reciprocals = 1 / factor[stage.pivots]
            multipliers = factor[stage.entries] * reciprocals[stage.owners]
            known = values[stage.targets]
            n = len(multipliers)
            twice = np.zeros(n)
            twice += np.bincount(stage.first, known * multipliers[stage.second], n)
            twice += np.bincount(stage.second, known * multipliers[stage.first], n)
            below = known[stage.first == stage.second] * multipliers - twice
            values[stage.entries] = below
            explained = np.bincount(stage.owners, below * multipliers, len(reciprocals))
            values[stage.pivots] = reciprocals - explained

    def forward(self, values: Floats, roots: Floats, x: Floats) -> None:
        """Apply the sparse columns' part of (L √D)⁻¹ to `x`; `roots` holds 1 / √D."""
        for stage in self._stages:
            x[stage.columns] *= roots[stage.columns]
            known = (x[stage.columns] * roots[stage.columns])[stage.owners]
            x -= np.bincount(stage.rows, values[stage.entries] * known, len(x))

    def backward(self, values: Floats, roots: Floats, x: Floats) -> None:
        """Apply the transpose of `forward`."""
        for stage in reversed(self._stages):
            own = roots[stage.columns]
            totals = np.bincount(stage.owners, values[stage.entries] * x[stage.rows], len(own))
            x[stage.columns] = (x[stage.columns] - totals * own) * own
