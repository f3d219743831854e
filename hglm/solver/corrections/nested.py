"""Each parent level's integral, together with those of its children. Equation (16).

Such effects are too strongly correlated for either to be held at its mode.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hglm._typing import Floats, Ints
from hglm.solver.corrections.base import LevelMoments
from hglm.solver.corrections.children import Children, ConjugateChildren, NumericChildren
from hglm.solver.corrections.levels import Integrals, Place, mean_total
from hglm.solver.corrections.rule import NodeMoments, Rule
from hglm.solver.credibility import conjugate_densities
from hglm.solver.h_likelihood import Diagonals, HLikelihood
from hglm.solver.parameters import Dispersions
from hglm.solver.rows.sums import DataMeans


@dataclass(frozen=True)
class Nesting:
    """Two terms of intercepts, by their numbers, and the parent of each of the child's levels."""

    parent: int
    child: int
    parent_of: Ints

    @classmethod
    def find(cls, h: HLikelihood, terms: list[int]) -> "Nesting | None":
        """Give the finest of some scalar terms that has a parent among them, with its finest."""
        sizes = {k: h.spans[k].stop - h.spans[k].start for k in terms if k in h.layout.intercepts}
        finest_first = sorted(sizes, key=lambda k: -sizes[k])
        for place, child in enumerate(finest_first, 1):
            for parent in finest_first[place:]:
                parents, children = h.shared_pairs(h.spans[parent], h.spans[child])
                if np.array_equal(children, np.arange(sizes[child])):
                    return cls(parent, child, parents)
        return None


def nested_gains(prior_gains: Floats, children: Floats, parent_of: Ints) -> Floats:
    """Give equation (16), a parent's gain at a shift t: that of log f(v), plus Σ c_j(t).

    c_j(t) is equation (14) for its child j, with the integral taken at that shift, and the rest at
    the mode. All arrays but `parent_of` have a row for each node.
    """
    n_parents = prior_gains.shape[1]
    return prior_gains + np.array([np.bincount(parent_of, row, n_parents) for row in children])


class NestedIntegrals(Integrals):
    """Equation (15) for the parents, with (16) as their gains.

    Their scale is S_p = P_p + Σ W_j P_j / H_jj, the curvature once the children are free. Here W
    and P are the data's and the prior's parts of H's diagonal.
    """

    def __init__(self, place: Place, nesting: Nesting, rule: Rule, child_rule: Rule) -> None:
        h = place.h
        self._place = place
        self._nesting = nesting
        self._parents = h.spans[nesting.parent]
        self._own_children = h.spans[nesting.child]
        self.spans = [self._parents, self._own_children]

        prior_curvature = place.mode.prior.curvature
        weights = h.diagonal(place.mode.data)[self._own_children]
        self._child_variances = 1 / (weights + prior_curvature[self._own_children])
        self._credibility = weights * self._child_variances
        passed_on = weights * (1 - self._credibility)
        n_parents = self._parents.stop - self._parents.start
        curvature = prior_curvature[self._parents]
        self._variances = 1 / (curvature + np.bincount(nesting.parent_of, passed_on, n_parents))

        changed = True
        while changed:
            self._shifts = rule.shifts(np.sqrt(self._variances))
            self._children = self._integrate_children(child_rule)
            prior_gains = place.prior_gains(nesting.parent, self._shifts)
            gains = nested_gains(prior_gains, self._children.corrections, nesting.parent_of)
            corrections, self._posterior = rule.integrate(gains)
            self._masses = self._posterior[:, nesting.parent_of]
            changed = rule.improve(self._posterior) | self._children.improve(self._masses)
        self.value = float(corrections.sum())

    @cached_property
    def data_means(self) -> DataMeans:
        return self._children.data_means(self._masses)

    def mean_penalties(self) -> dict[int, Floats]:
        parent = self._nesting.parent
        return {
            parent: self._place.mean_penalty(parent, self._shifts, self._posterior),
            self._nesting.child: self._children.mean_penalty(self._masses),
        }

    def mean_change(self, below: Dispersions, above: Dispersions) -> float:
        lower, upper = (self._place.under(end) for end in (below, above))
        parent = self._nesting.parent
        change = upper.prior_gains(parent, self._shifts) - lower.prior_gains(parent, self._shifts)
        of_children = self._children.mean_change(lower, upper, self._masses)
        return mean_total(change, self._posterior) + of_children

    def add_laplace_variances(self, variances: Diagonals) -> None:
        """Give P's entries the variance of an effect, and a child's W that of the sum of both."""
        variances.on_prior[self._parents] = self._variances
        variances.on_prior[self._own_children] = self._laplace_variances(self._credibility)
        variances.on_data[self._own_children] = self._laplace_variances(1 - self._credibility)

    def add_moments(self, moments: LevelMoments) -> None:
        parent_of = self._nesting.parent_of
        parents = NodeMoments.of(self._shifts, self._posterior)
        given_parent = self._children.moments()
        children = given_parent.mixed(self._masses)
        shifts = self._shifts[:, parent_of]
        mean, variance, log_mean = given_parent
        sums = NodeMoments(mean + shifts, variance, log_mean + shifts).mixed(self._masses)

        widening = parents.variance - self._variances
        for diagonal in moments.widening:
            diagonal[self._parents] = widening
        moments.shifts[self._parents] = parents.mean
        moments.log_mean_excess[self._parents] = parents.log_mean_excess

        # A row has both effects, so the child takes what their sum has beyond its parent.
        own = self._own_children
        moments.widening.on_prior[own] = children.variance - moments.laplace.on_prior[own]
        sum_widening = sums.variance - moments.laplace.on_data[own]
        moments.widening.on_data[own] = sum_widening - widening[parent_of]
        moments.shifts[own] = children.mean
        moments.log_mean_excess[own] = sums.log_mean_excess - parents.log_mean_excess[parent_of]

    def _laplace_variances(self, share: Floats) -> Floats:
        """Give the variance of a child's number that moves by a share of its parent's shift."""
        return self._child_variances + share**2 * self._variances[self._nesting.parent_of]

    def _integrate_children(self, rule: Rule) -> Children:
        child = self._nesting.child
        shifts = self._shifts[:, self._nesting.parent_of]
        if child in conjugate_densities(self._place.dispersions):
            return ConjugateChildren(self._place, child, shifts, self._child_variances)
        return NumericChildren(
            self._place, child, shifts, self._child_variances, self._credibility, rule
        )
