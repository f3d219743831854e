"""Linear credibility for a chain of nested factors: the step that every model here shares.

Experience is gathered upwards, and premiums are handed back down. At each layer a level's
experience has variance noise / weight about its true mean, and true means vary by `between` about
their parent's. With one layer this is the Bühlmann-Straub model.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hglm._typing import Floats, Ints
from hglm.credibility.portfolio import RatingFactor
from hglm.errors import DataError, NegativeVarianceWarning, warn


@dataclass(frozen=True)
class Layer:
    """The credibility of one factor's levels.

    Attributes
    ----------
    raw : float
        The estimate of `between` before a negative one became zero.
    prior, estimate : (q,) arrays
        Each level's premium without its own experience, and with it.
    """

    factor: RatingFactor
    weight: Floats
    experience: Floats
    z: Floats
    between: float
    raw: float
    prior: Floats
    estimate: Floats

    def table(self) -> pd.DataFrame:
        """Tabulate the levels. One with no weight has no experience."""
        experience = np.where(self.weight > 0, self.experience, np.nan)
        columns = {"weight": self.weight, "experience": experience, "z": self.z}
        return pd.DataFrame(columns | {"estimate": self.estimate}, index=self.factor.levels)


@dataclass(frozen=True)
class Chain:
    """The layers from the top down, the collective premium and its variance as an estimate."""

    layers: tuple[Layer, ...]
    within: float
    collective: float
    collective_variance: float


def credibility(
    factors: Sequence[RatingFactor],
    y: Floats,
    w: Floats,
    estimator: str,
    within: float | None,
    between: Mapping[str, float],
    collective: float | None,
) -> Chain:
    """Estimate whatever is not given. With no collective the estimator is homogeneous."""
    lowest = factors[-1]
    weight = lowest.total(w)
    experience = ratio(lowest.total(w * y), weight)
    if within is None:
        if (df := len(y) - np.count_nonzero(weight)) < 1:
            raise DataError(
                f"No level of {lowest.label!r} has two rows, so the variance within levels cannot "
                "be estimated. Give it as within=."
            )
        within = float((w * (y - experience[lowest.codes]) ** 2).sum() / df)
    noise = within
    layers = []
    for k, factor in reversed(list(enumerate(factors))):
        raw = between.get(factor.label)
        if raw is None:
            raw = between_variance(
                factor.label, weight, experience, factor.parents, noise, estimator
            )
        spread = max(raw, 0.0)
        z = credibility_factor(weight, noise, spread)
        layers.append(Layer(factor, weight, experience, z, spread, raw, z, z))
        if spread > 0:  # Otherwise the children are all alike, and pool their own weights.
            weight = z
            noise = spread
        size = len(factors[k - 1].levels) if k else 1
        weight, totals = (
            np.bincount(factor.parents, x, size) for x in (weight, weight * experience)
        )
        experience = ratio(totals, weight)
    estimate = experience if collective is None else np.array([collective])
    top = float(estimate[0])
    done = []
    for layer in reversed(layers):
        prior = estimate[layer.factor.parents]
        estimate = layer.z * layer.experience + (1 - layer.z) * prior
        done.append(replace(layer, prior=prior, estimate=estimate))
    return Chain(tuple(done), within, top, noise / weight[0] if collective is None else 0.0)


def between_variance(
    label: str, weight: Floats, experience: Floats, parents: Ints, noise: float, estimator: str
) -> float:
    """Estimate the variance of true means about their parents'; it may come out negative.

    Each parent gives an unbiased estimate. "ohlsson" pools them, "buhlmann-gisler" averages their
    positive parts, and "iterative" solves Bichsel and Straub's equation.
    """
    children = np.maximum(np.bincount(parents, weight > 0) - 1, 0)
    if not children.any():
        raise DataError(
            f"{label!r} has no two levels to compare, so the variance between them cannot be "
            "estimated. Give it as between=."
        )

    def scatter(weight: Floats) -> Floats:
        means = ratio(np.bincount(parents, weight * experience), np.bincount(parents, weight))
        return np.bincount(parents, weight * (experience - means[parents]) ** 2)

    total = np.bincount(parents, weight)
    some = children > 0
    excess = (scatter(weight) - children * noise)[some]
    sizes = (total - ratio(np.bincount(parents, weight**2), total))[some]
    pooled = float(excess.sum() / sizes.sum())
    if estimator == "buhlmann-gisler" and (excess > 0).any():
        return float(np.maximum(excess / sizes, 0.0).mean())
    if estimator != "iterative" or pooled <= 0:
        return pooled
    # Σ z (X − X_z)² / τ² falls as τ² grows, and is too large at zero just when `pooled` > 0.
    most = float(scatter((weight > 0) * 1.0).sum() / children.sum())
    if noise == 0:
        return most
    from scipy.optimize import brentq

    def surplus(between: float) -> float:
        return float(scatter(weight / (weight * between + noise)).sum() - children.sum())

    return float(brentq(surplus, 0.0, 2 * most, xtol=1e-14 * most))


def credibility_factor(weight: Floats, noise: float, between: float) -> Floats:
    """Give z = weight / (weight + noise / between). An infinite `between` gives z = 1."""
    if np.isinf(between):
        return (weight > 0) * 1.0
    return ratio(weight * between, weight * between + noise)


def ratio(top: Floats, bottom: Floats) -> Floats:
    """Divide, giving zero where the divisor is zero."""
    return np.divide(top, bottom, out=np.zeros(np.shape(top)), where=bottom != 0)


def warn_negative(estimates: Mapping[str, float]) -> None:
    """Warn of each variance whose estimate was negative."""
    for label, raw in estimates.items():
        if raw < 0:
            warn(
                f"The variance between levels of {label!r} is estimated as {raw:.4g}, and is set "
                "to zero: their own experience gets no credibility.",
                NegativeVarianceWarning,
            )
