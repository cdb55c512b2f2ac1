"""Statistics of many samples at once.

Samples run along the first axis of an array, and outcomes along the last. Every value is finite,
and a mask of the same shape says which of them belong to the sample.
"""

from typing import Any

import numpy as np
from scipy import special

from agreemod.data._types import Array
from agreemod.diagnostics._check import FEWEST
from agreemod.diagnostics._shape import MOST_FOR_SHAPIRO

# Royston's approximation has another form for smaller samples.
_FEWEST_FOR_ROYSTON = 12


def mean(values: Array, weights: Array, axis: Any = 0) -> Array:
    """Average with a mask or counts as weights; zero where there is nothing to average."""
    return (values * weights).sum(axis) / np.maximum(weights.sum(axis), 1)


def centred(values: Array, mask: Array) -> Array:
    """Subtract each sample's mean, and put zero outside the mask."""
    return (values - mean(values, mask)) * mask


def pick(values: Array, positions: Array) -> Array:
    """Take one entry of the last axis but one, for each outcome."""
    return values[..., positions, np.arange(len(positions))]


def in_order(values: Array, mask: Array) -> Array:
    """Sort each sample; what is not in it comes last, as infinity."""
    return np.sort(np.where(mask, values, np.inf), axis=0)


def quantiles(values: Array, mask: Array, shares: Any, *, lower: bool = False) -> Array:
    """Return (shares, outcomes) quantiles: interpolated, or else the `lower` order statistics."""
    ordered, last = in_order(values, mask), np.maximum(mask.sum(0) - 1, 0)
    position = np.outer(shares, last)
    below = position.astype(np.intp)
    low, high = (np.take_along_axis(ordered, i, 0) for i in (below, np.minimum(below + 1, last)))
    return low if lower else low + (position - below) * (high - low)


def with_ties(values: Array, mask: Array) -> Array:
    """Scale to the unit interval, so that values which differ only by rounding are equal."""
    low = values.min(0, where=mask, initial=np.inf)
    span = values.max(0, where=mask, initial=-np.inf) - low
    return np.where(mask, np.round((values - low) / np.where(span > 0, span, 1), 9), 0)


def rank_correlation(first: Array, second: Array, mask: Array) -> tuple[Array, Array]:
    """Return Spearman's correlation and its two-sided p-value."""
    from scipy import stats

    ranks = (stats.rankdata(np.where(mask, with_ties(v, mask), 2), axis=0) for v in (first, second))
    x, y = (centred(each, mask) for each in ranks)
    r, df = (x * y).sum(0) / np.sqrt((x * x).sum(0) * (y * y).sum(0)), mask.sum(0) - 2
    return r, 2 * special.stdtr(df, -abs(r) * np.sqrt(df / np.maximum(1 - r * r, 0)))


def ratio_tests(
    numerator: Array, denominator: Array, mask: Array, sign: int = 0
) -> tuple[Array, Array]:
    """Return the ratio and the p-value of `ratio_test` for each sample; NaN if it has none."""
    numerator, denominator, n = numerator * mask, denominator * mask, mask.sum(0)
    above, below = numerator.sum(0), denominator.sum(0)
    value, rest = above / below, below - denominator
    squares = (((above - numerator) / rest - value) * mask) ** 2
    second, fourth = squares.sum(0), (squares * squares).sum(0)
    kurtosis = np.where(second > 0, n * fourth / second**2, 1)
    df = np.minimum((n - 1) / 2, 2 * n / (kurtosis - (n - 3) / (n - 1)))
    t = value / np.maximum(np.sqrt(second * (n - 1) / n), 1e-12)
    p = special.stdtr(df, -sign * t) if sign else 2 * special.stdtr(df, -abs(t))
    return value, np.where((n >= FEWEST) & (rest > 0).all(0), p, np.nan)


def clearest(pvalues: Array) -> tuple[Array, Array]:
    """Return the method with the least of (methods, outcomes) p-values, and Bonferroni's p-value.

    Two methods that are compared with each other give one test.
    """
    n_tests = np.isfinite(pvalues).sum(0)
    best = np.nan_to_num(pvalues, nan=np.inf).argmin(0)
    return best, pick(pvalues, best) * np.where(n_tests > 2, n_tests, 1)


def skewness_and_kurtosis(values: Array, mask: Array) -> tuple[Array, Array]:
    """Return the skewness and the excess kurtosis."""
    deviations = centred(values, mask)
    squares = deviations * deviations
    variance = mean(squares, mask)
    third, fourth = mean(squares * deviations, mask), mean(squares * squares, mask)
    return third / variance**1.5, fourth / variance**2 - 3


def normality_pvalues(ordered: Array) -> Array:
    """Test sorted samples of one size as a single fit does, by Shapiro and Wilk's W.

    SciPy tests one sample at a time, which takes longer than a batch needs for all else. The
    weights and the p-value are those of Royston (1992, Statistics and Computing 2, 117-119).
    """
    from scipy import stats

    n, deviations = len(ordered), ordered - ordered.mean(0)
    deviations = deviations / deviations.std(0)
    if not _FEWEST_FOR_ROYSTON <= n <= MOST_FOR_SHAPIRO:
        test = stats.shapiro if n <= MOST_FOR_SHAPIRO else stats.jarque_bera
        return np.array([test(x).pvalue if np.isfinite(x).all() else 1.0 for x in deviations.T])
    scores, u = special.ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25)), n**-0.5
    outer = scores[-2:] / np.linalg.norm(scores) + [
        np.polyval([-3.582633, 5.682633, -1.752461, -0.293762, 0.042981, 0], u),
        np.polyval([-2.706056, 4.434685, -2.071190, -0.147981, 0.221157, 0], u),
    ]
    inner = scores[2:-2] * np.sqrt(1 - 2 * outer @ outer) / np.linalg.norm(scores[2:-2])
    w = (np.concatenate([-outer[::-1], inner, outer]) @ deviations) ** 2 / n
    centre = np.polyval([0.0038915, -0.083751, -0.31082, -1.5861], np.log(n))
    spread = np.exp(np.polyval([0.0030302, -0.082676, -0.4803], np.log(n)))
    return special.ndtr((centre - np.log1p(-w)) / spread)
