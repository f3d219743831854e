"""The uncertainty of predictions, from the joint covariance of v and β.

The estimates are those of `inference.widening`, in which that allows for the dispersions.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from hglm._typing import Floats
from hglm.errors import DataError, ModelError
from hglm.estimates import Estimates, FittedTerm
from hglm.families import Normal
from hglm.formula import Design, GroupRows
from hglm.results.inference.dispersions import critical_value
from hglm.results.inference.reference import Reference, t_quantile
from hglm.results.predicting.distribution import RowDistribution, second_at_modes
from hglm.results.predicting.prediction import (
    column_of,
    fixed_part,
    predict_conditional,
    predict_mean,
    random_part,
    row_precision,
    shifted,
    unseen_variance,
)
from hglm.solver.hessian import Hessian
from hglm.terms.kind import end_levels

# Rows that are expanded to a dense matrix at once.
_ROWS_AT_ONCE = 20_000
# The most that the standard error of a log odds or a log dispersion near zero is taken to be.
_WIDEST_ERROR = 3.0


def coefficient_rows(
    estimates: Estimates, design: Design, of_second: bool = False
) -> sparse.csr_array:
    """Give one predictor's design over the solver's [v, β]. An unseen level has no entry."""
    n = design.fixed.n_rows
    effects = []
    fixed = []
    for part, own, wanted in zip(
        estimates.parts, design.predictors, (not of_second, of_second), strict=False
    ):
        if wanted:
            effects += _effect_columns(part, own)
            fixed.append(own.fixed.tosparse())
        else:
            effects.append(sparse.csr_array((n, sum(term.modes.size for term in part.terms))))
            fixed.append(sparse.csr_array((n, len(part.beta))))
    return sparse.csr_array(sparse.hstack([*effects, *fixed], "csr"))


def _effect_columns(estimates: Estimates, design: Design) -> list[sparse.csr_array]:
    n = design.fixed.n_rows
    blocks = []
    for term, spec, rows in zip(estimates.terms, design.spec.groups, design.groups, strict=True):
        codes = np.atleast_2d(rows.codes)
        values = np.ones((1, n)) if rows.values is None else rows.values
        if rows.beyond is not None:
            codes = np.where(rows.beyond == 0, codes, end_levels(rows.beyond, len(term.levels)))
            values = values * term.kind.forecast_weights(term, np.abs(rows.beyond))
        if rows.between is not None:
            codes = np.vstack([codes, rows.between.levels])
            values = np.vstack([values, term.kind.bridge(term, rows.between).weights])
        for column in (k for block in spec.blocks for k in block):
            own = np.where(codes < 0, 0.0, values if len(codes) > 1 else values[[column]])
            at = np.broadcast_to(np.arange(n), codes.shape).ravel(), np.maximum(codes, 0).ravel()
            blocks.append(sparse.csr_array((own.ravel(), at), shape=(n, len(term.levels))))
    return blocks


def hessian(estimates: Estimates) -> Hessian:
    """Give H, if the result has it."""
    if estimates.hessian is None:
        raise ModelError(
            "Intervals need the fit itself, or a model saved with intervals=True and not updated. "
            "Fit the model again, and save it with save(path, intervals=True)."
        )
    return estimates.hessian


def unseen_widening(term: FittedTerm, rows: GroupRows) -> Floats | float:
    """Give what the variance of each row's z' v gains for the uncertainty of λ, if it is unseen."""
    if term.widening is None or rows.codes.ndim > 1:
        return 0.0
    values = np.ones((1, len(rows.codes))) if rows.values is None else rows.values
    return np.einsum("ai,ab,bi->i", values, term.widening.unseen, values) * (rows.codes < 0)


def outcome(estimates: Estimates, design: Design) -> tuple[Floats | float, Floats, Floats | float]:
    """Give the factor from a rate to the family's mean, its precision, and that to the total."""
    precision = row_precision(
        estimates, design, design.weights if design.trials is None else design.trials
    )
    if design.exposure is None:
        return 1.0, precision, 1.0
    if estimates.family.exposure_is_offset:
        return design.exposure, precision, 1.0
    return 1.0, precision * np.where(design.exposure > 0, design.exposure, 1.0), design.exposure


