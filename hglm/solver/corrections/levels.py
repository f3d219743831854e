"""One term's integrals, a level at a time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hglm._typing import Floats
from hglm.solver.corrections.base import LevelMoments
from hglm.solver.corrections.rule import NodeMoments, Rule
from hglm.solver.h_likelihood import Diagonals, HLikelihood
from hglm.solver.mode import Mode
from hglm.solver.parameters import Dispersions, Parameters
from hglm.solver.rows.sums import DataMeans
from hglm.terms.independent import ScalarDensity


@dataclass(frozen=True)
class Place:
    """The mode that effects are shifted from, and the distributions there. k numbers a term."""

    h: HLikelihood
    parameters: Parameters
    mode: Mode
    dispersions: Dispersions

    def under(self, dispersions: Dispersions) -> "Place":
        """Keep the coefficients, under other distributions."""
        return replace(self, dispersions=dispersions)

    def term(self, k: int) -> tuple[ScalarDensity, Floats]:
        """Give a term's density, and its effects."""
        density = self.dispersions.densities[k]
        assert isinstance(density, ScalarDensity)
        return density, self.mode.coef[self.h.spans[k]]

    def prior_gains(self, k: int, shifts: Floats) -> Floats:
        """Give the change in each level's log f(v), for each row of `shifts`."""
        density, v = self.term(k)
        return density.gains(v, shifts)

    def mean_penalty(self, k: int, shifts: Floats, posterior: Floats) -> Floats:
        """Give `ScalarDensity.mean_penalty`."""
        density, v = self.term(k)
        return density.mean_penalty(v, shifts, posterior)

    def data_gains(self, k: int, shifts: Floats) -> Floats:
        """Give the change in each level's log-likelihood."""
        slot = self.h.layout.slots[k].start
        return self.h.rows.level_gains(self.mode.coef, self.dispersions.response, slot, shifts)

    def data_means(self, k: int, shifts: Floats, posterior: Floats) -> DataMeans:
        """Average the log-likelihood over those shifts."""
        with_gains = self.parameters.n_scale > 0
        return self.h.rows.level_means(
            self.mode.coef,
            self.dispersions.response,
            self.h.layout.slots[k].start,
            lambda rows: rows.means(shifts, posterior, with_gains),
        )


class Integrals(ABC):
    """The integrals over the effects of one or two terms.

    Attributes
    ----------
    value : float
        The sum of their c_j.
    spans : list of slice
        The effects, among the coefficients.
    """

    value: float
    spans: list[slice]

    @property
    @abstractmethod
    def data_means(self) -> DataMeans:
        """The posterior means of the log-likelihood's gain and gradient."""

    @abstractmethod
    def mean_penalties(self) -> dict[int, Floats]:
        """Give each level's posterior mean of k(v), by the number of its term."""

    @abstractmethod
    def mean_change(self, below: Dispersions, above: Dispersions) -> float:
        """Give the mean change in the gain of h, between two close distributions."""

    @abstractmethod
    def add_laplace_variances(self, variances: Diagonals) -> None:
        """Fill in the derivatives of the log determinant in Laplace's form of the integrals."""

    @abstractmethod
    def add_moments(self, moments: LevelMoments) -> None:
        """Fill in the effects' widening, shifts and excess."""


class LevelIntegrals(Integrals):
    """Those of the k-th term."""

    def __init__(self, place: Place, k: int, rule: Rule) -> None:
        self._place = place
        self._k = k
        self._span = place.h.spans[k]
        self.spans = [self._span]
        self._variances = 1 / place.h.whole_diagonal(place.mode)[self._span]
        changed = True
        while changed:
            self._shifts = rule.shifts(np.sqrt(self._variances))
            corrections, self._posterior = rule.integrate(self._gains(place))
            changed = rule.improve(self._posterior)
        self.value = float(corrections.sum())

    @cached_property
    def data_means(self) -> DataMeans:
        return self._place.data_means(self._k, self._shifts, self._posterior)

    def mean_penalties(self) -> dict[int, Floats]:
        return {self._k: self._place.mean_penalty(self._k, self._shifts, self._posterior)}

    def mean_change(self, below: Dispersions, above: Dispersions) -> float:
        change = self._gains(self._place.under(above)) - self._gains(self._place.under(below))
        return mean_total(change, self._posterior)

    def add_laplace_variances(self, variances: Diagonals) -> None:
        for diagonal in variances:
            diagonal[self._span] = self._variances

    def add_moments(self, moments: LevelMoments) -> None:
        own = NodeMoments.of(self._shifts, self._posterior)
        moments.shifts[self._span] = own.mean
        moments.log_mean_excess[self._span] = own.log_mean_excess
        for diagonal in moments.widening:
            diagonal[self._span] = own.variance - self._variances

    def _gains(self, place: Place) -> Floats:
        gains = place.data_gains(self._k, self._shifts)
        gains += place.prior_gains(self._k, self._shifts)
        return gains


def mean_total(values: Floats, posterior: Floats) -> float:
    """Add up posterior means. A node with no mass may lie where its value overflows."""
    return float(np.where(posterior > 0, posterior * values, 0.0).sum())
