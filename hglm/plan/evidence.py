"""What a model's sizes and a pilot fit show. These are measurements, and decide nothing."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from hglm.families import Family, Multiplicative
from hglm.plan import thresholds
from hglm.solver import Options, Problem
from hglm.solver.corrections import Nesting, conjugate_terms, scalar_terms
from hglm.solver.methods import is_linear
from hglm.solver.moments.checks import Agreement, ScaleCheck, agreements
from hglm.solver.moments.estimate import can_calibrate, mean_credibility
from hglm.solver.solution import Maximum
from hglm.solver.stages import fit_by_likelihood
from hglm.solver.thinness import coupling, thinness
from hglm.terms.independent import Independent
from hglm.terms.prior import Prior


@dataclass(frozen=True)
class ModelFacts:
    """What the solver's problem does not say of a model.

    Attributes
    ----------
    labels : tuple of str
        The user's label for each of the solver's terms.
    held : collection of str
        The labels of the dispersions that were given.
    share_on_edge : float
        For a quasi family, the share of the responses whose variance is zero.
    has_formula, has_structure : bool
        Whether a dispersion has a formula, and whether a term's levels are correlated.
    """

    labels: tuple[str, ...] = ()
    held: Collection[str] = ()
    share_on_edge: float = 0.0
    has_formula: bool = False
    has_structure: bool = False


@dataclass(frozen=True)
class TermEvidence:
    """A random term in the pilot fit.

    Attributes
    ----------
    scalar, conjugate, skewed : bool
        Whether it has one independent effect a level; whether that has its integral in closed
        form; and whether it is multiplicative, with a long tail.
    biased : bool
        Whether the pilot's integration leaves an error in its λ at all.
    thinness, information : float
        The size of that error, and Σ z² over its levels' credibilities: see `solver.thinness`.
    """

    label: str
    n_levels: int
    held: bool = False
    scalar: bool = True
    conjugate: bool = False
    skewed: bool = False
    biased: bool = True
    thinness: float = 0.0
    information: float = 0.0


@dataclass(frozen=True)
class TailEvidence:
    """Whether the responses vary as their family says. Of a hurdle, the positive ones.

    Attributes
    ----------
    agreements : tuple of Agreement
        One for each term; none where the effects cannot hide a tail.
    shrinkages, sharings : tuple of float
        For each term: one less its levels' mean credibility at Pearson's φ, and the share of the
        records beyond each level's first. Both are zero if it has no calibration equation.
    """

    residuals: ScaleCheck
    agreements: tuple[Agreement, ...] = ()
    shrinkages: tuple[float, ...] = ()
    sharings: tuple[float, ...] = ()


@dataclass(frozen=True)
class Evidence:
    """All that the choices of a fit depend on, beside the request.

    Attributes
    ----------
    scale_held, scale_depends_on_shape : bool
        Whether φ is known; and whether it is free, with a likelihood that a heavy tail misleads.
    has_moment_equations : bool
        Whether φ could come from moments, as it cannot beside most second predictors.
    linear : bool
        Whether h is quadratic in the effects, so that Laplace's approximation is exact.
    correction : str
        The pilot's, as an `Options.integration`.
    nested : pair of int, or empty
        The numbers of a parent and a child term that are both thin.
    coupling : float
        The mean covariance between a row's effects of different terms.
    iterative : bool
        Whether Cholesky's method was passed over.
    failed : frozenset of str
        The choices, by name, whose first value was tried and could not be carried out.
    """

    family: Family
    n_rows: int
    n_columns: int
    tail: TailEvidence
    terms: tuple[TermEvidence, ...] = ()
    in_memory: bool = True
    has_second_predictor: bool = False
    has_scale_formula: bool = False
    scale_held: bool = False
    scale_depends_on_shape: bool = False
    has_moment_equations: bool = True
    linear: bool = False
    converged: bool = True
    correction: str = "laplace"
    nested: tuple[int, ...] = ()
    coupling: float = 0.0
    iterative: bool = False
    failed: frozenset[str] = frozenset()


def can_propagate(problem: Problem) -> bool:
    """Tell, before any fit, whether thin levels would be corrected by expectation propagation."""
    if problem.second_columns or not problem.in_memory:
        return False
    if problem.family.quadratic and all(prior.is_normal for prior in problem.priors):
        return False
    return not any(map(_is_skewed, problem.priors))


def gather(problem: Problem, facts: ModelFacts, pilot: Maximum, options: Options) -> Evidence:
    """Take the measurements of a pilot fit."""
    criterion = pilot.criterion
    h = criterion.h
    terms = _terms(facts, pilot)
    return Evidence(
        family=problem.family,
        n_rows=problem.n_records,
        n_columns=problem.outline.fixed.width,
        tail=_tail(problem, pilot, options),
        terms=terms,
        in_memory=problem.in_memory,
        has_second_predictor=bool(problem.second_columns),
        has_scale_formula=problem.outline.dispersion is not None,
        scale_held=problem.scale is not None and not problem.family.predicts_scale,
        scale_depends_on_shape=problem.scale_depends_on_shape,
        has_moment_equations=problem.is_hurdle or not problem.second_columns,
        linear=is_linear(criterion.parameters),
        converged=pilot.solution.converged,
        correction=criterion.correction.name,
        nested=_thin_in_thin(pilot, terms),
        coupling=coupling(h, pilot.mode) if all(term.conjugate for term in terms) else np.nan,
        iterative=not h.exact,
    )


def _terms(facts: ModelFacts, pilot: Maximum) -> tuple[TermEvidence, ...]:
    h = pilot.criterion.h
    parameters = pilot.criterion.parameters
    scalar = scalar_terms(h, parameters)
    conjugate = conjugate_terms(parameters)
    found = []
    for k, (label, prior) in enumerate(zip(facts.labels, parameters.priors, strict=True)):
        own, information = (0.0, 0.0) if is_linear(parameters) else thinness(pilot, k)
        term = TermEvidence(
            label=label,
            n_levels=prior.n_levels,
            held=label in facts.held,
            scalar=k in scalar,
            conjugate=k in conjugate,
            skewed=_is_skewed(prior),
            biased=_is_biased(pilot, k),
            thinness=own,
            information=information,
        )
        found.append(term)
    return tuple(found)


def _is_skewed(prior: Prior) -> bool:
    return isinstance(prior, Independent) and isinstance(prior.distribution, Multiplicative)


def _is_biased(pilot: Maximum, k: int) -> bool:
    """Tell whether the pilot's integration leaves an error in a term's λ that can be measured."""
    criterion = pilot.criterion
    if k in criterion.correction.terms:
        return False
    # Laplace's gradient at λ = 0 is exact for normal effects. Where η has units, so has thinness.
    vanished = not pilot.solution.terms[k].distribution.present.any()
    has_units = not criterion.h.layout.exponential_entries[criterion.h.spans[k]].any()
    return not (criterion.parameters.priors[k].is_normal and (vanished or has_units))


def _thin_in_thin(pilot: Maximum, terms: tuple[TermEvidence, ...]) -> tuple[int, ...]:
    """Look for nesting, which takes a sort, only among the terms for which it could matter."""
    h = pilot.criterion.h
    of_first = enumerate(terms[: h.layout.n_first_terms])
    thin = [k for k, term in of_first if term.scalar and term.thinness > thresholds.THIN_IF_SKEWED]
    nesting = Nesting.find(h, thin)
    return (nesting.parent, nesting.child) if nesting else ()


def _tail(problem: Problem, pilot: Maximum, options: Options) -> TailEvidence:
    if problem.is_hurdle and problem.scale_depends_on_shape:
        problem = problem.over_the_hurdle()
        pilot = fit_by_likelihood(problem, Options(options.method, threads=options.threads))
    residuals = pilot.scale_check
    if not problem.scale_depends_on_shape or problem.second_columns:
        return TailEvidence(residuals)
    calibrated = [can_calibrate(problem, k) for k in range(len(problem.priors))]
    return TailEvidence(
        residuals=residuals,
        # Leaving each record out takes as long as a step of the search.
        agreements=agreements(pilot) if thresholds.MASKING(residuals.masking) else (),
        shrinkages=tuple(
            1 - mean_credibility(pilot, k, residuals.ratio) if own else 0.0
            for k, own in enumerate(calibrated)
        ),
        sharings=tuple(
            1 - prior.n_levels / problem.n_records if own else 0.0
            for prior, own in zip(problem.priors, calibrated, strict=True)
        ),
    )
