"""The dispersion parameters as one vector θ: the response's, then each term's."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hglm._typing import Floats, Ints
from hglm.families import Family
from hglm.solver.block import Response
from hglm.solver.likelihood import Dispersions
from hglm.solver.loglinear import LogLinear
from hglm.solver.priors import Prior


class Key(NamedTuple):
    """Names a parameter as users know it.

    `term` is None for the response. `kind` is "scale", "shape", "coefficient", "variance",
    "correlation" or "rho", and `columns` numbers the coefficient or the columns.
    """

    term: int | None
    kind: str
    columns: tuple[int, ...] = ()


@dataclass(frozen=True)
class Parameters:
    """The meaning of θ: log φ if it is free, its slopes, the family's own parameter, the terms'.

    Attributes
    ----------
    log_scale : float
        log φ: its starting value if `free_scale`, otherwise its known one.
    mean : float
        The unit of the family's own parameter; see `Family.unit`.
    known_slopes : tuple of float
        The slopes of log φ, where they are not in θ.
    """

    family: Family
    log_scale: float
    free_scale: bool
    priors: tuple[Prior, ...]
    dispersion: LogLinear | None = None
    mean: float = 1.0
    known_slopes: tuple[float, ...] = ()

    @cached_property
    def box(self) -> Floats:
        """A (k, 3) array of starting values, lower and upper bounds."""
        parts = [np.array([[self.log_scale, -np.inf, np.inf]])[: self.free_scale]]
        parts += [self.dispersion.box] if self.dispersion else []
        parts += [np.array([self.family.search(self.mean)])] if self.family.free else []
        return np.vstack([*parts, *(prior.box for prior in self.priors)])

    @property
    def n_scale(self) -> int:
        """The number of parameters of φ."""
        return self.free_scale + (len(self.dispersion.columns) if self.dispersion else 0)

    @property
    def n_response(self) -> int:
        """The number of the response's parameters."""
        return self.n_scale + self.family.free

    @property
    def differenced(self) -> range:
        """The places in θ in which h is differentiated numerically."""
        return range(self.n_scale if self.family.exponential else 0, self.n_response)

    @cached_property
    def variances(self) -> Ints:
        """The places in θ of the terms' scalar variances, which alone are bounded by zero."""
        return self.n_response + np.flatnonzero(self.box[self.n_response :, 1] == 0)

    @cached_property
    def spans(self) -> list[slice]:
        """Each term's parameters within θ."""
        edges = np.cumsum([self.n_response, *(len(prior.box) for prior in self.priors)])
        return list(map(slice, edges[:-1], edges[1:]))

    def response(self, theta: Floats) -> Response:
        """Give the response's distribution."""
        family = self.family.at(theta[self.n_scale], self.mean) if self.family.free else self.family
        log_scale = float(theta[0]) if self.free_scale else self.log_scale
        slopes = self.known_slopes or tuple(theta[self.free_scale : self.n_scale])
        return Response(family.at_scale(float(np.exp(log_scale))), log_scale, slopes)

    def at(self, theta: Floats, final: bool = False) -> Dispersions:
        """Give the distributions; if `final`, a variance at its floor is taken as zero."""
        response = self.response(theta)
        terms = zip(self.priors, self.spans, strict=True)
        return Dispersions(
            response, tuple(p.at(theta[s], response.family, final) for p, s in terms)
        )

    def natural(self, theta: Floats) -> dict[Key, float]:
        """Give the free parameters as users know them."""
        response, out = self.response(theta), dict[Key, float]()
        if self.dispersion:
            values = self.dispersion.coefficients(
                np.exp(response.log_scale), np.array(response.slopes)
            )
            out |= {Key(None, "coefficient", (j,)): x for j, x in enumerate(values)}
        elif self.free_scale:
            out[Key(None, "scale")] = np.exp(response.log_scale)
        if self.family.free:
            (out[Key(None, "shape")],) = response.family.parameters.values()
        for k, (prior, span) in enumerate(zip(self.priors, self.spans, strict=True)):
            out |= {Key(k, *name): x for name, x in prior.natural(theta[span]).items()}
        return out

    def vanished(self, theta: Floats) -> bool:
        """Tell whether every term's effects are zero, which leaves the plain GLM."""
        terms = zip(self.priors, self.spans, strict=True)
        return not any(prior.describe(theta[span]).present.any() for prior, span in terms)

    def bend(self, theta: Floats, gradient: Floats) -> Floats:
        """Give the information that comes from a curved parametrisation."""
        out = np.zeros_like(theta)
        for prior, span in zip(self.priors, self.spans, strict=True):
            out[span] = prior.bend(theta[span], gradient[span])
        return out
