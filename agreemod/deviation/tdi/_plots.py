"""Differences with their TDI, and the coverage probability against the margin."""

from typing import TYPE_CHECKING

import numpy as np

from agreemod.base.plots._plots import qq_plot
from agreemod.deviation._plots import points_of
from agreemod.deviation.tdi._comparison import Deviations
from agreemod.deviation.tdi._nonparametric import NonparametricBounds
from agreemod.inference._deviation_bounds import Bounds, check_margin, check_share
from agreemod.inference._outcomes import Bound
from agreemod.report._axes import COLOURS, INK, LINES, axis_label, get_axes, legend_above
from agreemod.report._differences import write_values
from agreemod.report._format import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def tdi_plot(
    deviations: Deviations, tdi: Bound, against: str, digits: int | None, ax: "Axes | None"
) -> "Axes":
    """Plot the differences with the bias, ±TDI and the tolerance interval."""
    points = points_of(deviations, against)
    ax, names = points.draw(ax), ("Bias", f"±{tdi.name}", f"{percent(1 - tdi.alpha)} bound")
    lines = [(deviations.fit.point["bias"], 0), (tdi.estimate, 1), (-tdi.estimate, 1)]
    lines += [(tdi.bound, 2), (-tdi.bound, 2)] * bool(np.isfinite(tdi.bound))
    colours = [COLOURS[1] if kind else INK for _, kind in lines]
    for row, ((height, kind), colour) in enumerate(zip(lines, colours, strict=True)):
        label = names[kind] if row in (0, 1, 3) else None
        ax.plot(points.span, [height] * 2, LINES[kind], color=colour, linewidth=1.1, label=label)
    write_values(ax, [height for height, _ in lines], colours, digits)
    legend_above(ax)
    return ax


def cp_plot(
    deviations: Deviations,
    bounds: Bounds,
    p: float | None,
    delta: float | None,
    alpha: float,
    ax: "Axes | None",
) -> "Axes":
    """Plot the CP and its lower bound against the margin; `p` and `delta` mark a requirement."""
    p, delta = p if p is None else check_share(p), delta if delta is None else check_margin(delta)
    bias, sd = abs(deviations.fit.point["bias"]), deviations.fit.point["sd"]
    low, high = max(bias - 4 * sd, 0), bias + 4 * sd
    if sd == 0:
        low, high = 0, 2 * bias or 1.0
    steps = isinstance(bounds, NonparametricBounds) or sd == 0
    margins = np.linspace(low, high, 401 if steps else 41)
    if delta is not None:
        margins = np.unique([*margins, delta, 1.05 * delta])
    margins = np.maximum(margins, 1e-9 * high)
    # The curve has no place for the notes that a comparison with the robust bound would add.
    bounds.robust = None
    found = [bounds.cp(margin, alpha) for margin in margins]
    ax, style = get_axes(ax), "steps-post" if steps else "default"
    ax.plot(
        margins, [b.estimate for b in found], color=COLOURS[0], drawstyle=style, label="Estimate"
    )
    label = f"{percent(1 - alpha)} lower bound"
    ax.plot(
        margins, [b.bound for b in found], LINES[1], color=COLOURS[1], drawstyle=style, label=label
    )
    for value, draw in ((p, ax.axhline), (delta, ax.axvline)):
        if value is not None:
            draw(value, color=INK, linestyle=LINES[2], linewidth=0.8)
    data = deviations.data
    unit = "" if data is None else data.quantity
    ax.set(xlabel=axis_label("Margin", unit), ylabel="Coverage probability", ylim=(0, 1.02))
    ax.locator_params(nbins=6)
    legend_above(ax)
    return ax


def normal_plot(deviations: Deviations, ax: "Axes | None") -> "Axes":
    """Plot the subjects' mean differences against normal quantiles."""
    subjects = deviations.differences.subjects
    name = "Difference" if deviations.data is None else deviations.direction()
    ax = qq_plot(subjects.means, name, ax)
    ax.set_ylabel(axis_label(name, "subject means" * bool(subjects.counts.max() > 1)))
    return ax
