"""Ordered levels, such as ages or dates, on an even grid."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from hglm._typing import Ints
from hglm.errors import DataError
from hglm.formula import GroupSpec, timeline
from hglm.formula.labels import listed, match
from hglm.terms.structure import unmatched

# Each step is an effect, so a finer grid than this is a mistake, such as unrounded times.
_MOST_LEVELS = 200_000
# The least gap may span this many steps of the grid, as a year does days.
_MOST_PARTS = 400
_TIMES = (pd.DatetimeIndex, pd.TimedeltaIndex, pd.PeriodIndex)


def even_grid(group: GroupSpec, given: Any) -> tuple[pd.Index, Ints, float]:
    """Give equally spaced levels, the places of the data's among them, and the step or zero."""
    own = group.levels
    step = 0.0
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
