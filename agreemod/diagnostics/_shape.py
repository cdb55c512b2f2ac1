"""Checks of the distribution of the readings: trends, normality and outliers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from agreemod.data._errors import listing
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Topic
from agreemod.data._types import Array
from agreemod.diagnostics._check import FEWEST, LEVEL, Change, Check, p_words, quotient, ratio_test
from agreemod.diagnostics._readings import Readings, means
from agreemod.report._format import series

LEAST_CORRELATION = 0.1
# An excess kurtosis of 0.6 raises the variance of a variance by 30%.
LEAST_SKEWNESS, LEAST_KURTOSIS = 0.4, 0.6
# SciPy's p-value for Shapiro and Wilk's test is accurate up to here.
MOST_FOR_SHAPIRO = 5000


def _evidence(check: Check) -> str:
    """Put a rank correlation in words, if it is clear."""
    if check.pvalue < LEVEL and abs(check.statistic) > LEAST_CORRELATION:
        return f"rank correlation {check.statistic:.2f}, {p_words(check.pvalue)}"
    return ""


def _rank_trend(
    code: str, magnitude: Array, values: Array, rounding: float
) -> tuple[Check | None, str]:
    """Test for a trend with the magnitude, and put the evidence in words if it is clear."""
    from scipy import stats

    if len(values) < FEWEST or np.ptp(magnitude) == 0 or np.ptp(values) <= rounding:
        return None, ""
    # Values that differ only by rounding count as ties, so that units do not change the ranks.
    x, y = (np.round((v - v.min()) / np.ptp(v), 9) for v in (magnitude, values))
    check = Check(code, *stats.spearmanr(x, y))
    return check, _evidence(check)


def off_line(magnitude: Array, values: Array) -> Array:
    """Return the residuals of some values from their regression on the magnitude."""
    x = (magnitude - magnitude.mean()) / (np.ptp(magnitude) or 1)
    return values - values.mean() - x * (x @ (values - values.mean())) / (x @ x or 1)


def bias_trend(magnitude: Array, differences: Array, rounding: float, remedy: str) -> Check | None:
    """Find differences that rise or fall with the magnitude, as a scale shift makes them."""
    check, evidence = _rank_trend("scale_shift", magnitude, differences, rounding)
    if check is None or not evidence:
        return check
    return check.flagged(
        f"There is a trend: the differences {'rise' if check.statistic > 0 else 'fall'} with the "
        f"magnitude ({evidence}), so one bias does not hold across the range.",
        remedy,
        brief="The bias changes with the magnitude.",
    )


def spread_within(magnitude: Array, differences: Array, subject: Array) -> Check | None:
    """Relate the size of single differences to their magnitude, within subjects.

    The statistic is the rank correlation of both, less their subject's mean. The test is the
    jackknife's of subjects, so serial correlation does not disturb it.
    """
    from scipy import stats

    x, y = (values - means(subject, values)[subject] for values in (magnitude, differences))
    unit = np.ptp(magnitude) or 1
    x, y = x / unit, y / unit
    # Unless the subject itself changes, the magnitude holds nothing but the same errors.
    if x @ x <= y @ y:
        return None
    sizes = abs(y - x * (x @ y) / (x @ x))
    if sizes.max() <= 1e-9:
        return None
    ranks = (stats.rankdata(np.round(v / abs(v).max(), 9)) / len(v) for v in (x, sizes))
    x, y = (values - means(subject, values)[subject] for values in ranks)
    replicated = np.bincount(subject) > 2
    products, squares = (np.bincount(subject, v)[replicated] for v in (x * y, (x * x + y * y) / 2))
    test = ratio_test(products, squares) if replicated.any() else None
    return None if test is None else Check("spread_grows", test.value, test.pvalue)


def spread_trend(
    magnitude: Array,
    sizes: Array,
    rounding: float,
    remedy: str,
    logs: str = "",
    within: Check | None = None,
) -> Check | None:
    """Find absolute errors that change with the magnitude; the statistic is a rank correlation.

    `sizes` has a value for each subject, and `within` is the outcome of `spread_within`. `logs` is
    a further remedy, which helps only a spread that grows.
    """
    check, evidence = _rank_trend("spread_grows", magnitude, sizes, rounding)
    if not evidence and within is not None and (evidence := _evidence(within)):
        check, evidence = within, f"within subjects, {evidence}"
    if check is None or not evidence:
        return check or within
    verb, which = ("grows", "large") if check.statistic > 0 else ("shrinks", "small")
    return replace(check, also=logs if check.statistic > 0 else "").flagged(
        f"The spread of the differences {verb} with the magnitude ({evidence}), so agreement is "
        f"overstated for {which} values.",
        (f"{remedy} {logs}" if check.statistic > 0 else remedy).strip(),
        brief=f"The scatter {verb} with the magnitude.",
    )


class ShapeSample(NamedTuple):
    """Values that should be normal, named by `what`.

    If they are not independent, `tested` stands in for them in the test.
    """

    what: str
    values: Array
    tested: Array | None = None
    bears_on: tuple[Topic, ...] = ()


def single_sample(
    what: str, values: Array, cell: Array, serial: bool, errors: Array | None = None
) -> list[ShapeSample]:
    """Return single values for a check of their shape, if their cells have replicates.

    A mean of many hides a few artefacts, so the test is of the `errors` within cells, by default
    the values less their cell's mean. With `serial`, a cell's values are in order of time.
    """
    counts = np.bincount(cell)[cell]
    errors = values - means(cell, values)[cell] if errors is None else errors
    replicated = counts > 1
    errors, cell, counts = errors[replicated], cell[replicated], counts[replicated]
    if not len(errors) or abs(errors).max() <= 1e-9 * np.ptp(values):
        return []
    errors = errors / (abs(errors).max() or 1) * np.sqrt(counts / (counts - 1))
    size = float((1 - 1 / counts).sum())
    if serial and errors.any():
        # A lag-one correlation r inflates the variance of the skewness by (1 + r³) / (1 - r³).
        r = max((errors[1:] * errors[:-1])[cell[1:] == cell[:-1]].sum() / (errors @ errors), 0)
        size *= (1 - r**3) / (1 + r**3)
    if counts.max() == 2:
        # The two errors of a duplicate mirror each other, so they are one value.
        errors = np.concatenate([abs(errors), -abs(errors)])
    # Evenly spaced order statistics keep the errors' shape, at the size of an independent sample.
    n = round(size)
    tested = np.sort(errors)[((np.arange(n) + 0.5) * len(errors) / max(n, 1)).astype(int)]
    return [ShapeSample(f"single {what}", values, tested)]


def _skewness_and_kurtosis(values: Array) -> tuple[float, float]:
    """Return the skewness and the excess kurtosis."""
    z = (values - values.mean()) / np.ptp(values)
    z /= z.std()
    squares = z**2
    return float(squares @ z / len(z)), float(squares @ squares / len(z) - 3)


def _normality(sample: ShapeSample, rounding: float, n_tests: int) -> tuple[Check, str] | None:
    """Test one sample, and put the evidence in words if it is clear."""
    from scipy import stats

    values = sample.values
    tested = values if sample.tested is None else sample.tested
    if len(tested) < FEWEST or np.ptp(values) <= rounding or np.ptp(tested) == 0:
        return None
    skewness, kurtosis = _skewness_and_kurtosis(values)
    if len(tested) <= MOST_FOR_SHAPIRO:
        pvalue = stats.shapiro((tested - tested.mean()) / np.ptp(tested)).pvalue
    else:
        # This is Jarque and Bera's test; SciPy's takes many times as long.
        shape = (skewness, kurtosis) if tested is values else _skewness_and_kurtosis(tested)
        pvalue = special.chdtrc(2, len(tested) * (shape[0] ** 2 / 6 + shape[1] ** 2 / 24))
    check = Check("non_normal", kurtosis, min(n_tests * pvalue, 1))
    mild = abs(skewness) < LEAST_SKEWNESS and abs(kurtosis) < LEAST_KURTOSIS
    if mild or check.pvalue >= LEVEL:
        return check, ""
    return (
        check,
        f"skewness {skewness:.2f}, excess kurtosis {kurtosis:.2f}, {p_words(check.pvalue)}",
    )


def least_normal(
    samples: Sequence[ShapeSample], rounding: float, remedy: str, consequence: str = ""
) -> Check | None:
    """Find the sample that is most clearly not normal. The statistic is its excess kurtosis."""
    outcomes = [
        (*outcome, sample)
        for sample in samples
        if (outcome := _normality(sample, rounding, len(samples))) is not None
    ]
    if not outcomes:
        return None
    # A finding on the differences bears on every index, so it goes before one on the subjects.
    check, evidence, sample = min(
        outcomes, key=lambda each: (not each[1], bool(each[1] and each[2].bears_on), each[0].pvalue)
    )
    if not evidence:
        return check
    return check.flagged(
        f"The {sample.what} do not look normal ({evidence}){consequence}.",
        remedy,
        brief=f"The {sample.what} are not normal.",
        bears_on=sample.bears_on,
    )


def normality(values: Array, rounding: float, what: str, remedy: str, so: str = "") -> Check | None:
    """Find independent values that are clearly not normal; `so` states the consequence."""
    return least_normal([ShapeSample(what, values)], rounding, remedy, so)


def _log_advice(readings: Readings) -> str:
    data = readings.data
    untransformed = data.response in data.formula.names[data.formula.response]
    if not untransformed or data.y.min() <= 0:
        return ""
    if data.origin.columns:
        return "analyse the logarithms of the readings"
    return f"analyse np.log({data.formula.response})"


def _most_discrepant(readings: Readings, values: Array, method: Array) -> int:
    """Return the method with the largest squares of some values; of two, the second."""
    return int(np.bincount(method, values**2).argmax()) if len(readings.data.method) > 2 else 1


def _paired_rows(readings: Readings) -> Array:
    """Return, by subject and time, one method's rows that have a partner on their occasion."""
    assert readings.together is not None
    partnered = np.bincount(readings.occasion)[readings.occasion] > 1
    chosen = _most_discrepant(readings, readings.errors_by_row, readings.method)
    rows = np.flatnonzero(partnered & (readings.method == chosen))
    return rows[np.lexsort((readings.together[rows], readings.subject[rows]))]


