"""Starting values, from moment estimates that treat each level by itself."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hglm._typing import Floats
from hglm.errors import DataError, ModelError
from hglm.families import Family
from hglm.linalg.expansion import Expansion
from hglm.solver.h_likelihood import HLikelihood
from hglm.solver.mode import find_mode
from hglm.solver.parameters import Parameters
from hglm.solver.problem import Problem
from hglm.solver.rows import Layout, Response
from hglm.terms.penalty import Penalty
from hglm.terms.prior import Prior

# Rounds of a mode and new moments. They end once no log variance moves by more than a step of the
# search could, which is usually after the first.
_MOST_ROUNDS = 6
_SETTLED = 1.5
# Each small fixed-point iteration here gains a digit a step, and a start needs few.
_FEW_STEPS = 3
# The first guess at the terms' total variance, where η has no units: relativities of 0.4 to 2.7.
_USUAL_VARIANCE = 0.25
# The flat fit's scores raise a first guess by no more than this, as one wild level could rule them.
_MOST_RISE = 8.0
# A variance starts at no less than this share of the sampling variance, clear of its bound.
_LEAST_SHARE = 1 / 20
# β's prior has this share of the data's information, within limits that give it a standard
# deviation of 10³ to 10⁵ in η.
_PRIOR_SHARE = 1e-12
_PRIOR_LIMITS = (1e-10, 1e-6)
# A mean log odds of an extra zero, of under 1%.
_FEW_ZEROS = -5.0


class Start(NamedTuple):
    """The h-likelihood, θ's parametrisation and first value, and coefficients near their mode."""

    h: HLikelihood
    parameters: Parameters
    coef: Floats


def start(problem: Problem, layout: Layout) -> Start:
    """Begin from the overall mean, and alternate rough modes with moment estimates."""
    family = problem.family
    if family.easier:
        return _from_easier(problem, layout, family.easier)
    unit = layout.rows.parameter_unit(family)
    if family.free:
        family = family.at_search_point(family.search_box(unit)[:, 0], unit)
    beta = layout.nearest_beta(layout.rows.products_with_flat_predictor(family))
    coef = np.append(np.zeros(layout.n_random), beta)
    response, data = _flat_fit(problem, layout, family, coef)

    h = HLikelihood(layout, problem.priors, beta)
    weights = h.diagonal(data)
    squared_sizes = layout.exponential_entries[h.q :] ** 2
    if (exponential := squared_sizes > 0).any():
        information = (weights[h.q :][exponential] / squared_sizes[exponential]).max()
        h.beta_precision = np.clip(_PRIOR_SHARE * information, *_PRIOR_LIMITS) * squared_sizes
    by_term = _by_term(weights, problem.priors, h)
    sampling_variances = [_sampling_variance(own) for own in by_term]
    variances = _first_variances(problem, h, by_term, sampling_variances)
    # A free φ has taken up the levels' variation in the flat fit. And the iterative solver's
    # gradient is too noisy near λ = 0 for a start that may lie there.
    if problem.scale is not None and h.exact:
        flat_scores = _by_term(data.gradient, problem.priors, h)
        variances = [*map(_refined, variances, flat_scores, by_term, sampling_variances)]

    def parameters() -> Parameters:
        guesses = zip(problem.priors, variances, sampling_variances, strict=True)
        priors = tuple(prior.calibrated(variance, noise) for prior, variance, noise in guesses)
        penalty = problem.penalty and problem.penalty.among(layout.kept).calibrated(weights[h.q :])
        return _parameters(problem, family, response.log_scale, priors, unit, penalty)

    for _ in range(_MOST_ROUNDS):
        current = parameters()
        # A tenth of a standard error in each effect is near enough.
        mode = find_mode(h, coef, current.dispersions(current.start), True, 1.0 + 0.01 * h.q)
        if mode is None:
            break
        coef = mode.coef
        weights = np.maximum(h.diagonal(mode.data), 1e-12 * weights)
        scale_change = 0.0
        if problem.scale is None and family.has_deviance:
            shrunk = np.append(np.arange(h.q), h.penalised)
            credibility = weights[shrunk] / (weights[shrunk] + mode.prior.curvature[shrunk])
            fitted_df = h.size - len(shrunk) + float(credibility.sum())
            scale_change = _scale_change(layout, mode.data, response, fitted_df)
            response = replace(response, log_scale=response.log_scale + scale_change)
        # Each level's score as if its effect were zero, and its weight, both at the new φ.
        scores = (mode.data.gradient + weights * coef) * np.exp(-scale_change)
        weights = weights * np.exp(-scale_change)
        moves = [abs(scale_change)]
        levels = (_by_term(x, problem.priors, h) for x in (scores, weights))
        for k, (own_scores, own_weights) in enumerate(zip(*levels, strict=True)):
            noise = sampling_variances[k] = _sampling_variance(own_weights)
            new = _moment_variance(own_scores, own_weights, variances[k])
            new = np.maximum(new, _LEAST_SHARE * noise)
            moves.append(np.abs(np.log((new + noise) / (variances[k] + noise))).max())
            variances[k] = new
        # With smooths, the search of the working model goes on from here without passes.
        if max(moves) < _SETTLED or (problem.penalty and h.exact and abs(scale_change) < _SETTLED):
            break
    return Start(h, parameters(), _with_some_zeros(h, family, coef))


