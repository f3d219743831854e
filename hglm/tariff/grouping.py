"""Grouping rows by a column that a tariff rates on, to report on them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hglm.formula.frame import Frame
from hglm.formula.labels import Labels, banded, with_missing_level
from hglm.tariff.table import RatingTable


def row_levels(
    name: str, tables: Sequence[RatingTable], frame: Frame, context: Mapping[str, Any], n_bands: int
) -> Labels:
    """Take the tables' own bands or levels, or else `n_bands`. Missing values come last."""
    keys = [key for table in tables for key in table.keys if key.expression.columns == (name,)]
    present = ~frame.lacking([name])
    if present.any() and (cuts := [key for key in keys if key.bands]):
        bands = Labels.of(cuts[0].read(frame.select(present), context))
        codes = np.full(len(frame), -1)
        codes[present] = bands.codes
        return with_missing_level(Labels(codes, bands.levels, ordered=True))
    if any(key.own_column and not key.is_curve for key in keys) or isinstance(frame[name], Labels):
        return with_missing_level(frame.labels(name).in_natural_order())
    return with_missing_level(banded(frame.numbers(name), n_bands))
