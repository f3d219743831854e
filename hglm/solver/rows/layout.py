"""From a problem's columns to the solver's coefficients [v, β].

Aliased fixed columns get no coefficient, and nearly collinear ones are replaced by a better basis.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack, solve_triangular

from hglm._typing import Bools, Floats, Ints
from hglm.linalg.choice import Patience
from hglm.linalg.parts import Parts
from hglm.solver.problem import Data, Problem
from hglm.solver.rows.block import RowBlock
from hglm.solver.rows.blocks import Entries, fixed_columns, make_blocks
from hglm.solver.rows.paired import PairedRows
from hglm.solver.rows.sums import Rows

# Shares of a column's sum of squares that the earlier columns leave unexplained. Below the first,
# H would lose five digits; below the second, what is left may be rounding.
_ILL_CONDITIONED = 1e-5
_ALIASED = 1e-10
# A new row departs from an alias by this share of the column's range, far above what it leaves.
_DEPARTURE = 1e-3


@dataclass(frozen=True)
class Layout:
    """The rows of a problem, and the meaning of its coefficients.

    Attributes
    ----------
    entries : Entries
        The two coefficients of each entry of a cross-product.
    spans : tuple of slice
        Each term's effects among the coefficients.
    slots : tuple of range
        Each term's slots among those of the rows.
    intercepts, dummies : tuple of int
        As in `Problem`.
    kept : bool array
        Which fixed columns have a coefficient.
    penalised : (p,) bool array
        Which of those belong to a smooth's penalty.
    basis : (p, p) array
        Turns the solver's β into the coefficients of the kept columns.
    gram : (p, p) array
        The unweighted cross-product of the solver's fixed columns. A penalised one has a ridge,
        so it is never aliased, and makes no other so.
    largest_entries : array
        The largest absolute entry in each coefficient's column: how far it can move an η.
    exponential_entries : array
        The same where its predictor has no units, and passes through an exponential; else zero.
    in_second, n_first_terms
        Which coefficients belong to a second predictor, and how many terms come before its own.
    column_ranges : (p,) array
        The range of each kept column of the user's.
    aliases : array or None
        A row a for each aliased column, with x' a = 0 for every row x of the user's columns. It is
        scaled so that |x' a| > 1 is a clear departure.
    known_beta : array
        As in `Problem`. Those columns are in the offset, and have no coefficient.
    """

    rows: Rows
    threads: int
    patience: Patience
    entries: Entries
    spans: tuple[slice, ...]
    slots: tuple[range, ...]
    intercepts: tuple[int, ...]
    dummies: tuple[int, ...]
    kept: Bools
    penalised: Bools
    basis: Floats
    gram: Floats
    largest_entries: Floats
    exponential_entries: Floats
    in_second: Bools
    n_first_terms: int
    column_ranges: Floats
    aliases: Floats | None
    known_beta: Floats

    @property
    def n_random(self) -> int:
        """The number of random effects."""
        return self.spans[-1].stop if self.spans else 0

    @cached_property
    def rebased(self) -> Ints:
        """The few columns that `basis` combines. It leaves the others as they are."""
        differs = self.basis != np.eye(len(self.basis))
        return np.flatnonzero(differs.any(axis=0) | differs.any(axis=1))

    def nearest_beta(self, products: Floats) -> Floats:
        """Give the least-squares β for a vector t over the rows, from T' t, with no curves."""
        free = ~self.penalised
        norms = np.sqrt(self.gram.diagonal()[free])
        unit = self.gram[np.ix_(free, free)] / np.outer(norms, norms)
        beta = np.zeros(len(free))
        beta[free] = np.linalg.solve(unit, products[self.n_random :][free] / norms) / norms
        return beta

    def constant(self) -> Floats | None:
        """Give the β that adds one to every row's η; None if the model has no intercept."""
        sums, n_rows = self.rows.column_sums()
        beta = self.nearest_beta(sums)
        return beta if beta @ sums[self.n_random :] > (1 - 1e-8) * n_rows else None


