"""Solving the moment equations, from the likelihood's estimates."""

from dataclasses import dataclass, replace

import numpy as np

from hglm.errors import ModelError
from hglm.families import Distribution, Multiplicative
from hglm.solver.moments.equations import MomentEquations
from hglm.solver.moments.root import find_root
from hglm.solver.parameters import Key
from hglm.solver.problem import Options, Problem
from hglm.solver.rows import Response
from hglm.solver.search import Optimum
from hglm.solver.solution import Maximum
from hglm.solver.standard_errors import natural_jacobian, standard_errors
from hglm.terms.independent import Independent

# Above this mean credibility a level has so many records that their mean is near normal. The
# likelihood's λ is then unbiased at Pearson's φ, and more precise than a moment.
_THICK = 0.9
# The calibration equation needs records that share a level: at least this share beyond each first.
_LEAST_SHARING = 0.02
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
    variances : dict
        λ by the term's number, for the terms that were calibrated.
    natural, errors : dict
        Those parameters as users know them, and their standard errors if these were asked for.
    """

    response: Response
    variances: dict[int, float]
    natural: dict[Key, float]
    errors: dict[Key, float]
    optimum: Optimum


def estimate_moments(
    problem: Problem, likelihood: Maximum, pearson_ratio: float, options: Options
) -> MomentEstimates:
    """Solve the equations. `pearson_ratio` is a first guess at φ over the likelihood's."""
    family = replace(likelihood.dispersions.response.family, free=False)
    given = [prior.for_family(family) for prior in likelihood.criterion.parameters.priors]
    terms = _terms_to_calibrate(problem, likelihood, pearson_ratio)
    # Two moments of u are all that the equations see, so the conjugate distribution, for which
    # they are exact, stands in for any other.
    priors = [
        replace(prior, distribution=family.conjugate)
        if k in terms and isinstance(prior, Independent) and family.conjugate
        else prior
        for k, prior in enumerate(given)
    ]
    parameters = replace(likelihood.criterion.parameters, family=family, priors=tuple(priors))
    theta = likelihood.theta.copy()
    if problem.family.free:
        theta = np.delete(theta, parameters.n_scale)
    theta[0] += np.log(pearson_ratio)

    equations = MomentEquations(likelihood.criterion.h, parameters, terms)
    if (first := equations.evaluate(theta, likelihood.mode.coef, 1.0)) is None:
        raise ModelError(
            "The dispersions cannot be estimated from moments here. Give scale='likelihood'."
        )
    optimum = find_root(equations, first, options)
    found = parameters.natural(optimum.x)
    natural = {key: x for key, x in found.items() if key.term is None or key.term in terms}
    errors = _errors(equations, optimum) if options.errors else dict.fromkeys(found, np.nan)
    for k, chi_squared in zip(terms, equations.evidence(optimum.point), strict=True):
        key = Key(k, "variance", (0,))
        prior = given[k]
        assert isinstance(prior, Independent) and family.conjugate
        shrunk = natural[key] * (1 - _AIC_PENALTY / max(chi_squared, _AIC_PENALTY))
        natural[key], slope = _translate(shrunk, family.conjugate, prior.distribution)
        errors[key] *= slope if shrunk else np.nan
    return MomentEstimates(
        response=parameters.response(optimum.x),
        variances={k: natural[Key(k, "variance", (0,))] for k in terms},
        natural=natural,
        errors={key: errors[key] for key in natural},
        optimum=optimum,
    )


def _terms_to_calibrate(problem: Problem, likelihood: Maximum, pearson_ratio: float) -> list[int]:
    """List the multiplicative intercepts with one free λ whose levels are thin."""
    if not isinstance(likelihood.dispersions.response.family.conjugate, Multiplicative):
        return []
    h = likelihood.criterion.h
    expected = h.rows.expand(likelihood.mode.coef, likelihood.dispersions.response, "expected")
    volumes = h.diagonal(expected) / pearson_ratio
    parameters = likelihood.criterion.parameters
    chosen = []
    for k, (slots, prior) in enumerate(zip(problem.outline.slots, parameters.priors, strict=True)):
        if not isinstance(prior, Independent) or prior.formula or prior.variance.held is not None:
            continue
        variance = prior.variance.value(likelihood.theta[parameters.spans[k]])
        signal = variance / prior.distribution.kappa * volumes[h.spans[k]]
        thin = np.mean(signal / (1 + signal)) < _THICK
        shared = prior.n_levels <= (1 - _LEAST_SHARING) * problem.n_records
        if thin and shared and slots[0].values is None:
            chosen.append(k)
    return chosen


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
