"""The chances of an ordinal response's categories, and their intervals.

Arrays have a row for each cut or for each category that was fitted, and a column for each row.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from hglm._typing import Floats
from hglm.estimates import Estimates
from hglm.families.latent import Latent
from hglm.families.ordinal import Ordinal
from hglm.formula import Design
from hglm.results.inference.dispersions import critical_value
from hglm.results.inference.reference import Reference, t_quantile
from hglm.results.predicting.prediction import exceedances, fixed_part, random_part
from hglm.results.predicting.uncertainty import coefficient_rows, hessian, margins_of_eta

# Rows that are expanded to a dense matrix at once.
_ROWS_AT_ONCE = 20_000


class Ends(NamedTuple):
    """The ends cₖ − η of the rows' ranges, whose errors are about normal.

    Attributes
    ----------
    variances, covariances
        Those of each end, and those of each with the next.
    """

    values: Floats
    variances: Floats
    covariances: Floats


def ordinal_family(estimates: Estimates) -> Ordinal:
    """Give the family of an ordinal fit."""
    assert isinstance(estimates.family, Ordinal)
    return estimates.family


def cumulative_chances(estimates: Estimates, design: Design, effects: str) -> Floats:
    """Give P(y ≤ k), averaged as `effects` says."""
    below = 1 - exceedances(estimates, design, effects)
    return np.vstack([below, np.ones(below.shape[1])])


def chances(estimates: Estimates, design: Design, effects: str) -> Floats:
    """Give P(y = k), likewise."""
    if effects in ("mode", "fixed") or not estimates.terms:
        # Directly, since a difference would round a tiny chance to zero.
        eta = fixed_part(estimates, design)
        eta = eta + random_part(estimates, design, False) if effects == "mode" else eta
        return ordinal_family(estimates).chances(eta)
    above = exceedances(estimates, design, effects)
    return np.maximum(-np.diff(above, axis=0, prepend=1.0, append=0.0), 0.0)


def ends_with_effects(estimates: Estimates, design: Design, alpha: float) -> tuple[Ends, float]:
    """Give the ends at the modes of the effects, and the quantile for their intervals."""
    z = critical_value(alpha)
    family = ordinal_family(estimates)
    eta = fixed_part(estimates, design) + random_part(estimates, design, credibility=False)
    variance = np.square(margins_of_eta(estimates, design, alpha).mean(axis=0) / z)
    with_cuts = np.zeros((len(eta), len(family.cuts)))
    if family.free and len(eta):
        slopes = hessian(estimates).slopes_in_cuts(coefficient_rows(estimates, design))
        with_cuts = slopes @ _joint(estimates)[1]
        variance = variance + (with_cuts * slopes).sum(axis=1)
    return _ends(estimates, eta, variance, with_cuts.T), z


def ends_without_effects(reference: Reference, design: Design, alpha: float) -> tuple[Ends, Floats]:
    """Give them with every random effect at zero, and each row's quantile."""
    estimates = reference.estimates
    n = design.fixed.n_rows
    variance, df = np.empty((2, n))
    for first in range(0, n, _ROWS_AT_ONCE):
        part = slice(first, first + _ROWS_AT_ONCE)
        table = reference.table(design.fixed.take(part).toarray(), alpha)
        variance[part] = table["se"] ** 2
        df[part] = table["df"]
    with_cuts = np.array([design.fixed.dot(own) for own in _joint(estimates)[0]])
    ends = _ends(estimates, fixed_part(estimates, design), variance, with_cuts)
    return ends, t_quantile(alpha, df)


def cumulative_intervals(link: Latent, ends: Ends, quantile: Floats | float) -> Floats:
    """Give the lower and the upper bounds of P(y ≤ k), for each cut."""
    margins = quantile * np.sqrt(ends.variances)
    return link.cdf(np.array([ends.values - margins, ends.values + margins]))


def chance_intervals(link: Latent, ends: Ends, quantile: Floats | float) -> Floats:
    """Give the lower and the upper bounds of P(y = k), for each category."""
    bounds = cumulative_intervals(link, ends, quantile)
    middle = _middle_intervals(link, ends, quantile)
    return np.concatenate([bounds[:, :1], middle, 1 - bounds[::-1, -1:]], axis=1)


def likely_categories(link: Latent, ends: Ends, alpha: float) -> np.ndarray:
    """Give the places of the categories that bound a new response, allowing for those errors."""
    above = np.array([link.exceeding.mean_of_normal(-x, v) for x, v in zip(*ends[:2], strict=True)])
    return np.array([(1 - above < alpha / 2).sum(axis=0), (above > alpha / 2).sum(axis=0)])


def _joint(estimates: Estimates) -> tuple[Floats, Floats]:
    """Give the covariance of the cuts with β, and with each other."""
    assert estimates.joint_covariance is not None
    p = len(estimates.beta)
    return estimates.joint_covariance[p:, :p], estimates.joint_covariance[p:, p:]


def _ends(estimates: Estimates, eta: Floats, variance: Floats, with_cuts: Floats) -> Ends:
    """Combine η, its variance and its covariance with each cut."""
    of_cuts = _joint(estimates)[1]
    variances = of_cuts.diagonal()[:, None] - 2 * with_cuts + variance
    covariances = of_cuts.diagonal(1)[:, None] - with_cuts[:-1] - with_cuts[1:] + variance
    values = np.array(ordinal_family(estimates).cuts)[:, None] - eta
    return Ends(values, np.maximum(variances, 0.0), covariances)


def _middle_intervals(link: Latent, ends: Ends, quantile: Floats | float) -> Floats:
    """Bound the chance of a range, from the errors of its middle and of the log of its width.

    The first error is followed to the ends of its interval and to any peak between them, with the
    part of the second that goes with it. The rest of the second is independent, so its margin on
    the log odds adds in squares. For small errors that is the delta method, which alone would give
    no width at the peak.
    """
    middle = (ends.values[1:] + ends.values[:-1]) / 2
    width = np.diff(ends.values, axis=0)
    of_both = ends.variances[1:] + ends.variances[:-1]
    error = np.sqrt(np.maximum(of_both + 2 * ends.covariances, 1e-300)) / 2
    shared = np.diff(ends.variances, axis=0) / (2 * width * error)
    apart = np.sqrt(np.maximum((of_both - 2 * ends.covariances) / width**2 - shared**2, 0.0))

    def log_odds(shift: Floats | float, log_factor: Floats | float) -> Floats:
        half = width * np.exp(np.clip(log_factor, -30.0, 30.0)) / 2
        with np.errstate(divide="ignore"):
            log_chance = link.log_between(middle + shift - half, middle + shift + half)
        log_chance = np.clip(log_chance, -700.0, -1e-300)
        return log_chance - np.log(-np.expm1(log_chance))

    centre = lowest = highest = log_odds(0.0, 0.0)
    peak = np.clip((link.likeliest_middle(width) - middle) / (quantile * error), -1.0, 1.0)
    for place in (-1.0, peak, 1.0):
        found = log_odds(place * quantile * error, place * quantile * shared)
        lowest, highest = np.minimum(lowest, found), np.maximum(highest, found)
    down = np.hypot(centre - lowest, centre - log_odds(0.0, -quantile * apart))
    up = np.hypot(highest - centre, log_odds(0.0, quantile * apart) - centre)
    return special.expit(np.array([centre - down, centre + up]))
