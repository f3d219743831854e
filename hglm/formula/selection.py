"""Which rows take part in a fit. One mask serves everything, and comes before any learning."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Bools, Floats
from hglm.errors import DataError, MissingDataWarning, warn
from hglm.families import choose
from hglm.formula.frame import where


@dataclass(frozen=True)
class Vectors:
    """The numbers that each row has beside its predictors. Any of them may be absent.

    `response` counts the successes where there are `trials`.
    """

    response: Floats | None = None
    trials: Floats | None = None
    weights: Floats | None = None
    exposure: Floats | None = None
    offset: Floats | None = None

    def select(self, keep: Bools) -> dict[str, Any]:
        """Copy the fields for some rows. A view would follow later edits of the user's table."""
        whole = keep.all()
        return {
            name: None if x is None else (x.copy() if whole else x[keep])
            for name, x in vars(self).items()
        }


def any_missing(gaps: Mapping[str, Bools | None], n: int) -> Bools:
    """Mark the rows that lack a value in any column."""
    out = np.zeros(n, dtype=bool)
    for rows in gaps.values():
        if rows is not None:
            out |= rows
    return out


def check_volumes(vectors: Vectors, names: Mapping[str, str], index: pd.Index) -> None:
    """Refuse negative and infinite weights and exposures."""
    for field in ("weights", "exposure"):
        if (values := getattr(vectors, field)) is not None:
            refuse(values < 0, f"{names[field]} is negative", index)
            refuse(np.isinf(values), f"{names[field]} is infinite", index)


def check_numbers(vectors: Vectors, names: Mapping[str, str], keep: Bools, index: pd.Index) -> None:
    """Refuse a response or an offset that is not finite, in the rows to fit."""
    for field in ("response", "trials", "offset"):
        if (values := getattr(vectors, field)) is not None:
            refuse(keep & ~np.isfinite(values), f"{names[field]} is infinite or undefined", index)


def choose_rows(
    vectors: Vectors,
    names: Mapping[str, str],
    gaps: Mapping[str, Bools | None],
    index: pd.Index,
    missing: str,
) -> Bools:
    """Mark the rows to fit: those that are complete and carry some information.

    Parameters
    ----------
    names : dict
        How to call each field of `vectors` in a message.
    gaps : dict
        Each column's missing rows. There the response and the offset may be anything.
    """
    missing = choose("value of missing=", missing, ("drop", "raise"))
    check_volumes(vectors, names, index)
    y, lacking = vectors.response, any_missing(gaps, len(index))
    assert y is not None
    if not len(index):
        raise DataError("The data have no rows.")
    empty = np.zeros(len(index), dtype=bool)
    if vectors.weights is not None:
        empty |= vectors.weights == 0
        message = (
            f"{names['response']} is infinite, a loss with no exposure ({names['weights']} is 0),"
        )
        refuse(empty & np.isinf(y), message, index)
    if vectors.trials is not None:
        negative = (y < 0) | (vectors.trials < y)
        refuse(negative & ~empty & ~lacking, f"{names['trials']} has a negative count", index)
    for field, nothing in (("exposure", 0), ("offset", -np.inf), ("trials", 0)):
        if (values := getattr(vectors, field)) is not None:
            message = f"{names[field]} gives zero exposure, but {names['response']} is not zero,"
            refuse((values == nothing) & (np.abs(y) > 0) & ~empty & ~lacking, message, index)
            empty |= values == nothing
    keep = ~empty & ~lacking
    check_numbers(vectors, names, keep, index)
    if (dropped := lacking & ~empty).any():
        counts = {name: (rows & dropped).sum() for name, rows in gaps.items() if rows is not None}
        columns = ", ".join(f"{name!r} ({count:,})" for name, count in counts.items() if count)
        if missing == "raise" or not keep.any():
            raise DataError(f"Values are missing {where(index, dropped)}: {columns}.")
        warn(
            f"Dropped {dropped.sum():,} of {len(index):,} rows for missing values in {columns}.",
            MissingDataWarning,
        )
    if not keep.any():
        raise DataError("The data have no rows with a positive weight or exposure.")
    return keep


def refuse(rows: Bools, fault: str, index: pd.Index) -> None:
    """Raise an error if any row has a fault."""
    if rows.any():
        raise DataError(f"{fault} {where(index, rows)}.")
