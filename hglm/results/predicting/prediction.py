"""Predictions from a design and estimates."""

from dataclasses import replace
from typing import Any

import numpy as np

from hglm._typing import Bools, Floats
from hglm.errors import ModelError
from hglm.estimates import Estimates, FittedTerm
from hglm.families import Multiplicative, Normal, choose
from hglm.families.binomial import Binomial
from hglm.families.ordinal import Ordinal
from hglm.formula import Design, GroupRows
from hglm.results.predicting.population import population_mean

EFFECTS = ("credibility", "mode", "population", "fixed")


def predict_mean(estimates: Estimates, design: Design, effects: str) -> Floats:
    """Give each row's expected response, loaded, and over its exposure where it has one."""
    mean = predict_conditional(estimates, design, effects)
    return (
        mean * (1 - predict_second(estimates, design, effects))
        if design.spec.has_zero_part
        else mean
    )


def predict_second(estimates: Estimates, design: Design, effects: str) -> Floats:
    """Give the chance of the zero part, or the dispersion that a second predictor gives."""
    assert estimates.second is not None
    assert design.second is not None
    return predict_mean(estimates.second, design.second, effects)


def predict_dispersion(estimates: Estimates, design: Design, effects: str) -> Floats:
    """Give each row's φ or, for a family that has one, its α."""
    if estimates.second is not None and not design.spec.has_zero_part:
        return predict_second(estimates, design, effects)
    alpha = estimates.family.parameters.get("alpha")
    return np.full(
        design.fixed.n_rows, dispersion_at(estimates, design, "scale") if alpha is None else alpha
    )


def predict_conditional(estimates: Estimates, design: Design, effects: str) -> Floats:
    """Give the expected response of a row that no zero part makes zero."""
    if isinstance(family := estimates.family, Ordinal):
        return family.scores[0] + np.diff(family.scores) @ exceedances(estimates, design, effects)
    rate = _predict_mu(estimates, design, effects)
    if estimates.family.truncated:
        rate = _without_zeros(estimates, design, rate, _variance_of_eta(estimates, design, effects))
    return rate if design.exposure is None else rate * design.exposure


def exceedances(estimates: Estimates, design: Design, effects: str) -> Floats:
    """Give the chance that an ordinal response is above each cut, as that of a binary one."""
    family = estimates.family
    assert isinstance(family, Ordinal)
    binary = replace(estimates, family=Binomial(family.link.exceeding))
    return np.array([_predict_mu(binary, shifted(design, -cut), effects) for cut in family.cuts])


def shifted(design: Design, shift: Floats | float) -> Design:
    """Move every row's η."""
    offset = np.zeros(design.fixed.n_rows) if design.offset is None else design.offset
    return replace(design, offset=offset + shift)


def _without_zeros(estimates: Estimates, design: Design, mean: Floats, variance: Floats) -> Floats:
    """Give the rate of truncated counts, whose μ is lognormal with this mean."""
    family = estimates.family
    size = (
        np.ones(len(mean))
        if design.exposure is None
        else np.where(design.exposure > 0, design.exposure, 1.0)
    )
    eta = np.log(np.maximum(mean, 1e-300)) - variance / 2
    if family.exposure_is_offset:
        return family.mean(eta + np.log(size), variance, np.ones(len(mean))) / size
    return family.mean(eta, variance, size)


def _variance_of_eta(estimates: Estimates, design: Design, effects: str) -> Floats:
    """Give the variance of η that a kind of prediction averages over."""
    variance = np.zeros(design.fixed.n_rows)
    for term, rows in zip(estimates.terms, design.groups, strict=True):
        if effects == "population" and not term.kind.is_curve:
            variance += prior_variance(estimates, design, term, rows)
        elif effects in ("credibility", "population") and term.posterior:
            variance += posterior_moments(term, rows)[1]
            if rows.codes.ndim == 1 and not term.kind.is_curve:
                variance += unseen_variance(estimates, design, term, rows) * (rows.codes < 0)
    return variance


def _predict_mu(estimates: Estimates, design: Design, effects: str) -> Floats:
    """Give the inverse link of η, averaged as `effects` says, and loaded."""
    eta = fixed_part(estimates, design)
    with np.errstate(over="ignore"):
        if choose("kind of effects", effects, EFFECTS) == "population":
            mean = _population(estimates, design, eta)
        elif effects == "credibility":
            mean = credibility_mean(estimates, design, eta)
        elif effects == "mode":
            mean = estimates.family.link.inverse(eta + random_part(estimates, design, False))
        else:
            mean = estimates.family.link.inverse(eta)
    if effects == "population" and np.isposinf(mean).any():
        raise ModelError(
            "The mean over these effects is infinite. Their dispersion is too large for "
            "effects='population'."
        )
    return estimates.loaded(mean)


