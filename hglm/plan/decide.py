"""From a request and the evidence to a plan. Every function here is pure."""

from dataclasses import replace

from hglm.families import Family
from hglm.families.quasi import Extended
from hglm.families.truncated import TruncatedLinearNegativeBinomial
from hglm.linalg.choice import CHOLESKY, ITERATIVE, Patience
from hglm.plan import thresholds
from hglm.plan.evidence import Evidence, TailEvidence, TermEvidence
from hglm.plan.record import Choice, Plan
from hglm.plan.request import Request
from hglm.solver import MomentShares, Options
from hglm.solver.corrections import COSTLY
from hglm.solver.sampling import SMALL_DESIGN

NO_MARGINAL_COVARIANCE = (
    "There is no marginal covariance for a fit that is by moments, separated (with an infinite "
    "coefficient), or not at a regular maximum. The standard errors take the dispersions as known, "
    "and do not allow for their uncertainty."
)
_CORRECTIONS = {
    "closed_form": "The effects are conjugate to the response, so their integrals have a formula.",
    "levels": "Each level's effect is integrated numerically.",
    "nested": "Each level is integrated together with those that are nested in it.",
    "propagation": "All effects are integrated together, by expectation propagation.",
}


def decide(request: Request, evidence: Evidence) -> Plan:
    """Make every choice that the request leaves open."""
    scale, share = _scale(request, evidence)
    best_correction = _best_correction(evidence)
    integration = _integration(request, evidence, best_correction, share)
    return Plan(
        method=choose_method(request, evidence.family),
        scale=scale,
        integration=integration,
        cov_type=_cov_type(request, evidence, integration, share),
        ddf=_ddf(request, evidence),
        intervals=_intervals(request, evidence),
        prediction=_prediction(request, evidence),
        criteria=_criteria(evidence, scale, share),
        solver=_solver(request, evidence),
        moments=MomentShares(share, _calibration(evidence.tail)) if share else None,
        best_correction=best_correction,
    )


# What must be settled before the pilot fit.


def choose_method(request: Request, family: Family) -> Choice:
    """Say what β and the dispersions maximise."""
    if "method" in request.settled:
        return request.settled["method"]
    if family.is_mixture:
        return Choice(
            "ML", "A zero-inflated model may have no restricted likelihood, so ML is used."
        )
    is_named = request.value("integration") in ("laplace", "quadrature")
    if isinstance(family.plain, TruncatedLinearNegativeBinomial) and not is_named:
        # As μ falls to zero these counts tend to the logarithmic distribution. The likelihood stays
        # finite there while the information about β vanishes, so −½ log det S has no bound.
        return Choice(
            "ML",
            "This family's restricted likelihood grows without limit as the mean falls, so ML is "
            "used.",
        )
    return Choice(
        "HL11",
        "The dispersions maximise the restricted likelihood (REML), which allows for the estimated "
        "fixed effects.",
    )


def pilot_options(request: Request, family: Family, n_terms: int) -> Options:
    """Give the instructions for the pilot: a fit by likelihood, with no costly correction."""
    asked = request.value("integration")
    is_cheap = asked == "laplace" or (asked == "quadrature" and n_terms == 1)
    return Options(
        method=choose_method(request, family).value,
        integration=asked if asked and is_cheap else "closed_form",
        maxiter=request.maxiter,
        threads=request.threads,
    )


def patience(request: Request, can_propagate: bool = False) -> Patience:
    """Say how long Cholesky's method may take before the iterative solver replaces it."""
    if solver := request.value("solver"):
        return {"cholesky": CHOLESKY, "iterative": ITERATIVE}[solver]
    if can_propagate and request.value("integration") in (None, "corrected", "propagation"):
        return thresholds.PATIENCE_IF_PROPAGATING
    return thresholds.CHOLESKY_PATIENCE


# The dispersions.


def misfit(tail: TailEvidence) -> float:
    """Say how clearly, from zero to one, the responses vary more than their family allows."""
    return max(_misfit_of_residuals(tail), _misfit_behind_effects(tail))


