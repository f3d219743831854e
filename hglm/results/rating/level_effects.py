"""An HGLM's random effects as its rating tables take them, so that those equal `predict`."""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from hglm._typing import Floats
from hglm.estimates import Estimates, FittedTerm
from hglm.families import Normal
from hglm.formula import GroupRows, GroupSpec
from hglm.formula.frame import Frame
from hglm.formula.groups import combine
from hglm.results.predicting.prediction import posterior_moments, term_part
from hglm.results.rating.rating_tables import LevelEffects


def level_effects(
    estimates: Estimates, term: FittedTerm, group: GroupSpec, data: Any
) -> list[LevelEffects]:
    """Give each column's effects, and those of products of columns where slopes have a variance."""
    log_link = estimates.family.link.name == "log"
    effects = term.effects(credibility=True, dummies=group.has_dummies)[:, :-1]
    if term.posterior and not log_link:
        effects = term.posterior.means
    bounds = term.bounds()
    unseen = _unseen(term) if log_link else np.zeros_like(term.covariance)
    k = len(term.columns)
    # The prior's z' Σ z / 2 is linear in a column that is paired with the intercept.
    first = term.columns.index("Intercept") if "Intercept" in term.columns else None
    linear = np.zeros(k) if first is None else unseen[first]
    has_products = term.posterior is not None and log_link
    if group.has_dummies:  # Each is its own square, and the product of two is zero.
        linear = unseen.diagonal() + linear * (np.arange(k) != first)
        has_products = False
    found = [LevelEffects((a,), term.levels, effects[a], bounds[:, a], linear[a]) for a in range(k)]
    for a, b in combinations_with_replacement(range(k), 2) if has_products else ():
        assert term.posterior is not None
        own = term.posterior.covariances[a, b] / (1 + (a == b))
        if first not in (a, b) and (own.any() or unseen[a, b]):
            found.append(LevelEffects((a, b), term.levels, own, unseen=unseen[a, b]))
    if group.step is None:
        return found
    if term.kind.is_curve and group.step > 0 and is_numeric_dtype(term.levels):
        beyond = ("level", "linear")[term.kind.free_polynomials - 1]
        outer = _outer(term, effects[0]) if beyond == "linear" and log_link else None
        return [replace(found[0], beyond=beyond, outer=outer)]
    found = [replace(own, unseen=np.nan) for own in found]
    if data is not None and term.columns == ("Intercept",):
        return [_with_forecasts(term, group, found[0], data, log_link)]
    return found


def _outer(term: FittedTerm, effects: Floats) -> pd.Series | None:
    """Go one step past each end as `predict` does: the mean goes on, and the variance stays."""
    if term.posterior is None:
        return None
    ends, inner = [0, -1], [1, -2]
    means = term.posterior.means[0]
    points = 2 * term.levels[ends] - term.levels[inner]
    return pd.Series(effects[ends] + means[ends] - means[inner], points)


def _unseen(term: FittedTerm) -> Floats:
    """Give log E exp(z' v) of an unseen level, as the coefficient of each product of columns."""
    if term.posterior is None or term.kind.is_curve:
        return np.zeros_like(term.covariance)
    if not isinstance(term.distribution, Normal):
        return np.log(
            term.distribution.mean_exp(term.covariance) if term.covariance.any() else [[1.0]]
        )
    covariance = np.array([[term.kind.unseen_variance(term)]]) if term.scalar else term.covariance
    return covariance - np.diag(covariance.diagonal()) / 2


def _forecasts(term: FittedTerm, rows: GroupRows, log_link: bool) -> Floats:
    """Give the effects that `predict` applies to some rows of a series."""
    if term.posterior is None:
        return term_part(term, rows, credibility=True)
    mean, variance = posterior_moments(term, rows)
    if rows.between is not None:
        variance = variance + term.kind.bridge(term, rows.between).innovation * (rows.codes < 0)
    return mean + variance / 2 if log_link else mean


def _with_forecasts(
    term: FittedTerm, group: GroupSpec, fitted: LevelEffects, data: Any, log_link: bool
) -> LevelEffects:
    """Add the levels of some rows that a series has yet to see."""
    frame = Frame(data)
    if not all(map(frame.find, group.factors)):
        return fitted
    frame = frame.having(group.needed)
    labels = group.labels(frame)
    if not (new := np.flatnonzero(group.codes(labels, frame.index, strict=False) < 0)).size:
        return fitted
    levels = combine([own[new] for own in labels], group.factors)
    first_rows = new[np.unique(levels.codes, return_index=True)[1]]
    index = pd.RangeIndex(len(first_rows))
    rows = group.rows([own[first_rows] for own in labels], None, index, strict=False)
    assert fitted.bounds is not None
    return replace(
        fitted,
        levels=fitted.levels.append(levels.levels),
        effects=np.append(fitted.effects, _forecasts(term, rows, log_link)),
        bounds=np.hstack([fitted.bounds, np.full((2, len(first_rows)), np.nan)]),
    )
