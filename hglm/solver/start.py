"""Starting values, from moment estimates that treat each level by itself."""

from dataclasses import replace

import numpy as np

from hglm._typing import Floats
from hglm.errors import DataError, ModelError
from hglm.families import Family
from hglm.solver.block import Response
from hglm.solver.expansion import Expansion
from hglm.solver.layout import Layout
from hglm.solver.likelihood import HLikelihood
from hglm.solver.parameters import Parameters
from hglm.solver.priors import Prior
from hglm.solver.problem import Problem

_MOST_ROUNDS = 6
# The first guess at a term's variance, where η has no units.
_USUAL_VARIANCE = 0.25


def start(problem: Problem, layout: Layout) -> tuple[HLikelihood, Parameters, Floats]:
    """Set up h; give it with the parametrisation of θ, and coefficients near their mode."""
    family, rows, q = problem.family, layout.rows, layout.n_random
    if family.easier:
        return _from_easier(problem, layout, family.easier)
    mean = rows.unit(family)
    if family.free:
        family = replace(family.at(family.search(mean)[0], mean), free=True)
    beta = layout.nearest_beta(rows.flat_target(family))
    coef = np.append(np.zeros(q), beta)
    free = problem.scale is None
    response = Response(family, 0.0 if problem.scale is None else float(np.log(problem.scale)))
    data = rows.expand(coef, response, "expected")
    if not np.isfinite(data.value):
        raise ModelError(
            f"No starting values keep every mean in the range of the {family.name} family under "
            f"the {family.link.name} link. Add an intercept, check the offset, or use another link."
        )
    if free:
        if not -data.value > 0:
            raise DataError("The response does not vary, so its dispersion cannot be estimated.")
        response = replace(response, log_scale=float(np.log(-2 * data.value / rows.n_records)))
        data = data * np.exp(-response.log_scale)
        for _ in range(3):
            change = _scale_change(layout, data, response, len(beta))
            response = replace(response, log_scale=response.log_scale + change)
            data = data * np.exp(-change)

    priors = tuple(term.prior for term in problem.terms)
    h = HLikelihood(layout, priors, beta, np.zeros_like(beta))
    weights = h.diagonal(data)
    if family.link.unitless and len(beta):
        total = (weights[q:] / layout.reach[q:] ** 2).max()
        h.ridge = np.clip(1e-12 * total, 1e-10, 1e-6) * layout.reach[q:] ** 2
    noises = [_noise(w) for w in _by_column(weights, priors, h)]
    guesses = []
    for w, span, noise in zip(_by_column(weights, priors, h), h.spans, noises, strict=True):
        reach = layout.reach[span].reshape(len(w), -1).max(axis=1)
        usual = (
            _USUAL_VARIANCE / reach**2 if family.link.unitless else rows.n_records / w.sum(axis=1)
        )
        guesses.append(np.maximum(usual / len(priors), noise / 20))

    def parameters() -> Parameters:
        calibrated = (p.calibrated(g, n) for p, g, n in zip(priors, guesses, noises, strict=True))
        return _parameters(problem, family, response.log_scale, tuple(calibrated), mean)

    for _ in range(_MOST_ROUNDS):
        current = parameters()
        mode = h.mode(coef, current.at(current.box[:, 0]), joint=True, tol=1.0 + 0.01 * q)
        if mode is None:
            break
        coef, weights = mode.coef, np.maximum(h.diagonal(mode.data), 1e-12 * weights)
        change = 0.0
        if free:
            own = mode.prior.curvature[:q]
            used = len(beta) + float((weights[:q] / (weights[:q] + own)).sum())
            change = _scale_change(layout, mode.data, response, used)
            response = replace(response, log_scale=response.log_scale + change)
        scores = (mode.data.gradient + weights * coef) * np.exp(-change)
        weights = weights * np.exp(-change)
        moves = [abs(change)]
        columns = zip(_by_column(scores, priors, h), _by_column(weights, priors, h), strict=True)
        for k, (score, w) in enumerate(columns):
            noises[k] = _noise(w)
            new = np.maximum(_moment_variance(score, w, guesses[k]), noises[k] / 20)
            moves.append(np.abs(np.log((new + noises[k]) / (guesses[k] + noises[k]))).max())
            guesses[k] = new
        if max(moves) < 1.5:
            break
    return h, parameters(), coef


def _from_easier(
    problem: Problem, layout: Layout, easier: Family
) -> tuple[HLikelihood, Parameters, Floats]:
    """Start from another family's effects, and then settle this one's mode and φ."""
    h, found, coef = start(replace(problem, family=easier, scale=None, slopes=None), layout)
    rows, free = layout.rows, problem.scale is None
    # The deviance would be ruled by a few rows, so φ first keeps a typical level's precision.
    before = h.diagonal(rows.expand(coef, Response(easier, found.log_scale), "expected"))
    after = h.diagonal(rows.expand(coef, Response(problem.family, 0.0), "expected"))
    ratios = after[before > 0] / before[before > 0]
    log_scale = float(np.log(problem.scale or np.median(ratios)))
    noises = map(_noise, _by_column(before, found.priors, h))
    priors = tuple(
        prior.calibrated(np.square(v).mean(axis=1) + noise / 20, noise)
        for prior, v, noise in zip(
            found.priors, _by_column(coef, found.priors, h), noises, strict=True
        )
    )
    parameters = _parameters(problem, problem.family, log_scale, priors, rows.unit(problem.family))
    for _ in range(3):
        if (mode := h.mode(coef, parameters.at(parameters.box[:, 0]), joint=True, tol=0.1)) is None:
            break
        coef, change = mode.coef, free * np.log(-2 * mode.data.value / problem.n_records)
        parameters = replace(parameters, log_scale=parameters.log_scale + min(change, 2.0))
    return h, parameters, coef


def _parameters(
    problem: Problem, family: Family, log_scale: float, priors: tuple[Prior, ...], unit: float
) -> Parameters:
    formula = problem.dispersion if problem.slopes is None else None
    free = problem.scale is None
    return Parameters(family, log_scale, free, priors, formula, unit, problem.slopes or ())


def _by_column(x: Floats, priors: tuple[Prior, ...], h: HLikelihood) -> list[Floats]:
    """Split a vector over the coefficients into a (width, levels) array for each term."""
    return [x[span].reshape(p.width, -1) for p, span in zip(priors, h.spans, strict=True)]


def _noise(weights: Floats) -> Floats:
    """Give the sampling variance of the levels that carry most of the information."""
    return weights.sum(axis=1) / np.square(weights).sum(axis=1)


def _moment_variance(scores: Floats, weights: Floats, variance: Floats) -> Floats:
    """Estimate λ by Fisher scoring, as if each score / weight were N(0, λ + 1 / weight)."""
    excess, squares = scores**2 - weights, weights**2
    for _ in range(3):
        shrinkage = 1 / np.square(1 + variance[:, None] * weights)
        variance = (excess * shrinkage).sum(axis=1) / (squares * shrinkage).sum(axis=1)
        variance = np.maximum(variance, 0.0)
    return variance


def _scale_change(layout: Layout, data: Expansion, response: Response, used: float) -> float:
    """Give the change in log φ that matches the deviance to its degrees of freedom."""
    expected = -layout.rows.normaliser(response).slopes[0, 0]
    left = max(expected - used / 2, expected / 5)
    return float(np.clip(np.log(max(-data.value, 1e-300) / left), -8, 8)) if left > 0 else 0.0
