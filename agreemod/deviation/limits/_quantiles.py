"""Limits of agreement that assume no distribution: quantiles of the differences."""

import math
from functools import cached_property

import numpy as np
from scipy import special

from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.deviation._differences import Differences, differences
from agreemod.deviation._shares import Shares, too_few
from agreemod.deviation.limits._comparison import Limits, Pairs, level
from agreemod.diagnostics._check import Check
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._intervals import Interval, IntervalMethod
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._sources import Source

_KEYS = ("bias", "lower_limit", "upper_limit")


def _positions(found: Differences) -> tuple[Array, Array, float]:
    """Sort the differences, and give each its share: i / (n + 1) for single pairs.

    A new difference then falls below each with just that chance. Also return the effective
    number of differences, if they were independent.
    """
    order = np.argsort(found.values)
    values, weights = found.values[order], found.weights[order] / len(found.subjects.means)
    step = float(weights @ weights)
    # Ties share their weight, so that their order does not matter.
    tie = np.append(0, np.cumsum(np.diff(values) > 2 * found.rounding))
    weights = (np.bincount(tie, weights) / np.bincount(tie))[tie]
    return values, (np.cumsum(weights) + (step - weights) / 2) / (1 + step), 1 / step


class Quantiles(Source):
    """The median, and the quantiles that leave `outside` beyond each limit.

    The standard errors are Woodruff's: a share's own, times the slope of the quantiles.
    """

    def __init__(self, found: Differences, outside: float, ratio: bool) -> None:
        self.levels, self.ratio = np.array([0.5, outside, 1 - outside]), ratio
        self.rising, self.falling = (
            Shares(sign * found.values, found.subject, found.rounding) for sign in (1, -1)
        )
        self.n_units = self.rising.n
        values, positions, self.size = _positions(found)
        p, estimate = self.levels, np.interp(self.levels, positions, values)
        self.point = dict(zip(_KEYS, self.reported(estimate), strict=True))
        trials = [
            shares.trials[shares.position(share)]
            for shares, share in ((self.rising, 0.5), (self.falling, p[2]), (self.rising, p[2]))
        ]
        se = np.sqrt(p * (1 - p) / trials)
        reach = np.maximum(2 * se, 1 / self.size)
        ends = np.clip(p, *positions[[0, -1]]) + np.array([-reach, reach])
        low, high = ends = np.clip(ends, *positions[[0, -1]])
        se *= np.ptp(np.interp(ends, positions, values), axis=0) / (high - low)
        se *= self.reported(estimate) if ratio else 1
        joint, spread = np.minimum.outer(p, p) - np.outer(p, p), se / np.sqrt(p * (1 - p))
        self.cov = joint * np.outer(spread, spread)

    def reported(self, values: Array) -> Array:
        """Turn logarithms back into ratios."""
        return np.exp(values) if self.ratio else values


class _Estimand(Estimand[Quantiles]):
    @cached_property
    def robust_cov(self) -> Array:
        # The jackknife fails for quantiles, and their own covariance assumes no distribution.
        return self.cov


class OrderStatistics(IntervalMethod[Quantiles]):
    """The differences that enclose each quantile, by the binomial distribution."""

    key = "nonparametric"
    aliases = ("robust",)
    robust = True

    def limits(self, estimand: Estimand[Quantiles], tail: float, options: MonteCarlo) -> Interval:
        found = estimand.source
        limits = np.array(
            [
                (-found.falling.quantile_bound(1 - p, tail), found.rising.quantile_bound(p, tail))
                for p in found.levels
            ]
        )
        notes = []
        if np.isinf(limits).any():
            what = "the outer end of a limit's distribution-free interval"
            remedy = 'For normal differences, fit(cov_type="robust") gives one.'
            notes.append(too_few(what, found.levels[2], tail, found.n_units, remedy))
        if (limits[:, 0] == limits[:, 1]).any():
            finding = (
                "So many differences are equal that an interval has no width. It is for the "
                "differences as they were recorded, and says nothing of finer ones."
            )
            notes.append(Note("ties", finding, caution=True))
        return Interval(found.reported(limits), found.rising.name, notes)


class QuantileLimits(Limits):
    """The median, and the quantiles at which normal limits would lie."""

    estimator = "nonparametric"
    estimator_name = "sample quantiles"
    citation = "Bland and Altman 1999"
    centre_name = "Median"

    def __init__(self, pairs: Pairs) -> None:
        super().__init__(pairs)
        data, scale, found = pairs.data, pairs.scale, pairs.found
        if not pairs.paired:
            found = differences(data, data.method.position(pairs.reference), scale)
        # Rounded, so that 1.96 SDs leave 2.5% and not 2.4998%.
        self._outside = max(float(f"{special.ndtr(-pairs.multiplier):.3g}"), 1e-15)
        self._quantiles = source = Quantiles(found, self._outside, scale == "ratio")
        noun = {"ratio": "ratio", "percent": "percentage difference"}.get(scale, "difference")
        self.index_name = f"median {noun}"
        labels = (
            "Median ratio" if scale == "ratio" else "Median bias",
            "Lower limit",
            "Upper limit",
        )
        parameters = [level(key, label, scale) for key, label in zip(_KEYS, labels, strict=True)]
        self.estimand = _Estimand(source, Index(parameters, dict), source.point, source.cov)
        self.methods = [OrderStatistics()]
        self.refusals = dict.fromkeys(
            ("exact", "mover", "approximate", "bootstrap", "bca"),
            'is for limits from the SD, which fit() gives without "nonparametric"',
        )

    def notes(self) -> list[Note]:
        size, notes = self._quantiles.size, []
        if (size + 1) * self._outside < 1 - 1e-9:
            finding = (
                "There are too few differences for these percentiles, which need at least "
                f"{math.ceil(1 / self._outside - 1 - 1e-9):,}. The limits are the most extreme "
                f"differences, and hold only about {(size - 1) / (size + 1):.0%} of new ones."
            )
            notes.append(Note("too_few_differences", finding, caution=True))
        return notes

    def checks(self) -> list[Check | None]:
        other = 'Or scale="ratio".' * (self.scale == "difference")
        return self._trend_checks("Try trend=True with the default estimator.", other)

    def _percentiles(self) -> str:
        return f"{100 * self._outside:.10g} and {100 * (1 - self._outside):.10g}"

    def _reach(self) -> str:
        return f"at the percentiles {self._percentiles()}"

    def facts(self) -> list[tuple[str, str]]:
        return [*super().facts(), ("Limits", f"percentiles {self._percentiles()}")]
