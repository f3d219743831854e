"""What a user's description of correlated levels becomes, once it is matched to the data.

A structure is matched by label. It may add levels that the data lack.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hglm._typing import Ints
from hglm.errors import DataError
from hglm.formula import GroupSpec
from hglm.formula.labels import listed, match
from hglm.terms.kind import Kind
from hglm.terms.prior import StructuredPrior


@dataclass(frozen=True)
class Resolved:
    """A structure on one term's levels.

    Attributes
    ----------
    prior : StructuredPrior
        With its λ free.
    levels : Index
        All levels, with or without data.
    places : int array
        Where the data's levels are among them.
    step : float or None
        For ordered levels, their distance if they are numbers or dates, and otherwise zero.
    times : Index or None
        As in `GroupSpec`.
    coordinates : DataFrame or None
        For places on a map, those of each level.
    """

    kind: Kind
    prior: StructuredPrior
    levels: pd.Index
    places: Ints
    step: float | None = None
    times: pd.Index | None = None
    coordinates: pd.DataFrame | None = None


class Structure(ABC):
    """Normal effects that are correlated between levels."""

    @abstractmethod
    def _resolve(self, group: GroupSpec) -> Resolved:
        """Match the structure to a term's levels."""


def unmatched(group: GroupSpec, absent: Any, levels: pd.Index) -> DataError:
    """Make the error for levels of the data that a structure lacks."""
    if len(group.factors) > 1 and not any(isinstance(label, tuple) for label in levels):
        return DataError(
            f"A level of {group.label!r} has {len(group.factors)} labels, but the structure has "
            f"single ones: {listed(levels, 3)}. Only AR1 and RandomWalk repeat for each group. Put "
            f"the structure on one factor, as in (1 | {group.factors[-1]}), or label it by all "
            "the factors with a MultiIndex."
        )
    return DataError(
        f"The structure for {group.label!r} lacks the levels {listed(group.levels[absent])} of the "
        f"data. Its labels are {listed(levels)}."
    )


def in_users_labels(group: GroupSpec, levels: pd.Index, places: Ints) -> tuple[pd.Index, Ints]:
    """Put the data's levels first, under their own spelling, and those without data after them.

    Also give the place of each among the structure's `levels`.
    """
    if len(np.unique(places)) < len(places):
        raise DataError(f"Several levels of {group.label!r} match one label of its structure.")
    others = np.setdiff1d(np.arange(len(levels)), places)
    levels = group.levels.append(levels[others]) if len(others) else group.levels
    return levels.set_names(group.levels.names), np.append(places, others)


def read_matrix(given: Any, labels: Any, what: str) -> tuple[pd.Index, Any]:
    """Read a labelled symmetric matrix."""
    if isinstance(given, pd.DataFrame) and labels is None:
        levels = given.index
        distinct = levels.is_unique and given.columns.is_unique and given.shape[0] == given.shape[1]
        if not distinct or ((order := match(levels, given.columns, what)) < 0).any():
            raise DataError(
                f"The {what} must have the same distinct labels on its rows and columns."
            )
        given = given.iloc[:, order]
    elif labels is None:
        raise DataError(
            f"The {what} has no labels. Give a DataFrame labelled by level, or labels=."
        )
    else:
        levels = pd.Index(labels)
    try:
        matrix = (
            sparse.csr_array(given, dtype=float)
            if sparse.issparse(given)
            else np.array(given, dtype=float)
        )
    except (TypeError, ValueError):
        raise DataError(f"The {what} must hold numbers.") from None
    if matrix.shape != (len(levels), len(levels)) or not levels.is_unique or not len(levels):
        raise DataError(
            f"The {what} has shape {matrix.shape}, but {levels.nunique()} distinct labels."
        )
    if not np.isfinite(size := abs(matrix).max()):
        raise DataError(f"The {what} has missing or infinite entries.")
    if (skew := abs(matrix - matrix.T)).max() > 1e-8 * size:
        a, b = levels[list(np.unravel_index(skew.argmax(), matrix.shape))].tolist()
        raise DataError(f"The {what} is not symmetric: see the entries for {a!r} and {b!r}.")
    return levels, (matrix + matrix.T) / 2
