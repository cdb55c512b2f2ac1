"""The Poisson and negative binomial families, with or without extra zeros.

Their log-probabilities are written as deviances from the saturated fit plus Stirling's remainders.
Differences of ``gammaln`` would lose every digit for counts in the millions, or near the Poisson
limit.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special
from typing_extensions import override

from agreemod.data._types import Array
from agreemod.mixed.glmm._data import RowGroups
from agreemod.mixed.glmm._families import (
    ConditionalMoments,
    Family,
    InvalidReadings,
    LogLink,
    LogProbability,
    MarginalMoments,
    MethodPredictors,
    Value,
    Values,
    between_methods,
)

DISPERSION, ZERO_ODDS = "dispersion", "zero_odds"
_SERIES_FROM = 12
# Beyond this, counting error is below the rounding error of the likelihood.
LARGEST_COUNT = 1e10
_ABOVE_MINUS_ONE = np.nextafter(-1, 0)


class VarianceFunction(NamedTuple):
    """How a count varies, given its random effects.

    A share `inflation` of the counts are extra zeros. The others, with mean m, have the variance
    ``linear * m + quadratic * m**2``.
    """

    linear: Value = 1.0
    quadratic: Value = 0.0
    inflation: Value = 0.0


def _stirling_series(x: Array) -> tuple[Array, Array, Array]:
    """Return `_stirling_remainders` for large arguments, from their asymptotic series."""
    inverse = 1 / x
    q = inverse * inverse
    return (
        inverse * (1 / 12 - q * (1 / 360 - q * (1 / 1260 - q * (1 / 1680 - q / 1188)))),
        -q * (1 / 12 - q * (1 / 120 - q * (1 / 252 - q * (1 / 240 - q / 132)))),
        q * inverse * (1 / 6 - q * (1 / 30 - q * (1 / 42 - q * (1 / 30 - q * 5 / 66)))),
    )


def _stirling_remainders(x: Array) -> tuple[Array, Array, Array]:
    """Return what Stirling's formula leaves of log gamma, and its first two derivatives."""
    value, first, second = _stirling_series(np.maximum(x, _SERIES_FROM))
    small = x < _SERIES_FROM
    if small.any():
        v = x[small]
        log, far = np.log(v), v + _SERIES_FROM
        value[small] = special.gammaln(v) - (v - 0.5) * log + v - 0.5 * np.log(2 * np.pi)
        first[small] = special.psi(v) - log + 0.5 / v
        # The recurrence is several times faster than SciPy's trigamma.
        trigamma = _stirling_series(far)[2] + (1 + 0.5 / far) / far
        for i in range(_SERIES_FROM):
            trigamma += 1 / np.square(v + i)
        second[small] = trigamma - (1 + 0.5 / v) / v
    return value, first, second


def _log1p(x: Array) -> Array:
    return np.log1p(np.maximum(x, _ABOVE_MINUS_ONE))


class CountFamily(Family):
    """A distribution of counts with a log link, whose marginal moments have closed forms."""

    link = LogLink()

    @abstractmethod
    def variance_function(self, extras: Values) -> VarianceFunction:
        """Describe a count's variance."""

    @override
    def invalid_readings(self, y: Array, auxiliary: Values) -> list[InvalidReadings]:
        for_fractions = (
            "For rates, give the raw counts and the log exposure as offset=; for "
            "measurements, use CCCModel."
        )
        return [
            *super().invalid_readings(y, auxiliary),
            InvalidReadings(y != np.rint(y), "fractional", for_fractions),
            InvalidReadings(y > LARGEST_COUNT, "huge", f"Above {LARGEST_COUNT:g}, use CCCModel."),
        ]

    @override
    def constant(self, y: Array, auxiliary: Values) -> Array:
        """Return the Poisson log-probability of each count at a mean equal to it."""
        positive = np.maximum(y, 1)
        saturated = -0.5 * np.log(2 * np.pi * positive) - _stirling_remainders(positive)[0]
        return np.where(y > 0, saturated, 0)

    @override
    def moments(self, mean: Array, extras: Values, auxiliary: Values) -> ConditionalMoments:
        linear, quadratic, inflation = self.variance_function(extras)
        expected = (1 - inflation) * mean
        return ConditionalMoments(expected, expected * (linear + (quadratic + inflation) * mean))

    @override
    def marginal_moments(
        self, predictors: MethodPredictors, extras: Values, auxiliary: Values
    ) -> MarginalMoments:
        """Use the moments of the log-normal distribution."""
        linear, quadratic, inflation = self.variance_function(extras)
        centre, deviations, shares, subject, interaction = predictors
        relative = np.exp(np.clip(deviations, -300, 300))
        first, second = shares @ relative.mean(0), shares @ (relative**2).mean(0)
        var_methods = shares @ between_methods(relative)
        # These are the parts of the variance that come from the subjects, from the interaction
        # and a quadratic dispersion, from the extra zeros, and from counting.
        shared = -np.expm1(-subject)
        unshared = np.expm1(interaction + np.log1p(quadratic))
        zeros = inflation * np.exp(-subject)
        counting = linear * np.exp(-1.5 * subject - interaction / 2 - centre)
        return MarginalMoments(
            mean=(1 - inflation) * np.exp(centre + (subject + interaction) / 2) * first,
            variance=(shared + unshared + zeros) * second + counting * first,
            covariance=(1 - inflation) * shared * (second - var_methods),
            var_methods=(1 - inflation) * var_methods * np.exp(-subject),
            log_unit=np.log1p(-inflation) + 2 * (centre + subject) + interaction,
        )

    @override
    def start_predictor(self, y: Array, auxiliary: Values, subjects: RowGroups) -> Array:
        return self.link(y + 0.5)

    @override
    def start_precision(self, predictor: Array) -> Array:
        """Return a typical count, which is the precision of a Poisson count's logarithm."""
        return np.exp(predictor.mean(0))

    @override
    def start_effects(
        self, y: Array, eta: Array, auxiliary: Values, groups: RowGroups
    ) -> list[tuple[Array, Array]]:
        return [_matching_shift(y, self.link.inverse(eta), groups)]

    @override
    def largest_precision(self, y: Array) -> Array:
        return y.max(0) + 1


