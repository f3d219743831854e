"""The posterior density of a Bayesian GLM, for many draws at once or one with its gradient."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy

from hglm._typing import Floats
from hglm.assembly.response import Observations
from hglm.credibility.bayes.priors import Priors
from hglm.families import Family

# An array of this many floats, 512 KiB, stays in the cache.
_CELLS_AT_ONCE = 2**16


class Posterior:
    """The posterior of β, and of φ unless it is given, in the priors' coordinates z.

    Rows with the same predictors are summed, which is exact. The normaliser needs the rows
    themselves, but depends on φ alone, so it is tabulated once.

    Parameters
    ----------
    scale : float
        φ if the priors do not cover it; otherwise a guess at it.
    """

    def __init__(
        self, design: Floats, rows: Observations, family: Family, priors: Priors, scale: float
    ) -> None:
        self.family = family
        self.priors = priors
        self.scale = scale
        self.p = design.shape[1]
        w = np.ones(len(rows.y)) if rows.weights is None else rows.weights
        offset = np.zeros(len(w)) if rows.offset is None else rows.offset
        cells, cell = np.unique(np.c_[design, offset], axis=0, return_inverse=True)
        self.design = cells[:, :-1]
        self.offset = cells[:, -1]
        self.cell = cell.ravel()
        self.weights = np.bincount(self.cell, w)
        self.y = np.bincount(self.cell, w * rows.y) / self.weights
        self.free_scale = len(priors.low) > self.p
        # The kernel differs from minus half the deviance by a constant, which is found at one mean.
        centre = np.full(len(w), np.average(rows.y, weights=w))
        self._constant: Any = 0.0
        if self.free_scale:
            self._constant = -(w * family.deviance(rows.y, centre)).sum() / 2
            self._constant -= self.weights @ family.kernel(self.y, centre[: len(self.y)])
            spread = (2 / len(w)) ** 0.5
            knots = np.log(scale) + spread * np.sinh(
                np.linspace(-1, 1, 161) * np.arcsinh(25 / spread)
            )
            sums = np.array(
                [np.sum(family.normaliser(rows.y, w * np.exp(-s))[:2], axis=1) for s in knots]
            )
            self._normaliser = scipy.interpolate.CubicHermiteSpline(
                knots, *sums.T, extrapolate=False
            )

    def means(self, beta: Floats) -> Floats:
        """Give each cell's mean, for each draw."""
        return self.family.link.inverse(beta @ self.design.T + self.offset)

    def chunks(self, count: int) -> Iterator[slice]:
        """Split draws into runs whose arrays over the cells stay in the cache."""
        size = max(_CELLS_AT_ONCE // len(self.y), 1)
        return (slice(lo, lo + size) for lo in range(0, count, size))

    def logpdf(self, z: Floats) -> Floats:
        """Give the log density of each row of z, up to a constant."""
        x, slope = self.priors.constrain(z)
        kernel = np.empty(len(z))
        for draws in self.chunks(len(z)):
            eta = x[draws, : self.p] @ self.design.T + self.offset
            rows = self.family.expand(np.tile(self.y, len(eta)), eta.ravel())[0]
            kernel[draws] = rows.reshape(eta.shape) @ self.weights + self._constant
        value = self.priors.standard(z, x, slope)[0] + kernel / (
            x[:, -1] if self.free_scale else self.scale
        )
        if self.free_scale:
            value += self._normaliser(np.log(x[:, -1]))
        for k, prior in self.priors.single.items():
            value += prior.logpdf(x[:, k])
        return np.where(np.isfinite(value), value, -np.inf)

    def with_gradient(
        self, z: Floats, single: Callable[[Floats], tuple[Floats, Floats]]
    ) -> tuple[float, Floats]:
        """Give the log density at one z, and its gradient. `single` does so for SciPy's priors."""
        x, slope = self.priors.constrain(z)
        value, gradient = self.priors.standard(z, x, slope)
        rows, score, _ = self.family.expand(self.y, self.design @ x[: self.p] + self.offset)
        scale = x[-1] if self.free_scale else self.scale
        kernel = (rows @ self.weights + self._constant) / scale
        value += kernel
        gradient[: self.p] += slope[: self.p] * ((self.weights * score) @ self.design) / scale
        if self.free_scale:
            value += self._normaliser(np.log(scale))
            gradient[-1] += slope[-1] / scale * (self._normaliser(np.log(scale), 1) - kernel)
        if places := list(self.priors.single):
            own, derivatives = single(z)
            value += own.sum()
            gradient[places] += derivatives
        if np.isfinite(value) and np.isfinite(gradient).all():
            return float(value), gradient
        return -np.inf, np.zeros_like(z)

    def single_priors(self, z: Floats) -> Floats:
        """Give the log density of each of SciPy's priors, one a row, at each row of z."""
        x = self.priors.constrain(z)[0]
        return np.array([prior.logpdf(x[:, k]) for k, prior in self.priors.single.items()])

    def laplace(self, x: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        """Find the mode in z, and a root of the covariance there, from a rough x and covariance."""
        z = self.priors.free(x)
        root = np.linalg.cholesky(covariance) / self.priors.constrain(z)[1][:, None]
        root /= np.maximum(
            np.linalg.norm(root, axis=1, keepdims=True) * np.isfinite(self.priors.low)[:, None], 1
        )

        def single(z: Floats) -> tuple[Floats, Floats]:
            step = 1e-4 * np.linalg.norm(root, axis=1)
            below, value, above = self.single_priors(z + np.outer([-1, 0, 1], step)).T
            return value, (above - below) / (2 * step[list(self.priors.single)])

        def minus(u: Floats) -> tuple[float, Floats]:
            value, gradient = self.with_gradient(z + root @ u, single)
            return -value, -gradient @ root

        # Each round works in the units that the last one found.
        for _ in range(4):
            shift = scipy.optimize.minimize(
                minus, np.zeros(len(z)), jac=True, method="BFGS", tol=1e-3
            ).x
            z = z + root @ shift
            hessian = np.array([minus(u)[1] - minus(-u)[1] for u in 0.1 * np.eye(len(z))]) / 0.2
            values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
            root = root @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-4))
            if np.abs(values - 1).max() < 0.5 and shift @ shift < 1:
                break
        return z, root
