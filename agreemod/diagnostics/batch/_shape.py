"""Which outcomes fail the checks of the distribution: trends, normality and outliers.

Each public function follows the check of the same name for a single fit, which explains it.
"""

import numpy as np
from scipy import special

from agreemod.data._types import Array
from agreemod.diagnostics import _shape as single
from agreemod.diagnostics._check import FEWEST, LEVEL, quotient
from agreemod.diagnostics.batch._readings import ROUNDING, ROWS, BatchReadings
from agreemod.diagnostics.batch._statistics import (
    centred,
    in_order,
    mean,
    normality_pvalues,
    pick,
    quantiles,
    rank_correlation,
    skewness_and_kurtosis,
)


def _by_row(grid: Array) -> Array:
    return grid.reshape(-1, grid.shape[-1])


def _compared(readings: BatchReadings) -> tuple[Array, Array]:
    """Mask the readings whose subject has others, and give what makes their deviations alike."""
    size = readings.counts.sum(1)[:, None, None]
    return readings.present & (size > 1), np.sqrt(size / np.maximum(size - 1, 1))


def spread_grows(readings: BatchReadings) -> Array:
    """Find disagreement that changes with the mean reading."""
    magnitude = mean(mean(readings.y, readings.present, 2), readings.cells, 1)
    x, (rows, factor) = centred(magnitude, readings.subjects)[:, None, None], _compared(readings)
    slopes = quotient(
        (x * readings.deviations).sum((0, 2)), (x * x * readings.present).sum((0, 2)), 0
    )
    sizes = mean(abs(readings.deviations - slopes[:, None] * x) * factor, rows, (1, 2))
    subjects = np.asarray(rows.any((1, 2)))
    r, p = rank_correlation(magnitude, sizes, subjects)
    varies = abs(centred(sizes, subjects)).max(0) > ROUNDING
    return (p < LEVEL) & (abs(r) > single.LEAST_CORRELATION) & (subjects.sum(0) >= FEWEST) & varies


def _normality(
    values: Array, mask: Array, tested: tuple[Array, Array, Array] | None = None
) -> Array:
    """Return the p-value of each sample whose shape is far from normal, and 1 for the others.

    `tested` has other values to test, their mask, and how many order statistics stand for them.
    """
    skewness, kurtosis = skewness_and_kurtosis(values, mask)
    marked = (abs(skewness) >= single.LEAST_SKEWNESS) | (abs(kurtosis) >= single.LEAST_KURTOSIS)
    marked &= abs(centred(values, mask)).max(0) > ROUNDING
    values, mask, sizes = tested or (values, mask, mask.sum(0))
    pvalues, suspects = np.ones(len(marked)), np.flatnonzero(marked & (sizes >= FEWEST))
    ordered, counts = in_order(values[:, suspects], mask[:, suspects]), mask.sum(0)[suspects]
    for n in np.unique(sizes[suspects]):
        alike = sizes[suspects] == n
        positions = ((np.arange(n)[:, None] + 0.5) * counts[alike] / n).astype(np.intp)
        sample = np.take_along_axis(ordered[:, alike], positions, 0)
        pvalues[suspects[alike]] = normality_pvalues(sample)
    return pvalues


def _offsets_pvalues(readings: BatchReadings) -> Array:
    """Test the subjects' offsets by the most discrepant method."""
    k, between = np.maximum(readings.n_methods, 1)[:, None], readings.interaction[-1]
    variance = np.maximum(between, 0) + readings.errors / np.maximum(readings.counts, 1)
    variance = np.where(np.isnan(between), 1, variance) * readings.cells
    variance = variance * (1 - 2 / k) + variance.sum(1, keepdims=True) / k**2
    chosen = (readings.offsets**2).sum(0).argmax(0)
    if len(readings.errors) == 2:
        chosen = np.ones_like(chosen)
    cells = readings.cells & (k > 1) & (variance > 0)
    offsets = quotient(readings.offsets, np.sqrt(variance / variance.max((0, 1))), 0)
    return _normality(pick(offsets, chosen), pick(cells, chosen))


def _single_readings_pvalues(readings: BatchReadings) -> Array:
    """Test single readings' departures from the others, by the errors within cells."""
    sds, counts = np.sqrt(readings.errors)[:, None], readings.counts[:, :, None]
    rows = readings.present & (sds > ROUNDING)
    scale = np.sqrt(mean(readings.deviations**2, readings.present, (0, 2)))[:, None]
    errors = quotient(readings.within, sds, 0) * np.sqrt(counts / np.maximum(counts - 1, 1))
    replicates = rows & (counts > 1)
    sizes = np.rint((replicates * (1 - 1 / np.maximum(counts, 1))).sum(ROWS)).astype(np.intp)
    # The two errors of a duplicate mirror each other, so they already lie evenly about zero.
    tested = _by_row(errors), _by_row(replicates), sizes
    return _normality(_by_row(quotient(readings.deviations, scale, 0)), _by_row(rows), tested)


def non_normal(readings: BatchReadings, robust: bool) -> Array:
    """Find differences, by subject or singly, or subjects' means that are not normal."""
    pvalues = [_offsets_pvalues(readings)]
    if readings.replicated.any():
        pvalues.append(np.where(readings.replicated, _single_readings_pvalues(readings), 1))
    if not robust:
        pvalues.append(_normality(readings.levels, readings.subjects))
    n_tests = 1 + readings.replicated + (not robust)
    return np.fmin.reduce(pvalues) * n_tests < LEVEL


def _far_out(values: Array, mask: Array, n_tests: Array) -> Array:
    """Mark the subjects with an outlying value; `values` is (subjects, any, outcomes)."""
    n, flat, in_use = mask.any(1).sum(0), _by_row(values), _by_row(mask)
    distance = abs(flat - quantiles(flat, in_use, [0.5]))
    spread = quantiles(distance, in_use, [single.QUARTILE])[0]
    spread = spread / special.ndtri((1 + single.QUARTILE) / 2)
    if (coarse := spread <= ROUNDING).any():
        spread = np.where(coarse, np.sqrt(mean(centred(flat, in_use) ** 2, in_use)), spread)
    limit = -special.stdtrit(single.EFFICIENCY * n, LEVEL / (4 * n_tests)) * spread
    far = ((distance > limit) & in_use).reshape(values.shape).any(1)
    return far & (n >= single.FEWEST_FOR_OUTLIERS) & (spread > ROUNDING)


def outlying(readings: BatchReadings) -> Array:
    """Mark each outcome's outlying subjects, as (subjects, outcomes)."""
    n, (rows, factor) = readings.subjects.sum(0), _compared(readings)
    outliers = _far_out(readings.levels[:, None], readings.subjects[:, None], n)
    n_tests = np.maximum(readings.counts.sum((0, 1)) - n, 1)
    scaled, k = readings.deviations * factor, len(readings.errors)
    for methods in np.arange(k).reshape((k, 1) if k <= single.MOST_SCREENED else (1, k)):
        values, mask = (a[:, methods].reshape(len(a), -1, len(n)) for a in (scaled, rows))
        outliers |= _far_out(values, mask, n_tests)
    return outliers & (outliers.sum(0) <= np.maximum(n / 10, 2))
