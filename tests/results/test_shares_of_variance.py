"""`icc` and `rsquared` of each kind of family, from the variances written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hglm
from hglm import errors

RNG = np.random.default_rng(5)
G = np.repeat(np.arange(5), [6, 9, 12, 15, 18])
ROWS = pd.DataFrame({"g": G, "x": RNG.normal(size=60), "w": RNG.integers(3, 9, 60)})
ETA = (0.4 * ROWS["x"] + np.array([-0.6, 0.5, 0.1, 0.8, -0.3])[G]).to_numpy()
CHANCE = RNG.beta(4 * special.expit(ETA + 1), 4 * special.expit(-ETA - 1))
ROWS["share"] = CHANCE
ROWS["rate"] = RNG.binomial(ROWS["w"], CHANCE) / ROWS["w"]
ROWS["amount"] = 3 * np.exp(ETA) * RNG.gamma(2, 0.5, 60)
ROWS["n"] = RNG.poisson(ROWS["amount"])
ROWS["positive"] = ROWS["n"].clip(1)
ROWS["y"] = ETA + RNG.standard_t(3, 60)
LAMBDA = 0.3


def fitted(response, family, **options):
    options = {"random": "normal", "fixed": {"g": LAMBDA}, "method": "ML"} | options
    return hglm.fit(f"{response} ~ x + (1 | g)", ROWS, family=family, **options)


def check(fit, residual, random=LAMBDA):
    fixed = np.var(fit.params["x"] * ROWS["x"].to_numpy())
    assert_allclose(fit.icc, random / (random + residual), rtol=1e-6)
    shares = np.array([fixed, fixed + random]) / (fixed + random + residual)
    assert_allclose(fit.rsquared[["marginal", "conditional"]], shares, rtol=1e-6)


def variance_of_logit(mean, precision):
    beta = stats.beta(precision * mean, precision * (1 - mean))
    centre = beta.expect(special.logit)
    return beta.expect(lambda y: (special.logit(y) - centre) ** 2)


def test_a_weighted_linear_model_has_the_mean_variance_of_its_rows():
    fit = fitted("y", "gaussian", weights="w")
    check(fit, np.mean(fit.scale / ROWS["w"]))


def test_a_t_response_has_its_variance_and_not_its_scale():
    fit = fitted("y", "student_t")
    check(fit, stats.t(fit.family_params["df"], scale=fit.scale**0.5).var())


def test_counts_have_the_lognormal_variance_of_an_average_exposure():
    check(fitted("n", "poisson", exposure="w"), np.log(1 + 1 / ROWS["n"].mean()))


def test_gamma_effects_count_by_the_variance_of_their_logs():
    fit = fitted("n", "poisson", random="gamma")
    check(fit, np.log(1 + 1 / ROWS["n"].mean()), stats.loggamma(1 / LAMBDA).var())


def test_amounts_have_the_lognormal_variance_of_an_average_weight():
    fit = fitted("amount", "gamma", weights="w")
    check(fit, np.log(1 + fit.scale / ROWS["w"].mean()))


@pytest.mark.parametrize("linear", [False, True])
def test_negative_binomials_add_their_overdispersion(linear):
    fit = fitted("n", "negative_binomial" + "_1" * linear)
    mean, alpha = ROWS["n"].mean(), fit.family_params["alpha"]
    check(fit, np.log(1 + 1 / mean + (alpha / mean if linear else alpha)))


def test_truncated_counts_have_the_variance_from_before_their_zeros_were_cut():
    fit = fitted("positive", "truncated_poisson")
    mean = np.exp(fit.predict(effects="mode", which="linear")).mean()
    check(fit, np.log(1 + 1 / mean))


@pytest.mark.parametrize(
    ("link", "latent"),
    [("logit", stats.logistic), ("probit", stats.norm), ("cloglog", stats.gumbel_l)],
)
def test_proportions_have_the_variance_of_their_latent_response(link, latent):
    check(fitted("rate", "binomial", link=link, weights="w"), latent.var())


def test_a_quasi_binomial_scales_it():
    fit = fitted("rate", "quasibinomial", weights="w")
    check(fit, fit.scale * stats.logistic.var())


def test_a_beta_response_has_the_variance_of_its_logit():
    fit = fitted("share", "beta")
    check(fit, variance_of_logit(CHANCE.mean(), 1 / fit.scale))


def test_a_beta_binomial_adds_that_of_its_chance():
    fit = fitted("rate", "beta_binomial", weights="w")
    mean = np.average(ROWS["rate"], weights=ROWS["w"])
    check(fit, stats.logistic.var() + variance_of_logit(mean, 1 / fit.family_params["alpha"]))


def test_a_walk_belongs_to_the_fixed_part():
    fit = fitted("y", "gaussian", random=hglm.RandomWalk())
    curve = fit.fittedvalues.var(ddof=0)
    assert fit.icc.empty
    assert_allclose(fit.rsquared, curve / (curve + fit.scale))


@pytest.mark.parametrize(
    ("response", "family", "options", "message"),
    [
        ("share", "beta", {"link": "probit"}, "no variance on the scale"),
        ("n", "poisson", {"link": "sqrt"}, "no variance on the scale"),
        ("n", "poisson", {"hurdle": "~ 1"}, "one predictor"),
    ],
)
def test_models_with_no_shares(response, family, options, message):
    with pytest.raises(errors.ModelError, match=message):
        _ = fitted(response, family, **options).icc


def test_an_infinite_variance_has_no_shares():
    rows = ROWS.assign(y=np.random.default_rng(0).standard_cauchy(60))
    fit = hglm.fit("y ~ x", rows, family="student_t", method="ML")
    with pytest.raises(errors.ModelError, match="infinite"):
        _ = fit.rsquared
