"""Predictions, against direct computation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from simulate import options, portfolio

import hglm
from hglm import errors


@pytest.mark.filterwarnings("ignore:.*No level of")
def test_three_kinds_of_effects_for_gamma_data():
    data = portfolio("gamma")
    fit = hglm.fit("y ~ x + (1 | g)", data, **options("gamma"))
    mean = np.exp(fit.params["Intercept"] + fit.params["x"] * data["x"])
    prior = fit.scale / fit.lambdas["g"]
    top = (data["w"] * data["y"] / mean).groupby(data["g"]).transform("sum") + prior
    bottom = data["w"].groupby(data["g"]).transform("sum") + prior
    assert_allclose(fit.predict(data), mean * top / bottom)
    assert_allclose(fit.predict(data, effects="mode"), mean * top / (bottom + fit.scale))
    assert_allclose(fit.predict(data[["x"]], effects="population"), mean)
    assert_allclose(fit.predict(data.assign(g=-1)), mean)
    assert_allclose(fit.predict(), fit.predict(data))


@pytest.mark.filterwarnings("ignore:.*No level of")
def test_an_unseen_child_keeps_its_parent():
    fit = hglm.fit("y ~ (1 | h/g)", portfolio(), **options("poisson"))
    new = pd.DataFrame({"h": [2, 99, None], "g": [99, 1, 1]}, index=list("abc"))
    base, parent = np.exp(fit.params["Intercept"]), fit.random_effects["h"].loc[2, "relativity"]
    assert fit.predict(new).to_dict() == pytest.approx({"a": base * parent, "b": base, "c": base})
    with pytest.raises(errors.DataError, match="99"):
        fit.predict(new, unseen="raise")


def test_exposure_and_missing_predictors():
    data = portfolio().assign(k=lambda d: (d["y"] * d["w"]).round())
    fit = hglm.fit("k ~ x + (1 | g)", data, family="poisson", exposure="w")
    assert_allclose(fit.predict(data), fit.predict(data, exposure=1) * data["w"])
    assert_allclose(fit.predict(data).sum(), data["k"].sum())
    gappy = data[:3].assign(x=[np.nan, *data["x"][1:3]], w=[1.0, 0.0, data["w"][2]])
    assert_allclose(fit.predict(gappy), [np.nan, 0.0, fit.predict(data)[2]])
    with pytest.raises(errors.HGLMError, match="'w'"):
        fit.predict(data.drop(columns="w"))


@pytest.mark.parametrize("link", ["log", "sqrt", "logit", "probit"])
@pytest.mark.parametrize("terms", ["(1 | g)", "(1 + x | g)"])
def test_population_mean_over_normal_effects(link, terms):
    family = "poisson" if link in ("log", "sqrt") else "binomial"
    data = portfolio(family, spread=0.3)
    fit = hglm.fit(f"y ~ x + {terms}", data, link=link, random="normal", **options(family))
    inverse = {"log": np.exp, "sqrt": np.square, "logit": special.expit, "probit": special.ndtr}
    row, covariance = np.array([1.0, 0.7]), fit.cov_re["g"].to_numpy()
    z = row[: len(covariance)]
    eta = stats.norm(row @ fit.params, np.sqrt(z @ covariance @ z))
    expected = eta.expect(inverse[link], lb=-12, ub=12)
    assert_allclose(fit.predict({"x": [0.7, 0.0]}, "population")[0], expected, rtol=1e-7)


def test_population_mean_over_two_beta_terms():
    fit = hglm.fit("y ~ (1 | g) + (1 | h)", portfolio("binomial", spread=1), **options("binomial"))
    a, b = (stats.beta(0.5 / value, 0.5 / value) for value in fit.lambdas)
    u = np.linspace(1e-9, 1 - 1e-9, 1501)
    mean = special.expit(fit.params["Intercept"] + special.logit(u) + special.logit(u)[:, None])
    expected = integrate.simpson(integrate.simpson(mean * a.pdf(u), x=u) * b.pdf(u), x=u)
    assert_allclose(fit.predict(effects="population")[0], expected, rtol=1e-4)
