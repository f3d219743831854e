"""Deviance, balance and Gini, each with the influence of every row on it.

A row has an actual total a, a predicted total m and a volume v; A and V are the sums of a and v.
Its influence ψ is the derivative of a measure in the number of copies of that row, with the
predictions held. To first order a measure's sampling error is the sum of the ψ.
"""

from dataclasses import dataclass

import numpy as np

from hglm._typing import Floats, Ints

# Rates this close, relative to their size, are one rate that was rounded in two ways.
_TIE = 1e-12


@dataclass(frozen=True)
class Measure:
    """A value, and the influence ψ of each row."""

    value: float
    influence: Floats

    @classmethod
    def undefined(cls, n: int, value: float = np.nan) -> "Measure":
        """Give a measure that has no standard error."""
        return cls(value, np.full(n, np.nan))

    def __sub__(self, other: "Measure") -> "Measure":
        return Measure(self.value - other.value, self.influence - other.influence)

    def standard_error(self, clusters: Ints) -> float:
        """Give √(K / (K − 1) Σ Ψ²), where Ψ sums ψ in each of K clusters, numbered from zero."""
        sums = np.bincount(clusters, self.influence)
        if len(sums) < 2:
            return np.nan
        return float(np.sqrt(len(sums) / (len(sums) - 1) * np.square(sums).sum()))


def ratio(numerator: Floats, denominator: Floats) -> Measure:
    """Give R = Σ x / Σ z, with ψ = (x − R z) / Σ z, for the numerators x and denominators z.

    The mean deviance has x = v d and z = v, for unit deviances d. Balance has x = m and z = a.
    """
    total = denominator.sum()
    if total == 0:
        return Measure.undefined(len(numerator))
    value = float(numerator.sum() / total)
    if not np.isfinite(value):
        return Measure.undefined(len(numerator), value)
    return Measure(value, (numerator - value * denominator) / total)


def gini(actual: Floats, volume: Floats, rate: Floats) -> Measure:
    """Give the Gini index G: twice the area between the diagonal and the ordered Lorenz curve.

    Let F and L be the shares of V and of A in the rows with a lower predicted rate than a row's,
    plus half of those with the same. The curve is L against F. With S = Σ a F / A,

        G = 2 S − 1,    ψ = 2 (a (F − S) / A + v (1 − L − S) / V).
    """
    ranks = _ranks(rate)
    if not ranks.any():  # One rate orders nothing; say so without rounding error.
        return Measure(0.0, np.zeros(len(rate)))
    actual_share = actual / actual.sum()
    volume_share = volume / volume.sum()
    volume_below = _share_below(volume_share, ranks)
    actual_below = _share_below(actual_share, ranks)
    area_above = float(actual_share @ volume_below)
    through_actual = actual_share * (volume_below - area_above)
    through_volume = volume_share * (1 - actual_below - area_above)
    return Measure(2 * area_above - 1, 2 * (through_actual + through_volume))


def mean_gini(actual: Floats, volume: Floats, rate: Floats, folds: Ints) -> Measure:
    """Average the Gini index over the folds whose actual total is positive.

    Pooling would mislead: a fold with many claims is predicted from rows with few, so that even
    a constant model would seem to order the rows, and backwards.
    """
    values = []
    influence = np.zeros(len(actual))
    for fold in np.flatnonzero(np.bincount(folds, actual) > 0):
        rows = folds == fold
        own = gini(actual[rows], volume[rows], rate[rows])
        values.append(own.value)
        influence[rows] = own.influence
    if not values or not np.isfinite(rate).all():
        return Measure.undefined(len(actual))
    return Measure(float(np.mean(values)), influence / len(values))


def _ranks(rate: Floats) -> Ints:
    """Give each row the place of its rate among the distinct ones, from the lowest."""
    distinct, places = np.unique(rate, return_inverse=True)
    steps = np.diff(distinct) > _TIE * np.abs(distinct[1:])
    return np.append(0, np.cumsum(steps))[places]


def _share_below(shares: Floats, ranks: Ints) -> Floats:
    """Give each row the sum of the shares of lower ranks, and half that of its own."""
    by_rank = np.bincount(ranks, shares)
    return (np.cumsum(by_rank) - by_rank / 2)[ranks]
