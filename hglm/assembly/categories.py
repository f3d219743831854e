"""Setting up an ordinal model: its categories, and the intercept that its thresholds need."""

import numpy as np

from hglm.assembly.response import ResponseSummary
from hglm.errors import DataError, DataWarning, ModelError, warn
from hglm.families import Family
from hglm.families.ordinal import Ordinal
from hglm.formula import Design
from hglm.formula.labels import listed

# Each threshold costs passes over the rows, and so many are more likely an amount or a count.
_MOST_CATEGORIES = 101


def with_categories(family: Family, design: Design, summary: ResponseSummary) -> Family:
    """Give an ordinal family the categories that occur, and any other family as it is."""
    if not isinstance(family, Ordinal):
        return family
    _check_intercept(design)
    name = design.spec.response_name
    weights = summary.category_weights
    if len(weights) < 2:
        raise DataError(f"{name!r} has the same category in every row: there is nothing to fit.")
    if len(weights) > _MOST_CATEGORIES:
        raise DataError(
            f"{name!r} has {len(weights):,} different values, and an ordinal response may have "
            f"{_MOST_CATEGORIES}. Put them in bands, or use a family for counts or amounts."
        )
    categories = enumerate(design.spec.sources.categories or (), 1)
    if empty := [label for score, label in categories if score not in weights]:
        warn(
            f"No fitted row of {name!r} is in these categories: {listed(empty)}. They get no "
            "threshold of their own, and a predicted chance of zero.",
            DataWarning,
        )
    return family.with_categories(weights)


def _check_intercept(design: Design) -> None:
    fixed = design.fixed
    if not (fixed.width and (fixed.dot(1.0 * (np.arange(fixed.width) == 0)) == 1).all()):
        raise ModelError(
            "An ordinal model's thresholds take the place of its intercept, so the intercept "
            "cannot be left out. Remove the 0 or the -1 from the formula or, for arrays, make the "
            "first column of X all ones."
        )
