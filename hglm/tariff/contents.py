"""All that a tariff holds, and the premiums that follow from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.formula.expression import Expression
from hglm.formula.frame import Frame
from hglm.tariff import rules
from hglm.tariff.limits import Limits
from hglm.tariff.peril import Peril
from hglm.tariff.table import RatingTable

#: Beside the perils' premiums, the heading of what the limits on their total add or take off.
LIMIT_ADJUSTMENT = "limit adjustment"


@dataclass(frozen=True)
class Contents:
    """All that a tariff holds.

    Attributes
    ----------
    changes, notes : tuple of str
        What was done to it since the fit, and what a reader must know.
    example : dict
        A typical value of some columns, to start a calculator with.
    context : dict
        The user's functions and constants that its expressions name.
    limits : Limits
        Those of the perils' total, for a row that has any cover.
    """

    perils: tuple[Peril, ...]
    changes: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    example: Mapping[str, Any] = field(default_factory=dict)
    context: Mapping[str, Any] = field(default_factory=dict)
    limits: Limits = field(default_factory=Limits)

    @property
    def tables(self) -> list[RatingTable]:
        """The tables of all perils."""
        return [table for peril in self.perils for table in peril.tables]

    @property
    def expressions(self) -> list[Expression]:
        """All that it can evaluate."""
        own = [x for peril in self.perils for x in (peril.response, peril.condition) if x]
        return [x for table in self.tables for x in table.expressions] + own

    @property
    def doubts(self) -> list[str]:
        """What must be said of entries that are no estimates."""
        return [text for table in self.tables if (text := rules.doubt(table))]

    @property
    def headings(self) -> list[str]:
        """The names of the parts that add up to a premium."""
        return [peril.name for peril in self.perils] + [LIMIT_ADJUSTMENT] * bool(self.limits)

    def parts(self, frame: Frame) -> Floats:
        """Give the rows' premiums under each of `headings`, as a (headings, rows) array."""
        covers = [peril.covers(frame, self.context) for peril in self.perils]
        pairs = zip(self.perils, covers, strict=True)
        parts = [peril.premiums(frame, self.context, cover) for peril, cover in pairs]
        if self.limits:
            total = np.sum(parts, axis=0)
            parts.append((self.limits.apply(total) - total) * np.max(covers, axis=0))
        return np.array(parts)

    def by_peril(self, describe: Callable[[Peril], Any]) -> Any:
        """Describe the one peril, or stack the descriptions of several under their names."""
        parts = {peril.name: describe(peril) for peril in self.perils}
        return pd.concat(parts, names=["peril"]) if len(parts) > 1 else next(iter(parts.values()))

    def rules(self) -> pd.Series:
        """Say for each table how a row gets its entry."""

        def of_peril(peril: Peril) -> pd.Series:
            return pd.Series({x.name: rules.rule(x) for x in peril.tables}, dtype=object)

        return self.by_peril(of_peril).rename("rule")
