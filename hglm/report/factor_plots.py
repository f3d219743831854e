"""The chart of a rating factor: relativities, actual and expected means, and exposure.

The tables have ``value``, ``lower``, ``upper`` and ``volume``. Where there are rows, they also have
``actual`` between ``actual_lower`` and ``actual_upper``, and ``expected``.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hglm.errors import ModelError
from hglm.formula.labels import MISSING
from hglm.report import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVES = [plots.MODEL, "#8a4fa8", "#0d8f8f", "#b5651d", "#c2407a", "#5f6b1f"]
# The axis makes room for the intervals and means of levels with this share of the largest volume.
_LEAST_SHARE = 0.03
# A surface is drawn up to this share of the chart's width from its data.
_NEAR = 0.07
# More levels than these cannot be labelled on one axis.
_MOST_LEVELS = 30
# Of a curve's bands, so many are named.
_NAMED_BANDS = 16
_SERIES = [plots.MODEL, plots.ACTUAL, "#0d8f8f", "#8a4fa8", "#5f6b1f", "#c2407a", "0.2", "#c9a400"]


def levels(
    ax: "Axes | None", table: pd.DataFrame, xlabel: str, ylabel: str, neutral: float, ordered: bool
) -> "Axes":
    """Draw levels side by side. Only `ordered` ones are joined by a line."""
    ax = plots.axes(ax)
    x = np.arange(len(table))
    apart = 0.14 * ("actual" in table)
    line = "-" if ordered else ""
    ax.plot(x - apart, table["value"], f"o{line}", color=plots.MODEL, markersize=5, label=ylabel)
    ax.vlines(x - apart, table["lower"], table["upper"], color=plots.MODEL, linewidth=1.6)
    _observed(ax, x + apart, table, plots.ACTUAL, plots.EXPECTED, named=True)
    ax.set_xlim(-0.6, len(table) - 0.4)
    plots.name_ticks(ax, table.index)
    plots.volume_bars(ax, x, table["volume"], 0.8)
    return _finished(ax, [table], xlabel, ylabel, neutral)


def curves(
    ax: "Axes | None",
    parts: Mapping[str, tuple[pd.DataFrame, pd.DataFrame]],
    xlabel: str,
    ylabel: str,
    neutral: float,
) -> "Axes":
    """Draw each named curve with its band, and the means of its rows in steps of a ``width``."""
    ax = plots.axes(ax)
    for k, (name, (curve, steps)) in enumerate(parts.items()):
        colour = _CURVES[k]
        ax.plot(curve.index, curve["value"], color=colour, label=plots.text(name) or ylabel)
        ax.fill_between(
            curve.index, curve["lower"], curve["upper"], color=colour, alpha=0.18, linewidth=0
        )
        colours = (plots.ACTUAL, plots.EXPECTED) if len(parts) == 1 else (colour, colour)
        x = steps.index + steps["width"] * 0.5 * (k - (len(parts) - 1) / 2) / len(parts)
        _observed(ax, x, steps, *colours, named=k == len(parts) - 1)
    every = pd.concat([steps for _, steps in parts.values()])
    volume = every["volume"].groupby(level=0).sum(min_count=1)
    plots.volume_bars(ax, volume.index, volume, 0.9 * every["width"].max())
    return _finished(
        ax, [table for pair in parts.values() for table in pair], xlabel, ylabel, neutral
    )


def steps(
    ax: "Axes | None",
    table: pd.DataFrame,
    means: pd.DataFrame | None,
    xlabel: str,
    ylabel: str,
    neutral: float,
) -> "Axes":
    """Draw bands as steps of equal width, and any `means` of their rows by place on that axis."""
    ax = plots.axes(ax)
    step_line(ax, table, plots.MODEL, ylabel, with_interval=True)
    if means is not None:
        _observed(ax, means.index, means, plots.ACTUAL, plots.EXPECTED, named=True)
    name_bands(ax, table.index)
    plots.volume_bars(ax, np.arange(len(table)), table["volume"], 0.8)
    return _finished(ax, [table] if means is None else [table, means], xlabel, ylabel, neutral)


def step_line(ax: "Axes", table: pd.DataFrame, colour: str, name: str, with_interval: bool) -> None:
    """Draw each band's entry across its place. A last band for missing values stands apart."""
    x = (np.arange(len(table))[:, None] + [-0.5, 0.5]).ravel()
    ends = table[["value", "lower", "upper"]].to_numpy().repeat(2, axis=0)
    if table.index[-1] == MISSING:
        x, ends = np.insert(x, -2, np.nan), np.insert(ends, -2, np.nan, axis=0)
    value, lower, upper = ends.T
    ax.plot(x, value, color=colour, label=name)
    if with_interval:
        ax.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0)


