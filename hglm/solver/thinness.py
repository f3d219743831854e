"""Whether Laplace's error matters, judged from what its levels say of their effects."""

import numpy as np

from hglm._typing import Floats
from hglm.solver.corrections import conjugate_terms
from hglm.solver.criterion import Criterion
from hglm.solver.h_likelihood import TraceWeights
from hglm.solver.methods import is_linear
from hglm.solver.mode import Mode
from hglm.terms.independent import Independent

# Laplace's relative bias in λ is about a tenth of a term's thinness for normal effects, and a
# fifth for others, whose own density is not normal either. These limits are a bias of some 3%.
_THIN_IF_NORMAL = 0.3
_THIN_OTHERWISE = 0.15


def thin_terms(
    criterion: Criterion, theta: Floats, mode: Mode, inverse: TraceWeights
) -> tuple[int, ...]:
    """List the terms whose λ the criterion's own correction leaves materially biased.

    A level's error is of the order z a, for its credibility z and the posterior variance a of its
    η, and its information about log λ is z² / 2. So the thinness is Σ z a / Σ z². For equal levels
    that is one over a level's information: for counts, one over its expected number.
    """
    h = criterion.h
    parameters = criterion.parameters
    if is_linear(parameters) or criterion.correction.name not in ("auto", "laplace"):
        return ()
    exact = conjugate_terms(parameters) if criterion.correction.name == "auto" else []
    weights = np.maximum(h.diagonal(mode.data), 0.0)
    conditional_variances = 1 / (weights + mode.prior.curvature[: h.size])
    found = []
    for k, (prior, own) in enumerate(parameters.by_term(theta)):
        vanished = not prior.describe(own).present.any()
        # Laplace's gradient at λ = 0 is exact for normal effects. Where η has units, so has a.
        if k in exact or (prior.is_normal and (vanished or not parameters.family.link.unitless)):
            continue
        span = h.spans[k]
        independent = isinstance(prior, Independent) or prior.width > 1
        variances = conditional_variances[span] if independent else inverse.on_prior[span]
        credibility = weights[span] * variances
        # Correlated levels pool their data, so each degree of freedom is well determined.
        information = np.square(credibility).sum() if independent else credibility.sum()
        if prior.width == 1 and k not in h.layout.intercepts:
            # A slope's column is not whitened. Its typical entry is about half its largest.
            variances = variances * np.square(h.layout.largest_entries[span] / 2)
        limit = _THIN_IF_NORMAL if prior.is_normal else _THIN_OTHERWISE
        if (credibility * variances).sum() > limit * information:
            found.append(k)
    return tuple(found)