def spread_grows(readings: Readings) -> Check | None:
    """Find disagreement that changes with the mean reading, between subjects or within them."""
    data, subject, occasion = readings.data, readings.subject, readings.occasion
    magnitude = means(readings.cell_subject, means(readings.cell, data.y))
    x = (magnitude - magnitude.mean())[subject] / (np.ptp(magnitude) or 1)
    # A bias that changes with the magnitude is removed, so that it does not count as spread.
    squares = means(readings.method, x * x)
    slopes = means(readings.method, x * readings.deviations) / np.where(squares > 0, squares, 1)
    size = np.bincount(occasion)[occasion]
    errors = abs(readings.deviations - slopes[readings.method] * x) * (size > 1)
    rows = np.bincount(subject, size > 1)
    sizes: Array = np.bincount(subject, errors * np.sqrt(size / np.maximum(size - 1, 1)))
    magnitude, sizes = magnitude[rows > 0], sizes[rows > 0] / rows[rows > 0]
    within = None
    if readings.linked and len(paired := _paired_rows(readings)):
        # This is the method's reading less the mean of the others on that occasion.
        differences = readings.deviations[paired] * size[paired] / (size[paired] - 1)
        levels = means(occasion, data.y)[occasion[paired]] / readings.unit
        within = spread_within(levels, differences, subject[paired])
    remedy = 'CCCModel allows for that with error="by_level".' if data.y.min() > 0 else ""
    logs = f"If errors are proportional, {log}." if (log := _log_advice(readings)) else ""
    remedy = remedy or "BlandAltmanModel with trend=True gives limits at each magnitude."
    check = spread_trend(magnitude, sizes, readings.rounding, remedy, logs, within)
    if check is None or check.note is None or data.y.min() <= 0:
        return check
    return replace(check, change=Change("Allowing for that", {"error": "by_level"}))


