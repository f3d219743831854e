"""Thin levels within thin levels, for effects that are not normal, against sums over a grid."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess3

import hglm

FORMULA = "y ~ x + (1 | a) + (1 | b)"
STEP = 0.15
GRID = np.arange(-24, 24, STEP)


def log_gamma(variance):
    return stats.loggamma(1 / variance).logpdf(GRID - np.log(variance))


def log_inverse_gamma(variance):
    return stats.invgamma(1 / variance + 1, scale=1 / variance).logpdf(np.exp(GRID)) + GRID


def logit_beta(variance):
    shape = 0.5 / variance
    log_shares = special.log_expit(GRID) + special.log_expit(-GRID)
    return shape * log_shares - special.betaln(shape, shape)


# For each family: the effects' log density, the response's, and the options of the fit.
CASES = {
    "poisson": (log_gamma, lambda y, eta: stats.poisson.logpmf(y, np.exp(eta)), {}),
    "gamma": (log_inverse_gamma, lambda y, eta: -eta - y / np.exp(eta), {"fixed": {"scale": 1}}),
    "binomial": (
        logit_beta,
        lambda y, eta: y * eta - np.logaddexp(0, eta),
        {"integration": "quadrature"},
    ),
}


def portfolio(family, n=480):
    """Two rows for each level of a, and three of those in each of b."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.integers(2, size=n), "a": np.arange(n) // 2})
    data["b"] = data["a"] // 3
    effects = 1.1 * rng.normal(size=n)[data["a"]] + 0.9 * rng.normal(size=n)[data["b"]]
    eta = -1 + 0.4 * data["x"] + effects * {"binomial": 1.5, "gamma": 0.8, "poisson": 0.8}[family]
    draws = {
        "poisson": rng.poisson(np.exp(eta)),
        "gamma": rng.exponential(np.exp(eta)),
        "binomial": rng.binomial(1, special.expit(eta)),
    }
    return data.assign(y=draws[family])


def on_grid(family, data, parameters):
    """Give the log-likelihood, and each row's posterior mean."""
    log_prior, log_density, _ = CASES[family]
    of_a, of_b = (STEP * np.exp(log_prior(variance)) for variance in np.exp(parameters[2:]))
    # The sum of both effects lies on a grid too.
    sums = 2 * GRID[0] + STEP * np.arange(2 * len(GRID) - 1)
    place = np.add.outer(np.arange(len(GRID)), np.arange(len(GRID)))
    passing = np.zeros((len(sums), len(GRID)))
    passing[place, np.arange(len(GRID))] = of_a[:, None]
    eta = (parameters[0] + parameters[1] * data["x"].to_numpy())[:, None] + sums
    rows = log_density(data["y"].to_numpy()[:, None], eta)
    children = np.exp(rows.reshape(-1, 2, len(sums)).sum(axis=1))
    given_b = children @ passing + 1e-300
    parents = given_b.reshape(-1, 3, len(GRID)).prod(axis=1) * of_b
    posterior_b = np.repeat(parents / parents.sum(axis=1, keepdims=True), 3, axis=0)
    mass = np.repeat(children * ((posterior_b / given_b) @ passing.T), 2, axis=0)
    means = special.expit(eta) if family == "binomial" else np.exp(eta)
    return np.log(parents.sum(axis=1)).sum(), (mass * means).sum(axis=1)


@pytest.mark.parametrize("family", CASES)
def test_the_fit_is_the_exact_maximum_with_its_posterior_means(family):
    data = portfolio(family)
    options = {"integration": "corrected"} | CASES[family][2]
    fit = hglm.fit(FORMULA, data, family=family, method="ML", cov_type="marginal", **options)
    found = np.r_[fit.params, np.log(fit.lambdas)]

    def llf(parameters):
        return on_grid(family, data, parameters)[0]

    covariance = np.linalg.inv(-approx_hess3(found, llf, 1e-3))
    assert_allclose(covariance @ optimize.approx_fprime(found, llf, 1e-6), 0, atol=0.01)
    assert_allclose(fit.llf, llf(found), atol=0.02)
    assert_allclose(fit.bse, np.sqrt(covariance.diagonal()[:2]), rtol=0.01)
    # Under the logit link a prediction takes the posterior of η for a normal one.
    tolerance = {"atol": 0.004} if family == "binomial" else {"rtol": 0.015}
    assert_allclose(fit.predict(data), on_grid(family, data, found)[1], **tolerance)


def test_the_default_integrates_them_together_in_memory_and_on_partitions():
    data = portfolio("poisson")
    whole, parted = (
        hglm.fit(FORMULA, rows, family="poisson") for rows in (data, dd.from_pandas(data, 3))
    )
    exact = hglm.fit(FORMULA, data, family="poisson", integration="quadrature")
    assert_allclose(whole.lambdas, exact.lambdas, rtol=0.01)
    assert_allclose(parted.predict(data), whole.predict(data), rtol=1e-5)
    assert_allclose(whole.balance, 1, atol=1e-3)


def test_the_closed_form_of_tweedie_children_equals_their_quadrature(monkeypatch):
    data = portfolio("poisson", n=240)
    data["y"] = np.random.default_rng(0).gamma(data["y"])
    options = {"family": "tweedie", "power": 1.4, "integration": "quadrature"}
    closed = hglm.fit(FORMULA, data, **options)
    monkeypatch.setattr("hglm.solver.corrections.nested.conjugate_densities", lambda _: {})
    numeric = hglm.fit(FORMULA, data, **options)
    assert_allclose(closed.llf, numeric.llf, atol=1e-4)
    assert_allclose(closed.predict(data), numeric.predict(data), rtol=1e-4)


def test_a_test_of_the_parent_compares_two_exact_likelihoods():
    data = portfolio("poisson")
    small, large = (hglm.fit(x, data, family="poisson") for x in ("y ~ x + (1 | a)", FORMULA))
    exact = hglm.fit(FORMULA, data, family="poisson", integration="quadrature")
    expected = 2 * (exact.llf_restricted - small.llf_restricted)
    assert_allclose(hglm.compare.likelihood_ratio(small, large).statistic, expected, atol=0.02)


def test_an_update_in_two_halves_of_the_rows_equals_one_with_all():
    data = portfolio("poisson")
    fit = hglm.fit(FORMULA, data, family="poisson")
    new = portfolio("poisson").assign(y=lambda rows: rows["y"][::-1].to_numpy())
    at_once = fit.update(new)
    assert_allclose(
        fit.update(new[::2]).update(new[1::2]).predict(data), at_once.predict(data), rtol=2e-3
    )
    parameters = np.r_[fit.params, np.log(fit.lambdas)]
    nothing = new.assign(y=0, exposure=1e-9)
    unchanged = fit.update(nothing, exposure="exposure")
    assert_allclose(unchanged.predict(data), on_grid("poisson", data, parameters)[1], rtol=0.015)
