"""The integral of each level of a nested term, at each of L shifts t of its parent.

The shifts, and `masses`, their posterior probabilities, are (L, q) arrays for the q children.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from hglm._typing import Floats
from hglm.families import Multiplicative
from hglm.families.special import LOG_2PI, power_integral
from hglm.solver.corrections.levels import Place, mean_total
from hglm.solver.corrections.rule import NodeMoments, Rule
from hglm.solver.credibility import expected_part
from hglm.solver.rows.shifted import separable_gains
from hglm.solver.rows.sums import DataMeans


class Children(ABC):
    """The integrals of the k-th term.

    Attributes
    ----------
    corrections : (L, q) array
        c_j(t) of equation (16).
    """

    corrections: Floats

    def improve(self, masses: Floats) -> bool:
        """Improve any rule that needs it, and tell whether one changed."""
        return False

    @abstractmethod
    def data_means(self, masses: Floats) -> DataMeans:
        """Average the log-likelihood over both effects."""

    @abstractmethod
    def mean_penalty(self, masses: Floats) -> Floats:
        """Average each child's k(v)."""

    @abstractmethod
    def mean_change(self, lower: Place, upper: Place, masses: Floats) -> float:
        """Give the mean change in the total of `corrections`, between two close distributions."""

    @abstractmethod
    def moments(self) -> NodeMoments:
        """Give those of each effect's distance from its mode, at each t."""


class ConjugateChildren(Children):
    """Conjugate multiplicative effects, whose integrals have a closed form.

    Given t, a child's h at a distance δ from its mode is a I(1 − p, δ) − b I(2 − p, δ) + (1 − p) δ,
    with I as `power_integral`. So δ less log(a / b) has the prior's own density, with
    a^(2−p) b^(p−1) for α.
    """

    def __init__(self, place: Place, k: int, shifts: Floats, variances: Floats) -> None:
        self._place = place
        self._k = k
        self._shifts = shifts
        self._variances = variances
        density, self._v = place.term(k)
        assert isinstance(density.distribution, Multiplicative)
        self._effects = density.distribution
        power = self._effects.power

        h = place.h
        data = h.rows.expand(place.mode.coef, place.dispersions.response)
        score = data.gradient[h.spans[k]]
        expected = expected_part(power, score, h.diagonal(data)[h.spans[k]])
        observed = np.maximum(expected + score, 0.0)
        a = _grown(observed, 1 - power, shifts) + _grown(density.alpha, 1 - power, self._v)
        b = _grown(expected, 2 - power, shifts) + _grown(density.alpha, 2 - power, self._v)
        self._centres = np.log(a / b)
        # At either end of the power's range α is free of t, which saves its special functions.
        self._alpha = b if power == 2 else _grown(a, 1 - power, self._centres)

        at_centres = separable_gains(power, observed, expected, shifts + self._centres)
        at_centres += density.gains(self._v, self._centres)
        laplace = (LOG_2PI + np.log(variances)) / 2
        self.corrections = at_centres + self._effects.log_constant(self._alpha) - laplace

    def data_means(self, masses: Floats) -> DataMeans:
        place = self._place
        integrals = self._mean_integrals(self._shifts + self._centres, masses)
        return place.h.rows.level_means(
            place.mode.coef,
            place.dispersions.response,
            place.h.layout.slots[self._k].start,
            lambda rows: rows.separable_means(masses.sum(axis=0), *integrals),
        )

    def mean_penalty(self, masses: Floats) -> Floats:
        falling, rising = self._mean_integrals(self._v + self._centres, masses)
        return rising - falling

    def mean_change(self, lower: Place, upper: Place, masses: Floats) -> float:
        below, above = (
            ConjugateChildren(end, self._k, self._shifts, self._variances).corrections
            for end in (lower, upper)
        )
        return mean_total(above - below, masses)

    def moments(self) -> NodeMoments:
        """Only log E exp δ is ever used, and is exact. The variance is Laplace's."""
        variance = 1 / (self._alpha + self._effects.power - 1)
        return NodeMoments(self._centres - variance / 2, variance, self._centres)

    def _mean_integrals(self, centres: Floats, masses: Floats) -> Floats:
        """Average I(1 − p, x) and I(2 − p, x), for x a centre plus a draw from that density."""
        centres = np.where(masses > 0, centres, 0.0)
        power = self._effects.power
        found = []
        for k, mean in enumerate(self._effects.mean_integrals(self._alpha), 1):
            at_centres = power_integral(k - power, centres)
            given_parent = at_centres + (1 + (k - power) * at_centres) * mean
            found.append(np.where(masses > 0, masses * given_parent, 0.0).sum(axis=0))
        return np.array(found)


