"""Likelihood-ratio tests between nested fits."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from hglm._typing import Floats
from hglm.compare.nesting import check_nested, check_rows
from hglm.errors import ConvergenceWarning, ModelError, warn, whole_number
from hglm.estimates import Estimates
from hglm.results import HGLMResults, TestResult
from hglm.results.inference.clustered import warn_of_model_based
from hglm.results.inference.replicates import replicated
from hglm.results.inference.simulation import draw_rates
from hglm.results.predicting.prediction import row_precision
from hglm.solver import Problem, Refits, Solution, solve
from hglm.solver.rows import lay_out

# If fewer of a bootstrap's draws can be fitted, the rest may not be typical.
_LEAST_FITTED = 0.95


def likelihood_ratio(
    first: HGLMResults, second: HGLMResults, *, bootstrap: int = 0, seed: Any = None
) -> TestResult:
    """Test the smaller of two nested fits against the larger, by the likelihood ratio.

    The test chooses the likelihood that is valid for the two fits:

    - If both maximised the restricted likelihood, and their fixed effects are the same or differ
      only in coding, it uses the restricted likelihood.
    - Otherwise it uses the marginal likelihood. A fit that did not maximise that is first fitted
      again by ML.
    - If the larger fit estimated its dispersions from moments, both are fitted again with φ held at
      the larger fit's Pearson estimate. This gives a quasi-likelihood ratio.

    Parameters
    ----------
    first, second : HGLMResults
        Fits to the same rows, in either order. Their normal random terms may be written
        differently, provided that the larger model can reproduce every covariance that the smaller
        one can.
    bootstrap : int
        The number of responses to simulate from the smaller fit, for a parametric bootstrap. Use it
        for a small design, where the chi-squared distribution is a poor guide. The p-value then
        comes from the rank of the observed statistic among the simulated ones. Each simulation
        takes two fits.
    seed : int or numpy Generator, optional
        The seed for those simulations.

    Returns
    -------
    TestResult
        See `hglm.TestResult`. A variance cannot be negative, so the usual p-value is too large when
        the smaller model sets variances to zero. If it sets k of them to zero, the p-value comes
        from a binomial mixture of chi-squared distributions with df − k to df degrees of freedom.
    """
    if not all(isinstance(fit, HGLMResults) for fit in (first, second)):
        raise ModelError("likelihood_ratio takes two results of hglm.fit.")
    small, large = sorted((first, second), key=lambda fit: fit.df_modelwc)
    check_rows(small, large)
    zeros = check_nested(small, large)
    _check_integrations(small, large)
    df = large.df_modelwc - small.df_modelwc
    if not df:
        raise ModelError(
            "The fits have equally many parameters, so neither is nested in the other."
        )
    advice = "For fixed effects use f_test or anova."
    warn_of_model_based("A likelihood ratio", advice, small._estimates, large._estimates)
    # One span lies within the other, so they are the same if their dimensions are.
    same_fixed = small._estimates.free_columns.sum() == large._estimates.free_columns.sum()
    restricted = same_fixed and small.method == large.method and small.method in ("HL11", "HL01")
    restricted &= large._spec.second is None  # Its coefficients are integrated out too.
    if large._estimates.by_moments:
        statistic = _quasi_likelihood_ratio(small, large, restricted)
        used = "quasi-likelihood at Pearson's scale"
    elif not small._estimates.by_moments and _need_one_correction(small, large):
        statistic = _ratio_under_one_correction(small, large, restricted)
        used = (
            f"{'restricted' if restricted else 'marginal'} likelihood, refitted with one correction"
        )
    elif restricted and not small._estimates.by_moments:
        values = [fit.llf_restricted + _log_volume(fit) for fit in (small, large)]
        statistic = 2 * (values[1] - values[0])
        used = "restricted likelihood"
    else:
        statistic = 2 * (_maximum(large) - _maximum(small))
        refitted = {small.method, large.method} != {"ML"}
        used = "marginal likelihood, refitted by ML" if refitted else "marginal likelihood"
    if statistic < -0.01 or not (small.converged and large.converged):
        warn(
            "One of the fits is not at its maximum, so the test is not valid. Check that both "
            "converged, and raise maxiter if not.",
            ConvergenceWarning,
        )
    statistic = statistic if statistic > 1e-6 else 0.0
    if whole_number("bootstrap", bootstrap, 0):
        pvalue, count = _simulated_pvalue(small, large, restricted, bootstrap, seed)
        return TestResult(statistic, df, pvalue, f"{used}; parametric bootstrap of {count} draws")
    tails = [
        special.chdtrc(df - k, statistic) if df > k else float(not statistic)
        for k in range(zeros + 1)
    ]
    pvalue = sum(math.comb(zeros, k) * tail for k, tail in enumerate(tails)) / 2**zeros
    return TestResult(
        statistic, df, float(pvalue), used + f"; {zeros} on the boundary" * bool(zeros)
    )


def _check_integrations(small: HGLMResults, large: HGLMResults) -> None:
    a, b = small._estimates, large._estimates
    differ = (a.integration == "Laplace") != (b.integration == "Laplace")
    # Laplace's approximation is exact for a linear model, so it can be set against one.
    comparable = b.second or (
        a.family.quadratic and a.integration == "exact" and a.family.name == b.family.limit
    )
    if a.terms and differ and not comparable and not _need_one_correction(small, large):
        raise ModelError(
            f"The fits integrate differently ({a.integration}; {b.integration}), so their "
            "likelihoods cannot be compared. Give both the same integration=."
        )


def _gain(refits: list[Refits], restricted: bool, y: Floats) -> float:
    small, large = (refit(y) for refit in refits)
    if small is None or large is None:
        return np.nan
    return large.restricted - small.restricted if restricted else large.marginal - small.marginal


def _simulated_pvalue(
    small: HGLMResults, large: HGLMResults, restricted: bool, n: int, seed: Any
) -> tuple[float, int]:
    """Rank the statistic among those of responses drawn from the smaller fit; count those too."""
    if small._estimates.by_moments or large._estimates.by_moments:
        raise ModelError(
            "A fit whose dispersions are from moments has no distribution to draw from, so there "
            "is no bootstrap test. Leave out bootstrap=."
        )
    rng = np.random.default_rng(seed)
    corrected = any(fit._estimates.plan.corrected for fit in (small, large))

    refits = []
    for fit in (small, large):
        options = fit._posed().options
        method = options.method if restricted else "ML"
        integration = fit._estimates.plan.best_correction if corrected else options.integration
        options = replace(options, method=method, integration=integration)
        refits.append(Refits(fit._posed().problem, options))
    gain = partial(_gain, refits, restricted)
    problem = small._posed().problem
    draw = partial(draw_rates, small._estimates, small._rows(), problem, True, rng)
    gains = np.array(replicated(gain, draw, n, large._posed(), None))
    gains = gains[np.isfinite(gains)]
    observed = gain(problem.data.y)
    if np.isnan(observed):
        raise ModelError("A fit did not converge, so there is no bootstrap test.")
    if len(gains) < _LEAST_FITTED * n:
        warn(f"Only {len(gains)} of {n} simulated responses could be fitted.", ConvergenceWarning)
    # A variance at zero gives ties, to within the searches' tolerance.
    return float((1 + (gains > observed - 1e-5).sum()) / (1 + len(gains))), len(gains)


def _need_one_correction(small: HGLMResults, large: HGLMResults) -> bool:
    """Tell whether the errors of two integrations would not cancel, and the fits can be redone."""
    a = small._estimates
    b = large._estimates
    plans = a.plan, b.plan
    pinned = [plan.integration.source == "preset" for plan in plans]
    if a.all_terms and b.second and not any(pinned):
        return a.integration != b.integration
    has_rows = small._training and large._training
    if any(pinned) or not (a.terms and has_rows and any(plan.corrected for plan in plans)):
        return False
    integrations = {plan.integration.value for plan in plans}
    return len(integrations) > 1 or (
        "propagation" in integrations and bool(_extra_terms(small, large))
    )


def _ratio_under_one_correction(small: HGLMResults, large: HGLMResults, restricted: bool) -> float:
    """Give twice the gain in log-likelihood, with both fits integrated as the larger would be."""
    integration = large._estimates.plan.best_correction
    larger = _solved(large, large._posed().problem, restricted, integration)
    problem = small._posed().problem
    if integration == "propagation":
        # It groups the rows by all their levels, so the smaller model must have the same ones.
        small._rows()
        problem = problem.with_null_terms(large._posed().problem, _extra_terms(small, large))
    smaller = _solved(small, problem, restricted, integration)
    return 2 * (_value(large, larger, restricted) - _value(small, smaller, restricted))


def _extra_terms(small: HGLMResults, large: HGLMResults) -> list[int]:
    """List the solver's terms of the larger fit that have a column which the smaller lacks."""
    shared = {(group.label, name) for group in small._spec.groups for name in group.columns}
    blocks = [(group, block) for group in large._spec.groups for block in group.blocks]
    return [
        k
        for k, (group, block) in enumerate(blocks)
        if any((group.label, group.columns[j]) not in shared for j in block)
    ]


