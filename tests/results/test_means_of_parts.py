"""Marginal means of the overall mean, the zero part and the dispersion."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import hglm
from hglm.errors import HGLMWarning, ModelError

pytestmark = pytest.mark.filterwarnings("error")


def counts(n=300):
    rng = np.random.default_rng(3)
    rows = pd.DataFrame({"f": rng.choice(list("abc"), n, p=[0.5, 0.3, 0.2])})
    rows["h"] = rng.choice(list("uv"), n, p=[0.35, 0.65])
    rows["x"] = rng.normal(0.5, 1, n)
    rows["z"] = rng.normal(-1, 1, n)
    rows["years"] = rng.uniform(1, 3, n)
    rows["days"] = 365 * rows["years"]
    mu = np.exp(0.7 + 0.3 * rows["x"] + 0.4 * (rows["f"] == "b")) * rng.gamma(2.5, 0.4, n)
    zeros = special.expit(-0.3 + 0.5 * rows["z"] + 0.6 * (rows["h"] == "v"))
    return rows.assign(y=rng.poisson(mu) * (rng.random(n) > zeros))


ROWS = counts()
ONES = np.ones(len(ROWS))
X = np.column_stack([ONES, ROWS["f"] == "b", ROWS["f"] == "c", ROWS["x"]])
G = np.column_stack([X[:, :3], ROWS["h"] == "v", ROWS["z"]])
AT_X = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1]])
GRID_X = np.column_stack([AT_X, np.full(3, ROWS["x"].mean())])
GRID_G = np.column_stack([AT_X, np.full(3, 0.5), np.full(3, ROWS["z"].mean())])


def chances(y, mu, alpha):
    return stats.nbinom.pmf(y, 1 / alpha, 1 / (1 + alpha * mu))


def log_likelihood(x, role):
    y, mu, pi = ROWS["y"].to_numpy(), np.exp(X @ x[:4]), special.expit(G @ x[4:9])
    base = chances(y, mu, x[9])
    if role == "hurdle":
        base = base * (y > 0) / (1 - chances(0, mu, x[9]))
    return np.log(pi * (y == 0) + (1 - pi) * base).sum()


def parts_of(x, role):
    mu, pi = np.exp(GRID_X @ x[:4]), special.expit(GRID_G @ x[4:9])
    conditional = mu / (1 - chances(0, mu, x[9])) if role == "hurdle" else mu
    return {"mean": (1 - pi) * conditional, "zero": pi, "conditional": conditional, "linear": mu}


def two_parts(role, rows=ROWS, formula="y ~ f + x", second="~ f + h + z", **options):
    options = {"family": "negative_binomial", "method": "ML", role: second} | options
    return hglm.fit(formula, rows, **options)


@pytest.fixture(scope="module", params=["hurdle", "inflation"])
def fitted(request):
    """Give a fit, its role, its parameters, and their covariance from SciPy's likelihood."""
    fit = two_parts(request.param)
    x = np.r_[fit.params, fit.zero_params, fit.family_params["alpha"]]
    information = -approx_hess(x, log_likelihood, args=(request.param,))
    return fit, request.param, x, np.linalg.inv(information)


def delta_method(function, x, covariance):
    slopes = np.atleast_2d(approx_fprime(x, function, centered=True))
    return function(x), np.sqrt(np.diag(slopes @ covariance @ slopes.T))


@pytest.mark.parametrize("which", ["mean", "zero", "conditional", "linear"])
def test_each_part_has_the_errors_of_the_delta_method(fitted, which):
    fit, role, x, covariance = fitted
    link, inverse = (special.logit, special.expit) if which == "zero" else (np.log, np.exp)
    estimate, error = delta_method(lambda x: link(parts_of(x, role)[which]), x, covariance)
    table = fit.marginal_means("f", which=which)
    assert table["estimate"].to_numpy() == approx(estimate)
    assert table["se"].to_numpy() == approx(error, rel=2e-3)

    table = fit.marginal_means("f", which=which, scale="response", alpha=0.1)
    expected = delta_method(lambda x: parts_of(x, role)[which], x, covariance)
    assert table[["estimate", "se"]].to_numpy() == approx(np.transpose(expected), rel=2e-3)
    upper = inverse(estimate + stats.norm.ppf(0.95) * error)
    assert table["upper"].to_numpy() == approx(upper, rel=1e-3)


def test_pairs_of_overall_means_are_ratios(fitted):
    fit, role, x, covariance = fitted

    def ratios(x):
        means = parts_of(x, role)["mean"]
        return means[[0, 0, 1]] / means[[1, 2, 2]]

    estimate, error = delta_method(ratios, x, covariance)
    table = fit.pairwise("f", which="mean", scale="response", adjust="none")
    assert table["estimate"].to_numpy() == approx(estimate)
    assert table["se"].to_numpy() == approx(error, rel=2e-3)
    assert table["t"].to_numpy() == approx(np.log(estimate) * estimate / error, rel=2e-3)
    assert table.columns.name == "overall mean"


def test_a_factor_or_a_value_may_come_from_either_formula(fitted):
    fit = fitted[0]
    at = {"x": 0.2, "z": -0.4}
    for which in ("mean", "zero", "conditional"):
        table = fit.marginal_means("f", by="h", at=at, which=which, scale="response")
        grid = table.index.to_frame().assign(**at)
        assert table["estimate"].to_numpy() == approx(fit.predict(grid, which=which).to_numpy())
    odds = fit.pairwise("h", which="zero", scale="response")["estimate"].item()
    assert odds == approx(np.exp(-fit.zero_params["h[T.v]"]))
    with pytest.raises(ModelError, match="'h' is not a fixed factor"):
        fit.marginal_means("h")


