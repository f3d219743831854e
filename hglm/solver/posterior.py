"""The distribution that a prediction takes for each level's effects: equation (19).

A row's η is taken as normal, with a mean and a variance that add up over its terms. So under a log
link the posterior mean of the response is a product of one relativity for each term.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hglm._typing import Floats
from hglm.families.links import Link
from hglm.solver.adjusted_profiles import logdet_gradients
from hglm.solver.corrections.base import LevelMoments, Moments
from hglm.solver.criterion import Criterion
from hglm.solver.h_likelihood import HLikelihood, TraceWeights
from hglm.solver.local import LocalProfiles
from hglm.solver.mode import Mode
from hglm.solver.parameters import Dispersions
from hglm.solver.rows import Records, Response

# Under a log link one step matches a total. Under the logit, two leave four digits.
_LOGIT_STEPS = 2
# The step in η of the difference that gives a mean's slope.
_SLOPE_STEP = 1e-3


@dataclass(frozen=True)
class Predictive:
    """What predictions use.

    Attributes
    ----------
    coef : (q + p,) array
        The means of the effects, and β.
    blocks : list of (levels, width, width) arrays
        For each term, each level's share of the covariance. An intercept's may be negative.
    variance_weights : array
        The same as weights on the entries of a cross-product, which give a row its variance.
    moments : Moments
        The posterior that all this was made from.
    """

    coef: Floats
    blocks: list[Floats]
    variance_weights: Floats
    moments: Moments


def posterior_moments(
    h: HLikelihood, mode: Mode, dispersions: Dispersions, levels: LevelMoments | None
) -> Moments:
    """Give equation (19), E v = v + H_vv⁻¹ ∂p_v/∂v + d, with H_vv⁻¹ as the covariance.

    d is the mean less the mode of each effect that a correction integrates by itself, from
    `levels`. The variance of such an effect gains what the correction found beyond 1 / H_jj.
    """
    covariance = h.trace_weights(mode.hessian, whole=False)
    levels = levels or LevelMoments.zeros(h.size)
    not_integrated = h.less_diagonals(covariance, levels.laplace)
    (logdet_gradient,) = logdet_gradients(h, mode, dispersions, [not_integrated])
    shifts = mode.hessian.eliminate(levels.gradient - logdet_gradient / 2)[0]
    farthest = _farthest_shifts(h, mode, covariance.on_prior[: h.size])
    shifts = np.clip(shifts, -farthest, farthest)
    return Moments(
        coef=mode.coef + shifts + levels.shifts,
        covariance=h.less_diagonals(covariance, levels.widening.times(-1)),
        log_mean_excess=levels.log_mean_excess,
        data_gradient=levels.data_gradient,
    )


def _farthest_shifts(h: HLikelihood, mode: Mode, variances: Floats) -> Floats:
    """Give how far each effect's mean can be from the joint mode.

    No distribution with one peak has its mean farther from it than √3 standard deviations. But an
    effect's peak moves too, by H_ij / H_jj of the shift of each effect that shares its rows. For a
    parent of many children that can be many times its own standard deviation.
    """
    own = np.sqrt(3 * variances)
    left, right = h.layout.entries.coded
    between = (np.minimum(left, right) >= 0) & (np.maximum(left, right) < h.q) & (left != right)
    weights = np.abs(mode.data.curvature[: len(left)][between])
    left, right = left[between], right[between]
    pulls = np.bincount(left, weights * own[right], h.size)
    pulls = pulls + np.bincount(right, weights * own[left], h.size)
    return own + np.divide(pulls, h.whole_diagonal(mode), np.zeros(h.size), where=pulls > 0)


def predictive(criterion: Criterion, local: LocalProfiles) -> Predictive:
    """Share the posterior out among the levels."""
    h = criterion.h
    parameters = criterion.parameters
    moments = local.correction.moments()
    has_thin_levels = moments is not None
    if not isinstance(moments, Moments):
        moments = posterior_moments(h, local.mode, local.dispersions, moments)
    response = local.dispersions.response
    link = response.family.link
    terms = parameters.by_term(local.theta)
    present = [k for k, (prior, own) in enumerate(terms) if prior.describe(own).present.any()]
    of_second = [k for k in present if k >= h.layout.n_first_terms]
    present = [k for k in present if k not in of_second]
    present.sort(key=lambda k: parameters.priors[k].n_levels)

    intercepts = [k for k in present if k in h.layout.intercepts]
    taken_over = _taken_over(criterion, present, intercepts) if link.name == "log" else []

    blocks = []
    for k, (prior, places) in enumerate(zip(parameters.priors, h.prior_places, strict=True)):
        block = prior.level_covariances(moments.covariance.on_prior[places])
        unused = k in taken_over or link.name == "identity" or k not in present
        blocks.append(np.zeros_like(block) if unused and k not in of_second else block)
    family = response.family
    second_is_log = family.predicts_dispersion
    is_log = np.where(h.layout.in_second, second_is_log, link.name == "log")
    coef = moments.coef + moments.log_mean_excess * is_log
    found = Predictive(coef, blocks, _entry_weights(h, blocks), moments)

    several = len(present) > 1 or any(parameters.priors[k].width > 1 for k in present)
    for k in intercepts if several and link.name != "identity" else ():
        covered = present if k == intercepts[-1] else present[: present.index(k) + 1]
        found = _with_shared_variance(h, response, found, moments.covariance, k, covered)
    if not (intercepts and has_thin_levels and response.family.canonical and link.unitless):
        return found
    # If β maximises p_v and has an intercept, the exact means add up to the observed total.
    if moments.data_gradient is not None or (criterion.n_beta and h.layout.constant() is not None):
        return _matched(h, response, found, intercepts[-1], moments.data_gradient)
    return found


def _taken_over(criterion: Criterion, present: list[int], intercepts: list[int]) -> list[int]:
    """List the terms with numeric slopes whose variance an intercept takes over, on average.

    A slope's variance is largely cancelled by its covariance with its level's intercept, and with
    other terms' slopes. Blocks hold no covariance between terms, so numeric slopes keep their own
    only if they are all in one term that has an intercept, or if no term has an intercept.
    """
    layout = criterion.h.layout
    with_slopes = []
    for k in present:
        width = criterion.parameters.priors[k].width
        one_level_a_row = len(layout.slots[k]) == width
        if one_level_a_row and (width > 1 or k not in intercepts) and k not in layout.dummies:
            with_slopes.append(k)
    is_whole = len(with_slopes) == 1 and with_slopes[0] in intercepts
    return [] if is_whole or not intercepts else with_slopes


def _with_shared_variance(
    h: HLikelihood,
    response: Response,
    found: Predictive,
    covariance: TraceWeights,
    term: int,
    covered: list[int],
) -> Predictive:
    """Give each level of a term the variance that its rows' `covered` terms still lack, on average.

    That is mostly twice the covariance with coarser terms. For nested terms it is exact.
    """
    inside = np.zeros(h.size + 1, dtype=bool)  # The last serves the index −1.
    for k in covered:
        inside[h.spans[k]] = True
    left, right = h.layout.entries.coded
    lacking = (covariance.on_data - found.variance_weights) * (inside[left] & inside[right])
    summand = partial(_lacking_variance, response.family.link)
    weighted, weights = _sum_by_level(h, response, found, term, lacking, summand)
    blocks = [block.copy() for block in found.blocks]
    blocks[term][:, 0, 0] += np.divide(weighted, weights, np.zeros_like(weights), where=weights > 0)
    return replace(found, blocks=blocks, variance_weights=_entry_weights(h, blocks))


def _lacking_variance(link: Link, records: Records) -> list[Floats]:
    weights = records.weights * np.abs(link.derivatives(records.products[0] + records.offset)[0])
    return [weights * records.forms[0], weights]


def _matched(
    h: HLikelihood, response: Response, found: Predictive, term: int, data_gradient: Floats | None
) -> Predictive:
    """Move a term's intercepts until the predictions have the totals of the exact posterior means.

    Under a canonical link a level's total is Σ w y / φ less the mean of its data's gradient. Where
    that is not known, all levels move as one, to the observed total.
    """
    link = response.family.link
    start = h.spans[term].start
    intercepts = slice(start, start + len(found.blocks[term]))
    for _ in range(1 if link.name == "log" else _LOGIT_STEPS):
        sums = _sum_by_level(
            h, response, found, term, found.variance_weights, partial(_totals, link)
        )
        if data_gradient is None:
            sums = sums.sum(axis=1, keepdims=True)
        else:
            sums[0] -= data_gradient[intercepts] / response.precision
        # The link of a level's mean is nearly linear in its effect.
        wanted, now, moved = link(sums[:3] / sums[3])
        coef = found.coef.copy()
        steps = _SLOPE_STEP * (wanted - now) / (moved - now)
        coef[intercepts] += np.nan_to_num(steps, nan=0.0, posinf=0.0, neginf=0.0)
        found = replace(found, coef=coef)
    return found


def _totals(link: Link, records: Records) -> list[Floats]:
    eta = records.products[0] + records.offset
    means = [link.mean_of_normal(eta + step, records.forms[0]) for step in (0.0, _SLOPE_STEP)]
    return [records.relative_weights * x for x in (records.y, *means, 1.0)]


def _sum_by_level(
    h: HLikelihood,
    response: Response,
    found: Predictive,
    term: int,
    entry_weights: Floats,
    function: Callable[[Records], list[Floats]],
) -> Floats:
    """Add up some numbers for each record, within the levels of a term that has an intercept."""
    start = h.spans[term].start
    intercepts = slice(start, start + len(found.blocks[term]))
    return h.rows.sum_by_level(function, response, intercepts, [found.coef], [entry_weights])


def _entry_weights(h: HLikelihood, blocks: list[Floats]) -> Floats:
    """Give a covariance with these blocks, and no other entry, as `TraceWeights.on_data`."""
    left, right = h.layout.entries.coded
    weights = np.zeros(len(left))
    for span, block in zip(h.spans, blocks, strict=True):
        own = (np.minimum(left, right) >= span.start) & (np.maximum(left, right) < span.stop)
        row, level = np.divmod(left[own] - span.start, len(block))
        column, other_level = np.divmod(right[own] - span.start, len(block))
        weights[own] = block[level, row, column] * (level == other_level) * (1 + (row != column))
    return weights
