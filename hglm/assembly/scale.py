"""The `scale` option: where φ comes from, and what the user is told of a family that misfits."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from hglm.assembly.response import ResponseSummary
from hglm.assembly.terms import Group
from hglm.errors import ApproximationWarning, DispersionWarning, ModelError, warn
from hglm.families import Family, choose
from hglm.families.beta_prime import BetaPrime
from hglm.families.binomial import Binomial
from hglm.families.power import Poisson
from hglm.families.quasi import QuasiBinomial, QuasiPoisson
from hglm.solver import Problem, Solution

# Past this share of responses with no variance, such as zero counts, a deviance says little of φ.
_MOST_ON_EDGE = 0.5
# From this excess of Pearson's φ, standard errors are over a tenth too small.
_OVERDISPERSED = 1.25
# This share of the responses' squared range moves no estimate, and leaves H half its digits.
_NO_RESIDUAL = 1e-9


def read_scale(scale: object) -> str:
    """Check the option."""
    if not isinstance(scale, str):
        raise ModelError(
            f"scale= takes 'auto', 'likelihood' or 'pearson'. To hold φ at {scale!r}, give "
            f"fixed={{'scale': {scale!r}}}."
        )
    return choose("scale", scale, ("auto", "likelihood", "pearson"))


def quasi_twin(family: Family) -> Family | None:
    """Give the family with the same variance function and a free φ, for one whose φ is 1."""
    twin = {Poisson: QuasiPoisson, Binomial: QuasiBinomial}.get(type(family))
    return twin(family.link) if twin else None


def solver_scale(scale: str, named: bool, problem: Problem, summary: ResponseSummary) -> str:
    """Give `Options.scale`. A `named` estimator keeps its numbers unless moments are asked for."""
    family = problem.family
    amounts = family.plain if problem.is_hurdle else family
    if scale == "pearson" and not (amounts.has_scale and amounts.exponential):
        raise ModelError(
            f"This {family.name} model estimates its own variance, so it takes no scale='pearson'. "
            "Use the plain poisson or gamma family with it."
        )
    if scale == "pearson" and problem.scale is not None:
        raise ModelError("The scale is fixed, so it cannot be Pearson's estimate too.")
    if problem.scale is not None:
        return "likelihood"
    on_edge = summary.n_edge / summary.n
    if isinstance(family, Binomial) and problem.priors and on_edge > _MOST_ON_EDGE:
        warn(
            f"{on_edge:.0%} of the proportions are zero or one. Random effects fit such rows too "
            "well, which gives a poor scale. Merge rows into cells, or use the binomial family.",
            ApproximationWarning,
        )
    elif scale != "pearson" and on_edge > _MOST_ON_EDGE:
        if scale == "auto" and not named:
            return "pearson"
        warn(
            f"{on_edge:.0%} of the responses are on the edge of their range, such as zero. There "
            "the extended quasi-likelihood gives a poor scale. Give scale='pearson'.",
            ApproximationWarning,
        )
    return "likelihood" if named and scale == "auto" else scale


def warn_of_scale(scale: str, problem: Problem, solution: Solution) -> None:
    """Say where "auto" has left the likelihood, and where it may not but should have."""
    family = problem.family
    check = solution.scale_check
    if scale != "auto" or check is None:
        return
    if solution.likelihood_scale is not None:
        warn(
            f"The {family.name} likelihood does not describe the variance of these responses: its "
            f"scale is {solution.likelihood_scale:.3g}, and Pearson's estimate is "
            f"{solution.scale:.3g}. The dispersions are therefore estimated from moments. To "
            "choose for yourself, give scale='pearson' or scale='likelihood'.",
            DispersionWarning,
        )
    elif not (solution.converged and check.misfit):
        return
    elif problem.scale_depends_on_shape and problem.second_columns and not problem.is_hurdle:
        warn(
            f"The responses have a heavier tail than the {family.name} family allows, even with "
            "this model for their dispersion. Large values then pass for random effects, of the "
            "mean and of the dispersion. Give cap=, and check the model on held-out rows.",
            DispersionWarning,
        )
    elif problem.scale_depends_on_shape:
        warn(
            f"The responses have a heavier tail than the {family.name} family allows. Standard "
            "errors are then too small, and large values pass for random effects. This method "
            "keeps its estimates; for safe ones give scale='pearson'.",
            DispersionWarning,
        )
    elif check.excess > _OVERDISPERSED and quasi_twin(family):
        other = (
            "family='negative_binomial'"
            if isinstance(family, Poisson)
            else "family='beta_binomial'"
        )
        warn(
            f"The data are overdispersed: Pearson's scale is {check.pearson:.3g}, where the "
            f"{family.name} family has 1. Standard errors are too small, and noise passes for "
            f"random effects. Give scale='pearson', or use {other}.",
            DispersionWarning,
        )


def warn_of_tail(solution: Solution, summary: ResponseSummary, rebalance: bool) -> None:
    """Warn of a beta prime tail so heavy that the mean is mostly an extrapolation."""
    family = solution.family.plain
    if not isinstance(family, BetaPrime) or solution.balance is None:
        return
    tail = 1 + (family.tail - 1) * summary.weight / summary.n
    if tail < 2 and (solution.shape_on_bound or not rebalance):
        share = solution.balance.fitted / solution.balance.actual
        warn(
            f"The tail index is {tail:.3g}. Below 2 the variance is infinite, and the mean rests "
            f"on claims larger than any seen: unloaded, the fitted total is {share:.0%} of the "
            "actual one. Use the relativities only with rebalance=True, or cap the amounts.",
            DispersionWarning,
        )


def least_scale(family: Family, groups: Sequence[Group], summary: ResponseSummary) -> float:
    """Give the φ that stands for zero, if a series or a map has a level for every Gaussian row."""
    own_levels = any(g.structure and len(g.structure.places) == summary.n for g in groups)
    if not (family.quadratic and own_levels):
        return 0.0
    return _NO_RESIDUAL * (summary.high - summary.low) ** 2 * summary.weight / summary.n


def held_scale(given: Any, family: Family, least: float, has_formula: bool) -> float | None:
    """Give φ where it is known, from the user's `fixed` or from the family."""
    if given is None:
        return None if family.has_scale else 1.0
    if not (isinstance(given, numbers.Real) and 0 < (float(given) or least) < np.inf):
        raise ModelError(
            f"fixed['scale'] must be a positive number, not {given!r}. Only a Gaussian series or "
            "map with one row for each level can do with zero."
        )
    if has_formula:
        raise ModelError("The scale has a formula, so it cannot be fixed.")
    if not family.has_scale and given != 1:
        raise ModelError(
            f"The scale of the {family.name} family is always 1. For another, use quasipoisson or "
            "quasibinomial."
        )
    return float(given) or least
