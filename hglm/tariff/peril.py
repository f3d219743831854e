"""One base rate with its tables. A tariff is the sum of some."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.errors import DataWarning, ModelError, warn
from hglm.formula.design import ARRAY
from hglm.formula.expression import Expression
from hglm.formula.frame import Frame
from hglm.formula.selection import any_missing
from hglm.report.document import label
from hglm.tariff.conditions import both, check_columns
from hglm.tariff.keys import arithmetic, with_constants
from hglm.tariff.limits import Limits
from hglm.tariff.merging import can_merge, merged
from hglm.tariff.table import RatingTable


@dataclass(frozen=True)
class Peril:
    """A rate: the base times each table's factor, or plus each table's amount.

    Attributes
    ----------
    loadings : dict of float
        By name, factors that are in the rate already.
    exposure : str or None
        The column that the rate is per unit of, or arithmetic on some; empty if that was an array.
    response : Expression or None
        The total that it predicts, where that is known.
    on_exposure : bool
        Whether the rate is multiplied by the row's own `exposure`, as in a sum of perils whose
        exposures differ.
    condition : Expression or None
        True for the rows that have this cover. The others are charged nothing.
    limits : Limits
        Those of a covered row's rate, before any exposure.
    is_named : bool
        Whether the user chose the name.
    """

    name: str
    base: float
    tables: tuple[RatingTable, ...]
    multiplicative: bool
    loadings: Mapping[str, float] = field(default_factory=dict)
    exposure: str | None = None
    response: Expression | None = None
    on_exposure: bool = False
    condition: Expression | None = None
    limits: Limits = field(default_factory=Limits)
    is_named: bool = False

    @property
    def columns(self) -> list[str]:
        """The columns that its tables read."""
        return list(dict.fromkeys(name for table in self.tables for name in table.columns))

    @property
    def needed(self) -> list[str]:
        """The columns without which a covered row has no rate."""
        return list(dict.fromkeys(name for table in self.tables for name in table.needed))

    @property
    def held_tables(self) -> tuple[RatingTable, ...]:
        """The tables of amounts that a loading would take past their floor or ceiling."""
        return tuple(x for x in self.tables if x.is_clipped and not x.multiplicative)

    def covers(self, frame: Frame, context: Mapping[str, Any]) -> Floats:
        """Give one for a row that is covered, zero for one that is not, and NaN if unknown."""
        if self.condition is None:
            return np.ones(len(frame))
        check_columns(self.condition, frame)
        return self.condition.numbers(frame, context)

    def rates(self, frame: Frame, context: Mapping[str, Any], covers: Floats) -> Floats:
        """Give each row's rate before limits, or NaN. Nothing is read of an uncovered row."""
        rates = np.full(len(frame), np.nan)
        if self.condition is not None and not (covers == 1).any():
            return rates
        gaps = any_missing({name: frame.missing(name) for name in self.needed}, len(frame))
        if (rated := (covers == 1) & ~gaps).any():
            rows = frame.select(rated)
            combine = np.multiply if self.multiplicative else np.add
            entries = (table.apply(rows, context) for table in self.tables)
            rates[rated] = reduce(combine, entries, np.full(len(rows), self.base))
        return rates

    def held_amounts(
        self, frame: Frame, context: Mapping[str, Any], covers: Floats
    ) -> Floats | float:
        """Give the part of each row's rate that comes from `held_tables`."""
        if not self.held_tables:
            return 0.0
        return replace(self, base=0.0, tables=self.held_tables).rates(frame, context, covers)

    def units(self, frame: Frame) -> Floats:
        """Give what a covered row's rate is multiplied by within the tariff."""
        return frame.vector(self.exposure if self.on_exposure else 1.0, "exposure")

    @property
    def charged_on(self) -> Expression | None:
        """What other languages must multiply the rate by, if anything."""
        return arithmetic(self.exposure) if self.exposure and self.on_exposure else None

    def loaded(self, factor: float, reason: str) -> "Peril":
        """Multiply every rate, and leave its limits."""
        tables = (
            self.tables if self.multiplicative else tuple(x.scaled(factor) for x in self.tables)
        )
        loadings = {**self.loadings, reason: factor * self.loadings.get(reason, 1.0)}
        return replace(self, base=self.base * factor, tables=tables, loadings=loadings)

    def rebalanced(self, factor: float) -> "Peril":
        """Multiply every rate, and leave its limits and its `held_tables`."""
        return reduce(Peril.with_table, self.held_tables, self.loaded(factor, "Rebalanced by"))

    def times(self, other: "Peril") -> "Peril":
        """Multiply two rates, such as a frequency and a severity."""
        if not (self.multiplicative and other.multiplicative):
            raise ModelError("Only tariffs whose entries multiply can be multiplied by each other.")
        if self.limits or other.limits:
            raise ModelError("Multiply the tariffs first, and then limit their product.")
        if self.exposure and self.exposure == other.exposure:
            warn(
                f"The tariffs of {self.name} and {other.name} are both per unit of "
                f"{self.exposure}, so their product is no rate per unit of it. Fit a severity per "
                "claim, with the number of claims as its exposure or weights.",
                DataWarning,
            )
        is_reversed = _follows(self, other) or other.on_exposure
        first, second = (other, self) if is_reversed else (self, other)
        if second.on_exposure:
            raise ModelError(
                f"{second.name} is already charged on {second.exposure}, as part of a sum. "
                "Multiply each peril's tariffs first, and then add the perils."
            )
        tables = {table.name: table for table in first.tables}
        for table in second.tables:
            if table.name in tables and can_merge(tables[table.name], table):
                tables[table.name] = merged(tables[table.name], table)
            else:
                name = distinct_name(table.name, second.name, tables)
                tables[name] = replace(table, name=name)
        loadings = dict(first.loadings)
        for reason, factor in second.loadings.items():
            loadings[reason] = factor * loadings.get(reason, 1.0)
        return Peril(
            name=first.name if first.is_named and not second.is_named else second.name,
            base=first.base * second.base,
            tables=tuple(tables.values()),
            multiplicative=True,
            loadings=loadings,
            exposure=first.exposure,
            response=second.response if _follows(second, first) else None,
            on_exposure=first.on_exposure,
            condition=both(first.condition, second.condition),
            is_named=first.is_named or second.is_named,
        )

    def with_table(self, new: RatingTable) -> "Peril":
        """Replace the table of the same name."""
        return replace(self, tables=tuple(new if x.name == new.name else x for x in self.tables))

    def rebased(self, table: RatingTable, place: int) -> "Peril":
        """Move one cell's entry into the base."""
        entry = float(table.cells["value"].iloc[place])
        base = self.base * entry if self.multiplicative else self.base + entry
        return replace(self.with_table(table.rebased(place)), base=base)

    def listing(self) -> pd.DataFrame:
        """Give every entry, by ``factor`` and ``level``."""
        parts = {"base": pd.Series([self.base], [""])}
        for table in sorted(self.tables, key=lambda table: bool(table.covariates)):
            values = table.values.set_axis(list(map(label, table.cells.index)))
            if table.role == "offset":
                parts[table.name] = pd.Series([np.nan], [offset_rule(table)])
            elif table.role == "term":
                parts[table.name + per_unit(table)] = values
            if not np.isnan(table.unseen) and table.unseen != table.neutral:
                name = f"{table.name}{per_unit(table)}, unseen level"
                parts[name] = pd.Series([table.unseen], [""])
        if self.on_exposure:
            parts["exposure"] = pd.Series([np.nan], [f"multiply by {self.exposure}"])
        column = "relativity" if self.multiplicative else "amount"
        return pd.concat(parts, names=["factor", "level"]).to_frame(column)


