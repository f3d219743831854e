"""Rows grouped by their row of Z. Given β, a group's likelihood depends on one number, z' v."""

import numpy as np
import pandas as pd

from hglm.linalg.rowmatrix import RowMatrix


class Sites:
    """The distinct rows of Z, which is the first `n_slots` of a matrix.

    Attributes
    ----------
    columns, values : (slots, sites) arrays
        The effects that each site has, and their entries in Z.
    of_rows : (n,) int array
        Each row's site.
    """

    def __init__(self, matrix: RowMatrix, n_slots: int) -> None:
        slots = matrix.slots[:n_slots]
        keys = [matrix.codes[row] for row in np.unique(slots[:, 0])]
        keys += [matrix.values[row] for row in np.unique(slots[:, 1]) if row >= 0]
        site = np.zeros(len(keys[0]), dtype=np.int64)
        for key in keys:
            codes, distinct = pd.factorize(key)
            site = pd.factorize(site * len(distinct) + codes)[0]
        self.count = int(site.max()) + 1
        member = np.empty(self.count, dtype=int)
        member[site] = np.arange(len(site))
        ones = np.ones(self.count)
        self.columns = np.array([matrix.codes[row, member] + start for row, _, start in slots])
        self.values = np.array(
            [ones if row < 0 else matrix.values[row, member] for _, row, _ in slots]
        )
        self.of_rows = site
