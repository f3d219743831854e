"""A dispersion whose log is linear in covariates."""

from dataclasses import dataclass

import numpy as np

from hglm._typing import Floats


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
    def of(cls, design: Floats) -> "LogLinear | None":
        """Prepare an (m, k + 1) design; None if it is collinear or cannot give a constant."""
        norms = np.linalg.norm(design, axis=0)
        if not len(norms) or not norms.all():
            return None
        unit = design / norms
        if np.linalg.matrix_rank(unit, tol=1e-10) < len(norms):
            return None
        vectors, sizes, _ = np.linalg.svd(unit - unit.mean(axis=0), full_matrices=False)
        if sizes[-1] > 1e-10:
            return None
        columns = vectors[:, :-1] / np.abs(vectors[:, :-1]).max(axis=0)
        basis = np.linalg.lstsq(unit, np.c_[np.ones(len(unit)), columns], rcond=None)[0]
        return cls(np.ascontiguousarray(columns.T), basis / norms[:, None])

    @property
    def box(self) -> Floats:
        """The slopes' starting values and bounds."""
        return np.tile([0.0, -30.0, 30.0], (len(self.columns), 1))

    def relative(self, slopes: Floats) -> Floats:
        """Give each dispersion over their geometric mean."""
        return np.exp(np.einsum("k,ki->i", slopes, self.columns))

    def coefficients(self, mean: float, slopes: Floats) -> Floats:
        """Give the user's coefficients, from the geometric mean; NaN if that is zero."""
        return self.basis @ np.append(np.log(mean) if mean > 0 else np.nan, slopes)
