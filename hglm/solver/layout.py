"""From a problem's columns to the solver's coefficients [v, β].

Aliased fixed columns get no coefficient, and nearly collinear ones are replaced by a better basis.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack, solve_triangular

from hglm._typing import Bools, Floats, Ints
from hglm.linalg.columns import Columns
from hglm.linalg.rowmatrix import Slot, assemble
from hglm.solver.problem import Problem
from hglm.solver.rows import Rows

# Shares of a column's sum of squares that the earlier columns leave unexplained.
_ILL_CONDITIONED = 1e-5
_ALIASED = 1e-10


@dataclass(frozen=True)
class Layout:
    """The rows of a problem, and the meaning of its coefficients.

    Attributes
    ----------
    entries : pair of int32 arrays
        The two coefficients of each entry of a cross-product; negative where there is none.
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
    """

    rows: Rows
    entries: tuple[Ints, Ints]
    spans: tuple[slice, ...]
    kept: Bools
    basis: Floats
    gram: Floats
    reach: Floats
    fixed_reach: Floats

    @property
    def n_random(self) -> int:
        """The number of random effects."""
        return self.spans[-1].stop if self.spans else 0


def lay_out(problem: Problem, threads: int) -> Layout:
    """Order the coefficients, and prepare the rows for passes."""
    fixed = problem.fixed
    edges = np.cumsum([0, *(term.prior.size for term in problem.terms)]).tolist()
    slots = [
        replace(slot, start=slot.start + start)
        for term, start in zip(problem.terms, edges, strict=False)
        for slot in term.slots
    ]
    # The matrix gives every code of a coded block a column; `user` names the fixed ones.
    user = np.full(edges[-1], -1)
    for block in fixed.coded:
        slots.append(Slot(block.codes, len(user), len(block.columns), block.values))
        user = np.append(user, block.columns)
    user = np.append(user, fixed.dense_columns).astype(np.int32)
    matrix, left, right = assemble(slots, fixed.dense, len(user))

    def rows_of(dense: Floats, used: Ints) -> Rows:
        return Rows(problem, replace(matrix, dense=dense), used, threads)

    a, b = _renumber(user, left), _renumber(user, right)
    among_fixed = np.flatnonzero((a >= 0) & (b >= 0))
    a, b = a[among_fixed], b[among_fixed]

    def gram_of(dense: Floats) -> Floats:
        half = np.zeros((fixed.width, fixed.width))
        np.add.at(half, (a, b), rows_of(dense, user).cross_product(None)[among_fixed])
        return half + half.T - np.diag(half.diagonal())

    dense, basis, gram = fixed.dense, np.eye(fixed.width), gram_of(fixed.dense)
    low, high = (f(dense, axis=1) for f in (np.min, np.max))
    shares = _unexplained(gram)
    if (shares[fixed.dense_columns] < _ILL_CONDITIONED).any():
        dense, basis = _centre(fixed, low, high)
        shares = _unexplained(gram := gram_of(dense))
        _whiten(dense, basis, gram, fixed.dense_columns, shares > _ALIASED)
        gram = gram_of(dense)
    kept = shares > _ALIASED
    place = np.empty(fixed.width, dtype=int)
    place[user[user >= 0]] = np.flatnonzero(user >= 0)
    used = np.concatenate([np.arange(edges[-1]), place[kept]])
    number = np.full(len(user), -1, dtype=np.int32)
    number[used] = np.arange(len(used))

    reach = np.zeros(len(user))
    for slot in slots:
        span = reach[slot.start : slot.start + slot.size]
        np.maximum(span, 1.0 if slot.values is None else np.abs(slot.values).max(), out=span)
    fixed_reach = reach.copy()
    if len(dense):
        fixed_reach[-len(dense) :] = np.where(high > low, high - low, np.abs(high))
        same = dense is fixed.dense
        reach[-len(dense) :] = np.maximum(high, -low) if same else [np.abs(x).max() for x in dense]
    return Layout(
        rows=rows_of(dense, used),
        entries=(_renumber(number, left), _renumber(number, right)),
        spans=tuple(map(slice, edges[:-1], edges[1:])),
        kept=kept,
        basis=basis[np.ix_(kept, kept)],
        gram=gram[np.ix_(kept, kept)],
        reach=reach[used],
        fixed_reach=fixed_reach[place[kept]],
    )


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


def _centre(fixed: Columns, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Centre the dense columns that follow a constant one; give them and the change of basis."""
    dense, basis = fixed.dense.copy(), np.eye(fixed.width)
    constant = high - low <= 1e-14 * np.abs(high)
    anchors = np.flatnonzero(constant & (high != 0))
    for j in range(anchors[0] + 1, len(dense)) if len(anchors) else ():
        mean = dense[j].mean()
        dense[j] = 0.0 if constant[j] else dense[j] - mean
        basis[fixed.dense_columns[anchors[0]], fixed.dense_columns[j]] = -mean / high[anchors[0]]
    return dense, basis


def _whiten(dense: Floats, basis: Floats, gram: Floats, columns: Ints, kept: Bools) -> None:
    """Make the kept dense columns orthogonal, in place, and update the change of basis."""
    rows = np.flatnonzero(kept[columns])
    if not len(rows):
        return
    chosen = columns[rows]
    root = np.linalg.cholesky(gram[np.ix_(chosen, chosen)] / dense.shape[1])
    change = solve_triangular(root, np.eye(len(root)), lower=True)
    basis[:, chosen] = basis[:, chosen] @ change.T
    for lo in range(0, dense.shape[1], 2**16):
        dense[rows, lo : lo + 2**16] = change @ dense[rows, lo : lo + 2**16]
