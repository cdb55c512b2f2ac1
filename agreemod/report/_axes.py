"""What every plot shares: the axes and their labels, the points and the legend."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from agreemod.data._errors import DataError, require
from agreemod.data._types import Array
from agreemod.report._document import one_line

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection

# Okabe and Ito's palette. Pair each colour with its marker or line style, for greyscale.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = ("o", "s", "^", "D", "v", "P")
LINES = ("-", "--", ":", "-.")
INK = "#222222"
COLUMN_WIDTH = 3.5  # inches: one column of a journal

# The units of the readings in the plot that is being drawn.
_UNITS = ContextVar("units", default="")
# Whether figures and remarks are written on it.
_ANNOTATED = ContextVar("annotated", default=True)
_HEADING = "heading"


def get_axes(ax: "Axes | None", height: float = 3.0) -> "Axes":
    """Return the caller's axes, or new ones a journal's column wide."""
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", "plot")
    _, new_axes = pyplot.subplots(figsize=(COLUMN_WIDTH, height), layout="constrained")
    new_axes.spines[["top", "right"]].set_visible(False)
    new_axes.tick_params(labelsize=8)
    for text in (new_axes.xaxis.label, new_axes.yaxis.label):
        text.set_size(9)
    return new_axes


def stacked_axes(ax: "Axes | None", heights: Sequence[float]) -> list["Axes"]:
    """Return axes one above the other, in the caller's place or in a new figure."""
    top = get_axes(ax, sum(heights) + 0.2 + 0.55 * len(heights))
    if len(heights) == 1:
        return [top]
    if (place := top.get_subplotspec()) is None:
        raise DataError("These quantities need an axis each: pass a subplot as ax, or no ax.")
    # A subfigure's `figure` is the whole figure, and so is a figure's own.
    managed = top.figure.figure.get_layout_engine() is not None
    grid = place.subgridspec(
        len(heights), 1, height_ratios=heights, hspace=None if managed else 0.9
    )
    top.set_subplotspec(grid[0])
    others = [top.figure.add_subplot(grid[i]) for i in range(1, len(heights))]
    for other in others:
        for side, spine in top.spines.items():
            other.spines[side].set_visible(spine.get_visible())
        other.tick_params(labelsize=top.xaxis.get_major_ticks()[0].label1.get_fontsize())
        for text in (other.xaxis.label, other.yaxis.label):
            text.set_fontsize(top.xaxis.label.get_fontsize())
    return [top, *others]


def small_font(ax: "Axes") -> float:
    """Return the size for a legend or an annotation, in proportion to the axis labels."""
    return float(ax.xaxis.label.get_fontsize()) * 7 / 9


@contextmanager
def measured_in(units: object) -> Iterator[None]:
    """Have `axis_label` name these units, while a plot is drawn."""
    token = _UNITS.set("" if units is None else str(units))
    try:
        yield
    finally:
        _UNITS.reset(token)


@contextmanager
def annotated(notes: bool) -> Iterator[None]:
    """Turn the figures and remarks on a plot on or off, while it is drawn."""
    token = _ANNOTATED.set(notes)
    try:
        yield
    finally:
        _ANNOTATED.reset(token)


def is_annotated() -> bool:
    """Tell whether figures and remarks are to be written on the plot that is being drawn."""
    return _ANNOTATED.get()


def write_above(ax: "Axes", text: str) -> None:
    """Write a plot's index or equation over the axes, where no point or line can reach it."""
    if text and is_annotated():
        size = small_font(ax)
        ax.text(
            0.5,
            1.02,
            text,
            transform=ax.transAxes,
            ha="center",
            va="bottom",
            size=size,
            gid=_HEADING,
        )


def _heading_height(ax: "Axes") -> float:
    """Return the points that `write_above` has taken."""
    headings = (text for text in ax.texts if text.get_gid() == _HEADING)
    return sum(1.25 * small_font(ax) * (text.get_text().count("\n") + 1) + 3 for text in headings)


def title_above(ax: "Axes", title: object) -> None:
    """Set a title over the axes, and over any heading and legend that stand there."""
    legend, pad = ax.get_legend(), 6.0 + _heading_height(ax)
    if legend is not None and (box := legend.get_window_extent()).y1 > ax.bbox.y1:
        pad += 72 * box.height / ax.figure.dpi
    ax.set_title(literal(title), fontsize=ax.xaxis.label.get_fontsize(), pad=pad)


def literal(label: object) -> str:
    """Keep matplotlib from reading a user's label as mathematics, or breaking an SVG with it."""
    return "\n".join(map(one_line, str(label).split("\n"))).replace("$", r"\$")


def wrapped(label: object, width: int = 40) -> str:
    """Write a label literally, on as many lines as it needs."""
    return literal(textwrap.fill(one_line(label), width))


def axis_label(name: object, *details: str, units: int = 1) -> str:
    """Write "name (detail, mmHg)", for an axis in that power of the readings' units."""
    unit = _UNITS.get() if units else ""
    if unit and units == 2:
        unit = f"{unit}²" if unit.isalpha() else f"({unit})²"
    aside = ", ".join(filter(None, [*details, unit]))
    return wrapped(f"{name} ({aside})" if aside else name)


def scatter(
    ax: "Axes", x: ArrayLike, y: ArrayLike, series: int = 0, crowd: int | None = None
) -> "PathCollection":
    """Draw open markers, smaller and fainter the more of them the plot holds.

    `series` picks the colour and marker. `crowd` is the number of points in all the series.
    """
    n = np.size(x) if crowd is None else crowd
    return ax.scatter(
        x,
        y,
        s=float(np.interp(n, [50, 500, 5000], [18, 9, 3])),
        alpha=np.interp(n, [50, 500, 5000], [1, 0.7, 0.35]),
        # The markers shift on each round of the colours, so that the pairs stay distinct.
        marker=MARKERS[(series + series // len(COLOURS)) % len(MARKERS)],
        facecolors="none",
        edgecolors=COLOURS[series % len(COLOURS)],
        linewidths=0.8,
        rasterized=n > 5000,
    )


def legend_above(
    ax: "Axes",
    handles: Sequence["Artist"] | None = None,
    names: Sequence[object] | None = None,
    *,
    width: int = 22,
) -> None:
    """Put a legend over the axes, in as many columns as fit: of `handles`, or of all labelled."""
    from matplotlib.collections import PathCollection
    from matplotlib.transforms import ScaledTranslation

    if handles is None or names is None:
        handles, names = ax.get_legend_handles_labels()
    texts = [wrapped(name, width) for name in names]
    # The most columns whose widest entries, each with its marker, fit in a journal's column.
    columns = max(
        n
        for n in range(1, min(len(texts), 4) + 1)
        if n == 1 or sum(max(map(len, part)) + 6 for part in np.array_split(texts, n)) <= 50
    )
    lift = ScaledTranslation(0, _heading_height(ax) / 72, ax.figure.dpi_scale_trans)
    legend = ax.legend(
        handles,
        ["series"] * len(texts),
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
        bbox_transform=ax.transAxes + lift,
        ncols=columns,
        fontsize=small_font(ax),
        frameon=False,
        handlelength=1.8,
        handletextpad=0.4,
        columnspacing=0.9,
    )
    # A legend skips labels that start with an underscore, so they are set afterwards.
    for text, handle, name in zip(legend.texts, legend.legend_handles, texts, strict=True):
        text.set_text(name)
        if isinstance(handle, PathCollection):
            handle.set(alpha=1, sizes=[20])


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
