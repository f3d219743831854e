"""What a fit's readers get beyond its estimates: errors, posterior means and the balance."""

from dataclasses import replace

import numpy as np

from hglm._typing import Floats
from hglm.solver import cuts
from hglm.solver.balance import balance
from hglm.solver.marginal_covariance import marginal_covariance
from hglm.solver.posterior import Predictive, predictive
from hglm.solver.problem import Outputs, Problem
from hglm.solver.sampling import sampling
from hglm.solver.sandwich import sandwich
from hglm.solver.solution import Maximum, Posterior, Solution
from hglm.solver.standard_errors import family_jacobian, standard_errors
from hglm.solver.working import WorkingSystem

# In intervals for predictions, β keeps this share of the model's variance in every direction.
_LEAST_SHARE = 1e-5


def finish(maximum: Maximum, solution: Solution, outputs: Outputs) -> Solution:
    """Add the outputs that were asked for, where the fit has them."""
    posterior = None
    if outputs.posterior and not maximum.criterion.parameters.vanished(maximum.theta):
        posterior = predictive(maximum.criterion, maximum.local)
        solution = _with_posterior(maximum, solution, posterior)
    if outputs.errors:
        solution = replace(solution, errors=standard_errors(maximum.criterion, maximum.optimum))
    if (outputs.checks or outputs.sampling) and solution.family.has_gaps:
        separated = solution.separated.copy()
        separated[maximum.criterion.h.layout.kept] |= cuts.separated_with_gaps(maximum)
        solution = replace(solution, separated=separated)
    covariance = None
    if outputs.marginal and _is_regular(solution):
        with maximum.criterion.correction.for_gradients():
            covariance = marginal_covariance(maximum.criterion, maximum.optimum)
    if covariance is not None:
        solution = replace(_with_covariance(maximum, solution, covariance), cov_type="marginal")
    elif outputs.checks and solution.family.has_gaps:
        covariance = cuts.conditional_covariance(maximum)
        solution = _with_covariance(maximum, solution, covariance)
    if outputs.clustered:
        solution = _with_sandwich(maximum, outputs.clustered, solution, covariance)
    if outputs.sampling:
        solution = replace(solution, sampling=sampling(maximum, bool(solution.separated.any())))
    if outputs.checks:
        solution = replace(solution, balance=balance(maximum, posterior, outputs.rebalance))
    return solution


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


def _is_regular(solution: Solution) -> bool:
    has_estimates = np.isfinite(solution.beta).any() and not solution.separated.any()
    return bool(solution.converged and has_estimates)


def _with_sandwich(
    maximum: Maximum, problem: Problem, solution: Solution, assumed: Floats | None
) -> Solution:
    """Make robust the covariance of the solver's β and θ; with none, that of H."""
    root_inverse = maximum.mode.hessian.schur_root_inverse
    conditional = root_inverse.T @ root_inverse
    if assumed is None:
        assumed = np.pad(conditional, (0, len(maximum.theta)))
    found = sandwich(maximum, problem, solution, assumed)
    robust = _with_covariance(maximum, solution, found.covariance)
    # The working model's H may have the expected curvature, and must invert a singular sandwich.
    system = WorkingSystem(solution.working)
    root_inverse = system.factorise(system.prior_curvature).schur_root_inverse
    assert robust.working.beta_excess is not None
    wanted = robust.working.beta_excess + conditional
    excess = wanted - (1 - _LEAST_SHARE) * root_inverse.T @ root_inverse
    return replace(
        robust,
        working=replace(robust.working, beta_excess=excess),
        n_clusters=problem.n_clusters,
        assumed_covariance=solution.covariance,
        effective_clusters=found.effective_clusters,
    )


def _with_covariance(maximum: Maximum, solution: Solution, found: Floats) -> Solution:
    """Take a covariance of the solver's β and θ in place of the one from H."""
    layout = maximum.criterion.h.layout
    parameters = maximum.criterion.parameters
    n_columns = len(layout.kept)
    p = len(layout.basis)
    to_user = np.zeros((n_columns + len(solution.family.parameters), len(found)))
    to_user[np.flatnonzero(layout.kept), :p] = layout.basis
    if parameters.family.free:
        to_user[n_columns:, p:] = family_jacobian(parameters, maximum.theta)
    joint = to_user @ found @ to_user.T
    covariance = np.where(np.isnan(solution.covariance), np.nan, joint[:n_columns, :n_columns])
    root_inverse = maximum.mode.hessian.schur_root_inverse
    working = replace(solution.working, beta_excess=found[:p, :p] - root_inverse.T @ root_inverse)
    if solution.family.has_gaps:
        working = cuts.given_the_cuts(maximum, working, found)
    return replace(solution, covariance=covariance, joint_covariance=joint, working=working)