def _misfit_of_residuals(tail: TailEvidence) -> float:
    residuals = tail.residuals
    significant = thresholds.RESIDUAL_ERRORS(residuals.errors)
    return min(significant, thresholds.RESIDUAL_EXCESS(residuals.excess - 1))


def _misfit_behind_effects(tail: TailEvidence) -> float:
    by_term = [
        min(thresholds.DISAGREEMENT_ERRORS(own.errors), thresholds.DISAGREEMENT(own.shortfall))
        for own in tail.agreements
    ]
    return min(thresholds.MASKING(tail.residuals.masking), max(by_term, default=0.0))


def _scale(request: Request, evidence: Evidence) -> tuple[Choice, float]:
    """Give the choice, and the share of the way from the likelihood's dispersions to moments."""
    family = evidence.family
    if evidence.scale_held and not family.has_scale:
        return Choice("fixed", f"The {family.name} family has no scale to estimate."), 0.0
    if evidence.scale_held:
        return Choice("fixed", "You gave the scale in fixed=.", "user"), 0.0
    if asked := request.settled.get("scale"):
        return asked, float(asked.value == "pearson")
    if family.plain.normal:
        return Choice(
            "likelihood",
            "For a Gaussian response, the likelihood's scale is Pearson's estimate too.",
        ), 0.0
    if not evidence.scale_depends_on_shape:
        return Choice("likelihood", f"The {family.name} family estimates its own variance."), 0.0
    if not evidence.has_moment_equations:
        return Choice(
            "likelihood",
            "A dispersion formula with a random term can be fitted only by likelihood.",
        ), 0.0
    if isinstance(family, Extended):
        return Choice("pearson", "A quasi family states only a mean and a variance."), 1.0
    if not (share := misfit(evidence.tail)):
        return Choice("likelihood", f"The responses vary as the {family.name} family says."), 0.0
    sign = _sign_of_misfit(evidence.tail)
    heavy = f"The responses have a heavier tail than the {family.name} family allows: {sign}."
    if share == 1:
        return Choice(
            "pearson",
            f"{heavy} The dispersions are estimated from moments, which a heavy tail does not "
            "mislead.",
        ), share
    partly = (
        f"That is not conclusive, so the dispersions lie {share:.0%} of the way from the "
        "likelihood's estimates to those from moments."
    )
    return Choice("blend", f"{heavy} {partly}"), share


def _sign_of_misfit(tail: TailEvidence) -> str:
    if _misfit_of_residuals(tail) >= _misfit_behind_effects(tail):
        ratio = tail.residuals.ratio
        return f"in a first fit, their Pearson residuals show {ratio:.3g} times its variance"
    return (
        "a level's other responses do not bear out the effect that one large response gives that "
        "level"
    )


def _calibration(tail: TailEvidence) -> tuple[float, ...]:
    """Give each term's share of the calibration equation, against the likelihood's for its λ."""
    return tuple(
        thresholds.SHRINKAGE(shrinkage) * thresholds.SHARING(sharing)
        for shrinkage, sharing in zip(tail.shrinkages, tail.sharings, strict=True)
    )


def _criteria(evidence: Evidence, scale: Choice, share: float) -> Choice:
    if not share:
        return Choice("likelihood", "The dispersions maximise a likelihood.")
    if evidence.has_second_predictor or evidence.has_scale_formula:
        reason = (
            "There is no AIC or BIC when the dispersions are estimated from moments and the model "
            "has a hurdle or a formula for the scale."
        )
        return Choice("none", reason)
    if scale.source == "user" or isinstance(evidence.family, Extended):
        reason = "AIC and BIC compare only with those of other fits whose scale is Pearson's."
        return Choice("quasi-likelihood", reason)
    return Choice(
        "none",
        "There is no AIC or BIC, because these dispersions use moments, while another model of the "
        "same rows might use the likelihood, and the two could not be compared. Give every model "
        "scale='pearson' to compare their criteria, or use compare.likelihood_ratio.",
    )


