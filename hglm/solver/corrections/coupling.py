"""What Laplace misses where a level has effects on both the mean and log φ. Equation (25)."""

import numpy as np

from hglm._typing import Floats, Ints
from hglm.solver.corrections.base import (
    Correction,
    CorrectionAtMode,
    LevelMoments,
    Moments,
    Partials,
)
from hglm.solver.h_likelihood import Diagonals, HLikelihood
from hglm.solver.mode import Mode
from hglm.solver.parameters import Dispersions, Parameters


def coupling_correction(z: Floats, z_b: Floats, s: Floats) -> Floats:
    """Give equation (25), c_j = s z (3 z + 2 z_b − 2) / 8.

    These are the next terms of Laplace's expansion that involve both of a level's effects: the
    data's curvature in v is proportional to exp(−b), so v is less certain where b is high.

    Parameters
    ----------
    z, z_b : (q,) arrays
        The data's share of H's diagonal, for v and for b.
    s : (q,) array
        One over that diagonal, for b.
    """
    return s * z * (3 * z + 2 * z_b - 2) / 8


def coupled_effects(h: HLikelihood, parameters: Parameters, scalar: list[int]) -> Ints:
    """Pair each v with the b of the same rows, among some terms of independent effects."""
    family = parameters.family
    pairs = [np.zeros((2, 0), dtype=int)]
    if family.predicts_scale and family.plain.exponential:
        terms = [k for k in scalar if k in h.layout.intercepts]
        of_mean = [h.spans[k] for k in terms if k < h.layout.n_first_terms]
        for second in (h.spans[k] for k in terms if k >= h.layout.n_first_terms):
            for first in of_mean:
                v, b = h.shared_pairs(first, second)
                if len(v) == first.stop - first.start == second.stop - second.start:
                    pairs.append(np.array([v + first.start, b + second.start]))
    return np.hstack(pairs)


class Coupled(Correction):
    """Adds the sum of the c_j to a correction that takes each effect by itself."""

    def __init__(self, inner: Correction, h: HLikelihood, pairs: Ints) -> None:
        self._inner = inner
        self._h = h
        self._pairs = pairs
        self.name = "closed_form" if inner.name == "laplace" else inner.name
        self.terms = inner.terms
        self.smooth = inner.smooth
        self.changes_variances = inner.changes_variances

    @property
    def description(self) -> str:
        return "corrected Laplace" if self.name == "closed_form" else self._inner.description

    def at_mode(
        self, mode: Mode, dispersions: Dispersions, theta: Floats, tol: float
    ) -> CorrectionAtMode:
        inner = self._inner.at_mode(mode, dispersions, theta, tol)
        self.accurate = self._inner.accurate
        return _CoupledAtMode(inner, self._h, self._pairs, mode)


class _CoupledAtMode(CorrectionAtMode):
    def __init__(self, inner: CorrectionAtMode, h: HLikelihood, pairs: Ints, mode: Mode) -> None:
        self._inner = inner
        variance, s = 1 / h.whole_diagonal(mode)[pairs]
        z, z_b = h.diagonal(mode.data)[pairs] * [variance, s]
        own = coupling_correction(z, z_b, s)
        self.value = inner.value + float(own.sum())
        in_z = s * (3 * z + z_b - 1) / 4
        in_z_b = s * z / 4
        in_prior = np.array([-in_z * z * variance, -(own + in_z_b * z_b) * s])
        in_data = in_prior + np.array([in_z * variance, in_z_b * s])
        slopes = np.array(
            [np.bincount(pairs.ravel(), x.ravel(), h.size) for x in (in_data, in_prior)]
        )
        self.in_diagonal = Diagonals(
            *(slopes if inner.in_diagonal is None else slopes + inner.in_diagonal)
        )

    def partials(self, h_in_theta: Floats, laplace_marginal: Partials | None) -> Partials | None:
        return self._inner.partials(h_in_theta, laplace_marginal)

    def moments(self) -> LevelMoments | Moments | None:
        return self._inner.moments()
