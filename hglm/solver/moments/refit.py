"""The fit at dispersions that lie some share of the way from the likelihood's to the moments'."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from hglm.errors import HGLMError
from hglm.solver.finishing import finish
from hglm.solver.moments.blend import blend
from hglm.solver.moments.collective import at_linear_collective
from hglm.solver.moments.estimate import estimate_moments
from hglm.solver.moments.quasi_likelihood import null_problem, with_quasi_likelihoods
from hglm.solver.problem import Options, Outputs, Problem
from hglm.solver.rows import lay_out
from hglm.solver.sampling import sampling
from hglm.solver.solution import Maximum, Sampling, Solution, collect
from hglm.solver.stages import fit_by_likelihood


def at_moments(problem: Problem, maximum: Maximum, options: Options, outputs: Outputs) -> Solution:
    """Find those dispersions, and fit β, the effects and any other parameters with them held."""
    assert options.moments is not None
    share = options.moments.overall
    likelihood = finish(maximum, maximum.solution, Outputs(errors=outputs.errors))

    # 1. The moments. A hurdle's likelihood has a factor for its amounts, so they are fitted alone.
    amounts, of_amounts = problem, maximum
    if problem.is_hurdle:
        amounts = problem.over_the_hurdle()
        of_amounts = fit_by_likelihood(amounts, Options(options.method, threads=options.threads))
    moments = estimate_moments(of_amounts, options, outputs.errors)
    held = blend(maximum, likelihood, moments, share)

    # 2. Everything else, with those held.
    family = maximum.dispersions.response.family
    at_scale = problem.holding(family, held.scale, held.slopes)
    layout = maximum.criterion.h.layout
    found = fit_by_likelihood(at_scale.holding_variances(held.variances), options, layout)
    found = at_linear_collective(found, share, outputs.posterior)
    fit = finish(
        found, collect(found, by_moments=not problem.is_hurdle), replace(outputs, sampling=False)
    )
    fit = replace(
        fit,
        family=likelihood.family,
        n_parameters=likelihood.n_parameters,
        shape_on_bound=likelihood.shape_on_bound,
        natural=likelihood.natural | fit.natural | held.natural,
        errors=likelihood.errors and likelihood.errors | (fit.errors or {}) | held.errors,
        converged=fit.converged
        and moments.optimum.converged
        and (share == 1 or likelihood.converged),
        iterations=likelihood.iterations + moments.optimum.iterations + fit.iterations,
        decrement=max(fit.decrement, moments.optimum.decrement),
        pearson_scale=float(np.exp(moments.response.log_scale)),
        likelihood_scale=likelihood.scale,
        n_limited=moments.n_limited,
    )

    # 3. Degrees of freedom and the quasi-likelihood come from the maximum over λ at that φ. The
    # second can judge neither φ's formula nor a hurdle.
    has_likelihood = outputs.checks and not (problem.outline.dispersion or problem.is_hurdle)
    best = found
    if held.variances and (has_likelihood or outputs.sampling):
        plain = Options(options.method, options.integration, threads=options.threads)
        best = fit_by_likelihood(at_scale, plain, layout)
    if outputs.sampling:
        fit = replace(fit, sampling=_sampling_like(best, fit))
    if not has_likelihood:
        return replace(fit, conditional=np.nan, h=np.nan, marginal=np.nan, restricted=np.nan)
    return with_quasi_likelihoods(fit, best.solution, *_null_fits(problem, fit, options.threads))


def _sampling_like(best: Maximum, fit: Solution) -> Sampling:
    """Give the fit's covariance V the relative noise of that at a maximum, B.

    That is A D A' for each part D of B's noise, where A = (V B⁻¹)^½, so that A B A' = V.
    """
    found = sampling(best)
    estimated = np.ix_(*[best.criterion.h.layout.kept] * 2)
    theirs = best.solution.covariance[estimated]
    ratios, axes = linalg.eigh(fit.covariance[estimated], theirs)
    change = np.zeros_like(fit.covariance)
    change[estimated] = theirs @ (axes * np.sqrt(np.maximum(ratios, 0.0))) @ axes.T
    return replace(found, noise=change @ found.noise @ change.T)


def _null_fits(
    problem: Problem, fit: Solution, threads: int
) -> tuple[Solution, Solution] | tuple[None, None]:
    """Fit the null model by likelihood, and at the fit's own φ and power."""
    null = null_problem(problem)
    options = Options("ML", threads=threads)
    try:
        layout = lay_out(null, threads)
        maximum = fit_by_likelihood(null, options, layout)
        flat = fit_by_likelihood(null.holding(fit.family, fit.scale), options, layout)
    except HGLMError:
        return None, None
    return replace(maximum.solution, pearson_scale=maximum.scale_check.pearson), flat.solution
