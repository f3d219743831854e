"""Sums within each cluster. They run over the records as given, since a cell may span clusters."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from hglm._typing import Bools, Floats, Ints
from hglm.families.paired import Paired, Table
from hglm.solver.problem import Data
from hglm.solver.rows.block import Response

# So many entries of X are expanded at once.
_ENTRIES_AT_ONCE = 2**20
# A row's predictors, by the orders in η and in ζ of a derivative in each.
_ETA, _ZETA = (1, 0), (0, 1)


@dataclass(frozen=True)
class ClusterSums:
    """What the rows of each cluster say at a fit's estimates.

    Attributes
    ----------
    starts : sequence of int
        Each term's first place among the q effects.
    in_second : (q + p,) bool array
        Which effects, and which of the user's fixed columns, belong to a second predictor.
    coef : (q + p,) array
        The modes of the effects, and the user's β.
    shifts, covariance : (q,) array, sparse (q, q) array
        The effects' posterior means less their modes; and their covariance where they share a row.
    response, stencils
        The response's distribution; and that a step below and above each of some parameters.
    step : float
        The length of those steps.
    directions : (q + p, m) array
        Moves of β with v following, along which each cluster's information is wanted.
    """

    n_clusters: int
    starts: Sequence[int]
    in_second: Bools
    coef: Floats
    shifts: Floats
    covariance: sparse.csr_array
    response: Response
    stencils: Sequence[tuple[Response, Response]]
    step: float
    directions: Floats

    def __call__(self, data: Data) -> Floats:
        """Give each cluster a row: its scores in β and the parameters, and its information."""
        assert data.clusters is not None
        width = data.fixed.width + len(self.stencils) + self.directions.shape[1]
        sums = np.zeros((self.n_clusters, width))
        size = _ENTRIES_AT_ONCE // max(width, 1)
        for first in range(0, len(data.y), size):
            rows = slice(first, first + size)
            present, codes = np.unique(data.clusters[rows], return_inverse=True)
            adder = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
            sums[present] += adder @ self._by_row(data.take(rows))
        return sums

    def _by_row(self, data: Data) -> Floats:
        q = len(self.shifts)
        orders = [_ETA, _ZETA][: self.response.family.n_predictors]
        x = data.fixed.toarray()
        own_columns = [self.in_second[q:] == (order == _ZETA) for order in orders]
        fixed = [x * own for own in own_columns]
        slots = [list(self._slots(data, order == _ZETA)) for order in orders]
        random = [_matrix(own, len(x), q) for own in slots]
        modes = [z @ self.coef[:q] + x @ self.coef[q:] for z, x in zip(random, fixed, strict=True)]
        pairs = list(product(range(len(orders)), repeat=2))

        # To second order a posterior mean is E f = f + δ' f′ + ½ tr(C f″), where the row's
        # predictors have the covariance C, and their means exceed their modes by δ.
        factors: list[tuple[tuple[int, int], Floats | float]] = [((0, 0), 1.0)]
        factors += [(order, z @ self.shifts) for order, z in zip(orders, random, strict=True)]
        factors += [
            (_added(orders[a], orders[b]), self._covariances(slots[a], slots[b]) / 2)
            for a, b in pairs
        ]

        def mean(table: Table, of: tuple[int, int]) -> Floats:
            return np.sum([factor * table[_added(of, order)] for order, factor in factors], axis=0)

        table = _table(data, modes, self.response, 3)
        in_beta = sum(mean(table, k)[:, None] * x for k, x in zip(orders, fixed, strict=True))
        in_parameters = []
        for ends in self.stencils:
            below, above = (mean(_table(data, modes, end, 2), (0, 0)) for end in ends)
            in_parameters.append((above - below) / (2 * self.step))

        # With v following β, a cluster's a' S a is (X a)' W (X a + Z v) over its own rows.
        direct = [x @ self.directions[q:] for x in fixed]
        whole = [own + z @ self.directions[:q] for own, z in zip(direct, random, strict=True)]
        information = sum(
            -table[_added(orders[a], orders[b])][:, None] * direct[a] * whole[b] for a, b in pairs
        )
        return np.column_stack([in_beta, *in_parameters, information])

    def _slots(self, data: Data, of_second: bool) -> Iterator[tuple[Ints, Floats]]:
        """Give the columns and the values of each of a predictor's slots of Z."""
        for start, term in zip(self.starts, data.slots, strict=True):
            for slot in term if self.in_second[start] == of_second else ():
                values = np.ones(len(data.y)) if slot.values is None else slot.values
                yield start + slot.start + slot.codes.astype(np.intp), values

    def _covariances(
        self, first: list[tuple[Ints, Floats]], second: list[tuple[Ints, Floats]]
    ) -> Floats | float:
        """Give each row's z₁' C z₂."""
        pairs = product(first, second) if self.covariance.nnz else ()
        return sum(np.ravel(self.covariance[i, j]) * x * y for (i, x), (j, y) in pairs)


def _added(first: tuple[int, int], second: tuple[int, int]) -> tuple[int, int]:
    return first[0] + second[0], first[1] + second[1]


def _matrix(slots: list[tuple[Ints, Floats]], n: int, q: int) -> sparse.csr_array:
    parts = (sparse.csr_array((x, (np.arange(n), columns)), shape=(n, q)) for columns, x in slots)
    return sum(parts, sparse.csr_array((n, q)))


def _table(data: Data, modes: list[Floats], response: Response, order: int) -> Table:
    """Give the rows' log densities, and their derivatives in the predictors."""
    eta = modes[0] if data.offset is None else modes[0] + data.offset
    precision = response.precision * (np.ones(len(eta)) if data.weights is None else data.weights)
    if data.dispersion and response.slopes:
        precision = precision * data.dispersion.relative(-np.array(response.slopes))
    if isinstance(family := response.family, Paired):
        return family.table(data.y, eta, modes[1], precision, order)
    return {(i, 0): row for i, row in enumerate(family.log_density(data.y, eta, precision, order))}
