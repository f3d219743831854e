"""The credibility estimators against best linear prediction, integration and their equations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from simulate import portfolio

import hglm
from hglm import credibility, errors


def dummies(data, *columns):
    return np.eye(data.groupby(list(columns)).ngroups)[data.groupby(list(columns)).ngroup()]


def best_linear(data, between, within, mean=None, x=None):
    """The best linear predictor of each row's true mean, and its mean squared error."""
    x = np.ones((len(data), 1)) if x is None else x
    precision = np.linalg.inv(between + np.diag(within / data["w"]))
    shrink, error = between @ precision, between - between @ precision @ between
    if mean is None:
        uncertainty, left = np.linalg.inv(x.T @ precision @ x), x - shrink @ x
        mean, error = uncertainty @ x.T @ precision @ data["y"], error + left @ uncertainty @ left.T
    prior = x @ np.atleast_1d(mean)
    return prior + shrink @ (data["y"] - prior), error.diagonal()


@pytest.mark.parametrize("homogeneous", [True, False])
def test_buhlmann_straub_is_the_best_linear_predictor(homogeneous):
    data = portfolio("gaussian")
    fit = credibility.buhlmann_straub("y ~ (1 | g)", data, weights="w", homogeneous=homogeneous)
    z, mean = dummies(data, "g"), None if homogeneous else np.average(data.y, weights=data.w)
    premium, error = best_linear(data, fit.between * z @ z.T, fit.within, mean)
    assert_allclose(fit.predict(data), premium)
    assert_allclose(z @ fit.tables["g"]["mse"], error)


def test_buhlmann_is_one_way_anova():
    data = hglm.datasets.hachemeister()
    fit = credibility.buhlmann_straub("severity ~ (1 | state)", data)
    by_state = data.groupby("state")["severity"]
    assert_allclose(fit.within, by_state.var().mean())
    assert_allclose(fit.between, by_state.mean().var() - fit.within / 12)


@pytest.mark.parametrize("between", [[0.3, 0.2, 0.1], [0.3, 0.0, 0.1], [0.0, 0.2, 0.0]])
@pytest.mark.filterwarnings("ignore:.*No level of")
def test_a_deep_hierarchy_is_the_best_linear_predictor(between):
    data = portfolio("gaussian", levels=(5, 4))
    fit = credibility.hierarchical("y ~ (1 | h/g/f)", data, weights="w", within=2, between=between)
    layers = (dummies(data, *"hgf"[: k + 1]) for k in range(3))
    covariance = sum(value * z @ z.T for value, z in zip(between, layers, strict=True))
    assert_allclose(fit.predict(data), best_linear(data, covariance, 2)[0])
    orphan = fit.predict({"h": [1, 9], "g": [77, 0], "f": ["a", "a"]})
    assert_allclose(orphan, [fit.tables["h"].loc[1, "estimate"], fit.collective])


def test_regression_with_given_parameters_and_a_level_with_one_row():
    data = portfolio("gaussian")
    data.loc[0, "g"] = 99
    between = np.array([[0.4, 0.1], [0.1, 0.2]])
    fit = credibility.regression("y ~ x + (x | g)", data, weights="w", within=1.5, between=between)
    x, z = np.c_[np.ones(300), data["x"]], dummies(data, "g")
    assert_allclose(
        fit.predict(data), best_linear(data, x @ between @ x.T * (z @ z.T), 1.5, x=x)[0]
    )
    assert fit.tables["g"].loc[99, "experience"].isna().all()


def test_additive_with_three_factors_is_the_best_linear_predictor():
    data = portfolio("gaussian")
    fit = credibility.additive("y ~ (1 | g) + (1 | h) + (1 | f)", data, weights="w")
    covariance = sum(fit.between[k] * dummies(data, k) @ dummies(data, k).T for k in "ghf")
    assert_allclose(fit.predict(data), best_linear(data, covariance, fit.within, fit.collective)[0])
    squares = sm.WLS.from_formula("y ~ C(g) + C(h) + f", data, weights=data["w"]).fit()
    assert_allclose(fit.within, squares.scale)
    classical = credibility.additive(fit.formula, data, weights="w", estimator="least-squares")
    assert_allclose(classical.predict(data), squares.fittedvalues)


