"""A crossover's fixed-effects model: subjects (and so sequences), periods and formulations."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from agreemod.data._errors import DataError, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array


@dataclass(frozen=True)
class MeanSquare:
    """A variance estimate that is a scaled chi-square, and its value without each subject."""

    value: float
    df: int
    left_out: Array

    def limits(self, tail: float) -> Array:
        """Return confidence limits that each leave `tail` outside."""
        return self.value * self.df / special.chdtri(self.df, [tail, 1 - tail])


@dataclass(frozen=True)
class Contrast:
    """The difference of means, test minus reference, and its value without each subject."""

    value: float
    se: float
    df: float
    left_out: Array

    def limits(self, tail: float) -> Array:
        """Return t limits that each leave `tail` outside."""
        return self.value + self.se * special.stdtrit(self.df, tail) * np.array([1, -1])


def deviations(values: Array, groups: Array) -> Array:
    """Subtract each group's mean from a vector, or from each column of a matrix."""
    if values.ndim == 2:
        return np.column_stack([deviations(column, groups) for column in values.T])
    return values - (np.bincount(groups, values) / np.maximum(np.bincount(groups), 1))[groups]


def _inflation(own: Array, free: Array) -> Array:
    """Return one over the share of its `own` dimensions that the fit leaves `free` in a subject."""
    return own / np.where(free > 1e-8, free, np.inf)


def mean_square(residuals: Array, subject: Array, own: Array, free: Array, y: Array) -> MeanSquare:
    """Pool residuals; those within the rounding error of the readings `y` are zero.

    Each subject brings `own` dimensions, of which `free` are left after fitting.
    """
    df, exact = round(free.sum()), abs(residuals).max() <= 1e-14 * abs(y).max()
    squares = np.bincount(subject, residuals**2 * (not exact), len(own))
    total, rest = squares.sum(), df - own * (free > 1e-8)
    without = np.maximum(total - squares * _inflation(own, free), 0)
    return MeanSquare(float(total / df), df, without / np.where(rest > 0, rest, np.nan))


def _swept(data: Measurements, rows: Array, values: Array) -> tuple[Array, Array, Array]:
    """Take subjects and periods out of some rows' values; the rest is for `mean_square`."""
    subject, period, n = data.subject.codes[rows], data.factors["period"], len(data.subject)
    periods = deviations(np.eye(len(period))[period.codes[rows]], subject)
    left, lengths, _ = np.linalg.svd(periods, full_matrices=False)
    basis, values = left[:, lengths > 1e-8], deviations(values[rows], subject)
    own = np.maximum(np.bincount(subject, minlength=n) - 1, 0)
    free = own - np.bincount(subject, (basis**2).sum(1), n)
    return values - basis @ (basis.T @ values), own, free


def fixed_effects(
    data: Measurements, test: Array, rows: Array
) -> tuple[Contrast, MeanSquare, Array]:
    """Fit some rows; `test` marks the test formulation. The last result is the residuals."""
    swept, own, free = _swept(data, rows, np.column_stack([test, data.y - data.y.mean()]))
    (x, y), df, subject = swept.T, round(free.sum()) - 1, data.subject.codes[rows]
    if x @ x < 1e-8:
        raise DataError(
            f"The difference between {listing(data.method.labels)} cannot be told from the effects "
            f"of column {show(data.factors['period'].name)}. A crossover needs subjects who "
            "take them in different orders: at least two sequences."
        )
    if df < 1:
        raise DataError(
            f"Too few subjects in column {show(data.subject.name)} have more than one period to "
            "estimate the error as well as the periods and the formulations. Add subjects."
        )
    difference = float(x @ y / (x @ x))
    residuals = y - difference * x
    free = free - np.bincount(subject, x * x, len(own)) / (x @ x)
    error = mean_square(residuals, subject, own, free, data.y)
    # Exact for two periods; with more, a subject's leverage is spread evenly over them.
    moves = np.bincount(subject, x * residuals, len(own)) * _inflation(own, free) / (x @ x)
    moves *= error.value > 0
    contrast = Contrast(difference, float(np.sqrt(error.value / (x @ x))), df, difference - moves)
    return contrast, error, residuals


def within_variance(data: Measurements, rows: Array) -> MeanSquare | None:
    """Fit subjects and periods to one formulation's rows, if it is replicated enough."""
    residuals, own, free = _swept(data, rows, data.y - data.y.mean())
    if free.sum() < 0.5:
        return None
    return mean_square(residuals, data.subject.codes[rows], own, free, data.y)


def log_normal_cv(variance: Array | float) -> Array:
    """Turn a variance of natural logarithms into a coefficient of variation."""
    with np.errstate(over="ignore"):
        return np.sqrt(np.expm1(variance))


def ratio_of(difference: Array | float) -> Array:
    """Turn a difference of natural logarithms into a ratio."""
    with np.errstate(over="ignore"):
        return np.exp(difference)