def on_own_exposures(perils: Sequence[Peril]) -> list[Peril]:
    """Charge each peril of a sum on its own exposure, if no one unit serves them all."""
    units = {peril.exposure for peril in perils if peril.exposure}
    if len(units) < 2 and not any(peril.on_exposure for peril in perils):
        return list(perils)
    if unnamed := [peril.name for peril in perils if peril.exposure == ARRAY]:
        raise ModelError(
            f"The perils have different exposures, and that of {unnamed[0]} was an array. Fit it "
            "again with the name of a column."
        )
    if changed := [x for x in perils if x.exposure and not x.on_exposure]:
        each = " and ".join(f"{peril.name} on {peril.exposure}" for peril in changed)
        warn(
            f"The perils have different exposures, so their sum charges {each}. It gives each "
            "row's premium for those exposures, not a rate per unit of one.",
            DataWarning,
        )
    return [replace(peril, on_exposure=bool(peril.exposure)) for peril in perils]


def per_unit(table: RatingTable) -> str:
    """Say what a table's entries are per unit of, where its name does not."""
    if not table.covariates:
        return ""
    texts = [covariate.text for covariate in table.covariates]
    if all(text in table.name for text in texts):
        return ", per unit"
    return f", per unit of {' times '.join(texts)}"


def offset_rule(table: RatingTable) -> str:
    """Say what an offset does to the rate."""
    text = table.covariates[0].text
    if table.multiplicative:
        is_log = re.fullmatch(r"(np\.)?log\((.*)\)", text)
        is_call = isinstance(with_constants(table.expressions[0]), ast.Call)
        return f"multiply by {is_log[2]}" if is_log and is_call else f"multiply by exp({text})"
    times = table.cells["value"].iloc[0]
    return f"add {text}" if times == 1 else f"add {times:.8g} times ({text})"


def distinct_name(name: str, qualifier: str, taken: Mapping[str, Any]) -> str:
    """Give a name that is not yet taken."""
    numbered = (f"{name} ({k})" for k in range(2, len(taken) + 3))
    qualified = [f"{name} ({qualifier})"] if qualifier else []
    return next(x for x in (name, *qualified, *numbered) if x not in taken)


def _follows(second: Peril, first: Peril) -> bool:
    """Tell whether one rate is per unit of what the other predicts."""
    return first.response is not None and second.exposure == first.response.text
