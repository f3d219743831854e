"""The parts of a fit by moments, on hand-made records and against dense algebra."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from posed import maximum_of, problem_of
from pytest import approx
from scipy import linalg, optimize
from simulate import options, portfolio

from hglm.families import Beta, Multiplicative, make_family
from hglm.solver import MomentShares, Options, Outputs, solve
from hglm.solver.credibility import credibility_coefficients
from hglm.solver.moments import estimate
from hglm.solver.moments.blend import blend
from hglm.solver.moments.checks import _pearson_sums
from hglm.solver.moments.collective import at_linear_collective
from hglm.solver.moments.equations import (
    MomentEquations,
    PearsonEquation,
    _squared_residuals,
    calibration_terms,
)
from hglm.solver.moments.left_out import LeaveOneOut, _left_out
from hglm.solver.moments.quasi_likelihood import with_quasi_likelihoods
from hglm.solver.moments.refit import _sampling_like
from hglm.solver.parameters import Key
from hglm.solver.rows import Records, Response
from hglm.solver.sampling import sampling

ROWS = portfolio("tweedie", n=120, levels=(15, 4), spread=0.8)
ONE = "y ~ x + (1 | g)"
TWEEDIE = make_family("tweedie", None, 1.5)
SCALE, VARIANCE = Key(None, "scale"), Key(0, "variance", (0,))
Y, W = np.array([0.0, 2.5, 9.0]), np.array([0.5, 2.0, 1.2])


@pytest.fixture(scope="module")
def maximum():
    return maximum_of(ONE, ROWS, **options("tweedie"))


def records(family=TWEEDIE, conjugate=(True, False)):
    """Three records under two terms. The last has a claim that its level rests on."""
    effects = np.array([[-0.3, 0.2, 0.6], [0.1, -0.2, 0.3]])
    eta = np.array([0.2, 0.5, 1.0])
    forms = np.array([[0.5, 0.2, 0.3], [0.3, 0.1, 0.25], [0.1, 0.06, 0.02]])
    columns = np.array([np.ones(3), [-1.0, 0.2, 0.8]])
    offset = np.array([0.1, 0.0, -0.1])
    products = np.vstack([eta - offset - 0.05, eta - offset, effects])
    raw = Records(Y, W, W, columns, offset, products, forms)
    response = Response(family, np.log(1.3))
    return _left_out(response, np.array(conjugate), np.array([1.1, 1.0]), raw), forms


def test_a_record_is_left_out_by_the_deletion_formula_but_takes_no_whole_relativity():
    found, forms = records()
    mean = np.exp([0.2, 0.5, 1.0])
    assert (found.eta, found.eta_at_mode) == (approx(np.log(mean)), approx(np.log(mean) - 0.05))
    assert found.volume == approx(W * mean**0.5)
    leverages = W * mean**0.5 / 1.3 * forms
    assert np.vstack([found.leverage, found.term_leverages]) == approx(leverages)
    falls = forms[1:] * W / 1.3 * (Y - mean) / mean**0.5 / (1 - leverages[0])
    assert found.effects_without[1] == approx(found.effects[1] - falls[1])
    relativities = np.exp(found.effects[0]) * (1 - falls[0])
    assert relativities[2] < 0
    assert np.exp(found.effects_without[0]) == approx([*relativities[:2], 0.01])


def test_the_squared_residual_is_about_the_mean_from_the_other_records():
    d, _ = records()
    mean, of_terms = np.exp(d.eta), d.term_leverages.sum(axis=0)
    changes = d.effects_without - d.effects
    other = mean * np.exp(changes.sum(axis=0))
    residual = Y - other + (d.leverage - of_terms) / (1 - d.leverage) * (Y - mean)
    # The odds of the leverage follow the weight μ^½, as the normal term moves it.
    kept = 1 / (1 + d.leverage / (1 - d.leverage) * np.exp(changes[1] / 2))
    of_log_mean = of_terms / (1 - d.leverage) / (d.precision * mean**0.5)
    squares = d.precision * (kept * residual) ** 2 / other**1.5 * (1 - 0.375 * of_log_mean)
    assert np.array(_squared_residuals(d)) == approx(np.array([squares, kept]))
    vague = replace(d, precision=d.precision / 1e3)
    assert _squared_residuals(vague)[0] == approx(squares / (1 - 0.375 * of_log_mean) * 0.05 / 1e3)


def test_under_another_link_it_is_pearsons():
    d, _ = records(make_family("gamma", "sqrt", None), (False, False))
    squares, kept = _squared_residuals(d)
    assert squares == approx(W / 1.3 * (Y / d.eta**2 - 1) ** 2)
    assert kept == approx(1 - d.leverage)


def test_a_calibration_term_is_centred_on_the_mean_relativity():
    d, _ = records()
    mean = np.exp(d.eta)
    weights = W / 1.3 * (mean / np.exp(d.effects[0])) ** -0.5 * (1 - d.leverage)
    departures = np.exp(d.effects_without[0]) / 1.1 - 1
    assert calibration_terms(0, d) == approx(weights * (Y - mean) * departures)


@pytest.mark.parametrize(
    ("n", "mean_volume", "limit"), [(500, 1e9, 100), (4_000, 1e9, 200), (500, 400.0, None)]
)
def test_a_record_on_a_tiny_volume_counts_for_a_limited_part_of_pearsons_sum(n, mean_volume, limit):
    d = replace(records()[0], y=np.array([0.0, 2.5, 900.0]))
    squares, kept = _squared_residuals(d)
    squares[2] = limit or squares[2] * d.volume[2] / 4
    equation = PearsonEquation(np.array([0.4, 0.0]), mean_volume, n)
    a, g = np.exp(0.4 * d.effects_without[0]) ** 1.5, d.scale_columns
    parts = a * squares, a * kept, (a * (squares - kept)) ** 2
    assert equation.sums(d) == approx(np.einsum("ai,bi,ki->kab", g, g, parts))
    assert equation.count_limited(d) == [1]


def test_the_check_of_a_scale_counts_only_a_hurdles_amounts_and_follows_a_second_predictor():
    raw = Records(Y, W, W, None, 0.1, np.array([[0.1, 0.4, 0.9]]), None, [np.array([0.2, -1, 0.5])])
    mean = np.exp([0.2, 0.5, 1.0])
    rows = ROWS.assign(positive=ROWS["y"] + 1)
    hurdle = problem_of("y ~ 1", rows, family="gamma", hurdle="~ 1").family
    double = problem_of("positive ~ 1", rows, family="gamma", dispersion="~ (1 | g)").family
    for family, counted, scale in (
        (hurdle, Y > 0, 1.3),
        (double, Y >= 0, 1.3 * np.exp(raw.second[0])),
    ):
        squares, weights = W / scale * (Y / mean - 1) ** 2, 1 / (2 + 6 * scale / W)
        expected = np.array([squares, squares * weights, weights, np.ones(3)]) @ counted
        assert _pearson_sums(Response(family, np.log(1.3)), raw) == approx(expected)


def test_leverages_with_fixed_effects_are_those_of_the_dense_working_model(maximum):
    left_out = LeaveOneOut.of(maximum.criterion.h, maximum.mode, maximum.dispersions, 1e-14)
    found = left_out.sum(lambda d: np.vstack([d.eta, d.effects, d.leverage, d.term_leverages]))
    eta, effects, leverage, of_term = found
    scale, variance = maximum.solution.natural.values()
    v = np.bincount(ROWS["g"], effects) / np.bincount(ROWS["g"])
    t = np.column_stack([np.eye(15)[ROWS["g"]], np.ones(120), ROWS["x"]])
    weights = ROWS["w"].to_numpy() * np.exp(eta / 2) / scale
    prior = np.append(np.exp(v / 2) / variance, [0, 0])
    inverse = np.linalg.inv(t.T * weights @ t + np.diag(prior))
    assert leverage == approx(weights * np.einsum("ia,ab,ib->i", t, inverse, t), rel=1e-5)
    assert of_term == approx(weights * (t @ inverse)[np.arange(120), ROWS["g"]], rel=1e-5)
    assert left_out.credibility[0] == approx((1 - inverse.diagonal() * prior)[:15], rel=1e-5)
    assert left_out.sum(lambda d: d.mean_relativities) == approx([np.exp(v).mean()])
    assert left_out.sum_by_level(0, lambda d: d.y) == approx(np.bincount(ROWS["g"], ROWS["y"]))


def equations_at(maximum, share):
    criterion = maximum.criterion
    equations = MomentEquations(criterion.h, criterion.parameters, {0: share} if share else {}, 1.0)
    return equations, equations.evaluate(maximum.theta + 0.2, maximum.mode.coef, 1e-12)


def test_a_terms_equation_and_information_are_shared_with_the_likelihoods(maximum):
    (_, likelihood), (_, part), (equations, whole) = (equations_at(maximum, x) for x in (0, 0.3, 1))
    assert part.gradient[1] == approx(0.7 * likelihood.gradient[1] + 0.3 * whole.gradient[1])
    assert part.information[1] == approx(
        0.7 * likelihood.information[1] + 0.3 * whole.information[1]
    )
    assert (part.information[0, 1], part.information[1, 0]) == (0, 0)
    left_out = equations._left_out_at(whole)
    log_slope = 1 / -np.expm1(-whole.x[1])
    by_level = left_out.sum_by_level(0, lambda d: calibration_terms(0, d))
    assert whole.gradient[1] == approx(log_slope * by_level.sum() / 2, rel=1e-4)
    pairs = (
        np.square(left_out.credibility).sum() - left_out.sum(lambda d: d.term_leverages**2).sum()
    )
    assert whole.information[1, 1] == approx(log_slope**2 * pairs / 2, rel=1e-4)
    assert equations.excess_noise(whole) == approx([by_level @ by_level / pairs / 2], rel=1e-4)
    (squares,), (kept,), (noise,) = left_out.sum(equations._pearson.sums)[:, 0]
    assert whole.gradient[0] == approx(120 * (squares - kept) / (squares + kept))
    assert whole.information[0, 0] == approx(120 / 2)
    assert equations.scale_covariance(whole).item() == approx(noise / kept**2)


@pytest.mark.parametrize("share", [0.3, 1.0])
def test_the_calibration_equation_moves_with_lambda_over_phi(maximum, share):
    equations, point = equations_at(maximum, share)
    in_scale, in_own = equations.slopes(point)[1]
    assert in_own == point.information[1, 1]
    assert in_scale == approx(share * in_own * np.expm1(-point.x[1]), rel=1e-4)


def test_volumes_and_credibility_are_those_of_the_fitted_means(maximum):
    solution = maximum.solution
    eta = solution.beta[0] + solution.beta[1] * ROWS["x"] + solution.terms[0].modes[0, ROWS["g"]]
    volumes = ROWS["w"] * np.exp(eta / 2)
    by_level = volumes.groupby(ROWS["g"]).sum()
    assert estimate._mean_volume(maximum) == approx(volumes.mean())
    assert estimate._typical_volume(maximum, 0) == approx(by_level.median())
    ratio = 1.7 * solution.scale / solution.natural[VARIANCE]
    assert estimate.mean_credibility(maximum, 0, 1.7) == approx(
        (by_level / (by_level + ratio)).mean()
    )


@pytest.mark.parametrize(
    ("formula", "held", "settings", "expected"),
    [
        (ONE, {}, {}, True),
        (ONE, {}, {"random": "normal"}, True),
        (ONE, {"g": 0.3}, {}, False),
        (ONE, {}, {"dispersion": {"g": "~ I(g % 2)"}}, False),
        (ONE, {}, {"link": "sqrt"}, False),
        ("y ~ (0 + x | g)", {}, {}, False),
        ("y ~ (1 + x | g)", {}, {}, False),
    ],
)
def test_only_a_free_multiplicative_intercept_is_calibrated(formula, held, settings, expected):
    problem = problem_of(formula, ROWS, held, **options("tweedie") | settings)
    assert estimate.can_calibrate(problem, 0) == expected


def test_lambda_is_shrunk_by_its_share_and_has_a_sandwich_error(maximum):
    found = estimate.estimate_moments(maximum, Options(moments=MomentShares(1.0, (0.6,))), True)
    criterion, top = maximum.criterion, found.optimum.point
    equations = MomentEquations(criterion.h, criterion.parameters, {0: 0.6}, 1.0)
    scale, variance = criterion.parameters.natural(found.optimum.x).values()
    (chi_squared,), (noise,) = equations.evidence(top), equations.excess_noise(top)
    assert found.natural == approx({SCALE: scale, VARIANCE: variance * (1 - 0.6 * 2 / chi_squared)})
    slope = optimize.approx_fprime(
        top.x, lambda x: equations.evaluate(x, top, 1e-14).gradient, 1e-4
    )
    error = variance / -np.expm1(-top.x[1]) * np.sqrt(max(noise, 1) / -slope[1, 1])
    of_scale = scale * equations.scale_covariance(top).item() ** 0.5
    assert found.errors == approx({SCALE: of_scale, VARIANCE: error}, rel=3e-3)


def test_levels_that_scatter_more_than_their_information_says_widen_the_error(maximum, monkeypatch):
    settings, errors = Options(moments=MomentShares(1.0, (1.0,))), []
    for noise in (0.5, 1.0, 4.0):
        monkeypatch.setattr(MomentEquations, "excess_noise", lambda *_, noise=noise: [noise])
        errors.append(estimate.estimate_moments(maximum, settings, True).errors[VARIANCE])
    assert np.divide(errors, errors[0]) == approx([1, 1, 2])


def test_a_variance_is_translated_to_beta_effects_and_from_one_that_is_infinite():
    assert estimate._translate(1e-8, Multiplicative(1.0), Beta()) == approx((2.5e-9, 0.25), abs=0)
    assert estimate._translate(3.0, Multiplicative(2.0), Multiplicative(1.0)) == approx((99, 0))


def test_a_blend_moves_log_phi_and_a_large_levels_credibility_evenly():
    start = SimpleNamespace(
        dispersions=SimpleNamespace(response=Response(TWEEDIE, np.log(2), (0.4,)))
    )
    likelihood = SimpleNamespace(natural={SCALE: 2, VARIANCE: 0.3}, scale=2, errors={SCALE: 0.2})
    moments = SimpleNamespace(
        response=Response(TWEEDIE, np.log(32), (-0.4,)),
        natural={SCALE: 32, VARIANCE: 0.8},
        typical_volumes={0: 5.0},
        errors={SCALE: 1.0, VARIANCE: 0.07},
    )
    found = blend(start, likelihood, moments, 0.25)
    # At a volume of ten the credibilities are 0.6 and 0.2, so the blend's is a half.
    assert (found.scale, found.slopes, found.variances) == (
        approx(4),
        approx((0.2,)),
        approx({0: 0.4}),
    )
    assert found.natural == approx({SCALE: 4, VARIANCE: 0.4})
    assert found.errors == approx({SCALE: 0.4, VARIANCE: 0.07})


def test_the_intercept_goes_its_share_of_the_way_to_the_linear_collective(maximum):
    h = maximum.criterion.h
    with h.limited(40):
        part, whole = (at_linear_collective(maximum, x, False).mode for x in (0.3, 1.0))
    change = (whole.coef - maximum.mode.coef)[15:]
    assert (part.coef - maximum.mode.coef)[15:] == approx(0.3 * change)
    coef = credibility_coefficients(h, whole, maximum.dispersions)
    fixed = np.exp(coef[15] + coef[16] * ROWS["x"])
    weights = ROWS["w"] / fixed**0.5
    assert weights @ (fixed * np.exp(coef[ROWS["g"]])) == approx(weights @ ROWS["y"])
    with h.limited(0):
        assert at_linear_collective(maximum, 1.0, False) is maximum


def test_a_fit_takes_the_relative_noise_of_the_covariance_at_a_maximum(maximum):
    covariance = np.array([[0.09, -0.01], [-0.01, 0.02]])
    found = _sampling_like(maximum, SimpleNamespace(covariance=covariance))
    root = linalg.sqrtm(covariance @ np.linalg.inv(maximum.solution.covariance))
    assert found.noise == approx(root @ sampling(maximum).noise @ root.T)


def test_each_quasi_likelihood_keeps_its_distance_from_the_one_that_is_rescaled(maximum):
    fit = replace(maximum.solution, scale=2.0, conditional=-85.0, h=-91.0)
    best = replace(fit, marginal=-92.0, restricted=-95.0)
    null = replace(fit, deviance=60.0, pearson_scale=3.0, marginal=-70.0)
    flat = replace(fit, deviance=80.0, marginal=-100.0)
    found = with_quasi_likelihoods(fit, best, null, flat)
    conditional, marginal = -70 + 10 * np.log([80 / 20, 80 / 48])
    assert (found.conditional, found.h) == approx((conditional, conditional - 6))
    assert (found.marginal, found.restricted) == approx((marginal, marginal - 3))
    assert np.isnan(with_quasi_likelihoods(fit, best, null, None).marginal)
    assert np.isnan(with_quasi_likelihoods(fit, best, None, flat).marginal)


def test_a_fit_by_moments_counts_the_steps_of_its_three_searches(maximum):
    reports = []
    settings = Options(moments=MomentShares(0.5, (1.0,)), report=lambda k, *_: reports.append(k))
    problem = problem_of(ONE, ROWS, **options("tweedie"))
    found = solve(problem, settings)
    assert (found.iterations, reports.count(0)) == (np.count_nonzero(reports), 3)
    assert found.scale == approx(np.sqrt(found.pearson_scale * maximum.solution.scale))
    assert (found.errors, found.sampling, np.isnan(found.marginal)) == (None, None, True)
    assert np.isfinite(solve(problem, settings, Outputs(checks=True)).marginal)
    assert not solve(problem, replace(settings, maxiter=1)).converged
