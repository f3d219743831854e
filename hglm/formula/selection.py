"""Which rows take part in a fit. One mask serves everything, and comes before any learning."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Bools, Floats
from hglm.errors import DataError, MissingDataWarning, warn
from hglm.families import choose
from hglm.formula.frame import in_rows, where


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

    @property
    def volume(self) -> Floats | None:
        """The product of the weights, the exposure and the trials; None if there are none."""
        given = [x for x in (self.weights, self.exposure, self.trials) if x is not None]
        return reduce(np.multiply, given) if given else None

    def select(self, keep: Bools) -> dict[str, Any]:
        """Copy the fields for some rows. A view would follow later edits of the user's table."""
        whole = keep.all()
        return {
            name: None if x is None else (x.copy() if whole else x[keep])
            for name, x in vars(self).items()
        }


def read_missing(missing: str) -> str:
    """Check the option that says what to do with missing values."""
    return choose("value of missing=", missing, ("drop", "raise", "level"))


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


@dataclass(frozen=True)
class Choice:
    """How many rows were read, kept and dropped for missing values. Those of partitions add up.

    Attributes
    ----------
    gaps : Counter
        How many of the dropped rows lack each column.
    first : list
        The labels of the first dropped rows.
    """

    n_read: int
    n_kept: int
    n_dropped: int
    gaps: Counter[str]
    first: list[Any]

    def __add__(self, other: "Choice") -> "Choice":
        return Choice(**{name: value + getattr(other, name) for name, value in vars(self).items()})

    def report(self, missing: str, keepable: Collection[str] = ()) -> None:
        """Warn of dropped rows, or refuse them; and refuse data with no row left.

        `keepable` names the columns whose missing values missing="level" would keep.
        """
        strict = read_missing(missing) == "raise"
        if not self.n_read:
            raise DataError("The data have no rows.")
        if self.n_dropped:
            columns = ", ".join(f"{name!r} ({count:,})" for name, count in (+self.gaps).items())
            could_keep = any(self.gaps[name] for name in keepable)
            advice = ' To keep rows with a missing predictor, pass missing="level".' * could_keep
            if strict or not self.n_kept:
                raise DataError(
                    f"Values are missing {in_rows(self.n_dropped, self.first)}: {columns}.{advice}"
                )
            warn(
                f"Dropped {self.n_dropped:,} of {self.n_read:,} rows for missing values in "
                f"{columns}.{advice}",
                MissingDataWarning,
            )
        if not self.n_kept:
            raise DataError("The data have no rows with a positive weight or exposure.")


def choose_rows(
    vectors: Vectors,
    names: Mapping[str, str],
    gaps: Mapping[str, Bools | None],
    index: pd.Index,
    missing: str,
) -> Bools:
    """Give the marks of `mark_rows`, and report what was left out."""
    keep, choice = mark_rows(vectors, names, gaps, index)
    choice.report(missing)
    return keep


def mark_rows(
    vectors: Vectors, names: Mapping[str, str], gaps: Mapping[str, Bools | None], index: pd.Index
) -> tuple[Bools, Choice]:
    """Mark the rows to fit: those that are complete and carry some information.

    Parameters
    ----------
    names : dict
        How to call each field of `vectors` in a message.
    gaps : dict
        Each column's missing rows. There the response and the offset may be anything.
    """
    check_volumes(vectors, names, index)
    y = vectors.response
    lacking = any_missing(gaps, len(index))
    assert y is not None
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
    dropped = np.flatnonzero(lacking & ~empty)
    counts = Counter({name: int(x[dropped].sum()) for name, x in gaps.items() if x is not None})
    return keep, Choice(len(keep), int(keep.sum()), len(dropped), counts, list(index[dropped[:5]]))


def refuse(rows: Bools, fault: str, index: pd.Index) -> None:
    """Raise an error if any row has a fault."""
    if rows.any():
        raise DataError(f"{fault} {where(index, rows)}.")
