"""Categorical columns as integer codes, and the matching of new labels to known levels."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from hglm._typing import Ints
from hglm.errors import DataError, DataWarning, warn


@dataclass(frozen=True)
class Labels:
    """Codes into sorted `levels`, -1 where missing. If `complete`, every level occurs."""

    codes: Ints
    levels: pd.Index
    complete: bool = False
    ordered: bool = False

    @classmethod
    def of(cls, values: Any) -> "Labels":
        """Encode any column. A categorical keeps the order of its categories."""
        if isinstance(values, Labels):
            return values
        if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            values = pd.Categorical(values)
            return cls(values.codes, values.categories, ordered=bool(values.ordered))
        if isinstance(values, np.ndarray) and values.dtype.kind in "iu" and len(values):
            low, high = int(values.min()), int(values.max())
            if high - low < len(values) and high < 2**63:  # A table is faster than hashing.
                codes = (values.astype(np.int64) - low).astype(np.int32)
                return cls(codes, pd.Index(np.arange(low, high + 1))).occurring()
        try:
            codes, found = pd.factorize(values)
        except TypeError as error:
            raise DataError(f"A column holds values that cannot be labels ({error}).") from None
        found = pd.Index(found, tupleize_cols=False)
        if found.dtype == object:
            found = found.infer_objects()
        if found.inferred_type in ("mixed", "mixed-integer"):  # 1 and "1" are one label.
            found = found.map(spelling)
            rank, levels = pd.factorize(found, sort=True)
        elif _is_text(found):  # Distinct already, so sorting is enough.
            order = found.argsort()
            rank, levels = np.argsort(order), found.take(order)
        else:
            rank, levels = pd.factorize(found, sort=True)
        return cls(np.append(rank, -1).astype(np.int32)[codes], levels, complete=True)

    def __getitem__(self, rows: Any) -> "Labels":
        return Labels(self.codes[rows], self.levels, ordered=self.ordered)

    def occurring(self) -> "Labels":
        """Drop the levels that no row has. There must be no missing ones."""
        if self.complete:
            return self
        seen = np.zeros(len(self.levels), dtype=bool)
        seen[self.codes] = True
        if seen.all():
            return Labels(self.codes.astype(np.int32, copy=False), self.levels, complete=True)
        return Labels((np.cumsum(seen, dtype=np.int32) - 1)[self.codes], self.levels[seen], True)

    def among(self, levels: pd.Index, name: str) -> Ints:
        """Give each row's code among other levels, or -1."""
        if levels is self.levels:
            return self.codes
        seen = np.zeros(len(self.levels) + 1, dtype=bool)
        seen[self.codes] = True
        present = np.flatnonzero(seen[:-1])
        lookup = np.full(len(self.levels) + 1, -1, dtype=np.int32)
        lookup[present] = match(self.levels[present], levels, name)
        return lookup[self.codes]


def spelling(label: Any) -> str:
    """Write a label, a whole number without its decimal point."""
    if isinstance(label, numbers.Real) and not isinstance(label, numbers.Integral):
        return str(int(float(label))) if float(label).is_integer() else str(label)
    return str(label)


def listed(labels: Any, most: int = 5) -> str:
    """Show the first few labels."""
    labels = pd.Index(labels, tupleize_cols=False)
    more = f" and {len(labels) - most:,} more" if len(labels) > most else ""
    return ", ".join(map(repr, labels[:most].tolist())) + more


def match(new: pd.Index, known: pd.Index, name: str) -> Ints:
    """Find each new label among the known ones, or give -1. The ids 1, 1.0 and "1" are the same."""
    _check_precision(new, known, name)
    found = known.get_indexer(new)
    if (found >= 0).all():
        return found
    if _is_text(new) and _is_text(known):
        _check_spelling(new[found < 0], known, name)
    elif _is_text(new) or _is_text(known) or is_bool_dtype(new) != is_bool_dtype(known):
        numeric = any(is_numeric_dtype(x) and not is_bool_dtype(x) for x in (new, known))
        ours, theirs = (_as_numbers(x) if numeric else _folded(x) for x in (known, new))
        unique = ~ours.duplicated(keep=False) & ours.notna()
        if (unclear := theirs.isin(ours[~unique].dropna())).any():
            raise DataError(
                f"{name!r} has {listed(new[unclear])}, which could be any of several fitted "
                "levels. Give the labels as they were written at the fit."
            )
        found = np.append(np.flatnonzero(unique), -1)[ours[unique].get_indexer(theirs)]
    if (found < 0).all() and _kind(new) != _kind(known):
        warn(
            f"{name!r} has labels such as {listed(new, 2)}, but the model's are of another kind, "
            f"such as {listed(known, 2)}. All of them count as new.",
            DataWarning,
        )
    return found


def check_near_duplicates(levels: pd.Index, name: str) -> None:
    """Warn of labels that differ only in letter case or spaces."""
    if _is_text(levels) and len(set(map(fold, levels.tolist()))) < len(levels):
        folded = _folded(levels)
        alike = folded.duplicated(keep=False)
        pairs = levels[alike][folded[alike].argsort()]
        warn(
            f"Labels of {name!r} differ only in case or spaces, and count as different levels: "
            f"{listed(pairs, 6)}.",
            DataWarning,
        )


def _check_precision(new: pd.Index, known: pd.Index, name: str) -> None:
    """Refuse long ids that are floats on one side only: neighbours round to the same float."""
    floats = [x for x in (new, known) if x.dtype.kind == "f"]
    if len(floats) == 1 and (long := np.abs(floats[0].to_numpy()) >= 2.0**53).any():
        raise DataError(
            f"{name!r} has ids such as {listed(floats[0][long], 1)}, too long to be exact as "
            "floats. Read the column as text or integers, both to fit and to predict."
        )


def _check_spelling(new: pd.Index, known: pd.Index, name: str) -> None:
    digits = new.str.fullmatch(r"\s*[\d.]+\s*")
    if digits.any():
        values = _as_numbers(known).dropna()
        if values.is_unique and (same := digits & _as_numbers(new).isin(values)).any():
            raise DataError(
                f"{name!r} has {listed(new[same])}: the same numbers as fitted levels, but written "
                f"otherwise than {listed(known, 2)}. Give the labels as they were at the fit."
            )
    if (alike := _folded(new).isin(_folded(known))).any():
        warn(
            f"{name!r} has {listed(new[alike])}, which differ from fitted levels only in case or "
            "spaces, and count as new.",
            DataWarning,
        )


def _is_text(labels: pd.Index) -> bool:
    return bool(labels.inferred_type == "string")


def _kind(labels: pd.Index) -> str:
    return "number" if is_numeric_dtype(labels) else str(labels.inferred_type)


def fold(label: Any) -> str:
    """Drop a label's spaces and letter case."""
    return "".join(str(label).split()).casefold()


def _folded(labels: pd.Index) -> pd.Index:
    return pd.Index([fold(x) for x in labels.tolist()], dtype=object)


def _as_numbers(labels: pd.Index) -> pd.Index:
    """Read labels as Python numbers, which compare exactly however long an id is."""

    def read(label: Any) -> Any:
        for kind in (int, float) if isinstance(label, str) else ():
            try:
                return kind(label)
            except ValueError:
                continue
        return label + 0 if isinstance(label, numbers.Real) else None

    return pd.Index([read(x) for x in labels.tolist()], dtype=object)
