"""From the solver's solution to estimates under the user's labels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hglm._typing import Floats
from hglm.assembly.terms import Group, all_fitted
from hglm.estimates import Estimates, Likelihoods, Parameter
from hglm.families import make_family
from hglm.families.base import Overdispersed
from hglm.formula import DesignSpec, GroupSpec
from hglm.plan import Choice, Plan
from hglm.solver import Problem, Solution
from hglm.solver.parameters import Key
from hglm.solver.solution import Sampling
from hglm.solver.working import WorkingModel
from hglm.terms.markov import Markov


def label_solution(
    solution: Solution,
    problem: Problem,
    spec: DesignSpec,
    groups: Sequence[Group],
    plan: Plan,
    held: Sequence[str],
    jacobian: float,
) -> Estimates:
    """Attach labels. `jacobian` turns the density of rates into that of the user's totals."""
    found = _both_predictors(solution, problem, spec, groups, plan, held, jacobian)
    if not solution.family.exponential:
        found = replace(found, joint_covariance=_joint_covariance(solution))
    if found.scale_on_bound:
        # Given the effects the responses are certain. Their density would only measure rounding.
        likelihoods = replace(found.likelihoods, conditional=np.nan, h=np.nan)
        found = replace(found, likelihoods=likelihoods, pearson_scale=np.nan)
    # Like the tests, intervals for effects and predictions take a t distribution for φ.
    if solution.n_clusters and plan.ddf.value == "clusters":
        found = replace(found, sampling=cluster_sampling(found), scale_df=found.cluster_df)
    elif plan.ddf.value != "normal" and not (found.scale_held or found.scale_on_bound):
        found = replace(found, scale_df=max(found.nobs - found.effective_df, 1.0))
    return with_working_model(found, solution.working, [group.spec for group in groups])


def cluster_sampling(estimates: Estimates) -> Sampling:
    """Give each variance V the error V √(2 / (G − 1)), and so G − 1 degrees of freedom."""
    noise = np.sqrt(2 / (estimates.n_clusters - 1)) * np.nan_to_num(estimates.covariance)
    return Sampling(noise[None], np.nan_to_num(estimates.model_covariance))


def _joint_covariance(solution: Solution) -> Floats:
    if solution.joint_covariance is not None:
        return solution.joint_covariance
    return np.pad(np.nan_to_num(solution.covariance), (0, len(solution.family.parameters)))


def with_working_model(
    estimates: Estimates, working: WorkingModel, groups: Sequence[GroupSpec]
) -> Estimates:
    """Keep a working model, with the terms over whose variances the intervals are averaged."""
    averaged = estimates.plan.intervals.value == "averaged"
    pairs = zip(estimates.all_terms, groups, strict=True)
    held = [term.held for term, group in pairs for _ in group.blocks]
    terms = {k: term for k, term in working.terms.items() if averaged and not held[k]}
    return replace(estimates, working=replace(working, terms=terms))


def _both_predictors(
    solution: Solution,
    problem: Problem,
    spec: DesignSpec,
    groups: Sequence[Group],
    plan: Plan,
    held: Sequence[str],
    jacobian: float,
) -> Estimates:
    if spec.second is None:
        return _labelled(solution, problem, spec, groups, plan, held, jacobian)
    paired = solution.family
    p = len(spec.fixed.names)
    k = len(problem.priors) - problem.second_terms
    first = _part(solution, slice(p), slice(k))
    family = paired.plain
    typical = float(np.exp(solution.mean_zeta))
    if paired.predicts_scale:
        terms = tuple(replace(term, volumes=typical * term.volumes) for term in first.terms)
        first = replace(first, scale=typical, terms=terms)
    elif isinstance(family, Overdispersed) and paired.predicts_dispersion:
        family = replace(family, alpha=typical)
    known = problem.known_beta
    problem = replace(problem, known_beta=None if known is None else known[:p])
    problem = replace(problem, scale=None) if paired.predicts_scale else problem
    n_groups = len(spec.groups)
    found = _labelled(first, problem, spec, groups[:n_groups], plan, held, jacobian)

    stand_in = make_family("binomial" if paired.has_zeros else "gamma")
    part = replace(_part(solution, slice(p, None), slice(k, None)), family=stand_in, natural={})
    bare = replace(problem, known_beta=None)
    own_plan = replace(plan, ddf=Choice("normal", "A second predictor's tests are normal."))
    second = _labelled(part, bare, spec.second, groups[n_groups:], own_plan, held, jacobian)
    second = replace(second, hessian=None, penalty=None)
    return replace(found, family=family, second=second)


