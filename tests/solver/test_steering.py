"""What only steers a search, and so cannot be seen in its result: against differences."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from posed import criterion_of, maximum_of, problem_of, start_of
from pytest import approx
from scipy import optimize, special
from simulate import options, portfolio

from hglm.solver import Options
from hglm.solver.criterion import Criterion
from hglm.solver.h_likelihood import h_likelihood
from hglm.solver.mode import _doubled, _line_search, _with_stiffer_beta, find_mode
from hglm.solver.rows import Response, lay_out
from hglm.solver.search import corrected, maximise, strategy
from hglm.solver.search.fallback import _ThetaProfile
from hglm.solver.search.other_starts import _outliers
from hglm.solver.search.start import _first_variances, _flat_fit, _scale_change, _with_some_zeros
from hglm.solver.stages import optimise

ONE = "y ~ x + (1 | g)"
COUNTS = portfolio("poisson", n=60, levels=(6, 3))
AMOUNTS = portfolio("gamma", n=60, levels=(6, 3))
NORMAL = options("poisson") | {"random": "normal"}


def hessian_of(function, x, step=1e-3):
    def slope(at, move):
        return (function(at + move) - function(at - move)) / (2 * step)

    moves = step * np.eye(len(x))
    return np.array([[slope(x + a, b) - slope(x - a, b) for a in moves] for b in moves]) / (
        2 * step
    )


@pytest.mark.parametrize("method", ["ML", "HL01"])
def test_the_next_mode_is_predicted_to_first_order(method):
    criterion, first = criterion_of(ONE, COUNTS, method=method, **NORMAL)
    rough = criterion.evaluate(first.x, first.mode.coef + 1e-3, 1.0)
    x = first.x + 2e-3 * np.array([1.0, -2.0, 3.0])[-len(first.x) :]
    exact = criterion.evaluate(x, first, 1e-18).mode.coef
    assert criterion.predicted_mode(x, rough) == approx(exact, abs=2e-5)
    with criterion.h.limited(100):
        criterion.evaluate(x, rough, 1e-6)
        assert criterion.h.budget == 99


def test_only_a_coefficient_under_an_exponential_has_a_limit_on_its_steps():
    criterion, _ = criterion_of(ONE, COUNTS, **NORMAL)
    assert criterion.sensitivities == approx([1, COUNTS["x"].abs().max(), 1])
    criterion, _ = criterion_of(ONE, AMOUNTS, family="student_t")
    assert criterion.sensitivities.tolist() == [0, 0, 1, 1, 1]


@pytest.mark.parametrize("family", ["student_t", "tweedie", "negative_binomial"])
def test_the_direct_information_about_a_familys_parameters_is_the_curvature_of_h(family):
    like = {"student_t": "gaussian", "negative_binomial": "poisson"}.get(family, family)
    rows = portfolio(like, n=80, spread=0.8)
    if family == "student_t":
        rows["y"] = np.random.default_rng(0).standard_t(3, 80)
    maximum = maximum_of("y ~ x", rows, family=family, weights="w", method="ML")
    h, parameters = maximum.criterion.h, maximum.criterion.parameters

    def value(theta):
        dispersions = parameters.dispersions(theta)
        expanded = h.expand(maximum.mode.coef, dispersions)
        return h_likelihood(expanded, h.rows.normaliser(dispersions.response))

    expected = -hessian_of(value, maximum.theta)
    assert maximum.local.derivatives.direct_information == approx(expected, rel=2e-3)
    if family == "student_t":  # Under a restricted likelihood the mode's whole part goes.
        maximum = maximum_of("y ~ x", rows, family=family, weights="w")
        local = maximum.local
        expected = local.derivatives.direct_information - local.movement.explained
        assert maximum.optimum.point.information == approx(expected, rel=1e-4)


def test_the_information_about_a_formula_for_a_gamma_scale():
    settings = options("gamma") | {"dispersion": {"scale": "~ x"}}
    maximum = maximum_of("y ~ 1", AMOUNTS, **settings, method="ML")
    formula = problem_of("y ~ 1", AMOUNTS, **settings).data.dispersion
    columns = np.vstack([np.ones(60), formula.columns])
    k = AMOUNTS["w"].to_numpy() * np.exp(-maximum.theta @ columns)
    expected = columns * k**2 * (special.polygamma(1, k) - 1 / k) @ columns.T
    assert maximum.optimum.point.information == approx(expected, rel=1e-3)


@pytest.mark.parametrize("method", ["HL11", "ML"])
def test_a_linear_models_information_is_the_average_one(method):
    """Gilmour, Thompson and Cullis (1995): ½ y' P V_i P V_j P y."""
    rows = portfolio("gaussian", n=40, levels=(6, 4), spread=1.0)
    maximum = maximum_of("y ~ x + (1 | g) + (1 | h)", rows, weights="w", method=method)
    parts = [np.diag(1 / rows["w"]), *(np.equal.outer(*[rows[k].to_numpy()] * 2) for k in "gh")]
    natural = maximum.criterion.parameters.natural

    def covariance(theta):
        return np.tensordot(list(natural(theta).values()), parts, 1)

    inverse = np.linalg.inv(covariance(maximum.theta))
    x = np.column_stack([np.ones(40), rows["x"]])
    p = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    moves = optimize.approx_fprime(maximum.theta, lambda t: covariance(t) @ p @ rows["y"], 1e-6)
    expected = moves.T @ (inverse if method == "ML" else p) @ moves / 2
    assert maximum.optimum.point.information == approx(expected, rel=1e-3)


