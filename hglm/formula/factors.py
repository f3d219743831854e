"""A factor of a formula: numeric columns or levels, and its coding with and without a base."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts
from formulaic.utils.cast import as_columns
from pandas.api.types import is_bool_dtype, is_list_like, is_numeric_dtype

from hglm._typing import Bools, Floats, Ints
from hglm.errors import DataError, DataWarning, FormulaError, warn
from hglm.formula.dates import is_text_of_days
from hglm.formula.expression import Categorical, Expression
from hglm.formula.frame import Frame, as_numbers, check_finite, convert, where
from hglm.formula.labels import (
    Labels,
    check_exact,
    check_near_duplicates,
    listed,
    missing_label,
    natural_order,
    with_label,
)
from hglm.formula.ranks import Reduce, lower_median
from hglm.formula.rowwise import is_rowwise

# The fixed effects' matrix is dense: at this width it takes 200 MB.
MOST_COLUMNS = 5_000
# Enough points to draw a curve, without keeping the whole column in the model.
MOST_SUPPORT = 500
# From here a factor with under two rows a level is taken for an id.
_ID_LEVELS = 1_000
# Up to this many numbers as text are plainly classes, such as the months.
_FEW_LEVELS = 12
# Up to this many may be two-digit codes as well as ages, so they get a warning and no error.
_TWO_DIGIT_LEVELS = 100
# Above this share of numbers among the levels, the others are taken for slips.
_MOSTLY = 0.8


@dataclass(frozen=True)
class Coding:
    """The columns of one factor within a term.

    Attributes
    ----------
    picks : int array or None
        For dummies, each level's column, or -1 for the base. For numbers, the columns in use.
    matrix : (levels, columns) array or None
        Any other contrasts.
    """

    names: tuple[str, ...]
    picks: Ints | None = None
    matrix: Floats | None = None

    def of_levels(self, order: Ints) -> "Coding":
        """Give the same columns for the levels in another order."""
        picks, matrix = (None if x is None else x[order] for x in (self.picks, self.matrix))
        return Coding(self.names, picks, matrix)


@dataclass(frozen=True)
class FormulaFactor:
    """What was learnt of a factor.

    Attributes
    ----------
    levels : Index or None
        None for a numeric factor.
    reduced : Coding or None
        Present where the full coding spans the intercept.
    support : array or None
        For a curve in one column, such as a spline, that column's values or 500 of them. For a
        boolean, False and True.
    """

    expression: Expression
    levels: pd.Index | None
    full: Coding
    reduced: Coding | None
    support: Floats | None = None

    @property
    def is_slope(self) -> bool:
        """Whether it is one number for each row."""
        return self.levels is None and len(self.full.names) == 1

    @property
    def is_boolean(self) -> bool:
        """Whether it is true or false, and so has one column of ones and zeros."""
        return self.is_slope and self.support is not None and self.support.dtype == bool

    def has_dummies(self, reduced: bool) -> bool:
        """Tell whether the full or the reduced coding has a column of ones for each level."""
        coding = (reduced and self.reduced) or self.full
        return self.is_boolean or (self.levels is not None and coding.matrix is None)

    def with_levels(self) -> "FormulaFactor":
        """Give a boolean the levels False and True, and keep its one column."""
        coding = Coding(self.full.names, np.array([-1, 0]))
        return FormulaFactor(self.expression, pd.Index([False, True]), coding, coding)

    def evaluate(self, frame: Frame, context: Mapping[str, Any]) -> Any:
        """Give codes, or a list of columns, for new rows."""
        expression = self.expression
        text = expression.text
        if self.levels is not None:
            return _codes(read_labels(expression, frame, context), self.levels, text)
        if expression.if_missing is not None:
            if self.is_slope:
                return _numeric({None: expression.numbers(frame, context)}, frame, text)
            (name,) = expression.columns
            frame = frame.filled(name, expression.if_missing)
        value = expression.evaluate(frame, context)
        return _numeric(_fields(value, len(frame), text), frame, text)

    def level_volumes(self, codes: Ints, frame: Frame) -> Floats:
        """Add up the volume in each level, from the codes of some rows."""
        assert self.levels is not None
        return 1.0 * np.bincount(codes, frame.volume, len(self.levels))

    def unseen(self, frame: Frame, context: Mapping[str, Any]) -> Bools:
        """Mark the rows that `evaluate` would refuse for a level that was not learnt."""
        if self.levels is None or not len(frame):
            return np.zeros(len(frame), dtype=bool)
        labels = read_labels(self.expression, frame, context)
        return labels.among(self.levels, self.expression.text) < 0


def learn_factor(
    expression: Expression, frame: Frame, context: Mapping[str, Any], reduce: Reduce
) -> tuple[FormulaFactor, Any]:
    """Learn a factor, and give its values on the same rows. `reduce` runs over all rows.

    Rows that lack a label get a level of their own, and those that lack a number the median.
    """
    present = _present_rows(expression, frame)
    is_complete = len(present) == len(frame)
    factor, values = _learn_present(expression, present, context, missing_level=not is_complete)
    if is_complete:
        return factor, values
    if factor.levels is None:
        factor = _at_median(factor, context, reduce)
    return factor, factor.evaluate(frame, context)


def _present_rows(expression: Expression, frame: Frame) -> Frame:
    present = frame.having(expression.columns)
    if not len(present):
        raise DataError(f"{expression.text!r} is missing in every row. Take it out of the formula.")
    return present


def _at_median(factor: FormulaFactor, context: Mapping[str, Any], reduce: Reduce) -> FormulaFactor:
    """Take rows that lack a number, or an ordered level, at the median of the others."""
    expression = factor.expression
    is_basis = factor.levels is None and not factor.is_slope
    if is_basis and factor.support is None:
        raise FormulaError(
            f"{expression.text} is not a function of one number, so rows that lack "
            f"{listed(expression.columns)} have no place in it, and missing='level' cannot keep "
            "them. Compute its argument as a column of the data first."
        )

    def read(frame: Frame) -> Floats:
        present = frame.having(expression.columns)
        if is_basis or not len(present):
            return present.numbers(expression.columns[0]) if is_basis else np.zeros(0)
        return _as_list(factor.evaluate(present, context))[0].astype(float)

    def over_values(function: Callable[[Floats], Any]) -> Any:
        return reduce(lambda frame: function(read(frame)))

    median: Any = lower_median(over_values)
    if factor.levels is not None:
        median = factor.levels.tolist()[int(median)]
    elif factor.is_boolean:
        median = bool(median)
    return replace(factor, expression=replace(expression, if_missing=median))


def _learn_present(
    expression: Expression, frame: Frame, context: Mapping[str, Any], missing_level: bool = False
) -> tuple[FormulaFactor, Any]:
    """Learn from rows that have the expression's columns."""
    text = expression.text
    value = expression.evaluate(frame, context)
    metadata = getattr(value, "__formulaic_metadata__", None)
    if metadata and metadata.encoder:
        raise FormulaError(f"{text} has an encoder of its own, which is not supported. Use C().")
    fields = {} if isinstance(value, Categorical) else _fields(value, len(frame), text)
    values: Any
    if not fields or (len(fields) == 1 and isinstance(fields.get(None), Labels)):
        labels = fields[None] if fields else value
        factor, values = _learn_levels(expression, labels, frame, missing_level)
    else:
        form = metadata.format if metadata else "{name}[{field}]"
        names = np.array([text if k is None else form.format(name=text, field=k) for k in fields])
        full = Coding(tuple(names.tolist()), np.arange(len(names)))
        reduced = None
        if metadata and metadata.spans_intercept:
            picks = np.flatnonzero([k != metadata.drop_field for k in fields])
            reduced = Coding(tuple(names[picks].tolist()), picks)
        values = _numeric(fields, frame, text)
        if _is_full_cubic_basis(expression, values):
            reduced = Coding(full.names[:-1], np.arange(len(names) - 1))
        factor = FormulaFactor(expression, None, full, reduced)
        if len(names) > 1 and len(expression.columns) == 1:
            factor = replace(factor, support=_support(frame[expression.columns[0]]))
        elif None in fields and is_bool_dtype(fields[None]):
            factor = replace(factor, support=np.array([False, True]))

    def alone(row: int) -> list[Any]:
        return _as_list(factor.evaluate(frame.row(row), context))

    if is_rowwise(expression.code, context, _as_list(values), alone):
        return factor, values
    return replace(factor, expression=replace(factor.expression, rowwise=False)), values


