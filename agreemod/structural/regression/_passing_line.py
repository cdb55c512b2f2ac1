"""What follows from a Passing–Bablok slope: the intercept, the cusum test and the intervals."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special
from typing_extensions import override

from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import Interval, IntervalMethod
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._pivots import mover
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import Robust
from agreemod.inference._sources import Deletions, Source
from agreemod.structural._line import BiasIndex, LinePoints, line_components
from agreemod.structural.regression._passing_slopes import (
    ROUNDING,
    PairwiseSlopes,
    merge_ties,
    middle_ranks,
)

# Readings are coarse if their step exceeds this share of the median absolute residual.
_COARSE = 0.5


def _rounding_error(x: Array, y: Array, slope: float) -> Array:
    """Bound the rounding in y - slope x, which includes that of the slope."""
    spread = np.median(abs(y - np.median(y)))
    return ROUNDING * (abs(y) + abs(slope * x)) + 1e-10 * spread


def median_intercept(x: Array, y: Array, slope: float) -> float:
    """Return the median residual; exactly zero if it is so but for rounding."""
    if np.isinf(slope):
        return -slope * (np.sign(np.median(x)) or 1)
    median = float(np.median(y - slope * x))
    return median if abs(median) > np.median(_rounding_error(x, y, slope)) else 0.0


def reweighted_intercepts(x: Array, y: Array, slopes: Array, weights: Array) -> Array:
    """Return each resample's median residual, or NaN where its slope is not finite."""
    medians = np.full(len(slopes), np.nan)
    for i in np.flatnonzero(np.isfinite(slopes)):
        medians[i] = np.median(np.repeat(y - slopes[i] * x, weights[i].astype(int)))
    return np.where(abs(medians) <= np.median(_rounding_error(x, y, 1.0)), 0, medians)


def kendall_sd(n: int) -> float:
    """Return the SD of Kendall's sum of signs, for independent points."""
    return float(np.sqrt(n * (n - 1) * (2 * n + 5) / 18))


def slope_limits(slopes: PairwiseSlopes, n: int, tail: float) -> Array:
    """Return the slopes whose ranks Kendall's statistic gives, as Passing and Bablok do."""
    width = -special.ndtri(max(tail, 1e-300)) * kendall_sd(n)
    rank = min(round((slopes.count - width) / 2), int(middle_ranks(slopes.count)[0]))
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


def line_residuals(x: Array, y: Array, slope: float) -> Array:
    """Return the vertical distances from the line; exactly zero for points on it."""
    distances = y - slope * x - median_intercept(x, y, slope)
    return np.where(abs(distances) <= 2 * _rounding_error(x, y, slope), 0, distances)


def _cusum(x: Array, y: Array, slope: float, signs: Array) -> Array:
    """Cumulate the signs along the line. Points at one place enter together, in no order."""
    places = merge_ties(y + x / slope, _rounding_error(x, y, 1 / slope))
    scores = signs * np.sqrt((signs < 0).sum() / (signs > 0).sum()) ** signs
    return np.bincount(np.unique(places, return_inverse=True)[1], scores).cumsum()


def adjusted_pvalue(statistic: float) -> float:
    """Refer the cusum to a Brownian bridge whose Kendall's statistic is fixed at zero.

    Fitting the slope does that, and lowers the largest variance from 1/4 to 1/9: hence the factor.
    The shift is fitted to the simulated quantiles of that process's maximum.
    """
    return float(special.kolmogorov(max(1.5 * statistic - 0.21, 0)))


def _is_coarse(x: Array, y: Array, slope: float) -> bool:
    """Tell whether tied readings lie on a grid that shows in the signs of the residuals."""
    scatter = np.median(abs(line_residuals(x, y, slope)))
    for values in (slope * x, y):
        gaps = np.diff(np.sort(merge_ties(values, ROUNDING * abs(values))))
        if gaps.min() == 0 and gaps[gaps > 0].min() > _COARSE * scatter:
            return True
    return False


def cusum_test(x: Array, y: Array, slope: float, alpha: float, inference: str) -> HypothesisTest:
    """Test that the signs of the residuals are mixed at random along the line."""
    signs, statistic, notes = np.sign(line_residuals(x, y, slope)), 0.0, []
    n_off_line = np.count_nonzero(signs)
    if signs.min() < 0 < signs.max():
        statistic = float(abs(_cusum(x, y, slope, signs)).max() / np.sqrt(n_off_line))
    elif n_off_line:
        finding = "All points off the line are on one side of it, so the test is powerless."
        notes.append(Note("powerless", finding, caution=True))
    if inference == "adjusted" and _is_coarse(x, y, slope):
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


_Z = special.ndtri(0.975)
# An interval this much narrower than it should be covers 90% instead of 95%.
_TOO_SHORT = special.ndtri(0.95) / _Z
_AROUND_ZERO = Note(
    "around_zero",
    "The reference has readings on both sides of zero, where Passing and Bablok's limits for the "
    "intercept fail. They are widened by the error of the line's level.",
)
_NEAR_ZERO = Note(
    "near_zero",
    "The rank interval of the intercept allows only for the slope's error, which makes it too "
    "short for readings this near zero.",
    'Prefer inference="robust".',
    caution=True,
)
_INFINITE = Note(
    "unbounded",
    "A limit is infinite: there are too few subjects, or the methods are too weakly related, to "
    "bound the slope at this level.",
    caution=True,
)


