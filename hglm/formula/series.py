"""The levels of a term such as policy:year, as a series in time for each group."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hglm._typing import Floats, Ints
from hglm.errors import DataError
from hglm.formula import timeline
from hglm.formula.labels import Labels, listed


@dataclass(frozen=True)
class Between:
    """For rows at a new time, their own group's fitted levels just before and after it.

    Attributes
    ----------
    levels : (2, n) int array
        Those two; −1 where there is none, or where the row has a fitted level itself.
    gaps : (2, n) array
        The time to each; infinite where there is none.
    step : float
        The least time between two fitted levels of a group.
    """

    levels: Ints
    gaps: Floats
    step: float


class Series:
    """The group and the time of each level of a MultiIndex, whose last layer is the time.

    Parameters
    ----------
    times : Index
        Labels in their order. Numbers, dates and periods are measured from the first.
    unit : float
        The unit of that measure, in days for dates. If it is zero, `times` are counted instead.
    """

    def __init__(self, levels: pd.MultiIndex, times: pd.Index, unit: float) -> None:
        self._levels = levels
        self._line = times
        self._unit = unit
        owners = pd.MultiIndex.from_arrays([x.astype(np.int32) for x in levels.codes[:-1]])
        self._owners = owners.unique()
        self.groups: Ints = self._owners.get_indexer(owners)
        self.times = self._measure(Labels(levels.codes[-1], levels.levels[-1]))
        #: The levels by group, and within each by time.
        self.order: Ints = np.lexsort([self.times, self.groups])

    def links(self) -> tuple[Ints, Ints]:
        """List each level that has an earlier one in its group, and the latest such."""
        same = np.diff(self.groups[self.order]) == 0
        return self.order[1:][same], self.order[:-1][same]

    def between(self, labels: Sequence[Labels], codes: Ints) -> Between:
        """Place new rows, given each factor's labels and the rows' fitted levels, or −1."""
        layers = zip(labels[:-1], self._levels.levels, self._levels.names, strict=False)
        owners = [own.among(known, name) for own, known, name in layers]
        groups = self._owners.get_indexer(pd.MultiIndex.from_arrays(owners))
        rows = np.flatnonzero((codes < 0) & (groups >= 0) & (labels[-1].codes >= 0))
        groups = groups[rows]
        times = self._measure(labels[-1][rows])
        # Complex numbers sort by their real part first.
        fitted = (self.groups + 1j * self.times)[self.order]
        places = np.searchsorted(fitted, groups + 1j * times) - np.array([[1], [0]])
        nearest = self.order[np.clip(places, 0, len(fitted) - 1)]
        exists = (places >= 0) & (places < len(fitted)) & (self.groups[nearest] == groups)
        levels = np.full((2, len(codes)), -1)
        gaps = np.full((2, len(codes)), np.inf)
        levels[:, rows] = np.where(exists, nearest, -1)
        gaps[:, rows] = np.where(exists, np.abs(self.times[nearest] - times), np.inf)
        return Between(levels, gaps, self._least_gap)

    def since_earlier(self) -> Between:
        """Place each fitted level after the one before it, as if no later one were known."""
        later, earlier = self.links()
        levels = np.full((2, len(self.times)), -1)
        gaps = np.full(levels.shape, np.inf)
        levels[0, later] = earlier
        gaps[0, later] = self.times[later] - self.times[earlier]
        return Between(levels, gaps, self._least_gap)

    @property
    def _least_gap(self) -> float:
        later, earlier = self.links()
        return float((self.times[later] - self.times[earlier]).min(initial=np.inf))

    def _measure(self, labels: Labels) -> Floats:
        name = self._levels.names[-1]
        if not self._unit:
            places = labels.among(self._line, name)
            times = np.where(places < 0, np.nan, places)
        else:
            labels = labels.occurring()
            times = timeline.distances(labels.levels, self._line)[labels.codes] / self._unit
        if (lost := ~np.isfinite(times)).any():
            raise DataError(
                f"{name!r} has {listed(labels.levels[np.unique(labels.codes[lost])])}, which is "
                f"not in the sequence of its times {listed(self._line, 3)}."
            )
        return times