def lay_out(problem: Problem, threads: int, merge: bool = True) -> Layout:
    """Order the coefficients, and prepare the rows for passes, merged into cells if that pays."""
    known = problem.known_beta
    if known is not None:
        problem = problem.map_rows(partial(_with_known_part, np.nan_to_num(known)))
    blocks, entries = make_blocks(problem, threads, merge)
    user_column = fixed_columns(problem)
    fixed = _FixedColumns(problem, blocks, entries, user_column)
    edges = np.cumsum([0, *(prior.size for prior in problem.priors)]).tolist()
    slot_edges = np.cumsum([0, *map(len, problem.outline.slots)]).tolist()
    kept = fixed.shares > _ALIASED
    used = np.concatenate([np.arange(edges[-1]), fixed.places[kept]])
    coefficient = np.full(len(user_column), -1, dtype=np.int32)
    coefficient[used] = np.arange(len(used))
    largest_entries = fixed.extremes.max(axis=0)
    n_first_terms = len(problem.priors) - problem.second_terms
    in_second = np.zeros(len(user_column), dtype=bool)
    in_second[edges[n_first_terms] : edges[-1]] = True
    in_second[fixed.places] = problem.in_second
    rows = Rows(fixed.blocks, len(user_column), used, problem.n_records)
    if problem.family.n_predictors > 1:
        first_slots = [slot < slot_edges[n_first_terms] for slot in range(slot_edges[-1])]
        rows = PairedRows(fixed.blocks, used, problem.n_records, in_second, entries, first_slots)
    return Layout(
        rows=rows,
        threads=threads,
        patience=problem.patience,
        entries=_renumbered(entries, coefficient),
        spans=tuple(map(slice, edges[:-1], edges[1:])),
        slots=tuple(map(range, slot_edges[:-1], slot_edges[1:])),
        intercepts=problem.intercepts,
        dummies=problem.dummies,
        kept=kept,
        penalised=fixed.penalised[kept],
        basis=fixed.basis[np.ix_(kept, kept)],
        gram=fixed.gram[np.ix_(kept, kept)],
        largest_entries=largest_entries[used],
        exponential_entries=(largest_entries * (in_second | problem.family.link.unitless))[used],
        in_second=in_second[used],
        n_first_terms=n_first_terms,
        column_ranges=fixed.ranges[kept],
        aliases=fixed.aliases(kept, largest_entries[fixed.places]),
        known_beta=np.full(len(kept), np.nan) if known is None else known,
    )


def _with_known_part(known: Floats, data: Data) -> Data:
    offset = data.fixed.dot(known)
    return replace(data, offset=offset if data.offset is None else offset + data.offset)


class _FixedColumns:
    """The fixed columns, aliased ones included, in a basis that is well conditioned.

    Attributes
    ----------
    places : int array
        Each one's column in the blocks' matrices.
    shares : array
        The share of each one's sum of squares that earlier ones leave unexplained.
    ranges : array
        The range of each of the user's; for a constant, its size.
    extremes : (2, width) array
        As `RowMatrix.extremes` gives them.
    """

    def __init__(
        self, problem: Problem, blocks: Parts[RowBlock], entries: Entries, user_column: Ints
    ) -> None:
        width = problem.outline.fixed.width
        dense = problem.outline.fixed.dense_columns
        self.blocks = blocks
        self.places = np.empty(width, dtype=int)
        self.places[user_column[user_column >= 0]] = np.flatnonzero(user_column >= 0)
        pairs = _renumbered(entries, user_column)
        self._own_entries = np.flatnonzero((pairs.left >= 0) & (pairs.right >= 0))
        self._own_pairs = pairs.left[self._own_entries], pairs.right[self._own_entries]

        known = problem.known_beta
        self._free = np.ones(width, dtype=bool) if known is None else np.isnan(known)
        self._in_second = problem.in_second
        self.penalised = np.zeros(width, dtype=bool)
        if problem.penalty:
            self.penalised[problem.penalty.columns] = True

        self.basis = np.eye(width)
        self.gram = self._measure_gram()
        self.extremes = self._measure_extremes()
        self.shares = _unexplained_shares(self.gram)
        low = -self.extremes[0, self.places[dense]]
        high = self.extremes[1, self.places[dense]]
        self.ranges = self.extremes.max(axis=0)[self.places]
        self.ranges[dense] = np.where(high > low, high - low, np.abs(high))
        if ((self.shares < _ILL_CONDITIONED) & self._free)[dense].any():
            self._recondition(dense, low, high, problem.n_records)

    def aliases(self, kept: Bools, largest_entries: Floats) -> Floats | None:
        """Regress each aliased column on the kept ones; give the relations in the user's terms."""
        if not (aliased := ~kept & self._free).any():
            return None
        norms = np.sqrt(self.gram.diagonal()[kept])[:, None]
        unit = self.gram[np.ix_(kept, kept)] / (norms * norms.T)
        relations = np.eye(len(kept))[:, aliased]
        relations[kept] = -np.linalg.solve(unit, self.gram[np.ix_(kept, aliased)] / norms) / norms
        relations = self.basis @ relations
        # A column that takes no part must have exactly zero, not rounding.
        sizes = np.abs(relations) * self.ranges[:, None]
        relations[kept[:, None] & (sizes < 1e-11 * sizes.max(axis=0))] = 0.0
        return (relations / np.maximum(_DEPARTURE * largest_entries[aliased], 1e-150)).T

    def _recondition(self, dense: Ints, low: Floats, high: Floats, n_records: int) -> None:
        """Centre the dense columns, which finds their aliases, and then make them orthogonal."""
        among_dense = np.ix_(dense, dense)
        centring, vanishing = _centring(self.gram[among_dense], low, high, self._in_second[dense])
        without_rounding = np.where(vanishing[:, None], 0.0, centring)
        self.blocks = self.blocks.map(lambda block: block.with_basis(without_rounding, copy=True))
        centred_gram = self._measure_gram()
        self.shares = _unexplained_shares(centred_gram)
        kept = self.shares[dense] > _ALIASED
        whitening, lost = _whitening(centred_gram[among_dense] / n_records, kept)
        self.shares[dense[lost]] = 0.0
        self.blocks = self.blocks.map(lambda block: block.with_basis(whitening, copy=False))
        self.basis[among_dense] = (whitening @ centring).T
        self.gram = self._measure_gram()
        self.extremes = self._measure_extremes()

    def _measure_gram(self) -> Floats:
        triangle = np.zeros_like(self.basis)
        cross_product = self.blocks.reduce(RowBlock.cross_product)
        np.add.at(triangle, self._own_pairs, cross_product[self._own_entries])
        triangle *= np.outer(self._free, self._free)
        triangle *= self._in_second[:, None] == self._in_second  # Two predictors alias nothing.
        diagonal = triangle.diagonal()
        return triangle + triangle.T + np.diag(np.where(self.penalised, 1.0, -diagonal))

    def _measure_extremes(self) -> Floats:
        return self.blocks.reduce(RowBlock.extremes, np.maximum)


