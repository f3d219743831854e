"""The options that give a model a second predictor, and what such a model refuses or warns of."""

from dataclasses import replace
from typing import Any

import numpy as np

from hglm.assembly.checks import warn_of_aliases
from hglm.assembly.dispersion import by_label
from hglm.assembly.response import ResponseSummary
from hglm.errors import (
    ApproximationWarning,
    DataError,
    DataWarning,
    ModelError,
    SeparationWarning,
    warn,
)
from hglm.families import FAMILIES, Family
from hglm.families.base import Overdispersed
from hglm.families.paired import ZERO_ROLES, Paired
from hglm.formula import Design
from hglm.formula.build import SecondFormula
from hglm.formula.parse import right_side
from hglm.solver import Solution

_COUNTS = ("poisson", "negative_binomial", "negative_binomial_1")
_AMOUNTS = ("gamma", "beta_prime", "inverse_gaussian")
# A log odds or a log α with a larger standard error than this is on its way to infinity.
_UNBOUNDED = 30.0
# If it is this far from zero already.
_FAR = 7.0
# One extra zero in ten thousand rows is none.
_NO_ZEROS = -9.0
# With fewer rows a level, the expansion of equation (25) no longer holds.
_FEW_ROWS = 4.5


def read_formulas(
    family: Family, dispersion: Any, inflation: Any, hurdle: Any
) -> tuple[dict[str, Any], SecondFormula | None]:
    """Give the formulas whose coefficients are in θ, and that of any second predictor."""
    auxiliary = by_label(dispersion)
    given = {"inflation": inflation, "hurdle": hurdle}
    found = [SecondFormula(k, right_side(x, f"{k}=")[0]) for k, x in given.items() if x is not None]
    if found and "scale" in auxiliary:
        found.append(SecondFormula("scale", ""))
    elif "scale" in auxiliary:
        text, parts = right_side(auxiliary["scale"], "the dispersion of 'scale'")
        if isinstance(family, Overdispersed) or (parts.random and family.has_scale):
            found.append(SecondFormula("scale" if family.has_scale else "alpha", text))
            del auxiliary["scale"]
    if len(found) > 1:
        raise ModelError(
            "A model has one formula beside its mean's, and this one has several. Keep only one of "
            "inflation=, hurdle= and the formula for the response's dispersion."
        )
    return auxiliary, found[0] if found else None


def paired_family(family: Family, second: SecondFormula | None) -> Family:
    """Give the family that the solver fits."""
    if second is None:
        return family
    role = second.role
    if role not in ZERO_ROLES:
        if family.truncated or family.name == "beta_prime":
            kind = "formula" if family.truncated else "random term"
            raise ModelError(f"The dispersion of the {family.name} family takes no {kind}.")
        if role == "alpha" and not family.free:
            raise ModelError(
                "This family's alpha is held at the value that you gave, so it takes no formula. "
                "To estimate alpha, give the family by its name."
            )
        return Paired.of(family, role)
    name = family.name.removeprefix("truncated_") if role == "hurdle" else family.name
    allowed = _COUNTS + _AMOUNTS * (role == "hurdle")
    if name not in allowed or family.link.name != "log":
        hint = " Amounts have no zeros of their own, so give hurdle=." * (name in _AMOUNTS)
        raise ModelError(f"{role}= is for the families {list(allowed)}, with the log link.{hint}")
    if role == "hurdle" and name in _COUNTS:
        truncated = FAMILIES[f"truncated_{name}"](family.link, free=family.free)
        own: dict[str, Any] = family.parameters
        family = replace(truncated, **own)
    return Paired.of(family, role)


def check_rows(design: Design, family: Family, summary: ResponseSummary) -> None:
    """Refuse what a zero part or a beta-binomial cannot mean."""
    spec = design.spec
    if family.name == "beta_binomial" and summary.weight <= summary.n:
        raise DataError("With one trial a row the beta-binomial is the binomial. Use that family.")
    if spec.second is None:
        return
    if not spec.second.fixed.names:
        raise ModelError("The formula of a second predictor needs an intercept or a fixed term.")
    if spec.has_zero_part and not summary.n_zero:
        hint = " Use a truncated family." * (family.name.removeprefix("truncated_") in _COUNTS)
        if not hint and design.volume is not None:
            hint = (
                " Rows with no weight or exposure are left out, so give those of zeros (the rows "
                "with no claim) a weight of one."
            )
        raise DataError(f"{spec.response_name!r} is never zero, so it has no zero part.{hint}")
    if family.is_hurdle:
        _warn_of_exposure(design, spec.second.fixed.columns)


def _warn_of_exposure(design: Design, in_hurdle: list[str]) -> None:
    sources = design.spec.sources
    if not any(x is not None and np.ptp(x) > 0 for x in (design.exposure, design.offset)):
        return
    names = [*sources.exposure_names, *(name for x in sources.offsets for name in x.columns)]
    names += filter(None, [sources.options.get("offset")])
    # An array has no name, so any covariate may stand for it.
    if not (set(names).intersection(in_hurdle) if names else in_hurdle):
        shown = f"log({sources.options['exposure']})" if sources.exposure_names else "its logarithm"
        warn(
            "The chance of clearing the hurdle (of having any claim) does not depend on the "
            f"exposure, as it should if short periods have fewer claims. Add {shown} to hurdle=.",
            DataWarning,
        )


def check_second(solution: Solution, design: Design, n_rows: int) -> None:
    """Warn of the columns of a second predictor that are aliased, or have no finite estimate."""
    if (spec := design.spec.second) is None:
        return
    own = slice(len(design.spec.fixed.names), None)
    names = np.array(spec.fixed.names)
    warn_of_aliases(solution, spec.fixed.names, own.start, f" of the {spec.role} formula")
    assert design.second is not None
    sizes = np.abs(design.second.fixed.toarray()).max(axis=0)
    # As an estimate runs off, its standard error grows exponentially, and soon exceeds it.
    assumed = solution.assumed_covariance
    errors = np.sqrt((solution.covariance if assumed is None else assumed).diagonal()[own])
    running = (errors > np.abs(solution.beta[own])) & (np.abs(solution.beta[own]) * sizes > _FAR)
    loose = solution.separated[own] | (running & (errors * sizes > _UNBOUNDED))
    if spec.role == "inflation" and solution.mean_zeta < _NO_ZEROS:
        loose[0] = True
    if loose.any():
        reason = {
            "inflation": "have no more zeros than the family gives, or only zeros",
            "hurdle": "have no zeros, or only zeros",
            "alpha": "are not overdispersed",
            "scale": "are fitted exactly",
        }
        warn(
            f"These coefficients of the {spec.role} formula have no finite estimate: "
            f"{', '.join(names[loose])}. Their rows {reason[spec.role]}. Simplify that formula, or "
            "leave it out.",
            SeparationWarning,
        )
    thin = [x for x in spec.groups if n_rows < _FEW_ROWS * len(x.levels)]
    if spec.role == "scale" and thin:
        warn(
            f"{thin[0].label!r} has {n_rows / len(thin[0].levels):.2g} rows a level on average, "
            "which say little about a level's dispersion. The estimated variance λ of this term in "
            "the dispersion formula may be off by a third.",
            ApproximationWarning,
        )
