"""The plots that any fit can offer: residuals, quantiles, concordance and forests."""

import inspect
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from agreemod.base._analysis import Analysis, Results, analysis_of
from agreemod.base._chosen_index import Quantity
from agreemod.base._estimates import INTERVAL_OPTIONS
from agreemod.base._habits import check_options
from agreemod.base._pairwise import pair_rows
from agreemod.base._profiles import profiles_plot
from agreemod.base._rows import Request, Row, cell, decimals
from agreemod.base._subgroups import MOST_SERIES, subgroup_rows
from agreemod.data._errors import DataError, check_choice, check_count
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.mixed.linear._fit import LinearFit
from agreemod.report._axes import (
    INK,
    annotated,
    axis_label,
    get_axes,
    is_annotated,
    legend_above,
    literal,
    mark_censored,
    measured_in,
    scatter,
    stacked_axes,
    title_above,
    wrapped,
    write_above,
)
from agreemod.report._format import with_minus
from agreemod.report._plots import forest, row_height

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The options that every plot takes.
LABEL_OPTIONS = ("units", "xlabel", "ylabel", "title", "notes")


def draw(
    kind: str, function: Callable[..., "Axes"], ax: "Axes | None", options: Mapping[str, Any]
) -> "Axes":
    """Draw a plot with its own options, and the units, labels and title that all plots take."""
    parameters = inspect.signature(function).parameters.values()
    known = [p.name for p in parameters if p.name != "ax" and p.kind != p.VAR_KEYWORD]
    if any(p.kind == p.VAR_KEYWORD for p in parameters):
        # The plot passes these on to an interval.
        known += ["alpha", "inference", *INTERVAL_OPTIONS]
    check_options(f"The {kind} plot", options, dict.fromkeys([*known, *LABEL_OPTIONS]))
    check_choice("notes", notes := options.get("notes", True), (True, False))
    with measured_in(options.get("units")), annotated(notes):
        ax = function(ax=ax, **{name: value for name, value in options.items() if name in known})
    for name, text in (("xlabel", ax.xaxis.label), ("ylabel", ax.yaxis.label)):
        if options.get(name) is not None:
            text.set_text(literal(options[name]))
    if options.get("title") is not None:
        title_above(ax, options["title"])
    return ax


def residual_plot(
    fitted: ArrayLike, residuals: ArrayLike, ax: "Axes | None" = None, *, label: str = "Residual"
) -> "Axes":
    """Plot residuals against fitted values, with a line at zero."""
    ax = get_axes(ax)
    scatter(ax, np.asarray(fitted, float), np.asarray(residuals, float))
    ax.axhline(0, color=INK, linewidth=0.8)
    ax.set(xlabel="Fitted value", ylabel=wrapped(label))
    return ax


def qq_plot(values: ArrayLike, label: str, ax: "Axes | None" = None) -> "Axes":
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


_RESIDUAL_LABEL = "Residual / error SD"


def _against_fitted(fit: LinearFit, ax: "Axes | None" = None) -> "Axes":
    return residual_plot(*fit.standardised_residuals(), ax, label=_RESIDUAL_LABEL)


def _residual_quantiles(fit: LinearFit, ax: "Axes | None" = None) -> "Axes":
    return qq_plot(fit.standardised_residuals()[1], _RESIDUAL_LABEL, ax)


def _subject_quantiles(fit: LinearFit, ax: "Axes | None" = None) -> "Axes":
    return qq_plot(fit.subject_effects(), "Predicted subject effect", ax)


def mixed_model_plots(fit: LinearFit) -> dict[str, Callable[..., "Axes"]]:
    """Return the diagnostic plots by kind."""
    return {
        "residuals": partial(_against_fitted, fit),
        "qq": partial(_residual_quantiles, fit),
        "qq_subjects": partial(_subject_quantiles, fit),
    }


# A legend's entry, the subjects' means by method, and the methods to draw.
_Series = tuple[str, Array, list[int]]


def _means(data: Measurements, rows: Array) -> Array:
    """Average some rows by subject and method. Positives out of trials count as proportions."""
    counts, values = data.cell_sums(rows.astype(float)), data.y / data.numbers.get("trials", 1)
    return data.cell_sums(values * rows) / np.where(counts > 0, counts, np.nan)


def _subgroup_fit(analysis: Analysis, rows: Array) -> Analysis:
    """Fit a subgroup alone, without the covariates that are constant in it."""
    data = analysis.data.take(rows)
    constant = [name for name in data.covariates if data.frame[name].nunique() == 1]
    data = replace(
        data, formula=data.formula.without(constant), frame=data.frame.drop(columns=constant)
    )
    return analysis.refit(data)


