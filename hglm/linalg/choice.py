"""Choosing how to solve with H, from its pattern alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hglm._typing import Ints
from hglm.linalg import ordering
from hglm.linalg.cholesky import CholeskyPattern
from hglm.linalg.iterative import IterativePattern, probe_count, upper_triangle
from hglm.linalg.system import LinearSystem

# Unless the terms beside the largest have this many effects, the dense tail is cheap.
_LARGE = 1_500
# A term of up to this many effects is too small for its traces' noise to average out.
_SMALL = 64
# Two terms are as good as nested if each level of the larger meets this many of the other.
_NESTED = 1.05
# Rough seconds of an evaluation on two cores: for a cubed width of the dense tail, for an update by
# a sparse column, and for an entry of H in each vector that is solved for.
_PER_CUBE = 2e-11
_PER_UPDATE = 4e-9
_PER_ENTRY = 1.2e-8
# With more updates than these, even the search for an order would take long.
_MOST_UPDATES = 2e7


class Patience(NamedTuple):
    """Cholesky's method may take `ratio` times as long as the iterative solver, or `seconds`."""

    ratio: float
    seconds: float


#: Always Cholesky's method; and the iterative solver wherever two large terms are crossed.
CHOLESKY = Patience(np.inf, np.inf)
ITERATIVE = Patience(0.0, 0.0)


class TermShape(NamedTuple):
    """A term's effects among the coefficients, a column at a time.

    Attributes
    ----------
    width : int
        The number of columns.
    independent : bool
        Whether its levels are known not to be linked to each other.
    """

    span: slice
    width: int
    independent: bool

    @property
    def size(self) -> int:
        """The number of effects."""
        return self.span.stop - self.span.start

    @property
    def stages(self) -> list[Ints]:
        """Its effects to eliminate first. Linked levels are left to the search for an order."""
        effects = np.arange(self.span.start, self.span.stop)
        return np.split(effects, self.width) if self.independent else []


def _first_stages(terms: Sequence[TermShape]) -> list[Ints]:
    """Give those of the largest term."""
    return max(terms, key=lambda term: term.size).stages if terms else []


def analyse(
    rows: Ints,
    columns: Ints,
    size: int,
    terms: Sequence[TermShape],
    patience: Patience,
    threads: int,
) -> LinearSystem:
    """Prepare to solve with matrices that have these entries, and a diagonal."""
    n_trailing = size - sum(term.size for term in terms)
    first = _first_stages(terms)
    sizes = sorted(term.size for term in terms)
    plan = None
    if patience == ITERATIVE or (patience != CHOLESKY and sum(sizes[:-1]) >= _LARGE):
        triangle = upper_triangle(rows, columns, size) + sparse.eye_array(size, dtype=bool)
        groups = _nested_groups(triangle, terms)
        iterate = len(groups) > 1
        if iterate and patience != ITERATIVE:
            degrees = np.diff(triangle.indptr) + np.bincount(triangle.indices, minlength=size)
            updates = np.square(degrees[groups[0][0].span], dtype=float).sum() / 2
            width = size - sum(term.size for term in groups[0])
            if updates < _MOST_UPDATES:
                plan = ordering.eliminate(rows, columns, size, n_trailing, first)
                updates = plan.updates
                width = size - (len(plan.indptr) - 1)
            exact = _PER_CUBE * float(width) ** 3 + _PER_UPDATE * updates
            iterate = exact > max(
                patience.seconds, patience.ratio * _iterative_cost(triangle, groups)
            )
        if iterate:
            return _iterative(triangle, groups, n_trailing, threads)
    return CholeskyPattern(rows, columns, size, n_trailing, first, threads, plan)


def _nested_groups(triangle: sparse.csr_array, terms: Sequence[TermShape]) -> list[list[TermShape]]:
    """Group the terms that are not small, largest first, so that no group's factor fills in."""

    def is_nested(child: TermShape, parent: TermShape) -> bool:
        earlier, later = sorted((child.span, parent.span), key=lambda span: span.start)
        met = triangle.indices[slice(*triangle.indptr[[earlier.start, earlier.stop]])]
        n_pairs = int(np.count_nonzero((met >= later.start) & (met < later.stop)))
        return n_pairs <= _NESTED * child.size * parent.width

    groups: list[list[TermShape]] = []
    for term in sorted((x for x in terms if x.size > _SMALL), key=lambda x: -x.size):
        fitting = (group for group in groups if all(is_nested(x, term) for x in group))
        if (group := next(fitting, None)) is None:
            groups.append([term])
        else:
            group.append(term)
    return groups


def _iterative_cost(triangle: sparse.csr_array, groups: list[list[TermShape]]) -> float:
    first, *others = (sum(term.size for term in group) for group in groups)
    n_large = first + sum(others)
    n_vectors = probe_count(sum(others)) + triangle.shape[0] - n_large
    return _PER_ENTRY * triangle.nnz * n_vectors


def _iterative(
    triangle: sparse.csr_array, groups: list[list[TermShape]], n_trailing: int, threads: int
) -> IterativePattern:
    numbers = np.full(triangle.shape[0], -1, dtype=np.int16)
    for k, group in enumerate(groups):
        for term in group:
            numbers[term.span] = k
    first = [stage for group in groups for stage in _first_stages(group)]
    return IterativePattern(triangle, numbers, n_trailing, first, threads)