def learn_ordered(
    expression: Expression, frame: Frame, context: Mapping[str, Any], reduce: Reduce
) -> tuple[FormulaFactor, Any]:
    """Learn numbers, or levels with an order of their own, all of which are kept.

    Rows that lack a value have no place in that order, so they are taken at the median.
    """
    present = _present_rows(expression, frame)
    factor, values = _learn_ordered_present(expression, present, context)
    if len(present) == len(frame):
        return factor, values
    factor = _at_median(factor, context, reduce)
    return factor, factor.evaluate(frame, context)


def _learn_ordered_present(
    expression: Expression, frame: Frame, context: Mapping[str, Any]
) -> tuple[FormulaFactor, Any]:
    value = expression.evaluate(frame, context)
    if isinstance(value, Labels) and value.ordered:
        return _learn_levels(expression, Categorical(value, levels=value.levels), frame)
    factor, values = _learn_present(expression, frame, context)
    listed_order = isinstance(value, Categorical) and value.levels is not None
    if factor.levels is not None and not (listed_order or is_numeric_dtype(factor.levels)):
        raise FormulaError(
            f"A smooth needs numbers or ordered levels, unlike {expression.text!r}. Make it an "
            "ordered categorical, or write C(x, levels=[...])."
        )
    return factor, values


