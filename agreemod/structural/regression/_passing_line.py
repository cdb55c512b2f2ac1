"""What follows from a Passing–Bablok slope: the intercept, rank limits and the cusum."""

import numpy as np
from scipy import special

from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._outcomes import HypothesisTest
from agreemod.structural.regression._passing_slopes import (
    ROUNDING,
    Slopes,
    merge_ties,
    middle_ranks,
)

# Readings are coarse if their step exceeds this share of the median absolute residual.
_COARSE = 0.5


def _slack(x: Array, y: Array, slope: float) -> Array:
    """Bound the rounding in y - slope x, which includes that of the slope."""
    spread = np.median(abs(y - np.median(y)))
    return ROUNDING * (abs(y) + abs(slope * x)) + 1e-10 * spread


def intercept(x: Array, y: Array, slope: float) -> float:
    """Return the median residual; exactly zero if it is so but for rounding."""
    if np.isinf(slope):
        return -slope * (np.sign(np.median(x)) or 1)
    found = float(np.median(y - slope * x))
    return found if abs(found) > np.median(_slack(x, y, slope)) else 0.0


def reweighted_intercepts(x: Array, y: Array, slopes: Array, weights: Array) -> Array:
    """Return each resample's median residual, or NaN where its slope is not finite."""
    found = np.full(len(slopes), np.nan)
    for i in np.flatnonzero(np.isfinite(slopes)):
        found[i] = np.median(np.repeat(y - slopes[i] * x, weights[i].astype(int)))
    return np.where(abs(found) <= np.median(_slack(x, y, 1.0)), 0, found)


def kendall_sd(n: int) -> float:
    """Return the SD of Kendall's sum of signs, for independent points."""
    return float(np.sqrt(n * (n - 1) * (2 * n + 5) / 18))


def slope_limits(slopes: Slopes, n: int, tail: float) -> Array:
    """Return the slopes whose ranks Kendall's statistic gives, as Passing and Bablok do."""
    reach = -special.ndtri(max(tail, 1e-300)) * kendall_sd(n)
    rank = min(round((slopes.count - reach) / 2), int(middle_ranks(slopes.count)[0]))
    return np.array([slopes.at(rank), slopes.at(slopes.count + 1 - rank)])


def level_error(residuals: Array) -> float:
    """Estimate the median residual's standard error if the slope were known, from quantiles."""
    half = min(1.96 / 2 / np.sqrt(len(residuals)), 0.5)
    lower, upper = np.quantile(residuals, [0.5 - half, 0.5 + half])
    return float((upper - lower) / (4 * half * np.sqrt(len(residuals))))


def level_limits(residuals: Array, tail: float) -> Array:
    """Return the sign test's limits of the median residual, interpolated."""
    half = min(-special.ndtri(tail) / 2 / np.sqrt(len(residuals)), 0.5)
    return np.quantile(residuals, [0.5 - half, 0.5 + half], method="hazen")


def residuals(x: Array, y: Array, slope: float) -> Array:
    """Return the vertical distances from the line; exactly zero for points on it."""
    found = y - slope * x - intercept(x, y, slope)
    return np.where(abs(found) <= 2 * _slack(x, y, slope), 0, found)


def _cusum(x: Array, y: Array, slope: float, signs: Array) -> Array:
    """Cumulate the signs along the line. Points at one place enter together, in no order."""
    places = merge_ties(y + x / slope, _slack(x, y, 1 / slope))
    scores = signs * np.sqrt((signs < 0).sum() / (signs > 0).sum()) ** signs
    return np.bincount(np.unique(places, return_inverse=True)[1], scores).cumsum()


def adjusted_pvalue(statistic: float) -> float:
    """Refer the cusum to a Brownian bridge whose Kendall's statistic is held at zero.

    Fitting the slope does that, and lowers the largest variance from 1/4 to 1/9: hence the factor.
    The shift is fitted to the simulated quantiles of that process's maximum.
    """
    return float(special.kolmogorov(max(1.5 * statistic - 0.21, 0)))


def _coarse(x: Array, y: Array, slope: float) -> bool:
    """Tell whether tied readings lie on a grid that shows in the signs of the residuals."""
    scatter = np.median(abs(residuals(x, y, slope)))
    for values in (slope * x, y):
        gaps = np.diff(np.sort(merge_ties(values, ROUNDING * abs(values))))
        if gaps.min() == 0 and gaps[gaps > 0].min() > _COARSE * scatter:
            return True
    return False


def cusum_test(x: Array, y: Array, slope: float, alpha: float, inference: str) -> HypothesisTest:
    """Test that the signs of the residuals are mixed at random along the line."""
    signs, statistic, notes = np.sign(residuals(x, y, slope)), 0.0, []
    off = np.count_nonzero(signs)
    if signs.min() < 0 < signs.max():
        statistic = float(abs(_cusum(x, y, slope, signs)).max() / np.sqrt(off))
    elif off:
        finding = "All points off the line are on one side of it, so the test is powerless."
        notes.append(Note("powerless", finding, caution=True))
    if inference == "adjusted" and _coarse(x, y, slope):
        inference = "kolmogorov"
        finding = (
            "The rounding of the readings is coarse enough to pass for curvature, so the test "
            "is not adjusted for the fitted slope."
        )
        notes.append(Note("coarse_readings", finding))
    name, pvalue = "cusum, Kolmogorov's distribution", float(special.kolmogorov(statistic))
    if inference == "adjusted":
        name, pvalue = "cusum, adjusted for the fitted slope", adjusted_pvalue(statistic)
    null = "the relation is linear"
    return HypothesisTest(statistic, pvalue, alpha, null, name, notes=tuple(notes))
