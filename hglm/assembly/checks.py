"""Refusals before a fit, and warnings after it."""

from collections.abc import Collection, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from hglm.assembly.response import ResponseSummary
from hglm.assembly.terms import Group
from hglm.errors import (
    AliasingWarning,
    ApproximationWarning,
    ConvergenceWarning,
    DataWarning,
    ModelError,
    SeparationWarning,
    warn,
)
from hglm.families.truncated import TruncatedNegativeBinomial
from hglm.formula import MatrixSpec
from hglm.solver import Problem, Solution
from hglm.tariff.coding import Coefficients, empty_levels

# Each level beyond its parent's first gives one degree of freedom to tell two variances apart.
_FEW_SPLITS = 2
# From this α a truncated negative binomial is all but its limit, the logarithmic distribution,
# which depends only on the product of α and μ.
_HUGE_ALPHA = 100.0
# The most columns that a warning lists: in all, and for one that is aliased with them.
_MOST_LISTED = 20
_MOST_PARTNERS = 5


def before_fit(
    problem: Problem,
    summary: ResponseSummary,
    groups: Sequence[Group],
    held: Collection[str],
) -> None:
    """Refuse dispersions that the data cannot tell apart."""
    free = [
        g for g in groups if g.spec.label not in held and g.rows.codes.ndim == 1 and not g.structure
    ]
    for group in free:
        label = group.spec.label
        q = len(group.spec.levels)
        if problem.family.quadratic and problem.scale is None and q == summary.n:
            raise ModelError(
                f"{label!r} has one effect for each row, which a Gaussian response cannot tell "
                "from its residual. Leave the term out, or give fixed={'scale': ...}."
            )
        width = max(map(len, group.spec.blocks))
        if problem.family.quadratic and problem.scale is None and width * q >= summary.n:
            warn(
                f"{label!r} has {width * q:,} effects for {summary.n:,} rows, so the scale φ is "
                "not identified, or barely: the term's variance cannot be told from the residual "
                "variance. Use fewer effects, or give fixed={'scale': ...}.",
                AliasingWarning,
            )
    for a, b in combinations((group for group in free if group.plain), 2):
        _check_alike(*sorted((a, b), key=lambda group: len(group.spec.levels)))


def _check_alike(coarse: Group, fine: Group) -> None:
    """Warn of a term that is nested in another, and splits hardly any of its levels."""
    n_coarse, n_fine = len(coarse.spec.levels), len(fine.spec.levels)
    if n_fine - n_coarse > _FEW_SPLITS or n_fine >= 2 * n_coarse:
        return
    parent = np.zeros(n_fine, dtype=int)
    parent[fine.rows.codes] = coarse.rows.codes
    if (parent[fine.rows.codes] == coarse.rows.codes).all():
        how = "the same way" if n_fine == n_coarse else "almost the same way"
        warn(
            f"{coarse.spec.label!r} and {fine.spec.label!r} group the rows in {how}, so only their "
            "combined dispersion means anything. The data can hardly tell how it is split between "
            "them, and the likelihood may have several maxima. Leave one out.",
            DataWarning,
        )


