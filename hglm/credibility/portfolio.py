"""The rows of a credibility model, read through the library's formula layer."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Floats, Ints
from hglm.assembly.response import observe
from hglm.assembly.terms import labelled
from hglm.errors import FormulaError, ModelError
from hglm.families import Family, make_family
from hglm.formula import Design, GroupSpec, build_design


@dataclass(frozen=True)
class RatingFactor:
    """A rating factor with credibility effects.

    Attributes
    ----------
    codes : (n,) int array
        Each row's level.
    parents : (q,) int array
        Each level's level of the factor that it is nested in; zero at the top.
    """

    label: str
    levels: pd.Index
    codes: Ints
    parents: Ints

    def total(self, values: Floats) -> Floats:
        """Sum row values by level."""
        return np.bincount(self.codes, values, len(self.levels))


@dataclass(frozen=True)
class Portfolio:
    """Key ratios `y` with positive weights `w`, and the factors in chains from parent to child."""

    design: Design
    y: Floats
    w: Floats
    chains: tuple[tuple[RatingFactor, ...], ...]

    @property
    def factors(self) -> list[RatingFactor]:
        """All factors."""
        return [factor for chain in self.chains for factor in chain]

    @property
    def mean(self) -> float:
        """The weighted mean of the key ratios."""
        return float(np.average(self.y, weights=self.w))

    def by_label(self, option: Any, name: str) -> dict[str, float]:
        """Read variances given as one number, a list in the formula's order, or a mapping."""
        labels = [group.label for group in self.design.spec.groups]
        if option is None:
            return {}
        if isinstance(option, numbers.Real):
            option = dict.fromkeys(labels, option)
        elif isinstance(option, Sequence | np.ndarray) and len(option) == len(labels):
            option = dict(zip(labels, option, strict=True))
        return {k: variance(value, name) for k, value in labelled(option, labels, name).items()}


def variance(value: Any, name: str) -> float:
    """Check a number that may not be negative."""
    if not (isinstance(value, numbers.Real) and 0 <= float(value) < np.inf):
        raise ModelError(f"{name}= must be a finite number, zero or more, not {value!r}.")
    return float(value)


def number(value: Any, name: str) -> float:
    """Check a finite number."""
    if not (isinstance(value, numbers.Real) and np.isfinite(float(value))):
        raise ModelError(f"{name}= must be a finite number, not {value!r}.")
    return float(value)


def read(
    formula: str,
    data: Any,
    weights: Any,
    exposure: Any,
    missing: str,
    context: Mapping[str, Any] | None,
    *,
    family: Family | None = None,
    offset: Any = None,
    allow: Sequence[str] = (),
) -> Portfolio:
    """Build a portfolio. `allow` lists which of "fixed", "offset" and "slopes" the model takes."""
    design = build_design(
        formula,
        data,
        weights=weights,
        exposure=exposure,
        offset=offset,
        missing=missing,
        context=context,
        keep_empty_levels=True,
    )
    groups = design.spec.groups
    if not groups:
        raise FormulaError("A credibility model needs a factor in brackets, such as (1 | region).")
    if "fixed" not in allow and list(design.spec.fixed.names) != ["Intercept"]:
        raise FormulaError(
            "This model takes only terms such as (1 | region), and its own overall mean. For other "
            "predictors use credibility.glm or credibility.regression."
        )
    if "offset" not in allow and design.offset is not None:
        raise FormulaError("This model takes no offset. Give volumes as weights= or exposure=.")
    if "slopes" not in allow and any(rows.values is not None for rows in design.groups):
        raise FormulaError("This model takes no slopes. Use credibility.regression for those.")
    rows = observe(design, family or make_family("gaussian"))
    chains: list[list[tuple[GroupSpec, RatingFactor]]] = []
    for group, own in sorted(
        zip(groups, design.groups, strict=True), key=lambda g: len(g[0].factors)
    ):
        above = next((c for c in chains if c[-1][0].factors == group.factors[:-1]), None)
        if above is None:
            chains.append(above := [])
            parents = np.zeros(len(group.levels), dtype=int)
        else:
            parents = above[-1][0].levels.get_indexer(group.levels.droplevel(-1))
        above.append((group, RatingFactor(group.label, group.levels, own.codes, parents)))
    w = np.ones(len(rows.y)) if rows.weights is None else rows.weights
    return Portfolio(design, rows.y, w, tuple(tuple(f for _, f in chain) for chain in chains))


def only_factor(portfolio: Portfolio, model: str) -> RatingFactor:
    """Give the factor of a model that takes exactly one."""
    if len(portfolio.factors) > 1:
        raise FormulaError(
            f"{model} takes one factor. For nested factors use credibility.hierarchical, and for "
            "crossed ones credibility.additive or credibility.multiplicative."
        )
    return portfolio.factors[0]