def test_the_information_about_beta_and_theta_together_is_near_the_curvature():
    maximum = maximum_of("y ~ 0 + w + x + (1 | g)", COUNTS, **NORMAL, method="ML")
    criterion, top = maximum.criterion, maximum.optimum.point
    curvature = -hessian_of(lambda x: criterion.evaluate(x, top, 1e-18).value, top.x)
    assert top.information[:2] == approx(curvature[:2], rel=0.15)
    profiled = 1 / np.linalg.inv(top.information)[2, 2]
    direct = maximum.local.derivatives.direct_information - maximum.local.movement.explained / 2
    assert profiled == approx(direct[0, 0], rel=1e-3)


def test_refining_hl11s_gradient_measures_how_beta_follows_theta(monkeypatch):
    rows = portfolio("binomial", n=60, levels=(20, 1), spread=2.0)
    rows["y"] = rows["y"].round()
    criterion, first = criterion_of("y ~ 1 + (1 | g)", rows, family="binomial", random="normal")
    profile = _ThetaProfile(criterion, first)
    point = profile.evaluate(first.x[1:] + 1.0)
    exact = profile._gradient(point)
    assert criterion.refine(point, 0.0).gradient[1:] == approx(exact, abs=1e-3)
    # What is left is the error of a one-sided difference, which shrinks with the probe.
    monkeypatch.setattr("hglm.solver.methods.hl11._PROBE", 0.005)
    monkeypatch.setattr("hglm.solver.methods.hl11._PROBE_TOLERANCE", 1e-14)
    refined = criterion.refine(point, 0.0)
    assert abs(refined.gradient[1:] - exact) < abs(point.gradient[1:] - exact) / 10
    assert refined.gradient[0] == point.gradient[0]
    change = refined.gradient - point.gradient
    assert refined.extra_gradient - point.extra_gradient == approx(change)
    assert criterion.refine(refined, 0.0).gradient == approx(refined.gradient, abs=1e-5)
    assert criterion.evaluate(point.x, refined, 1e-13).gradient == approx(
        refined.gradient, abs=1e-5
    )
    assert criterion.refine(point, 2 * point.gradient_error) is point
    # The guess is the square of (da/dβ)' S⁻¹ A, over the information; at this β, A is −∂h/∂β.
    apart = point.mode.hessian.reduce(point.mode.gradient)
    guess = (point.beta_direction @ apart) ** 2 * np.linalg.inv(point.information)[1, 1]
    assert criterion.gradient_error(point) == approx(guess, rel=1e-3)
    assert Criterion.gradient_error(criterion, point) == 0
    assert not criterion.gradient_is_exact


class Hill:
    """An h of one effect and one β, which is −½ |coef − top|²."""

    q = 1
    beta_centre = np.zeros(1)

    def __init__(self, top, exponential=0.0):
        self.top, self.visited = np.array(top), []
        entries = np.array([2.0, 1.0])
        self.layout = SimpleNamespace(
            largest_entries=entries, exponential_entries=exponential * entries
        )

    def expand(self, coef, dispersions=None):
        self.visited.append(coef[0])
        return SimpleNamespace(coef=np.array(coef), kernel=-np.square(coef - self.top).sum() / 2)


