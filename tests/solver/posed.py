"""A model as the solver sees it, for tests of its parts."""

import numpy as np

import hglm
from hglm.solver import Options
from hglm.solver.methods import make_criterion
from hglm.solver.rows import lay_out
from hglm.solver.search import start
from hglm.solver.stages import fit_by_likelihood


def problem_of(formula, data, held=None, **settings):
    return hglm.HGLM.from_formula(formula, data, **settings)._problem(held or {})


def start_of(*arguments, **settings):
    problem = problem_of(*arguments, **settings)
    with np.errstate(all="ignore"):
        return start(problem, lay_out(problem, 1))


def criterion_of(*arguments, method="HL11", integration="closed_form", **settings):
    """Give a criterion, and its evaluation at the starting values."""
    h, parameters, coef = start_of(*arguments, **settings)
    criterion = make_criterion(h, parameters, Options(method, integration))
    return criterion, criterion.evaluate(criterion.first_x(coef), coef, 1e-12)


def maximum_of(*arguments, method="HL11", integration="closed_form", **settings):
    with np.errstate(all="ignore"):
        return fit_by_likelihood(problem_of(*arguments, **settings), Options(method, integration))
