"""The TDI, the CP and limits of agreement from counted differences, assuming no distribution."""

import math
from functools import cached_property

import numpy as np
from scipy import special
from typing_extensions import override

from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._differences import CPEstimand, DifferenceSource, TDIEstimand
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import Interval, IntervalMethod
from agreemod.inference._outcomes import DISTRIBUTION_FREE, OneSided
from agreemod.inference._paired import Differences
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._sources import Source


def subjects_needed(p: float, alpha: float) -> int:
    """Return the fewest subjects whose largest value bounds the quantile at `p`."""
    return math.floor(math.log(alpha) / math.log(p)) + 1


def too_few_subjects(
    what: str, p: float, alpha: float, n: int, remedy: str = "", unit: str = "subject"
) -> Note:
    """Say why a distribution-free bound is infinite."""
    finding = (
        f"There are too few {unit}s for {what}: it needs at least "
        f"{subjects_needed(p, alpha):,}, and there are {n:,}."
    )
    return Note("too_few_subjects", finding, remedy, caution=True)


class EmpiricalDistribution:
    """An empirical distribution in which every subject has the same weight.

    With one value for each subject, a share has Clopper and Pearson's exact bound, and a
    quantile's bound is an order statistic. With replicates the binomial has an effective size,
    between the number of subjects and the number of values. A value then bounds a quantile only
    if every larger one does, which keeps the bounds on shares and on quantiles in agreement.

    Attributes
    ----------
    values, shares, trials : ndarray
        The distinct values in order, the share up to each, and that share's effective size.
    """

    def __init__(self, values: Array, subject: Array, rounding: float) -> None:
        counts = np.bincount(subject)
        self.n, self.single, self._rounding = len(counts), bool(counts.max() == 1), rounding
        self.name = (
            DISTRIBUTION_FREE if self.single else f"{DISTRIBUTION_FREE}, effective sample size"
        )
        order = np.argsort(values, kind="stable")
        values, subject = values[order], subject[order]
        # The effective size depends on which values tie, so rounding error must not break a tie.
        tolerance = 0 if self.single else 2 * rounding
        last_of_ties = np.append(np.diff(values) > tolerance, True)
        self.values = values[last_of_ties]
        self.shares = np.cumsum(1 / counts[subject])[last_of_ties] / self.n
        self.shares[-1] = 1
        self.trials = np.full(len(self.values), float(self.n))
        if not self.single:
            self.trials[:-1] = self._effective_sizes(subject, counts, last_of_ties)

    def _effective_sizes(self, subject: Array, counts: Array, last_of_ties: Array) -> Array:
        n, share = self.n, self.shares[:-1]
        rank_in_subject = np.empty(len(subject))
        rank_in_subject[np.argsort(subject, kind="stable")] = np.arange(len(subject))
        rank_in_subject -= (np.cumsum(counts) - counts)[subject]
        # As its (j + 1)th of m values enters, a subject's squared share gains (2j + 1) / m**2.
        squares = np.cumsum((2 * rank_in_subject + 1) / counts[subject] ** 2)[last_of_ties][:-1]
        variance = np.maximum(squares - n * share**2, 1e-300) / (n * (n - 1))
        # The variance is itself estimated, so shrink the size as a 95% t interval would.
        shrink = (special.ndtri(0.05) / special.stdtrit(n - 1, 0.05)) ** 2
        if_independent = n / np.mean(1 / counts)
        return np.maximum(
            shrink
            * share
            * (1 - share)
            / np.maximum(variance, share * (1 - share) / if_independent),
            n,
        )

    def _beta(self, rows: slice) -> tuple[Array, Array]:
        """Return the parameters of the beta distribution whose lower quantile is the bound."""
        inside = self.shares[rows] * self.trials[rows]
        return inside, self.trials[rows] - inside + 1

    def position(self, p: float) -> int:
        """Return which of `values` is the first to reach the share `p`."""
        return int(np.searchsorted(self.shares, p - 1e-12))

    def quantile_bound(self, p: float, alpha: float) -> float:
        """Bound the quantile at `p` from above; infinite if the sample is too small."""
        first = self.position(p)
        rows = slice(first, int(np.searchsorted(self.shares, p + 10 / np.sqrt(self.n))) + 1)
        failed = np.flatnonzero(special.betainc(*self._beta(rows), p) >= alpha)
        bound = first + (failed[-1] + 1 if len(failed) else 0)
        return float(self.values[bound]) if bound < len(self.values) else np.inf

    def up_to(self, value: float) -> tuple[float, tuple[Array, Array] | None]:
        """Return the share up to a value, and the parameters of some beta distributions.

        The share's lower bound is the lowest of their quantiles. A share of zero has none.
        """
        last = int(np.searchsorted(self.values, value + self._rounding, "right")) - 1
        if last < 0:
            return 0.0, None
        share = self.shares[last]
        highest_share = share + (0 if self.single else 10 / np.sqrt(self.n))
        return share, self._beta(
            slice(last, int(np.searchsorted(self.shares, highest_share, "right")))
        )

    def share_bound(self, value: float, alpha: float) -> float:
        """Bound the share up to a value from below."""
        betas = self.up_to(value)[1]
        return 0.0 if betas is None else float(special.betaincinv(*betas, alpha).min())

    def count_up_to(self, value: float) -> tuple[float, float]:
        """Return the effective number of values up to one, and the effective number of all."""
        last = int(np.searchsorted(self.values, value + self._rounding, "right")) - 1
        if last < 0:
            return 0.0, self.n
        return self.shares[last] * self.trials[last], self.trials[last]