def predict_linear(estimates: Estimates, design: Design, effects: str) -> Floats:
    """Give the link of the mean of μ; under another link than log, of that per unit of exposure."""
    if effects in ("mode", "fixed") and estimates.loading.factor == 1:
        # Directly, as a probability that rounds to one has lost its η.
        eta = fixed_part(estimates, design)
        eta = eta + random_part(estimates, design, False) if effects == "mode" else eta
    else:
        rate = _predict_mu(estimates, design, effects)
        eta = estimates.family.link(rate)
    return with_log_exposure(estimates, design, eta)


def with_log_exposure(estimates: Estimates, design: Design, eta: Floats) -> Floats:
    """Add the exposure to η, where the link lets it be added."""
    if design.exposure is None or estimates.family.link.name != "log":
        return eta
    with np.errstate(divide="ignore"):
        return eta + np.log(design.exposure)


def credibility_mean(estimates: Estimates, design: Design, eta: Floats) -> Floats:
    """Give each row's posterior mean, unloaded and for one unit of exposure, from its Xβ."""
    link = estimates.family.link
    if not any(term.posterior for term in estimates.terms):
        return link.inverse(eta + random_part(estimates, design, credibility=True))
    variance = np.zeros(len(eta))
    unseen: list[tuple[FittedTerm, Bools]] = []
    for term, rows in zip(estimates.terms, design.groups, strict=True):
        own_mean, own_variance = posterior_moments(term, rows)
        eta = eta + own_mean
        variance += own_variance
        if rows.codes.ndim > 1 or term.kind.is_curve or not (new := rows.codes < 0).any():
            continue
        if isinstance(term.distribution, Normal):
            term.check_level(link)
            variance += unseen_variance(estimates, design, term, rows) * new
        else:
            unseen.append((term, new))
    if not unseen:
        return link.mean_of_normal(eta, variance)

    # Other priors are averaged over for each combination of unseen terms in turn.
    mean = np.empty(len(eta))
    combination = sum(new * 2**k for k, (_, new) in enumerate(unseen))
    for number in np.unique(combination):
        own = combination == number
        others = [(t.distribution, float(t.covariance[0, 0])) for t, new in unseen if new[own][0]]
        if link.name == "log" and any(np.isinf(d.mean_exp(np.array(x))) for d, x in others):
            raise ModelError(
                "The mean over the effects of an unseen level is infinite. The term's dispersion "
                "is too large to average over, so try effects='mode'."
            )
        mean[own] = population_mean(link, eta[own], variance[own], others)
    return mean


def posterior_moments(term: FittedTerm, rows: GroupRows) -> tuple[Floats, Floats]:
    """Give the mean and variance of each row's z' v; zeros for an unseen level."""
    assert term.posterior is not None
    if rows.beyond is not None and rows.values is not None:
        mean, variance = posterior_moments(term, replace(rows, values=None))
        return rows.values[0] * mean, rows.values[0] ** 2 * variance
    means = np.pad(term.posterior.means, [(0, 0), (0, 1)])
    covariances = np.pad(term.posterior.covariances, [(0, 0), (0, 0), (0, 1)])
    mean = gather(means, rows)
    if term.scalar:
        squared = rows if rows.values is None else replace(rows, values=rows.values**2)
        variance = gather(covariances[0], squared)
    else:
        assert rows.values is not None
        by_column = zip(covariances, rows.values, strict=True)
        variance = np.sum([gather(own, rows) * values for own, values in by_column], axis=0)
    if rows.between is not None:
        weights = term.kind.bridge(term, rows.between).weights
        mean = mean + (weights * means[0, rows.between.levels]).sum(axis=0)
        # Between two fitted times, their errors are taken to move together.
        carried = (weights * covariances[0, 0, rows.between.levels]).sum(axis=0)
        variance = variance + weights.sum(axis=0) * carried
    if rows.beyond is None:
        return mean, variance
    change = term.kind.forecast(term, term.posterior.means, rows.beyond)
    return mean + change, term.kind.forecast_variance(term, variance, rows.beyond)


def fixed_part(estimates: Estimates, design: Design) -> Floats:
    """Give Xβ plus the offset. An aliased column adds nothing."""
    eta = design.fixed.dot(np.nan_to_num(estimates.beta))
    return eta if design.offset is None else eta + design.offset


