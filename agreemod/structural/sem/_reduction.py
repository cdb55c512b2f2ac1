"""From readings to moments, for any weighting of the subjects, less sequence and period effects.

The readings fall into two independent strata: replicates about their mean, and the subjects'
means. Each is regressed on its own part of the design, and pays for it in degrees of freedom.
"""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from agreemod.data._errors import DataError, show
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.inference._grams import Sums, Weighted, inverse, regress, trace
from agreemod.structural.sem._moments import Moments

_MOST_LEVELS = 100


def _indicators(data: Measurements, role: str) -> Array:
    factor = data.factors.get(role)
    if factor is None:
        return np.empty((data.nobs, 0))
    if len(factor) > _MOST_LEVELS:
        raise DataError(
            f"Column {show(factor.name)} has {len(factor):,} different values, too many for "
            f"{role}=. Check that it is the right column."
        )
    return np.eye(len(factor))[factor.codes]


class Reduction:
    """The per-subject pieces of the moments. Every subject has readings by both methods."""

    def __init__(self, data: Measurements, reference: int) -> None:
        n, subject = len(data.subject), data.subject.codes
        periods, sequences = _indicators(data, "period"), np.zeros((n, 0))
        if "sequence" in data.factors:
            sequences = _indicators(data, "sequence")[np.unique(subject, return_index=True)[1]]
        self._counts = data.counts[:, [reference, 1 - reference]]
        self._centres, self._rounding, self._within, cells = [], [], [], []
        for code, counts in zip((reference, 1 - reference), self._counts.T, strict=True):
            rows = data.method.codes == code
            y, owner = data.y[rows], subject[rows]
            self._centres.append(y.mean())
            self._rounding.append((4 * np.finfo(float).eps * abs(y).max()) ** 2)
            columns = np.column_stack([periods[rows], y - y.mean()])
            means = np.column_stack([np.bincount(owner, c, n) / counts for c in columns.T])
            cells.append(means)
            self._within.append((owner, columns - means[owner]))
        ref, test = cells
        self.means = np.column_stack([ref[:, -1], test[:, -1]])
        self._between = np.column_stack(
            [np.ones(n), sequences, ref[:, :-1], test[:, :-1], self.means]
        )
        self._by_period = "period" in data.factors
        # Without the periods, giving each sequence equal weight cancels their effects.
        shifts = (
            (test - ref)[:, :-1] if self._by_period else sequences - 1 / (sequences.shape[1] or 1)
        )
        self._contrast = np.column_stack([np.ones(n), shifts, test[:, -1] - ref[:, -1]])
        self._periods = np.stack([ref[:, :-1], test[:, :-1]]) - 1 / (periods.shape[1] or 1)
        self.cost = data.nobs * self._between.shape[1]

    def _variance(self, side: int, left: Array, total: Array, df: Array) -> Array:
        """Divide a sum of squares, calling it zero if it is only rounding error."""
        real = (df > 0) & (left > 1e-13 * total + df * self._rounding[side])
        return np.where(real, left / np.maximum(df, 1), 0)

    def _means(
        self, sums: Sums, grams: list[Array], within: list[Array], var_diff: Array
    ) -> tuple[Array, Array, Array]:
        """Estimate the mean difference and the period effects from within-subject contrasts.

        Returns the coefficients, the effective number of subjects, and where they are estimable.
        """
        # A difference of means has this precision beside a single reading's.
        precision = 1 / (1 / self._counts).sum(1).mean()
        paired = precision * sums.gram(self._contrast)
        gram = paired.copy()
        if self._by_period:
            gram[:, 1:, 1:] += grams[0] + grams[1]
        inverted = inverse(gram[:, :-1, :-1])
        first = inverted[:, 0]
        estimable = abs((first * gram[:, 0, :-1]).sum(1) - 1) < 1e-6

        def variance(vector: Array, part: Array) -> Array:
            return np.einsum("bi,bij,bj->b", vector, part[:, :-1, :-1], vector)

        share = precision * variance(first, paired)
        if self._by_period:
            extra = sum(w * variance(first[:, 1:], g) for w, g in zip(within, grams, strict=True))
            share = share + extra / np.where(var_diff > 0, var_diff, np.inf)
        coefficients = (inverted @ gram[:, :-1, -1:])[:, :, 0]
        return coefficients, 1 / np.where(estimable, share, np.nan), estimable

    def summed(self, sums: Sums) -> Moments:
        """Return the moments of each reweighting or deletion of the subjects."""
        n, gram = sums.total(np.ones(len(self.means))), sums.gram(self._between)
        left, inverted, rank = regress(gram, 2)
        df, found, grams = n - rank, {}, []
        for side, name in enumerate(("ref", "test")):
            at, counts = side - 2, self._counts[:, side]
            found[f"var_{name}"] = self._variance(side, left[:, at, at], gram[:, at, at], df)
            leverage = trace(inverted, sums.gram(self._between[:, :-2] / np.sqrt(counts)[:, None]))
            found[f"share_{name}"] = (sums.total(1 / counts) - leverage) / np.maximum(df, 1)
            owner, deviations = self._within[side]
            grams.append(sums.gram(deviations, owner))
            scatter, _, spent = regress(grams[-1], 1)
            found[f"df_{name}"] = free = sums.total(counts - 1) - spent
            total = grams[-1][:, -1, -1]
            found[f"within_{name}"] = self._variance(side, scatter[:, 0, 0], total, free)
        cross = left[:, 0, 1] / np.maximum(df, 1)
        var_diff = found["var_ref"] + found["var_test"] - 2 * cross
        within = [found["within_ref"], found["within_test"]]
        effects, n_effective, estimable = self._means(sums, grams, within, var_diff)
        level = sums.total(self.means[:, 0])
        if self._by_period:
            periods = np.column_stack([sums.total(column) for column in self._periods[0].T])
            level = level - (periods * effects[:, 1:]).sum(1)
        offset = self._centres[1] - self._centres[0]
        return Moments(
            mean_ref=self._centres[0] + level / n,
            mean_diff=np.where(estimable, offset + effects[:, 0], np.nan),
            cross=cross,
            n_effective=n_effective,
            df=df,
            **found,
        )

    def moments(self) -> Moments:
        """Return the moments of the data as they are."""
        batch = self.summed(Weighted(np.ones((1, len(self.means)))))
        single: dict[str, Any] = {f.name: getattr(batch, f.name)[0] for f in fields(batch)}
        # Shifted, so that equal replicates give exactly zero.
        shares = 1 / self._counts - 1 / self._counts[0]
        return replace(Moments(**single), spread=np.cov(shares.T, ddof=0))
