"""Expectation propagation, with a term for the cumulants that it leaves out. Equations (17), (18).

The likelihood of each distinct row of Z, and each prior that is not normal, is a factor in one
number. A normal curve stands in for each, chosen so that it changes neither the mean nor the
variance of that number. The result has the form of Laplace's, with other weights.
"""

from functools import partial
from itertools import combinations_with_replacement, permutations
from math import factorial

import numpy as np

from hglm._typing import Floats, Ints
from hglm.linalg.choice import CHOLESKY, ITERATIVE, analyse
from hglm.linalg.expansion import dot
from hglm.linalg.system import FactoredSystem
from hglm.solver.corrections.base import Correction, CorrectionAtMode, Moments, Partials
from hglm.solver.corrections.factors import Factors
from hglm.solver.corrections.levels import mean_total
from hglm.solver.corrections.rule import NodeMoments
from hglm.solver.h_likelihood import HLikelihood, TraceWeights
from hglm.solver.mode import Mode
from hglm.solver.parameters import Dispersions, Parameters
from hglm.solver.rows.sums import DataMeans
from hglm.solver.theta_derivatives import DIFFERENCE_STEP, difference_stencil
from hglm.terms.independent import ScalarDensity

# A sweep gains about half a digit, so a run that needs more than these will not converge.
_MOST_SWEEPS = 80
# All stand-ins move at once, so a full step would overshoot. One that misses by more than the last
# is followed by shorter ones.
_FIRST_SHARE = 0.85
_SHRINKAGE = 0.7
# The squared misses of the moments add up to about the decrement that they leave in θ's gradient.
# Below the first limit rounding rules them, and above the second that gradient could mislead.
_TOLERANCES = (1e-9, 0.1)


def propagation_correction(
    log_ratio: float, slopes: Floats, means: Floats, logdet: float, laplace_logdet: float
) -> float:
    """Give equation (17), Σ log E [F / stand-in] + ½ r' A⁻¹ r − ½ log det A + ½ log det H_vv.

    With the stand-ins in place, h is h(mode) + r' d − ½ d' A d at a distance d from the mode.

    Parameters
    ----------
    slopes, means : (q,) arrays
        r, and A⁻¹ r.
    logdet, laplace_logdet : float
        Those of A and of H_vv.
    """
    return log_ratio + (dot(slopes, means) - logdet + laplace_logdet) / 2


def cumulant_correction(order: int, levels: Ints, cumulants: Floats, correlations: Floats) -> float:
    """Give one order l of equation (18), Σ κ_i κ_k ρ_ik^l / l!, over pairs that share a level.

    κ is the standardised cumulant of a factor's tilted distribution. The correlation ρ_ik of two
    factors' numbers is taken as r_i' r_k, where r holds those with the level's whitened effects.
    The sum over pairs is then half a square, less its diagonal.

    Parameters
    ----------
    levels, cumulants : (factors,) arrays
    correlations : (width, factors) array
        r.
    """
    total = -float((cumulants**2 * np.square(correlations).sum(axis=0) ** order).sum())
    for effects in combinations_with_replacement(range(len(correlations)), order):
        by_level = np.bincount(levels, cumulants * correlations[list(effects)].prod(axis=0))
        total += len(set(permutations(effects))) * dot(by_level, by_level)
    return total / (2 * factorial(order))


