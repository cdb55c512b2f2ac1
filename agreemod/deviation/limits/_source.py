"""The bias and the SD of the differences, as constants or as lines in the magnitude.

The lines are those of Bland and Altman (1999).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from typing_extensions import override

from agreemod.data._errors import DataError, NotEstimableError
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.inference._delta import Components, stack
from agreemod.inference._differences import DifferenceSource
from agreemod.inference._paired import DifferenceAnova, Differences, SubjectSummaries
from agreemod.inference._sources import CHANCE_OF_SINGLES, Deletions

_FEWEST_FOR_TREND = 5
# This is a normal variable's SD over its mean absolute deviation.
_HALF_NORMAL = np.sqrt(np.pi / 2)


def _line(sums: Array) -> Array:
    """Solve for the level and the slope, from weighted sums of 1, x, x**2, y and x * y."""
    total, x, xx, y, xy = sums
    spread = xx - x**2 / total
    slope = (xy - x * y / total) / np.where(spread > 1e-12 * total, spread, np.nan)
    return np.array([(y - slope * x) / total, slope])


@dataclass(frozen=True)
class MagnitudeTrend:
    """Least-squares lines through the differences, and through their absolute residuals.

    Every subject has the same weight. The coefficients are the bias at `centre`, its slope, the
    SD at `centre` and its slope. `x` is each magnitude less `centre`, over their range `unit`.
    """

    differences: Differences
    centre: float
    unit: float
    x: Array

    @classmethod
    def of(cls, differences: Differences) -> "MagnitudeTrend":
        """Centre and scale the magnitudes, or refuse those that cannot carry a line."""
        assert differences.magnitude is not None
        means = differences.average(differences.magnitude)
        if len(means) < _FEWEST_FOR_TREND:
            raise NotEstimableError(
                f"Too few pairs for trend=True: it needs {_FEWEST_FOR_TREND} subjects, and there "
                f"are {len(means)}.",
                "Leave out trend.",
            )
        ordered, unit = np.sort(means), float(np.ptp(differences.magnitude))
        if min(np.ptp(ordered[1:]), np.ptp(ordered[:-1])) <= 1e-5 * unit:
            raise NotEstimableError(
                "trend=True needs subjects of different magnitudes, but all of them, or all but "
                "one, have the same mean reading.",
                "Check the data, or leave out trend.",
            )
        centre = float(means.mean())
        return cls(differences, centre, unit, (differences.magnitude - centre) / unit)

    def _terms(self, weights: Array, y: Array) -> list[Array]:
        wx = weights * self.x
        return [weights, wx, wx * self.x, weights * y, wx * y]

    def _fit(self, weights: Array, y: Array | None = None) -> tuple[Array, Array, Array]:
        """Return the coefficients in `x`, then the response of each of the two regressions.

        The differences `y` are by default the study's, measured from their median.
        """
        if y is None:
            y = self.differences.values - np.median(self.differences.values)
        bias = _line(np.array([term.sum(-1) for term in self._terms(weights, y)]))
        absolute_residuals = np.abs(y - bias[0][..., None] - bias[1][..., None] * self.x)
        varies = absolute_residuals.max(-1, keepdims=True) > 100 * self.differences.rounding
        absolute_residuals *= np.where(varies, _HALF_NORMAL, 0.0)
        sd = _line(np.array([term.sum(-1) for term in self._terms(weights, absolute_residuals)]))
        return np.concatenate([bias, sd]).T, y, absolute_residuals

    @property
    def _units(self) -> Array:
        return np.array([1, self.unit, 1, self.unit])

    def coefficients(self, weights: Array | None = None) -> Array:
        """Fit the study, or a batch with each subject counted ``weights[resample]`` times."""
        differences = self.differences
        row_weights = (
            differences.weights
            if weights is None
            else differences.weights * weights[:, differences.subject]
        )
        return self._fit(row_weights)[0] / self._units + [np.median(differences.values), 0, 0, 0]

    def simulate(self, coef: Array, rng: np.random.Generator, size: int) -> Array:
        """Refit a batch of independent normal differences, drawn about the lines `coef`."""
        sds = np.maximum(coef[2] + coef[3] * self.unit * self.x, 0)
        errors = sds * rng.standard_normal((size, len(sds)))
        weights = np.broadcast_to(self.differences.weights, errors.shape)
        return self._fit(weights, errors)[0] / self._units + coef * [1, 1, 0, 0]

    def least_covariance(self, coef: Array) -> Array:
        """Return the covariance if every difference were normal and independent of the others."""
        design = np.column_stack([np.ones(len(self.x)), self.x])
        weighted = design.T * self.differences.weights
        sds = np.maximum(design @ (coef * self._units)[2:], 0)
        root = np.linalg.solve(weighted @ design, weighted * sds) / self._units[:2, None]
        return np.kron(np.diag([1, _HALF_NORMAL**2 - 1]), root @ root.T)

    def without_each(self, *, update_residuals: bool) -> Array:
        """Return how the coefficients change without each subject, in one step from the fit.

        The SD's line keeps the full fit's residuals, as HC3 does, unless `update_residuals` moves
        them with the bias. That matters only if the differences are skewed.
        """
        differences = self.differences
        coef, *responses = self._fit(differences.weights)
        lines = []
        for y in responses:
            subject_sums = np.array(
                [np.bincount(differences.subject, t) for t in self._terms(differences.weights, y)]
            )
            lines.append(_line(subject_sums.sum(1, keepdims=True) - subject_sums))
        change = np.concatenate(lines).T - coef
        if update_residuals:
            sign = np.sign(responses[0] - coef[0] - coef[1] * self.x) * (responses[1] > 0)
            slopes = [
                self._terms(differences.weights, -_HALF_NORMAL * s) for s in (sign, sign * self.x)
            ]
            change[:, 2:] += change[:, :2] @ [_line(np.sum(terms, axis=1)) for terms in slopes]
        return change / self._units

    def covariance(self) -> Array:
        """Return the jackknife's covariance of the coefficients, for fixed residuals."""
        change = self.without_each(update_residuals=False)
        return np.cov(change.T) * (len(change) - 1) ** 2 / len(change)


