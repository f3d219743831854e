"""The covariance of β from the full information J in β and θ, by differences of the gradient.

A difference gives J times one direction. One is taken along each entry of θ, and along a limited
number of directions in β. In any other direction J is near S, h's own information about β, and how
it departs from S is learnt from those that were measured. So the cost does not grow with β.
"""

import numpy as np

from hglm._typing import Floats, Ints
from hglm.solver.criterion import Criterion, Point
from hglm.solver.search import Optimum
from hglm.solver.standard_errors import free_parameters, inner_parameters

# A difference spans this share of a standard error, and at most this much of an η or of θ. The
# modes are then found precisely enough to leave it three digits.
_STEP = 0.1
_LONGEST = 0.05
_MODE_TOLERANCE = 1e-8
# From this many rows the gradient is so nearly linear that differences need only one side.
_ONE_SIDED = 5_000
# So many directions in β are measured, which is all of them in a small model.
_DIRECTIONS = 12
# A direction is new if this share of it lies outside those before it.
_NEW = 1e-4


def marginal_covariance(criterion: Criterion, optimum: Optimum) -> Floats | None:
    """Give that of the solver's β and then θ; None if the information cannot be inverted."""
    p = criterion.n_beta
    theta = optimum.x[p:]
    inner = np.flatnonzero(inner_parameters(criterion.parameters, theta))
    point: Point | None = optimum.point
    if p or len(inner):
        point = criterion.evaluate(optimum.x, optimum.point, _MODE_TOLERANCE)
    if point is None:
        return None
    axes = _axes(point, p, inner)
    if (information := _information(criterion, point, axes)) is None:
        return None
    # A singular Σ is a maximum in its root too, but may be a flat one. Then it is held.
    regular = np.append(np.ones(p, dtype=bool), free_parameters(criterion.parameters, theta)[inner])
    covariance = _inverse(information, axes)
    if covariance is None:
        covariance = _inverse(information[np.ix_(regular, regular)], axes[regular])
    if covariance is None:
        return None
    if p:
        return covariance
    # β is that of h's mode, so it has its variance given θ, and what θ's passes on to it.
    root_inverse = point.mode.hessian.schur_root_inverse
    beta_in_theta = point.coef_in_theta[:, criterion.h.q :]
    in_theta = np.hstack([beta_in_theta, np.eye(len(theta))])
    given_theta = np.pad(root_inverse.T @ root_inverse, (0, len(theta)))
    return given_theta + in_theta.T @ covariance @ in_theta


def _axes(point: Point, p: int, inner: Ints) -> Floats:
    """Give moves of about one standard error, as rows: uncorrelated ones in β, then each in θ."""
    axes = np.zeros((p + len(inner), len(point.x)))
    if p:
        axes[:p, :p] = point.mode.hessian.schur_root_inverse
    for row, k in enumerate(p + inner, p):
        axes[row, k] = 1 / np.sqrt(point.information[k, k] + 1)
    return axes


def _inverse(information: Floats, axes: Floats) -> Floats | None:
    if not np.isfinite(information).all() or (np.linalg.eigvalsh(information) <= 0).any():
        return None
    return axes.T @ np.linalg.solve(information, axes)


def _information(criterion: Criterion, point: Point, axes: Floats) -> Floats | None:
    """Give J on the axes, on which S is the identity; None if it cannot be found for β."""
    p = criterion.n_beta

    def times(direction: Floats) -> Floats:
        return axes @ _fall(criterion, point, direction @ axes)

    # 1. Measure along θ. That gives the cross-information with all of β.
    directions = list(np.eye(len(axes))[p:])
    products = [times(direction) for direction in directions]
    n_theta = len(directions)

    # 2. Measure along β: first where θ moves it, and then where J has turned the earlier
    # directions, which leads to those in which it is furthest from S (Lanczos).
    rng = np.random.default_rng(0)
    in_beta = np.arange(len(axes)) < p
    leads = [*np.nan_to_num(products[: _DIRECTIONS // 2]), rng.standard_normal(len(axes))]
    while len(directions) < n_theta + min(p, _DIRECTIONS):
        lead = in_beta * (leads.pop(0) if leads else rng.standard_normal(len(axes)))
        new = lead
        for old in 2 * directions:  # Little of a lead is new, so one pass would leave rounding.
            new = new - (new @ old) * old
        if np.linalg.norm(new) > _NEW * np.linalg.norm(lead):
            directions.append(new / np.linalg.norm(new))
            products.append(times(directions[-1]))
            leads.append(products[-1])
            if not np.isfinite(products[-1]).all():
                return None

    # 3. Take a model of J for the directions that are left.
    shape = len(directions), len(axes)
    measured, found = np.reshape(directions, shape), np.reshape(products, shape)
    information = np.zeros((len(axes), len(axes)))
    if p > _DIRECTIONS:
        shapes = _shapes(criterion, point)
        information[:p, :p] = _fitted(shapes, measured[n_theta:, :p], found[n_theta:, :p])
    unmeasured = np.eye(len(axes)) - measured.T @ measured
    known = measured.T @ np.nan_to_num(found)
    information = unmeasured @ (information @ unmeasured + known.T) + known
    information[p + np.flatnonzero(np.isnan(found[:n_theta]).any(axis=1))] = np.nan
    return (information + information.T) / 2


def _shapes(criterion: Criterion, point: Point) -> list[Floats]:
    """Give matrices on β's axes of which J is nearly a combination.

    T = S H_ββ⁻¹ is the share of β's information that the effects leave. It is one for a contrast
    within levels and less for one between them, and integration changes the two differently.
    """
    h = criterion.h
    mode = point.mode
    left, right = h.layout.entries.left - h.q, h.layout.entries.right - h.q
    own = np.minimum(left, right) >= 0
    values = np.where(left == right, 0.5, 1.0)[own] * mode.data.curvature[own]
    triangle = np.diag(mode.prior.curvature[h.q : h.size] / 2)
    np.add.at(triangle, (left[own], right[own]), values)
    root_inverse = mode.hessian.schur_root_inverse
    ratios, vectors = np.linalg.eigh(root_inverse @ (triangle + triangle.T) @ root_inverse.T)
    shares = 1 / np.maximum(ratios, 1.0)
    return [(vectors * shares**power) @ vectors.T for power in range(3)]


def _fitted(shapes: list[Floats], directions: Floats, products: Floats) -> Floats:
    """Give the combination of some matrices whose products with the directions are nearest J's."""
    columns = np.column_stack([(directions @ shape).ravel() for shape in shapes])
    weights = np.linalg.lstsq(columns, products.ravel(), rcond=1e-6)[0]
    return np.tensordot(weights, shapes, 1)


def _fall(criterion: Criterion, point: Point, move: Floats) -> Floats:
    """Give the information times a move, from the fall of the gradient along a part of it."""
    low, high = criterion.bounds
    moved = move != 0
    to_bound = (np.minimum(point.x - low, high - point.x)[moved] / np.abs(move[moved])).min()
    length = min(_STEP, to_bound)
    length *= _LONGEST / np.abs(length * move * criterion.sensitivities).max(initial=_LONGEST)
    one_sided = criterion.h.rows.n_records >= _ONE_SIDED
    step = length * move
    above = criterion.evaluate(point.x + step, point, _MODE_TOLERANCE)
    below = point if one_sided else criterion.evaluate(point.x - step, point, _MODE_TOLERANCE)
    if above is None or below is None:
        return np.full_like(move, np.nan)
    return (below.gradient - above.gradient) / (length if one_sided else 2 * length)
