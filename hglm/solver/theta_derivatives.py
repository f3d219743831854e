"""The derivatives of h, g and H in each dispersion parameter, at fixed coefficients."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hglm._typing import Floats
from hglm.families.ordinal import Ordinal
from hglm.linalg.expansion import dot
from hglm.solver.h_likelihood import Expanded, HLikelihood, TraceWeights, h_likelihood
from hglm.solver.parameters import Dispersions, Parameters
from hglm.solver.rows import Curvature, Normaliser
from hglm.terms.prior import Density

# A family's own parameter is differentiated numerically, so a family needs no formula for it. At
# this step a second difference has as much error from rounding as from truncation.
DIFFERENCE_STEP = 2e-4


def difference_stencil(parameters: Parameters, theta: Floats, k: int) -> list[Dispersions]:
    """Give the distributions a step below, at and above θ's k-th entry, not below its bound."""
    lowest = parameters.bounds[0][k]
    centre = max(theta[k], lowest + DIFFERENCE_STEP)
    found = []
    for side in (-1, 0, 1):
        moved = theta.copy()
        moved[k] = max(centre + side * DIFFERENCE_STEP, lowest)
        found.append(parameters.dispersions(moved))
    return found


class _DataPart(NamedTuple):
    """∂(T' W T)/∂θ_k is `factor` times these entries."""

    k: int
    factor: float
    entries: Floats


class _PriorPart(NamedTuple):
    """∂P/∂θ_k has these entries, at some `places` of P."""

    k: int
    places: Any
    entries: Floats