class NonparametricBounds(IntervalMethod[DifferenceSource]):
    """Clopper and Pearson's bound on the share of `differences` within a margin, and its inverse.

    The estimates of the TDI and the CP are counted too, so the fitted model plays no part.
    """

    key = "nonparametric"

    def __init__(self, differences: Differences) -> None:
        self._differences = differences

    @cached_property
    def sizes(self) -> EmpiricalDistribution:
        """The distribution of the absolute differences."""
        differences = self._differences
        sizes = np.abs(differences.values)
        return EmpiricalDistribution(sizes, differences.subject, differences.rounding)

    @override
    def suits(self, estimand: Estimand[DifferenceSource]) -> bool:
        return isinstance(estimand, TDIEstimand | CPEstimand)

    @override
    def estimate(self, estimand: Estimand[DifferenceSource]) -> float:
        if isinstance(estimand, TDIEstimand):
            return float(self.sizes.values[self.sizes.position(estimand.p)])
        assert isinstance(estimand, CPEstimand)
        return float(self.sizes.up_to(estimand.delta)[0])

    @override
    def bound(
        self, estimand: Estimand[DifferenceSource], tail: float, side: str, options: MonteCarlo
    ) -> OneSided:
        sizes = self.sizes
        if isinstance(estimand, TDIEstimand):
            bound = sizes.quantile_bound(estimand.p, tail)
            what = f"a finite distribution-free bound at p = {estimand.p:.15g}"
            too_few = too_few_subjects(what, estimand.p, tail, sizes.n, unit=self._differences.unit)
            return OneSided(bound, sizes.name, [too_few] if np.isinf(bound) else [])
        assert isinstance(estimand, CPEstimand)
        return OneSided(sizes.share_bound(estimand.delta, tail), sizes.name)

    @override
    def pvalue(
        self, estimand: Estimand[DifferenceSource], value: float, side: str, options: MonteCarlo
    ) -> OneSided:
        assert isinstance(estimand, CPEstimand)
        betas = self.sizes.up_to(estimand.delta)[1]
        pvalue = 1.0 if betas is None else special.betainc(*betas, value).max()
        return OneSided(pvalue, self.sizes.name)


QUANTILE_KEYS = ("bias", "lower_limit", "upper_limit")


def _plotting_positions(differences: Differences) -> tuple[Array, Array, float]:
    """Sort the differences, and give each its share: i / (n + 1) for single pairs.

    A new difference then falls below each with just that chance. Also return the effective
    number of differences, if they were independent.
    """
    order = np.argsort(differences.values)
    values, weights = (
        differences.values[order],
        differences.weights[order] / len(differences.subjects.means),
    )
    step = float(weights @ weights)
    # Ties share their weight, so that their order does not matter.
    tie = np.append(0, np.cumsum(np.diff(values) > 2 * differences.rounding))
    weights = (np.bincount(tie, weights) / np.bincount(tie))[tie]
    return values, (np.cumsum(weights) + (step - weights) / 2) / (1 + step), 1 / step


