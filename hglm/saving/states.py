"""What the transforms in a saved expression have learnt.

A transform whose state is incomplete would learn again from the rows to predict, with no error.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hglm.formula.bands import MOST_BANDS
from hglm.formula.expression import MOST_BASIS
from hglm.formula.factors import MOST_COLUMNS
from hglm.saving.codec import need

# A B-spline takes time in its knots times its degree; a cubic spline memory in its knots squared.
MOST_DEGREE = 30
MOST_CUBIC_KNOTS = 1_000

State = Mapping[Any, Any]
#: The options of a call that are known before it is evaluated; None for the others.
Options = Mapping[str, Any]


def _numbers(state: State, key: str, axes: int) -> Any:
    array = np.asarray(state.get(key))
    valid = array.dtype.kind in "biuf" and array.ndim == axes and not np.isnan(array).any()
    need(valid, f"a transform's {key} is missing or not valid")
    return array


def _knots(state: State, most: int) -> int:
    """Check the knots and bounds, and count the knots."""
    knots = _numbers(state, "knots", 1)
    need(2 <= len(knots) <= most, f"a spline must have from 2 to {most:,} knots")
    ordered = _numbers(state, "lower_bound", 0) <= _numbers(state, "upper_bound", 0)
    need(ordered, "a spline's bounds are out of order")
    return len(knots)


def _degree(options: Options, default: int, most: int) -> int:
    degree = options.get("degree", default)
    need(isinstance(degree, int) and 0 <= degree <= most, f"a degree must be from 0 to {most}")
    return int(degree)


def _basis_spline(state: State, options: Options) -> int | None:
    degree = _degree(options, 3, MOST_DEGREE)
    width = _knots(state, MOST_COLUMNS) - degree - 1
    need(width > degree, "a spline has too few knots for its degree")
    intercept = options.get("include_intercept", False)
    return None if intercept is None else width - (not intercept)


def _cubic_spline(state: State, options: Options) -> int | None:
    need(isinstance(state.get("cyclic"), bool) and "constraints" in state, "a spline is incomplete")
    width = _knots(state, MOST_CUBIC_KNOTS) - state["cyclic"]
    need((np.diff(state["knots"]) > 0).all(), "a spline's knots are out of order")
    if state["constraints"] is None:
        return width
    constraints = _numbers(state, "constraints", 2)
    need(constraints.shape[1] == width, "a spline's constraints do not fit its knots")
    return width - len(constraints)


def _polynomial(state: State, options: Options) -> int | None:
    degree = _degree(options, 1, MOST_BASIS)
    if not options.get("raw"):
        for key, count in (("alpha", degree), ("norms2", degree + 1)):
            learnt = state.get(key)
            whole = isinstance(learnt, dict) and all(
                isinstance(learnt.get(k), int | float) for k in range(count)
            )
            need(whole, f"a polynomial's {key} is missing or not valid")
    return degree


def check_scaling(state: State, most_axes: int) -> None:
    """Check the state of `scale`, `center` or `standardize`."""
    need(state.keys() >= {"ddof", "center", "scale"}, "a scaling is incomplete")
    for key in ("center", "scale"):
        if state[key] is not None:
            values = _numbers(state, key, min(np.ndim(state[key]), most_axes))
            need(math.prod(values.shape) <= MOST_COLUMNS, f"a transform's {key} is too large")


def check_bands(state: State) -> int:
    """Check the state of `cut`, and give the length of its longest label."""
    edges = _numbers(state, "edges", 1)
    labels = state.get("labels", ())
    need(isinstance(state.get("right"), bool) and isinstance(labels, list), "a cut is incomplete")
    need(len(edges) < MOST_BANDS and (np.diff(edges) > 0).all(), "a cut's edges are not valid")
    texts = {label for label in labels if isinstance(label, str)}
    need(len(texts) == len(labels) == len(edges) + 1, "a cut's labels do not fit its edges")
    return max(1, *map(len, texts))


_CUBIC = (("x", "df", "knots"), _cubic_spline)
#: For each basis its leading parameters, and a check that gives its width, if that is known.
BASES: dict[str, tuple[tuple[str, ...], Callable[[State, Options], int | None]]] = {
    "bs": (("x", "df", "knots", "degree", "include_intercept"), _basis_spline),
    "cc": _CUBIC,
    "cr": _CUBIC,
    "cs": _CUBIC,
    "poly": (("x", "degree", "raw"), _polynomial),
}
SCALINGS = ("center", "scale", "standardize")