def _relative_sds(readings: Readings) -> Array | None:
    """Return the rows' fitted error SDs over their method's, if they differ within a method."""
    sds, method = readings.error_sds, readings.method
    if sds is None or sds.min() <= 0:
        return None
    relative = sds / sds.max()
    relative = relative / np.sqrt(means(method, relative**2))[method]
    return relative if np.ptp(relative) > 1e-9 else None


def _standardised_offsets(readings: Readings) -> Array:
    """Return each subject's offset by the most discrepant method, scaled to equal variance."""
    shared, method = readings.n_methods > 1, readings.cell_method
    if not shared.any():
        return np.zeros(0)
    k, errors = readings.n_methods, readings.errors[method]
    anova, relative = readings.interaction, _relative_sds(readings)
    factor = np.ones(len(k)) if relative is None else means(readings.cell, relative**2)
    variance = factor
    if anova is not None:
        variance = max(anova.variance, 0) + factor * errors / readings.counts
    variance = variance * (1 - 2 / k) + readings.by_subject(variance) / k**2
    chosen = _most_discrepant(readings, readings.offsets, method)
    cells = shared & (method == chosen) & (variance > 0)
    offsets, variance = readings.offsets[cells], variance[cells]
    if relative is not None and cells.any():
        # The plain mean is ruled by the noisiest subjects, and would swamp the most precise.
        offsets = offsets - np.average(offsets, weights=1 / variance)
    return offsets / np.sqrt(variance / variance.max(initial=0))


