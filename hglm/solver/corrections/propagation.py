"""Expectation propagation, with a term for the cumulants that it leaves out. Equations (17), (18).

The likelihood of each distinct row of Z, and each prior that is not normal, is a factor in one
number. A normal curve stands in for each, chosen so that it changes neither the mean nor the
variance of that number. The result has the form of Laplace's, with other weights.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import combinations_with_replacement, permutations
from math import factorial
from typing import NamedTuple

import numpy as np

from hglm._typing import Floats, Ints
from hglm.linalg.choice import CHOLESKY, ITERATIVE, analyse
from hglm.linalg.expansion import dot
from hglm.linalg.messages import Messages
from hglm.solver.corrections.base import Correction, CorrectionAtMode, Moments, Partials
from hglm.solver.corrections.factors import Factors
from hglm.solver.corrections.levels import mean_total
from hglm.solver.corrections.rule import NodeMoments
from hglm.solver.h_likelihood import Expanded, HLikelihood, TraceWeights
from hglm.solver.mode import Mode
from hglm.solver.parameters import Dispersions, Parameters
from hglm.solver.rows.sums import DataMeans
from hglm.solver.theta_derivatives import DIFFERENCE_STEP, difference_stencil
from hglm.terms.independent import Independent, ScalarDensity

# A sweep gains about half a digit, so a run that needs more than these will not converge.
_MOST_SWEEPS = 80
# All stand-ins move at once, so a full step would overshoot. One that misses by more than the last
# is followed by shorter ones.
_FIRST_SHARE = 0.85
_SHRINKAGE = 0.7
# Levels that suit messages share few rows, and hardly overshoot. Full steps are taken as long as
# each leaves less than this share of the miss.
_QUICK = 0.1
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


class _Normal(NamedTuple):
    """The normal model of the stand-ins.

    Attributes
    ----------
    means, logdet
        A⁻¹ r, and log det A.
    between_slots : (pairs of slots, sites) array
        A⁻¹ among each site's effects.
    on_prior : array
        A⁻¹ as `TraceWeights.on_prior`.
    inverse : array or None
        All that the factorisation gave of A⁻¹, if there was one.
    """

    means: Floats
    logdet: float
    between_slots: Floats
    on_prior: Floats
    inverse: Floats | None = None


class Propagation(Correction):
    """Both corrections, for rows in memory. Each run starts from the stand-ins of the last.

    Attributes
    ----------
    cumulant_term : float
        Equation (18) at the last mode.
    cumulant_gradient : Partials
        Its gradient. It has no formula, so the search measures it and sets it here.
    messages : Messages or None
        If the search sets these, sweeps pass messages and do not factorise. A run then ends with
        one sweep that does, unless it is `for_gradients`.
    message_error : float
        By what share the messages would move a λ, as the last such sweep showed.
    """

    name = "propagation"
    smooth = False
    changes_variances = True
    replaces_laplace = True

    def __init__(self, h: HLikelihood, parameters: Parameters) -> None:
        self.h = h
        self.parameters = parameters
        self.terms = range(len(parameters.priors))
        self.sites = h.rows.sites(h.layout.slots[-1].stop)
        self.cumulant_term = 0.0
        self.cumulant_gradient = Partials(np.zeros(h.size), np.zeros_like(parameters.start))
        #: How the last run's stand-ins differed from Laplace's: a ratio of τ, a difference of ν.
        self.last_run: list[tuple[Floats, Floats]] = []
        self.messages: Messages | None = None
        self.message_error = 0.0
        self.needs_value = True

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
        return _Run(self, mode, dispersions, theta, tol, mode.hessian.logdet(whole=False))

    def cumulants_near(self, coef: Floats, theta: Floats, tol: float) -> float:
        """Give equation (18) alone, for which v need only be near its mode; NaN if that fails."""
        dispersions = self.parameters.dispersions(theta)
        run = _Run(self, self.h.slope(coef, dispersions), dispersions, theta, tol)
        return self.cumulant_term if np.isfinite(run.value) else np.nan

    @contextmanager
    def for_gradients(self) -> Iterator[None]:
        self.needs_value = False
        try:
            yield
        finally:
            self.needs_value = True

    def start_messages(self, least_work: float) -> bool:
        """Turn to messages, if the terms allow it and a factorisation takes so much for each site.

        Messages take a row's effects as independent but for that row, which a level's slopes and
        linked levels are far from.
        """
        terms = zip(self.parameters.priors, self.h.layout.slots, strict=True)
        if not all(isinstance(prior, Independent) and len(slots) == 1 for prior, slots in terms):
            return False
        if self._pattern.work <= least_work * self.sites.count:
            return False
        self.messages = Messages(self.sites.columns, self.sites.values, self.h.q)
        return True

    def factorised(self, tau: Floats, prior_curvature: Floats, slopes: Floats) -> _Normal | None:
        """Solve with A = Z' diag(τ) Z + P, by factorising it."""
        entries = np.append(self._products * tau, prior_curvature[self._in_prior])
        if (factor := self._pattern.factorise([(self._positions, entries)])) is None:
            return None
        inverse = factor.inverse()
        of_sites, of_prior = np.split(inverse[self._positions], [self._n_from_sites])
        between_slots = of_sites.reshape(len(self._pairs), -1)
        means = factor.solve(slopes)
        return _Normal(means, factor.logdet(), between_slots, self._on_prior(of_prior), inverse)

    def believed(self, tau: Floats, prior_curvature: Floats, slopes: Floats) -> _Normal | None:
        """Give the same by messages."""
        assert self.messages
        if (found := self.messages.solve(tau, prior_curvature[: self.h.q], slopes)) is None:
            return None
        between_slots = np.array([found.covariances[pair] for pair in self._pairs])
        return _Normal(found.means, found.logdet, between_slots, self._on_prior(found.variances))

    def site_variances(self, normal: _Normal) -> Floats:
        """Give each site's z' A⁻¹ z."""
        return (self._form_weights * normal.between_slots).sum(axis=0)

    def site_covariances(self, normal: _Normal) -> Floats:
        """Give the covariance of each site's z' v with each of its effects."""
        values = self.sites.values
        found = np.zeros_like(values)
        for (a, b), entries in zip(self._pairs, normal.between_slots, strict=True):
            found[a] += entries * values[b]
            if a != b:
                found[b] += entries * values[a]
        return found

    def on_data(self, inverse: Floats) -> Floats:
        """Give A⁻¹ as `TraceWeights.on_data`."""
        left, right = self.h.layout.entries.coded
        random = (np.minimum(left, right) >= 0) & (np.maximum(left, right) < self.h.q)
        weights = np.zeros(len(left))
        weights[random] = inverse[self._pattern.locate(left[random], right[random])]
        return weights * (1 + (left != right))

    def _on_prior(self, entries: Floats) -> Floats:
        weights = np.zeros(self.h.prior_entries.shape[1])
        weights[self._in_prior] = entries
        weights[self.h.size :] *= 2
        return weights


