"""How the rows are split for cross-validation."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Bools, Ints
from hglm.errors import DataError, ModelError, whole_number
from hglm.formula.frame import Frame
from hglm.formula.labels import Labels


@dataclass(frozen=True)
class Folds:
    """Each row's fold.

    Attributes
    ----------
    codes : int array
        Each row's place among the `labels`; -1 for a row that takes no part.
    held_out : range
        The codes that are predicted.
    forward : bool
        Whether a fold is predicted from the earlier ones only.
    """

    codes: Ints
    labels: pd.Index
    held_out: range
    description: str
    forward: bool = False

    def training(self, fold: int) -> Bools:
        """Mark the rows that a fold is predicted from."""
        others = self.codes < fold if self.forward else self.codes != fold
        return others & (self.codes >= 0)

    def series(self, index: pd.Index) -> pd.Series:
        """Give the label of each row that is held out, and a missing value for the others."""
        codes = np.where(self.codes >= self.held_out.start, self.codes, -1)
        labels = pd.Categorical.from_codes(codes, self.labels).remove_unused_categories()
        return pd.Series(labels, index, name="fold")


def read_labels(frame: Frame, given: Any, option: str) -> Labels:
    """Read an option that is a column's name, or a label for each row."""
    if isinstance(given, str):
        return frame.labels(given)
    if not hasattr(given, "__len__") or len(given) != len(frame):
        raise DataError(
            f"{option}= takes a column's name, or a label for each of the {len(frame):,} rows."
        )
    # Beside a column with the data's index, a Series is checked against that index.
    return Frame({"": pd.Series(0, frame.index), f"{option}=": given}).labels(f"{option}=")


def make_folds(
    folds: Any, given: Labels | None, groups: Labels | None, known: Bools, time: bool, seed: Any
) -> Folds:
    """Split the `known` rows: by the `given` labels, which are periods if `time`, or at random."""
    if given is None:
        return _random_folds(whole_number("folds", folds, 2), groups, known, seed)
    present = given[known].occurring()
    codes = np.full(len(known), -1)
    codes[known] = present.codes
    n_labels = len(present.levels)
    if not time:
        if n_labels < 2:
            raise DataError("folds= must hold at least two different labels.")
        return Folds(codes, present.levels, range(n_labels), "as given")
    if not isinstance(folds, numbers.Real):
        raise ModelError("With time=, folds= is the number of periods to predict.")
    count = whole_number("folds", folds, 1)
    if count >= n_labels:
        raise DataError(
            f"time= has {n_labels} periods, too few to predict the last {count} from earlier ones. "
            "Lower folds=."
        )
    return Folds(codes, present.levels, range(n_labels - count, n_labels), "by time", forward=True)


def _random_folds(count: int, groups: Labels | None, known: Bools, seed: Any) -> Folds:
    """Deal the rows, or whole groups, to the folds in equal numbers."""
    units = np.arange(known.sum()) if groups is None else groups[known].occurring().codes
    n_units = units.max() + 1
    if count > n_units:
        kind = "rows" if groups is None else "groups"
        raise DataError(f"{count:,} folds cannot be made from {n_units:,} {kind}.")
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(f"seed= must be a whole number, zero or more, not {seed!r}.") from None
    codes = np.full(len(known), -1)
    codes[known] = rng.permutation(n_units)[units] % count
    description = "at random" if groups is None else "by group"
    return Folds(codes, pd.RangeIndex(count), range(count), description)
