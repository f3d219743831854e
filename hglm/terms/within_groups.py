"""A series for each group, such as each policy's years: stationary, or a random walk.

Only the times that have data are levels. Both kinds are Markov, so a level is linked to the one
before it in its group, however long ago that was.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hglm._typing import Floats
from hglm.errors import DataError
from hglm.formula import GroupSpec, timeline
from hglm.formula.labels import listed
from hglm.formula.series import Between
from hglm.terms.kind import Bridge, Fitted
from hglm.terms.markov import Markov, MarkovKind, Precision
from hglm.terms.structure import Resolved


def is_within_groups(group: GroupSpec, levels: Any) -> bool:
    """Tell whether a term runs along its last factor, and not along `levels` that list them all."""
    return len(group.factors) > 1 and (levels is None or pd.Index(levels).nlevels == 1)


def autoregression(group: GroupSpec, levels: Any, rho: float | None) -> Resolved:
    """Give effects with variance λ, and correlation ρ^d at a time d apart in one group."""
    group, links = _linked(group, levels)
    if (in_steps := _dates_in_steps(group, links)) is not None:
        group = in_steps
        links = _gaps(group)
    lag = float(np.median(links.data))
    prior = Markov(_Fading(links / lag), rho, lag=lag, shared=False)
    return _resolved(FADING, prior, group)


def random_walk(group: GroupSpec, levels: Any) -> Resolved:
    """Give steps of variance λ d over a time d, from zero at one typical gap before the first."""
    group, links = _linked(group, levels)
    precisions = links.power(-1)
    both_ways = precisions + precisions.T
    is_first = np.diff(links.indptr) == 0
    diagonal = both_ways.sum(axis=1) + is_first / np.median(links.data)
    return _resolved(DRIFTING, Markov(Precision([sparse.diags_array(diagonal) - both_ways])), group)


def _resolved(kind: MarkovKind, prior: Markov, group: GroupSpec) -> Resolved:
    places = np.arange(len(group.levels))
    return Resolved(kind, prior, group.levels, places, group.step, group.times)


def _linked(group: GroupSpec, given: Any) -> tuple[GroupSpec, sparse.csr_array]:
    """Give the term its times, and a matrix of each level's gap to the one before it."""
    own = group.levels.levels[-1]
    if given is not None or group.order is not None:
        if not (times := pd.Index(group.order if given is None else given)).is_unique:
            raise DataError(f"The levels given for {group.label!r} are not distinct.")
        group = replace(group, times=times, step=0.0)
    elif (line := timeline.on_line(own)) is not None:
        group = replace(group, times=line.sort_values()[:3], step=1.0)
    else:
        raise DataError(
            f"{group.label!r} runs along {group.factors[-1]!r}, which needs an order: numbers, "
            f"dates, an ordered categorical, or levels=. It has {listed(own)}. Write the time last."
        )
    return group, _gaps(group)


def _gaps(group: GroupSpec) -> sparse.csr_array:
    series = group.series
    later, earlier = series.links()
    gaps = series.times[later] - series.times[earlier]
    if not len(gaps):
        raise DataError(f"No group of {group.label!r} has two times, so there is no series.")
    if not gaps.all():
        own = group.levels.levels[-1]
        raise DataError(f"{group.label!r} spells one date in several ways: {listed(own)}.")
    return sparse.csr_array((gaps, (later, earlier)), shape=(len(group.levels),) * 2)


def _dates_in_steps(group: GroupSpec, links: sparse.csr_array) -> GroupSpec | None:
    """Measure dates or durations in steps of their least gap, if every gap is whole steps."""
    if not (group.step and isinstance(group.times, pd.DatetimeIndex | pd.TimedeltaIndex)):
        return None
    if isinstance(group.times, pd.DatetimeIndex):
        dates = timeline.on_line(group.levels.levels[-1])
        assert dates is not None
        later, earlier = (dates[group.levels.codes[-1][x]] for x in links.nonzero())
        # Months and years differ in their days, so they are counted by the calendar.
        if timeline.are_months_apart(later, earlier):
            group = replace(group, times=timeline.as_periods(group.times, "M").unique())
            links = _gaps(group)
    step = float(links.data.min())
    return replace(group, step=step) if _are_whole(links.data / step) else None


def _are_whole(steps: Floats) -> bool:
    return np.allclose(steps, np.rint(steps), rtol=0, atol=1e-6) and bool((steps > 0.5).all())


class _Fading(Precision):
    """A link of correlation c = ρ^gap adds c² / (1 − c²) at both ends, and −c / (1 − c²) between.

    The gaps are in units of a typical one, and ρ is the correlation at that.
    """

    def __init__(self, links: sparse.csr_array) -> None:
        # Only in whole steps can a correlation alternate in sign.
        if in_steps := _are_whole(links.data):
            links = links.rint()
        super().__init__([links + links.T], (-1.0 if in_steps else 0.0, 1.0))

    def entries(self, rho: float) -> tuple[Floats, Floats]:
        gaps = self.matrix_entries[0, self.size :]
        c = rho**gaps
        slope = gaps * c / rho if rho else 1.0 * (gaps == 1)
        rest = 1 - c**2
        value = self._placed(c**2 / rest, -c / rest)
        value[: self.size] += 1
        return value, self._placed(slope * 2 * c / rest**2, -slope * (1 + c**2) / rest**2)

    def _placed(self, at_ends: Floats, between: Floats) -> Floats:
        diagonal = sum(np.bincount(end, at_ends, self.size) for end in self.couplings)
        return np.append(diagonal, between)


class _FadingKind(MarkovKind):
    """Away from a group's fitted times its effect decays to zero."""

    is_within_groups = True

    def bridge(self, term: Fitted, between: Between) -> Bridge:
        rho = np.nan_to_num(term.rho or 0.0)
        known = between.levels >= 0
        gaps = np.where(known, between.gaps, 1.0)
        # The cosine extends the sign of a negative ρ to gaps that are not whole steps.
        c = known * abs(rho) ** gaps * (np.cos(np.pi * gaps / between.step) if rho < 0 else 1.0)
        rest = 1 - c**2
        joint = 1 - np.square(c.prod(axis=0))
        variance = np.full(len(joint), term.covariance[0, 0])
        return Bridge(c * rest[::-1] / joint, variance * rest.prod(axis=0) / joint, variance)


class _DriftingKind(MarkovKind):
    """Between a group's fitted times its effect goes straight, and outside them it stays level."""

    is_within_groups = True

    def bridge(self, term: Fitted, between: Between) -> Bridge:
        assert term.variances is not None
        variance = term.covariance[0, 0]
        closeness = 1 / np.maximum(between.gaps, 1e-100)
        total = closeness.sum(axis=0)
        divisor = np.where(total > 0, total, 1.0)
        innovation = np.where(total > 0, variance / divisor, self.unseen_variance(term))
        side = (between.levels[0] < 0).astype(int), np.arange(len(total))
        level = between.levels[side]
        walked = term.variances[level] + variance * np.where(level < 0, 0.0, between.gaps[side])
        return Bridge(closeness / divisor, innovation, np.where(level < 0, innovation, walked))

    def unseen_variance(self, term: Fitted) -> float:
        assert term.variances is not None
        return float(term.variances.min())


FADING = _FadingKind("AR1 within groups")
DRIFTING = _DriftingKind("random walk within groups")
