"""A function of the coefficients, to second order."""

from dataclasses import dataclass

import numpy as np

from hglm._typing import Floats

# BLAS takes a product of fewer entries on the calling thread.
_ONE_THREAD = 8_000


@dataclass(frozen=True)
class Expansion:
    """A value, its gradient, and the entries of minus its Hessian on a known pattern."""

    value: float
    gradient: Floats
    curvature: Floats

    def __iadd__(self, other: "Expansion") -> "Expansion":
        np.add(self.curvature, other.curvature, out=self.curvature)
        return Expansion(self.value + other.value, self.gradient + other.gradient, self.curvature)

    def __mul__(self, factor: float) -> "Expansion":
        return Expansion(self.value * factor, self.gradient * factor, self.curvature * factor)


def dot(a: Floats, b: Floats) -> float:
    """Give an inner product without waking BLAS's threads, which would compete with ours."""
    return float(a.dot(b) if len(a) < _ONE_THREAD else np.einsum("i,i->", a, b))