def _matching_shift(y: Array, mean: Array, groups: RowGroups) -> tuple[Array, Array]:
    """Return the shift of the log means that matches each group's total, and its precision."""
    observed, expected = groups.total(y) + 0.5, groups.total(mean)
    return np.log(observed / np.where(expected > 0, expected, observed)), observed


class Poisson(CountFamily):
    """Counts whose variance is their mean."""

    name = "Poisson"

    @override
    def log_probability(
        self, y: Array, eta: Array, extras: Values, auxiliary: Values
    ) -> LogProbability:
        mean = self.link.inverse(eta)
        slope = y - mean
        return LogProbability(y * np.log(mean / np.maximum(y, 1)) + slope, slope, -mean)

    @override
    def variance_function(self, extras: Values) -> VarianceFunction:
        return VarianceFunction()

    @override
    def zero_probability(self, mean: Array, extras: Values, auxiliary: Values) -> Array:
        return np.exp(-mean)

    @override
    def characteristic(self, t: Array, mean: Array, extras: Values, auxiliary: Values) -> Array:
        return np.exp(mean * special.expm1(1j * t))

    @override
    def draw(
        self, rng: np.random.Generator, mean: Array, extras: Values, auxiliary: Values
    ) -> Array:
        # NumPy draws 64-bit integers.
        return rng.poisson(np.minimum(mean, 1e18)).astype(float)


def _at_fixed_size(y: Array, mean: Array, size: Array) -> LogProbability:
    """Return the part of a negative binomial's log-probability that depends on its mean."""
    gap = (y - mean) / (size + mean)
    slope = size * gap
    value = y * _log1p(-slope / np.maximum(y, 1)) + size * _log1p(gap)
    return LogProbability(value, slope, -size * (mean / (size + mean)) * (1 + gap))


