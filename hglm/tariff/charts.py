"""Each rating factor's entries, with the perils side by side."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hglm.formula.bands import band_names
from hglm.formula.labels import MISSING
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
        """Give its chart by caption; for a surface or a pair, one for each table."""
        tables = self.tables.values()
        if any(table.is_pair for table in tables):
            is_alone = len(tables) == 1 and self.places == [0]
            return {
                self.name + f", {name}" * (not is_alone): partial(_draw_grid, table)
                for name, table in self.tables.items()
            }
        if any(table.is_steps for table in tables) and (steps := self._on_shared_bands()):
            return {self.name: partial(self._draw_steps, steps)}
        if not self.curves:
            return {self.name: self._draw_levels}
        if len(self.curves) == 1:
            return {self.name: self._draw_curves}
        return {
            f"{self.name}, {name}": partial(_draw_grid, table)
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

    def _on_shared_bands(self) -> dict[str, pd.DataFrame]:
        """Give each table's cells on one set of bands, or nothing if there is no such set."""
        tables = self.tables
        own = {name: _estimates(x.cells)[~x.spare_cells] for name, x in tables.items()}
        if len({tuple(x.cells.index) for x in tables.values()}) == 1:
            labels = max((cells.index for cells in own.values()), key=len)
            return {name: cells.reindex(labels) for name, cells in own.items()}
        states = {name: state for name, x in tables.items() if (state := x.keys[0].bands)}
        if len(states) < len(tables):
            return {}
        edges = np.unique(np.concatenate([state["edges"] for state in states.values()]))
        labels = pd.Index(band_names(edges, next(iter(states.values()))["right"]))
        missing = [MISSING] * any(MISSING in cells.index for cells in own.values())
        shared = {}
        for name, state in states.items():
            places = np.searchsorted(state["edges"], np.append(edges, np.inf))
            cells = own[name].reindex([*(state["labels"][k] for k in places), *missing])
            # A band that is split shares its exposure evenly among its parts.
            cells["exposure"] /= cells.groupby(level=0)["value"].transform("size")
            shared[name] = cells.set_axis([*labels, *missing])
        return shared

    def _draw_steps(self, steps: dict[str, pd.DataFrame], figure: Any) -> None:
        from hglm.report import factor_plots, plots

        ax = plots.axes(figure.subplots())
        for k, (name, cells) in enumerate(steps.items()):
            place = self.places[k]
            colour = _COLOURS[place % len(_COLOURS)]
            factor_plots.step_line(ax, cells, colour, plots.text(name), len(steps) == 1)
            # A product of tariffs may leave one peril with several tables.
            ax.lines[-1].set_linestyle(_DASHES[self.places[:k].count(place) % len(_DASHES)])
        volume = max((cells["exposure"] for cells in steps.values()), key=pd.Series.sum)
        factor_plots.name_bands(ax, volume.index)
        ax.set_xlabel(plots.text(self.first.keys[0].heading))
        self._finish(ax, cells[["lower", "upper"]].to_numpy().ravel() if len(steps) == 1 else ())
        plots.volume_bars(ax, np.arange(len(volume)), volume, 0.8)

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

    def _finish(self, ax: Any, ends: Any = ()) -> None:
        """Fit the axis to entries and `ends`, above the bars. Relativities get a log scale."""
        from matplotlib import ticker

        from hglm.report import plots

        table = self.first
        entries = np.concatenate([[table.neutral], ends, *(line.get_ydata() for line in ax.lines)])
        effects = table.to_effects(entries)
        effects = effects[np.isfinite(effects)]
        span = np.ptp(effects) or 1.0
        low, high = table.from_effects(
            np.array([effects.min() - 0.4 * span, effects.max() + span / 10])
        )
        if table.multiplicative:
            ax.set_yscale("log")
            ax.yaxis.set_major_locator(_relativity_ticks(high / low))
            ax.yaxis.set_minor_locator(ticker.NullLocator())
            ax.yaxis.set_major_formatter("{x:g}")
        ax.set(ylim=(low, high), ylabel="Relativity" if table.multiplicative else "Amount")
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


def _draw_grid(table: RatingTable, figure: Any) -> None:
    """Draw a table of two keys: a surface over points, or a heat map of labels."""
    from hglm.report import factor_plots

    cells = table.cells[~table.spare_cells].rename(columns={"exposure": "volume"})
    cells = cells.rename_axis([key.heading for key in table.keys])
    entry = "Relativity" if table.multiplicative else "Amount"
    draw = factor_plots.surface if table.keys[0].is_curve else factor_plots.heat_map
    draw(figure.subplots(), cells, entry, table.multiplicative)
