"""Whether one fit is a special case of another, and how many variances that sets to zero."""

from typing import Any

import numpy as np

from hglm._typing import Floats
from hglm.errors import DataError, ModelError
from hglm.estimates import Estimates, FittedTerm, Parameter
from hglm.families import Normal
from hglm.linalg.columns import unexplained
from hglm.results import HGLMResults
from hglm.results.inference.variance_parts import columns_of, is_plain_normal, parts_of
from hglm.terms import EXCHANGEABLE


def check_rows(small: HGLMResults, large: HGLMResults) -> None:
    """Refuse fits to different rows."""
    a, b = small._rows(), large._rows()
    for field in ("response", "trials", "weights"):
        x, y = (
            np.ones(fit.nobs) if getattr(d, field) is None else getattr(d, field)
            for fit, d in ((small, a), (large, b))
        )
        if not np.array_equal(x, y) or (
            a.input_index.equals(b.input_index) and not np.array_equal(a.kept, b.kept)
        ):
            raise DataError(
                f"The fits are to different rows ({small.nobs:,} and {large.nobs:,}), or differ in "
                "their order, response or weights. Drop incomplete rows before fitting either."
            )


def check_nested(small: HGLMResults, large: HGLMResults) -> int:
    """Refuse models that are not nested, and count the variances that the smaller sets to zero."""
    a, b = small._estimates, large._estimates
    is_limit = a.family.name == b.family.limit
    if a.family.link != b.family.link or not (a.family.name == b.family.name or is_limit):
        raise ModelError("The fits have different families or links, so they are not nested.")
    if (
        a.family.name == b.family.name
        and not (b.family.free or large._spec.second_role == "alpha")
        and a.family.parameters != b.family.parameters
    ):
        raise ModelError(
            f"The fits hold different {', '.join(a.family.parameters)}, so they are not nested."
        )
    spanned = _zeros_by_span(small, large)
    owners = {term.label for term in a.terms if is_plain_normal(term) and spanned is not None}
    terms = {term.label: term for term in b.terms}
    for term in a.terms:
        if term.label not in owners and not _contains(b, terms.get(term.label), term):
            hint = ' Give both random="normal".' * (term.distribution != Normal())
            raise ModelError(
                f"The larger fit does not contain the term {term.label!r} of the smaller.{hint}"
            )
    of_second = _zeros_of_second(small, large)
    # A second predictor takes the place of φ's own formula.
    replaced = owners | {large._spec.second_role}
    named = {pair for pair in _parameters(a) if pair[0] not in replaced}
    stand_in = _stand_in_for_scale(small, large)
    other_scale = b.scale_held and a.scale != b.scale and stand_in is None
    if other_scale or not named <= _parameters(b):
        raise ModelError("The larger fit does not contain the dispersion model of the smaller.")
    _check_span(small, large)
    given = {
        (t.label, c)
        for t in a.terms
        for k, c in enumerate(t.columns)
        if t.covariance[k, k] > 0 or not t.held
    }
    free = {(t.label, c) for t in b.terms for c in t.columns if not t.held}
    if spanned is not None:
        free = {pair for pair in free if not is_plain_normal(terms[pair[0]])}
    if stand_in is not None and not _can_be_negative(b, stand_in):
        free.add((stand_in.label, "correlation"))
    if stand_in is not None:  # Its λ is the smaller fit's φ, and so not zero.
        given.add((stand_in.label, "Intercept"))
    no_scale = a.scale_held and a.scale_on_bound and not b.scale_held
    no_alpha = b.family.free and (is_limit or a.family.parameters.get("alpha") == 0)
    of_penalties = _further_penalties(small, large)
    return len(free - given) + (spanned or 0) + no_alpha + no_scale + of_penalties + of_second


def _stand_in_for_scale(small: HGLMResults, large: HGLMResults) -> FittedTerm | None:
    """Give the larger fit's residual series or map, if uncorrelated it is the smaller's φ."""
    a, b = small._estimates, large._estimates
    if (k := b.residual_term) is None or not b.scale_held or a.scale_held:
        return None
    term = b.terms[k]
    weights = large._posed().problem.data.weights
    alike = large._rows().groups[k].values is None and (weights is None or not np.ptp(weights))
    is_new = all(own.label != term.label for own in a.terms)
    return term if alike and is_new and not term.held and _correlation(b, term) else None


def _correlation(e: Estimates, term: FittedTerm) -> Parameter | None:
    """Give a term's ρ or range, if it was estimated."""
    own = (p for p in e.parameters if p.owner == term.label and p.kind in ("rho", "range"))
    return next(own, None)


def _can_be_negative(e: Estimates, term: FittedTerm) -> bool:
    """Tell whether independence is inside the range of a term's correlation, and not at its end."""
    found = _correlation(e, term)
    return bool(found and found.limits and found.limits[0] < 0)


def _zeros_of_second(small: HGLMResults, large: HGLMResults) -> int:
    """Refuse second predictors that are not nested, and count the parameters on a bound."""
    own_role = small._spec.second_role
    role = large._spec.second_role
    if own_role != role and (own_role or role == "hurdle"):
        raise ModelError("The fits' second formulas differ in kind, so they are not nested.")
    own, other = small._rows().second, large._rows().second
    if other is None:
        return 0
    n = small.nobs
    columns = own.fixed if own else small._rows().auxiliary.get("scale")
    matrix = np.ones((n, 1)) if columns is None else columns.toarray()
    left = unexplained(other.fixed.tosparse(), matrix)
    effects = [_further_effects(fit) for fit in (small, large)]
    if np.linalg.norm(left) > 1e-6 * np.linalg.norm(matrix) or not effects[0] <= effects[1]:
        raise ModelError("The larger fit's second formula does not contain the smaller's.")
    has_alpha = "alpha" in small.family_params
    vanishes = own is None and (role == "inflation" or (role == "alpha" and not has_alpha))
    return len(effects[1] - effects[0]) + vanishes