# The integration.


def thin_terms(evidence: Evidence) -> list[TermEvidence]:
    """List the terms whose λ the pilot's integration leaves materially biased."""
    return [term for term in evidence.terms if term.biased and _is_thin(term)]


def nested_terms(evidence: Evidence) -> list[TermEvidence]:
    """Give a thin term and a thin one nested in it, if neither can be held at its mode."""
    pair = [evidence.terms[k] for k in evidence.nested]
    informed = any(term.information > thresholds.SOME_INFORMATION for term in pair)
    return pair if informed else []


def _is_thin(term: TermEvidence) -> bool:
    limit = thresholds.THIN_IF_SKEWED if term.skewed else thresholds.THIN_IF_SYMMETRIC
    return term.thinness > limit


def _best_correction(evidence: Evidence) -> str:
    """Say what "corrected" means for a model."""
    terms = evidence.terms
    if evidence.has_second_predictor:  # The others take a row's likelihood as that of one number.
        return "levels"
    skewed = [term for term in terms if term.skewed]
    # Nested quadrature is exact for two terms, but propagation is close, and several times quicker.
    cannot_propagate = skewed or (len(terms) == 2 and not evidence.in_memory)
    if cannot_propagate and nested_terms(evidence):
        return "nested"
    if all(term.conjugate for term in terms):
        return "closed_form"
    if all(term.scalar for term in terms):
        return "levels" if skewed or len(terms) == 1 else "propagation"
    # No normal curve can stand in for the long tail of a thin gamma effect.
    return "levels" if any(map(_is_thin, skewed)) else "propagation"


def _integration(request: Request, evidence: Evidence, best: str, share: float) -> Choice:
    if evidence.linear:
        kind = "is a linear mixed model" if evidence.terms else "has no random effects"
        return Choice("exact", f"The model {kind}, so nothing is approximated.")
    asked = request.settled.get("integration")
    if asked and asked.value == "closed_form":
        return replace(asked, value=evidence.correction)
    if asked and asked.value != "corrected":
        return asked
    can_correct = best != "levels" or any(term.scalar for term in evidence.terms)
    if asked and can_correct:
        return Choice(best, f"{asked.reason} {_CORRECTIONS[best]}", asked.source)
    if reason := _why_not_corrected(evidence, best, share):
        return Choice(evidence.correction, reason)
    labels = quoted_labels(thin_terms(evidence) or nested_terms(evidence))
    return Choice(
        best,
        f"The levels of {labels} are too thin (have too little data) for Laplace's method. "
        f"{_CORRECTIONS[best]}",
    )


def _why_not_corrected(evidence: Evidence, best: str, share: float) -> str | None:
    """Give the reason for keeping the pilot's integration; None if there is none."""
    thin = thin_terms(evidence)
    if best == "closed_form":
        return _CORRECTIONS[best]
    if not thin and best != "nested":
        return (
            "Every term has enough data in its levels for Laplace's approximation, so no "
            "correction would matter."
        )
    if not evidence.converged:
        return "The first fit did not converge, so no correction was tried."
    if share == 1:
        return "The dispersions are from moments, which need no correction."
    if best == "levels" and not any(term.scalar for term in thin):
        return uncorrectable(evidence)
    if best == "propagation" and not evidence.in_memory:
        return "This model's correction needs the rows in memory, so it was not made."
    if "integration" in evidence.failed:
        return "The correction did not converge, so these are Laplace's estimates."
    return None


def uncorrectable(evidence: Evidence) -> str:
    """Say why a model's slopes and correlated terms have no correction."""
    if evidence.has_second_predictor:
        return (
            "Slopes and correlated terms have no correction beside a second predictor (a formula "
            "for the zeros or the dispersion)."
        )
    return (
        "Slopes and correlated terms are corrected only if thin terms beside them are normal. Try "
        "random='normal'."
    )


def quoted_labels(terms: list[TermEvidence]) -> str:
    """Name some terms in a sentence."""
    return " and ".join(dict.fromkeys(repr(term.label) for term in terms))


