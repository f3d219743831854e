"""Rows whose prediction the fitted rows do not determine, such as an empty cell of a * f."""

import numpy as np

from hglm._typing import Bools, Floats
from hglm.errors import AliasingWarning, warn
from hglm.formula import Design, MatrixSpec
from hglm.formula.frame import where
from hglm.linalg.columns import Columns

# The share of a sum's terms that rounding may leave in it.
_ROUNDING = 1e-9


def breaks(matrix: Columns, aliases: Floats) -> Bools:
    """Tell, for each alias and row, whether the row breaks that relation between the columns."""
    rows = matrix.tosparse()
    return (np.abs(rows @ aliases.T) > 1 + _ROUNDING * (abs(rows) @ np.abs(aliases.T))).T


def undetermined_rows(design: Design, beta: Floats, aliases: Floats) -> Bools:
    """Mark the rows in a combination of levels that the fit says nothing of, and warn of them.

    A numeric column that was aliased counts for nothing, as if it were not in the model. Rows in
    which that matters get a warning too, but are not marked.
    """
    matrix = design.spec.fixed
    aliased = np.flatnonzero(np.isnan(beta))
    # What a penalised term leaves to other terms is no loss.
    aliased = aliased[aliased < matrix.n_ordinary]
    if not len(aliased):
        return np.zeros(design.fixed.n_rows, dtype=bool)
    broken = breaks(design.fixed, aliases[: len(aliased)])
    of_levels = np.isin(aliased, columns_of_levels(matrix))
    for kind, outcome in (
        (of_levels, "The fitted rows do not determine this combination of levels, so it is NaN"),
        (
            ~of_levels,
            "A column that was aliased at the fit has no coefficient, so it counts for nothing, "
            "though it is no longer a combination of the others",
        ),
    ):
        if (rows := broken[kind].any(axis=0)).any():
            names = [matrix.names[k] for k in aliased[kind & broken.any(axis=1)][:5]]
            warn(f"{outcome} {where(design.index, rows)}: {', '.join(names)}.", AliasingWarning)
    return broken[of_levels].any(axis=0)


def columns_of_levels(matrix: MatrixSpec) -> list[int]:
    """List the columns of the terms that involve a factor with levels."""
    terms = {
        block.term
        for block in matrix.blocks
        if any(matrix.factors[k].levels is not None for k, _ in block.parts)
    }
    return [place for term, places in matrix.terms.items() if term in terms for place in places]
