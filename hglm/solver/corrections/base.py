"""What a correction gives: a value, its gradient in the coefficients, and its gradient in θ."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from hglm._typing import Floats
from hglm.solver.h_likelihood import Diagonals, TraceWeights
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


@dataclass(frozen=True)
class LevelMoments:
    """The posterior of some effects, each with all other coefficients held at the mode.

    Attributes
    ----------
    laplace : Diagonals
        Their variances by Laplace's approximation. All arrays are zero for the other effects.
    widening : Diagonals
        What the true variances have beyond those.
    shifts : (q + p,) array
        The mean less the mode.
    log_mean_excess : (q + p,) array
        log E exp v, less what a normal distribution with those moments has.
    gradient : (q + p,) array
        The change in h's gradient in the other coefficients, on averaging over these effects.
    data_gradient : array or None
        As in `Moments`.
    """

    laplace: Diagonals
    widening: Diagonals
    shifts: Floats
    log_mean_excess: Floats
    gradient: Floats
    data_gradient: Floats | None = None

    @classmethod
    def zeros(cls, size: int) -> "LevelMoments":
        """Give those of no effect, with arrays that can be filled."""
        laplace, widening = (Diagonals(*np.zeros((2, size))) for _ in range(2))
        return cls(laplace, widening, np.zeros(size), np.zeros(size), np.zeros(size))


@dataclass(frozen=True)
class Moments:
    """The posterior of all effects, given β and θ.

    Attributes
    ----------
    coef : (q + p,) array
        Their means, and β.
    covariance : TraceWeights
    log_mean_excess : (q + p,) array
        As in `LevelMoments`.
    data_gradient : (q + p,) array or None
        The posterior mean of the data's gradient, where that is known accurately.
    """

    coef: Floats
    covariance: TraceWeights
    log_mean_excess: Floats
    data_gradient: Floats | None


class CorrectionAtMode:
    """c at one mode. As it stands this is zero; a correction overrides what it has.

    Attributes
    ----------
    in_diagonal : Diagonals or None
        c's derivatives in the diagonal of H. They join the log determinant's in equations (7) and
        (8), so a c that depends on nothing else costs no pass over the rows.
    """

    value: float = 0.0
    in_diagonal: Diagonals | None = None

    def partials(self, h_in_theta: Floats, laplace_marginal: Partials | None) -> Partials | None:
        """Give c's partial derivatives, but for those through H's diagonal; None for zeros."""
        return None

    def moments(self) -> Moments | LevelMoments | None:
        """Give what the correction knows of the posterior of the effects."""
        return None


class Correction(ABC):
    """A way to estimate c = log ∫ exp h dv, less Laplace's approximation to it."""

    #: False if the correction could not reach its own accuracy at the last mode.
    accurate: bool = True
    #: False if c's gradient is not quite that of its value, so that a search must trust gradients.
    smooth: bool = True
    #: The `Options.integration` that gives this correction again.
    name: str
    #: The numbers of the terms whose thin levels it mends.
    terms: Sequence[int] = ()
    #: Whether it knows the effects' variances better than Laplace's approximation does.
    changes_variances: bool = False
    #: Whether it finds p_v by itself, and gives c as that less Laplace's. Its `partials` then need
    #: those of the uncorrected p_v, and all that comes of H_vv alone cancels.
    replaces_laplace: bool = False

    @property
    @abstractmethod
    def description(self) -> str:
        """How the effects are then integrated out, in the words of the summary."""

    @abstractmethod
    def at_mode(
        self, mode: Mode, dispersions: Dispersions, theta: Floats, tol: float
    ) -> CorrectionAtMode:
        """Evaluate it, to within a decrement of `tol` if it iterates."""

    def for_gradients(self) -> AbstractContextManager[None]:
        """Give a context in which only gradients are read, so that values may be rough."""
        return nullcontext()


class NoCorrection(Correction):
    """Laplace's approximation as it is, whether or not that is exact."""

    def __init__(self, description: str) -> None:
        self.name = "laplace"
        self._description = description

    @property
    def description(self) -> str:
        return self._description

    def at_mode(
        self, mode: Mode, dispersions: Dispersions, theta: Floats, tol: float
    ) -> CorrectionAtMode:
        return CorrectionAtMode()
