"""Plots drawn from plain numbers: differences, a forest, a line, and equivalence limits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.data._errors import DataError, check_between, check_choice, check_count, show
from agreemod.data._types import Array
from agreemod.report._axes import (
    COLOURS,
    INK,
    LINES,
    axis_label,
    get_axes,
    is_annotated,
    legend_above,
    literal,
    mark_censored,
    scatter,
    small_font,
    wrapped,
    write_above,
)
from agreemod.report._format import number, percent, suited_digits, with_interval, with_minus

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def margin_limits(margin: Any, agreement: float = 0.0) -> tuple[float, float] | None:
    """Read the allowable range, from its two ends or from one size that holds in both directions.

    `agreement` is 0 for differences, and 1 for ratios.
    """
    if margin is None:
        return None
    if not pd.api.types.is_list_like(margin):
        name = "margin (a ratio, such as 1.2)" if agreement else "margin"
        size = check_between(name, margin, agreement, np.inf)
        return (1 / size, size) if agreement else (-size, size)
    ends = [check_between("Each end of margin", end, -np.inf, np.inf) for end in margin]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise DataError(
            f"margin must be one number, or a lower and a higher one, not {show(margin)}."
        )
    return ends[0], ends[1]


def draw_margin(ax: "Axes", span: Array, margin: tuple[float, float] | None) -> None:
    """Draw the two ends of an allowable range."""
    if margin is None:
        return
    low, high = (with_minus(f"{end:.4g}") for end in margin)
    size = f"±{high}" if margin[0] == -margin[1] else f"{low} to {high}"
    for end, label in zip(margin, (f"Margin {size}", None), strict=True):
        ax.plot(span, [end] * 2, LINES[3], color="0.35", linewidth=0.9, label=label)


@dataclass(frozen=True)
class DifferencePoints:
    """Differences, the magnitudes at which they stand, and the names of both axes."""

    x: Array
    y: Array
    xlabel: str
    ylabel: str
    # The height at which the methods agree.
    agreement: float = 0.0
    # The points of each subgroup, as masks by name.
    subgroups: Mapping[str, Array] = field(default_factory=dict)
    margin: tuple[float, float] | None = None
    # A mask of the points that rest on a detection limit.
    censored: Array | None = None

    @classmethod
    def of(
        cls,
        first: Array,
        second: Array,
        methods: Sequence[object],
        details: Sequence[str] = (),
        against: str = "mean",
    ) -> "DifferencePoints":
        """Set `second` minus `first` against their mean, or against `first`, the reference.

        `details`, such as what was measured, go in brackets on the x axis.
        """
        check_choice("against", against, ("mean", "reference"))
        x, name = first / 2 + second / 2, f"Mean of {methods[0]} and {methods[1]}"
        if against == "reference":
            x, name = first, str(methods[0])
        ylabel = axis_label(f"{methods[1]} minus {methods[0]}")
        return cls(x, second - first, axis_label(name, *details), ylabel)

    def marked(self, subgroups: Mapping[str, Array], margin: Any) -> "DifferencePoints":
        """Add the subgroups, and the user's allowable `margin` on the scale of the y axis."""
        return replace(self, subgroups=subgroups, margin=margin_limits(margin, self.agreement))

    @property
    def span(self) -> Array:
        """The ends of a line that passes every point."""
        low, high = self.x.min(), self.x.max()
        return np.array([low, high]) + 0.04 * (high - low or abs(low) or 1.0) * np.array([-1, 1])

    def draw(self, ax: "Axes | None") -> "Axes":
        """Draw the points, the line of agreement and any margin."""
        ax = get_axes(ax, height=3.2 + 0.07 * len(self.subgroups))
        for i, (name, mask) in enumerate(self.subgroups.items()):
            # The second colour is that of the limits, and a legend skips a leading underscore.
            series = scatter(ax, self.x[mask], self.y[mask], i + 1 if i else 0, len(self.x))
            series.set_label(f" {name}" if name.startswith("_") else name)
        if not self.subgroups:
            scatter(ax, self.x, self.y)
        draw_margin(ax, self.span, self.margin)
        ax.plot(self.span, [self.agreement] * 2, color="0.6", linewidth=0.6, zorder=0)
        ax.set(xlim=self.span, xlabel=self.xlabel, ylabel=self.ylabel)
        ax.locator_params(nbins=6)
        return ax


def write_values(
    ax: "Axes", heights: Sequence[float], colours: Sequence[str], digits: int | None
) -> None:
    """Write the heights of level lines at their right ends, in a margin that is kept clear."""
    if not is_annotated():
        return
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
    line_places = (values[order] - bottom) / (top - bottom) * height
    steps = 1.2 * size * np.arange(len(values))
    up, down = (
        np.maximum.accumulate(line_places - steps),
        np.minimum.accumulate((line_places - steps)[::-1]),
    )
    places = np.clip((up + down[::-1]) / 2, size / 2, height - size / 2 - steps[-1]) + steps
    for row, shift in zip(order, places - line_places, strict=True):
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
    share = min(5.5 * size / (ax.get_window_extent().height * 72 / ax.figure.dpi), 0.4)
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


