"""Means with the random effects integrated out."""

from collections.abc import Callable, Sequence

import numpy as np

from hglm._typing import Floats
from hglm.errors import ModelError
from hglm.families import Distribution, Normal
from hglm.families.links import Link
from hglm.families.special import normal_average

# In asinh η. A cubic spline through a log probability is then good to ten digits.
_GRID_STEP = 0.005


def population_mean(
    link: Link, eta: Floats, variance: Floats, others: Sequence[tuple[Distribution, float]]
) -> Floats:
    """Give E g⁻¹(η + effects).

    Parameters
    ----------
    eta, variance : (n,) arrays
        The fixed part of each row, and the variance of the sum of its normal effects.
    others : sequence of (Distribution, float)
        Each other term, with its λ.
    """
    others = [(distribution, value) for distribution, value in others if value > 0]
    if link.name == "log":
        factors = [distribution.mean_exp(np.array(value)) for distribution, value in others]
        return link.mean_of_normal(eta, variance) * np.prod(factors)
    if link.name == "inverse" and (others or variance.any()):
        raise ModelError("Under the inverse link the mean over the effects does not exist.")
    if len(eta) and variance[0] > 0 and (variance == variance[0]).all():
        others = [*others, (Normal(), float(variance[0]))]
        variance = np.zeros_like(variance)
    rules = [_rule(distribution, value) for distribution, value in others]
    if not link.unitless:  # The mean is linear or quadratic in η, so two moments settle it.
        for nodes, weights in rules:
            centre = weights @ nodes
            eta = eta + centre
            variance = variance + weights @ (nodes - centre) ** 2
        return link.mean_of_normal(eta, variance)
    mean: Callable[[Floats], Floats] = link.inverse
    for nodes, weights in rules:
        mean = _smoothed(mean, nodes, weights)
    return normal_average(mean, eta, variance)


def _rule(distribution: Distribution, variance: float) -> tuple[Floats, Floats]:
    """Give nodes and weights for an expectation over one effect."""
    alpha = np.array([1 / variance])
    nodes = distribution.grid(alpha)[0]
    weights = np.exp(distribution.logpdf(nodes, alpha))
    return nodes, weights / weights.sum()


def _smoothed(
    mean: Callable[[Floats], Floats], nodes: Floats, weights: Floats
) -> Callable[[Floats], Floats]:
    """Average a probability over one more effect. It is tabulated, as rows may be many."""
    from scipy.interpolate import CubicSpline

    extent = np.arcsinh(100 + np.abs(nodes).max())
    knots = np.sinh(np.arange(-extent, extent, _GRID_STEP))
    logs = np.log(np.maximum(mean(knots[:, None] + nodes) @ weights, 1e-300))
    spline = CubicSpline(knots, logs)
    return lambda eta: np.minimum(np.exp(spline(np.clip(eta, knots[0], knots[-1]))), 1.0)
