"""The plot of each subject's readings over time."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.base._subgroups import MOST_SERIES
from agreemod.data._columns import encode, is_number, match_column
from agreemod.data._errors import DataError, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.report._axes import (
    COLOURS,
    LINES,
    MARKERS,
    axis_label,
    get_axes,
    legend_above,
    literal,
    mark_censored,
    wrapped,
)
from agreemod.report._format import as_label, spoken

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more distinct times than this, the means are of this many bands of time.
_MOST_TIMES = 12


def _time_column(data: Measurements, along: Any) -> tuple[str, pd.Series]:
    """Return the name and the values of `along`, or else of the model's own time."""
    if along is not None:
        return str(along), data.column(match_column(along, data.origin.table.columns, []))
    for role in ("time", "period", "replicate"):
        if (factor := data.factors.get(role)) is not None:
            times = pd.Series(factor.labels[factor.codes])
            if is_number(times):
                return factor.name, times
            return factor.name, pd.Series(pd.Categorical.from_codes(factor.codes, factor.labels))
    cells = [data.subject.codes, data.method.codes]
    varying = [
        name for name in data.covariates if data.frame[name].groupby(cells).nunique().max() > 1
    ]
    if len(varying) == 1:
        return varying[0], data.frame[varying[0]]
    raise DataError(
        "This model has no time, so name the column that orders each subject's readings, as in "
        f'plot("profiles", along={show([*varying, *dict(data.pairings), "visit"][0])}).'
    )


def _chosen_rows(data: Measurements, subjects: Any) -> Array:
    if subjects is None:
        return np.ones(data.nobs, bool)
    labels = list(subjects) if pd.api.types.is_list_like(subjects) else [subjects]
    if unknown := [label for label in labels if label not in data.subject.labels]:
        raise DataError(f"The fit has no subject {listing(unknown)} in {show(data.subject.name)}.")
    if not labels:
        raise DataError("subjects must name at least one subject. Leave it out to draw all.")
    return np.isin(data.subject.codes, data.subject.labels.get_indexer(pd.Index(labels)))


def profiles_plot(
    data: Measurements, ax: "Axes | None" = None, *, along: Any = None, subjects: Any = None
) -> "Axes":
    """Draw a thin line for each subject and method, and a thick one for each method's mean.

    `along` is the column of times, by default the model's own. `subjects` limits the thin lines
    to some subjects. Replicates at one time are averaged.
    """
    if len(data.method) > MOST_SERIES:
        raise DataError(
            f"A plot can tell {MOST_SERIES} methods apart, and there are {len(data.method):,}. "
            "Choose some with subset=."
        )
    (name, times), is_chosen = _time_column(data, along), _chosen_rows(data, subjects)
    if times.isna().any():
        raise DataError(f"Column {show(name)} has missing values, so it cannot order the readings.")
    ax = get_axes(ax, height=3.2)
    from matplotlib.collections import LineCollection

    codes, levels = encode(times)
    x = times.to_numpy(float) if is_number(times) else codes.astype(float)
    if not is_number(times):
        ticks = np.unique(np.linspace(0, len(levels) - 1, min(len(levels), 6)).round().astype(int))
        ax.set_xticks(ticks, [literal(as_label(levels[i])) for i in ticks])
    elif len(levels) <= 8:
        ax.set_xticks(np.unique(x))
    band = (
        codes if len(levels) <= _MOST_TIMES else pd.qcut(x, _MOST_TIMES, False, duplicates="drop")
    )
    readings = pd.DataFrame({"subject": data.subject.codes, "band": band, "x": x, "y": data.y})
    n_lines = len(np.unique(data.subject.codes[is_chosen])) * len(data.method)
    opacity, handles = float(np.interp(n_lines, [10, 100, 1000], [0.7, 0.25, 0.08])), []
    for j in range(len(data.method)):
        colour, style, rows = (
            COLOURS[j % len(COLOURS)],
            LINES[j % len(LINES)],
            data.method.codes == j,
        )
        means = readings[rows & is_chosen].groupby(["subject", "x"], as_index=False)["y"].mean()
        starts = np.flatnonzero(np.diff(means["subject"])) + 1
        paths = np.split(means[["x", "y"]].to_numpy(), starts)
        ax.add_collection(
            LineCollection(paths, colors=colour, linestyles=style, linewidths=0.5, alpha=opacity)
        )
        # A subject with a single time has no line to show it.
        if lone := [path[0] for path in paths if len(path) == 1]:
            ax.plot(*np.transpose(lone), ".", color=colour, markersize=2, alpha=opacity)
        overall = readings[rows].groupby("band")[["x", "y"]].mean().sort_values("x")
        marker = MARKERS[j % len(MARKERS)]
        handles += ax.plot(
            overall["x"], overall["y"], color=colour, linestyle=style, marker=marker, lw=1.8, ms=4
        )
    ax.autoscale_view()
    ax.set(xlabel=wrapped(spoken(name)), ylabel=axis_label(data.quantity or "Reading"))
    legend_above(ax, handles, [f"{label}, mean" for label in data.method.labels])
    if data.n_censored:
        mark_censored(ax, x, data.y, is_chosen & (data.sides != 0))
    return ax
