"""Disagreement between methods against disagreement within them."""

from typing import TYPE_CHECKING

import numpy as np

from agreemod.data._errors import check_between
from agreemod.individual._indices import USUAL_LIMIT, Disagreement
from agreemod.individual._moments import Moments
from agreemod.report._axes import COLOURS, INK, axis_label, get_axes, legend_above, scatter
from agreemod.report._format import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def disagreement_plot(
    subjects: Moments, fit: Disagreement, ax: "Axes | None" = None, *, limit: float = USUAL_LIMIT
) -> "Axes":
    """Plot root mean squared differences, for each subject and overall, with lines of equal CIA."""
    limit = check_between("limit", limit, 0, np.inf)
    contrast, point = fit.contrast, fit.point
    between, within = subjects.by_subject()
    label = "Within the reference" if contrast.references else "Within a method"
    if np.isnan(within).all():
        within, label = np.full_like(between, point["scale"]), "Implied by the constant"
    x, y = np.sqrt(2 * np.array([within, between])[:, np.isfinite(within + between)])
    ax = get_axes(ax, height=3.5)
    scatter(ax, x, y).set_label("Subject")
    overall = np.sqrt(2 * np.array([point["scale"], point["between"]]))
    name = "Overall" if contrast.constant is None else "Constant-scaled"
    ax.scatter(
        overall[0],
        overall[1],
        s=45,
        marker="D",
        color=COLOURS[1],
        edgecolors=INK,
        zorder=3,
        label=f"{name}: CIA {number(contrast.indices(point)['cia'], 2)}",
    )
    right, top = 1.08 * x.max(initial=overall[0]), 1.08 * y.max(initial=overall[1])
    for cia, style in ((limit, "--"), (1, "-")):
        heights = [0, right / np.sqrt(cia)]
        ax.plot([0, right], heights, style, color=INK, linewidth=0.9, label=f"CIA = {cia:g}")
    ax.set(
        xlim=(-0.03 * right, right),
        ylim=(-0.03 * top, top),
        xlabel=axis_label(label, "RMS difference"),
        ylabel=axis_label("Between methods", "RMS difference"),
    )
    legend_above(ax)
    return ax
