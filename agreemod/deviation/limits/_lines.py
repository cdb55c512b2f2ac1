"""Limits of agreement at any magnitude, and their confidence intervals."""

import numpy as np
import pandas as pd
from scipy import special

from agreemod.base._legacy_intervals import Interval, Resampling
from agreemod.data._types import Array
from agreemod.deviation._anova import Subjects
from agreemod.deviation.limits._trend import Trend
from agreemod.inference._exact_deviation import critical_point
from agreemod.inference._resampling import MonteCarlo

KEYS = ("bias", "sd", "lower_limit", "upper_limit")
_NAMES = {
    "exact": "exact (noncentral t)",
    "mover": "MOVER",
    "approximate": "Bland and Altman's approximation",
}


def exact_factors(n: int, multiplier: float, tail: float) -> Array:
    """Return the sample SDs above the mean that bound ``mu + multiplier * sigma``."""
    ends = [
        -critical_point(n, -multiplier, tail, False),
        critical_point(n, multiplier, tail, False),
    ]
    return np.array(ends) * np.sqrt((n - 1) / n)


class Lines:
    """The bias and the SD on the scale of analysis, as a level at `centre` and a slope each.

    Without a trend the slopes are zero.
    """

    def __init__(self, subjects: Subjects, trend: Trend | None, multiplier: float) -> None:
        self._subjects, self._trend, self._multiplier = subjects, trend, multiplier
        self.anova = anova = subjects.anova()
        self.n, self.centre = int(anova.n), trend.centre if trend else 0.0
        self.df = self.n - (2 if trend else 1)
        self.coef = self.refit(None)
        self._floor = np.zeros((4, 4))
        if trend:
            self.cov, self._floor = trend.covariance(), trend.least_covariance(self.coef)
        else:
            se_sd = anova.se_sd(anova.var_means, self.df, anova.within)
            self.cov = np.diag([anova.se_mean, 0, se_sd, 0]) ** 2

    def refit(self, weights: Array | None) -> Array:
        """Return the coefficients of the study, or of a batch of subject resamples."""
        if self._trend:
            return self._trend.coefficients(weights)
        anova = self.anova if weights is None else self._subjects.anova(weights)
        zero = np.zeros_like(anova.mean)
        return np.stack([anova.mean, zero, np.sqrt(anova.variance), zero], axis=-1)

    def rows(self, magnitude: Array) -> Array:
        """Return what turns the coefficients into `KEYS`, as (magnitudes, keys, coefficients)."""
        m, x = self._multiplier, np.column_stack([np.ones(len(magnitude)), magnitude - self.centre])
        mix = np.array([[1, 0], [0, 1], [1, -m], [1, m]])
        return (mix[None, :, :, None] * x[:, None, None, :]).reshape(-1, 4, 4)

    def t_limits(self, rows: Array, tail: float, floored: bool = False) -> Array:
        """Return estimate ± t · SE for combinations of the coefficients.

        A jackknife's SE is often too small by chance; `floored` keeps it to the model's at least.
        """
        least = floored * (rows @ self._floor * rows).sum(-1)
        se = np.sqrt(np.maximum((rows @ self.cov * rows).sum(-1), least).clip(0))
        half = -special.stdtrit(self.df, tail) * se
        return (rows @ self.coef)[..., None] + half[..., None] * [-1, 1]

    def _sd_limits(self, sd: Array, plain: Array, tail: float) -> Array:
        if not self._trend:
            return np.tile(self.anova.sd_limits(tail), (len(sd), 1))
        # Residuals are smaller than errors. An SD is nearer normal on the log scale, but that
        # limit would explode where the line nears zero, so there it grows linearly.
        with np.errstate(all="ignore"):
            ratio = (plain - sd) / sd
            found = sd * np.where(ratio < 1, np.exp(ratio), np.e - 1 + ratio)
        return np.where(sd > 0, found, np.maximum(plain, 0)) * np.sqrt(self.n / self.df)

    def interval(self, magnitude: Array, inference: str, tail: float) -> Interval:
        """Return the limits of `KEYS` at each magnitude, as (magnitudes, keys, 2)."""
        rows, m = self.rows(magnitude), self._multiplier
        limits, values = (
            self.t_limits(rows, tail, inference == "mover"),
            (rows @ self.coef)[..., None],
        )
        bias, sd = values[:, 0], values[:, 1]
        limits[:, 1] = self._sd_limits(sd, limits[:, 1], tail)
        if inference == "exact":
            reach = sd * exact_factors(self.n, m, tail)
            limits[:, 2], limits[:, 3] = bias - reach[:, ::-1], bias + reach
        elif inference == "mover":
            # Zou (2013): recover each limit's variance from those of the bias and the SD.
            reach = np.hypot(limits[:, 0] - bias, m * (limits[:, 1] - sd)) * [-1, 1]
            limits[:, 2], limits[:, 3] = values[:, 2] - reach[:, ::-1], values[:, 3] + reach
        name = _NAMES[inference]
        if self._trend:
            name = f"{'MOVER' if inference == 'mover' else 't'} with jackknife standard errors"
        return Interval(limits, name)


class _Resampled(Resampling):
    """Combinations of the coefficients, as the shared bootstraps need them."""

    def __init__(self, lines: Lines, rows: Array, cost: int) -> None:
        self._lines, self._rows, self._refit_cost = lines, rows, cost
        self.n_groups, self._params, self._draws = lines.n, pd.Series(rows @ lines.coef), {}

    def _reweighted(self, weights: Array) -> Array:
        return self._lines.refit(weights) @ self._rows.T


def resampled_interval(
    lines: Lines, magnitude: Array, inference: str, tail: float, options: MonteCarlo, cost: int
) -> Interval:
    """Bootstrap `KEYS` at each magnitude, in the shape of `Lines.interval`."""
    rows = lines.rows(magnitude).reshape(-1, 4)
    found = _Resampled(lines, rows, cost)._resampled_limits(inference, tail, options)
    return Interval(found.array([]).reshape(-1, 4, 2), found.name, found.notes)
