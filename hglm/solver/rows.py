"""The solver's view of the rows, wherever they are: given coefficients, it returns sums."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Any

import numpy as np

from hglm._typing import Floats, Ints
from hglm.families import Family
from hglm.linalg.parts import Parts
from hglm.solver.block import Block, Curvature, Memory, Records, Response
from hglm.solver.expansion import Expansion


@dataclass(frozen=True)
class Normaliser:
    """The log density at μ = y, summed over the rows.

    `slopes` and `bends` sum its first and second derivatives in a row's log φ, each times g g' for
    that row's g = (1, the columns of φ's formula).
    """

    value: float
    slopes: Floats
    bends: Floats


class Rows:
    """Adds up the results of `Block`'s methods of the same names.

    Parameters
    ----------
    width : int
        The number of columns of the blocks' matrices. Some may have no coefficient: reference
        levels and aliases.
    used : int array
        The column of each coefficient.
    """

    def __init__(self, blocks: Parts[Block], width: int, used: Ints, n_records: int) -> None:
        self.used, self.n_records = used, n_records
        self._blocks, self._width, self._memory = blocks, width, Memory()

    def expand(
        self, coef: Floats, response: Response, curvature: Curvature = "observed"
    ) -> Expansion:
        """Give minus half the scaled deviance, to second order in the coefficients."""
        if response.family.canonical:
            curvature = "observed"
        # A search often resumes where the last one ended, with other dispersions.
        key = response.family, response.slopes, curvature, coef.tobytes()
        total = self._memory.recall("expand", key, lambda: self._expand(coef, response, curvature))
        return total * float(np.exp(-response.log_scale)) if response.log_scale else total

    def by_dispersion_column(
        self, coef: Floats, response: Response, expected: bool
    ) -> list[Expansion]:
        """Give `expand` again for each column of φ's formula, with the rows weighted by it."""
        curvature = "expected" if expected else "observed"
        return [
            self._expand(coef, response, curvature, column) * np.exp(-response.log_scale)
            for column in range(len(response.slopes))
        ]

    def curvature_gradient(
        self, coef: Floats, response: Response, weights: Sequence[Floats]
    ) -> Floats:
        """Differentiate weighted sums of the curvature's entries in the coefficients."""
        if response.family.quadratic:
            return np.zeros((len(weights), len(self.used)))
        total = self._add("curvature_gradient", self._pad(coef), response, weights)
        return total[:, self.used] * np.exp(-response.log_scale)

    def normaliser(self, response: Response, quasi: bool = False) -> Normaliser:
        """Sum the log density at μ = y; with `quasi`, the extended quasi-likelihood's."""
        key = response, quasi
        total = self._memory.recall("normaliser", key, lambda: self._add("normaliser", *key))
        return Normaliser(float(total[0, 0, 0]), total[1], total[2])

    def level_gains(self, coef: Floats, response: Response, shifts: Floats) -> Floats:
        """Give each level's change in log-likelihood as its effect moves by each row of `shifts`.

        The model must have just one scalar term.
        """
        return self._add("level_gains", self._pad(coef), response, shifts)

    def posterior_means(
        self, coef: Floats, response: Response, shifts: Floats, posterior: Floats
    ) -> tuple[Floats, Floats]:
        """Average over those moves: the gain, by each column of log φ, and the gradient."""
        total = self._add("posterior_means", self._pad(coef), response, shifts, posterior)
        return total[: -self._width], total[-self._width :][self.used]

    def sum_over_records(
        self,
        function: Callable[[Records], Floats],
        response: Response,
        vectors: Sequence[Floats],
        entries: Sequence[Floats],
    ) -> Floats:
        """Add up a function of the observations, given their products with vectors and entries."""
        padded = [self._pad(vector) for vector in vectors]
        return self._add("sum_over_records", function, response, padded, entries)

    def unit(self, family: Family) -> float:
        """Give the unit of the family's own parameter."""
        if not family.free:
            return 1.0
        weight, total, _, _ = self._add("totals")
        return family.unit(float(total / weight), float(weight / self.n_records))

    def volumes(self, response: Response) -> Floats:
        """Give each coefficient's weighted column sum: for an intercept, its level's weight."""
        return self._add("volumes", response)[self.used]

    def mean(self) -> float:
        """Give the weighted mean response."""
        weight, total, _, _ = self._add("totals")
        return float(total / weight)

    def column_sums(self) -> tuple[Floats, int]:
        """Give T' 1, and the number of rows of T."""
        sums = self._add("pull", 1.0, False)[self.used]
        return sums, self._blocks.reduce(lambda block: len(block.y))

    def flat_target(self, family: Family) -> Floats:
        """Give T' t for a predictor t, offset aside, that fits the overall mean."""
        link = family.link
        if link.name == "log":
            _, total, absolute, size = self._add("totals")
            target = np.log(max(total, 1e-3 * absolute) / size or 1e-3)
        else:
            mean = np.array(self.mean())
            target = link(np.clip(mean, 1e-6, 1 - 1e-6) if link.unitless else mean)
        return self._add("pull", float(target), link.name != "log")[self.used]

    def _expand(self, coef: Floats, *arguments: Any) -> Expansion:
        total = self._add("expand", self._pad(coef), *arguments)
        return replace(total, gradient=total.gradient[self.used])

    def _add(self, method: str, *arguments: Any) -> Any:
        return self._blocks.reduce(methodcaller(method, *arguments))

    def _pad(self, coef: Floats) -> Floats:
        padded = np.zeros(self._width)
        padded[self.used] = coef
        return padded
