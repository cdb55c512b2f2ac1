"""Which outcomes' fits contradict the differences between their paired readings.

This follows `find_contradiction`, which explains the tests, for a model with one variance of the
differences and no times or clusters.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._columns import is_number
from agreemod.data._types import Array
from agreemod.diagnostics import _contradiction as single
from agreemod.diagnostics._check import FEWEST
from agreemod.diagnostics.batch._readings import ROUNDING, BatchReadings
from agreemod.diagnostics.batch._statistics import centred, mean, quantiles, ratio_tests, with_ties

_PAIRS = (0, 1)
_FEWEST_SUBJECTS = 3


def _zero_mean_pvalues(scores: Array, mask: Array) -> Array:
    """Test that the subjects' scores have mean zero; 1 if they are too few."""
    scaled = scores / abs(scores * mask).max(0)
    return np.nan_to_num(ratio_tests(scaled, np.ones_like(scaled), mask)[1], nan=1.0)


def _score_pvalues(contrast: Array, values: Array, pairs: Array) -> Array:
    """Test that the pairs' values do not change with a contrast."""
    products = (contrast - mean(contrast, pairs, _PAIRS)) * (values - mean(values, pairs, _PAIRS))
    return _zero_mean_pvalues((products * pairs).sum(1), np.asarray(pairs.any(1)))


