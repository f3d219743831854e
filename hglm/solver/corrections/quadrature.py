"""Each level's own integral by quadrature, with all else at the mode. Equation (15).

With one scalar term that gives the exact marginal likelihood.

Each level's nodes are centred at its mode and scaled by its curvature. They are equally spaced in
t, with z = 3 sinh(t / 3). That converges geometrically even for the long exponential tail of a
level with no claims, on which Gauss-Hermite nodes do badly.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from hglm._typing import Floats
from hglm.families.special import LOG_2PI
from hglm.solver.corrections.base import Correction, CorrectionAtMode, LevelMoments, Partials
from hglm.solver.h_likelihood import HLikelihood
from hglm.solver.mode import Mode
from hglm.solver.parameters import Dispersions, Parameters
from hglm.solver.theta_derivatives import DIFFERENCE_STEP, difference_stencil
from hglm.terms.independent import ScalarDensity

# The nodes are evenly spaced within this many standard errors of the mode, and spread out beyond.
_LINEAR_RANGE = 3.0
# The first rule is exact to rounding for a normal level.
_FIRST_STEP = 0.5
_FIRST_END = 6.0
# The last has 3,073 nodes, and reaches 4,000 standard errors.
_FINEST = 1 / 64
_WIDEST = 24.0


class Accuracy(NamedTuple):
    """When a rule is good enough.

    Attributes
    ----------
    end_mass : float
        The share of a level's posterior that its end nodes may hold.
    half_rule_error : float
        The error allowed with every second node. Halving the step about squares it.
    """

    end_mass: float
    half_rule_error: float


#: Eight digits in a level's integral; and four, which leaves λ three.
PRECISE = Accuracy(1e-11, 1e-4)
SUFFICIENT = Accuracy(1e-5, 2e-2)


def quadrature_correction(gains: Floats, nodes: Floats, step: float) -> tuple[Floats, Floats]:
    """Give equation (15), c_j = log Σ_k δ cosh(t_k / 3) exp(gain_kj) − ½ log 2π, for q levels.

    Parameters
    ----------
    gains : (K, q) array
        Each level's h at each node, less its h at the mode.
    nodes, step
        The K values t_k, and their spacing δ.

    Returns
    -------
    c : (q,) array
    posterior : (K, q) array
        Each node's share of its level's integral.
    """
    logs = gains + np.log(step * np.cosh(nodes / _LINEAR_RANGE))[:, None]
    totals = logsumexp(logs, axis=0)
    return totals - LOG_2PI / 2, np.exp(logs - totals)


class Quadrature(Correction):
    """The sum of the c_j over some terms of independent scalar effects, given by their numbers."""

    def __init__(
        self, h: HLikelihood, parameters: Parameters, terms: list[int], accuracy: Accuracy
    ) -> None:
        self.name = "quadrature" if accuracy == PRECISE else "levels"
        self.smooth = accuracy == PRECISE
        self.h = h
        self.parameters = parameters
        self._rules = {k: _Rule(accuracy) for k in terms}

    @property
    def description(self) -> str:
        if len(self.parameters.priors) > 1:
            return "corrected by level"
        return f"quadrature, {len(self._rules[0].nodes)} nodes"

    def at_mode(
        self, mode: Mode, dispersions: Dispersions, theta: Floats, tol: float
    ) -> CorrectionAtMode:
        terms = [_Term(self.h, k, rule, mode, dispersions) for k, rule in self._rules.items()]
        self.accurate = all(rule.accurate for rule in self._rules.values())
        return _Integrals(self, terms, mode, theta)


class _Rule:
    """Nodes that grow until they are accurate, and never shrink, so that p_v stays smooth."""

    def __init__(self, accuracy: Accuracy) -> None:
        self.step = _FIRST_STEP
        self.accurate = True
        self._accuracy = accuracy
        self._ends = np.array([-_FIRST_END, _FIRST_END])

    @property
    def nodes(self) -> Floats:
        return np.arange(self._ends[0], self._ends[1] + self.step / 2, self.step)

    def improve(self, posterior: Floats) -> bool:
        """Widen or refine the rule if it needs and allows that, and tell whether it changed."""
        too_short = posterior[[0, -1]].max(axis=1) > self._accuracy.end_mass
        half_rule_error = np.abs(2 * posterior[::2].sum(axis=0) - 1).max()
        too_coarse = half_rule_error > self._accuracy.half_rule_error
        self.accurate = not (too_coarse or too_short.any())
        if (widened := too_short & (np.abs(self._ends) < _WIDEST)).any():
            self._ends += 2 * widened * np.sign(self._ends)
            return True
        if too_coarse and self.step > _FINEST:
            self.step /= 2
            return True
        return False


class _Term:
    """One term's integrals.

    Attributes
    ----------
    shifts, posterior : (K, q) arrays
        Each node's distance from its level's mode, and its share of that level's integral.
    """

    def __init__(
        self, h: HLikelihood, k: int, rule: _Rule, mode: Mode, dispersions: Dispersions
    ) -> None:
        self.k = k
        self.span = h.spans[k]
        self._h = h
        self._slot = h.layout.slots[k].start
        self._coef = mode.coef
        self._dispersions = dispersions
        conditional_sd = h.whole_diagonal(mode)[self.span] ** -0.5
        changed = True
        while changed:
            z = _LINEAR_RANGE * np.sinh(rule.nodes / _LINEAR_RANGE)
            self.shifts = z[:, None] * conditional_sd
            gains = self.gains(dispersions)
            corrections, self.posterior = quadrature_correction(gains, rule.nodes, rule.step)
            changed = rule.improve(self.posterior)
        self.value = float(corrections.sum())

    def gains(self, dispersions: Dispersions) -> Floats:
        """Give each level's h at each node, less its h at the mode."""
        gains = self._h.rows.level_gains(self._coef, dispersions.response, self._slot, self.shifts)
        gains += self._density(dispersions).gains(self._coef[self.span], self.shifts)
        return np.where(np.isnan(gains), -np.inf, gains)

    @cached_property
    def data_means(self) -> tuple[Floats, Floats]:
        """The posterior means of the data's gain, by each column of log φ, and of its gradient."""
        response = self._dispersions.response
        return self._h.rows.posterior_means(
            self._coef, response, self._slot, self.shifts, self.posterior
        )

    def in_theta(self, parameters: Parameters, theta: Floats) -> Floats:
        """Give the posterior mean of ∂h/∂θ, less its value at the mode."""
        found = np.zeros_like(theta)
        found[: parameters.n_scale] = -self.data_means[0][: parameters.n_scale]
        found[parameters.spans[self.k]] = self._density(self._dispersions).mean_gain_in_theta(
            self._coef[self.span], self.shifts, self.posterior
        )
        for k in parameters.differenced:
            below, _, above = difference_stencil(parameters, theta, k)
            change = self.gains(above) - self.gains(below)
            found[k] = np.nansum(self.posterior * change) / (2 * DIFFERENCE_STEP)
        return found

    def _density(self, dispersions: Dispersions) -> ScalarDensity:
        density = dispersions.densities[self.k]
        assert isinstance(density, ScalarDensity)
        return density


