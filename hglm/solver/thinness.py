"""How far Laplace's approximation and separate credibility estimates are from the posterior."""

import numpy as np

from hglm._typing import Floats
from hglm.linalg.expansion import dot
from hglm.solver.h_likelihood import HLikelihood
from hglm.solver.mode import Mode
from hglm.solver.rows import Records, Response
from hglm.solver.solution import Maximum
from hglm.terms.independent import Independent
from hglm.terms.prior import Prior


def thinness(maximum: Maximum, k: int) -> tuple[float, float]:
    """Give the k-th term's thinness Σ z a / Σ z², and its information Σ z².

    A level's error is of the order z a, for its credibility z and the posterior variance a of its
    η, and its information about log λ is z² / 2. For equal levels the thinness is one over a
    level's information: for counts, one over its expected number.
    """
    h = maximum.criterion.h
    prior = maximum.criterion.parameters.priors[k]
    if prior.width > 1:
        error, information = _of_slopes(h, prior, k, maximum.mode)
    elif isinstance(prior, Independent):
        error, information = _of_independent(h, k, maximum.mode)
    else:
        error, information = _of_correlated(h, k, maximum.mode)
    if prior.width == 1 and k not in h.layout.intercepts:
        error *= _typical_square(h, k, maximum.dispersions.response)
    return error / information if information > 0 else 0.0, information


def coupling(h: HLikelihood, mode: Mode) -> float:
    """Give the mean posterior covariance between a row's effects of different terms."""
    if len(h.spans) < 2:
        return 0.0
    left, right = h.layout.entries.coded
    between = (np.minimum(left, right) >= 0) & (np.maximum(left, right) < h.q) & (left != right)
    weights = mode.data.curvature[: len(left)][between]
    diagonal = h.whole_diagonal(mode)
    covariances = weights / (diagonal[left[between]] * diagonal[right[between]])
    return float(weights @ covariances / h.diagonal(mode.data)[h.spans[0]].sum())


def _of_independent(h: HLikelihood, k: int, mode: Mode) -> tuple[float, float]:
    """Give Σ z a and Σ z², for a term with one independent effect a level."""
    span = h.spans[k]
    weights = np.maximum(h.diagonal(mode.data)[span], 0.0)
    variances = 1 / (weights + mode.prior.curvature[span])
    credibility = weights * variances
    return dot(credibility, variances), dot(credibility, credibility)


def _of_correlated(h: HLikelihood, k: int, mode: Mode) -> tuple[float, float]:
    """Give Σ z a and Σ z. Such levels pool their data, so each degree of freedom is precise."""
    span = h.spans[k]
    # Given β, or the doubt about a level that the intercept shares would count as thinness.
    variances = h.trace_weights(mode.hessian, whole=False).on_prior[span]
    credibility = np.maximum(h.diagonal(mode.data)[span], 0.0) * variances
    return dot(credibility, variances), float(credibility.sum())


def _of_slopes(h: HLikelihood, prior: Prior, k: int, mode: Mode) -> tuple[float, float]:
    """Give the same by traces, for z and a that are matrices in whitened columns."""
    weights = h.level_blocks(mode.data, h.spans[k], prior.width)
    entries = mode.prior.curvature[h.prior_places[k]].copy()
    entries[prior.size :] *= 2  # As `TraceWeights` have them.
    variances = np.linalg.inv(weights + prior.level_covariances(entries))
    credibility = variances @ weights
    error = np.einsum("jaa,jbb->", credibility, variances)
    return float(error), float(np.einsum("jab,jba->", credibility, credibility))


def _typical_square(h: HLikelihood, k: int, response: Response) -> float:
    """Give Σ x⁴ / Σ x² for a term's column x, which turns its effects' variance into η's."""
    ones = np.zeros(h.size)
    ones[h.spans[k]] = 1.0
    second, fourth = h.rows.sum_over_records(_even_moments, response, [ones])
    return float(fourth / second)


def _even_moments(records: Records) -> Floats:
    squares = np.square(records.products[0])
    return np.array([squares.sum(), dot(squares, squares)])
