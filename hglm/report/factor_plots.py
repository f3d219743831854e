"""The chart of a rating factor: relativities, actual and expected means, and exposure.

The tables have ``value``, ``lower``, ``upper`` and ``volume``. Where there are rows, they also have
``actual`` between ``actual_lower`` and ``actual_upper``, and ``expected``.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hglm.report import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVES = [plots.MODEL, "#8a4fa8", "#0d8f8f", "#b5651d", "#c2407a", "#5f6b1f"]
# The axis makes room for the intervals and means of levels with this share of the largest volume.
_LEAST_SHARE = 0.03
# A surface is drawn up to this share of the chart's width from its data.
_NEAR = 0.07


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
