"""Cubic interpolation. SciPy's takes about as long to import as a usual model takes to fit."""

import numpy as np

from hglm._typing import Floats


class Cubic:
    """The natural or periodic cubic splines through each column of `values` at the `knots`.

    A periodic spline's last values are its first again.
    """

    def __init__(self, knots: Floats, values: Floats, periodic: bool) -> None:
        self._knots = knots
        self._periodic = periodic
        widths = np.diff(knots)[:, None]
        chords = np.diff(values, axis=0) / widths
        second = _second_derivatives(widths[:, 0], chords, periodic)
        left, right = second[:-1], second[1:]
        slopes = chords - widths * (2 * left + right) / 6
        # The value and three derivatives at the left end of each piece.
        self._taylor = values[:-1], slopes, left, (right - left) / widths

    def __call__(self, x: Floats, order: int = 0) -> Floats:
        """Give the splines or a derivative of them, with a row for each x."""
        knots = self._knots
        if self._periodic:
            x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0])
        piece = np.searchsorted(knots[1:-1], x, side="right")
        distance = (x - knots[piece])[:, None]
        out = self._taylor[3].take(piece, axis=0)
        for k in range(2, order - 1, -1):  # Horner's rule
            out *= distance / (k + 1 - order)
            out += self._taylor[k].take(piece, axis=0)
        return out


def _second_derivatives(widths: Floats, chords: Floats, periodic: bool) -> Floats:
    """Give f″ at the knots, which makes f′ continuous there.

    With h the pieces' widths and d their chords' slopes, the equation at knot i is
    h[i−1] f″[i−1] + 2 (h[i−1] + h[i]) f″[i] + h[i] f″[i+1] = 6 (d[i] − d[i−1]).
    """
    n = len(widths)
    left = np.arange(n)
    right = (left + 1) % n
    system = np.diag(2 * (widths + np.roll(widths, 1)))
    system[left, right] += widths
    system[right, left] += widths
    bends = 6 * (chords - np.roll(chords, 1, axis=0))
    free = slice(0 if periodic else 1, n)  # A natural spline has no f″ at its ends.
    second = np.zeros_like(chords)
    second[free] = np.linalg.solve(system[free, free], bends[free])
    return np.vstack([second, second[:1]])
