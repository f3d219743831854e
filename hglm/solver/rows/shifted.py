"""The likelihood of groups of rows, as each group's η is shifted to the nodes of a quadrature."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hglm._typing import Floats, Ints
from hglm.families import Family
from hglm.families.ordinal import Ordinal
from hglm.families.power import PowerVariance
from hglm.families.special import power_integral
from hglm.linalg.machine import in_chunks

# Rows taken at once, so that the temporary arrays stay in the cache.
_CHUNK = 2**14


def separable_power(family: Family) -> float | None:
    """Give p if a shift s changes a row's kernel by a I(1 − p, s) − b I(2 − p, s); else None.

    I is `power_integral`. Then two sums serve for all rows of a group, and for all shifts.
    """
    return family.power if isinstance(family, PowerVariance) and family.link.name == "log" else None


def separable_gains(power: float, observed: Floats, expected: Floats, shifts: Floats) -> Floats:
    """Give that change, from the sums a = Σ w y μ^(1−p) / φ and b = Σ w μ^(2−p) / φ."""
    rise = observed * power_integral(1 - power, shifts)
    return rise - expected * power_integral(2 - power, shifts)


@dataclass(frozen=True)
class ShiftedRows:
    """n rows in G groups. `shifts` and `posterior` have a row for each node, and G columns.

    Attributes
    ----------
    weights : (n,) array or None
        The relative weights. A row's precision is its weight times `precision`.
    group : (n,) int array
    column : (n,) array or None
        What a row's shift is multiplied by; None for ones.
    """

    family: Family
    y: Floats
    eta: Floats
    weights: Floats | None
    precision: float
    group: Ints
    column: Floats | None
    threads: int

    def sums(self, n_groups: int) -> Floats:
        """Give each group's score and curvature in its shift, at zero, for a column of ones."""
        rows = np.empty((2, len(self.y)))

        def work(chunk: slice) -> None:
            rows[:, chunk] = self._family(chunk).expand(self.y[chunk], self.eta[chunk])[1:]

        self._in_chunks(work)
        return np.array([np.bincount(self.group, x, n_groups) for x in rows * self._row_precision])

    def gains(self, shifts: Floats) -> Floats:
        """Give the change in each group's log-likelihood at each node; −∞ where it has none."""
        n_groups = shifts.shape[1]
        gains = np.empty_like(shifts)
        if (power := self._power) is not None:
            observed, expected = (
                np.bincount(self.group, x, n_groups) for x in self._separable_parts
            )

            def work(groups: slice) -> None:
                sums = observed[groups], expected[groups]
                gains[:, groups] = separable_gains(power, *sums, shifts[:, groups])

            in_chunks(work, n_groups, _CHUNK // 4, self.threads)
        else:
            at_zero = self._kernels(np.zeros(n_groups))

            def work(groups: slice) -> None:
                for k in range(len(shifts))[groups]:
                    change = (self._kernels(shifts[k]) - at_zero) * self._row_precision
                    gains[k] = np.bincount(self.group, change, n_groups)

            in_chunks(work, len(shifts), 1, self.threads if len(self.y) > _CHUNK else 1)
        return np.nan_to_num(gains, copy=False, nan=-np.inf, neginf=-np.inf)

    def means(self, shifts: Floats, posterior: Floats, with_gains: bool) -> Floats:
        """Average over the nodes each row's gain, if that is wanted, and its score.

        For an ordinal family its derivatives in the log gaps follow, as further rows.
        """
        # A node with no mass may lie where the likelihood overflows.
        shifts = np.where(posterior > 0, shifts, 0.0)
        if (power := self._power) is not None:
            integrals = (posterior * power_integral(k - power, shifts) for k in (1, 2))
            return self.separable_means(*(x.sum(axis=0) for x in (posterior, *integrals)))
        if isinstance(self.family, Ordinal):
            return self._ordinal_means(self.family, shifts, posterior)
        means = np.zeros((2, len(self.y)))

        def work(chunk: slice) -> None:
            family = self._family(chunk)
            y = self.y[chunk]
            at_zero = family.kernel_in_eta(y, self.eta[chunk]) if with_gains else 0.0
            for masses, eta in zip(posterior, self._predictors(chunk, shifts), strict=True):
                mass = masses.take(self.group[chunk])
                means[1, chunk] += mass * family.score(y, eta)
                if with_gains:
                    means[0, chunk] += mass * (family.kernel_in_eta(y, eta) - at_zero)

        self._in_chunks(work)
        return means * self._row_precision

    def separable_means(self, mass: Floats, falling: Floats, rising: Floats) -> Floats:
        """Give `means` from each group's posterior sums of 1, I(1 − p, s) and I(2 − p, s)."""
        assert self._power is not None
        observed, expected = self._separable_parts
        falling = observed * falling[self.group]
        rising = expected * rising[self.group]
        score_change = (1 - self._power) * falling - (2 - self._power) * rising
        return np.array([falling - rising, mass[self.group] * (observed - expected) + score_change])

    def _ordinal_means(self, family: Ordinal, shifts: Floats, posterior: Floats) -> Floats:
        in_cuts = np.zeros((2, len(self.y)))

        def work(chunk: slice) -> None:
            for masses, eta in zip(posterior, self._predictors(chunk, shifts), strict=True):
                at_node = family.in_own_cuts(self.y[chunk], eta, 0)[:, 0]
                in_cuts[:, chunk] += masses.take(self.group[chunk]) * at_node

        self._in_chunks(work)
        in_cuts *= self._row_precision
        scores = -in_cuts.sum(axis=0)  # Moving η up is moving both cuts down.
        return np.array([np.zeros_like(scores), scores, *family.in_gaps(self.y, in_cuts)])

    @property
    def _power(self) -> float | None:
        return separable_power(self.family) if self.column is None else None

    @cached_property
    def _separable_parts(self) -> list[Floats]:
        assert isinstance(self.family, PowerVariance)
        return [x * self._row_precision for x in self.family.score_parts(self.y, self.eta)]

    @cached_property
    def _row_precision(self) -> Floats | float:
        return self.precision * (1.0 if self.weights is None else self.weights)

    def _kernels(self, shift: Floats) -> Floats:
        kernels = np.empty(len(self.y))
        for first in range(0, len(kernels), _CHUNK):
            chunk = slice(first, first + _CHUNK)
            (eta,) = self._predictors(chunk, shift[None])
            kernels[chunk] = self._family(chunk).kernel_in_eta(self.y[chunk], eta)
        return kernels

    def _predictors(self, chunk: slice, shifts: Floats) -> Iterator[Floats]:
        for shift in shifts:
            moved = shift.take(self.group[chunk])
            if self.column is not None:
                moved *= self.column[chunk]
            yield np.add(moved, self.eta[chunk], out=moved)

    def _family(self, chunk: slice) -> Family:
        return self.family if self.weights is None else self.family.for_weights(self.weights[chunk])

    def _in_chunks(self, work: Callable[[slice], None]) -> None:
        in_chunks(work, len(self.y), _CHUNK, self.threads)
