"""What a fit's readers get beyond its estimates: errors, posterior means and the balance."""

from dataclasses import replace

import numpy as np

from hglm.families.paired import Paired
from hglm.solver.balance import balance
from hglm.solver.corrections import conjugate_terms
from hglm.solver.marginal_covariance import marginal_covariance
from hglm.solver.posterior import Predictive, are_coupled, predictive
from hglm.solver.problem import Options
from hglm.solver.sampling import sampling
from hglm.solver.solution import Maximum, Posterior, Solution
from hglm.solver.standard_errors import standard_errors

# The marginal covariance takes an evaluation for each coefficient. Beyond this many it would
# take several times as long as the fit, so it must be asked for.
_MOST_COEFFICIENTS = 60


def finish(maximum: Maximum, solution: Solution, options: Options, by_moments: bool) -> Solution:
    """Add what the options ask for."""
    posterior = None
    if options.posterior and _modes_mislead(maximum, by_moments):
        posterior = predictive(maximum.criterion, maximum.local)
        solution = _with_posterior(maximum, solution, posterior)
    if options.errors:
        solution = replace(solution, errors=standard_errors(maximum.criterion, maximum.optimum))
    if not by_moments and _wants_marginal_covariance(solution, options):
        solution = _with_marginal_covariance(maximum, solution)
    if options.sampling and not by_moments:
        solution = replace(solution, sampling=sampling(maximum))
    if options.checks:
        solution = replace(solution, balance=balance(maximum, posterior, options.rebalance))
    return solution


def _modes_mislead(maximum: Maximum, by_moments: bool) -> bool:
    """Tell whether posterior means differ from the modes and the closed forms of credibility."""
    parameters = maximum.criterion.parameters
    family = parameters.family
    priors = parameters.priors
    if parameters.vanished(maximum.theta) or family.link.name == "inverse":  # That has no mean.
        return False
    if family.quadratic and all(prior.is_normal for prior in priors):
        return False
    n_conjugate = len(conjugate_terms(parameters))
    if by_moments:  # The moment equations have balanced the closed forms themselves.
        return not n_conjugate
    return n_conjugate < len(priors) or are_coupled(maximum.criterion.h, maximum.mode)


def _with_posterior(maximum: Maximum, solution: Solution, posterior: Predictive) -> Solution:
    h = maximum.criterion.h
    # A correction changes each variance given β, and Laplace's H says what β's uncertainty adds.
    variance_change = np.zeros_like(posterior.moments.covariance.on_prior)
    if maximum.criterion.correction.changes_variances:
        laplace = h.trace_weights(maximum.mode.hessian, whole=False)
        variance_change = posterior.moments.covariance.on_prior - laplace.on_prior
    terms = []
    for k, (prior, term) in enumerate(
        zip(maximum.criterion.parameters.priors, solution.terms, strict=True)
    ):
        present = term.distribution.present[:, None]
        means = prior.to_user_effects @ posterior.coef[h.spans[k]].reshape(prior.width, -1)
        change = prior.level_covariances(variance_change[h.prior_places[k]])
        variances = term.errors**2 + np.einsum("aaj->aj", prior.to_user_covariances(change))
        own = Posterior(
            means=np.where(present, means, 0.0),
            covariances=prior.to_user_covariances(posterior.blocks[k]),
            errors=np.where(present, np.sqrt(np.maximum(variances, 0.0)), 0.0),
        )
        terms.append(replace(term, posterior=own))
    return replace(solution, terms=tuple(terms))


def _wants_marginal_covariance(solution: Solution, options: Options) -> bool:
    if not solution.converged or solution.separated.any() or not np.isfinite(solution.beta).any():
        return False
    affordable = len(solution.beta) <= _MOST_COEFFICIENTS
    # With two predictors h's curvature in β can be far from that of p_v.
    needed = solution.corrected or (isinstance(solution.family, Paired) and bool(solution.terms))
    by_default = options.cov_type == "auto" and needed and affordable
    return by_default or options.cov_type == "marginal"


def _with_marginal_covariance(maximum: Maximum, solution: Solution) -> Solution:
    if (found := marginal_covariance(maximum.criterion, maximum.optimum)) is None:
        return solution
    layout = maximum.criterion.h.layout
    covariance = solution.covariance.copy()
    covariance[np.ix_(layout.kept, layout.kept)] = layout.basis @ found @ layout.basis.T
    return replace(solution, covariance=covariance, cov_type="marginal")
