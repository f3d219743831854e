"""The h-likelihood, its gradient g, and minus its Hessian H: equations (1) and (2)."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hglm._typing import Bools, Floats, Ints
from hglm.linalg.choice import TermShape, analyse
from hglm.linalg.expansion import Expansion, dot
from hglm.linalg.system import FactoredSystem, LinearSystem
from hglm.solver.parameters import Dispersions
from hglm.solver.rows import Layout, Normaliser, Response
from hglm.solver.rows.quadratic import QuadraticRows
from hglm.terms.prior import Prior, StructuredPrior

# A prior that is this many times as precise as the data leaves them no say, to rounding.
_AS_IF_KNOWN = 1e20


@dataclass(frozen=True)
class Expanded:
    """The expansion of h to second order at some coefficients, in its two parts.

    Attributes
    ----------
    data : Expansion
        Minus half the scaled deviance: log f(y | v) without its normaliser. Its curvature holds
        the entries of T' W T, in the order of `Layout.entries`.
    prior : Expansion
        log f(v), with β's weak prior and its penalty. Its curvature holds those of P: the
        diagonal, then the terms' couplings.
    """

    coef: Floats
    data: Expansion
    prior: Expansion

    @property
    def kernel(self) -> float:
        """The value of h without the normaliser, which is free of the coefficients."""
        return self.data.value + self.prior.value

    @cached_property
    def gradient(self) -> Floats:
        """The gradient g."""
        return self.data.gradient + self.prior.gradient


class TraceWeights(NamedTuple):
    """A symmetric C, as the weights that sum the entries of a matrix M to tr(C M).

    They are C's own entries, doubled off the diagonal, on the two patterns of `Expanded`.
    """

    on_data: Floats
    on_prior: Floats


class Diagonals(NamedTuple):
    """Numbers for the diagonal entries of T' W T, and for those of P; each of q + p."""

    on_data: Floats
    on_prior: Floats

    def times(self, factor: float) -> "Diagonals":
        return Diagonals(factor * self.on_data, factor * self.on_prior)


def h_likelihood(expanded: Expanded, normaliser: Normaliser) -> float:
    """Give equation (1), h = log f(y | v) + log f(v).

    The first term is minus half the scaled deviance, plus the log density at μ = y.
    """
    return (expanded.data.value + normaliser.value) + expanded.prior.value