def _maximum(fit: HGLMResults) -> float:
    if fit.method == "ML" and not fit._estimates.by_moments:
        return fit.llf
    return _refit(fit, fit._posed().problem, restricted=False)


def _refit(fit: HGLMResults, problem: Problem, restricted: bool) -> float:
    """Maximise the restricted or the marginal likelihood."""
    found = _solved(fit, problem, restricted, fit._posed().options.integration)
    return _value(fit, found, restricted)


def _solved(fit: HGLMResults, problem: Problem, restricted: bool, integration: str) -> Solution:
    options = fit._posed().options
    method = options.method if restricted else "ML"
    found = solve(problem, replace(options, method=method, integration=integration, moments=None))
    if not found.converged:
        warn(
            f"The refit by {method} did not converge, so the test is not valid.", ConvergenceWarning
        )
    return found


def _value(fit: HGLMResults, found: Solution, restricted: bool) -> float:
    value = found.restricted + _log_volume(fit) if restricted else found.marginal
    return value + fit._posed().jacobian


def _log_volume(fit: HGLMResults) -> float:
    """Give ½ log det X'X. Added to a restricted likelihood, it removes the units of the columns."""
    problem = fit._posed().problem
    if not problem.outline.fixed.width:
        return 0.0
    layout = lay_out(problem.without_terms(), threads=1, merge=False)
    gram = layout.gram[np.ix_(~layout.penalised, ~layout.penalised)]
    return float(np.linalg.slogdet(gram)[1] / 2 - np.linalg.slogdet(layout.basis)[1])


