"""The derivatives of h's expansion in each dispersion parameter, at fixed coefficients."""

from itertools import combinations
from typing import Any

import numpy as np

from hglm._typing import Floats
from hglm.solver.expansion import dot
from hglm.solver.likelihood import Dispersions, HLikelihood, Mode
from hglm.solver.parameters import Parameters

# The family's own parameter is differentiated numerically, so a family needs no formula for it.
SHAPE_STEP = 2e-4


def neighbours(parameters: Parameters, theta: Floats, k: int) -> list[Floats]:
    """Give θ a step below, at and above its k-th entry, within bounds."""
    out = []
    centre = max(theta[k], parameters.box[k, 1] + SHAPE_STEP)
    for side in (-1, 0, 1):
        moved = theta.copy()
        moved[k] = max(centre + side * SHAPE_STEP, parameters.box[k, 1])
        out.append(moved)
    return out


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
        self, h: HLikelihood, parameters: Parameters, theta: Floats, mode: Mode, at: Dispersions,
        quasi: bool,
    ) -> None:  # fmt: skip
        k = len(theta)
        self.values, self.gradients = np.zeros(k), np.zeros((k, h.size))
        self._direct = np.zeros((k, k))
        self._data: list[tuple[int, float, Floats]] = []
        self._prior: list[tuple[int, Any, Floats]] = []
        self._profiled = range(0) if parameters.family.exponential else parameters.differenced
        if parameters.free_scale and parameters.family.exponential:
            self._add_scale(h, mode, at, quasi)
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
        for i in parameters.differenced:
            self._add_differenced(h, parameters, theta, mode, i)
        for i, j in combinations(self._profiled, 2):
            self._add_mixed_derivative(h, parameters, theta, mode, i, j)

    def _add_scale(self, h: HLikelihood, mode: Mode, at: Dispersions, quasi: bool) -> None:
        """Every part of the deviance is proportional to a row's 1/φ."""
        normaliser = h.rows.normaliser(at.response, quasi)
        parts = [mode.data, *h.rows.by_dispersion_column(mode.coef, at.response, quasi)]
        for i, part in enumerate(parts):
            self.values[i], self.gradients[i] = normaliser.slopes[0, i] - part.value, -part.gradient
            self._data.append((i, -1.0, part.curvature))
        observed = mode.data.value / normaliser.slopes[0, 0]
        self._direct[: len(parts), : len(parts)] = -observed * normaliser.slopes - normaliser.bends

    def _add_differenced(
        self, h: HLikelihood, parameters: Parameters, theta: Floats, mode: Mode, i: int
    ) -> None:
        values, in_scale, ends = [], [], []
        for at in map(parameters.at, neighbours(parameters, theta, i)):
            data, prior = h.expand(mode.coef, at)
            normaliser = h.rows.normaliser(at.response)
            values.append(data.value + prior.value + normaliser.value)
            in_scale.append(normaliser.slopes[0, 0] - data.value)
            ends.append((data, prior))
        (data_below, prior_below), _, (data, prior) = ends
        width = 2 * SHAPE_STEP
        self.values[i] = (values[2] - values[0]) / width
        self.gradients[i] = (
            data.gradient - data_below.gradient + prior.gradient - prior_below.gradient
        )
        self.gradients[i] /= width
        self._data.append((i, 1 / width, data.curvature - data_below.curvature))
        self._prior.append((i, slice(None), (prior.curvature - prior_below.curvature) / width))
        self._direct[i, i] = abs(values[2] - 2 * values[1] + values[0]) / SHAPE_STEP**2
        if parameters.free_scale and parameters.family.exponential:
            self._direct[0, i] = self._direct[i, 0] = (in_scale[0] - in_scale[2]) / width

    def _add_mixed_derivative(
        self, h: HLikelihood, parameters: Parameters, theta: Floats, mode: Mode, i: int, j: int
    ) -> None:
        """Take h's second difference along θ_i + θ_j, less the parts of each alone."""
        step = SHAPE_STEP * np.isin(np.arange(len(theta)), (i, j))
        values = []
        for side in (-1, 0, 1):
            response = parameters.response(theta + side * step)
            kernel = h.rows.expand(mode.coef, response).value
            values.append(kernel + h.rows.normaliser(response).value)
        along = (2 * values[1] - values[0] - values[2]) / SHAPE_STEP**2
        mixed = (along - self._direct[i, i] - self._direct[j, j]) / 2
        self._direct[i, j] = self._direct[j, i] = mixed

    def traces(self, on_data: Floats, on_prior: Floats) -> Floats:
        """Give the weighted sum of the entries of each derivative of H."""
        out = np.zeros_like(self.values)
        for i, factor, curvature in self._data:
            out[i] += factor * dot(on_data, curvature[: len(on_data)])
        for i, place, curvature in self._prior:
            out[i] += dot(on_prior[place], curvature)
        return out

    def information(self, shifts: Floats) -> Floats:
        """Give the average information, from R⁻¹ times `gradients`.

        For a linear mixed model this is the mean of the observed and the expected information,
        in which the costly traces cancel. For other models it is a guide that BFGS improves.
        """
        explained = np.einsum("aj,bj->ab", shifts, shifts)
        average = self._direct - explained / 2
        # For these parameters `_direct` is h's whole curvature, so the mode's whole part goes.
        profiled = np.ix_(self._profiled, self._profiled)
        average[profiled] -= explained[profiled] / 2
        if not len(average) or not np.isfinite(average).all():
            return average
        eigenvalues, vectors = np.linalg.eigh(average)
        return (vectors * np.abs(eigenvalues)) @ vectors.T