class _Integrals(CorrectionAtMode):
    """c_j is log ∫ exp h − h + ½ log H_jj, so its gradient has three parts.

    That of the integral is the posterior mean of h's, and zero in the level's own effect.
    """

    def __init__(
        self, correction: Quadrature, terms: list[_Term], mode: Mode, theta: Floats
    ) -> None:
        self.value = sum(term.value for term in terms)
        self._parameters = correction.parameters
        self._terms = terms
        self._mode = mode
        self._theta = theta
        self._known = np.zeros(correction.h.size, dtype=bool)
        for term in terms:
            self._known[term.span] = True
        self.in_diagonal = np.where(self._known, 0.5 / correction.h.whole_diagonal(mode), 0.0)

    def partials(self, h_in_theta: Floats, laplace_marginal: Partials | None) -> Partials | None:
        in_theta = [term.in_theta(self._parameters, self._theta) for term in self._terms]
        return Partials(self._in_coefficients(), np.sum(in_theta, axis=0))

    def moments(self) -> LevelMoments:
        means, variances, excess = np.zeros((3, len(self._known)))
        for term in self._terms:
            own = term.span
            means[own], variances[own], excess[own] = node_moments(term.shifts, term.posterior)
        exact = len(self._parameters.priors) == 1
        data_gradient = self._terms[0].data_means[1] if exact else None
        gradient = self._in_coefficients()
        return LevelMoments(self._known, means, variances, excess, gradient, data_gradient)

    def _in_coefficients(self) -> Floats:
        total = np.zeros(len(self._known))
        for term in self._terms:
            change = term.data_means[1] - self._mode.data.gradient
            change[term.span] = -self._mode.gradient[term.span]
            total += change
        return total


def node_moments(nodes: Floats, posterior: Floats) -> tuple[Floats, Floats, Floats]:
    """Give each column's mean, variance, and `LevelMoments.log_mean_excess`."""
    mean = (posterior * nodes).sum(axis=0)
    variance = (posterior * np.square(nodes - mean)).sum(axis=0)
    return mean, variance, logsumexp(nodes, axis=0, b=posterior) - mean - variance / 2
