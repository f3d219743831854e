"""Formulas for log φ and log λ."""

from collections.abc import Mapping
from operator import or_
from typing import Any

import numpy as np

from hglm._typing import Bools, Floats
from hglm.assembly.prepared import PreparedRows
from hglm.errors import DataError
from hglm.formula import Design
from hglm.linalg.loglinear import LogLinear, log_linear_basis
from hglm.linalg.parts import Parts, Whole


def by_label(dispersion: Any) -> dict[str, Any]:
    """Read the `dispersion` option: φ's formula alone, or formulas under "scale" and labels."""
    if isinstance(dispersion, Mapping):
        return {label: formula for label, formula in dispersion.items() if formula is not None}
    return {} if dispersion is None else {"scale": dispersion}


def scale_basis(design: Design, parts: Parts[PreparedRows]) -> Floats | None:
    """Prepare the formula for φ, if there is one."""
    if "scale" not in design.auxiliary:
        return None
    basis = log_linear_basis(parts, lambda part: part.auxiliary["scale"].toarray())
    return _checked(basis, design, "scale")


def level_formula(design: Design, parts: Parts[PreparedRows], k: int) -> LogLinear | None:
    """Prepare the formula for the k-th group's λ, if there is one, over its levels."""
    group = design.spec.groups[k]
    if (label := group.label) not in design.auxiliary:
        return None
    matrix = np.zeros((len(group.levels), design.auxiliary[label].width))
    matrix[design.groups[k].codes] = design.auxiliary[label].toarray()

    def varies(part: PreparedRows) -> Bools:
        rows = part.auxiliary[label].toarray()
        return ~np.isclose(matrix[part.groups[k].codes], rows, rtol=1e-10, atol=0).all(axis=0)

    if (varying := parts.reduce(varies, or_)).any():
        raise DataError(
            f"The formula for the dispersion of {label!r} needs one value for each level, but "
            f"{design.spec.auxiliary[label].names[varying.argmax()]!r} varies within levels."
        )
    basis = log_linear_basis(Whole(matrix), np.asarray)
    return LogLinear.of(matrix, _checked(basis, design, label))


def _checked(basis: Floats | None, design: Design, label: str) -> Floats:
    if basis is None:
        raise DataError(
            f"The columns {list(design.spec.auxiliary[label].names)} for the dispersion of "
            f"{label!r} must include an intercept, and may not be collinear."
        )
    return basis
