"""A fit from start to finish: pilot, decide, refit, finish."""

from dataclasses import replace

from hglm.plan import cautions, thresholds
from hglm.plan.decide import decide, default_cov_type, patience, pilot_options
from hglm.plan.evidence import Evidence, ModelFacts, can_propagate, gather
from hglm.plan.record import Plan
from hglm.plan.request import Request, check_request
from hglm.solver import Options, Outputs, Problem, Solution
from hglm.solver.problem import Report
from hglm.solver.sampling import SMALL_DESIGN
from hglm.solver.solution import Maximum
from hglm.solver.solve import conclude, working
from hglm.solver.stages import corrected, fit_by_likelihood, require_correction


def pose(problem: Problem, facts: ModelFacts, request: Request) -> Problem:
    """Check a request against a problem, and say how that is to be solved with H."""
    check_request(request, problem, facts.has_structure)
    if not request.is_named:
        priors = (prior.with_memory_limit(thresholds.MOST_MEMORY) for prior in problem.priors)
        problem = replace(problem, priors=tuple(priors))
    return replace(problem, patience=patience(request, can_propagate(problem)))


def run(
    problem: Problem, facts: ModelFacts, request: Request, report: Report | None = None
) -> tuple[Plan, Solution]:
    """Fit a problem that `pose` gave, and warn of what the plan says."""
    with working(problem):
        # 1. A pilot fit by likelihood shows how thin the levels are, and how heavy the tail.
        options = pilot_options(request, problem.family, len(problem.priors))
        pilot = fit_by_likelihood(problem, replace(options, report=report))
        evidence = gather(problem, facts, pilot, options)

        # 2. Decide, and make any correction. One that fails is evidence too.
        plan = decide(request, evidence)
        options = replace(plan.options(request.maxiter, request.threads), report=report)
        if (maximum := _corrected(pilot, plan, options)) is None:
            maximum = pilot
            evidence = _after_failure(evidence, "integration")
            plan = decide(request, evidence)
            options = replace(options, integration=plan.integration.value)

        # 3. Move the dispersions towards moments, and compute what readers need.
        outputs = _outputs(problem, facts, request, plan)
        solution = conclude(problem, maximum, options, outputs)
        if outputs.marginal and solution.cov_type != "marginal":
            evidence = _after_failure(evidence, "cov_type")
            plan = decide(request, evidence)
        residuals = evidence.tail.residuals
        if not plan.moments:
            residuals = maximum.scale_check
            solution = replace(solution, pearson_scale=residuals.pearson)

    cautions.warn_of_edge(plan, evidence, facts)
    cautions.warn_of_drift(facts, solution)
    cautions.warn_of_covariance(request, plan, solution)
    cautions.warn_of_tail(plan, evidence, solution)
    if solution.converged:
        cautions.warn_of_integration(plan, evidence)
        cautions.warn_of_overdispersion(request, evidence, residuals)
    return plan, solution


def _corrected(pilot: Maximum, plan: Plan, options: Options) -> Maximum | None:
    """Go on under the plan's correction; None if it was the default's own choice, and fails."""
    found = corrected(pilot, options)
    if plan.integration.source != "default":
        return require_correction(found)
    return found if found and (found is pilot or found.optimum.converged) else None


def _after_failure(evidence: Evidence, choice: str) -> Evidence:
    return replace(evidence, failed=evidence.failed | {choice})


def _outputs(problem: Problem, facts: ModelFacts, request: Request, plan: Plan) -> Outputs:
    # Parameters beyond plain variances come with their standard errors, if those are quick.
    has_shape = problem.family.free and not problem.family.has_cuts
    has_others = has_shape or facts.has_formula or facts.has_structure
    n_couplings = sum(len(prior.couplings[0]) for prior in problem.priors)
    # A small fit in memory is simply repeated if its tests are ever read.
    repeatable = problem.in_memory and problem.n_records <= SMALL_DESIGN
    is_robust = plan.cov_type.value == "cluster"
    cov_type = plan.cov_type
    if is_robust and not plan.moments:
        cov_type = default_cov_type(problem.family, plan.integration)
    return Outputs(
        errors=has_others and n_couplings < thresholds.MOST_COUPLINGS,
        posterior=plan.prediction.value == "posterior",
        marginal=cov_type.value == "marginal",
        clustered=problem if is_robust else None,
        sampling=plan.ddf.value == "satterthwaite" and not repeatable,
        checks=True,
        rebalance=request.rebalance,
    )
