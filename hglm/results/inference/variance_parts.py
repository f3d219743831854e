"""The covariance of η that independent normal terms give, as a sum of known matrices."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hglm.estimates import FittedTerm
from hglm.families import Normal
from hglm.formula import GroupRows, GroupSpec


class Part(NamedTuple):
    """An entry Σ_ab of a term's covariance adds Σ_ab (Z_a Z_b' + Z_b Z_a'), or Σ_aa Z_a Z_a'."""

    a: int
    b: int


def is_plain_normal(term: FittedTerm) -> bool:
    """Tell whether a term's levels are independent, with one normal distribution."""
    return term.distribution == Normal() and not term.kind.is_correlated and term.variances is None


def columns_of(group: GroupSpec, rows: GroupRows) -> list[sparse.csr_array]:
    """Give Z_a, the (rows, levels) matrix of each of a term's columns."""
    codes = np.atleast_2d(rows.codes)
    n = codes.shape[1]
    values = np.ones((1, n)) if rows.values is None else rows.values
    places = np.tile(np.arange(n), len(codes)), codes.ravel()
    by_column = [values.ravel()] if rows.codes.ndim > 1 else values
    return [sparse.csr_array((own, places), shape=(n, len(group.levels))) for own in by_column]


def parts_of(group: GroupSpec) -> Iterator[Part]:
    """List the entries of a term's covariance that may differ from zero."""
    for block in group.blocks:
        yield from (Part(*pair) for pair in combinations_with_replacement(block, 2))