class ThetaDerivatives:
    """How h, g and H change with the m entries of θ.

    Parameters
    ----------
    normaliser, curvature
        The log density at μ = y, and the kind of W that the mode holds.

    Attributes
    ----------
    of_h : (m,) array
        ∂h/∂θ.
    of_gradient : (m, q + p) array
        ∂g/∂θ.
    direct_information : (m, m) array
        The information about θ if the coefficients were known: A in equation (12).
    whole_curvature : slice
        The entries of θ for which that is all of h's curvature, where for a variance it is half.
    """

    def __init__(
        self,
        h: HLikelihood,
        parameters: Parameters,
        theta: Floats,
        mode: Expanded,
        dispersions: Dispersions,
        normaliser: Normaliser,
        curvature: Curvature = "observed",
    ) -> None:
        self.of_h = np.zeros(len(theta))
        self.of_gradient = np.zeros((len(theta), h.size))
        self.direct_information = np.zeros((len(theta), len(theta)))
        exponential = parameters.family.exponential
        self.whole_curvature = slice(0 if exponential else parameters.n_response)
        self._h = h
        self._parameters = parameters
        self._theta = theta
        self._mode = mode
        self._data_parts: list[_DataPart] = []
        self._prior_parts: list[_PriorPart] = []

        if parameters.free_scale and exponential:
            self._add_scale(dispersions, normaliser, curvature)
        self._add_terms(dispersions)
        for k in parameters.differenced:
            self._add_differenced(k)
        for k, other in combinations(() if exponential else parameters.differenced, 2):
            self._add_mixed_difference(k, other)
        if isinstance(family := dispersions.response.family, Ordinal) and family.free:
            self._add_gaps(family)

    def traces(self, weights: TraceWeights) -> Floats:
        """Give tr(C ∂H/∂θ), for each entry of θ."""
        traces = np.zeros_like(self.of_h)
        for k, factor, entries in self._data_parts:
            traces[k] += factor * dot(weights.on_data, entries[: len(weights.on_data)])
        for k, places, entries in self._prior_parts:
            traces[k] += dot(weights.on_prior[places], entries)
        return traces

    def forms(self, vectors: Floats) -> Floats:
        """Give G' (∂H/∂θ) G for the columns G of `vectors`, for each entry of θ."""
        h = self._h
        entries = h.layout.entries
        parts = [(k, entries.left, entries.right, factor * x) for k, factor, x in self._data_parts]
        first, second = h.prior_entries
        parts += [(k, first[places], second[places], x) for k, places, x in self._prior_parts]
        forms = np.zeros((len(self.of_h), vectors.shape[1], vectors.shape[1]))
        for k, left, right, values in parts:
            real = np.minimum(left, right) >= 0
            halved = np.where(left == right, values / 2, values)[real]
            triangle = sparse.csr_array((halved, (left[real], right[real])), (h.size, h.size))
            half = vectors.T @ (triangle @ vectors)
            forms[k] += half + half.T
        return forms

    def _add_scale(
        self, dispersions: Dispersions, normaliser: Normaliser, curvature: Curvature
    ) -> None:
        """Use that a row's part of h is proportional to 1/φ, so minus its derivative in log φ."""
        mode = self._mode
        by_column = self._h.rows.by_dispersion_column(mode.coef, dispersions.response, curvature)
        parts = [mode.data, *by_column]
        for k, part in enumerate(parts):
            self.of_h[k] = normaliser.first[0, k] - part.value
            self.of_gradient[k] = -part.gradient
            self._data_parts.append(_DataPart(k, -1.0, part.curvature))
        deviance_over_expected = mode.data.value / normaliser.first[0, 0]
        own = slice(len(parts))
        self.direct_information[own, own] = (
            -deviance_over_expected * normaliser.first - normaliser.second
        )

    def _add_gaps(self, family: Ordinal) -> None:
        own = self._parameters.of_family
        found = self._h.rows.cut_derivatives(self._mode.coef, family)
        self.of_h[own] = found.value
        self.of_gradient[own] = found.gradient
        self.direct_information[own, own] = found.information
        self._data_parts += [_DataPart(k, 1.0, x) for k, x in enumerate(found.curvature, own.start)]

    def _add_terms(self, dispersions: Dispersions) -> None:
        h = self._h
        terms = dispersions.densities, h.spans, h.prior_places, self._parameters.spans
        for density, effects, places, own in zip(*terms, strict=True):
            self._add_density(density, effects, places, own)
        if dispersions.penalty:
            own = self._parameters.smoothness
            self._add_density(dispersions.penalty, h.penalised, h.penalised, own)

    def _add_density(self, density: Density, effects: Any, places: Any, own: slice) -> None:
        """Take a density of some `effects`, with its `places` in P and its `own` part of θ."""
        v = self._mode.coef[effects]
        for k, derivative in enumerate(density.theta_derivatives(v), own.start):
            self.of_h[k] = derivative.value
            self.of_gradient[k, effects] = derivative.gradient
            self._prior_parts.append(_PriorPart(k, places, derivative.curvature))
        in_gradient = self.of_gradient[own, effects]
        self.direct_information[own, own] = density.direct_information(v, in_gradient)

    def _add_differenced(self, k: int) -> None:
        """Take central differences in one of the response's parameters."""
        h = self._h
        parameters = self._parameters
        expansions = []
        values = []
        scale_scores = []
        for dispersions in difference_stencil(parameters, self._theta, k):
            expanded = h.expand(self._mode.coef, dispersions)
            normaliser = h.rows.normaliser(dispersions.response)
            expansions.append(expanded)
            values.append(h_likelihood(expanded, normaliser))
            scale_scores.append(normaliser.first[0, 0] - expanded.data.value)
        below, _, above = expansions
        width = 2 * DIFFERENCE_STEP
        self.of_h[k] = (values[2] - values[0]) / width
        self.of_gradient[k] = (above.gradient - below.gradient) / width
        data_change = above.data.curvature - below.data.curvature
        self._data_parts.append(_DataPart(k, 1 / width, data_change))
        prior_change = above.prior.curvature - below.prior.curvature
        self._prior_parts.append(_PriorPart(k, slice(None), prior_change / width))
        self.direct_information[k, k] = abs(_second_difference(values))
        if parameters.free_scale and parameters.family.exponential:
            with_scale = (scale_scores[0] - scale_scores[2]) / width
            self.direct_information[0, k] = self.direct_information[k, 0] = with_scale

    def _add_mixed_difference(self, k: int, other: int) -> None:
        """Take h's second difference along two parameters at once, less the parts of each alone."""
        rows = self._h.rows
        information = self.direct_information
        step = DIFFERENCE_STEP * np.isin(np.arange(len(self._theta)), (k, other))
        values = []
        for side in (-1, 0, 1):
            response = self._parameters.response(self._theta + side * step)
            kernel = rows.expand(self._mode.coef, response).value
            values.append(kernel + rows.normaliser(response).value)
        mixed = (-_second_difference(values) - information[k, k] - information[other, other]) / 2
        information[k, other] = information[other, k] = mixed


def _second_difference(values: list[float]) -> float:
    return (values[2] - 2 * values[1] + values[0]) / DIFFERENCE_STEP**2