KEYS = ("bias", "sd", "lower_limit", "upper_limit")
NO_PIVOTS = "is for limits without a trend, since a line through absolute residuals has no pivots"
NO_SIMULATION = "needs single pairs with a trend, whose lines do not say how replicates correlate"
_COEFFICIENTS = ("bias", "bias_slope", "sd", "sd_slope")
# The jackknife refits a trend while subjects times differences is at most this. Beyond it, each
# deletion takes one step from the full fit.
_MOST_REFITTED = 40_000


def _constant_lines(anova: DifferenceAnova) -> Array:
    """Return the coefficients of a bias and an SD that do not change with the magnitude."""
    zero = np.zeros_like(anova.mean)
    return np.stack([anova.mean, zero, np.sqrt(anova.variance), zero], axis=-1)


class LimitsSource(DifferenceSource):
    """The bias and the SD on the scale of analysis, as a level at `centre` and a slope each.

    Without a trend the slopes are zero. `floor` is the covariance that a trend would have for
    normal and independent differences.
    """

    def __init__(
        self, subjects: SubjectSummaries, trend: MagnitudeTrend | None, multiplier: float
    ) -> None:
        self._subjects, self.trend, self.multiplier = subjects, trend, multiplier
        self.anova = anova = subjects.anova()
        self.n_units, self.centre = int(anova.n), trend.centre if trend else 0.0
        self.df = self.n_units - (2 if trend else 1)
        self.simulation_cost = self.n_units
        self.can_simulate = not (trend and anova.is_replicated)
        self.coef = trend.coefficients() if trend else _constant_lines(anova)
        self.point = dict(zip(_COEFFICIENTS, self.coef, strict=True))
        if trend:
            self.cov, self.floor = trend.covariance(), trend.least_covariance(self.coef)
            self.cost = 8 * len(trend.x)
        else:
            self.chance = self.chance if anova.is_replicated else CHANCE_OF_SINGLES
            se_sd = anova.se_sd(anova.var_means, self.df, anova.within)
            self.cov, self.floor = np.diag([anova.se_mean, 0, se_sd, 0]) ** 2, np.zeros((4, 4))

    @override
    def reweighted(self, weights: Array) -> Components:
        if self.trend:
            return self.by_name(self.trend.coefficients(weights))
        return self.by_name(_constant_lines(self._subjects.anova(weights)))

    @override
    def simulated(self, rng: np.random.Generator, size: int) -> Components:
        if not self.can_simulate:
            raise DataError(f'inference="parametric-bootstrap" {NO_SIMULATION}.')
        if self.trend:
            return self.by_name(self.trend.simulate(self.coef, rng, size))
        return self.by_name(_constant_lines(self._subjects.simulate(rng, size)))

    @override
    def pivots(self, rng: np.random.Generator, size: int) -> Components:
        if self.trend:
            raise DataError(f'inference="gci" {NO_PIVOTS}.')
        analyses, abs_bias = self.anova.pivots(rng, size)
        return {**self.by_name(_constant_lines(analyses)), "abs_bias": abs_bias}

    @override
    def leave_out(self) -> Deletions:
        if not self.trend:
            coefficients = _constant_lines(self._subjects.without_each())
        elif self.n_units * len(self.trend.x) <= _MOST_REFITTED:
            return super().leave_out()
        else:
            coefficients = self.coef + self.trend.without_each(update_residuals=True)
        return Deletions(self.by_name(coefficients), units=np.arange(self.n_units))

    def rows(self, magnitude: Array) -> Array:
        """Return what turns the coefficients into `KEYS`, as (magnitudes, keys, coefficients)."""
        m, x = self.multiplier, np.column_stack([np.ones(len(magnitude)), magnitude - self.centre])
        mix = np.array([[1, 0], [0, 1], [1, -m], [1, m]])
        return (mix[None, :, :, None] * x[:, None, None, :]).reshape(-1, 4, 4)


@dataclass(frozen=True)
class LinearCombinations:
    """Quantities to report, each a row of weights for the coefficients of `LimitsSource`.

    The first rows are `KEYS` at each of `n_magnitudes`. Those that are `logged` are turned back
    into ratios.
    """

    keys: Sequence[str]
    rows: Array
    logged: Array
    n_magnitudes: int

    def reported(self, values: Array) -> Array:
        """Turn logarithms back into ratios; the last axis is `keys`."""
        with np.errstate(over="ignore"):
            return np.where(self.logged, np.exp(values * self.logged), values)

    def __call__(self, parts: Components) -> Components:
        values = self.reported(stack({key: parts[key] for key in _COEFFICIENTS}) @ self.rows.T)
        return dict(zip(self.keys, values.T, strict=True))


@dataclass(frozen=True)
class MatchedReadings:
    """Two methods' matched readings, reduced on the `scale` of analysis.

    For replicates that are not `paired`, `subjects` has each method's own scatter, and
    `differences` holds the differences of the subjects' means, or with a `trend` those of
    every combination of readings.
    """

    data: Measurements
    reference: Any
    scale: str
    multiplier: float
    paired: bool
    differences: Differences
    subjects: SubjectSummaries
    trend: MagnitudeTrend | None
