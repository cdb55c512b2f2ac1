"""Checks of the covariance: that methods share a scale, an interaction and an error."""

from dataclasses import replace

import numpy as np
from scipy import special

from agreemod.data._errors import quoted
from agreemod.data._types import Array
from agreemod.diagnostics._check import (
    LEVEL,
    MATERIAL,
    Check,
    RatioTest,
    change_of_options,
    p_words,
    quotient,
    ratio_test,
)
from agreemod.diagnostics._readings import Readings, means
from agreemod.report._format import number, suited_digits


def _separate_scales_advice(readings: Readings) -> str:
    """Name the fit in which each method has its own scale."""
    data = readings.data
    if readings.counts.max() > 1:
        formula = quoted(data.method.name).replace('"', "'")
        return f'CCCModel with re_formula="0 + {formula}" estimates it.'
    crude = ", without covariates" if data.covariates else ""
    return f'CCCModel\'s fit(estimator="lin") estimates it{crude}.'


class _MethodAndOthers:
    """Each cell's mean (`this`) and its subject's mean by the `others`, both centred."""

    def __init__(self, readings: Readings, fewest: int) -> None:
        self.readings, self.cells = readings, readings.n_methods >= fewest
        self.method, self.k = readings.cell_method[self.cells], readings.n_methods[self.cells]
        self.this = self._centred(readings.cell_means[self.cells])
        self.others = self._centred(self.of_others(readings.cell_means))
        self.n = np.bincount(self.method)

    def _centred(self, values: Array) -> Array:
        return values - means(self.method, values)[self.method]

    def of_others(self, values: Array) -> Array:
        """Average a value of each cell over the subject's other cells."""
        return (self.readings.by_subject(values) - values)[self.cells] / (self.k - 1)

    def moments(self) -> tuple[Array, Array, Array]:
        """Return, for each method, its variance, the others', and their covariance."""
        this, others, method = self.this, self.others, self.method
        return means(method, this**2), means(method, others**2), means(method, this * others)

    def others_name(self, method: int) -> str:
        """Name what a method is compared with."""
        two = len(self.readings.data.method) == 2
        return self.readings.name(1 - method) if two else "the other methods"


def negative_correlation(readings: Readings) -> Check | None:
    """Find a method that falls as the others rise. The statistic is the lowest correlation."""
    if readings.n_methods.max() < 2:
        return None
    pairs = _MethodAndOthers(readings, 2)
    variance, var_others, covariance = pairs.moments()
    usable = np.flatnonzero(
        (pairs.n > 3) & (np.minimum(variance, var_others) > readings.rounding**2)
    )
    if not len(usable):
        return None
    r = np.clip(covariance[usable] / np.sqrt(variance[usable] * var_others[usable]), -1, 1)
    # A correlation of independent normal readings is a symmetric beta variable.
    shape = pairs.n[usable] / 2 - 1
    p = special.betainc(shape, shape, (1 + r) / 2) * (len(usable) if len(usable) > 2 else 1)
    # Of two methods the later is named, as a difference is that one less the first.
    worst = int(p.argmin()) if len(readings.data.method) > 2 else len(p) - 1
    check, method = Check("negative_correlation", r[worst], min(p[worst], 1)), int(usable[worst])
    if check.pvalue >= LEVEL or r[worst] > -MATERIAL:
        return check
    return check.flagged(
        f"Method {readings.name(method)} is negatively correlated with {pairs.others_name(method)} "
        f"(correlation {number(r[worst], 2)}, {p_words(check.pvalue)}), which the model cannot "
        "represent.",
        "Check whether its scale is reversed, and recode it if so. Otherwise "
        + _separate_scales_advice(readings),
        brief=f"Method {readings.name(method)} is negatively correlated.",
    )


