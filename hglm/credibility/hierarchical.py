"""Bühlmann and Straub's model, and Jewell's hierarchy of them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hglm.credibility.layers import Chain, credibility, warn_negative
from hglm.credibility.portfolio import Portfolio, number, only_factor, read, variance
from hglm.credibility.results import CredibilityResults, Premiums
from hglm.errors import FormulaError
from hglm.families import choose


def buhlmann_straub(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    exposure: Any = None,
    estimator: str = "unbiased",
    homogeneous: bool = True,
    collective: float | None = None,
    within: float | None = None,
    between: float | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> CredibilityResults:
    """Fit the Bühlmann-Straub model, or Bühlmann's if there are no weights.

    Parameters
    ----------
    formula : str
        ``"y ~ (1 | g)"``, where g labels the risks.
    data, weights, exposure, missing, context
        See `hglm.credibility`.
    estimator : {"unbiased", "iterative"}
        How to estimate the variance between levels. "iterative" is Bichsel and Straub's estimator.
    homogeneous : bool
        If True, the collective mean is the credibility-weighted mean, so that the premiums add up
        to the losses. If False, it is the volume-weighted mean, and is treated as known.
    collective, within, between : float, optional
        Structural parameters to use instead of estimates. If you give the collective mean, it is
        treated as known, and `homogeneous` has no effect.

    Returns
    -------
    CredibilityResults
        Its table has the extra column ``mse``, which is each premium's mean squared error.
    """
    portfolio = read(formula, data, weights, exposure, missing, context)
    label = only_factor(portfolio, "buhlmann_straub").label
    estimator = choose("estimator", estimator, ("unbiased", "iterative"))
    chain, premiums = _fit(portfolio, estimator, homogeneous, collective, within, between)
    (layer,) = chain.layers
    table = premiums.tables[label]
    table["mse"] = (1 - layer.z) * layer.between + (1 - layer.z) ** 2 * chain.collective_variance
    premiums = replace(premiums, model="Bühlmann-Straub credibility", between=layer.between)
    return CredibilityResults(premiums, portfolio.design.spec, portfolio.design)


def hierarchical(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    exposure: Any = None,
    estimator: str = "buhlmann-gisler",
    homogeneous: bool = True,
    collective: float | None = None,
    within: float | None = None,
    between: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> CredibilityResults:
    """Fit Jewell's hierarchical model, for factors that are nested to any depth.

    Parameters
    ----------
    formula : str
        ``"y ~ (1 | a/b)"``, ``"y ~ (1 | a/b/c)"`` and so on, such as districts within regions.
    data, weights, exposure, missing, context
        See `hglm.credibility`.
    estimator : {"buhlmann-gisler", "ohlsson", "iterative"}
        How to estimate each variance between levels. Every parent, such as a region, gives its own
        estimate of the variance between its children. "buhlmann-gisler" averages these, counting a
        negative one as zero. "ohlsson" pools them. "iterative" solves Bichsel and Straub's
        equation.
    homogeneous, collective, within
        As in `hglm.credibility.buhlmann_straub`.
    between : dict, optional
        Variances to use instead of estimates, under the terms' labels, such as "a" and "a:b".

    Returns
    -------
    CredibilityResults
        In its `tables`, each ``estimate`` is a whole premium, and not a difference from the
        parent's. A parent's ``weight`` is the sum of its children's credibility factors. If the
        variance between the children is zero, it is the sum of their weights.
    """
    portfolio = read(formula, data, weights, exposure, missing, context)
    if len(portfolio.chains) > 1:
        raise FormulaError("hierarchical takes one chain of nested factors, written (1 | a/b/c).")
    estimator = choose("estimator", estimator, ("buhlmann-gisler", "ohlsson", "iterative"))
    _, premiums = _fit(portfolio, estimator, homogeneous, collective, within, between)
    return CredibilityResults(premiums, portfolio.design.spec, portfolio.design)


def _fit(
    portfolio: Portfolio,
    estimator: str,
    homogeneous: bool,
    collective: float | None,
    within: float | None,
    between: Any,
) -> tuple[Chain, Premiums]:
    if collective is not None:
        collective = number(collective, "collective")
    elif not homogeneous:
        collective = portfolio.mean
    chain = credibility(
        portfolio.chains[0],
        portfolio.y,
        portfolio.w,
        estimator,
        None if within is None else variance(within, "within"),
        portfolio.by_label(between, "between"),
        collective,
    )
    layers = {layer.factor.label: layer for layer in chain.layers}
    warn_negative({label: layer.raw for label, layer in layers.items()})
    return chain, Premiums(
        model="Hierarchical credibility",
        multiplicative=False,
        beta=np.array([chain.collective]),
        effects={label: (x.estimate - x.prior)[None] for label, x in layers.items()},
        tables={label: layer.table() for label, layer in layers.items()},
        collective=chain.collective,
        within=chain.within,
        between=pd.Series({label: layer.between for label, layer in layers.items()}),
        nobs=len(portfolio.y),
        facts={"Estimator": estimator, "Homogeneous": collective is None},
    )
