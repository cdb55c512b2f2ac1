"""The total deviation index (TDI) and coverage probability (CP) of a normal difference.

Probabilities travel as probits, z = Phi^-1(p), which keep their precision where p rounds to 0 or 1.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from agreemod.data._types import Array

# Beyond these probits a share is 0 or 1 for every purpose.
LEAST_PROBIT, MOST_PROBIT = -30.0, 8.5
_TABLE_STEPS = 1024
_ROOT_2PI = np.sqrt(2 * np.pi)


def _log_inside(q: Array, shift: Array) -> Array:
    """Return log P(|Z + shift| < q)."""
    near = special.log_ndtr(q - shift)
    wide = near + np.log(-np.expm1(special.log_ndtr(-q - shift) - near))
    # Over a narrow interval the two tails cancel, so expand the density instead.
    narrow = np.log(2 * q / _ROOT_2PI) - shift**2 / 2 + q**2 * (shift**2 - 1) / 6
    return np.where(q * (1 + shift) < 1e-3, narrow, wide)


def _probit(q: Array, shift: Array) -> Array:
    outside = np.logaddexp(special.log_ndtr(shift - q), special.log_ndtr(-shift - q))
    high = outside < np.log(0.5)
    return np.where(high, -1, 1) * special.ndtri_exp(np.where(high, outside, _log_inside(q, shift)))


def coverage_probit(delta: Any, mean: Any, sd: Any) -> Array:
    """Return the probit of P(|D| <= delta), for a positive `sd`."""
    with np.errstate(all="ignore"):
        q, shift = np.divide(delta, sd), np.abs(mean) / sd
        return np.where(q * shift > 400, (delta - np.abs(mean)) / sd, _probit(q, shift))


def coverage(delta: Any, mean: Any, sd: Any) -> Array:
    """Return P(|D| <= delta) for normal D; `sd` may be zero."""
    size = np.abs(mean)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = special.ndtr((delta - size) / sd) - special.ndtr((-delta - size) / sd)
    return np.where(sd == 0, size <= delta, share)


def centred_deviation(z: float) -> float:
    """Return the TDI of a standard normal difference: the quantile at (1 + p) / 2."""
    if z < 0:
        return float(np.sqrt(2) * special.erfinv(special.ndtr(z)))
    return float(-special.ndtri_exp(special.log_ndtr(-z) - np.log(2)))


def _one_tailed_from(z: float) -> float:
    """Return the |mean| / sd beyond which the far tail is exp(-40) of the near one."""
    return 40 / (z + np.sqrt(z**2 + 80))


def _solve(z: float, shift: Array) -> Array:
    # The probit is concave in q (Ehrhard's inequality), so Newton's steps rise to the root.
    q = np.maximum(shift + z, centred_deviation(z))
    with np.errstate(all="ignore"):
        for _ in range(200):
            probit = _probit(q, shift)
            slope = np.exp((probit**2 - (q - shift) ** 2) / 2) * (1 + np.exp(-2 * q * shift))
            step = (z - probit) / slope
            q = q + step
            if not (np.abs(step) > 1e-8 * q).any():
                break
    return q


@lru_cache(maxsize=32)
def _cubics(z: float) -> Array:
    """Tabulate the standardised TDI against |mean| / sd, as Hermite's cubic on each step."""
    shift, step = np.linspace(0, _one_tailed_from(z), _TABLE_STEPS + 1, retstep=True)
    q = _solve(z, shift)
    slope, rise = step * np.tanh(q * shift), np.diff(q)
    left, right = slope[:-1], slope[1:]
    return np.array([q[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])


def _interpolate(z: float, shift: Array) -> Array:
    position = shift * (_TABLE_STEPS / _one_tailed_from(z))
    cell = np.minimum(position.astype(np.intp), _TABLE_STEPS - 1)
    t = position - cell
    c0, c1, c2, c3 = (row.take(cell) for row in _cubics(z))
    return c0 + t * (c1 + t * (c2 + t * c3))


def total_deviation(z: float, mean: Any, sd: Any) -> Array:
    """Return the margin that holds the share Phi(z) of a normal difference; `sd` may be zero."""
    size, one_tailed = np.abs(mean), _one_tailed_from(z)
    with np.errstate(divide="ignore", invalid="ignore"):
        shift = np.fmin(size / sd, one_tailed)
    q = (_interpolate if np.size(shift) > _TABLE_STEPS // 8 else _solve)(z, shift)
    return np.where(shift < one_tailed, q * sd, size + z * sd)


def log_deviation_se(tdi: Any, mean: Any, sd: Any, se_mean: Any, se_sd: Any) -> Array:
    """Return the standard error of log TDI (Choudhary and Nagaraja 2007, equation 14)."""
    size = np.abs(mean)
    by_mean = np.tanh(tdi / sd * size / sd)
    # The TDI is homogeneous in the mean and the SD, so Euler's theorem gives the other slope.
    by_sd = (tdi - size * by_mean) / sd
    return np.hypot(by_mean * se_mean, by_sd * se_sd) / tdi
