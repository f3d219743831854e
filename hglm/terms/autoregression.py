"""A stationary series along ordered levels."""

from typing import Any

import numpy as np
from scipy import sparse

from hglm._typing import Floats, Ints
from hglm.formula import GroupSpec
from hglm.terms import within_groups
from hglm.terms.grid import even_grid
from hglm.terms.kind import Fitted
from hglm.terms.markov import Markov, MarkovKind, Precision
from hglm.terms.structure import Resolved, Structure


class AR1(Structure):
    """Stationary normal effects with variance λ, and correlation ρ^d at d steps apart.

    On a term such as ``(1 | policy:year)`` each group has a series of its own along the last
    column. Its times may then be uneven, and d is in their own units; for dates, in days.

    Parameters
    ----------
    levels : sequence, optional
        As in `RandomWalk`.
    rho : float, optional
        A value of ρ to hold.
    """

    def __init__(self, *, levels: Any = None, rho: float | None = None) -> None:
        self._levels = levels
        self._rho = rho

    def _resolve(self, group: GroupSpec) -> Resolved:
        if within_groups.is_within_groups(group, self._levels):
            return within_groups.autoregression(group, self._levels, self._rho)
        levels, places, step = even_grid(group, self._levels)
        q = len(levels)
        # (1 − ρ²) Q has −ρ beside its diagonal, and on it 1 + ρ², but 1 at either end.
        beside = sparse.eye_array(q, k=1) + sparse.eye_array(q, k=-1)
        matrices = [sparse.eye_array(q), -beside, sparse.diags_array(beside.sum(axis=1) - 1)]
        precision = Precision(matrices, (-1.0, 1.0), stationary=True)
        # Between levels many steps apart, most values of ρ give no correlation and no gradient.
        typical_gap = np.median(np.diff(np.sort(places))) if len(places) > 1 else 1.0
        prior = Markov(precision, self._rho, first_rho=0.5 ** (1 / float(typical_gap)))
        return Resolved(AUTOREGRESSION, prior, levels, places, step)


class _Series(MarkovKind):
    """Past either end the effect decays to zero, by ρ at each step."""

    is_ordered = True

    def forecast(self, term: Fitted, effects: Floats, beyond: Ints) -> Floats:
        v = effects[0]
        decay = np.nan_to_num(term.rho or 0.0) ** np.abs(beyond)
        return (decay - 1) * np.where(beyond > 0, v[-1], v[0])

    def forecast_variance(self, term: Fitted, at_end: Floats, beyond: Ints) -> Floats:
        remembered = np.nan_to_num(term.rho or 0.0) ** (2 * np.abs(beyond))
        return remembered * at_end + (1 - remembered) * term.covariance[0, 0]


AUTOREGRESSION = _Series("AR1")
