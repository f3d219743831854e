"""Solving the moment equations, from the likelihood's estimates."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hglm._typing import Floats
from hglm.errors import ModelError
from hglm.families import Distribution, Family, Multiplicative
from hglm.solver.credibility import expected_part
from hglm.solver.moments.equations import MomentEquations
from hglm.solver.moments.root import find_root
from hglm.solver.parameters import Key
from hglm.solver.problem import Options, Problem
from hglm.solver.rows import Records, Response
from hglm.solver.search import Optimum
from hglm.solver.solution import Maximum
from hglm.solver.standard_errors import natural_jacobian, standard_errors
from hglm.terms.independent import Independent

# Under a heavy tail a moment estimate is noisy, and noise that is charged costs more than a weak
# effect that is missed. So λ is multiplied by 1 − 2/χ², which drops a term where AIC would and
# leaves a well-determined one alone.
_AIC_PENALTY = 2.0


@dataclass(frozen=True)
class MomentEstimates:
    """Dispersions from moments.

    Attributes
    ----------
    response : Response
        φ and its slopes, with the family's own parameter as the likelihood found it.
    typical_volumes : dict
        By the number of each calibrated term, the n of a middling level's z = n λ / (n λ + φ).
    natural, errors : dict
        φ and those terms' λ as users know them, and their standard errors if these were asked for.
    n_limited : int
        How many records' parts in Pearson's equation were limited.
    """

    response: Response
    typical_volumes: dict[int, float]
    natural: dict[Key, float]
    errors: dict[Key, float]
    optimum: Optimum
    n_limited: int


def estimate_moments(likelihood: Maximum, options: Options, with_errors: bool) -> MomentEstimates:
    """Solve the equations."""
    assert options.moments is not None
    family = replace(likelihood.dispersions.response.family, free=False)
    given = [prior.for_family(family) for prior in likelihood.criterion.parameters.priors]
    terms = {k: share for k, share in enumerate(options.moments.calibration) if share}
    # Two moments of u are all that the equations see, so the conjugate distribution, for which
    # they are exact, stands in for any other.
    priors = [
        replace(prior, distribution=family.conjugate)
        if k in terms and isinstance(prior, Independent) and family.conjugate
        else prior
        for k, prior in enumerate(given)
    ]
    parameters = replace(likelihood.criterion.parameters, family=family, priors=tuple(priors))
    theta = np.delete(likelihood.theta, likelihood.criterion.parameters.of_family)
    if 0 < (excess := likelihood.scale_check.excess) < np.inf:
        theta[0] += np.log(excess)

    equations = MomentEquations(likelihood.criterion.h, parameters, terms, _mean_volume(likelihood))
    if (first := equations.evaluate(theta, likelihood.mode.coef, 1.0)) is None:
        raise ModelError(
            "The dispersions cannot be estimated from moments here. Give scale='likelihood'."
        )
    optimum = find_root(equations, first, options)
    found = parameters.natural(optimum.x)
    natural = {key: x for key, x in found.items() if key.term is None or key.term in terms}
    errors = _errors(equations, optimum) if with_errors else dict.fromkeys(found, np.nan)
    for k, chi_squared in zip(terms, equations.evidence(optimum.point), strict=True):
        key = Key(k, "variance", (0,))
        prior = given[k]
        assert isinstance(prior, Independent) and family.conjugate
        shrunk = natural[key] * (1 - terms[k] * _AIC_PENALTY / max(chi_squared, _AIC_PENALTY))
        natural[key], slope = _translate(shrunk, family.conjugate, prior.distribution)
        errors[key] *= slope if shrunk else np.nan
    return MomentEstimates(
        response=parameters.response(optimum.x),
        typical_volumes={k: _typical_volume(likelihood, k) for k in terms},
        natural=natural,
        errors={key: errors[key] for key in natural},
        optimum=optimum,
        n_limited=equations.count_limited(optimum.point),
    )


def can_calibrate(problem: Problem, k: int) -> bool:
    """Tell whether the k-th term is an intercept with one free λ, whose effects multiply."""
    prior = problem.priors[k]
    return (
        isinstance(problem.family.conjugate, Multiplicative)
        and isinstance(prior, Independent)
        and not prior.formula
        and prior.variance.held is None
        and problem.outline.slots[k][0].values is None
    )


def mean_credibility(likelihood: Maximum, k: int, scale_ratio: float) -> float:
    """Give such a term's mean z, at the likelihood's λ and a multiple of its φ."""
    solution = likelihood.solution
    variance = solution.terms[k].distribution.covariance[0, 0]
    odds = _level_volumes(likelihood, k) * variance / (scale_ratio * solution.scale)
    return float(np.mean(odds / (1 + odds)))


def _level_volumes(likelihood: Maximum, k: int) -> Floats:
    """Give the n of each level's z = n λ / (n λ + φ)."""
    solution = likelihood.solution
    conjugate = solution.family.conjugate
    prior = likelihood.criterion.parameters.priors[k]
    assert isinstance(conjugate, Multiplicative) and isinstance(prior, Independent)
    term = solution.terms[k]
    expected = expected_part(conjugate.power, term.scores, term.weights)
    return expected * solution.scale / prior.distribution.kappa


def _typical_volume(likelihood: Maximum, k: int) -> float:
    volumes = _level_volumes(likelihood, k)
    return float(np.median(volumes[volumes > 0]))


def _mean_volume(likelihood: Maximum) -> float:
    """Give the mean of `LeftOut.volume`."""
    rows = likelihood.criterion.h.rows
    response = likelihood.dispersions.response
    summand = partial(_volume_sum, response.family)
    (total,) = rows.sum_over_records(summand, response, [likelihood.mode.coef], [])
    return float(total / rows.n_records)


def _volume_sum(family: Family, records: Records) -> Floats:
    curvature = family.expected_curvature(records.products[0] + records.offset)
    return np.array([(records.relative_weights * curvature).sum()])


def _errors(equations: MomentEquations, optimum: Optimum) -> dict[Key, float]:
    """Give sandwich standard errors for φ and the calibrated λ."""
    n_scale = equations.parameters.n_scale
    errors = standard_errors(equations, optimum, known=n_scale)
    for k, ratio in zip(equations.calibrated, equations.excess_noise(optimum.point), strict=True):
        # Few levels understate their own scatter, so the information sets a floor.
        errors[Key(k, "variance", (0,))] *= max(ratio, 1.0) ** 0.5
    slopes = natural_jacobian(equations.parameters, optimum.x)[:n_scale, :n_scale]
    covariance = slopes @ equations.scale_covariance(optimum.point) @ slopes.T
    return errors | dict(zip(errors, np.sqrt(covariance.diagonal()).tolist(), strict=False))


def _translate(variance: float, source: Distribution, target: Distribution) -> tuple[float, float]:
    """Give the λ at which u varies as much under another distribution, and its derivative."""
    from scipy.optimize import brentq

    def translated(value: float) -> float:
        # An inverse gamma has no variance from λ = 1 on; its translation stays finite.
        wanted = max(source.concentration(value), 0.01)
        return float(np.exp(brentq(lambda x: target.concentration(np.exp(x)) - wanted, -40, 9)))

    if source == target:
        return variance, 1.0
    if variance < 1e-6:  # Here u − 1 is v, whose variance is λ / κ.
        return variance * target.kappa, target.kappa
    value = translated(variance)
    return value, (translated(1.001 * variance) - value) / (0.001 * variance)
