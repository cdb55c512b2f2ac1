"""Bangdiwala's agreement chart, and each rater's use of the categories."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.categorical._ratings import NAMED_WEIGHTS, Ratings
from agreemod.data._columns import Factor
from agreemod.data._errors import DataError, listing
from agreemod.data._types import Array
from agreemod.report._axes import (
    COLOURS,
    INK,
    LINES,
    MARKERS,
    get_axes,
    legend_above,
    literal,
    small_font,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PARTIAL = "#A9D3EE"
_MOST_IN_LEGEND = 12


def _table(ratings: Ratings, pair: Sequence[Any] | None) -> tuple[Array, list[str]]:
    """Return the table to draw, and the names of its rows' and columns' raters."""
    if pair is None and len(ratings.raters) != 2:
        return ratings.coincidences(), ["One rater (all pairs pooled)", "Another rater"]
    if ratings.anonymous:
        raise DataError("A table of counts does not say who gave which rating: leave pair= out.")
    pair = list(ratings.raters) if pair is None else pair
    if not pd.api.types.is_list_like(pair) or len(pair) != 2 or len(set(pair)) != 2:
        raise DataError(f"pair must be two of the raters {listing(ratings.raters)}, not {pair!r}.")
    raters = Factor("raters", ratings.rater, ratings.raters)
    table = ratings.table(*(raters.position(label, "rater") for label in pair))
    if not table.any():
        raise DataError(f"Raters {listing(pair)} have no subject in common.")
    return table, [wrapped(label) for label in pair]


def _ticks(totals: Array, labels: pd.Index) -> tuple[list[float], list[str]]:
    """Label the middle of each category, the commonest first, where there is room."""
    middles, labelled = np.cumsum(totals) - totals / 2, list[int]()
    for k in np.argsort(-totals, kind="stable")[: np.count_nonzero(totals)]:
        if all(abs(middles[k] - middles[j]) > 0.06 * totals.sum() for j in labelled):
            labelled.append(k)
    return [middles[k] for k in sorted(labelled)], [literal(labels[k]) for k in sorted(labelled)]


def _slant(ax: "Axes", labels: Sequence[str]) -> None:
    """Rotate the labels of the x axis if they would overlap."""
    if max(map(len, labels)) > 3 and sum(map(len, labels)) > 12:
        for text in ax.get_xticklabels():
            text.set(rotation=35, horizontalalignment="right", rotation_mode="anchor")


def agreement_chart(
    ratings: Ratings, ax: "Axes | None" = None, *, pair: Sequence[Any] | None = None
) -> "Axes":
    """Draw each category's totals as a box, and inside it a square of the agreements."""
    table, names = _table(ratings, pair)
    ax, scale, n = get_axes(ax, height=3.6), ratings.scale, table.sum()
    rows, columns = table.sum(1), table.sum(0)
    layers = [("Category's totals", len(table), "white"), ("Same category", 0, COLOURS[0])]
    if scale.weights in NAMED_WEIGHTS and len(table) > 2:
        layers.insert(1, ("Within one", 1, _PARTIAL))
    used = np.flatnonzero(rows + columns)
    for label, steps, colour in layers:
        boxes = []
        for k in used:
            near = slice(max(k - steps, 0), k + steps + 1)
            left = rows[:k].sum() + table[k, : near.start].sum()
            bottom = columns[:k].sum() + table[: near.start, k].sum()
            boxes.append((left, table[near, k].sum(), table[k, near].sum(), bottom))
        style: dict[str, Any] = {"color": colour, "edgecolor": INK, "linewidth": 0.6}
        ax.bar(*np.transpose(boxes), align="edge", label=label, **style)
    ax.plot([0, n], [0, n], "--", color=COLOURS[1], linewidth=1, label="No bias")
    ticks, labels = _ticks(rows, scale.categories)
    ax.set_xticks(ticks, labels)
    ax.set_yticks(*_ticks(columns, scale.categories))
    _slant(ax, labels)
    axis_limits = (-0.005 * n, 1.005 * n)
    ax.set(xlim=axis_limits, ylim=axis_limits, aspect="equal", xlabel=names[0], ylabel=names[1])
    ax.legend(
        fontsize=small_font(ax), frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1)
    )
    return ax


def margins_plot(ratings: Ratings, ax: "Axes | None" = None) -> "Axes":
    """Draw the share of each rater's ratings in each category."""
    ax, margins = get_axes(ax), ratings.observed_margins
    lines = []
    for g, shares in enumerate(100 * margins / margins.sum(1, keepdims=True)):
        style = MARKERS[g % len(MARKERS)] + LINES[g % len(LINES)]
        lines += ax.plot(shares, style, color=COLOURS[g % len(COLOURS)], lw=0.9, markersize=4)
    labels = [literal(label) for label in ratings.scale.categories]
    step = -(-len(labels) // 12)
    ax.set_xticks(range(0, len(labels), step), labels[::step])
    _slant(ax, labels[::step])
    ax.set(xlabel="Category", ylabel="Share of ratings (%)", ylim=(0, None))
    if len(lines) <= _MOST_IN_LEGEND:
        legend_above(ax, lines, list(ratings.raters))
    return ax
