"""One conjugate term: the likelihood and posterior means against numerical integration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import logsumexp
from simulate import options, portfolio

import hglm
from hglm import errors

V = np.linspace(-45, 25, 1401)


def log_prior(power, alpha):
    u = np.exp(V)
    if power == 1:
        kernel = alpha * (V - u)
    elif power == 2:
        kernel = -alpha * (1 / u + V) - V
    else:
        kernel = alpha * (u ** (1 - power) / (1 - power) - u ** (2 - power) / (2 - power))
        kernel += (1 - power) * V
    return kernel - logsumexp(kernel)


def log_density(power, y, mu, precision):
    if power == 1:
        return stats.poisson.logpmf(np.rint(y * precision), mu * precision)
    if power == 2:
        return stats.gamma.logpdf(y, precision, scale=mu / precision)
    rate, j = 2 * precision * np.sqrt(mu), np.arange(1, 40)[:, None, None]
    claims = stats.poisson.logpmf(j, rate) + stats.gamma.logpdf(y + (y == 0), j, scale=mu / rate)
    return np.where(y > 0, logsumexp(claims, axis=0), -rate)


def joint(data, power, beta, scale, variance):
    """log f(y_j, v) on the grid, for each level j."""
    y, w, x = (data[name].to_numpy()[:, None] for name in "ywx")
    rows = log_density(power, y, np.exp(beta[0] + beta[1] * x + V), w / scale)
    levels = [rows[data["g"] == g].sum(axis=0) for g in np.unique(data["g"])]
    return np.array(levels) + log_prior(power, 1 / variance)


@pytest.mark.parametrize(("family", "power"), [("poisson", 1), ("tweedie", 1.5), ("gamma", 2)])
def test_thin_levels_match_numerical_integration(family, power):
    data = portfolio(family, n=60, spread=0.8, levels=(30, 1))
    fit = hglm.fit("y ~ x + (1 | g)", data, method="ML", **options(family))
    x = np.r_[fit.params, np.log(fit.lambdas["g"]), np.log(fit.scale)][: 3 + (power > 1)]

    def grid(x):
        return joint(data, power, x, np.exp(x[3]) if power > 1 else 1.0, np.exp(x[2]))

    marginal = lambda x: logsumexp(grid(x), axis=1).sum()  # noqa: E731
    assert_allclose(fit.llf, marginal(x), atol=1e-6)
    assert_allclose(optimize.approx_fprime(x, marginal, 1e-6), 0, atol=1e-3)
    posterior = np.exp(grid(x) - logsumexp(grid(x), axis=1, keepdims=True))
    table = fit.random_effects["g"]
    assert_allclose(table["relativity"], posterior @ np.exp(V), rtol=1e-6)
    assert_allclose(table["estimate"], V[posterior.argmax(axis=1)], atol=0.03)
    mean = np.exp(fit.params["Intercept"] + fit.params["x"] * data["x"])
    weight = (data["w"] * mean ** (2 - power)).groupby(data["g"]).sum()
    claims = (data["w"] * data["y"] * mean ** (1 - power)).groupby(data["g"]).sum()
    assert_allclose(table["weight"], weight)
    assert_allclose(table["experience"], claims / weight)
    assert_allclose(table["z"], weight / (weight + fit.scale / fit.lambdas["g"]))


def test_the_correction_removes_the_bias_on_thin_levels():
    rng = np.random.default_rng(3)
    g = np.repeat(np.arange(6000), 3)
    data = {"g": g, "y": rng.poisson(0.2 * rng.gamma(0.5, 2.0, 6000)[g])}
    assert hglm.fit("y ~ (1 | g)", data, family="poisson").lambdas["g"] == pytest.approx(2, rel=0.1)
    with pytest.warns(errors.ApproximationWarning, match="'g' say little"):
        laplace = hglm.fit("y ~ (1 | g)", data, family="poisson", integration="laplace")
    assert laplace.lambdas["g"] < 1


@pytest.mark.filterwarnings("ignore::hglm.errors.ApproximationWarning")
def test_eql_stays_finite_on_thin_inverse_gamma_levels():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(1000), 3)
    data = {"g": g, "y": rng.exponential(4 / rng.gamma(5, 1, 1000)[g])}
    assert hglm.fit("y ~ (1 | g)", data, family="gamma", method="EQL").lambdas["g"] < 1
