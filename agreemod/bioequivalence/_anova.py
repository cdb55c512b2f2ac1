"""A crossover's contrasts and mean squares.

They come from the fixed-effects model of subjects, periods and formulations, or by the FDA's
method of moments from the subjects who have every period.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from agreemod.data._errors import DataError, NotEstimableError, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._types import Array

# This holds a linear combination of independent mean squares, as weights by their keys.
Combination = dict[Any, float]
REFERENCE, TEST = 0, 1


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


def _inflation(dimensions: Array, residual_df: Array) -> Array:
    """Return ``1 / (1 - leverage)`` for each subject, or zero if it has no residual."""
    return dimensions / np.where(residual_df > 1e-8, residual_df, np.inf)


def mean_square(
    residuals: Array, subject: Array, dimensions: Array, residual_df: Array, y: Array
) -> MeanSquare:
    """Pool residuals; those within the rounding error of the readings `y` are zero.

    Each subject contributes `dimensions` degrees of freedom, of which `residual_df` are left after
    fitting.
    """
    df, exact = round(residual_df.sum()), abs(residuals).max() <= 1e-14 * abs(y).max()
    squares = np.bincount(
        subject, np.zeros(len(residuals)) if exact else residuals**2, len(dimensions)
    )
    total, rest = squares.sum(), df - dimensions * (residual_df > 1e-8)
    without = np.maximum(total - squares * _inflation(dimensions, residual_df), 0)
    return MeanSquare(float(total / df), df, without / np.where(rest > 0, rest, np.nan))


def _sweep_out(data: Measurements, rows: Array, values: Array) -> tuple[Array, Array, Array]:
    """Remove the effects of subjects and periods from some rows' values.

    Also returns each subject's degrees of freedom before and after the periods are fitted.
    """
    subject, period, n = data.subject.codes[rows], data.factors["period"], len(data.subject)
    periods = deviations(np.eye(len(period))[period.codes[rows]], subject)
    left, lengths, _ = np.linalg.svd(periods, full_matrices=False)
    basis, values = left[:, lengths > 1e-8], deviations(values[rows], subject)
    dimensions = np.maximum(np.bincount(subject, minlength=n) - 1, 0)
    residual_df = dimensions - np.bincount(subject, (basis**2).sum(1), n)
    return values - basis @ (basis.T @ values), dimensions, residual_df


def fixed_effects(
    data: Measurements, test: Array, rows: Array
) -> tuple[Contrast, MeanSquare, Array]:
    """Fit some rows, and return the difference of means, the error and the residuals.

    `test` marks the rows of the test formulation.
    """
    swept, dimensions, residual_df = _sweep_out(
        data, rows, np.column_stack([test, data.y - data.y.mean()])
    )
    (x, y), df, subject = swept.T, round(residual_df.sum()) - 1, data.subject.codes[rows]
    if x @ x < 1e-8:
        raise NotEstimableError(
            f"The difference between {listing(data.method.labels)} cannot be separated from the "
            f"effects of column {show(data.factors['period'].name)}.",
            "A crossover needs subjects who take them in different orders: at least two sequences.",
        )
    if df < 1:
        raise NotEstimableError(
            f"Too few subjects in column {show(data.subject.name)} have more than one period to "
            "estimate the error as well as the periods and the formulations.",
            "Add subjects.",
        )
    difference = float(x @ y / (x @ x))
    residuals = y - difference * x
    residual_df = residual_df - np.bincount(subject, x * x, len(dimensions)) / (x @ x)
    error = mean_square(residuals, subject, dimensions, residual_df, data.y)
    # This deletion is exact for two periods. With more, it spreads a subject's leverage evenly.
    shifts = (
        np.bincount(subject, x * residuals, len(dimensions))
        * _inflation(dimensions, residual_df)
        / (x @ x)
    )
    if error.value == 0:
        shifts = np.zeros(len(shifts))
    contrast = Contrast(difference, float(np.sqrt(error.value / (x @ x))), df, difference - shifts)
    return contrast, error, residuals


def within_variance(data: Measurements, rows: Array) -> MeanSquare | None:
    """Fit subjects and periods to one formulation's rows, if it is replicated enough."""
    residuals, dimensions, residual_df = _sweep_out(data, rows, data.y - data.y.mean())
    if residual_df.sum() < 0.5:
        return None
    return mean_square(residuals, data.subject.codes[rows], dimensions, residual_df, data.y)


