"""A term's variance λ, on the scale where it is searched."""

from dataclasses import dataclass

import numpy as np

from hglm._typing import Floats

#: Parameters as users know them, by their kind and the columns that they concern.
NaturalParameters = dict[tuple[str, tuple[int, ...]], float]

# During the search λ stays above this share of a level's sampling variance, so that H is finite
# and the gradient on the boundary can be read.
FLOOR = 1e-6
# The last mode then takes a zero as this share, which is zero to rounding.
VANISHING = 1e-15
# A floor above this share is a real variance, so it is not reported as zero.
_NEGLIGIBLE_FLOOR = 0.01
# The largest θ: e⁶⁰ sampling variances exceed any data, and squares of that do not overflow.
_HIGHEST = 60.0


@dataclass(frozen=True)
class Variance:
    """λ = unit (e^θ − 1 + floor), for θ ≥ 0.

    With a level's sampling variance as the unit, θ is the log of its total variance. The
    likelihood is close to concave in that, and λ = 0 is an ordinary bound.

    Attributes
    ----------
    held : float or None
        λ, where it is known.
    start, largest : float
        The first λ of the search, and its bound.
    """

    held: float | None = None
    unit: float = 1.0
    start: float = 1.0
    largest: float = np.inf
    floor: float = FLOOR
    vanishing: float = VANISHING

    @property
    def search_box(self) -> Floats:
        """As in `Prior`."""
        if self.held is not None:
            return np.zeros((0, 3))
        upper = min(np.log1p(self.largest / self.unit), _HIGHEST)
        return np.array([[min(np.log1p(self.start / self.unit), upper), 0.0, upper]])

    def value(self, theta: Floats) -> float:
        """Give λ, exactly zero on the bound."""
        if self.held is not None:
            return self.held
        if theta[0] <= 0 and self.floor < _NEGLIGIBLE_FLOOR:
            return 0.0
        return self.unit * (float(np.expm1(theta[0])) + self.floor)

    def positive_value(self, theta: Floats, final: bool = False) -> float:
        """Give λ as a density uses it: at its floor, or if `final` vanishing, in place of zero."""
        if self.held is not None:
            return max(self.held, self.vanishing * self.unit)
        return self.value(theta) or self.unit * (self.vanishing if final else self.floor)

    def log_slope(self, theta: Floats, final: bool = False) -> Floats:
        """Give d log λ / dθ: one number, or none if λ is held."""
        if self.held is not None:
            return np.zeros(0)
        return self.unit * np.exp(theta[:1]) / self.positive_value(theta, final)

    def natural(self, theta: Floats) -> NaturalParameters:
        """Name λ, if it is free."""
        return {("variance", (0,)): self.value(theta)} if self.held is None else {}
