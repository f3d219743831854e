"""From a problem's columns to the solver's coefficients [v, β].

Aliased fixed columns get no coefficient, and nearly collinear ones are replaced by a better basis.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from hglm._typing import Bools, Floats, Ints
from hglm.linalg.parts import Parts
from hglm.solver.block import Block
from hglm.solver.blocks import fixed_columns, make_blocks
from hglm.solver.problem import Problem
from hglm.solver.rows import Rows

# Shares of a column's sum of squares that the earlier columns leave unexplained.
_ILL_CONDITIONED = 1e-5
_ALIASED = 1e-10
# A new row departs from an alias by this share of the column's range, far above what it leaves.
_DEPARTURE = 1e-3


@dataclass(frozen=True)
class Layout:
    """The rows of a problem, and the meaning of its coefficients.

    Attributes
    ----------
    entries : pair of int32 arrays
        The two coefficients of each entry of a cross-product; negative where there is none.
    n_coded : int
        How many of the first entries involve no dense column.
    spans : tuple of slice
        Each term's effects among the coefficients.
    kept : bool array
        Which fixed columns have a coefficient.
    basis : (p, p) array
        Turns the solver's β into the coefficients of the kept columns.
    gram : (p, p) array
        The unweighted cross-product of the solver's fixed columns.
    reach : array
        The largest absolute entry in each coefficient's column.
    fixed_reach : (p,) array
        The range of each kept column of the user's.
    aliases : array or None
        A row a for each aliased column, with x' a = 0 for every row x of the user's columns. It is
        scaled so that |x' a| > 1 is a clear departure.
    """

    rows: Rows
    threads: int
    entries: tuple[Ints, Ints]
    n_coded: int
    spans: tuple[slice, ...]
    kept: Bools
    basis: Floats
    gram: Floats
    reach: Floats
    fixed_reach: Floats
    aliases: Floats | None

    @property
    def n_random(self) -> int:
        """The number of random effects."""
        return self.spans[-1].stop if self.spans else 0

    def nearest_beta(self, products: Floats) -> Floats:
        """Give the least-squares β for a vector t over the rows, from T' t."""
        norms = np.sqrt(self.gram.diagonal())
        target = products[self.n_random :] / norms
        return np.linalg.solve(self.gram / np.outer(norms, norms), target) / norms

    def constant(self) -> Floats | None:
        """Give the β that adds one to every row's η; None if the model has no intercept."""
        sums, count = self.rows.column_sums()
        beta = self.nearest_beta(sums)
        return beta if beta @ sums[self.n_random :] > (1 - 1e-8) * count else None


def lay_out(problem: Problem, threads: int) -> Layout:
    """Order the coefficients, and prepare the rows for passes."""
    width, columns = problem.fixed.width, problem.fixed.dense_columns
    edges = np.cumsum([0, *(term.prior.size for term in problem.terms)]).tolist()
    blocks, entries = make_blocks(problem, threads)
    user = fixed_columns(problem)
    place = np.empty(width, dtype=int)
    place[user[user >= 0]] = np.flatnonzero(user >= 0)
    a, b = _renumber(user, entries.left), _renumber(user, entries.right)
    among_fixed = np.flatnonzero((a >= 0) & (b >= 0))
    a, b = a[among_fixed], b[among_fixed]

    def gram_of(blocks: Parts[Block]) -> Floats:
        half = np.zeros((width, width))
        np.add.at(half, (a, b), blocks.reduce(Block.cross_product)[among_fixed])
        return half + half.T - np.diag(half.diagonal())

    basis, gram, ends = np.eye(width), gram_of(blocks), _extremes(blocks)
    low, high = -ends[0, place[columns]], ends[1, place[columns]]
    fixed_reach = ends.max(axis=0)[place]
    fixed_reach[columns] = np.where(high > low, high - low, np.abs(high))
    shares, dense = _unexplained(gram), np.ix_(columns, columns)
    if (shares[columns] < _ILL_CONDITIONED).any():
        centring, vanishing = _centring(gram[dense], low, high)
        without_rounding = np.where(vanishing[:, None], 0.0, centring)
        blocks = blocks.map(lambda block: block.with_basis(without_rounding, copy=True))
        shares = _unexplained(gram := gram_of(blocks))
        whitening = _whitening(gram[dense] / problem.n_records, shares[columns] > _ALIASED)
        blocks = blocks.map(lambda block: block.with_basis(whitening, copy=False))
        basis[dense] = (whitening @ centring).T
        gram, ends = gram_of(blocks), _extremes(blocks)
    kept = shares > _ALIASED
    used = np.concatenate([np.arange(edges[-1]), place[kept]])
    number = np.full(len(user), -1, dtype=np.int32)
    number[used] = np.arange(len(used))
    return Layout(
        rows=Rows(blocks, len(user), used, problem.n_records),
        threads=threads,
        entries=(_renumber(number, entries.left), _renumber(number, entries.right)),
        n_coded=entries.n_coded,
        spans=tuple(map(slice, edges[:-1], edges[1:])),
        kept=kept,
        basis=basis[np.ix_(kept, kept)],
        gram=gram[np.ix_(kept, kept)],
        reach=ends.max(axis=0)[used],
        fixed_reach=fixed_reach[kept],
        aliases=_aliases(gram, kept, basis, ends.max(axis=0)[place], fixed_reach),
    )


