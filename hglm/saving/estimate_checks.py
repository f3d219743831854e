"""That saved estimates fit each other and their design: their shapes, indices and ranges."""

from typing import Any

import numpy as np
import pandas as pd

from hglm.credibility.bayes.results import Entropic
from hglm.credibility.results import Premiums
from hglm.estimates import Estimates, FittedTerm
from hglm.families import Multiplicative, Normal
from hglm.families.ordinal import Ordinal
from hglm.formula import DesignSpec, GroupSpec
from hglm.plan.record import CHOICES, Plan
from hglm.saving.codec import need
from hglm.solver.hessian import Hessian
from hglm.terms.markov import MarkovKind

# Averaging a probability over effects takes a grid that grows with their spread.
_MOST_VARIANCE_OF_ODDS = 1e8
_PROPORTION_LINKS = ("logit", "probit", "cloglog")
# How far rounding may take a credibility factor outside 0 to 1.
_ROUNDING = 1e-6
#: The further facts that the posteriors of some families of exact credibility need.
_EXACT_FACTS = {"negative_binomial": ["Alpha"], "tweedie": ["Power"]}


def check_term(term: FittedTerm) -> None:
    """Check that every array has an entry for each column and level."""
    k = len(term.columns)
    q = len(term.levels)
    _check_shapes((k, k), covariance=term.covariance)
    _check_shapes((k, q), modes=term.modes, standard_errors=term.errors)
    _check_shapes((q,), level_variances=term.variances)
    need(not (term.covariance.diagonal() < 0).any(), "a variance is negative")
    if not term.scalar:
        plain = term.variances is None and not term.kind.is_correlated and not term.evidence
        need(plain and isinstance(term.distribution, Normal), "slopes are normal and independent")
    if term.kind.is_curve:
        need(q > 1, "a random walk needs two levels")
    if isinstance(term.kind, MarkovKind):
        need(term.variances is not None, "a correlated term needs its levels' variances")
    if term.coordinates is not None:
        need(len(term.coordinates) == q, "the coordinates do not fit the levels")
    if term.posterior:
        _check_shapes((k, q), means=term.posterior.means, deviations=term.posterior.errors)
        _check_shapes((k, k, q), covariances=term.posterior.covariances)
    if term.widening:
        _check_shapes((k, q), widening=term.widening.effects)
        _check_shapes((k, k), unseen_level=term.widening.unseen)
        need(not (term.widening.unseen.diagonal() < 0).any(), "a variance is negative")
    if evidence := term.evidence:
        _check_shapes((q,), weight=evidence.weight, mean=evidence.experience, z=evidence.z)
        if isinstance(term.distribution, Multiplicative):  # Only then are they in a prediction.
            need(not (np.abs(evidence.z - 0.5) > 0.5 + _ROUNDING).any(), "z is not from 0 to 1")
            need(not (evidence.experience < 0).any(), "an experience is negative")


def check_information(matrix: Hessian) -> None:
    """Check the indices, which compiled code follows with no check of its own."""
    need(matrix.parts and matrix.bases, "it is empty")
    need(all(basis.shape[1] <= basis.shape[0] for basis, _ in matrix.bases), "a basis is too wide")
    if matrix.moves is not None:
        _check_shapes((len(matrix.moves), matrix.size), further_errors=matrix.moves)
    for rows, columns, values in matrix.parts:
        need(len(rows) == len(columns) == len(values), "its entries differ in length")
        need((np.maximum(rows, columns) < matrix.size).all(), "an entry is outside the matrix")


def check_plan(plan: Plan) -> None:
    """Check that each choice has one of its own values."""
    for name, values in CHOICES.items():
        need(getattr(plan, name).value in values, f"its {name} is unknown")


def check_cuts(family: Ordinal) -> None:
    """Check that an ordinal family's cuts lie in order between its categories."""
    need(len(family.scores) == len(family.cuts) + 1 > 1, "the cuts do not fit the categories")
    need((np.diff(family.cuts) > 0).all(), "the cuts are out of order")
    need((np.diff(family.scores) > 0).all(), "the categories are out of order")
    need(not (np.array(family.scores) % 1).any(), "a category's score is not whole")


