"""Likelihood-ratio tests between nested fits."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from hglm.errors import ConvergenceWarning, DataError, ModelError, warn
from hglm.estimates import Estimates, FittedTerm
from hglm.families import Normal
from hglm.linalg.columns import unexplained
from hglm.results import HGLMResults, TestResult
from hglm.solver import solve


def likelihood_ratio(first: HGLMResults, second: HGLMResults) -> TestResult:
    """Test the smaller of two nested fits against the larger.

    The restricted likelihood is used if both fits maximised it and have the same fixed columns.
    Otherwise the marginal one is, and a fit that did not maximise it is fitted again by ML.

    Parameters
    ----------
    first, second : HGLMResults
        Fits to the same rows, in either order.

    Returns
    -------
    TestResult
        If the smaller model sets k variances to zero, which is their boundary, the p-value is that
        of a binomial mixture of chi-squared distributions with df − k to df degrees of freedom.
    """
    if not all(isinstance(fit, HGLMResults) for fit in (first, second)):
        raise ModelError("likelihood_ratio takes two results of hglm.fit.")
    small, large = sorted((first, second), key=lambda fit: fit.df_modelwc)
    _check_rows(small, large)
    zeros, df = _check_nested(small, large), large.df_modelwc - small.df_modelwc
    if not df:
        raise ModelError(
            "The fits have equally many parameters, so neither is nested in the other."
        )
    same_fixed = set(small.params.dropna().index) == set(large.params.dropna().index)
    if same_fixed and small.method == large.method and small.method in ("HL11", "HL01"):
        statistic, used = 2 * (large.llf_restricted - small.llf_restricted), "restricted likelihood"
    else:
        statistic = 2 * (_maximum(large) - _maximum(small))
        refitted = {small.method, large.method} != {"ML"}
        used = "marginal likelihood, refitted by ML" if refitted else "marginal likelihood"
    if statistic < -0.01 or not (small.converged and large.converged):
        warn("One of the fits is not at its maximum, so the test is not valid.", ConvergenceWarning)
    statistic = statistic if statistic > 1e-6 else 0.0
    tails = [
        special.chdtrc(df - k, statistic) if df > k else float(not statistic)
        for k in range(zeros + 1)
    ]
    pvalue = sum(math.comb(zeros, k) * tail for k, tail in enumerate(tails)) / 2**zeros
    return TestResult(
        statistic, df, float(pvalue), used + f"; {zeros} on the boundary" * bool(zeros)
    )


def _maximum(fit: HGLMResults) -> float:
    if fit.method == "ML":
        return fit.llf
    training = fit._posed()
    found = solve(training.problem, replace(training.options, method="ML"))
    if not found.converged:
        warn("The refit by ML did not converge, so the test is not valid.", ConvergenceWarning)
    return found.marginal + training.jacobian


def _check_rows(small: HGLMResults, large: HGLMResults) -> None:
    a, b = small._rows(), large._rows()
    for field in ("response", "trials", "weights"):
        x, y = (
            np.ones(fit.nobs) if getattr(d, field) is None else getattr(d, field)
            for fit, d in ((small, a), (large, b))
        )
        if not np.array_equal(x, y) or (
            a.input_index.equals(b.input_index) and not np.array_equal(a.kept, b.kept)
        ):
            raise DataError(
                f"The fits are to different rows ({small.nobs:,} and {large.nobs:,}), or differ in "
                "their order, response or weights. Drop incomplete rows before fitting either."
            )


def _check_nested(small: HGLMResults, large: HGLMResults) -> int:
    """Refuse models that are not nested, and count the variances that the smaller sets to zero."""
    a, b = small._estimates, large._estimates
    poisson_limit = (a.family.name, b.family.name) == ("poisson", "negative_binomial")
    if a.family.link != b.family.link or not (a.family.name == b.family.name or poisson_limit):
        raise ModelError("The fits have different families or links, so they are not nested.")
    if (
        a.family.name == b.family.name
        and not b.family.free
        and a.family.parameters != b.family.parameters
    ):
        raise ModelError(
            f"The fits hold different {', '.join(a.family.parameters)}, so they are not nested."
        )
    terms = {term.label: term for term in b.terms}
    for term in a.terms:
        if term.label not in terms or not _contains(terms[term.label], term):
            hint = ' Give both random="normal".' * (term.distribution != Normal())
            raise ModelError(
                f"The larger fit does not contain the term {term.label!r} of the smaller.{hint}"
            )
    if (b.scale_held and a.scale != b.scale) or not _parameters(a) <= _parameters(b):
        raise ModelError("The larger fit does not contain the dispersion model of the smaller.")
    if a.terms and (a.integration == "Laplace") != (b.integration == "Laplace"):
        raise ModelError(
            f"The fits integrate differently ({a.integration}; {b.integration}), so their "
            "likelihoods cannot be compared. Give both the same integration=."
        )
    _check_span(small, large)
    given = {
        (t.label, c)
        for t in a.terms
        for k, c in enumerate(t.columns)
        if t.covariance[k, k] > 0 or not t.held
    }
    free = {(t.label, c) for t in b.terms for c in t.columns if not t.held}
    return len(free - given) + (
        b.family.free and (poisson_limit or a.family.parameters.get("alpha") == 0)
    )


def _contains(large: FittedTerm, small: FittedTerm) -> bool:
    return (
        (small.distribution.name, small.order) == (large.distribution.name, large.order)
        and small.structure in ("", large.structure)
        and set(small.columns) <= set(large.columns)
        and (not large.held or np.array_equal(small.covariance, large.covariance))
    )


def _parameters(e: Estimates) -> set[Any]:
    """List the correlations and the coefficients of formulas, which are nested by name."""
    return {
        (p.owner, p.detail)
        for p in e.parameters
        if p.kind in ("correlation", "rho", "coefficient") and p.detail != "Intercept"
    }


def _check_span(small: HGLMResults, large: HGLMResults) -> None:
    """Check on one random combination that the larger fit can give the smaller's fixed part."""
    a, b, rng = small._rows(), large._rows(), np.random.default_rng(0)
    matrix = a.fixed.tosparse()
    sizes = np.maximum(np.sqrt(matrix.power(2).mean(axis=0)), 1e-300)
    target = matrix @ (rng.uniform(1, 2, len(sizes)) / sizes)
    for design, sign in ((a, 1), (b, -1)):
        target = target + sign * (0.0 if design.offset is None else design.offset)
        target = target + sign * (0.0 if design.exposure is None else np.log(design.exposure))
    if np.linalg.norm(unexplained(b.fixed.tosparse(), target)) > 1e-6 * np.linalg.norm(target):
        raise ModelError(
            "The fixed effects or offsets of the smaller fit are not nested in the larger's."
        )
