"""Estimated family parameters, quasi-likelihood, dispersion formulas and quadrature."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from simulate import options, portfolio
from statsmodels.tools.numdiff import approx_hess

import hglm
from hglm import errors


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


@pytest.mark.parametrize("name", ["poisson", "binomial"])
def test_quasi_families(name):
    data = portfolio(name)
    full = hglm.fit("y ~ x", data, **options(name))
    quasi = hglm.fit("y ~ x", data, family="quasi" + name, weights="w")
    assert_allclose(quasi.params, full.params, rtol=1e-7)
    assert_allclose(quasi.scale, full.deviance / 298, rtol=1e-6)
    assert_allclose(quasi.bse, full.bse * np.sqrt(quasi.scale))
    formula = "y ~ x + (1 | g)"
    at_one = hglm.fit(formula, data, family="quasi" + name, weights="w", fixed={"scale": 1})
    assert_allclose(at_one.lambdas, hglm.fit(formula, data, **options(name)).lambdas, rtol=1e-5)


def test_quasi_likelihood_warns_on_sparse_counts():
    data = portfolio().assign(y=lambda d: d["y"] > 2)
    with pytest.warns(errors.ApproximationWarning, match="poor scale"):
        hglm.fit("y ~ x", data, family="quasipoisson", scale="likelihood")


@pytest.mark.parametrize(
    ("name", "known", "link", "variance"),
    [
        ("poisson", "quasipoisson", "log", lambda mu: mu),
        ("binomial", "quasibinomial", "logit", lambda mu: mu * (1 - mu)),
        ("gamma", "inverse_gaussian", "log", lambda mu: mu**3),
    ],
)
def test_a_users_variance_function(name, known, link, variance):
    data, settings = portfolio(name), {"weights": "w", "link": link, "random": "normal"}
    own = hglm.fit("y ~ x + (1 | g)", data, family=hglm.Quasi(variance), **settings)
    expected = hglm.fit("y ~ x + (1 | g)", data, family=known, **settings)
    for field in ("params", "bse", "lambdas", "scale", "llf"):
        assert_allclose(getattr(own, field), getattr(expected, field), rtol=1e-4)


def test_a_variance_function_with_no_finite_deviance_at_zero():
    with pytest.raises(errors.DataError, match="finite deviance"):
        hglm.fit("y ~ x", portfolio(), family=hglm.Quasi(lambda mu: mu**2))


def test_dispersion_formulas_against_the_marginal_normal_likelihood():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(40), 4)
    x, u = rng.normal(size=160), rng.normal(size=40)
    y = (
        x
        + (rng.normal(size=40) * np.exp(0.4 * u))[g]
        + rng.normal(size=160) * np.exp(0.3 * x - 0.5)
    )
    data = pd.DataFrame({"y": y, "x": x, "g": g, "u": u[g]})
    fit = hglm.fit("y ~ x + (1 | g)", data, dispersion={"scale": "~ x", "g": "~ u"}, method="ML")

    def llf(p):
        covariance = np.diag(np.exp(p[2] + p[3] * x)) + (g[:, None] == g) * np.exp(
            p[4] + p[5] * u[g]
        )
        return stats.multivariate_normal(p[0] + p[1] * x, covariance).logpdf(y)

    found = np.r_[fit.params, fit.dispersion_params, fit.lambda_params["g"]]
    assert_allclose(fit.llf, llf(found))
    assert_allclose(optimize.approx_fprime(found, llf, 1e-7), 0, atol=1e-4)
    table = fit.dispersions()
    assert list(table.index) == [
        "log scale[Intercept]",
        "log scale[x]",
        "log g[Intercept]",
        "log g[u]",
    ]
    assert_allclose(
        table["se"], np.sqrt(np.linalg.inv(-approx_hess(found, llf)).diagonal()[2:]), rtol=2e-3
    )
    assert_allclose(fit.random_effects["g"]["lambda"], np.exp(found[4] + found[5] * u))


def test_credibility_with_a_dispersion_formula():
    data = portfolio("gamma", n=600).assign(big=lambda d: d["g"] > 12)
    fit = hglm.fit(
        "y ~ (1 | g)", data, dispersion={"scale": "~ f", "g": "~ big"}, **options("gamma")
    )
    logs, table = fit.dispersion_params, fit.random_effects["g"]
    scale = np.exp(
        logs["Intercept"] + data["f"].map({"a": 0, "b": logs.iloc[1], "c": logs.iloc[2]})
    )
    precision, ratio = data["w"] / scale, data["y"] / np.exp(fit.params["Intercept"])
    top, bottom = (
        (precision * x).groupby(data["g"]).sum() + 1 / table["lambda"] for x in (ratio, 1)
    )
    assert_allclose(table["relativity"], top / bottom)


@pytest.mark.parametrize("random", ["normal", "beta"])
def test_quadrature_on_binary_pairs(random):
    rng, g = np.random.default_rng(1), np.repeat(np.arange(150), 2)
    x = rng.normal(size=300)
    y = rng.random(300) < special.expit(x + rng.normal(0, 2, 150)[g])
    settings = {"family": "binomial", "random": random, "method": "ML", "integration": "quadrature"}
    fit = hglm.fit("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, **settings)
    v = np.linspace(-70, 70, 1401)

    def llf(p):
        prior = -(v**2) / (2 * p[2]) if random == "normal" else -np.log(np.cosh(v / 2)) / p[2]
        rows = special.log_expit((2 * y - 1)[:, None] * (p[0] + p[1] * x[:, None] + v))
        return special.logsumexp(rows[::2] + rows[1::2] + special.log_softmax(prior), axis=1).sum()

    found = np.r_[fit.params, fit.lambdas]
    assert_allclose(fit.llf, llf(found), atol=1e-6)
    assert_allclose(optimize.approx_fprime(found, llf, 1e-7), 0, atol=1e-3)
    expected = np.sqrt(np.linalg.inv(-approx_hess(found, llf))[2, 2])
    assert_allclose(fit.dispersions().loc["g", "se"], expected, rtol=0.01)


@pytest.mark.parametrize("family", ["poisson", "gamma", "tweedie"])
@pytest.mark.parametrize("method", ["HL11", "HL01"])
def test_quadrature_equals_the_thin_level_correction(family, method):
    data, settings = portfolio(family, n=90, spread=2.0), {"method": method, **options(family)}
    a, b = (
        hglm.fit("y ~ x + (1 | g)", data, integration=k, **settings) for k in ("auto", "quadrature")
    )
    assert_allclose([*a.params, *a.lambdas], [*b.params, *b.lambdas], rtol=1e-4)
    assert_allclose(a.llf_restricted, b.llf_restricted, atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("y ~ (1 | g) + (1 | h)", {"integration": "quadrature"}, "exactly one term"),
        ("y ~ (x | g)", {"integration": "quadrature"}, "exactly one term"),
        ("y ~ (1 | g)", {"family": "tweedie", "method": "EQL"}, "EQL uses no likelihood"),
        ("w ~ (1 | g)", {"family": "poisson", "dispersion": "~ x"}, "takes no formula"),
        ("y ~ (1 | g)", {"dispersion": {"g": "~ x"}}, "'x' varies within levels"),
        ("y ~ (1 | g)", {"dispersion": {"h": "~ x"}}, "has the key 'h'"),
        ("y ~ (1 | g)", {"dispersion": "~ 0 + x"}, "must include an intercept"),
        ("y ~ (1 | g)", {"dispersion": "y ~ x"}, "no response"),
        ("y ~ (1 | g)", {"dispersion": "~ x", "fixed": {"scale": 1}}, "cannot be fixed"),
    ],
)
def test_refusals(formula, settings, message):
    with pytest.raises(errors.HGLMError, match=message):
        hglm.fit(formula, portfolio(), **settings)
