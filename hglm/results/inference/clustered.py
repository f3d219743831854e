"""What the tests of a fit with cluster-robust errors need beyond their covariance."""

import numpy as np

from hglm._typing import Floats
from hglm.errors import ApproximationWarning, warn
from hglm.estimates import Estimates
from hglm.plan import thresholds

# A robust variance below this share of the model's is zero, but for rounding and β's weak prior.
_NO_VARIANCE = 1e-6


def robust_statistic(estimates: Estimates, misses: Floats, covariance: Floats) -> float:
    """Give Wald's statistic for q constraints, to which the model gives a unit covariance.

    It is NaN if the clusters cannot estimate their robust `covariance`: G scores that add up to
    zero span only G − 1 directions, and none along which a single cluster is fitted exactly.
    """
    q = len(misses)
    g = estimates.n_clusters
    if q >= g or np.linalg.eigvalsh(covariance)[0] < _NO_VARIANCE:
        warn(
            f"{g:,} clusters cannot give a robust test of these {q:,} constraints, so it is NaN. "
            "A test needs fewer constraints than clusters, and several clusters behind each.",
            ApproximationWarning,
        )
        return np.nan
    if (q - 1) / (g - 1) > thresholds.MOST_CONSTRAINTS_PER_CLUSTER:
        warn(
            f"A robust test of {q:,} constraints on only {g:,} clusters rejects too often. Treat "
            "a small p-value with caution, or test fewer constraints.",
            ApproximationWarning,
        )
    return float(misses @ np.linalg.solve(covariance, misses))


def warn_of_model_based(what: str, advice: str, *fits: Estimates) -> None:
    """Say that a result takes the model as true, if robust errors were asked for."""
    if any(estimates.n_clusters for estimates in fits):
        warn(
            f"{what} takes the model as true, so it is not robust to dependence within the "
            f"clusters. {advice}",
            ApproximationWarning,
        )
