"""Credibility predictions are posterior means, and tables, tariffs and totals agree with them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hglm
from hglm import errors

pytestmark = pytest.mark.filterwarnings("ignore:.*No level of", "ignore:Thin levels are nested")
GRID = np.linspace(-14, 8, 4401)


def counts(n=900, seed=0, rate=0.4):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "a": np.arange(n) // 3, "b": np.arange(n) // 9})
    effects = rng.normal(0, 0.8, n)[data["a"]] + rng.normal(0, 0.6, n)[data["b"]]
    return data.assign(y=rng.poisson(rate * np.exp(0.3 * data["x"] + effects)))


@pytest.mark.parametrize(("rate", "rtol"), [(0.4, 1e-3), (15, 2e-3)], ids=["thin", "thick"])
def test_one_normal_term_under_a_log_link(rate, rtol):
    data = counts(rate=rate)
    fit = hglm.fit("y ~ x + (1 | a)", data, family="poisson", random="normal")
    fixed = np.exp(fit.params["Intercept"] + fit.params["x"] * data["x"])
    sums = data.assign(fixed=fixed).groupby("a")[["y", "fixed"]].sum().to_numpy()
    log_mass = sums[:, :1] * GRID - sums[:, 1:] * np.exp(GRID) - GRID**2 / 2 / fit.lambdas["a"]
    expected = special.softmax(log_mass, axis=1) @ np.exp(GRID)
    assert_allclose(fit.random_effects["a"]["relativity"], expected, rtol=rtol)
    assert_allclose(fit.predict(data), fixed * expected[data["a"]], rtol=rtol)
    assert_allclose(fit.predict(data.assign(a=-1)), fixed * np.exp(fit.lambdas["a"] / 2))
    assert_allclose(fit.balance, 1, atol=1e-3)


def test_a_binomial_level_with_no_correction_is_averaged_over_its_posterior():
    rows = pd.DataFrame({"g": range(4), "k": [3, 8, 21, 27]})
    formula = "cbind(k, 30 - k) ~ 0 + (1 | g)"
    fit = hglm.fit(formula, rows, family="binomial", random="normal", fixed={"g": 1.0})
    log_mass = stats.binom.logpmf(rows[["k"]], 30, special.expit(GRID)) - GRID**2 / 2
    expected = special.softmax(log_mass, axis=1) @ special.expit(GRID)
    assert fit.plan.loc["integration", "choice"] == "laplace"
    assert_allclose(fit.predict(rows), expected, rtol=5e-3)


def test_one_beta_term_under_the_logit():
    data = counts().assign(y=lambda d: d["y"] > 0)
    fit = hglm.fit("y ~ 0 + (1 | a)", data, family="binomial")
    shape = 0.5 / fit.lambdas["a"]
    expected = (data.groupby("a")["y"].transform("sum") + shape) / (3 + 2 * shape)
    assert_allclose(fit.predict(data), expected, rtol=1e-3)
    assert_allclose(fit.predict({"a": [-1]}), 0.5)


@pytest.mark.parametrize("random", ["normal", "gamma"])
@pytest.mark.parametrize("terms", ["(1 | a) + (1 | b)", "(1 + x | b)", "(1 + x || b) + (1 | a)"])
def test_the_tariff_the_balance_and_a_saved_model_agree_with_predict(terms, random, tmp_path):
    data = counts()
    fit = hglm.fit(f"y ~ {terms}", data, family="poisson", random=random)
    predicted = fit.predict(data)
    tariff = fit.tariff()
    product = tariff.base * np.prod([x[data[k]] for k, x in tariff.relativities.items()], axis=0)
    for name, table in tariff.per_unit.items():
        covariate = data["x"].to_numpy() ** (2 if "x * x" in name else 1)
        product *= table[data["b"]].to_numpy() ** covariate
    assert_allclose(product, predicted)
    assert_allclose(predicted.sum(), data["y"].sum(), rtol=5e-3)
    assert_allclose(fit.balance, predicted.sum() / data["y"].sum())
    new = data.assign(a=-1, b=-1)
    assert_allclose(fit.predict(new), fit.predict(new, effects="population"))
    fit.save(tmp_path / "model.json")
    both = pd.concat([data, new], ignore_index=True)
    assert_allclose(hglm.load(tmp_path / "model.json").predict(both), fit.predict(both))


@pytest.mark.parametrize("random", ["normal", "gamma"])
def test_an_update_leaves_the_levels_of_other_groups_alone(random):
    data = counts()
    fit = hglm.fit("y ~ x + (1 | a) + (1 | b)", data, family="poisson", random=random)
    others = data[data["b"] > 0]
    assert_allclose(fit.update(data[:1]).predict(others), fit.predict(others), rtol=2e-3)


def test_slopes_with_no_intercept_keep_their_variance():
    data = counts().assign(one=1.0)
    plain, disguised = (
        hglm.fit(f"y ~ x + ({x} | a)", data, family="poisson", random="normal")
        for x in ("1", "0 + one")
    )
    assert_allclose(disguised.predict(data), plain.predict(data), rtol=0.05)
    assert_allclose(disguised.bse, plain.bse, rtol=1e-3)
    fit = hglm.fit("y ~ (0 + x | a)", data, family="poisson")
    tariff = fit.tariff()
    linear, quadratic = (
        tariff.per_unit[f"({x} | a)"][data["a"]].to_numpy() for x in ("x", "x * x")
    )
    assert_allclose(
        tariff.base * linear ** data["x"] * quadratic ** data["x"] ** 2, fit.predict(data)
    )
    assert_allclose(fit.balance, 1, atol=0.02)


def test_a_total_for_a_model_built_from_arrays():
    data = counts()
    x = np.c_[np.ones(len(data)), data["x"]]
    fit = hglm.HGLM(data["y"], x, data["a"], family="poisson", random="normal").fit()
    rows = x[:9], data["a"][:9]
    assert_allclose(fit.predict_total(rows)["mean"], fit.predict(rows).sum())
    with pytest.raises(errors.DataError, match="no unseen level"):
        fit.predict_total((x[:2], {"a": [0, -1]}))


def test_named_methods_keep_their_modes():
    data = counts()
    with pytest.warns(errors.ApproximationWarning):
        fit = hglm.fit("y ~ x + (1 | a)", data, family="poisson", random="normal", method="ML")
    assert_allclose(fit.predict(data), fit.predict(data, effects="mode"))


def test_an_unseen_level_takes_its_own_variance_from_a_formula():
    data = counts().assign(old=lambda d: d["a"] % 2)
    fit = hglm.fit(
        "y ~ (1 | a)", data, family="poisson", random="normal", dispersion={"a": "~ old"}
    )
    variances = np.exp(np.cumsum(fit.lambda_params["a"].to_numpy()))
    base = np.exp(fit.params["Intercept"])
    assert_allclose(fit.predict({"a": [-1, -1], "old": [0, 1]}), base * np.exp(variances / 2))
    assert_allclose(fit.predict({"a": [-1]}), base * np.exp(fit.lambdas["a"] / 2))


def test_a_series_is_forecast_towards_the_mean_of_its_prior():
    data = counts(rate=3)
    fit = hglm.fit("y ~ (1 | a)", data, family="poisson", random={"a": hglm.AR1()})
    far = np.exp(fit.params["Intercept"] + fit.lambdas["a"] / 2)
    assert_allclose(fit.predict({"a": [5_000]}), far)


@pytest.mark.parametrize(
    ("family", "random"),
    [("poisson", "gamma"), ("poisson", "normal"), ("negative_binomial", "normal")],
)
def test_a_total_over_unseen_levels_against_simulation(family, random):
    held = {"a": 0.3, "b": 0.2}
    fit = hglm.fit("y ~ x + (1 | a) + (1 | b)", counts(), family=family, random=random, fixed=held)
    new = pd.DataFrame({"x": 3.0, "a": -1 - np.arange(12) // 2, "b": -1 - np.arange(12) // 6})
    total = fit.predict_total(new).iloc[0]

    rng = np.random.default_rng(0)
    draws = 200_000
    means = np.exp(fit.params["Intercept"] + 3 * fit.params["x"]) * np.ones((draws, 12))
    for name, variance in held.items():
        law = stats.gamma(1 / variance, scale=variance)
        law = stats.lognorm(variance**0.5) if random == "normal" else law
        means *= law.rvs((draws, 6), random_state=rng)[:, -1 - new[name]]
    alpha = fit.family_params.get("alpha", 0.0)
    assert_allclose(total["mean"], means.sum(axis=1).mean(), rtol=0.01)
    assert_allclose(total["process_se"] ** 2, (means + alpha * means**2).sum(1).mean(), rtol=0.02)
    of_beta = total["mean"] ** 2 * ([1, 3] @ fit.cov_params().to_numpy() @ [1, 3])
    assert_allclose(total["estimation_se"] ** 2, means.sum(axis=1).var() + of_beta, rtol=0.03)


def test_a_total_over_unseen_slopes_in_a_linear_model():
    fit = hglm.fit("y ~ x + (x | b)", counts(rate=3), intervals="plug-in")
    new = pd.DataFrame({"x": [1.0, 2.0, 5.0], "b": [-1, -1, -2]})
    sums = np.array([[2, 3], [1, 5]])
    expected = np.einsum("ja,ab,jb", sums, fit.cov_re["b"], sums)
    expected += sums.sum(axis=0) @ fit.cov_params().to_numpy() @ sums.sum(axis=0)
    assert_allclose(fit.predict_total(new)["estimation_se"] ** 2, expected, rtol=1e-6)
    with pytest.raises(errors.DataError, match="'b' is missing"):
        fit.predict_total(new.assign(b=[np.nan, 1, 2]))
