"""Credibility effects that multiply: Ohlsson and Johansson's, and Gisler and Müller's.

Both give each factor linear credibility on y / μ with weights w μ^(2−p), where μ holds everything
else. They differ in the base of μ: a GLM that is refitted at each step, or one overall mean.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.assembly.checks import after_fit
from hglm.credibility.iteration import fixed_point
from hglm.credibility.layers import Chain, credibility, ratio, warn_negative
from hglm.credibility.portfolio import Portfolio, number, read
from hglm.credibility.results import CredibilityResults, Premiums
from hglm.errors import DataError, FormulaError, ModelError
from hglm.families import LINKS, choose
from hglm.families.quasi import QuasiPower
from hglm.solver import Data, Options, Problem, Solution, solve

NO_EXACT_CREDIBILITY = (
    "Above power 2, and so for the inverse Gaussian, the conjugate prior does not vanish at the "
    "end of its range, and credibility is not exact (Ohlsson and Johansson, Lemma 2.2). Use "
    "hglm.fit with normal effects."
)


def glm(
    formula: str,
    data: Any,
    *,
    power: float = 1.0,
    weights: Any = None,
    exposure: Any = None,
    means: Any = None,
    weighting: str = "ohlsson-johansson",
    rebalance: bool = False,
    within: Any = None,
    between: Any = None,
    maxiter: int = 500,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> CredibilityResults:
    r"""Fit a multiplicative GLM together with credibility relativities (Ohlsson and Johansson).

    The ordinary rating factors are fitted by the GLM, and those in brackets by credibility. The two
    steps alternate until neither changes.

    Parameters
    ----------
    formula : str
        ``"y ~ x + (1 | g)"``, with any number of crossed and nested factors.
    data, weights, exposure, missing, context
        See `hglm.credibility`.
    power : float
        The variance power p: 1 for frequency, 2 for severity, and between them for pure premium.
    means : str or array, optional
        Each row's a priori mean per unit of volume, such as its rate in an existing tariff, to use
        in place of the GLM. The formula must then have only terms in brackets.
    weighting : {"ohlsson-johansson", "buhlmann-gisler"}
        The weight of a row in the credibility step, given its volume w and its a priori mean μ.
        "ohlsson-johansson" uses $w \mu^{2-p}$, and "buhlmann-gisler" uses $w \mu$ at any power.
    rebalance : bool
        Whether to adjust the intercept so that the premiums add up to the observed total.
    within, between : float or dict, optional
        Values of σ² and τ² to use instead of moment estimates: one number, or a dict by factor. For
        Poisson claim counts, σ² is 1.
    maxiter : int
        The maximum number of iterations, each of which updates the GLM and every factor.

    Returns
    -------
    CredibilityResults
        In its `tables`, ``estimate`` is a level's relativity. That of a nested level is relative to
        its parent.
    """
    if not 1 <= (power := number(power, "power")) <= 2:
        raise ModelError(NO_EXACT_CREDIBILITY if power > 2 else "power= must be from 1 to 2.")
    weighting = choose("weighting", weighting, ("ohlsson-johansson", "buhlmann-gisler"))
    family = QuasiPower(LINKS["log"], power)
    offset = None
    if isinstance(means, str):
        formula += f" + offset(log(`{means}`))"
    elif means is not None:
        with np.errstate(all="ignore"):
            offset = np.log(means)
        if (np.asarray(means) <= 0).any():
            raise DataError("means= must be positive.")
    portfolio = read(
        formula,
        data,
        weights,
        exposure,
        missing,
        context,
        family=family,
        offset=offset,
        allow=("fixed", "offset"),
    )
    design = portfolio.design
    names = list(portfolio.design.spec.fixed.names)
    if (means is not None and names != ["Intercept"]) or (rebalance and "Intercept" not in names):
        raise FormulaError("means= goes with y ~ (1 | g) alone, and rebalance= needs an intercept.")
    if power == 2 and not (portfolio.y > 0).all():
        raise DataError(
            "At power 2 the response must be positive; keep only the rows with a claim."
        )
    known = np.zeros(len(portfolio.y)) if design.offset is None else design.offset
    # φ does not move β. A rough one keeps the solver's tolerances in standard errors.
    scale = _positive_mean(portfolio) ** (2 - power) * float(portfolio.w.mean())
    problem = Problem.of(Data(portfolio.y, design.fixed, weights=portfolio.w), family, scale=scale)
    last: list[Solution] = []

    def base(effects: Floats) -> Floats:
        if means is not None or not names:
            return np.exp(known)
        last[:] = [solve(problem.with_data(offset=known + np.log(effects)), Options("ML"))]
        return np.exp(known + design.fixed.dot(np.nan_to_num(last[0].beta)))

    exponent = 2 - power if weighting == "ohlsson-johansson" else 1.0
    found = _backfit(
        portfolio,
        base,
        exponent,
        portfolio.by_label(within, "within"),
        portfolio.by_label(between, "between"),
        maxiter,
    )
    beta = last[0].beta if last else np.zeros(len(names))
    for solution in last:
        after_fit(solution, portfolio.design.spec.fixed, [])
    facts: dict[str, Any] = {"Power": power, "Weighting": weighting}
    if rebalance:
        facts["Rebalanced by"] = portfolio.mean / np.average(found.premiums, weights=portfolio.w)
        beta[names.index("Intercept")] += np.log(facts["Rebalanced by"])
    aliases = last[0].aliases if last else None
    return _results(portfolio, found, "GLM with credibility", beta, 1.0, facts, aliases)


def multiplicative(
    formula: str,
    data: Any,
    *,
    power: float = 1.0,
    weights: Any = None,
    exposure: Any = None,
    estimator: str = "credibility",
    collective: float | None = None,
    within: Any = None,
    between: Any = None,
    maxiter: int = 2000,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> CredibilityResults:
    """Fit a multiplicative tariff: the collective mean times a relativity for each factor.

    This is Gisler and Müller's model, in which every relativity is a credibility estimate.

    Parameters
    ----------
    formula : str
        ``"y ~ (1 | a) + (1 | b)"``, with any number of factors.
    data, weights, exposure, missing, context
        See `hglm.credibility`.
    power : float
        The variance power: 0 for normal, 1 for Poisson and 2 for gamma data.
    estimator : {"credibility", "marginal-totals"}
        "marginal-totals" gives the classical tariff, with full credibility, whose premiums add up
        to the losses in every level.
    collective, within, between : optional
        Structural parameters to use instead of estimates. Give each variance as one number, or as a
        dict by factor. For Poisson claim counts, `within` is 1.
    maxiter : int
        The maximum number of iterations, each of which updates every factor.

    Returns
    -------
    CredibilityResults
        In its `tables`, ``estimate`` is a level's relativity. The method of marginal totals does
        not fix the overall level of each factor's relativities, so with it every factor except the
        last is scaled to a weighted mean of one.
    """
    family = QuasiPower(LINKS["log"], 1.0)
    portfolio = read(formula, data, weights, exposure, missing, context, family=family)
    estimator = choose("estimator", estimator, ("credibility", "marginal-totals"))
    classical = estimator == "marginal-totals"
    if (power := number(power, "power")) < 0 or (classical and power != 1):
        raise ModelError("power= must be zero or more, and marginal totals have power 1.")
    mean = _positive_mean(portfolio) if collective is None else number(collective, "collective")
    if not mean > 0:
        raise ModelError("collective= must be positive.")
    within = portfolio.by_label(within, "within")
    between = portfolio.by_label(between, "between")
    if classical:
        within, between = ({f.label: x for f in portfolio.factors} for x in (np.nan, np.inf))
    found = _backfit(
        portfolio, lambda effects: np.full_like(effects, mean), 2 - power, within, between, maxiter
    )
    if classical:
        found = replace(found, chains=_normalised(found.chains, portfolio.w))
    facts = {"Estimator": estimator, "Power": power}
    return _results(portfolio, found, "Multiplicative tariff", np.log([mean]), mean, facts)


@dataclass(frozen=True)
class _Found:
    chains: list[Chain]
    premiums: Floats
    converged: bool


def _backfit(
    portfolio: Portfolio,
    base: Callable[[Floats], Floats],
    exponent: float,
    within: Mapping[str, float],
    between: Mapping[str, float],
    maxiter: int,
) -> _Found:
    """Update the base and each chain of factors in turn, until nothing moves."""
    lowest = [chain[-1] for chain in portfolio.chains]
    edges = np.cumsum([len(factor.levels) for factor in lowest])
    state = list[_Found]()

    def sweep(flat: Floats) -> Floats:
        parts = [e[f.codes] for e, f in zip(np.split(flat, edges[:-1]), lowest, strict=True)]
        mean = base(np.prod(parts, axis=0))
        chains = []
        for k, factors in enumerate(portfolio.chains):
            mu = mean * np.prod([np.ones_like(mean), *parts[:k], *parts[k + 1 :]], axis=0)
            noise = next((within[f.label] for f in reversed(factors) if f.label in within), None)
            y = ratio(portfolio.y, mu)
            w = portfolio.w * mu**exponent
            chains.append(credibility(factors, y, w, "ohlsson", noise, between, 1.0))
            parts[k] = chains[-1].layers[-1].estimate[lowest[k].codes]
        state[:] = [_Found(chains, mean * np.prod(parts, axis=0), False)]
        return np.concatenate([chain.layers[-1].estimate for chain in chains])

    converged = fixed_point(sweep, np.ones(edges[-1]), maxiter, allowed=lambda x: x.min() >= 0)
    return replace(state[0], converged=converged)


def _normalised(chains: list[Chain], w: Floats) -> list[Chain]:
    """Move the constants that marginal totals leave free into the last chain."""
    means = [
        np.average(c.layers[-1].estimate[c.layers[-1].factor.codes], weights=w) for c in chains
    ]
    out = []
    for chain, by in zip(chains, [*np.reciprocal(means[:-1]), np.prod(means[:-1])], strict=True):
        layers = [
            replace(
                x,
                estimate=x.estimate * by,
                experience=x.experience * by,
                prior=x.prior * by ** min(k, 1),
            )
            for k, x in enumerate(chain.layers)
        ]
        out.append(replace(chain, layers=tuple(layers)))
    return out


def _positive_mean(portfolio: Portfolio) -> float:
    if not portfolio.mean > 0:
        raise DataError(f"{portfolio.design.spec.response_name!r} is 0 in every row.")
    return portfolio.mean


def _results(
    portfolio: Portfolio,
    found: _Found,
    model: str,
    beta: Floats,
    collective: float,
    facts: Any,
    aliases: Floats | None = None,
) -> CredibilityResults:
    """Express each nested level relative to its parent."""
    layers = {}
    within = {}
    for chain in found.chains:
        for x in chain.layers:
            estimate = ratio(x.estimate, x.prior)
            experience = ratio(x.experience, x.prior)
            layers[x.factor.label] = replace(x, estimate=estimate, experience=experience)
            within[x.factor.label] = chain.within
    warn_negative({label: layer.raw for label, layer in layers.items()})
    record = Premiums(
        model=model,
        multiplicative=True,
        beta=beta,
        effects={label: layer.estimate[None] for label, layer in layers.items()},
        tables={label: layer.table() for label, layer in layers.items()},
        collective=collective,
        within=pd.Series(within),
        between=pd.Series({label: layer.between for label, layer in layers.items()}),
        nobs=len(portfolio.y),
        converged=found.converged,
        facts=facts,
        aliases=aliases,
    )
    return CredibilityResults(record, portfolio.design.spec, portfolio.design)
