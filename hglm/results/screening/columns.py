"""What kind of candidate a column makes, or why it makes none."""

import keyword
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from hglm._typing import Ints
from hglm.errors import HGLMError
from hglm.formula.dates import is_text_of_days
from hglm.formula.expression import bind
from hglm.formula.frame import Frame
from hglm.formula.labels import Labels
from hglm.formula.sides import MOST_VALUES, Side, Sizes, learn_side
from hglm.linalg.parts import Whole

# With fewer rows than these to a level, a factor is an id: its effects cannot be told from noise.
_LEAST_ROWS_A_LEVEL = 1.1
# Whole numbers are codes if there are so many, and they fill this share of their range.
_MANY_CODES = 1_000
_DENSE = 0.9
# So are many whole numbers under a name that ends in one of these words.
_CODE_NAMES = re.compile(
    r"(^|[^a-zA-Z]|(?<=[a-z])(?=[A-Z]))(?i:id|key|code|postcode|zip|zipcode|policy|no|nr)$|^(ID|id[_A-Z])"
)


@dataclass(frozen=True)
class Column:
    """A column of some rows that may join a model.

    Attributes
    ----------
    is_factor : bool
        Whether its values are labels with no order.
    """

    name: str
    frame: Frame
    is_factor: bool

    @property
    def quoted(self) -> str:
        """Its name as a formula needs it."""
        is_plain = self.name.isidentifier() and not keyword.iskeyword(self.name)
        return self.name if is_plain else f"`{self.name}`"

    @property
    def argument(self) -> str:
        """It as the argument of a curve or a pair."""
        values = self.frame[self.name]
        reads_as_factor = not values.ordered if isinstance(values, Labels) else values.dtype == bool
        return f"C({self.quoted})" if self.is_factor and not reads_as_factor else self.quoted

    @cached_property
    def levels(self) -> Ints:
        """Each row's code among the values that occur, of which a missing value is one."""
        codes = self.frame.labels(self.name).codes + 1
        return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]

    def side(self, sizes: Sizes) -> Side:
        """Band it or pool it, as a term with these sizes would."""
        is_bare = not self.argument.startswith("C(")
        expression = bind(self.name if is_bare else self.argument, self.frame, {}, is_bare)
        factor, codes = learn_side(expression, self.frame, {}, Whole(self.frame).reduce, sizes)
        return Side(factor, codes, factor.level_volumes(codes, self.frame))


def examine(name: object, frame: Frame, factors: Collection[str] = ()) -> Column | str:
    """Give a column as a candidate, or else the reason for passing over it."""
    if not isinstance(name, str) or "`" in name:
        return "a formula cannot name it"
    try:
        values = frame.having([name])[name]
    except HGLMError as error:
        return f"it cannot be read: {str(error).rstrip('.')}"
    has_gaps = bool(frame.gaps([name]))
    if isinstance(values, Labels):
        found = values.occurring().levels
        if _are_dates(found):
            return "it holds dates, which must be made numbers first"
        is_factor = not values.ordered or not 2 <= len(values.levels) <= MOST_VALUES
    else:
        found = pd.Index(pd.unique(values))
        if not np.isfinite(found).all():
            return "it has infinite values"
        is_factor = values.dtype == bool or len(found) == 1 or _are_codes(name, found)
    if len(found) + has_gaps < 2:
        return "it is constant"
    is_factor = is_factor or name in factors
    if is_factor and len(found) * _LEAST_ROWS_A_LEVEL > len(frame) - has_gaps:
        return "it is an id"
    return Column(name, frame, is_factor)


def _are_dates(levels: pd.Index) -> bool:
    is_plain = levels.inferred_type in ("string", "boolean", "empty") or is_numeric_dtype(levels)
    return is_text_of_days(levels) or not is_plain


def _are_codes(name: str, values: pd.Index) -> bool:
    """Tell whether numbers only name things, as policy numbers and postcodes do."""
    x = values.to_numpy(float)
    if len(x) <= MOST_VALUES or (x != np.rint(x)).any():
        return False
    is_dense = len(x) >= _MANY_CODES and len(x) > _DENSE * np.ptp(x)
    return is_dense or bool(_CODE_NAMES.search(name))