def test_additive_variances_with_the_middle_term():
    data = hglm.datasets.swiss_severity()
    formula = "severity ~ (1 | A) + (1 | B)"
    fit = credibility.additive(formula, data, weights="claims", estimator="unbiased")
    for a, b in ("AB", "BA"):
        w, y = (data.pivot(index=a, columns=b, values=k).to_numpy() for k in ("claims", "severity"))
        share, n = w.sum(axis=1) / w.sum(), len(w)
        scatter = share @ ((w * y).sum(axis=1) / w.sum(axis=1) - fit.collective) ** 2
        middle = share @ np.square(w / w.sum(axis=1)[:, None] - w.sum(axis=0) / w.sum()).sum(axis=1)
        excess = scatter - middle * fit.between[b] - (n - 1) * fit.within / w.sum()
        assert_allclose(fit.between[a], excess / (share @ (1 - share)))


def test_additive_variances_found_at_each_step():
    data = portfolio("gaussian")
    fit = credibility.additive("y ~ (1 | g) + (1 | h)", data, weights="w", estimator="iterative")
    left = data.assign(y=data["y"] - fit.tables["h"]["estimate"][data["h"]].to_numpy())
    alone = credibility.buhlmann_straub("y ~ (1 | g)", left, weights="w", within=fit.within)
    assert_allclose(fit.between["g"], alone.between)


@pytest.mark.parametrize("weighting", ["ohlsson-johansson", "buhlmann-gisler"])
@pytest.mark.parametrize(("family", "p"), [("poisson", 1), ("tweedie", 1.5), ("gamma", 2)])
def test_glm_solves_the_equations_of_ohlsson_and_johansson(family, p, weighting):
    data = portfolio(family)
    fit = credibility.glm(
        "y ~ x + (1 | g) + (1 | h)", data, weights="w", power=p, weighting=weighting
    )
    u = {k: fit.tables[k]["estimate"][data[k]].to_numpy() for k in "gh"}
    tweedie = sm.families.Poisson() if p == 1 else sm.families.Tweedie(var_power=p)
    x = sm.add_constant(data["x"])
    glm = sm.GLM(data["y"], x, tweedie, offset=np.log(u["g"] * u["h"]), var_weights=data["w"])
    assert_allclose(fit.params, glm.fit(tol=1e-14).params, rtol=1e-6)
    mu = fit.predict(data) / u["g"]
    scaled = data.assign(y=data.y / mu, w=data.w * mu ** (2 - p if weighting[0] == "o" else 1))
    alone = credibility.buhlmann_straub("y ~ (1 | g)", scaled, weights="w", collective=1)
    assert_allclose(fit.tables["g"], alone.tables["g"].drop(columns="mse"))
    assert_allclose([fit.within["g"], fit.between["g"]], [alone.within, alone.between])


def test_glm_equals_the_poisson_gamma_hglm_at_the_same_variance():
    data = portfolio()
    fit = credibility.glm("y ~ x + (1 | g)", data, weights="w", within=1, between=0.3)
    other = hglm.fit("y ~ x + (1 | g)", data, weights="w", family="poisson", fixed={"g": 0.3})
    assert_allclose(fit.predict(data), other.predict(data), rtol=1e-6)


def test_glm_with_nested_factors_and_given_means():
    data = portfolio("gamma", levels=(4, 8)).assign(m=lambda d: np.exp(0.3 * d["x"]))
    fit = credibility.glm("y ~ (1 | h/g)", data, weights="w", power=2, means="m")
    scaled = data.assign(y=data["y"] / data["m"])
    plain = credibility.hierarchical(
        "y ~ (1 | h/g)", scaled, weights="w", collective=1, estimator="ohlsson"
    )
    assert_allclose(fit.predict(data), data["m"] * plain.predict(data))
    array = credibility.glm("y ~ (1 | h/g)", data, weights="w", power=2, means=data["m"])
    assert_allclose(array.predict(data, offset=np.log(data["m"])), fit.predict(data))


