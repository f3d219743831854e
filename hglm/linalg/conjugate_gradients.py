"""Conjugate gradients on several right-hand sides at once, and what they say of log K."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal

from hglm._typing import Floats

# Well-mixed factors take ten steps, and nearly disconnected ones a hundred or two.
_MOST_STEPS = 2_000


@dataclass(frozen=True)
class Run:
    """The solutions of K x = b for the k columns of b; NaN if K is not positive definite.

    Attributes
    ----------
    lengths, ratios : (steps, k) arrays
        Each step's length α, and the ratio β of the squared residuals after and before it. A column
        that has converged has zeros.
    """

    x: Floats
    lengths: Floats
    ratios: Floats

    def log_forms(self) -> Floats:
        """Give b' log(K) b / b' b for each column, by Lanczos quadrature (Ubaru et al., 2017).

        The steps' α and β hold Lanczos's tridiagonal matrix T, and the form is e₁' log(T) e₁.
        """
        forms = np.full(self.x.shape[1], np.nan)
        for k in np.flatnonzero(np.isfinite(self.x[0])):
            taken = self.lengths[:, k] > 0
            alpha = self.lengths[taken, k]
            beta = self.ratios[taken, k][:-1]
            diagonal = 1 / alpha + np.append(0.0, beta / alpha[:-1])
            nodes, vectors = eigh_tridiagonal(diagonal, np.sqrt(beta) / alpha[:-1])
            forms[k] = vectors[0] ** 2 @ np.log(nodes)
        return forms


def conjugate_gradients(multiply: Callable[[Floats], Floats], b: Floats, tol: float) -> Run:
    """Iterate until each column's residual is `tol` times as long as that column of b."""
    x = np.zeros_like(b)
    residual = b.copy()
    direction = b.copy()
    squares = _column_products(residual, residual)
    goal = tol**2 * squares
    lengths: list[Floats] = []
    ratios: list[Floats] = []
    for _ in range(_MOST_STEPS):
        if (squares <= goal).all():
            return Run(x, np.array(lengths), np.array(ratios))
        active = squares > goal
        image = multiply(direction)
        curvature = _column_products(direction, image)
        if not (np.isfinite(squares).all() and (curvature[active] > 0).all()):
            break
        lengths.append(np.divide(squares, curvature, np.zeros_like(squares), where=active))
        x += lengths[-1] * direction
        residual -= lengths[-1] * image
        before = squares
        squares = _column_products(residual, residual)
        ratios.append(np.divide(squares, before, np.zeros_like(squares), where=active))
        direction *= ratios[-1]
        direction += residual
    return Run(x * np.nan, np.array(lengths), np.array(ratios))


def _column_products(a: Floats, b: Floats) -> Floats:
    return np.einsum("ik,ik->k", a, b)
