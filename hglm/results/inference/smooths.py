"""The effective degrees of freedom of each smooth, and a test of whether it is flat."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from hglm.estimates import Estimates
from hglm.formula import MatrixSpec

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


def smooth_test(estimates: Estimates, places: list[int], is_table: bool = False) -> SmoothTest:
    """Test that some coefficients b are all zero, after Wood (2013).

    Their covariance V and their penalty P are diagonal in one basis. There each component keeps a
    share f = 1 − V P of its own estimate, and the effective degrees of freedom are Σ f. Wald's
    statistic Σ b² / V is taken over the Σ (2 f − f²) components that are least shrunk.

    In a table many components are shrunk far, and with no effect each b² / V has the mean f, not
    one. So the sum is over all, and is scaled to a χ² on (Σ f)² / Σ f² degrees of freedom, rounded.
    """
    assert estimates.penalty is not None
    own = [k for k in places if np.isfinite(estimates.beta[k])]
    covariance = estimates.covariance[np.ix_(own, own)]
    errors = np.sqrt(covariance.diagonal())
    try:
        root = np.linalg.cholesky(covariance / np.outer(errors, errors))
    except np.linalg.LinAlgError:
        return SmoothTest(np.nan, np.nan, 0, np.nan)
    shrinkage, rotation = np.linalg.eigh((root.T * estimates.penalty[own] * errors**2) @ root)
    shares = np.clip(1 - shrinkage, 0.0, 1.0)
    components = np.linalg.solve(root, estimates.beta[own] / errors) @ rotation
    if not is_table:
        df = max(int(np.ceil((2 * shares - shares**2).sum() - _PART_OF_A_COMPONENT)), 1)
        statistic = float(np.square(components[:df]).sum())
    elif shares.sum() > _NO_VARIANCE:
        df = round(shares.sum() ** 2 / (shares @ shares))
        statistic = float(df * (components @ components) / shares.sum())
    else:
        df, statistic = 1, 0.0
    residual_df = estimates.nobs - estimates.effective_df
    if estimates.scale_held or residual_df < 1:
        pvalue = special.chdtrc(df, statistic)
    else:
        pvalue = special.fdtrc(df, residual_df, statistic / df)
    return SmoothTest(float(shares.sum()), statistic, df, float(pvalue))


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
