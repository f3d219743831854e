"""A stand-in for the rows that needs no pass over them: their expansion about one point."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from hglm._typing import Floats
from hglm.linalg.expansion import Expansion, dot
from hglm.solver.rows.block import Curvature, Response
from hglm.solver.rows.blocks import Entries
from hglm.solver.rows.sums import Normaliser, Rows


class QuadraticRows(Rows):
    """The working linear model: log f(y | v) to second order in the coefficients and in log φ.

    It has only the sums that a linear mixed model's search asks for.

    Parameters
    ----------
    coef, response
        Where the `rows` are expanded.
    """

    def __init__(self, rows: Rows, entries: Entries, coef: Floats, response: Response) -> None:
        self.used = rows.used
        self.n_records = rows.n_records
        self._centre = coef
        self._log_scale = response.log_scale
        self._data = rows.expand(coef, response)
        self._normaliser = rows.normaliser(response)
        # With its transpose this makes T' W T. An unused entry goes to a spare row and column.
        size = len(coef)
        ends = [np.where(side < 0, size, side) for side in (entries.left, entries.right)]
        halved = np.where(entries.left == entries.right, 0.5, 1.0) * self._data.curvature
        self._triangle = sparse.coo_array((halved, tuple(ends)), shape=(size + 1, size + 1))
        self._transposed = self._triangle.T

    @property
    def slope_is_cheap(self) -> bool:
        return False

    def expand(
        self, coef: Floats, response: Response, curvature: Curvature = "observed"
    ) -> Expansion:
        """Give equation (26), (ℓ + d' T' s − ½ d' T' W T d) φ₀ / φ, for a move d from the centre.

        ℓ is minus half the scaled deviance there, at φ₀, and s and W are the rows' derivatives.
        """
        data = self._data
        move = coef - self._centre
        padded = np.append(move, 0.0)
        fall = (self._triangle @ padded + self._transposed @ padded)[:-1]
        value = data.value + dot(data.gradient - fall / 2, move)
        moved = Expansion(value, data.gradient - fall, data.curvature)
        change = response.log_scale - self._log_scale
        return moved * float(np.exp(-change)) if change else moved

    def by_dispersion_column(
        self, coef: Floats, response: Response, curvature: Curvature
    ) -> list[Expansion]:
        return []

    def curvature_gradient(
        self, coef: Floats, response: Response, trace_weights: Sequence[Floats]
    ) -> Floats:
        return np.zeros((len(trace_weights), len(self.used)))

    def normaliser(self, response: Response) -> Normaliser:
        change = response.log_scale - self._log_scale
        first = self._normaliser.first[:1, :1]
        second = self._normaliser.second[:1, :1]
        gain = (first + second * change / 2) * change
        return Normaliser(self._normaliser.value + gain.item(), first + second * change, second)
