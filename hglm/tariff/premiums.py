"""What a tariff charges some policies, by peril and in total."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.errors import DataError
from hglm.formula.frame import Frame, is_partitioned
from hglm.formula.selection import refuse
from hglm.tariff.contents import Contents
from hglm.tariff.keys import arithmetic


@dataclass(frozen=True)
class Premiums:
    """The premiums of some rows.

    Attributes
    ----------
    table : DataFrame
        A row for each of the tariff's headings, and a last one for their total: the ``policies``
        covered, their ``total premium``, its ``mean premium`` for each, and its ``share``. The
        policies of the limit adjustment are those that it moves.
    volume : array
        What each row's rate was multiplied by.
    notes : list of str
        What a reader must know of that.
    """

    table: pd.DataFrame
    volume: Floats
    notes: list[str]

    @classmethod
    def of(cls, contents: Contents, data: Any) -> "Premiums":
        """Price the rows, each for its exposure if that is known."""
        if is_partitioned(data):
            raise DataError("A tariff's report takes rows in memory. Pass data.compute().")
        frame = Frame(data)
        if not len(frame):
            raise DataError("The data have no rows.")
        volume, notes = _volume(contents, frame)
        rates = contents.rates(frame)
        parts = contents.charge(rates)
        whole = contents.total(rates)
        refuse(np.isnan(whole * volume), "There is no rate or no exposure", frame.index)
        counted = [covers == 1 for covers in rates.covers]
        is_covered = np.any(counted, axis=0)
        if contents.limits:
            counted.append(parts[-1] != 0)
        policies = np.sum([*counted, is_covered], axis=1)
        totals = np.append(parts @ volume, whole @ volume)
        with np.errstate(invalid="ignore", divide="ignore"):
            columns = {
                "policies": policies,
                "total premium": totals,
                "mean premium": totals / policies,
                "share": totals / totals[-1],
            }
        return cls(pd.DataFrame(columns), volume, notes)


def _volume(contents: Contents, frame: Frame) -> tuple[Floats, list[str]]:
    """Give the rows' exposure, or else one unit each, as for policies about to be renewed."""
    units = {peril.exposure for peril in contents.perils} - {None}
    if contents.on_exposure or not units:
        return np.ones(len(frame)), []
    unit = units.pop()
    if unit and not units and (frame.find(unit) or all(map(frame.find, arithmetic(unit).columns))):
        return frame.vector(unit, "exposure"), [f"Premiums are rates times each row's {unit}."]
    return np.ones(len(frame)), ["The data have no exposure, so each row is priced for one unit."]
