"""Effects on a map, given by the coordinates of its places."""

import numbers
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Floats, Ints
from hglm.errors import DataError, ModelError
from hglm.families import Family
from hglm.formula import GroupSpec
from hglm.formula.labels import listed, match
from hglm.terms.kind import Fitted, Kind
from hglm.terms.kriging import Field
from hglm.terms.markov import markov_density
from hglm.terms.prior import Density, FittedDistribution, Prior, StructuredPrior
from hglm.terms.structure import Resolved, Structure, in_users_labels, unmatched
from hglm.terms.variance import NaturalParameters, Variance

_EARTH_RADIUS_KM = 6371.0
# The range is kept between these multiples of the places' spacing and of the map's diameter. Below
# the first the places are independent, and above the second only λ over a power of it matters.
_LEAST_RANGE = 0.1
_MOST_RANGE = 10.0
# The search starts where places at this share of the diameter are hardly correlated.
_FIRST_REACH = 0.25
# Q is ill-conditioned, so below this share of the sampling variance the data are lost in rounding.
_FLOOR = 1e-3
_MOST_NU = 5


class Matern(Structure):
    """Spatial smoothing: normal effects whose correlation falls with the distance between places.

    Give it to `hglm.fit` as ``random={"postcode": Matern(coordinates)}``. The effects have variance
    λ. At a distance d their correlation is exp(−d / range) if ν = 1/2, and (1 + d / range) exp(−d /
    range) if ν = 3/2.

    Parameters
    ----------
    coordinates : DataFrame
        One to three numeric columns, indexed by level. It must include every level in the data. It
        may also include places with no data, which are predicted from the places around them.
    nu : float
        The smoothness ν, up to 5. A larger value gives a smoother map.
    great_circle : bool
        Whether the columns are longitude and latitude in degrees. They are read in that order,
        unless their names say otherwise. Distances are then in kilometres.
    range : float, optional
        A fixed value for the range. By default it is estimated.
    """

    def __init__(
        self,
        coordinates: Any,
        nu: float = 1.5,
        *,
        great_circle: bool = False,
        range: float | None = None,
    ) -> None:
        if _positive(nu, "nu") > _MOST_NU:
            raise ModelError(f"nu= must be at most {_MOST_NU}, not {nu!r}.")
        table = _read_coordinates(coordinates)
        self._coordinates = _longitude_first(table) if great_circle else table
        self._nu = float(nu)
        self._great_circle = great_circle
        self._range = None if range is None else _positive(range, "range")

    def _resolve(self, group: GroupSpec) -> Resolved:
        labels = self._coordinates.index
        if ((places := match(group.levels, labels, group.label)) < 0).any():
            raise unmatched(group, places < 0, labels)
        levels, order = in_users_labels(group, labels, places)
        coordinates = self._coordinates.iloc[order].set_axis(levels)
        points = coordinates.to_numpy()
        if not np.ptp(points[: len(places)], axis=0).any():
            raise DataError(f"The levels of {group.label!r} are all at one place.")
        points = _on_the_globe(*np.radians(points.T)) if self._great_circle else points
        own = Field(points, len(places), self._nu)
        # The correlation is down to about a tenth at √(8 ν) ranges.
        first = _FIRST_REACH * own.diameter / np.sqrt(8 * self._nu)
        prior = MaternPrior(own, self._range or first, self._range is None)
        return Resolved(
            ON_COORDINATES, prior, levels, np.arange(len(places)), coordinates=coordinates
        )


def _positive(value: Any, name: str) -> float:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < np.inf):
        raise ModelError(f"{name}= must be a positive number, not {value!r}.")
    return float(value)


