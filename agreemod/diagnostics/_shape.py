"""Checks of the distribution of independent values, such as each subject's mean difference."""

import numpy as np

from agreemod.data._types import Array
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._evidence import FEWEST, LEVEL, p_words
from agreemod.diagnostics._readings import Readings, means

_LEAST_CORRELATION = 0.1
# An excess kurtosis of 0.6 raises the variance of a variance by 30%.
_LEAST_SKEWNESS, _LEAST_KURTOSIS = 0.4, 0.6
# SciPy's p-value for Shapiro and Wilk's test is accurate up to here.
_MOST_FOR_SHAPIRO = 5000


def _drift(code: str, magnitude: Array, values: Array, rounding: float) -> tuple[Check | None, str]:
    """Rank-correlate values with the magnitude. The evidence is in words if it is clear."""
    from scipy import stats

    if len(values) < FEWEST or np.ptp(magnitude) == 0 or np.ptp(values) <= rounding:
        return None, ""
    # Values that only rounding parts are ties, or their ranks would depend on the units.
    x, y = (np.round((v - v.min()) / np.ptp(v), 9) for v in (magnitude, values))
    check = Check(code, *stats.spearmanr(x, y))
    clear = check.pvalue < LEVEL and abs(check.statistic) > _LEAST_CORRELATION
    return check, f"rank correlation {check.statistic:.2f}, {p_words(check.pvalue)}" * bool(clear)


def off_line(magnitude: Array, values: Array) -> Array:
    """Return what a straight line in the magnitude leaves of some values."""
    x = (magnitude - magnitude.mean()) / (np.ptp(magnitude) or 1)
    return values - values.mean() - x * (x @ (values - values.mean())) / (x @ x or 1)


def bias_trend(magnitude: Array, differences: Array, rounding: float, remedy: str) -> Check | None:
    """Find differences that rise or fall with the magnitude, as a scale shift makes them."""
    check, evidence = _drift("scale_shift", magnitude, differences, rounding)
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
    check, evidence = _drift("spread_grows", magnitude, sizes, rounding)
    if check is None or not evidence:
        return check
    verb, which = ("grows", "large") if check.statistic > 0 else ("shrinks", "small")
    return check.flagged(
        f"The spread of the differences {verb} with the magnitude ({evidence}), so agreement is "
        f"overstated for {which} values.",
        f"{remedy} {logs * bool(check.statistic > 0)}".strip(),
    )


def normality(
    values: Array, rounding: float, what: str, remedy: str, so: str = "", tests: int = 1
) -> Check | None:
    """Find independent values that are clearly not normal. The statistic is the excess kurtosis.

    `so` completes the finding, and the p-value allows for so many `tests`.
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
    plain = data.response in data.formula.names[data.formula.response]
    return f"analyse np.log({data.formula.response})" * bool(plain and data.y.min() > 0)


def spread_grows(readings: Readings) -> Check | None:
    """Find disagreement that grows or shrinks with the subject's mean reading."""
    data, subject, occasion = readings.data, readings.subject, readings.occasion
    magnitude = means(readings.cell_subject, means(readings.cell, data.y))
    x = (magnitude - magnitude.mean())[subject] / (np.ptp(magnitude) or 1)
    # A bias that changes with the magnitude is no spread.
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


def _contrasts(readings: Readings) -> Array:
    """Return each subject's offset by the method that strays most, scaled to a like variance."""
    shared, method = readings.n_methods > 1, readings.cell_method
    if not shared.any():
        return np.zeros(0)
    k, errors = readings.n_methods, readings.errors[method]
    found = readings.interaction
    variance = 1 + 0 * k if found is None else max(found.variance, 0) + errors / readings.counts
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
    log = _log_advice(readings) * bool((((y - y.mean()) / (np.ptp(y) or 1)) ** 3).sum() > 0)
    if robust:
        so = ". The robust intervals allow for that, but a TDI or limits of agreement do not"
        remedy = f"For those, {log} or use" if log else "For those, use"
        remedy += " the distribution-free ones of TDIModel or BlandAltmanModel."
    else:
        so = ", so the usual intervals may be too narrow"
        remedy = 'Use fit(cov_type="robust").' + f" If errors are proportional, {log}." * bool(log)
    parts = {"differences": _contrasts(readings)}
    if not robust:
        parts["subjects' means"] = readings.levels
    found = (
        normality(v, readings.rounding, what, remedy, so, len(parts)) for what, v in parts.items()
    )
    return min(filter(None, found), key=lambda c: (c.note is None, c.pvalue), default=None)
