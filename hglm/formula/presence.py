"""The term that gives rows with a missing number a relativity of their own.

Such a row is taken at the median in every other term, so this one holds what it differs by.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from hglm.formula.expression import KNOWN, Expression, kind_of
from hglm.formula.factors import Coding, FormulaFactor
from hglm.formula.frame import Frame
from hglm.formula.labels import MISSING


def presence_factors(
    filled: Iterable[Expression], with_level: Iterable[Expression], frame: Frame
) -> list[FormulaFactor]:
    """Give one factor for each set of incomplete columns that the `filled` expressions read.

    A set needs none if it is also that of a term `with_level` for missing values.
    """

    def incomplete(expression: Expression) -> frozenset[str]:
        return frozenset(frame.gaps(expression.columns))

    columns: dict[frozenset[str], list[str]] = {}
    for expression in filled:
        columns.setdefault(incomplete(expression), []).extend(expression.columns)
    served = {frozenset(), *map(incomplete, with_level)}
    wanted = (names for key, names in columns.items() if key not in served)
    return [_presence_factor(list(dict.fromkeys(names)), frame) for names in wanted]


def _presence_factor(columns: Sequence[str], frame: Frame) -> FormulaFactor:
    text = f"missing({', '.join(columns)})"
    kinds = tuple(kind_of(frame[name]) for name in columns)
    expression = Expression(text, repr(KNOWN), tuple(columns), kinds=kinds, if_missing=MISSING)
    # It has one column even in a formula with no intercept, to which it must not add one.
    coding = Coding((text,), np.array([-1, 0]))
    return FormulaFactor(expression, pd.Index([KNOWN, MISSING]), coding, None)
