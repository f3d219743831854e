"""The overall level of β, from an equation that is linear in the response."""

from dataclasses import replace
from functools import partial

import numpy as np

from hglm._typing import Floats
from hglm.families import Multiplicative
from hglm.solver.block import Records
from hglm.solver.credibility import conjugate_densities, credibility_coefficients
from hglm.solver.likelihood import Mode
from hglm.solver.solution import Maximum

_MODE_TOLERANCE = 1e-10
# Secant steps in the log of the level: the first, the last, and how many.
_FIRST_STEP, _LAST_STEP, _MOST_STEPS = -0.01, 1e-7, 20


def at_linear_collective(maximum: Maximum) -> Maximum:
    """Move the intercept until Σ w m^(1−p) (y − μ) = 0, with the effects following it.

    Here μ is the credibility prediction, and m is that without the conjugate effects. For one term
    this gives Bühlmann and Straub's collective. h's own equation has μ in place of m. It damps
    large claims where it expects no damping, which overprices by up to λ.
    """
    h, at = maximum.criterion.h, maximum.at
    conjugate = at.response.family.conjugate
    spans = [h.spans[k] for k in conjugate_densities(at)]
    constant = h.layout.constant()
    vanished = maximum.criterion.parameters.vanished(maximum.theta)
    if not spans or constant is None or vanished or conjugate == Multiplicative(1.0):
        return maximum
    assert isinstance(conjugate, Multiplicative)

    def imbalance(mode: Mode) -> float:
        coef = credibility_coefficients(h, mode, at)
        without = coef.copy()
        for span in spans:
            without[span] = 0.0
        summand = partial(_weighted_residuals, conjugate.power)
        return float(h.rows.sum_over_records(summand, at.response, [coef, without], [])[0])

    mode, value, step = maximum.mode, imbalance(maximum.mode), _FIRST_STEP
    for _ in range(_MOST_STEPS):
        start = mode.coef + step * np.append(np.zeros(h.q), constant)
        if (moved := h.mode(start, at, joint=False, tol=_MODE_TOLERANCE)) is None:
            break
        mode, before, value = moved, value, imbalance(moved)
        step = float(np.clip(step * value / (before - value or np.nan), -1.0, 1.0))
        if abs(step) < _LAST_STEP:
            return replace(maximum, mode=mode)
    # With no root the level hardly matters to the equation, and h's own stands.
    return maximum


def _weighted_residuals(power: float, records: Records) -> Floats:
    eta, eta_without = records.products + records.offset
    weights = records.relative_weights * np.exp((1 - power) * eta_without)
    return np.array([(weights * (records.y - np.exp(eta))).sum()])
