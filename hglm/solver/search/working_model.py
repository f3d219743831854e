"""Searching the working linear model, whose steps need no pass over the rows.

Its maximum is near the criterion's own, so it says where the exact search should start.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from hglm._typing import Floats
from hglm.families import Family, Normal
from hglm.families.links import LINKS
from hglm.families.power import Gaussian
from hglm.linalg.expansion import dot
from hglm.solver.corrections import NoCorrection
from hglm.solver.criterion import Criterion, Point
from hglm.solver.methods import HL01
from hglm.solver.mode import settle
from hglm.solver.parameters import Parameters
from hglm.solver.search.newton import Optimum, maximise
from hglm.terms.independent import Independent
from hglm.terms.prior import Prior

# The working model is itself about this far from the criterion, as a decrement.
_TOLERANCE = 1e-2
# A usual search takes under ten steps.
_MOST_STEPS = 30
# Far from where it was expanded the working deviance is wrong, so log φ moves at most this far.
_SCALE_RADIUS = 2.0
# The mode that the exact search starts from, as a decrement.
_MODE_TOLERANCE = 3e-3
# Other maxima are found to this decrement, so one must be higher by more than that.
_FINE_TOLERANCE = 1e-3
# The working model may understate the log-likelihood of another maximum by this share of the
# squared distance between their coefficients, in standard errors, but hardly by more than one.
_UNDERSTATED = 0.05
_MOST_UNDERSTATED = 1.0


class WorkingSearch:
    """The restricted likelihood of the linear mixed model that stands for a criterion at a point.

    Its effects are all normal. It holds the family's own parameters, and the slopes of log φ.
    The methods take and give the criterion's whole θ.
    """

    def __init__(self, criterion: Criterion, theta: Floats, coef: Floats) -> None:
        parameters = criterion.parameters
        response = parameters.response(theta)
        free_scale = parameters.free_scale and parameters.family.exponential
        linear = Parameters(
            family=Gaussian(LINKS["identity"]),
            log_scale=response.log_scale,
            free_scale=free_scale,
            priors=tuple(_made_normal(prior, response.family) for prior in parameters.priors),
            penalty=parameters.penalty,
        )
        h = criterion.h.to_second_order(coef, response)
        self._criterion = HL01(h, linear, NoCorrection("exact"), criterion.profile)
        self._theta = theta
        self._coef = coef
        self._free = np.r_[: int(free_scale), parameters.n_response : len(theta)]
        low, high = (bound[self._free] for bound in parameters.bounds)
        if free_scale:
            low[0] = max(low[0], theta[0] - _SCALE_RADIUS)
            high[0] = theta[0] + _SCALE_RADIUS
        self._bounds = low, high

    def climb(self, theta: Floats, tol: float) -> Optimum | None:
        """Search from a θ; None if the model has no mode there."""
        first = self._criterion.evaluate(np.clip(theta[self._free], *self._bounds), self._coef, tol)
        if first is None:
            return None
        return maximise(self._criterion, first, self._bounds, tol, _MOST_STEPS)

    def whole_theta(self, own: Floats) -> Floats:
        """Add the parameters that are held."""
        theta = self._theta.copy()
        theta[self._free] = own
        return theta


def approach(criterion: Criterion, coef: Floats) -> tuple[Floats, Floats] | None:
    """Give a θ and coefficients near the maximum of a criterion that has the joint mode."""
    search = WorkingSearch(criterion, criterion.parameters.start, coef)
    if (found := search.climb(criterion.parameters.start, _TOLERANCE)) is None:
        return None
    theta = search.whole_theta(found.x)
    return theta, near_mode(criterion, theta, found.point, found.x)


def near_mode(criterion: Criterion, theta: Floats, point: Point, x: Floats) -> Floats:
    """Follow a point's joint mode to x, which stands for θ, and take any cheap steps from there."""
    coef = point.mode.coef + point.mode.step + (x - point.x) @ point.coef_in_theta
    dispersions = criterion.parameters.dispersions(theta)
    tol = _MODE_TOLERANCE * dispersions.tolerance_factor
    return settle(criterion.h, coef, dispersions, point.mode, True, tol)


def other_maxima(criterion: Criterion, best: Optimum, starts: Iterable[Floats]) -> Iterator[Floats]:
    """Search the working model from some starts, and give the new maxima that may beat the best."""
    if not (starts := list(starts)):
        return
    search = WorkingSearch(criterion, best.x, best.point.mode.coef)
    if (own := search.climb(best.x, _FINE_TOLERANCE)) is None:
        return
    known = [own.point]
    for start in starts:
        found = search.climb(start, _FINE_TOLERANCE)
        if found and all(_may_beat(found.point, other) for other in known):
            known.append(found.point)
            yield search.whole_theta(found.x)


def _may_beat(new: Point, old: Point) -> bool:
    """Tell whether the exact criterion may put one maximum above another."""
    move = new.mode.coef - old.mode.coef
    squared_distance = abs(dot(move, old.mode.data.gradient - new.mode.data.gradient))
    understated = min(_UNDERSTATED * squared_distance, _MOST_UNDERSTATED)
    return new.likelihood + understated > old.likelihood + _FINE_TOLERANCE


def _made_normal(prior: Prior, family: Family) -> Prior:
    """Give normal effects with the same θ. A small λ is κ times the variance of v."""
    if prior.is_normal:
        return prior
    assert isinstance(prior, Independent)
    kappa = prior.for_family(family).distribution.kappa
    own = prior.variance
    variance = replace(own, held=own.held and own.held / kappa, unit=own.unit / kappa)
    return replace(prior, distribution=Normal(), variance=variance)
