"""What a correction gives: a value, its gradient in the coefficients, and its gradient in θ."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from hglm._typing import Floats
from hglm.solver.mode import Mode
from hglm.solver.parameters import Dispersions


@dataclass(frozen=True)
class Partials:
    """A function's partial derivatives: in the q + p coefficients at fixed θ, and the reverse."""

    in_coefficients: Floats
    in_theta: Floats

    def __add__(self, other: "Partials") -> "Partials":
        return Partials(
            self.in_coefficients + other.in_coefficients, self.in_theta + other.in_theta
        )

    def __sub__(self, other: "Partials") -> "Partials":
        return Partials(
            self.in_coefficients - other.in_coefficients, self.in_theta - other.in_theta
        )


class CorrectionAtMode:
    """c at one mode. As it stands this is zero; a correction overrides what it has.

    Attributes
    ----------
    in_diagonal : (q + p,) array or None
        c's derivatives in the diagonal of H. They join the log determinant's in equations (7) and
        (8), so a c that depends on nothing else costs no pass over the rows.
    needs_laplace_marginal : bool
        Whether `partials` needs those of the uncorrected p_v.
    """

    value: float = 0.0
    in_diagonal: Floats | None = None
    needs_laplace_marginal: bool = False

    def partials(self, h_in_theta: Floats, laplace_marginal: Partials | None) -> Partials | None:
        """Give c's partial derivatives, but for those through H's diagonal; None for zeros."""
        return None


class Correction(ABC):
    """A way to estimate c = log ∫ exp h dv, less Laplace's approximation to it."""

    #: False if the correction could not reach its own accuracy at the last mode.
    accurate: bool = True

    @property
    @abstractmethod
    def description(self) -> str:
        """How the effects are then integrated out, in the words of the summary."""

    @abstractmethod
    def at_mode(self, mode: Mode, dispersions: Dispersions, theta: Floats) -> CorrectionAtMode:
        """Evaluate it."""


class NoCorrection(Correction):
    """Laplace's approximation as it is, whether or not that is exact."""

    def __init__(self, description: str) -> None:
        self._description = description

    @property
    def description(self) -> str:
        return self._description

    def at_mode(self, mode: Mode, dispersions: Dispersions, theta: Floats) -> CorrectionAtMode:
        return CorrectionAtMode()
