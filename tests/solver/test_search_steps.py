"""The search on functions whose maxima are known, and its steps against SciPy's."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from posed import criterion_of
from pytest import approx
from scipy import optimize
from simulate import options, portfolio

from hglm.solver.criterion import Point
from hglm.solver.search import Optimum, maximise
from hglm.solver.search.fallback import _ThetaProfile, confirm, fall_back
from hglm.solver.search.newton import _gain, _line_search, _secant
from hglm.solver.search.step import Secant, _bfgs_update, _solve, newton_step

MATRIX = np.array([[4.0, 1.0, -1.5], [1.0, 3.0, 0.7], [-1.5, 0.7, 2.0]])
FREE = np.full(3, -np.inf), np.full(3, np.inf)
ONES = np.ones(3)


def point(x, gradient, information=MATRIX, value=0.0, extra=0.0, left=0.0, smooth=True):
    x, gradient = np.array(x, float), np.array(gradient, float)
    mode = SimpleNamespace(decrement=left)
    extra = extra + np.zeros_like(x)
    return Point(x, value, gradient, extra, information, value, mode, None, smooth=smooth)


class Bowl:
    """−½ (x − top)' MATRIX (x − top), whose information is misstated by a factor."""

    n_beta = 0
    sensitivities = ONES

    def __init__(self, top, factor=1.0, reach=np.inf):
        self.top, self.factor, self.reach = np.array(top, float), factor, reach
        self.visited, self.refined = [], []

    def evaluate(self, x, near=None, tol=0.0):
        self.visited.append(x)
        if np.abs(x).max() > self.reach:
            return None
        gradient = MATRIX @ (self.top - x)
        return point(x, gradient, self.factor * MATRIX, -gradient @ (self.top - x) / 2)

    def refine(self, found, tol):
        self.refined.append(found.x)
        return found

    def climb(self, bounds=FREE, maxiter=50, **keywords):
        return maximise(self, self.evaluate(np.zeros(3)), bounds, 1e-10, maxiter, **keywords)


def constrained_top(gradient, low, high):
    root = np.linalg.cholesky(MATRIX).T
    target = np.linalg.solve(root.T, gradient)
    return optimize.lsq_linear(root, target, (low, high), method="bvls", tol=1e-14).x


def test_a_free_step_is_newtons_and_its_decrement_the_squared_distance():
    gradient = np.array([0.5, -0.3, 0.2])
    step, decrement = newton_step(point([1, 2, 3], gradient), [], FREE, ONES, 1, 2.0)
    assert step == approx(np.linalg.solve(MATRIX, gradient))
    assert decrement == approx(gradient @ np.linalg.solve(MATRIX, gradient))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("gradient", [[0.5, -0.3, 0.2], [1.0, 0.05, 1.0], [0.5, 0.8, 0.2]])
@pytest.mark.parametrize("room", [0.0, 0.1])
def test_a_step_at_or_near_a_bound_is_the_constrained_maximum(sign, gradient, room):
    x, gradient = np.array([1.0, 2.0, 3.0]), sign * np.array(gradient)
    low, high = np.sort([sign * np.array([-np.inf, -room, -np.inf]), sign * FREE[1]], axis=0)
    step, decrement = newton_step(point(x, gradient), [], (x + low, x + high), ONES, 0, 2.0)
    assert step == approx(constrained_top(gradient, low, high), abs=1e-9)
    if not room:
        assert decrement == approx(gradient @ step)


def test_no_step_moves_an_eta_beyond_the_radius_which_grows_as_beta_runs_off():
    sensitivities = np.array([4.0, 0.5, 1.0])
    gradient = MATRIX @ [3.0, -0.2, 0.1]
    step, _ = newton_step(point([5, 0, 0], gradient), [], FREE, sensitivities, 1, 2.0)
    longest = np.array([2 * 2 / 4, 2 / 0.5, 2])  # η has moved by 20, which doubles β's radius.
    assert step == approx(constrained_top(gradient, -longest, longest))


