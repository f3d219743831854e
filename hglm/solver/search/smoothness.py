"""Choosing how smooth each curve is, before the rest of the fit."""

from dataclasses import replace

import numpy as np

from hglm.solver.criterion import Criterion
from hglm.solver.methods import make_criterion
from hglm.solver.problem import Options
from hglm.solver.search.newton import Optimum, maximise
from hglm.solver.search.working_model import near_mode


def with_smoothness_held(
    criterion: Criterion, chosen: Optimum, tol: float, options: Options
) -> tuple[Criterion, Optimum] | None:
    """Go on by the fit's own method, from a maximum over all of θ at h's joint mode.

    The penalty is from now on a known part of h. Gives None if h has no mode at the start.
    """
    parameters = criterion.parameters
    assert parameters.penalty is not None
    held = replace(parameters, penalty=parameters.penalty.held_at(chosen.x[parameters.smoothness]))
    own = make_criterion(criterion.h, held, options)
    if not len(own.sensitivities):
        return own, _with_nothing_left(chosen)
    coef = near_mode(criterion, chosen.x, chosen.point, chosen.x)
    x = own.first_x(coef)
    x[own.n_beta :] = chosen.x[: parameters.smoothness.start]
    if (first := own.evaluate(x, coef, tol / 5)) is None:
        return None
    found = maximise(own, first, own.bounds, tol, options.maxiter, options.report)
    return own, replace(
        found,
        converged=found.converged and chosen.converged,
        iterations=found.iterations + chosen.iterations,
        decrement=max(found.decrement, chosen.decrement),
        beaten=chosen.beaten,
    )


def _with_nothing_left(chosen: Optimum) -> Optimum:
    """Give the end of a search over no parameters, whose mode has the last step still to take."""
    point = chosen.point
    step = point.mode.step + (chosen.x - point.x) @ point.coef_in_theta
    nothing = np.zeros(0)
    held = replace(
        point,
        x=nothing,
        gradient=nothing,
        extra_gradient=nothing,
        information=np.zeros((0, 0)),
        mode=replace(point.mode, step=step),
        coef_in_theta=point.coef_in_theta[:0],
    )
    return replace(chosen, point=held, x=nothing)
