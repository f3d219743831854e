"""An elimination order that keeps a Cholesky factor sparse, and that factor's pattern.

Columns go in stages. No two columns of a stage are neighbours, so each one's pattern is just its
row of the current graph, and the fill is one sparse product. What is left when a stage no longer
pays becomes a dense tail for LAPACK.
"""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hglm._typing import Bools, Ints
from hglm.linalg import compiled, sparse_kernels

# A tail this narrow costs less than the search for a better order.
_NARROW = 64
# A matrix this small is all tail, and needs no compiled kernel.
_SMALL = 160
# A column with more than this share of the others as neighbours is cheaper in the tail.
_DENSE_SHARE = 0.15
# Flops that LAPACK gets through, in a whole fit, in the time that the search takes for one edge.
_FLOPS_PER_EDGE = 150.0
# The same for one multiplication in a sparse column.
_FLOPS_PER_UPDATE = 100.0
# On a narrow tail LAPACK is far from its speed, as if each entry took this many more flops.
_FLOPS_PER_ENTRY = 2_000.0
# Seconds that Python takes for an edge, spread over the steps of a fit, as a search is made once.
_PYTHON_LOSS = 3e-9
# The fixed cost of a stage of the search, counted in edges.
_EDGES_PER_STAGE = 5e4
# Fill beyond this shows a graph with no good order.
_MOST_FILL = 3e7


@dataclass(frozen=True)
class Elimination:
    """The columns in elimination order, and the pattern of the sparse ones in that order.

    The columns between two of the `stage_edges` touch none of each other.
    """

    order: Ints
    indptr: Ints
    indices: Ints
    stage_edges: list[int]

    @property
    def updates(self) -> float:
        """About how many multiplications the sparse columns take."""
        return float(np.square(np.diff(self.indptr), dtype=float).sum()) / 2


def eliminate(
    rows: Ints, columns: Ints, size: int, n_last: int, first: Sequence[Ints] = ()
) -> Elimination:
    """Order a symmetric matrix with entries at `rows` and `columns` (negative: no entry).

    The last `n_last` columns stay last, and `first` lists the candidates for the first stages.
    """
    left = np.arange(size)
    stages: list[tuple[Ints, Ints]] = []
    pivots = []
    graph = _graph(rows, columns, size, size - n_last) if size - n_last > _SMALL else None
    graph = None if graph is None or _is_dense(graph, first) else graph
    most_edges = 0 if graph is None else _MOST_FILL + 2 * graph.nnz
    while graph is not None:
        m = graph.shape[0]
        degree = np.diff(graph.indptr)
        if len(stages) < len(first):
            candidates = np.flatnonzero(np.isin(left[:m], first[len(stages)]))
        else:
            candidates = _low_degree(degree)
        chosen = _independent(graph, candidates)
        picked, kept = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        stage = graph[picked]
        rest = m - len(picked)
        stages.append((degree[picked], left.astype(np.int32)[stage.indices]))
        pivots.append(left[picked])
        left = left[kept]
        fill = float(np.square(degree[picked], dtype=float).sum())
        cost = _FLOPS_PER_EDGE * (fill + graph.nnz + _EDGES_PER_STAGE)
        before, after = (float(x) ** 2 * (x + _FLOPS_PER_ENTRY) for x in (m, rest))
        # Go on while stages pay, hoping that the next takes a quarter off the tail's work.
        worthwhile = len(stages) < len(first) or min(before - after, after / 4) > cost
        if rest <= _NARROW or not worthwhile or min(fill, float(rest) ** 2) > 4 * most_edges:
            break
        stage = stage[:, kept]
        graph = graph[kept[:rest]][:, kept] + stage[:, :rest].T.tocsr() @ stage
        if graph.nnz > most_edges:
            break
    order = np.concatenate([*pivots, left])
    if not stages:
        return Elimination(order, np.zeros(1, np.int64), np.zeros(0, np.uint32), [0])
    rank = np.empty(size, dtype=np.int32)
    rank[order] = np.arange(size)
    indptr = np.concatenate([[0], *(counts for counts, _ in stages)]).cumsum(dtype=np.int64)
    indices = np.concatenate([rank[neighbours] for _, neighbours in stages])
    pattern = sparse.csr_array(
        (np.ones(len(indices), dtype=bool), indices, indptr), shape=(len(indptr) - 1, size)
    )
    pattern.sort_indices()
    edges = np.cumsum([0, *map(len, pivots)]).tolist()
    return Elimination(order, indptr, pattern.indices.astype(np.uint32), edges)


def _independent(graph: sparse.csr_array, candidates: Ints) -> Bools:
    """Mark candidates, in turn, unless they have a marked neighbour."""
    arrays = graph.indptr.astype(np.int64), graph.indices.astype(np.int32, copy=False), candidates
    if not compiled.account.pays(_PYTHON_LOSS * graph.nnz):
        marks = [False] * graph.shape[1]
        inspect.unwrap(sparse_kernels.choose_independent)(*(x.tolist() for x in arrays), marks)
        return np.array(marks)
    chosen = np.zeros(graph.shape[1], dtype=bool)
    sparse_kernels.choose_independent(*arrays, chosen)
    return chosen


def _is_dense(graph: sparse.csr_array, first: Sequence[Ints]) -> bool:
    """Tell whether even the first stages would take longer than LAPACK does for the whole."""
    updates = sum(np.square(np.diff(graph.indptr)[stage], dtype=float).sum() / 2 for stage in first)
    return _FLOPS_PER_UPDATE * updates > float(graph.shape[1]) ** 3


def _graph(rows: Ints, columns: Ints, size: int, m: int) -> sparse.csr_array:
    """Give the first m rows of the adjacency matrix, diagonal included."""
    real = (rows >= 0) & (columns >= 0) & (rows != columns)
    down = real & (rows < m)
    up = real & (columns < m)
    own = np.arange(m, dtype=np.int32)
    heads = np.concatenate([own, rows[down], columns[up]])
    tails = np.concatenate([own, columns[down], rows[up]])
    return sparse.csr_array((np.ones(len(heads), dtype=bool), (heads, tails)), shape=(m, size))


def _low_degree(degree: Ints) -> Ints:
    """List the nodes worth eliminating now, fewest neighbours first."""
    order = np.argsort(degree, kind="stable")
    limit = max(degree[order[len(order) // 2]], 2 * degree[order[0]])
    return order[degree[order] <= min(limit, _DENSE_SHARE * len(degree))]
