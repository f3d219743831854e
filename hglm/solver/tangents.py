"""The derivatives of h's expansion in each dispersion parameter, at fixed coefficients."""

from typing import Any

import numpy as np

from hglm._typing import Floats
from hglm.solver.expansion import dot
from hglm.solver.likelihood import Dispersions, HLikelihood, Mode
from hglm.solver.parameters import Parameters


class Tangents:
    """How h, its gradient and its Hessian change with θ.

    Attributes
    ----------
    values : (k,) array
        The derivatives of h.
    gradients : (k, N) array
        The derivatives of its gradient in the coefficients.
    """

    def __init__(
        self, h: HLikelihood, parameters: Parameters, mode: Mode, at: Dispersions, quasi: bool
    ) -> None:
        k = len(parameters.box)
        self.values, self.gradients = np.zeros(k), np.zeros((k, h.size))
        self._direct = np.zeros((k, k))
        self._data = mode.data.curvature if parameters.free_scale else None
        self._prior: list[tuple[int, Any, Floats]] = []
        if parameters.free_scale:
            _, slope, bend = h.rows.normaliser(at.response, quasi)
            self.values[0], self.gradients[0] = slope - mode.data.value, -mode.data.gradient
            self._direct[0, 0] = -mode.data.value - bend
        for density, span, place, own in zip(
            at.densities, h.spans, h.places, parameters.spans, strict=True
        ):
            v = mode.coef[span]
            for i, tangent in enumerate(density.tangents(v, quasi), own.start):
                self.values[i], self.gradients[i, span] = tangent.value, tangent.gradient
                self._prior.append((i, place, tangent.curvature))
            for i in range(own.start, own.stop):
                solved = density.solve(v, self.gradients[i, span])
                self._direct[i, own] = np.einsum("kj,j->k", self.gradients[own, span], solved) / 2

    def traces(self, on_data: Floats, on_prior: Floats) -> Floats:
        """Give the weighted sum of the entries of each derivative of H."""
        out = np.zeros_like(self.values)
        if self._data is not None:
            out[0] = -dot(on_data, self._data[: len(on_data)])
        for i, place, curvature in self._prior:
            out[i] += dot(on_prior[place], curvature)
        return out

    def information(self, shifts: Floats) -> Floats:
        """Give the average information, from R⁻¹ times `gradients`.

        For a linear mixed model this is the mean of the observed and the expected information,
        in which the costly traces cancel. For other models it is a guide that BFGS improves.
        """
        average = self._direct - np.einsum("aj,bj->ab", shifts, shifts) / 2
        if not len(average) or not np.isfinite(average).all():
            return average
        eigenvalues, vectors = np.linalg.eigh(average)
        return (vectors * np.abs(eigenvalues)) @ vectors.T