@pytest.mark.parametrize(("top", "end"), [(0.2, 0.2), (0.6, 0.5), (1.0, 0.9), (9.0, 1.7)])
def test_a_short_step_is_doubled_while_it_gains_up_to_two_units_of_eta(top, end):
    hill = Hill([top, 0.0])
    origin, moved = hill.expand([0.1, 0.0]), hill.expand([0.2, 0.0])
    assert _doubled(hill, origin, moved, None).coef[0] == approx(end)


def test_a_step_to_the_mode_is_halved_and_under_an_exponential_first_damped():
    plain, steep = Hill([0.3, 0.0]), Hill([0.3, 0.0], exponential=1.0)
    for hill in (plain, steep):
        assert _line_search(hill, hill.expand([0.0, 0.0]), np.array([4.0, 0.0]), 1.0, None)
    assert plain.visited == approx([0, 4, 2, 1, 0.5])
    assert steep.visited == approx([0, (1 + np.log(8)) / 2, 2, 1, 0.5])


@pytest.mark.parametrize(("decrement", "taken"), [(1e-6, 3e-3), (1e-4, None)])
def test_a_loss_counts_as_rounding_only_where_the_step_promised_next_to_nothing(decrement, taken):
    hill = Hill([0.0, 0.0])
    found = _line_search(hill, hill.expand([0.0, 0.0]), np.array([3e-3, 0.0]), decrement, None)
    assert (found and found.coef[0]) == taken


@pytest.mark.parametrize(("lost", "share"), [(0.01, 0.03), (0.2, 0.3), (0.7, 3.0), (0.95, 30.0)])
def test_beta_is_stiffened_by_the_least_share_that_makes_h_concave(lost, share):
    h, parameters, coef = start_of("y ~ (1 | g)", COUNTS, **NORMAL)
    here = h.expand(coef, parameters.dispersions(parameters.start))
    schur = h.factorise(here.data, here.prior).schur_root[0, 0] ** 2
    explained = h.whole_diagonal(here)[-1] - schur
    curvature = here.prior.curvature.copy()
    curvature[-1] -= schur + lost * explained
    found = _with_stiffer_beta(h, replace(here, prior=replace(here.prior, curvature=curvature)))
    assert found.schur_root[0, 0] ** 2 == approx(explained * ((1 - lost) * (1 + share) - 1))


def test_a_linear_model_is_factorised_once_for_its_mode(monkeypatch):
    h, parameters, coef = start_of(ONE, AMOUNTS)
    calls, factorise = [], h.factorise
    monkeypatch.setattr(h, "factorise", lambda *parts: calls.append(1) or factorise(*parts))
    with h.limited(9):
        assert find_mode(h, coef + 5, parameters.dispersions(parameters.start), True, 1e-12)
        assert (len(calls), h.budget) == (1, 7)
    # A tolerance that rounding makes impossible still ends in a few steps.
    h, parameters, coef = start_of(ONE, COUNTS, **NORMAL)
    with h.limited(15):
        assert find_mode(h, coef, parameters.dispersions(parameters.start), True, -1.0)


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_the_first_scale_leaves_all_variation_to_the_residual(family):
    problem = problem_of("y ~ x + f + (1 | g)", AMOUNTS, family=family)
    layout, y = lay_out(problem, 1), AMOUNTS["y"]
    coef = np.zeros(10)
    coef[6] = problem.family.link(y.mean())
    response, data = _flat_fit(problem, layout, problem.family, coef)
    scale = np.exp(response.log_scale)
    deviance = problem.family.deviance(y.to_numpy(), np.full(60, y.mean())).sum()
    expected = (
        60 if family == "gaussian" else 120 * (-np.log(scale) - special.psi(1 / scale)) / scale
    )
    assert deviance / scale == approx(expected - 4, rel=1e-3)
    assert data.value == approx(-deviance / scale / 2)


@pytest.mark.parametrize(
    ("deviance", "fitted", "change"),
    [(100, 10, np.log(2)), (36, 55, np.log(3)), (1e9, 0, 8), (0, 0, -8)],
)
def test_a_new_scale_matches_the_deviance_to_at_least_a_fifth_of_the_rows(deviance, fitted, change):
    problem = problem_of(ONE, AMOUNTS)
    data, response = SimpleNamespace(value=-deviance / 2), Response(problem.family, 0.3)
    assert _scale_change(lay_out(problem, 1), data, response, fitted) == approx(change)