class HLikelihood:
    """The h-likelihood as a function of the coefficients [v, β], for any dispersions.

    β gets a normal prior far too weak to move a finite estimate. It stops a separated one, near
    ±20, while H can still be factorised.

    Attributes
    ----------
    q, size : int
        The number of random effects, and of all coefficients.
    spans, prior_places : lists
        For each term: its effects among the coefficients, and its entries of P.
    beta_centre, beta_precision : (p,) arrays
        The mean and precision of β's prior.
    penalised : int array
        The coefficients of smooths that have a penalty.
    budget : float
        How many more expansions searches for the mode may take.
    """

    def __init__(self, layout: Layout, priors: Sequence[Prior], beta_centre: Floats) -> None:
        self.layout = layout
        self.rows = layout.rows
        self.spans = layout.spans
        self.q = layout.n_random
        self.size = len(layout.rows.used)
        self.beta_centre = beta_centre
        self.beta_precision = np.zeros_like(beta_centre)
        self.penalised = self.q + np.flatnonzero(layout.penalised)
        self.budget = np.inf

        terms = list(zip(priors, self.spans, strict=True))
        couplings = [np.add(prior.couplings, span.start) for prior, span in terms]
        edges = np.cumsum([self.size, *(pairs.shape[1] for pairs in couplings)])
        self.prior_places: list[Any] = [
            np.r_[span, start:stop] if stop > start else span
            for span, start, stop in zip(self.spans, edges, edges[1:], strict=False)
        ]
        diagonal = np.arange(self.size)
        #: The two coefficients of each entry of P.
        self.prior_entries = np.hstack([[diagonal, diagonal], *couplings]).astype(np.int32)

        left, right = layout.entries.left, layout.entries.right
        #: Where each term's effects are.
        self.shapes = [
            TermShape(span, prior.width, not isinstance(prior, StructuredPrior))
            for prior, span in terms
        ]
        self._system = self._analyse()
        #: Whether log determinants and traces are free of Monte Carlo error.
        self.exact = self._system.exact
        self._data_positions = self._system.locate(left, right)
        self._prior_positions = self._system.locate(*self.prior_entries)
        self._diagonal_entries = np.flatnonzero((left == right) & (left >= 0))
        self._diagonal_coefficients = left[self._diagonal_entries].astype(np.intp)

    def with_response(self, y: Floats) -> "HLikelihood":
        """Give that of another response for the same rows, which must be in memory."""
        other = copy.copy(self)
        other.rows = self.rows.with_response(y)
        other.layout = replace(self.layout, rows=other.rows)
        return other

    def to_second_order(self, coef: Floats, response: Response) -> "HLikelihood":
        """Give that of the working linear model, which has the rows' expansion about a point."""
        other = copy.copy(self)
        other.rows = QuadraticRows(self.rows, self.layout.entries, coef, response)
        # No step is too long for a quadratic.
        no_entries = np.zeros(self.size)
        other.layout = replace(self.layout, rows=other.rows, exponential_entries=no_entries)
        return other

    def expand(self, coef: Floats, dispersions: Dispersions) -> Expanded:
        """Give h with equation (2): g = T' s + ∇ log f(v), and H = T' W T + P.

        T = [Z X] is the design. s and W hold each row's first derivative of log f(y | v) in η, and
        minus its second. P is minus the Hessian of log f(v).
        """
        self.budget -= 1
        data = self.rows.expand(coef, dispersions.response)
        return Expanded(coef, data, self._expand_prior(coef, dispersions))

    def slope(self, coef: Floats, dispersions: Dispersions) -> Expanded:
        """Give h and g, with no curvature from the data."""
        data = self.rows.slope(coef, dispersions.response)
        return Expanded(coef, data, self._expand_prior(coef, dispersions))

    def _expand_prior(self, coef: Floats, dispersions: Dispersions) -> Expansion:
        gradient = np.empty(self.size)
        curvature = np.empty(len(self._prior_positions))
        distance = coef[self.q :] - self.beta_centre
        value = -dot(self.beta_precision * distance, distance) / 2
        gradient[self.q :] = -self.beta_precision * distance
        curvature[self.q : self.size] = self.beta_precision
        terms = zip(dispersions.densities, self.spans, self.prior_places, strict=True)
        for density, span, places in terms:
            part = density.expand(coef[span])
            value += part.value
            gradient[span] = part.gradient
            curvature[places] = part.curvature
        if dispersions.penalty:
            part = dispersions.penalty.expand(coef[self.penalised])
            value += part.value
            gradient[self.penalised] += part.gradient
            curvature[self.penalised] += part.curvature
        return Expansion(value, gradient, curvature)

    def factorise(self, data: Expansion, prior: Expansion) -> FactoredSystem | None:
        """Factorise H = T' W T + P; None if it is not positive definite."""
        return self._system.factorise(
            [(self._data_positions, data.curvature), (self._prior_positions, prior.curvature)]
        )

    def factorise_with_beta_held(self, mode: Expanded, which: Bools) -> FactoredSystem:
        """Factorise H as if some of β were known."""
        curvature = mode.prior.curvature.copy()
        held = self.q + np.flatnonzero(which)
        curvature[held] = _AS_IF_KNOWN * self.whole_diagonal(mode)[held]
        hessian = self.factorise(mode.data, replace(mode.prior, curvature=curvature))
        assert hessian is not None, "H itself is positive definite"
        return hessian

    def diagonal(self, data: Expansion) -> Floats:
        """Give the diagonal of T' W T."""
        values = data.curvature[self._diagonal_entries]
        return np.bincount(self._diagonal_coefficients, values, self.size)

    def whole_diagonal(self, expanded: Expanded) -> Floats:
        """Give the diagonal of H."""
        return self.diagonal(expanded.data) + expanded.prior.curvature[: self.size]

    def level_blocks(self, data: Expansion, span: slice, width: int) -> Floats:
        """Give the data's curvature among each level's own effects, as (levels, width, width)."""
        if width == 1:
            return self.diagonal(data)[span, None, None]
        n_levels = (span.stop - span.start) // width
        left, right = (columns - span.start for columns in self.layout.entries.coded)
        inside = (np.minimum(left, right) >= 0) & (np.maximum(left, right) < width * n_levels)
        own = np.flatnonzero(inside & (left % n_levels == right % n_levels))
        values = data.curvature[own] * np.where(left[own] == right[own], 0.5, 1.0)
        triangle = np.zeros((n_levels, width, width))
        places = left[own] % n_levels, left[own] // n_levels, right[own] // n_levels
        np.add.at(triangle, places, values)
        return triangle + triangle.transpose(0, 2, 1)

    def shared_pairs(self, first: slice, second: slice) -> tuple[Ints, Ints]:
        """List the pairs of two terms' effects that share a row, in the order of the second's."""
        pairs = np.sort(self.layout.entries.coded, axis=0)
        of_first, of_second = pairs if first.start < second.start else pairs[::-1]
        between = (of_first >= first.start) & (of_first < first.stop)
        between &= (of_second >= second.start) & (of_second < second.stop)
        keys = np.sort(of_second[between].astype(np.int64) * self.size + of_first[between])
        keys = keys[np.diff(keys, prepend=-1) > 0]
        return keys % self.size - first.start, keys // self.size - second.start

    def trace_weights(self, hessian: FactoredSystem, whole: bool = True) -> TraceWeights:
        """Give C = H⁻¹ or, unless `whole`, H_vv⁻¹ padded with zeros."""
        inverse = hessian.inverse(whole)
        # The entries after these all involve β.
        n_entries = None if whole else self.layout.entries.n_coded
        on_data = self._system.gather(inverse, self._data_positions[:n_entries], 2.0)
        on_prior = self._system.gather(inverse, self._prior_positions, 2.0)
        on_prior[: self.size] /= 2
        entries, coefficients = self._diagonal_among(len(on_data))
        on_data[entries] = on_prior[coefficients]
        return TraceWeights(on_data, on_prior)

    def less_diagonals(self, weights: TraceWeights, diagonals: Diagonals) -> TraceWeights:
        """Take some numbers from the weights on the diagonals."""
        on_data = weights.on_data.copy()
        entries, coefficients = self._diagonal_among(len(on_data))
        on_data[entries] -= diagonals.on_data[coefficients]
        on_prior = weights.on_prior.copy()
        on_prior[: self.size] -= diagonals.on_prior
        return TraceWeights(on_data, on_prior)

    def _diagonal_among(self, n_entries: int) -> tuple[Ints, Ints]:
        """Give the diagonal ones among the first entries of T' W T, and their coefficients."""
        count = np.searchsorted(self._diagonal_entries, n_entries)
        return self._diagonal_entries[:count], self._diagonal_coefficients[:count]

    @contextmanager
    def limited(self, expansions: int) -> Iterator[None]:
        """Let modes fail once some work is spent, so that a hopeless search ends soon."""
        self.budget = expansions
        try:
            yield
        finally:
            self.budget = np.inf

    def _analyse(self) -> LinearSystem:
        coupled_left, coupled_right = self.prior_entries[:, self.size :]
        layout = self.layout
        rows = np.append(layout.entries.left, coupled_left)
        columns = np.append(layout.entries.right, coupled_right)
        return analyse(rows, columns, self.size, self.shapes, layout.patience, layout.threads)