class NegativeBinomial(CountFamily):
    """Counts with variance ``mean + dispersion * mean**power``."""

    power: int
    extras = (DISPERSION,)

    @abstractmethod
    def _size_factor(self, mean: Array) -> Value:
        """Return ``mean**(2 - power)``, which is the size times the dispersion."""

    def _size(self, mean: Array, extras: Values) -> Array:
        # The floor makes a dispersion of zero the Poisson limit, to rounding.
        return self._size_factor(mean) / np.maximum(extras[0], 1e-40)

    @override
    def without(self, extra: str) -> CountFamily:
        return POISSON

    @override
    def log_probability(
        self, y: Array, eta: Array, extras: Values, auxiliary: Values
    ) -> LogProbability:
        """Evaluate counts, with derivatives in the log mean at a fixed size."""
        mean = self.link.inverse(eta)
        size = self._size(mean, extras)
        size_and_mean, size_and_count = size + mean, size + y
        gap, mean_share = (y - mean) / size_and_mean, mean / size_and_mean
        value, slope, curvature, *_ = _at_fixed_size(y, mean, size)
        log_gap, count_share = _log1p(gap), y / size_and_count
        above, below = _stirling_remainders(size_and_count), _stirling_remainders(size)
        value += above[0] - below[0] - 0.5 * np.log1p(y / size)
        # These are derivatives in the log of the size, which falls as the log dispersion rises.
        first = size * (log_gap - gap) + (0.5 * count_share + size * (above[1] - below[1]))
        second = first + slope * slope / size_and_count
        second += size * size * (above[2] - below[2]) - count_share * (1 - 0.5 * count_share)
        return LogProbability(value, slope, curvature, [-first], [-slope * mean_share], [[second]])

    @override
    def zero_probability(self, mean: Array, extras: Values, auxiliary: Values) -> Array:
        size = self._size(mean, extras)
        return np.exp(-size * np.log1p(mean / size))

    @override
    def characteristic(self, t: Array, mean: Array, extras: Values, auxiliary: Values) -> Array:
        size = self._size(mean, extras)
        return np.exp(-size * special.log1p(-mean / size * special.expm1(1j * t)))

    @override
    def draw(
        self, rng: np.random.Generator, mean: Array, extras: Values, auxiliary: Values
    ) -> Array:
        if extras[0] > 0:
            size = self._size(mean, extras)
            mean = rng.gamma(size, mean / size)
        return POISSON.draw(rng, mean, (), ())

    @override
    def start_extras(self, y: Array, precision: Array, within: Array) -> list[Array]:
        beyond_poisson = np.maximum(within - 1 / precision, 0.5 / precision)
        return [beyond_poisson * self._size_factor(precision)]

    @override
    def extra_floors(self, precision: Array) -> list[Array]:
        return [1e-4 / precision ** ((self.power - 1) / 2)]


class NB1(NegativeBinomial):
    """The negative binomial whose variance is a multiple of its mean."""

    name = "negative binomial (NB1)"
    power = 1

    @override
    def _size_factor(self, mean: Array) -> Value:
        return mean

    @override
    def log_probability(
        self, y: Array, eta: Array, extras: Values, auxiliary: Values
    ) -> LogProbability:
        at_fixed_size = super().log_probability(y, eta, extras, auxiliary)
        value, slope, curvature, [extra_slope], [cross], [[second]] = at_fixed_size
        # The size grows with the mean, so the chain rule adds the derivatives in the size.
        slope, curvature = slope - extra_slope, curvature - 2 * cross + second
        return LogProbability(value, slope, curvature, [extra_slope], [cross - second], [[second]])

    @override
    def variance_function(self, extras: Values) -> VarianceFunction:
        return VarianceFunction(linear=1 + extras[0])


class NB2(NegativeBinomial):
    """The negative binomial of a fixed size."""

    name = "negative binomial (NB2)"
    power = 2

    @override
    def _size_factor(self, mean: Array) -> Value:
        return 1.0

    @override
    def location_terms(
        self, y: Array, eta: Array, extras: Values, auxiliary: Values
    ) -> LogProbability:
        """Leave out the gamma functions, which depend on the size alone."""
        mean = self.link.inverse(eta)
        return _at_fixed_size(y, mean, self._size(mean, extras))

    @override
    def variance_function(self, extras: Values) -> VarianceFunction:
        return VarianceFunction(quadratic=extras[0])