# Tests, predictions and the solver.


def _cov_type(request: Request, evidence: Evidence, integration: Choice, share: float) -> Choice:
    asked = request.settled.get("cov_type")
    if asked and asked.value == "conditional":
        return asked
    if asked and asked.value == "cluster":
        known = " They take the dispersions as known." * ("cov_type" in evidence.failed)
        return replace(asked, reason=asked.reason + known)
    if share:
        reason = "The standard errors of a fit by moments take its dispersions as known."
        return Choice("conditional", reason)
    if "cov_type" in evidence.failed:
        return Choice("conditional", NO_MARGINAL_COVARIANCE)
    if asked:
        return asked
    return default_cov_type(evidence.family, integration)


def default_cov_type(family: Family, integration: Choice) -> Choice:
    """Say whether β's covariance must allow for the dispersions. A robust one starts from that."""
    if integration.value in COSTLY:
        return Choice("marginal", "With thin levels the fixed effects depend on the dispersions.")
    # Only in an exponential family, with one predictor, is the mean orthogonal to the rest.
    if not family.exponential:
        return Choice("marginal", "The fixed effects depend on the family's other parameters.")
    return Choice("conditional", "The fixed effects hardly depend on the estimated dispersions.")


def _ddf(request: Request, evidence: Evidence) -> Choice:
    if "ddf" in request.settled:
        return request.settled["ddf"]
    is_large = evidence.n_rows > SMALL_DESIGN
    if is_large and evidence.n_columns > thresholds.MOST_COLUMNS:
        return Choice(
            "normal", "Degrees of freedom would take too long to compute for so many fixed columns."
        )
    fewest = min((term.n_levels for term in evidence.terms), default=evidence.n_rows)
    if evidence.family.quadratic:
        is_small = not is_large or fewest <= thresholds.MANY_LEVELS_IF_GAUSSIAN
    else:
        is_small = bool(evidence.terms) and fewest <= thresholds.MANY_LEVELS
    if is_small:
        unit = "levels" if evidence.terms else "rows"
        return Choice(
            "satterthwaite",
            f"A dispersion rests on only {fewest:,} {unit}, so the tests use t distributions.",
        )
    return Choice("normal", "No dispersion is so uncertain that a t distribution would matter.")


def _intervals(request: Request, evidence: Evidence) -> Choice:
    if "intervals" in request.settled:
        return request.settled["intervals"]
    if not evidence.terms:
        return Choice(
            "plug-in", "There are no random effects, and so no variances to average over."
        )
    return Choice(
        "averaged",
        "Intervals for effects and predictions allow for the estimated variances of terms with "
        "independent levels.",
    )


def _prediction(request: Request, evidence: Evidence) -> Choice:
    terms = evidence.terms
    if "prediction" in request.settled:
        return request.settled["prediction"]
    if not terms:
        return Choice("credibility", "There are no random effects to average over.")
    if evidence.linear:
        return Choice("credibility", "In a linear mixed model the modes are the posterior means.")
    if evidence.family.link.name == "inverse":
        return Choice("modes", "Under the inverse link the response has no posterior mean.")
    if not all(term.conjugate for term in terms):
        return Choice("posterior", "The effects' modes would not give the mean of the response.")
    if evidence.coupling > thresholds.COUPLED:
        return Choice(
            "posterior",
            "The terms' estimates are correlated, so predictions average over them jointly.",
        )
    return Choice("credibility", "For conjugate effects, credibility gives the posterior mean.")


def _solver(request: Request, evidence: Evidence) -> Choice:
    used = "iterative" if evidence.iterative else "cholesky"
    if (asked := request.settled.get("solver")) and asked.value == used:
        return asked
    if asked:
        return Choice(used, "The model has no two large crossed terms to iterate between.")
    if evidence.iterative:
        return Choice(used, "Large crossed terms would make the exact solver several times slower.")
    return Choice(used, "This solver is exact, and no other would be several times quicker.")
