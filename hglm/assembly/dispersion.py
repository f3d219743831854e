"""Formulas for log φ and log λ."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hglm._typing import Ints
from hglm.errors import DataError
from hglm.formula import Design
from hglm.solver.loglinear import LogLinear


def by_label(dispersion: Any) -> dict[str, Any]:
    """Read the `dispersion` option: φ's formula alone, or formulas under "scale" and labels."""
    if isinstance(dispersion, Mapping):
        return {label: formula for label, formula in dispersion.items() if formula is not None}
    return {} if dispersion is None else {"scale": dispersion}


def log_linear(design: Design, label: str, codes: Ints | None = None) -> LogLinear | None:
    """Prepare the formula under a label, if there is one; for a term, over its levels."""
    if label not in design.auxiliary:
        return None
    matrix, names = design.auxiliary[label].toarray(), design.spec.auxiliary[label].names
    if codes is not None:
        by_level = np.zeros((codes.max() + 1, matrix.shape[1]))
        by_level[codes] = matrix
        varying = ~np.isclose(by_level[codes], matrix, rtol=1e-10, atol=0).all(axis=0)
        if varying.any():
            raise DataError(
                f"The formula for the dispersion of {label!r} needs one value for each level, but "
                f"{names[int(varying.argmax())]!r} varies within levels."
            )
        matrix = by_level
    if (formula := LogLinear.of(matrix)) is None:
        raise DataError(
            f"The columns {list(names)} for the dispersion of {label!r} must include an intercept, "
            "and may not be collinear."
        )
    return formula