def name_bands(ax: "Axes", labels: pd.Index) -> None:
    """Name evenly spread bands, with the first and the last."""
    places = np.unique(np.linspace(0, len(labels) - 1, _NAMED_BANDS).round().astype(int))
    plots.name_ticks(ax, labels[places], places)
    ax.set_xlim(-0.6, len(labels) - 0.4)


def heat_map(ax: "Axes | None", table: pd.DataFrame, name: str, multiplicative: bool) -> "Axes":
    """Draw entries by two sets of labels, with a dot whose area is the volume of each cell."""
    ax = plots.axes(ax)
    (x, columns), (y, rows) = (pd.factorize(table.index.get_level_values(k)) for k in (0, 1))
    grid = np.full((len(rows), len(columns)), np.nan)
    grid[y, x] = table["value"]
    colours = plots.diverging(table["value"].to_numpy(), multiplicative)
    edges = (np.arange(len(labels) + 1) - 0.5 for labels in (columns, rows))
    mesh = ax.pcolormesh(*edges, grid, **colours)
    if (largest := table["volume"].max()) > 0:
        # In points: the largest dot takes about half of a cell's shorter side.
        side = 72 / ax.figure.dpi * min(ax.bbox.width / len(columns), ax.bbox.height / len(rows))
        areas = min(side / 2, 14) ** 2 * table["volume"].fillna(0.0) / largest
        ax.scatter(x, y, areas, "0.15", alpha=0.55, linewidths=0)
        ax.set_title("The area of a dot is its cell's exposure", loc="left", fontsize="small")
    plots.colour_bar(ax, mesh, name)
    plots.name_ticks(ax, columns[:: _stride(columns)], np.arange(len(columns))[:: _stride(columns)])
    named = np.arange(len(rows))[:: _stride(rows)]
    ax.set_yticks(named, [plots.text(label) for label in rows[named]], fontsize="small")
    ax.set(xlabel=plots.text(table.index.names[0]), ylabel=plots.text(table.index.names[1]))
    return ax


