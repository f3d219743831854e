"""The penalty of a formula's penalised terms, as a normal prior on some fixed coefficients."""

from dataclasses import dataclass, replace

import numpy as np

from hglm._typing import Bools, Floats, Ints
from hglm.families.special import LOG_2PI
from hglm.linalg.expansion import Expansion, dot
from hglm.terms.prior import NormalDensity
from hglm.terms.variance import Variance

# The search starts where the data and the penalty have equal say in the coefficient at this share
# of the way from the smoothest to the roughest. It comes down more surely than it climbs.
_FIRST_ROUGHNESS = 0.15


@dataclass(frozen=True)
class Penalty:
    """Independent normal coefficients b_j, of precision Σ_d roughness_dj / λ_d.

    There is one λ for each component d of each curve, such as a direction of a surface. The
    coefficients are in a basis that makes every component diagonal.

    Attributes
    ----------
    columns : (k,) int array
        The places of the b_j in β.
    roughness : (m, k) array
    variances : tuple of Variance
        The m λ. All are free, or all held.
    shape : (c, p) array
        A monotone curve needs each row times β to be zero or more.
    """

    columns: Ints
    roughness: Floats
    variances: tuple[Variance, ...]
    shape: Floats

    @property
    def search_box(self) -> Floats:
        """As in `Prior`."""
        return np.vstack([variance.search_box for variance in self.variances])

    def among(self, kept: Bools) -> "Penalty":
        """Count the columns among those that have a coefficient, of either predictor."""
        places = np.cumsum(kept) - 1
        shape = np.pad(self.shape, [(0, 0), (0, len(kept) - self.shape.shape[1])])
        return replace(self, columns=places[self.columns], shape=shape[:, kept])

    def calibrated(self, information: Floats) -> "Penalty":
        """Choose each λ's unit and start, given the data's information about each entry of β."""
        own = information[self.columns]
        own = np.maximum(own, 1e-12 * own.max())
        variances = []
        for roughness in self.roughness:
            # At these λ the penalty is as precise as the data, for each coefficient.
            even = (roughness / own)[roughness > 0]
            first = np.quantile(even, _FIRST_ROUGHNESS, method="higher")
            variances.append(Variance(unit=float(even.min()), start=float(first)))
        return replace(self, variances=tuple(variances))

    def held_at(self, theta: Floats) -> "Penalty":
        """Take the smoothness as known."""
        variances = zip(self.variances, self._values(theta), strict=True)
        return replace(self, variances=tuple(replace(v, held=value) for v, value in variances))

    def density(self, theta: Floats) -> "PenaltyDensity":
        """Give log f(b)."""
        parts = self.roughness / self._values(theta)[:, None]
        free = zip(self.variances, theta[:, None], strict=False)
        log_slopes = np.array([variance.log_slope(own)[0] for variance, own in free])
        return PenaltyDensity(parts, log_slopes)

    def _values(self, theta: Floats) -> Floats:
        return np.array([v.positive_value(theta[d : d + 1]) for d, v in enumerate(self.variances)])


class PenaltyDensity(NormalDensity):
    """log f(b) = −½ Σ P_j b_j² + ½ Σ log(P_j / 2π).

    Parameters
    ----------
    parts : (m, k) array
        Each component's part of the precisions P_j.
    log_slopes : array
        d log λ / dθ for each component; empty if they are held.
    """

    def __init__(self, parts: Floats, log_slopes: Floats) -> None:
        self.precision = parts.sum(axis=0)
        self.constant = float((np.log(self.precision) - LOG_2PI).sum() / 2)
        self._changes = -log_slopes[:, None] * parts[: len(log_slopes)]
        self._log_slopes = log_slopes

    def expand(self, v: Floats) -> Expansion:
        gradient = -self.precision * v
        return Expansion(self.constant + dot(gradient, v) / 2, gradient, self.precision)

    def theta_derivatives(self, v: Floats) -> list[Expansion]:
        excess = 1 / self.precision - v**2
        return [Expansion(dot(change, excess) / 2, -change * v, change) for change in self._changes]

    def direct_information(self, v: Floats, in_gradient: Floats) -> Floats:
        return (in_gradient / self.precision) @ in_gradient.T / 2

    def gradient_error(self, step: Floats) -> float:
        """Bound what a Newton step that is left in the b_j hides from the gradient in θ.

        Near its floor a λ's gradient is a ratio of tiny numbers, so this can exceed the decrement.
        """
        return float(np.abs(self._changes @ step**2).max(initial=0.0))

    def trace_information(self, v: Floats, covariance: Floats, places: Ints) -> Floats:
        """Give equation (27) but for its 2 I: D' diag(r / P) D + diag((2 s − 1) g) − ½ D' M² D.

        With C the covariance of the b_j, M is P⁻¹ − C, M² has the squares of its entries, and r is
        diag M − b². D is ∂P/∂θ, g is the gradient ½ D' r, and s is d log λ / dθ. `covariance` is
        the lower triangle of β's, in which the b_j have these `places`.
        """
        changes = self._changes
        explained = 1 / self.precision - covariance.diagonal()[places]
        squares = np.square(covariance)
        squares[places, places] = explained**2 / 2
        padded = np.zeros((len(changes), len(covariance)))
        padded[:, places] = changes
        half = padded @ squares @ padded.T
        residuals = explained - v**2
        gradient = changes @ residuals / 2
        curved = (changes * residuals / self.precision) @ changes.T
        return curved + np.diag((2 * self._log_slopes - 1) * gradient) - (half + half.T) / 2
