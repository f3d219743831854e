"""The covariances of curves and pairs as the manual has them, and dense restricted likelihoods."""

import numpy as np
from scipy import optimize

from hglm.formula.covariances import _RANGE


def centred(covariance, volumes):
    """That of effects less their weighted mean."""
    centring = np.eye(len(volumes)) - np.outer(np.ones(len(volumes)), volumes / volumes.sum())
    return centring @ covariance @ centring.T


def positions(volumes):
    """Half by the share of the volume below a band's middle, and half by its rank."""
    below = [volumes[:k].sum() + volumes[k] / 2 for k in range(len(volumes))]
    return (np.array(below) / volumes.sum() + np.arange(len(volumes)) / (len(volumes) - 1)) / 2


def walk(volumes):
    t = positions(volumes)
    return centred(np.minimum.outer(t, t), volumes)


def matern(volumes):
    t = positions(volumes)
    d = np.abs(np.subtract.outer(t, t)) / _RANGE
    return centred((1 + 5**0.5 * d + 5 * d**2 / 3) * np.exp(-(5**0.5) * d), volumes)


def independent(volumes):
    return centred(np.eye(len(volumes)), volumes)


def projection(covariance, x):
    """V⁻¹ − V⁻¹ X (X′ V⁻¹ X)⁻ X′ V⁻¹."""
    inverse = np.linalg.inv(covariance)
    return inverse - inverse @ x @ np.linalg.pinv(x.T @ inverse @ x, 1e-10) @ x.T @ inverse


def restricted(y, x, covariance):
    """The restricted log-likelihood, for X of full rank, but for a constant."""
    information = x.T @ np.linalg.solve(covariance, x)
    determinants = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
    return -(determinants + y @ projection(covariance, x) @ y) / 2


def best_variances(y, x, parts):
    """Maximise that over a multiple of each part of the covariance."""
    found = optimize.minimize(
        lambda roots: -restricted(y, x, np.tensordot(roots**2, parts, 1)),
        np.full(len(parts), 0.7),
        method="BFGS",
    )
    return found.x**2


def greatest_gain(y, x, covariance, further):
    """The most that a multiple of a further covariance adds to the restricted log-likelihood."""
    found = optimize.minimize_scalar(
        lambda log: -restricted(y, x, covariance + np.exp(log) * further), bounds=(-12, 6)
    )
    return max(-found.fun - restricted(y, x, covariance), 0.0)
