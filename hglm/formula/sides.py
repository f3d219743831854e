"""A column as the levels of a table: the bands of a number, or the larger levels of a factor.

Each has a level for a missing value, and a factor also one for levels that are rare or unseen. So
every row has a place in the table.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype

from hglm._typing import Floats, Ints
from hglm.errors import DataError, FormulaError
from hglm.formula.bands import band_names, equal_volumes
from hglm.formula.dates import is_text_of_days
from hglm.formula.expression import Categorical, Expression, kind_of
from hglm.formula.factors import Coding, FormulaFactor, as_labels
from hglm.formula.frame import Frame, as_numbers, convert, where
from hglm.formula.labels import MISSING, Labels, missing_label, spelling, with_label
from hglm.formula.penalised import Argument, PenalisedPlan
from hglm.formula.pooling import OTHERS, pooled_names
from hglm.formula.ranks import Reduce
from hglm.formula.rowwise import has_summary

#: The most levels of an ordered factor, or values of a number, that each keep a band in a curve.
MOST_VALUES = 130


@dataclass(frozen=True)
class Sizes:
    """A number keeps up to `values` values, or else gets `bands`. A factor keeps `levels`."""

    values: int
    bands: int
    levels: int = 0


@dataclass(frozen=True)
class Side:
    """A learnt factor, with some rows' `codes` and the `volumes` of its levels."""

    factor: FormulaFactor
    codes: Ints
    volumes: Floats


@dataclass(frozen=True)
class SidedPlan(PenalisedPlan):
    """The plan of a penalised term whose arguments are the sides of a table."""

    arguments: tuple[Argument, ...]
    sizes: Sizes

    by = None
    has_missing_level: ClassVar[bool] = True

    def learn_argument(
        self, expression: Expression, frame: Frame, context: Mapping[str, Any], reduce: Reduce
    ) -> tuple[FormulaFactor, Any]:
        """Learn a side's bands or levels."""
        return learn_side(expression, frame, context, reduce, self.sizes)


def learn_side(
    expression: Expression, frame: Frame, context: Mapping[str, Any], reduce: Reduce, sizes: Sizes
) -> tuple[FormulaFactor, Ints]:
    """Learn the levels from all rows, and give the codes of these."""
    if has_summary(expression.code, context):
        raise FormulaError(
            f"{expression.text} depends on all rows at once, so it would mean something else for "
            "new data. Bands need no transform, so give the column itself."
        )
    frame, members = _distinct_rows(expression, frame)
    present = frame.having(expression.columns)
    if not len(present):
        raise DataError(f"{expression.text!r} is missing in every row. Take it out of the formula.")
    kinds = tuple(kind_of(present[name]) for name in expression.columns)
    expression = replace(expression, kinds=kinds)
    value = expression.evaluate(present, context)
    if (order := _own_order(value)) is not None:
        factor = _in_order(expression, order)
    elif not _is_factor(value):
        tally = reduce(partial(_tally_numbers, expression, context), _added)
        factor = _banded(expression, tally, sizes)
    elif sizes.levels:
        tally = reduce(partial(_tally_labels, expression, context), _added)
        factor = _pooled(expression, tally, sizes.levels, len(present) < len(frame))
    else:
        raise FormulaError(
            f"A curve needs numbers or ordered levels, unlike {expression.text!r}. For a factor "
            f"write (1 | {expression.text}), or make it an ordered categorical."
        )
    return factor, factor.evaluate(frame, context)[members]


def _distinct_rows(expression: Expression, frame: Frame) -> tuple[Frame, Ints | slice]:
    """Give a row for each value of a bare column, with its volume; and each row's place."""
    if expression.code not in ("_0", "C(_0)"):
        return frame, slice(None)
    labels = frame.labels(expression.columns[0])
    codes = labels.codes.astype(np.intp) + 1
    rows = np.full(len(labels.levels) + 1, -1)
    rows[codes] = np.arange(len(codes))
    occurs = rows >= 0
    volumes = np.bincount(codes, frame.volume, len(rows))[occurs]
    return frame.take(rows[occurs]).with_volume(1.0 * volumes), (occurs.cumsum() - 1)[codes]


def is_ordered(factor: FormulaFactor) -> bool:
    """Tell whether a side's levels have an order, apart from a last one for missing values."""
    return not factor.expression.code.startswith("C(pool(")


def _own_order(value: Any) -> pd.Index | None:
    """Give the levels of an ordered categorical, or of C(x, levels=...)."""
    if isinstance(value, Categorical):
        if value.levels is not None:
            return pd.Index(value.levels)
        value = value.values
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        value = Labels.of(value)
    return value.levels if isinstance(value, Labels) and value.ordered else None


def _is_factor(value: Any) -> bool:
    if isinstance(value, Categorical | Labels):
        return True
    column = np.ravel(value)
    return is_bool_dtype(column) or isinstance(convert(column, "")[0], Labels)


