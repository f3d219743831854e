"""The search on the working linear model, the information that steers it, and cheap steps."""

from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from posed import criterion_of, start_of
from pytest import approx
from scipy import stats

import hglm
from hglm.families import make_family
from hglm.solver.information import with_excess
from hglm.solver.mode import _bfgs_step, find_mode, settle
from hglm.solver.rows.block import RowBlock
from hglm.solver.rows.sums import Rows
from hglm.solver.search import maximise, strategy
from hglm.solver.search.working_model import (
    WorkingSearch,
    _made_normal,
    _may_beat,
    approach,
    other_maxima,
)
from hglm.terms.independent import Independent
from hglm.terms.variance import Variance

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def draw(n, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.integers(40, size=(n, 6)) / 40, columns=list("abcdef"))
    rows["g"] = rng.integers(8, size=n)
    rows["w"] = rng.uniform(0.5, 2, n)
    eta = np.sin(5 * rows["a"]) + 2 * rows["b"] ** 2 * np.cos(3 * rows["c"])
    eta += rng.normal(0, 0.4, 8)[rows["g"]]
    rows["y"] = rng.normal(eta, 0.6 / np.sqrt(rows["w"]))
    rows["count"] = rng.poisson(np.exp(eta))
    rows["amount"] = rng.gamma(3 * rows["w"], np.exp(eta) / (3 * rows["w"]))
    return rows


ROWS = draw(300)
WIDE = "count ~ " + " + ".join(f"s({x}, k=6)" for x in "abcdef")
WIDE += " + te(a, d, k=3) + te(b, c, k=3) + te(e, f, k=3) + te(a, f, k=3)"


def climbed(criterion, point):
    return maximise(criterion, point, criterion.bounds, 1e-12, 100)


def test_a_linear_models_information_about_its_smoothness_is_minus_the_hessian():
    formula = "y ~ s(a, k=7) + te(b, c, k=4)"
    criterion, first = criterion_of(formula, ROWS, {"scale": 0.36}, weights="w")
    x = climbed(criterion, first).x + np.array([0.2, -0.1, 0.15])
    point = criterion.evaluate(x, first, 1e-14)
    sides = [
        [criterion.evaluate(x + s * 1e-4 * e, point, 1e-14) for s in (-1, 1)] for e in np.eye(3)
    ]
    falls = [(below.gradient - above.gradient) / 2e-4 for below, above in sides]
    assert point.information == approx(np.array(falls), abs=1e-5)


def test_a_convex_direction_keeps_a_fifth_of_the_average_information():
    average = np.diag([4.0, 100.0, 0.5])
    assert with_excess(average, np.diag([-5.0, -30.0, 2.0])) == approx(np.diag([0.8, 70.0, 2.5]))
    assert with_excess(average, np.full((3, 3), np.nan)) is average


def test_the_working_rows_agree_with_gamma_rows_to_second_order():
    h, parameters, coef = start_of(
        "amount ~ s(a, k=5) + (1 | g)", ROWS, family="gamma", weights="w"
    )
    response = parameters.response(parameters.start)
    working = h.to_second_order(coef, response).rows
    direction = np.random.default_rng(1).normal(size=h.size)
    columns = h.layout.largest_entries
    errors = []
    for size in (0.02, 0.01):
        at = coef + size * direction / columns
        moved = replace(response, log_scale=response.log_scale + 5 * size)
        found, exact = working.expand(at, moved), h.rows.expand(at, moved)
        constants = working.normaliser(moved), h.rows.normaliser(moved)
        errors.append(
            [
                found.value - exact.value,
                constants[0].value - constants[1].value,
                np.linalg.norm(found.gradient - exact.gradient),
                constants[0].first.item() - constants[1].first.item(),
            ]
        )
    assert np.divide(*errors) == approx([8, 8, 4, 4], rel=0.1)


def test_the_working_search_of_a_linear_model_finds_its_restricted_maximum():
    formula = "y ~ s(a, k=6) + s(b, k=5) + (1 | g)"
    criterion, first = criterion_of(formula, ROWS, weights="w")
    search = WorkingSearch(criterion, first.x, first.mode.coef)
    found, exact = search.climb(first.x, 1e-12), climbed(criterion, first)
    assert search.whole_theta(found.x) == approx(exact.x, abs=1e-5)
    assert found.point.likelihood == approx(exact.point.likelihood, abs=1e-8)


