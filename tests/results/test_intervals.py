"""Wald tests, residuals and intervals, against direct computation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from simulate import options, portfolio

import hglm
from hglm import errors

POISSON = options("poisson")


def test_wald_tests_and_residuals_against_statsmodels():
    data = portfolio()
    fit = hglm.fit("y ~ x + f", data, **POISSON)
    glm = sm.GLM.from_formula(
        "y ~ x + f", data, family=sm.families.Poisson(), var_weights=data["w"]
    ).fit(tol=1e-13)
    for ours, theirs in [("f", "f[T.b] = 0, f[T.c] = 0"), ("f[T.b] = f[T.c], x = 0.3",) * 2]:
        test, expected = fit.wald_test(ours), glm.wald_test(theirs, scalar=True)
        assert_allclose(
            [test.statistic, test.df, test.pvalue],
            [expected.statistic, 2, expected.pvalue],
            rtol=1e-5,
        )
    assert fit.wald_test_terms().loc["f", "statistic"] == fit.wald_test("f").statistic
    contrast = glm.t_test("f[T.b] - f[T.c]")
    assert_allclose(
        fit.t_test("f[T.b] - f[T.c]").loc[0, ["estimate", "se"]],
        [contrast.effect[0], contrast.sd[0, 0]],
        rtol=1e-5,
    )
    for kind in ("response", "pearson", "deviance"):
        assert_allclose(fit.residuals(kind), getattr(glm, f"resid_{kind}"), atol=1e-6)
    with pytest.raises(errors.FormulaError, match="Did you mean 'x'"):
        fit.wald_test("xx = 0")


def test_profile_intervals_against_refits():
    data, formula = portfolio(), "y ~ x + (1 | g) + (1 | h)"
    fit = hglm.fit(formula, data, **POISSON)
    for end in fit.dispersions(method="profile").loc["h", ["lower", "upper"]]:
        held = hglm.fit(formula, data, fixed={"h": end}, **POISSON)
        assert_allclose(2 * (fit.llf_restricted - held.llf_restricted), 3.8415, atol=0.01)
    flat = hglm.fit(
        "y ~ (1 | g)", pd.concat([portfolio("gaussian", n=20).assign(g=g) for g in range(6)])
    )
    row = flat.dispersions(method="profile").loc["g"]
    assert row["lower"] == 0 < row["upper"]


@pytest.mark.filterwarnings("ignore:.*No level of")
def test_intervals_and_leverages_from_hendersons_equations():
    data = portfolio("gaussian").assign(x=lambda d: d["x"] + 1e4)
    known = {"intervals": "plug-in", "cov_type": "conditional", "ddf": "normal"}
    fit = hglm.fit("y ~ x + (x | g) + (1 | h)", data, weights="w", **known)
    x, g, h = (
        np.c_[np.ones(300), data["x"] - 1e4],
        *(np.eye(q)[data[k]] for k, q in (("g", 25), ("h", 8))),
    )
    shift = np.array([[1, 1e4], [0, 1]])
    covariance = shift @ fit.cov_re["g"].to_numpy() @ shift.T
    t = np.hstack([x, g, g * x[:, 1:], h])
    information = t.T @ (t * data[["w"]].to_numpy()) / fit.scale
    information[2:52, 2:52] += np.kron(np.linalg.inv(covariance), np.eye(25))
    information[52:, 52:] += np.eye(8) / fit.lambdas["h"]
    inverse = np.linalg.inv(information)
    variance = (t @ inverse * t).sum(axis=1)
    assert_allclose(fit.leverages, variance * data["w"] / fit.scale, rtol=1e-5)
    assert_allclose(fit.leverages.sum(), fit.effective_df)
    t[:, 52:] = 0
    for rows, kind, expected in [
        (data, "confidence", variance),
        (data, "prediction", variance + fit.scale / data["w"]),
        (data.assign(h=99), "confidence", (t @ inverse * t).sum(axis=1) + fit.lambdas["h"]),
    ]:
        found = fit.predict_interval(rows, kind)
        assert_allclose(found["upper"] - found["mean"], 1.959964 * np.sqrt(expected), rtol=1e-5)


def test_intervals_for_counts_are_gamma_and_negative_binomial():
    data = pd.DataFrame({"g": ["a", "b"], "k": [3, 40], "e": [2.0, 9.0]})
    fit = hglm.fit("k ~ 0 + (1 | g)", data, family="poisson", exposure="e", fixed={"g": 0.5})
    new = {"g": ["a", "b", "new"], "e": 5.0}
    shape = np.array([5, 42, 2])
    rate = np.array([4, 11, 2]) / 5
    assert_allclose(
        fit.predict_interval(new)[["lower", "upper"]].T,
        stats.gamma(shape, scale=1 / rate).interval(0.95),
    )
    expected = stats.nbinom(shape, rate / (1 + rate)).interval(0.95)
    assert_allclose(
        fit.predict_interval(new, "prediction")[["lower", "upper"]].T, expected, atol=1.01
    )


@pytest.mark.filterwarnings("ignore::hglm.errors.DataWarning")
@pytest.mark.parametrize(
    ("family", "random", "prior"),
    [
        ("binomial", "beta", stats.beta(1 / 4, 1 / 4)),
        ("poisson", "gamma", stats.gamma(1 / 2, scale=2)),
        ("gamma", "inverse_gamma", stats.invgamma(3 / 2, scale=1 / 2)),
        # At power 1.5, √u is generalised inverse Gaussian.
        ("tweedie", "tweedie", stats.geninvgauss(-1, 2)),
    ],
)
def test_an_unseen_level_gets_the_quantiles_of_its_prior(family, random, prior):
    known = {"fixed": {"g": 2}, "ddf": "normal"}
    fit = hglm.fit("y ~ 0 + (1 | g)", portfolio(family), **options(family), random=random, **known)
    expected = prior.ppf([0.025, 0.975]) ** (2 if family == "tweedie" else 1)
    assert_allclose(fit.predict_interval({"g": [-1]}).iloc[0, 1:], expected, rtol=1e-3)


@pytest.mark.parametrize("effects", ["credibility", "fixed"])
@pytest.mark.parametrize(("link", "power", "edge"), [("inverse", -1, np.inf), ("sqrt", 2, 0.0)])
def test_an_interval_whose_eta_reaches_zero_ends_at_the_edge_of_the_means(
    link, power, edge, effects
):
    rows = {"y": [4.0, 4.0]}
    fit = hglm.fit("y ~ 1", rows, family="gamma", link=link, fixed={"scale": 3})
    eta, margin = fit.params.item(), stats.norm.ppf(0.975) * fit.bse.item()
    band = fit.predict_interval(rows, effects=effects).iloc[0]
    assert margin > eta
    assert_allclose([band["lower"], band["upper"]], sorted([edge, (eta + margin) ** power]))
