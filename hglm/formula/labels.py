"""Categorical columns as integer codes, and the matching of new labels to known levels."""

import numbers
import re
import threading
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, count
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from hglm._typing import Bools, Floats, Ints
from hglm.errors import DataError, DataWarning, warn
from hglm.formula.dates import UnclearDates, match_dates

# An index fills its hash table at the first search. A second thread that comes meanwhile finds
# the table short, and takes the index for one with duplicates.
_SEARCHING = threading.Lock()

#: The label of the rows that lack a value, where they are kept as a level of their own.
MISSING = "Missing"

# A number within a label, such as 7, 1.25 or 10,000.
_NUMBER = re.compile(r"([0-9]+(?:,[0-9]{3}(?![0-9]))*(?:\.[0-9]+)?)")
# More labels than these are ids that nobody reads down, and sorting them again would be slow.
_MOST_NATURAL = 100_000


@dataclass(frozen=True)
class Labels:
    """Codes into sorted `levels`, -1 where missing. If `complete`, every level occurs."""

    codes: Ints
    levels: pd.Index
    complete: bool = False
    ordered: bool = False

    @classmethod
    def of(cls, values: Any) -> "Labels":
        """Encode any column. A categorical keeps the order of its categories.

        Text is composed, so that the two ways in which Unicode writes "ü" make one label.
        """
        if isinstance(values, Labels):
            return values
        if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            values = pd.Categorical(values)
            codes = values.codes
            levels = values.categories
            if _is_decomposed(levels):
                rank, levels = pd.factorize(levels.map(composed))
                codes = np.append(rank, -1).astype(np.int32)[codes]
            return cls(codes, levels, ordered=bool(values.ordered))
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
            found = found.map(spelling).map(composed)
            rank, levels = pd.factorize(found, sort=True)
        elif _is_decomposed(found):
            rank, levels = pd.factorize(found.map(composed), sort=True)
        elif _is_text(found):  # Distinct already, so sorting is enough.
            order = found.argsort()
            rank = np.argsort(order)
            levels = found.take(order)
        else:
            rank, levels = pd.factorize(found, sort=True)
        return cls(np.append(rank, -1).astype(np.int32)[codes], levels, complete=True)

    def __getitem__(self, rows: Any) -> "Labels":
        return Labels(self.codes[rows], self.levels, ordered=self.ordered)

    def filled(self, label: Any) -> "Labels":
        """Give the rows with no level this one, which is added if it is new. None leaves them."""
        if label is None or not (gaps := self.codes < 0).any():
            return self
        levels = self.levels
        if not (is_label := levels.astype(object) == label).any():
            levels = with_label(levels, label)
            is_label = np.append(is_label, True)
        codes = np.where(gaps, np.int32(is_label.argmax()), self.codes.astype(np.int32))
        return Labels(codes, levels, ordered=self.ordered)

    def in_natural_order(self) -> "Labels":
        """Put the levels in the order in which they are shown."""
        if self.ordered or (order := natural_order(self.levels)) is None:
            return self
        rank = np.append(np.argsort(order), -1).astype(np.int32)
        return Labels(rank[self.codes], self.levels[order], self.complete)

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
        lookup[present] = _find(self.levels[present], levels, name)
        return lookup[self.codes]


def natural_order(levels: pd.Index) -> Ints | None:
    """Give the order that puts P2 before P10, or None if the levels are to stay as they are.

    Only text in alphabetical order is moved. Any other order was chosen by the user.
    """
    if len(levels) > _MOST_NATURAL or not _is_text(levels) or levels.hasnans:
        return None
    labels = levels.tolist()
    # Codes of one width, as 01001 and 2A004, are in order.
    if len(set(map(len, labels))) <= 1 or labels != sorted(labels):
        return None
    keys = [_natural_key(label) for label in labels]
    order = np.array(sorted(range(len(keys)), key=keys.__getitem__))
    return order if (np.diff(order) < 0).any() else None


def _natural_key(label: str) -> list[Any]:
    """Split a label into texts and numbers. A "0" after a text sorts as any digit there would."""
    pieces: list[Any] = _NUMBER.split(label)
    pieces[:-1:2] = [f"{text}0" for text in pieces[:-1:2]]
    pieces[1::2] = [float(number.replace(",", "")) for number in pieces[1::2]]
    return pieces


def missing_label(levels: pd.Index) -> str:
    """Give a label for missing values that is none of these, in any letter case."""
    taken = set() if is_numeric_dtype(levels) else set(_folded(levels))
    candidates = chain([MISSING], (f"{MISSING} ({k})" for k in count(2)))
    return next(label for label in candidates if fold(label) not in taken)


def with_missing_level(labels: Labels) -> Labels:
    """Give the rows with no label a level of their own, which comes last."""
    return labels.filled(missing_label(labels.levels))


def with_label(levels: pd.Index, label: Any) -> pd.Index:
    """Add a last level, which may be of another type than the others."""
    return pd.Index([*levels.tolist(), label], name=levels.name, tupleize_cols=False)


