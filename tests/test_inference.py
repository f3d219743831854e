"""Tests, intervals, simulation, renewal and diagnostics, against direct computation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from simulate import FAMILIES, options, portfolio

import hglm
from hglm import errors
from hglm.compare import likelihood_ratio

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


def test_likelihood_ratio_uses_the_right_likelihood():
    data = portfolio("gaussian", spread=0.1)
    fits = [
        hglm.fit(f, data)
        for f in ("y ~ x", "y ~ x + (1 | g)", "y ~ x + (x | g)", "y ~ x + f + (1 | g)")
    ]
    variance = likelihood_ratio(fits[1], fits[0])
    assert_allclose(variance.statistic, 2 * (fits[1].llf_restricted - fits[0].llf_restricted))
    assert_allclose(variance.pvalue, stats.chi2.sf(variance.statistic, 1) / 2)
    slope = likelihood_ratio(fits[1], fits[2])
    assert_allclose(slope.pvalue, stats.chi2.sf(slope.statistic, [1, 2]).mean())
    a, b = (hglm.fit(fits[k].formula, data, method="ML").llf for k in (1, 3))
    fixed = likelihood_ratio(fits[1], fits[3])
    assert_allclose([fixed.statistic, fixed.pvalue], [2 * (b - a), stats.chi2.sf(2 * (b - a), 2)])


@pytest.mark.parametrize(
    ("formula", "rows", "settings", "message"),
    [
        ("y ~ x + f + (1 | g)", 299, {}, "different rows"),
        ("y ~ w + f + (1 | g)", 300, {}, "not nested"),
        ("y ~ x + f + (1 | h)", 300, {}, "does not contain the term"),
        ("y ~ x + f + (1 | g)", 300, {"integration": "laplace"}, "integrate differently"),
    ],
)
def test_likelihood_ratio_refusals(formula, rows, settings, message):
    data = portfolio()
    small = hglm.fit("y ~ x + (1 | g)", data, **POISSON)
    large = hglm.fit(formula, data[:rows], **POISSON, **settings)
    with pytest.raises(errors.HGLMError, match=message):
        likelihood_ratio(small, large)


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
    fit = hglm.fit("y ~ x + (x | g) + (1 | h)", data, weights="w")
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


@pytest.mark.parametrize("family", FAMILIES)
def test_simulated_responses_fit_the_model(family):
    data = portfolio(family)
    fit = hglm.fit("y ~ x + (1 | g)", data, **options(family))
    draws = fit.simulate(150, seed=1)
    assert draws.equals(fit.simulate(150, seed=1))
    assert_allclose(
        draws.mean().mean(), fit.predict(effects="population").mean(), atol=4 * draws.mean().sem()
    )
    again = hglm.fit(
        fit.formula, data.assign(y=fit.simulate(effects="mode", seed=2)[0]), **options(family)
    )
    assert stats.kstest(again.residuals("quantile"), "norm").pvalue > 0.01


def test_the_bootstrap_matches_the_standard_errors(capsys):
    fit = hglm.fit("y ~ x + (1 | g)", portfolio(), **POISSON)
    draws = fit.bootstrap(100, seed=0, verbose=True)
    assert_allclose(draws.std(), [*fit.bse, fit.dispersions().loc["g", "se"]], rtol=0.25)
    assert "100/100" in capsys.readouterr().err


@pytest.mark.parametrize("terms", ["(1 | g)", "(1 | h/g) + (0 + x | h)"])
@pytest.mark.parametrize("family", FAMILIES)
def test_renewal_equals_a_refit_with_everything_else_held(family, terms, tmp_path):
    data = portfolio(family)
    old = data.index < 150
    old &= data["g"] > 2
    fit = hglm.fit(f"y ~ x + {terms}", data[old], **options(family))
    held = {**fit.lambdas, **fit.cov_re, "scale": fit.scale}
    data["known"] = fit.params["Intercept"] + fit.params["x"] * data["x"]
    refit = hglm.fit(f"y ~ 0 + offset(known) + {terms}", data, fixed=held, **options(family))
    new = data[~old]
    assert_allclose(
        fit.update(new[:50]).update(new[50:]).predict(data),
        refit.predict(data),
        rtol=1e-5,
        atol=1e-6,
    )
    if terms == "(1 | g)" and family != "binomial":
        fit.save(tmp_path / "model.json")
        assert_allclose(
            hglm.load(tmp_path / "model.json").update(new).predict(data),
            refit.predict(data),
            rtol=1e-5,
        )


def test_plots_draw_the_numbers_of_the_fit():
    data = portfolio()
    fit = hglm.fit("y ~ x + f + (1 | g)", data, **POISSON)
    table, fresh = fit.random_effects["g"], lambda: Figure().subplots()
    assert_allclose(fit.plot_effects(ax=fresh()).lines[0].get_ydata(), np.sort(table["relativity"]))
    assert_allclose(
        fit.plot_credibility(ax=fresh()).collections[0].get_offsets(), table[["weight", "z"]]
    )
    theory = fit.plot_distribution(ax=fresh()).collections[0].get_offsets()[:, 0]
    gamma = stats.gamma(1 / fit.lambdas["g"], scale=fit.lambdas["g"])
    assert_allclose(theory, np.log(gamma.ppf((np.arange(25) + 0.5) / 25)), atol=1e-3)
    actual = (data["y"] * data["w"]).groupby(data["f"]).sum() / data["w"].groupby(data["f"]).sum()
    assert_allclose(fit.plot_actual_expected(data, "f", fresh()).lines[0].get_ydata(), actual)
    assert len(fit.plot_actual_expected(data, "x", fresh()).patches) == 15
    assert (np.diff(fit.plot_lift(ax=fresh()).lines[1].get_ydata()) > 0).all()
    panel = fit.plot_checks(Figure().subplots(2, 2))
    assert_allclose(panel[0, 0].collections[0].get_offsets()[:, 1], fit.residuals("quantile"))


@pytest.mark.parametrize(
    "other", ["I(x / 1000) + f", "I(2020 + 3 * x) + C(f, contr.sum)", "0 + f + x"]
)
def test_a_restricted_ratio_does_not_depend_on_the_basis_of_the_columns(other):
    data = portfolio("gaussian")
    small = hglm.fit("y ~ x + f + (1 | g)", data)
    same, recoded = (hglm.fit(f"y ~ {x} + (1 | g) + (1 | h)", data) for x in ("x + f", other))
    test = hglm.compare.likelihood_ratio(small, recoded)
    assert test.method.startswith("restricted")
    assert_allclose(test.statistic, 2 * (same.llf_restricted - small.llf_restricted), rtol=1e-6)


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
    fit = hglm.fit(
        "y ~ 0 + (1 | g)", portfolio(family), **options(family), random=random, fixed={"g": 2}
    )
    expected = prior.ppf([0.025, 0.975]) ** (2 if family == "tweedie" else 1)
    assert_allclose(fit.predict_interval({"g": [-1]}).iloc[0, 1:], expected, rtol=1e-3)
