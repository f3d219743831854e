"""Plots of plain arrays and tables. matplotlib is imported on first use."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from hglm._typing import Floats
from hglm.errors import ModelError, require
from hglm.report.document import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More points than this hide each other, so they are drawn as a density.
_MOST_SCATTER_POINTS = 10_000
# The names of more levels than this overlap on the axis.
_MOST_NAMED_LEVELS = 40
# Bars of volume take this share of the height.
_BARS = 0.25
#: The colours of what a model says of a factor, of observed means, and of predicted ones.
MODEL = "#1f5fa8"
ACTUAL = "#d1620a"
EXPECTED = "#2b2b2b"


def axes(ax: "Axes | None") -> "Axes":
    """Give the axes to draw on: the user's, or those of a new figure."""
    if ax is None:
        _, ax = require("matplotlib.pyplot", "plot").subplots(
            figsize=(7, 4.2), layout="constrained"
        )
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def scatter(ax: "Axes", x: Any, y: Any, **style: Any) -> None:
    """Draw points, smaller and fainter as they grow many."""
    n = max(len(x), 1)
    size = np.clip(3000 / n, 3, 22)
    alpha = np.clip(30 / np.sqrt(n), 0.12, 0.85)
    ax.scatter(x, y, s=size, alpha=alpha, linewidths=0, rasterized=n > 2000, **style)


def text(value: Any) -> str:
    """Write a label so that matplotlib does not read it as mathematics."""
    shown = label(value)
    return (shown if len(shown) < 30 else shown[:28] + "…").replace("$", r"\$")


