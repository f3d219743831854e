"""What the functions that add columns to a user's whole table share."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hglm.errors import DataError
from hglm.formula.frame import Frame
from hglm.formula.labels import listed


def as_pandas(table: Any) -> pd.DataFrame:
    """Give a pandas, polars or Arrow table, or a dict of columns, as a pandas table."""
    if isinstance(table, pd.DataFrame):
        return table
    return pd.DataFrame(table) if isinstance(table, Mapping | np.ndarray) else table.to_pandas()


def refuse_overwriting(frame: Frame, added: Iterable[str], what: str) -> None:
    """Check that a table has none of the columns that are to be added."""
    if clashes := [name for name in added if frame.find(name)]:
        raise DataError(
            f"The {what} already have {listed(clashes)}, which would be overwritten. Drop or "
            "rename those columns first."
        )
