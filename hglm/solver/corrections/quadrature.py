"""Each level's own integral by quadrature, with all else at the mode.

With one scalar term that gives the exact marginal likelihood. So it does with two, if one is
nested in the other, and each parent is integrated together with its children.
"""

from dataclasses import replace

import numpy as np

from hglm._typing import Floats
from hglm.solver.corrections.base import Correction, CorrectionAtMode, LevelMoments, Partials
from hglm.solver.corrections.levels import Integrals, LevelIntegrals, Place
from hglm.solver.corrections.nested import NestedIntegrals, Nesting
from hglm.solver.corrections.rule import PRECISE, Accuracy, Rule
from hglm.solver.h_likelihood import Diagonals, HLikelihood
from hglm.solver.mode import Mode
from hglm.solver.parameters import Dispersions, Parameters
from hglm.solver.theta_derivatives import DIFFERENCE_STEP, difference_stencil


class Quadrature(Correction):
    """The sum of the c_j over some terms of independent scalar effects, given by their numbers."""

    changes_variances = True

    def __init__(
        self,
        h: HLikelihood,
        parameters: Parameters,
        terms: list[int],
        accuracy: Accuracy,
        nesting: Nesting | None = None,
    ) -> None:
        self.name = "quadrature" if accuracy == PRECISE else "nested" if nesting else "levels"
        self.smooth = accuracy == PRECISE
        self.h = h
        self.parameters = parameters
        self.terms = terms
        self._nesting = nesting
        self._rules = {k: Rule(accuracy, h.layout.threads) for k in terms}

    @property
    def is_exact(self) -> bool:
        """Whether no effect is held at its mode."""
        return len(self.parameters.priors) == (2 if self._nesting else 1)

    @property
    def description(self) -> str:
        if self._nesting:
            return "quadrature, nested" if self.is_exact else "corrected by nested level"
        if not self.is_exact:
            return "corrected by level"
        return f"quadrature, {len(self._rules[0].nodes)} nodes"

    def at_mode(
        self, mode: Mode, dispersions: Dispersions, theta: Floats, tol: float
    ) -> CorrectionAtMode:
        place = Place(self.h, self.parameters, mode, dispersions)
        alone = dict(self._rules)
        parts: list[Integrals] = []
        if nesting := self._nesting:
            rules = alone.pop(nesting.parent), alone.pop(nesting.child)
            parts.append(NestedIntegrals(place, nesting, *rules))
        parts += [LevelIntegrals(place, k, rule) for k, rule in alone.items()]
        self.accurate = all(rule.accurate for rule in self._rules.values())
        return _QuadratureAtMode(place, parts, theta, self.is_exact)


class _QuadratureAtMode(CorrectionAtMode):
    """c_j is log ∫ exp h − h + ½ log H_jj, so its gradient has three parts.

    That of the integral is the posterior mean of h's, and zero in the level's own effect.
    """

    def __init__(self, place: Place, parts: list[Integrals], theta: Floats, exact: bool) -> None:
        self.value = sum(part.value for part in parts)
        self._place = place
        self._parts = parts
        self._theta = theta
        self._exact = exact
        self._laplace = Diagonals(*np.zeros((2, place.h.size)))
        for part in parts:
            part.add_laplace_variances(self._laplace)
        self.in_diagonal = self._laplace.times(0.5)

    def partials(self, h_in_theta: Floats, laplace_marginal: Partials | None) -> Partials | None:
        """Give the posterior mean of h's gradient, less its value at the mode."""
        parameters = self._place.parameters
        in_theta = np.zeros_like(self._theta)
        for part in self._parts:
            in_theta[: parameters.n_scale] -= part.data_means.gains[: parameters.n_scale]
            if parameters.family.has_gaps:
                gaps = parameters.of_family
                in_theta[gaps] += part.data_means.in_gaps - h_in_theta[gaps]
            for k, mean_penalty in part.mean_penalties().items():
                density, v = self._place.term(k)
                in_theta[parameters.spans[k]] = density.mean_gain_in_theta(v, mean_penalty)
        for k in parameters.differenced:
            below, _, above = difference_stencil(parameters, self._theta, k)
            change = sum(part.mean_change(below, above) for part in self._parts)
            in_theta[k] = change / (2 * DIFFERENCE_STEP)
        return Partials(self._in_coefficients(), in_theta)

    def moments(self) -> LevelMoments:
        moments = replace(
            LevelMoments.zeros(self._place.h.size),
            laplace=self._laplace,
            gradient=self._in_coefficients(),
            data_gradient=self._parts[0].data_means.gradient if self._exact else None,
        )
        for part in self._parts:
            part.add_moments(moments)
        return moments

    def _in_coefficients(self) -> Floats:
        mode = self._place.mode
        total = np.zeros_like(mode.coef)
        for part in self._parts:
            change = part.data_means.gradient - mode.data.gradient
            for span in part.spans:
                change[span] = -mode.gradient[span]
            total += change
        return total
