"""A minimum and a maximum premium."""

import math
from dataclasses import dataclass

import numpy as np

from hglm._typing import Floats


@dataclass(frozen=True)
class Limits:
    """The least and the most that a covered row is charged. It is false if there is neither."""

    minimum: float = -math.inf
    maximum: float = math.inf

    def __bool__(self) -> bool:
        return math.isfinite(self.minimum) or math.isfinite(self.maximum)

    def __str__(self) -> str:
        ends = ("at least", self.minimum), ("at most", self.maximum)
        return " and ".join(f"{words} {end:,.8g}" for words, end in ends if math.isfinite(end))

    def apply(self, premiums: Floats) -> Floats:
        """Keep premiums within the limits."""
        return np.clip(premiums, self.minimum, self.maximum)

    def scaled(self, factor: float) -> "Limits":
        """Multiply both by a positive number."""
        return Limits(self.minimum * factor, self.maximum * factor)
