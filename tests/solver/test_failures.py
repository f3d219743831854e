"""What the solver does where a mode, a factorisation or a refit fails."""

from dataclasses import replace
from itertools import cycle
from types import SimpleNamespace

import numpy as np
import pytest
from posed import criterion_of, maximum_of, problem_of, start_of
from pytest import approx
from simulate import options, portfolio

import hglm
from hglm import errors
from hglm.solver import Options, Outputs, Refits, finishing, refits, solve, stages
from hglm.solver.balance import balance
from hglm.solver.mode import find_mode
from hglm.solver.moments.checks import agreements
from hglm.solver.search import Optimum, maximise, resume, smoothness
from hglm.solver.search.fallback import _ThetaProfile, confirm, fall_back
from hglm.solver.search.strategy import search

ROWS = portfolio("poisson", n=48, levels=(6, 3))
ONE = "y ~ x + (1 | g)"
NORMAL = options("poisson") | {"random": "normal"}


def test_a_model_with_no_effects_gives_up_at_once_where_h_is_not_concave(monkeypatch):
    h, parameters, coef = start_of("y ~ 1", ROWS, **options("poisson"))
    factorise, turns = h.factorise, cycle([None, True])  # Only the expected H can be factorised.
    monkeypatch.setattr(h, "factorise", lambda *parts: next(turns) and factorise(*parts))
    with h.limited(1000):
        assert find_mode(h, coef, parameters.dispersions(parameters.start), False, 1e-8) is None
        assert h.budget > 995


def test_every_stage_says_so_if_h_has_no_mode():
    begin = start_of(ONE, ROWS, **NORMAL)
    criterion, first = criterion_of(ONE, ROWS, **NORMAL)
    stalled = Optimum(first, first.x, False, 7, 1.0)
    with begin.h.limited(0), pytest.raises(errors.ModelError, match="has no maximum"):
        stages.maximum_from(begin, Options())
    with criterion.h.limited(0):
        assert search(criterion, first.mode.coef, 1e-4, Options()) is None
        assert resume(criterion, first.x, first.mode.coef, Options()) is None
        assert stages._with_final_mode(criterion, stalled) is None
        assert confirm(criterion, stalled, 200) is stalled
        assert fall_back(criterion, stalled, 200).point is first
        assert _ThetaProfile(criterion, first).decrement() == np.inf
    with pytest.raises(errors.ModelError, match="correction cannot be computed"):
        stages.require_correction(None)


def test_a_correction_that_cannot_be_evaluated_is_none_and_one_that_is_made_already_is_kept():
    maximum = maximum_of(ONE, ROWS, **NORMAL)
    with maximum.criterion.h.limited(0):
        assert stages.corrected(maximum, Options(integration="levels")) is None
        assert stages.corrected(maximum, Options(integration="laplace")) is maximum
        assert agreements(maximum) == ()


@pytest.mark.parametrize(("n", "tolerances"), [(4_999, (1e-10, 1e-18)), (5_000, (1e-4, 1e-10))])
def test_only_a_small_exact_fit_is_polished(n, tolerances):
    h = SimpleNamespace(rows=SimpleNamespace(n_records=n), exact=True)
    assert stages._tolerances(h) == tolerances
    h.exact = False
    assert stages._tolerances(h) == (1e-4, 1e-10)


def test_too_few_rows_are_refused_only_if_the_scale_is_unknown():
    rows = {"y": [1.0, 3.0], "x": [0.0, 1.0]}
    with pytest.raises(errors.ModelError, match="too few rows for 3 fixed columns"):
        hglm.fit("y ~ x + I(2 * x)", rows)
    assert hglm.fit("y ~ x", rows, fixed={"scale": 2}).params.tolist() == approx([1, 2])
    with pytest.raises(errors.ModelError, match="neither fixed nor random"):
        hglm.fit("y ~ 0", rows)


@pytest.mark.parametrize("converged", [False, True])
def test_the_search_for_smoothness_counts_in_the_state_of_a_fit(converged):
    criterion, first = criterion_of("y ~ s(x, k=5) + (1 | g)", ROWS, **NORMAL)
    chosen = maximise(criterion, first, criterion.bounds, 1e-8, 50)
    chosen = replace(chosen, converged=converged, iterations=100, decrement=0.3, beaten=True)
    reports = []
    settings = Options(report=lambda k, *_: reports.append(k))
    _, found = smoothness.with_smoothness_held(criterion, chosen, 1e-8, settings)
    assert (found.converged, found.decrement, found.beaten) == (converged, 0.3, True)
    assert found.iterations == 100 + reports[-1]


def test_a_refit_starts_at_the_first_fits_end_unless_that_is_singular(monkeypatch):
    problem = problem_of(ONE, ROWS, **NORMAL)
    first, again = solve(problem, Options()), Refits(problem, Options())
    assert again._start.parameters.natural(again._start.parameters.start) == approx(
        first.natural, rel=0.01
    )
    assert again._start.coef == approx([0] * 6 + list(first.beta), abs=0.01)
    assert again(problem.data.y).iterations < first.iterations
    assert again(problem.data.y).decrement > 1e-10  # It is not polished.
    flat = problem.with_data(y=np.ones(48))
    assert Refits(flat, Options())._start.parameters.warm_start is None
    monkeypatch.setattr(refits, "conclude", lambda *_: SimpleNamespace(converged=False))
    assert again(problem.data.y).beta == approx(first.beta, abs=1e-3)


@pytest.mark.parametrize(
    ("change", "regular"),
    [
        ({}, True),
        ({"converged": False}, False),
        ({"separated": np.array([True, False])}, False),
        ({"beta": np.full(2, np.nan)}, False),
    ],
)
def test_only_a_regular_fit_has_a_marginal_covariance(change, regular):
    maximum = maximum_of(ONE, ROWS, **NORMAL)
    found = finishing.finish(maximum, replace(maximum.solution, **change), Outputs(marginal=True))
    assert (found.cov_type == "marginal") == regular
    if regular:
        assert found.working.beta_excess == approx(found.covariance - maximum.solution.covariance)


def test_a_loading_of_odds_takes_a_few_steps_and_none_balances_a_total_of_zero(monkeypatch):
    rows = portfolio("binomial", n=48, levels=(6, 3))
    maximum = maximum_of("y ~ 0 + x", rows, **options("binomial"))
    sums, calls = maximum.criterion.h.rows, []
    add = sums.sum_over_records
    monkeypatch.setattr(sums, "sum_over_records", lambda *x: calls.append(1) or add(*x))
    odds = balance(maximum, None, True).factor * np.exp(maximum.mode.coef * rows["x"].to_numpy())
    assert rows["w"] @ (odds / (1 + odds)) == approx(rows["w"] @ rows["y"], rel=1e-11)
    assert len(calls) < 10
    monkeypatch.setattr(sums, "sum_over_records", lambda *_: np.array([0.0, 3.0]))
    assert np.isnan(balance(maximum, None, True).factor)


def test_a_shape_that_cannot_be_imposed_leaves_a_fit_that_has_not_converged(monkeypatch):
    arguments = "y ~ s(x, shape='decreasing', k=5)", portfolio("gaussian", n=48, spread=0.1)
    moved = maximum_of(*arguments)
    assert moved.optimum.converged
    change = moved.mode.coef - moved.optimum.point.mode.coef
    assert moved.shape_distance == approx(np.linalg.norm(change @ moved.mode.hessian.schur_root))
    monkeypatch.setattr("hglm.solver.monotone.find_mode", lambda *_: None)
    assert not maximum_of(*arguments).optimum.converged
