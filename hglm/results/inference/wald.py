"""Wald tests of hypotheses that the user writes, and of the formula's terms as they are coded."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hglm._typing import Floats
from hglm.errors import AliasingWarning, ModelError, warn
from hglm.estimates import Estimates
from hglm.formula import MatrixSpec
from hglm.formula.constraints import constraints
from hglm.results.inference.anova import containing_terms, smooth_f_test
from hglm.results.inference.reference import Reference, TestResult, t_pvalue
from hglm.results.inference.smooths import smooth_test


def joint_test(estimates: Estimates, fixed: MatrixSpec, hypothesis: Any) -> TestResult:
    """Test R β = r by (R β − r)' (R V R')⁻ (R β − r), where V is the covariance of β."""
    if _is_penalised_term(fixed, hypothesis):
        is_table = fixed.penalised_terms[hypothesis].is_table
        test = smooth_test(estimates, fixed.terms[hypothesis], is_table)
        return TestResult(test.statistic, test.df, test.pvalue, "Wald, on a smooth's main parts")
    if estimates.n_clusters:
        robust = f_test(Reference(estimates, estimates.sampling), fixed, hypothesis)
        method = f"cluster-robust Wald; its p-value is that of {robust.method}"
        return replace(robust, statistic=robust.statistic * robust.df, method=method)
    rows, target = Reference(estimates, None).whitened(*_read(estimates, fixed, hypothesis))
    statistic = float(np.square(rows @ np.nan_to_num(estimates.beta) - target).sum())
    pvalue = float(special.chdtrc(len(rows), statistic)) if len(rows) else np.nan
    return TestResult(statistic, len(rows), pvalue, "Wald")


def f_test(reference: Reference, fixed: MatrixSpec, hypothesis: Any) -> TestResult:
    """Test the same by an F statistic."""
    if _is_penalised_term(fixed, hypothesis):
        is_table = fixed.penalised_terms[hypothesis].is_table
        return smooth_f_test(reference.estimates, fixed.terms[hypothesis], is_table)
    return reference.f_test(*_read(reference.estimates, fixed, hypothesis))


def term_tests(estimates: Estimates, fixed: MatrixSpec) -> pd.DataFrame:
    """Test each term that has a coefficient."""
    terms = [term for term, own in fixed.terms.items() if estimates.estimated[own].any()]
    warn_of_base_levels(fixed, terms)
    tests = [vars(joint_test(estimates, fixed, term)) for term in terms]
    return pd.DataFrame(tests, terms, ["statistic", "df", "pvalue"])


def warn_of_base_levels(fixed: MatrixSpec, hypotheses: Sequence[Any]) -> None:
    """Warn of those hypotheses that name a term whose test depends on another factor's base."""
    terms = [x for x in hypotheses if isinstance(x, str) and x in fixed.terms and x != "Intercept"]
    with_levels = fixed.with_boolean_levels()
    if at_base := [term for term in terms if containing_terms(with_levels, term)]:
        warn(
            f"The tests of {', '.join(at_base)} are at the base level of a factor that they "
            "interact with, and change with it. Those of anova() do not.",
            AliasingWarning,
        )


def contrast_tests(
    reference: Reference, fixed: MatrixSpec, hypothesis: Any, alpha: float
) -> pd.DataFrame:
    """Estimate and test each row of R β = r by itself."""
    rows, target = _checked(reference.estimates, *constraints(hypothesis, fixed.names))
    table = reference.table(rows, alpha)
    df = table.pop("df")
    z = (table["estimate"] - target) / table["se"]
    return table.assign(z=z, pvalue=t_pvalue(z.to_numpy(), df.to_numpy()), df=df)


def _is_penalised_term(fixed: MatrixSpec, hypothesis: Any) -> bool:
    return isinstance(hypothesis, str) and hypothesis in fixed.penalised_terms


def _read(estimates: Estimates, fixed: MatrixSpec, hypothesis: Any) -> tuple[Floats, Floats]:
    """Give R and r of equations, of a matrix, or of a term's name."""
    if isinstance(hypothesis, str) and hypothesis in fixed.terms:
        estimated = [k for k in fixed.terms[hypothesis] if estimates.estimated[k]]
        hypothesis = np.eye(len(estimates.beta))[estimated]
    return _checked(estimates, *constraints(hypothesis, fixed.names))


def _checked(estimates: Estimates, rows: Floats, target: Floats) -> tuple[Floats, Floats]:
    has_estimate = rows[:, estimates.estimated].any(axis=1)
    if rows[:, np.isnan(estimates.beta)].any() or not has_estimate.all() or not len(rows):
        raise ModelError(
            "Each constraint must involve some estimated coefficients, and no aliased one."
        )
    return rows, target
