"""What the solver asks of the linear algebra on H, whichever way that is done.

H is symmetric, with a leading block for the q random effects v and a trailing one for the p fixed
effects β. S = H_ββ − H_βv H_vv⁻¹ H_vβ is β's Schur complement: its information once v is free.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from hglm._typing import Floats, Ints


class FactoredSystem(ABC):
    """One positive definite H, ready to solve with. Vectors have q + p entries unless stated."""

    @abstractmethod
    def solve(self, b: Floats) -> Floats:
        """Give H⁻¹ b."""

    def solve_each(self, vectors: Floats) -> Floats:
        """Give H⁻¹ b for each row b."""
        return np.array([self.solve(b) for b in vectors]).reshape(vectors.shape)

    @abstractmethod
    def eliminate(self, b: Floats) -> tuple[Floats, Floats]:
        """Give H_vv⁻¹ b_v followed by p zeros, and `reduce` of b."""

    @abstractmethod
    def reduce(self, b: Floats) -> Floats:
        """Give b_β − H_βv H_vv⁻¹ b_v, of p entries: a gradient in β, with v following β."""

    @abstractmethod
    def follow(self, beta_step: Floats) -> Floats:
        """Give −H_vv⁻¹ H_vβ times a step in β, and then that step: how v follows β."""

    @property
    @abstractmethod
    def schur_root(self) -> Floats:
        """The lower triangular (p, p) matrix L with S = L L'."""

    @property
    @abstractmethod
    def schur_root_inverse(self) -> Floats:
        """L⁻¹."""

    @property
    def schur_inverse(self) -> Floats:
        """The lower triangle of S⁻¹, with zeros above it."""
        return np.tril(self.schur_root_inverse.T @ self.schur_root_inverse)

    @abstractmethod
    def logdet(self, whole: bool = True) -> float:
        """Give the log determinant of H, or of H_vv."""

    @property
    def logdet_error(self) -> float:
        """The Monte Carlo error of `logdet`."""
        return 0.0

    @abstractmethod
    def inverse(self, whole: bool = True) -> Floats:
        """Give the entries of H⁻¹ or H_vv⁻¹ that traces need, for `LinearSystem.gather`."""

    def for_differences(self) -> "FactoredSystem":
        """Give a cheaper one, for a reader who only sets H against H_vv.

        Its `logdet` and `inverse` may be off, but by the same for H as for H_vv.
        """
        return self


class LinearSystem(ABC):
    """All matrices with one pattern of entries. What depends on the pattern alone is done once."""

    #: False if log determinants and entries of the inverse are estimates, from probes.
    exact = True
    #: About how many multiplications a factorisation takes; without end if there is none.
    work = np.inf

    @abstractmethod
    def locate(self, rows: Ints, columns: Ints) -> Ints:
        """Give the positions where some entries are stored. An index of −1 marks no entry."""

    @abstractmethod
    def factorise(self, parts: Iterable[tuple[Ints, Floats]]) -> FactoredSystem | None:
        """Take H as a sum of (positions, values); None if it is not positive definite."""

    @abstractmethod
    def gather(self, storage: Floats, positions: Ints, factor: float) -> Floats:
        """Read entries of an inverse, times a factor."""
