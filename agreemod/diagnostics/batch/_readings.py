"""The residuals of many outcomes, arranged by subject, method and replicate."""

from functools import cached_property

import numpy as np
import pandas as pd

from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.diagnostics._check import quotient
from agreemod.diagnostics.batch._statistics import mean

# Residuals below this share of the readings' range are rounding error.
ROUNDING = 1e-10
_SWEEPS = 50
ROWS = (0, 1, 2)


def replicate_numbers(subject: Array, method: Array) -> Array:
    """Count each subject's rows by each method from zero."""
    return pd.Series(subject).groupby([subject, method]).cumcount().to_numpy()


def suits_grid(data: Measurements) -> bool:
    """Tell whether the rows fill enough of a grid of subjects, methods and replicates."""
    cells = len(data.subject) * len(data.method)
    return cells <= 8 * data.nobs and cells * int(data.counts.max()) <= 8 * data.nobs


class BatchReadings:
    """What `Readings` holds for one outcome without times, for many outcomes.

    `outcomes` and their `fitted` fixed effects are (outcomes, rows), with NaN for a missing
    reading. The arrays below have outcomes on the last axis, after subjects, methods and
    replicates as far as those apply. A *cell* holds one subject's readings by one method.

    Attributes
    ----------
    unit : (outcomes,)
        The range of the readings. All values are multiples of it.
    present, cells, subjects : ndarray
        Masks of the readings, and of the cells and the subjects that have any.
    y, fitted : ndarray
        The readings and the fixed effects, less the mean reading.
    counts, n_methods : ndarray
        The readings in each cell, and the methods that measured each subject.
    cell_means, levels, offsets : ndarray
        The mean residual of each cell and of each subject, and the first less the second.
    within, deviations : ndarray
        Each residual less its cell's mean, and less its subject's.
    df_errors, errors : (methods, outcomes)
        The degrees of freedom of each method's replicates, and their variance.
    error, replicated : (outcomes,)
        The pooled variance of replicates, and whether any differ.
    """

    def __init__(self, data: Measurements, outcomes: Array, fitted: Array) -> None:
        self.data, subject, method = data, data.subject.codes, data.method.codes
        self.places = subject, method, replicate_numbers(subject, method)
        self.outcomes, known = outcomes, ~np.isnan(outcomes)
        self.unit = np.nanmax(outcomes, 1) - np.nanmin(outcomes, 1)
        centre = np.nanmean(outcomes, 1, keepdims=True)
        self.present = present = self.arranged(known)
        self.y, self.fitted = (
            self.arranged(np.where(known, values - centre, 0)) / self.unit
            for values in (outcomes, fitted)
        )
        self.counts = counts = present.sum(2)
        self.cells = counts > 0
        self.n_methods = self.cells.sum(1)
        self.subjects = self.n_methods > 0
        residuals = self.y - self.fitted
        cell_means = mean(residuals, present, 2)
        self.within = (residuals - cell_means[:, :, None]) * present
        self.cell_means = cell_means - self.method_effects(cell_means)
        self.levels = mean(self.cell_means, self.cells, 1)
        self.offsets = (self.cell_means - self.levels[:, None]) * self.cells
        from_mean = self.cell_means - mean(self.cell_means, counts, 1)[:, None]
        self.deviations = (self.within + from_mean[:, :, None]) * present
        self.scatter = (self.within**2).sum(2)
        self.df_errors = (counts - self.cells).sum(0)
        self.replicated = abs(self.within).max(ROWS) > ROUNDING
        self.error = quotient(self.scatter.sum((0, 1)), self.df_errors.sum(0), 0)
        by_method = quotient(self.scatter.sum(0), self.df_errors)
        self.errors = np.where(self.df_errors > 0, by_method, self.error)

    def arranged(self, values: Array) -> Array:
        """Put (outcomes, rows) in the grid, with zero where it has no row."""
        grid = np.zeros([*(codes.max() + 1 for codes in self.places), len(values)], values.dtype)
        grid[self.places] = values.T
        return grid

    def method_effects(self, cell_means: Array) -> Array:
        """Fit subjects and methods by least squares, and return the methods' effects."""
        effects = np.zeros(cell_means.shape[1:])
        for _ in range(_SWEEPS):
            rest = cell_means - effects
            step = mean(rest - mean(rest, self.counts, 1)[:, None], self.counts)
            effects += step
            if abs(step).max() <= ROUNDING:
                break
        return effects

    @cached_property
    def interaction(self) -> tuple[Array, Array, Array, Array]:
        """The F ratio of subjects by methods, its two degrees of freedom, and that variance.

        The ratio and the variance are NaN unless replicates can tell them from error.
        """
        counts, df_error = self.counts, self.df_errors.sum(0)
        df = self.n_methods.sum(0) - self.subjects.sum(0) - (len(self.errors) - 1)
        squares = (self.deviations**2).sum(ROWS) - self.error * df_error
        squares = np.where(self.replicated & (df >= 1), squares, np.nan)
        share = (1 - counts / np.maximum(counts.sum(1, keepdims=True), 1)) * self.cells
        weights, all_replicated = share.sum(0), self.df_errors.all(0)
        parts = weights * self.errors * df / weights.sum(0)
        expected = np.where(all_replicated, parts.sum(0), self.error * df)
        satterthwaite = 1 / ((parts / expected) ** 2 / self.df_errors).sum(0)
        variance = (squares - expected) / (df * (counts * share).sum((0, 1)) / weights.sum(0))
        df_error = np.where(all_replicated, satterthwaite, df_error)
        return np.maximum(squares, 0) / expected, df, df_error, variance

    @cached_property
    def disagreement(self) -> Array:
        """Half the variance of the difference between two methods' readings."""
        variance, error = self.interaction[-1], self.errors.mean(0)
        df = self.counts.sum((0, 1)) - self.subjects.sum(0) + 1 - len(self.errors)
        pooled = (self.deviations**2).sum(ROWS) / np.maximum(df, 1)
        return np.where(np.isnan(variance), pooled, np.maximum(error + variance, error / 100))