class Propagation(Correction):
    """Both corrections, for rows in memory. Each run starts from the stand-ins of the last.

    Attributes
    ----------
    cumulant_term : float
        Equation (18) at the last mode.
    cumulant_gradient : Partials
        Its gradient. It has no formula, so the search measures it and sets it here.
    """

    name = "propagation"
    smooth = False
    changes_variances = True

    def __init__(self, h: HLikelihood, parameters: Parameters) -> None:
        self.h = h
        self.parameters = parameters
        self.terms = range(len(parameters.priors))
        self.sites = h.rows.sites(h.layout.slots[-1].stop)
        self.cumulant_term = 0.0
        self.cumulant_gradient = Partials(np.zeros(h.size), np.zeros_like(parameters.start))
        #: How the last run's stand-ins differed from Laplace's: a ratio of τ, a difference of ν.
        self.last_run: list[tuple[Floats, Floats]] = []

        columns, values = self.sites.columns, self.sites.values
        self._pairs = list(combinations_with_replacement(range(len(columns)), 2))
        first, second = np.transpose(self._pairs)
        self._in_prior = np.flatnonzero(h.prior_entries[0] < h.q)
        prior_left, prior_right = h.prior_entries[:, self._in_prior]
        left = np.append(columns[first], prior_left).astype(np.int32)
        right = np.append(columns[second], prior_right).astype(np.int32)
        patience = CHOLESKY if h.exact else ITERATIVE
        self._pattern = analyse(left, right, h.q, h.shapes, patience, h.layout.threads)
        self._positions = self._pattern.locate(left, right)
        self._n_from_sites = len(first) * self.sites.count
        self._products = values[first] * values[second]
        # Two slots of a general Z may hold the same effect, whose diagonal then gets both orders.
        self._products[(first != second)[:, None] & (columns[first] == columns[second])] *= 2
        self._form_weights = values[first] * values[second] * (1 + (first != second))[:, None]

    @property
    def description(self) -> str:
        return "expectation propagation"

    def at_mode(
        self, mode: Mode, dispersions: Dispersions, theta: Floats, tol: float
    ) -> CorrectionAtMode:
        return _Run(self, mode, dispersions, theta, float(np.clip(tol, *_TOLERANCES)))

    def factorise(self, site_precisions: Floats, prior_curvature: Floats) -> FactoredSystem | None:
        """Factorise A = Z' diag(τ) Z + P."""
        entries = np.append(self._products * site_precisions, prior_curvature[self._in_prior])
        return self._pattern.factorise([(self._positions, entries)])

    def site_variances(self, inverse: Floats) -> Floats:
        """Give each site's z' A⁻¹ z."""
        return (self._form_weights * self._between_slots(inverse)).sum(axis=0)

    def site_covariances(self, inverse: Floats) -> Floats:
        """Give the covariance of each site's z' v with each of its effects."""
        values = self.sites.values
        found = np.zeros_like(values)
        for (a, b), entries in zip(self._pairs, self._between_slots(inverse), strict=True):
            found[a] += entries * values[b]
            if a != b:
                found[b] += entries * values[a]
        return found

    def on_prior(self, inverse: Floats) -> Floats:
        """Give A⁻¹ as `TraceWeights.on_prior`."""
        weights = np.zeros(self.h.prior_entries.shape[1])
        weights[self._in_prior] = inverse[self._positions[self._n_from_sites :]]
        weights[self.h.size :] *= 2
        return weights

    def on_data(self, inverse: Floats) -> Floats:
        """Give A⁻¹ as `TraceWeights.on_data`."""
        left, right = self.h.layout.entries.coded
        random = (np.minimum(left, right) >= 0) & (np.maximum(left, right) < self.h.q)
        weights = np.zeros(len(left))
        weights[random] = inverse[self._pattern.locate(left[random], right[random])]
        return weights * (1 + (left != right))

    def _between_slots(self, inverse: Floats) -> Floats:
        return inverse[self._positions[: self._n_from_sites]].reshape(len(self._pairs), -1)