def _aliases(
    gram: Floats, kept: Bools, basis: Floats, reach: Floats, ranges: Floats
) -> Floats | None:
    """Regress each aliased column on the kept ones, and give the relations in the user's terms.

    `reach` measures the solver's columns, and `ranges` the user's.
    """
    if kept.all():
        return None
    norms = np.sqrt(gram.diagonal()[kept])[:, None]
    unit = gram[np.ix_(kept, kept)] / (norms * norms.T)
    relations = np.eye(len(gram))[:, ~kept]
    relations[kept] = -np.linalg.solve(unit, gram[np.ix_(kept, ~kept)] / norms) / norms
    relations = basis @ relations
    # A column that takes no part must have exactly zero, not rounding.
    sizes = np.abs(relations) * ranges[:, None]
    relations[kept[:, None] & (sizes < 1e-11 * sizes.max(axis=0))] = 0.0
    return (relations / np.maximum(_DEPARTURE * reach[~kept], 1e-150)).T


def _extremes(blocks: Parts[Block]) -> Floats:
    return blocks.reduce(lambda block: block.matrix.extremes(), np.maximum)


def _renumber(numbers: Ints, indices: Ints) -> Ints:
    """Look up new numbers, keeping -1."""
    return np.append(numbers, np.int32(-1))[indices]


def _unexplained(gram: Floats) -> Floats:
    """Give the share of each column's sum of squares that earlier kept columns leave over."""
    norms = np.sqrt(gram.diagonal())
    unit = gram / np.outer(*[np.where(norms > 0, norms, 1.0)] * 2)
    if not len(unit):
        return norms
    root, failed = lapack.dpotrf(unit, lower=True)
    shares = root.diagonal() ** 2
    if not failed and shares.min() > _ALIASED:
        return shares
    root = np.zeros_like(unit)
    for j in range(len(unit)):
        column = unit[j:, j] - root[j:, :j] @ root[j, :j]
        shares[j] = column[0]
        if column[0] > _ALIASED:
            root[j:, j] = column / np.sqrt(column[0])
    return shares


def _centring(gram: Floats, low: Floats, high: Floats) -> tuple[Floats, Bools]:
    """Give the combinations that centre the dense columns after a constant one; which vanish."""
    change = np.eye(len(gram))
    later = np.zeros(len(gram), dtype=bool)
    constant = high - low <= 1e-14 * np.abs(high)
    for anchor in np.flatnonzero(constant & (high != 0))[:1]:
        later = np.arange(len(gram)) > anchor
        change[later, anchor] = -gram[anchor, later] / gram[anchor, anchor]
    return change, later & constant


def _whitening(gram: Floats, kept: Bools) -> Floats:
    """Give the combinations that make the kept dense columns orthogonal."""
    change, chosen = np.eye(len(gram)), np.ix_(kept, kept)
    if kept.any():
        root = np.linalg.cholesky(gram[chosen])
        change[chosen] = solve_triangular(root, np.eye(len(root)), lower=True)
    return change
