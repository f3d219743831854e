"""Draws of effects and responses from a fitted model."""

from dataclasses import replace

import numpy as np

from hglm._typing import Floats
from hglm.errors import ModelError
from hglm.estimates import Estimates, FittedTerm
from hglm.families import Normal
from hglm.formula import Design
from hglm.results.prediction import fixed_part, gather, row_precision
from hglm.solver import Problem
from hglm.solver.markov import Markov
from hglm.solver.priors import Prior


def draw_rates(
    estimates: Estimates, design: Design, problem: Problem, fresh: bool, rng: np.random.Generator
) -> Floats:
    """Draw the solver's response for each fitted row, with fresh effects or the fitted ones."""
    eta = fixed_part(estimates, replace(design, offset=problem.offset))
    first = 0
    for term, spec, rows in zip(estimates.terms, design.spec.groups, design.groups, strict=True):
        effects = _draw_effects(term, problem.terms[first].prior, rng) if fresh else term.modes
        eta += gather(effects, rows)
        first += len(spec.blocks)
    family = estimates.family
    with np.errstate(all="ignore"):
        mean = estimates.loaded(family.link.inverse(eta))
        if not np.isfinite(family.kernel(mean, mean)).all():
            raise ModelError(
                f"Some simulated means are outside the range of the {family.name} family."
            )
    return family.sample(rng, mean, row_precision(estimates, design, problem.weights))


def _draw_effects(term: FittedTerm, prior: Prior, rng: np.random.Generator) -> Floats:
    noise, variance = rng.standard_normal(term.modes.shape), term.covariance[0, 0]
    if isinstance(prior, Markov):
        entries, _ = prior.precision.entries(np.nan_to_num(term.rho or 0.0))
        factor = prior.precision.factorise(entries)
        assert factor is not None
        return np.sqrt(variance) * factor.backward(noise[0])[None]
    if term.order:  # A walk has no distribution for its level and trend, so these stay as fitted.
        walk = np.sqrt(variance) * noise[0].cumsum()
        walk = walk if term.order == 1 else walk.cumsum()
        basis = np.linalg.qr(np.vander(np.linspace(-1, 1, len(walk)), term.order))[0]
        return (walk + basis @ (basis.T @ (term.modes[0] - walk)))[None]
    if isinstance(term.distribution, Normal) and term.variances is None:
        values, vectors = np.linalg.eigh(term.covariance)
        return vectors * np.sqrt(np.maximum(values, 0.0)) @ noise
    if variance == 0:
        return np.zeros_like(noise)
    alpha = 1 / (np.full(noise.size, variance) if term.variances is None else term.variances)
    return term.distribution.ppf(rng.uniform(1e-16, 1, noise.size), alpha)[None]
