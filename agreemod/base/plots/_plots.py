"""Plots that several models offer."""

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from agreemod.base._fit import AnyFit
from agreemod.base._habits import check_options
from agreemod.base._pairwise import pair_rows
from agreemod.base._rows import Quantity, Request
from agreemod.base.plots._concordance_plot import concordance_plot as concordance_plot
from agreemod.base.plots._forests import MOST_LINES, Line, forest_of
from agreemod.data._errors import DataError
from agreemod.report._axes import (
    INK,
    get_axes,
    literal,
    measured_in,
    scatter,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FINISHING = ("units", "xlabel", "ylabel", "title")
# What a plot that takes ``**options`` may pass on to an interval.
_PASSED_ON = ("alpha", "inference", "alternative", "n_resamples", "rng", "n_jobs", "progress")


def draw(
    kind: str, function: Callable[..., "Axes"], ax: "Axes | None", options: Mapping[str, Any]
) -> "Axes":
    """Draw a plot with its own options, and the units, labels and title that all plots take."""
    parameters = inspect.signature(function).parameters.values()
    known = [p.name for p in parameters if p.name != "ax" and p.kind != p.VAR_KEYWORD]
    known += _PASSED_ON * any(p.kind == p.VAR_KEYWORD for p in parameters)
    check_options(f"The {kind} plot", options, dict.fromkeys([*known, *_FINISHING]))
    with measured_in(options.get("units")):
        ax = function(ax=ax, **{k: v for k, v in options.items() if k in known})
    for name, text in (("xlabel", ax.xaxis.label), ("ylabel", ax.yaxis.label)):
        if options.get(name) is not None:
            text.set_text(literal(options[name]))
    if options.get("title") is not None:
        legend, pad = ax.get_legend(), 6.0
        if legend is not None and (box := legend.get_window_extent()).y1 > ax.bbox.y1:
            pad += 72 * box.height / ax.figure.dpi
        ax.set_title(literal(options["title"]), fontsize=ax.xaxis.label.get_fontsize(), pad=pad)
    return ax


def residual_plot(
    fitted: Any, residuals: Any, ax: "Axes | None" = None, *, label: str = "Residual"
) -> "Axes":
    """Plot residuals against fitted values, with a line at zero."""
    ax = get_axes(ax)
    scatter(ax, np.asarray(fitted, float), np.asarray(residuals, float))
    ax.axhline(0, color=INK, linewidth=0.8)
    ax.set(xlabel="Fitted value", ylabel=wrapped(label))
    return ax


def qq_plot(values: Any, label: str, ax: "Axes | None" = None) -> "Axes":
    """Plot sorted values against normal quantiles, with the line through the quartiles."""
    ordered = np.sort(np.asarray(values, float), axis=None)
    ordered = ordered[np.isfinite(ordered)]
    n = len(ordered)
    if n == 0:
        raise DataError(f"There are no values to plot for {label!r}.")
    ax = get_axes(ax)
    # Blom's plotting positions.
    quantiles = special.ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25))
    scatter(ax, quantiles, ordered)
    lower, upper = np.quantile(ordered, [0.25, 0.75])
    slope = (upper - lower) / (2 * special.ndtri(0.75))
    ends = quantiles[[0, -1]]
    ax.plot(ends, (lower + upper) / 2 + slope * ends, color=INK, linewidth=0.8)
    ax.set(xlabel="Normal quantile", ylabel=wrapped(label))
    return ax


def forest_plot(
    res: AnyFit,
    ax: "Axes | None" = None,
    *,
    key: Quantity | None = None,
    digits: int | None = None,
    units: str | None = None,
    alpha: float = 0.05,
    inference: str | None = None,
    **options: Any,
) -> "Axes":
    """Plot one quantity, by default the headline, of each pair of methods fitted alone."""
    if (n := len(res._pairs())) > MOST_LINES:
        raise DataError(f"{n:,} pairs of methods are too many for one plot: use pairwise().")
    rows = pair_rows(res, key, Request(alpha, inference, options))
    lines = [Line(f"{b} vs {a}", row, units=units or "") for (a, b), row in rows.items()]
    return forest_of(lines, digits, ax)
