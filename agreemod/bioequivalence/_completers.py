"""The FDA's moment estimates, from the subjects who have every period, and their sums."""

from typing import Any

import numpy as np
from scipy import special

from agreemod.bioequivalence._anova import (
    Contrast,
    MeanSquare,
    deviations,
    fixed_effects,
    mean_square,
)
from agreemod.data._errors import DataError, show
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._types import Array

# A linear combination of independent mean squares, by their names.
Terms = dict[Any, float]
REFERENCE, TEST = 0, 1


def combined(*parts: tuple[float, Terms]) -> Terms:
    """Add up multiples of some combinations."""
    total: Terms = {}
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
        self._whole = self._counts == self._schedule.sum(1)[self._sequence]
        self.used = self._whole.all(1)
        self._rows = self.used[data.subject.codes]
        self._means = data.cell_means()[:, self._columns] - data.y.mean()
        self._squares: dict[Any, MeanSquare] = {}
        self.notes: list[Note] = []

    def _free(self, members: Array) -> Array:
        """Return the share of each member's dimensions that its sequence's mean leaves."""
        sizes = np.bincount(self._sequence, members)[self._sequence]
        return members * (1 - 1 / np.maximum(sizes, 1))

    def _square(self, values: Array, members: Array) -> MeanSquare:
        """Pool a value of each member within sequences."""
        residuals, subject = deviations(values[members], self._sequence[members]), members.nonzero()
        return mean_square(residuals, subject[0], members * 1, self._free(members), self._data.y)

    def _pooled(self, weights: Array) -> tuple[Terms, Array]:
        """Estimate the variance of ``means @ weights``; also the mean of 1 / replicates."""
        needed = weights != 0
        usable = self.used & (self._counts[:, needed] > 0).all(1)
        values, counts = np.nan_to_num(self._means) @ weights, self._counts * needed
        keys, shares = [], []
        for kind in np.unique(counts[usable], axis=0):
            members = usable & (counts == kind).all(1)
            if self._free(members).any():
                keys.append((*weights, *kind))
                shares.append(needed / np.maximum(kind, 1))
                self._squares[keys[-1]] = self._square(values, members)
        if not keys:
            raise DataError(
                f"No sequence has two subjects in column {show(self._data.subject.name)} who "
                "completed every period, and this criterion can use no others. Use average()."
            )
        return dict.fromkeys(keys, 1 / len(keys)), np.mean(shares, axis=0)

    def within(self, which: int) -> Terms:
        """Estimate a formulation's within-subject variance."""
        self._squares[which] = self.replicates(which, self.used)
        return {which: 1.0}

    def replicated(self, which: int) -> Array:
        """Mark the subjects who have all of a formulation's replicates, whatever else they lack."""
        return self._whole[:, which] & (self._counts[:, which] > 1)

    def replicates(self, which: int, members: Array) -> MeanSquare:
        """Pool the scatter of some subjects' replicates, within sequences."""
        data, rows = self._data, members[self._data.subject.codes] & (self._test == which)
        subject, sequence = data.subject.codes[rows], data.factors["sequence"].codes[rows]
        cell = sequence * len(data.factors["period"]) + data.factors["period"].codes[rows]
        own = members * np.maximum(self._counts[:, which] - 1, 0)
        free = own * self._free(members)
        if not free.any():
            label = show(data.method.labels[self._columns[which]])
            raise DataError(
                f"This criterion needs the within-subject variance of {label}, but no sequence "
                f"has two complete subjects who took {label} twice. Use a replicate design such "
                "as TRTR/RTRT or TRR/RTR/RRT; a 2×2 crossover allows average() and population()."
            )
        residuals = deviations(deviations(data.y[rows] - data.y.mean(), subject), cell)
        return mean_square(residuals, subject, own, free, data.y)

    def _plus_within(self, terms: Terms, factors: Array) -> Terms:
        parts = [(factor, self.within(i)) for i, factor in enumerate(factors) if abs(factor) > 1e-9]
        return combined((1, terms), *parts)

    def total(self, which: int) -> Terms:
        """Estimate the variance of one reading of a formulation, across subjects."""
        weights = np.eye(2)[which]
        terms, shares = self._pooled(weights)
        return self._plus_within(terms, weights - shares)

    def interaction(self, within: tuple[float, float] = (0, 0)) -> Terms:
        """Estimate the subject-by-formulation variance, plus multiples of the within ones."""
        terms, shares = self._pooled(np.array([-1.0, 1.0]))
        return self._plus_within(terms, np.array(within) - shares)

    def value(self, terms: Terms) -> float:
        """Evaluate a combination."""
        return sum(weight * self._squares[key].value for key, weight in terms.items())

    def weighted(self, terms: Terms) -> list[tuple[float, MeanSquare]]:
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

    def difference(self, apart: bool = True) -> Contrast:
        """Average the sequences' mean differences, which cancels the periods if they balance.

        Unless `apart`, all the sequences share one variance.
        """
        keys = self._pooled(np.array([-1.0, 1.0]))[0]
        both = self.used & (self._counts > 0).all(1)
        sequences, first, codes, sizes = np.unique(self._sequence[both], True, True, True)
        schedule = self._schedule[sequences]
        periods = (schedule / schedule.sum(1, keepdims=True)) @ [-1, 1]
        own = [(-1.0, 1.0, *kind) for kind in self._counts[both][first]]
        if abs(periods.sum(0)).max() > 1e-9 or not set(own) <= set(keys):
            finding = (
                "The complete subjects' sequences do not balance the periods, so the difference "
                "of means comes from their fixed-effects model."
            )
            self.notes.append(Note("unbalanced_periods", finding))
            return fixed_effects(self._data, self._test, self._rows)[0]
        values = np.nan_to_num(self._means) @ [-1, 1]
        means = np.bincount(codes, values[both]) / sizes
        squares = {key: self._squares[key] if apart else self._square(values, both) for key in keys}
        variance = sum(squares[key].value / n for key, n in zip(own, sizes, strict=True))
        df = sum(s.df for s in squares.values()) if apart else squares[own[0]].df
        left_out = np.full(len(values), means.mean())
        left_out[both] -= (
            (values[both] - means[codes]) / np.maximum(sizes - 1, 1)[codes] / len(sizes)
        )
        return Contrast(float(means.mean()), float(np.sqrt(variance) / len(sizes)), df, left_out)