def labels_of(expression: Expression, frame: Frame, context: Mapping[str, Any]) -> Labels | None:
    """Evaluate an expression if it gives labels. Of one that gives numbers, try only one row."""
    text = expression.text
    value = expression.evaluate(frame.row(0), context)
    if isinstance(value, Categorical) or isinstance(_fields(value, 1, text).get(None), Labels):
        return as_labels(expression.evaluate(frame, context), frame, text)
    return None


def _is_full_cubic_basis(expression: Expression, columns: list[Floats]) -> bool:
    """Tell whether these are columns of cr() or cc() that add up to one, as dummies do."""
    cubic = any("cyclic" in state for state in expression.state.values())
    return cubic and len(columns) > 1 and np.allclose(sum(columns), 1.0, rtol=0, atol=1e-8)


def _as_list(values: Any) -> list[Any]:
    return values if isinstance(values, list) else [values]


def _support(column: Any) -> Floats | None:
    if isinstance(column, Labels):
        return None
    values = np.sort(pd.unique(column))
    return (
        values if len(values) <= MOST_SUPPORT else np.linspace(values[0], values[-1], MOST_SUPPORT)
    )


def _learn_levels(
    expression: Expression, value: Any, frame: Frame, missing_level: bool = False
) -> tuple[FormulaFactor, Ints]:
    text = expression.text
    given = as_labels(value, frame, text)
    labels = given.occurring()
    if not isinstance(value, Categorical):
        _check_meant_as_factor(labels, text)
        value = Categorical(labels)
        if MOST_COLUMNS >= len(labels.levels) > max(_ID_LEVELS, len(frame) / 2):
            raise FormulaError(
                f"{text!r} has {len(labels.levels):,} levels in {len(frame):,} rows, like an id. "
                f"Make it random instead: (1 | {text}). To keep it fixed, write C({text})."
            )
    levels = labels.levels if value.levels is None else pd.Index(value.levels)
    if len(levels) > MOST_COLUMNS:
        raise FormulaError(
            f"{text} has {len(levels):,} levels, and a model may have {MOST_COLUMNS:,} fixed "
            f"columns. Make it random instead: (1 | {':'.join(expression.columns)})."
        )
    if not levels.is_unique:
        raise FormulaError(f"The levels of {text} are not distinct.")
    check_finite(labels, text, frame)
    check_exact(levels, text)
    check_near_duplicates(levels, text)
    order = None if given.ordered or value.levels is not None else natural_order(levels)
    if missing_level:
        expression = replace(expression, if_missing=missing_label(levels))
        levels = with_label(levels, expression.if_missing)
    try:
        full, reduced = (_coding(value.contrasts, levels.tolist(), text, r) for r in (False, True))
    except (TypeError, ValueError) as error:
        raise FormulaError(f"The contrasts of {text} do not fit its levels: {error}") from None
    if order is not None:  # The columns stay those of the alphabetical order, as in R.
        order = np.append(order, np.arange(len(order), len(levels)))
        levels, full, reduced = levels[order], full.of_levels(order), reduced.of_levels(order)
    factor = FormulaFactor(expression, levels, full, reduced if value.spans_intercept else None)
    return factor, _codes(labels, levels, text)