def _concordance(analysis: Analysis, request: Request, digits: int) -> tuple[str, str]:
    """Return the concordance's name and its figures."""
    (row,) = request.rows(analysis.results, [analysis.wording.concordance_key])
    # Of a label that gives two names, the first is enough.
    label = analysis.label(analysis.wording.concordance_key).partition(" = ")[0]
    name = f"Adjusted {label}" if analysis.data.covariates else label
    return name, with_minus(cell(row, digits))


def _subgroups(
    analysis: Analysis, by: Any, others: list[int], request: Request, digits: int
) -> list[_Series]:
    data = analysis.data
    series = []
    for name, rows in subgroup_rows(data, by).items():
        entry = name
        if analysis.wording.concordance_key and is_annotated():
            figures = "not estimable"
            with suppress(DataError):
                figures = _concordance(_subgroup_fit(analysis, rows), request, digits)[1]
            entry = f"{name}: {figures}"
        series.append((entry, _means(data, rows), others))
    return series


def concordance_plot(
    res: Results,
    ax: "Axes | None" = None,
    *,
    reference: Any = None,
    by: Any = None,
    alpha: float = 0.05,
    inference: str | None = None,
    digits: int = 3,
) -> "Axes":
    """Plot each subject's mean by the other methods against one, with the identity line.

    The method on the x axis is `reference`, or else the model's own, or else the first. Each
    subgroup of `by` has its own marker, and the concordance of its own fit.
    """
    analysis = analysis_of(res)
    data, request = analysis.data, Request(alpha, inference)
    labels, means = list(data.method.labels), _means(data, np.ones(data.nobs, bool))
    digits = check_count("digits", digits, 0)
    if len(labels) < 2:
        raise DataError("A concordance plot needs two methods, and this model has one.")
    if reference is None:
        reference = getattr(res.model, "reference", None)
        if not (np.ndim(reference) == 0 and reference in labels):
            reference = labels[0]
    first = data.method.position(reference)
    others = [j for j in range(len(labels)) if j != first]
    text = ""
    if analysis.wording.concordance_key and is_annotated():
        name, figures = _concordance(analysis, request, digits)
        usual, _, robust = figures.partition(" [")
        gap = "\n" if len(name) > 14 else " "
        text = f"{name}{gap}{usual.replace('(', f'({request.level} ')}"
        if robust:
            text += f"\nRobust interval [{robust}"
    series: list[_Series] = [("", means, others)]
    if by is not None:
        series = _subgroups(analysis, by, others, request, digits)
    elif 1 < len(others) <= MOST_SERIES:
        series = [(labels[j], means, [j]) for j in others]
    has_legend = by is not None or len(series) > 1
    legend_height = (0.09 if by is None else 0.14) * len(series) if has_legend else 0
    ax, points = get_axes(ax, height=3.6 + legend_height), []
    crowd = sum(np.isfinite(series_means[:, columns]).sum() for _, series_means, columns in series)
    for i, (_, series_means, columns) in enumerate(series):
        x, y = np.tile(series_means[:, first], len(columns)), series_means[:, columns].T.ravel()
        both = np.isfinite(x + y)
        points.append(scatter(ax, x[both], y[both], i, crowd))
    all_means = np.array([series_means for _, series_means, _ in series])
    low, high = np.nanmin(all_means), np.nanmax(all_means)
    margin = 0.05 * (high - low or abs(high) or 1.0)
    span = (low - margin, high + margin)
    ax.plot(span, span, color=INK, linewidth=0.8, label="Identity")
    quantity = f"proportion {data.quantity}".strip() if "trials" in data.numbers else data.quantity
    details = (quantity, "subject means" if data.counts.max() > 1 else "")
    other = labels[others[0]] if len(others) == 1 else "Other methods"
    ax.set(xlim=span, ylim=span, aspect="equal")
    ax.set(xlabel=axis_label(labels[first], *details), ylabel=axis_label(other, *details))
    ax.locator_params(nbins=6)
    write_above(ax, text)
    if has_legend:
        legend_above(ax, points, [name for name, *_ in series], width=22 if by is None else 56)
    if data.n_censored:
        cells = data.cell_sums(abs(data.sides)) > 0
        x, y = np.tile(means[:, first], len(others)), means[:, others].T.ravel()
        mark_censored(ax, x, y, (cells[:, [first]] | cells[:, others]).T.ravel())
    return ax


# Past this, a forest can no longer be read.
MOST_LINES = 120


