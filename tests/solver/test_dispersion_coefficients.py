"""The coefficients of a formula for α maximise the restricted likelihood, as α itself does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import hglm


def rows(family, n=180):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "g": np.arange(n) % 12, "trials": 8})
    eta = 0.3 * data["x"] + rng.normal(0, 0.5, 12)[data["g"]]
    mu, chance = np.exp(eta), special.expit(eta)
    responses = {
        "negative_binomial": rng.negative_binomial(1.5, 1.5 / (1.5 + 2 * mu)),
        "negative_binomial_1": rng.negative_binomial(mu, 1 / 3),
        "beta_binomial": rng.binomial(8, rng.beta(4 * chance, 4 * (1 - chance))) / 8,
        "beta": rng.beta(9 * chance, 9 * (1 - chance)),
        "gamma": rng.gamma(2, mu),
        "student_t": eta + rng.standard_t(4, n),
    }
    return data.assign(y=responses[family])


@pytest.mark.parametrize("terms", ["x", "x + (1 | g)"])
@pytest.mark.parametrize(
    "family",
    ["negative_binomial", "negative_binomial_1", "beta_binomial", "beta", "gamma", "student_t"],
)
def test_a_constant_formula_changes_nothing(family, terms):
    options = {"family": family, "weights": "trials" if family == "beta_binomial" else None}
    plain = hglm.fit(f"y ~ {terms}", rows(family), **options)
    constant = hglm.fit(f"y ~ {terms}", rows(family), dispersion="~ 1", **options)
    assert_allclose(constant.params, plain.params, atol=2e-4)
    assert constant.scale == pytest.approx(plain.scale, rel=2e-4)
    assert constant.family_params == pytest.approx(plain.family_params, rel=2e-4)
    assert dict(constant.lambdas) == pytest.approx(dict(plain.lambdas), rel=1e-3)


@pytest.mark.parametrize("vanished_term", [False, True])
def test_they_maximise_the_adjusted_profile_likelihood_of_cox_and_reid(vanished_term):
    data = rows("negative_binomial", n=60)
    if vanished_term:  # Two copies of the same rows cannot differ, so their λ is zero.
        data = pd.concat([data.assign(g=0), data.assign(g=1)], ignore_index=True)
    y = data["y"].to_numpy()
    design = np.column_stack([np.ones(len(y)), data["x"]])

    def loss(coefficients):
        alpha = np.exp(design @ coefficients)
        beta = np.array([np.log(y.mean()), 0.0])
        for _ in range(20):
            mu = np.exp(design @ beta)
            information = design.T * (mu * (1 + alpha * y) / (1 + alpha * mu) ** 2) @ design
            beta += np.linalg.solve(information, design.T @ ((y - mu) / (1 + alpha * mu)))
        likelihood = stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * mu)).sum()
        return np.linalg.slogdet(information)[1] / 2 - likelihood

    expected = optimize.minimize(loss, [0.0, 0.0], method="Nelder-Mead", options={"xatol": 1e-7}).x
    formula = "y ~ x + (1 | g)" if vanished_term else "y ~ x"
    fit = hglm.fit(formula, data, family="negative_binomial", dispersion="~ x")
    assert_allclose(fit.dispersion_params, expected, atol=1e-4)
