"""Plots of an ICC model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from agreemod.base._estimates import Estimates
from agreemod.concordance.icc._forms import AVERAGES
from agreemod.data._measurements import Measurements
from agreemod.report._axes import COLOURS, INK, MARKERS, axis_label, get_axes, legend_above, scatter
from agreemod.report._format import confidence

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def ratings_plot(data: Measurements, ax: "Axes | None" = None) -> "Axes":
    """Plot each rating against its subject's mean, by rater if they are few."""
    subject, ax = data.subject.codes, get_axes(ax)
    means = (np.bincount(subject, data.y) / np.bincount(subject))[subject]
    few = 1 < len(data.method) <= len(COLOURS)
    points = []
    for j in range(len(data.method) if few else 1):
        rows = data.method.codes == j if few else slice(None)
        points.append(scatter(ax, means[rows], data.y[rows], j, data.nobs))
    ax.axline((means.min(),) * 2, slope=1, color=INK, linewidth=0.8)
    if few:
        legend_above(ax, points, data.method.labels)
    ax.set(xlabel=axis_label("Subject's mean rating"), ylabel=axis_label("Rating", data.quantity))
    return ax


def forms_plot(
    res: Estimates, ax: "Axes | None" = None, alpha: float = 0.05, **options: Any
) -> "Axes":
    """Plot each form with its interval. An arrow marks one that runs on below -1."""
    frame, ax = res.to_frame(alpha, **options), get_axes(ax, 2.6)
    frame = frame.loc[[key for key in frame.index if not res._parameter(key).units]]
    for row, (key, estimate, _, lower, upper) in enumerate(frame.itertuples()):
        colour, marker = COLOURS[key in AVERAGES], MARKERS[key in AVERAGES]
        ax.plot([max(lower, -1), max(upper, -1)], [row, row], color=colour, linewidth=1.2)
        if lower < -1:
            ax.plot(-1, row, "<", color=colour, markersize=4)
        if estimate >= -1:
            ax.plot(estimate, row, marker, color=colour, markersize=5)
    labels = [res._parameter(key).label.partition(", ")[0] for key in frame.index]
    ax.set_yticks(range(len(frame)), labels)
    ax.set_xlim(np.clip(frame["lower"].min(), -1, 0) - 0.04, 1.04)
    level = confidence(alpha, options.get("alternative", "two-sided") != "two-sided")
    ax.set(ylim=(len(frame) - 0.5, -0.5), xlabel=f"ICC ({level})", ylabel="Form")
    return ax
