"""The exact test of Choudhary and Nagaraja (2007) for n normal differences, and its relatives.

The test rejects when the maximum-likelihood CP exceeds a critical point. `truth` is the probit
of the true CP, and `critical` that of the critical point.
"""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from scipy import optimize, special

from agreemod.data._types import Array
from agreemod.inference._deviation import centred_deviation

_TAIL = 1e-18
# Below this probit the two tails cancel in floating point; the one-tailed limit is the worst case.
_LEAST_TWO_TAILED = -6.0


@cache
def _rule(panels: int) -> tuple[Array, Array]:
    """Return the nodes and weights of a composite Gauss-Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    starts = np.arange(panels)[:, None]
    return ((starts + (nodes + 1) / 2) / panels).ravel(), np.tile(weights / (2 * panels), panels)


@lru_cache(maxsize=256)
def _log_sd_range(n: int) -> Array:
    """Return the range of log(ML SD / true SD)."""
    ends = [invert((n - 1) / 2, _TAIL) for invert in (special.gammaincinv, special.gammainccinv)]
    return np.log(2 * np.array(ends) / n) / 2


def _log_sd_kernel(n: int, log_sd: Array) -> Array:
    """Return the density of log(ML SD / true SD), as a share of its peak."""
    t = 2 * log_sd + np.log1p(1 / (n - 1))
    return np.exp((n - 1) / 2 * (t - np.expm1(t)))


def _sd_kernel_rule(n: int, most: float) -> tuple[Array, Array]:
    (low, high), (nodes, weights) = _log_sd_range(n), _rule(128)
    width = np.log(np.clip(most, np.exp(low), np.exp(high))) - low
    log_sd = low + width * nodes
    return np.exp(log_sd), width * weights * _log_sd_kernel(n, log_sd)


@lru_cache(maxsize=256)
def _kernel_total(n: int) -> float:
    return float(_sd_kernel_rule(n, np.inf)[1].sum())


@lru_cache(maxsize=64)
def sd_quadrature(n: int, most: float = np.inf) -> tuple[Array, Array]:
    """Return nodes and probabilities for ML SD / true SD, up to `most`."""
    sd, mass = _sd_kernel_rule(n, most)
    return sd, mass / _kernel_total(n)


def one_tailed_rejection(n: int, critical: float, truth: float) -> float:
    """Return the chance of rejecting when the bias dwarfs the SD: a noncentral t probability."""
    # SciPy 1.10's noncentral t warns at small n and aborts the process at large n.
    sd, mass = sd_quadrature(n)
    return min(float(mass @ special.ndtr(np.sqrt(n) * (truth - critical * sd))), 1.0)


def _contour(z: float, x: Array) -> tuple[Array, Array, Array]:
    """Trace the normal distributions whose CP is Phi(z), from no bias at x = 0 (equation 13).

    Returns the margin's near and far ends in SDs from the mean, and the far end's slope in x.
    """
    apex = centred_deviation(z)
    far = apex + np.sinh(x) / max(apex, 1)
    if z < 0:
        near = special.ndtri(special.ndtr(z) + special.ndtr(-far))
    else:
        whole = special.log_ndtr(-z)
        near = -special.ndtri_exp(whole + np.log1p(-np.exp(special.log_ndtr(-far) - whole)))
    return near, far, np.cosh(x) / max(apex, 1)


def rejection(n: int, critical: float, margin: Array, shift: Array) -> Array:
    """Return the chance of rejecting for each margin and |bias|, in true SDs (proposition 1).

    The integral runs along the edge of the rejection region, which has a closed form.
    """
    table = 30 * np.linspace(0, 1, 1024) ** 2
    near, far, _ = _contour(critical, table)
    log_widths = np.log(2 * margin) - _log_sd_range(n)[::-1, None]
    low, high = np.interp(log_widths, np.log(near + far), table)[..., None]
    nodes, weights = _rule(40)
    near, far, speed = _contour(critical, low + (high - low) * nodes)
    width = near + far
    sd = 2 * margin[:, None] / width
    widest, centre = np.sqrt(n) * sd * (far - near) / 2, np.sqrt(n) * shift[:, None]
    inside = special.ndtr(widest - centre) - special.ndtr(-widest - centre)
    jacobian = -np.expm1((near - far) * width / 2) * speed / width * (high - low)
    return (inside * _log_sd_kernel(n, np.log(sd)) * jacobian) @ weights / _kernel_total(n)


def extreme_rejection(n: int, critical: float, truth: float, sign: int = 1) -> float:
    """Return the largest chance of rejecting at a given true CP; with ``sign=-1`` the smallest."""
    limit = one_tailed_rejection(n, critical, truth)
    if min(critical, truth) < _LEAST_TWO_TAILED or critical > 1e3:
        return limit
    # The lower the CP, the narrower the peak.
    x = np.linspace(0, 3.2, 21 + int(6 * min(truth, 0) ** 2))
    for _ in range(3):
        near, far, _ = _contour(truth, x)
        chances = sign * rejection(n, critical, (near + far) / 2, (far - near) / 2)
        best = int(chances.argmax())
        x = np.linspace(x[max(best - 1, 0)], x[min(best + 1, len(x) - 1)], 9)
    return min(sign * max(float(chances[best]), sign * limit), 1.0)


def rising_root(function: Callable[[float], float], start: float, step: float) -> float:
    """Find the zero of an increasing function, searching outwards from `start`."""
    cached = cache(function)
    step = -step if cached(start) > 0 else step
    while cached(start + step) * step < 0:
        start, step = start + step, 2 * step
    return optimize.brentq(cached, start, start + step, xtol=1e-11, rtol=1e-11)


def _probit_se(n: int, z: float) -> float:
    return float(np.sqrt((1 + z**2 / 2) / n))


@lru_cache(maxsize=4096)
def critical_point(n: int, truth: float, alpha: float, exact: bool) -> float:
    """Return the critical point of the exact test, or of its one-tailed limit (equation 11)."""
    step = _probit_se(n, truth)
    if not exact:
        return rising_root(lambda z: alpha - one_tailed_rejection(n, z, truth), truth, step)
    start = critical_point(n, truth, alpha, False)
    if extreme_rejection(n, start, truth) < alpha * (1 + 1e-9):
        return start
    return rising_root(lambda z: alpha - extreme_rejection(n, z, truth), start, step / 10)


def lowest_truth(n: int, observed: float, alpha: float, exact: bool) -> float:
    """Return the probit of the CP for which the `observed` probit is the critical point."""
    step = _probit_se(n, observed)
    start = rising_root(lambda z: one_tailed_rejection(n, observed, z) - alpha, observed, step)
    if not exact or start > 40 or extreme_rejection(n, observed, start) < alpha * (1 + 1e-9):
        return start
    return rising_root(lambda z: extreme_rejection(n, observed, z) - alpha, start, step / 10)
