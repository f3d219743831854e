"""The dispersion φ where it is known, and what the user is told of its estimate."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hglm.assembly.response import ResponseSummary
from hglm.assembly.terms import Group
from hglm.errors import DataWarning, DispersionWarning, ModelError, warn
from hglm.families import Family
from hglm.families.beta_prime import BetaPrime
from hglm.families.binomial import Binomial
from hglm.families.power import Poisson
from hglm.families.quasi import QuasiBinomial, QuasiPoisson
from hglm.formula.selection import where
from hglm.solver import Solution

# This share of the responses' squared range moves no estimate, and leaves H half its digits.
_NO_RESIDUAL = 1e-9


def quasi_twin(family: Family) -> Family | None:
    """Give the family with the same variance function and a free φ, for one whose φ is 1."""
    twin = {Poisson: QuasiPoisson, Binomial: QuasiBinomial}.get(type(family))
    return twin(family.link) if twin else None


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
            f"on claims larger than any seen: without a loading, the fitted total is {share:.0%} "
            "of the actual one. Use the relativities only with rebalance=True, or cap the amounts.",
            DispersionWarning,
        )


def warn_of_limited_rows(count: int, surprises: pd.Series | None) -> None:
    """Name the rows whose part in Pearson's φ was limited: those with the greatest `surprises`."""
    found = f"in {count:,} of the rows"
    if surprises is not None:
        found = where(surprises.index, (surprises >= surprises.nlargest(count).min()).to_numpy())
    warn(
        f"The response is very large for so small an exposure {found}. That would decide Pearson's "
        "scale by itself, so its influence on the scale was limited. Check the exposure.",
        DataWarning,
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
            "map with one row for each level may have a scale of zero."
        )
    if has_formula:
        raise ModelError("The scale has a formula, so it cannot be fixed.")
    if not family.has_scale and given != 1:
        raise ModelError(
            f"The scale of the {family.name} family is always 1. For another, use quasipoisson or "
            "quasibinomial."
        )
    return float(given) or least
