"""pool(): a factor with some of its levels, and one more level for all the others."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hglm.formula.labels import Labels, spelling

#: The label of every level that is not listed.
OTHERS = "Other levels"


def pool(x: Any, levels: Sequence[Any]) -> pd.Series:
    """Give each listed level as text, and any other, seen before or not, as `OTHERS`."""
    # A Series and the result of C() both hold their values under this name.
    labels = Labels.of(getattr(x, "values", x))
    codes = labels.among(pd.Index(levels), "the pooled factor")
    return pd.Series(
        pd.Categorical.from_codes(np.where(codes < 0, len(levels), codes), pooled_names(levels))
    )


def pooled_names(levels: Sequence[Any]) -> list[str]:
    """Give the labels that `pool` makes."""
    return [*map(spelling, levels), OTHERS]
