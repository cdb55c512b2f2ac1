"""The bias and the SD as lines in the magnitude, and the limits that they give."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agreemod.data._types import Array
from agreemod.deviation._anova import Anova, Subjects
from agreemod.deviation.limits._trend import Trend
from agreemod.inference._delta import Components, stack
from agreemod.inference._sources import CHANCE_OF_SINGLES, Deletions, Source

KEYS = ("bias", "sd", "lower_limit", "upper_limit")
_COEFFICIENTS = ("bias", "bias_slope", "sd", "sd_slope")
# Up to this many subjects times differences, a trend is refitted without each subject.
_MOST_REFITTED = 40_000


def _level(anova: Anova) -> Array:
    zero = np.zeros_like(anova.mean)
    return np.stack([anova.mean, zero, np.sqrt(anova.variance), zero], axis=-1)


class Lines(Source):
    """The bias and the SD on the scale of analysis, as a level at `centre` and a slope each.

    Without a trend the slopes are zero. `floor` is the covariance that a trend would have for
    normal and independent differences.
    """

    def __init__(self, subjects: Subjects, trend: Trend | None, multiplier: float) -> None:
        self._subjects, self.trend, self.multiplier = subjects, trend, multiplier
        self.anova = anova = subjects.anova()
        self.n_units, self.centre = int(anova.n), trend.centre if trend else 0.0
        self.df = self.n_units - (2 if trend else 1)
        self.coef = trend.coefficients() if trend else _level(anova)
        self.point = dict(zip(_COEFFICIENTS, self.coef, strict=True))
        if trend:
            self.cov, self.floor = trend.covariance(), trend.least_covariance(self.coef)
            self.cost = 8 * len(trend.x)
        else:
            self.chance = self.chance if anova.is_replicated else CHANCE_OF_SINGLES
            se_sd = anova.se_sd(anova.var_means, self.df, anova.within)
            self.cov, self.floor = np.diag([anova.se_mean, 0, se_sd, 0]) ** 2, np.zeros((4, 4))

    def reweighted(self, weights: Array) -> Components:
        if self.trend:
            return self._named(self.trend.coefficients(weights))
        return self._named(_level(self._subjects.anova(weights)))

    def leave_out(self) -> Deletions:
        if not self.trend:
            found = _level(self._subjects.without_each())
        elif self.n_units * len(self.trend.x) <= _MOST_REFITTED:
            return super().leave_out()
        else:
            found = self.coef + self.trend.without_each(moved=True)
        return Deletions(self._named(found), units=np.arange(self.n_units))

    def rows(self, magnitude: Array) -> Array:
        """Return what turns the coefficients into `KEYS`, as (magnitudes, keys, coefficients)."""
        m, x = self.multiplier, np.column_stack([np.ones(len(magnitude)), magnitude - self.centre])
        mix = np.array([[1, 0], [0, 1], [1, -m], [1, m]])
        return (mix[None, :, :, None] * x[:, None, None, :]).reshape(-1, 4, 4)


@dataclass(frozen=True)
class Combinations:
    """Quantities to report, each a row of weights for the coefficients of `Lines`.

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
