"""With no random term, the fit is statsmodels' GLM."""

import numpy as np
import pytest
import statsmodels.api as sm
from formulaic import model_matrix
from numpy.testing import assert_allclose
from simulate import options, portfolio

import hglm

F, L = sm.families, sm.families.links
pytestmark = pytest.mark.filterwarnings("ignore:The .* link function does not respect")


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("gaussian", F.Gaussian()),
        ("gamma", F.Gaussian(L.Log())),
        ("poisson", F.Poisson()),
        ("poisson", F.Poisson(L.Sqrt())),
        ("poisson", F.Poisson(L.Identity())),
        ("binomial", F.Binomial()),
        ("binomial", F.Binomial(L.Probit())),
        ("binomial", F.Binomial(L.CLogLog())),
        ("gamma", F.Gamma(L.Log())),
        ("gamma", F.Gamma(L.InversePower())),
        ("tweedie", F.Tweedie(L.Log(), var_power=1.5)),
    ],
)
def test_coefficients_and_observed_information(name, family):
    data = portfolio(name, spread=0.1)
    if isinstance(family.link, L.Identity):
        data["y"] += 1  # Near zero, statsmodels' scoring does not converge under this link.
    fit = hglm.fit("y ~ x + f", data, family=family, weights="w")
    glm = sm.GLM(data["y"], model_matrix("x + f", data), family, var_weights=data["w"])
    expected = glm.fit(tol=1e-13)
    assert fit.converged
    assert_allclose(fit.params, expected.params, rtol=1e-6, atol=1e-7)
    assert_allclose(fit.deviance, expected.deviance)
    assert_allclose(fit.fittedvalues, expected.fittedvalues, rtol=1e-6)
    information = -glm.hessian(expected.params, scale=fit.scale, observed=True)
    assert_allclose(fit.cov_params(), np.linalg.inv(information), rtol=1e-4, atol=1e-9)


def test_least_squares():
    data = portfolio("gaussian")
    expected = sm.WLS(data["y"], model_matrix("x + f", data), data["w"]).fit()
    fit = hglm.fit("y ~ x + f", data, **options("gaussian"))
    assert_allclose(fit.scale, expected.scale, rtol=1e-6)
    assert_allclose(fit.bse, expected.bse, rtol=1e-6)
    assert_allclose(hglm.fit("y ~ x + f", data, weights="w", method="ML").llf, expected.llf)


def test_poisson_with_exposure_and_its_criteria():
    data = portfolio().assign(k=lambda d: (d["y"] * d["w"]).round())
    design = model_matrix("x + f", data)
    expected = sm.GLM(data["k"], design, F.Poisson(), exposure=data["w"]).fit(tol=1e-13)
    fit = hglm.fit("k ~ x + f", data, family="poisson", exposure="w")
    assert_allclose([fit.llf, fit.aic, fit.bic], [expected.llf, expected.aic, expected.bic_llf])
    assert_allclose(fit.conditional_aic, expected.aic)
    assert_allclose(fit.pvalues, expected.pvalues, rtol=1e-4)
    assert_allclose(fit.conf_int(0.1), expected.conf_int(0.1), rtol=1e-5)
    assert_allclose(fit.predict(data), expected.fittedvalues, rtol=1e-7)
