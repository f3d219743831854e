"""Levels that the fitted distribution cannot explain, which are the sign of a second maximum.

Where levels differ much in precision, the precise ones may agree on a small variance and leave an
imprecise, distant one to the residual. A large variance that takes it in is then a maximum too.
"""

from dataclasses import replace

import numpy as np

from hglm._typing import Floats
from hglm.solver.criterion import Criterion
from hglm.solver.likelihood import HLikelihood, Mode
from hglm.solver.optimise import Optimum
from hglm.solver.parameters import Parameters

# The largest of q χ² variables with k degrees of freedom is about 2 log q + 2 k. This margin
# leaves about one fit in a thousand to look again in vain.
_MARGIN = 12.0


def widened(criterion: Criterion, optimum: Optimum) -> Parameters | None:
    """Give starting values under which no level is an outlier; None if none is now."""
    parameters, mode = criterion.parameters, optimum.point.state.mode
    theta = optimum.x[criterion.n_outer :]
    priors, found = [], False
    for prior, own, span in zip(
        parameters.priors, parameters.spans, criterion.h.spans, strict=True
    ):
        effects = mode.coef[span].reshape(prior.width, -1).T
        scores = mode.data.gradient[span].reshape(prior.width, -1).T
        information = _level_blocks(criterion.h, mode, span, prior.width)
        if parameters.family.link.unitless:
            # Under an exponential one claim cannot move its level by more than about one.
            information += np.abs(scores)[:, :, None] * np.eye(prior.width)
        steps = (np.linalg.pinv(information, 1e-10, hermitian=True) @ scores[:, :, None])[:, :, 0]
        # With a normal prior this is each level's own estimate, squared over its total variance.
        own_estimates = effects + steps
        chi_squared = (own_estimates * scores).sum(axis=1)
        outlying = own_estimates[
            chi_squared > 2 * np.log(prior.n_levels) + 2 * prior.width + _MARGIN
        ]
        wider = None
        if len(outlying):
            wider = prior.widened(theta[own], 2 * outlying.T @ outlying / prior.n_levels)
        priors.append(wider or prior)
        found |= wider is not None
    return replace(parameters, priors=tuple(priors)) if found else None


def _level_blocks(h: HLikelihood, mode: Mode, span: slice, width: int) -> Floats:
    """Give the data's curvature among each level's own effects, as (levels, width, width)."""
    n_levels = (span.stop - span.start) // width
    left, right = (ends[: h.layout.n_coded] - span.start for ends in h.layout.entries)
    inside = (np.minimum(left, right) >= 0) & (np.maximum(left, right) < width * n_levels)
    entries = np.flatnonzero(inside & (left % n_levels == right % n_levels))
    left, right = left[entries], right[entries]
    half = np.zeros((n_levels, width, width))
    values = mode.data.curvature[entries] * np.where(left == right, 0.5, 1.0)
    np.add.at(half, (left % n_levels, left // n_levels, right // n_levels), values)
    return half + half.transpose(0, 2, 1)
