"""curve(x): an effect for each band of a number, with a smooth part and a part in steps."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hglm._typing import Bools, Floats, Ints
from hglm.errors import DataError, FormulaError
from hglm.families import choose
from hglm.formula import covariances
from hglm.formula.covariances import Directions
from hglm.formula.factors import FormulaFactor
from hglm.formula.penalised import (
    DIRECTIONS,
    PenalisedTerm,
    read_call,
    read_count,
)
from hglm.formula.ranks import Reduce
from hglm.formula.sides import MOST_VALUES, SidedPlan, Sizes

#: By default a number keeps its values, unless they are too many.
CURVE_SIZES = Sizes(MOST_VALUES, bands=64)
# These hold all but a ten-thousandth of the smooth part's variance.
_SMOOTH_DIRECTIONS = 6
# With fewer bands than these, the steps can take any shape that the smooth part could.
_FEWEST_FOR_SMOOTH = 5


@dataclass(frozen=True)
class Curve(PenalisedTerm):
    """Effects by band, of which the last is for missing values.

    Attributes
    ----------
    factor : int
        The number of the factor that gives the bands.
    direction : int
        1 if it must increase, −1 if it must decrease, and otherwise 0.
    basis : (bands, width) array
        The columns of the smooth part, of the steps and of the missing band, where it has those.
    precisions : (parts, width) array
        Each part's `roughness`.
    """

    term: str
    factor: int
    direction: int
    basis: Floats
    precisions: Floats

    is_table: ClassVar[bool] = True

    @property
    def curves(self) -> tuple[str, ...]:  # type: ignore[override]
        """It is one curve."""
        return (self.term,)

    @property
    def factors(self) -> list[int]:
        """The one that gives the bands."""
        return [self.factor]

    @property
    def roughness(self) -> Floats:
        """A component for each part."""
        return self.precisions

    @property
    def empty_levels(self) -> dict[int, Bools]:
        """The band for missing values, if it has no column."""
        is_last = np.arange(len(self.basis)) == len(self.basis) - 1
        return {self.factor: is_last & ~self.basis.any(axis=1)}

    @property
    def can_widen(self) -> bool:
        """Its steps can take any shape already."""
        return False

    @property
    def options(self) -> tuple[Any, ...]:
        """The size of the basis, and the shape."""
        return self.width, self.direction

    def constraints(self, factors: Sequence[FormulaFactor]) -> Floats:
        """Give the rises of a monotone curve from band to band. The missing band is free."""
        if not self.direction:
            return super().constraints(factors)
        return self.direction * np.diff(self.basis[:-1], axis=0)

    def fits(self, factors: Sequence[FormulaFactor]) -> bool:
        """Tell whether the factor has a level for each row of the basis."""
        levels = factors[self.factor].levels
        return levels is not None and len(levels) == len(self.basis)

    def tabulate(self, values: Sequence[Any]) -> tuple[Ints, Floats]:
        """Give each row's band, and the columns at every band."""
        return values[self.factor].astype(np.int32, copy=False), self.basis


@dataclass(frozen=True)
class CurvePlan(SidedPlan):
    """A curve's argument and options."""

    direction: int

    name = "curve"

    @classmethod
    def read(cls, text: str, context: Mapping[str, Any]) -> "CurvePlan":
        """Read and check a call."""
        arguments, options = read_call(text, ("bands", "shape"), context)
        if len(arguments) != 1:
            raise FormulaError(
                f"In {text}: curve() takes one column. Name any option, as in curve(age, bands=20)."
            )
        sizes = CURVE_SIZES
        if "bands" in options:
            bands = read_count(options["bands"], f"bands= in {text}", MOST_VALUES)
            sizes = Sizes(bands, bands)
        shape = options.get("shape")
        direction = 0 if shape is None else DIRECTIONS[choose("shape", shape, DIRECTIONS)]
        return cls(arguments, sizes, direction)

    def learn(
        self,
        factors: Sequence[FormulaFactor],
        own: Sequence[int],
        context: Mapping[str, Any],
        reduce: Reduce,
        volumes_of: Callable[[int], Floats],
    ) -> Curve:
        """Give each part its directions."""
        parts = [part for part in curve_parts(volumes_of(own[0])) if len(part.variances)]
        if not parts:
            raise DataError(f"All the rows of {self.term} are in one band. Take it out.")
        owners = np.repeat(np.arange(len(parts)), [len(part.variances) for part in parts])
        variances = np.concatenate([part.variances for part in parts])
        precisions = (owners == np.arange(len(parts))[:, None]) / variances
        basis = np.hstack([part.basis for part in parts])
        return Curve(self.term, own[0], self.direction, basis, precisions)


def curve_parts(volumes: Floats) -> list[Directions]:
    """Give the smooth part, the steps, and what the last band differs by. Each is centred."""
    known = volumes[:-1]
    t = covariances.positions(known)
    n_smooth = _SMOOTH_DIRECTIONS if len(known) >= _FEWEST_FOR_SMOOTH else 0
    kinds = (covariances.smooth_covariance, n_smooth), (covariances.walk_covariance, len(known))
    parts = []
    for covariance, most in kinds:
        basis, variances = covariances.leading_directions(
            covariances.centred(covariance(t), known), known, most
        )
        parts.append(Directions(np.pad(basis, [(0, 1), (0, 0)]), variances))
    of_missing = np.diag(np.arange(len(volumes)) == len(known)).astype(float)
    parts.append(
        covariances.leading_directions(covariances.centred(of_missing, volumes), volumes, 1)
    )
    return parts