def cloud(ax: "Axes", x: Floats, y: Floats) -> None:
    """Draw residuals, as a density where they are many, with their running mean."""
    if len(x) > _MOST_SCATTER_POINTS:
        ax.hexbin(x, y, gridsize=60, bins="log", mincnt=1, cmap="Blues", linewidths=0.1)
    else:
        scatter(ax, x, y)
    runs = np.array_split(np.argsort(x, kind="stable"), int(np.clip(len(x) // 25, 1, 30)))
    ax.plot([x[run].mean() for run in runs], [y[run].mean() for run in runs], color="C3")


def quantiles(ax: "Axes", values: Floats, theory: Callable[[Floats], Floats]) -> None:
    """Draw sorted values against a distribution's quantiles, thinned except in the tails."""
    n = len(values)
    ranks = (
        np.arange(n) if n < 2000 else np.unique(n * special.expit(np.linspace(-15, 15, 1500)) // 1)
    )
    expected = theory((ranks + 0.5) / n)
    scatter(ax, expected, np.sort(values)[ranks.astype(int)])
    ax.plot(expected[[0, -1]], expected[[0, -1]], color="C3", linewidth=1)


def checks(panel: Any, fitted: Floats, residuals: Floats, kind: str) -> Any:
    """Draw Lee and Nelder's four model-checking plots."""
    if panel is None:
        _, panel = require("matplotlib.pyplot", "plot").subplots(
            2, 2, figsize=(8, 6), layout="constrained"
        )
    if np.size(panel) != 4:
        raise ModelError("The model-checking panel needs four axes.")
    trend, spread, normal, histogram = map(axes, np.ravel(panel))
    name = f"{kind.capitalize()} residual"
    cloud(trend, fitted, residuals)
    trend.set(xlabel="Linear predictor", ylabel=name)
    cloud(spread, fitted, np.abs(residuals))
    spread.set(xlabel="Linear predictor", ylabel="Absolute residual")
    quantiles(normal, residuals, special.ndtri)
    normal.set(xlabel="Normal quantile", ylabel=name)
    histogram.hist(
        residuals, bins=int(np.clip(len(residuals) ** 0.5, 8, 80)), density=True, alpha=0.6
    )
    grid = np.linspace(-4, 4, 200)
    histogram.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color="C3", linewidth=1)
    histogram.set(xlabel=name, ylabel="Density")
    return panel


def effects(
    ax: "Axes | None", table: pd.DataFrame, name: str, neutral: float, ordered: bool
) -> "Axes":
    """Draw a table's ``value`` between its ``lower`` and ``upper``, sorted unless `ordered`."""
    ax = axes(ax)
    table = table if ordered else table.sort_values("value")
    x = np.arange(len(table))
    value = table["value"].to_numpy()
    low, high = (table.get(end, table["value"]).to_numpy() for end in ("lower", "upper"))
    numeric = ordered and pd.api.types.is_numeric_dtype(table.index)
    if numeric:
        ax.fill_between(table.index, low, high, alpha=0.25, linewidth=0)
        ax.plot(table.index, value)
    elif len(table) <= _MOST_NAMED_LEVELS:
        ax.vlines(x, low, high, alpha=0.6)
        ax.plot(x, value, "o")
        name_ticks(ax, table.index)
    else:
        some = np.unique(np.linspace(0, len(x) - 1, 400).astype(int))
        ax.vlines(
            some, low[some], high[some], alpha=0.3, linewidth=np.clip(300 / len(some), 0.8, 3)
        )
        ax.plot(x, value, color="C3")
    ax.axhline(neutral, color="0.4", linewidth=0.8)
    order = (
        "" if ordered or len(table) <= _MOST_NAMED_LEVELS else f": {len(table):,} levels, by rank"
    )
    ax.set(xlabel=text(":".join(map(str, table.index.names))) + order, ylabel=name)
    return ax


def credibility(ax: "Axes | None", weight: Floats, z: Floats, term: str) -> "Axes":
    """Draw each level's credibility factor against its volume."""
    scatter(ax := axes(ax), weight[weight > 0], z[weight > 0])
    ax.set(
        xscale="log",
        ylim=(-0.02, 1.02),
        xlabel=f"Weight of a level of {text(term)}",
        ylabel="Credibility z",
    )
    round_ticks(ax.xaxis, *ax.get_xlim(), most=5)
    return ax


def actual_expected(ax: "Axes | None", means: pd.DataFrame, xlabel: str, ordered: bool) -> "Axes":
    """Draw the ``actual`` means within their ``margin``, over bars of their ``volume``.

    Every other column holds predicted means. Only `ordered` ones are joined by a line.
    """
    ax = axes(ax)
    x = np.arange(len(means))
    actual = means["actual"]
    ax.plot(x, actual, "s", color=ACTUAL, markersize=4.5, label="Actual", zorder=3)
    lower = (actual - means["margin"]).clip(0.0 if actual.min() >= 0 else None)
    upper = actual + means["margin"]
    ax.vlines(x, lower, upper, color=ACTUAL, linewidth=1)
    predicted = means.drop(columns=["actual", "margin", "volume"])
    for name, colour in zip(predicted, (EXPECTED, MODEL), strict=False):
        shown = "Expected" if name == "expected" else text(name)
        style: dict[str, Any] = {
            "markersize": 11,
            "markeredgewidth": 1.8,
            "linewidth": 1,
            "color": colour,
        }
        ax.plot(x, predicted[name], "_-" if ordered else "_", label=shown, **style)
    solid = means["volume"] >= 0.03 * means["volume"].max()
    leave_room(
        ax, np.concatenate([predicted.to_numpy().ravel(), actual, lower[solid], upper[solid]])
    )
    ax.set(xlabel=xlabel, ylabel="Mean response", xlim=(-0.6, len(means) - 0.4))
    name_ticks(ax, means.index)
    volume_bars(ax, x, means["volume"], 0.8)
    legend(ax)
    return ax


def shares(ax: "Axes | None", values: pd.Series, xlabel: str, ylabel: str) -> "Axes":
    """Draw shares as bars, with percentages on their axis."""
    ax = axes(ax)
    ax.bar(np.arange(len(values)), values, color=MODEL)
    name_ticks(ax, values.index)
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def places(
    ax: "Axes | None", coordinates: pd.DataFrame, values: Floats, multiplicative: bool
) -> "Axes":
    """Draw a map: a coloured dot at each place."""
    ax = axes(ax)
    if coordinates.columns[0].lower().startswith("lat"):
        coordinates = coordinates.iloc[:, ::-1]
    x, y = coordinates.to_numpy().T
    size = np.clip(25_000 / len(x), 2, 90)
    dots = ax.scatter(
        x,
        y,
        size,
        values,
        edgecolors="0.5",
        linewidths=0.2 * (size > 10),
        rasterized=len(x) > 2000,
        **diverging(values, multiplicative),
    )
    colour_bar(ax, dots, "Relativity" if multiplicative else "Effect")
    in_degrees = coordinates.columns[1].lower().startswith("lat") and np.abs(y).max() < 90
    ax.set_aspect(1 / np.cos(np.radians(y.mean())) if in_degrees else 1.0)
    ax.set(xlabel=text(coordinates.columns[0]), ylabel=text(coordinates.columns[1]))
    return ax


def diverging(values: Floats, multiplicative: bool) -> dict[str, Any]:
    """Give the options that colour values blue below the neutral one, and red above it."""
    colors = require("matplotlib.colors", "plot")
    reach = max(np.nanmax(np.abs(np.log(values) if multiplicative else values)), 1e-3)
    if multiplicative:
        return {"cmap": "RdBu_r", "norm": colors.LogNorm(np.exp(-reach), np.exp(reach))}
    return {"cmap": "RdBu_r", "norm": colors.Normalize(-reach, reach)}


def colour_bar(ax: "Axes", coloured: Any, name: str) -> None:
    """Add the key to some colours."""
    bar = ax.figure.colorbar(coloured, ax=ax, label=name)
    if bar.ax.get_yscale() == "log":
        round_ticks(bar.ax.yaxis, coloured.norm.vmin, coloured.norm.vmax, most=7)


def round_ticks(axis: Any, low: float, high: float, most: int) -> None:
    """Label a logarithmic axis with a few plain numbers."""
    ticker = require("matplotlib.ticker", "plot")
    decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    if high / low < 6:
        ticks = ticker.MaxNLocator(most - 1, steps=[1, 2, 5, 10]).tick_values(low, high)
    else:
        ticks = np.outer(decades, [1, 2, 5] if high / low < 50 else [1]).ravel()
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    axis.set_major_locator(ticker.FixedLocator(ticks[:: -(-len(ticks) // most) or 1]))
    axis.set_major_formatter(_plain_number)
    axis.set_minor_formatter(ticker.NullFormatter())


def _plain_number(value: float, _: Any = None) -> str:
    for size, letter in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:.4g}{letter}"
    return f"{value:.4g}"


def volume_bars(ax: "Axes", x: Any, volume: pd.Series, width: float) -> None:
    """Draw exposure behind the foot of a chart, on an axis of its own."""
    if not (largest := volume.max()) > 0:
        return
    own: Any = ax.twinx()
    own.bar(x, volume, width, color="#dcdfe4", linewidth=0)
    ticks = require("matplotlib.ticker", "plot").MaxNLocator(2).tick_values(0, largest)
    own.set(ylim=(0, largest / _BARS), yticks=ticks[ticks <= 1.2 * largest])
    own.yaxis.set_major_formatter(_plain_number)
    own.set_ylabel("Exposure", color="0.4", loc="bottom")
    own.tick_params(axis="y", colors="0.4", labelsize="small")
    own.spines[:].set_visible(False)
    ax.set_zorder(own.get_zorder() + 1)
    ax.patch.set_visible(False)


def leave_room(ax: "Axes", values: Floats) -> None:
    """Fit the axis to some values, above the bars; but never below zero if they are not."""
    low, high = np.nanmin(values), np.nanmax(values)
    span = high - low or abs(high) or 1.0
    bottom = low - 0.4 * span
    ax.set_ylim(max(bottom, 0.0) if low >= 0 else bottom, high + 0.06 * span)


def legend(ax: "Axes") -> None:
    """Name the marks in a line above the chart."""
    style = {"frameon": False, "fontsize": "small", "columnspacing": 1.2, "handletextpad": 0.4}
    ax.legend(ncols=4, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.1, **style)


def name_ticks(ax: "Axes", labels: pd.Index, places: Any = None) -> None:
    """Name each position, or some `places`, turning the names as far as their room needs."""
    names = [text(x) for x in labels]
    # In points. A layout leaves the axis about as wide as it is before that.
    room = 72 * ax.bbox.width / ax.figure.dpi / max(len(names), 1)
    longest = max(map(len, names), default=0)
    style: dict[str, Any] = {}
    if 7 * (longest + 1) > room:
        style = {"fontsize": min(8.0, room / 1.15)}
    if 5.2 * longest + 3 > room:
        turned = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        style |= turned if room > 16 else {"rotation": 90}
    ax.set_xticks(range(len(names)) if places is None else places, names, **style)
