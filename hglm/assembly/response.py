"""The response as the solver wants it: a checked rate or proportion, with precision weights."""

from dataclasses import dataclass

import numpy as np

from hglm._typing import Floats
from hglm.errors import DataError, DataWarning, ModelError, warn
from hglm.families import Family
from hglm.families.binomial import Binomial
from hglm.families.negative_binomial import NegativeBinomial
from hglm.formula import Design
from hglm.formula.frame import where


@dataclass(frozen=True)
class Observations:
    """Rows ready to fit.

    Attributes
    ----------
    jacobian : float
        What the log density of the totals has beyond that of the rates.
    """

    y: Floats
    weights: Floats | None
    offset: Floats | None
    jacobian: float


def observe(design: Design, family: Family) -> Observations:
    """Divide the response by its trials and exposure, and check it against the family."""
    assert design.response is not None
    if design.trials is not None and not isinstance(family, Binomial):
        raise ModelError(f"cbind(successes, failures) needs a binomial family, not {family.name}.")
    if design.trials is not None and design.exposure is not None:
        raise ModelError("cbind() gives the trials already. Put log(exposure) in an offset.")
    y, weights, offset, jacobian = design.response, design.weights, design.offset, 0.0
    size = design.exposure if design.trials is None else design.trials
    if size is not None and isinstance(family, NegativeBinomial):
        if family.link.name != "log":
            raise ModelError(
                "A negative binomial's exposure is a log offset, so it needs the log link."
            )
        offset = np.log(size) + (0.0 if offset is None else offset)
    elif size is not None:
        y, weights = y / size, size if weights is None else weights * size
        if (powers := family.jacobian(y)).any():
            jacobian = -float((powers * np.log(size)).sum())
    if (outside := ~family.allows(y)).any():
        raise DataError(
            f"A {family.name} response must be {family.support}, but "
            f"{design.spec.response_name!r} is not {where(design.index, outside)}."
        )
    return Observations(np.ascontiguousarray(y), weights, offset, jacobian)


def check_counts(design: Design, rows: Observations, family: Family) -> None:
    """Warn if a family of counts is given other numbers; refuse a response with no events."""
    name = design.spec.response_name
    edge = rows.y[0] == 0 or (rows.y[0] == 1 and isinstance(family, Binomial))
    if edge and not family.quadratic and design.fixed.width and (rows.y == rows.y[0]).all():
        raise DataError(f"{name!r} is {rows.y[0]:g} in every row, so there is nothing to fit.")
    if family.has_scale:
        return
    positive = np.flatnonzero(rows.y > 0)
    counts = rows.y[positive] * (1.0 if rows.weights is None else rows.weights[positive])
    fractional = np.zeros(len(rows.y), dtype=bool)
    fractional[positive] = np.abs(counts - np.rint(counts)) > 1e-3 + 1e-7 * counts
    if fractional.any():
        counted = repr(name) if design.weights is None else f"{name!r} times its weight"
        warn(
            f"The {family.name} family expects whole counts, but {counted} is not whole "
            f"{where(design.index, fractional)}. Give a rate its exposure, or a proportion its "
            "trials, as weights=.",
            DataWarning,
        )