def test_the_default_is_still_mu_and_says_so(fitted):
    fit = fitted[0]
    chosen = fit.marginal_means("f", which="linear", scale="response")
    for method in (fit.pairwise, fit.marginal_means):
        with pytest.warns(HGLMWarning, match="not the mean of the response. Give which='mean'"):
            table = method("f", scale="response")
    pd.testing.assert_frame_equal(table, chosen)
    assert fit.marginal_means("f").columns.name == "μ alone"


def test_a_saved_model_gives_the_same_means(fitted, tmp_path):
    fit = fitted[0]
    fit.save(tmp_path / "fit.json")
    loaded = hglm.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(*(x.marginal_means("f", which="mean") for x in (fit, loaded)))
    loaded._estimates = replace(loaded._estimates, joint_covariance=None)
    with pytest.raises(ModelError, match="did not keep the joint covariance"):
        loaded.marginal_means("f", which="mean")


def test_a_model_of_one_part_has_one_mean():
    fit = hglm.fit("y ~ f + x", ROWS, family="negative_binomial")
    plain = fit.marginal_means("f", scale="response")
    assert plain.columns.name is None
    for which in ("mean", "conditional", "linear"):
        pd.testing.assert_frame_equal(fit.marginal_means("f", scale="response", which=which), plain)
    for which, words in [("zero", "inflation="), ("dispersion", "formula for α"), ("m", "which=")]:
        with pytest.raises(ModelError, match=words):
            fit.marginal_means("f", which=which)


def test_the_mean_of_truncated_poisson_counts_is_the_samples():
    rows = ROWS[ROWS["y"] > 0]
    fit = hglm.fit("y ~ f", rows, family="truncated_poisson", method="ML")
    table = fit.marginal_means("f", scale="response", which="mean")
    mean, size = (rows.groupby("f")["y"].agg(x).to_numpy() for x in ("mean", "size"))
    mu = np.exp(AT_X @ fit.params)
    assert table["estimate"].to_numpy() == approx(mean, rel=1e-5)
    assert table["se"].to_numpy() == approx(np.sqrt(mean * (1 + mu - mean) / size), rel=1e-3)


def test_a_hurdle_on_amounts_with_known_dispersions_adds_two_variances():
    rows = ROWS.assign(y=ROWS["y"] * ROWS["years"])
    fit = two_parts("hurdle", rows, "y ~ f", "~ f", family="gamma", cov_type="conditional")
    table = fit.marginal_means("f", which="mean")
    by_level = rows.groupby("f")["y"]
    positive = by_level.agg(np.count_nonzero)
    variance = fit.scale / positive + 1 / positive - 1 / by_level.size()
    assert table["estimate"].to_numpy() == approx(np.log(by_level.mean()).to_numpy(), rel=1e-5)
    assert table["se"].to_numpy() == approx(np.sqrt(variance).to_numpy(), rel=1e-4)


def test_a_hurdle_that_reads_the_exposure_has_it_at_one():
    options = {"family": "poisson", "formula": "y ~ f"}
    fit = two_parts("hurdle", second="~ log(years)", exposure="years", **options)
    expected = fit.predict(pd.DataFrame({"f": list("abc"), "years": 1.0})).to_numpy()
    asked = {"scale": "response", "which": "mean"}
    assert fit.marginal_means("f", **asked)["estimate"].to_numpy() == approx(expected)
    with pytest.raises(ModelError, match="exposure of one, so leave 'years' out"):
        fit.marginal_means("f", at={"years": 2}, **asked)
    zeros = fit.marginal_means("years", at={"years": [1, 2]}, which="zero")["estimate"]
    assert zeros.diff().iloc[1] == approx(np.log(2) * fit.zero_params.iloc[1])

    by_days = two_parts("hurdle", second="~ log(days)", exposure="days / 365", **options)
    with pytest.raises(ModelError, match="zero part reads 'days' too"):
        by_days.marginal_means("f", **asked)
    table = by_days.marginal_means("f", at={"days": 365}, **asked)
    assert table["estimate"].to_numpy() == approx(expected, rel=1e-5)


@pytest.mark.parametrize(("formula", "second"), [("y ~ f * h", "~ 1"), ("y ~ 1", "~ f * h")])
def test_an_empty_cell_of_either_formula_has_no_mean(formula, second):
    rows = ROWS[(ROWS["f"] != "c") | (ROWS["h"] != "v")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = two_parts("hurdle", rows, formula, second, family="poisson")
    assert list(fit.marginal_means("f", which="mean")["se"].isna()) == [False, False, True]
    assert list(fit.pairwise("f", which="mean")["pvalue"].isna()) == [False, True, True]


def test_a_formula_for_alpha_has_marginal_means():
    fit = hglm.fit("y ~ x", ROWS, family="negative_binomial", dispersion="~ 0 + f")
    table = fit.marginal_means("f", which="dispersion", scale="response")
    own = fit.dispersions()
    assert table["estimate"].to_numpy() == approx(np.exp(own["estimate"]).to_numpy())
    assert table["lower"].to_numpy() == approx(np.exp(own["lower"]).to_numpy())
    assert table.columns.name == "dispersion"


def test_the_overall_mean_has_the_degrees_of_freedom_of_the_first_formula():
    rows = ROWS.assign(g=np.arange(len(ROWS)) % 6)
    rows["y"] *= 1 + rows["g"] % 3
    options = {"family": "poisson", "method": "HL11"}
    fit = two_parts("hurdle", rows, "y ~ f + (1 | g)", "~ h", **options)
    df = fit.marginal_means("f", which="mean")["df"].to_numpy()
    assert df == approx(fit.marginal_means("f")["df"].to_numpy())
    assert (df < 10).all()
