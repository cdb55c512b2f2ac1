"""A forest plot, from plain numbers."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from agreemod.data._types import Array
from agreemod.report._axes import COLOURS, INK, get_axes, small_font, wrapped
from agreemod.report._format import with_interval, with_minus

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def row_height(labels: Sequence[str], texts: Sequence[str] = ()) -> float:
    """Return the inches that each row of a forest needs."""
    lines = [*(wrapped(label, 16) for label in labels), *texts]
    return 0.08 + 0.13 * max(2, *(text.count("\n") + 1 for text in lines))


def forest(
    labels: Sequence[str],
    rows: Array,
    xlabel: str,
    ylabel: str,
    digits: int,
    ax: "Axes | None",
    *,
    texts: Sequence[str] = (),
    robust: Array | None = None,
) -> "Axes":
    """Draw rows of (estimate, lower, upper) from the top down. An arrow marks an open limit.

    `texts` replace the figures beside the rows, and `robust` limits are drawn as thin lines.
    """
    names = [wrapped(label, 16) for label in labels]
    texts = texts or [
        with_minus(with_interval(a, b, c, digits)).replace(" (", "\n(") for a, b, c in rows
    ]
    ax = get_axes(ax, height=0.8 + row_height(labels, texts) * len(names))
    every = rows if robust is None else np.hstack([rows, robust])
    finite = every[np.isfinite(every)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    margin = (0.25 if np.isinf(rows).any() else 0.08) * (high - low or abs(high) or 1.0)
    edges = low - margin, high + margin
    shown, places = np.clip(rows, *edges), np.arange(len(rows))
    ax.hlines(places, shown[:, 1], shown[:, 2], color=COLOURS[0], linewidth=1.8)
    ax.plot(np.where(np.isinf(rows[:, 0]), np.nan, rows[:, 0]), places, "s", color=INK, ms=4)
    for place, column in np.argwhere(np.isinf(rows)):
        arrow = ">" if rows[place, column] > 0 else "<"
        ax.plot(shown[place, column], place, arrow, color=COLOURS[0], ms=4, clip_on=False)
    if robust is not None:
        ax.hlines(places, *np.clip(robust, *edges).T, color=COLOURS[1], linewidth=0.7, zorder=1.9)
    for place, text in enumerate(texts):
        ax.annotate(
            text,
            (1, place),
            xycoords=("axes fraction", "data"),
            xytext=(5, 0),
            textcoords="offset points",
            va="center",
            fontsize=small_font(ax),
        )
    ax.set_yticks(places, names)
    ax.set(xlim=edges, ylim=(len(rows) - 0.5, -0.5), xlabel=wrapped(xlabel, 30), ylabel=ylabel)
    ax.locator_params(axis="x", nbins=4)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax
