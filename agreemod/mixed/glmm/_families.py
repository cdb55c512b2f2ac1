"""The distributions of a count given its subject: log-probabilities, and their derivatives.

They are written as deviances from the saturated fit plus Stirling's remainders. Differences of
``gammaln`` would lose every digit for counts in the millions, or near the Poisson limit.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from agreemod.data._types import Array

# Far quadrature nodes have no weight; this only keeps their terms finite.
_LARGEST_LOG_MEAN = 100.0
_SERIES_FROM = 12
_ABOVE_MINUS_ONE = np.nextafter(-1, 0)

# A value, or an array of values, for each of a family's `extras`.
Extras: TypeAlias = Sequence[Any]


class Terms(NamedTuple):
    """A log-probability less `saturated`, with derivatives in the logs of the mean and the extras.

    `extra_curvatures` holds the rows of a lower triangle.
    """

    value: Array
    slope: Array
    curvature: Array
    extra_slopes: Sequence[Array] = ()
    crosses: Sequence[Array] = ()
    extra_curvatures: Sequence[Sequence[Array]] = ()


class Noise(NamedTuple):
    """A share `lost` of counts is zero; the rest have variance ``linear m + quadratic m**2``."""

    linear: Any = 1.0
    quadratic: Any = 0.0
    lost: Any = 0.0

    def variance(self, mean: Any) -> Any:
        """Return the variance of a count whose mean, unless it is lost, is `mean`."""
        return (1 - self.lost) * mean * (self.linear + (self.quadratic + self.lost) * mean)


def _series(x: Array) -> tuple[Array, Array, Array]:
    inverse = 1 / x
    q = inverse * inverse
    return (
        inverse * (1 / 12 - q * (1 / 360 - q * (1 / 1260 - q * (1 / 1680 - q / 1188)))),
        -q * (1 / 12 - q * (1 / 120 - q * (1 / 252 - q * (1 / 240 - q / 132)))),
        q * inverse * (1 / 6 - q * (1 / 30 - q * (1 / 42 - q * (1 / 30 - q * 5 / 66)))),
    )


def _remainders(x: Array) -> tuple[Array, Array, Array]:
    """Return what Stirling's formula leaves of log gamma, and its first two derivatives."""
    value, first, second = _series(np.maximum(x, _SERIES_FROM))
    small = x < _SERIES_FROM
    if small.any():
        v = x[small]
        log, far = np.log(v), v + _SERIES_FROM
        value[small] = special.gammaln(v) - (v - 0.5) * log + v - 0.5 * np.log(2 * np.pi)
        first[small] = special.psi(v) - log + 0.5 / v
        # The recurrence is several times faster than SciPy's trigamma.
        trigamma = _series(far)[2] + (1 + 0.5 / far) / far
        for i in range(_SERIES_FROM):
            trigamma += 1 / np.square(v + i)
        second[small] = trigamma - (1 + 0.5 / v) / v
    return value, first, second


def saturated(y: Array) -> Array:
    """Return the Poisson log-probability of each count at a mean equal to it."""
    positive = np.maximum(y, 1)
    return np.where(y > 0, -0.5 * np.log(2 * np.pi * positive) - _remainders(positive)[0], 0)


def mean_of(eta: Array) -> Array:
    """Invert the log link, without overflow."""
    return np.exp(np.clip(eta, -_LARGEST_LOG_MEAN, _LARGEST_LOG_MEAN))


def _log1p(x: Array) -> Array:
    return np.log1p(np.maximum(x, _ABOVE_MINUS_ONE))


@dataclass(frozen=True)
class Family(ABC):
    """A distribution of counts with a log link.

    Its `extras` are parameters that cannot be negative, and at zero leave a simpler family.
    """

    @property
    @abstractmethod
    def name(self) -> str:
        """The family as a sentence names it."""

    @property
    def extras(self) -> tuple[str, ...]:
        """The keys of the extra parameters."""
        return ()

    @property
    def base(self) -> "Family":
        """The family of the counts that are not extra zeros."""
        return self

    def without(self, extra: str) -> "Family":
        """Return the family that is left when one of `extras` is zero."""
        return POISSON

    @abstractmethod
    def terms(self, y: Array, eta: Array, extras: Extras) -> Terms:
        """Evaluate counts at their log means."""

    @abstractmethod
    def noise(self, extras: Extras) -> Noise:
        """Describe a count's variance."""

    @abstractmethod
    def zero_probability(self, mean: Array, extras: Extras) -> Array:
        """Return the chance of a zero count."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, mean: Array, extras: Extras) -> Array:
        """Draw counts, as floats."""

    def floors(self, largest: Array) -> list[Array]:
        """Return roots of the extras too small to matter to counts up to `largest`."""
        return []

    def starts(self, y: Array, typical: Array, excess: Array) -> list[Array]:
        """Guess the extras, from a `typical` count and its squared CV in `excess` of Poisson's."""
        return []

    def genuine(self, y: Array, mean: Array, extras: Extras) -> Any:
        """Return the chance that each count is not an extra zero."""
        return 1.0