def _check_meant_as_factor(labels: Labels, text: str) -> None:
    """Refuse dates and text that is mostly numbers, or warn where the numbers may be codes."""
    levels = labels.levels
    if levels.inferred_type.startswith(("date", "timedelta")) or is_text_of_days(levels):
        raise DataError(
            f"{text!r} holds dates or times, such as {listed(levels[:1])}. Turn it into a number, "
            f"or write C({text})."
        )
    if len(levels) <= _FEW_LEVELS or levels.inferred_type != "string":
        return
    digits = np.asarray(levels.str.fullmatch(r"\s*[-+]?[\d.,' ]*\d[eE+\-\d]*\s*%?\s*"))
    if digits.mean() <= _MOSTLY:
        return
    if len(levels) > _TWO_DIGIT_LEVELS or not digits.all():
        stray = f", apart from {listed(levels[~digits])}" if not digits.all() else ""
        raise DataError(
            f"{text!r} holds numbers as text{stray}, and would be a factor with "
            f"{len(levels):,} levels. Clean and convert it; or if it is a code, write "
            f"(1 | {text}) or C({text})."
        )
    if pd.to_numeric(levels, errors="coerce").notna().all():  # Bands such as 18-20 are not.
        warn(
            f"{text!r} holds numbers as text, such as {listed(levels[:1])}, and is taken as a "
            f"factor with {len(levels)} levels. For a slope, convert it with pandas.to_numeric; if "
            f"it is a code, write C({text}).",
            DataWarning,
        )


def _coding(contrasts: Any, levels: list[Any], text: str, reduced: bool) -> Coding:
    contrasts = TreatmentContrasts if contrasts is None else contrasts
    contrasts = contrasts() if isinstance(contrasts, type) else contrasts
    if not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    if reduced and len(levels) == 1:
        return Coding((), np.array([-1]))
    fields = list(contrasts.get_coding_column_names(levels, reduced_rank=reduced))
    form = contrasts.get_factor_format(levels, reduced_rank=reduced)
    names = tuple(form.format(name=text, field=field) for field in fields)
    if isinstance(contrasts, TreatmentContrasts):
        places = {field: k for k, field in enumerate(fields)}
        return Coding(names, np.array([places.get(level, -1) for level in levels]))
    return Coding(names, matrix=contrasts.get_coding_matrix(levels, reduced).to_numpy(float))


def read_labels(expression: Expression, frame: Frame, context: Mapping[str, Any]) -> Labels:
    """Give each row's label, which is `if_missing` where it lacks a column."""
    lacking = frame.lacking(expression.columns)
    if expression.if_missing is None or not lacking.any():
        return as_labels(expression.evaluate(frame, context), frame, expression.text)
    codes = np.full(len(frame), -1, dtype=np.int32)
    if lacking.all():
        return Labels(codes, pd.Index([])).filled(expression.if_missing)
    present = read_labels(expression, frame.select(~lacking), context)
    codes[~lacking] = present.codes
    return Labels(codes, present.levels, ordered=present.ordered).filled(expression.if_missing)


def as_labels(value: Any, frame: Frame, text: str) -> Labels:
    """Read an expression's value as a label for each row."""
    value = value.values if isinstance(value, Categorical) else value
    labels = Labels.of(value if isinstance(value, Labels | np.ndarray) else pd.Series(value))
    if len(labels.codes) != len(frame):
        raise FormulaError(f"{text} does not give one value for each row.")
    if (gaps := labels.codes < 0).any():
        raise DataError(f"{text} has no level {where(frame.index, gaps)}.")
    return labels


def _codes(labels: Labels, levels: pd.Index, text: str) -> Ints:
    codes = labels.among(levels, text)
    if (new := codes < 0).any():
        raise DataError(
            f"The fixed factor {text!r} has no level "
            f"{listed(labels.levels[np.unique(labels.codes[new])])}. Its levels are "
            f"{listed(levels, 8)}."
        )
    return codes


def _fields(value: Any, n: int, text: str) -> dict[Any, Any]:
    """Split a value into its columns, under the key None if it has just the one."""
    if isinstance(value, Labels):
        return {None: value}
    if isinstance(value, list | tuple) and any(map(is_list_like, value)):
        raise FormulaError(
            f"{text} gives a {type(value).__name__} of columns, not one value for each row. "
            "Remove any stray comma, and join terms with +."
        )
    if np.ndim(value) > 2:
        raise FormulaError(f"{text} has {np.ndim(value)} dimensions, not just rows and columns.")
    if isinstance(value, dict) or np.ndim(value) > 1:
        columns = as_columns(value)
        return {k: x for k, x in columns.items() if not str(k).startswith("__")}
    value = getattr(value, "__wrapped__", value)
    value = np.full(n, value) if np.ndim(value) == 0 else value
    return {None: value if is_numeric_dtype(value) else convert(value, "")[0]}


def _numeric(fields: Mapping[Any, Any], frame: Frame, text: str) -> list[Floats]:
    columns = [as_numbers(column, None, text) for column in fields.values()]
    for column in columns:
        if column.shape != (len(frame),):
            raise FormulaError(f"{text} does not give one value for each row.")
        if not np.isfinite(column).all():
            raise DataError(
                f"{text!r} is infinite or undefined {where(frame.index, ~np.isfinite(column))}."
            )
    return columns
