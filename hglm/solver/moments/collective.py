"""The overall level of β, from an equation that is linear in the response."""

from dataclasses import replace
from functools import partial

import numpy as np

from hglm._typing import Floats
from hglm.families import Multiplicative
from hglm.solver.credibility import conjugate_densities, credibility_coefficients
from hglm.solver.mode import Mode, find_mode
from hglm.solver.posterior import predictive
from hglm.solver.rows import Records
from hglm.solver.solution import Maximum

# That of a fit's last mode, which this one replaces.
_MODE_TOLERANCE = 1e-10
# Secant steps in the log of the level: the first, the last, and how many.
_FIRST_STEP = -0.01
_LAST_STEP = 1e-7
_MOST_STEPS = 20


def at_linear_collective(maximum: Maximum, share: float, posterior: bool) -> Maximum:
    """Move the intercept a share of the way to Σ w m^(1−p) (y − μ) = 0, with the effects following.

    Here μ is the prediction, by credibility or as a `posterior` mean, and m is that without the
    conjugate effects. For one term this gives Bühlmann and Straub's collective. h's own equation
    has μ in place of m. It damps large claims where it expects no damping, which overprices by up
    to λ.
    """
    h = maximum.criterion.h
    dispersions = maximum.dispersions
    conjugate = dispersions.response.family.conjugate
    spans = [h.spans[k] for k in conjugate_densities(dispersions)]
    constant = h.layout.constant()
    vanished = maximum.criterion.parameters.vanished(maximum.theta)
    if not spans or constant is None or vanished or conjugate == Multiplicative(1.0):
        return maximum
    assert isinstance(conjugate, Multiplicative)

    # What the posterior adds to credibility hardly changes with the level, so it is found once.
    beyond = np.zeros(h.size)
    variance_weights = []
    if posterior:
        predicted = predictive(maximum.criterion, maximum.local)
        beyond = predicted.coef - credibility_coefficients(h, maximum.mode, dispersions)
        variance_weights = [predicted.variance_weights]

    def imbalance(mode: Mode) -> float:
        coef = credibility_coefficients(h, mode, dispersions) + beyond
        without = coef.copy()
        for span in spans:
            without[span] = 0.0
        summand = partial(_weighted_residuals, conjugate.power)
        vectors = [coef, without]
        sums = h.rows.sum_over_records(summand, dispersions.response, vectors, variance_weights)
        return float(sums[0])

    def moved(mode: Mode, step: float) -> Mode | None:
        start = mode.coef + step * np.append(np.zeros(h.q), constant)
        return find_mode(h, start, dispersions, joint_mode=False, tol=_MODE_TOLERANCE)

    mode = maximum.mode
    value = imbalance(mode)
    step = _FIRST_STEP
    distance = 0.0
    for _ in range(_MOST_STEPS):
        if (found := moved(mode, step)) is None:
            break
        mode = found
        distance += step
        before = value
        value = imbalance(mode)
        step = float(np.clip(step * value / (before - value or np.nan), -1.0, 1.0))
        if abs(step) < _LAST_STEP:
            return replace(maximum, mode=moved(mode, (share - 1) * distance) or mode)
    # With no root the level hardly matters to the equation, and h's own stands.
    return maximum


def _weighted_residuals(power: float, records: Records) -> Floats:
    eta, eta_without = records.products + records.offset
    weights = records.relative_weights * np.exp((1 - power) * eta_without)
    mean = np.exp(eta + records.forms[0] / 2 if len(records.forms) else eta)
    return np.array([(weights * (records.y - mean)).sum()])
