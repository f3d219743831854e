"""What prediction asks of a fitted term, once its density is gone."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from hglm._typing import Floats, Ints
from hglm.families import Distribution
from hglm.formula.series import Between
from hglm.terms.prior import Prior


class Fitted(Protocol):
    """The numbers of a fitted term, as `hglm.estimates.FittedTerm` holds them."""

    @property
    def modes(self) -> Floats: ...
    @property
    def covariance(self) -> Floats: ...
    @property
    def distribution(self) -> Distribution: ...
    @property
    def rho(self) -> float | None: ...
    @property
    def range(self) -> float | None: ...
    @property
    def variances(self) -> Floats | None: ...


class Bridge(NamedTuple):
    """The effects at new times of a series, given those just before and after them.

    Attributes
    ----------
    weights : (2, n) array
        On those two effects.
    innovation, prior : (n,) arrays
        The variance that is left given them, and the variance before any data.
    """

    weights: Floats
    innovation: Floats
    prior: Floats


def end_levels(beyond: Ints, n_levels: int) -> Ints:
    """Give the (2, n) levels at the end that each row is past, and next to that end."""
    ends = np.where(beyond > 0, [[n_levels - 1], [n_levels - 2]], [[0], [1]])
    return np.clip(ends, 0, n_levels - 1)


@dataclass(frozen=True)
class Kind(ABC):
    """How a term's levels relate to each other.

    Attributes
    ----------
    name : str
        What the summary shows, and all that a saved model holds of the kind.
    """

    name: str

    #: Whether one level's effect says something of another's.
    is_correlated: ClassVar[bool] = True
    #: Whether the levels lie along a line.
    is_ordered: ClassVar[bool] = False
    #: Whether they are the times of a separate series for each group.
    is_within_groups: ClassVar[bool] = False

    @property
    def free_polynomials(self) -> int:
        """How many polynomials along the levels have no prior: a constant, then a trend."""
        return 0

    @property
    def is_curve(self) -> bool:
        """Whether the effects belong to the population's mean, with no distribution to average."""
        return self.free_polynomials > 0

    @abstractmethod
    def draw(self, term: Fitted, prior: Prior, rng: np.random.Generator) -> Floats:
        """Draw new effects, in the shape of the modes."""

    def forecast_weights(self, term: Fitted, steps: Ints) -> Floats:
        """Give the (2, n) weights of the effects at an end and next to it, some steps past it."""
        raise TypeError(f"A term of the kind {self.name!r} has no ends.")

    def innovations(self, term: Fitted, steps: Ints, others: Ints) -> Floats:
        """Give the covariance of the effects at two distances past one end, given those fitted."""
        raise TypeError(f"A term of the kind {self.name!r} has no ends.")

    def forecast(self, term: Fitted, effects: Floats, beyond: Ints) -> Floats:
        """Give the effects' change, some steps past the last level or (if negative) the first."""
        at_end, next_to_end = self.forecast_weights(term, np.abs(beyond))
        end, inner = effects[0, end_levels(beyond, effects.shape[1])]
        return (at_end - 1) * end + next_to_end * inner

    def forecast_variance(self, term: Fitted, at_end: Floats, beyond: Ints) -> Floats:
        """Give the variance that a prediction takes there, from that at the nearer end."""
        return at_end

    def bridge(self, term: Fitted, between: Between) -> Bridge:
        """Relate new times to the fitted ones, for a kind that `is_within_groups`."""
        raise TypeError(f"A term of the kind {self.name!r} has no series within groups.")

    def unseen_variance(self, term: Fitted) -> float:
        """Give the variance of an unseen level's effect."""
        return float(term.covariance[0, 0])
