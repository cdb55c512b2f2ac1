"""Which outcomes fail the checks of the covariance, of the pairing and of the covariates.

Each function follows the check of the same name for a single fit, which explains it.
"""

from functools import partial

import numpy as np
from scipy import special

from agreemod.data._types import Array
from agreemod.diagnostics._check import LEVEL, MATERIAL, quotient
from agreemod.diagnostics.batch._readings import ROUNDING, BatchReadings
from agreemod.diagnostics.batch._statistics import centred, clearest, mean, pick, ratio_tests


def _of_others(values: Array, cells: Array) -> Array:
    """Average a value of each cell over the subject's other `cells`."""
    values = values * cells
    return (values.sum(1, keepdims=True) - values) / np.maximum(cells.sum(1, keepdims=True) - 1, 1)


def _method_and_others(readings: BatchReadings, fewest: Array | int) -> tuple[Array, Array, Array]:
    """Return the cells of subjects with enough methods, their means, and the other methods'."""
    cells = readings.cells & (readings.n_methods >= fewest)[:, None]
    others = _of_others(readings.cell_means, readings.cells)
    return cells, centred(readings.cell_means, cells), centred(others, cells)


def negative_correlation(readings: BatchReadings) -> Array:
    """Find a method that falls as the others rise."""
    cells, this, others = _method_and_others(readings, 2)
    n, scale = cells.sum(0), np.sqrt((this**2).sum(0) * (others**2).sum(0))
    r = np.clip((this * others).sum(0) / scale, -1, 1)
    worst, p = clearest(np.where(n > 3, special.betainc(n / 2 - 1, n / 2 - 1, (1 + r) / 2), np.nan))
    return (p < LEVEL) & (pick(r, worst) <= -MATERIAL)


def scale_shift(readings: BatchReadings) -> Array:
    """Find a method with a different scale."""
    counts, k, values = readings.counts, readings.n_methods[:, None], readings.cell_means
    over_two = mean(k > 2, readings.cells, (0, 1)) > 0.5
    cells, this, others = _method_and_others(readings, 2 + over_two)
    of_others = partial(_of_others, cells=readings.cells)
    noise = np.where(counts > 1, quotient(readings.scatter, counts - 1), readings.errors)
    noise = np.where(readings.df_errors.all(0), noise, readings.error) / np.maximum(counts, 1)
    numerator, denominator = this**2 - noise, others**2 - of_others(noise)
    if over_two.any():
        noise = (of_others(values**2) - of_others(values) ** 2) / np.maximum(k - 2, 1)
        numerator = np.where(over_two, this * others, numerator)
        denominator = np.where(over_two, others**2 - noise, denominator)
    sizes = abs(numerator) + abs(denominator)
    method, p = clearest(ratio_tests(numerator - denominator, sizes, cells)[1])
    if len(readings.errors) == 2:
        method = np.ones_like(method)
    moments = [pick(mean(v, cells), method) for v in (numerator, denominator, this * others)]
    slope = (moments[0] / moments[1]) ** np.where(over_two, 1, 0.5)
    matters = (slope - 1) ** 2 * moments[1] >= MATERIAL * 2 * readings.disagreement
    return (p < LEVEL) & (np.min(moments, 0) > 0) & matters


def interaction(readings: BatchReadings) -> Array:
    """Find a subject-by-method interaction."""
    ratio, df, df_error, variance = readings.interaction
    matters = variance >= MATERIAL * readings.disagreement
    return (special.fdtrc(df, df_error, ratio) < LEVEL) & matters


def _sizes_differ(sizes: Array, usable: Array) -> Array:
    """Compare each method's absolute errors with the other methods', subject by subject."""
    others, cells = _of_others(sizes, usable), usable & (usable.sum(1, keepdims=True) > 1)
    return clearest(ratio_tests(sizes - others, sizes + others, cells)[1])[1] < LEVEL


