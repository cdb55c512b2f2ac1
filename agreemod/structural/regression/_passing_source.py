"""A Passing–Bablok line as the interval methods see it, and those methods.

A jackknife of medians is inconsistent: every deletion gives one of a few neighbouring values. The
line solves two equations in signs, though, and each subject's share of those sums is well
behaved. The deletions here are those shares, times the rate at which the sums move the line.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import Interval, IntervalMethod
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import Robust
from agreemod.inference._sources import Deletions, Source
from agreemod.structural._bias import BiasIndex, line_components
from agreemod.structural._points import Points
from agreemod.structural.regression import _passing_line as line
from agreemod.structural.regression._passing_slopes import Slopes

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
    """The points, their pairwise slopes, and the line."""

    def __init__(self, points: Points, slopes: Slopes, slope: float) -> None:
        self.x, self.y, self.slopes, self.n_units = points.x, points.y, slopes, len(points.x)
        # Listed slopes are resampled one at a time, so only a search needs small batches.
        self.cost = 1 if slopes.listed else 200 * self.n_units
        self._centre = float(np.median(self.x))
        self.point = self._parts(line.intercept(self.x, self.y, slope), slope)
        self.residuals = line.residuals(self.x, self.y, slope)
        self.level_error = line.level_error(self.residuals)
        intercepts, ends = self.turned(0.025)
        self._moves, self.cov = np.zeros(len(self.point)), np.full((4, 4), np.nan)
        if np.isfinite(ends).all():
            # Half the way from one rank limit to the other, in standard errors.
            self._moves = np.diff(np.broadcast_arrays(*self._parts(intercepts, ends).values()))
            self._moves = self._moves[:, 0] / (2 * _Z)
            self.cov = np.outer(self._moves, self._moves) + np.outer(self._lift, self._lift)

    def _parts(self, intercept: Array | float, slope: Array | float) -> Components:
        return line_components(self._centre, intercept + (slope - 1) * self._centre, slope) | {
            "intercept": intercept
        }

    @property
    def _lift(self) -> Array:
        """How the components move when the line is raised by the error of its level."""
        return self.level_error * np.isin(list(self.point), ["intercept", "shift"])

    def turned(self, tail: float) -> tuple[Array, Array]:
        """Return the intercepts at the slope's two rank limits, and those limits."""
        ends = line.slope_limits(self.slopes, self.n_units, tail)
        return np.array([line.intercept(self.x, self.y, end) for end in ends]), ends

    def reweighted(self, weights: Array) -> Components:
        slopes = self.slopes.reweighted(weights)
        return self._parts(line.reweighted_intercepts(self.x, self.y, slopes, weights), slopes)

    @cached_property
    def tilts(self) -> Array:
        """Each subject's share of Kendall's sum, in the SDs that the rank limits assume."""
        return self.slopes.concordance(self.residuals) / line.kendall_sd(self.n_units)

    def leave_out(self) -> Deletions:
        n, tilts = self.n_units, self.tilts
        moves = np.outer(self._moves, tilts) + np.outer(
            self._lift, np.sign(self.residuals) / n**0.5
        )
        # Without a bounded slope there are no standard errors, robust or not.
        moves *= np.isfinite(self.cov).all()
        parts = zip(self.point.items(), moves * n / (n - 1), strict=True)
        return Deletions({key: value - move for (key, value), move in parts}, units=np.arange(n))


Fit = Estimand[PassingSource]


class Ranks(IntervalMethod[PassingSource]):
    """Passing and Bablok's limits."""

    key = "rank"

    def limits(self, estimand: Fit, tail: float, options: MonteCarlo) -> Interval:
        source, notes = estimand.source, []
        (intercepts, ends), intercept = source.turned(tail), source.point["intercept"]
        limits, level = np.sort(intercepts), -special.ndtri(tail) * source.level_error
        if source.x.min() < 0 < source.x.max():
            reach = np.hypot(np.maximum((limits - intercept) * [-1, 1], 0), level)
            reach = reach if np.isfinite(ends).all() else np.full(2, np.inf)
            limits, notes = intercept + reach * [-1, 1], [_AROUND_ZERO]
        elif np.ptp(limits) < _TOO_SHORT * np.hypot(np.ptp(limits), 2 * level):
            notes = [_NEAR_ZERO]
        notes += [_INFINITE] * bool(np.isinf(ends).any())
        return Interval(np.array([limits, ends]), "Passing and Bablok's ranks", notes)


class _RanksAndSigns(IntervalMethod[PassingSource]):
    """Turn the line to the slope's rank limits, and raise it to the sign test's."""

    def limits(self, estimand: Fit, tail: float, options: MonteCarlo) -> Interval:
        source, index = estimand.source, estimand.index
        # Errors that change with the level make Kendall's sum more variable than he assumed.
        spread = max(float(np.linalg.norm(source.tilts)), 1)
        intercepts, ends = source.turned(special.ndtr(spread * special.ndtri(tail)))
        levels = np.array(index.levels if isinstance(index, BiasIndex) else [0])[:, None]
        limits = np.full((len(levels), 2), np.inf) * [-1, 1]
        if np.isfinite(ends).all():
            point = source.point
            moves = np.sort(intercepts - point["intercept"] + (ends - point["slope"]) * levels)
            turns, lifts = np.maximum(moves * [-1, 1], 0), line.level_limits(source.residuals, tail)
            limits = estimand.estimate[: len(levels), None] + np.hypot(turns, lifts) * [-1, 1]
        return Interval(limits if isinstance(index, BiasIndex) else np.vstack([limits, ends]), "")


class PassingRobust(Robust[PassingSource]):
    """The sandwich of the subjects' signs, widened wherever the ranks reach further."""

    def __init__(self) -> None:
        super().__init__(_RanksAndSigns())

    def limits(self, estimand: Fit, tail: float, options: MonteCarlo) -> Interval:
        found = super().limits(estimand, tail, options)
        notes = [_INFINITE] * bool(np.isinf(found.array()).any())
        return replace(found, name="robust sandwich of the subjects' signs", notes=notes)