def banded(x: Floats, n_bands: int) -> Labels:
    """Cut numbers into bands of equal size, named by their least and greatest."""
    if len(np.unique(x[~np.isnan(x)])) <= n_bands:
        return Labels.of(x)
    codes = pd.qcut(x, n_bands, duplicates="drop").remove_unused_categories().codes
    ends = pd.Series(x).groupby(codes).agg(["min", "max"]).dropna().to_numpy()
    shown = [[f"{end:,.0f}" if abs(end) >= 1e3 else f"{end:.4g}" for end in pair] for pair in ends]
    return Labels(
        codes, pd.Index([" to ".join(dict.fromkeys(pair)) for pair in shown]), ordered=True
    )


def spelling(label: Any) -> str:
    """Write a label, a whole number without its decimal point."""
    if isinstance(label, numbers.Real) and not isinstance(label, numbers.Integral):
        return str(int(float(label))) if float(label).is_integer() else str(label)
    return str(label)


def composed(text: str) -> str:
    """Write each accented letter as one character, where Unicode has one."""
    return unicodedata.normalize("NFC", text)


def listed(labels: Any, most: int = 5) -> str:
    """Show the first few labels."""
    labels = pd.Index(labels, tupleize_cols=False)
    more = f" and {len(labels) - most:,} more" if len(labels) > most else ""
    return ", ".join(map(repr, labels[:most].tolist())) + more


def match(new: pd.Index, known: pd.Index, name: str) -> Ints:
    """Pair each new label with a known one of its own, or give -1."""
    found = _find(new, known, name)
    if (shared := pd.Index(found).duplicated(keep=False) & (found >= 0) & ~new.duplicated()).any():
        raise DataError(
            f"{name!r} has {listed(new[shared])}, of which several stand for the same one of "
            f"{listed(known, 2)}. Write the labels in the same way on both sides."
        )
    return found


def _find(new: pd.Index, known: pd.Index, name: str) -> Ints:
    """Find each new label among the known ones, or give -1. The ids 1, 1.0 and "1" are the same."""
    if _has_odd_missing_label(known) or _has_odd_missing_label(new):
        return _find_beside(MISSING, new, known, name)
    _check_precision(new, known, name)
    found = _find_equal(new, known)
    if (found >= 0).all():
        return found
    try:
        dates = match_dates(new, known)
    except UnclearDates as error:
        unclear, reason = error.args
        raise DataError(
            f"{name!r} has the dates {listed(new[unclear])}, which cannot be matched to levels "
            f"such as {listed(known, 2)}: {reason}. Convert them to the form used at the fit, as "
            "with pandas.to_datetime and its format=."
        ) from None
    if dates is not None:
        return np.where(dates < 0, found, dates)
    if _is_text(new) and _is_text(known):
        if _is_decomposed(new) or _is_decomposed(known):
            by_form = _find_by_key(new, new.map(composed), known.map(composed), name, found < 0)
            found = np.where(found < 0, by_form, found)
        _check_spelling(new[found < 0], known, name)
        return found
    if _is_text(new) or _is_text(known) or is_bool_dtype(new) != is_bool_dtype(known):
        numeric = any(is_numeric_dtype(x) and not is_bool_dtype(x) for x in (new, known))
        ours, theirs = (_as_numbers(x) if numeric else _folded(x) for x in (known, new))
        found = _find_by_key(new, theirs, ours, name, np.ones(len(new), dtype=bool))
    if (found < 0).any() and (_is_single_precision(new) or _is_single_precision(known)):
        rounded = _find_by_key(new, _rounded(new), _rounded(known), name, found < 0)
        found = np.where(found < 0, rounded, found)
    return found


def _has_odd_missing_label(labels: pd.Index) -> bool:
    """Tell whether `MISSING` stands among labels that are no text, such as years."""
    return labels.dtype == object and not _is_text(labels) and bool((labels == MISSING).any())


def _find_beside(label: str, new: pd.Index, known: pd.Index, name: str) -> Ints:
    """Match one label by itself, so that the others are matched as their own type is."""
    is_new, is_known = (labels.astype(object) == label for labels in (new, known))
    others = pd.Index(new[~is_new].tolist()), pd.Index(known[~is_known].tolist())
    found = np.full(len(new), is_known.argmax() if is_known.any() else -1)
    if not is_new.all():
        found[~is_new] = np.append(np.flatnonzero(~is_known), -1)[_find(*others, name)]
    return found


def _find_equal(new: pd.Index, known: pd.Index) -> Ints:
    # pandas cannot look among intervals that overlap, and finds none in another time zone.
    if isinstance(known, pd.IntervalIndex) and (
        known.is_overlapping or (isinstance(new, pd.IntervalIndex) and _has_time_zone(known))
    ):
        places = {level: k for k, level in enumerate(known)}
        return np.array([places.get(label, -1) for label in new], dtype=int)
    dated = [isinstance(x, pd.DatetimeIndex | pd.PeriodIndex) for x in (new, known)]
    # Text and date objects are left to `match_dates`: pandas would put the month first.
    if any(dated) and {new.inferred_type, known.inferred_type} & {"string", "date"}:
        return np.full(len(new), -1)
    with _SEARCHING:
        return known.get_indexer(new)


