"""Whether Laplace's error matters and what mends it, judged from the levels' information."""

import numpy as np

from hglm._typing import Floats
from hglm.families import Multiplicative
from hglm.linalg.expansion import dot
from hglm.solver.corrections import Nesting, conjugate_terms, scalar_terms
from hglm.solver.criterion import Criterion
from hglm.solver.h_likelihood import HLikelihood, TraceWeights
from hglm.solver.methods import is_linear
from hglm.solver.mode import Mode
from hglm.solver.rows import Records, Response
from hglm.terms.independent import Independent
from hglm.terms.prior import Prior

# Laplace's relative bias in λ is up to a tenth of a term's thinness for normal and beta effects,
# and a fifth for multiplicative ones, whose own density is skewed. These limits are some 3%.
_THIN_IF_SYMMETRIC = 0.3
_THIN_IF_SKEWED = 0.15
# Below this Σ z², the standard error of λ exceeds λ itself, and dwarfs any bias.
_SOME_INFORMATION = 2.0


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
    if is_linear(parameters):
        return ()
    found = []
    for k, (prior, own) in enumerate(parameters.by_term(theta)):
        vanished = not prior.describe(own).present.any()
        # Laplace's gradient at λ = 0 is exact for normal effects. Where η has units, so has a.
        if k in criterion.correction.terms or (
            prior.is_normal and (vanished or not h.layout.exponential_entries[h.spans[k]].any())
        ):
            continue
        if prior.width > 1:
            error, information = _of_slopes(h, prior, k, mode)
        elif isinstance(prior, Independent):
            error, information = _of_independent(h, k, mode)
        else:
            error, information = _of_correlated(h, k, mode, inverse)
        if prior.width == 1 and k not in h.layout.intercepts:
            error *= _typical_square(h, k, parameters.response(theta))
        if error > (_THIN_IF_SKEWED if _is_skewed(prior) else _THIN_IF_SYMMETRIC) * information:
            found.append(k)
    return tuple(found)


def thin_in_thin(criterion: Criterion, mode: Mode) -> tuple[int, ...]:
    """Give a thin term and a thin one nested in it, if there are such.

    Their effects are too strongly correlated for either to be held at its mode.
    """
    h = criterion.h
    parameters = criterion.parameters
    if is_linear(parameters):
        return ()
    of_first = (k for k in scalar_terms(h, parameters) if k < h.layout.n_first_terms)
    sums = {k: _of_independent(h, k, mode) for k in of_first}
    thin = [k for k, (error, information) in sums.items() if error > _THIN_IF_SKEWED * information]
    if (nesting := Nesting.find(h, thin)) is None:
        return ()
    pair = nesting.parent, nesting.child
    return pair if max(sums[k][1] for k in pair) > _SOME_INFORMATION else ()


def best_integration(criterion: Criterion, mode: Mode) -> str:
    """Say what "corrected" means for a model, from the maximum of a cheaper criterion."""
    h = criterion.h
    priors = criterion.parameters.priors
    scalar = scalar_terms(h, criterion.parameters)
    if h.layout.in_second.any():  # The others take a row's likelihood as that of one number.
        return "levels"
    skewed = [k for k, prior in enumerate(priors) if _is_skewed(prior)]
    # Nested quadrature is exact for two terms, but propagation is close, and several times quicker.
    cannot_propagate = skewed or (len(priors) == 2 and not h.rows.in_memory)
    if cannot_propagate and thin_in_thin(criterion, mode):
        return "nested"
    if len(conjugate_terms(criterion.parameters)) == len(priors):
        return "auto"
    if len(scalar) == len(priors):
        return "levels" if skewed or len(priors) == 1 else "propagation"
    # No normal curve can stand in for the long tail of a thin gamma effect.
    sums = (_of_independent(h, k, mode) for k in skewed)
    long_tailed = any(error > _THIN_IF_SKEWED * information for error, information in sums)
    return "levels" if long_tailed else "propagation"


def _is_skewed(prior: Prior) -> bool:
    return isinstance(prior, Independent) and isinstance(prior.distribution, Multiplicative)


def _of_independent(h: HLikelihood, k: int, mode: Mode) -> tuple[float, float]:
    """Give Σ z a and Σ z², for a term with one independent effect a level."""
    span = h.spans[k]
    weights = np.maximum(h.diagonal(mode.data)[span], 0.0)
    variances = 1 / (weights + mode.prior.curvature[span])
    credibility = weights * variances
    return dot(credibility, variances), dot(credibility, credibility)


def _of_correlated(
    h: HLikelihood, k: int, mode: Mode, inverse: TraceWeights
) -> tuple[float, float]:
    """Give Σ z a and Σ z. Such levels pool their data, so each degree of freedom is precise."""
    span = h.spans[k]
    variances = inverse.on_prior[span]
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
