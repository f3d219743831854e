"""The design of rows that are to be scored, which may lie outside what a fit has seen."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hglm._typing import Bools
from hglm.formula.design import Design, DesignSpec
from hglm.formula.expression import FUNCTIONS
from hglm.formula.frame import Frame
from hglm.formula.safety import whole_context, with_context
from hglm.formula.selection import Vectors, any_missing, mark_rows

_SPLINES = ("bs", "cc", "cr", "cs")
# The values of a spline's extrapolation= by which the user has said what lies beyond its range.
_OWN_RULES = ("clip", "extend", "zero")


@dataclass(frozen=True)
class HeldOutRows:
    """Which rows a model can be scored on. Every mask runs over all the rows that were offered.

    Attributes
    ----------
    design : Design or None
        That of the `usable` rows; None if there are none.
    missing, unseen : dict of bool arrays
        The rows lost to each column's missing values, and to each fixed factor's new levels.
    beyond : bool array
        The usable rows at which a spline was held level.
    """

    design: Design | None
    usable: Bools
    missing: Mapping[str, Bools]
    unseen: Mapping[str, Bools]
    beyond: Bools


@dataclass
class _HeldSpline:
    """Stands for a spline in a formula, and moves its argument into the fitted range."""

    basis: Callable[..., Any]
    #: For each call, the rows that were moved.
    moved: list[Bools] = field(default_factory=list)

    __is_stateful_transform__ = True

    def __call__(self, x: Any, *arguments: Any, _state: dict[str, Any], **options: Any) -> Any:
        if options.get("extrapolation") not in _OWN_RULES:
            given = np.asarray(x, dtype=float).ravel()
            x = np.clip(given, _state["lower_bound"], _state["upper_bound"])
            self.moved.append(x != given)
        return self.basis(x, *arguments, _state=_state, **options)


def held_out_rows(
    spec: DesignSpec, frame: Frame, given: Mapping[str, Any], with_scale: bool = False
) -> HeldOutRows:
    """Build the design of the rows that can be scored, and mark the others without a warning.

    `given` holds weights, exposure and offset: a column's name, an array, or None for the fit's.
    `with_scale`, the design also has what a formula for the rows' dispersion needs.
    """
    parts = spec.predictors if with_scale else spec.mean_predictors
    auxiliary = ["scale"] if with_scale else []
    matrices = [matrix for part in parts for matrix in part.matrices]
    matrices += [spec.auxiliary[name] for name in auxiliary if name in spec.auxiliary]
    columns = [name for matrix in matrices for name in matrix.needed]
    columns += [name for part in parts for group in part.groups for name in group.needed]
    vectors, gaps = spec.sources.read(frame, given, spec.context, response=True)
    gaps |= {name: frame.missing(name) for name in columns}
    complete, missing = complete_rows(vectors, spec.sources.names, gaps, frame)

    unseen = {}
    candidates = frame.select(complete)
    for matrix in matrices:
        for factor in matrix.factors:
            unseen[factor.expression.text] = np.zeros(len(frame), dtype=bool)
            unseen[factor.expression.text][complete] = factor.unseen(candidates, matrix.context)
    usable = complete & ~any_missing(unseen, len(frame))
    beyond = np.zeros(len(frame), dtype=bool)
    if not usable.any():
        return HeldOutRows(None, usable, missing, unseen, beyond)

    # A name in the context hides a built-in function, so only this copy of the model is changed.
    splines = {name: _HeldSpline(FUNCTIONS[name]) for name in _SPLINES}
    held = with_context(spec, spec.context, splines | whole_context(spec))
    table = frame.select(usable).table()
    design = held.apply(
        table, response=True, expect_new=True, auxiliary=auxiliary, **select(given, usable)
    )
    for spline in splines.values():
        for moved in spline.moved:
            beyond[usable] |= moved
    return HeldOutRows(design, usable, missing, unseen, beyond)


def complete_rows(
    vectors: Vectors, names: Mapping[str, str], gaps: Mapping[str, Bools | None], frame: Frame
) -> tuple[Bools, dict[str, Bools]]:
    """Mark the rows that a fit would keep, and by column those that it would report as missing."""
    keep, _ = mark_rows(vectors, names, gaps, frame.index)
    # A row with no volume holds nothing, so nothing is lost with it.
    empty = np.zeros(len(frame), dtype=bool)
    for volume in (vectors.weights, vectors.exposure, vectors.trials):
        if volume is not None:
            empty |= volume == 0
    return keep, {name: rows & ~empty for name, rows in gaps.items() if rows is not None}


def select(given: Mapping[str, Any], rows: Bools) -> dict[str, Any]:
    """Keep some rows of the options that are arrays."""
    return {name: x[rows] if isinstance(x, np.ndarray) else x for name, x in given.items()}
