"""What the user is warned of: a plan's departures from the model, and what it could not mend."""

import math

from hglm.errors import ApproximationWarning, DispersionWarning, warn
from hglm.families.binomial import Binomial
from hglm.families.power import Poisson
from hglm.families.quasi import Extended
from hglm.plan import thresholds
from hglm.plan.decide import (
    NO_MARGINAL_COVARIANCE,
    misfit,
    nested_terms,
    quoted_labels,
    thin_terms,
    uncorrectable,
)
from hglm.plan.evidence import Evidence, ModelFacts
from hglm.plan.record import Plan
from hglm.plan.request import Request
from hglm.solver import Solution
from hglm.solver.moments.checks import ScaleCheck

_FOR_OVERDISPERSION = {Poisson: "negative_binomial", Binomial: "beta_binomial"}


def warn_of_integration(plan: Plan, evidence: Evidence) -> None:
    """Warn of thin levels that were not corrected, or only roughly."""
    integration = plan.integration
    if plan.scale.value == "pearson" or integration.value in ("propagation", "quadrature"):
        return
    thin = [x for x in thin_terms(evidence) if not (x.held or (x.scalar and plan.corrected))]
    nested = [term for term in nested_terms(evidence) if not term.held]
    reason = integration.reason
    if integration.source == "preset":
        can_correct = plan.method.value != "EQL"
        remedy = "give integration='corrected'" if can_correct else "use the default method"
        reason = f"A named method keeps its estimates uncorrected. To reduce the bias, {remedy}."
    elif plan.corrected:
        reason = uncorrectable(evidence)
    if thin:
        warn(
            f"The levels of {quoted_labels(thin)} say little about their effects, because each has "
            "little data. Laplace's approximation then biases the dispersion (the variance between "
            f"levels), usually downwards. {reason}",
            ApproximationWarning,
        )
    elif nested and integration.value not in ("laplace", "nested"):
        if plan.corrected:
            reason = (
                "The correction does not remove this bias, because it integrates each level with "
                "the other term's effects held at their modes."
            )
        warn(
            "Thin levels are nested in thin ones (both have little data), which can overstate the "
            f"dispersion of {quoted_labels(nested)} by a tenth or more. {reason}",
            ApproximationWarning,
        )


def warn_of_covariance(request: Request, plan: Plan, solution: Solution) -> None:
    """Warn if the marginal covariance was asked for, or H's is irregular, and there is none."""
    irregular = math.isnan(solution.restricted) and not plan.moments
    # A robust covariance is built on the solver's, which only the solution names.
    own = solution.cov_type if plan.cov_type.value == "cluster" else plan.cov_type.value
    if (request.value("cov_type") == "marginal" or irregular) and own != "marginal":
        warn(NO_MARGINAL_COVARIANCE, ApproximationWarning)


def warn_of_edge(plan: Plan, evidence: Evidence, facts: ModelFacts) -> None:
    """Warn of a quasi family's scale where most responses have no variance."""
    share = facts.share_on_edge
    if plan.scale.value == "fixed" or share <= thresholds.MOST_ON_EDGE:
        return
    if isinstance(evidence.family, Binomial) and evidence.terms:
        warn(
            f"{share:.0%} of the proportions are zero or one. Random effects fit such rows too "
            "well, which gives a poor scale estimate. Merge rows into larger cells, or use the "
            "binomial family.",
            ApproximationWarning,
        )
    elif not plan.moments:
        warn(
            f"{share:.0%} of the responses are on the edge of their range, such as zero. With so "
            "many, the extended quasi-likelihood gives a poor scale estimate. Give scale='pearson' "
            "to estimate it from the Pearson residuals instead.",
            ApproximationWarning,
        )


def warn_of_drift(facts: ModelFacts, solution: Solution) -> None:
    """Warn of a series or a map whose correlation is at its upper limit."""
    for label, term in zip(facts.labels, solution.terms, strict=True):
        if term.distribution.drifts:
            warn(
                f"The effects of {label!r} drift rather than vary about a mean, so their "
                "correlation is at its upper limit, or nearly. Their λ and the intercept are "
                "poorly determined, though predictions for the fitted levels are sound. Add a "
                "trend to the fixed effects or, for a series, use RandomWalk.",
                ApproximationWarning,
            )


def warn_of_tail(plan: Plan, evidence: Evidence, solution: Solution) -> None:
    """Say where the default has left the likelihood, and where a fit may not but should have."""
    scale = plan.scale
    if scale.source == "user" or not evidence.scale_depends_on_shape:
        return
    heavy = f"The responses have a heavier tail than the {evidence.family.name} family allows"
    if not misfit(evidence.tail) or (plan.moments and isinstance(evidence.family, Extended)):
        return
    if plan.moments:
        warn(
            f"{scale.reason} The likelihood's scale is {solution.likelihood_scale:.3g}, and "
            f"Pearson's is {solution.pearson_scale:.3g}. To choose for yourself, give "
            "scale='pearson' or scale='likelihood'.",
            DispersionWarning,
        )
    elif solution.converged and evidence.has_moment_equations:
        warn(
            f"{heavy}. Standard errors are then too small, and large values are mistaken for "
            "random effects. This method keeps its estimates regardless. For estimates that allow "
            "for the tail, give scale='pearson'.",
            DispersionWarning,
        )
    elif solution.converged:
        warn(
            f"{heavy}, even with this model for their dispersion. Large values are then mistaken "
            "for random effects, in both the mean and the dispersion. Limit them with cap=, and "
            "check the model on held-out rows.",
            DispersionWarning,
        )


def warn_of_overdispersion(request: Request, evidence: Evidence, residuals: ScaleCheck) -> None:
    """Warn of counts that vary more than a Poisson or binomial family allows."""
    family = evidence.family
    other = _FOR_OVERDISPERSION.get(type(family))
    asked = request.settled.get("scale")
    significant = residuals.errors > thresholds.OVERDISPERSED_ERRORS
    material = residuals.excess > thresholds.OVERDISPERSED
    if other and significant and material and not (asked and asked.source == "user"):
        warn(
            f"The data are overdispersed: Pearson's scale is {residuals.pearson:.3g}, where the "
            f"{family.name} family has 1. Standard errors are too small, and noise is mistaken for "
            f"random effects. Give scale='pearson', or use family={other!r}.",
            DispersionWarning,
        )