def _quasi_likelihood_ratio(small: HGLMResults, large: HGLMResults, restricted: bool) -> float:
    """Give twice the gain in log-likelihood, with each row's variance as the larger fit has it.

    Where only fixed effects differ, λ is held at the larger fit's too: at that φ the likelihood's
    own is too small, which would flatter a covariate of the levels.
    """
    a, b = small._estimates, large._estimates
    if b.second:
        raise ModelError(
            "This hurdle has its dispersions from moments, and no likelihood. Test each part alone."
        )
    if a.n_parameters[0] != b.n_parameters[0]:
        raise ModelError(
            "A quasi-likelihood cannot test the model for the response's variance. Use the "
            "intervals of dispersions()."
        )
    small._rows()  # Both must hold their rows.
    weights = b.scale * row_precision(b, large._rows(), large._posed().problem.data.weights)
    only_fixed = a.n_parameters == b.n_parameters and len(a.terms) == len(b.terms)
    values = []
    for fit in (small, large):
        problem = fit._posed().problem.with_data(weights=weights, dispersion=None)
        problem = problem.holding(b.family, b.pearson_scale)
        if only_fixed:
            problem = problem.holding_variances(_plain_variances(fit, b))
        values.append(_refit(fit, problem, restricted))
    return 2 * (values[1] - values[0])


def _plain_variances(fit: HGLMResults, source: Estimates) -> dict[int, float]:
    """Give, by number, the λ that keep another fit's credibilities at its Pearson's φ."""
    plain = {
        term.label: float(term.covariance[0, 0]) * source.pearson_scale / source.scale
        for term in source.terms
        if term.scalar and not term.kind.is_correlated and term.variances is None
    }
    labels = [group.label for group in fit._spec.groups for _ in group.blocks]
    return {k: plain[label] for k, label in enumerate(labels) if label in plain}
