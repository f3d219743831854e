"""Errors of totals, and intervals with a zero part, against the delta method written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import hglm
from hglm import errors

RNG = np.random.default_rng(2)
N = 150
ROWS = pd.DataFrame({"x": RNG.normal(size=N), "g": RNG.integers(5, size=N)})
ROWS["h"] = RNG.integers(4, size=N)
ROWS["years"] = RNG.uniform(0.5, 2, N)
ROWS["n"] = RNG.poisson(np.exp(0.6 + 0.4 * ROWS["x"]))
ROWS["some"] = ROWS["n"] * (RNG.random(N) > special.expit(-0.5 + 0.7 * ROWS["x"]))
ROWS["amount"] = RNG.gamma(2, np.exp(0.3 * ROWS["x"]))
NEW = pd.DataFrame({"x": [-1.0, 0.3, 1.2, 0.6], "years": [0.5, 2.0, 1.3, 3.0]})
NEW = NEW.assign(g=[7, 7, 8, 8], h=[7, 8, 8, 8], part=list("abaa"))
Z = stats.norm.ppf(0.975)


def two_parts(coefficients, x):
    """Give μ and the chance of an extra zero."""
    a, b, c, d = coefficients
    return np.exp(a + b * x), special.expit(c + d * x)


def two_part_mean(coefficients, x):
    mu, chance = two_parts(coefficients, x)
    return mu * (1 - chance)


@pytest.fixture(scope="module")
def inflated():
    """The fit, its coefficients, and their covariance from a likelihood written in SciPy."""
    fit = hglm.fit("some ~ x", ROWS, family="poisson", inflation="~ x", method="ML")
    coefficients = np.r_[fit.params, fit.zero_params]

    def likelihood(own):
        mu, chance = two_parts(own, ROWS["x"].to_numpy())
        y = ROWS["some"].to_numpy()
        return np.log(chance * (y == 0) + (1 - chance) * stats.poisson.pmf(y, mu)).sum()

    return fit, coefficients, np.linalg.inv(-approx_hess(coefficients, likelihood))


def test_a_total_with_extra_zeros(inflated):
    fit, coefficients, covariance = inflated
    x = NEW["x"].to_numpy()
    slopes = approx_fprime(coefficients, lambda own: two_part_mean(own, x), centered=True).sum(0)
    mu, chance = two_parts(coefficients, x)
    estimation = slopes @ covariance @ slopes
    process = ((1 - chance) * (mu + mu**2) - two_part_mean(coefficients, x) ** 2).sum()
    expected = [two_part_mean(coefficients, x).sum(), estimation**0.5, process**0.5]
    expected.append(np.sqrt(estimation + process))
    assert_allclose(fit.predict_total(NEW).iloc[0], expected, rtol=1e-3)


def test_a_narrow_interval_with_extra_zeros_is_the_delta_methods(inflated):
    fit, coefficients, covariance = inflated
    x = NEW["x"].to_numpy()
    slopes = approx_fprime(coefficients, lambda own: np.log(two_part_mean(own, x)), centered=True)
    margin = stats.norm.ppf(0.505) * np.sqrt(np.diag(slopes @ covariance @ slopes.T))
    band = fit.predict_interval(NEW, alpha=0.99)
    assert_allclose(np.log(band["upper"] / band["mean"]), margin, rtol=0.01)
    assert_allclose(np.log(band["mean"] / band["lower"]), margin, rtol=0.01)


def test_the_chance_of_a_zero_lengthens_the_lower_side(inflated):
    band = inflated[0].predict_interval({"x": [1.5]}).iloc[0]
    assert band["mean"] / band["lower"] > band["upper"] / band["mean"] > 1


def test_a_prediction_interval_with_extra_zeros_has_the_mixtures_quantiles(inflated):
    fit, coefficients, covariance = inflated
    draws = np.random.default_rng(0).multivariate_normal(coefficients, covariance, 2000)
    mu, chance = two_parts(draws.T, 2.5)
    cdf = (chance + (1 - chance) * stats.poisson.cdf(np.arange(30)[:, None], mu)).mean(axis=1)
    band = fit.predict_interval({"x": [2.5]}, "prediction", alpha=0.1).iloc[0]
    assert band["lower"] == 0
    assert cdf[int(band["upper"])] > 0.94
    assert cdf[int(band["upper"]) - 1] < 0.96


def test_residuals_with_extra_zeros(inflated):
    fit, coefficients, _ = inflated
    y = ROWS["some"].to_numpy()
    mu, chance = two_parts(coefficients, ROWS["x"].to_numpy())
    mean = (1 - chance) * mu
    assert_allclose(fit.residuals("pearson"), (y - mean) / np.sqrt(mean * (1 + chance * mu)))
    own = np.log(chance * (y == 0) + (1 - chance) * stats.poisson.pmf(y, mu))
    deviances = 2 * (stats.poisson.logpmf(y, y) - own)
    assert_allclose(fit.residuals("deviance"), np.sign(y - mean) * np.sqrt(deviances), rtol=1e-6)
    below, up_to = (chance * (k >= 0) + (1 - chance) * stats.poisson.cdf(k, mu) for k in (y - 1, y))
    levels = below + (up_to - below) * np.random.default_rng(4).random(N)
    assert_allclose(fit.residuals("quantile", seed=4), stats.norm.ppf(levels), atol=1e-8)


def test_what_two_parts_do_not_have(inflated):
    with pytest.raises(errors.ModelError, match="not that of one curve"):
        inflated[0].predict_interval(NEW, effects="fixed")
    with pytest.raises(errors.ModelError, match="no one leverage"):
        _ = inflated[0].leverages


def of_coefficients(fit, slopes):
    gradient = slopes @ np.column_stack([np.ones(len(NEW)), NEW["x"]])
    return gradient @ fit.cov_params().to_numpy() @ gradient


def same(column):
    return NEW[column].to_numpy()[:, None] == NEW[column].to_numpy()


@pytest.mark.parametrize("random", ["normal", "gamma"])
def test_unseen_levels_of_two_terms_multiply_in_a_total(random):
    held = {"g": 0.3, "h": 0.15, "scale": 0.6}
    options = {"family": "gamma", "exposure": "years", "fixed": held, "random": random}
    fit = hglm.fit("amount ~ x + (1 | g) + (1 | h)", ROWS, cov_type="conditional", **options)
    g, h = np.expm1([0.3, 0.15]) if random == "normal" else (0.3, 0.15)
    mean = fit.predict(NEW.assign(g=-1, h=-1), "population").to_numpy()
    # E u_i u_j over E u_i E u_j, for the product u of the two effects.
    together = (1 + g * same("g")) * (1 + h * same("h"))
    totals = fit.predict_total(NEW, by="part")
    for part, total in totals.iterrows():
        own = mean * (NEW["part"] == part).to_numpy()
        assert total["mean"] == approx(own.sum())
        estimation = of_coefficients(fit, own) + own @ (together - 1) @ own
        assert total["estimation_se"] ** 2 == approx(estimation)
        process = 0.6 * own**2 * together.diagonal() / NEW["years"]
        assert total["process_se"] ** 2 == approx(process.sum())


def test_unseen_slopes_and_intercepts_add_in_a_linear_total():
    sigma = np.array([[0.5, -0.2], [-0.2, 0.3]])
    held = {"g": sigma, "h": 0.15, "scale": 0.6}
    fit = hglm.fit("amount ~ x + (1 + x | g) + (1 | h)", ROWS, weights="years", fixed=held)
    z = np.column_stack([np.ones(4), NEW["x"]])
    prior = same("g") * (z @ sigma @ z.T) + 0.15 * same("h")
    total = fit.predict_total(NEW).iloc[0]
    assert total["estimation_se"] ** 2 == approx(of_coefficients(fit, np.ones(4)) + prior.sum())
    assert total["process_se"] ** 2 == approx((0.6 / NEW["years"]).sum())


def test_a_total_of_probabilities_takes_the_slope_of_the_link():
    fit = hglm.fit("claimed ~ x", ROWS.assign(claimed=ROWS["some"].clip(0, 1)), family="binomial")
    p = special.expit(fit.params["Intercept"] + fit.params["x"] * NEW["x"].to_numpy())
    total = fit.predict_total(NEW).iloc[0]
    assert total["estimation_se"] ** 2 == approx(of_coefficients(fit, p * (1 - p)))
    assert total["process_se"] ** 2 == approx(p @ (1 - p))


def test_a_negative_binomial_total_takes_its_exposure_inside_the_variance():
    fit = hglm.fit("some ~ x", ROWS, family="negative_binomial", exposure="years", method="ML")
    rate = np.exp(fit.params["Intercept"] + fit.params["x"] * NEW["x"])
    mean = rate * NEW["years"]
    process = (mean + fit.family_params["alpha"] * mean**2).sum()
    assert fit.predict_total(NEW)["process_se"].item() ** 2 == approx(process)


def test_the_band_of_the_fixed_curve_is_walds_on_the_link_scale():
    fit = hglm.fit("n ~ x + (1 | g)", ROWS, family="poisson", exposure="years", method="ML")
    z = np.column_stack([np.ones(4), NEW["x"]])
    margin = Z * np.sqrt(np.diag(z @ fit.cov_params().to_numpy() @ z.T))
    expected = np.exp(z @ fit.params.to_numpy() + np.outer([0, -1, 1], margin))
    band = fit.predict_interval(NEW, effects="fixed")
    assert_allclose(band.T, expected * NEW["years"].to_numpy())


def test_truncated_counts_map_the_ends_of_the_interval_for_eta():
    rows = ROWS[ROWS["n"] > 0]
    fit = hglm.fit("n ~ x", rows, family="truncated_poisson", method="ML")
    z = np.column_stack([np.ones(4), NEW["x"]])
    margin = Z * np.sqrt(np.diag(z @ fit.cov_params().to_numpy() @ z.T))
    mu = np.exp(z @ fit.params.to_numpy() + np.outer([0, -1, 1], margin))
    assert_allclose(fit.predict_interval(NEW).T, mu / -np.expm1(-mu), rtol=1e-6)
