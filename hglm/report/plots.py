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
        _name_ticks(ax, table.index)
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
    return ax


def actual_expected(ax: "Axes | None", sums: pd.DataFrame, xlabel: str) -> "Axes":
    """Draw the ``actual`` and ``expected`` sums per unit of ``volume``, over its bars."""
    ax = axes(ax)
    x = np.arange(len(sums))
    share = sums["volume"] / sums["volume"].max() / 5
    ax.bar(x, share, color="0.88", transform=ax.get_xaxis_transform(), label="Volume")
    for name, style in (("actual", "o"), ("expected", "-_")):
        ax.plot(
            x,
            sums[name] / sums["volume"],
            style,
            markersize=6 + 6 * (name != "actual"),
            label=name.capitalize(),
        )
    rates = sums[["actual", "expected"]].to_numpy() / sums[["volume"]].to_numpy()
    margin = np.ptp(rates) or 1.0
    ax.set_ylim(rates.min() - 0.35 * margin, rates.max() + 0.2 * margin)
    _name_ticks(ax, sums.index)
    ax.set(xlabel=xlabel, ylabel="Mean response")
    ax.legend(frameon=False, ncols=3, loc="upper center")
    return ax


def _name_ticks(ax: "Axes", labels: pd.Index) -> None:
    names = [text(x) for x in labels]
    slanted: dict[str, Any] = {
        "rotation": 60,
        "ha": "right",
        "rotation_mode": "anchor",
        "fontsize": 8,
    }
    ax.set_xticks(
        range(len(names)), names, **(slanted if sum(map(len, names)) + len(names) > 60 else {})
    )
