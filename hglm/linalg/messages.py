"""A = Z' diag(τ) Z + diag(P) by belief propagation, at a cost in proportion to Z's rows.

Each row tells each of its effects what it knows of it, taking its other effects as independent.
That is exact if no chain of rows leads from an effect back to itself. Terms that are crossed at
random have only long chains, so it is nearly exact just where a Cholesky factor fills in most.
For the method, see Weiss and Freeman (2001).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hglm._typing import Floats, Ints

# A round gains about a digit on the variances, so these are too many for any use.
_MOST_ROUNDS = 100
# Each solve starts from the last, and ends once it has cut the first change by this much.
_REDUCTION = 1e-3
# Terms that are crossed at random take some thirty steps of conjugate gradients.
_MOST_STEPS = 500
# A relative change this small is rounding.
_ROUNDING = 1e-12


class Beliefs(NamedTuple):
    """What belief propagation says of A.

    Attributes
    ----------
    means : (q,) array
        A⁻¹ b, which rests on no approximation.
    variances : (q,) array
        The diagonal of A⁻¹.
    covariances : (slots, slots, rows) array
        A⁻¹ among each row's effects.
    logdet : float
        Bethe's approximation to log det A.
    """

    means: Floats
    variances: Floats
    covariances: Floats
    logdet: float


class Messages:
    """The rows of Z, as (slots, rows) arrays of `columns` and `values`, for q effects."""

    def __init__(self, columns: Ints, values: Floats, q: int) -> None:
        self._columns = columns
        self._values = values
        self._squares = values**2
        self._q = q
        self._slot_pairs = np.nonzero(~np.eye(len(columns), dtype=bool))
        self._places = tuple(
            np.append(columns[slots], np.arange(q)).astype(np.int32) for slots in self._slot_pairs
        )
        #: The precision that each row last gave each of its effects.
        self._messages = np.zeros_like(values)
        self._means = np.zeros(q)

    def solve(self, tau: Floats, prior: Floats, b: Floats) -> Beliefs | None:
        """Pass messages for these τ and P, and solve with b; None if they do not settle."""
        if (messages := self._settled(tau, prior)) is None:
            return None
        precisions, cavities = self._cavities(messages, prior)
        if (means := self._solution(tau, prior, b, precisions)) is None:
            return None
        self._messages = messages
        self._means = means

        # A row adds τ z z' to the precision of effects that are independent without it.
        shared = self._values * cavities
        gains = 1 + tau * (self._values * shared).sum(axis=0)
        covariances = -shared[:, None] * shared * (tau / gains)
        slots = np.arange(len(cavities))
        covariances[slots, slots] = 1 / precisions[self._columns]
        counted_twice = np.log(precisions[self._columns] * cavities).sum()
        logdet = np.log(precisions).sum() + np.log(gains).sum() - counted_twice
        return Beliefs(means, 1 / precisions, covariances, float(logdet))

    def _cavities(self, messages: Floats, prior: Floats) -> tuple[Floats, Floats]:
        """Give the effects' precisions, and for each row its effects' variances without it."""
        precisions = prior + self._by_effect(messages)
        return precisions, 1 / (precisions[self._columns] - messages)

    def _settled(self, tau: Floats, prior: Floats) -> Floats | None:
        messages = self._messages
        goal = None
        for _ in range(_MOST_ROUNDS):
            cavities = self._cavities(messages, prior)[1]
            own = self._squares * cavities
            new = self._squares * tau / (1 + tau * (own.sum(axis=0) - own))
            change = np.abs((new - messages) * cavities).max()
            messages = new
            goal = goal or max(_REDUCTION * min(change, 1.0), _ROUNDING)
            if not change > goal:
                return messages if np.isfinite(change) else None
        return None

    def _solution(self, tau: Floats, prior: Floats, b: Floats, precisions: Floats) -> Floats | None:
        """Improve the last means by conjugate gradients, in units of their standard errors."""
        from scipy.sparse.linalg import cg

        errors = precisions**-0.5
        scaled = self._values * errors[self._columns]
        diagonal = prior / precisions + self._by_effect(tau * scaled**2)
        first, second = self._slot_pairs
        entries = np.append(tau * scaled[first] * scaled[second], diagonal)
        matrix = sparse.coo_array((entries, self._places), shape=(self._q, self._q))
        start = self._means / errors
        residual = errors * b - matrix @ start
        change, failed = cg(matrix, residual, rtol=_REDUCTION, atol=_ROUNDING, maxiter=_MOST_STEPS)
        return None if failed else errors * (start + change)

    def _by_effect(self, values: Floats) -> Floats:
        return np.bincount(self._columns.ravel(), values.ravel(), self._q)
