"""New rates against current premiums."""

import numbers
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.errors import DataError, ModelError
from hglm.formula.frame import Frame
from hglm.formula.labels import Labels, banded
from hglm.formula.selection import refuse
from hglm.report.document import Document, label
from hglm.report.reported import Reported
from hglm.tariff.table import RatingTable
from hglm.tariff.totals import balancing_factor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EDGES = np.array([-50, -30, -20, -10, -5, 5, 10, 20, 30, 50, 100])
_BANDS = [
    f"{_EDGES[0]:+}% or less",
    *(f"{low:+}% to {high:+}%" for low, high in pairwise(_EDGES)),
    f"over {_EDGES[-1]:+}%",
]
# A level with less than this share of the book is too small to be named among the movers.
_LEAST_SHARE = 0.002
_MOVERS_SHOWN = 10


class Impact(Reported):
    """How a tariff would move current premiums, as returned by `Tariff.impact`."""

    def __init__(
        self,
        rows: pd.DataFrame,
        weights: Floats,
        groups: Mapping[str, Labels],
        factor: float | None,
    ) -> None:
        self._rows = rows
        self._weights = weights
        self._groups = groups
        self._factor = factor

    @property
    def premiums(self) -> pd.DataFrame:
        """By row: ``current``, the tariff's ``rate``, ``new`` after any cap, and its ``change``."""
        return self._rows.copy()

    @property
    def spread(self) -> pd.DataFrame:
        """By band of the change: the rows' ``share``, and their ``current`` and ``new`` totals."""
        # A premium that is on a cap is on it only to rounding.
        percent = np.round(100 * self._rows["change"].to_numpy(), 8)
        # A change on an edge belongs to the band nearer to zero, unless a band's name includes it.
        codes = np.searchsorted(_EDGES, percent) + np.isin(percent, _EDGES[_EDGES < 0][1:])
        bands = Labels(codes, pd.Index(_BANDS, name="change"))
        return self._totals(bands).drop(columns="change")

    @property
    def movers(self) -> pd.DataFrame:
        """The same by factor and level, with its ``change``, from the largest move either way."""
        if not self._groups:
            return pd.DataFrame(columns=["share", "current", "new", "change"])
        totals = {name: self._totals(labels) for name, labels in self._groups.items()}
        levels = pd.concat({k: x.rename(index=label) for k, x in totals.items()})
        levels = levels[levels["share"] >= _LEAST_SHARE].rename_axis(["factor", "level"])
        return levels.iloc[
            np.argsort(-np.abs(np.log1p(levels["change"].to_numpy())), kind="stable")
        ]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the share of the rows in each band of the change.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib Axes
        """
        from hglm.report import plots

        return plots.shares(ax, self.spread["share"], "Change in premium", "Share of policies")

    def _totals(self, labels: Labels) -> pd.DataFrame:
        columns = {"share": 1 / self._weights.sum(), **self._rows[["current", "new"]]}
        size = len(labels.levels) + 1  # The first is for missing labels.
        sums = {
            k: np.bincount(labels.codes + 1, self._weights * x, size)[1:]
            for k, x in columns.items()
        }
        table = pd.DataFrame(sums, labels.levels)
        return table.assign(change=table["new"] / table["current"] - 1)

    def _document(self, alpha: float, full: bool) -> Document:
        rows = self._rows
        current, new = self._weights @ rows[["current", "new"]]
        facts = {
            "Rows": len(rows),
            "Current total": current,
            "New total": new,
            "Change of the total": f"{new / current - 1:+.1%}",
            "Least change": f"{rows['change'].min():+.1%}",
            "Greatest change": f"{rows['change'].max():+.1%}",
        }
        if self._factor is not None:
            facts["Rows capped"] = int(
                (~np.isclose(rows["new"], self._factor * rows["rate"])).sum()
            )
            facts["Factor on the others"] = self._factor
        movers = self.movers if full else self.movers.head(_MOVERS_SHOWN)
        tables = {"Spread of the changes": self.spread, "Who moves most": movers}
        drawings = {"Changes": lambda figure: self.plot(figure.subplots())}
        return Document("Impact of a tariff", facts, tables, drawings=drawings)


def measure_impact(
    frame: Frame,
    current: Floats,
    rates: Floats,
    weights: Floats,
    cap: Any,
    tables: Sequence[RatingTable],
) -> Impact:
    """Check the premiums, apply any cap, and group the rows by each column of the tariff."""
    if not len(frame):
        raise DataError("The data have no rows.")
    refuse(~(np.isfinite(current) & (current > 0)), "There is no positive premium", frame.index)
    refuse(~(rates > 0), "The tariff has no positive rate", frame.index)
    refuse(~(np.isfinite(weights) & (weights >= 0)), "weights= is negative or missing", frame.index)
    new = rates
    factor = None
    if cap is not None:
        fall, rise = _read_cap(cap)
        limits = (1 - fall) * current, (1 + rise) * current
        factor = _balancing_factor(rates, limits, weights)
        new = np.clip(factor * rates, *limits)
    columns = {"current": current, "rate": rates, "new": new, "change": new / current - 1}
    labelled = {key.own_column for table in tables for key in table.keys if not key.is_curve}
    names = dict.fromkeys(name for table in tables for name in table.columns)
    groups = {
        name: frame.labels(name).in_natural_order()
        if name in labelled or isinstance(frame[name], Labels)
        else banded(frame.numbers(name), 10)
        for name in names
    }
    return Impact(pd.DataFrame(columns, frame.index), weights, groups, factor)


def _read_cap(cap: Any) -> tuple[float, float]:
    limits = tuple(cap) if isinstance(cap, list | tuple) else (cap, cap)
    if len(limits) != 2 or not all(isinstance(x, numbers.Real) and float(x) >= 0 for x in limits):
        raise ModelError(
            f"cap= takes a share such as 0.2, or the largest fall and rise such as (0.1, 0.25), "
            f"not {cap!r}."
        )
    if 1 < limits[0] < np.inf:
        raise ModelError(
            f"No premium can fall by {limits[0]:.0%}. Give cap= as shares, such as 0.2."
        )
    return min(float(limits[0]), 1.0), float(limits[1])


def _balancing_factor(rates: Floats, limits: tuple[Floats, Floats], weights: Floats) -> float:
    """Find the factor c at which Σ w clip(c rate) is Σ w rate. That sum rises with c."""

    def total_at(factor: float) -> float:
        return float(weights @ np.clip(factor * rates, *limits))

    factor = balancing_factor(total_at, float(weights @ rates))
    if factor is None:
        raise DataError(
            "The tariff's total itself moves by more than cap= allows, so no cap can keep it. "
            "Rebalance the tariff first, or widen the cap."
        )
    return factor
