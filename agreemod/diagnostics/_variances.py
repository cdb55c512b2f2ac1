"""Checks of the variances that a model pools over methods, or leaves out."""

import numpy as np
from scipy import special

from agreemod.data._types import Array
from agreemod.diagnostics._check import Change, Check
from agreemod.diagnostics._evidence import LEVEL, MATERIAL, Ratio, p_words, quotient, ratio_test
from agreemod.diagnostics._readings import Readings
from agreemod.diagnostics._scale import scale_shift
from agreemod.report._format import number, suited_digits


def _sd(readings: Readings, variance: float) -> str:
    sd = readings.unit * np.sqrt(max(variance, 0))
    return number(sd, suited_digits(sd / 10))


def _odd_method(readings: Readings, sizes: Array, usable: Array) -> Ratio | None:
    """Compare each method's absolute errors with the other methods', subject by subject."""
    sizes = np.where(usable, sizes, 0)
    others = quotient(readings.by_subject(sizes) - sizes, readings.by_subject(usable) - 1)
    cells = usable & np.isfinite(others)
    return ratio_test((sizes - others)[cells], (sizes + others)[cells], readings.cell_method[cells])


def interaction(readings: Readings) -> Check | None:
    """Find a subject-by-method interaction. The statistic is its share of the disagreement."""
    if (found := readings.interaction) is None:
        return None
    share = max(found.variance, 0) / readings.disagreement
    check = Check("interaction", share, special.fdtrc(*found.df, found.ratio))
    if check.pvalue >= LEVEL or share < MATERIAL:
        return check
    return check.flagged(
        "The replicates show a subject-by-method interaction that the model leaves out "
        f"(SD {_sd(readings, found.variance)}, {p_words(check.pvalue)}). That overstates "
        "agreement.",
        "Refit with interaction=True.",
        Change("With it", {"interaction": True}),
    )


def unequal_errors(readings: Readings) -> Check | None:
    """Find errors that differ by method. The statistic is the largest ratio of their SDs.

    Two methods with equal replicates are never flagged: pooling gives their mean, and the
    indices need no more.
    """
    if not readings.df_error:
        # Without replicates, a method on another scale would look like a noisy one.
        if (shift := scale_shift(readings)) is not None and shift.note is not None:
            return None
        return _unequal_offsets(readings, "unequal_errors", 'error="by_method"')
    counts, errors = readings.counts, readings.errors
    sizes = quotient(
        np.bincount(readings.cell, abs(readings.within)), np.sqrt(counts * (counts - 1))
    )
    if (found := _odd_method(readings, sizes, counts > 1)) is None:
        return None
    order = np.argsort(errors)
    best, worst = order[[0, -1]]
    ratio = np.sqrt(errors[worst] / errors[best]) if errors[best] > 0 else np.inf
    check = Check("unequal_errors", ratio, found.pvalue)
    pairs = np.array([errors[order[:2]].mean(), errors[order[-2:]].mean()])
    if (
        found.pvalue >= LEVEL
        or abs(pairs - readings.error).max() < MATERIAL * readings.disagreement
    ):
        return check
    return check.flagged(
        f"The methods' errors differ (SD {_sd(readings, errors[best])} for {readings.name(best)} "
        f"and {_sd(readings, errors[worst])} for {readings.name(worst)}, "
        f"{p_words(found.pvalue)}), but the model pools them.",
        'Refit with error="by_method".',
        Change("With an error for each method", {"error": "by_method"}),
    )


def unequal_interaction(readings: Readings) -> Check | None:
    """Find, among three or more methods, one that strays from the subject more than the others.

    The statistic is the pooled SD of differences over that of the pair which it suits least.
    """
    if not readings.df_error:
        return None
    options = 'interaction="by_method" and error="by_method"'
    return _unequal_offsets(readings, "unequal_interaction", options)


def _unequal_offsets(readings: Readings, code: str, options: str) -> Check | None:
    usable, offsets, method = readings.n_methods > 2, readings.offsets, readings.cell_method
    if not usable.any() or abs(offsets).max() <= readings.rounding:
        return None
    k = np.where(usable, readings.n_methods, 3)
    noise = readings.errors[method] / readings.counts
    # Grubbs's estimator: a squared offset has mean (1 - 2/k) v + mean(v) / k.
    own = (offsets**2 - readings.by_subject(offsets**2) / (k * (k - 1))) / (1 - 2 / k) - noise
    pooled = max(own[usable].mean(), 0)
    variance = pooled + noise
    expected = variance * (1 - 2 / k) + readings.by_subject(variance) / k**2
    if (
        found := _odd_method(readings, quotient(abs(offsets), np.sqrt(expected), 0), usable)
    ) is None:
        return None
    each = quotient(np.bincount(method, own * usable), np.bincount(method, usable), pooled)
    order = np.argsort(each)
    pairs = np.sort([order[:2], order[-2:]])
    errors = readings.errors[pairs].sum(1)
    actual, assumed = np.maximum(each[pairs].sum(1) + errors, 1e-24), 2 * pooled + errors
    worst = int(abs(np.log(assumed / actual)).argmax())
    check = Check(code, np.sqrt(assumed[worst] / actual[worst]), found.pvalue)
    if found.pvalue >= LEVEL or abs(np.log(check.statistic)) < MATERIAL:
        return check
    first, second = map(readings.name, pairs[worst])
    return check.flagged(
        f"Method {readings.name(order[-1])} strays from the others more than they do from each "
        f"other ({p_words(found.pvalue)}), but the model treats all alike. The differences "
        f"between {first} and {second} have an SD of about {_sd(readings, actual[worst])}, not "
        f"{_sd(readings, assumed[worst])}, so figures for a single pair mislead.",
        f"Refit with {options}, or use pairwise().",
    )
