"""Draws from a posterior: by importance sampling, or by NUTS where that is not good enough."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from scipy import special

from hglm._typing import Floats
from hglm.credibility.bayes.posterior import Posterior
from hglm.errors import require

# Monte Carlo errors come from the scatter between this many runs of draws.
BATCHES = 40
# Above this Pareto shape of the weights' tail, importance sampling converges too slowly to trust.
LARGEST_K = 0.7
# Effective draws that put a mean's Monte Carlo error at 5% of the posterior standard deviation.
_LEAST_EFFECTIVE = 400
# The proposal's tails must be heavier than those of a nearly normal posterior.
_PROPOSAL_DF = 10
# Enough to estimate the proposal's mean and covariance for some dozens of coefficients.
_PILOT_DRAWS = 4_000
# R-hat needs several chains to compare.
_CHAINS = 4


@dataclass(frozen=True)
class Sample:
    """Draws of z with weights that add up to one. `fault` says why not to trust them, if so."""

    sampler: str
    z: Floats
    weights: Floats
    effective: float
    pareto_k: float
    fault: str


def pareto_k(values: Floats) -> float:
    """Estimate the shape of the upper tail. From 0.7 on, a mean of the values is unreliable."""
    tail = np.sort(values)[-int(3 * len(values) ** 0.5) - 1 :]
    excess = tail[1:] - tail[0]
    if not np.isfinite(excess).all() or not np.median(excess) > 0:
        return -np.inf if tail[0] == tail[-1] > 0 else np.inf
    return float(scipy.stats.genpareto.fit(excess / np.median(excess), 0.1, floc=0)[0])


def importance(
    posterior: Posterior, centre: Floats, root: Floats, count: int, rng: np.random.Generator
) -> Sample:
    """Weigh draws from a multivariate t at the mode, after a pilot run has adjusted it."""

    def draw(count: int) -> tuple[Floats, Floats]:
        unmirrored = rng.standard_normal((count // 2, len(centre)))
        unmirrored *= np.sqrt(_PROPOSAL_DF / rng.chisquare(_PROPOSAL_DF, (len(unmirrored), 1)))
        # Mirrored pairs cancel most of the error in a mean.
        u = np.stack([unmirrored, -unmirrored], axis=1).reshape(-1, len(centre))
        proposal = -(_PROPOSAL_DF + len(centre)) / 2 * np.log1p((u * u).sum(axis=1) / _PROPOSAL_DF)
        return u, np.nan_to_num(special.softmax(posterior.logpdf(centre + u @ root.T) - proposal))

    u, weights = draw(_PILOT_DRAWS)
    if 0 < weights @ weights < 1 / (30 * len(centre)):
        centre = centre + root @ (weights @ u)
        root = root @ np.linalg.cholesky(np.atleast_2d(np.cov(u.T, aweights=weights)))
    u, weights = draw(count)
    effective = 1 / (float(weights @ weights) or np.inf)
    k = pareto_k(weights)
    poor = k > LARGEST_K or effective < _LEAST_EFFECTIVE
    fault = f"importance sampling has Pareto k = {k:.2f} and {effective:,.0f} effective draws"
    return Sample("importance", centre + u @ root.T, weights, effective, k, fault * poor)


def nuts(
    posterior: Posterior, centre: Floats, root: Floats, count: int, rng: np.random.Generator
) -> Sample:
    """Run chains of mici's no-U-turn sampler, in coordinates whitened at the mode."""
    mici = require("mici", "nuts")
    single = _tabulated(posterior, centre, np.linalg.norm(root, axis=1))

    def minus(u: Floats) -> tuple[Any, float]:
        value, gradient = posterior.with_gradient(centre + root @ u, single)
        return -gradient @ root, -value

    system = mici.systems.EuclideanMetricSystem(lambda u: minus(u)[1], grad_neg_log_dens=minus)
    sampler = mici.samplers.DynamicMultinomialHMC(
        system, mici.integrators.LeapfrogIntegrator(system), rng
    )
    adapters = [
        mici.adapters.DualAveragingStepSizeAdapter(0.9),
        mici.adapters.OnlineVarianceMetricAdapter(),
    ]
    starts = list(0.3 * rng.standard_normal((_CHAINS, len(centre))))
    logger = logging.getLogger("mici")
    level = logger.level
    logger.setLevel(logging.ERROR)  # It would print each divergence; they are counted below.
    try:
        _, traces, statistics = sampler.sample_chains(
            300, count // _CHAINS, starts, adapters=adapters, display_progress=False
        )
    finally:
        logger.setLevel(level)
    u = np.concatenate(traces["pos"])
    variance = u.var(axis=0)
    between = [
        u.reshape(k, -1, len(centre)).mean(axis=1).var(axis=0, ddof=1)
        for k in (BATCHES, 2 * _CHAINS)
    ]
    effective = float(min(np.min(BATCHES * variance / between[0]), len(u)))
    r_hat = float(np.sqrt(np.max(variance / np.maximum(variance - between[1], 1e-300))))
    divergent = int(np.sum(statistics["diverging"]))
    poor = not (effective >= _LEAST_EFFECTIVE and r_hat <= 1.02 and divergent <= len(u) / 1000)
    fault = f"NUTS has R-hat {r_hat:.3f}, {effective:,.0f} effective draws, {divergent} divergences"
    return Sample(
        "nuts", centre + u @ root.T, np.full(len(u), 1 / len(u)), effective, np.nan, fault * poor
    )


def _tabulated(
    posterior: Posterior, centre: Floats, spread: Floats
) -> Callable[[Floats], tuple[Floats, Floats]]:
    """Interpolate the priors linearly on a fine grid: SciPy's are too slow to call at each step."""
    places = list(posterior.priors.single)
    grid, step = np.linspace(-8, 8, 8001, retstep=True)
    knots = centre + np.outer(np.sinh(grid), spread)
    values = np.nan_to_num(posterior.single_priors(knots), nan=-1e30, neginf=-1e30)
    own = np.arange(len(places))

    def single(z: Floats) -> tuple[Floats, Floats]:
        position = (np.arcsinh((z - centre) / spread)[places] - grid[0]) / step
        k = np.fmin(np.fmax(position, 0), len(grid) - 2).astype(int)
        left, right = values[own, k], values[own, k + 1]
        slope = (right - left) / (knots[k + 1, places] - knots[k, places])
        return left + slope * (z[places] - knots[k, places]), slope

    return single
