"""What the solver returns."""

from dataclasses import dataclass, replace

import numpy as np

from hglm._typing import Bools, Floats
from hglm.families import Family
from hglm.solver.criterion import Criterion
from hglm.solver.expansion import dot
from hglm.solver.hessian import Hessian
from hglm.solver.likelihood import Dispersions, Mode
from hglm.solver.optimise import Optimum
from hglm.solver.parameters import Key
from hglm.solver.priors import Dispersion
from hglm.solver.separation import separated_coefficients, term_separates
from hglm.solver.vector_prior import Unstructured

# The log of a variance over its sampling variance.
_RUNAWAY = 20.0


@dataclass(frozen=True)
class Maximum:
    """Where a search ended, with the final mode and the distributions there."""

    criterion: Criterion
    optimum: Optimum
    mode: Mode
    at: Dispersions

    @property
    def theta(self) -> Floats:
        """The dispersion parameters."""
        return self.optimum.x[self.criterion.n_outer :]


@dataclass(frozen=True)
class ScaleCheck:
    """Pearson's estimate of φ, given the effects, set against the likelihood's.

    Attributes
    ----------
    pearson : float
        X² / (n − effective degrees of freedom).
    excess : float
        The lesser of that estimate and an efficiently weighted one, over the likelihood's φ.
    misfit : bool
        Whether the likelihood's φ understates the variance, materially and beyond chance.
    """

    pearson: float
    excess: float
    misfit: bool


@dataclass(frozen=True)
class Balance:
    """Weighted totals of the response and of the credibility predictions.

    Attributes
    ----------
    factor : float
        The loading that makes them equal, if it was asked for; NaN if none does.
    """

    actual: float
    fitted: float
    factor: float = 1.0


@dataclass(frozen=True)
class TermSolution:
    """A fitted term with k effects for each of q levels.

    Attributes
    ----------
    modes, errors : (k, q) arrays
        The effects, and their standard errors from the diagonal of H⁻¹.
    scores, weights : (q,) arrays
        The data's gradient and curvature in each level's first effect.
    volumes : (q,) array
        The sum of the rows' weights in each level, where that effect is an intercept.
    absorbed : bool
        Whether the fixed effects leave these effects nothing to explain.
    separates : bool
        Whether they are so large that they fit binomial rows all or nothing.
    """

    dispersion: Dispersion
    modes: Floats
    errors: Floats
    scores: Floats
    weights: Floats
    volumes: Floats
    absorbed: bool
    separates: bool


@dataclass(frozen=True)
class Solution:
    """A fit, in the units of its problem.

    Attributes
    ----------
    beta, covariance : (p,) and (p, p) arrays
        NaN for aliased columns.
    separated : (p,) bool array
        The coefficients that have no finite estimate.
    conditional, h, marginal, restricted : float
        log f(y | v), h, p_v and p_βv.
    deviance : float
        The weighted deviance given v, not divided by φ.
    effective_df : float
        The sum of the rows' leverages.
    n_parameters : pair of int
        How many parameters were estimated for the response's distribution, and for the terms'.
    natural, errors : dict
        Those parameters as users know them, and their standard errors if these were asked for.
    accurate : bool
        False if quadrature could not reach its accuracy.
    scale_check, balance
        Present if `Options.checks` asked for them. The first concerns the fit by likelihood.
    likelihood_scale : float or None
        Where the dispersions are from moments, the φ that the likelihood gave.
    """

    family: Family
    beta: Floats
    covariance: Floats
    separated: Bools
    scale: float
    terms: tuple[TermSolution, ...]
    conditional: float
    h: float
    marginal: float
    restricted: float
    deviance: float
    effective_df: float
    n_parameters: tuple[int, int]
    integration: str
    converged: bool
    iterations: int
    decrement: float
    beaten: bool
    natural: dict[Key, float]
    errors: dict[Key, float] | None
    shape_on_bound: bool
    accurate: bool
    hessian: Hessian
    aliases: Floats | None
    scale_check: ScaleCheck | None = None
    balance: Balance | None = None
    likelihood_scale: float | None = None


