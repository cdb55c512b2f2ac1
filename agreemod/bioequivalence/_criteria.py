"""The FDA's (2001) population and individual criteria, bounded by Hyslop's linearisation."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from agreemod.bioequivalence._anova import (
    Contrast,
    MeanSquare,
    deviations,
    fixed_effects,
    mean_square,
    ratio_of,
)
from agreemod.bioequivalence._outcomes import ScaledBioequivalence, usage
from agreemod.data._errors import DataError, show
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array

# The reference's variance below which a criterion is scaled by this constant instead.
CHANGEOVER = 0.04
LIMITS = {
    "population": (np.log(1.25) ** 2 + 0.02) / CHANGEOVER,
    "individual": (np.log(1.25) ** 2 + 0.05) / CHANGEOVER,
}
# A linear combination of independent mean squares, by their names.
Terms = dict[Any, float]
REFERENCE, TEST = 0, 1


def _sum(*parts: tuple[float, Terms]) -> Terms:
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
        self.used = (self._counts == self._schedule.sum(1)[self._sequence]).all(1)
        self._rows = self.used[data.subject.codes]
        self._means = data.cell_means()[:, self._columns] - data.y.mean()
        self._squares: dict[Any, MeanSquare] = {}
        self.notes: list[str] = []

    def _pooled(self, weights: Array) -> tuple[Terms, Array]:
        """Estimate the variance of ``means @ weights``; also the mean of 1 / replicates."""
        needed = weights != 0
        usable = self.used & (self._counts[:, needed] > 0).all(1)
        values, counts = np.nan_to_num(self._means) @ weights, self._counts * needed
        keys, shares = [], []
        for kind in np.unique(counts[usable], axis=0):
            members = usable & (counts == kind).all(1)
            sequence = self._sequence[members]
            if (df := len(sequence) - len(np.unique(sequence))) > 0:
                keys.append((*weights, *kind))
                shares.append(needed / np.maximum(kind, 1))
                residuals = deviations(values[members], sequence)
                self._squares[keys[-1]] = mean_square(residuals, df, self._data.y)
        if not keys:
            raise DataError(
                f"No sequence has two subjects in column {show(self._data.subject.name)} who "
                "completed every period, and this criterion can use no others. Use average()."
            )
        return dict.fromkeys(keys, 1 / len(keys)), np.mean(shares, axis=0)

    def within(self, which: int) -> Terms:
        """Estimate a formulation's within-subject variance."""
        data, rows = self._data, self._rows & (self._test == which)
        subject, sequence = data.subject.codes[rows], data.factors["sequence"].codes[rows]
        cell = sequence * len(data.factors["period"]) + data.factors["period"].codes[rows]
        df = len(cell) - len(np.unique(subject)) - len(np.unique(cell)) + len(np.unique(sequence))
        if df < 1:
            label = show(data.method.labels[self._columns[which]])
            raise DataError(
                f"This criterion needs the within-subject variance of {label}, but no sequence "
                f"has two complete subjects who took {label} twice. Use a replicate design such "
                "as TRTR/RTRT or TRR/RTR/RRT; a 2×2 crossover allows average() and population()."
            )
        residuals = deviations(deviations(data.y[rows] - data.y.mean(), subject), cell)
        self._squares[which] = mean_square(residuals, df, data.y)
        return {which: 1.0}

    def _plus_within(self, terms: Terms, factors: Array) -> Terms:
        parts = [(factor, self.within(i)) for i, factor in enumerate(factors) if abs(factor) > 1e-9]
        return _sum((1, terms), *parts)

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

    def excess(self, terms: Terms, alpha: float) -> list[float]:
        """Return how far each term's own upper bound is from its estimate."""
        squares = [(weight, self._squares[key]) for key, weight in terms.items()]
        return [w * (s.limit(alpha if w > 0 else 1 - alpha) - s.value) for w, s in squares]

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

    def difference(self) -> Contrast:
        """Average the sequences' mean differences, which cancels the periods if they balance."""
        keys = self._pooled(np.array([-1.0, 1.0]))[0]
        both = self.used & (self._counts > 0).all(1)
        sequences, first, codes, sizes = np.unique(self._sequence[both], True, True, True)
        schedule = self._schedule[sequences]
        periods = (schedule / schedule.sum(1, keepdims=True)) @ [-1, 1]
        own = [(-1.0, 1.0, *kind) for kind in self._counts[both][first]]
        if abs(periods.sum(0)).max() > 1e-9 or not set(own) <= set(keys):
            self.notes.append(
                "The complete subjects' sequences do not balance the periods, so the difference "
                "of means comes from their fixed-effects model."
            )
            return fixed_effects(self._data, self._test, self._rows)[0]
        means = np.bincount(codes, self._means[both] @ [-1, 1]) / sizes
        variance = sum(self._squares[key].value / n for key, n in zip(own, sizes, strict=True))
        df = sum(self._squares[key].df for key in keys)
        return Contrast(float(means.mean()), float(np.sqrt(variance) / len(sizes)), df)