class PassingSource(Source):
    """The points, their pairwise slopes, and the line.

    A jackknife of medians is inconsistent: every deletion gives one of a few neighbouring values.
    But the line solves two equations in signs, and each subject's share of those sums is well
    behaved. The deletions here are those shares, times the rate at which the sums move the line.
    """

    smooth = False

    def __init__(self, points: LinePoints, slopes: PairwiseSlopes, slope: float) -> None:
        self.x, self.y, self.slopes, self.n_units = points.x, points.y, slopes, len(points.x)
        # Listed slopes are resampled one at a time, so only a search needs small batches.
        self.cost = 1 if slopes.listed else 200 * self.n_units
        self._centre = float(np.median(self.x))
        self.point = self._parts(median_intercept(self.x, self.y, slope), slope)
        self.residuals = line_residuals(self.x, self.y, slope)
        self.level_error = level_error(self.residuals)
        intercepts, ends = self.rank_limits(0.025)
        self._slope_step, self.cov = np.zeros(len(self.point)), np.full((4, 4), np.nan)
        if np.isfinite(ends).all():
            # The distance between the 95% rank limits, over 2 z, stands for one standard error.
            self._slope_step = np.diff(np.broadcast_arrays(*self._parts(intercepts, ends).values()))
            self._slope_step = self._slope_step[:, 0] / (2 * _Z)
            self.cov = np.outer(self._slope_step, self._slope_step) + np.outer(
                self._height_step, self._height_step
            )

    def _parts(self, intercept: Array | float, slope: Array | float) -> Components:
        return line_components(self._centre, intercept + (slope - 1) * self._centre, slope) | {
            "intercept": intercept
        }

    @property
    def _height_step(self) -> Array:
        """How the components move when the line is raised by the error of its level."""
        return self.level_error * np.isin(list(self.point), ["intercept", "shift"])

    def rank_limits(self, tail: float) -> tuple[Array, Array]:
        """Return the intercepts at the slope's two rank limits, and those limits."""
        ends = slope_limits(self.slopes, self.n_units, tail)
        return np.array([median_intercept(self.x, self.y, end) for end in ends]), ends

    @override
    def reweighted(self, weights: Array) -> Components:
        slopes = self.slopes.reweighted(weights)
        return self._parts(reweighted_intercepts(self.x, self.y, slopes, weights), slopes)

    @cached_property
    def kendall_scores(self) -> Array:
        """Each subject's share of Kendall's sum, in the SDs that the rank limits assume."""
        return self.slopes.concordance(self.residuals) / kendall_sd(self.n_units)

    @override
    def leave_out(self) -> Deletions:
        n, kendall_scores = self.n_units, self.kendall_scores
        moves = np.outer(self._slope_step, kendall_scores) + np.outer(
            self._height_step, np.sign(self.residuals) / n**0.5
        )
        # Without a bounded slope there are no standard errors, robust or not.
        if not np.isfinite(self.cov).all():
            moves[:] = 0
        parts = zip(self.point.items(), moves * n / (n - 1), strict=True)
        return Deletions({key: value - move for (key, value), move in parts}, units=np.arange(n))


class RankInterval(IntervalMethod[PassingSource]):
    """Passing and Bablok's limits."""

    key = "rank"

    @override
    def limits(
        self, estimand: Estimand[PassingSource], tail: float, options: MonteCarlo
    ) -> Interval:
        source, notes = estimand.source, []
        (intercepts, ends), intercept = source.rank_limits(tail), source.point["intercept"]
        limits, level = np.sort(intercepts), -special.ndtri(tail) * source.level_error
        if source.x.min() < 0 < source.x.max():
            half_widths = np.hypot(np.maximum((limits - intercept) * [-1, 1], 0), level)
            half_widths = half_widths if np.isfinite(ends).all() else np.full(2, np.inf)
            limits, notes = intercept + half_widths * [-1, 1], [_AROUND_ZERO]
        elif np.ptp(limits) < _TOO_SHORT * np.hypot(np.ptp(limits), 2 * level):
            notes = [_NEAR_ZERO]
        if np.isinf(ends).any():
            notes.append(_INFINITE)
        return Interval(np.array([limits, ends]), "Passing and Bablok's ranks", notes)


class _RanksAndSigns(IntervalMethod[PassingSource]):
    """Combine the rank limits of the slope with the sign test's limits of the line's height."""

    @override
    def limits(
        self, estimand: Estimand[PassingSource], tail: float, options: MonteCarlo
    ) -> Interval:
        source, index = estimand.source, estimand.index
        # Errors that change with the level make Kendall's sum more variable than he assumed.
        spread = max(float(np.linalg.norm(source.kendall_scores)), 1)
        intercepts, ends = source.rank_limits(special.ndtr(spread * special.ndtri(tail)))
        levels = np.array(index.levels if isinstance(index, BiasIndex) else [0])[:, None]
        limits = np.full((len(levels), 2), np.inf) * [-1, 1]
        if np.isfinite(ends).all():
            point = source.point
            moves = np.sort(intercepts - point["intercept"] + (ends - point["slope"]) * levels)
            from_slope, from_height = (
                np.maximum(moves * [-1, 1], 0),
                level_limits(source.residuals, tail),
            )
            limits = mover(estimand.estimate[: len(levels)], from_slope, from_height)
        return Interval(limits if isinstance(index, BiasIndex) else np.vstack([limits, ends]), "")


class PassingRobust(Robust[PassingSource]):
    """The sandwich of the subjects' signs, widened to include the rank interval."""

    def __init__(self) -> None:
        super().__init__(_RanksAndSigns())

    @override
    def limits(
        self, estimand: Estimand[PassingSource], tail: float, options: MonteCarlo
    ) -> Interval:
        interval = super().limits(estimand, tail, options)
        notes = [_INFINITE] if np.isinf(interval.array()).any() else []
        return replace(interval, name="robust sandwich of the subjects' signs", notes=notes)