def random_part(estimates: Estimates, design: Design, credibility: bool) -> Floats:
    """Give Σ Z v, with the prior for the code -1 of an unseen level."""
    total = np.zeros(design.fixed.n_rows)
    for term, rows in zip(estimates.terms, design.groups, strict=True):
        total += term_part(term, rows, credibility)
    return total


def term_part(term: FittedTerm, rows: GroupRows, credibility: bool) -> Floats:
    """Give one term's Z v, with its forecasts."""
    part = gather(term.effects(credibility), rows)
    if rows.beyond is not None:
        part += column_of(rows) * term.kind.forecast(term, term.modes, rows.beyond)
    if rows.between is not None:
        weights = term.kind.bridge(term, rows.between).weights
        part += (weights * term.modes[0, rows.between.levels]).sum(axis=0)
    return part


def column_of(rows: GroupRows) -> Floats | float:
    """Give what multiplies the effect of a term that has one column."""
    return 1.0 if rows.values is None else rows.values[0]


def gather(effects: Floats, rows: GroupRows) -> Floats:
    """Give each row's z' v from a (k, q + 1) array whose last column serves unseen levels."""
    picked = effects[np.arange(len(effects))[:, None], np.atleast_2d(rows.codes)]
    return (picked if rows.values is None else picked * rows.values).sum(axis=0)


def dispersion_at(estimates: Estimates, design: Design, owner: str) -> Floats | float:
    """Give φ or a scalar term's λ: for each row, if it has a formula."""
    if coefficients := [parameter.estimate for parameter in estimates.coefficients(owner)]:
        return np.nan_to_num(np.exp(design.auxiliary[owner].dot(np.array(coefficients))))
    terms = (term.covariance[0, 0] for term in estimates.terms if term.label == owner)
    return float(next(terms, estimates.scale))


def row_precision(estimates: Estimates, design: Design, weights: Floats | None) -> Floats:
    """Give each row's w/φ; or just w, where φ comes from a second predictor."""
    weights = np.ones(design.fixed.n_rows) if weights is None else weights
    if design.spec.second_role == "scale":
        return weights
    return weights / dispersion_at(estimates, design, "scale")


def prior_variance(estimates: Estimates, design: Design, term: FittedTerm, rows: GroupRows) -> Any:
    """Give the variance of each row's z' v before any data; for other than normal effects, λ."""
    if not term.scalar:
        assert rows.values is not None
        return np.einsum("ai,ab,bi->i", rows.values, term.covariance, rows.values)
    variance: Any = term.covariance[0, 0]  # With a formula but not its columns: a typical level's.
    if term.label in design.auxiliary:
        variance = dispersion_at(estimates, design, term.label)
    if term.kind.is_correlated and term.variances is not None:
        if rows.codes.ndim > 1:
            raise ModelError(f"The variance of rows of a general Z for {term.label!r} is not kept.")
        variance = np.append(term.variances, term.kind.unseen_variance(term))[rows.codes]
    if rows.between is not None:
        variance = np.where(rows.codes < 0, term.kind.bridge(term, rows.between).prior, variance)
    return variance if rows.values is None else variance * np.square(rows.values).sum(axis=0)


def unseen_variance(estimates: Estimates, design: Design, term: FittedTerm, rows: GroupRows) -> Any:
    """Give the variance of an unseen level's z' v, given the fitted effects."""
    if rows.between is None:
        return prior_variance(estimates, design, term, rows)
    return term.kind.bridge(term, rows.between).innovation


def _population(estimates: Estimates, design: Design, eta: Floats) -> Floats:
    link = estimates.family.link
    variance = np.zeros(len(eta))
    others = []
    for term, rows in zip(estimates.terms, design.groups, strict=True):
        if term.kind.is_curve and term.posterior:
            own_mean, own_variance = posterior_moments(term, rows)
            eta = eta + own_mean
            variance += own_variance
        elif term.kind.is_curve:
            eta = eta + term_part(term, rows, credibility=False)
        elif isinstance(term.distribution, Normal):
            term.check_level(link)
            variance += prior_variance(estimates, design, term, rows)
        elif not (isinstance(term.distribution, Multiplicative) and link.name == "log"):
            if term.variances is not None:
                raise ModelError(f"The mean over {term.label!r} needs normal effects, or one λ.")
            others.append((term.distribution, float(term.covariance[0, 0])))
    return population_mean(link, eta, variance, others)


#: What `which=` can ask for.
PREDICTIONS = {
    "mean": predict_mean,
    "linear": predict_linear,
    "zero": predict_second,
    "conditional": predict_conditional,
    "dispersion": predict_dispersion,
}
