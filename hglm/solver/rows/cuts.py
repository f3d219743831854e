"""The pass over the rows that differentiates an ordinal likelihood in its m gaps: equation (29)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hglm._typing import Floats
from hglm.families.ordinal import Ordinal
from hglm.solver.rows.block import RowBlock


@dataclass(frozen=True)
class CutDerivatives:
    """Those of Σ w ℓ, of its gradient and of its curvature, with a row for each log gap.

    `information` is minus its (m, m) second derivative.
    """

    value: Floats
    gradient: Floats
    curvature: Floats
    information: Floats

    def __add__(self, other: "CutDerivatives") -> "CutDerivatives":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return CutDerivatives(*(a + b for a, b in pairs))


def cut_derivatives(block: RowBlock, coef: Floats, family: Ordinal) -> CutDerivatives:
    """Give equation (29): each row's derivatives in its two cuts, carried over to the gaps."""
    matrix = block.matrix
    coef = block.columns.coefficients(coef)
    m = len(family.cuts) - 1

    def work(chunks: Iterator[slice]) -> CutDerivatives:
        value = np.zeros(m)
        gradients = np.zeros((m, matrix.width))
        crosses = np.zeros((m, matrix.n_entries))
        information = np.zeros((m, m))
        for rows in chunks:
            y = block.y[rows]
            weights = np.ones(len(y)) if block.weights is None else block.weights[rows]
            in_cuts = family.in_own_cuts(y, block.predictor(rows, coef), 2)
            information += family.information(y, in_cuts, weights)
            for k, (kernel, score, second) in enumerate(family.in_gaps(y, in_cuts * weights)):
                value[k] += kernel.sum()
                matrix.add_transposed(rows.start, score, gradients[k])
                matrix.add_cross(rows.start, -second, crosses[k])
        return CutDerivatives(value, gradients, crosses, information)

    total = block.sum_chunks(work)
    crosses = np.array([block.to_shared(cross) for cross in total.curvature])
    gradients = block.columns.products(total.gradient)
    return CutDerivatives(total.value, gradients, crosses, total.information)