def intervals(
    estimates: Estimates, design: Design, alpha: float, rng: np.random.Generator | None
) -> dict[str, Floats]:
    """Give intervals for the rows' means or, with a generator, for their responses."""
    family = estimates.family
    z = critical_value(alpha)
    if rng is not None and estimates.loading.cap is not None:
        raise ModelError(
            "A fit to capped amounts does not know how large a response can be, so it has no "
            "prediction intervals. Intervals for the mean do work."
        )
    eta = fixed_part(estimates, design) + random_part(estimates, design, credibility=False)
    t = float(t_quantile(alpha, np.array(estimates.scale_df)))
    down, up = t / z * margins_of_eta(estimates, design, alpha)
    exposure = 1.0 if design.exposure is None else design.exposure
    with np.errstate(over="ignore"):
        if rng is None and (family.truncated or design.spec.has_zero_part):
            ends = _of_two_parts(estimates, design, down, up, z)
        elif rng is None:
            means = family.link.mean_range(eta - down, eta + up)
            ends = estimates.loaded(means) * exposure
        elif family.quadratic and estimates.second is None:
            margin = np.sqrt(up**2 + t**2 / outcome(estimates, design)[1])
            ends = (estimates.loaded(eta) + np.array([-margin, margin])) * exposure
        else:
            ends = _simulated(estimates, design, eta, down / z, up / z, alpha, rng)
    return {
        "mean": predict_mean(estimates, design, "credibility"),
        "lower": ends[0],
        "upper": ends[1],
    }


def fixed_intervals(reference: Reference, design: Design, alpha: float) -> dict[str, Floats]:
    """Give intervals for the means with every random effect at zero."""
    estimates = reference.estimates
    link = estimates.family.link
    if estimates.family.truncated or design.spec.has_zero_part:
        raise ModelError(
            "With a zero part or a truncated family the mean is not that of one curve, so "
            "effects='fixed' has no interval. Leave out effects=."
        )
    margin = np.empty(design.fixed.n_rows)
    for lo in range(0, len(margin), _ROWS_AT_ONCE):
        part = slice(lo, lo + _ROWS_AT_ONCE)
        table = reference.table(design.fixed.take(part).toarray(), alpha)
        margin[part] = table["upper"] - table["estimate"]
    eta = fixed_part(estimates, design)
    with np.errstate(over="ignore"):
        means = link.mean_range(eta - margin, eta + margin)
    ends = estimates.loaded(means) * (1.0 if design.exposure is None else design.exposure)
    return {"mean": predict_mean(estimates, design, "fixed"), "lower": ends[0], "upper": ends[1]}


class _Second(NamedTuple):
    """Each row's ζ, its standard error, and its correlation with η."""

    zeta: Floats
    error: Floats
    correlation: Floats


def _second(estimates: Estimates, design: Design, error_of_eta: Floats) -> _Second | None:
    if (zeta := second_at_modes(estimates, design)) is None or not len(zeta):
        return None
    assert estimates.second is not None
    assert design.second is not None
    of_eta, of_zeta = (coefficient_rows(estimates, design, second) for second in (False, True))
    stacked = sparse.vstack([of_eta, of_zeta, of_eta + of_zeta], "csr")
    first, variance, of_sum = hessian(estimates).variances(stacked).reshape(3, -1)
    covariance = (of_sum - first - variance) / 2
    # A ζ that has run off to minus infinity has a huge error, but is not in doubt.
    error = np.minimum(np.sqrt(variance), np.maximum(np.abs(zeta) / 3, _WIDEST_ERROR))
    covariance *= error / np.sqrt(np.maximum(variance, 1e-300))
    for term, rows in zip(estimates.second.terms, design.second.groups, strict=True):
        unseen = unseen_variance(estimates.second, design.second, term, rows) * (rows.codes < 0)
        error = np.sqrt(error**2 + unseen + unseen_widening(term, rows))
    correlation = covariance / np.maximum(error * error_of_eta, 1e-300)
    return _Second(zeta, error, np.clip(correlation, -1.0, 1.0))


