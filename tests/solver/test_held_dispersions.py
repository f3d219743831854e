"""Dispersions held by `fixed=`, against Henderson's equations and the free fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulate import options, portfolio

import hglm


@pytest.mark.parametrize("held", [{"g": 0.0}, {"g": 0.3, "scale": 2.0}])
def test_held_dispersions_give_hendersons_equations(held):
    data = portfolio("gaussian")
    fit = hglm.fit("y ~ x + (1 | g)", data, fixed=held)
    x, z = np.c_[np.ones(300), data["x"]], pd.get_dummies(data["g"]).to_numpy(float)
    precision = np.linalg.inv(fit.scale * np.eye(300) + held["g"] * z @ z.T)
    assert fit.lambdas["g"] == held["g"]
    assert fit.scale == held.get("scale", fit.scale)
    assert_allclose(fit.params, np.linalg.solve(x.T @ precision @ x, x.T @ precision @ data["y"]))


def test_a_held_covariance_reproduces_the_fit():
    data = portfolio()
    fit = hglm.fit("y ~ x + (1 + x | g)", data, **options("poisson"))
    again = hglm.fit("y ~ x + (1 + x | g)", data, fixed=fit.cov_re, **options("poisson"))
    assert_allclose(again.llf, fit.llf, atol=1e-5)
    assert_allclose(again.params, fit.params, atol=1e-5)
