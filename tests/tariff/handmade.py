"""Tariffs of chosen entries, which need no fit."""

import numpy as np
import pandas as pd

from hglm.formula.expression import bind
from hglm.formula.frame import Frame
from hglm.tariff import Tariff
from hglm.tariff.contents import Contents
from hglm.tariff.keys import Covariate, Key, column
from hglm.tariff.peril import Peril
from hglm.tariff.table import RatingTable


def table(name, entries, beyond=None, multiplicative=True, cells=None, **others):
    """Take entries by label, keyed by the columns in `name`. With `beyond` the first is a curve."""
    first, *rest = name.split(":")
    keys = [Key(column(first), beyond), *(Key(column(x)) for x in rest)]
    made = RatingTable.of(name, keys, pd.Series(entries), multiplicative, **others)
    for heading, values in (cells or {}).items():
        made.cells[heading] = np.array(values, dtype=float)
    return made


def slope(text, entry, multiplicative=True, rows=None, context=None, **others):
    """Take the entry per unit of a column or, given rows to learn from, of an expression."""
    expression = column(text)
    if rows is not None:
        expression = bind(text, Frame(rows), context or {})
        if expression.rowwise:
            expression.evaluate(Frame(rows), context or {})
    values = pd.Series([entry], [""])
    covariates = (Covariate.of(expression),)
    return RatingTable.of(text, (), values, multiplicative, covariates=covariates, **others)


def tariff(base, *tables, name="rate", response=None, context=None, **others):
    """Put a base and tables together."""
    multiplicative = all(x.multiplicative for x in tables)
    total = response and column(response)
    peril = Peril(name, float(base), tables, multiplicative, response=total, **others)
    return Tariff._of(Contents((peril,), context=context or {}))