@pytest.mark.parametrize("shift", [-3.0, 3.0])
def test_the_working_search_moves_the_log_scale_by_at_most_two(shift):
    criterion, first = criterion_of("y ~ s(a, k=6)", ROWS, weights="w")
    x = climbed(criterion, first).x + np.array([shift, 0.0])
    found = WorkingSearch(criterion, x, first.mode.coef).climb(x, 1e-8)
    assert found.x[0] == approx(x[0] - 2 * np.sign(shift))


@pytest.mark.parametrize(("y", "family"), [("count", "poisson"), ("amount", "gamma")])
def test_the_working_search_ends_within_a_standard_error_of_the_maximum(y, family):
    formula = f"{y} ~ s(a, k=6) + s(b, k=5) + (1 | g)"
    criterion, first = criterion_of(formula, ROWS, family=family)
    best = climbed(criterion, first).point.likelihood
    near = criterion.evaluate(*approach(criterion, first.mode.coef), 1e-10)
    assert best - near.likelihood < 0.5 < best - first.likelihood


def test_the_working_search_holds_a_familys_own_parameter():
    criterion, first = criterion_of("count ~ s(a, k=6)", ROWS, family="negative_binomial")
    theta, _ = approach(criterion, first.mode.coef)
    assert theta[0] == first.x[0] and theta[1] != first.x[1]


@pytest.mark.parametrize("held", [None, 0.3])
def test_normal_effects_stand_in_with_the_same_curvature_at_zero(held):
    family = make_family("binomial")
    prior = Independent(3, family.conjugate, Variance(held, unit=0.2))
    theta = np.array([0.7])
    own, normal = (x.density(theta, family) for x in (prior, _made_normal(prior, family)))
    assert normal.expand(np.zeros(3)).curvature == approx(own.expand(np.zeros(3)).curvature)


@pytest.fixture(scope="module")
def two_maxima():
    """A faint wave of high frequency: a straight line is one maximum, and the wave a higher one."""
    x = np.linspace(0, 1, 200)
    noise = stats.norm.ppf((np.arange(200) * 0.618034 + 0.3) % 1)
    rows = pd.DataFrame({"x": x, "y": 1.0 * np.cos(11 * np.pi * x) + noise})
    criterion, first = criterion_of("y ~ s(x, k=20)", rows, {"scale": 1.0})
    grid = np.linspace(0, 16, 65)
    values = np.array([criterion.evaluate(np.array([t]), first, 1e-12).likelihood for t in grid])
    straight = climbed(criterion, criterion.evaluate(np.zeros(1), first, 1e-12))
    assert straight.x == [0] and values.max() > values[0] + 1
    return criterion, straight, grid[values.argmax()]


def test_another_maximum_of_the_working_model_is_given_once(two_maxima):
    criterion, straight, peak = two_maxima
    starts = np.array([[0.3], [peak + 1], [peak - 1]])
    assert list(other_maxima(criterion, straight, starts)) == [approx([peak], abs=0.15)]


def test_a_maximum_that_is_far_lower_is_passed_over(two_maxima):
    criterion, straight, peak = two_maxima
    best = climbed(criterion, criterion.evaluate(np.array([peak]), straight.point, 1e-12))
    assert not list(other_maxima(criterion, best, [np.zeros(1)]))


@pytest.mark.parametrize(("move", "margin"), [(0.0, -0.001), (2.0, 0.599), (9.0, 0.999)])
def test_a_farther_maximum_may_be_lower_on_the_working_model(move, margin):
    def point(coef, likelihood):
        data = SimpleNamespace(gradient=np.array([5.0 - 3 * coef]))
        mode = SimpleNamespace(coef=np.array([coef]), data=data)
        return SimpleNamespace(mode=mode, likelihood=likelihood)

    found = [_may_beat(point(1 + move, side - margin - 7), point(1, -7)) for side in (-1e-4, 1e-4)]
    assert found == [False, True]


