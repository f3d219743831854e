"""A dispersion whose log is linear in covariates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hglm._typing import Floats
from hglm.linalg.parts import Parts, T, mean_root


@dataclass(frozen=True)
class LogLinear:
    """log dispersion = its mean + slopes · columns.

    Attributes
    ----------
    columns : (k, m) array
        Centred and orthogonal, with entries from −1 to 1.
    basis : (k + 1, k + 1) array
        Turns the mean and the slopes into the coefficients of the user's columns.
    """

    columns: Floats
    basis: Floats

    @classmethod
    def of(cls, design: Floats, basis: Floats) -> "LogLinear":
        """Prepare some rows of a design, given the `log_linear_basis` of all its rows."""
        return cls(np.einsum("jk,ij->ki", basis[:, 1:], design, order="C"), basis)

    @property
    def search_box(self) -> Floats:
        """The slopes' starting values and bounds."""
        return np.tile([0.0, -30.0, 30.0], (len(self.columns), 1))

    def relative(self, slopes: Floats) -> Floats:
        """Give each dispersion over their geometric mean."""
        return np.exp(np.einsum("k,ki->i", slopes, self.columns))

    def coefficients(self, mean: float, slopes: Floats) -> Floats:
        """Give the user's coefficients, from the geometric mean; NaN if that is zero."""
        return self.basis @ np.append(np.log(mean) if mean > 0 else np.nan, slopes)


def log_linear_basis(parts: Parts[T], design: Callable[[T], Floats]) -> Floats | None:
    """Give the basis for an (m, k + 1) design; None if it is collinear or gives no constant."""
    root = mean_root(parts, lambda part: np.insert(design(part), 0, 1.0, axis=1))
    norms = np.linalg.norm(root[:, 1:], axis=0)
    if not len(norms) or not norms.all():
        return None
    # The first row of the root holds the means, and the others stand for the centred columns.
    unit = root[:, 1:] / norms
    _, sizes, directions = np.linalg.svd(unit[1:])
    if sizes[-1] > 1e-10 or np.linalg.matrix_rank(unit, tol=1e-10) < len(norms):
        return None
    constant = np.linalg.lstsq(unit, root[:, 0], rcond=None)[0]
    slopes = directions[:-1].T
    basis = np.c_[constant, slopes - np.outer(constant, unit[0] @ slopes)] / norms[:, None]
    return basis / parts.reduce(lambda part: np.abs(design(part) @ basis).max(axis=0), np.maximum)
