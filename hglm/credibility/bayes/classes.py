"""Merging policies into classes, and whether their premiums could be linear."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hglm.errors import DataError, FormulaError, ModelError
from hglm.families import LINKS, choose
from hglm.formula import build_design
from hglm.formula.frame import Frame
from hglm.formula.selection import refuse


def merge_classes(
    data: Any,
    by: str | Sequence[str],
    response: str,
    *,
    weights: str | None = None,
    exposure: str | None = None,
    missing: str = "drop",
) -> pd.DataFrame:
    """Merge the policies that have the same rating factors into one row for each class.

    A GLM fitted to the classes has the same coefficients as one fitted to the policies. Its
    estimate of the dispersion φ differs, because the variation within each class is lost.

    Parameters
    ----------
    data : DataFrame
        The policies.
    by : str or list of str
        The rating factors.
    response : str
        The column of the response. If you give `exposure`, it holds totals, which are summed.
        Otherwise it holds averages or rates, which are averaged.
    weights, exposure : str, optional
        The column of volumes, which are summed. If you give neither, a new column "weight" counts
        the policies in each class.
    missing : {"drop", "raise", "level"}
        What to do with rows that have missing values. "drop" leaves them out with a warning,
        "raise" makes them an error, and "level" puts them in classes of their own.

    Returns
    -------
    DataFrame
        One row for each class that occurs, with the same column names.
    """
    by = [by] if isinstance(by, str) else list(by)
    volume = exposure or weights or "weight"
    if (weights and exposure) or len({*by, response, volume}) < len(by) + 2 or not by:
        raise ModelError(
            "Name some factors, a response, and either weights or exposure, all distinct."
        )
    formula = f"`{response}` ~ (1 | {':'.join(f'`{name}`' for name in by)})"
    design = build_design(formula, data, weights=weights, exposure=exposure, missing=missing)
    assert design.response is not None
    codes = design.groups[0].codes
    classes = design.spec.groups[0].levels.to_frame(index=False)
    sizes = np.bincount(codes, design.exposure if exposure else design.weights)
    totals = np.bincount(
        codes, design.response * (1.0 if design.weights is None else design.weights)
    )
    for name in by:  # A categorical keeps the order of its levels, and so its base.
        if isinstance(data, pd.DataFrame) and isinstance(data[name].dtype, pd.CategoricalDtype):
            classes[name] = classes[name].astype(data[name].dtype)
    return classes.assign(**{response: totals if exposure else totals / sizes, volume: sizes})


@dataclass(frozen=True)
class Feasibility:
    """The answer of `hglm.credibility.linear_feasibility`. You can test it directly with ``if``.

    Attributes
    ----------
    feasible : bool
        Whether some GLM has every premium between the class's experience and its manual premium.
    params : Series or None
        The coefficients of one such GLM, if there is one.
    z : Series or None
        The credibility factor that this GLM implies for each class.
    """

    feasible: bool
    params: pd.Series | None = None
    z: pd.Series | None = None

    def __bool__(self) -> bool:
        return self.feasible


def linear_feasibility(
    formula: str,
    data: Any,
    *,
    manual: Any,
    link: str = "log",
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> Feasibility:
    """Check whether a GLM can put every class's premium between its experience and manual premium.

    If it can, each premium is a weighted average of the two, with its own credibility factor z.
    Quijano Xacur and Garrido call this linear credibility of type 2, in their section 4.2. The
    conditions are linear in the coefficients, so a linear program gives the answer.

    Parameters
    ----------
    formula : str
        The GLM's formula, whose response is each class's observed mean.
    data : DataFrame
        One row for each class.
    manual : str or array
        The manual premiums.
    link : str
        The GLM's link.
    missing, context
        See `hglm.credibility`.

    Returns
    -------
    Feasibility
        The answer, with one such GLM if it exists. See `hglm.credibility.Feasibility`.
    """
    from scipy.optimize import linprog

    design = build_design(formula, data, missing=missing, context=context)
    function = LINKS[choose("link", link, LINKS)]
    if design.groups or design.response is None or design.trials is not None:
        raise FormulaError(
            "linear_feasibility takes a GLM's formula, with the observed means as response."
        )
    x = design.fixed.toarray()
    prior = Frame(data).vector(manual, "manual")[design.kept]
    offset = 0.0 if design.offset is None else design.offset
    with np.errstate(all="ignore"):
        ends = np.array([function(design.response), function(prior)])
    refuse(
        np.isnan(ends).any(axis=0),
        f"A mean is missing, or outside the {link} link's range,",
        design.index,
    )
    low, high = np.sort(ends, axis=0) - offset
    # Keep as far inside the bounds as possible, by a share of each one's width.
    width = np.where(np.isfinite(high - low), high - low, 1.0)[:, None]
    matrix = np.block([[x, width], [-x, width]])
    limits = np.append(high, -low)
    if np.isneginf(limits).any():
        return Feasibility(False)
    finite = np.isfinite(limits)
    bounds = [*[(None, None)] * x.shape[1], (0, 0.5)]
    found = linprog(-np.eye(x.shape[1] + 1)[-1], matrix[finite], limits[finite], bounds=bounds)
    if found.status == 2:
        return Feasibility(False)
    if not found.success:
        raise DataError(f"The linear program could not be solved: {found.message}")
    gap = design.response - prior
    premium = function.inverse(x @ found.x[:-1] + offset)
    z = np.divide(premium - prior, gap, out=np.zeros_like(gap), where=gap != 0).clip(0, 1)
    return Feasibility(
        True, pd.Series(found.x[:-1], list(design.spec.fixed.names)), pd.Series(z, design.index)
    )