def _methods_drift(data: Measurements) -> bool:
    """Tell whether the methods have random slopes of their own, which mix unequal variances."""
    terms = (
        formula.variables(term)
        for key, formula in data.formulas.items()
        if key != "error_formula"
        for term in formula.terms
    )
    return any(data.method.name in names and len(names) > 1 for names in terms)


def single_readings(readings: Readings, what: str = "differences") -> list[ShapeSample]:
    """Return single readings' departures from the others, for a check of their shape."""
    if not readings.df_error or _methods_drift(readings.data):
        return []
    values, errors, method = readings.deviations, readings.errors_by_row, readings.method
    if (relative := _relative_sds(readings)) is not None:
        values, errors = values / relative, errors / relative
    if readings.linked:
        rows = _paired_rows(readings)
        if not len(rows):
            return []
        return single_sample(what, values[rows], readings.subject[rows], True, errors[rows])
    # Each method is measured in its own SD, since a mixture of two normal ones has long tails.
    sds = np.sqrt(readings.errors)
    rows = sds[method] > readings.rounding
    values = quotient(values, np.sqrt(means(method, values**2))[method], 0)
    return single_sample(
        what, values[rows], readings.cell[rows], False, errors[rows] / sds[method[rows]]
    )


def non_normal(readings: Readings, robust: bool = False) -> Check | None:
    """Find differences, by subject or singly, or subjects' means that are not normal.

    A `robust` interval allows for all, and leaves the meaning of a TDI or of limits in doubt.
    """
    y = readings.data.y
    deviations = (y - y.mean()) / (np.ptp(y) or 1)
    right_skewed = deviations**2 @ deviations > 0
    log = _log_advice(readings) if right_skewed else ""
    if robust:
        consequence = (
            ". The robust intervals allow for that, but a TDI or limits of agreement do not"
        )
        remedy = f"For those, {log} or use" if log else "For those, use"
        remedy += ' inference="nonparametric" in the tdi() or limits() of a CCCModel.'
    else:
        consequence = ", so the usual intervals may be too narrow"
        remedy = 'Use fit(cov_type="robust").'
        if log:
            remedy += f" If errors are proportional, {log}."
    samples = [ShapeSample("differences", _standardised_offsets(readings))]
    samples += single_readings(readings)
    if not robust:
        samples.append(ShapeSample("subjects' means", readings.levels, bears_on=("range",)))
    return least_normal(samples, readings.rounding, remedy, consequence)


