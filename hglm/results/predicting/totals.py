"""Sums of predictions, such as a reserve, with their errors."""

import math
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hglm._typing import Floats, Ints
from hglm.errors import ApproximationWarning, DataError, warn
from hglm.estimates import Estimates, FittedTerm
from hglm.families import Normal
from hglm.formula import Design, GroupRows
from hglm.formula.arrays import ArraySpec
from hglm.formula.frame import Frame
from hglm.formula.groups import combine
from hglm.formula.selection import refuse
from hglm.results.predicting.distribution import RowDistribution
from hglm.results.predicting.prediction import (
    column_of,
    credibility_mean,
    fixed_part,
    predict_mean,
    predict_second,
    shifted,
    unseen_variance,
)
from hglm.results.predicting.uncertainty import coefficient_rows, hessian, outcome

# The step in η of the difference that gives a mean's slope.
_STEP = 1e-5


def unseen_levels(design: Design, data: Any) -> dict[int, Ints]:
    """Give codes to the unseen levels of each term that has some, and −1 to known ones."""
    found = {}
    for k, (group, rows) in enumerate(zip(design.spec.groups, design.groups, strict=True)):
        if rows.codes.ndim > 1 or not (new := rows.codes < 0).any():
            continue
        if isinstance(design.spec, ArraySpec):
            raise DataError(
                f"A model built from arrays takes no unseen level of {group.label!r} in a total."
            )
        labels = group.labels(Frame(data))
        missing = np.any([own.codes < 0 for own in labels], axis=0)
        refuse(missing, f"A total cannot be formed: {group.label!r} is missing", design.index)
        levels = combine([own[new] for own in labels], group.factors)
        if group.times is not None and not levels.levels.droplevel(-1).is_unique:
            raise DataError(
                f"A total takes one new time for each group of {group.label!r}. Add up each period "
                "by itself."
            )
        found[k] = np.full(len(new), -1)
        found[k][new] = levels.codes
    return found


def totals(
    estimates: Estimates, design: Design, data: Any, codes: Ints, labels: pd.Index
) -> pd.DataFrame:
    """Sum the predictions by group, with the delta method's errors."""
    family = estimates.family
    n = design.fixed.n_rows
    mean, below, above = (
        predict_mean(estimates, shifted(design, step), "credibility")
        for step in (0.0, -_STEP, _STEP)
    )
    proportional = family.link.name == "log" and not family.truncated
    slope = mean if proportional else (above - below) / (2 * _STEP)
    adder = sparse.csr_array((np.ones(n), (codes, np.arange(n))), shape=(len(labels), n))
    rows = adder @ sparse.diags_array(slope) @ coefficient_rows(estimates, design)
    estimation = np.zeros(len(labels))
    zeta = None
    if (second := estimates.second) and design.second:
        zeta = second.family.link(chance := predict_second(estimates, design, "credibility"))
        if design.spec.has_zero_part:
            in_zeta = -chance * mean
            rows += adder @ sparse.diags_array(in_zeta) @ coefficient_rows(estimates, design, True)
            new = unseen_levels(design.second, data)
            estimation += _unseen_variance(second, design.second, new, in_zeta, codes)
    estimation += hessian(estimates).variances_of_few(rows)

    inside, precision, outside = outcome(estimates, design)
    mu = inside * estimates.loaded(
        credibility_mean(estimates, design, fixed_part(estimates, design))
    )
    row_variance = RowDistribution.of(estimates, design, precision, zeta).variance(mu)
    unseen = unseen_levels(design, data)
    if unseen or any(rows.beyond is not None for rows in design.groups):
        estimation += _unseen_variance(estimates, design, unseen, slope, codes)
        # E V(μ) exceeds V(E μ) by half its second derivative times the variance of μ.
        own_slope = np.divide(slope, outside, np.zeros(n), where=np.greater(outside, 0))
        of_mean = _unseen_variance(estimates, design, unseen, own_slope, np.arange(n))
        row_variance *= 1 + family.variance_derivatives(mu)[1] * of_mean / 2
    process = adder @ (row_variance * outside**2)
    if estimates.loading.cap is not None:
        process = np.full(len(labels), np.nan)
        warn(
            "A fit to capped amounts does not know the variance of large losses. process_se and "
            "prediction_se are NaN, and estimation_se takes the loading as known.",
            ApproximationWarning,
        )
    columns = {
        "mean": adder @ mean,
        "estimation_se": np.sqrt(estimation),
        "process_se": np.sqrt(process),
        "prediction_se": np.sqrt(estimation + process),
    }
    return pd.DataFrame(columns, labels)