class _BatchComparison:
    """Two methods' differences and the model's, as (subjects, pairs of readings, outcomes).

    With `together`, only rows that have the same code there are paired.
    """

    def __init__(
        self,
        readings: BatchReadings,
        methods: tuple[int, int],
        variance: Array,
        together: Array | None = None,
    ) -> None:
        self._readings, self._methods, self._variance = readings, methods, variance
        self.pairs = np.logical_and(*self._sides(readings.present))
        if together is not None:
            self.pairs &= np.equal(*self._sides(readings.arranged(together[None])))
        self.subjects: Array = np.asarray(self.pairs.any(1))
        (first, second), fitted = self._sides(readings.y), self._sides(readings.fitted)
        self._levels = mean(first + second, self.pairs, 1)
        # Both are taken about the mean difference, so that their squares lose no digits.
        bias = mean(second - first, self.pairs, _PAIRS)
        self._values = (second - first - bias) * self.pairs
        self._expected = (fitted[1] - fitted[0] - bias) * self.pairs
        self._residuals = self._values - self._expected

    def _sides(self, grid: Array) -> tuple[Array, Array]:
        """Pair each of a subject's readings by the first method with each by the second."""
        first, second = (grid[:, method] for method in self._methods)
        return first.repeat(grid.shape[2], 1), np.tile(second, (1, grid.shape[2], 1))

    @cached_property
    def _moments(self) -> tuple[Array, Array, Array]:
        """The model's bias less the readings', the model's SD, and the readings' SD."""
        bias = mean(self._expected, self.pairs, _PAIRS)
        sd = np.sqrt(self._variance + mean((self._expected - bias) ** 2, self.pairs, _PAIRS))
        return bias, sd, np.sqrt((self._values**2).sum(_PAIRS) / (self.pairs.sum(_PAIRS) - 1))

    @property
    def overstates_sd(self) -> Array:
        """Whether the model's SD is the larger."""
        return self._moments[1] > self._moments[2]

    def bias_gap(self, n_tests: int) -> Array:
        """Find a gap in the bias of all the pairs."""
        bias, _, observed_sd = self._moments
        material = single.BIAS_WEIGHT * abs(bias) / observed_sd >= single.MATERIAL_GAP
        if not material.any():
            return material
        pvalues = _zero_mean_pvalues(self._residuals.sum(1), self.subjects)
        return material & (2 * n_tests * pvalues < single.GAP_LEVEL)

    def excess_kurtosis(self) -> Array:
        """Return that of single differences; replicates lessen it, as they do its effect."""
        squares = mean(self._values**2, self.pairs, 1)
        spread = mean(centred(squares, self.subjects) ** 2, self.subjects)
        return np.asarray(spread / np.maximum(mean(squares, self.subjects), ROUNDING**2) ** 2 - 2)

    def sd_gap(self, deleted_sds: Array, kurtosis: Any, n_tests: int, least_share: float) -> Array:
        """Find a gap in the SD of all the pairs."""
        (_, sd, observed_sd), n, counts = self._moments, self.subjects.sum(0), self.pairs.sum(1)
        total, sums, squares = counts.sum(0), self._values.sum(1), (self._values**2).sum(1)
        variance, of_mean = squares.sum(0) / total, (sums**2).sum(0) / total**2 * n / (n - 1)
        size = abs(np.log(sd / np.clip(sd, np.sqrt(variance), np.sqrt(variance + of_mean))))
        if not (material := (size >= single.MATERIAL_GAP) & (n >= _FEWEST_SUBJECTS)).any():
            return material
        without = (squares.sum(0) - squares) / (total - counts) - (sums / (total - counts)) ** 2
        moves = centred(np.log(np.maximum(without, ROUNDING**2)) / 2, self.subjects)
        everyone = self._readings.subjects
        is_known = ((deleted_sds > 0) | ~everyone).all(0)
        units = np.where(is_known, everyone, self.subjects)
        moves = centred(moves - np.log(np.where(is_known & everyone, deleted_sds, 1)), units)
        scores = np.copysign(size, observed_sd - sd) - (units.sum(0) - 1) * moves
        is_clear = 2 * n_tests * _zero_mean_pvalues(scores, units) < single.GAP_LEVEL
        gross = single.gross_size(len(self._readings.errors), n - 1, kurtosis, n_tests, least_share)
        return material & (is_clear | (size >= gross))

    def _bins(self, values: Array, n_bins: int) -> Array:
        values, pairs = (
            np.broadcast_to(each, self.pairs.shape).reshape(-1, self.pairs.shape[-1])
            for each in (values, self.pairs)
        )
        edges = quantiles(values, pairs, np.arange(1, n_bins) / n_bins, lower=True)
        # Edges that coincide would leave a bin empty.
        edges[1:][edges[1:] == edges[:-1]] = np.inf
        return (values > edges[:, None]).sum(0).reshape(self.pairs.shape)

    def _column_strata(self, columns: Mapping[Any, pd.Series]) -> Iterator[tuple[Array, bool]]:
        """Yield each column's strata, and whether they have an order."""
        in_use = self.pairs.any(-1)
        for column in columns.values():
            levels = column.astype("category").cat
            ordered = is_number(column) or levels.ordered or levels.categories.dtype.kind in "iufMm"
            codes = self._sides(self._readings.arranged(levels.codes.to_numpy()[None]))[0]
            used = np.unique(codes[in_use])
            codes = np.minimum(np.searchsorted(used, codes), len(used) - 1)
            if ordered and len(used) > single.MOST_VALUES:
                yield self._bins(codes, 4), True
            elif 1 < len(used) <= single.MOST_CATEGORIES:
                yield np.broadcast_to(codes, self.pairs.shape), bool(ordered)

    def _least_pvalues(self, codes: Array, ordered: bool, values: Array, material: Array) -> Array:
        """Test whether any `material` stratum's values differ from the rest, or have a trend."""

        def test(contrast: Array, chosen: Array) -> Array:
            pvalues = np.ones(len(chosen))
            parts = (each.compress(chosen, -1) for each in (contrast, values, self.pairs))
            pvalues[chosen] = _score_pvalues(*parts)
            return pvalues

        n_strata = (codes * self.pairs).max(_PAIRS) + 1
        trend = test(codes, np.asarray(material.any(0))) if ordered or len(material) == 2 else 1.0
        if len(material) == 2:
            return np.asarray(trend)
        alone = n_strata * np.min([test(codes == j, each) for j, each in enumerate(material)], 0)
        return np.where(
            n_strata == 2, alone / 2, 2 * np.minimum(alone, trend) if ordered else alone
        )

    def _along(self, codes: Array, ordered: bool, is_level: bool = False) -> Array:
        """Return the least p-value of a material gap in a stratum's bias or SD."""
        shape = (max(codes.max() + 1, 2), codes.shape[-1])
        places = codes * shape[1] + np.arange(shape[1])

        def sums(values: Array) -> Array:
            return np.bincount(places.ravel(), values.ravel(), shape[0] * shape[1]).reshape(shape)

        counts = sums(self.pairs)
        bias, expected, squares, expected_squares = (
            sums(each) / np.maximum(counts, 1)
            for each in (self._values, self._expected, self._values**2, self._expected**2)
        )
        sd = np.sqrt(self._variance + expected_squares - expected**2)
        observed_sd = np.sqrt(np.maximum((squares - bias**2) * counts / (counts - 1), ROUNDING**2))
        sd_size, enough = abs(np.log(sd / observed_sd)), counts >= FEWEST
        spread = abs(self._residuals - (bias - expected).take(places))
        if is_level:
            material = enough & (sd_size >= single.MATERIAL_ALONG_LEVEL)
            material[1] = False
            return np.where(material.any(0), _score_pvalues(codes, spread, self.pairs), 1)
        bias_size = single.BIAS_WEIGHT * abs(expected - bias) / np.maximum(sd, observed_sd)
        biased = enough & (bias_size >= single.MATERIAL_GAP)
        scattered = enough & (sd_size >= single.MATERIAL_IN_PART)
        return np.minimum(
            self._least_pvalues(codes, ordered, self._residuals, biased),
            self._least_pvalues(codes, ordered, spread, scattered),
        )

    def in_parts(self, columns: Mapping[Any, pd.Series], n_tests: int) -> Array:
        """Find a gap in part of the range of a column, or of the level."""
        pvalues = [self._along(*strata) for strata in self._column_strata(columns)]
        thirds = self._bins(with_ties(self._levels, self.subjects)[:, None], 3)
        has_thirds = (thirds * self.pairs).max(_PAIRS) == 2
        n_divisions = len(pvalues) + has_thirds
        pvalues.append(np.where(has_thirds, self._along(thirds, True, is_level=True), 1))
        return 2 * n_tests * np.maximum(n_divisions, 1) * np.min(pvalues, 0) < single.GAP_LEVEL


