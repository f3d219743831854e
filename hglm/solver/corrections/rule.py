"""The quadrature rule for a level's integral. Equation (15).

Each level's nodes are centred at its mode and scaled by its curvature. They are equally spaced in
t, with z = 3 sinh(t / 3). That converges geometrically even for the long exponential tail of a
level with no claims, on which Gauss-Hermite nodes do badly.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from hglm._typing import Floats
from hglm.families.special import LOG_2PI
from hglm.linalg.machine import in_chunks

# The nodes are evenly spaced within this many standard errors of the mode, and spread out beyond.
_LINEAR_RANGE = 3.0
# Each finer rule has about half as many digits again.
_REFINEMENT = 2 / 3
# The last rule has some 3,000 nodes, and reaches 4,000 standard errors.
_FINEST = 1 / 64
_WIDEST = 24.0
# This many widenings double a rule's first extent.
_WIDENINGS = 6
# Levels taken at once, so that their nodes stay in the cache.
_CHUNK = 2**11


class Accuracy(NamedTuple):
    """Where a rule starts, and when it is good enough.

    Attributes
    ----------
    step, end : float
        The first spacing of t, and its first extent each way.
    end_mass : float
        The share of a level's posterior that an end node may hold.
    half_rule_error : float
        The error allowed with every second node. Halving the step about squares it.
    share_excused : float
        The share of the levels that may miss those limits.
    """

    step: float
    end: float
    end_mass: float
    half_rule_error: float
    share_excused: float


#: Eight digits in every level's integral; and four in nearly all, which leaves λ three.
PRECISE = Accuracy(0.5, 6.0, 1e-11, 1e-4, 0.0)
SUFFICIENT = Accuracy(0.75, 4.5, 1e-3, 0.015, 0.01)


def quadrature_correction(
    gains: Floats, nodes: Floats, step: float, threads: int = 1
) -> tuple[Floats, Floats]:
    """Give equation (15), c_j = log Σ_k δ cosh(t_k / 3) exp(gain_kj) − ½ log 2π, for q levels.

    Parameters
    ----------
    gains : (K, q) array
        Each level's h at each node, less its h at the mode.
    nodes, step
        The K values t_k, and their spacing δ.

    Returns
    -------
    c : (q,) array
    posterior : (K, q) array
        Each node's share of its level's integral.
    """
    log_weights = np.log(step * np.cosh(nodes / _LINEAR_RANGE))[:, None] - LOG_2PI / 2
    corrections = np.empty(gains.shape[1])
    posterior = np.empty_like(gains)

    def work(levels: slice) -> None:
        logs = np.fmax(gains[:, levels] + log_weights, -np.inf)  # NaN is an impossible node.
        top = np.maximum(logs.max(axis=0), np.finfo(float).min)
        masses = np.exp(logs - top)
        totals = masses.sum(axis=0)
        corrections[levels] = top + np.log(totals)
        np.divide(masses, np.maximum(totals, 1.0), out=posterior[:, levels])

    in_chunks(work, len(corrections), _CHUNK, threads)
    return corrections, posterior


class Rule:
    """Nodes that grow until they are accurate, and never shrink, so that p_v stays smooth."""

    def __init__(self, accuracy: Accuracy, threads: int) -> None:
        self.accurate = True
        self._accuracy = accuracy
        self._threads = threads
        self._step = accuracy.step
        self._ends = np.array([-accuracy.end, accuracy.end], dtype=float)

    @property
    def nodes(self) -> Floats:
        """The values of t."""
        return np.arange(self._ends[0], self._ends[1] + self._step / 2, self._step)

    def shifts(self, errors: Floats) -> Floats:
        """Give each node's distance from the mode, for levels with these standard errors."""
        return _LINEAR_RANGE * np.sinh(self.nodes / _LINEAR_RANGE)[:, None] * errors

    def integrate(self, gains: Floats) -> tuple[Floats, Floats]:
        """Apply `quadrature_correction`."""
        return quadrature_correction(gains, self.nodes, self._step, self._threads)

    def improve(self, posterior: Floats) -> bool:
        """Widen or refine the rule if it needs and allows that, and tell whether it changed."""
        accuracy = self._accuracy
        too_short = (posterior[[0, -1]] > accuracy.end_mass).mean(axis=1) > accuracy.share_excused
        half_rule_errors = np.abs(2 * posterior[::2].sum(axis=0) - 1)
        too_coarse = (half_rule_errors > accuracy.half_rule_error).mean() > accuracy.share_excused
        self.accurate = not (too_coarse or too_short.any())
        if (widened := too_short & (np.abs(self._ends) < _WIDEST)).any():
            self._ends += widened * np.sign(self._ends) * accuracy.end / _WIDENINGS
            return True
        if too_coarse and self._step > _FINEST:
            self._step *= _REFINEMENT
            return True
        return False


class NodeMoments(NamedTuple):
    """For each level, the mean and variance of a number, and the log of its exponential's mean."""

    mean: Floats
    variance: Floats
    log_mean: Floats

    @classmethod
    def of(cls, nodes: Floats, posterior: Floats) -> "NodeMoments":
        """Take them over the rows of some nodes."""
        return cls(nodes, np.zeros(1), nodes).mixed(posterior)

    def mixed(self, posterior: Floats) -> "NodeMoments":
        """Average moments that are given for each node."""
        means = np.where(posterior > 0, self.mean, 0.0)
        mean = (posterior * means).sum(axis=0)
        spreads = np.where(posterior > 0, self.variance + np.square(means - mean), 0.0)
        log_mean = logsumexp(np.where(posterior > 0, self.log_mean, 0.0), axis=0, b=posterior)
        return NodeMoments(mean, (posterior * spreads).sum(axis=0), log_mean)

    @property
    def log_mean_excess(self) -> Floats:
        """As in `LevelMoments`."""
        return self.log_mean - self.mean - self.variance / 2
