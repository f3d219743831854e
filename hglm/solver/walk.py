"""Random walks of the first and second order, over equally spaced levels."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hglm._typing import Floats, Ints
from hglm.families import Family
from hglm.families.special import LOG_2PI
from hglm.solver.expansion import Expansion, dot
from hglm.solver.markov import Polynomial
from hglm.solver.priors import FLOOR, Density, Dispersion, Names, Prior, Variance


@dataclass(frozen=True)
class Walk(Prior):
    """Differences of some order are N(0, λ), which says nothing about polynomials of lower degree.

    Those that the fixed effects can also give are tied to zero, by pseudo-observations far more
    precise than the data. The others are left free.

    Attributes
    ----------
    tied : (m, q) array
        The contrasts of v that are tied. Each gives one for its own orthonormal polynomial.
    """

    order: int
    tied: Floats
    variance: Variance
    stiffness: float = 1.0

    @property
    def n_levels(self) -> int:
        return int(self.tied.shape[1])

    @cached_property
    def _precision(self) -> Polynomial:
        """The penalty on differences, and as the coefficient of ρ that on the tied contrasts."""
        q, ties = self.n_levels, sparse.csr_array(self.tied)
        signs = np.diff(np.eye(self.order + 1), self.order)[:, 0]
        steps = sparse.diags_array(signs, offsets=range(self.order + 1), shape=(q - self.order, q))
        return Polynomial([steps.T @ steps, ties.T @ ties])

    @property
    def couplings(self) -> tuple[Ints, Ints]:
        return self._precision.couplings

    @property
    def box(self) -> Floats:
        return self.variance.box

    def calibrated(self, variance: Floats, noise: Floats) -> Prior:
        # The penalty's eigenvalue for the smoothest curve that it does not leave free.
        smoothest = min(((self.order + 1) * np.pi / 2 / self.n_levels) ** (2 * self.order), 1.0)
        # Below this floor the data would be lost in the rounding of the penalty.
        floor = max(FLOOR, 1e-9 / smoothest)
        start = 10 * (variance[0] + noise[0]) * smoothest
        unit = Variance(
            self.variance.held, noise[0] * smoothest, start, floor=floor, vanishing=floor
        )
        return replace(self, variance=unit, stiffness=1e5 / noise[0])

    def at(self, x: Floats, family: Family, final: bool = False) -> Density:
        (value, slope), q = self.variance.at(x, final), self.n_levels
        # The product of the penalty's eigenvalues that are not zero.
        logdet = np.log(q if self.order == 1 else q**2 * (q**2 - 1) / 12)
        constant = logdet - (q - self.order) * (np.log(value) + LOG_2PI)
        constant += len(self.tied) * (np.log(self.stiffness) - LOG_2PI)
        penalty, ties = self._precision.entries(0.0)
        entries = penalty / value + self.stiffness * ties
        return _WalkDensity(self, value, slope, constant / 2, entries, penalty / value)

    def describe(self, x: Floats) -> Dispersion:
        value = self.variance.value(x)
        return Dispersion(np.array([[value]]), value == 0, persists=True)

    def natural(self, x: Floats) -> Names:
        return self.variance.natural(x)


class _WalkDensity(Density):
    """Works from the differences themselves, which keeps the digits that Q v would lose."""

    def __init__(
        self,
        walk: Walk,
        value: float,
        slope: Floats,
        constant: float,
        entries: Floats,
        penalty: Floats,
    ) -> None:
        self.walk, self.value, self.slope, self.constant = walk, value, slope, constant
        self.entries, self.penalty = entries, penalty
        self.room = 1 / float(slope.max(initial=1.0))

    def _roughness(self, v: Floats) -> Expansion:
        order = self.walk.order
        steps = np.diff(v, order)
        pull = (-1) ** order * np.diff(np.pad(steps, order), order) / self.value
        return Expansion(-dot(steps, steps) / (2 * self.value), -pull, self.penalty)

    def expand(self, v: Floats) -> Expansion:
        rough, slack, stiffness = self._roughness(v), self.walk.tied @ v, self.walk.stiffness
        value = self.constant + rough.value - stiffness * dot(slack, slack) / 2
        return Expansion(value, rough.gradient - stiffness * slack @ self.walk.tied, self.entries)

    def tangents(self, v: Floats, quasi: bool) -> list[Expansion]:
        rough = self._roughness(v)
        rough = replace(rough, value=rough.value + (len(v) - self.walk.order) / 2)
        return [rough * -j for j in self.slope]

    def solve(self, v: Floats, b: Floats) -> Floats:
        """Solve for the only right-hand side, λ's, which is the penalty times v."""
        return v * self.slope[0]
