"""The dispersion parameters as one vector θ: log φ if it is free, then each term's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hglm._typing import Floats
from hglm.families import Family
from hglm.solver.likelihood import Dispersions
from hglm.solver.priors import Prior
from hglm.solver.rows import Response


@dataclass(frozen=True)
class Parameters:
    """The meaning of θ.

    Attributes
    ----------
    log_scale : float
        log φ: its starting value if `free_scale`, otherwise its known one.
    """

    family: Family
    log_scale: float
    free_scale: bool
    priors: tuple[Prior, ...]

    @cached_property
    def box(self) -> Floats:
        """A (k, 3) array of starting values, lower and upper bounds."""
        scale = np.array([[self.log_scale, -np.inf, np.inf]])[: self.free_scale]
        return np.vstack([scale, *(prior.box for prior in self.priors)])

    @cached_property
    def spans(self) -> list[slice]:
        """Each term's parameters within θ."""
        edges = np.cumsum([self.free_scale, *(len(prior.box) for prior in self.priors)])
        return list(map(slice, edges[:-1], edges[1:]))

    def at(self, theta: Floats, final: bool = False) -> Dispersions:
        """Give the distributions; if `final`, a variance at its floor is taken as zero."""
        response = Response(self.family, float(theta[0]) if self.free_scale else self.log_scale)
        terms = zip(self.priors, self.spans, strict=True)
        return Dispersions(response, tuple(p.at(theta[s], self.family, final) for p, s in terms))

    def vanished(self, theta: Floats) -> bool:
        """Tell whether every term's dispersion is zero, which leaves the plain GLM."""
        terms = zip(self.priors, self.spans, strict=True)
        return not any(prior.describe(theta[span]).covariance.any() for prior, span in terms)

    def bend(self, theta: Floats, gradient: Floats) -> Floats:
        """Give the information that comes from a curved parametrisation."""
        out = np.zeros_like(theta)
        for prior, span in zip(self.priors, self.spans, strict=True):
            out[span] = prior.bend(theta[span], gradient[span])
        return out
