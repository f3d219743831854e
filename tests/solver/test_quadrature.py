"""Quadrature, against integration on a grid and the thin-level correction."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from simulate import options, portfolio
from statsmodels.tools.numdiff import approx_hess

import hglm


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
    settings["scale"] = "likelihood"
    a, b = (
        hglm.fit("y ~ x + (1 | g)", data, integration=k, **settings) for k in ("auto", "quadrature")
    )
    assert_allclose([*a.params, *a.lambdas], [*b.params, *b.lambdas], rtol=1e-4)
    assert_allclose(a.llf_restricted, b.llf_restricted, atol=1e-6)
