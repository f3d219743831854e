"""Each rating factor's entries, with the perils side by side."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hglm.report.document import label
from hglm.tariff.peril import Peril
from hglm.tariff.table import RatingTable

# A chart has room for this many levels, and a table of curves for this many lines.
_MOST_LEVELS = 30
_MOST_CURVES = 6
_COLOURS = ["#1f5fa8", "#d1620a", "#0d8f8f", "#8a4fa8", "#c2407a", "#5f6b1f", "#2b2b2b"]
_MARKERS = "osD^vP"
_DASHES = ["-", "--", ":", "-."]


@dataclass(frozen=True)
class Factor:
    """Tables that are looked up alike.

    Attributes
    ----------
    tables : dict
        By the name of its peril, and its own too if the peril has several.
    places : list of int
        The place of each one's peril, which keeps its colour from chart to chart.
    """

    name: str
    tables: dict[str, RatingTable]
    places: list[int]

    @property
    def first(self) -> RatingTable:
        """One of the tables, for what they share."""
        return next(iter(self.tables.values()))

    @property
    def curves(self) -> list[int]:
        """The places of the keys that have points."""
        return [k for k, key in enumerate(self.first.keys) if key.is_curve]

    def side_by_side(self, column: str) -> pd.DataFrame:
        """Give one column of the cells, by level and table. The fullest table sets the order."""
        columns = {name: _by_label(x)[column] for name, x in self.tables.items()}
        fullest_first = sorted(columns.values(), key=len, reverse=True)
        levels = pd.concat(fullest_first).index.unique()
        return pd.DataFrame({name: x.reindex(levels) for name, x in columns.items()})

    def drawings(self) -> dict[str, Callable[[Any], Any]]:
        """Give its chart by caption; for a surface, one for each table."""
        if not self.curves:
            return {self.name: self._draw_levels}
        if len(self.curves) == 1:
            return {self.name: self._draw_curves}
        return {
            f"{self.name}, {name}": partial(_draw_surface, table)
            for name, table in self.tables.items()
            if len(table.keys) == 2
        }

    def _draw_levels(self, figure: Any) -> None:
        from hglm.report import plots

        ax = plots.axes(figure.subplots())
        volume = self.side_by_side("exposure").max(axis=1)
        if len(volume) > _MOST_LEVELS:
            ax.set_xlabel(f"The {_MOST_LEVELS} largest of {len(volume):,} levels")
            volume = volume[volume.fillna(0).rank(method="first", ascending=False) <= _MOST_LEVELS]
        x = np.arange(len(volume))
        n = len(self.tables)
        for k, (name, table) in enumerate(self.tables.items()):
            cells = _estimates(_by_label(table)).reindex(volume.index)
            place = self.places[k]
            colour = _COLOURS[place % len(_COLOURS)]
            marker = _MARKERS[place % len(_MARKERS)]
            at = x + 0.6 * (k - (n - 1) / 2) / n
            ax.plot(at, cells["value"], marker, color=colour, markersize=4, label=plots.text(name))
            if n == 1:
                ax.vlines(at, cells["lower"], cells["upper"], color=colour)
        ax.set_xlim(-0.6, len(x) - 0.4)
        plots.name_ticks(ax, volume.index)
        self._finish(ax)
        plots.volume_bars(ax, x, volume, 0.8)

    def _draw_curves(self, figure: Any) -> None:
        from hglm.report import plots

        ax = plots.axes(figure.subplots())
        (k,) = self.curves
        for place, (name, table) in zip(self.places, self.tables.items(), strict=True):
            for j, (level, cells) in enumerate(_heaviest_curves(table, k).items()):
                # With one peril, the colours are free to tell its curves apart.
                shade, dashes = (j, 0) if len(self.tables) == 1 and level else (place, j)
                ax.plot(
                    cells.index,
                    cells["value"],
                    _DASHES[(dashes + shade // len(_COLOURS)) % len(_DASHES)],
                    color=_COLOURS[shade % len(_COLOURS)],
                    label=plots.text(f"{name} {level}".strip()),
                )
        ax.set_xlabel(plots.text(self.first.keys[k].heading))
        self._finish(ax)
        heaviest = max(self.tables.values(), key=lambda table: table.cells["exposure"].sum())
        volume = heaviest.cells["exposure"].groupby(level=k).sum()
        if len(volume) > 1:
            plots.volume_bars(ax, volume.index, volume, 0.9 * np.median(np.diff(volume.index)))

    def _finish(self, ax: Any) -> None:
        """Fit the axis to the entries, above the bars. Relativities get a log scale."""
        from matplotlib import ticker

        from hglm.report import plots

        table = self.first
        entries = np.concatenate([[table.neutral], *(line.get_ydata() for line in ax.lines)])
        effects = table.to_effects(entries)
        effects = effects[np.isfinite(effects)]
        span = np.ptp(effects) or 1.0
        ends = table.from_effects(np.array([effects.min() - 0.4 * span, effects.max() + span / 10]))
        if table.multiplicative:
            ax.set_yscale("log")
            ax.yaxis.set_major_locator(_relativity_ticks(ends[1] / ends[0]))
            ax.yaxis.set_minor_locator(ticker.NullLocator())
            ax.yaxis.set_major_formatter("{x:g}")
        ax.set(ylim=ends, ylabel="Relativity" if table.multiplicative else "Amount")
        if len(ax.lines) > 1 or self.places != [0]:
            plots.legend(ax)
        ax.axhline(table.neutral, color="0.55", linewidth=0.7, zorder=0.5)


def factors(perils: Sequence[Peril]) -> list[Factor]:
    """Gather the perils' tables by their keys and covariates."""
    groups: dict[tuple[str, bool], list[tuple[int, RatingTable]]] = {}
    for place, peril in enumerate(perils):
        for table in peril.tables:
            if table.role == "term":
                groups.setdefault((_subject(table), table.multiplicative), []).append(
                    (place, table)
                )
    subjects = Counter(subject for subject, _ in groups)
    found = []
    for (subject, multiplicative), members in groups.items():
        places = [place for place, _ in members]
        tables = {
            perils[place].name + f", {table.name}" * (places.count(place) > 1): table
            for place, table in members
        }
        name = subject + ", amounts" * (subjects[subject] > 1 and not multiplicative)
        found.append(Factor(name, tables, places))
    return found