FEWEST_FOR_OUTLIERS, MOST_SCREENED, _MOST_NAMED = 5, 12, 5
# The upper quartile of the distances from the median measures the spread: several outliers cannot
# hide each other from it, and it has about half the efficiency of the SD.
QUARTILE, EFFICIENCY = 0.75, 0.5


def _outlier_pvalues(values: Array, n_subjects: int, rounding: float) -> Array:
    """Return the chance that a normal value lies as far from the median as each of these."""
    distance = abs(values - np.median(values))
    spread = np.quantile(distance, QUARTILE) / special.ndtri((1 + QUARTILE) / 2)
    if spread <= rounding:
        # Coarse readings can make most values equal, and then only the SD measures the spread.
        spread = values.std()
    if n_subjects < FEWEST_FOR_OUTLIERS or spread <= rounding:
        return np.ones(len(values))
    p, far = np.ones(len(values)), distance > 2 * spread
    p[far] = 2 * special.stdtr(EFFICIENCY * n_subjects, -distance[far] / spread)
    return p


def outlying(readings: Readings) -> tuple[Array, float]:
    """Return the codes of the outlying subjects, the furthest first, and the least p-value.

    A subject can be an outlier by its mean, or by how one reading differs from its others. If
    over a tenth of the subjects qualify, the distribution has long tails and none is returned.
    """
    n, k = len(readings.data.subject), len(readings.data.method)
    p = _outlier_pvalues(readings.levels, n, readings.rounding) * 2 * n
    size = np.bincount(readings.occasion)[readings.occasion]
    scaled = readings.deviations * np.sqrt(size / np.maximum(size - 1, 1))
    n_tests = max(readings.data.nobs - int(readings.occasion.max()) - 1, 1)
    # Methods differ in bias and error, so each is screened alone unless they are many.
    groups = readings.method if k <= MOST_SCREENED else np.zeros(len(size), np.intp)
    for group in range(groups.max() + 1):
        if len(rows := np.flatnonzero((groups == group) & (size > 1))):
            subjects = readings.subject[rows]
            pvalues = _outlier_pvalues(
                scaled[rows], int(np.bincount(subjects).astype(bool).sum()), readings.rounding
            )
            np.minimum.at(p, subjects[pvalues < 1], pvalues[pvalues < 1] * 2 * n_tests)
    outliers = np.flatnonzero(p < LEVEL)
    outliers = (
        outliers[np.argsort(p[outliers], kind="stable")]
        if len(outliers) <= max(n / 10, 2)
        else outliers[:0]
    )
    return outliers, min(float(p.min()), 1.0)


def in_words(readings: Readings, subjects: Array) -> str:
    """Name outlying subjects, and give the readings of a single one."""
    data = readings.data
    names = listing(data.subject.labels[subjects], _MOST_NAMED)
    if len(subjects) > 1:
        return f"Subjects {names} lie far from the rest."
    if data.n_censored:
        return f"Subject {names} lies far from the rest."
    rows = np.flatnonzero(readings.subject == subjects[0])
    values = data.y[rows[np.lexsort((data.y[rows], readings.method[rows]))]]
    text = series(f"{v:.4g}" for v in values) if len(values) <= 4 else ""
    text = text or f"from {values.min():.4g} to {values.max():.4g}"
    return f"Subject {names} lies far from the rest (readings {text})."