def scale_shift(readings: Readings) -> Check | None:
    """Find a method with a different scale. The statistic is its slope on the others."""
    over_two_methods = (readings.n_methods > 2).mean() > 0.5
    if readings.n_methods.max() < 2 or abs(readings.offsets).max() <= readings.rounding:
        return None
    pairs, values = _MethodAndOthers(readings, 3 if over_two_methods else 2), readings.cell_means
    if over_two_methods:
        # The others' scatter tells how much of their mean is noise, whatever its source.
        noise = (pairs.of_others(values**2) - pairs.of_others(values) ** 2) / (pairs.k - 2)
        numerator, denominator = pairs.this * pairs.others, pairs.others**2 - noise
    else:
        counts, replicated = readings.counts, bool(readings.df_errors.all())
        method_error = quotient(
            np.bincount(readings.cell_method, readings.scatter), readings.df_errors, 0
        )
        noise = np.where(
            counts > 1, quotient(readings.scatter, counts - 1), method_error[readings.cell_method]
        )
        noise = (noise if replicated else readings.error) / counts
        numerator, denominator = (
            pairs.this**2 - noise[pairs.cells],
            pairs.others**2 - pairs.of_others(noise),
        )
    test = ratio_test(numerator - denominator, abs(numerator) + abs(denominator), pairs.method)
    if test is None:
        return None
    method = test.group if len(readings.data.method) > 2 else 1
    numerator, denominator = (
        numerator[pairs.method == method].sum(),
        denominator[pairs.method == method].sum(),
    )
    variance, var_others, covariance = (moment[method] for moment in pairs.moments())
    if min(numerator, denominator, covariance) <= 0:
        return None
    check = Check(
        "scale_shift", (numerator / denominator) ** (1 if over_two_methods else 0.5), test.pvalue
    )
    # The shift matters if it adds a material share to the variance of a difference.
    added_variance = (check.statistic - 1) ** 2 * denominator / pairs.n[method]
    if test.pvalue >= LEVEL or added_variance < MATERIAL * 2 * readings.disagreement:
        return check
    alternative = (
        ""
        if over_two_methods or readings.df_errors.all()
        else ", or else one of them is the noisier"
    )
    pearson, pooled = (
        covariance / np.sqrt(variance * var_others),
        2 * covariance / (variance + var_others),
    )
    correlations = f": their correlation is {pearson:.3f}, where equal scales imply {pooled:.3f}"
    if readings.df_error:
        correlations = ""
    return check.flagged(
        f"The scale of {readings.name(method)} is {check.statistic:.2f} times that of "
        f"{pairs.others_name(method)} ({p_words(test.pvalue)}){alternative}. The model counts a "
        f"scale shift as imprecision, though recalibration would remove it{correlations}.",
        _separate_scales_advice(readings),
        brief=f"{readings.name(method)} has {check.statistic:.2f} times the scale.",
    )


def _sd(readings: Readings, variance: float) -> str:
    sd = readings.unit * np.sqrt(max(variance, 0))
    return number(sd, suited_digits(sd / 10))


def _test_error_sizes(readings: Readings, sizes: Array, usable: Array) -> RatioTest | None:
    """Compare each method's absolute errors with the other methods', subject by subject."""
    sizes = np.where(usable, sizes, 0)
    others = quotient(readings.by_subject(sizes) - sizes, readings.by_subject(usable) - 1)
    cells = usable & np.isfinite(others)
    return ratio_test((sizes - others)[cells], (sizes + others)[cells], readings.cell_method[cells])