def _read_coordinates(given: Any) -> pd.DataFrame:
    table = given.to_frame() if isinstance(given, pd.Series) else given
    if not isinstance(table, pd.DataFrame) or not 1 <= table.shape[1] <= 3:
        raise DataError(
            "The coordinates must be a DataFrame of one to three columns, indexed by level, such "
            "as places.set_index('postcode')[['x', 'y']]."
        )
    try:
        table = table.astype(float).dropna().rename(columns=str)
    except (TypeError, ValueError):
        raise DataError("The coordinates must be numbers, with the levels as the index.") from None
    if not np.isfinite(table.to_numpy()).all():
        raise DataError("Some coordinates are infinite.")
    table = table[
        ~pd.DataFrame(table.to_numpy()).assign(label=list(table.index)).duplicated().to_numpy()
    ]
    if not table.index.is_unique:
        twice = table.index[table.index.duplicated()].unique()
        raise DataError(f"The coordinates give several places for {listed(twice)}.")
    return table


def _longitude_first(table: pd.DataFrame) -> pd.DataFrame:
    if table.shape[1] == 2 and table.columns[0].lower().startswith("lat"):
        table = table.iloc[:, ::-1]
    if table.shape[1] != 2 or (table.abs().max() > [360, 90]).any():
        raise DataError("great_circle= needs two columns: longitude and latitude, in degrees.")
    return table


def _on_the_globe(longitude: Floats, latitude: Floats) -> Floats:
    """Give points in space. Chords keep every Matérn matrix valid, which arcs do not.

    Up to 1,000 km they are within 0.1% of the arcs.
    """
    across = np.cos(latitude)
    axes = across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)
    return _EARTH_RADIUS_KM * np.column_stack(axes)


@dataclass(frozen=True)
class MaternPrior(StructuredPrior):
    """θ holds λ's parameter, then the log of the range over its first value if it is `free`."""

    places: Field
    first_range: float
    free: bool
    variance: Variance = field(default_factory=Variance)

    @property
    def n_levels(self) -> int:
        return self.places.size

    @property
    def couplings(self) -> tuple[Ints, Ints]:
        return self.places.couplings

    @cached_property
    def search_box(self) -> Floats:
        if not self.free:
            return self.variance.search_box
        limits = [_LEAST_RANGE * self.places.spacing, _MOST_RANGE * self.places.diameter]
        low, high = np.log(limits) - np.log(self.first_range)
        return np.vstack([self.variance.search_box, [0.0, min(low, -1.0), high]])

    def calibrated(self, variance: Floats, sampling_variance: Floats) -> Prior:
        # Correlated places pool their data.
        pooled = self.n_levels * self.places.mean_correlation(self.first_range)
        unit = sampling_variance[0] / max(pooled, 1.0)
        own = Variance(self.variance.held, unit, variance[0], floor=_FLOOR, vanishing=_FLOOR)
        return replace(self, variance=own)

    def density(self, theta: Floats, family: Family, final: bool = False) -> Density:
        precision = self.places.precision(self._range(theta))
        precision = precision if self.free else precision._replace(changes=[])
        return markov_density(self, precision, theta, final)

    def describe(self, theta: Floats) -> FittedDistribution:
        variance = self.variance.value(theta)
        on_edge = self.free and theta[-1] in self.search_box[-1, 1:]
        return FittedDistribution(
            covariance=np.array([[variance]]),
            boundary=variance == 0 or on_edge,
            variances=np.full(self.n_levels, variance),
            range=np.nan if self.free and variance == 0 else self._range(theta),
            drifts=bool(on_edge and variance > 0 and theta[-1] == self.search_box[-1, 2]),
        )

    def natural(self, theta: Floats) -> NaturalParameters:
        found = self.variance.natural(theta)
        return found | {("range", ()): self._range(theta)} if self.free else found

    def _range(self, theta: Floats) -> float:
        return self.first_range * (float(np.exp(theta[-1])) if self.free else 1.0)


class _OnCoordinates(Kind):
    """Places. One with no coordinates is tied to no other."""

    def draw(self, term: Fitted, prior: Prior, rng: np.random.Generator) -> Floats:
        assert isinstance(prior, MaternPrior) and term.range is not None
        distance = prior.first_range if np.isnan(term.range) else term.range
        unit = prior.places.draw(distance, rng.standard_normal(prior.n_levels))
        return np.sqrt(term.covariance[0, 0]) * unit[None]


ON_COORDINATES = _OnCoordinates("Matern")
