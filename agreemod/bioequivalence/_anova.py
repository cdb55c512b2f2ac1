"""A crossover's fixed-effects model: subjects (and so sequences), periods and formulations."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from agreemod.data._errors import DataError, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array


@dataclass(frozen=True)
class MeanSquare:
    """A variance estimate that is a scaled chi-square."""

    value: float
    df: int

    def limit(self, above: float) -> float:
        """Return the confidence limit that the true variance exceeds with probability `above`."""
        return float(self.value * self.df / special.chdtri(self.df, 1 - above))


@dataclass(frozen=True)
class Contrast:
    """The difference of means, test minus reference."""

    value: float
    se: float
    df: int

    def margin(self, tail: float) -> float:
        """Return the distance to a t limit that leaves `tail` outside."""
        return float(-special.stdtrit(self.df, tail) * self.se)


def deviations(values: Array, groups: Array) -> Array:
    """Subtract each group's mean from a vector, or from each column of a matrix."""
    if values.ndim == 2:
        return np.column_stack([deviations(column, groups) for column in values.T])
    return values - (np.bincount(groups, values) / np.maximum(np.bincount(groups), 1))[groups]


def mean_square(residuals: Array, df: int, y: Array) -> MeanSquare:
    """Pool residuals; those within the rounding error of the readings `y` are zero."""
    exact = abs(residuals).max() <= 1e-14 * abs(y).max()
    return MeanSquare(0.0 if exact else float(residuals @ residuals / df), int(df))


def _swept(data: Measurements, rows: Array, values: Array) -> tuple[Array, int]:
    """Take subjects and periods out of some rows' values; also return the dimensions left."""
    subject, period = data.subject.codes[rows], data.factors["period"]
    periods = deviations(np.eye(len(period))[period.codes[rows]], subject)
    left, lengths, _ = np.linalg.svd(periods, full_matrices=False)
    basis, values = left[:, lengths > 1e-8], deviations(values[rows], subject)
    df = len(subject) - len(np.unique(subject)) - basis.shape[1]
    return values - basis @ (basis.T @ values), df


def fixed_effects(
    data: Measurements, test: Array, rows: Array
) -> tuple[Contrast, MeanSquare, Array]:
    """Fit some rows; `test` marks the test formulation. The last result is the residuals."""
    swept, df = _swept(data, rows, np.column_stack([test, data.y - data.y.mean()]))
    (x, y), df = swept.T, df - 1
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
    error = mean_square(residuals, df, data.y)
    return Contrast(difference, float(np.sqrt(error.value / (x @ x))), df), error, residuals


def within_variance(data: Measurements, rows: Array) -> MeanSquare | None:
    """Fit subjects and periods to one formulation's rows, if it is replicated enough."""
    residuals, df = _swept(data, rows, data.y - data.y.mean())
    return mean_square(residuals, df, data.y) if df > 0 else None


def log_normal_cv(variance: Array | float) -> Array:
    """Turn a variance of natural logarithms into a coefficient of variation."""
    with np.errstate(over="ignore"):
        return np.sqrt(np.expm1(variance))


def ratio_of(difference: Array | float) -> Array:
    """Turn a difference of natural logarithms into a ratio."""
    with np.errstate(over="ignore"):
        return np.exp(difference)