def collect(maximum: Maximum, errors: dict[Key, float] | None, by_moments: bool) -> Solution:
    """Read the estimates off the final mode."""
    criterion, optimum, mode, at = maximum.criterion, maximum.optimum, maximum.mode, maximum.at
    h, parameters, layout = criterion.h, criterion.parameters, criterion.h.layout
    theta, kept = maximum.theta, layout.kept
    values = criterion.values(mode, at)
    observed = h.diagonal(mode.data)
    if by_moments and parameters.vanished(theta):
        # A quasi-likelihood GLM takes the expected information, which large responses cannot move.
        expected = h.rows.expand(mode.coef, at.response, "expected")
        if factor := h.factorise(expected, mode.prior):
            mode = replace(mode, data=expected, factor=factor)
    on_data, on_prior = h.trace_weights(mode.factor.inverse(), whole=True)
    value = mode.data.value + mode.prior.value
    volumes = h.rows.volumes(at.response) if h.q else observed

    terms = []
    for prior, density, own, span, place in zip(
        parameters.priors, at.densities, parameters.spans, h.spans, h.places, strict=True
    ):
        dispersion, k = prior.describe(theta[own]), prior.width
        modes, entries = mode.coef[span].reshape(k, -1), on_prior[place]
        variances = entries[: prior.size].reshape(k, -1)
        if isinstance(prior, Unstructured):
            (a, b), basis = np.tril_indices(k, -1), prior.basis
            doubled = entries[prior.size :].reshape(len(a), -1)
            modes = basis @ modes
            variances = basis**2 @ variances + (basis[:, a] * basis[:, b]) @ doubled
        live = dispersion.present[:, None]
        if not live.any():  # The effects are gone, and so is their density.
            value -= density.expand(mode.coef[span]).value
        elif isinstance(prior, Unstructured):  # h has the density of the user's effects.
            value -= prior.n_levels * np.linalg.slogdet(prior.basis)[1]
        first = slice(span.start, span.start + prior.n_levels)
        spreads = np.sqrt(np.maximum(variances, 0.0))
        terms.append(
            TermSolution(
                dispersion,
                np.where(live, modes, 0.0),
                np.where(live, spreads, 0.0),
                mode.data.gradient[first],
                observed[first],
                volumes[first],
                _absorbed(entries, mode.prior.curvature[place], observed[span]),
                term_separates(h, mode, at.response, span),
            )
        )

    beta = np.full(len(kept), np.nan)
    covariance = np.full((len(kept), len(kept)), np.nan)
    separated = np.zeros(len(kept), dtype=bool)
    if kept.any():
        spread = mode.factor.trailing_inverse @ layout.basis.T
        beta[kept] = layout.basis @ mode.coef[h.q :]
        covariance[np.ix_(kept, kept)] = spread.T @ spread
        separated[kept] = separated_coefficients(h, mode)

    normaliser = h.rows.normaliser(at.response).value
    exact = normaliser - h.rows.normaliser(at.response, criterion.quasi).value
    scale = float(np.exp(at.response.log_scale))
    shape = parameters.n_scale
    # Under separation a variance may grow without end, and then there is no maximum.
    huge = any(term.dispersion.covariance.max() > 1e6 for term in terms)
    runaway = separated.any() and huge and (theta[parameters.variances] > _RUNAWAY).any()
    return Solution(
        family=at.response.family,
        beta=beta,
        covariance=covariance,
        separated=separated,
        scale=scale,
        terms=tuple(terms),
        conditional=float(mode.data.value + normaliser),
        h=float(value + normaliser),
        marginal=float(values.marginal + exact),
        restricted=float(values.restricted + exact + np.linalg.slogdet(layout.basis)[1]),
        deviance=-2 * scale * mode.data.value,
        effective_df=dot(on_data, mode.data.curvature),
        n_parameters=(parameters.n_response, len(theta) - parameters.n_response),
        integration=criterion.integration,
        converged=optimum.converged and not runaway,
        iterations=optimum.iterations,
        decrement=optimum.decrement,
        beaten=optimum.beaten,
        natural=parameters.natural(theta),
        errors=errors,
        shape_on_bound=parameters.family.free and theta[shape] in parameters.box[shape, 1:],
        accurate=criterion.quadrature is None or criterion.quadrature.accurate,
        hessian=_hessian(criterion, mode),
        aliases=layout.aliases,
    )


def _hessian(criterion: Criterion, mode: Mode) -> Hessian:
    h, blocks = criterion.h, []
    for prior in criterion.parameters.priors:
        own = prior.basis if isinstance(prior, Unstructured) else np.ones((1, 1))
        blocks.append((own, prior.n_levels))
    parts = (*h.layout.entries, mode.data.curvature), (*h.prior_entries, mode.prior.curvature)
    return Hessian(
        parts, (*blocks, (np.eye(len(h.layout.kept))[:, h.layout.kept] @ h.layout.basis, 1))
    )


def _absorbed(inverse: Floats, curvature: Floats, weights: Floats) -> bool:
    """Compare a term's degrees of freedom with those it would take by itself."""
    alone = float((weights / (weights + curvature[: len(weights)])).sum())
    return alone > 1e-3 and len(weights) - dot(inverse, curvature) < 1e-7 * alone
