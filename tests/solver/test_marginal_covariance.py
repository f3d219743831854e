"""The covariance of β that allows for θ, against the exact information."""

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import hglm
from hglm.solver import marginal_covariance


@pytest.mark.parametrize("n_levels", [6, 7, 35])  # 12, 14 and 70 coefficients
def test_thin_binary_levels_against_quadrature(n_levels, monkeypatch):
    rng = np.random.default_rng(3)
    g = np.arange(2100) // 3
    data = pd.DataFrame({"g": g, "x": rng.normal(size=2100), "between": g % n_levels})
    data["within"] = rng.integers(n_levels, size=2100)
    eta = data["x"] - 0.5 + rng.normal(0, 0.5, n_levels)[data["within"]]
    y = rng.binomial(1, special.expit(eta + rng.normal(0, 1.5, 700)[g]))
    falls = []
    fall = marginal_covariance._fall
    monkeypatch.setattr(marginal_covariance, "_fall", lambda *x: falls.append(1) or fall(*x))
    options = {"family": "binomial", "random": "normal", "integration": "corrected"}
    formula = "y ~ x + C(within) + C(between) + (1 | g)"
    fit = hglm.fit(formula, data.assign(y=y), method="ML", **options)
    dummies = (np.eye(n_levels)[data[name]][:, 1:] for name in ("within", "between"))
    x = np.column_stack([np.ones(2100), data["x"], *dummies])
    nodes, weights = hermegauss(25)

    def score(p):
        eta = (x @ p[:-1])[:, None] + p[-1] * nodes
        joint = (y[:, None] * eta - np.logaddexp(0, eta)).reshape(700, 3, -1).sum(axis=1)
        misses = special.softmax(joint + np.log(weights), axis=1)[g]
        misses *= y[:, None] - special.expit(eta)
        return np.append(misses.sum(axis=1) @ x, misses.sum(axis=0) @ nodes)

    information = -approx_fprime(np.r_[fit.params, np.sqrt(fit.lambdas)], score)
    assert fit.cov_type == "marginal"
    assert_allclose(fit.bse, np.sqrt(np.linalg.inv(information).diagonal()[:-1]), rtol=0.015)
    assert len(falls) == 13


@pytest.mark.parametrize("method", ["HL11", "ML"])
def test_the_mean_of_proportions_allows_for_their_precision(method):
    y = np.random.default_rng(0).beta(0.3, 3.7, 500)
    a, b = stats.beta.fit(y, floc=0, fscale=1)[:2]
    information = len(y) * (np.diag(special.polygamma(1, [a, b])) - special.polygamma(1, a + b))
    slope = np.array([1 / a, -1 / b])
    error = np.sqrt(slope @ np.linalg.solve(information, slope))
    fit = hglm.fit("y ~ 1", {"y": y}, family="beta", method=method)
    row = pd.DataFrame({"y": y[:1]})
    band = special.logit(fit.predict_interval(row).iloc[0])
    mean = a / (a + b)
    assert_allclose(fit.bse, error, rtol=0.01)
    assert_allclose((band["upper"] - band["lower"]) / 3.92, error, rtol=0.01)
    assert_allclose(fit.predict_total(row)["estimation_se"], mean * (1 - mean) * error, rtol=0.01)


@pytest.mark.parametrize("hurdle", [False, True])
def test_truncated_counts_allow_for_alpha(hurdle):
    counts = np.random.default_rng(1).negative_binomial(0.7, 0.4, 1500)
    y = counts[counts > 0]

    def llf(p):
        size = np.exp(-p[1])
        untruncated = stats.nbinom(size, size / (size + np.exp(p[0])))
        return (untruncated.logpmf(y) - untruncated.logsf(0)).sum()

    if hurdle:
        fit = hglm.fit(
            "y ~ 1", {"y": counts}, family="negative_binomial", hurdle="~ 1", method="ML"
        )
    else:
        fit = hglm.fit("y ~ 1", {"y": y}, family="truncated_negative_binomial", method="ML")
    found = np.r_[fit.params, np.log(fit.family_params["alpha"])]
    assert_allclose(fit.bse, np.sqrt(np.linalg.inv(-approx_hess3(found, llf))[0, 0]), rtol=0.01)
