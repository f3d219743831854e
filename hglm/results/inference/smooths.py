"""The effective degrees of freedom of each smooth, and a test of whether it is flat."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.estimates import Estimates
from hglm.formula import MatrixSpec
from hglm.results.inference.clustered import robust_statistic
from hglm.results.inference.reference import f_pvalue

# A component counts in the test once the degrees of freedom reach this far into it.
_PART_OF_A_COMPONENT = 0.05
# A table with fewer degrees of freedom than this has no variance, and its effects are rounding.
_NO_VARIANCE = 1e-3


class SmoothTest(NamedTuple):
    """The effective degrees of freedom, and a chi-squared test with its own."""

    edf: float
    statistic: float
    df: int
    pvalue: float


class _Components(NamedTuple):
    """A smooth's coefficients in a basis where the model gives them a unit covariance.

    Attributes
    ----------
    shares : array
        The share that each keeps of its own estimate, from the least shrunk.
    covariance : array
        The fit's, which is not the model's if it is cluster-robust.
    """

    values: Floats
    shares: Floats
    covariance: Floats


def _components(estimates: Estimates, places: list[int]) -> _Components | None:
    assert estimates.penalty is not None
    own = [k for k in places if np.isfinite(estimates.beta[k])]
    covariance = estimates.model_covariance[np.ix_(own, own)]
    errors = np.sqrt(covariance.diagonal())
    try:
        root = np.linalg.cholesky(covariance / np.outer(errors, errors))
    except np.linalg.LinAlgError:
        return None
    shrinkage, rotation = np.linalg.eigh((root.T * estimates.penalty[own] * errors**2) @ root)
    change = rotation.T @ np.linalg.solve(root, np.diag(1 / errors))
    covariance = np.eye(len(own))
    if estimates.n_clusters:
        covariance = change @ estimates.covariance[np.ix_(own, own)] @ change.T
    return _Components(change @ estimates.beta[own], np.clip(1 - shrinkage, 0.0, 1.0), covariance)


def smooth_test(estimates: Estimates, places: list[int], is_table: bool = False) -> SmoothTest:
    """Test that some coefficients b are all zero, after Wood (2013).

    Their covariance V and their penalty P are diagonal in one basis. There each component keeps a
    share f = 1 − V P of its own estimate, and the effective degrees of freedom are Σ f. Wald's
    statistic Σ b² / V is taken over the Σ (2 f − f²) components that are least shrunk.

    In a table many components are shrunk far, and with no effect each b² / V has the mean f, not
    one. So the sum is over all, and is scaled to a χ² on (Σ f)² / Σ f² degrees of freedom, rounded.
    A cluster-robust covariance, less the penalty's part 1 − f, takes the place of that f.
    """
    if (found := _components(estimates, places)) is None:
        return SmoothTest(np.nan, np.nan, 0, np.nan)
    values, shares, covariance = found
    if not is_table:
        df = max(int(np.ceil((2 * shares - shares**2).sum() - _PART_OF_A_COMPONENT)), 1)
        statistic = float(np.square(values[:df]).sum())
        if estimates.n_clusters:
            statistic = robust_statistic(estimates, values[:df], covariance[:df, :df])
    elif shares.sum() > _NO_VARIANCE:
        spread = covariance - np.diag(1 - shares)
        df = max(round(spread.trace() ** 2 / np.square(spread).sum()), 1)
        statistic = float(df * (values @ values) / spread.trace())
    else:
        df, statistic = 1, 0.0
    denominator = denominator_df(estimates)
    pvalue = f_pvalue(statistic / df, df, denominator if denominator >= 1 else np.inf)
    return SmoothTest(float(shares.sum()), statistic, df, pvalue)


def denominator_df(estimates: Estimates) -> float:
    """Give the degrees of freedom of the variance that a smooth is tested against."""
    if estimates.n_clusters:
        return estimates.cluster_df
    return np.inf if estimates.scale_held else estimates.nobs - estimates.effective_df


def smooth_table(estimates: Estimates, fixed: MatrixSpec) -> pd.DataFrame:
    """Give the table of `HGLMResults.smooths`."""
    places = list(range(len(fixed.names)))
    columns = fixed.curves
    tests = [
        smooth_test(estimates, places[columns[curve]], term.is_table)
        for term in fixed.smooths
        for curve in term.curves
    ]
    table = pd.DataFrame(tests, list(fixed.curves), list(SmoothTest._fields))
    table.insert(1, "most", [own.stop - own.start for own in fixed.curves.values()])
    return table.rename_axis("smooth")
