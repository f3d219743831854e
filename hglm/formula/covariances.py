"""Covariances between the levels of a table's side, and their leading directions."""

from typing import NamedTuple

import numpy as np

from hglm._typing import Floats

# That of the smooth part of a curve, on positions from zero to one. It allows a bend or two
# cheaply, and leaves sharper ones to the steps.
_RANGE = 0.7
# A direction with less than this share of the first one's variance is rounding.
_NEGLIGIBLE = 1e-9


class Directions(NamedTuple):
    """Independent effects: a (levels, k) `basis`, and the `variances` of its k coefficients."""

    basis: Floats
    variances: Floats


def positions(volumes: Floats) -> Floats:
    """Place bands from zero to one: half by their share of the volume, and half by their rank.

    Thin ends then lie close together, so they stay level, and a skewed number needs no transform.
    """
    shares = (volumes.cumsum() - volumes / 2) / volumes.sum()
    return (shares + np.linspace(0, 1, len(volumes))) / 2


def smooth_covariance(t: Floats) -> Floats:
    """Give Matérn's covariance with ν = 5/2: (1 + r + r² / 3) e⁻ʳ, for r = √5 |t − t′| / range."""
    r = np.sqrt(5) * np.abs(t[:, None] - t) / _RANGE
    return (1 + r + r**2 / 3) * np.exp(-r)


def walk_covariance(t: Floats) -> Floats:
    """Give that of a first-order random walk, −|t − t′| / 2, which holds once it is centred."""
    return -np.abs(t[:, None] - t) / 2


def centred(covariance: Floats, volumes: Floats) -> Floats:
    """Give the covariance of effects less their mean, weighted by volume."""
    centring = np.eye(len(volumes)) - volumes / volumes.sum()
    return centring @ covariance @ centring.T


def leading_directions(covariance: Floats, volumes: Floats, most: int) -> Directions:
    """Keep the directions of a centred covariance K that vary most over the volume.

    With shares w of the volume, let √w K √w have eigenvalues e and eigenvectors q. The columns
    K √w q / e have a mean square of one over the volume, and their coefficients have variances e.
    """
    roots = np.sqrt(volumes / volumes.sum())
    values, vectors = np.linalg.eigh(roots[:, None] * covariance * roots)
    kept = np.flatnonzero(values > _NEGLIGIBLE * max(values[-1], _NEGLIGIBLE))[::-1][:most]
    basis = covariance @ (roots[:, None] * vectors[:, kept]) / values[kept]
    # The sign of an eigenvector is arbitrary, and may differ between machines.
    basis *= np.where(np.cos(np.arange(len(basis))) @ basis < 0, -1, 1)
    return Directions(basis, values[kept])
