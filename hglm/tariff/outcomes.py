"""What a tariff expects of some rows, beside what they cost."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.errors import DataError, MissingDataWarning, ModelError, warn
from hglm.formula.frame import Frame
from hglm.formula.selection import refuse
from hglm.tariff.contents import Contents
from hglm.tariff.totals import actual_totals, volumes


def response_name(contents: Contents, response: Any) -> str:
    """Name what `outcomes` takes as the actual total."""
    if response is not None:
        return response if isinstance(response, str) else "response="
    return " + ".join(dict.fromkeys(x.response.text for x in contents.perils if x.response))


def outcomes(contents: Contents, frame: Frame, response: Any, exposure: Any) -> pd.DataFrame:
    """Give the ``actual``, ``expected`` and ``volume`` by position, NaN where a value is missing.

    Rows with no cover or no exposure are left out.
    """
    actual: Floats | None
    if response is not None:
        actual = frame.vector(response, "response")
    else:  # A flat amount predicts no claims.
        risks = tuple(peril for peril in contents.perils if peril.tables or peril.response)
        actual = actual_totals(replace(contents, perils=risks), frame) if risks else None
    if actual is None:
        raise ModelError("Pass response=: the tariff does not know which column it predicts.")
    volume = volumes(contents, frame, exposure)
    refuse(volume < 0, "The exposure is negative", frame.index)
    rates = contents.rates(frame)
    is_at_risk = (np.max(rates.covers, axis=0) != 0) & (volume != 0)
    expected = contents.total(rates) * volume
    return pd.DataFrame({"actual": actual, "expected": expected, "volume": volume})[is_at_risk]


def known_outcomes(contents: Contents, frame: Frame, response: Any, exposure: Any) -> pd.DataFrame:
    """Give the `outcomes` of the rows that lack no value, and warn of the others."""
    found = outcomes(contents, frame, response, exposure)
    known = found.dropna()
    if known.empty:
        raise DataError("The tariff charges none of these rows.")
    if lost := len(found) - len(known):
        warn(
            f"{lost:,} of {len(found):,} rows lack a rate, exposure or response, and are left out.",
            MissingDataWarning,
        )
    return known