def check_unordered(found: Estimates, spec: DesignSpec) -> None:
    """Check an HGLM whose response is not ordinal."""
    need(not (found.family.has_cuts or spec.sources.categories), "its kind should be ordinal")
    check_hglm(found, spec)


def check_ordinal(found: Estimates, spec: DesignSpec) -> None:
    """Check an ordinal HGLM's categories too."""
    family = found.family
    need(family.has_cuts and found.joint_covariance is not None, "it has no thresholds")
    assert isinstance(family, Ordinal)
    check_hglm(found, spec)
    if categories := spec.sources.categories:
        has_labels = family.scores[0] >= 1 and family.scores[-1] <= len(categories)
        need(has_labels, "a category has no label")
    if found.hessian is not None and family.free:
        need(found.hessian.in_cuts is not None, "the information matrix lacks the cuts")
        _check_shapes((len(family.cuts), found.hessian.size), slopes_in_cuts=found.hessian.in_cuts)


def check_hglm(found: Estimates, spec: DesignSpec) -> None:
    """Check an HGLM's estimates against its design."""
    p = len(spec.fixed.names)
    _check_shapes((p,), coefficients=found.beta, separated=found.separated, penalty=found.penalty)
    _check_shapes((p,), restricted=found.restricted)
    need(
        (found.penalty is None) != bool(spec.fixed.penalised_terms), "each smooth needs its penalty"
    )
    _check_shapes((p, p), covariance=found.covariance, model_covariance=found.assumed_covariance)
    is_robust = found.plan.cov_type.value == "cluster"
    need(
        is_robust == bool(found.n_clusters) == (found.assumed_covariance is not None)
        and found.n_clusters != 1
        and (is_robust or found.plan.ddf.value != "clusters"),
        "its clusters contradict its plan",
    )
    _check_shapes((int(np.isnan(found.beta).sum()), p), aliases=found.aliases)
    need(
        (found.sampling is None) == (found.plan.ddf.value == "normal"),
        "its tests lack what they need",
    )
    need(found.by_moments == (found.likelihood_scale is not None), "its scales contradict its plan")
    if sampling := found.sampling:
        _check_shapes((len(sampling.noise), p, p), covariance_noise=sampling.noise)
        _check_shapes((p, p), unweighted=sampling.unweighted, adjusted=sampling.adjusted)
    need(found.nobs, "it was fitted to no rows")
    need(len(found.terms) == len(spec.groups), "the terms do not fit the groupings")
    need(len({term.posterior is None for term in found.terms}) < 2, "only some have a posterior")
    for term, group in zip(found.terms, spec.groups, strict=True):
        _check_term_of(term, group)
        if found.family.link.name in _PROPORTION_LINKS and term.columns == ("Intercept",):
            need(not term.covariance[0, 0] > _MOST_VARIANCE_OF_ODDS, "a variance is too large")
    for owner in {x.owner for x in found.parameters if x.kind == "coefficient"}:
        names = tuple(x.detail for x in found.coefficients(owner))
        fits = owner in spec.auxiliary and names == spec.auxiliary[owner].names
        need(fits, f"the dispersion coefficients of {owner!r} do not fit its matrix")
    need((found.second is None) == (spec.second is None), "a second predictor lacks a part")
    groups = spec.groups
    if found.second and spec.second:
        check_hglm(found.second, spec.second)
        link = "logit" if spec.has_zero_part else "log"
        need(found.second.family.link.name == link, f"the second predictor's link must be {link}")
        need(spec.second.role != "alpha" or "alpha" in found.family.parameters, "it has no alpha")
        groups += spec.second.groups
        p += len(spec.second.fixed.names)
    # A formula for α takes the place of that parameter.
    size = p + len(found.family.parameters) - (spec.second_role == "alpha")
    _check_shapes((size, size), joint_covariance=found.joint_covariance)
    if found.hessian is not None:
        sizes = [(len(block), len(g.levels)) for g in groups for block in g.blocks]
        own = [(len(basis), count) for basis, count in found.hessian.bases]
        need(own == [*sizes, (p, 1)], "the information matrix does not fit the effects")