def test_a_flat_direction_takes_the_whole_radius_and_has_a_finite_decrement():
    flat = point([0, 0, 0], [0.3, 0, -0.1], np.diag([1.0, 1.0, 0.0]))
    step, decrement = newton_step(flat, [], FREE, ONES, 1, 1.5)
    assert step == approx([0.3, 0, -1.5])
    assert decrement == approx(0.3**2 + 0.1 * 2 * 1.5)


def test_an_update_meets_the_secant_equation_and_stays_positive():
    step, fall = np.array([0.3, -0.2, 0.5]), np.array([0.9, -0.1, 0.8])
    ours = MATRIX.copy()
    _bfgs_update(ours, step, fall)
    # The textbook's form of the same update is for the inverse.
    turn = np.eye(3) - np.outer(step, fall) / (step @ fall)
    inverse = turn @ np.linalg.inv(MATRIX) @ turn.T + np.outer(step, step) / (step @ fall)
    assert ours @ inverse == approx(np.eye(3), abs=1e-12)
    damped = MATRIX.copy()
    _bfgs_update(damped, step, -fall)
    assert step @ damped @ step == approx(0.2 * step @ MATRIX @ step)
    assert np.linalg.eigvalsh(damped).min() > 0


def test_secants_cannot_shrink_the_decrement_below_a_tenth():
    here = point([0, 0, 0], [1.0, 0, 0], np.eye(3))
    stiff = Secant(np.array([1.0, 0, 0]), np.array([99.0, 0, 0]))
    step, decrement = newton_step(here, [stiff], FREE, ONES, 0, 2.0)
    assert (step[0], decrement) == approx((0.01, 0.1))


def test_a_secant_keeps_what_the_mean_information_missed():
    old, new = point([0, 0, 1], [3, 1, 0], MATRIX), point([1, 0, 1], [0, 2, 1], 2 * MATRIX)
    assert _secant(old, new).secant_residual == approx([3, -1, -1] - 1.5 * MATRIX[0])


def test_a_matrix_that_is_not_positive_still_gives_a_step_uphill():
    gradient = np.array([1.0, -2.0])
    none = np.zeros(2, bool), np.zeros(2)
    assert _solve(np.array([[1.0, 2.0], [2.0, 1.0]]), gradient, *none) @ gradient > 0
    assert _solve(np.array([[1.0, 1e4], [1e4, 4.0]]), gradient, *none) == approx([1, -0.5])


def test_a_gain_adds_the_integral_of_the_extra_gradient():
    old = point([0, 0, 0], [2, 0, 0], value=5.0, extra=[0.6, 0, 0])
    new = point([0.5, 0, 0], [1, 0, 0], value=5.25, extra=[0.2, 0, 0])
    assert _gain(old, new, 1.0) == approx(0.25 + 0.5 * 0.4)
    wild = replace(new, extra_gradient=np.array([1e6, 0, 0]))
    assert _gain(old, wild, 1.0) == approx(0.25 + 2 * 0.3 + 1)
    # Where values are rough, or their difference is lost in a mode's error, gradients decide.
    assert _gain(replace(old, smooth=False), new, 1.0) == approx(0.75)
    assert _gain(old, replace(new, mode=SimpleNamespace(decrement=0.011)), 1.0) == approx(0.75)
    assert _gain(old, replace(new, mode=SimpleNamespace(decrement=0.009)), 1.0) == approx(0.45)


@pytest.mark.parametrize(("times", "share"), [(1.5, 1.0), (3, 1 / 3), (5, 1 / 5), (40, 1 / 40)])
def test_a_step_that_overshoots_is_cut_to_the_top_of_the_parabola(times, share):
    bowl = Bowl([0.3, -0.2, 0.1])
    found = _line_search(bowl, bowl.evaluate(np.zeros(3)), times * bowl.top, FREE, 0.0)
    assert found[1] == approx(share)


