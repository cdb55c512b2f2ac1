"""The plots that the structural family shares, drawn from plain numbers."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.report._axes import (
    COLOURS,
    INK,
    axis_label,
    get_axes,
    legend_above,
    literal,
    scatter,
    small_font,
)
from agreemod.report._format import number, with_minus

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def shared_span(x: Any, y: Any) -> tuple[float, float]:
    """Return one range that holds both axes' points, with a margin."""
    low, high = min(np.min(x), np.min(y)), max(np.max(x), np.max(y))
    margin = 0.05 * (high - low or abs(high) or 1.0)
    return low - margin, high + margin


def line_plot(
    x: Any,
    y: Any,
    line: tuple[float, float],
    methods: Sequence[Any],
    quantity: str,
    band: tuple[Any, Any, Any, str] | None,
    digits: int,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the points, the fitted line with its equation, and identity, on equal scales.

    `band` is some levels, the lower and upper limits of the line there, and their name.
    """
    ax, ends, (intercept, slope) = get_axes(ax, 3.4), np.array(shared_span(x, y)), line
    scatter(ax, x, y)
    ax.plot(ends, intercept + slope * ends, color=COLOURS[1], linewidth=1.4, label="Fitted line")
    if band is not None:
        # An unbounded band fills the plot.
        lower, upper = np.clip(band[1:3], *(ends + 100 * np.diff(ends) * [-1, 1]))
        shade: Any = {"color": COLOURS[1], "alpha": 0.18, "linewidth": 0, "zorder": 0}
        ax.fill_between(band[0], lower, upper, label=band[3], **shade)
    ax.plot(ends, ends, color=INK, linewidth=0.8, linestyle="--", label="Identity")
    sign, start = "−" if slope < 0 else "+", with_minus(number(intercept, digits))
    equation = f"y = {start} {sign} {number(abs(slope), digits)} x"
    # The corner that the points leave free: they rise to the right, above or below identity.
    above = slope > 0 and np.median(y) > np.median(x)
    corner = (0.97, 0.97) if slope < 0 else (0.97, 0.03) if above else (0.03, 0.97)
    place: Any = {"ha": "right" if corner[0] > 0.5 else "left", "va": "bottom" if above else "top"}
    ax.text(*corner, equation, transform=ax.transAxes, fontsize=small_font(ax), color=INK, **place)
    xlabel, ylabel = (axis_label(method, quantity) for method in methods)
    ax.set(xlim=ends, ylim=ends, xlabel=xlabel, ylabel=ylabel)
    legend_above(ax)
    return ax


def limits_plot(table: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Plot each hypothesis's interval against its limits.

    `table` is indexed by the hypotheses' labels, with the columns estimate, lower, upper,
    lower_limit and upper_limit, infinite where one-sided. The rows have different units, so
    each has a scale of its own, and its numbers are written on it.
    """
    ax = get_axes(ax, 0.5 + 0.7 * len(table))
    columns = ["estimate", "lower", "upper", "lower_limit", "upper_limit"]
    for row, values in enumerate(table[columns].to_numpy(dtype=float)):
        _draw_hypothesis(ax, row, values)
    ax.set_yticks(range(len(table)), [literal(label) for label in table.index])
    ax.set(xlim=(0, 1), ylim=(len(table) - 0.45, -0.55), xticks=[])
    ax.set_xlabel("Interval and acceptable range (shaded)")
    ax.tick_params(axis="y", length=0)
    ax.spines[:].set_visible(False)
    return ax


def _draw_hypothesis(ax: "Axes", row: int, values: Any) -> None:
    finite = values[np.isfinite(values)]
    span = np.ptp(finite)
    places = 0.12 + 0.76 * (values - finite.min()) / span if span else values - finite[0] + 0.5
    at, lower, upper, low, high = np.clip(places, 0.02, 0.98)
    inside = values[1] >= values[3] and values[2] <= values[4]
    colour = COLOURS[0 if inside else 1]
    ax.fill_between([low, high], row - 0.16, row + 0.16, color="#E3E3E3", linewidth=0)
    ax.plot([lower, upper], [row, row], color=colour, linewidth=1.6)
    for place, value, arrow in ((lower, values[1], "<"), (upper, values[2], ">")):
        ax.plot(place, row, color=colour, marker=arrow if np.isinf(value) else "|", markersize=5)
    # A hollow marker tells a failed hypothesis in greyscale.
    ax.plot(at, row, "o", color=colour, markerfacecolor=colour if inside else "white", markersize=5)
    for place, limit in ((low, values[3]), (high, values[4])):
        if np.isfinite(limit):
            ax.plot([place, place], [row - 0.16, row + 0.16], color=INK, linewidth=0.8)
            ax.text(
                place,
                row + 0.2,
                with_minus(f"{limit:.4g}"),
                ha="center",
                va="top",
                fontsize=small_font(ax),
                color=INK,
            )
    shown = [number(value) for value in values[1:3] if np.isfinite(value)]
    prefix = "" if len(shown) != 1 else "≥ " if np.isfinite(values[1]) else "≤ "
    anchor = np.mean(
        [p for p, v in zip((lower, upper), values[1:3], strict=True) if np.isfinite(v)] or 0.5
    )
    text = prefix + " to ".join(with_minus(each) for each in dict.fromkeys(shown))
    ax.text(
        np.clip(anchor, 0.2, 0.8),
        row - 0.19,
        text,
        ha="center",
        va="bottom",
        fontsize=small_font(ax),
        color=colour,
    )
