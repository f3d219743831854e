"""New rates against current premiums."""

import numbers
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.errors import DataError, ModelError
from hglm.formula.frame import Frame
from hglm.formula.labels import Labels
from hglm.formula.selection import refuse
from hglm.report.document import Document, label
from hglm.report.reported import Reported
from hglm.tariff.contents import Contents
from hglm.tariff.forms import as_read, written
from hglm.tariff.grouping import row_levels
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
# A number that the tariff does not band is shown in this many bands.
_NUMBER_BANDS = 10


class Impact(Reported):
    """How a tariff would change current premiums, as returned by `hglm.Tariff.impact`."""

    def __init__(
        self,
        rows: pd.DataFrame,
        weights: Floats,
        groups: Mapping[str, Labels],
        capping: Mapping[str, float],
    ) -> None:
        self._rows = rows
        self._weights = weights
        self._groups = groups
        self._capping = capping

    @property
    def premiums(self) -> pd.DataFrame:
        """Each policy's premium before and after.

        The columns are the ``current`` premium, the tariff's ``rate``, the ``new`` premium after
        any cap on changes, and the ``change`` from current to new, where 0.1 is a rise of 10%.
        """
        return self._rows.copy()

    @property
    def spread(self) -> pd.DataFrame:
        """The distribution of the changes, in bands such as "+10% to +20%".

        Each band has its ``share`` of the policies, and their ``current`` and ``new`` total
        premiums.
        """
        # A premium that is on a cap is on it only to rounding.
        percent = np.round(100 * self._rows["change"].to_numpy(), 8)
        # A change on an edge belongs to the band nearer to zero, unless a band's name includes it.
        codes = np.searchsorted(_EDGES, percent) + np.isin(percent, _EDGES[_EDGES < 0][1:])
        bands = Labels(codes, pd.Index(_BANDS, name="change"))
        return self._totals(bands).drop(columns="change")

    @property
    def movers(self) -> pd.DataFrame:
        """The levels of the rating factors, starting with those whose premiums change most.

        Each level has its ``share`` of the policies, their ``current`` and ``new`` total premiums,
        and the ``change`` in that total. Levels with under 0.2% of the policies are left out.
        """
        if not self._groups:
            return pd.DataFrame(columns=["share", "current", "new", "change"])
        totals = {name: self._totals(labels) for name, labels in self._groups.items()}
        levels = pd.concat({k: x.rename(index=label) for k, x in totals.items()})
        levels = levels[levels["share"] >= _LEAST_SHARE].rename_axis(["factor", "level"])
        return levels.iloc[
            np.argsort(-np.abs(np.log1p(levels["change"].to_numpy())), kind="stable")
        ]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the share of the policies in each band of premium change.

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
        size = len(labels.levels)
        sums = {k: np.bincount(labels.codes, self._weights * x, size) for k, x in columns.items()}
        table = pd.DataFrame(sums, labels.levels)
        return table.assign(change=table["new"] / table["current"] - 1)

    def _document(self, alpha: float, full: bool) -> Document:
        rows = self._rows
        current, new = self._weights @ rows[["current", "new"]]
        facts = {
            "Rows": len(rows),
            "Current total": current,
            "New total": new,
            "Change of the total": written(new / current - 1, "+.1%"),
            "Least change": f"{rows['change'].min():+.1%}",
            "Greatest change": f"{rows['change'].max():+.1%}",
            **self._capping,
        }
        movers = self.movers if full else self.movers.head(_MOVERS_SHOWN)
        tables = {"Spread of the changes": self.spread, "Who moves most": movers}
        if not full:
            forms = {"share": ".1%", "change": "+.1%"}
            tables = {name: as_read(table, forms) for name, table in tables.items()}
        drawings = {"Changes": lambda figure: self.plot(figure.subplots())}
        return Document("Impact of a tariff", facts, tables, drawings=drawings)


def measure_impact(
    contents: Contents, frame: Frame, current: Floats, weights: Floats, cap: Any
) -> Impact:
    """Check the premiums, apply any cap, and group the rows by each column of the tariff."""
    if not len(frame):
        raise DataError("The data have no rows.")
    covers = [peril.covers(frame, contents.context) for peril in contents.perils]
    in_force = (np.max(covers, axis=0) != 0) | (np.nan_to_num(current) != 0)
    if not in_force.any():
        raise DataError("The tariff charges none of these rows.")
    frame, current, weights = frame.select(in_force), current[in_force], weights[in_force]
    rates_at = partial(contents.total, contents.rates(frame))
    rates = rates_at(1.0)
    refuse(~(np.isfinite(current) & (current > 0)), "There is no positive premium", frame.index)
    refuse(~(rates > 0), "The tariff has no positive rate", frame.index)
    refuse(~(np.isfinite(weights) & (weights >= 0)), "weights= is negative or missing", frame.index)
    new = rates
    capping = {}
    if cap is not None:
        fall, rise = _read_cap(cap)
        limits = (1 - fall) * current, (1 + rise) * current
        factor = _balancing_factor(rates_at, limits, weights)
        uncapped = rates_at(factor)
        new = np.clip(uncapped, *limits)
        n_capped = int((~np.isclose(new, uncapped)).sum())
        capping = {"Rows capped": n_capped, "Factor on the others": factor}
    columns = {"current": current, "rate": rates, "new": new, "change": new / current - 1}
    # The rows need not have the columns of a cover that none of them has.
    charged = [peril for peril, own in zip(contents.perils, covers, strict=True) if own.any()]
    groups = {
        name: row_levels(name, contents.tables, frame, contents.context, _NUMBER_BANDS)
        for name in dict.fromkeys(name for peril in charged for name in peril.columns)
    }
    return Impact(pd.DataFrame(columns, frame.index), weights, groups, capping)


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


def _balancing_factor(
    rates_at: Callable[[float], Floats], limits: tuple[Floats, Floats], weights: Floats
) -> float:
    """Find the loading c at which Σ w clip(rate(c)) is Σ w rate(1). That sum rises with c."""

    def total_at(factor: float) -> float:
        return float(weights @ np.clip(rates_at(factor), *limits))

    factor = balancing_factor(total_at, float(weights @ rates_at(1.0)))
    if factor is None:
        raise DataError(
            "The tariff's total itself moves by more than cap= allows, so no cap can keep it. "
            "Rebalance the tariff first, or widen the cap."
        )
    return factor
