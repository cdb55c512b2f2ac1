"""The limits of agreement over their differences."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from agreemod.base.plots._plots import qq_plot
from agreemod.data._types import Array
from agreemod.deviation._plots import points_of
from agreemod.deviation.limits._comparison import Limits
from agreemod.report._axes import axis_label
from agreemod.report._differences import limits_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINES = ("bias", "lower_limit", "upper_limit")


def _reference_reading(mean: Array, difference: Array, scale: str) -> Array:
    """Return the reference's reading in a pair that has this mean and this difference."""
    if scale == "ratio":
        return 2 * mean / (1 + difference)
    return mean - difference / 2 * (mean / 100 if scale == "percent" else 1)


def _equations(limits: Limits) -> list[str]:
    """Write the three lines of a trend, in the mean of the readings."""
    a, b, c, d = limits.estimand.estimate[4:]
    found = []
    for sds in limits.pairs.multiplier * np.array([0, -1, 1]):
        intercept, slope = (float(f"{value:.3g}") for value in (a + sds * c, b + sds * d))
        line = f"{intercept:g} {'-' if slope < 0 else '+'} {abs(slope):g} × mean".replace("-", "−")
        found.append(f"exp({line})" if limits.scale == "ratio" else line)
    return found


def difference_plot(
    limits: Limits,
    along: Callable[[Array], pd.DataFrame],
    alpha: float,
    against: str,
    digits: int | None,
    ax: "Axes | None",
) -> "Axes":
    """Plot the differences and the lines that `along` gives for any magnitudes."""
    points, trend = points_of(limits, against, not limits.pairs.paired), limits.pairs.trend
    at = np.zeros(1)
    if trend:
        at = trend.centre + trend.unit * np.linspace(trend.x.min(), trend.x.max(), 101)
    table = along(at)
    lines = np.array([table[key][["estimate", "lower", "upper"]].to_numpy().T for key in _LINES])
    if not trend:
        return limits_plot(
            points, lines[..., 0], alpha, ax, digits=digits, centre=limits.centre_name
        )
    if against == "reference":
        # The lines are fitted to the mean. Each of their points is a pair, which has its place.
        places = _reference_reading(at, lines, limits.scale)
        at = np.linspace(points.x.min(), points.x.max(), 101)
        for x, y in zip(places.reshape(9, -1), lines.reshape(9, -1), strict=True):
            order = np.argsort(x)[: np.isfinite(x).sum()]
            y[:] = np.interp(at, x[order], y[order], np.nan, np.nan)
    return limits_plot(
        points, lines, alpha, ax, centre=limits.centre_name, along=at, equations=_equations(limits)
    )


def normal_plot(limits: Limits, ax: "Axes | None") -> "Axes":
    """Plot the subjects' mean differences, or their residuals, against normal quantiles."""
    (values, name), pairs = limits.residuals(), limits.pairs
    means = "subject means" * bool(pairs.subjects.counts.max() > 1)
    units = int(limits.scale == "difference" and not pairs.trend)
    ax = qq_plot(values, name, ax)
    ax.set_ylabel(axis_label(name, means, units=units))
    return ax