def test_the_first_variances_share_a_quarter_or_else_that_of_a_row():
    formula = "y ~ (1 | g) + (0 + x | h)"
    weights, noise = [np.full((1, 6), 4.0), np.full((1, 3), 5.0)], np.array([[0.1], [0.02]])
    problem, h = problem_of(formula, COUNTS, **NORMAL), start_of(formula, COUNTS, **NORMAL).h
    size = h.layout.largest_entries[h.spans[1]].max()
    assert np.ravel(_first_variances(problem, h, weights, noise)) == approx(
        [1 / 8, 1 / 8 / size**2]
    )
    assert np.ravel(_first_variances(problem, h, weights, 400 * noise)) == approx([2, 0.4])
    problem, h = problem_of(formula, AMOUNTS), start_of(formula, AMOUNTS).h
    assert np.ravel(_first_variances(problem, h, weights, noise)) == approx([30 / 24, 30 / 15])


@pytest.mark.parametrize(("volume", "precision"), [(1e-2, 1e-10), (1e4, 1e-8), (1e9, 1e-6)])
def test_the_prior_of_beta_has_a_tiny_share_of_the_datas_information(volume, precision):
    """Three rows with an expected total of `volume`, and a column whose largest entry is 4."""
    rows = {"y": [0.5, 1.0, 1.5], "x": [-4, 1, 2], "w": [volume / 3] * 3}
    h = start_of("y ~ x", rows, {"scale": 1}, family="gamma", weights="w").h
    assert h.beta_precision == approx(precision * np.array([1, 16]), rel=1e-6, abs=0)
    assert not start_of("y ~ x", rows).h.beta_precision.any()


@pytest.mark.parametrize(("zeta", "kept"), [(-4.9, True), (-5.1, False)])
def test_a_start_with_hardly_any_extra_zeros_is_given_some(zeta, kept):
    rows = COUNTS.assign(y=COUNTS["y"].round())
    h, parameters, _ = start_of("y ~ 1", rows, family="poisson", inflation="~ 1")
    found = _with_some_zeros(h, parameters.family, np.array([0.7, zeta]))
    assert found == approx([0.7, zeta if kept else h.beta_centre[1]])


def test_a_start_from_an_easier_family_has_its_mean_deviance_for_a_scale():
    settings = {"family": "inverse_gaussian", "link": "log"}
    h, parameters, coef = start_of("y ~ (1 | g)", AMOUNTS, **settings)
    y, mean = AMOUNTS["y"], np.exp(coef[-1] + coef[AMOUNTS["g"]])
    scale, variance = parameters.natural(parameters.start).values()
    assert scale == approx(((y - mean) ** 2 / (y * mean**2)).mean(), rel=1e-6)
    easier = start_of("y ~ (1 | g)", AMOUNTS, family="gamma", random="normal")
    sizes = AMOUNTS["g"].value_counts() / np.exp(easier.parameters.log_scale)
    noise = sizes.sum() / (sizes @ sizes)
    assert variance == approx(np.square(easier.coef[: h.q]).mean() + noise / 20, rel=1e-4)


@pytest.mark.parametrize(("claims", "is_outlier"), [(15, False), (16, True)])
def test_a_count_far_above_its_mean_is_an_outlier_by_its_score(claims, is_outlier):
    """With 0.1 expected, χ² is s² / (0.1 + s) for the score s. Two levels' limit is 15.4."""
    h, parameters, _ = start_of(
        "y ~ 0 + (1 | g)", {"g": [0, 1], "y": [claims, 1]}, family="poisson", random="normal"
    )
    coef = np.log([0.1, 1.0])
    mode = replace(h.expand(coef, parameters.dispersions(parameters.start)), coef=np.zeros(2))
    score = claims - 0.1
    found = _outliers(h, mode, slice(0, 2), 1, True)
    assert found.ravel() == approx([score / (0.1 + score)] * is_outlier)


@pytest.fixture(scope="module")
def searched():
    criterion, first = criterion_of(ONE, COUNTS, **NORMAL, method="ML")
    return criterion, maximise(criterion, first, criterion.bounds, 1e-10, 50)


@pytest.mark.parametrize(
    ("gain", "converged", "taken", "beaten"),
    [
        (1e-4, True, False, False),
        (3e-4, True, True, False),
        (0.09, False, False, False),
        (0.11, False, False, True),
        (5.0, True, True, False),
        (-5.0, True, False, False),
    ],
)
def test_a_second_look_keeps_a_higher_maximum_and_notes_a_higher_slope(
    searched, monkeypatch, gain, converged, taken, beaten
):
    criterion, best = searched
    point = replace(best.point, likelihood=best.point.likelihood + gain)
    other = replace(best, point=point, converged=converged)
    monkeypatch.setattr(strategy, "_other_starts", lambda *_: [(criterion, best.x)])
    monkeypatch.setattr(strategy, "maximise", lambda *_: other)
    _, found = strategy._look_again(criterion, best, 1e-10, Options())
    assert (found.point is point, found.beaten) == (taken, beaten)