def _parts(sample: Completers, kind: str) -> tuple[Terms, Terms, dict[str, Terms]]:
    """Return a criterion's variance terms, the variance that scales it, and its components."""
    if kind == "population":
        reference, test = sample.total(REFERENCE), sample.total(TEST)
        named = {"var_total_ref": reference, "var_total_test": test}
        return _sum((1, test), (-1, reference)), reference, named
    reference = sample.within(REFERENCE)
    variances = sample.interaction((-1, 1))
    named = {"var_within_ref": reference}
    if TEST in variances:
        named |= {"var_within_test": sample.within(TEST), "var_interaction": sample.interaction()}
    else:
        # An unreplicated test formulation gives only the sum, which is all the criterion needs.
        named["var_interaction_and_test"] = sample.interaction((0, 1))
    return variances, reference, named


def scaled_criterion(
    model: Any, kind: str, alpha: float, limit: float, scaling: str, notes: list[str]
) -> ScaledBioequivalence:
    """Bound ``difference**2 + variances - limit * scale``, which is negative under equivalence."""
    sample = Completers(model._data, model._reference_code)
    variances, reference, named = _parts(sample, kind)
    difference, own = sample.difference(), sample.value(reference)
    scaled = own > CHANGEOVER if scaling == "mixed" else scaling == "reference"
    if scaled and own == 0:
        raise DataError('The reference has no variance to scale by: use scaling="constant".')
    scale = own if scaled else CHANGEOVER
    terms = _sum((1, variances), (-limit * scaled, reference))
    numerator = difference.value**2 + sample.value(variances)
    reach = (abs(difference.value) + difference.margin(alpha)) ** 2 - difference.value**2
    estimate = numerator - limit * scale
    components = {"mean_diff": difference.value, **{k: sample.value(t) for k, t in named.items()}}
    ratio, notes = float(ratio_of(difference.value)), [*notes, *sample.notes]
    if not 0.8 <= ratio <= 1.25:
        notes.append(
            f"The ratio of geometric means, {ratio:.4g}, is outside 0.80 to 1.25. This "
            "criterion can pass all the same, but a regulator may ask for both."
        )
    if min(components.get(key, 0) for key in ("var_interaction", "var_interaction_and_test")) < 0:
        notes.append("The interaction's estimate is negative; the FDA's bound keeps it so.")
    return ScaledBioequivalence(
        name=f"{kind.capitalize()} bioequivalence: {model._direction}",
        estimate=float(estimate),
        upper=float(estimate + np.linalg.norm([reach, *sample.excess(terms, alpha)])),
        alpha=alpha,
        criterion=float(numerator / scale),
        limit=float(limit),
        scaling="reference" if scaled else "constant",
        components=pd.Series(components),
        **usage(model._data, sample.used, "this criterion needs every period", notes),
    )
