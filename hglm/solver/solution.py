"""What the solver returns."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hglm._typing import Bools, Floats
from hglm.families import Family
from hglm.linalg.expansion import dot
from hglm.solver.adjusted_profiles import Profile
from hglm.solver.criterion import Criterion
from hglm.solver.h_likelihood import HLikelihood, TraceWeights, h_likelihood
from hglm.solver.hessian import Hessian
from hglm.solver.local import LocalProfiles
from hglm.solver.mode import Mode
from hglm.solver.moments.checks import ScaleCheck, check_scale
from hglm.solver.parameters import Dispersions, Key
from hglm.solver.search import Optimum
from hglm.solver.separation import separated_coefficients, term_separates
from hglm.solver.working import WorkingModel, WorkingTerm
from hglm.terms.independent import Independent
from hglm.terms.prior import FittedDistribution
from hglm.terms.slopes import Unstructured

# Under separation a variance may grow without end. It has, once it is this large, and e²⁰ times
# its sampling variance.
_RUNAWAY_VARIANCE = 1e6
_RUNAWAY_THETA = 20.0
# A term is absorbed if it would take some degrees of freedom alone, more than a λ at its floor
# does, but takes a share of them that only rounding and β's weak prior explain.
_SOME_DF = 1e-3
_NO_SHARE = 1e-7
# The likelihood is flat this near the least log φ, so a search may stop short of it.
_NEAR_LEAST_SCALE = 5.0
# What an iterated correction may leave in the end: a thousandth of a standard error.
_FINAL_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Maximum:
    """Where a search ended, with the final mode and the distributions there.

    `shape_distance` is how far β was then moved to make curves monotone, in standard errors.
    """

    criterion: Criterion
    optimum: Optimum
    mode: Mode
    dispersions: Dispersions
    shape_distance: float = 0.0

    @property
    def theta(self) -> Floats:
        """The dispersion parameters."""
        return self.optimum.x[self.criterion.n_beta :]

    @cached_property
    def local(self) -> LocalProfiles:
        """p_v and p_βv."""
        return self.criterion.likelihoods(self.theta, self.dispersions, self.mode, _FINAL_TOLERANCE)

    @cached_property
    def solution(self) -> "Solution":
        """The estimates."""
        return collect(self)

    @cached_property
    def scale_check(self) -> ScaleCheck:
        """Pearson's estimate of φ, set against the likelihood's."""
        return check_scale(self)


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
class Posterior:
    """The normal distribution that stands for each level's k effects, given the data.

    Attributes
    ----------
    means : (k, q) array
    covariances : (k, k, q) array
        Those of predictions. They add up over a row's terms, so an intercept's also holds its
        covariance with coarser terms. Under a log link it holds the slopes' variance too, if it
        can.
    errors : (k, q) array
        Each effect's own standard deviation, allowing for the uncertainty in β.
    """

    means: Floats
    covariances: Floats
    errors: Floats


@dataclass(frozen=True)
class Sampling:
    """What tests of β need in a small design.

    Attributes
    ----------
    noise : (k, p, p) array
        Independent parts of the error in β's estimated covariance, each of one standard deviation.
    unweighted : (p, p) array
        (X' X)⁻¹; with clusters, the model's covariance. Tests of type II are orthogonal under it.
    adjusted : (p, p) array or None
        Kenward and Roger's covariance, if the method is theirs.
    """

    noise: Floats
    unweighted: Floats
    adjusted: Floats | None = None

    def of_first(self, p: int) -> "Sampling":
        """Keep the first p coefficients, without those of a second predictor."""
        return replace(self, noise=self.noise[:, :p, :p], unweighted=self.unweighted[:p, :p])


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
    posterior : Posterior or None
        Present where the modes would mislead.
    """

    distribution: FittedDistribution
    modes: Floats
    errors: Floats
    scores: Floats
    weights: Floats
    volumes: Floats
    absorbed: bool
    separates: bool
    posterior: Posterior | None = None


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
        log f(y | v), h, p_v and p_βv. With smooths the third is p_sv.
    penalty : (p,) array or None
        The precision of the penalty on each fixed column, if there are smooths.
    shape_distance : float
        As in `Maximum`.
    deviance : float
        The weighted deviance given v, not divided by φ; if the family has none, −2 log f(y | v).
    effective_df : float
        The sum of the rows' leverages.
    fixed_df : float
        β's part of that.
    n_parameters : pair of int
        How many parameters were estimated for the response's distribution, and for the terms' and
        the smooths'.
    natural, errors : dict
        Those parameters as users know them, and their standard errors if these were asked for.
    accurate : bool
        False if quadrature could not reach its accuracy.
    integration : str
        How the effects were integrated out, in words.
    mean_zeta : float
        The mean of a second predictor's fixed part.
    likelihood_error : float or None
        The Monte Carlo error of p_v and p_βv, if the solver was iterative.
    cov_type : {"conditional", "marginal"}
        Whether `covariance` allows for θ.
    n_clusters, assumed_covariance, effective_clusters
        If `covariance` is cluster-robust: the number of clusters, the covariance that the model
        gave, and `Sandwich.effective_clusters`.
    joint_covariance : array or None
        If it is marginal or robust, that of β and the family's own parameters; zeros for an alias.
    sampling : Sampling or None
        Present if `Outputs.sampling` asked for it.
    balance : Balance or None
        Present if `Outputs.checks` asked for it.
    pearson_scale : float
        Pearson's estimate of φ, if it was computed.
    likelihood_scale : float or None
        Where the dispersions are from moments, the φ that the likelihood gave.
    n_limited : int
        How many rows' parts in Pearson's equation were limited: see `moments.equations`.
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
    fixed_df: float
    penalty: Floats | None
    shape_distance: float
    n_parameters: tuple[int, int]
    integration: str
    converged: bool
    iterations: int
    decrement: float
    beaten: bool
    natural: dict[Key, float]
    errors: dict[Key, float] | None
    scale_on_bound: bool
    shape_on_bound: bool
    accurate: bool
    working: WorkingModel
    aliases: Floats | None
    likelihood_error: float | None
    cov_type: str = "conditional"
    n_clusters: int = 0
    assumed_covariance: Floats | None = None
    effective_clusters: Floats | None = None
    joint_covariance: Floats | None = None
    pearson_scale: float = np.nan
    n_limited: int = 0
    balance: Balance | None = None
    likelihood_scale: float | None = None
    mean_zeta: float = 0.0
    sampling: Sampling | None = None


def collect(maximum: Maximum, by_moments: bool = False) -> Solution:
    """Read the estimates off the final mode."""
    criterion = maximum.criterion
    h = criterion.h
    parameters = criterion.parameters
    layout = h.layout
    theta = maximum.theta
    response = maximum.dispersions.response
    likelihoods = maximum.local
    mode = maximum.mode
    if by_moments and parameters.vanished(theta):
        # A quasi-likelihood GLM takes the expected information, which large responses cannot move.
        expected = h.rows.expand(mode.coef, response, "expected")
        if hessian := h.factorise(expected, mode.prior):
            mode = replace(mode, data=expected, hessian=hessian)
    inverse = h.trace_weights(mode.hessian)
    terms = _terms(maximum, inverse)
    beta, covariance, separated = _fixed_effects(h, mode)

    normaliser = h.rows.normaliser(response)
    scale = float(np.exp(response.log_scale))
    runaway = (
        separated.any()
        and any(term.distribution.covariance.max() > _RUNAWAY_VARIANCE for term in terms)
        and (theta[parameters.variances] > _RUNAWAY_THETA).any()
    )
    # A flat prior on the solver's β is one on the user's, but for the volume of the basis.
    change = layout.basis[np.ix_(layout.rebased, layout.rebased)]
    restricted = float(likelihoods.restricted + np.linalg.slogdet(change)[1])
    if layout.in_second.any() and h.factorise(mode.data, mode.prior) is None:
        restricted = np.nan  # The mode's H was stiffened, so h has no integral over β.
    n_smoothness = len(parameters.penalty.variances) if parameters.penalty else 0
    return Solution(
        family=response.family,
        beta=beta,
        covariance=covariance,
        separated=separated,
        scale=scale,
        terms=terms,
        conditional=float(mode.data.value + normaliser.value),
        h=float(h_likelihood(mode, normaliser) + _to_users_h(maximum)),
        marginal=float(likelihoods.value(Profile.OVER_SMOOTHS)),
        restricted=restricted,
        deviance=-2 * mode.data.value * (scale if response.family.has_deviance else 1.0),
        effective_df=dot(inverse.on_data, mode.data.curvature),
        fixed_df=h.size
        - h.q
        - dot(inverse.on_prior[h.penalised], mode.prior.curvature[h.penalised]),
        penalty=_penalty(maximum),
        shape_distance=maximum.shape_distance,
        n_parameters=(parameters.n_response, len(theta) - parameters.n_response + n_smoothness),
        integration=criterion.correction.description,
        converged=maximum.optimum.converged and not runaway,
        iterations=maximum.optimum.iterations,
        decrement=maximum.optimum.decrement,
        beaten=maximum.optimum.beaten,
        natural=parameters.natural(theta),
        errors=None,
        scale_on_bound=response.log_scale <= parameters.least_log_scale + _NEAR_LEAST_SCALE,
        shape_on_bound=parameters.family_on_bound(theta),
        accurate=criterion.correction.accurate,
        working=_working_model(maximum, mode),
        aliases=layout.aliases,
        mean_zeta=_mean_zeta(h, mode),
        likelihood_error=None if h.exact else maximum.mode.hessian.logdet_error / 2,
    )


def _terms(maximum: Maximum, inverse: TraceWeights) -> tuple[TermSolution, ...]:
    h = maximum.criterion.h
    if not h.q:
        return ()
    mode = maximum.mode
    response = maximum.dispersions.response
    weights = h.diagonal(mode.data)
    volumes = h.rows.volumes(mode.coef, response)
    terms = []
    priors = maximum.criterion.parameters.by_term(maximum.theta)
    for (prior, theta), span, places in zip(priors, h.spans, h.prior_places, strict=True):
        distribution = prior.describe(theta)
        present = distribution.present[:, None]
        modes = prior.to_user_effects @ mode.coef[span].reshape(prior.width, -1)
        covariances = prior.to_user_covariances(prior.level_covariances(inverse.on_prior[places]))
        variances = np.einsum("aaj->aj", covariances)
        first_effects = slice(span.start, span.start + prior.n_levels)
        term = TermSolution(
            distribution=distribution,
            modes=np.where(present, modes, 0.0),
            errors=np.where(present, np.sqrt(np.maximum(variances, 0.0)), 0.0),
            scores=mode.data.gradient[first_effects],
            weights=weights[first_effects],
            volumes=volumes[first_effects],
            absorbed=_absorbed(
                inverse.on_prior[places], mode.prior.curvature[places], weights[span]
            ),
            separates=term_separates(h, mode, response, span),
        )
        terms.append(term)
    return tuple(terms)


def _fixed_effects(h: HLikelihood, mode: Mode) -> tuple[Floats, Floats, Bools]:
    """Give β, its covariance and which of it is separated, over all the user's columns."""
    kept = h.layout.kept
    beta = h.layout.known_beta.copy()
    present = kept | np.isfinite(beta)
    covariance = np.where(np.outer(present, present), 0.0, np.nan)
    separated = np.zeros(len(kept), dtype=bool)
    if kept.any():
        root = mode.hessian.schur_root_inverse.copy()
        root[:, h.layout.rebased] = root @ h.layout.basis[h.layout.rebased].T
        beta[kept] = h.layout.basis @ mode.coef[h.q :]
        covariance[np.ix_(kept, kept)] = root.T @ root
        separated[kept] = separated_coefficients(h, mode)
    return beta, covariance, separated


def _mean_zeta(h: HLikelihood, mode: Mode) -> float:
    if not (second := h.layout.in_second[h.q :]).any():
        return 0.0
    sums, n_rows = h.rows.column_sums()
    return float(sums[h.q :][second] @ mode.coef[h.q :][second] / n_rows)


def _penalty(maximum: Maximum) -> Floats | None:
    if (density := maximum.dispersions.penalty) is None:
        return None
    layout = maximum.criterion.h.layout
    precision = np.zeros(len(layout.kept))
    precision[np.flatnonzero(layout.kept)[layout.penalised]] = density.precision
    return precision


def _to_users_h(maximum: Maximum) -> float:
    """Give what turns the solver's h into that of the user's effects."""
    criterion = maximum.criterion
    # A straight curve has no density, so a penalty counts without its constant.
    change = -penalty.constant if (penalty := maximum.dispersions.penalty) else 0.0
    priors = criterion.parameters.by_term(maximum.theta)
    terms = zip(priors, maximum.dispersions.densities, criterion.h.spans, strict=True)
    for (prior, theta), density, span in terms:
        if prior.describe(theta).present.any():
            change -= prior.n_levels * np.linalg.slogdet(prior.to_user_effects)[1]
        else:  # The effects are gone, and so is their density.
            change -= density.expand(maximum.mode.coef[span]).value
    return change


def _working_model(maximum: Maximum, mode: Mode) -> WorkingModel:
    h = maximum.criterion.h
    terms = {}
    for k, (prior, theta) in enumerate(maximum.criterion.parameters.by_term(maximum.theta)):
        if isinstance(prior, Independent) and not prior.formula:
            covariance = np.array([[prior.variance.value(theta) / prior.distribution.kappa]])
        elif isinstance(prior, Unstructured):
            covariance = prior.describe(theta).covariance
        else:
            continue
        terms[k] = WorkingTerm(h.spans[k], h.prior_places[k], covariance)
    hessian = _hessian(maximum.criterion, mode)
    return WorkingModel(hessian, mode.coef, mode.data.gradient, mode.gradient[h.q :], terms)


def _hessian(criterion: Criterion, mode: Mode) -> Hessian:
    h = criterion.h
    layout = h.layout
    data_part = layout.entries.left, layout.entries.right, mode.data.curvature
    prior_part = h.prior_entries[0], h.prior_entries[1], mode.prior.curvature
    bases = [(prior.to_user_effects, prior.n_levels) for prior in criterion.parameters.priors]
    to_user_beta = np.zeros((len(layout.kept), len(layout.basis)))
    to_user_beta[layout.kept] = layout.basis
    return Hessian((data_part, prior_part), (*bases, (to_user_beta, 1)))


def _absorbed(inverse: Floats, curvature: Floats, weights: Floats) -> bool:
    """Compare a term's degrees of freedom with those it would take by itself."""
    alone = float((weights / (weights + curvature[: len(weights)])).sum())
    return alone > _SOME_DF and len(weights) - dot(inverse, curvature) < _NO_SHARE * alone