def contradicts_data(
    readings: BatchReadings, sd: Array, deleted_sds: Array, columns: Mapping[Any, pd.Series]
) -> Array:
    """Compare the fits with their readings, as a whole and along `columns`.

    `sd` is the model's SD of a difference at given covariates, and `deleted_sds` is the SD of all
    differences without each subject, as (subjects, outcomes).
    """
    compared = single.compared_pairs(range(len(readings.errors)))
    failed, variance, n_tests = np.zeros(len(sd), bool), (sd / readings.unit) ** 2, len(compared)
    pairings = readings.data.pairings
    comparisons = {methods: _BatchComparison(readings, methods, variance) for methods in compared}
    kurtosis: Any = 0.0
    if n_tests > 1:
        enough = [each.subjects.sum(0) >= _FEWEST_SUBJECTS for each in comparisons.values()]
        tails = np.nan_to_num([each.excess_kurtosis() for each in comparisons.values()])
        kurtosis = np.nan_to_num(mean(tails, np.array(enough)))
    for methods, comparison in comparisons.items():
        if not comparison.subjects.any():
            continue
        failed |= comparison.bias_gap(n_tests)
        failed |= comparison.sd_gap(deleted_sds, kurtosis, n_tests, 0.15)
        failed |= comparison.in_parts(columns, n_tests)
        for _, together in pairings:
            paired = _BatchComparison(readings, methods, variance, together)
            failed |= paired.overstates_sd & paired.sd_gap(
                deleted_sds, 0.0, n_tests * len(pairings), 0.5
            )
    return failed