class Poisson(Family):
    """Counts whose variance is their mean."""

    name = "Poisson"

    def terms(self, y: Array, eta: Array, extras: Extras) -> Terms:
        mean = mean_of(eta)
        slope = y - mean
        return Terms(y * np.log(mean / np.maximum(y, 1)) + slope, slope, -mean)

    def noise(self, extras: Extras) -> Noise:
        return Noise()

    def zero_probability(self, mean: Array, extras: Extras) -> Array:
        return np.exp(-mean)

    def draw(self, rng: np.random.Generator, mean: Array, extras: Extras) -> Array:
        # NumPy draws 64-bit integers.
        return rng.poisson(np.minimum(mean, 1e18)).astype(float)


class NegativeBinomial(Family):
    """Counts with variance ``mean + dispersion * mean**power``."""

    power: int
    extras = ("dispersion",)

    def _size(self, mean: Array, extras: Extras) -> Array:
        # The floor makes a dispersion of zero the Poisson limit, to rounding.
        return self._scale(mean) / np.maximum(extras[0], 1e-40)

    @abstractmethod
    def _scale(self, mean: Array) -> Any:
        """Return ``mean**(2 - power)``."""

    def terms(self, y: Array, eta: Array, extras: Extras) -> Terms:
        """Evaluate counts, with derivatives in the log mean at a fixed size."""
        mean = mean_of(eta)
        size = self._size(mean, extras)
        total, ahead = size + mean, size + y
        gap, share = (y - mean) / total, mean / total
        slope, log_gap, seen = size * gap, _log1p(gap), y / ahead
        above, below = _remainders(ahead), _remainders(size)
        value = y * _log1p(-slope / np.maximum(y, 1)) + size * log_gap
        value += above[0] - below[0] - 0.5 * np.log1p(y / size)
        # Derivatives in the log of the size, which falls as that of the dispersion rises.
        first = size * (log_gap - gap) + (0.5 * seen + size * (above[1] - below[1]))
        second = first + slope * slope / ahead
        second += size * size * (above[2] - below[2]) - seen * (1 - 0.5 * seen)
        curvature = -size * share * (1 + gap)
        return Terms(value, slope, curvature, [-first], [-slope * share], [[second]])

    def zero_probability(self, mean: Array, extras: Extras) -> Array:
        size = self._size(mean, extras)
        return np.exp(-size * np.log1p(mean / size))

    def draw(self, rng: np.random.Generator, mean: Array, extras: Extras) -> Array:
        if extras[0] > 0:
            size = self._size(mean, extras)
            mean = rng.gamma(size, mean / size)
        return POISSON.draw(rng, mean, ())

    def floors(self, largest: Array) -> list[Array]:
        return [1e-4 / largest ** ((self.power - 1) / 2)]

    def starts(self, y: Array, typical: Array, excess: Array) -> list[Array]:
        return [excess * self._scale(typical)]


class NB1(NegativeBinomial):
    """The negative binomial whose variance is a multiple of its mean."""

    name = "negative binomial (NB1)"
    power = 1

    def _scale(self, mean: Array) -> Any:
        return mean

    def terms(self, y: Array, eta: Array, extras: Extras) -> Terms:
        value, slope, curvature, [own], [cross], [[second]] = super().terms(y, eta, extras)
        # The size grows with the mean.
        curvature = curvature - 2 * cross + second
        return Terms(value, slope - own, curvature, [own], [cross - second], [[second]])

    def noise(self, extras: Extras) -> Noise:
        return Noise(linear=1 + extras[0])


class NB2(NegativeBinomial):
    """The negative binomial of a fixed size."""

    name = "negative binomial (NB2)"
    power = 2

    def _scale(self, mean: Array) -> Any:
        return 1.0

    def noise(self, extras: Extras) -> Noise:
        return Noise(quadratic=extras[0])


POISSON = Poisson()
FAMILIES: dict[str, Family] = {"poisson": POISSON, "nb1": NB1(), "nb2": NB2()}
