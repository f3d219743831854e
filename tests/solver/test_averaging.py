"""Averaging over a variance, against integration of the exact restricted likelihood."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from posed import maximum_of
from pytest import approx
from scipy import optimize, sparse, special, stats
from simulate import options, portfolio

from hglm.solver.averaging import _average_one, _nodes, _Profile, _strengths, average
from hglm.solver.working import Spectrum, WorkingSystem

N, SCALE = 40, 0.9


def profile_of(working, number=0, direction=0):
    return _Profile(WorkingSystem(working), Spectrum(working, number), direction)


def covariance_of(hessian):
    """By polarisation, from the variances of sums."""
    unit = np.eye(hessian.size)
    sums = (unit[:, None] + unit).reshape(-1, hessian.size)
    found = hessian.variances(sparse.csr_array(sums)).reshape(unit.shape)
    return (found - (found.diagonal()[:, None] + found.diagonal()) / 4) / 2


class Linear:
    """y ~ x + (1 | g) with a known φ, written densely."""

    def __init__(self, spread):
        self.rows = rows = portfolio("gaussian", n=N, levels=(6, 1), spread=spread, seed=3)
        self.maximum = maximum_of("y ~ x + (1 | g)", rows, {"scale": SCALE}, weights="w")
        self.working = self.maximum.solution.working
        (self.estimate,) = self.maximum.solution.natural.values()
        t = np.column_stack([np.eye(6)[rows["g"]], np.ones(N), rows["x"]])
        weighted = t.T * rows["w"].to_numpy() / SCALE
        self.cross, self.scores = weighted @ t, weighted @ rows["y"]
        small = 1 / self.cross.diagonal()[:6].mean()
        z = 1 - self.inverse(small).diagonal()[:6].mean() / small
        self.noise = small * (1 - z) / z

    def inverse(self, variance):
        return np.linalg.inv(self.cross + np.diag([1 / variance] * 6 + [0, 0]))

    def mode(self, variance):
        return self.inverse(variance) @ self.scores

    def restricted(self, variance):
        log_determinant = np.linalg.slogdet(self.inverse(variance))[1] - 6 * np.log(variance)
        return (self.scores @ self.mode(variance) + log_determinant) / 2

    def averaged(self):
        """Give λ* and the mode's mean squared movement; the prior is flat in asinh √(λ / 9 s²)."""
        grid = 9 * self.noise * np.sinh(np.arange(0.01, 8, 0.02)) ** 2
        weights = special.softmax([self.restricted(x) for x in grid])
        end = optimize.brentq(lambda x: weights @ stats.norm.cdf(x / grid**0.5) - 0.975, 1e-3, 99)
        moves = np.array([self.mode(x) for x in grid]) - self.mode(max(self.estimate, 1e-12))
        return (end / stats.norm.ppf(0.975)) ** 2, moves.T * weights @ moves


@pytest.fixture(scope="module", params=[0.0, 0.3, 2.0])
def linear(request):
    return Linear(request.param)


def test_the_sampling_variance_allows_for_the_fixed_effects(linear):
    assert profile_of(linear.working).sampling_variance() == approx(linear.noise)


def test_the_average_is_the_integral_over_the_restricted_likelihood(linear):
    variance, movement = linear.averaged()
    found = _average_one(profile_of(linear.working))
    assert found.variance == approx(variance, rel=5e-3)
    assert found.moves.T @ found.moves == approx(movement, abs=0.02 * movement.max())
    whole = average(linear.working)
    assert whole.unseen[0].item() == approx(variance - linear.estimate, rel=0.01)
    expected = linear.inverse(variance) + movement
    assert covariance_of(whole.hessian) == approx(expected, abs=0.01 * expected.max())


def test_a_marginal_covariance_of_beta_is_passed_on_to_the_effects():
    linear = Linear(2.0)
    excess = np.array([[0.3, 0.02], [0.02, 0.01]])
    found = average(replace(linear.working, terms={}, beta_excess=excess))
    inverse = linear.inverse(linear.estimate)
    follow = inverse[:, 6:] @ np.linalg.inv(inverse[6:, 6:])
    assert covariance_of(found.hessian) == approx(inverse + follow @ excess @ follow.T, rel=1e-5)
    assert average(replace(linear.working, terms={})) is None


@pytest.mark.parametrize(("df", "strength"), [(99, 1), (125, 0.75), (190, 0.1), (201, 0)])
def test_averaging_fades_out_between_100_and_200_degrees_of_freedom(df, strength):
    """Each level has the credibility ¾ along the first direction, and no data along the other."""
    weights = np.outer([6.0, 0.0], np.ones(round(df * 16 / 9)))
    spectrum = SimpleNamespace(variances=np.array([0.5, 2.0]), weights=weights)
    assert _strengths(spectrum) == approx([strength, 0], abs=3e-3)


