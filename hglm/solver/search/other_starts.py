"""Starting points in the basins that a second maximum is known to have."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from hglm._typing import Floats
from hglm.solver.criterion import Criterion
from hglm.solver.h_likelihood import HLikelihood
from hglm.solver.mode import Mode
from hglm.solver.parameters import Parameters
from hglm.solver.search.newton import Optimum

# A variance is poorly determined within this many standard errors of zero.
_DOUBTFUL = 3.0
# A large variance is at least e³ sampling variances, which gives a credibility of 95%.
_LARGE = 3.0
# Two terms group the rows almost alike if their levels meet in at most this many pairs each.
_ALIKE = 1.5
# The largest of q χ² variables with k degrees of freedom is about 2 log q + 2 k. This margin
# leaves about one fit in a thousand to look again in vain.
_MARGIN = 12.0


def other_extremes(criterion: Criterion, found: Optimum) -> Iterator[Floats]:
    """Try a variance of zero as a large one, and one that is poorly determined as zero."""
    x = found.x
    high = criterion.bounds[1]
    variances = criterion.n_beta + criterion.parameters.variances
    information = found.point.information
    regular = information + np.diag(1e-9 * np.abs(information.diagonal()) + 1e-12)
    errors = np.sqrt(np.abs(np.linalg.inv(regular).diagonal()))
    for k in variances[x[variances] < _DOUBTFUL * errors[variances]]:
        moved = x.copy()
        moved[k] = min(max(x[variances].max(), _LARGE), high[k]) if x[k] == 0 else 0.0
        yield moved


def swaps(criterion: Criterion, found: Optimum) -> Iterator[Floats]:
    """Swap the variances of two terms whose levels mostly correspond: either can take both."""
    parameters = criterion.parameters
    h = criterion.h
    scalar = [k for k, prior in enumerate(parameters.priors) if prior.has_free_variance]
    for pair in combinations(scalar, 2):
        fewer = min(parameters.priors[k].n_levels for k in pair)
        if len(h.shared_pairs(*(h.spans[k] for k in pair))[0]) <= _ALIKE * fewer:
            places = [criterion.n_beta + parameters.spans[k].start for k in pair]
            moved = found.x.copy()
            moved[places] = np.minimum(found.x[places[::-1]], criterion.bounds[1][places])
            yield moved


def widened(criterion: Criterion, found: Optimum) -> Parameters | None:
    """Give starting values under which no level is an outlier; None if none is now.

    Where levels differ much in precision, the precise ones may agree on a small variance and leave
    an imprecise, distant one to the residual. A large variance that takes it in is a maximum too.
    """
    parameters = criterion.parameters
    h = criterion.h
    terms = parameters.by_term(found.x[criterion.n_beta :])
    priors = []
    for (prior, theta), span in zip(terms, h.spans, strict=True):
        outliers = _outliers(
            h, found.point.mode, span, prior.width, parameters.family.link.unitless
        )
        # Twice their share of the variance is safely on the far side of the dip between the maxima.
        extra = 2 * outliers.T @ outliers / prior.n_levels
        priors.append((prior.widened(theta, extra) if len(outliers) else None) or prior)
    if all(new is old for new, old in zip(priors, parameters.priors, strict=True)):
        return None
    return replace(parameters, priors=tuple(priors), warm_start=None)


def _outliers(h: HLikelihood, mode: Mode, span: slice, width: int, exponential: bool) -> Floats:
    """Give the own-data estimates of the levels that the fitted distribution cannot explain."""
    effects = mode.coef[span].reshape(width, -1).T
    scores = mode.data.gradient[span].reshape(width, -1).T
    information = h.level_blocks(mode.data, span, width)
    if exponential:  # One claim cannot move its level's η by more than about one.
        information += np.abs(scores)[:, :, None] * np.eye(width)
    # A level may say nothing of some of its effects, and then has no score in them either.
    sizes = np.trace(information, axis1=1, axis2=2)[:, None, None]
    information = information + (1e-10 * np.abs(sizes) + 1e-300) * np.eye(width)
    steps = np.linalg.solve(information, scores[:, :, None])
    own_estimates = effects + steps[:, :, 0]
    # Under a normal prior this is a level's own estimate, squared over its total variance.
    chi_squared = (own_estimates * scores).sum(axis=1)
    return own_estimates[chi_squared > 2 * np.log(len(effects)) + 2 * width + _MARGIN]
