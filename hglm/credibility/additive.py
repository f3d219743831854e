"""Gisler and Müller's additive tariff, for any number of factors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hglm._typing import Floats
from hglm.credibility.iteration import fixed_point
from hglm.credibility.layers import Layer, credibility, ratio, warn_negative
from hglm.credibility.portfolio import Portfolio, RatingFactor, number, read, variance
from hglm.credibility.results import CredibilityResults, Premiums
from hglm.errors import DataError
from hglm.families import choose

_ESTIMATORS = ("simple", "unbiased", "iterative", "least-squares")


def additive(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    exposure: Any = None,
    estimator: str = "simple",
    collective: float | None = None,
    within: float | None = None,
    between: Any = None,
    df: float | None = None,
    maxiter: int = 2000,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> CredibilityResults:
    """Fit an additive tariff: the collective mean plus a credibility effect for each factor.

    This is Gisler and Müller's model. The numbers of equations below are those of their paper,
    *Credibility for additive and multiplicative models*.

    Parameters
    ----------
    formula : str
        ``"y ~ (1 | a) + (1 | b)"``, with any number of factors.
    data, weights, exposure, missing, context
        See `hglm.credibility`.
    estimator : {"simple", "unbiased", "iterative", "least-squares"}
        How to estimate the variances between levels. "simple" uses each factor's one-way averages
        alone (equations 4.29 and 4.30). "unbiased" allows for the other factors (4.25 and 4.27).
        "iterative" estimates them again at each step, after subtracting the other factors' effects
        from the data. "least-squares" gives the classical tariff, in which every level has full
        credibility.
    collective, within, between : optional
        Structural parameters to use instead of estimates. Give `between` as a dict by factor.
    df : float, optional
        The degrees of freedom for σ², by which the least-squares fit's sum of squared residuals is
        divided. The default is the number of rows minus the number of parameters. If the data have
        one row for each cell, the empty cells are counted too, as in equation 4.22, provided that
        they add less than 5%.
    maxiter : int
        The maximum number of iterations, each of which updates every factor.

    Returns
    -------
    CredibilityResults
        In its `tables`, ``estimate`` is the amount that a level adds to the premium. ``experience``
        is the level's observed mean, minus the collective mean and the other factors' effects.
    """
    portfolio = read(formula, data, weights, exposure, missing, context)
    estimator = choose("estimator", estimator, _ESTIMATORS)
    classical = estimator == "least-squares"
    given = portfolio.by_label(between, "between")
    mean = portfolio.mean if collective is None else number(collective, "collective")
    factors = [replace(f, parents=np.zeros_like(f.parents)) for f in portfolio.factors]
    full = {factor.label: np.inf for factor in factors}

    converged = True
    if within is None or classical:
        layers, converged = _backfit(portfolio, factors, portfolio.mean, 0.0, full, maxiter)
    if within is None:
        residuals = portfolio.y - portfolio.mean - sum(x.estimate[x.factor.codes] for x in layers)
        df = _residual_df(factors) if df is None else variance(df, "df")
        if not df > 0 and not classical:
            raise DataError("The factors fit the rows exactly, so give the variance as within=.")
        within = float((portfolio.w * residuals**2).sum() / df) if df > 0 else np.nan
    else:
        within = variance(within, "within")
    if classical:
        mean = portfolio.mean
        layers = [_centred(layer) for layer in layers]
    else:
        if estimator != "iterative":
            given = _moment_variances(portfolio, factors, within, given, estimator == "unbiased")
        layers, done = _backfit(portfolio, factors, mean, within, given, maxiter)
        converged &= done
    warn_negative({layer.factor.label: layer.raw for layer in layers})
    premiums = Premiums(
        model="Additive tariff",
        multiplicative=False,
        beta=np.array([mean]),
        effects={layer.factor.label: layer.estimate[None] for layer in layers},
        tables={layer.factor.label: layer.table() for layer in layers},
        collective=mean,
        within=within,
        between=pd.Series({layer.factor.label: layer.between for layer in layers}),
        nobs=len(portfolio.y),
        converged=converged,
        facts={"Estimator": estimator},
    )
    return CredibilityResults(premiums, portfolio.design.spec, portfolio.design)


def _backfit(
    portfolio: Portfolio,
    factors: Sequence[RatingFactor],
    mean: float,
    within: float,
    between: Mapping[str, float],
    maxiter: int,
) -> tuple[list[Layer], bool]:
    """Solve (4.11) and (4.12): each factor is Bühlmann-Straub on what the others leave."""
    edges = np.cumsum([len(factor.levels) for factor in factors])
    layers = list[Layer]()

    def sweep(flat: Floats) -> Floats:
        effects = np.split(flat, edges[:-1])
        left = portfolio.y - mean - sum(e[f.codes] for e, f in zip(effects, factors, strict=True))
        layers.clear()
        for factor, old in zip(factors, effects, strict=True):
            left += old[factor.codes]
            layers.extend(
                credibility([factor], left, portfolio.w, "ohlsson", within, between, 0.0).layers
            )
            left -= layers[-1].estimate[factor.codes]
        return np.concatenate([layer.estimate for layer in layers])

    unit = float(np.abs(portfolio.y - mean).mean()) or 1.0
    return layers, fixed_point(sweep, np.zeros(edges[-1]), maxiter, unit)


def _centred(layer: Layer) -> Layer:
    """Impose (3.7). The shifts of the factors add up to zero, so the premiums stay."""
    shift = np.average(layer.estimate, weights=layer.weight) * (layer.weight > 0)
    return replace(layer, estimate=layer.estimate - shift, experience=layer.experience - shift)


def _cross_table(a: RatingFactor, b: RatingFactor, values: Floats) -> sparse.csr_array:
    return sparse.csr_array((values, (a.codes, b.codes)), shape=(len(a.levels), len(b.levels)))


def _residual_df(factors: Sequence[RatingFactor]) -> float:
    """Count the rows less the parameters, allowing for nested factors and disconnected parts."""
    from scipy.sparse.csgraph import connected_components

    ones = np.ones(len(factors[0].codes))
    sizes = [np.count_nonzero(factor.total(ones)) for factor in factors]
    df = len(ones) - sizes[0]
    for k, a in enumerate(factors[1:], 1):
        shared = 1
        for b, size in zip(factors[:k], sizes, strict=False):
            table = _cross_table(a, b, ones)
            graph = sparse.block_array([[None, table], [table.T, None]])
            empty = sum(table.shape) - sizes[k] - size
            shared = max(shared, connected_components(graph)[0] - empty)
        df -= sizes[k] - shared
    empty_cells = float(np.prod(sizes, dtype=float)) - len(ones)
    if (
        0 < empty_cells < 0.05 * df
        and not pd.DataFrame([f.codes for f in factors]).T.duplicated().any()
    ):
        return df + empty_cells
    return float(df)


def _moment_variances(
    portfolio: Portfolio,
    factors: Sequence[RatingFactor],
    within: float,
    given: Mapping[str, float],
    unbiased: bool,
) -> dict[str, float]:
    """Match the scatter of each factor's margins to its expectation."""
    share = portfolio.w / portfolio.w.sum()
    margins = [factor.total(share) for factor in factors]
    matrix = np.eye(len(factors))
    scatter = np.zeros(len(factors))
    for k, (a, margin) in enumerate(zip(factors, margins, strict=True)):
        if a.label in given:
            scatter[k] = given[a.label]
            continue
        if (count := np.count_nonzero(margin)) < 2:
            raise DataError(f"{a.label!r} has only one level. Give its variance as between=.")
        deviations = ratio(a.total(share * (portfolio.y - portfolio.mean)), margin)
        scatter[k] = (margin * deviations**2).sum() - (count - 1) * within / portfolio.w.sum()
        for m, b in enumerate(factors):
            if unbiased or m == k:
                squares = _cross_table(a, b, share).power(2).sum(axis=1)
                matrix[k, m] = ratio(squares, margin).sum() - np.square(margins[m]).sum()
    if np.linalg.cond(matrix) > 1e12:
        raise DataError("Two factors group the rows in the same way; leave one out.")
    solved = np.linalg.solve(matrix, scatter)
    return {f.label: float(x) for f, x in zip(factors, solved, strict=True)} | dict(given)
