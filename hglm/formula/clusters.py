"""The cluster of each row, for cluster-robust standard errors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Bools, Ints
from hglm.errors import DataError
from hglm.formula.frame import Frame, check_aligned
from hglm.formula.labels import Labels, check_exact, with_missing_level


@dataclass(frozen=True)
class ClusterSource:
    """What `clusters=` was given: a column's name, a label for each row, or None."""

    given: Any = None

    @property
    def columns(self) -> list[str]:
        """The column that it names, if any."""
        return [self.given] if isinstance(self.given, str) else []

    @property
    def name(self) -> str:
        """How to call it in a message."""
        return self.given if self.columns else "clusters"

    def gaps(self, frame: Frame) -> dict[str, Bools | None]:
        """Give the rows that have no cluster."""
        return {} if self.given is None else {self.name: self._frame(frame).missing(self.name)}

    def learn(self, frame: Frame, keep: Bools) -> Labels | None:
        """Give the clusters of the rows in use. Any that lack a label make the last cluster."""
        if self.given is None:
            return None
        labels = self._frame(frame).select(keep).labels(self.name)
        check_exact(labels.levels, self.name)
        labels = with_missing_level(labels).occurring()
        return replace(labels, levels=labels.levels.rename(self.name))

    def _frame(self, frame: Frame) -> Frame:
        """Give a frame with the clusters as a column."""
        if self.columns:
            return frame
        given = self.given
        if (shape := np.shape(given)) != (len(frame),):
            raise DataError(
                f"clusters= takes one column's name or a label for each of the {len(frame):,} "
                f"rows, but it has shape {shape}."
            )
        if isinstance(given, pd.Series):
            check_aligned(given, frame.index, "clusters=")
        return Frame({self.name: given})


def cluster_codes(known: Labels, part: Any) -> Ints:
    """Give the rows of a partition their codes among the clusters that were learnt."""
    name = known.levels.name
    codes = Frame(part).labels(name).among(known.levels, name)
    return np.where(codes < 0, len(known.levels) - 1, codes)