def log_normal_cv(variance: Array | float) -> Array:
    """Turn a variance of natural logarithms into a coefficient of variation."""
    with np.errstate(over="ignore"):
        return np.sqrt(np.expm1(variance))


def ratio_of(difference: Array | float) -> Array:
    """Turn a difference of natural logarithms into a ratio."""
    with np.errstate(over="ignore"):
        return np.exp(difference)


def combined(*parts: tuple[float, Combination]) -> Combination:
    """Add up multiples of some combinations."""
    total: Combination = {}
    for factor, terms in parts:
        for key, weight in terms.items():
            total[key] = total.get(key, 0) + factor * weight
    return {key: weight for key, weight in total.items() if abs(weight) > 1e-12}


class Completers:
    """The subjects who have every period of their sequence, and their mean squares.

    Each mean square is pooled within sequences. Sequences that replicate differently, as TRT
    and RTR do, have different expectations, so they are pooled apart and then averaged.
    """

    def __init__(self, data: Measurements, reference: int) -> None:
        self._data, self._columns = data, [reference, 1 - reference]
        sequence, period = data.factors["sequence"], data.factors["period"]
        self._test = (data.method.codes != reference).astype(int)
        self._schedule = np.zeros((len(sequence), len(period), 2))
        self._schedule[sequence.codes, period.codes, self._test] = 1
        self._sequence = np.zeros(len(data.subject), np.intp)
        self._sequence[data.subject.codes] = sequence.codes
        self._counts = data.counts[:, self._columns]
        self._complete = self._counts == self._schedule.sum(1)[self._sequence]
        self.used = self._complete.all(1)
        self._rows = self.used[data.subject.codes]
        self._means = data.cell_means()[:, self._columns] - data.y.mean()
        self._squares: dict[Any, MeanSquare] = {}
        self.notes: list[Note] = []

    def _residual_share(self, members: Array) -> Array:
        """Return the share of each member's degrees of freedom left by its sequence's mean."""
        sizes = np.bincount(self._sequence, members)[self._sequence]
        return members * (1 - 1 / np.maximum(sizes, 1))

    def _mean_square(self, values: Array, members: Array) -> MeanSquare:
        """Pool a value of each member within sequences."""
        residuals, subject = deviations(values[members], self._sequence[members]), members.nonzero()
        return mean_square(
            residuals, subject[0], members.astype(int), self._residual_share(members), self._data.y
        )

    def _pooled(self, weights: Array) -> tuple[Combination, Array]:
        """Estimate the variance of ``means @ weights``; also the mean of 1 / replicates."""
        needed = weights != 0
        usable = self.used & (self._counts[:, needed] > 0).all(1)
        values, counts = np.nan_to_num(self._means) @ weights, self._counts * needed
        keys, shares = [], []
        for kind in np.unique(counts[usable], axis=0):
            members = usable & (counts == kind).all(1)
            if self._residual_share(members).any():
                keys.append((*weights, *kind))
                shares.append(needed / np.maximum(kind, 1))
                self._squares[keys[-1]] = self._mean_square(values, members)
        if not keys:
            raise DataError(
                f"No sequence has two subjects in column {show(self._data.subject.name)} who "
                "completed every period, and this criterion can use no others. Use average()."
            )
        return dict.fromkeys(keys, 1 / len(keys)), np.mean(shares, axis=0)

    def within(self, formulation: int) -> Combination:
        """Estimate a formulation's within-subject variance."""
        self._squares[formulation] = self.replicates(formulation, self.used)
        return {formulation: 1.0}

    def replicated(self, formulation: int) -> Array:
        """Mark the subjects who have all of a formulation's replicates, whatever else they lack."""
        return self._complete[:, formulation] & (self._counts[:, formulation] > 1)

    def replicates(self, formulation: int, members: Array) -> MeanSquare:
        """Pool the scatter of some subjects' replicates, within sequences."""
        data, rows = self._data, members[self._data.subject.codes] & (self._test == formulation)
        subject, sequence = data.subject.codes[rows], data.factors["sequence"].codes[rows]
        cell = sequence * len(data.factors["period"]) + data.factors["period"].codes[rows]
        dimensions = members * np.maximum(self._counts[:, formulation] - 1, 0)
        residual_df = dimensions * self._residual_share(members)
        if not residual_df.any():
            label = show(data.method.labels[self._columns[formulation]])
            raise DataError(
                f"This criterion needs the within-subject variance of {label}, but no sequence "
                f"has two complete subjects who took {label} twice. Use a replicate design such "
                "as TRTR/RTRT or TRR/RTR/RRT; a 2×2 crossover allows average() and population()."
            )
        residuals = deviations(deviations(data.y[rows] - data.y.mean(), subject), cell)
        return mean_square(residuals, subject, dimensions, residual_df, data.y)

    def _plus_within(self, terms: Combination, factors: Array) -> Combination:
        parts = [(factor, self.within(i)) for i, factor in enumerate(factors) if abs(factor) > 1e-9]
        return combined((1, terms), *parts)

    def total(self, formulation: int) -> Combination:
        """Estimate the variance of one reading of a formulation, across subjects."""
        weights = np.eye(2)[formulation]
        terms, shares = self._pooled(weights)
        return self._plus_within(terms, weights - shares)

    def interaction(self, within: tuple[float, float] = (0, 0)) -> Combination:
        """Estimate the subject-by-formulation variance, plus multiples of the within ones."""
        terms, shares = self._pooled(np.array([-1.0, 1.0]))
        return self._plus_within(terms, np.array(within) - shares)

    def value(self, terms: Combination) -> float:
        """Evaluate a combination."""
        return sum(weight * self._squares[key].value for key, weight in terms.items())

    def weighted(self, terms: Combination) -> list[tuple[float, MeanSquare]]:
        """List a combination's weights and mean squares."""
        return [(weight, self._squares[key]) for key, weight in terms.items()]

    def interaction_pvalue(self) -> float:
        """Test for a subject-by-formulation variance, by Satterthwaite's F.

        An unreplicated test formulation is taken to have the reference's error variance.
        """
        terms = self.interaction((-1, 1))
        terms = self.interaction() if TEST in terms else terms
        parts = [(w * self._squares[k].value, self._squares[k].df, w) for k, w in terms.items()]
        sides = []
        for sign in (1, -1):
            values, df, _ = abs(np.array([part for part in parts if sign * part[2] > 0])).T
            if values.sum() == 0:
                return float(sign > 0)
            sides.append((values.sum(), 1 / ((values / values.sum()) ** 2 / df).sum()))
        (top, df1), (bottom, df2) = sides
        return float(special.fdtrc(df1, df2, top / bottom))

    def difference(self, separate_variances: bool = True) -> Contrast:
        """Average the sequences' mean differences, which cancels the periods if they balance.

        Without `separate_variances`, all the sequences share one variance.
        """
        keys = self._pooled(np.array([-1.0, 1.0]))[0]
        both = self.used & (self._counts > 0).all(1)
        sequences, first, codes, sizes = np.unique(self._sequence[both], True, True, True)
        schedule = self._schedule[sequences]
        periods = (schedule / schedule.sum(1, keepdims=True)) @ [-1, 1]
        sequence_keys = [(-1.0, 1.0, *kind) for kind in self._counts[both][first]]
        if abs(periods.sum(0)).max() > 1e-9 or not set(sequence_keys) <= set(keys):
            finding = (
                "The sequences of the subjects who completed the study do not balance the "
                "periods, so the difference of means comes from a fixed-effects model of those "
                "subjects."
            )
            self.notes.append(Note("unbalanced_periods", finding))
            return fixed_effects(self._data, self._test, self._rows)[0]
        values = np.nan_to_num(self._means) @ [-1, 1]
        means = np.bincount(codes, values[both]) / sizes
        squares = {
            key: self._squares[key] if separate_variances else self._mean_square(values, both)
            for key in keys
        }
        variance = sum(squares[key].value / n for key, n in zip(sequence_keys, sizes, strict=True))
        df = (
            sum(s.df for s in squares.values())
            if separate_variances
            else squares[sequence_keys[0]].df
        )
        left_out = np.full(len(values), means.mean())
        left_out[both] -= (
            (values[both] - means[codes]) / np.maximum(sizes - 1, 1)[codes] / len(sizes)
        )
        return Contrast(float(means.mean()), float(np.sqrt(variance) / len(sizes)), df, left_out)
