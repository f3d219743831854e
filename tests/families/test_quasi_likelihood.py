"""Quasi families and variance functions of one's own, against the full families."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulate import options, portfolio

import hglm
from hglm import errors


@pytest.mark.parametrize("name", ["poisson", "binomial"])
def test_quasi_families_rescale_the_full_fit(name):
    data = portfolio(name)
    full = hglm.fit("y ~ x", data, **options(name))
    quasi = hglm.fit("y ~ x", data, family="quasi" + name, weights="w")
    assert_allclose(quasi.params, full.params, rtol=1e-7)
    assert_allclose(quasi.scale, np.square(full.residuals("pearson")).sum() / 298, rtol=1e-6)
    extended = hglm.fit("y ~ x", data, family="quasi" + name, weights="w", scale="likelihood")
    assert_allclose(extended.scale, full.deviance / 298, rtol=1e-6)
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
    settings["scale"] = "likelihood"
    own = hglm.fit("y ~ x + (1 | g)", data, family=hglm.Quasi(variance), **settings)
    expected = hglm.fit("y ~ x + (1 | g)", data, family=known, **settings)
    for field in ("params", "bse", "lambdas", "scale", "llf"):
        assert_allclose(getattr(own, field), getattr(expected, field), rtol=1e-4)


def test_a_variance_function_with_no_finite_deviance_at_zero():
    with pytest.raises(errors.DataError, match="finite deviance"):
        hglm.fit("y ~ x", portfolio(), family=hglm.Quasi(lambda mu: mu**2))
