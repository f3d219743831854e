"""Nested terms and random slopes, against closed forms."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats
from simulate import portfolio

import hglm


def test_six_nested_layers():
    rng = np.random.default_rng(0)
    leaf = np.repeat(np.arange(3**6), 2)
    data = {name: leaf // 3 ** (5 - k) % 3 for k, name in enumerate("abcdef")}
    data["y"] = sum(rng.normal(size=3**6)[leaf // 3**k] for k in range(6)) + rng.normal(size=1458)
    fit = hglm.fit("y ~ (1 | a/b/c/d/e/f)", data)
    assert [len(table) for table in fit.random_effects.values()] == [3, 9, 27, 81, 243, 729]
    # In a balanced design REML gives the ANOVA estimates.
    assert_allclose(fit.scale, data["y"].reshape(-1, 2).var(axis=1, ddof=1).mean(), rtol=1e-5)


def test_h_has_the_density_of_the_users_slopes():
    data = portfolio("gaussian").assign(x=lambda d: 30 * d["x"] + 5)
    fit = hglm.fit("y ~ x + (1 + x | g)", data)
    effects = stats.multivariate_normal(cov=fit.cov_re["g"], allow_singular=False)
    rows = stats.norm(fit.fittedvalues, fit.scale**0.5).logpdf(data["y"]).sum()
    assert_allclose(fit.hlik, rows + effects.logpdf(fit.random_effects["g"]["estimate"]).sum())
