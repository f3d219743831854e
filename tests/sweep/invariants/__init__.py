"""What must hold for every model, in a file for each subject. Importing a file registers it."""

from . import (  # noqa: F401
    equivalents,
    intervals,
    methods,
    order,
    plan,
    predictions,
    reshaped,
    robust,
    saving,
    simulation,
    tariffs,
    units,
    updating,
    workbooks,
)
from .registry import INVARIANTS

__all__ = ["INVARIANTS"]
