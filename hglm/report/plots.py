"""Shared pieces of the plots. matplotlib is imported on first use."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hglm.errors import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    size, alpha = np.clip(3000 / n, 3, 22), np.clip(30 / np.sqrt(n), 0.12, 0.85)
    ax.scatter(x, y, s=size, alpha=alpha, linewidths=0, rasterized=n > 2000, **style)