def _subject(table: RatingTable) -> str:
    """Name what a table is looked up by, and what its entries are per unit of."""
    keys = " by ".join(key.heading + " (curve)" * key.is_curve for key in table.keys)
    units = " times ".join(covariate.text for covariate in table.covariates)
    return ", ".join(filter(None, [keys, units and f"per unit of {units}"]))


def _by_label(table: RatingTable) -> pd.DataFrame:
    cells = table.cells.set_axis(list(map(label, table.cells.index)))
    return cells[~cells.index.duplicated()]


def _estimates(cells: pd.DataFrame) -> pd.DataFrame:
    """Blank the entries that are no estimates, which would flatten all others."""
    return cells.where(cells["no_claims"] == 0)


def _heaviest_curves(table: RatingTable, k: int) -> dict[str, pd.DataFrame]:
    """Give the cells by their points, for the levels of the other keys with most exposure."""
    others = [j for j in range(len(table.keys)) if j != k]
    if not others:
        return {"": _estimates(table.cells)}
    groups = table.cells.groupby([table.cells.index.get_level_values(j) for j in others])
    curves = sorted(groups, key=lambda pair: -pair[1]["exposure"].sum())[:_MOST_CURVES]
    return {label(level): _estimates(cells).droplevel(others) for level, cells in curves}


def _relativity_ticks(ratio: float) -> Any:
    """Choose round numbers for a log axis whose ends have some ratio."""
    from matplotlib import ticker

    if ratio < 12:
        return ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])
    return ticker.LogLocator(subs=(1, 2, 5) if ratio < 2_000 else (1,))


def _draw_surface(table: RatingTable, figure: Any) -> None:
    from hglm.report import factor_plots

    cells = table.cells.rename(columns={"exposure": "volume"})
    cells = cells.rename_axis([key.heading for key in table.keys])
    entry = "Relativity" if table.multiplicative else "Amount"
    factor_plots.surface(figure.subplots(), cells, entry, table.multiplicative)
