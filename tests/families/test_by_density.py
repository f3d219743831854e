"""The families that are no exponential ones, and the densities with a second predictor."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from hglm.families import make_family
from hglm.families.paired import Paired

ETA = np.array([-1.2, -0.3, 0.4, 1.1])
W = np.array([3.0, 5.0, 2.0, 8.0])
COUNTS = np.array([1.0, 4.0, 2.0, 8.0])
ALPHA = 0.4


def family_of(name, link=None):
    family = make_family(name, link)
    return replace(family, alpha=ALPHA) if "alpha" in family.parameters else family


def nb2(mu):
    return stats.nbinom(W / ALPHA, 1 / (1 + ALPHA * mu))


def nb1(mu):
    return stats.nbinom(W * mu / ALPHA, 1 / (1 + ALPHA))


def shares(mu):
    return stats.betabinom(W.astype(int), mu / ALPHA, (1 - mu) / ALPHA)


# The distribution of a row's count, or of its response.
COUNTED = {
    "negative_binomial_1": nb1,
    "beta_binomial": shares,
    "truncated_poisson": lambda mu: stats.poisson(W * mu),
    "truncated_negative_binomial": nb2,
    "truncated_negative_binomial_1": nb1,
}
MEASURED = {
    "beta": lambda mu: stats.beta(W * mu, W * (1 - mu)),
    "student_t": lambda mu: stats.t(6, mu, W**-0.5),
}
SHARES = np.array([0.1, 0.5, 0.97, 0.6])


@pytest.mark.parametrize("name", [*COUNTED, *MEASURED])
def test_the_density_and_distribution_function_are_scipys(name):
    family = family_of(name)
    mu = family.link.inverse(ETA)
    if name in MEASURED:
        y = SHARES
        exact = MEASURED[name](mu)
        density, up_to = exact.logpdf(y), exact.cdf(y)
    else:
        y = COUNTS / W
        exact = COUNTED[name](mu)
        lost = exact.pmf(0) * family.truncated
        density = exact.logpmf(COUNTS) - np.log1p(-lost)
        up_to = (exact.cdf(COUNTS) - lost) / (1 - lost)
    assert_allclose(family.log_density(y, ETA, W, 0)[0], density, rtol=1e-10)
    assert_allclose(family.cdf(y, mu, W)[1], up_to, rtol=1e-9)


@pytest.mark.parametrize("name", [*COUNTED, *MEASURED])
def test_draws_have_the_mean_and_the_variance(name):
    family = family_of(name)
    mu = family.link.inverse(ETA)
    draws = family.sample(np.random.default_rng(0), np.tile(mu, 40_000), np.tile(W, 40_000))
    draws = draws.reshape(-1, 4)
    assert family.allows(draws).all()
    assert_allclose(draws.mean(axis=0), family.mean(ETA, None, W), rtol=0.02)
    assert_allclose(draws.var(axis=0), family.row_variance(mu, W), rtol=0.05)


@pytest.mark.parametrize(
    ("name", "link"),
    [
        *((x, None) for x in (*COUNTED, *MEASURED)),
        ("beta", "probit"),
        ("beta_binomial", "cloglog"),
        ("student_t", "log"),
    ],
)
def test_each_derivative_is_that_of_the_one_before(name, link):
    family = family_of(name, link)
    y = SHARES if name in MEASURED else COUNTS / W
    below, here, above = (family.log_density(y, ETA + step, W, 3) for step in (-1e-5, 0, 1e-5))
    assert_allclose(here[1:], (above - below)[:3] / 2e-5, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "limit"), [("negative_binomial_1", "poisson"), ("beta_binomial", "binomial")]
)
@pytest.mark.parametrize("alpha", [0, 1e-12])
def test_no_overdispersion_gives_the_plain_family(name, limit, alpha):
    found = replace(make_family(name), alpha=alpha).log_density(COUNTS / W, ETA, W, 3)
    assert_allclose(found, make_family(limit).log_density(COUNTS / W, ETA, W, 3), atol=1e-9)


ZETA = np.array([0.3, -1.0, 0.8, -0.2])
WITH_ZEROS = np.array([0.0, 4.0, 0.0, 8.0]) / W
PAIRS = [
    ("poisson", "inflation", WITH_ZEROS),
    ("negative_binomial", "inflation", WITH_ZEROS),
    ("truncated_negative_binomial_1", "hurdle", WITH_ZEROS),
    ("beta_prime", "hurdle", WITH_ZEROS),
    ("gamma", "scale", SHARES),
    ("student_t", "scale", SHARES),
    ("beta_binomial", "alpha", WITH_ZEROS),
]


@pytest.mark.parametrize(("name", "role", "y"), PAIRS)
def test_the_derivatives_in_both_predictors(name, role, y):
    family = Paired.of(family_of(name), role)
    table = family.table(y, ETA, ZETA, W, 3)
    for di, dj in ((1, 0), (0, 1)):
        below, above = (family.table(y, ETA + di * x, ZETA + dj * x, W, 2) for x in (-1e-4, 1e-4))
        for i, j in above:
            slope = (above[i, j] - below[i, j]) / 2e-4
            assert_allclose(table[i + di, j + dj], slope, rtol=3e-4, atol=1e-4)


def test_the_mixture_with_zeros():
    mu, pi = np.exp(ETA), expit(ZETA)
    found = Paired.of(family_of("negative_binomial"), "inflation").table(
        WITH_ZEROS, ETA, ZETA, W, 0
    )
    assert_allclose(
        np.exp(found[0, 0]), pi * (WITH_ZEROS == 0) + (1 - pi) * nb2(mu).pmf(WITH_ZEROS * W)
    )
