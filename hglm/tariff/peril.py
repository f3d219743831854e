"""One base rate with its tables. A tariff is the sum of some."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.errors import DataWarning, ModelError, warn
from hglm.formula.expression import Expression
from hglm.formula.frame import Frame
from hglm.report.document import label
from hglm.tariff.keys import with_constants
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
    """

    name: str
    base: float
    tables: tuple[RatingTable, ...]
    multiplicative: bool
    loadings: Mapping[str, float] = field(default_factory=dict)
    exposure: str | None = None
    response: Expression | None = None

    def rates(self, frame: Frame, context: Mapping[str, Any]) -> Floats:
        """Give each row's rate."""
        rates = np.full(len(frame), self.base)
        for table in self.tables:
            own = table.apply(frame, context)
            rates = rates * own if self.multiplicative else rates + own
        return rates

    def loaded(self, factor: float, reason: str) -> "Peril":
        """Multiply every rate."""
        tables = (
            self.tables if self.multiplicative else tuple(x.scaled(factor) for x in self.tables)
        )
        loadings = {**self.loadings, reason: factor * self.loadings.get(reason, 1.0)}
        return replace(self, base=self.base * factor, tables=tables, loadings=loadings)

    def times(self, other: "Peril") -> "Peril":
        """Multiply two rates, such as a frequency and a severity."""
        if not (self.multiplicative and other.multiplicative):
            raise ModelError("Only tariffs whose entries multiply can be multiplied by each other.")
        if self.exposure and self.exposure == other.exposure:
            warn(
                f"The tariffs of {self.name} and {other.name} are both per unit of "
                f"{self.exposure}, so their product is no rate. A severity is per claim.",
                DataWarning,
            )
        first, second = (other, self) if _follows(self, other) else (self, other)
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
            name=second.name,
            base=first.base * second.base,
            tables=tuple(tables.values()),
            multiplicative=True,
            loadings=loadings,
            exposure=first.exposure,
            response=second.response if _follows(second, first) else None,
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
        column = "relativity" if self.multiplicative else "amount"
        return pd.concat(parts, names=["factor", "level"]).to_frame(column)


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