def _check_term_of(term: FittedTerm, group: GroupSpec) -> None:
    same = term.label == group.label and term.columns == group.columns
    need(same and term.levels.equals(group.levels), f"{term.label!r} does not fit its grouping")
    need(group.times is None or term.kind.is_within_groups, f"{term.label!r} has no times")
    if group.step is not None:
        need(
            term.kind.is_ordered or group.times is not None,
            f"{term.label!r} has a step but no order",
        )
        need(not abs(term.rho or 0.0) > 1, f"the rho of {term.label!r} is not a correlation")


def check_premiums(found: Premiums, spec: DesignSpec) -> None:
    """Check a credibility model's estimates against its design."""
    p = len(spec.fixed.names)
    _check_shapes((p,), coefficients=found.beta)
    _check_shapes((int(np.isnan(found.beta).sum()), p), aliases=found.aliases)
    labels = {group.label for group in spec.groups}
    need(found.effects.keys() == found.tables.keys() == labels, "it does not fit the groupings")
    for group in spec.groups:
        effects = found.effects[group.label]
        table = found.tables[group.label]
        _check_shapes((len(group.columns), len(group.levels)), effects=effects)
        need(group.step is None, "credibility has no ordered terms")
        need(not (found.multiplicative and (effects < 0).any()), "a relativity is negative")
        need(table.index.equals(group.levels), f"the table of {group.label!r} has other levels")
        _check_columns(table, "weight", "experience", "z", "estimate")
    for value in (found.collective, found.within, found.between):
        numeric = isinstance(value, int | float | pd.Series | pd.DataFrame)
        need(numeric, "a structural parameter is not a number or a table")


def check_regression(found: Premiums, spec: DesignSpec) -> None:
    """Check also that each level has its credibility matrix."""
    check_premiums(found, spec)
    need(len(spec.groups) == 1 and found.matrices is not None, "it has no credibility matrices")
    shape = (len(spec.groups[0].levels), len(found.beta) ** 2)
    _check_shapes(shape, credibility_matrices=found.matrices)


def check_exact(found: Premiums, spec: DesignSpec) -> None:
    """Check also what a level's posterior is made from."""
    check_premiums(found, spec)
    need(len(spec.groups) == 1 and isinstance(found.collective, int | float), "it has no prior")
    _check_columns(found.tables[spec.groups[0].label], "posterior_weight", "mse")
    need(isinstance(found.facts.get("Family"), str), "it has no family")
    for name in ("Scale", "Prior weight", *_EXACT_FACTS.get(found.facts["Family"], ())):
        value = found.facts.get(name)
        need(isinstance(value, int | float) and value >= 0, f"its {name} is not valid")


def check_posterior(found: Entropic, spec: DesignSpec) -> None:
    """Check entropic credibility's estimates against its design."""
    p = len(spec.fixed.names)
    _check_shapes((p,), coefficients=found.beta, errors=found.errors, glm_coefficients=found.plain)
    need(not spec.groups, "entropic credibility has no groupings")
    names = tuple(found.draws.columns[:p])
    need(len(found.draws) and names == spec.fixed.names, "the draws do not fit the coefficients")


def _check_shapes(shape: tuple[int, ...], **arrays: Any) -> None:
    for name, array in arrays.items():
        if array is not None:
            need(array.shape == shape, f"{name} has shape {array.shape}, not {shape}")


def _check_columns(table: pd.DataFrame, *names: str) -> None:
    present = set(table.columns.get_level_values(0))
    need(table.columns.is_unique and present >= set(names), f"a table needs the columns {names}")