def _with_some_zeros(h: HLikelihood, family: Family, coef: Floats) -> Floats:
    """Go back to the flat ζ if the joint mode has no extra zeros, since p_v has no slope there."""
    if not family.is_mixture:
        return coef
    second = h.layout.in_second
    sums, n_rows = h.rows.column_sums()
    if sums[second] @ coef[second] / n_rows > _FEW_ZEROS:
        return coef
    return np.where(second, np.append(np.zeros(h.q), h.beta_centre), coef)


def _flat_fit(
    problem: Problem, layout: Layout, family: Family, coef: Floats
) -> tuple[Response, Expansion]:
    """Give a first φ, with all variation left to the residual, and the data's expansion at it."""
    response = Response(family, 0.0 if problem.scale is None else float(np.log(problem.scale)))
    data = layout.rows.expand(coef, response, "expected")
    if not np.isfinite(data.value):
        raise ModelError(
            f"No starting values keep every mean in the range of the {family.name} family under "
            f"the {family.link.name} link. Add an intercept, check the offset, or use another link."
        )
    if problem.scale is not None or not family.has_deviance:
        return response, data
    if not -data.value > 0:
        raise DataError("The response does not vary, so its dispersion cannot be estimated.")
    mean_deviance = -2 * data.value / problem.n_records
    response = replace(response, log_scale=float(np.log(mean_deviance)))
    data = data * response.precision
    for _ in range(_FEW_STEPS):
        change = _scale_change(layout, data, response, int((~layout.penalised).sum()))
        response = replace(response, log_scale=response.log_scale + change)
        data = data * np.exp(-change)
    return response, data


def _first_variances(
    problem: Problem, h: HLikelihood, weights: list[Floats], sampling_variances: list[Floats]
) -> list[Floats]:
    """Share a usual variance among the terms; where η has units, that of a row."""
    variances = []
    for own, span, noise in zip(weights, h.spans, sampling_variances, strict=True):
        if h.layout.exponential_entries[span].any():
            sizes = h.layout.largest_entries[span].reshape(len(own), -1).max(axis=1)
            usual = _USUAL_VARIANCE / sizes**2
        else:
            usual = problem.n_records / own.sum(axis=1)
        variances.append(np.maximum(usual / len(weights), _LEAST_SHARE * noise))
    return variances


def _refined(guess: Floats, scores: Floats, weights: Floats, noise: Floats) -> Floats:
    """Move a term's first variances to their moment estimates, which often saves a round."""
    seen = np.fmin(_moment_variance(scores, weights, guess), _MOST_RISE * guess)
    return np.maximum(seen, _LEAST_SHARE * noise)