def _unseen_variance(
    estimates: Estimates, design: Design, unseen: dict[int, Ints], slopes: Floats, codes: Ints
) -> Floats:
    """Give the variance that unseen levels and forecasts add to each group's sum.

    The rows of an unseen level move together. Under a log link each intercept multiplies the mean
    by a factor of variance c. A product of several has a term Π c for each subset of them, shared
    by the rows that agree on that subset. Otherwise the sum is taken as linear in the effects.
    """
    log_link = estimates.family.link.name == "log"
    total = np.zeros(codes.max() + 1)
    for term, rows in zip(estimates.terms, design.groups, strict=True):
        if rows.beyond is not None:
            total += _forecast_variance(term, rows, log_link, slopes, codes)
    factors = {}
    for k, levels in unseen.items():
        term = estimates.terms[k]
        rows = design.groups[k]
        if term.kind.is_curve:
            raise DataError(
                f"A total needs each {term.label!r} to be known, because a random walk has no "
                "prior distribution for a missing level. Fill in that column."
            )
        widening = term.widening.unseen if term.widening else np.zeros_like(term.covariance)
        if rows.values is None:
            deviations = _intercept_deviations(estimates, design, term, rows)
            factors[k] = np.sqrt(deviations**2 + widening[0, 0])
            continue
        values, vectors = np.linalg.eigh(term.covariance + widening)
        for column in (vectors * np.sqrt(np.maximum(values, 0.0))).T @ rows.values:
            total += _squared_sums(slopes * column * (levels >= 0), codes, [levels])
    for size in range(1, len(factors) + 1 if log_link else 2):
        for subset in combinations(factors, size):
            new = np.all([unseen[k] >= 0 for k in subset], axis=0)
            moves = slopes * np.where(new, math.prod(factors[k] for k in subset), 0.0)
            total += _squared_sums(moves, codes, [unseen[k] for k in subset])
    return total


def _forecast_variance(
    term: FittedTerm, rows: GroupRows, log_link: bool, slopes: Floats, codes: Ints
) -> Floats:
    """Give Σ s_i s_j C_ij for each group, over its pairs of rows past the same end of a series.

    s is the slope of a row's mean in its effect, and C the covariance of the series' innovations;
    for an intercept under a log link, exp C − 1.
    """
    assert rows.beyond is not None
    times, own = np.unique(rows.beyond, return_inverse=True)
    sums = sparse.csc_array((slopes * column_of(rows), (codes, own)))
    total = np.zeros(codes.max() + 1)
    for k, time in enumerate(times):
        covariances = term.kind.innovations(term, np.abs(times), np.abs(time)) * (times * time > 0)
        if log_link and rows.values is None:
            covariances = np.expm1(covariances)
        total += (sums @ (np.arange(len(times)) == k)) * (sums @ covariances)
    return total


def _intercept_deviations(
    estimates: Estimates, design: Design, term: FittedTerm, rows: GroupRows
) -> Floats:
    """Give the prior standard deviation of exp v / E exp v under a log link, or else of v."""
    log_link = estimates.family.link.name == "log"
    variance = unseen_variance(estimates, design, term, rows)
    if isinstance(term.distribution, Normal):
        return np.sqrt(np.expm1(variance) if log_link else variance)
    distinct, own = np.unique(variance, return_inverse=True)
    found = np.zeros(len(distinct))
    for k in np.flatnonzero(distinct > 0):
        if log_link:
            concentration = term.distribution.concentration(float(distinct[k]))
            found[k] = 1 / concentration - 1 if concentration else np.inf
        else:
            found[k] = term.distribution.variance(float(distinct[k]))
    return np.sqrt(found)[own]


def _squared_sums(values: Floats, codes: Ints, levels: list[Ints]) -> Floats:
    """Sum the values of rows that share a group and some levels; add the squares by group."""
    sums = pd.Series(values).groupby([codes, *levels]).sum()
    return np.bincount(sums.index.get_level_values(0), sums.to_numpy() ** 2, codes.max() + 1)
