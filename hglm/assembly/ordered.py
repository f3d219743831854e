"""Correlation along ordered levels, such as ages or years."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype
from scipy import sparse

from hglm._typing import Floats, Ints
from hglm.assembly.structures import Resolved, Structure, markov, unmatched
from hglm.errors import DataError, ModelError
from hglm.formula import GroupSpec, timeline
from hglm.formula.labels import listed, match
from hglm.linalg.columns import Columns, unexplained
from hglm.solver.markov import Polynomial
from hglm.solver.priors import Variance
from hglm.solver.walk import Walk

_MOST_LEVELS = 200_000
# The least gap may span this many steps of the grid, as a year does days.
_MOST_PARTS = 400
_TIMES = (pd.DatetimeIndex, pd.TimedeltaIndex, pd.PeriodIndex)
# A tied contrast couples all the levels that it uses.
_MOST_TIED = 300


class RandomWalk(Structure):
    """A smooth curve: the differences of successive effects are independent N(0, λ).

    The effects add up to zero if the model has an intercept. A second-order walk carries its own
    linear trend, unless the fixed effects have one.

    Parameters
    ----------
    order : {1, 2}
        Whether λ is the variance of first or second differences.
    levels : sequence, optional
        All levels in order, taken as equally spaced. By default numbers and dates are put on the
        coarsest even grid that holds them, gaps filled, and an ordered categorical uses its
        categories.
    """

    def __init__(self, order: int = 1, *, levels: Any = None) -> None:
        if order not in (1, 2):
            raise ModelError(f"A random walk has order 1 or 2, not {order!r}.")
        self._order, self._levels = int(order), levels

    def _resolve(self, group: GroupSpec) -> Resolved:
        (levels, places, step), order = _grid(group, self._levels), self._order
        if len(places) <= order:
            raise DataError(f"A random walk of order {order} needs data at {order + 1} levels.")
        name = f"random walk {order}"
        return Resolved(name, levels, places, partial(_walk, order), order, step)


class AR1(Structure):
    """Stationary normal effects with variance λ, and correlation ρ^d at d steps apart.

    Parameters
    ----------
    levels : sequence, optional
        As in `RandomWalk`.
    rho : float, optional
        A value of ρ to hold.
    """

    def __init__(self, *, levels: Any = None, rho: float | None = None) -> None:
        self._levels, self._rho = levels, rho

    def _resolve(self, group: GroupSpec) -> Resolved:
        levels, places, step = _grid(group, self._levels)
        q = len(levels)
        beside = sparse.eye_array(q, k=1) + sparse.eye_array(q, k=-1)
        matrices = [sparse.eye_array(q), -beside, sparse.diags_array(beside.sum(axis=1) - 1)]
        precision = Polynomial(matrices, (-1.0, 1.0), stationary=True)
        # Between levels many steps apart, most values of ρ give no correlation and no gradient.
        typical_gap = np.median(np.diff(np.sort(places))) if len(places) > 1 else 1.0
        prior = markov(precision, self._rho, start=0.5 ** (1 / float(typical_gap)))
        return Resolved("AR1", levels, places, prior, step=step)


def _walk(order: int, variance: Variance, tied: Floats) -> Walk:
    return Walk(order, tied, variance)


def _grid(group: GroupSpec, given: Any) -> tuple[pd.Index, Ints, float]:
    """Give equally spaced levels, the places of the data's among them, and the step or zero."""
    own, step = group.levels, 0.0
    if given is not None or group.order is not None:
        levels = pd.Index(group.order if given is None else given)
        if not levels.is_unique:
            raise DataError(f"The levels given for {group.label!r} are not distinct.")
        if ((places := match(own, levels, group.label)) < 0).any():
            raise unmatched(group, places < 0, levels)
        measurable = is_numeric_dtype(levels) or isinstance(levels, _TIMES)
        steps = np.diff(timeline.distances(levels, levels)) if measurable else np.zeros(0)
        if len(steps) and np.allclose(steps, steps[0]):
            step = float(steps[0])
        return levels.rename(group.label), places, step
    if (line := timeline.on_line(own)) is None or line.nunique() < 2:
        raise DataError(
            f"{group.label!r} needs at least two levels with an order: numbers, dates, an ordered "
            f"categorical, or levels=. It has {listed(own)}."
        )
    if not line.is_unique:
        raise DataError(f"{group.label!r} spells one date in several ways: {listed(own)}.")
    ordered = line.sort_values()
    distances = timeline.distances(line, ordered)
    gap = np.diff(np.sort(distances)).min()
    for parts in range(1, 1 + int(_MOST_LEVELS * gap / distances.max())):
        places = np.rint(distances / (step := gap / parts)).astype(int)
        if np.allclose(places * step, distances, rtol=0, atol=1e-6 * step):
            grid = timeline.labels_at(step * np.arange(places.max() + 1), ordered)
            # The data's own labels stay as they are, whatever the grid's rounding.
            take = np.arange(len(grid))
            take[places] = len(grid) + np.arange(len(places))
            return grid.append(line)[take].rename(group.label), places, step
        if parts >= _MOST_PARTS:
            break
    raise DataError(
        f"The values of {group.label!r} are not on an even grid. Round them, or give levels=."
    )


def tie_walks(fixed: Columns, walks: Sequence[tuple[Ints, int, int]]) -> list[Floats]:
    """Find, for each walk's (codes, levels, order), the contrasts that must be tied to zero.

    A walk leaves its level and perhaps its slope free. Where the fixed effects or an earlier walk
    can give the same column, it is tied instead.
    """
    span, out = fixed.tosparse(), []
    for codes, q, order in walks:
        polynomials = np.linalg.qr(np.vander(np.linspace(-1, 1, q), order, increasing=True))[0]
        columns = polynomials[codes]
        _, sizes, directions = np.linalg.svd(unexplained(span, columns), full_matrices=False)
        covered = sizes < 1e-7 * np.linalg.norm(columns)
        used = np.unique(np.rint(np.linspace(0, q - 1, min(q, _MOST_TIED))).astype(int))
        contrasts = np.zeros((order, q))
        contrasts[:, used] = np.linalg.pinv(polynomials[used])
        out.append(directions[covered] @ contrasts)
        span = sparse.hstack([span, sparse.csr_array(columns)], "csr")
    return out
