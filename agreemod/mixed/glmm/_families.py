"""Poisson and negative binomial log-probabilities, and their derivatives.

They are written as deviances from the saturated fit plus Stirling's remainders. Differences of
``gammaln`` would lose every digit for counts in the millions, or near the Poisson limit.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from agreemod.data._types import Array

# Far quadrature nodes have no weight; this only keeps their terms finite.
_LARGEST_LOG_MEAN = 100.0
_SERIES_FROM = 12
_ABOVE_MINUS_ONE = np.nextafter(-1, 0)


class Terms(NamedTuple):
    """A log-probability less `saturated`, with derivatives in log mean and log dispersion."""

    value: Array
    slope: Array
    curvature: Array
    dispersion_slope: Any = None
    dispersion_curvature: Any = None
    cross: Any = None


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
class Family:
    """Counts with variance ``mean + dispersion * mean**power``; Poisson has no power."""

    name: str
    power: int | None = None

    @property
    def n_variances(self) -> int:
        """One for the subject variance, and one for any dispersion."""
        return 1 if self.power is None else 2

    def variance(self, mean: Any, dispersion: Any) -> Any:
        """Return the variance of a count, given its subject."""
        return mean if self.power is None else mean + dispersion * mean**self.power

    def _size(self, mean: Array, dispersion: Any) -> Array:
        # The floor makes a dispersion of zero the Poisson limit, to rounding.
        return (mean if self.power == 1 else 1.0) / np.maximum(dispersion, 1e-40)

    def terms(self, y: Array, eta: Array, dispersion: Any) -> Terms:
        """Evaluate counts at their log means."""
        mean, positive = mean_of(eta), np.maximum(y, 1)
        if self.power is None:
            slope = y - mean
            return Terms(y * np.log(mean / positive) + slope, slope, -mean)
        size = self._size(mean, dispersion)
        total, ahead = size + mean, size + y
        gap, share = (y - mean) / total, mean / total
        slope, log_gap, seen = size * gap, _log1p(gap), y / ahead
        above, below = _remainders(ahead), _remainders(size)
        value = y * _log1p(-slope / positive) + size * log_gap
        value += above[0] - below[0] - 0.5 * np.log1p(y / size)
        curvature, cross = -size * share * (1 + gap), slope * share
        # Derivatives in the log of the size, which is log(mean**(2 - power) / dispersion).
        first = size * (log_gap - gap) + (0.5 * seen + size * (above[1] - below[1]))
        second = first + slope * slope / ahead
        second += size * size * (above[2] - below[2]) - seen * (1 - 0.5 * seen)
        if self.power == 1:
            slope, curvature, cross = slope + first, curvature + 2 * cross + second, cross + second
        return Terms(value, slope, curvature, -first, second, -cross)

    def zero_probability(self, mean: Array, dispersion: Any) -> Array:
        """Return the chance of a zero count."""
        if self.power is None:
            return np.exp(-mean)
        size = self._size(mean, dispersion)
        return np.exp(-size * np.log1p(mean / size))

    def draw(self, rng: np.random.Generator, mean: Array, dispersion: float) -> Array:
        """Draw counts, as floats."""
        if self.power is not None and dispersion > 0:
            size = self._size(mean, dispersion)
            mean = rng.gamma(size, mean / size)
        # NumPy draws 64-bit integers.
        return rng.poisson(np.minimum(mean, 1e18)).astype(float)


POISSON = Family("Poisson")
FAMILIES = {
    "poisson": POISSON,
    "nb1": Family("negative binomial (NB1)", 1),
    "nb2": Family("negative binomial (NB2)", 2),
}
