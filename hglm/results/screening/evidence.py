"""The evidence for a further term, from sums of the working rows over its cells.

Let the term's effects be independent in directions j, with variances λ k_j. In direction j the rows
have the score z_j and the information d_j. The log of the restricted likelihood then gains

    ½ Σ [λ z_j² / (1 + λ d_j) − log(1 + λ d_j)],

with k_j taken into z and d. The evidence is the greatest such gain over λ ≥ 0.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from hglm._typing import Floats

# The values of λ that are tried, as multiples of one over the largest d. They are a fifth apart,
# which leaves the gain within a hundredth of its greatest.
_LAMBDAS = np.geomspace(1e-2, 1e9, 140)
# A direction with less than this share of the largest information has only rounding.
_NEGLIGIBLE = 1e-9


class Gain(NamedTuple):
    """The `evidence`, and the effects by cell that would give it."""

    evidence: float
    effects: Floats


def pvalue(evidence: Floats | float) -> Floats:
    """Give the chance of so much evidence from no effect: half that of a χ² on one df."""
    return np.where(
        np.greater(evidence, 0), special.chdtrc(1, 2 * np.maximum(evidence, 0)) / 2, 1.0
    )


def best_gain(scores: Floats, information: Floats) -> tuple[float, float]:
    """Give the evidence and its λ, from the z and d of the directions."""
    if not len(information) or not information.max() > 0:
        return 0.0, 0.0
    squares = scores**2
    # A coarse pass first, as a factor may have many thousands of levels.
    lambdas = _LAMBDAS / information.max()

    def gains(tried: Floats) -> Floats:
        products = tried[:, None] * information
        return (tried[:, None] * squares / (1 + products) - np.log1p(products)).sum(axis=1) / 2

    middle = 7 * int(gains(lambdas[::7]).argmax())
    near = lambdas[max(middle - 6, 0) : middle + 7]
    found = gains(near)
    return (float(found.max()), float(near[found.argmax()])) if found.max() > 0 else (0.0, 0.0)


class Assessment(ABC):
    """A term's directions at one set of weights. It can then judge any scores."""

    @abstractmethod
    def gain(self, cell_scores: Floats) -> Gain:
        """Give the evidence, from the sum of the scores in each cell."""


@dataclass(frozen=True)
class CellSums:
    """What the working rows give over a term's cells, apart from their scores.

    Attributes
    ----------
    weights : (cells,) array
    spreads : (cells,) array
        The sums of the squared scores, scaled so that their total is that of the weights.
    shared : sparse (levels, cells) array or None
        That of `WorkingRows.shared`, if a term is absorbed.
    dispersion : float
        How many times its nominal variance a score has.
    """

    weights: Floats
    spreads: Floats
    shared: sparse.csr_array | None
    dispersion: float

    def noise(self, spreads: Floats, weights: Floats) -> Floats:
        """Give the dispersion of scores whose rows have these sums.

        Where a few huge residuals make a score, they also make its spread, so it is no evidence.
        """
        local = np.divide(spreads, weights, out=np.ones(len(weights)), where=weights > 0)
        return self.dispersion * np.maximum(local, 1.0)


class OfLevels(Assessment):
    """Independent effects, one for each cell."""

    def __init__(self, sums: CellSums) -> None:
        self._information = sums.weights.copy()
        if sums.shared is not None:
            self._information -= sums.shared.power(2).sum(axis=0)
        self._information = np.maximum(self._information, 0.0)
        self._noise = sums.noise(sums.spreads, sums.weights)

    def gain(self, cell_scores: Floats) -> Gain:
        """Give the evidence, with the overall mean taken out."""
        shares = self._information / (self._information.sum() or 1.0)
        scores = (cell_scores - shares * cell_scores.sum()) / self._noise
        information = self._information * (1 - shares) / self._noise
        evidence, variance = best_gain(scores, information)
        return Gain(evidence, variance * scores / (1 + variance * information))


class OfTable(Assessment):
    """Correlated effects, beyond what some `margins` of the cells would explain.

    Parameters
    ----------
    roots : sequence of (cells, k) arrays
        Each is a root of a covariance that the effects may have. The best of them counts.
    margins : (cells, m) array
    """

    def __init__(self, sums: CellSums, roots: Sequence[Floats], margins: Floats) -> None:
        self._sums = sums
        self._shared = None if sums.shared is None else (sums.shared.T @ sums.shared).toarray()
        weighted = self._weighted(margins)
        inverse = np.linalg.pinv(margins.T @ weighted, _NEGLIGIBLE, hermitian=True)
        self._options = [
            self._directions(root - margins @ (inverse @ (weighted.T @ root))) for root in roots
        ]

    def gain(self, cell_scores: Floats) -> Gain:
        """Give the evidence under the best covariance."""
        gains = []
        for columns, information, noise in self._options:
            scores = cell_scores @ columns / noise
            evidence, variance = best_gain(scores, information)
            gains.append(
                Gain(evidence, columns @ (variance * scores / (1 + variance * information)))
            )
        return max(gains, key=lambda gain: gain.evidence)

    def _weighted(self, columns: Floats) -> Floats:
        """Multiply by the information about the cells' effects."""
        own = self._sums.weights[:, None] * columns
        return own if self._shared is None else own - self._shared @ columns

    def _directions(self, root: Floats) -> tuple[Floats, Floats, Floats]:
        """Give the directions' columns, their information, and the dispersion of their scores."""
        values, vectors = np.linalg.eigh(root.T @ self._weighted(root))
        kept = values > _NEGLIGIBLE * max(values[-1], self._sums.weights.sum() * _NEGLIGIBLE)
        columns = root @ vectors[:, kept]
        noise = self._sums.noise(self._sums.spreads @ columns**2, self._sums.weights @ columns**2)
        return columns, values[kept] / noise, noise
