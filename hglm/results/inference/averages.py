"""Rows of the fixed design that are averaged over the levels of factors."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from hglm._typing import Floats
from hglm.formula import MatrixSpec


def term_factors(matrix: MatrixSpec) -> dict[str, set[int]]:
    """Give the numbers of each term's factors."""
    return {term: set(own) for term, own in matrix.term_factors.items()}


def averaged_rows(
    matrix: MatrixSpec,
    n_rows: int,
    weights: Mapping[int, Floats],
    numbers: Mapping[int, Floats],
    terms: Collection[str],
) -> Floats:
    """Give some terms' columns, summed over the combinations of levels; zeros for other terms.

    Parameters
    ----------
    weights : dict of (rows, levels) arrays
        By factor, the weights of its levels. The others have their levels averaged.
    numbers : dict of (rows, columns) arrays
        The value of each numeric factor in those terms.
    """
    out = np.zeros((n_rows, len(matrix.names)))
    places = matrix.terms
    for term, own in term_factors(matrix).items():
        if term not in terms:
            continue
        sizes = {k: len(x) for k in own if (x := matrix.factors[k].levels) is not None}
        n_cells = math.prod(sizes.values())
        codes = dict(
            zip(sizes, np.indices(list(sizes.values())).reshape(len(sizes), n_cells), strict=True)
        )
        # A factor that the term lacks only contributes the sum of its weights.
        shares = np.ones((n_rows, n_cells)) / math.prod(
            sizes[k] for k in sizes.keys() - weights.keys()
        )
        for k, by_level in weights.items():
            shares *= by_level[:, codes[k]] if k in sizes else by_level.sum(axis=1, keepdims=True)
        rows, cells = np.nonzero(shares)
        if not len(rows):
            continue
        values: list[Any] = [None] * len(matrix.factors)
        for k in own:
            values[k] = codes[k][cells] if k in sizes else list(numbers[k][rows].T)
        columns = matrix.only([term]).fill(values, len(rows)).tosparse()
        adder = sparse.csr_array(
            (shares[rows, cells], (rows, np.arange(len(rows)))), (n_rows, len(rows))
        )
        out[:, places[term]] = (adder @ columns).toarray()
    return out
