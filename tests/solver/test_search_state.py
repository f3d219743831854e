"""A search leaves nothing behind that changes a later evaluation."""

import numpy as np
from numpy.testing import assert_array_equal
from simulate import portfolio

import hglm
from hglm.solver import Options
from hglm.solver.methods import make_criterion
from hglm.solver.rows import lay_out
from hglm.solver.search import search, start
from hglm.solver.search.other_starts import swaps


def prepared(formula, data, held):
    problem = hglm.HGLM.from_formula(formula, data, family="binomial")._problem(held)
    h, parameters, coef = start(problem, lay_out(problem, 1))
    return make_criterion(h, parameters, Options()), coef


def binary():
    data = portfolio("binomial", n=120)
    return data.assign(y=np.rint(data["y"]))


def test_an_evaluation_does_not_depend_on_earlier_searches():
    criterion, coef = prepared("y ~ x + (1 | g)", binary(), {})
    before = criterion.evaluate(criterion.first_x(coef), coef, 1e-12)
    search(criterion, coef, 1e-10, Options())
    after = criterion.evaluate(criterion.first_x(coef), coef, 1e-12)
    assert_array_equal(after.gradient, before.gradient)


def test_a_held_variance_is_not_swapped():
    data = binary().assign(twin=lambda d: d["g"])
    criterion, coef = prepared("y ~ (1 | twin) + (1 | h) + (1 | g)", data, {"twin": 0.1})
    assert list(swaps(*search(criterion, coef, 1e-6, Options()))) == []
