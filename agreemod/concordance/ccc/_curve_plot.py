"""The plot of an index along a column."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from agreemod.data._types import Array
from agreemod.report._axes import COLOURS, LINES, axis_label, get_axes, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def curve_plot(table: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Draw the estimates with their pointwise limits and their simultaneous band."""
    ax, colour, level = get_axes(ax, height=3.1), COLOURS[0], table.attrs["level"]
    ordered = table.index.dtype.kind in "iufM"
    table = table.sort_index() if ordered else table
    x = table.index.to_numpy() if ordered else np.arange(len(table))
    estimate = table["estimate"].to_numpy()

    def ends(*columns: str) -> tuple[Array, Array]:
        # A one-sided bound is shaded from the estimate.
        lower, upper = (np.where(np.isfinite(table[c]), table[c], estimate) for c in columns)
        return lower, upper

    pointwise, band = ends("lower", "upper"), ends("band_lower", "band_upper")
    names = (f"Pointwise {level}", "Simultaneous")
    if ordered and len(table) > 1:
        ax.plot(x, estimate, color=colour, linewidth=1.4, label="Estimate")
        ax.fill_between(x, *pointwise, color=colour, alpha=0.2, linewidth=0, label=names[0])
        for i, end in enumerate(end for end in band if (end != estimate).any()):
            ax.plot(x, end, LINES[1], color=colour, linewidth=0.8, label=None if i else names[1])
        ax.margins(x=0)
    else:
        ax.plot(x, estimate, "o", color=colour, markersize=4, label="Estimate")
        ax.vlines(x, *pointwise, color=colour, alpha=0.3, linewidth=5, label=names[0])
        ax.vlines(x, *band, color=colour, linewidth=0.8, label=names[1])
        ax.set_xticks(x, [literal(label) for label in table.index])
        ax.margins(x=0.5 / len(table))
    if "robust_lower" in table:
        robust = table[["robust_lower", "robust_upper"]].to_numpy().T
        for i, end in enumerate(robust):
            style = LINES[2] if np.isfinite(robust).any(0).all() and ordered else "_"
            ax.plot(x, end, style, color=COLOURS[1], linewidth=1, label=None if i else "Robust")
    label = axis_label(table.attrs["labels"]["estimate"], units=table.attrs["units"])
    ax.set(xlabel=literal(table.index.name), ylabel=label)
    legend_above(ax)
    return ax