def _grown(size: Floats, exponent: float, shifts: Floats) -> Floats:
    return size * np.exp(exponent * shifts) if exponent else size


class NumericChildren(Children):
    """Any effects, by quadrature.

    A child's nodes stay with the narrower of its prior and its likelihood. So as t moves, either
    its effect keeps them, or the sum of both effects does.
    """

    def __init__(
        self,
        place: Place,
        k: int,
        shifts: Floats,
        variances: Floats,
        credibility: Floats,
        rule: Rule,
    ) -> None:
        self._place = place
        self._k = k
        self._shifts = shifts
        self._rule = rule
        self._nodes = rule.shifts(np.sqrt(variances))
        # A likelihood with a curvature below one may be flat to one side, as that of no claims is.
        self._sum_stays = credibility > np.maximum(variances, 0.5)
        self._moving = np.flatnonzero(self._sum_stays)
        self.corrections = np.empty_like(shifts)
        self._posteriors = np.empty((len(shifts), *self._nodes.shape), dtype=np.float32)
        for node, gains in enumerate(self._gains(place)):
            self.corrections[node], self._posteriors[node] = rule.integrate(gains)

    def improve(self, masses: Floats) -> bool:
        return self._rule.improve(self._own_posterior(masses))

    def data_means(self, masses: Floats) -> DataMeans:
        parts = [
            self._place.data_means(self._k, own + shift, joint)
            for shift, own, joint in self._by_parent_node(masses)
        ]
        return DataMeans(*(np.sum(x, axis=0) for x in zip(*parts, strict=True)))

    def mean_penalty(self, masses: Floats) -> Floats:
        found = self._place.mean_penalty(self._k, self._nodes, self._own_posterior(masses))
        moving = self._moving
        density, v = self._place.term(self._k)
        found[moving] = sum(
            density.mean_penalty(v[moving], own[:, moving], joint[:, moving])
            for _, own, joint in (self._by_parent_node(masses) if len(moving) else ())
        )
        return found

    def mean_change(self, lower: Place, upper: Place, masses: Floats) -> float:
        parts = self._gains(lower), self._gains(upper), self._by_parent_node(masses)
        return sum(mean_total(b - a, joint) for a, b, (_, _, joint) in zip(*parts, strict=True))

    def moments(self) -> NodeMoments:
        parts = self._by_parent_node(np.ones_like(self._shifts))
        found = [NodeMoments.of(own, posterior) for _, own, posterior in parts]
        return NodeMoments(*np.swapaxes(found, 0, 1))

    def _own_shifts(self, shift: Floats) -> Floats:
        return self._nodes - shift * self._sum_stays

    def _own_posterior(self, masses: Floats) -> Floats:
        posterior = np.einsum("lj,lkj->kj", masses, self._posteriors)
        return posterior / posterior.sum(axis=0)

    def _gains(self, place: Place) -> Iterator[Floats]:
        """Give the gain of h at each t. Most effects keep their nodes and their prior's part."""
        density, v = place.term(self._k)
        prior_gains = density.gains(v, self._nodes)
        moving = self._moving
        of_moving = density.of_levels(moving)
        for shift in self._shifts:
            own = self._own_shifts(shift)
            prior_gains[:, moving] = of_moving.gains(v[moving], own[:, moving])
            yield place.data_gains(self._k, own + shift) + prior_gains

    def _by_parent_node(self, masses: Floats) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Give each t, with the children's own shifts and their joint probabilities."""
        for shift, mass, stored in zip(self._shifts, masses, self._posteriors, strict=True):
            posterior = stored.astype(float)
            total = np.maximum(posterior.sum(axis=0), 0.5)
            yield shift, self._own_shifts(shift), posterior * (mass / total)