def _renumbered(entries: Entries, numbers: Ints) -> Entries:
    """Give the entries' columns new numbers, keeping -1."""
    lookup = np.append(numbers, np.int32(-1))
    return Entries(lookup[entries.left], lookup[entries.right], entries.n_coded)


def _unexplained_shares(gram: Floats) -> Floats:
    """Give the share of each column's sum of squares that earlier kept columns leave over."""
    return _root_of_kept(gram).diagonal() ** 2 / np.maximum(gram.diagonal(), 1e-300)


def _root_of_kept(gram: Floats) -> Floats:
    """Give the lower Cholesky factor, with zeros for each column that is aliased."""
    norms = np.sqrt(gram.diagonal())
    if not len(norms):
        return gram
    divisors = np.where(norms > 0, norms, 1.0)
    unit = gram / np.outer(divisors, divisors)
    root, failed = lapack.dpotrf(unit, lower=True)
    if failed or root.diagonal().min() ** 2 <= _ALIASED:
        root = np.zeros_like(unit)
        for j in range(len(unit)):
            column = unit[j:, j] - root[j:, :j] @ root[j, :j]
            if column[0] > _ALIASED:
                root[j:, j] = column / np.sqrt(column[0])
    return norms[:, None] * root


def _centring(gram: Floats, low: Floats, high: Floats, in_second: Bools) -> tuple[Floats, Bools]:
    """Give the combinations that centre the dense columns after a constant one; which vanish."""
    change = np.eye(len(gram))
    centred = np.zeros(len(gram), dtype=bool)
    constant = high - low <= 1e-14 * np.abs(high)
    for predictor in (~in_second, in_second):
        for anchor in np.flatnonzero(predictor & constant & (high != 0))[:1]:
            later = predictor & (np.arange(len(gram)) > anchor)
            change[later, anchor] = -gram[anchor, later] / gram[anchor, anchor]
            centred |= later
    return change, centred & constant


def _whitening(gram: Floats, kept: Bools) -> tuple[Floats, Bools]:
    """Give the combinations that make the kept dense columns orthogonal.

    Also mark those of them that turn out to be aliased, as rounding can decide a close case.
    """
    root = _root_of_kept(gram * np.outer(kept, kept))
    resolved = root.diagonal() > 0
    change = np.eye(len(gram))
    if resolved.any():
        among = np.ix_(resolved, resolved)
        change[among] = solve_triangular(root[among], np.eye(resolved.sum()), lower=True)
    return change, kept & ~resolved