def test_rebalancing():
    data = portfolio("gamma")
    fit = credibility.glm("y ~ x + (1 | g)", data, weights="w", power=2, rebalance=True)
    assert_allclose(fit.predict(data) @ data["w"], data["y"] @ data["w"])


A = 0.4
CUMULANTS = {
    "gaussian": (np.linspace(-9, 9, 20001), lambda t: t**2 / 2, {}),
    "poisson": (np.linspace(-20, 5, 20001), np.exp, {}),
    "gamma": (-np.geomspace(200, 1e-6, 20001), lambda t: -np.log(-t), {}),
    "binomial": (np.linspace(-20, 20, 20001), lambda t: np.logaddexp(0, t), {}),
    "negative_binomial": (
        -np.geomspace(30, 1e-6, 20001),
        lambda t: -np.log(-np.expm1(t)) / A,
        {"alpha": A},
    ),
    "tweedie": (-np.geomspace(200, 1e-3, 20001), lambda t: -4 / t, {"power": 1.5}),
}


@pytest.mark.parametrize("family", CUMULANTS)
def test_exact_posteriors_by_integration(family):
    theta, cumulant, extra = CUMULANTS[family]
    data = pd.DataFrame({"g": list("aab"), "y": [0.5, 0.25, 1.0], "w": [2.0, 4.0, 1.0]})
    settings = {"family": family, "prior_mean": 0.6, "prior_weight": 5.0, "scale": 0.8, **extra}
    fit = credibility.exact("y ~ (1 | g)", data, weights="w", **settings)
    mean, width = np.gradient(cumulant(theta), theta), np.gradient(theta)
    for level, total, weight in [(None, 3.0, 5.0), ("a", 5.0, 11.0), ("b", 4.0, 6.0)]:
        mass = np.exp((total * theta - weight * cumulant(theta)) / 0.8) * width
        mass /= mass.sum()
        moments = [mass @ mean, mass @ (mean - mass @ mean) ** 2]
        posterior = fit.posterior(level)
        assert_allclose(posterior.stats(), moments, rtol=1e-5)
        assert_allclose(posterior.cdf(0.6), mass[mean <= 0.6].sum(), atol=2e-3)
        row = fit.tables["g"].loc[level, ["estimate", "mse"]] if level else None
        assert_allclose([fit.collective, fit.between] if row is None else row, moments, rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "m", "canonical"),
    [
        ("gaussian", 0.0, lambda v: v),
        ("poisson", 1.0, np.exp),
        ("binomial", 0.5, expit),
        ("gamma", 1.0, None),
    ],
)
def test_nelder_and_verrall(family, m, canonical):
    """A pure random-effect conjugate HGLM gives Z ȳ + (1 − Z) m on the canonical scale."""
    data = portfolio(family)
    fit = hglm.fit("y ~ 0 + (1 | g)", data, family=family, weights="w")
    table, alpha = fit.random_effects["g"], 1 / fit.lambdas["g"]
    weight = data["w"].groupby(data["g"]).sum()
    z = weight / (weight + fit.scale * alpha)
    mean = (data.w * data.y).groupby(data.g).sum() / weight
    if canonical:
        got = canonical(table["estimate"])
    else:  # The solver's mode is in log u. Dividing out the Jacobian moves it to θ = −1/u.
        shape = alpha + weight / fit.scale
        got = np.exp(table["estimate"]) * (shape + 1) / shape
    assert_allclose(got, z * mean + (1 - z) * m, atol=1e-9)
    assert_allclose(table[["z", "experience"]].T, [z, mean], atol=1e-9)


