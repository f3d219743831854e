"""Densities against SciPy and direct sums; derivatives against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from hglm.families import Beta, Multiplicative, Normal, make_family

PAIRS = [
    *(("gaussian", link) for link in ("identity", "log", "inverse", "logit")),
    *((f, k) for f in ("poisson", "gamma", "tweedie") for k in ("log", "identity", "sqrt")),
    ("gamma", "inverse"),
    *((f, k) for f in ("negative_binomial", "inverse_gaussian") for k in ("log", "identity")),
    *(("binomial", link) for link in ("logit", "probit", "cloglog", "log")),
]
EFFECTS = [Normal(), Beta(), *(Multiplicative(p) for p in (1.0, 1.05, 1.5, 1.95, 2.0))]


def slope(function, x, step=1e-5):
    return (function(x + step) - function(x - step)) / (2 * step)


def logpdf(family, y, mu, precision):
    return family.normaliser(y, precision)[0] - precision * family.deviance(y, mu) / 2


@pytest.mark.parametrize(("name", "link"), PAIRS)
def test_derivatives_in_the_predictor(name, link):
    family = make_family(name, link, 1.6 if name == "tweedie" else None)
    y, eta = np.array([0.1, 0.5, 1.0]), family.link(np.array([0.7, 0.2, 0.5]))
    kernel, score, curvature = family.expand(y, eta)
    assert_allclose(kernel, family.kernel(y, family.link.inverse(eta)))
    assert_allclose(score, slope(lambda e: family.expand(y, e)[0], eta), rtol=1e-6)
    assert_allclose(-curvature, slope(lambda e: family.expand(y, e)[1], eta), rtol=1e-6, atol=1e-8)
    third = slope(lambda e: family.expand(y, e)[2], eta)
    assert_allclose(family.third(y, eta), third, rtol=1e-6, atol=1e-8)
    assert_allclose(family.expected_curvature(eta), family.expand(family.link.inverse(eta), eta)[2])


def test_densities_match_scipy():
    w, mu, k = np.array([1.0, 3.0, 40.0]), np.array([0.3, 0.6, 0.9]), np.array([0.0, 2.0, 40.0])
    y = np.array([0.2, 1.5, 0.8])
    assert_allclose(logpdf(make_family("poisson"), k / w, mu, w), stats.poisson.logpmf(k, w * mu))
    assert_allclose(logpdf(make_family("binomial"), k / w, mu, w), stats.binom.logpmf(k, w, mu))
    assert_allclose(logpdf(make_family("gamma"), y, mu, w), stats.gamma.logpdf(y, w, scale=mu / w))
    assert_allclose(logpdf(make_family("gaussian"), y, mu, w), stats.norm.logpdf(y, mu, w**-0.5))
    expected = stats.invgauss.logpdf(y, mu / w, scale=w)
    assert_allclose(logpdf(make_family("inverse_gaussian"), y, mu, w), expected)
    expected = stats.nbinom.logpmf(k, w, 1 / (1 + mu))
    assert_allclose(logpdf(make_family("negative_binomial"), k / w, mu, w), expected)


@pytest.mark.parametrize("power", [1.02, 1.3, 1.5, 1.8, 1.98])
@pytest.mark.parametrize("precision", [1e-4, 0.3, 5.0, 400.0, 3e3])
def test_tweedie_density_is_a_poisson_sum_of_gammas(power, precision):
    y, mu = np.array([0.0, 0.9, 1.1, 1.3]), 1.1
    rate, shape = precision * mu ** (2 - power) / (2 - power), (2 - power) / (power - 1)
    j = np.arange(1, int(2 * rate) + 200)[:, None]
    terms = stats.poisson.logpmf(j, rate) + stats.gamma.logpdf(
        y[1:], j * shape, scale=mu / (rate * shape)
    )
    expected = np.r_[-rate, np.logaddexp.reduce(terms)]
    family = make_family("tweedie", power=power)
    got = logpdf(family, y, np.full(4, mu), np.full(4, precision))
    assert_allclose(got, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", ["gaussian", "gamma", "tweedie"])
def test_normaliser_derivatives_in_log_scale(name):
    family = make_family(name, power=1.4 if name == "tweedie" else None)
    y, w = np.array([0.01, 1.0, 7.0, 300.0]), np.array([0.1, 2.0, 30.0, 500.0])
    at = lambda s: np.array(family.normaliser(y, w * np.exp(-s)))  # noqa: E731
    assert_allclose(at(0.0)[1:], slope(at, 0.0, 1e-4)[:2], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("alpha", [0.05, 1.0, 7.0, 2000.0])
@pytest.mark.parametrize("effects", EFFECTS, ids=repr)
def test_effect_densities_integrate_to_one_and_match_their_derivatives(effects, alpha):
    alpha = np.array([alpha])
    lo, hi = effects.grid(alpha)[0, [0, -1]]
    density = lambda v: np.exp(effects.logpdf(np.array([v]), alpha)[0])  # noqa: E731
    points = [effects.mode(alpha)[0], 0.0]
    assert_allclose(integrate.quad(density, lo, hi, points=points, limit=500)[0], 1, rtol=1e-8)
    excess = slope(lambda x: effects.excess(np.exp(x))[0], np.log(alpha), 1e-4)
    assert_allclose(effects.excess(alpha)[1], excess, rtol=1e-5, atol=1e-10)
    assert abs(slope(lambda v: effects.logpdf(v, alpha), effects.mode(alpha))) < 1e-6
    v = np.array([-2.0, 0.1, 1.5])
    derivatives = [*effects.expand(v)[1:], effects.third(v)]
    assert_allclose(derivatives, slope(lambda v: np.array(effects.expand(v)), v), atol=1e-7)


@pytest.mark.parametrize("effects", EFFECTS, ids=repr)
def test_mean_of_the_multiplier(effects):
    alpha = np.array([6.0])
    weighted = lambda v: np.exp(v + effects.logpdf(np.array([v]), alpha)[0])  # noqa: E731
    expected = integrate.quad(weighted, -40, 40, points=[0], limit=500)[0]
    assert_allclose(effects.mean_exp(1 / alpha), expected, rtol=1e-7)


def test_named_effects_match_scipy():
    v, a = np.array([-1.0, 0.2, 2.0]), 1.7
    u, share, alpha = np.exp(v), 1 / (1 + np.exp(-v)), np.array([a])
    assert_allclose(Multiplicative(1.0).logpdf(v, alpha), stats.gamma.logpdf(u, a, scale=1 / a) + v)
    expected = stats.invgamma.logpdf(u, a + 1, scale=a) + v
    assert_allclose(Multiplicative(2.0).logpdf(v, alpha), expected)
    expected = stats.beta.logpdf(share, a / 2, a / 2) + np.log(share * (1 - share))
    assert_allclose(Beta().logpdf(v, alpha), expected)


@pytest.mark.parametrize(
    "name",
    [
        "gaussian",
        "poisson",
        "binomial",
        "gamma",
        "inverse_gaussian",
        "negative_binomial",
        "tweedie",
    ],
)
@pytest.mark.parametrize("precision", [3.0, 900.0])
def test_draws_have_the_familys_moments_and_distribution(name, precision):
    family = make_family(name, power=1.3 if name == "tweedie" else None)
    rng = np.random.default_rng(0)
    mu, k = np.full(20_000, 0.4), np.full(20_000, precision)
    y = family.sample(rng, mu, k)
    assert_allclose(y.mean(), 0.4, atol=4 * y.std() / len(y) ** 0.5)
    assert_allclose(y.var(), family.variance(mu[0]) / precision, rtol=0.06)
    assert stats.kstest(rng.uniform(*family.cdf(y, mu, k)), "uniform").pvalue > 1e-3
