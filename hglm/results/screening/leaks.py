"""Columns that give the response away, such as the amount of claims in a model of their number."""

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.results.screening.candidates import Candidate, CurveCandidate

# No rating factor tells so nearly which rows had claims: it errs on under this share of the rarer
# kind of row.
_MOST_ERRORS = 0.02
# So many rows of each kind, and so many to a cell, are needed before that means anything.
_LEAST_ROWS = 20
# A cell in which this share of rows has claims, where most rows have none, is no rating class.
_NEARLY_ALL = 0.99
# Such cells are worth a warning once they hold this share of the rows with claims.
_SOME_CLAIMS = 0.1
# So is a column whose cells explain this share of the variance of the response's ranks.
_NEARLY_WHOLE = 0.97


def tells_the_zeros(candidate: Candidate, response: Floats) -> bool:
    """Tell whether a term's cells nearly settle which responses are zero."""
    nonzero, zero = _counts(candidate, response)
    rarer = min(nonzero.sum(), zero.sum())
    mostly_zero = (zero > nonzero)[nonzero + zero > 0]
    n_cells = len(mostly_zero)
    if isinstance(candidate, CurveCandidate):  # Neighbouring bands that agree are one cell.
        n_cells = 1 + int(np.count_nonzero(np.diff(mostly_zero)))
    enough = rarer >= _LEAST_ROWS and len(response) >= _LEAST_ROWS * n_cells
    return bool(enough and np.minimum(nonzero, zero).sum() < _MOST_ERRORS * rarer)


def is_suspect(candidate: Candidate, response: Floats) -> bool:
    """Tell whether a term's cells settle some of the responses, or nearly give them all."""
    nonzero, zero = _counts(candidate, response)
    sizes = nonzero + zero
    if len(response) < 2 * np.count_nonzero(sizes):
        return False
    if zero.sum() > 2 * nonzero.sum():
        certain = (sizes >= _LEAST_ROWS) & (nonzero >= _NEARLY_ALL * sizes)
        return bool(nonzero[certain].sum() > _SOME_CLAIMS * nonzero.sum())
    ranks = pd.Series(response).rank().to_numpy() - (len(response) + 1) / 2
    between = (np.bincount(candidate.cells, ranks, len(sizes)) ** 2 / np.maximum(sizes, 1)).sum()
    return bool(between > _NEARLY_WHOLE * (ranks @ ranks) > 0)


def _counts(candidate: Candidate, response: Floats) -> tuple[Floats, Floats]:
    """Count each cell's responses that are not zero, and those that are."""
    counts = np.bincount(2 * candidate.cells + (response == 0), minlength=2 * candidate.n_cells)
    return counts[::2], counts[1::2]
