"""A cubic spline in one direction, in a basis that makes its roughness ∫ f″² diagonal."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.formula.cubic import Cubic

# Knots are placed among at most this many distinct values.
_SAMPLE = 2_000


@dataclass(frozen=True)
class Margin:
    """A natural or a periodic cubic spline in one factor of the formula.

    Attributes
    ----------
    factor : int
        That factor's number. An ordered one has its levels at 0, 1, 2 and so on.
    knots : array
        For a `periodic` spline the last is the first again, a period later.
    values : (knots, k) array
        The basis at the knots. Its first function is one, and the others grow ever rougher.
    roughness : (k,) array
        ∫ f″² of each of them, with the knots' range as the unit. That of a product is zero.
    points : array
        Where the spline is tabulated.
    """

    factor: int
    knots: Floats
    periodic: bool
    values: Floats
    roughness: Floats
    points: Floats

    def basis(self, x: Floats, straight_on: bool) -> Floats:
        """Evaluate the basis. Beyond the knots it stays level, or else goes straight on."""
        spline = Cubic(self.knots, self.values, self.periodic)
        if self.periodic:
            return spline(x)
        inside = np.clip(x, self.knots[0], self.knots[-1])
        basis = spline(inside)
        if straight_on:
            beyond = np.flatnonzero(x != inside)
            basis[beyond] += (x - inside)[beyond, None] * spline(inside[beyond], 1)
        return basis

    def slopes(self) -> Floats:
        """Give the basis of the B-spline coefficients of f′. If none is negative, nor is f′."""
        spline = Cubic(self.knots, self.values, self.periodic)
        starts = self.knots[:-1]
        return spline(starts, 1) + np.diff(self.knots)[:, None] / 2 * spline(starts, 2)


def distinct_sample(*columns: Floats) -> Floats:
    """Give the distinct values, or the extremes and a sample. Samples of parts give the whole's."""
    values = np.sort(pd.unique(np.concatenate(columns) + 0.0))
    if len(values) <= _SAMPLE:
        return values
    chosen = np.argpartition(pd.util.hash_array(values), _SAMPLE)[:_SAMPLE]
    return values[np.union1d(chosen, [0, len(values) - 1])]


def learn_margin(
    factor: int, distinct: Floats, k: int, period: float | None, most_points: int
) -> Margin:
    """Put k knots at quantiles of the `distinct` values, or one on each if they are fewer."""
    k = min(k, len(distinct))
    if period is None:
        knots = np.quantile(distinct, np.linspace(0, 1, k))
        unpenalised = np.vander(knots - knots.mean(), 2, increasing=True)
    else:
        distinct = np.append(distinct, distinct[0] + period)
        knots = np.quantile(distinct, np.linspace(0, 1, k + 1))
        unpenalised = np.ones((k, 1))
    n_free = unpenalised.shape[1]
    orthonormal, triangle = np.linalg.qr(unpenalised, mode="complete")
    free = orthonormal[:, :n_free] * np.sign(triangle.diagonal())
    rest = orthonormal[:, n_free:]
    at_knots = np.arange(len(knots)) % k
    root = _roughness_root(knots, rest[at_knots], period is not None)
    _, sizes, rotation = np.linalg.svd(root, full_matrices=False)
    values = np.sqrt(k) * np.hstack([free, rest @ rotation[::-1].T])
    # The sign of a singular vector is arbitrary, and may differ between machines.
    values[:, n_free:] *= np.where(np.cos(np.arange(k)) @ values[:, n_free:] < 0, -1, 1)
    roughness = np.append(np.zeros(n_free), k * sizes[::-1] ** 2)
    points = _points(distinct, knots, most_points)
    return Margin(factor, knots, period is not None, values[at_knots], roughness, points)


def _roughness_root(knots: Floats, values: Floats, periodic: bool) -> Floats:
    """Give E with E' E = ∫ f″ f″'. As f″ is linear between knots, two Gauss points are exact."""
    knots = (knots - knots[0]) / (knots[-1] - knots[0])
    widths = np.diff(knots)
    nodes = knots[:-1] + widths * (0.5 + np.array([[-0.5], [0.5]]) / np.sqrt(3))
    second = Cubic(knots, values, periodic)(nodes.ravel(), 2)
    return np.sqrt(np.tile(widths, 2) / 2)[:, None] * second


def _points(distinct: Floats, knots: Floats, most: int) -> Floats:
    """Choose every whole number in the range, or else steps, with every value if they are few."""
    whole = np.rint(distinct)
    # Whole but for rounding: 0.57 * 100 is 56.99999999999999.
    is_whole = np.allclose(distinct, whole, rtol=1e-14, atol=1e-14 * np.ptp(distinct))
    if is_whole and whole[-1] - whole[0] < most:
        return np.arange(whole[0], whole[-1] + 1)
    few = len(distinct) <= most // 2
    # A straight step errs by its width squared times a curvature, which is less between far knots.
    reach = np.append(0, np.sqrt(np.diff(knots)).cumsum())
    steps = np.interp(np.linspace(0, reach[-1], most // 2 if few else most), reach, knots)
    # Four digits of the least step make a readable table.
    digits = 3 - int(np.floor(np.log10(np.diff(steps).min())))
    inner = np.round(steps[1:-1], digits)
    return np.union1d(inner, distinct if few else distinct[[0, -1]])