def bland_altman_plot(
    points: DifferencePoints,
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
    heights = np.append(
        lines[np.isfinite(lines)],
        [points.y.min(), points.y.max(), points.agreement, *(points.margin or ())],
    )
    margin = 0.05 * (np.ptp(heights) or 1.0)
    ax.set_ylim(edges := (heights.min() - margin, heights.max() + margin))
    colours, names = (INK, COLOURS[1], COLOURS[1]), [centre, "Limits of agreement", None]
    for row, (estimate, *band) in enumerate(lines):
        colour, level = colours[row], f"{percent(1 - alpha)} CI" if row == 2 else None
        ax.plot(x, estimate, LINES[row > 0], color=colour, linewidth=1, label=names[row])
        low, high = np.clip(band, *edges)
        ax.fill_between(x, low, high, color=colour, alpha=0.13, linewidth=0, zorder=0, label=level)
    if along is None:
        write_values(ax, lines[:, 0, 0].tolist(), colours, digits)
    elif equations and is_annotated():
        _write_equations(ax, equations, centre)
    legend_above(ax)
    if points.censored is not None:
        mark_censored(ax, points.x, points.y, points.censored)
    return ax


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
        with_minus(with_interval(estimate, lower, upper, digits)).replace(" (", "\n(")
        for estimate, lower, upper in rows
    ]
    ax = get_axes(ax, height=0.8 + row_height(labels, texts) * len(names))
    all_limits = rows if robust is None else np.hstack([rows, robust])
    finite = all_limits[np.isfinite(all_limits)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    margin = (0.25 if np.isinf(rows).any() else 0.08) * (high - low or abs(high) or 1.0)
    edges = low - margin, high + margin
    clipped, places = np.clip(rows, *edges), np.arange(len(rows))
    ax.hlines(places, clipped[:, 1], clipped[:, 2], color=COLOURS[0], linewidth=1.8)
    ax.plot(np.where(np.isinf(rows[:, 0]), np.nan, rows[:, 0]), places, "s", color=INK, ms=4)
    for place, column in np.argwhere(np.isinf(rows)):
        arrow = ">" if rows[place, column] > 0 else "<"
        ax.plot(clipped[place, column], place, arrow, color=COLOURS[0], ms=4, clip_on=False)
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


def shared_span(x: Array, y: Array) -> tuple[float, float]:
    """Return one range that holds both axes' points, with a margin."""
    low, high = min(np.min(x), np.min(y)), max(np.max(x), np.max(y))
    margin = 0.05 * (high - low or abs(high) or 1.0)
    return low - margin, high + margin


def line_plot(
    x: Array,
    y: Array,
    line: tuple[float, float],
    methods: Sequence[object],
    quantity: str,
    band: tuple[Array, Array, Array, str] | None,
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
        ax.fill_between(
            band[0],
            lower,
            upper,
            label=band[3],
            color=COLOURS[1],
            alpha=0.18,
            linewidth=0,
            zorder=0,
        )
    ax.plot(ends, ends, color=INK, linewidth=0.8, linestyle="--", label="Identity")
    sign, start = "−" if slope < 0 else "+", with_minus(number(intercept, digits))
    equation = f"y = {start} {sign} {number(abs(slope), digits)} x"
    write_above(ax, equation)
    xlabel, ylabel = (axis_label(method, quantity) for method in methods)
    ax.set(xlim=ends, ylim=ends, xlabel=xlabel, ylabel=ylabel)
    legend_above(ax)
    return ax


def bias_plot(
    levels: Array,
    line: Array,
    level_name: str,
    points: DifferencePoints,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot a line's bias against the level, over the differences.

    `line` has rows for the estimate and its two limits, which `level_name` names.
    """
    ax = points.draw(ax)
    heights = np.append(line[np.isfinite(line)], [*points.y, 0.0, *(points.margin or ())])
    padding = 0.05 * (np.ptp(heights) or 1.0)
    ax.set_ylim(edges := (heights.min() - padding, heights.max() + padding))
    ax.plot(levels, line[0], color=COLOURS[1], linewidth=1.4, label="Bias")
    lower, upper = np.clip(line[1:], *edges)
    ax.fill_between(
        levels, lower, upper, color=COLOURS[1], alpha=0.18, linewidth=0, zorder=0, label=level_name
    )
    legend_above(ax)
    return ax


def equivalence_plot(table: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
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


def _draw_hypothesis(ax: "Axes", row: int, values: Array) -> None:
    """Draw one row of `equivalence_plot`, from the five figures of its columns."""
    finite = values[np.isfinite(values)]
    span = np.ptp(finite)
    places = 0.12 + 0.76 * (values - finite.min()) / span if span else values - finite[0] + 0.5
    estimate, lower, upper, low, high = np.clip(places, 0.02, 0.98)
    inside = values[1] >= values[3] and values[2] <= values[4]
    colour = COLOURS[0 if inside else 1]
    ax.fill_between([low, high], row - 0.16, row + 0.16, color="#E3E3E3", linewidth=0)
    ax.plot([lower, upper], [row, row], color=colour, linewidth=1.6)
    for place, value, arrow in ((lower, values[1], "<"), (upper, values[2], ">")):
        ax.plot(place, row, color=colour, marker=arrow if np.isinf(value) else "|", markersize=5)
    # A hollow marker tells a failed hypothesis in greyscale.
    ax.plot(
        estimate,
        row,
        "o",
        color=colour,
        markerfacecolor=colour if inside else "white",
        markersize=5,
    )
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
    finite_ends = [number(value) for value in values[1:3] if np.isfinite(value)]
    prefix = "" if len(finite_ends) != 1 else "≥ " if np.isfinite(values[1]) else "≤ "
    anchor = np.mean(
        [p for p, v in zip((lower, upper), values[1:3], strict=True) if np.isfinite(v)] or 0.5
    )
    text = prefix + " to ".join(with_minus(end) for end in dict.fromkeys(finite_ends))
    ax.text(
        np.clip(anchor, 0.2, 0.8),
        row - 0.19,
        text,
        ha="center",
        va="bottom",
        fontsize=small_font(ax),
        color=colour,
    )
