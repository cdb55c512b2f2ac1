"""Residuals, arranged by subject, method and occasion as the checks need them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agreemod.data._columns import crossed
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.diagnostics._check import quotient

# Residuals below this share of the readings are rounding error.
_ROUNDING = 1e-11
_SWEEPS = 50


def means(codes: Array, values: Array) -> Array:
    """Average values by their codes; zero for a code that does not occur."""
    return np.bincount(codes, values) / np.maximum(np.bincount(codes), 1)


def renumbered(codes: Array) -> tuple[Array, Array]:
    """Return the codes that occur and each row's place among them, without sorting the rows."""
    occurs = np.bincount(codes) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[codes]


def owner(codes: Array, outer: Array) -> Array:
    """Return, for each code, the outer code in which it is nested."""
    outer_codes = np.zeros(codes.max() + 1, np.intp)
    outer_codes[codes] = outer
    return outer_codes


def additive(values: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Fit two factors by least squares. Return the effects of the second, and the residuals."""
    residuals, effects = values, np.zeros(second.max() + 1)
    n_first, n_second = (np.maximum(np.bincount(codes), 1) for codes in (first, second))
    for _ in range(_SWEEPS):
        residuals = residuals - (np.bincount(first, residuals) / n_first)[first]
        step = np.bincount(second, residuals) / n_second
        residuals, effects = residuals - step[second], effects + step
        if abs(step).max() <= 1e-7 * abs(residuals).max():
            break
    return effects, residuals


@dataclass(frozen=True)
class InteractionAnova:
    """The subject-by-method row of an analysis of variance.

    `ratio` is its mean square over what the errors alone would give, on `df` degrees of freedom.
    """

    ratio: float
    df: tuple[float, float]
    variance: float


class Readings:
    """The readings less the fixed effects, with the summaries that several checks use.

    A *cell* holds one subject's readings by one method. An *occasion* holds the readings that the
    model takes as simultaneous: all of a subject's, unless the data's times, or else the codes
    `together`, tell them apart. `beta` holds the formula's coefficients, if it has covariates.
    `error_sds` holds each row's fitted error SD, if the model lets those differ.

    Attributes
    ----------
    values : ndarray
        The residuals, less the methods' means, as multiples of `unit`.
    rounding : float
        The size below which such a value is rounding error.
    cell, occasion : ndarray
        Each row's codes.
    """

    def __init__(
        self,
        data: Measurements,
        beta: Array | None = None,
        together: Array | None = None,
        error_sds: Array | None = None,
    ) -> None:
        self.error_sds = error_sds
        time = data.factors.get("time", data.factors.get("replicate"))
        together = time.codes if together is None and time is not None else together
        residuals = data.y if beta is None else data.y - data.design.matrix @ beta
        self.data, self.beta, self.linked = data, beta, together is not None
        self.together = together
        self.subject, self.method = data.subject.codes, data.method.codes
        self.unit = float(np.ptp(residuals)) or 1.0
        self.rounding = _ROUNDING * float(abs(data.y).max()) / self.unit
        values = (residuals - np.median(residuals)) / self.unit
        values = values - additive(values, self.subject, self.method)[0][self.method]
        self.values: Array = values - values.mean()
        self.cell = crossed(self.subject, self.method)
        self.occasion = self.subject if together is None else crossed(self.subject, together)
        self.counts = np.bincount(self.cell)
        self.cell_subject = owner(self.cell, self.subject)
        self.cell_method = owner(self.cell, self.method)

    def name(self, method: int) -> str:
        """Return a method's label."""
        return str(self.data.method.labels[method])

    def by_subject(self, values: Array) -> Array:
        """Return, for each cell, the sum of `values` over all the cells of its subject."""
        return np.bincount(self.cell_subject, values)[self.cell_subject]

    @cached_property
    def n_methods(self) -> Array:
        """For each cell, the number of methods that measured its subject."""
        return self.by_subject(np.ones(len(self.counts)))

    @cached_property
    def cell_means(self) -> Array:
        """Each cell's mean."""
        return means(self.cell, self.values)

    @cached_property
    def within(self) -> Array:
        """Each row less its cell's mean."""
        return self.values - self.cell_means[self.cell]

    @cached_property
    def scatter(self) -> Array:
        """Each cell's sum of squares."""
        return np.bincount(self.cell, self.within**2)

    @cached_property
    def deviations(self) -> Array:
        """Each row less its occasion's mean: how it disagrees with the others."""
        return self.values - means(self.occasion, self.values)[self.occasion]

    @cached_property
    def levels(self) -> Array:
        """Each subject's mean."""
        return means(self.cell_subject, self.cell_means)

    @cached_property
    def _two_way(self) -> tuple[Array, Array]:
        if not self.linked:
            return self.cell_means, self.within
        return additive(self.values, self.occasion, self.cell)

    @property
    def errors_by_row(self) -> Array:
        """Each row less the effects of its cell and of its occasion."""
        return self._two_way[1]

    @cached_property
    def offsets(self) -> Array:
        """How far each cell lies from the other cells of its subject, on the same occasions."""
        effects = self._two_way[0]
        return effects - self.by_subject(effects) / self.n_methods

    @cached_property
    def df_error(self) -> int:
        """The degrees of freedom that replicates give the error; zero if they do not differ."""
        occasions = int(self.occasion.max()) + 1 - len(self.data.subject)
        df = self.data.nobs - len(self.counts) - occasions
        return max(df, 0) if abs(self._two_way[1]).max() > self.rounding else 0

    @cached_property
    def error(self) -> float:
        """The pooled error variance."""
        return float((self._two_way[1] ** 2).sum() / self.df_error) if self.df_error else 0.0

    @cached_property
    def df_errors(self) -> Array:
        """The degrees of freedom of each method's replicates."""
        return np.bincount(self.cell_method, self.counts - 1)

    @cached_property
    def errors(self) -> Array:
        """Each method's error variance; the pooled one where it has no replicates."""
        if not self.df_error:
            return np.zeros(len(self.df_errors))
        k = np.bincount(self.occasion)[self.occasion].mean()
        if self.linked and k > 2.5:
            # Grubbs's estimator, from residuals that are free of the subject's own change.
            squares = np.bincount(self.method, self._two_way[1] ** 2)
            squares = quotient(squares * self.df_errors.sum() / self.df_error, self.df_errors)
            variances = np.maximum((squares * (k - 1) - self.error) / (k - 2), 0)
            return np.where(self.df_errors > 0, variances, self.error)
        sums = np.bincount(self.cell_method, self.scatter)
        # The subject's own change between occasions is in every method's replicates alike.
        pooled = sums.sum() / self.df_errors.sum()
        return np.maximum(quotient(sums, self.df_errors, pooled) - pooled + self.error, 0)

    @cached_property
    def interaction(self) -> InteractionAnova | None:
        """The subject-by-method variance, if replicates can tell it from error."""
        df = len(self.counts) - len(self.data.subject) - (len(self.df_errors) - 1)
        if not self.df_error or df < 1:
            return None
        sum_of_squares = (self.deviations**2).sum() - self.error * self.df_error
        share = 1 - self.counts / self.by_subject(self.counts)
        weights = np.bincount(self.cell_method, share)
        expected, df_error = self.error * df, float(self.df_error)
        if not self.linked and self.df_errors.all():
            # With unequal replicates the methods' errors do not count alike (Satterthwaite).
            parts = weights * self.errors * df / weights.sum()
            expected = parts.sum()
            df_error = 1 / ((parts / expected) ** 2 / self.df_errors).sum()
        variance = (sum_of_squares - expected) / (df * (self.counts @ share) / weights.sum())
        return InteractionAnova(max(sum_of_squares, 0) / expected, (df, df_error), variance)

    @property
    def disagreement(self) -> float:
        """Half the variance of the difference between two methods' readings."""
        if self.interaction is not None:
            return max(self.errors.mean() + self.interaction.variance, self.errors.mean() / 100)
        df = self.data.nobs - int(self.occasion.max()) - len(self.df_errors)
        return float((self.deviations**2).sum() / max(df, 1))
