"""The dispersion parameters as one vector θ: the response's, each term's, and the smooths'."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hglm._typing import Floats, Ints
from hglm.families import Family
from hglm.linalg.loglinear import LogLinear
from hglm.solver.rows import Response
from hglm.terms.penalty import Penalty, PenaltyDensity
from hglm.terms.prior import Density, Prior


class Key(NamedTuple):
    """Names a parameter as users know it.

    `term` is None for the response. `kind` is "scale", "shape", "coefficient", "variance",
    "correlation", "rho" or "range", and `columns` numbers the coefficient, the family's own
    parameter or the columns.
    """

    term: int | None
    kind: str
    columns: tuple[int, ...] = ()


@dataclass(frozen=True)
class Dispersions:
    """The distributions at one θ: everything in h but the coefficients."""

    response: Response
    densities: tuple[Density, ...]
    penalty: PenaltyDensity | None = None

    @property
    def tolerance_factor(self) -> float:
        """How much more precise than usual the mode must be here."""
        return min((density.tolerance_factor for density in self.densities), default=1.0)


@dataclass(frozen=True)
class Parameters:
    """The meaning of θ: log φ if it is free, its slopes, the family's own, and the terms'.

    Attributes
    ----------
    log_scale : float
        log φ: its starting value if `free_scale`, otherwise its known one.
    scale_formula : LogLinear or None
        The formula for log φ, where its slopes are in θ; otherwise they are `known_slopes`.
    family_unit : float
        The unit of the family's own parameters; see `Family.parameter_unit`.
    penalty : Penalty or None
        Its λ come last in θ while the smoothness is being chosen, and are then held.
    least_log_scale : float
        The log of `Problem.least_scale`.
    warm_start : array or None
        A first θ in place of that in `search_box`.
    """

    family: Family
    log_scale: float
    free_scale: bool
    priors: tuple[Prior, ...]
    scale_formula: LogLinear | None = None
    family_unit: float = 1.0
    known_slopes: tuple[float, ...] = ()
    penalty: Penalty | None = None
    least_log_scale: float = -np.inf
    warm_start: Floats | None = None

    @cached_property
    def search_box(self) -> Floats:
        """A row for each entry of θ: its starting value, its lower and its upper bound."""
        boxes = [np.zeros((0, 3))]
        if self.free_scale:
            lowest = self.least_log_scale
            boxes.append(np.array([[max(self.log_scale, lowest), lowest, np.inf]]))
        if self.scale_formula:
            boxes.append(self.scale_formula.search_box)
        if self.family.free:
            boxes.append(self.family.search_box(self.family_unit))
        boxes += [prior.search_box for prior in self.priors]
        if self.penalty:
            boxes.append(self.penalty.search_box)
        return np.vstack(boxes)

    @property
    def start(self) -> Floats:
        """The first θ."""
        return self.search_box[:, 0] if self.warm_start is None else self.warm_start

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        """The least and the greatest θ."""
        return self.search_box[:, 1], self.search_box[:, 2]

    @property
    def n_scale(self) -> int:
        """The number of parameters of φ. The family's own parameters come next."""
        return self.free_scale + (len(self.scale_formula.columns) if self.scale_formula else 0)

    @cached_property
    def n_response(self) -> int:
        """The number of the response's parameters."""
        own = self.family.search_box(self.family_unit) if self.family.free else ()
        return self.n_scale + len(own)

    @property
    def of_family(self) -> slice:
        """The family's own free parameters within θ."""
        return slice(self.n_scale, self.n_response)

    @property
    def differenced(self) -> range:
        """The places in θ in which h is differentiated numerically."""
        if self.family.has_cuts:
            return range(0)
        return range(self.n_scale if self.family.exponential else 0, self.n_response)

    @cached_property
    def variances(self) -> Ints:
        """The places in θ of the terms' free scalar variances, and of the smooths'."""
        terms = zip(self.priors, self.spans, strict=True)
        of_terms = [own.start for prior, own in terms if prior.has_free_variance]
        return np.r_[np.array(of_terms, dtype=int), self.smoothness]

    @cached_property
    def smoothness(self) -> slice:
        """The penalty's free parameters within θ."""
        return slice(self.spans[-1].stop if self.spans else self.n_response, len(self.search_box))

    @cached_property
    def spans(self) -> list[slice]:
        """Each term's parameters within θ."""
        edges = np.cumsum([self.n_response, *(len(prior.search_box) for prior in self.priors)])
        return list(map(slice, edges[:-1], edges[1:]))

    def by_term(self, theta: Floats) -> list[tuple[Prior, Floats]]:
        """Give each term's prior with its part of θ."""
        return [(prior, theta[span]) for prior, span in zip(self.priors, self.spans, strict=True)]

    def response(self, theta: Floats) -> Response:
        """Give the response's distribution."""
        family = self.family
        if family.free:
            family = family.at_search_point(theta[self.of_family], self.family_unit)
        log_scale = float(theta[0]) if self.free_scale else self.log_scale
        slopes = self.known_slopes or tuple(theta[self.free_scale : self.n_scale])
        return Response(family.at_scale(float(np.exp(log_scale))), log_scale, slopes)

    def dispersions(self, theta: Floats, final: bool = False) -> Dispersions:
        """Give the distributions; if `final`, a variance at its floor is taken as zero."""
        response = self.response(theta)
        terms = self.by_term(theta)
        densities = tuple(prior.density(own, response.family, final) for prior, own in terms)
        penalty = self.penalty.density(theta[self.smoothness]) if self.penalty else None
        return Dispersions(response, densities, penalty)

    def natural(self, theta: Floats) -> dict[Key, float]:
        """Give the free parameters as users know them. Cuts are no dispersions to them."""
        response = self.response(theta)
        scale = np.exp(response.log_scale)
        found: dict[Key, float] = {}
        if self.scale_formula:
            coefficients = self.scale_formula.coefficients(scale, np.array(response.slopes))
            found |= {Key(None, "coefficient", (j,)): x for j, x in enumerate(coefficients)}
        elif self.free_scale:
            found[Key(None, "scale")] = scale
        if self.family.free and not self.family.has_cuts:
            values = enumerate(response.family.parameters.values())
            found |= {Key(None, "shape", (j,)): value for j, value in values}
        for k, (prior, own) in enumerate(self.by_term(theta)):
            found |= {Key(k, *name): value for name, value in prior.natural(own).items()}
        return found

    def family_on_bound(self, theta: Floats) -> bool:
        """Tell whether one of the family's own parameters is at an end of its range."""
        return bool((theta[self.of_family, None] == self.search_box[self.of_family, 1:]).any())

    def vanished(self, theta: Floats) -> bool:
        """Tell whether every term's effects are zero, which leaves the plain GLM."""
        return not any(prior.describe(own).present.any() for prior, own in self.by_term(theta))

    def parametrisation_information(self, theta: Floats, gradient: Floats) -> Floats:
        """Give the information matrix that comes from a curved parametrisation."""
        information = np.zeros((len(theta), len(theta)))
        for prior, span in zip(self.priors, self.spans, strict=True):
            information[span, span] = prior.parametrisation_information(theta[span], gradient[span])
        return information
