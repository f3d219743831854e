"""pair(a, b): a shrunken interaction of two columns, as a table of their bands or levels."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from hglm._typing import Bools, Floats, Ints
from hglm.errors import DataError, FormulaError
from hglm.formula import covariances
from hglm.formula.covariances import Directions
from hglm.formula.factors import FormulaFactor
from hglm.formula.penalised import PenalisedTerm, read_call, read_count
from hglm.formula.ranks import Reduce
from hglm.formula.sides import MOST_VALUES, SidedPlan, Sizes, is_ordered

#: The default sides. A table of this size can still be read, and finer ones predict little better.
PAIR_SIZES = Sizes(values=16, bands=16, levels=23)
# The directions that are kept, by default. Those left out are the ones that the data say least of.
_DIRECTIONS = 64
#: The most that may be asked for.
MOST_DIRECTIONS = 1_000


@dataclass(frozen=True)
class Pair(PenalisedTerm):
    """Effects by cell, whose mean along either side is zero.

    Attributes
    ----------
    sides : pair of int
        The numbers of the two factors.
    first, second : (levels, width) arrays
        A column of the term is the product of that column of each.
    precisions : (width,) array
    """

    term: str
    sides: tuple[int, int]
    first: Floats
    second: Floats
    precisions: Floats

    is_table: ClassVar[bool] = True

    @property
    def curves(self) -> tuple[str, ...]:  # type: ignore[override]
        """It is one table."""
        return (self.term,)

    @property
    def factors(self) -> list[int]:
        """Those of the two sides."""
        return list(self.sides)

    @property
    def roughness(self) -> Floats:
        """One component."""
        return self.precisions[None]

    @property
    def empty_levels(self) -> dict[int, Bools]:
        """Those that have no interaction."""
        bases = self.first, self.second
        return {k: ~basis.any(axis=1) for k, basis in zip(self.sides, bases, strict=True)}

    @property
    def can_widen(self) -> bool:
        """Whether its table has more degrees of freedom than it has columns."""
        first, second = (np.count_nonzero(~x) - 1 for x in self.empty_levels.values())
        return bool(first * second > self.width)

    @cached_property
    def basis(self) -> Floats:
        """The columns at every cell, with the second side varying fastest."""
        return (self.first[:, None] * self.second).reshape(-1, self.width)

    def fits(self, factors: Sequence[FormulaFactor]) -> bool:
        """Tell whether each factor has a level for each row of its side."""
        levels = (factors[k].levels for k in self.sides)
        return [x is not None and len(x) for x in levels] == [len(self.first), len(self.second)]

    def tabulate(self, values: Sequence[Any]) -> tuple[Ints, Floats]:
        """Give each row's cell, and the columns at every cell."""
        first, second = (values[k].astype(np.int32, copy=False) for k in self.sides)
        return first * np.int32(len(self.second)) + second, self.basis


@dataclass(frozen=True)
class PairPlan(SidedPlan):
    """A pair's arguments and options."""

    n_directions: int

    name = "pair"

    @classmethod
    def read(cls, text: str, context: Mapping[str, Any]) -> "PairPlan":
        """Read and check a call."""
        arguments, options = read_call(text, ("bands", "levels", "k"), context)
        if len(set(arguments)) != 2 or len(arguments) != 2:
            raise FormulaError(
                f"In {text}: pair() takes two different columns. Name any option, as in "
                "pair(age, cover, bands=6)."
            )
        bands = read_count(options.get("bands", PAIR_SIZES.bands), f"bands= in {text}", MOST_VALUES)
        levels = read_count(
            options.get("levels", PAIR_SIZES.levels), f"levels= in {text}", MOST_VALUES
        )
        k = read_count(options.get("k", _DIRECTIONS), f"k= in {text}", MOST_DIRECTIONS)
        return cls(arguments, Sizes(bands, bands, levels), k)

    @property
    def sharing(self) -> Hashable:
        """Pairs with sides of the same sizes share them."""
        return self.sizes

    def learn(
        self,
        factors: Sequence[FormulaFactor],
        own: Sequence[int],
        context: Mapping[str, Any],
        reduce: Reduce,
        volumes_of: Callable[[int], Floats],
    ) -> Pair:
        """Take the leading products of the two sides' directions."""
        sides = [side_directions(volumes_of(k), is_ordered(factors[k])) for k in own]
        for k, side in zip(own, sides, strict=True):
            if not len(side.variances):
                text = factors[k].expression.text
                raise DataError(f"In {self.term}, {text!r} has only one level. Take it out.")
        first, second, variances = leading_products(sides[0], sides[1], self.n_directions)
        return Pair(self.term, (own[0], own[1]), first, second, 1 / variances)


def leading_products(
    first: Directions, second: Directions, most: int = _DIRECTIONS
) -> tuple[Floats, Floats, Floats]:
    """Give the leading directions of the Kronecker product of two sides' covariances.

    Each is a column of the first side's times one of the second's, with its variance.
    """
    variances = np.outer(first.variances, second.variances)
    leading = np.argsort(-variances, axis=None, kind="stable")[:most]
    i, j = np.unravel_index(leading, variances.shape)
    return first.basis[:, i], second.basis[:, j], variances[i, j]


def side_directions(volumes: Floats, ordered: bool) -> Directions:
    """Give a side's directions: a random walk along ordered levels, or else independent effects.

    The last of some ordered levels is for missing values, and is independent of the others.
    """
    covariance = np.eye(len(volumes))
    if ordered:
        known = volumes[:-1]
        walk = covariances.centred(covariances.walk_covariance(covariances.positions(known)), known)
        covariance[:-1, :-1] = walk
        covariance[-1, -1] = np.average(walk.diagonal(), weights=known) or 1.0
    covariance = covariances.centred(covariance, volumes)
    basis, variances = covariances.leading_directions(covariance, volumes, len(volumes))
    # A level that stands outside any order, and had no rows, has no interaction.
    is_apart = np.arange(len(volumes)) >= (len(volumes) - 1 if ordered else 0)
    basis[is_apart & (volumes == 0)] = 0.0
    return Directions(basis, variances)
