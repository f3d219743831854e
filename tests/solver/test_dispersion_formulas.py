"""Formulas for φ and λ, against the marginal likelihood and credibility's closed form."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import optimize, stats
from simulate import options, portfolio
from statsmodels.tools.numdiff import approx_hess

import hglm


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


def test_a_class_whose_lambda_is_zero_takes_few_steps_and_leaves_the_other_its_own():
    """The odd levels have equal means, so the even ones are a one-way layout with a known φ."""
    means = np.where(np.arange(12) % 2, 0.0, np.arange(12) / 3 - 1.5)
    g = np.repeat(np.arange(12), 4)
    data = pd.DataFrame({"g": g, "odd": g % 2, "y": means[g] + np.resize([-1, 1], 48)})
    fit = hglm.fit("y ~ 0 + (1 | g)", data, dispersion={"g": "~ odd"}, fixed={"scale": 1})
    expected = np.resize([np.mean(means[::2] ** 2) - 1 / 4, 0], 12)
    assert_allclose(fit.random_effects["g"]["lambda"], expected, atol=1e-5)
    assert fit.converged
    assert fit._estimates.iterations < 20