def test_second_looks_are_given_up_where_they_would_factorise_too_much(two_maxima, monkeypatch):
    criterion, straight, peak = two_maxima
    starts = [np.array([peak]), np.array([0.3])]
    for limit, count in ((2 * 20**3, 1), (2 * 20**3 - 1, 0)):
        monkeypatch.setattr(strategy, "_CHEAP_CUBES", limit)
        assert len(strategy._screened(criterion, straight, starts)) == count


def test_a_start_that_changes_only_a_random_term_is_kept_for_the_exact_search():
    criterion, first = criterion_of("y ~ s(a, k=6) + (1 | g)", ROWS)
    best = climbed(criterion, first)
    start = best.x * [1, 0, 1]
    assert strategy._screened(criterion, best, [best.x + np.eye(3)[2], start]) == [approx(start)]


def test_the_quasi_newton_step_is_that_of_the_updated_matrix():
    rng = np.random.default_rng(2)
    old, true = (x @ x.T + np.eye(5) for x in rng.normal(size=(2, 5, 5)))
    secants = [(move, true @ move) for move in rng.normal(size=(3, 5))]
    matrix = old
    for move, fall in secants:
        expected = matrix @ move
        matrix = matrix + np.outer(fall, fall) / (move @ fall)
        matrix -= np.outer(expected, expected) / (move @ expected)
    gradient = rng.normal(size=5)
    hessian = SimpleNamespace(solve=lambda b: np.linalg.solve(old, b))
    assert _bfgs_step(hessian, gradient, secants, True) == approx(np.linalg.solve(matrix, gradient))


@pytest.fixture
def passes(monkeypatch):
    """Count the passes over the rows of each kind."""
    counts = Counter()
    for name in ("expand", "slope", "curvature_gradient"):
        method = getattr(RowBlock, name)

        def counted(*arguments, name=name, method=method):
            counts[name] += 1
            return method(*arguments)

        monkeypatch.setattr(RowBlock, name, counted)
    return counts


@pytest.mark.parametrize("joint", [True, False])
def test_cheap_steps_reach_newtons_mode_with_no_new_cross_product(joint, passes, monkeypatch):
    h, parameters, coef = start_of("amount ~ s(a, k=6) + (1 | g)", ROWS, family="gamma")
    near = find_mode(h, coef, parameters.dispersions(parameters.start), joint, 1e-12)
    moved = parameters.dispersions(parameters.start * [1, 0.3, 0])
    assert settle(h, near.coef, moved, near, joint, 1e-12) is near.coef
    exact = find_mode(h, near.coef, moved, joint, 1e-16)
    monkeypatch.setattr(Rows, "slope_is_cheap", True)
    passes.clear()
    assert settle(h, near.coef, moved, near, joint, 1e-12) == approx(exact.coef, abs=1e-6)
    assert set(passes) == {"slope"} and passes["slope"] < 13
    assert find_mode(h, near.coef, moved, joint, 1e-12).coef == approx(exact.coef, abs=1e-6)
    assert passes["expand"] == 2


def test_steps_are_cheap_only_on_many_rows_with_many_slots():
    rows = draw(2_000)
    cases = [(WIDE, rows), (WIDE, rows[1:]), ("count ~ s(a) + s(b)", rows)]
    found = [start_of(*case, family="poisson").h.rows.slope_is_cheap for case in cases]
    assert found == [True, False, False]


def test_ten_smooths_take_few_passes_and_end_where_the_exact_search_does(passes, monkeypatch):
    rows = draw(5_000, seed=5)
    fit = hglm.fit(WIDE, rows, family="poisson")
    assert passes["expand"] + passes["curvature_gradient"] <= 10
    monkeypatch.setattr(strategy, "approach", lambda *_: None)
    monkeypatch.setattr(Rows, "slope_is_cheap", False)
    exact = hglm.fit(WIDE, rows, family="poisson")
    assert fit.smooths["edf"].to_numpy() == approx(exact.smooths["edf"].to_numpy(), abs=0.01)
    assert fit.predict(rows).to_numpy() == approx(exact.predict(rows).to_numpy(), rel=1e-3)
