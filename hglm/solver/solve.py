"""A fit from start to finish."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hglm.errors import HGLMError, ModelError
from hglm.linalg.machine import blas_threads
from hglm.solver.corrections import COSTLY, scalar_terms
from hglm.solver.criterion import Criterion
from hglm.solver.finishing import finish
from hglm.solver.h_likelihood import HLikelihood
from hglm.solver.methods import make_criterion
from hglm.solver.moments.checks import MATERIAL_EXCESS, check_scale
from hglm.solver.moments.collective import at_linear_collective
from hglm.solver.moments.estimate import MomentEstimates, estimate_moments
from hglm.solver.moments.quasi_likelihood import null_problem, with_quasi_likelihoods
from hglm.solver.monotone import with_monotone_curves
from hglm.solver.problem import Options, Problem
from hglm.solver.profile_intervals import profile_intervals
from hglm.solver.rows import Layout, lay_out
from hglm.solver.search import Optimum, resume, search, start
from hglm.solver.search.start import Start
from hglm.solver.solution import Maximum, ScaleCheck, Solution, collect
from hglm.solver.thinness import best_integration
from hglm.terms.independent import Independent


class _Tolerances(NamedTuple):
    """The decrements at which the search and the last mode stop."""

    search: float
    mode: float


# A search ends a hundredth of a standard error from its maximum, and then takes one more step.
_USUAL = _Tolerances(1e-4, 1e-10)
# Below this many rows it costs little to go on to the digits that other packages print.
_SMALL = 5_000
_POLISHED = _Tolerances(1e-10, 1e-18)
_NO_MODE = (
    "The h-likelihood has no maximum that can be found from the starting values. Either the model "
    "fits the response exactly; or the link lets means reach the edge of the family's range, "
    "which the default link does not; or h is far from concave, as it can be for an inverse "
    "Gaussian response with large effects."
)
_NO_INTEGRAL = (
    "The correction cannot be computed for this model: its effects are too far from normal, or the "
    "link lets means leave the family's range. Give integration='laplace'."
)


def solve(problem: Problem, options: Options) -> Solution:
    """Fit a model by likelihood, and then by moments or with a correction if it needs that."""
    with working(problem):
        return solve_from(
            problem, checked_start(problem, lay_out(problem, options.threads)), options
        )


def solve_from(problem: Problem, begin: Start, options: Options) -> Solution:
    """Do that from a given start, inside `working`."""
    maximum = _maximum_from(begin, options)
    solution = collect(maximum)
    if options.checks or options.scale != "likelihood":
        check = check_scale(maximum, solution, problem.scale_depends_on_shape)
        solution = replace(solution, scale_check=check)
        if problem.is_hurdle and (held := _hurdle_at_moments(problem, maximum, solution, options)):
            return held
        if not problem.second_columns and (moments := _moments(problem, maximum, check, options)):
            errors_only = Options(errors=options.errors)
            solution = finish(maximum, solution, errors_only, by_moments=False)
            return _at_moments(problem, begin.h.layout, options, solution, moments)
    if options.may_correct and (corrected := _by_default(maximum, solution, options)):
        maximum = corrected
        solution = collect(maximum)
        check = check_scale(maximum, solution, look_behind_effects=False)
        solution = replace(solution, scale_check=check)
    return finish(maximum, solution, options, by_moments=False)


def profile(problem: Problem, options: Options, z: float) -> list[tuple[float, float]]:
    """Fit a model, and give a profile interval for each of its `Solution.natural` parameters."""
    with working(problem):
        begin = checked_start(problem, lay_out(problem, options.threads))
        return profile_intervals(*optimise(begin, options), options, z)


@contextmanager
def working(problem: Problem) -> Iterator[None]:
    """Set up for the solver, and let go of any partitions afterwards."""
    try:
        # Trial steps may overflow; each stage checks that what it keeps is finite.
        with np.errstate(all="ignore"), blas_threads(1):
            yield
    finally:
        problem.parts.release()


def _tolerances(h: HLikelihood) -> _Tolerances:
    return _POLISHED if h.rows.n_records < _SMALL and h.exact else _USUAL


def checked_start(problem: Problem, layout: Layout) -> Start:
    """Find starting values, if there is anything to estimate."""
    if not len(layout.rows.used):
        raise ModelError("The model has neither fixed nor random effects.")
    n_free = np.count_nonzero(~layout.penalised)
    if problem.scale is None and n_free >= problem.n_records:
        raise ModelError(
            f"{n_free} fixed columns fit {problem.n_records} rows exactly, which "
            "leaves nothing to estimate the scale from. Give fixed={'scale': ...}."
        )
    return start(problem, layout)


def optimise(begin: Start, options: Options) -> tuple[Criterion, Optimum]:
    """Maximise the criterion of a method; under a costly correction, after a cheap one."""
    h, parameters, coef = begin
    precise_pair = options.integration == "quadrature" and len(parameters.priors) > 1
    costly = precise_pair or options.integration in ("corrected", *COSTLY)
    first = replace(options, integration="auto") if costly else options
    tolerances = _tolerances(h) if options.polish else _USUAL
    found = search(make_criterion(h, parameters, first), coef, tolerances.search, first)
    if found is None:
        raise ModelError(_NO_MODE)
    if options.integration == "corrected":
        options = replace(options, integration=best_integration(found[0], found[1].point.mode))
    if costly and (found := _resumed(*found, options)) is None:
        raise ModelError(_NO_INTEGRAL)
    return found


def _resumed(
    criterion: Criterion, optimum: Optimum, options: Options
) -> tuple[Criterion, Optimum] | None:
    """Go on from a maximum, under the correction of `options`."""
    corrected = make_criterion(criterion.h, criterion.parameters, options)
    if corrected.correction.name == criterion.correction.name:
        return criterion, optimum
    if (found := resume(corrected, optimum.x, optimum.point.mode.coef, options)) is None:
        return None
    return corrected, replace(found, iterations=optimum.iterations + found.iterations)


def _by_default(plain: Maximum, solution: Solution, options: Options) -> Maximum | None:
    """Correct a fit that needs it; None if that is impossible or fails, as the fit still stands."""
    if not (solution.converged and (solution.thin or solution.thin_in_thin)):
        return None
    h = plain.criterion.h
    parameters = plain.criterion.parameters
    integration = best_integration(plain.criterion, plain.mode)
    if integration == "levels" and not set(solution.thin) & set(scalar_terms(h, parameters)):
        return None
    if integration == "propagation" and not solution.thin:
        return None
    if integration == "propagation" and not h.rows.in_memory:
        return None
    found = _resumed(plain.criterion, plain.optimum, replace(options, integration=integration))
    if found is None or not found[1].converged:
        return None
    return _with_final_mode(*found)


def _maximum(problem: Problem, layout: Layout, options: Options) -> Maximum:
    return _maximum_from(checked_start(problem, layout), options)


def _maximum_from(begin: Start, options: Options) -> Maximum:
    if (maximum := _with_final_mode(*optimise(begin, options))) is None:
        raise ModelError(_NO_MODE)
    return maximum


def _with_final_mode(criterion: Criterion, optimum: Optimum) -> Maximum | None:
    dispersions, mode = criterion.final_mode(
        optimum.x, optimum.point, _tolerances(criterion.h).mode
    )
    if mode is None:
        return None
    maximum = with_monotone_curves(Maximum(criterion, optimum, mode, dispersions))
    return None if np.isnan(maximum.local.marginal) else maximum


def _moments(
    problem: Problem, maximum: Maximum, check: ScaleCheck, options: Options
) -> MomentEstimates | None:
    """Give the dispersions from moments, if they are to replace the likelihood's."""
    suspect = options.scale == "auto" and problem.scale_depends_on_shape and check.misfit
    if not (suspect or options.scale == "pearson"):
        return None
    scale = float(np.exp(maximum.dispersions.response.log_scale))
    ratio = check.pearson / scale if 0 < check.pearson < np.inf else 1.0
    moments = estimate_moments(problem, maximum, ratio, options)
    if suspect and np.exp(moments.response.log_scale) < MATERIAL_EXCESS * scale:
        return None
    return moments