class _Run(CorrectionAtMode):
    """The stand-ins at one β and θ. Where they do not settle, the value is NaN."""

    def __init__(
        self,
        owner: Propagation,
        mode: Expanded,
        dispersions: Dispersions,
        theta: Floats,
        tol: float,
        laplace_logdet: float = 0.0,
    ) -> None:
        self._owner = owner
        self._mode = mode
        self._dispersions = dispersions
        self._theta = theta
        self._rows = owner.h.rows.site_rows(owner.sites, mode.coef, dispersions.response)
        self.value = np.nan
        tol = float(np.clip(tol, *_TOLERANCES))
        # Laplace's own stand-ins are the start, and the second start if the last run's fail.
        for changes in [owner.last_run, []] if owner.last_run else [[]]:
            laplace = self._begin()
            for factors, (ratio, difference) in zip(self._all_factors, changes, strict=False):
                factors.precision = factors.precision * ratio
                factors.slope = factors.slope + difference
            if self._settle(tol, 1.0 if owner.messages else _FIRST_SHARE):
                break
        else:
            return
        if owner.messages and owner.needs_value and not self._finish_exactly():
            return
        owner.last_run = [
            (np.divide(new.precision, tau, np.ones_like(tau), where=tau > 0), new.slope - nu)
            for new, (tau, nu) in zip(self._all_factors, laplace, strict=True)
        ]
        owner.cumulant_term = self._cumulant_term()
        log_ratio = sum(factors.log_ratio for factors in self._all_factors)
        logdets = self._normal.logdet, laplace_logdet
        self.value = propagation_correction(log_ratio, self._slopes, self._normal.means, *logdets)
        self.value += owner.cumulant_term

    def partials(self, h_in_theta: Floats, laplace_marginal: Partials | None) -> Partials | None:
        """Take the mean of h's gradient: once the stand-ins have settled, they drop out of it."""
        assert laplace_marginal is not None
        parameters = self._owner.parameters
        means = self._data_means()
        in_coefficients = means.gradient + self._mode.prior.gradient
        in_coefficients[: self._owner.h.q] = 0.0  # The integral is free of where v's mode is.
        in_theta = h_in_theta.copy()
        if parameters.family.exponential:  # Otherwise φ is among the differenced.
            in_theta[: parameters.n_scale] -= means.gains[: parameters.n_scale]
        if parameters.family.has_gaps:
            in_theta[parameters.of_family] = means.in_gaps
        for k in parameters.differenced:
            in_theta[k] += self._differenced(k)
        for k, own in enumerate(parameters.spans):
            in_theta[own] = self._in_term(k, in_theta[own])
        exact = Partials(in_coefficients, in_theta) + self._owner.cumulant_gradient
        return exact - laplace_marginal

    def moments(self) -> Moments:
        owner = self._owner
        coef = self._mode.coef.copy()
        coef[: owner.h.q] += self._normal.means
        excess = np.zeros_like(coef)
        for k, factors in self._priors.items():
            excess[owner.h.spans[k]] = NodeMoments.of(
                factors.nodes, factors.posterior
            ).log_mean_excess
        assert self._normal.inverse is not None
        covariance = TraceWeights(owner.on_data(self._normal.inverse), self._normal.on_prior)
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

    def _settle(self, tol: float, share: float = _FIRST_SHARE) -> bool:
        """Match the moments of all factors, sweep by sweep; tell whether that converged."""
        last_miss = np.inf
        for _ in range(_MOST_SWEEPS):
            if not np.isfinite(miss := self._sweep()):
                return False
            if miss < tol:
                return True
            if miss > _QUICK * last_miss:
                share = min(share, _FIRST_SHARE)
            if miss > last_miss:
                share *= _SHRINKAGE
            last_miss = miss
            for factors in self._all_factors:
                factors.update(share)
        return False

    def _finish_exactly(self) -> bool:
        """Factorise once at the stand-ins that messages found, and measure the messages' error.

        The value is stationary in the stand-ins, so that is enough. The gradient in a log λ has
        ½ Σ P a, for each level's prior precision P and variance a, and the information about it is
        ½ Σ z², for the credibility z = 1 − P a.
        """
        believed = self._normal.on_prior
        if not np.isfinite(self._sweep(exactly=True)):
            return False
        errors = []
        for span in self._owner.h.spans:
            precisions, variances = self._curvature[span], self._normal.on_prior[span]
            information = max(np.square(1 - precisions * variances).sum(), 1.0)
            errors.append(abs(dot(precisions, variances - believed[span])) / information)
        self._owner.message_error = max(errors)
        return True

    def _sweep(self, exactly: bool = False) -> float:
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
        solve = owner.believed if owner.messages and not exactly else owner.factorised
        if (normal := solve(self._data.precision, curvature, slopes)) is None:
            return np.nan
        self._slopes = slopes
        self._curvature = curvature
        self._normal = normal
        self._site_variances = owner.site_variances(normal)
        miss = self._data.tilt((values * normal.means[columns]).sum(axis=0), self._site_variances)
        for k, factors in self._priors.items():
            miss += factors.tilt(normal.means[h.spans[k]], normal.on_prior[h.spans[k]])
        return miss

    def _cumulant_term(self) -> float:
        """Add up equation (18) over the terms."""
        owner = self._owner
        h = owner.h
        on_prior = self._normal.on_prior
        deviations = np.sqrt(np.maximum(self._site_variances, 1e-300))
        covariances = owner.site_covariances(self._normal) / deviations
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

    def _in_term(self, k: int, at_mode: Floats) -> Floats:
        """Give the mean of ∂ log f(v)/∂θ, for one term's parameters."""
        h = self._owner.h
        v = self._mode.coef[h.spans[k]]
        if factors := self._priors.get(k):
            density = self._scalar_density(k)
            mean_penalty = density.mean_penalty(v, factors.nodes, factors.posterior)
            return at_mode + density.mean_gain_in_theta(v, mean_penalty)
        means = v + self._normal.means[h.spans[k]]
        derivatives = self._dispersions.densities[k].theta_derivatives(means)
        weights = self._normal.on_prior[h.prior_places[k]]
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