def _from_easier(problem: Problem, layout: Layout, easier: Family) -> Start:
    """Start from another family's effects, and then settle this one's mode and φ."""
    h, found, coef = start(replace(problem, family=easier, scale=None, slopes=None), layout)
    rows = layout.rows
    # The deviance would be ruled by a few rows, so φ first keeps a typical level's precision.
    before = h.diagonal(rows.expand(coef, Response(easier, found.log_scale), "expected"))
    after = h.diagonal(rows.expand(coef, Response(problem.family, 0.0), "expected"))
    ratios = after[before > 0] / before[before > 0]
    log_scale = float(np.log(problem.scale or np.median(ratios)))
    priors = []
    levels = (_by_term(x, found.priors, h) for x in (coef, before))
    for prior, effects, weights in zip(found.priors, *levels, strict=True):
        noise = _sampling_variance(weights)
        variance = np.square(effects).mean(axis=1) + _LEAST_SHARE * noise
        priors.append(prior.calibrated(variance, noise))
    unit = rows.parameter_unit(problem.family)
    parameters = _parameters(problem, problem.family, log_scale, tuple(priors), unit, found.penalty)
    for _ in range(_FEW_STEPS):
        if (
            mode := find_mode(h, coef, parameters.dispersions(parameters.start), True, 0.1)
        ) is None:
            break
        coef = mode.coef
        if problem.scale is None and problem.family.has_deviance:
            # One wild row must not raise φ by more than a step of the search would.
            change = min(np.log(-2 * mode.data.value / problem.n_records), 2.0)
            parameters = replace(parameters, log_scale=parameters.log_scale + change)
    return Start(h, parameters, coef)


def _parameters(
    problem: Problem,
    family: Family,
    log_scale: float,
    priors: tuple[Prior, ...],
    unit: float,
    penalty: Penalty | None,
) -> Parameters:
    return Parameters(
        family=family,
        log_scale=log_scale,
        free_scale=problem.scale is None,
        priors=priors,
        scale_formula=problem.outline.dispersion if problem.slopes is None else None,
        family_unit=unit,
        known_slopes=problem.slopes or (),
        penalty=penalty,
        least_log_scale=float(np.log(problem.least_scale)) if problem.least_scale else -np.inf,
    )


def _by_term(x: Floats, priors: tuple[Prior, ...], h: HLikelihood) -> list[Floats]:
    """Split a vector over the coefficients into a (width, levels) array for each term."""
    return [x[span].reshape(prior.width, -1) for prior, span in zip(priors, h.spans, strict=True)]


def _sampling_variance(weights: Floats) -> Floats:
    """Give the sampling variance of the levels that carry most of the information."""
    return weights.sum(axis=1) / np.square(weights).sum(axis=1)


def _moment_variance(scores: Floats, weights: Floats, variance: Floats) -> Floats:
    """Estimate λ by Fisher scoring, as if each score / weight were N(0, λ + 1 / weight)."""
    excess = scores**2 - weights
    squared_weights = weights**2
    for _ in range(_FEW_STEPS):
        shrinkage = 1 / np.square(1 + variance[:, None] * weights)
        variance = (excess * shrinkage).sum(axis=1) / (squared_weights * shrinkage).sum(axis=1)
        variance = np.maximum(variance, 0.0)
    return variance


def _scale_change(layout: Layout, data: Expansion, response: Response, fitted_df: float) -> float:
    """Give the change in log φ that matches the deviance to its degrees of freedom.

    A rough mode may seem to fit every row, so a fifth of them always counts, and φ moves by at most
    e⁸.
    """
    half_expected = -layout.rows.normaliser(response).first[0, 0]
    half_df = max(half_expected - fitted_df / 2, half_expected / 5)
    if not half_df > 0:
        return 0.0
    return float(np.clip(np.log(max(-data.value, 1e-300) / half_df), -8, 8))
