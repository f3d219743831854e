"""The two denominators against their closed forms, and the side-by-side comparison."""

import numpy as np
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from simulate import options, portfolio

import hglm
from hglm import compare, errors


@pytest.mark.parametrize(("family", "p"), [("poisson", 1), ("tweedie", 1.5), ("gamma", 2)])
def test_denominators_of_a_fit(family, p):
    data = portfolio(family)
    fit = hglm.fit("y ~ x + (1 | g) + (1 | h)", data, **options(family))
    table, phi = compare.denominators(fit, "g").table, fit.scale
    u = np.exp(fit.random_effects["g"]["estimate"])
    mu, prior = fit.fittedvalues / u[data["g"]].to_numpy(), phi / fit.lambdas["g"]
    top = (data["w"] * data["y"] * mu ** (1 - p)).groupby(data["g"]).sum() + prior
    bottom = (data["w"] * mu ** (2 - p)).groupby(data["g"]).sum() + prior
    assert (table["hglm"] == u).all()
    assert_allclose(table[["numerator", "credibility_denominator"]].T, [top, bottom])
    assert_allclose(table["credibility"], top / bottom)
    assert_allclose(top - bottom * u, phi * (p - 1) * u ** (p - 1), atol=1e-6)
    assert_allclose(table["hglm"], top / table["hglm_denominator"])
    assert_allclose(table["z_credibility"], 1 - prior / bottom)

    assert (table["gap"].abs() < 1e-8 if p == 1 else table["gap"] > 0).all()


def test_the_extra_scale_in_the_gamma_denominator():
    y, mu, groups = np.array([3.0, 1.0, 8.0]), np.array([2.0, 2.0, 4.0]), ["a", "a", "b"]
    result = compare.denominators(y=y, mu=mu, groups=groups, scale=0.5, alpha=6, power=2)
    assert_allclose(result.table["credibility"], [5 / (2 + 3), 5 / (1 + 3)])
    assert_allclose(result.table["hglm"], [5 / (2 + 3 + 0.5), 5 / (1 + 3 + 0.5)])
    assert_allclose(result.table["z_hglm"], [2 / 5.5, 1 / 4.5])
    assert "Largest gap" in str(result.summary())
    points = result.plot(Figure().subplots()).collections[0].get_offsets()
    assert_allclose(points, result.table[["exposure", "gap"]])


def test_denominators_refuses_what_it_cannot_compare():
    data = portfolio()
    with pytest.raises(errors.ModelError, match="no conjugate multiplicative"):
        compare.denominators(hglm.fit("y ~ (1 | g)", data))
    with pytest.raises(errors.ModelError, match="Name the term"):
        compare.denominators(hglm.fit("y ~ (1 | g) + (1 | h)", data, **options("poisson")))
    with pytest.raises(errors.ModelError, match="all of y"):
        compare.denominators(y=[1.0])


@pytest.mark.parametrize(("family", "p"), [("poisson", 1), ("tweedie", 1.5), ("gamma", 2)])
def test_methods_scores_rows_that_no_fit_saw(family, p):
    data, formula = portfolio(family, n=800), "y ~ bs(x, df=4) + f + (1 | g)"
    result = compare.methods(formula, data, **options(family))
    train, test = data[~result.held_out], data[result.held_out]
    fits = {
        "glm": hglm.fit("y ~ bs(x, df=4) + f", train, **options(family)),
        "credibility": hglm.credibility.glm(formula, train, weights="w", power=p),
        "hglm": hglm.fit(formula, train, **options(family)),
    }
    theirs = sm.families.Poisson() if p == 1 else sm.families.Tweedie(var_power=p)
    for name, fit in fits.items():
        expected = theirs.deviance(test["y"], fit.predict(test), test["w"])
        assert_allclose(result.deviance.loc[name, "held_out"], expected, rtol=1e-6)
    assert result.deviance.loc["hglm", "gain"] > 0.05
    assert_allclose(
        result.relativities["g"]["hglm"], fits["hglm"].random_effects["g"]["relativity"]
    )
    assert_allclose(result.structure.loc[("g", "hglm"), "between"], fits["hglm"].lambdas["g"])
    assert "Structural parameters" in str(result.summary())


def test_denominators_use_each_levels_own_variance():
    rng, g = np.random.default_rng(0), np.arange(2000) % 200
    risks = np.exp(rng.normal(0, np.tile([0.2, 1.0], 100)))
    data = {"g": g, "r": g % 2, "k": rng.poisson(risks[g])}
    fit = hglm.fit("k ~ (1 | g)", data, family="poisson", dispersion={"g": "~ r"})
    table = hglm.compare.denominators(fit).table
    alpha = 1 / fit.random_effects["g"]["lambda"]
    assert_allclose(table["numerator"], np.bincount(g, data["k"]) + alpha)
    assert_allclose(table["numerator"] / table["hglm_denominator"], table["hglm"])
