"""The entropic estimator: a GLM fitted to the posterior means (Proposition 5.1)."""

import importlib.util
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.assembly.response import ResponseSummary, check_counts, observe
from hglm.credibility.bayes import samplers
from hglm.credibility.bayes.posterior import Posterior
from hglm.credibility.bayes.priors import Priors
from hglm.credibility.bayes.results import Entropic, EntropicResults
from hglm.credibility.bayes.scale import entropic_scale
from hglm.credibility.portfolio import number
from hglm.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    ModelError,
    warn,
    whole_number,
)
from hglm.families import Family, choose, make_family
from hglm.families.quasi import Extended
from hglm.formula import build_design
from hglm.linalg.machine import blas_threads
from hglm.solver import Data, Options, Problem, Solution, solve

# A result keeps enough draws for its intervals, and few enough to save.
_KEPT_DRAWS = 10_000


def entropic(
    formula: str,
    data: Any,
    *,
    family: Any = "gaussian",
    link: Any = None,
    power: float | None = None,
    weights: Any = None,
    exposure: Any = None,
    offset: Any = None,
    priors: Any = None,
    scale: float | None = None,
    sampler: str = "auto",
    draws: int | None = None,
    seed: int | None = 0,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> EntropicResults:
    """Give credibility premiums for a GLM under any prior (Quijano Xacur and Garrido).

    It finds each class's posterior mean by simulation, and then fits the GLM to those means. So the
    premiums allow for the prior, and still have the form of the GLM.

    Parameters
    ----------
    formula : str
        A GLM's formula, with no random term.
    data, family, link, power, weights, exposure, offset, missing, context
        As in `hglm.fit`. Each row is a class of policies; `hglm.credibility.merge_classes` makes
        such rows. The family may be gaussian, poisson, binomial, gamma, inverse_gaussian, or
        tweedie with a given power.
    priors : dict, optional
        A frozen `scipy.stats` distribution, such as ``norm(0, 1)``, under each coefficient's name,
        and under "scale" for φ. For a joint prior, put a ``multivariate_normal`` under a tuple of
        names, or give one in place of the dict to cover all the coefficients. The default prior is
        uniform: from −20 to 20 for a coefficient, and from 0 to 1,000 for φ.
    scale : float, optional
        The dispersion φ, if it is known.
    sampler : {"auto", "importance", "nuts"}
        How to draw from the posterior. "auto" tries importance sampling. If that sample is not
        reliable, it uses the No-U-Turn sampler (NUTS), which needs the ``nuts`` extra.
    draws : int, optional
        The number of draws. The default is up to 120,000 for importance sampling, and 4,000 for
        NUTS.
    seed : int or None
        The seed of the draws. The same seed gives the same answer.

    Returns
    -------
    EntropicResults
        The premiums and the posterior draws. See `hglm.credibility.EntropicResults`.
    """
    response = _read_family(family, link, power, scale)
    sampler = choose("sampler", sampler, ("auto", "importance", "nuts"))
    draws = None if draws is None else whole_number("draws", draws, 400)
    design = build_design(
        formula,
        data,
        weights=weights,
        exposure=exposure,
        offset=offset,
        missing=missing,
        context=context,
    )
    names = list(design.spec.fixed.names)
    rows = observe(design, response)
    if design.groups or not names:
        raise FormulaError("entropic takes a GLM's formula: fixed effects, and no random term.")
    if rows.y.any():  # With a prior, even a portfolio with no claims has a premium.
        check_counts(design, ResponseSummary.of(design, rows, response), response)
    known = scale if response.has_scale else 1.0
    prior = Priors(priors, names, with_scale=known is None)
    arrays = Data(rows.y, design.fixed, weights=rows.weights, offset=rows.offset)
    problem = Problem.of(arrays, response, scale=known)
    if known is None and len(rows.y) <= len(names):  # A saturated model says nothing about φ.
        guess = (
            prior.single[len(names)].median() if len(names) in prior.single else prior.high[-1] / 2
        )
        problem = replace(problem, scale=float(guess))
    plain = solve(problem, Options())
    if np.isnan(plain.beta).any():
        raise DataError(
            f"The columns {np.array(names)[np.isnan(plain.beta)].tolist()} are aliased."
        )

    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"), blas_threads(1):
        posterior = Posterior(design.fixed.toarray(), rows, response, prior, plain.scale)
        sample = _sample(posterior, plain, names, len(rows.y), sampler, draws, rng)
        x = prior.constrain(sample.z)[0]
        means, batches, tail = _posterior_means(posterior, x[:, : len(names)], sample.weights)
    fault = sample.fault or (
        f"the posterior means have a tail with Pareto k = {tail:.2f}" * (tail > samplers.LARGEST_K)
    )
    if not np.isfinite(means).all():
        raise ModelError(f"The posterior means cannot be computed: {fault}. Use tighter priors.")
    if fault:
        warn(
            f"The sample is not reliable: {fault}. Raise draws=, or use tighter priors.",
            ConvergenceWarning,
        )

    at_means = problem.with_data(y=means[posterior.cell])
    best = solve(replace(at_means, scale=plain.scale), Options())
    premium, glm = (posterior.means(found.beta)[posterior.cell] for found in (best, plain))
    kept = x[_resample(sample.weights, rng)]
    w = np.ones(len(rows.y)) if rows.weights is None else rows.weights
    if known is None:
        few = kept[: max(4_000_000 // len(w), 200)][:2_000]
        known = entropic_scale(
            response, w, premium, posterior.means(few[:, :-1])[:, posterior.cell], few[:, -1], rng
        )
    classes = {"weight": w, "observed": rows.y, "glm": glm, "posterior_mean": means[posterior.cell]}
    classes |= {"mc_error": _error(batches)[posterior.cell], "premium": premium}
    found = Entropic(
        family=response,
        beta=best.beta,
        errors=_error(batches @ _influence(posterior, best).T),
        plain=plain.beta,
        scale=float(known),
        draws=pd.DataFrame(kept, columns=[*names, "scale"][: kept.shape[1]]),
        classes=pd.DataFrame(classes, design.index),
        nobs=len(w),
        sampler=sample.sampler,
        effective=sample.effective,
        pareto_k=sample.pareto_k,
        fault=fault,
    )
    return EntropicResults(found, design.spec, design)


def _read_family(family: Any, link: Any, power: float | None, scale: float | None) -> Family:
    response = make_family(family, link, power)
    if isinstance(response, Extended) or response.free or response.name == "negative_binomial":
        raise ModelError(
            "entropic needs a gaussian, poisson, binomial, gamma or inverse_gaussian family, or "
            "tweedie with its power=."
        )
    if scale is not None and not (
        number(scale, "scale") > 0 and (response.has_scale or scale == 1)
    ):
        raise ModelError("scale= must be positive, and is 1 for Poisson and binomial data.")
    return response


def _sample(
    posterior: Posterior,
    plain: Solution,
    names: list[str],
    n: int,
    sampler: str,
    draws: int | None,
    rng: np.random.Generator,
) -> samplers.Sample:
    prior = posterior.priors
    size = len(posterior.priors.low)
    x = np.append(plain.beta, plain.scale)
    covariance = np.diag(np.full(len(names) + 1, 2 * plain.scale**2 / n))
    covariance[:-1, :-1] = plain.covariance
    loose = np.append(plain.separated, False)[:size]
    if (cut := prior.defaulted & ((x[:size] < prior.low) | (x[:size] > prior.high) | loose)).any():
        warn(
            f"The data put {np.array([*names, 'scale'])[:size][cut].tolist()} beyond the default "
            "uniform prior, whose bound then decides the answer. Give priors=.",
            DataWarning,
        )
    # A separated estimate is far out and has a huge error, so the search could not leave it.
    x = np.where(loose, 0.0, x[:size])
    covariance = covariance[:size, :size] * np.outer(~loose, ~loose) + np.diag(1.0 * loose)
    centre, root = posterior.laplace(x, covariance)

    def whole(count: float) -> int:
        return 2 * samplers.BATCHES * int(np.ceil(count / (2 * samplers.BATCHES)))

    if sampler != "nuts":
        count = whole(draws or np.clip(5e7 / len(posterior.y), 10_000, 120_000))
        sample = samplers.importance(posterior, centre, root, count, rng)
        if not sample.fault or sampler == "importance":
            return sample
        if importlib.util.find_spec("mici") is None:
            return replace(sample, fault=f"{sample.fault}, and the 'nuts' extra is not installed")
    return samplers.nuts(posterior, centre, root, whole(draws or 4_000), rng)


def _posterior_means(
    posterior: Posterior, beta: Floats, weights: Floats
) -> tuple[Floats, Floats, float]:
    """Give the cells' means, each batch's share of their error, and the tail of their sum."""
    sums = np.zeros((samplers.BATCHES, len(posterior.y)))
    relative = np.zeros(len(beta))
    typical = np.abs(posterior.means(weights @ np.where(weights[:, None] > 0, beta, 0.0))) + 1e-300
    for total, own in zip(sums, np.split(np.arange(len(beta)), samplers.BATCHES), strict=True):
        own = own[weights[own] > 0]
        for run in posterior.chunks(len(own)):
            means = posterior.means(beta[own[run]])
            total += weights[own[run]] @ means
            relative[own[run]] = np.abs(means) @ (1 / typical)
    mean = sums.sum(axis=0)
    errors = sums - np.outer(weights.reshape(samplers.BATCHES, -1).sum(axis=1), mean)
    return mean, errors, samplers.pareto_k(weights * relative)


def _error(batches: Floats) -> Floats:
    return np.sqrt(np.square(batches).sum(axis=0) * len(batches) / (len(batches) - 1))


def _influence(posterior: Posterior, best: Solution) -> Floats:
    """Give the derivative of the GLM's coefficients in the cells' responses."""
    family = posterior.family
    eta = posterior.design @ best.beta + posterior.offset
    slope = family.link.derivatives(eta)[0] / family.variance(family.link.inverse(eta))
    return best.covariance @ posterior.design.T * (posterior.weights * slope / best.scale)


def _resample(weights: Floats, rng: np.random.Generator) -> Any:
    """Pick equally weighted draws by systematic resampling, in random order."""
    count = min(_KEPT_DRAWS, len(weights))
    picks = np.searchsorted(np.cumsum(weights), (np.arange(count) + rng.random()) / count)
    return rng.permutation(np.minimum(picks, len(weights) - 1))