def _part(solution: Solution, columns: slice, terms: slice) -> Solution:
    """Keep one predictor's coefficients and terms."""
    assumed = solution.assumed_covariance
    aliases = None
    if solution.aliases is not None and np.isnan(solution.beta[columns]).any():
        aliases = solution.aliases[:, columns]
        aliases = aliases[aliases.any(axis=1)]
    return replace(
        solution,
        beta=solution.beta[columns],
        covariance=solution.covariance[columns, columns],
        assumed_covariance=None if assumed is None else assumed[columns, columns],
        separated=solution.separated[columns],
        penalty=None if solution.penalty is None else solution.penalty[columns],
        aliases=aliases,
        terms=solution.terms[terms],
    )


def _labelled(
    solution: Solution,
    problem: Problem,
    spec: DesignSpec,
    groups: Sequence[Group],
    plan: Plan,
    held: Sequence[str],
    jacobian: float,
) -> Estimates:
    values = solution.conditional, solution.h, solution.marginal, solution.restricted
    return Estimates(
        family=solution.family,
        plan=plan,
        integration=solution.integration,
        nobs=problem.n_records,
        beta=solution.beta,
        covariance=solution.covariance,
        separated=solution.separated,
        scale=solution.scale if problem.scale is None else float(problem.scale),
        scale_held=problem.scale is not None,
        scale_on_bound=solution.scale_on_bound,
        shape_on_bound=bool(solution.shape_on_bound),
        terms=all_fitted(groups, solution, held),
        parameters=tuple(_parameter(key, solution, problem, spec) for key in solution.natural),
        likelihoods=Likelihoods(*(value + jacobian for value in values)),
        deviance=solution.deviance,
        effective_df=solution.effective_df,
        n_parameters=solution.n_parameters,
        converged=solution.converged,
        iterations=solution.iterations,
        hessian=solution.working.hessian,
        aliases=solution.aliases,
        pearson_scale=solution.pearson_scale,
        likelihood_scale=solution.likelihood_scale,
        penalty=solution.penalty,
        likelihood_error=solution.likelihood_error,
        n_clusters=solution.n_clusters,
        assumed_covariance=solution.assumed_covariance,
        restricted=None if problem.known_beta is None else np.isfinite(problem.known_beta),
    )


def _parameter(key: Key, solution: Solution, problem: Problem, spec: DesignSpec) -> Parameter:
    owner = "scale"
    kind = key.kind
    detail = ""
    if key.term is not None:
        every = [group for predictor in spec.predictors for group in predictor.groups]
        group, block = [(group, block) for group in every for block in group.blocks][key.term]
        owner = group.label
        if kind == "correlation" or (kind == "variance" and len(group.columns) > 1):
            detail = ", ".join(group.columns[block[k]] for k in key.columns)
    if kind == "coefficient":
        detail = spec.auxiliary[owner].names[key.columns[0]]
    elif kind == "shape":
        owner = kind = list(solution.family.parameters)[key.columns[0]]
    elif kind in ("rho", "range"):
        detail = kind
    error = None if solution.errors is None else solution.errors[key]
    prior = None if key.term is None else problem.priors[key.term]
    limits = prior.precision.limits if kind == "rho" and isinstance(prior, Markov) else None
    return Parameter(owner, kind, detail, float(solution.natural[key]), error, limits)