def _tally_numbers(expression: Expression, context: Mapping[str, Any], frame: Frame) -> pd.Series:
    """Add up the volume of each distinct value."""
    rows = _distinct_rows(expression, frame)[0].having(expression.columns)
    value = np.asarray(expression.evaluate(rows, context)) if len(rows) else np.zeros(0)
    if value.shape != (len(rows),):
        raise FormulaError(f"{expression.text} must be one column.")
    x = as_numbers(value, None, expression.text)
    if not (finite := np.isfinite(x)).all():
        raise DataError(
            f"{expression.text!r} is infinite or undefined {where(rows.index, ~finite)}."
        )
    codes, values = pd.factorize(x + 0.0, sort=True)
    return pd.Series(np.bincount(codes, rows.volume, len(values)), values, dtype=float)


def _tally_labels(expression: Expression, context: Mapping[str, Any], frame: Frame) -> pd.Series:
    rows = _distinct_rows(expression, frame)[0].having(expression.columns)
    if not len(rows):
        return pd.Series(dtype=float)
    labels = as_labels(expression.evaluate(rows, context), rows, expression.text).occurring()
    return pd.Series(np.bincount(labels.codes, rows.volume), labels.levels, dtype=float)


def _added(first: pd.Series, second: pd.Series) -> pd.Series:
    return first.add(second, fill_value=0.0) if len(first) else second


def _banded(expression: Expression, tally: pd.Series, sizes: Sizes) -> FormulaFactor:
    values = tally.index.to_numpy(float)
    if len(values) < 2:
        raise DataError(f"{expression.text!r} has only one value. Take it out of the formula.")
    if len(values) <= sizes.values:
        edges = values[:-1]
    else:
        weights = _capped(_favouring_ends(tally.to_numpy()), sizes.bands)
        edges = equal_volumes(values, weights, sizes.bands)
    is_whole = (values == np.rint(values)).all() and np.abs(values).max() < 2**53
    edges = np.unique(np.floor(edges)) if is_whole else edges
    names = _whole_band_names(edges) if is_whole else band_names(edges, right=True)
    state = {"edges": edges, "right": True, "labels": names}
    code = f"cut({expression.code}, {len(names)})"
    return _factor(_wrapped(expression, code, [state], MISSING), pd.Index([*names, MISSING]))


def _favouring_ends(volumes: Floats) -> Floats:
    """Count the ends for more, where effects change fastest: half the way to the arcsine law."""
    shares = np.append(0.0, volumes.cumsum() / volumes.sum()).clip(0.0, 1.0)
    return np.diff(shares + np.arccos(1 - 2 * shares) / np.pi) / 2


def _capped(volumes: Floats, n_bands: int) -> Floats:
    """Count no value for more than one band, so that a heavy one leaves bands for the others."""
    largest = -np.sort(-volumes)[:n_bands]
    shares_of_rest = (volumes.sum() - largest.cumsum() + largest) / np.arange(n_bands, 0, -1)
    return np.minimum(volumes, shares_of_rest.min())


def _whole_band_names(edges: Floats) -> list[str]:
    ends = [int(edge) for edge in edges]
    inner = [
        f"{low + 1} to {high}" if high > low + 1 else f"{high}" for low, high in pairwise(ends)
    ]
    return [f"up to {ends[0]}", *inner, f"{ends[-1] + 1} and over"]


def _in_order(expression: Expression, levels: pd.Index) -> FormulaFactor:
    if not 2 <= len(levels) <= MOST_VALUES:
        raise FormulaError(
            f"{expression.text!r} has {len(levels):,} ordered levels, and may have from 2 to "
            f"{MOST_VALUES}. Give their positions as numbers instead."
        )
    label = missing_label(levels)
    return _factor(replace(expression, if_missing=label), with_label(levels, label))


def _pooled(expression: Expression, tally: pd.Series, most: int, has_gaps: bool) -> FormulaFactor:
    found = tally.index
    if not all(isinstance(x, str | int | float) for x in found.tolist()) or is_text_of_days(found):
        raise DataError(f"{expression.text!r} holds dates or times. Turn it into a number.")
    # Sorted first, so that a tie is settled alike however the rows are divided.
    tally = tally[~found.map(spelling).isin([OTHERS])].sort_index()
    largest = tally.sort_values(ascending=False, kind="stable").index[:most]
    kept = Labels.of(largest).in_natural_order().levels.tolist()
    levels = pd.Index(pooled_names(kept))
    label = missing_label(levels) if has_gaps else OTHERS
    code = f"C(pool({expression.code}, {kept!r}))"
    levels = with_label(levels, label) if has_gaps else levels
    return _factor(_wrapped(expression, code, [None, None], label), levels)


def _wrapped(expression: Expression, code: str, states: list[Any], if_missing: str) -> Expression:
    """Put an expression inside some calls, which take the first places in its state."""
    outer = {place: state for place, state in enumerate(states) if state}
    inner = {place + len(states): state for place, state in expression.state.items()}
    return replace(expression, code=code, state=outer | inner, if_missing=if_missing)


def _factor(expression: Expression, levels: pd.Index) -> FormulaFactor:
    names = tuple(f"{expression.text}[{level}]" for level in levels)
    return FormulaFactor(expression, levels, Coding(names, np.arange(len(levels))), None)
