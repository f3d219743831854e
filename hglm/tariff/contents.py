"""All that a tariff holds, and the premiums that follow from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.formula.expression import Expression
from hglm.formula.frame import Frame
from hglm.tariff import rules
from hglm.tariff.limits import Limits
from hglm.tariff.peril import Peril
from hglm.tariff.table import RatingTable
from hglm.tariff.thin_ends import thin_end

#: Beside the perils' premiums, the heading of what the limits on their total add or take off.
LIMIT_ADJUSTMENT = "limit adjustment"


class Rates(NamedTuple):
    """For each peril, what the `Peril` methods of these names give for some rows."""

    covers: list[Floats]
    rates: list[Floats]
    held_amounts: list[Floats | float]
    units: list[Floats]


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
        """All that a reader must know of its entries."""
        return self.empty_levels + self.thin_ends

    @property
    def empty_levels(self) -> list[str]:
        """What must be said of entries that are no estimates."""
        return [text for table in self.tables if (text := rules.doubt(table))]

    @property
    def thin_ends(self) -> list[str]:
        """What must be said of curves whose thin ends give absurd rates."""
        return [text for table in self.tables if (text := thin_end(table))]

    @property
    def headings(self) -> list[str]:
        """The names of the parts that add up to a premium."""
        return [peril.name for peril in self.perils] + [LIMIT_ADJUSTMENT] * bool(self.limits)

    @property
    def on_exposure(self) -> bool:
        """Whether it gives each row's whole premium, and not a rate per unit."""
        return any(peril.on_exposure for peril in self.perils)

    @property
    def has_limits(self) -> bool:
        """Whether the total or any peril has a minimum or a maximum."""
        return bool(self.limits) or any(peril.limits for peril in self.perils)

    def parts(self, frame: Frame) -> Floats:
        """Give the rows' premiums under each of `headings`, as a (headings, rows) array."""
        return self.charge(self.rates(frame))

    def rates(self, frame: Frame) -> Rates:
        """Read all that the premiums need from the rows."""
        covers = [peril.covers(frame, self.context) for peril in self.perils]
        pairs = list(zip(self.perils, covers, strict=True))
        rates = [peril.rates(frame, self.context, cover) for peril, cover in pairs]
        held = [peril.held_amounts(frame, self.context, cover) for peril, cover in pairs]
        return Rates(covers, rates, held, [peril.units(frame) for peril in self.perils])

    def charge(self, rates: Rates) -> Floats:
        """Give `parts` from what has been read."""
        parts = self._premiums(rates, 1.0)
        adjustment = [self.total(rates) - np.sum(parts, axis=0)] if self.limits else []
        return np.array(parts + adjustment)

    def total(self, rates: Rates, factor: float = 1.0) -> Floats:
        """Give each row's whole premium, as it would be if rebalanced by a factor."""
        total = np.sum(self._premiums(rates, factor), axis=0)
        return self.limits.apply(total) * np.max(rates.covers, axis=0)

    def _premiums(self, rates: Rates, factor: float) -> list[Floats]:
        return [
            np.where(covers == 0, 0.0, units * peril.limits.apply(factor * (own - held) + held))
            for peril, covers, own, held, units in zip(self.perils, *rates, strict=True)
        ]

    def by_peril(self, describe: Callable[[Peril], Any]) -> Any:
        """Describe the one peril, or stack the descriptions of several under their names."""
        parts = {peril.name: describe(peril) for peril in self.perils}
        return pd.concat(parts, names=["peril"]) if len(parts) > 1 else next(iter(parts.values()))

    def rules(self) -> pd.Series:
        """Say for each table how a row gets its entry."""

        def of_peril(peril: Peril) -> pd.Series:
            return pd.Series({x.name: rules.rule(x) for x in peril.tables}, dtype=object)

        return self.by_peril(of_peril).rename("rule")
