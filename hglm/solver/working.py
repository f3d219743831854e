"""The linear mixed model that stands for a fit near its mode. It needs no rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hglm._typing import Floats, Ints
from hglm.errors import ModelError
from hglm.linalg.system import FactoredSystem
from hglm.solver.hessian import SINGULAR, Hessian

# A variance of zero is taken as this share of a level's sampling variance, so that P is finite.
_VANISHING = 1e-8


@dataclass(frozen=True)
class WorkingTerm:
    """A term whose levels are independent, and share one covariance of their k effects.

    Attributes
    ----------
    span, places
        Its effects among the coefficients, and its entries of P.
    covariance : (k, k) array
        That of the user's effects: Σ, or λ / κ, which is the variance of v if that is small.
    """

    span: slice
    places: Any
    covariance: Floats


@dataclass(frozen=True)
class WorkingModel:
    """log f(y | v) to second order about the mode, with the terms whose variances may be varied.

    Attributes
    ----------
    hessian : Hessian
        Its two parts are the data's T' W T and the priors' P.
    coef, gradient : (q + p,) arrays
        The mode, and the gradient of log f(y | v) there.
    beta_gradient : (p,) array
        That of h in β, which is zero only where β maximises h.
    terms : dict
        Those terms, by their numbers.
    beta_excess : (p, p) array or None
        What the marginal or robust covariance of the solver's β has beyond the conditional one.
    """

    hessian: Hessian
    coef: Floats
    gradient: Floats
    beta_gradient: Floats
    terms: dict[int, WorkingTerm]
    beta_excess: Floats | None = None


class WorkingSystem:
    """H of a working model, to be factorised with other priors."""

    def __init__(self, model: WorkingModel) -> None:
        data, (*prior_entries, curvature) = model.hessian.parts
        (data,) = Hessian((data,), model.hessian.bases).compact().parts
        self.model = model
        #: The two coefficients of each entry of P, and its fitted value.
        self.prior_entries: Ints = np.array(prior_entries)
        self.prior_curvature: Floats = curvature
        self._system = model.hessian.analysed(*np.hstack([data[:2], self.prior_entries]))
        #: Whether its log determinants are free of Monte Carlo error.
        self.exact = self._system.exact
        self._data = self._system.locate(data[0], data[1]), data[2]
        self._prior_positions = self._system.locate(*self.prior_entries)

    def factorise(self, prior_curvature: Floats) -> FactoredSystem:
        """Factorise T' W T + P, for the given entries of P."""
        factor = self._system.factorise([self._data, (self._prior_positions, prior_curvature)])
        if factor is None:
            raise ModelError(SINGULAR)
        return factor

    def inverse_at(self, factor: FactoredSystem, places: Any) -> Floats:
        """Give the entries of H⁻¹ at some places of P."""
        return self._system.gather(factor.inverse(), self._prior_positions[places], 1.0)


class Spectrum:
    """A term's covariance in the solver's basis, as variances along uncorrelated directions.

    Attributes
    ----------
    variances, directions : (k,) and (k, k) arrays
        Its eigenvalues, and its eigenvectors as columns.
    weights : (k, q) array
        Each level's information along each direction, if all other coefficients were known.
    """

    def __init__(self, model: WorkingModel, number: int) -> None:
        self.term = term = model.terms[number]
        self.basis, self.n_levels = model.hessian.bases[number]
        to_own = np.linalg.inv(self.basis)
        variances, self.directions = np.linalg.eigh(to_own @ term.covariance @ to_own.T)
        self.variances: Floats = np.maximum(variances, 0.0)
        (left, right, values), (first, second, _) = model.hessian.parts
        #: For each of its entries of P, the two columns of the term that it joins.
        self.columns = tuple(
            (side[term.places] - term.span.start) // self.n_levels for side in (first, second)
        )
        inside = np.flatnonzero(
            (np.minimum(left, right) >= term.span.start)
            & (np.maximum(left, right) < term.span.stop)
        )
        a, level = np.divmod(left[inside] - term.span.start, self.n_levels)
        b, other = np.divmod(right[inside] - term.span.start, self.n_levels)
        counted = values[inside] * (level == other) * np.where(a == b, 1, 2)
        sums = [np.bincount(level, counted * e[a] * e[b], self.n_levels) for e in self.directions.T]
        self.weights: Floats = np.maximum(sums, 0.0)
        #: Added to its entries of P, this gives no information to a level that would have less.
        #: Extra zeros or a heavy tail can make a level's likelihood convex.
        self.deficit: Floats = np.equal(*self.columns) * np.tile(
            np.maximum(-np.min(sums, axis=0), 0.0), len(self.columns[0]) // self.n_levels
        )

    def along(self, coefficients: Floats, k: int) -> Floats:
        """Give each level's part of a vector over the coefficients, along the k-th direction."""
        return self.directions[:, k] @ coefficients[self.term.span].reshape(-1, self.n_levels)

    def entries(self, eigenvalues: Floats) -> Floats:
        """Give the term's entries of a matrix like P, with these eigenvalues in each level."""
        return ((self.directions * eigenvalues) @ self.directions.T)[self.columns]

    def curvature(self, variances: Floats) -> Floats:
        """Give its entries of P, if it were normal with these variances."""
        positive = np.maximum(variances, _VANISHING / self.weights.mean())
        return self.entries(1 / positive) + self.deficit

    def to_user(self, variances: Floats) -> Floats:
        """Give the covariance of the user's effects that has these variances."""
        directions = self.basis @ self.directions
        return (directions * variances) @ directions.T