def _stride(labels: pd.Index) -> int:
    """Give the step from one named label to the next."""
    return -(-len(labels) // _MOST_LEVELS)


def ratios(ax: "Axes | None", table: pd.DataFrame) -> "Axes":
    """Draw a table of `one_way_table`: actual over expected, with a line for each part of `by`."""
    column, *by = table.index.names
    series = _series(table)
    exposure = table["exposure"].groupby(level=0, sort=False).sum()
    xlabel = str(column)
    if len(exposure) > _MOST_LEVELS:
        xlabel += f": the {_MOST_LEVELS} largest of {len(exposure):,} levels"
        exposure = exposure[exposure.rank(method="first", ascending=False) <= _MOST_LEVELS]
    ax = plots.axes(ax)
    places = np.arange(len(exposure))
    is_known = exposure.index.astype(object) != MISSING
    shown = [np.ones(1)]
    for k, (name, rows) in enumerate(series.items()):
        rows = rows.reindex(exposure.index)
        x = places + 0.4 * (k - (len(series) - 1) / 2) / len(series)
        colour = _SERIES[k]
        is_solid = rows["exposure"] >= _LEAST_SHARE * rows["exposure"].max()
        ax.plot(x, rows["ratio"], "o", color=colour, markersize=4.5, label=name)
        if by:  # A line helps the eye to follow one year. Thin levels would make it all spikes.
            joined = is_known & is_solid
            ax.plot(x[joined], rows["ratio"][joined], color=colour, linewidth=1)
        bars = ax.vlines(x, rows["lower"], rows["upper"], color=colour, linewidth=1)
        bars.set_alpha(np.where(is_solid, 0.8, 0.25).tolist())
        shown += [rows["ratio"], rows["lower"][is_solid], rows["upper"][is_solid]]
    values = np.concatenate(shown)
    plots.leave_room(ax, values[np.isfinite(values)])
    ax.axhline(1.0, color="0.55", linewidth=0.7, zorder=0.5)
    ax.set(xlabel=xlabel.replace("$", r"\$"), ylabel="Actual / expected")
    ax.set_xlim(-0.6, len(exposure) - 0.4)
    plots.name_ticks(ax, exposure.index)
    plots.volume_bars(ax, places, exposure, 0.8)
    plots.legend(ax)
    return ax


def _series(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Split a one-way table by its second column, under the names for a legend."""
    if table.index.nlevels == 1:
        return {"Actual / expected": table}
    by = table.index.names[1]
    codes = table.index.codes[1]
    if (count := len(np.unique(codes))) > len(_SERIES):
        raise ModelError(
            f"{by!r} has {count:,} levels, and a chart has room for {len(_SERIES)} lines. Group "
            "them, or read the table of actual_expected."
        )
    names = [f"{plots.text(by)} {plots.text(level)}" for level in table.index.levels[1]]
    return {names[k]: table[codes == k].droplevel(1) for k in np.unique(codes)}


def surface(ax: "Axes | None", table: pd.DataFrame, name: str, multiplicative: bool) -> "Axes":
    """Draw entries on a grid of two numbers, with a dot for the volume of each cell."""
    ax = plots.axes(ax)
    used = table[table["volume"] > 0]
    grid = table["value"].where(_is_near(table.index, used.index)).unstack(0)
    colours = plots.diverging((used if len(used) else table)["value"].to_numpy(), multiplicative)
    mesh = ax.pcolormesh(
        grid.columns, grid.index, grid, shading="nearest", rasterized=True, **colours
    )
    x, y = (used.index.get_level_values(k) for k in (0, 1))
    ax.scatter(
        x, y, 1 + 40 * used["volume"] / used["volume"].max(), "0.15", alpha=0.45, linewidths=0
    )
    plots.colour_bar(ax, mesh, name)
    ax.set(xlabel=plots.text(table.index.names[0]), ylabel=plots.text(table.index.names[1]))
    return ax


def _is_near(cells: pd.MultiIndex, used: pd.MultiIndex) -> Any:
    """Mark the cells near some with data. Elsewhere a surface is a guess, and is left blank."""
    from scipy.spatial import KDTree

    if not len(used):
        return np.ones(len(cells), dtype=bool)
    points, known = (index.to_frame().to_numpy(float) for index in (cells, used))
    sizes = np.ptp(points, axis=0)
    return KDTree(known / sizes).query(points / sizes)[0] < _NEAR


def _observed(
    ax: "Axes", x: Any, table: pd.DataFrame, actual: str, expected: str, named: bool
) -> None:
    if "actual" not in table:
        return
    names = ("Actual", "Expected") if named else (None, None)
    ax.plot(x, table["actual"], "s", color=actual, markersize=3.5, label=names[0])
    # The long bars of thin levels would otherwise be all that the eye sees.
    shade = np.where(table["volume"] < _LEAST_SHARE * table["volume"].max(), 0.25, 0.8)
    ends = table["actual_lower"], table["actual_upper"]
    ax.vlines(x, *ends, color=actual, linewidth=0.8).set_alpha(shade.tolist() or None)
    ax.plot(
        x,
        table["expected"],
        "_",
        color=expected,
        markersize=10,
        markeredgewidth=1.8,
        label=names[1],
    )


def _finished(
    ax: "Axes", tables: Sequence[pd.DataFrame], xlabel: str, ylabel: str, neutral: float
) -> "Axes":
    shown = [np.array([neutral])]
    for table in tables:
        volume = table["volume"]
        solid = table[~(volume < _LEAST_SHARE * volume.max())]
        shown.append(solid.drop(columns=["volume", "width"], errors="ignore").to_numpy().ravel())
        shown.append(table.reindex(columns=["value"]).to_numpy().ravel())
    values = np.concatenate(shown)
    # The interval of a level with no claims has no upper end.
    entries = np.concatenate(shown[::2])
    reach = 10 * max(np.nanmax(np.abs(entries)), 1.0) if neutral else np.inf
    plots.leave_room(ax, values[np.abs(values) < reach])
    ax.axhline(neutral, color="0.55", linewidth=0.7, zorder=0.5)
    ax.set(xlabel=xlabel.replace("$", r"\$"), ylabel=ylabel)
    plots.legend(ax)
    return ax
