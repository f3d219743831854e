"""All rows of a model, or one partition of them, with no labels attached."""

from collections.abc import Mapping
from dataclasses import dataclass

from hglm.assembly.response import Observations, Tally, observe
from hglm.families import Family
from hglm.formula import Design, GroupRows
from hglm.linalg.columns import Columns


@dataclass(frozen=True)
class Piece:
    """The checked response of a design, and its matrices."""

    rows: Observations
    tally: Tally
    fixed: Columns
    groups: tuple[GroupRows, ...]
    auxiliary: Mapping[str, Columns]

    @classmethod
    def of(cls, design: Design, family: Family, cap: float | None) -> "Piece":
        """Take a design that has its response."""
        rows = observe(design, family, cap)
        tally = Tally.of(design, rows, family, cap)
        return cls(rows, tally, design.fixed, design.groups, design.auxiliary)