def _has_time_zone(intervals: pd.IntervalIndex) -> bool:
    return isinstance(intervals.left.dtype, pd.DatetimeTZDtype)


def _find_by_key(new: pd.Index, theirs: pd.Index, ours: pd.Index, name: str, wanted: Bools) -> Ints:
    """Look up the keys of new labels among those of the known. The `wanted` must be clear."""
    unique = ~ours.duplicated(keep=False) & ours.notna()
    if (unclear := wanted & theirs.isin(ours[~unique].dropna())).any():
        raise DataError(
            f"{name!r} has {listed(new[unclear])}, which could be any of several fitted "
            "levels. Give the labels as they were written at the fit."
        )
    return np.append(np.flatnonzero(unique), -1)[ours[unique].get_indexer(theirs)]


def _is_single_precision(labels: pd.Index) -> bool:
    """Tell whether the labels are fractions that could have been held as float32."""
    if labels.dtype.kind != "f":
        return False
    values = labels.to_numpy(float)
    fractions = values[values != np.floor(values)]
    return len(fractions) > 0 and bool((fractions.astype(np.float32) == fractions).all())


def _rounded(labels: pd.Index) -> pd.Index:
    """Round labels to float32. Whole numbers may be ids, which must not meet by rounding."""
    numeric = is_numeric_dtype(labels)
    values = np.array(labels if numeric else _as_numbers(labels).tolist(), dtype=float)
    fractions = np.where(values == np.floor(values), np.nan, values)
    return pd.Index(fractions.astype(np.float32).astype(float))


def warn_of_no_known_level(
    name: str, labels: Sequence[Labels], known: pd.Index, codes: Ints, expected: bool
) -> None:
    """Warn if a term has labels and all are new; if that is `expected`, only of another kind."""
    if (codes >= 0).any():
        return
    labelled = np.flatnonzero(np.all([column.codes >= 0 for column in labels], axis=0))
    if not len(labelled):
        return
    layers = known.levels if isinstance(known, pd.MultiIndex) else [known]
    same_kind = all(_kind(a.levels) == _kind(b) for a, b in zip(labels, layers, strict=True))
    if expected and same_kind:
        return
    first = [column.levels[column.codes[labelled[:100]]] for column in labels]
    shown = pd.MultiIndex.from_arrays(first) if len(first) > 1 else first[0]
    warn(
        f"No level of {name!r} is known, so all count as new: these rows have "
        f"{listed(shown.unique()[:2])}, and the model's levels are "
        f"{'' if same_kind else 'of another kind: '}{listed(known, 2)}.",
        DataWarning,
    )


def check_exact(levels: pd.Index, name: str, bits: int = 53) -> None:
    """Refuse floats so large that neighbouring ids have become one, given their `bits`."""
    if levels.dtype.kind != "f":
        return
    values = levels.to_numpy(float)
    if (long := np.isfinite(values) & (np.abs(values) >= 2.0**bits)).any():
        raise DataError(
            f"{name!r} has ids such as {listed(levels[long], 1)}, too long to be exact as "
            "floats. Read the column as text or integers, both to fit and to predict."
        )


def check_near_duplicates(levels: pd.Index, name: str) -> None:
    """Warn of labels that differ only in letter case or spaces."""
    if _is_text(levels) and _may_fold_alike(levels.tolist()):
        folded = _folded(levels)
        if not (alike := folded.duplicated(keep=False)).any():
            return
        pairs = levels[alike][folded[alike].argsort()]
        warn(
            f"Labels of {name!r} differ only in case or spaces, and count as different levels: "
            f"{listed(pairs, 6)}.",
            DataWarning,
        )


def _may_fold_alike(labels: list[str]) -> bool:
    """Fold all labels as one text, which is far quicker than folding each."""
    text = "\0".join(labels)
    folded = fold(text)
    if folded == text:
        return False
    pieces = folded.split("\0")
    return len(pieces) > len(labels) or len(set(pieces)) < len(labels)


def _check_precision(new: pd.Index, known: pd.Index, name: str) -> None:
    """Refuse long ids that are floats on one side only: neighbours round to the same float."""
    floats = [x for x in (new, known) if x.dtype.kind == "f"]
    if len(floats) == 1:
        check_exact(floats[0], name)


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


def _is_decomposed(labels: pd.Index) -> bool:
    return _is_text(labels) and not unicodedata.is_normalized("NFC", "\n".join(labels.tolist()))


def _kind(labels: pd.Index) -> str:
    return "number" if is_numeric_dtype(labels) else str(labels.inferred_type)


def fold(label: Any) -> str:
    """Drop a label's spaces and letter case."""
    return composed("".join(str(label).split())).casefold()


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
