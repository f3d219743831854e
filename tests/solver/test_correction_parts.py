"""The pieces of the corrections, against SciPy's integrals and sums over all pairs."""

from itertools import combinations
from math import factorial

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, special, stats

from hglm.solver.corrections.factors import Factors
from hglm.solver.corrections.propagation import _inverse_roots, cumulant_correction
from hglm.solver.corrections.rule import PRECISE, SUFFICIENT, NodeMoments, Rule


def poisson_gain(shift):
    """The change in the log-likelihood of one claim where 1.7 are expected."""
    return shift - 1.7 * np.expm1(shift)


@pytest.mark.parametrize("first", [(0.3, 0.8), (0.5, 0.7), (3.0, 0.8), (0.3, 0.05)])
def test_a_tilted_factor_has_the_moments_of_its_integral(first):
    """The nodes of a `first` call are kept if they are near, and placed again if not."""
    mean, variance, tau, nu = 0.3, 0.8, 0.9, -0.4
    factors = Factors(poisson_gain, np.array([tau]), np.array([nu]), 1)
    factors.tilt(*np.array(first)[:, None])
    miss = factors.tilt(np.array([mean]), np.array([variance]))
    grid = np.linspace(-25, 8, 20_001)
    density = stats.norm.pdf(grid, mean, variance**0.5)
    density *= np.exp(poisson_gain(grid) - nu * grid + tau * grid**2 / 2)
    centre = np.average(grid, weights=density)
    spread, third, fourth = (np.average((grid - centre) ** k, weights=density) for k in (2, 3, 4))
    skewness, kurtosis = third / spread**1.5, fourth / spread**2 - 3
    assert factors.log_ratio == approx(np.log(integrate.trapezoid(density, grid)), abs=2e-3)
    assert np.ravel(list(factors.cumulants().values())) == approx([skewness, kurtosis], rel=0.15)
    change = 1 / spread - 1 / variance
    assert miss == approx((centre - mean) ** 2 / variance + (change * variance) ** 2, rel=0.03)
    factors.update(0.5)
    assert factors.precision == approx(tau + change / 2, rel=0.01)
    assert factors.slope == approx(nu + (centre / spread - mean / variance) / 2, rel=0.01)


def test_a_convex_factor_gets_a_flat_stand_in():
    factors = Factors(lambda shift: shift**2 / 10, np.array([0.3]), np.array([0.0]), 1)
    factors.tilt(np.array([0.0]), np.array([0.5]))
    factors.update(1.0)
    assert factors.precision == approx([0])


@pytest.mark.parametrize("order", [3, 4])
def test_the_cumulant_term_is_a_sum_over_pairs_that_share_a_level(order):
    rng = np.random.default_rng(0)
    levels, kappa, r = rng.integers(3, size=9), rng.normal(size=9), rng.normal(size=(2, 9))
    pairs = [(i, k) for i, k in combinations(range(9), 2) if levels[i] == levels[k]]
    total = sum(kappa[i] * kappa[k] * (r[:, i] @ r[:, k]) ** order for i, k in pairs)
    assert cumulant_correction(order, levels, kappa, r) == approx(total / factorial(order))


@pytest.mark.parametrize("covariance", [[[0.3]], [[2.0, 0.5], [0.5, 0.4]]])
def test_inverse_roots_whiten(covariance):
    (root,) = _inverse_roots(np.array([covariance]))
    assert root @ covariance @ root.T == approx(np.eye(len(root)))


@pytest.mark.parametrize(("accuracy", "error"), [(PRECISE, 1e-8), (SUFFICIENT, 5e-3)])
@pytest.mark.parametrize("shape", [0.1, 0.6, 30.0])
def test_the_rule_grows_until_it_integrates_a_log_gamma_density(accuracy, error, shape):
    """What Laplace's approximation misses there is what Stirling's formula does."""
    rule = Rule(accuracy, 1)
    first_count = len(rule.nodes)
    while True:
        shifts = rule.shifts(np.array([shape**-0.5]))
        with np.errstate(over="ignore"):
            correction, posterior = rule.integrate(shape * (shifts - np.expm1(shifts)))
        if not rule.improve(posterior):
            break
    stirling = (shape - 0.5) * np.log(shape) - shape + np.log(2 * np.pi) / 2
    assert rule.accurate
    assert correction == approx(special.gammaln(shape) - stirling, abs=error)
    assert (len(rule.nodes) == first_count) == (shape == 30)
    assert len(rule.nodes) < 6 * first_count
    moments = np.ravel(NodeMoments.of(shifts, posterior))
    exact = special.digamma(shape) - np.log(shape), float(special.polygamma(1, shape)), 0.0
    assert moments == approx(exact, rel=30 * error, abs=max(30 * error, 1e-5))


def test_a_rule_gives_up_on_an_integral_that_does_not_exist():
    rule = Rule(SUFFICIENT, 1)
    for _ in range(100):
        if not rule.improve(rule.integrate(np.zeros((len(rule.nodes), 1)))[1]):
            break
    assert not rule.accurate
    assert rule.nodes[0] == approx(-24)