@pytest.mark.parametrize(("error", "checked"), [(5e-5, False), (2e-4, True)])
def test_a_maximum_is_confirmed_if_its_gradient_may_hide_a_step(
    searched, monkeypatch, error, checked
):
    criterion, best = searched
    monkeypatch.setattr(criterion, "gradient_error", lambda point: error)
    monkeypatch.setattr(strategy, "confirm", lambda *_: replace(best, iterations=-1))
    assert (strategy._look_again(criterion, best, 1e-10, Options())[1].iterations == -1) == checked


@pytest.mark.parametrize(
    ("converged", "maxiter", "n_rows", "stages"),
    [
        (True, 200, 20_000, ["again"]),
        (True, 200, 20_001, []),
        (False, 61, 60, ["slow", "again"]),
        (False, 60, 60, []),
    ],
)
def test_which_searches_follow_the_quick_one(
    searched, monkeypatch, converged, maxiter, n_rows, stages
):
    (criterion, best), calls = searched, []

    def quick(criterion, first, bounds, tol, most, report):
        return replace(best, converged=converged, iterations=most)

    monkeypatch.setattr(criterion.h.rows, "n_records", n_rows)
    monkeypatch.setattr(strategy, "maximise", quick)
    monkeypatch.setattr(strategy, "fall_back", lambda *_: calls.append("slow") or best)
    monkeypatch.setattr(strategy, "_look_again", lambda *_: calls.append("again"))
    strategy._search(criterion, best.point.mode.coef, 1e-10, Options(maxiter=maxiter))
    assert calls == stages


def test_the_slow_search_sees_a_failure_as_a_flat_loss_above_its_best(searched):
    criterion, best = searched
    profile = _ThetaProfile(criterion, best.point)
    with criterion.h.limited(0):
        loss, slope = profile.loss(best.x[2:] + 1)
    assert (loss, slope, profile.evaluated) == (approx(1 - best.point.likelihood), [0], False)
    theta = best.x[2:] + 0.3
    assert profile.loss(theta)[1] == approx(
        optimize.approx_fprime(theta, lambda x: profile.loss(x)[0], 1e-4), rel=1e-2
    )


@pytest.fixture(scope="module")
def propagated():
    rows = portfolio("binomial", n=60, levels=(12, 6), spread=1.5).assign(
        y=lambda d: d["y"].round()
    )
    begin = start_of("y ~ x + (1 | g) + (1 | h)", rows, family="binomial", random="normal")
    reports = []
    settings = Options(integration="propagation", report=lambda k, *_: reports.append(k))
    with np.errstate(all="ignore"):
        return *optimise(begin, settings), reports


def test_the_iterations_of_a_corrected_fit_are_those_of_all_its_searches(propagated):
    _, optimum, reports = propagated
    assert optimum.converged
    assert optimum.iterations == np.count_nonzero(reports)
    assert 3 <= reports.count(0) <= 4  # Laplace's, a rough one, and one or two with the cumulants.


def test_the_cumulant_terms_gradient_is_measured_along_theta_and_a_plane_of_beta(propagated):
    criterion, optimum, _ = propagated
    correction = criterion.correction

    def term(x):
        criterion.evaluate(x, optimum.point, 1e-9)
        return correction.cumulant_term

    found = corrected._cumulant_gradient(criterion, correction, optimum)
    slopes = optimize.approx_fprime(optimum.x, term, 0.02)
    assert not found.in_coefficients[:-2].any()
    assert [*found.in_coefficients[-2:], *found.in_theta] == approx(
        slopes, abs=0.08 * abs(slopes).max()
    )


def test_that_plane_has_units_of_eta(propagated):
    criterion, optimum, _ = propagated
    metric = corrected._metric(criterion, optimum.point)
    assert np.trace(np.linalg.solve(criterion.h.layout.gram / 60, metric)) == approx(2)
    plane = corrected._beta_directions(criterion, np.array([0.5, 0.1]), metric)
    assert plane @ metric @ plane.T == approx(np.eye(2))
    (line,) = corrected._beta_directions(criterion, np.array([0.5, 0.0]), metric)
    assert np.abs(line) == approx([metric[0, 0] ** -0.5, 0])
