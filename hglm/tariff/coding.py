"""The cells of the fixed terms as combinations of β, measured from levels that had claims.

Where a factor's first level had no claims, the intercept runs to −∞ and every other level's
coefficient to +∞. Their sums are sound, so the tables are measured from another level instead.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from hglm._typing import Bools, Floats, Ints
from hglm.formula import MatrixSpec
from hglm.formula.labels import listed
from hglm.tariff.grids import TermGrid, tabled_grids

# No real relativity is below e⁻¹², so such a level has no claims.
_NO_CLAIMS = 12.0
# Separated coefficients have errors of thousands. In a sound combination those cancel to less than
# this share of their sum.
_CANCELLED = 0.01

Rows: TypeAlias = sparse.csr_array


@dataclass(frozen=True)
class Coefficients:
    """β, with zeros where it is aliased, and what tells which of its combinations are estimates.

    Attributes
    ----------
    covariance, separated : arrays or None
        Where the model has none, only a huge effect on the scale of the logarithm is doubted.
    """

    beta: Floats
    covariance: Floats | None
    separated: Bools | None
    multiplicative: bool

    @property
    def any_unbounded(self) -> bool:
        """Whether some coefficient has no finite estimate."""
        return bool(self.unbounded(sparse.csr_array(sparse.identity(len(self.beta)))).any())

    def unbounded(self, rows: Rows) -> Bools:
        """Mark the combinations that have no finite estimate."""
        if self.covariance is None or self.separated is None:
            return (np.abs(rows @ self.beta) > _NO_CLAIMS) & self.multiplicative
        uncancelled = abs(rows) @ (np.sqrt(self.covariance.diagonal()) * self.separated)
        if not uncancelled.any():
            return np.zeros(rows.shape[0], dtype=bool)
        return (uncancelled > 0) & (self.vagueness(rows) > (_CANCELLED * uncancelled) ** 2)

    def vagueness(self, rows: Rows) -> Floats:
        """Rank policies, so that the least had claims: by the variance of η, or else by −η."""
        if self.covariance is None:
            return -(rows @ self.beta)
        return np.asarray(rows.multiply(rows @ self.covariance).sum(axis=1)).ravel()


@dataclass(frozen=True)
class Coded:
    """A term's grid, with a row of L for each cell, such that L β are the cells' effects.

    Attributes
    ----------
    factors : frozenset of int
        The numbers of the term's factors.
    codes : dict
        By the number of each factor that is an axis, every cell's place along it.
    volume : array
        That of each cell, or ones if it is not known.
    merit : array or None
        The same, but negative for the cells that would be no sound base.
    """

    grid: TermGrid | None
    factors: frozenset[int]
    codes: Mapping[int, Ints]
    rows: Rows
    volume: Floats
    merit: Floats | None = None

    def cells_at(self, codes: Mapping[int, Ints | int], n: int) -> Ints:
        """Find n cells by their places along the axes."""
        cells = np.zeros(n, dtype=np.int64)
        for k, own in self.codes.items():
            cells = cells * (own[-1] + 1) + codes[k]
        return cells


def coded_terms(
    matrix: MatrixSpec,
    grids: Sequence[TermGrid],
    coefficients: Coefficients,
    volumes: Mapping[str, Floats],
) -> tuple[Rows, list[Rows]]:
    """Give the intercept's row of L and each grid's rows.

    They are in the formula's own coding, unless other base levels leave fewer entries with no
    estimate. Those are then the levels with most volume among the ones that had claims.
    """
    size = len(coefficients.beta)
    intercept = np.zeros((1, size))
    for term, factors in matrix.term_factors.items():
        intercept[0, matrix.terms[term]] = not factors
    terms = [Coded(None, frozenset(), {}, sparse.csr_array(intercept), np.ones(1))]
    terms += [
        _coded(grid, size, volumes.get(grid.term, np.ones(len(grid.index)))) for grid in grids
    ]
    if coefficients.any_unbounded:
        terms = _on_sound_bases(terms, coefficients)
    return terms[0].rows, [term.rows for term in terms[1:]]


def empty_levels(matrix: MatrixSpec, coefficients: Coefficients) -> list[str]:
    """Name the levels that have no estimate, term by term, whichever of them is coded first.

    Where columns are aliased it names none, as it cannot tell which cells have rows.
    """
    if coefficients.covariance is None or not coefficients.covariance.diagonal().all():
        return []
    grids = tabled_grids(matrix.ordinary)
    _, coded = coded_terms(matrix, grids, coefficients, {})
    return [
        f"{grid.term!r} at {listed(grid.index[empty])}"
        for grid, rows in zip(grids, coded, strict=True)
        if grid.has_only_levels and (empty := coefficients.unbounded(rows)).any()
    ]


def _coded(grid: TermGrid, size: int, volume: Floats) -> Coded:
    own = sparse.coo_array(grid.columns().tosparse())
    places = np.array(grid.places, dtype=int)[own.col]
    rows = sparse.csr_array((own.data, (own.row, places)), shape=(len(grid.index), size))
    return Coded(grid, frozenset(grid.matrix.term_factors[grid.term]), grid.codes, rows, volume)


def _on_sound_bases(terms: list[Coded], coefficients: Coefficients) -> list[Coded]:
    def unbounded(some: Sequence[Coded]) -> list[Bools]:
        return [coefficients.unbounded(term.rows) & (term.volume > 0) for term in some]

    bases, terms = _base_policy(terms, coefficients)
    before = unbounded(terms)
    cured = zip(terms, before, unbounded(_recoded(terms, bases)), strict=True)
    troubled = {k for term, old, new in cured if (old & ~new).any() for k in term.factors}
    recoded = _recoded(terms, {k: code for k, code in bases.items() if k in troubled})
    is_better = sum(map(np.sum, unbounded(recoded))) < sum(map(np.sum, before))
    return recoded if is_better else terms


def _base_policy(
    terms: Sequence[Coded], coefficients: Coefficients
) -> tuple[dict[int, int], list[Coded]]:
    """Choose levels whose policy's rate has an estimate, and give the widest terms their merits."""
    terms = list(terms)
    of_levels = [term for term in terms if term.grid is None or term.grid.has_only_levels]
    bases = {k: 0 for term in of_levels for k in term.factors}
    widest = [
        place
        for place, term in enumerate(terms)
        if term.grid is not None
        and term.grid.has_only_levels
        and not any(term.factors < other.factors for other in of_levels)
    ]
    # The first passes find some policy with claims. The last moves to the heaviest like it.
    stacked = sparse.csr_array(sparse.vstack([x.rows for x in of_levels], "csr"))
    firsts = np.cumsum([0, *(len(x.volume) for x in of_levels)])[:-1]
    for by_volume, place in product((False, False, True), widest):
        term = terms[place]
        n = len(term.volume)
        cells = np.array([x.cells_at({**bases, **term.codes}, n) for x in of_levels]).T + firsts
        starts = np.arange(0, cells.size + 1, len(of_levels))
        picks = sparse.csr_array(
            (np.ones(cells.size), cells.ravel(), starts), (n, stacked.shape[0])
        )
        policies = picks @ stacked
        cell = np.where(term.volume > 0, coefficients.vagueness(policies), np.inf).argmin()
        if by_volume:
            unlike = coefficients.unbounded(policies - policies[np.full(n, cell)])
            merit = np.select([term.volume == 0, unlike], [-2.0, -1.0], term.volume)
            terms[place] = replace(term, merit=merit)
            cell = merit.argmax()
        bases |= {k: int(own[cell]) for k, own in term.codes.items()}
    return bases, terms


def _recoded(terms: Sequence[Coded], bases: Mapping[int, int]) -> list[Coded]:
    """Move each term's effects at the base levels into its margins. Every policy keeps its η."""
    terms = list(terms)
    ordinary = [k for k, x in enumerate(terms) if x.grid is None or not x.grid.is_smooth]
    ordinary.sort(key=lambda k: -len(terms[k].factors))
    for wide, narrow in product(ordinary, ordinary):
        term, margin = terms[wide], terms[narrow]
        inner = term.factors - margin.factors
        if not (margin.factors < term.factors and inner <= bases.keys()):
            continue
        parents = margin.cells_at(term.codes, len(term.volume))
        if term.merit is None or any(other.factors == inner for other in terms):
            base_cells = term.cells_at({**bases, **margin.codes}, len(margin.volume))
        else:  # Nested levels, as in region / zone, have a base within each parent.
            base_cells = pd.Series(term.merit).groupby(parents).idxmax().to_numpy()
        moved = term.rows[base_cells]
        terms[wide] = replace(term, rows=term.rows - moved[parents])
        terms[narrow] = replace(margin, rows=margin.rows + moved)
    return terms