def _further_effects(fit: HGLMResults) -> set[tuple[str, str]]:
    """Name the random effects of the predictors after the first."""
    groups = (group for spec in fit._spec.predictors[1:] for group in spec.groups)
    return {(group.label, name) for group in groups for name in group.columns}


def _zeros_by_span(small: HGLMResults, large: HGLMResults) -> int | None:
    """Write a typical covariance of the smaller fit's normal terms as one of the larger's.

    Gives the rank that this leaves the larger's matrices short of; None if it cannot be done, or if
    a normal term is held.
    """
    terms = [term for fit in (small, large) for term in fit._estimates.terms]
    if any(term.held for term in terms if is_plain_normal(term)):
        return None
    rng = np.random.default_rng(0)
    probes = rng.normal(size=(small.nobs, 2))
    own, others = (_covariance_products(fit, probes) for fit in (small, large))
    if not (own and others):
        return None
    sizes = {key: np.linalg.norm(x) for key, x in others.items()}
    # Small covariances keep that typical matrix positive definite.
    target = sum(
        rng.uniform(1, 2) * (1.0 if a == b else 0.01) * x / np.linalg.norm(x)
        for (_, a, b), x in own.items()
    )
    basis = np.column_stack([x / sizes[key] for key, x in others.items()])
    solved = np.linalg.lstsq(basis, target, rcond=None)[0]
    if np.linalg.norm(basis @ solved - target) > 1e-7 * np.linalg.norm(target):
        return None
    zeros = 0
    for group in large._spec.groups:
        matrix = np.zeros((len(group.columns),) * 2)
        units = np.zeros(len(matrix))
        for (label, a, b), value in zip(others, solved, strict=True):
            if label == group.label:
                matrix[a, b] = matrix[b, a] = value / sizes[label, a, b]
                units[a] = np.sqrt(sizes[label, a, a])
        if units.any():
            values = np.linalg.eigvalsh(matrix * np.outer(units, units))
            if values[0] < -1e-6:
                return None
            zeros += int((values < 1e-6).sum())
    return zeros


def _covariance_products(fit: HGLMResults, probes: Floats) -> dict[tuple[str, int, int], Floats]:
    """Multiply some vectors by what each entry of a normal term's Σ adds to the covariance of η."""
    found = {}
    for term, group, rows in zip(
        fit._estimates.terms, fit._spec.groups, fit._rows().groups, strict=True
    ):
        if is_plain_normal(term):
            z = columns_of(group, rows)
            for a, b in parts_of(group):
                pairs = {(a, b), (b, a)}
                products = [z[i] @ (z[j].T @ probes) for i, j in pairs]
                found[term.label, a, b] = np.sum(products, axis=0).ravel()
    return found


def _further_penalties(small: HGLMResults, large: HGLMResults) -> int:
    """Refuse penalised terms that are not nested, and count the λ that the smaller fit lacks."""
    others = large._spec.fixed.penalised_terms
    for label, term in small._spec.fixed.penalised_terms.items():
        other = others.pop(label, None)
        if other is None or other.options != term.options:
            raise ModelError(f"The larger fit does not have {label}, with the same options.")
    return sum(term.n_components for term in others.values())


def _contains(e: Estimates, large: FittedTerm | None, small: FittedTerm) -> bool:
    """Tell whether a term of the larger fit `e` has one of the smaller's as a special case."""
    return (
        large is not None
        and small.distribution.name == large.distribution.name
        and small.kind.free_polynomials == large.kind.free_polynomials
        and small.kind in (EXCHANGEABLE, large.kind)
        and set(small.columns) <= set(large.columns)
        and (not large.held or np.array_equal(small.covariance, large.covariance))
        and (
            _correlation(e, large) is not None
            or (small.rho or 0.0, small.range) == (large.rho or 0.0, large.range)
        )
    )


def _parameters(e: Estimates) -> set[Any]:
    """List the correlations and the coefficients of formulas, which are nested by name."""
    return {
        (p.owner, p.detail)
        for p in e.parameters
        if p.kind in ("correlation", "rho", "range", "coefficient") and p.detail != "Intercept"
    }


def _check_span(small: HGLMResults, large: HGLMResults) -> None:
    """Check on one random combination that the larger fit can give the smaller's fixed part."""
    rng = np.random.default_rng(0)
    matrix, span = (
        fit._rows().fixed.tosparse()[:, np.flatnonzero(fit._estimates.free_columns)]
        for fit in (small, large)
    )
    sizes = np.maximum(np.sqrt(matrix.power(2).mean(axis=0)), 1e-300)
    target = matrix @ (rng.uniform(1, 2, len(sizes)) / sizes)
    for fit, sign in ((small, 1), (large, -1)):
        design = fit._rows()
        if (held := fit._estimates.restricted) is not None:
            target = target + sign * design.fixed.dot(np.where(held, fit._estimates.beta, 0.0))
        target = target + sign * (0.0 if design.offset is None else design.offset)
        target = target + sign * (0.0 if design.exposure is None else np.log(design.exposure))
    if np.linalg.norm(unexplained(span, target)) > 1e-6 * np.linalg.norm(target):
        raise ModelError(
            "The fixed effects or offsets of the smaller fit are not nested in the larger's."
        )
