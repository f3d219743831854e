"""Fixed factors that are nested in others, and the combinations of their levels that exist.

A mean over zones within regions must take only each region's own zones. The fit's aliases tell
which those are, so a saved model needs no rows for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
from scipy.linalg import null_space

from hglm._typing import Bools, Floats, Ints
from hglm.formula import MatrixSpec
from hglm.results.predicting.estimability import breaks

# A cell breaks a relation if it misses by this share of the relation's largest entry.
_DEPARTURE = 1e-6


@dataclass(frozen=True)
class Nest:
    """Some factors that nesting ties together.

    Attributes
    ----------
    parents : dict
        By factor, those that it is nested in. Each comes after its parents.
    cells : (cells, factors) int array
        The combinations of their levels that exist.
    shares : (cells, factors) array
        One over the number of levels that a factor has within the cell's earlier factors.
    """

    parents: dict[int, set[int]]
    cells: Ints
    shares: Floats


def find_nests(matrix: MatrixSpec, aliases: Floats | None) -> list[Nest]:
    """List the nests. With no aliased column no cell is empty, and nesting changes no average."""
    if aliases is None:
        return []
    crossed = [set(own) for own in matrix.ordinary.term_factors.values()]
    factors = sorted(k for k in set().union(*crossed) if matrix.factors[k].levels is not None)
    parents: dict[int, set[int]] = {k: set() for k in factors}
    groups = {k: frozenset([k]) for k in factors}
    for parent, child in permutations(factors, 2):
        if _nested_by_terms(crossed, parent, child) or _nested_by_rows(
            matrix, aliases, parent, child
        ):
            parents[child].add(parent)
            joined = groups[parent] | groups[child]
            groups |= dict.fromkeys(joined, joined)
    return [
        _nest(matrix, aliases, {k: parents[k] for k in factors if k in group})
        for group in dict.fromkeys(groups.values())
        if len(group) > 1
    ]


def _nested_by_terms(crossed: list[set[int]], parent: int, child: int) -> bool:
    """Tell whether the child is in no term without the parent, as in ``parent / child``."""
    with_parent, with_child = (
        {j for j, own in enumerate(crossed) if k in own} for k in (parent, child)
    )
    return with_child < with_parent


def _nested_by_rows(matrix: MatrixSpec, aliases: Floats, parent: int, child: int) -> bool:
    """Tell whether the child has more levels, each of which occurs with one of the parent's."""
    sizes = n_levels(matrix, parent), n_levels(matrix, child)
    if not 1 < sizes[0] < sizes[1]:
        return False
    cells = np.indices(sizes).reshape(2, -1).T
    exists = _exist(matrix, aliases, [parent, child], cells).reshape(sizes)
    return bool((exists.sum(axis=0) == 1).all())


def _nest(matrix: MatrixSpec, aliases: Floats, parents: dict[int, set[int]]) -> Nest:
    """Split each cell by one factor after another."""
    order = sorted(parents, key=lambda k: len(parents[k]))
    cells = np.zeros((1, 0), dtype=int)
    shares = np.zeros((1, 0))
    for depth, k in enumerate(order):
        exists = np.ones((len(cells), n_levels(matrix, k)), dtype=bool)
        if parents[k]:
            above, level = np.nonzero(exists)
            candidates = np.column_stack([cells[above], level])
            exists = _exist(matrix, aliases, order[: depth + 1], candidates).reshape(exists.shape)
            # An empty cell of two crossed parents stays, so that no mean over it is estimated.
            exists[~exists.any(axis=1), 0] = True
        above, level = np.nonzero(exists)
        cells = np.column_stack([cells[above], level])
        shares = np.column_stack([shares[above], 1 / exists.sum(axis=1)[above]])
    return Nest({k: parents[k] for k in order}, cells, shares)


def _exist(matrix: MatrixSpec, aliases: Floats, factors: Sequence[int], cells: Ints) -> Bools:
    """Mark the cells that obey every relation among the columns of these factors alone."""
    terms = [x for x, own in matrix.ordinary.term_factors.items() if set(own) <= set(factors)]
    places = sorted(place for term in terms for place in matrix.terms[term])
    aliases = aliases / np.abs(aliases).max(axis=1, keepdims=True)
    outside = np.delete(aliases, places, axis=1)
    outside = outside[:, outside.any(axis=0)]
    relations = aliases[:, places]
    if outside.size:
        combinations = null_space(outside.T, rcond=1e-9)
        relations = combinations.T @ relations
    if not relations.size:
        return np.ones(len(cells), dtype=bool)
    values: list[Any] = [None] * len(matrix.factors)
    for k, codes in zip(factors, cells.T, strict=True):
        values[k] = codes
    columns = matrix.only(terms).fill(values, len(cells))
    return ~breaks(columns, relations / _DEPARTURE).any(axis=0)


def n_levels(matrix: MatrixSpec, k: int) -> int:
    """Count the levels of a factor that has them."""
    levels = matrix.factors[k].levels
    assert levels is not None
    return len(levels)