def _at_moments(
    problem: Problem,
    layout: Layout,
    options: Options,
    likelihood: Solution,
    moments: MomentEstimates,
) -> Solution:
    """Fit β, the effects and any other parameters with the moments held."""
    response = moments.response
    scale = float(np.exp(response.log_scale))
    at_scale = problem.holding(response.family, scale, response.slopes)
    maximum = _maximum(at_scale.holding_variances(moments.variances), layout, options)
    maximum = at_linear_collective(maximum)
    fit = finish(maximum, collect(maximum, by_moments=True), options, by_moments=True)
    fit = replace(
        fit,
        family=likelihood.family,
        n_parameters=likelihood.n_parameters,
        shape_on_bound=likelihood.shape_on_bound,
        natural=likelihood.natural | fit.natural | moments.natural,
        errors=likelihood.errors and likelihood.errors | (fit.errors or {}) | moments.errors,
        converged=fit.converged and moments.optimum.converged,
        iterations=likelihood.iterations + moments.optimum.iterations + fit.iterations,
        decrement=max(fit.decrement, moments.optimum.decrement),
        scale_check=likelihood.scale_check,
        likelihood_scale=likelihood.scale,
    )
    # A quasi-likelihood cannot judge φ's formula.
    if not options.checks or problem.outline.dispersion:
        return with_quasi_likelihoods(fit, fit, None, None)
    plain = Options(options.method, options.integration, threads=options.threads)
    best = collect(_maximum(at_scale, layout, plain)) if problem.priors else fit
    return with_quasi_likelihoods(fit, best, *_null_fits(problem, fit, options.threads))