def after_fit(solution: Solution, fixed: MatrixSpec, labels: Sequence[str | None]) -> None:
    """Warn of numbers that are not estimates. `labels` names each term whose λ was free."""
    names = fixed.names
    # A smooth's straight part is often in another term too, and is then simply left to that.
    warn_of_aliases(solution, names[: fixed.n_ordinary], start=0)
    shown = ["the thresholds", *names[1:]] if solution.family.has_cuts else names
    if separated := _listed(shown, solution.separated[: len(names)]):
        reason = (
            "have no events, or nothing else (no claims, or in a binomial model all failures or "
            "all successes)"
        )
        if solution.family.plain.truncated:
            reason = "have no count above one, or do not show how many zeros were cut"
        if solution.family.has_cuts:
            reason = "are all in the lowest category or the highest, or never overlap the others"
        cause = f"Their rows {reason}."
        if levels := _empty_levels(solution, fixed):
            cause = f"The cause is {' and '.join(levels)}, whose rows {reason}."
        warn(
            f"These coefficients have no finite estimate: {separated}. {cause} Merge such levels "
            "with others, or make the factor random.",
            SeparationWarning,
        )
    family = solution.family.plain
    if isinstance(family, TruncatedNegativeBinomial) and family.free and family.alpha > _HUGE_ALPHA:
        warn(
            "The positive counts do not show how many zeros were cut, so alpha and the intercept "
            "have no finite estimate, or hardly one. Predictions and relativities are still valid.",
            SeparationWarning,
        )
    for label, term in zip(labels, solution.terms, strict=True):
        if label and term.absorbed:
            warn(
                f"The fixed effects already tell the levels of {label!r} apart, so the data say "
                "nothing about its dispersion. Make the factor fixed or random, not both.",
                AliasingWarning,
            )
    terms = zip(labels, solution.terms, strict=True)
    if separating := {label: None for label, term in terms if label and term.separates}:
        warn(
            f"The effects of {', '.join(map(repr, separating))} separate the responses: they are "
            "so large that many rows are fitted as all or nothing. The estimate of their "
            "dispersion is then unreliable, and the likelihood may have several maxima or none. "
            "Use fewer random effects.",
            SeparationWarning,
        )
    if solution.beaten:
        warn(
            "The approximate likelihood has several maxima: from another start it rises higher, "
            "towards a point where Laplace's approximation breaks down. This fit is the best "
            "regular maximum that was found. Check it against a fit with fewer random effects.",
            ApproximationWarning,
        )
    if not solution.accurate:
        warn(
            "Quadrature did not reach its accuracy: the effects of some levels are very far from "
            "normal. Treat the dispersions and the log-likelihood as approximate.",
            ApproximationWarning,
        )
    if not solution.converged:
        warn(f"The fit did not converge: {_why_not_converged(solution)}", ConvergenceWarning)


def warn_of_aliases(solution: Solution, names: Sequence[str], start: int, of: str = "") -> None:
    """Say what each aliased column is a combination of, among the `names` from column `start`."""
    if solution.aliases is None:
        return
    causes = {}
    for column, relation in zip(
        np.flatnonzero(np.isnan(solution.beta)).tolist(), solution.aliases, strict=True
    ):
        if start <= column < start + len(names):
            partners = _listed(names, relation[start:column], _MOST_PARTNERS)
            cause = f"aliased with {partners}" if partners else "zero in every row"
            causes[names[column - start]] = cause
    if causes:
        details = [f"{name} is {cause}" for name, cause in causes.items()]
        warn(
            f"These columns{of} are combinations of earlier ones, and have no coefficient: "
            f"{_listed(list(causes), np.ones(len(causes)))}. Of these, "
            f"{'; '.join(details[:_MOST_LISTED])}. Remove the redundant terms, or merge the levels "
            "that coincide.",
            AliasingWarning,
        )


def _empty_levels(solution: Solution, fixed: MatrixSpec) -> list[str]:
    """Name the levels behind separated coefficients. A base level has no coefficient to name."""
    own = slice(len(fixed.names))
    beta, covariance = map(np.nan_to_num, (solution.beta[own], solution.covariance[own, own]))
    return empty_levels(fixed, Coefficients(beta, covariance, solution.separated[own], True))


def _why_not_converged(solution: Solution) -> str:
    if any(term.separates for term in solution.terms) or solution.separated.any():
        return "the responses are separated, so there may be no maximum. Simplify the model."
    distance = max(solution.decrement, 0) ** 0.5
    where = "the likelihood cannot be evaluated around its last point"
    if np.isfinite(distance):
        where = f"it is about {distance:.2g} standard errors from a solution"
    return (
        f"after {solution.iterations} iterations {where}. Raise maxiter, or simplify the model; "
        "verbose=True shows each step."
    )


def _listed(names: Sequence[str], chosen: Any, most: int = _MOST_LISTED) -> str:
    found = [names[i] for i in np.flatnonzero(chosen).tolist()]
    return ", ".join(found[:most]) + (f" and {len(found) - most} more" if len(found) > most else "")