class _Run(CorrectionAtMode):
    """The stand-ins at one β and θ. Where they do not settle, the value is NaN."""

    needs_laplace_marginal = True

    def __init__(
        self, owner: Propagation, mode: Mode, dispersions: Dispersions, theta: Floats, tol: float
    ) -> None:
        self._owner = owner
        self._mode = mode
        self._dispersions = dispersions
        self._theta = theta
        self._rows = owner.h.rows.site_rows(owner.sites, mode.coef, dispersions.response)
        self.value = np.nan
        # Laplace's own stand-ins are the start, and the second start if the last run's fail.
        for changes in [owner.last_run, []] if owner.last_run else [[]]:
            laplace = self._begin()
            for factors, (ratio, difference) in zip(self._all_factors, changes, strict=False):
                factors.precision = factors.precision * ratio
                factors.slope = factors.slope + difference
            if self._settle(tol):
                break
        else:
            return
        owner.last_run = [
            (np.divide(new.precision, tau, np.ones_like(tau), where=tau > 0), new.slope - nu)
            for new, (tau, nu) in zip(self._all_factors, laplace, strict=True)
        ]
        owner.cumulant_term = self._cumulant_term()
        log_ratio = sum(factors.log_ratio for factors in self._all_factors)
        logdets = self._logdet, mode.hessian.logdet(whole=False)
        self.value = propagation_correction(log_ratio, self._slopes, self._means, *logdets)
        self.value += owner.cumulant_term

    def partials(self, h_in_theta: Floats, laplace_marginal: Partials | None) -> Partials | None:
        """Take the mean of h's gradient: once the stand-ins have settled, they drop out of it."""
        assert laplace_marginal is not None
        parameters = self._owner.parameters
        gains, data_gradient = self._data_means()
        in_coefficients = data_gradient + self._mode.prior.gradient
        in_coefficients[: self._owner.h.q] = 0.0  # The integral is free of where v's mode is.
        in_theta = h_in_theta.copy()
        if parameters.family.exponential:  # Otherwise φ is among the differenced.
            in_theta[: parameters.n_scale] -= gains[: parameters.n_scale]
        for k in parameters.differenced:
            in_theta[k] += self._differenced(k)
        on_prior = self._owner.on_prior(self._inverse)
        for k, own in enumerate(parameters.spans):
            in_theta[own] = self._in_term(k, in_theta[own], on_prior)
        exact = Partials(in_coefficients, in_theta) + self._owner.cumulant_gradient
        return exact - laplace_marginal

    def moments(self) -> Moments:
        owner = self._owner
        coef = self._mode.coef.copy()
        coef[: owner.h.q] += self._means
        excess = np.zeros_like(coef)
        for k, factors in self._priors.items():
            excess[owner.h.spans[k]] = NodeMoments.of(
                factors.nodes, factors.posterior
            ).log_mean_excess
        covariance = TraceWeights(owner.on_data(self._inverse), owner.on_prior(self._inverse))
        return Moments(coef, covariance, excess, self._data_means().gradient)

    @property
    def _all_factors(self) -> list[Factors]:
        return [self._data, *self._priors.values()]

    def _begin(self) -> list[tuple[Floats, Floats]]:
        """Make the factors, with their expansions at the mode as stand-ins; give τ and ν."""
        slope, curvature = self._rows.sums(self._owner.sites.count)
        self._data = Factors(
            self._rows.gains, np.maximum(curvature, 0.0), slope, self._rows.threads
        )
        priors = self._owner.parameters.priors
        self._priors = {k: self._prior_factors(k) for k, x in enumerate(priors) if not x.is_normal}
        return [(factors.precision, factors.slope) for factors in self._all_factors]

    def _prior_factors(self, k: int) -> Factors:
        span = self._owner.h.spans[k]
        prior = self._mode.prior
        gains = partial(self._scalar_density(k).gains, self._mode.coef[span])
        return Factors(gains, prior.curvature[span], prior.gradient[span], self._rows.threads)

    def _settle(self, tol: float) -> bool:
        """Match the moments of all factors, sweep by sweep; tell whether that converged."""
        share = _FIRST_SHARE
        last_miss = np.inf
        for _ in range(_MOST_SWEEPS):
            if not np.isfinite(miss := self._sweep()):
                return False
            if miss < tol:
                return True
            if miss > last_miss:
                share *= _SHRINKAGE
            last_miss = miss
            for factors in self._all_factors:
                factors.update(share)
        return False

    def _sweep(self) -> float:
        """Solve the normal model of the stand-ins, and tilt each factor; give the total miss."""
        owner = self._owner
        h = owner.h
        columns, values = owner.sites.columns, owner.sites.values
        curvature = self._mode.prior.curvature.copy()
        slopes = self._mode.prior.gradient[: h.q].copy()
        for k, factors in self._priors.items():
            curvature[h.spans[k]] = factors.precision
            slopes[h.spans[k]] = factors.slope
        slopes += np.bincount(columns.ravel(), (values * self._data.slope).ravel(), h.q)
        if (factor := owner.factorise(self._data.precision, curvature)) is None:
            return np.nan
        self._slopes = slopes
        self._means = factor.solve(slopes)
        self._logdet = factor.logdet()
        self._inverse = factor.inverse()
        self._site_variances = owner.site_variances(self._inverse)
        miss = self._data.tilt((values * self._means[columns]).sum(axis=0), self._site_variances)
        variances = owner.on_prior(self._inverse) if self._priors else np.zeros(0)
        for k, factors in self._priors.items():
            miss += factors.tilt(self._means[h.spans[k]], variances[h.spans[k]])
        return miss

    def _cumulant_term(self) -> float:
        """Add up equation (18) over the terms."""
        owner = self._owner
        h = owner.h
        on_prior = owner.on_prior(self._inverse)
        deviations = np.sqrt(np.maximum(self._site_variances, 1e-300))
        covariances = owner.site_covariances(self._inverse) / deviations
        of_data = self._data.cumulants()
        total = 0.0
        for k, (prior, slots) in enumerate(
            zip(owner.parameters.priors, h.layout.slots, strict=True)
        ):
            if len(slots) != prior.width:  # A row of a general Z belongs to no one level.
                continue
            levels = owner.sites.columns[slots.start] - h.spans[k].start
            whitening = _inverse_roots(prior.level_covariances(on_prior[h.prior_places[k]]))
            correlations = np.einsum("iab,bi->ai", whitening[levels], covariances[list(slots)])
            cumulants = of_data
            if k in self._priors:  # A prior's number is the effect itself.
                levels = np.append(levels, np.arange(prior.n_levels))
                correlations = np.append(correlations, np.ones(prior.n_levels))[None]
                of_prior = self._priors[k].cumulants()
                cumulants = {order: np.append(of_data[order], x) for order, x in of_prior.items()}
            for order, values in cumulants.items():
                total += cumulant_correction(order, levels, values, correlations)
        return total

    def _data_means(self) -> DataMeans:
        with_gains = self._owner.parameters.n_scale > 0
        means = self._rows.means(self._data.nodes, self._data.posterior, with_gains)
        return self._owner.h.rows.site_means(means)

    def _differenced(self, k: int) -> float:
        """Give the mean derivative of the data's gain in one of the response's parameters."""
        owner = self._owner
        below, _, above = difference_stencil(owner.parameters, self._theta, k)
        lower, upper = (
            owner.h.rows.site_rows(owner.sites, self._mode.coef, end.response)
            for end in (below, above)
        )
        change = upper.gains(self._data.nodes) - lower.gains(self._data.nodes)
        return mean_total(change, self._data.posterior) / (2 * DIFFERENCE_STEP)

    def _in_term(self, k: int, at_mode: Floats, on_prior: Floats) -> Floats:
        """Give the mean of ∂ log f(v)/∂θ, for one term's parameters."""
        h = self._owner.h
        v = self._mode.coef[h.spans[k]]
        if factors := self._priors.get(k):
            density = self._scalar_density(k)
            mean_penalty = density.mean_penalty(v, factors.nodes, factors.posterior)
            return at_mode + density.mean_gain_in_theta(v, mean_penalty)
        derivatives = self._dispersions.densities[k].theta_derivatives(v + self._means[h.spans[k]])
        weights = on_prior[h.prior_places[k]]
        return np.array([x.value - dot(weights, x.curvature) / 2 for x in derivatives])

    def _scalar_density(self, k: int) -> ScalarDensity:
        density = self._dispersions.densities[k]
        assert isinstance(density, ScalarDensity)
        return density


def _inverse_roots(covariances: Floats) -> Floats:
    """Give for each level a matrix that whitens its effects, from (levels, k, k) covariances."""
    if covariances.shape[1] == 1:
        return covariances**-0.5
    values, vectors = np.linalg.eigh(covariances)
    values = np.maximum(values, 1e-12 * values[:, -1:])
    return (vectors / np.sqrt(values)[:, None, :]).transpose(0, 2, 1)
