"""Checks of the distribution of the readings: trends, normality and outliers."""

import numpy as np
from scipy import special

from agreemod.data._errors import listing
from agreemod.data._types import Array
from agreemod.diagnostics._check import FEWEST, LEVEL, Check, p_words
from agreemod.diagnostics._readings import Readings, means
from agreemod.report._format import series

_LEAST_CORRELATION = 0.1
# An excess kurtosis of 0.6 raises the variance of a variance by 30%.
_LEAST_SKEWNESS, _LEAST_KURTOSIS = 0.4, 0.6
# SciPy's p-value for Shapiro and Wilk's test is accurate up to here.
_MOST_FOR_SHAPIRO = 5000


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
    clear = check.pvalue < LEVEL and abs(check.statistic) > _LEAST_CORRELATION
    return (
        check,
        f"rank correlation {check.statistic:.2f}, {p_words(check.pvalue)}" if clear else "",
    )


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
    )


def spread_trend(
    magnitude: Array, sizes: Array, rounding: float, remedy: str, logs: str = ""
) -> Check | None:
    """Find absolute errors that change with the magnitude; the statistic is a rank correlation.

    `logs` is a further remedy, which helps only a spread that grows.
    """
    check, evidence = _rank_trend("spread_grows", magnitude, sizes, rounding)
    if check is None or not evidence:
        return check
    verb, which = ("grows", "large") if check.statistic > 0 else ("shrinks", "small")
    return check.flagged(
        f"The spread of the differences {verb} with the magnitude ({evidence}), so agreement is "
        f"overstated for {which} values.",
        (f"{remedy} {logs}" if check.statistic > 0 else remedy).strip(),
    )


def normality(
    values: Array, rounding: float, what: str, remedy: str, so: str = "", tests: int = 1
) -> Check | None:
    """Find independent values that are clearly not normal. The statistic is the excess kurtosis.

    `what` names the values and `so` states the consequence. The p-value is multiplied by the
    number of `tests`.
    """
    from scipy import stats

    if len(values) < FEWEST or np.ptp(values) <= rounding:
        return None
    z = (values - values.mean()) / np.ptp(values)
    z /= z.std()
    skewness, kurtosis = (z**3).mean(), (z**4).mean() - 3
    test = stats.shapiro if len(z) <= _MOST_FOR_SHAPIRO else stats.jarque_bera
    check = Check("non_normal", kurtosis, min(tests * test(z).pvalue, 1))
    mild = abs(skewness) < _LEAST_SKEWNESS and abs(kurtosis) < _LEAST_KURTOSIS
    if mild or check.pvalue >= LEVEL:
        return check
    return check.flagged(
        f"The {what} do not look normal (skewness {skewness:.2f}, excess kurtosis {kurtosis:.2f}, "
        f"{p_words(check.pvalue)}){so}.",
        remedy,
    )


def _log_advice(readings: Readings) -> str:
    data = readings.data
    untransformed = data.response in data.formula.names[data.formula.response]
    return f"analyse np.log({data.formula.response})" if untransformed and data.y.min() > 0 else ""


def spread_grows(readings: Readings) -> Check | None:
    """Find disagreement that grows or shrinks with the subject's mean reading."""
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
    remedy = 'CCCModel takes error_formula="level", given a column of the subjects\' means.'
    logs = f"Or {log}." if (log := _log_advice(readings)) else ""
    return spread_trend(magnitude, sizes, readings.rounding, remedy, logs)


def _standardised_offsets(readings: Readings) -> Array:
    """Return each subject's offset by the most discrepant method, scaled to equal variance."""
    shared, method = readings.n_methods > 1, readings.cell_method
    if not shared.any():
        return np.zeros(0)
    k, errors = readings.n_methods, readings.errors[method]
    anova = readings.interaction
    variance = 1 + 0 * k if anova is None else max(anova.variance, 0) + errors / readings.counts
    variance = variance * (1 - 2 / k) + readings.by_subject(variance) / k**2
    squares = np.bincount(method, readings.offsets**2)
    chosen = int(squares.argmax()) if len(squares) > 2 else 1
    cells = shared & (method == chosen) & (variance > 0)
    return readings.offsets[cells] / np.sqrt(variance[cells] / variance.max())


def non_normal(readings: Readings, robust: bool = False) -> Check | None:
    """Find differences, or subjects' means, that are not normal. The worse of them is reported.

    A `robust` interval allows for both, and leaves the meaning of a TDI or of limits in doubt.
    """
    y = readings.data.y
    right_skewed = (((y - y.mean()) / (np.ptp(y) or 1)) ** 3).sum() > 0
    log = _log_advice(readings) if right_skewed else ""
    if robust:
        consequence = (
            ". The robust intervals allow for that, but a TDI or limits of agreement do not"
        )
        remedy = f"For those, {log} or use" if log else "For those, use"
        remedy += " the distribution-free ones of TDIModel or BlandAltmanModel."
    else:
        consequence = ", so the usual intervals may be too narrow"
        remedy = 'Use fit(cov_type="robust").'
        if log:
            remedy += f" If errors are proportional, {log}."
    samples = {"differences": _standardised_offsets(readings)}
    if not robust:
        samples["subjects' means"] = readings.levels
    checks = (
        normality(v, readings.rounding, what, remedy, consequence, len(samples))
        for what, v in samples.items()
    )
    return min(filter(None, checks), key=lambda c: (c.note is None, c.pvalue), default=None)


_FEWEST_FOR_OUTLIERS, _MOST_METHODS, _MOST_NAMED = 5, 12, 5
# The upper quartile of the distances from the median measures the spread: several outliers cannot
# hide each other from it, and it has about half the efficiency of the SD.
_QUARTILE, _EFFICIENCY = 0.75, 0.5


def _outlier_pvalues(values: Array, n_subjects: int, rounding: float) -> Array:
    """Return the chance that a normal value lies as far from the median as each of these."""
    distance = abs(values - np.median(values))
    spread = np.quantile(distance, _QUARTILE) / special.ndtri((1 + _QUARTILE) / 2)
    if spread <= rounding:
        # Coarse readings can make most values equal, and then only the SD measures the spread.
        spread = values.std()
    if n_subjects < _FEWEST_FOR_OUTLIERS or spread <= rounding:
        return np.ones(len(values))
    p, far = np.ones(len(values)), distance > 2 * spread
    p[far] = 2 * special.stdtr(_EFFICIENCY * n_subjects, -distance[far] / spread)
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
    groups = readings.method if k <= _MOST_METHODS else np.zeros(len(size), np.intp)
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
    rows = np.flatnonzero(readings.subject == subjects[0])
    values = data.y[rows[np.lexsort((data.y[rows], readings.method[rows]))]]
    text = series(f"{v:.4g}" for v in values) if len(values) <= 4 else ""
    text = text or f"from {values.min():.4g} to {values.max():.4g}"
    return f"Subject {names} lies far from the rest (readings {text})."