class QuantileSource(Source):
    """The median, and the quantiles at which normal limits of `multiplier` SDs would lie.

    The standard errors are Woodruff's: that of a share, times the slope of the quantile function.
    `rising` is the distribution of the differences, and `falling` that of their negatives.
    """

    smooth = False

    def __init__(self, differences: Differences, multiplier: float, ratio: bool) -> None:
        # The share is rounded, so that 1.96 SDs leave 2.5% and not 2.4998%.
        self.outside = outside = max(float(f"{special.ndtr(-multiplier):.3g}"), 1e-15)
        self.levels, self.ratio = np.array([0.5, outside, 1 - outside]), ratio
        self.rising, self.falling = (
            EmpiricalDistribution(
                sign * differences.values, differences.subject, differences.rounding
            )
            for sign in (1, -1)
        )
        self.n_units, self.unit = self.rising.n, differences.unit
        values, positions, self.size = _plotting_positions(differences)
        p, estimate = self.levels, np.interp(self.levels, positions, values)
        self.point = dict(zip(QUANTILE_KEYS, self.reported(estimate), strict=True))
        trials = [
            shares.trials[shares.position(share)]
            for shares, share in ((self.rising, 0.5), (self.falling, p[2]), (self.rising, p[2]))
        ]
        se = np.sqrt(p * (1 - p) / trials)
        half_width = np.maximum(2 * se, 1 / self.size)
        ends = np.clip(p, *positions[[0, -1]]) + np.array([-half_width, half_width])
        low, high = ends = np.clip(ends, *positions[[0, -1]])
        se *= np.ptp(np.interp(ends, positions, values), axis=0) / (high - low)
        se *= self.reported(estimate) if ratio else 1
        joint, spread = np.minimum.outer(p, p) - np.outer(p, p), se / np.sqrt(p * (1 - p))
        self.cov = joint * np.outer(spread, spread)

    def reported(self, values: Array) -> Array:
        """Turn logarithms back into ratios."""
        return np.exp(values) if self.ratio else values

    @property
    def percentiles(self) -> str:
        """The limits' percentiles in words, such as "2.5 and 97.5"."""
        return f"{100 * self.outside:.10g} and {100 * (1 - self.outside):.10g}"

    def notes(self) -> list[Note]:
        """Warn if the limits are only the most extreme differences."""
        size = self.size
        if (size + 1) * self.outside >= 1 - 1e-9:
            return []
        finding = (
            "There are too few differences for these percentiles, which need at least "
            f"{math.ceil(1 / self.outside - 1 - 1e-9):,}. The limits are the most extreme "
            f"differences, and cover only about {(size - 1) / (size + 1):.0%} of new ones."
        )
        return [Note("too_few_differences", finding, caution=True)]


class QuantileEstimand(Estimand[QuantileSource]):
    """Sample quantiles, whose covariance is already robust."""

    @cached_property
    @override
    def robust_cov(self) -> Array:
        # The jackknife fails for quantiles, and their own covariance assumes no distribution.
        return self.cov


class OrderStatistics(IntervalMethod[QuantileSource]):
    """The differences that enclose each quantile, by the binomial distribution."""

    key = "nonparametric"
    coincides_with = ("robust",)
    robust = True

    @override
    def limits(
        self, estimand: Estimand[QuantileSource], tail: float, options: MonteCarlo
    ) -> Interval:
        quantiles = estimand.source
        limits = np.array(
            [
                (
                    -quantiles.falling.quantile_bound(1 - p, tail),
                    quantiles.rising.quantile_bound(p, tail),
                )
                for p in quantiles.levels
            ]
        )
        notes = []
        if np.isinf(limits).any():
            what = "the outer end of a limit's distribution-free interval"
            remedy = 'For normal differences, fit(cov_type="robust") gives one.'
            notes.append(
                too_few_subjects(
                    what, quantiles.levels[2], tail, quantiles.n_units, remedy, quantiles.unit
                )
            )
        if (limits[:, 0] == limits[:, 1]).any():
            finding = (
                "So many differences are equal that an interval has no width. It is for the "
                "differences as they were recorded, and says nothing about more finely recorded "
                "ones."
            )
            notes.append(Note("ties", finding, caution=True))
        return Interval(quantiles.reported(limits), quantiles.rising.name, notes)
