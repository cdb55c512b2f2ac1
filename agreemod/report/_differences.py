"""Bland and Altman's plot, drawn from plain numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from agreemod.data._errors import check_choice, check_count
from agreemod.data._types import Array
from agreemod.report._axes import (
    COLOURS,
    INK,
    LINES,
    axis_label,
    get_axes,
    legend_above,
    scatter,
    small_font,
)
from agreemod.report._format import number, percent, suited_digits, with_minus

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Points:
    """Differences, the magnitudes at which they stand, and the names of both axes."""

    x: Array
    y: Array
    xlabel: str
    ylabel: str
    # The height at which the methods agree.
    agreement: float = 0.0

    @classmethod
    def of(
        cls,
        first: Array,
        second: Array,
        methods: Sequence[Any],
        details: Sequence[str] = (),
        against: str = "mean",
    ) -> "Points":
        """Set `second` minus `first` against their mean, or against `first`, the reference.

        `details`, such as what was measured, go in brackets on the x axis.
        """
        check_choice("against", against, ("mean", "reference"))
        x, name = first / 2 + second / 2, f"Mean of {methods[0]} and {methods[1]}"
        if against == "reference":
            x, name = first, methods[0]
        ylabel = axis_label(f"{methods[1]} minus {methods[0]}")
        return cls(x, second - first, axis_label(name, *details), ylabel)

    @property
    def span(self) -> Array:
        """The ends of a line that passes every point."""
        low, high = self.x.min(), self.x.max()
        return np.array([low, high]) + 0.04 * (high - low or abs(low) or 1.0) * np.array([-1, 1])

    def draw(self, ax: "Axes | None") -> "Axes":
        """Draw the points and the line of agreement."""
        ax = get_axes(ax, height=3.2)
        scatter(ax, self.x, self.y)
        ax.plot(self.span, [self.agreement] * 2, color="0.6", linewidth=0.6, zorder=0)
        ax.set(xlim=self.span, xlabel=self.xlabel, ylabel=self.ylabel)
        ax.locator_params(nbins=6)
        return ax


def write_values(
    ax: "Axes", heights: Sequence[float], colours: Sequence[str], digits: int | None
) -> None:
    """Write the heights of level lines at their right ends, in a margin that is kept clear."""
    values = np.array(heights, dtype=float)
    digits = suited_digits(np.ptp(values) / 10) if digits is None else digits
    texts = [with_minus(number(value, check_count("digits", digits, 0))) for value in values]
    size, box = small_font(ax), ax.get_window_extent()
    width, height = np.array([box.width, box.height]) * 72 / ax.figure.dpi
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    share = min((0.7 * max(map(len, texts)) + 0.5) * size / width, 0.4)
    ax.set_xlim(left, left + (right - left) / (1 - share))
    # Lines that nearly meet push their values apart, about their common middle.
    order = np.argsort(values)
    wanted = (values[order] - bottom) / (top - bottom) * height
    steps = 1.2 * size * np.arange(len(values))
    up, down = np.maximum.accumulate(wanted - steps), np.minimum.accumulate((wanted - steps)[::-1])
    places = np.clip((up + down[::-1]) / 2, size / 2, height - size / 2 - steps[-1]) + steps
    for row, shift in zip(order, places - wanted, strict=True):
        ax.annotate(
            texts[row],
            (right, values[row]),
            (2, shift),
            textcoords="offset points",
            va="center_baseline",
            fontsize=size,
            color=colours[row],
        )


def _write_equations(ax: "Axes", equations: Sequence[str], centre: str) -> None:
    """Write the three lines' equations, top to bottom, in a space that is kept clear."""
    size, (bottom, top) = small_font(ax), ax.get_ylim()
    share = min(4 * size / (ax.get_window_extent().height * 72 / ax.figure.dpi), 0.4)
    ax.set_ylim(bottom, bottom + (top - bottom) / (1 - share))
    rows = (("Upper limit", 2, COLOURS[1]), (centre, 0, INK), ("Lower limit", 1, COLOURS[1]))
    for place, (name, row, colour) in enumerate(rows):
        ax.annotate(
            f"{name} = {equations[row]}",
            (0, 1),
            (4, -2 - 1.25 * size * place),
            xycoords="axes fraction",
            textcoords="offset points",
            va="top",
            fontsize=size,
            color=colour,
        )


def limits_plot(
    points: Points,
    lines: Array,
    alpha: float,
    ax: "Axes | None" = None,
    *,
    digits: int | None = None,
    centre: str = "Bias",
    along: Array | None = None,
    equations: Sequence[str] = (),
) -> "Axes":
    """Plot differences with the bias and the limits of agreement, their values and intervals.

    `lines` has a row for the bias, the lower limit and the upper limit: its estimate, then its
    interval. Lines that are not level have a further axis, for the magnitudes `along`, and
    their `equations` go above them. An infinite interval is shaded to the edge of the plot.
    """
    ax = points.draw(ax)
    x = points.span if along is None else along
    lines = np.repeat(lines[..., None], 2, axis=2) if along is None else lines
    shown = np.append(lines[np.isfinite(lines)], [points.y.min(), points.y.max(), points.agreement])
    reach = 0.05 * (np.ptp(shown) or 1.0)
    ax.set_ylim(edges := (shown.min() - reach, shown.max() + reach))
    colours, names = (INK, COLOURS[1], COLOURS[1]), [centre, "Limits of agreement", None]
    for row, (estimate, *band) in enumerate(lines):
        colour, level = colours[row], f"{percent(1 - alpha)} CI" if row == 2 else None
        ax.plot(x, estimate, LINES[row > 0], color=colour, linewidth=1, label=names[row])
        low, high = np.clip(band, *edges)
        ax.fill_between(x, low, high, color=colour, alpha=0.13, linewidth=0, zorder=0, label=level)
    if along is None:
        write_values(ax, lines[:, 0, 0].tolist(), colours, digits)
    elif equations:
        _write_equations(ax, equations, centre)
    legend_above(ax)
    return ax
