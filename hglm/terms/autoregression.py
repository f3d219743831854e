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
    r"""A first-order autoregression: normal effects whose correlation fades over time.

    The effects have variance λ, and two that are $d$ steps apart have correlation $\rho^d$.

    On a term such as ``(1 | policy:year)``, each policy has its own series over the years. The last
    column of the term is the time. Times may then be unevenly spaced, and d is in their own units.
    Dates are counted in steps if they are evenly spaced, as weeks, months and years are, and
    otherwise in days.

    Parameters
    ----------
    levels : sequence, optional
        As in `hglm.RandomWalk`.
    rho : float, optional
        A fixed value for ρ. By default it is estimated.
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
        first_rho = 0.5 ** (1 / float(typical_gap))
        prior = Markov(precision, self._rho, first_rho, span=int(np.ptp(places)))
        return Resolved(AUTOREGRESSION, prior, levels, places, step)


class _Series(MarkovKind):
    """Past either end the effect decays to zero, by ρ at each step."""

    is_ordered = True

    def forecast_weights(self, term: Fitted, steps: Ints) -> Floats:
        return np.array([_decay(term, steps), np.zeros(len(steps))])

    def innovations(self, term: Fitted, steps: Ints, others: Ints) -> Floats:
        """Give λ ρ^|a − b| (1 − ρ^(2 min(a, b))), for a `steps` and b `others`."""
        forgotten = 1 - _decay(term, 2 * np.minimum(steps, others))
        return term.covariance[0, 0] * _decay(term, np.abs(steps - others)) * forgotten

    def forecast_variance(self, term: Fitted, at_end: Floats, beyond: Ints) -> Floats:
        steps = np.abs(beyond)
        return _decay(term, 2 * steps) * at_end + self.innovations(term, steps, steps)


def _decay(term: Fitted, steps: Ints) -> Floats:
    return np.nan_to_num(term.rho or 0.0) ** steps


AUTOREGRESSION = _Series("AR1")
