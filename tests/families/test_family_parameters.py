"""The negative binomial, inverse Gaussian and Tweedie families, and their parameters."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from simulate import portfolio

import hglm


def counts(alpha, n=600, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "e": rng.uniform(0.5, 2, n)})
    mean = data["e"] * np.exp(0.5 + 0.3 * data["x"])
    return data.assign(y=rng.poisson(mean * rng.gamma(1 / alpha, alpha, n)))


def test_negative_binomial_against_statsmodels():
    data = counts(0.6)
    theirs = sm.NegativeBinomial.from_formula("y ~ x", data, exposure=data["e"])
    expected = theirs.fit(method="bfgs", gtol=1e-9, maxiter=500, disp=False)
    fit = hglm.fit("y ~ x", data, family="negative_binomial", exposure="e", method="ML")
    assert_allclose([*fit.params, fit.family_params["alpha"]], expected.params, rtol=1e-5)
    assert_allclose(fit.llf, expected.llf)
    assert_allclose(fit.dispersions().loc["alpha", "se"], expected.bse["alpha"], rtol=1e-3)
    assert_allclose(fit.predict(data), expected.predict(), rtol=1e-5)


def test_negative_binomial_with_alpha_given():
    data, family = counts(0.6), sm.families.NegativeBinomial(alpha=0.3)
    expected = sm.GLM.from_formula("y ~ x", data, family=family).fit(tol=1e-13)
    fit = hglm.fit("y ~ x", data, family=family)
    assert_allclose([*fit.params, fit.llf], [*expected.params, expected.llf], rtol=1e-6)


def test_negative_binomial_on_poisson_data_is_flagged():
    rng = np.random.default_rng(0)
    g = rng.integers(0, 20, 400)
    data = {"g": g, "y": rng.binomial(6, rng.uniform(0.1, 0.6, 20)[g])}
    fit = hglm.fit("y ~ (1 | g)", data, family="negative_binomial", random="normal")
    poisson = hglm.fit("y ~ (1 | g)", data, family="poisson", random="normal")
    assert (fit.converged, fit.boundary, fit.family_params) == (True, ["alpha"], {"alpha": 0.0})
    assert_allclose([fit.llf, *fit.lambdas], [poisson.llf, *poisson.lambdas], rtol=1e-4)


def test_inverse_gaussian_against_statsmodels():
    data, family = portfolio("gamma"), sm.families.InverseGaussian(sm.families.links.Log())
    expected = sm.GLM.from_formula("y ~ x", data, family=family).fit(tol=1e-13)
    fit = hglm.fit("y ~ x", data, family="inverse_gaussian", method="ML")
    assert_allclose(
        [*fit.params, fit.scale], [*expected.params, expected.deviance / 300], rtol=1e-5
    )


def test_the_tweedie_power_maximises_its_profile():
    data = portfolio("tweedie", n=800, spread=0.2)
    settings = {"family": "tweedie", "weights": "w", "method": "ML"}
    fit = hglm.fit("y ~ x + (1 | g)", data, **settings)

    def drop(power):
        return fit.llf - hglm.fit("y ~ x + (1 | g)", data, power=power, **settings).llf

    power = fit.family_params["power"]
    assert_allclose(optimize.minimize_scalar(drop, bounds=(1.3, 1.7)).x, power, atol=1e-4)
    row = fit.dispersions(method="profile").loc["power"]
    assert_allclose(
        [drop(row["lower"]), drop(row["upper"])], stats.chi2.ppf(0.95, 1) / 2, atol=3e-3
    )
    assert_allclose(
        row["se"], 0.002 / np.sqrt(drop(power - 0.002) + drop(power + 0.002)), rtol=0.01
    )
    assert row["lower"] < 1.5 < row["upper"]
    assert "Dispersion parameters" in str(fit.summary())