def interaction(readings: Readings) -> Check | None:
    """Find a subject-by-method interaction. The statistic is its share of the disagreement."""
    if (anova := readings.interaction) is None:
        return None
    share = max(anova.variance, 0) / readings.disagreement
    check = Check("interaction", share, special.fdtrc(*anova.df, anova.ratio))
    if check.pvalue >= LEVEL or share < MATERIAL:
        return check
    return check.flagged(
        "The replicates show a subject-by-method interaction that the model leaves out "
        f"(SD {_sd(readings, anova.variance)}, {p_words(check.pvalue)}).",
        *change_of_options("With it", {"interaction": True}),
        brief="A subject-by-method interaction is left out.",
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
        return _unequal_offsets(readings, "unequal_errors", {"error": "by_method"})
    counts, errors = readings.counts, readings.errors
    sizes = quotient(
        np.bincount(readings.cell, abs(readings.within)), np.sqrt(counts * (counts - 1))
    )
    if (test := _test_error_sizes(readings, sizes, counts > 1)) is None:
        return None
    order = np.argsort(errors)
    best, worst = order[[0, -1]]
    ratio = np.sqrt(errors[worst] / errors[best]) if errors[best] > 0 else np.inf
    check = Check("unequal_errors", ratio, test.pvalue)
    pairs = np.array([errors[order[:2]].mean(), errors[order[-2:]].mean()])
    if test.pvalue >= LEVEL or abs(pairs - readings.error).max() < MATERIAL * readings.disagreement:
        return check
    return check.flagged(
        f"The methods' errors differ (SD {_sd(readings, errors[best])} for {readings.name(best)} "
        f"and {_sd(readings, errors[worst])} for {readings.name(worst)}, "
        f"{p_words(test.pvalue)}), but the model pools them.",
        *change_of_options("With an error for each method", {"error": "by_method"}),
        brief="The methods' errors differ.",
    )


def unequal_interaction(readings: Readings) -> Check | None:
    """Find, among three or more methods, one with a larger subject-by-method variance.

    The statistic is the pooled SD of differences over the SD of the worst-fitting pair.
    """
    if not readings.df_error:
        return None
    options = {"interaction": "by_method"}
    if readings.error_sds is None:
        options["error"] = "by_method"
    return _unequal_offsets(readings, "unequal_interaction", options)


def _unequal_offsets(readings: Readings, code: str, options: dict[str, str]) -> Check | None:
    usable, offsets, method = readings.n_methods > 2, readings.offsets, readings.cell_method
    if not usable.any() or abs(offsets).max() <= readings.rounding:
        return None
    k = np.where(usable, readings.n_methods, 3)
    noise = readings.errors[method] / readings.counts
    # Grubbs's estimator: a squared offset has mean (1 - 2/k) v + mean(v) / k.
    cell_variances = (offsets**2 - readings.by_subject(offsets**2) / (k * (k - 1))) / (
        1 - 2 / k
    ) - noise
    pooled = max(cell_variances[usable].mean(), 0)
    variance = pooled + noise
    expected = variance * (1 - 2 / k) + readings.by_subject(variance) / k**2
    if (
        test := _test_error_sizes(readings, quotient(abs(offsets), np.sqrt(expected), 0), usable)
    ) is None:
        return None
    method_variances = quotient(
        np.bincount(method, cell_variances * usable), np.bincount(method, usable), pooled
    )
    order = np.argsort(method_variances)
    pairs = np.sort([order[:2], order[-2:]])
    errors = readings.errors[pairs].sum(1)
    actual, assumed = (
        np.maximum(method_variances[pairs].sum(1) + errors, 1e-24),
        2 * pooled + errors,
    )
    worst = int(abs(np.log(assumed / actual)).argmax())
    check = Check(code, np.sqrt(assumed[worst] / actual[worst]), test.pvalue)
    if test.pvalue >= LEVEL or abs(np.log(check.statistic)) < MATERIAL:
        return check
    first, second = map(readings.name, pairs[worst])
    remedy, change = change_of_options("Allowing for that", options)
    also = "pairwise() fits each pair alone."
    return replace(check, also=also).flagged(
        f"Method {readings.name(order[-1])} strays from the others more than they do from each "
        f"other ({p_words(test.pvalue)}), but the model treats all alike. The differences "
        f"between {first} and {second} have an SD of about {_sd(readings, actual[worst])}, not "
        f"{_sd(readings, assumed[worst])}, so figures for a single pair mislead.",
        f"{remedy} {also}",
        change,
        brief=f"Method {readings.name(order[-1])} strays from the others.",
    )
