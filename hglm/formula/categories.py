"""An ordered factor as an ordinal response. Its categories are numbered from one."""

import ast
import numbers
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from hglm._typing import Floats
from hglm.errors import DataError, FormulaError
from hglm.formula.expression import Expression
from hglm.formula.frame import Frame
from hglm.formula.labels import Labels, listed

Categories = tuple[str | int | float | bool, ...]


def response_categories(response: tuple[Expression, ...], frame: Frame) -> Categories | None:
    """Give the order of a column of labels, or that of C(y, levels=[...]); None for numbers."""
    if len(response) != 1 or len(response[0].columns) != 1:
        return None
    (expression,) = response
    (name,) = expression.columns
    if expression.code.startswith("C("):
        return _written_order(expression) or learn_categories(frame.labels(name), name)
    return learn_categories(frame[name], name) if expression.plain and len(frame) else None


def learn_categories(values: Any, name: str) -> Categories | None:
    """Give the categories of an ordered categorical, empty ones included; None for numbers."""
    if not isinstance(values, Labels):
        return None
    if not (values.ordered or is_numeric_dtype(values.levels)):
        raise DataError(
            f"An ordinal response needs an order, but {name!r} is plain text or an unordered "
            f"categorical, with {listed(values.levels)}. List its categories from the lowest to "
            f"the highest, in the formula as C({name}, levels=[...]) ~ ..., or in the data with "
            "pd.Categorical(values, categories=[...], ordered=True)."
        )
    levels = values.levels if values.ordered else values.levels.sort_values()
    return tuple(map(_plain, levels))


def code_categories(labels: Labels, categories: Categories, name: str) -> Floats:
    """Give each row the number of its category, or NaN for a gap."""
    if labels.ordered and not _is_plain(labels.levels):
        labels = Labels(labels.codes, pd.Index(map(_plain, labels.levels)))
    codes = labels.among(pd.Index(categories), name)
    if (other := (codes < 0) & (labels.codes >= 0)).any():
        raise DataError(
            f"The categories of the response {name!r} are {listed(pd.Index(categories))}, but it "
            f"also holds {listed(labels[other].occurring().levels)}."
        )
    return np.where(codes < 0, np.nan, codes + 1.0)


def _written_order(expression: Expression) -> Categories | None:
    call = ast.parse(expression.code, mode="eval").body
    if expression.code == "C(_0)":
        return None
    is_call = isinstance(call, ast.Call) and [ast.unparse(x) for x in call.args] == ["_0"]
    keywords = {x.arg: x.value for x in getattr(call, "keywords", ())}
    try:
        levels = ast.literal_eval(keywords["levels"]) if is_call and len(keywords) == 1 else None
    except (KeyError, ValueError):
        levels = None
    if not (isinstance(levels, list | tuple) and _is_plain(levels) and pd.Index(levels).is_unique):
        raise FormulaError(
            f"{expression.text} cannot be an ordinal response. Write out each category once, from "
            "the lowest, as in C(y, levels=['low', 'medium', 'high'])."
        )
    return tuple(levels)


def _is_plain(levels: Any) -> bool:
    return all(isinstance(level, str | numbers.Real) for level in levels)


def _plain(level: Any) -> str | int | float | bool:
    """Give a label that a saved model can hold. A band from `pd.cut` becomes its text."""
    if isinstance(level, np.generic):
        level = level.item()
    return level if isinstance(level, str | int | float | bool) else str(level)
