"""The user's options, checked once. A named estimator is a preset of some choices."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hglm.errors import ModelError, whole_number
from hglm.families import choose
from hglm.linalg.machine import available_cores
from hglm.plan.record import CHOICES, Choice
from hglm.solver import Problem

_OPTIONS = {
    "method": (*CHOICES["method"], "REML"),
    "integration": ("auto", "corrected", "laplace", "quadrature"),
    "cov_type": ("auto", *CHOICES["cov_type"]),
    "ddf": ("auto", *CHOICES["ddf"]),
    "intervals": ("auto", *CHOICES["intervals"]),
    "scale": ("auto", "likelihood", "pearson"),
    "solver": ("auto", *CHOICES["solver"]),
}
_LEFT_OPEN = ("auto", "HL11", "REML")

# People use the named estimators to match other packages, so each fixes the choices that would
# move its numbers. An option that the user gives comes first, and then each preset in this order.
_CLASSICAL = {"scale": "likelihood", "ddf": "normal", "intervals": "plug-in"}
_PRESETS = {
    ("method", "ML"): _CLASSICAL | {"integration": "closed_form"},
    ("method", "HL01"): _CLASSICAL | {"integration": "closed_form"},
    ("method", "EQL"): _CLASSICAL | {"integration": "closed_form"},
    ("integration", "closed_form"): {"prediction": "modes"},
    ("integration", "laplace"): _CLASSICAL | {"prediction": "modes"},
    ("integration", "quadrature"): _CLASSICAL,
}


@dataclass(frozen=True)
class Request:
    """What the user asked for.

    Attributes
    ----------
    settled : dict
        By name, the choices that the user or a named estimator made. The others are left open.
    """

    settled: Mapping[str, Choice]
    rebalance: bool = False
    maxiter: int = 200
    threads: int = 1

    @property
    def is_named(self) -> bool:
        """Whether it is for a named estimator, which keeps its estimates."""
        return any(choice.source == "preset" for choice in self.settled.values())

    def value(self, name: str) -> str | None:
        """Give a settled choice's value; None if it is open."""
        return self.settled[name].value if name in self.settled else None


def read_request(
    rebalance: Any = False,
    maxiter: Any = 200,
    threads: Any = None,
    clusters: str = "",
    **options: Any,
) -> Request:
    """Check the options of `HGLM.fit`, and apply the preset of any named estimator.

    `clusters` names the model's clusters, if it has any.
    """
    if not isinstance(scale := options.get("scale", "auto"), str):
        raise ModelError(
            f"scale= takes 'auto', 'likelihood' or 'pearson'. To hold φ at {scale!r}, give "
            f"fixed={{'scale': {scale!r}}}."
        )
    if not isinstance(rebalance, bool | np.bool_):
        raise ModelError(f"rebalance= takes True or False, not {rebalance!r}.")
    given = {name: choose(name, value, _OPTIONS[name]) for name, value in options.items()}
    given = {name: value for name, value in given.items() if value not in _LEFT_OPEN}
    return Request(
        settled=_with_presets(given) | _for_clusters(given, clusters),
        rebalance=bool(rebalance),
        maxiter=whole_number("maxiter", maxiter, 0),
        threads=available_cores() if threads is None else whole_number("threads", threads, 1),
    )


def _with_presets(given: Mapping[str, str]) -> dict[str, Choice]:
    settled = {
        name: Choice(value, f"You gave {name}={value!r}.", "user") for name, value in given.items()
    }
    for (option, value), preset in _PRESETS.items():
        if option not in settled or settled[option].value != value:
            continue
        reason = settled[option].reason
        if settled[option].source == "user":
            settled[option] = Choice(value, reason, "preset")
            reason = f"This is part of the named estimator {option}={value!r}."
        for name, own in preset.items():
            settled.setdefault(name, Choice(own, reason, "preset"))
    return settled


def _for_clusters(given: Mapping[str, str], clusters: str) -> dict[str, Choice]:
    """Settle what robust errors decide. That comes before any preset, and moves no estimate."""
    is_robust = given.get("cov_type", "cluster" if clusters else None) == "cluster"
    if is_robust and not clusters:
        raise ModelError("cov_type='cluster' needs clusters=: a column's name, or an array.")
    if "ddf" in given:
        check_ddf(given["ddf"], is_robust)
    if not is_robust:
        return {}
    robust = f"You gave clusters=, so the errors allow for any dependence within each {clusters!r}."
    df = Choice(
        "clusters",
        "With cluster-robust errors, the degrees of freedom are the number of clusters less one.",
    )
    return {
        "cov_type": Choice("cluster", robust, "user"),
        **({} if "ddf" in given else {"ddf": df}),
    }


def check_ddf(ddf: str, is_robust: bool) -> None:
    """Refuse degrees of freedom that belong to another kind of covariance."""
    if ddf == "clusters" and not is_robust:
        raise ModelError("ddf='clusters' needs a fit with cov_type='cluster' and clusters=.")
    if is_robust and ddf not in ("clusters", "normal"):
        raise ModelError(
            f"ddf={ddf!r} is for the model's own standard errors. Cluster-robust ones take "
            "ddf='clusters', which is their default, or 'normal'."
        )


def check_request(request: Request, problem: Problem, has_structure: bool) -> None:
    """Refuse options that a model cannot take."""
    family = problem.family
    method = request.value("method")
    integration = request.value("integration")
    if request.rebalance and family.plain.truncated:
        raise ModelError(
            "Counts that are cut at zero (a truncated family, or a hurdle for counts) have no "
            "factor to rebalance by. Leave out rebalance=."
        )
    if family.has_cuts and (request.rebalance or method == "EQL"):
        raise ModelError("An ordinal response takes neither rebalance= nor method='EQL'.")
    if family.n_predictors > 1 and (method in ("HL01", "EQL") or integration == "quadrature"):
        raise ModelError(
            "A model with a second predictor (a formula for the zeros or the dispersion) is fitted "
            "by HL11 or ML, and not by quadrature. integration='corrected' integrates each level "
            "accurately."
        )
    needs_likelihood = family.free or not family.exponential
    if method == "EQL" and (integration in ("corrected", "quadrature") or needs_likelihood):
        raise ModelError(
            "EQL uses no likelihood, so it can neither correct one, integrate by quadrature, "
            "nor estimate a power, alpha or tail. Choose another method, or give the parameter."
        )
    widths = [len(slots) for slots in problem.outline.slots]
    if integration == "quadrature" and (widths not in ([1], [1, 1]) or has_structure):
        raise ModelError(
            "Quadrature needs one term or two nested ones, with one independent effect a level (no "
            "slopes or structure). For this model, give integration='corrected'."
        )
    if request.value("scale") == "pearson":
        _check_pearson(problem)


def _check_pearson(problem: Problem) -> None:
    family = problem.family
    amounts = family.plain if problem.is_hurdle else family
    if problem.second_columns and not (problem.is_hurdle and amounts.has_scale):
        raise ModelError(
            "scale='pearson' cannot be combined with inflation=, with a hurdle for counts, or with "
            "a second predictor for the dispersion. For overdispersed counts use a negative "
            "binomial family."
        )
    if not (amounts.has_scale and amounts.exponential):
        raise ModelError(
            f"This {family.name} model estimates its own variance, so it takes no scale='pearson'. "
            "Use the plain poisson or gamma family with it."
        )
    if problem.scale is not None:
        raise ModelError(
            "The scale is fixed, so it cannot be Pearson's estimate too. Leave out either "
            "scale='pearson' or the scale in fixed=."
        )
