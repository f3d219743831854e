"""The search for the moment equations' root, on equations whose root is known."""

from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from hglm.solver import Options
from hglm.solver.moments.root import _advance, _step, find_root

# Not symmetric, so the equations are the gradient of nothing.
SLOPES = np.array([[5.0, 0.4, -0.3], [-1.2, 3.0, 0.5], [0.2, 0.8, 2.0]])
FREE = np.full(3, -np.inf), np.full(3, np.inf)


class Linear:
    """SLOPES (root − x) = 0, whose slopes are misstated by a factor."""

    def __init__(self, root, factor=1.0, bounds=FREE, reach=np.inf):
        self.root, self.factor, self.bounds, self.reach = np.array(root), factor, bounds, reach
        self.visited = []

    def evaluate(self, x, near=None, tol=None):
        self.visited.append(x)
        if np.abs(x).max() > self.reach:
            return None
        information = self.factor * np.diag(SLOPES.diagonal())
        gradient = SLOPES @ (self.root - x)
        return SimpleNamespace(x=x, gradient=gradient, information=information, likelihood=-7.0)

    def slopes(self, point):
        return self.factor * SLOPES

    def solve(self, first=(0.0, 0.0, 0.0), **options):
        return find_root(self, self.evaluate(np.array(first)), Options(**options))

    @property
    def path(self):
        return [x[0] for x in self.visited]


def test_a_near_root_takes_one_step_and_each_is_reported():
    equations, reports = Linear([0.3, -0.2, 0.1]), []
    found = equations.solve(report=lambda *said: reports.append(said))
    assert (found.converged, found.iterations, found.x) == (True, 1, approx(equations.root))
    decrement = (np.square(SLOPES @ equations.root) / SLOPES.diagonal()).sum()
    assert np.array(reports) == approx(np.array([[0, -7, decrement], [1, -7, 0]]))


def test_within_a_thousandth_of_a_standard_error_the_last_step_is_not_evaluated():
    equations = Linear([2e-4, -1e-4, 1e-4])
    found = equations.solve()
    assert (found.iterations, found.x) == (0, approx(equations.root))
    assert Linear([2e-3, -1e-3, 1e-3]).solve().iterations == 1


def test_a_distant_root_is_approached_a_radius_at_a_time():
    equations = Linear([4.0, -1.0, 2.0])
    assert equations.solve().x == approx(equations.root)
    assert equations.path == approx([0, 1.5, 3, 4])
    stopped = Linear(equations.root).solve(maxiter=2)
    assert (stopped.converged, stopped.iterations, stopped.x[0]) == (False, 2, approx(3))


@pytest.mark.parametrize("factor", [0.7, 3.0])
def test_one_short_secant_mends_slopes_that_are_wrong_along_a_line(factor):
    equations = Linear([0.3, -0.2, 0.1], factor)
    found = equations.solve()
    assert (found.converged, found.x) == (True, approx(equations.root))
    assert equations.path == approx([0, 0.3 / factor, 0.3])


def test_a_long_step_gives_no_secant():
    equations = Linear([1.6, 0.0, 0.0], 2.0)
    equations.solve()
    assert equations.path == approx([0, 0.8, 1.2, 1.6])


def test_steps_halve_when_they_turn_back_and_grow_by_half_when_they_do_not():
    equations = Linear([0.1, 0.0, 0.0], 1e-3)
    assert equations.solve().x == approx(equations.root, abs=1e-6)
    assert equations.path[:5] == approx([0, 1.5, 0.75, 0.75 - 1.125, -0.375 + 1.125 / 2])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_parameter_stays_on_a_bound_only_while_its_equation_pushes_it_there(sign):
    edge = sign * np.array([np.inf, 0.1, np.inf])
    bounds = tuple(np.sort([edge, -sign * FREE[1]], axis=0))
    root = sign * np.array([0.3, 0.5, -0.2])
    found = Linear(root, bounds=bounds).solve()
    assert (found.converged, found.iterations, found.x[1]) == (True, 1, approx(sign * 0.1))
    assert (SLOPES @ (root - found.x))[[0, 2]] == approx([0, 0], abs=1e-12)
    inside = sign * np.array([0.3, -0.2, 0.1])
    assert Linear(inside, bounds=bounds).solve([0, sign * 0.1, 0]).x == approx(inside)


def test_a_step_is_solved_again_for_the_parameters_that_no_bound_stops():
    x = np.array([1.0, 2.0, 3.0])
    here = Linear(x + np.array([0.3, -0.9, 0.4])).evaluate(x)
    step = _step(SLOPES, here, np.array([False, False, True]), (x - 0.5, x + 0.5))
    assert step == approx([(here.gradient[0] + 0.4 * 0.5) / 5, -0.5, 0])


def test_a_step_is_halved_until_the_equations_can_be_evaluated():
    equations = Linear([1.0, 0.0, 0.0], reach=0.2)
    here = equations.evaluate(np.zeros(3))
    assert _advance(equations, here, equations.root).x == approx([1 / 8, 0, 0])
    stuck = Linear(equations.root, reach=0.005).solve()
    assert (stuck.converged, stuck.iterations, stuck.x[0]) == (False, 1, 0)
