"""Each method against a reference, with the line of identity and the concordance."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from agreemod.base._cells import cell
from agreemod.base._fit import AnyFit
from agreemod.base._rows import Request
from agreemod.data._columns import encode
from agreemod.data._errors import DataError, check_count, show
from agreemod.data._measurements import Measurements
from agreemod.data._names import match_column
from agreemod.data._types import Array
from agreemod.report._axes import INK, axis_label, get_axes, legend_above, scatter, small_font
from agreemod.report._format import with_minus

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Past this, a legend can no longer be read.
_MOST_SERIES = 12

# A legend's entry, the subjects' means by method, and the methods to draw.
Series = tuple[str, Array, list[int]]


def _means(data: Measurements, rows: Array) -> Array:
    counts = data.cell_sums(rows.astype(float))
    return data.cell_sums(data.y * rows) / np.where(counts > 0, counts, np.nan)


def _own_fit(res: AnyFit, rows: Array) -> AnyFit:
    """Fit a subgroup alone, without the covariates that are constant in it."""
    data = res.model._data.take(rows)
    constant = [name for name in data.covariates if data.frame[name].nunique() == 1]
    data = replace(
        data, formula=data.formula.without(constant), frame=data.frame.drop(columns=constant)
    )
    return res._refit(res.model._with_data(data))


def _concordance(res: AnyFit, request: Request, digits: int) -> tuple[str, str]:
    """Return the concordance's name and its figures."""
    (row,) = request.rows(res, [res._concordance_key])
    # Of a label that gives two names, the first is enough.
    label = res._label(res._concordance_key).partition(" = ")[0]
    name = "Adjusted " * bool(res.model._data.covariates) + label
    return name, with_minus(cell(row, digits))


def _subgroups(
    res: AnyFit, by: Any, others: list[int], request: Request, digits: int
) -> list[Series]:
    data = res.model._data
    codes, levels = encode(data.column(match_column(by, data.origin.table.columns, [])))
    if len(used := np.unique(codes)) > _MOST_SERIES:
        raise DataError(
            f"Column {show(by)} has {len(used):,} values, and a plot can tell {_MOST_SERIES} "
            "apart. Cut it into bands first, as with pandas.cut."
        )
    found = []
    for code in sorted(used, key=lambda code: code < 0):
        level = "unknown" if code < 0 else levels[code]
        name = level if isinstance(level, str) and code >= 0 else f"{by} {level}"
        if res._concordance_key:
            figures = "not estimable"
            with suppress(DataError):
                figures = _concordance(_own_fit(res, codes == code), request, digits)[1]
            name = f"{name}: {figures}"
        found.append((name, _means(data, codes == code), others))
    return found


def concordance_plot(
    res: AnyFit,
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
    data, request = res.model._data, Request(alpha, inference)
    labels, means, digits = (
        list(data.method.labels),
        data.cell_means(),
        check_count("digits", digits, 0),
    )
    if len(labels) < 2:
        raise DataError("A concordance plot needs two methods, and this model has one.")
    if reference is None:
        own: Any = getattr(res.model, "reference", None)
        reference = own if np.ndim(own) == 0 and own in labels else labels[0]
    first = data.method.position(reference)
    others = [j for j in range(len(labels)) if j != first]
    text = ""
    if res._concordance_key:
        name, figures = _concordance(res, request, digits)
        usual, _, robust = figures.partition(" [")
        gap = "\n" if len(name) > 14 else " "
        text = f"{name}{gap}{usual.replace('(', f'({request.level} ')}"
        text += f"\nRobust interval [{robust}" * bool(robust)
    series: list[Series] = [("", means, others)]
    if by is not None:
        series = _subgroups(res, by, others, request, digits)
    elif 1 < len(others) <= _MOST_SERIES:
        series = [(labels[j], means, [j]) for j in others]
    named = by is not None or len(series) > 1
    ax, points = get_axes(ax, height=3.4 + (0.09 if by is None else 0.14) * named * len(series)), []
    crowd = sum(np.isfinite(own[:, columns]).sum() for _, own, columns in series)
    for i, (_, own, columns) in enumerate(series):
        x, y = np.tile(own[:, first], len(columns)), own[:, columns].T.ravel()
        both = np.isfinite(x + y)
        points.append(scatter(ax, x[both], y[both], i, crowd))
    low, high = (end([own for _, own, _ in series]) for end in (np.nanmin, np.nanmax))
    margin = 0.05 * (high - low or abs(high) or 1.0)
    span = (low - margin, high + margin)
    ax.plot(span, span, color=INK, linewidth=0.8, label="Identity")
    what = (data.quantity, "subject means" * bool(data.counts.max() > 1))
    other = labels[others[0]] if len(others) == 1 else "Other methods"
    ax.set(xlim=span, ylim=span, aspect="equal")
    ax.set(xlabel=axis_label(labels[first], *what), ylabel=axis_label(other, *what))
    ax.locator_params(nbins=6)
    if text:
        ax.text(0.03, 0.98, text, transform=ax.transAxes, va="top", fontsize=small_font(ax))
    if named:
        legend_above(ax, points, [name for name, *_ in series], width=22 if by is None else 56)
    return ax
