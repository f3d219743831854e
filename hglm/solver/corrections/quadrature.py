"""The exact marginal likelihood of a model with one scalar term, by quadrature. Equation (15).

Each level's nodes are centred at its mode and scaled by its curvature. They are equally spaced in
t, with z = 3 sinh(t / 3). That converges geometrically even for the long exponential tail of a
level with no claims, on which Gauss-Hermite nodes do badly.
"""

import numpy as np
from scipy.special import logsumexp

from hglm._typing import Floats
from hglm.families.special import LOG_2PI
from hglm.solver.corrections.base import Correction, CorrectionAtMode, Partials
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
# A rule is wide enough if its end nodes hold less than this share of a level's posterior.
_NEGLIGIBLE_MASS = 1e-11
# Halving the step squares the error, so every second node need only get this near.
_HALF_RULE_ERROR = 1e-4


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
    """A rule that grows until it is accurate, and never shrinks, so that p_v stays smooth."""

    def __init__(self, h: HLikelihood, parameters: Parameters) -> None:
        self.h = h
        self.parameters = parameters
        self._step = _FIRST_STEP
        self._ends = np.array([-_FIRST_END, _FIRST_END])

    @property
    def description(self) -> str:
        return f"quadrature, {len(self._nodes)} nodes"

    def at_mode(self, mode: Mode, dispersions: Dispersions, theta: Floats) -> CorrectionAtMode:
        errors = (self.h.diagonal(mode.data) + mode.prior.curvature[: self.h.size]) ** -0.5
        while True:
            z = _LINEAR_RANGE * np.sinh(self._nodes / _LINEAR_RANGE)
            shifts = z[:, None] * errors[: self.h.q]
            gains = self.gains(mode, dispersions, shifts)
            corrections, posterior = quadrature_correction(gains, self._nodes, self._step)
            if not self._improve(posterior):
                value = float(corrections.sum())
                return _Integral(self, mode, dispersions, theta, shifts, posterior, value)

    def gains(self, mode: Mode, dispersions: Dispersions, shifts: Floats) -> Floats:
        """Give each level's h as its effect moves by each of `shifts`, less its h at the mode."""
        density = _only_density(dispersions)
        v = mode.coef[: self.h.q]
        effects = density.distribution
        penalty_change = density.alpha * (effects.expand(v + shifts)[0] - effects.expand(v)[0])
        gains = self.h.rows.level_gains(mode.coef, dispersions.response, shifts)
        gains += effects.jacobian_slope * shifts - penalty_change
        return np.where(np.isnan(gains), -np.inf, gains)

    @property
    def _nodes(self) -> Floats:
        return np.arange(self._ends[0], self._ends[1] + self._step / 2, self._step)

    def _improve(self, posterior: Floats) -> bool:
        """Widen or refine the rule if it needs and allows that, and tell whether it changed."""
        too_short = posterior[[0, -1]].max(axis=1) > _NEGLIGIBLE_MASS
        too_coarse = np.abs(2 * posterior[::2].sum(axis=0) - 1).max() > _HALF_RULE_ERROR
        self.accurate = not (too_coarse or too_short.any())
        if (widened := too_short & (np.abs(self._ends) < _WIDEST)).any():
            self._ends += 2 * widened * np.sign(self._ends)
            return True
        if too_coarse and self._step > _FINEST:
            self._step /= 2
            return True
        return False


class _Integral(CorrectionAtMode):
    """The levels' posteriors, on nodes that lie `shifts` from the mode."""

    needs_laplace_marginal = True

    def __init__(
        self,
        rule: Quadrature,
        mode: Mode,
        dispersions: Dispersions,
        theta: Floats,
        shifts: Floats,
        posterior: Floats,
        value: float,
    ) -> None:
        self.value = value
        self._rule = rule
        self._mode = mode
        self._dispersions = dispersions
        self._theta = theta
        self._shifts = shifts
        self._posterior = posterior

    def partials(self, h_in_theta: Floats, laplace_marginal: Partials | None) -> Partials | None:
        """Take the gradient of a log marginal likelihood as the posterior mean of that of h."""
        assert laplace_marginal is not None
        h = self._rule.h
        parameters = self._rule.parameters
        mode = self._mode
        gains, in_coefficients = h.rows.posterior_means(
            mode.coef, self._dispersions.response, self._shifts, self._posterior
        )
        in_coefficients += mode.prior.gradient
        in_coefficients[: h.q] = 0.0  # The exact integral does not depend on where v's mode is.

        beyond_mode = np.zeros_like(self._theta)
        beyond_mode[: parameters.n_scale] = -gains[: parameters.n_scale]
        beyond_mode[parameters.spans[0]] = self._in_term_parameters()
        for k in parameters.differenced:
            beyond_mode[k] = self._differenced(k)
        return Partials(in_coefficients, h_in_theta + beyond_mode) - laplace_marginal

    def _in_term_parameters(self) -> Floats:
        """Give the posterior mean of ∂h/∂θ for λ's parameters, less its value at the mode."""
        density = _only_density(self._dispersions)
        v = self._mode.coef[: self._rule.h.q]
        # A node with no mass may lie where the penalty overflows.
        at_nodes = density.distribution.expand(v + self._shifts * (self._posterior > 0))[0]
        change = (self._posterior * at_nodes).sum(axis=0) - density.distribution.expand(v)[0]
        return (density.log_slopes * density.alpha * change).sum(axis=1)

    def _differenced(self, k: int) -> float:
        """Give the same for one of the response's parameters, by a central difference."""
        below, _, above = difference_stencil(self._rule.parameters, self._theta, k)
        lower, upper = (self._rule.gains(self._mode, end, self._shifts) for end in (below, above))
        return float(np.nansum(self._posterior * (upper - lower))) / (2 * DIFFERENCE_STEP)


def _only_density(dispersions: Dispersions) -> ScalarDensity:
    (density,) = dispersions.densities
    assert isinstance(density, ScalarDensity)
    return density
