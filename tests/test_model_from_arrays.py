"""Models given as arrays, against the formula's fit and the marginal normal density."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from simulate import options, portfolio

import hglm


@pytest.mark.parametrize("kind", ["labels", "sparse", "dense"])
def test_arrays_give_the_formula_fit(kind):
    data = portfolio()
    x, z = np.c_[np.ones(300), data["x"]], pd.get_dummies(data["h"]).to_numpy(float)
    term = {"labels": data["h"], "sparse": sparse.csr_array(z), "dense": z}[kind]
    terms = {"g": (data["g"], x), "h": term}
    fit = hglm.HGLM(data["y"], x, terms, family="poisson", weights=data["w"]).fit()
    expected = hglm.fit("y ~ x + (1 + x | g) + (1 | h)", data, **options("poisson"))
    assert_allclose(fit.params, expected.params, rtol=1e-6)
    assert_allclose(fit.llf, expected.llf)
    assert_allclose(fit.predict((x, terms)), expected.predict(data), rtol=1e-6)


def test_a_general_z_against_the_marginal_normal_density():
    rng = np.random.default_rng(0)
    z = sparse.random(200, 90, density=0.04, random_state=1).tocsr()
    x = np.c_[np.ones(200), rng.normal(size=200)]
    y = x @ [1, 2] + z @ rng.normal(0, 2, 90) + rng.normal(size=200)
    fit = hglm.HGLM(y, sparse.csr_array(x), z).fit("ML")
    variance = fit.lambdas.iloc[0]
    covariance = fit.scale * np.eye(200) + variance * (z @ z.T).toarray()
    assert_allclose(fit.llf, stats.multivariate_normal(x @ fit.params, covariance).logpdf(y))
    effects = variance * z.T @ np.linalg.solve(covariance, y - x @ fit.params)
    assert_allclose(fit.predict((x, z)), x @ fit.params + z @ effects)
