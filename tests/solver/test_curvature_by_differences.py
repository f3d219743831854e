"""Standard errors and profile intervals, on quadratic criteria whose curvature is known."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from posed import maximum_of
from pytest import approx
from scipy import optimize
from simulate import options, portfolio

from hglm.solver.criterion import Point
from hglm.solver.marginal_covariance import (
    _axes,
    _fall,
    _fitted,
    _inverse,
    _shapes,
    marginal_covariance,
)
from hglm.solver.parameters import Key
from hglm.solver.profile_intervals import _end, _Penalised
from hglm.solver.sampling import _average_information
from hglm.solver.search import Optimum
from hglm.solver.standard_errors import natural_jacobian, observed_information, standard_errors

ROOT = np.array([[3, 0, 0, 0], [1, 2, 0, 0], [-1.5, 1, 4, 0], [0.5, -2, 1, 3]])
CURVATURE = ROOT @ ROOT.T
COVARIANCE = np.linalg.inv(CURVATURE)
TOP = np.array([0.4, -0.7, 1.3, 2.1])
KEYS = Key(None, "shape", (0,)), Key(None, "scale")


class Parabola:
    """A criterion in two β and two θ. Users know the second θ by its exponential."""

    n_beta = 2
    sensitivities = np.array([1.0, 3.0, 1.0, 1.0])

    def __init__(self, curvature=CURVATURE, stated=None, low=-np.inf, reach=np.inf, n_rows=100):
        self.curvature, self.reach = curvature, reach
        self.stated = curvature if stated is None else stated
        self.bounds = np.array([-np.inf, -np.inf, low, -np.inf]), np.full(4, np.inf)
        self.parameters = SimpleNamespace(
            bounds=tuple(bound[2:] for bound in self.bounds),
            natural=lambda theta: dict(zip(KEYS, [theta[0], np.exp(theta[1])], strict=True)),
            by_term=lambda theta: [],
            priors=[],
            spans=[],
        )
        self.h = SimpleNamespace(rows=SimpleNamespace(n_records=n_rows))
        self.visited = []
        self.top = self.evaluate(TOP)
        self.optimum = Optimum(self.top, TOP, True, 1, 0.0)

    def evaluate(self, x, near=None, tol=0.0):
        self.visited.append(x)
        if np.abs(x - TOP).max() > self.reach:
            return None
        gradient = self.curvature @ (TOP - x)
        value = -gradient @ (TOP - x) / 2
        root_inverse = np.linalg.inv(np.linalg.cholesky(self.stated[:2, :2]))
        mode = SimpleNamespace(
            decrement=0, hessian=SimpleNamespace(schur_root_inverse=root_inverse)
        )
        return Point(x, value, gradient, np.zeros(4), self.stated, value, mode, None)

    def penalised(self, number):
        return _Penalised(self, self.top, number, KEYS[number])


@pytest.mark.parametrize(("wrong", "most"), [(0.0, 5), (0.3, 17)])
def test_beta_is_profiled_out_even_where_its_information_is_misstated(wrong, most):
    criterion = Parabola(stated=(1 - wrong) * CURVATURE + wrong * np.diag(CURVATURE.diagonal()))
    found = observed_information(criterion, criterion.optimum, np.ones(2, bool))
    assert found == approx(np.linalg.inv(COVARIANCE[2:, 2:]), rel=5e-3)
    assert len(criterion.visited) - 1 <= most


def test_a_difference_spans_a_small_share_of_a_standard_error_and_stays_within_bounds():
    criterion = Parabola()
    observed_information(criterion, criterion.optimum, np.array([True, False]))
    assert np.ptp(criterion.visited, axis=0)[2] == approx(0.06 / np.sqrt(CURVATURE[2, 2] + 1))
    near = Parabola(low=TOP[2] - 1e-4)
    observed_information(near, near.optimum, np.array([True, False]))
    assert np.ptp(near.visited, axis=0)[2] == approx(2e-4)


def test_errors_are_those_of_the_parameters_that_users_know():
    criterion = Parabola()
    errors = np.sqrt(COVARIANCE.diagonal()[2:]) * [1, np.exp(TOP[3])]
    assert list(standard_errors(criterion, criterion.optimum).values()) == approx(errors)
    given_first = (
        np.exp(TOP[3]) * np.linalg.inv(np.delete(np.delete(CURVATURE, 2, 0), 2, 1))[2, 2] ** 0.5
    )
    held = standard_errors(criterion, criterion.optimum, known=1)
    assert list(held.values()) == approx([np.nan, given_first], nan_ok=True)
    on_bound = Parabola(low=TOP[2])
    assert standard_errors(on_bound, on_bound.optimum) == approx(held, nan_ok=True)
    slopes = natural_jacobian(on_bound.parameters, TOP[2:])
    assert slopes == approx(np.diag([1, np.exp(TOP[3])]))


@pytest.mark.parametrize(("reach", "converged"), [(0.0, True), (-1.0, True), (np.inf, False)])
def test_a_criterion_that_fails_nearby_or_has_not_converged_gives_no_errors(reach, converged):
    criterion = Parabola()
    criterion.reach = reach
    optimum = replace(criterion.optimum, converged=converged)
    assert np.isnan(list(standard_errors(criterion, optimum).values())).all()
    assert (marginal_covariance(criterion, optimum) is None) == converged


def test_the_average_information_has_beta_profiled_out():
    criterion = Parabola()
    found = _average_information(SimpleNamespace(criterion=criterion, optimum=criterion.optimum))
    assert found == approx(np.linalg.inv(COVARIANCE[2:, 2:]))


@pytest.mark.parametrize(("n_rows", "sides"), [(4_999, 2), (5_000, 1)])
def test_the_marginal_covariance_inverts_the_true_curvature(n_rows, sides):
    criterion = Parabola(stated=np.diag([7.0, 6.0, 20.0, 9.0]), n_rows=n_rows)
    assert marginal_covariance(criterion, criterion.optimum) == approx(COVARIANCE)
    assert len(criterion.visited) == 2 + 4 * sides


def test_the_marginal_covariance_holds_a_parameter_on_its_bound():
    criterion = Parabola(low=TOP[2])
    others = np.ix_([0, 1, 3], [0, 1, 3])
    expected = np.zeros((4, 4))
    expected[others] = np.linalg.inv(CURVATURE[others])
    assert marginal_covariance(criterion, criterion.optimum) == approx(expected)


def test_its_axes_are_about_a_standard_error_long():
    axes = _axes(Parabola().top, 2, np.array([1]))
    assert (axes @ CURVATURE @ axes.T)[:2, :2] == approx(np.eye(2))
    assert axes[2] == approx([0, 0, 0, (CURVATURE[3, 3] + 1) ** -0.5])
    assert _inverse(np.diag([2.0, -0.1, 1.0]), axes) is None
    assert _inverse(np.diag([2.0, 0.1, 1.0]), axes) is not None


@pytest.mark.parametrize(
    ("move", "low", "step"),
    [
        ([0.1, 0.1, 0.2, 0], -np.inf, 0.1),  # A tenth of a standard error,
        ([0.1, 0.5, 0.2, 0], -np.inf, 0.05 / 1.5),  # or 0.05 of an η,
        ([0.1, 0.1, -0.2, 0], TOP[2] - 0.004, 0.02),  # or the way to a bound.
    ],
)
def test_the_length_of_its_differences(move, low, step):
    criterion, move = Parabola(low=low), np.array(move)
    assert _fall(criterion, criterion.top, move) == approx(CURVATURE @ move)
    assert criterion.visited[1] == approx(TOP + step * move)


def test_unmeasured_directions_follow_the_share_of_information_that_the_effects_leave():
    rows = portfolio("gaussian", n=30, levels=(5, 1))
    maximum = maximum_of("y ~ x + w + (1 | g)", rows, {"scale": 0.7, "g": 0.5})
    x = np.column_stack([np.ones(30), rows["x"], rows["w"]])
    covariance = 0.7 * np.eye(30) + 0.5 * np.equal.outer(*[rows["g"].to_numpy()] * 2)
    shares = np.linalg.eigvals(np.linalg.solve(x.T @ x / 0.7, x.T @ np.linalg.solve(covariance, x)))
    shapes = _shapes(maximum.criterion, maximum.optimum.point)
    assert np.linalg.eigvalsh(shapes) == approx(np.sort(shares) ** np.arange(3)[:, None])
    whole = 0.3 * shapes[0] - 2 * shapes[1] + 5 * shapes[2]
    directions = np.array([[1.0, 2.0, -1.0], [0.5, -1.0, 3.0]])
    assert _fitted(shapes, directions, directions @ whole) == approx(whole)


def test_many_coefficients_have_nearly_the_covariance_of_the_whole_information():
    rows = portfolio("poisson", n=90, levels=(30, 14), spread=0.8).assign(w=1.0)
    rows["y"] = rows["y"].round()
    settings = options("poisson") | {"random": "normal", "method": "ML"}
    maximum = maximum_of("y ~ x + C(h) + (1 | g)", rows, **settings)
    criterion, top = maximum.criterion, maximum.optimum.point
    information = optimize.approx_fprime(
        top.x, lambda x: -criterion.evaluate(x, top, 1e-18).gradient, 1e-5
    )
    found = marginal_covariance(criterion, maximum.optimum)[:15, :15]
    assert found == approx(np.linalg.inv(information)[:15, :15], abs=2e-3 * found.max())


@pytest.mark.parametrize("number", [0, 1])
def test_the_penalty_of_a_profile_has_its_own_gradient_and_curvature(number):
    objective = Parabola().penalised(number)
    information = CURVATURE + np.diag([0, 0, 1, 1])
    error = np.linalg.inv(information)[2 + number, 2 + number] ** 0.5 * np.exp(number * TOP[3])
    assert objective.error == approx(error)
    assert objective.evaluate(TOP, None, 0).value == approx(0)
    objective.target = 1.5
    assert objective.evaluate(TOP, None, 0).value == approx(-20 * 1.5**2 / 2)
    x = TOP + np.array([0.1, -0.2, 0.3, 0.4])
    slopes = optimize.approx_fprime(x, lambda x: objective.evaluate(x, None, 0).value)
    assert objective.evaluate(x, None, 0).gradient == approx(slopes, rel=1e-4)
    objective.target = 0.0
    curvature = optimize.approx_fprime(TOP, lambda x: -objective.evaluate(x, None, 0).gradient)
    assert objective.evaluate(TOP, None, 0).information == approx(curvature, rel=1e-4)


def test_a_positive_parameter_is_drawn_along_the_log_of_itself_plus_its_error():
    objective = Parabola().penalised(1)
    x = TOP + np.array([0, 0, 0, 2.0])
    before, after = np.exp([TOP[3], x[3]]) / objective.error + 1
    found = objective.evaluate(x, None, 0)
    assert found.likelihood - found.value == approx(10 * (before * np.log(after / before)) ** 2)


@pytest.mark.parametrize("z", [-1.96, 1.96, 3.5])
@pytest.mark.parametrize("number", [0, 1])
def test_a_quadratic_profile_ends_z_standard_errors_away(number, z):
    criterion = Parabola()
    end = _end(criterion.penalised(number), criterion.top, z)
    error = COVARIANCE[2 + number, 2 + number] ** 0.5
    assert (np.log(end) if number else end) == approx(TOP[2 + number] + z * error, abs=5e-4 * error)
    assert len(criterion.visited) <= (25 if number else 9)


def test_a_profile_ends_on_a_bound_or_nowhere_or_is_unknown():
    def end(criterion, z):
        return _end(criterion.penalised(0), criterion.top, z)

    assert end(Parabola(low=TOP[2] - 0.1), -1.96) == approx(TOP[2] - 0.1)
    assert np.isnan(end(Parabola(reach=0.1), 1.96))
    # An end beyond fifty standard errors, which are here one each, counts as none.
    far, flat = (Parabola(np.diag([1, 1, (1.96 / x) ** 2, 1])) for x in (40, 90))
    assert end(far, 1.96) == approx(TOP[2] + 40, rel=1e-3)
    assert (end(flat, -1.96), end(flat, 1.96)) == (-np.inf, np.inf)
