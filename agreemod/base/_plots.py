"""Plots that several models offer."""

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from agreemod.base._habits import check_options
from agreemod.data._errors import DataError, check_count
from agreemod.inference._intervals import sidedness
from agreemod.report._axes import (
    INK,
    axis_label,
    get_axes,
    legend_above,
    literal,
    measured_in,
    scatter,
    wrapped,
)
from agreemod.report._forest import forest
from agreemod.report._format import confidence

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Past these, a legend or a forest can no longer be read.
_MOST_SERIES, _MOST_PAIRS = 12, 120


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
        ax = function(ax=ax, **{k: v for k, v in options.items() if k not in _FINISHING})
    for name, text in (("xlabel", ax.xaxis.label), ("ylabel", ax.yaxis.label)):
        if options.get(name) is not None:
            text.set_text(literal(options[name]))
    if options.get("title") is not None:
        ax.set_title(literal(options["title"]), fontsize=ax.xaxis.label.get_fontsize())
    return ax


def concordance_plot(res: Any, ax: "Axes | None" = None, *, reference: Any = None) -> "Axes":
    """Plot each subject's mean by the other methods against one, with the identity line.

    The method on the x axis is `reference`, or else the model's own, or else the first.
    """
    data = res.model._data
    labels, means = list(data.method.labels), data.cell_means()
    if len(labels) < 2:
        raise DataError("A concordance plot needs two methods, and this model has one.")
    if reference is None:
        own: Any = getattr(res.model, "reference", None)
        reference = own if np.ndim(own) == 0 and own in labels else labels[0]
    first = data.method.position(reference)
    others = [j for j in range(len(labels)) if j != first]
    named = 1 < len(others) <= _MOST_SERIES
    ax, points = get_axes(ax, height=3.4 + 0.09 * named * len(others)), []
    for series, columns in enumerate([[j] for j in others] if named else [others]):
        x, y = np.tile(means[:, first], len(columns)), means[:, columns].T.ravel()
        both = np.isfinite(x + y)
        points.append(scatter(ax, x[both], y[both], series, np.isfinite(means[:, others]).sum()))
    low, high = np.nanmin(means), np.nanmax(means)
    margin = 0.05 * (high - low or abs(high) or 1.0)
    span = (low - margin, high + margin)
    ax.plot(span, span, color=INK, linewidth=0.8, label="Identity")
    what = (data.quantity, "subject means" * bool(data.counts.max() > 1))
    other = labels[others[0]] if len(others) == 1 else "Other methods"
    ax.set(xlim=span, ylim=span, aspect="equal")
    ax.set(xlabel=axis_label(labels[first], *what), ylabel=axis_label(other, *what))
    ax.locator_params(nbins=6)
    if named:
        legend_above(ax, points, [labels[j] for j in others])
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


def forest_plot(res: Any, ax: "Axes | None" = None, *, digits: int = 3, **options: Any) -> "Axes":
    """Plot the headline index of each pair of methods; `options` are those of ``pairwise``."""
    digits = check_count("digits", digits, 0)
    if (n := len(res._pairs())) > _MOST_PAIRS:
        raise DataError(f"{n:,} pairs of methods are too many for one plot: use pairwise().")
    table = res.pairwise(**options)
    one_sided = sidedness(options.get("alternative", "two-sided")) != "two-sided"
    level = confidence(options.get("alpha", 0.05), one_sided)
    # A pair's index can have another name: Conger's kappa of two raters is Cohen's.
    pair = res._pair_fit(*table.index[0])
    return forest(
        [f"{second} vs {first}" for first, second in table.index],
        table[["estimate", "lower", "upper"]].to_numpy(float),
        f"{pair._label(pair._headline)} ({level})",
        "Methods",
        digits,
        ax,
    )
