"""Families given by a variance function alone, through the extended quasi-likelihood."""

import numpy as np

from hglm._typing import Floats
from hglm.families.base import Triple
from hglm.families.power import PowerVariance, saddlepoint


def extended_normaliser(variance: Floats, precision: Floats) -> Triple:
    """Give −½ log(2π φ V(y) / w), with two derivatives in log φ."""
    return saddlepoint(precision / variance)


class QuasiPower(PowerVariance):
    """Variance φ μ^power, for power ≥ 1."""

    name = "quasi"

    def normaliser(self, y: Floats, precision: Floats) -> Triple:
        return extended_normaliser(self.variance(np.where(y > 0, y, 1 / 6)), precision)
