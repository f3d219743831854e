"""What prediction asks of a fitted term, once its density is gone."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from hglm._typing import Floats, Ints
from hglm.families import Distribution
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
    def variances(self) -> Floats | None: ...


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

    def forecast(self, term: Fitted, effects: Floats, beyond: Ints) -> Floats:
        """Give the effects' change, some steps past the last level or (if negative) the first."""
        return np.zeros(len(beyond))

    def forecast_variance(self, term: Fitted, at_end: Floats, beyond: Ints) -> Floats:
        """Give the variance that a prediction takes there, from that at the nearer end."""
        return at_end

    def unseen_variance(self, term: Fitted) -> float:
        """Give the variance of an unseen level's effect."""
        return float(term.covariance[0, 0])
