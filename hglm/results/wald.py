"""Wald tests of the fixed effects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hglm._typing import Floats
from hglm.errors import ModelError
from hglm.estimates import Estimates
from hglm.formula import MatrixSpec
from hglm.formula.constraints import constraints
from hglm.results.dispersions import critical_value
from hglm.results.smooths import smooth_test

# Below this eigenvalue of their correlations, constraints repeat each other.
_REDUNDANT = 1e-12


@dataclass(frozen=True)
class TestResult:
    """A chi-squared test.

    Attributes
    ----------
    statistic, df, pvalue
        The statistic, its degrees of freedom, and the p-value.
    method : str
        What was compared, and with which reference distribution.
    """

    __test__ = False

    statistic: float
    df: int
    pvalue: float
    method: str


def joint_test(estimates: Estimates, fixed: MatrixSpec, hypothesis: Any) -> TestResult:
    """Test R β = r by (R β − r)' (R V R')⁻ (R β − r), where V is the covariance of β."""
    places = fixed.terms.get(hypothesis) if isinstance(hypothesis, str) else None
    if places and places[0] >= fixed.n_ordinary:
        test = smooth_test(estimates, places)
        return TestResult(test.statistic, test.df, test.pvalue, "Wald, on a smooth's main parts")
    if places is not None:
        estimated = [k for k in places if estimates.estimated[k]]
        hypothesis = np.eye(len(estimates.beta))[estimated]
    difference, covariance, _ = _contrast(estimates, fixed, hypothesis)
    errors = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    kept = values > _REDUNDANT
    rotated = vectors.T @ (difference / errors)
    if not np.allclose(rotated[~kept], 0, atol=1e-5 * (1 + np.abs(rotated).max(initial=0))):
        raise ModelError("The constraints contradict each other.")
    statistic = float((rotated[kept] ** 2 / values[kept]).sum())
    df = int(kept.sum())
    pvalue = float(special.chdtrc(df, statistic)) if df else np.nan
    return TestResult(statistic, df, pvalue, "Wald")


def term_tests(estimates: Estimates, fixed: MatrixSpec) -> pd.DataFrame:
    """Test each term that has a coefficient."""
    terms = [term for term, own in fixed.terms.items() if estimates.estimated[own].any()]
    tests = [vars(joint_test(estimates, fixed, term)) for term in terms]
    return pd.DataFrame(tests, terms, ["statistic", "df", "pvalue"])


def contrast_tests(
    estimates: Estimates, fixed: MatrixSpec, hypothesis: Any, alpha: float
) -> pd.DataFrame:
    """Estimate and test each row of R β = r by itself."""
    difference, covariance, target = _contrast(estimates, fixed, hypothesis)
    estimate = difference + target
    error = np.sqrt(covariance.diagonal())
    margin = critical_value(alpha) * error
    z = difference / error
    return pd.DataFrame(
        {
            "estimate": estimate,
            "se": error,
            "lower": estimate - margin,
            "upper": estimate + margin,
            "z": z,
            "pvalue": 2 * special.ndtr(-np.abs(z)),
        }
    )


def _contrast(
    estimates: Estimates, fixed: MatrixSpec, hypothesis: Any
) -> tuple[Floats, Floats, Floats]:
    """Give R β − r, its covariance, and r."""
    matrix, target = constraints(hypothesis, fixed.names)
    beta = estimates.beta
    if (
        matrix[:, np.isnan(beta)].any()
        or not matrix[:, estimates.estimated].any(axis=1).all()
        or not len(matrix)
    ):
        raise ModelError(
            "Each constraint must involve some estimated coefficients, and no aliased one."
        )
    covariance = matrix @ np.nan_to_num(estimates.covariance) @ matrix.T
    return matrix @ np.nan_to_num(beta) - target, covariance, target