@dataclass(frozen=True)
class ZeroInflated(CountFamily):
    """A count that is replaced by zero with constant odds, independently of all others."""

    counts: CountFamily

    @property
    @override
    def name(self) -> str:
        return f"zero-inflated {self.counts.name}"

    @property
    @override
    def extras(self) -> tuple[str, ...]:
        return (*self.counts.extras, ZERO_ODDS)

    @property
    @override
    def base(self) -> CountFamily:
        return self.counts

    @override
    def without(self, extra: str) -> CountFamily | None:
        if extra == ZERO_ODDS:
            return self.counts
        simpler = self.counts.without(extra)
        return ZeroInflated(simpler) if isinstance(simpler, CountFamily) else None

    @override
    def log_probability(
        self, y: Array, eta: Array, extras: Values, auxiliary: Values
    ) -> LogProbability:
        base, odds = self.counts.log_probability(y, eta, extras[:-1], auxiliary), extras[-1]
        with np.errstate(divide="ignore"):
            log_odds = np.where(y == 0, np.log(odds), -np.inf)
        value = np.logaddexp(base.value, log_odds)
        # A mixture's derivatives are those of its parts, weighted by their posterior chances,
        # and its second derivatives also gain the posterior covariance of the parts' slopes.
        from_base, from_zeros = np.exp(base.value - value), np.exp(log_odds - value)
        mixing, inflation = from_base * from_zeros, odds / (1 + odds)
        slopes, mixed_slope = base.extra_slopes, mixing * base.slope
        curvatures = [
            [
                from_base * second + mixing * slope * other
                for second, other in zip(row, slopes, strict=False)
            ]
            for row, slope in zip(base.extra_curvatures, slopes, strict=True)
        ]
        odds_row = [*(-mixing * slope for slope in slopes), mixing - inflation * (1 - inflation)]
        crosses = [
            from_base * cross + mixed_slope * slope
            for cross, slope in zip(base.crosses, slopes, strict=True)
        ]
        return LogProbability(
            value - np.log1p(odds),
            from_base * base.slope,
            from_base * base.curvature + mixed_slope * base.slope,
            [*(from_base * slope for slope in slopes), from_zeros - inflation],
            [*crosses, -mixed_slope],
            [*curvatures, odds_row],
        )

    @override
    def location_terms(
        self, y: Array, eta: Array, extras: Values, auxiliary: Values
    ) -> LogProbability:
        base = self.counts.location_terms(y, eta, extras[:-1], auxiliary)
        with np.errstate(divide="ignore"):
            value = np.logaddexp(base.value, np.where(y == 0, np.log(extras[-1]), -np.inf))
        from_base = np.exp(base.value - value)
        slope = from_base * base.slope
        return LogProbability(
            value, slope, from_base * base.curvature + slope * (base.slope - slope)
        )

    @override
    def variance_function(self, extras: Values) -> VarianceFunction:
        linear, quadratic, _ = self.counts.variance_function(extras[:-1])
        return VarianceFunction(linear, quadratic, extras[-1] / (1 + extras[-1]))

    @override
    def zero_probability(self, mean: Array, extras: Values, auxiliary: Values) -> Array:
        chance = self.counts.zero_probability(mean, extras[:-1], auxiliary)
        return (extras[-1] + chance) / (1 + extras[-1])

    @override
    def base_probability(self, y: Array, mean: Array, extras: Values) -> Value:
        chance = self.counts.zero_probability(mean, extras[:-1], ()) + 1e-100
        return np.where(y > 0, 1.0, chance / (chance + extras[-1]))

    @override
    def draw(
        self, rng: np.random.Generator, mean: Array, extras: Values, auxiliary: Values
    ) -> Array:
        counts = self.counts.draw(rng, mean, extras[:-1], auxiliary)
        inflation = self.variance_function(extras).inflation
        return np.where(rng.random(counts.shape) >= inflation, counts, 0.0)

    @override
    def working_weights(
        self, y: Array, mean: Array, extras: Values, auxiliary: Values
    ) -> tuple[Array, list[Array]]:
        """Discount the likely extra zeros. The working model has no place for their odds."""
        precision, changes = self.counts.working_weights(y, mean, extras[:-1], auxiliary)
        from_base = self.base_probability(y, mean, extras)
        return from_base * precision, [from_base * change for change in changes]

    @override
    def start_predictor(self, y: Array, auxiliary: Values, subjects: RowGroups) -> Array:
        """Move zeros among large counts, which are probably extra, to their subject's level."""
        logs, positive = self.counts.start_predictor(y, auxiliary, subjects), (y > 0).astype(float)
        overall = (logs * positive).sum(0) / np.maximum(positive.sum(0), 1)
        totals = subjects.total(logs * positive) + 0.01 * overall
        level = subjects.expand(totals / (subjects.total(positive) + 0.01))
        return logs + (1 - positive) * (level - logs) * -np.expm1(-np.exp(level) / 4)

    @override
    def start_extras(self, y: Array, precision: Array, within: Array) -> list[Array]:
        zeros = (y == 0).mean(0)
        inflation = np.clip(zeros - np.exp(-precision), 0.2 * zeros + 0.1 / len(y), 0.9)
        return [*self.counts.start_extras(y, precision, within), inflation / (1 - inflation)]

    @override
    def start_effects(
        self, y: Array, eta: Array, auxiliary: Values, groups: RowGroups
    ) -> list[tuple[Array, Array]]:
        """Take the zeros first as low counts and then as extra zeros: each can give a peak."""
        mean = self.link.inverse(eta)
        starts = [_matching_shift(y, mean, groups)]
        if not y.all():
            starts.append(_matching_shift(y, np.where(y > 0, mean, 0.0), groups))
        return starts

    @override
    def extra_floors(self, precision: Array) -> list[Array]:
        return [*self.counts.extra_floors(precision), np.full(precision.shape, 1e-6)]


POISSON = Poisson()
COUNT_FAMILIES: dict[str, CountFamily] = {"poisson": POISSON, "nb1": NB1(), "nb2": NB2()}
