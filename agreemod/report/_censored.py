"""Marks for the points of a plot that rest on a detection limit."""

from typing import TYPE_CHECKING

import numpy as np

from agreemod.data._types import Array
from agreemod.report._axes import INK, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def mark_censored(
    ax: "Axes", x: Array, y: Array, censored: Array, label: str = "Censored, at the limit"
) -> None:
    """Put a cross on the `censored` points, and add it to the legend. Call this last."""
    if not (shown := censored & np.isfinite(x + y)).any():
        return
    size = float(np.interp(len(x), [50, 500, 5000], [22, 12, 5]))
    crosses = ax.scatter(
        x[shown], y[shown], s=size, marker="x", color=INK, linewidths=0.7, label=label
    )
    handles, names = [], []
    if (legend := ax.get_legend()) is not None:
        handles = list(filter(None, legend.legend_handles))
        names = [text.get_text().replace("\n", " ").replace(r"\$", "$") for text in legend.texts]
    legend_above(ax, [*handles, crosses], [*names, label], width=56)
