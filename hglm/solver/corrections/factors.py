"""Factors of the posterior that are not normal, each with the normal curve that stands for it."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from hglm._typing import Floats
from hglm.linalg.machine import in_chunks

# Gauss-Hermite nodes: enough for a nearly normal factor, so many more for each unit of variance,
# which keeps five digits against a logistic edge, and the most. Counts go up in fours.
_FEWEST_NODES = 12
_NODES_PER_VARIANCE = 6
_MOST_NODES = 64
# Nodes are kept while the distribution stays within this many of their standard deviations, and
# its log variance within this. That costs the fewest nodes no digit that matters.
_FARTHEST_MEAN = 0.5
_FARTHEST_LOG_VARIANCE = 0.4
# A row with zeros in Z has no variance. This one is zero to rounding, and can be divided by.
_LEAST_VARIANCE = 1e-20
# Factors taken at once, so that their nodes stay in the cache.
_CHUNK = 2**11


class Factors:
    """Functions F(δ) of one number each, and their stand-ins exp(ν δ − τ δ² / 2).

    δ is measured from the mode of h. A factor's tilted distribution is the normal approximation
    to the posterior of δ, with F in the place of its stand-in.

    Parameters
    ----------
    log_values : callable
        Gives log F(δ) − log F(0), for a row of δ for each node.

    Attributes
    ----------
    precision, slope : arrays
        τ and ν.
    nodes, posterior : arrays with a row for each node
        The tilted distributions.
    log_ratio : float
        Σ log E [F / stand-in], under the normal approximation.
    """

    def __init__(
        self, log_values: Callable[[Floats], Floats], precision: Floats, slope: Floats, threads: int
    ) -> None:
        self.precision = precision
        self.slope = slope
        self.log_ratio = 0.0
        self.nodes = np.zeros((0, len(slope)))
        self.posterior = self.nodes
        self._log_values = log_values
        self._threads = threads
        self._centre = self._spread = np.zeros(0)
        self._log_weights = self.nodes

    def tilt(self, mean: Floats, variance: Floats) -> float:
        """Find the tilted moments; give their squared distance from the approximation's own."""
        variance = np.maximum(variance, _LEAST_VARIANCE)
        if self._has_moved(mean, variance):
            self._place_nodes(mean, variance)

        # The approximation over the stand-in is the exponential of a quadratic in z.
        distance = self._centre - mean
        stand_in = self._centre * (self.slope - self.precision * self._centre / 2)
        constant = np.log(self._spread**2 / variance) / 2 - distance**2 / variance / 2 - stand_in
        linear = self._spread * (self.precision * self._centre - self.slope - distance / variance)
        quadratic = self._spread**2 * (self.precision - 1 / variance) / 2
        self.log_ratio = float(constant.sum()) + self._weigh_nodes(np.array([linear, quadratic]))

        first, second = self._moments[:2]
        central_second = second - first**2
        tilted_mean = self._centre + self._spread * first
        tilted_variance = self._spread**2 * central_second
        self._precision_change = 1 / tilted_variance - 1 / variance
        # A factor that is not log-concave may ask for a negative τ, which could break H.
        np.maximum(self._precision_change, -self.precision, out=self._precision_change)
        new_precision = 1 / variance + self._precision_change
        self._slope_change = (tilted_mean - mean) * new_precision + mean * self._precision_change
        misses = (tilted_mean - mean) ** 2 / variance + (self._precision_change * variance) ** 2
        return float(misses.sum())

    def cumulants(self) -> dict[int, Floats]:
        """Give the skewness and the excess kurtosis of the tilted distributions, by order."""
        mean, second, third, fourth = self._moments
        variance = second - mean**2
        central_third = third - 3 * mean * second + 2 * mean**3
        central_fourth = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
        return {3: central_third / variance**1.5, 4: central_fourth / variance**2 - 3}

    def update(self, share: float) -> None:
        """Move the stand-ins some of the way to those that would give the tilted moments."""
        self.precision = self.precision + share * self._precision_change
        self.slope = self.slope + share * self._slope_change

    def _weigh_nodes(self, coefficients: Floats) -> float:
        """Weight the nodes by exp of some multiples of z and z²; give the sum of the log totals."""
        powers = _rule(len(self.nodes))[0] ** np.arange(1, 5)[:, None]
        log_totals = np.empty(len(self.slope))
        self._moments = np.empty((len(powers), len(self.slope)))

        def work(factors: slice) -> None:
            logs = self._log_weights[:, factors] + powers[:2].T @ coefficients[:, factors]
            top = logs.max(axis=0)
            logs -= top
            masses = np.exp(logs, out=logs)
            totals = masses.sum(axis=0)
            masses /= totals
            self.posterior[:, factors] = masses
            self._moments[:, factors] = powers @ masses
            log_totals[factors] = top + np.log(totals)

        in_chunks(work, len(log_totals), _CHUNK, self._threads)
        return float(log_totals.sum())

    def _has_moved(self, mean: Floats, variance: Floats) -> bool:
        if not len(self.nodes):
            return True
        far = np.abs(mean - self._centre) > _FARTHEST_MEAN * self._spread
        far |= np.abs(np.log(variance / self._spread**2)) > _FARTHEST_LOG_VARIANCE
        return bool(far.any())

    def _place_nodes(self, mean: Floats, variance: Floats) -> None:
        wanted = _FEWEST_NODES + _NODES_PER_VARIANCE * np.nan_to_num(variance).max()
        z, log_weights = _rule(4 * int(min(wanted, _MOST_NODES) / 4))
        self._centre = mean
        self._spread = np.sqrt(variance)
        self.nodes = mean + z[:, None] * self._spread
        self.posterior = np.empty_like(self.nodes)
        self._log_weights = self._log_values(self.nodes)
        self._log_weights += log_weights[:, None]


@cache
def _rule(count: int) -> tuple[Floats, Floats]:
    """Give nodes z, and the log weights that integrate a function of z, over √(2π)."""
    z, weights = hermegauss(count)
    return z, np.log(weights / weights.sum()) + z * z / 2