def _of_two_parts(
    estimates: Estimates, design: Design, down: Floats, up: Floats, z: float
) -> Floats:
    """Combine the margins of the log mean that η and ζ give alone (Zou and Donner, 2008)."""
    centre, low, high = (
        predict_conditional(estimates, shifted(design, shift), "mode") for shift in (0.0, -down, up)
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        margins = np.nan_to_num(np.log([centre / low, high / centre]))
    if design.spec.has_zero_part and (second := _second(estimates, design, (down + up) / (2 * z))):
        middle, least, most = (
            special.log_expit(-second.zeta - k * z * second.error) for k in (0, 1, -1)
        )
        own = np.array([middle - least, most - middle])
        margins = np.sqrt(margins**2 + own**2 - 2 * second.correlation * margins * own)
        centre = centre * np.exp(middle)
    return centre * np.exp([-margins[0], margins[1]])


def margins_of_eta(estimates: Estimates, design: Design, alpha: float) -> Floats:
    """Give the distances from η to the ends of its interval.

    They are normal, except that each term's share of the variance keeps that term's own shape:
    for an unseen level, the quantiles of its prior.
    """
    z = critical_value(alpha)
    n = design.fixed.n_rows
    total = hessian(estimates).variances(coefficient_rows(estimates, design)) if n else np.zeros(0)
    own = np.zeros(n)
    excess = np.zeros((2, n))
    for term, rows in zip(estimates.terms, design.groups, strict=True):
        if rows.codes.ndim > 1:
            continue
        effects = term.distribution
        new = rows.codes < 0
        if term.kind.is_curve and new.any():
            raise DataError(
                f"A missing {term.label!r} has no interval: a random walk has no prior "
                "distribution for a missing level. Fill in that column, or drop those rows."
            )
        prior = np.broadcast_to(unseen_variance(estimates, design, term, rows), n) * new
        if not isinstance(effects, Normal):
            precision = 1 / prior[positive := prior > 0]
            prior[positive] = 1 / (precision * effects.expand(effects.mode(precision))[2])
            variance = np.where(new, prior, term.errors[0, rows.codes] ** 2)
            ends = [term.quantile(p)[0, rows.codes] * ~new for p in (alpha / 2, 1 - alpha / 2)]
            centre = term.effects(credibility=False)[0, -1]
            for end, p in zip(ends, (alpha / 2, 1 - alpha / 2), strict=True):
                end[positive] = effects.ppf(np.full(len(precision), p), precision) - centre
            own = own + variance
            excess = excess + np.square(ends) - z**2 * variance
        total += prior + unseen_widening(term, rows)
        if rows.beyond is not None:
            steps = np.abs(rows.beyond)
            total += column_of(rows) ** 2 * term.kind.innovations(term, steps, steps)
    return np.sqrt(z**2 * total + excess * np.minimum(total, own) / np.maximum(own, 1e-300))


def _simulated(
    estimates: Estimates,
    design: Design,
    eta: Floats,
    below: Floats,
    above: Floats,
    alpha: float,
    rng: np.random.Generator,
) -> Floats:
    """Give quantiles of responses drawn at evenly spread quantiles of η."""
    family = estimates.family
    count = int(np.clip(100 / alpha, 4_000, 100_000))
    inside, precision, outside = (np.broadcast_to(x, eta.shape) for x in outcome(estimates, design))
    scores = special.ndtri((np.arange(count) + 0.5) / count)
    ends = np.empty((2, len(eta)))
    second = _second(estimates, design, (below + above) / 2)
    other_scores = rng.permutation(scores) if second else scores
    for lo in range(0, len(eta), 200):
        rows = slice(lo, lo + 200)
        spread = np.where(scores < 0, below[rows, None], above[rows, None])
        rate = estimates.loaded(family.link.inverse(eta[rows, None] + scores * spread))
        mean = rate * inside[rows, None]
        if not np.isfinite(mean).all() or not family.allows(mean.ravel()).all():
            raise ModelError(
                f"The interval of some means leaves the range of the {family.name} family. Try the "
                "family's default link."
            )
        zeta = None
        if second:
            centre, error, correlation = (x[rows, None] for x in second)
            mixed = correlation * scores + np.sqrt(1 - correlation**2) * other_scores
            zeta = (centre + error * mixed).ravel()
        distribution = RowDistribution.of(
            estimates, design, np.repeat(precision[rows], count), zeta
        )
        draws = distribution.sample(rng, mean.ravel())
        ends[:, rows] = np.quantile(
            draws.reshape(mean.shape), [alpha / 2, 1 - alpha / 2], axis=1, method="inverted_cdf"
        )
    return ends * outside