def _one_method_strays(readings: BatchReadings) -> Array:
    """Find, among three or more methods, one that lies further from the others."""
    usable = readings.cells & (readings.n_methods > 2)[:, None]
    if not usable.any():
        return np.zeros(len(readings.unit), bool)
    k, squares = np.maximum(readings.n_methods, 3)[:, None], readings.offsets**2
    noise = readings.errors / np.maximum(readings.counts, 1)
    variances = (squares - squares.sum(1, keepdims=True) / (k * (k - 1))) / (1 - 2 / k) - noise
    pooled = np.maximum(mean(variances, usable, (0, 1)), 0)
    variance = (pooled + noise) * readings.cells
    expected = variance * (1 - 2 / k) + variance.sum(1, keepdims=True) / k**2
    by_method = np.where(usable.any(0), mean(variances, usable), pooled)
    order, log_ratios = np.argsort(by_method, 0), []
    for pair in (order[:2], order[-2:]):
        errors = np.take_along_axis(readings.errors, pair, 0).sum(0)
        actual = np.maximum(np.take_along_axis(by_method, pair, 0).sum(0) + errors, 1e-24)
        log_ratios.append(abs(np.log((2 * pooled + errors) / actual)) / 2)
    sizes = quotient(abs(readings.offsets), np.sqrt(expected), 0)
    return _sizes_differ(sizes, usable) & (np.max(log_ratios, 0) >= MATERIAL)


def unequal_errors(readings: BatchReadings) -> Array:
    """Find errors that differ by method."""
    counts, replicated = readings.counts, readings.replicated
    failed = np.zeros(len(replicated), bool)
    if not replicated.all() and (failed := ~replicated & _one_method_strays(readings)).any():
        failed &= ~scale_shift(readings)
    if replicated.any():
        sizes = quotient(abs(readings.within).sum(2), np.sqrt(counts * (counts - 1)), 0)
        errors = np.sort(readings.errors, 0)
        gap = abs(np.array([errors[:2].mean(0), errors[-2:].mean(0)]) - readings.error).max(0)
        matters = gap >= MATERIAL * readings.disagreement
        failed |= replicated & matters & _sizes_differ(sizes, counts > 1)
    return failed


def unequal_interaction(readings: BatchReadings) -> Array:
    """Find a method with a larger subject-by-method variance."""
    replicated = readings.replicated
    return replicated & _one_method_strays(readings) if replicated.any() else replicated


def linked_replicates(readings: BatchReadings) -> Array:
    """Find replicates that the methods took together."""
    ratio, df, df_error, _ = readings.interaction
    failed = (special.fdtr(df, df_error, ratio) < LEVEL) & (ratio <= 1 - 2 * MATERIAL)
    subject = readings.data.subject.codes
    for _, codes in readings.data.pairings:
        within, present = readings.within[readings.places], readings.present[readings.places]
        occasions, occasion = np.unique(subject * (codes.max() + 1) + codes, return_inverse=True)
        owners = occasions // (codes.max() + 1)
        totals, squares, counts = (_sums(occasion, v) for v in (within, within**2, present))
        products, sizes = _sums(owners, totals**2 - squares), _sums(owners, (counts - 1) * squares)
        correlation, p = ratio_tests(products, sizes, sizes > 0, sign=1)
        matters = correlation * readings.error >= MATERIAL * readings.disagreement
        failed |= (p < LEVEL) & matters & ~np.isnan(ratio)
    return failed


def _sums(codes: Array, values: Array) -> Array:
    """Sum (rows, outcomes) by codes, of which none is unused."""
    order = np.argsort(codes, kind="stable")
    starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
    return np.add.reduceat(values[order], starts, dtype=float)


def confounded_covariate(readings: BatchReadings, beta: Array | None) -> Array:
    """Find covariates that account for some of the bias; `beta` is (outcomes, coefficients)."""
    data, failed = readings.data, np.zeros(len(readings.unit), bool)
    if beta is None:
        return failed
    for name in data.covariates:
        design = data.design
        columns = np.setdiff1d(design.positions({name}), design.positions({data.method.name}))
        terms = design.matrix[:, columns]
        by_subject = np.empty((len(data.subject), len(columns)))
        by_subject[data.subject.codes] = terms
        if (by_subject[data.subject.codes] == terms).all():
            continue
        contribution = readings.arranged(beta[:, columns] @ terms.T) / readings.unit
        offsets = mean(contribution, readings.present, 2)
        offsets = offsets - mean(offsets, readings.counts, 1)[:, None]
        p = clearest(ratio_tests(offsets, np.ones_like(offsets), readings.cells)[1])[1]
        bias = readings.method_effects(offsets).var(0, ddof=1)
        failed |= (p < LEVEL) & (bias >= MATERIAL * np.maximum(readings.disagreement, ROUNDING**2))
    return failed
