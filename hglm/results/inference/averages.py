"""Rows of the fixed design that are averaged over the levels of factors."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from hglm._typing import Floats, Ints
from hglm.formula import MatrixSpec
from hglm.results.inference.nests import Nest, n_levels


def term_factors(matrix: MatrixSpec) -> dict[str, set[int]]:
    """Give the numbers of each term's factors."""
    return {term: set(own) for term, own in matrix.term_factors.items()}


def averaged_rows(
    matrix: MatrixSpec,
    n_rows: int,
    weights: Mapping[int, Floats],
    numbers: Mapping[int, Floats],
    terms: Collection[str],
    nests: Sequence[Nest] = (),
) -> Floats:
    """Give some terms' columns, summed over the combinations of levels; zeros for other terms.

    Parameters
    ----------
    weights : dict of (rows, levels) arrays
        By factor, the weights of its levels. The others have their levels averaged.
    numbers : dict of (rows, columns) arrays
        The value of each numeric factor in those terms.
    nests : sequence of Nest
        Their factors are averaged together, over the cells that exist.
    """
    by_nest = [_nest_weights(matrix, nest, n_rows, weights) for nest in nests]
    nested = {k for nest in nests for k in nest.parents}
    weights = {k: x for k, x in weights.items() if k not in nested}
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
            sizes[k] for k in sizes.keys() - weights.keys() - nested
        )
        for k, by_level in weights.items():
            shares *= by_level[:, codes[k]] if k in sizes else by_level.sum(axis=1, keepdims=True)
        for levels, by_cell in by_nest:
            shared = {k: size for k, size in sizes.items() if k in levels}
            sums = np.zeros((math.prod(shared.values()), n_rows))
            np.add.at(sums, _combinations(levels, shared, by_cell.shape[1]), by_cell.T)
            shares *= sums[_combinations(codes, shared, n_cells)].T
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


def _nest_weights(
    matrix: MatrixSpec, nest: Nest, n_rows: int, weights: Mapping[int, Floats]
) -> tuple[dict[int, Ints], Floats]:
    """Give each factor's level in the cells of a nest, and the (rows, cells) weights of those."""
    given = {k: n_levels(matrix, k) for k in nest.parents if k in weights}
    levels = dict(zip(nest.parents, nest.cells.T, strict=True))
    combination = _combinations(levels, given, len(nest.cells))
    shares = nest.shares[:, [k not in given for k in nest.parents]].prod(axis=1)
    totals = np.bincount(combination, shares, math.prod(given.values()))
    shares = shares / totals[combination]
    # A combination that is asked for and does not exist gets a cell, which cannot be estimated.
    if len(absent := np.flatnonzero(totals == 0)):
        added = dict(zip(given, np.unravel_index(absent, list(given.values())), strict=True))
        first = np.zeros(len(absent), dtype=int)
        levels = {k: np.append(own, added.get(k, first)) for k, own in levels.items()}
        shares = np.append(shares, np.ones(len(absent)))
    by_cell = np.tile(shares, (n_rows, 1))
    for k in given:
        by_cell *= weights[k][:, levels[k]]
    return levels, by_cell


def _combinations(codes: Mapping[int, Ints], sizes: Mapping[int, int], n_cells: int) -> Ints:
    """Give each cell's place among the combinations of `sizes`; the last varies fastest."""
    numbers = np.zeros(n_cells, dtype=int)
    for k, size in sizes.items():
        numbers = numbers * size + codes[k]
    return numbers