def test_a_share_of_the_averaging_gives_that_share_of_each_addition(monkeypatch):
    working = Linear(2.0).working
    whole = average(working)
    monkeypatch.setattr("hglm.solver.averaging._strengths", lambda _: np.array([0.36]))
    part = average(working)
    assert part.unseen[0] == approx(0.36 * whole.unseen[0])
    assert part.hessian.moves == approx(0.6 * whole.hessian.moves)


def test_a_term_that_the_fixed_effects_absorb_is_not_averaged():
    rows = portfolio("gaussian", n=N, levels=(4, 1))
    working = maximum_of("y ~ C(g) + (1 | g)", rows, {"g": 0.5}).solution.working
    assert profile_of(working).sampling_variance() is None


class Normal:
    """A likelihood that is normal in x = asinh √(λ / 9), and rises again beyond `dip`."""

    estimate = 9 * np.sinh(2.0) ** 2

    def __init__(self, dip=np.inf):
        self.dip = dip

    def at(self, variance):
        x = np.arcsinh(np.sqrt(variance / 9))
        fall = (min(x, 2 * self.dip - x) - 2) ** 2 / 0.02
        return SimpleNamespace(x=x, fit=-fall, penalty=-fall)


@pytest.mark.parametrize(("dip", "last"), [(np.inf, 2.43), (2.23, 2.25)])
def test_nodes_go_on_until_they_are_negligible_or_the_likelihood_rises_again(dip, last):
    profile = Normal(dip)
    nodes, weights = _nodes(profile, 1.0, 2.0, 9 * np.sinh(2.1) ** 2 - profile.estimate)
    x = np.array([node.x for node in nodes])
    assert np.sort(x) == approx(np.arange(1.59, last + 0.01, 0.06))
    assert weights == approx(
        special.softmax(stats.norm.logpdf(x, 2, 0.1)), abs=0.02 * (dip < 9) + 1e-9
    )


def test_the_working_likelihood_of_counts_is_rescaled_to_peak_at_the_estimate(monkeypatch):
    rows = portfolio("poisson", n=N, levels=(8, 1), spread=1.0)
    maximum = maximum_of("y ~ (1 | g)", rows, **options("poisson"))
    profile, seen = profile_of(maximum.solution.working), []

    def spy(profile, noise, rescale, error):
        seen.extend([noise, rescale, error])
        return _nodes(profile, noise, rescale, error)

    monkeypatch.setattr("hglm.solver.averaging._nodes", spy)
    _average_one(profile)
    noise, rescale, error = seen
    best = optimize.minimize_scalar(
        lambda x: profile.at(x).penalty - rescale * profile.at(x).fit, bounds=(0.01, 9)
    )
    assert (best.x, rescale != approx(1, abs=0.01)) == (approx(profile.estimate, rel=1e-3), True)
    assert error == approx((profile.estimate + noise) * np.sqrt(2 / 8))


def test_each_direction_of_correlated_slopes_has_its_own_sampling_variance_and_gain():
    rows = portfolio("gaussian", n=N, levels=(5, 1), spread=1.5)
    working = maximum_of("y ~ 0 + (1 + x | g)", rows, {"scale": SCALE}).solution.working
    spectrum = Spectrum(working, 0)
    z = np.column_stack([np.ones(N), rows["x"]])
    along = z @ spectrum.basis @ spectrum.directions
    blocks = np.array([along.T * (rows["g"] == j).to_numpy() @ along / SCALE for j in range(5)])
    for k in range(2):
        variances = spectrum.variances.copy()
        variances[k] = small = 1 / blocks[:, k, k].mean()
        kept = np.linalg.inv(blocks + np.diag(1 / variances))[:, k, k].mean() / small
        assert profile_of(working, 0, k).sampling_variance() == approx(small * kept / (1 - kept))
    found = average(working)
    wider = np.linalg.inv(working.terms[0].covariance + found.unseen[0])
    own = z[rows["g"] == 0]
    variances = covariance_of(replace(found.hessian, moves=None))[np.ix_([0, 5], [0, 5])]
    assert variances == approx(np.linalg.inv(own.T @ own / SCALE + wider))


def test_a_level_whose_likelihood_is_convex_is_given_no_information():
    working = Linear(2.0).working
    (left, right, values), prior = working.hessian.parts
    values = np.where((left == 2) & (right == 2), -0.4, values)
    hessian = replace(working.hessian, parts=((left, right, values), prior))
    spectrum = Spectrum(replace(working, hessian=hessian), 0)
    assert spectrum.weights[0, 2] == 0
    assert spectrum.curvature(np.array([0.5])) == approx([2, 2, 2.4, 2, 2, 2])
    assert spectrum.curvature(np.zeros(1))[0] == approx(1e8 * spectrum.weights.mean())