MODELS = [
    (credibility.buhlmann_straub, "y ~ (1 | g)"),
    (credibility.hierarchical, "y ~ (1 | h/g)"),
    (credibility.regression, "y ~ x + (x | g)"),
    (credibility.glm, "y ~ x + (1 | g)"),
    (credibility.additive, "y ~ (1 | g) + (1 | h)"),
    (credibility.multiplicative, "y ~ (1 | g) + (1 | h)"),
]


@pytest.mark.parametrize(("model", "formula"), MODELS)
def test_zero_weights_and_unseen_levels(model, formula):
    data = portfolio(n=600)
    fit = model(formula, data, weights="w")
    padded = model(formula, pd.concat([data, data[:9].assign(w=0.0, g=99)]), weights="w")
    new = data[:9].assign(g=99)
    assert_allclose(padded.predict(pd.concat([data, new])), fit.predict(pd.concat([data, new])))
    empty = padded.tables["h:g" if "/" in formula else "g"].iloc[-1]
    assert np.all(empty["z"] == 0)
    assert "Observations" in str(padded.summary())
    with pytest.raises(errors.DataError):
        fit.predict(new, unseen="raise")


@pytest.mark.parametrize(("model", "formula"), [m for m in MODELS if "x |" not in m[1]])
@pytest.mark.filterwarnings("ignore:.*No level of")
def test_a_negative_variance_becomes_zero(model, formula):
    data = pd.concat([portfolio(n=80).assign(g=g) for g in range(4)])
    with pytest.warns(errors.NegativeVarianceWarning, match="g'"):
        fit = model(formula, data, weights="w")
    assert_allclose(fit.predict(data.assign(g=0)), fit.predict(data.assign(g=99)))
    assert np.min(fit.between) == 0


EXACT = {"prior_mean": 1.0, "prior_weight": 1.0}


@pytest.mark.parametrize(
    ("model", "formula", "settings", "message"),
    [
        ("exact", "w ~ (1 | g)", {"family": "inverse_gaussian", **EXACT}, "Lemma 2.2"),
        ("exact", "w ~ (1 | g)", {"family": "tweedie", "power": 2.5, **EXACT}, "Lemma 2.2"),
        ("exact", "w ~ (1 | g)", {"family": "gamma", **EXACT}, "variance .* undefined"),
        ("exact", "w ~ (1 | g)", {"family": "tweedie", **EXACT}, "needs"),
        ("exact", "x ~ (1 | g)", {"family": "poisson", **EXACT}, "zero or more"),
        ("glm", "y ~ (1 | g)", {"power": 3}, "Lemma 2.2"),
        ("glm", "y ~ (1 | g)", {"power": 2}, "must be positive"),
        ("glm", "y ~ x + (1 | g)", {"means": "w"}, "alone"),
        ("glm", "y ~ x", {}, "needs a factor"),
        ("buhlmann_straub", "y ~ x + (1 | g)", {}, "credibility.glm"),
        ("buhlmann_straub", "y ~ (1 | g/h)", {}, "one factor"),
        ("buhlmann_straub", "y ~ (1 | x)", {}, "within="),
        ("buhlmann_straub", "y ~ (1 | g)", {"between": -1}, "zero or more"),
        ("hierarchical", "y ~ (1 | g) + (1 | h)", {}, "one chain"),
        ("regression", "y ~ x + (1 | g)", {}, "same columns"),
    ],
)
def test_bad_models_and_settings_are_refused(model, formula, settings, message):
    with pytest.raises(errors.HGLMError, match=message):
        getattr(credibility, model)(formula, portfolio(), **settings)


def test_the_iteration_limit_is_reported():
    with pytest.warns(errors.ConvergenceWarning):
        fit = credibility.glm("y ~ x + (1 | g)", portfolio(), weights="w", maxiter=2)
    assert not fit.converged
    assert "NOT converge" in str(fit.summary())
