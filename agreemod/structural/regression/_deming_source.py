"""The Deming line, plain or weighted, for many reweightings or deletions at once."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from agreemod.data._types import Array
from agreemod.inference._delta import Components, stack
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import Interval, IntervalMethod
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import failed_deletions
from agreemod.inference._sources import Deletions, Source
from agreemod.structural._bias import bias, line_components
from agreemod.structural._points import Points
from agreemod.structural.sem._line import indices
from agreemod.structural.sem._moments import balanced

_MOST_ROUNDS, _SETTLED = 500, 1e-11
# With more subjects, a weighted line without one of them is a Newton step from the whole's.
MOST_REFITTED = 200


class DemingSource(Source):
    """The structural line for a known ratio of errors, from weighted moments.

    A line travels as (..., 2): the bias at the mean of x, and the slope.
    """

    def __init__(self, points: Points, error_ratio: float, weighted: bool) -> None:
        self.x, self.y, self.n_units = points.x, points.y, len(points.x)
        self.error_ratio, self.weighted, self.cost = error_ratio, weighted, 8 * self.n_units
        self._centre, self._offset = self.x.mean(), np.mean(self.y - self.x)
        x, y = self.x - self._centre, self.y - self.y.mean()
        self._terms = np.column_stack([np.ones_like(x), x, y, x * x, x * y, y * y])
        self._line = self._fit(np.ones((1, self.n_units)))[0]
        self.point = self._parts(self._line)

    def _parts(self, line: Array) -> Components:
        return line_components(self._centre, line[..., 0], line[..., 1])

    def _solve(self, sums: Array) -> Array:
        """Fit a line to each row of weighted sums of the terms."""
        with np.errstate(divide="ignore", invalid="ignore"):
            x, y, xx, xy, yy = (sums[:, 1:] / sums[:, :1]).T
        statistics: dict[str, Any] = {"var_ref": xx - x * x, "cross": xy - x * y}
        # Sums of equal readings leave a variance that is only rounding error.
        flat = statistics["var_ref"] <= 1e-13 * xx
        statistics |= {"var_test": yy - y * y, "within_ref": 1.0, "within_test": self.error_ratio}
        m = balanced(self.n_units, (1, 1), mean_ref=x, mean_diff=self._offset + y - x, **statistics)
        found = indices(m, "ratio")
        lines = np.column_stack([found["intercept"], found["slope"]])
        return np.where((np.isfinite(lines).all(1) & ~flat)[:, None], lines, np.nan)

    def residuals(self, line: Array) -> Array:
        """Return the points' vertical distances from each line."""
        return self.y - self.x - bias(self._centre, line[..., :1], line[..., 1:], self.x)

    def _weights(self, line: Array) -> Array:
        """Return Linnet's: one over the squared mean of the point's estimated true values."""
        slope, ratio = line[..., 1:], self.error_ratio
        # Each estimate lies between the point and the line, and the mean weighs them by precision.
        level = (
            ratio * self.x
            + self.y
            + ratio * (slope - 1) / (ratio + slope**2) * self.residuals(line)
        )
        return (self._centre * (1 + ratio) / level) ** 2

    def _fit(self, counts: Array) -> Array:
        if not self.weighted:
            return self._solve(counts @ self._terms)
        lines = self._solve(counts * (self._centre / (self.x + self.y)) ** 2 @ self._terms)
        moving, units = np.arange(len(lines)), np.array([self._centre, 1])
        for turn in range(_MOST_ROUNDS):
            step = self._solve(counts[moving] * self._weights(lines[moving]) @ self._terms)
            step -= lines[moving]
            # Half steps stop a line from swinging between two places.
            lines[moving] += step if turn < 20 else step / 2
            size = (abs(step) / (units + abs(lines[moving]))).max(1)
            if not len(moving := moving[size > _SETTLED]):
                break
        lines[moving] = np.nan
        return lines

    def reweighted(self, weights: Array) -> Components:
        return self._parts(self._fit(weights))

    def leave_out(self) -> Deletions:
        n, line = self.n_units, self._line
        if self.weighted and n <= MOST_REFITTED:
            return Deletions(self.reweighted(1 - np.eye(n)), units=np.arange(n))
        terms = self._terms * (self._weights(line)[:, None] if self.weighted else 1)
        lines = self._solve(terms.sum(0) - terms)
        if self.weighted:
            steps = 1e-6 * np.array([min(self.x.min(), self.y.min()), 1])
            up, down = (
                self._solve(self._weights(line + sign * np.diag(steps)) @ self._terms)
                for sign in (1, -1)
            )
            feedback = (up - down) / (2 * steps[:, None])
            lines = line + (lines - line) @ np.linalg.inv(np.eye(2) - feedback)
        return Deletions(self._parts(lines), units=np.arange(n))

    @property
    def cov(self) -> Array:  # type: ignore[override]
        """Tukey's jackknife covariance, which is this model's own."""
        values = stack(self.deletions.parts)
        values = values[np.isfinite(values).all(1)]
        return np.cov((values - values[0]).T, ddof=0) * (len(values) - 1)


class Tukey(IntervalMethod[DemingSource]):
    """The estimate plus or minus Student's t times the jackknife's standard error."""

    key = "jackknife"

    def limits(
        self, estimand: Estimand[DemingSource], tail: float, options: MonteCarlo
    ) -> Interval:
        steps = special.stdtrit(estimand.source.n_units - 2, [tail, 1 - tail])
        found = Interval(estimand.estimate[:, None] + np.outer(estimand.se, steps), "jackknife")
        return replace(found, notes=failed_deletions(estimand.jackknife, "subject"))
