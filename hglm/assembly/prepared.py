"""All rows of a model, or one partition of them, with no labels attached."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce

from hglm._typing import Floats, Ints
from hglm.assembly.response import Observations, ResponseSummary, observe
from hglm.families import Family
from hglm.formula import Design, GroupRows
from hglm.linalg.columns import Columns


@dataclass(frozen=True)
class PreparedRows:
    """The checked response of a design, and its matrices; for a partition, some totals too.

    The `fixed` columns and the `groups` are those of every predictor, in order.
    """

    response: Observations
    summary: ResponseSummary
    fixed: Columns
    groups: tuple[GroupRows, ...]
    auxiliary: Mapping[str, Columns]
    volumes: Mapping[str, Floats] = field(default_factory=dict)
    column_sums: Mapping[str, Floats] = field(default_factory=dict)
    clusters: Ints | None = None

    @classmethod
    def of(cls, design: Design, family: Family, cap: float | None) -> "PreparedRows":
        """Take a design that has its response."""
        rows = observe(design, family, cap)
        summary = ResponseSummary.of(design, rows, family, cap)
        fixed = reduce(Columns.beside, (own.fixed for own in design.predictors))
        groups = tuple(group for own in design.predictors for group in own.groups)
        clusters = None if design.clusters is None else design.clusters.codes
        return cls(rows, summary, fixed, groups, design.auxiliary, clusters=clusters)