@dataclass(frozen=True)
class ForestLine:
    """One row of a forest: its name and figures, what was measured, and in which units."""

    name: str
    row: Row
    outcome: str = ""
    units: str = ""

    @property
    def axis(self) -> Hashable:
        """What the lines on one axis have in common; None if there is nothing to draw."""
        if (parameter := self.row.parameter) is None:
            return None
        if parameter.units:
            return parameter.label, self.units or (self.outcome,)
        # Correlations and shares have one scale, whatever they are called.
        return "share" if parameter.high == 1 else parameter.label


def _panels(lines: Sequence[ForestLine]) -> list[list[ForestLine]]:
    """Sort lines into axes; one with no figures goes with its outcome, or with its neighbour."""
    axes = {line.outcome: line.axis for line in lines if line.axis}
    panels: dict[Hashable, list[ForestLine]] = {}
    last = next(iter(axes.values()), None)
    for line in lines:
        last = line.axis or axes.get(line.outcome, last)
        panels.setdefault(last, []).append(line)
    return list(panels.values())


def _draw_panel(lines: Sequence[ForestLine], texts: Sequence[str], ax: "Axes") -> None:
    drawn = [(line, line.row.parameter) for line in lines if line.row.parameter]
    labels, names = {parameter.label for _, parameter in drawn}, [line.name for line in lines]
    if len(labels) > 1:
        names = [
            line.name if line.row.label in ("", line.name) else f"{line.name}: {line.row.label}"
            for line in lines
        ]
    xlabel = "Estimate"
    if drawn:
        first, parameter = drawn[0]
        name, level = parameter.label if len(labels) == 1 else xlabel, first.row.level
        with measured_in(first.units):
            xlabel = axis_label(name, units=parameter.units)
        gap = "\n" if len(xlabel + level) > 26 else " "
        if level:
            xlabel += f"{gap}({level})" if xlabel == literal(name) else f",{gap}{level}"
    figures = np.array([(line.row.estimate, line.row.lower, line.row.upper) for line in lines])
    # A bound's line runs from the estimate.
    figures = np.where(np.isnan(figures), figures[:, :1], figures)
    robust = None
    if is_annotated() and any(line.row.robust for line in lines):
        robust = np.array([line.row.robust or (np.nan, np.nan) for line in lines])
        robust = np.where(np.isnan(robust), figures[:, :1], robust)
    forest(names, figures, "", "", 3, ax, texts=texts, robust=robust)
    ax.xaxis.label.set_text(xlabel if robust is None else f"{xlabel}\nThin line: robust")


def forest_of(lines: Sequence[ForestLine], digits: int | None, ax: "Axes | None") -> "Axes":
    """Draw the lines, and return the top axes."""
    if len(lines) > MOST_LINES:
        raise DataError(
            f"{len(lines):,} rows are too many for one plot, which takes {MOST_LINES}: "
            "use to_frame(), or fit fewer."
        )
    panels, texts, heights = _panels(lines), [], []
    for panel in panels:
        rows = [line.row if is_annotated() else replace(line.row, robust=None) for line in panel]
        places = decimals(rows) if digits is None else check_count("digits", digits, 0)
        texts.append([re.sub(r" (?=[(\[])", "\n", with_minus(cell(row, places))) for row in rows])
        heights.append(len(panel) * row_height([line.name for line in panel], texts[-1]))
    axes = stacked_axes(ax, heights)
    for parts in zip(panels, texts, axes, strict=True):
        _draw_panel(*parts)
    return axes[0]


def forest_plot(
    res: Results,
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
    if (n := len(analysis_of(res).pairs())) > MOST_LINES:
        raise DataError(f"{n:,} pairs of methods are too many for one plot: use pairwise().")
    rows = pair_rows(res, key, Request(alpha, inference, options))
    lines = [ForestLine(f"{b} vs {a}", row, units=units or "") for (a, b), row in rows.items()]
    return forest_of(lines, digits, ax)


def with_shared_plots(
    res: Results, plots: Mapping[str, Callable[..., "Axes"]]
) -> dict[str, Callable[..., "Axes"]]:
    """Return a model's own plots by kind, and after them those that its data allow."""
    kinds, data = dict(plots), analysis_of(res).measurements
    if data is not None and data.categories is None:
        if len(data.method) > 1:
            kinds.setdefault("concordance", partial(concordance_plot, res))
        if data.counts.max() > 1:
            kinds.setdefault("profiles", partial(profiles_plot, data))
    return kinds | {"forest": partial(forest_plot, res)}