def test_a_step_that_cannot_be_evaluated_is_quartered():
    bowl = Bowl([0.3, -0.2, 0.1], reach=0.05)
    assert _line_search(bowl, bowl.evaluate(np.zeros(3)), bowl.top, FREE, 0.0)[1] == 1 / 16


def test_a_quadratic_takes_one_step_and_is_refined_once_at_its_end():
    bowl, reports = Bowl([0.3, -0.2, 0.1]), []
    found = bowl.climb(report=lambda *said: reports.append(said))
    assert (found.converged, found.iterations, found.beaten) == (True, 1, False)
    assert found.x == approx(bowl.top)
    assert np.array(bowl.refined) == approx(np.array([bowl.top]))
    height = bowl.top @ MATRIX @ bowl.top
    assert np.array(reports) == approx(np.array([[0, -height / 2, height], [1, 0, 0]]))


@pytest.mark.parametrize("refine", [False, True])
def test_a_search_that_starts_at_its_end_is_refined_only_on_request(refine):
    bowl = Bowl([0.0, 0.0, 0.0])
    assert bowl.climb(refine=refine).iterations == 0
    assert len(bowl.refined) == refine


def test_a_distant_top_is_approached_a_radius_at_a_time():
    bowl = Bowl([7.0, 0.0, 0.0])
    assert bowl.climb().x == approx(bowl.top, abs=1e-9)
    assert [x[0] for x in bowl.visited] == approx([0, 2, 4, 6, 7])
    stopped = Bowl(bowl.top).climb(maxiter=2)
    assert (stopped.converged, stopped.iterations, stopped.x[0]) == (False, 2, approx(4))


@pytest.mark.parametrize("factor", [0.3, 4.0])
def test_secants_make_up_for_a_misstated_information(factor):
    bowl = Bowl([0.3, -0.2, 0.1], factor)
    found = bowl.climb()
    assert found.converged
    assert found.iterations <= 3  # The error lies along one line, so one secant mends it.
    assert found.x == approx(bowl.top)


def test_a_search_ends_on_a_bound_and_says_when_it_is_stuck():
    low, high = FREE[0], np.array([0.1, np.inf, np.inf])
    bowl = Bowl([0.3, -0.2, 0.1])
    assert bowl.climb((low, high)).x == approx(constrained_top(MATRIX @ bowl.top, low, high))
    stuck = Bowl(bowl.top, reach=0.0).climb()
    assert (stuck.converged, stuck.iterations) == (False, 1)
    assert Bowl(1e-4 * bowl.top, reach=0.0).climb().converged


@pytest.fixture(scope="module", params=["ML", "HL11"])
def searched(request):
    data = portfolio("poisson", n=60, levels=(6, 1))
    settings = options("poisson") | {"random": "normal", "method": request.param}
    criterion, first = criterion_of("y ~ x + (1 | g)", data, **settings)
    far = criterion.evaluate(first.x + np.array([0.1, 0.1, 1.0]), first, 1e-12)
    quick = maximise(criterion, first, criterion.bounds, 1e-12, 50)
    return criterion, Optimum(far, far.x, False, 7, 1.0), quick


def test_the_slow_search_ends_where_the_quick_one_does(searched):
    criterion, stalled, quick = searched
    found = fall_back(criterion, stalled, 200)
    assert found.converged
    assert 7 < found.iterations < 20
    assert found.x == approx(quick.x, abs=5e-3)
    short = fall_back(criterion, stalled, 8)
    assert (short.converged, short.iterations) == (False, 8)


def test_only_a_doubtful_maximum_is_searched_again(searched):
    criterion, stalled, quick = searched
    assert confirm(criterion, quick, 200) is quick
    assert confirm(criterion, stalled, 200).x == approx(quick.x, abs=5e-3)


def test_the_slow_searchs_decrement_is_twice_the_height_that_is_left(searched):
    criterion, _, quick = searched
    profile = _ThetaProfile(criterion, quick.point)
    near = profile.evaluate(quick.x[2:] + 0.1)
    left = quick.point.likelihood - near.likelihood
    assert profile.decrement() == approx(2 * left, rel=0.1)