def _hurdle_at_moments(
    problem: Problem, maximum: Maximum, likelihood: Solution, options: Options
) -> Solution | None:
    """Hold the dispersions of the positive amounts, if alone they take them from moments."""
    if options.scale == "likelihood" or not problem.scale_depends_on_shape:
        return None
    amounts = problem.over_the_hurdle()
    own = Options(options.method, threads=options.threads, errors=True, scale=options.scale)
    alone = solve_from(amounts, checked_start(amounts, lay_out(amounts, options.threads)), own)
    if alone.likelihood_scale is None:
        return None
    variances = {
        k: float(term.distribution.covariance[0, 0])
        for k, (prior, term) in enumerate(zip(amounts.priors, alone.terms, strict=True))
        if isinstance(prior, Independent) and not prior.formula
    }
    held = problem.holding(problem.family, alone.scale).holding_variances(variances)
    both = _maximum(held, maximum.criterion.h.layout, options)
    fit = finish(
        both, collect(both), replace(options, cov_type="conditional", sampling=False), False
    )
    natural = likelihood.natural | alone.natural | fit.natural
    errors = (alone.errors or {}) | (fit.errors or {})
    fit = replace(
        fit,
        n_parameters=likelihood.n_parameters,
        natural=natural,
        errors={key: errors.get(key, np.nan) for key in natural},
        converged=fit.converged and alone.converged,
        scale_check=likelihood.scale_check,
        likelihood_scale=likelihood.scale,
    )
    return with_quasi_likelihoods(fit, fit, None, None)


def _null_fits(
    problem: Problem, fit: Solution, threads: int
) -> tuple[Solution, Solution] | tuple[None, None]:
    """Fit the null model by likelihood, and at the fit's own φ and power."""
    null = null_problem(problem)
    options = Options("ML", threads=threads)
    try:
        layout = lay_out(null, threads)
        maximum = _maximum(null, layout, options)
        flat = _maximum(null.holding(fit.family, fit.scale), layout, options)
    except HGLMError:
        return None, None
    solution = collect(maximum)
    check = check_scale(maximum, solution, look_behind_effects=False)
    return replace(solution, scale_check=check), collect(flat)
