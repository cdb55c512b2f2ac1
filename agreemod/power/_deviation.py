"""Planning for the differences of single pairs: their limits of agreement, their TDI and CP."""

import math

import numpy as np
from scipy import special

from agreemod.data._errors import DataError, check_between, check_choice, check_count, show
from agreemod.data._types import Array
from agreemod.deviation.limits._intervals import exact_factors
from agreemod.inference._differences import check_level, check_margin, check_share
from agreemod.inference._exact_deviation import critical_point, extreme_rejection, sd_quadrature
from agreemod.power._search import (
    FEWEST_SUBJECTS,
    check_assurance,
    check_subjects,
    fewest_for_width,
    fewest_subjects,
)


def _limit_factors(n: int, multiplier: float, tail: float, inference: str) -> Array:
    """Return the sample SDs above the mean at which the upper limit's interval starts and ends."""
    check_choice("inference", inference, ("exact", "approximate"))
    if inference == "exact":
        return exact_factors(n, multiplier, tail)
    half = -special.stdtrit(n - 1, tail) * np.sqrt(1 / n + multiplier**2 / (2 * (n - 1)))
    return multiplier + half * np.array([-1, 1])


def limits_power(
    n_subjects: int,
    delta: float,
    sd: float,
    *,
    bias: float = 0.0,
    multiplier: float = 1.96,
    alpha: float = 0.05,
    inference: str = "exact",
) -> float:
    """Give the chance that the intervals of both limits of agreement lie within ±`delta`.

    It is exact for single pairs with normal differences.

    Parameters
    ----------
    n_subjects : int
        The number of pairs.
    delta : float
        The largest acceptable difference.
    sd, bias : float
        The true SD and mean of the differences.
    multiplier : float
        The SDs from the bias to each limit.
    alpha : float
        One minus the level of each limit's two-sided interval, as in ``conf_int``.
    inference : {"exact", "approximate"}
        The intervals that the analysis will use.

    Returns
    -------
    float

    Examples
    --------
    >>> import agreemod as am
    >>> round(am.power.limits_power(100, delta=10, sd=3.5, bias=1), 1)
    0.9
    """
    n, delta = check_subjects(n_subjects), check_margin(delta)
    sd, bias = check_between("sd", sd, 0, np.inf), check_between("bias", bias, -np.inf, np.inf)
    m, tail = check_between("multiplier", multiplier, 0, np.inf), check_between("alpha", alpha) / 2
    factor = _limit_factors(n, m, tail, inference)[1]
    # Success is |mean| + factor * SD < delta: integrate over the SD, up to where no room is left.
    factor *= np.sqrt(n / (n - 1))
    sds, mass = sd_quadrature(n, delta / sd / factor)
    room, shift = np.sqrt(n) * (delta / sd - factor * sds), np.sqrt(n) * abs(bias) / sd
    return float(np.clip(mass @ (special.ndtr(room - shift) - special.ndtr(-room - shift)), 0, 1))


def limits_sample_size(
    delta: float,
    sd: float,
    *,
    bias: float = 0.0,
    power: float = 0.8,
    multiplier: float = 1.96,
    alpha: float = 0.05,
    inference: str = "exact",
) -> int:
    """Find the fewest pairs for which `limits_power` reaches `power`.

    Parameters
    ----------
    delta, sd, bias : float
        The largest acceptable difference, and the true SD and mean of the differences.
    power : float
        The target power.
    multiplier, alpha, inference
        As for `limits_power`.

    Returns
    -------
    int

    Examples
    --------
    >>> import agreemod as am
    >>> 50 < am.power.limits_sample_size(delta=10, sd=3.5, bias=1) < 100
    True
    """

    def chance(n: int) -> float:
        return limits_power(
            n, delta, sd, bias=bias, multiplier=multiplier, alpha=alpha, inference=inference
        )

    # This checks the other arguments before they are used here.
    chance(FEWEST_SUBJECTS)
    power, outer = check_between("power", power, alpha / 2, 1), abs(bias) + multiplier * sd
    if delta <= outer:
        raise DataError(
            f"delta ({delta:g}) must exceed the true outer limit of agreement, |bias| + "
            f"{multiplier:g} sd = {outer:g}, or no sample size is enough."
        )
    return fewest_subjects(lambda n: chance(n) >= power, "delta is too close to the outer limit")


def limits_width(
    n_subjects: int,
    sd: float,
    *,
    assurance: float = 0.8,
    multiplier: float = 1.96,
    alpha: float = 0.05,
    inference: str = "exact",
) -> float:
    """Give how wide the confidence interval of each limit of agreement will be at most.

    It is exact for single pairs with normal differences.

    Parameters
    ----------
    n_subjects : int
        The number of pairs.
    sd : float
        The true SD of the differences.
    assurance : float
        The chance that the study's intervals are no wider than the result.
    multiplier, alpha, inference
        As for `limits_power`.

    Returns
    -------
    float
        An interval's upper end minus its lower, in the readings' units.

    Examples
    --------
    >>> import agreemod as am
    >>> round(am.power.limits_width(100, sd=10), 1)
    7.2
    """
    n, sd = check_subjects(n_subjects), check_between("sd", sd, 0, np.inf)
    assurance, alpha = check_assurance(assurance, alpha)
    factors = _limit_factors(
        n, check_between("multiplier", multiplier, 0, np.inf), alpha / 2, inference
    )
    return float(np.ptp(factors) * sd * np.sqrt(special.chdtri(n - 1, 1 - assurance) / (n - 1)))


def limits_width_sample_size(
    sd: float,
    width: float,
    *,
    assurance: float = 0.8,
    multiplier: float = 1.96,
    alpha: float = 0.05,
    inference: str = "exact",
) -> int:
    """Find the fewest pairs for which `limits_width` is at most `width`.

    Parameters
    ----------
    sd : float
        The true SD of the differences.
    width : float
        The width of each limit's confidence interval, not the distance between the two limits.
    assurance, multiplier, alpha, inference
        As for `limits_width`.

    Returns
    -------
    int

    Examples
    --------
    >>> import agreemod as am
    >>> 190 < am.power.limits_width_sample_size(sd=10, width=5) < 210
    True
    """

    def width_at(n: int) -> float:
        return limits_width(
            n, sd, assurance=assurance, multiplier=multiplier, alpha=alpha, inference=inference
        )

    return fewest_for_width(width_at, check_between("width", width, 0, np.inf))


def _probits(p0: float, p1: float) -> tuple[float, float]:
    return float(special.ndtri(check_share(p0, "p0"))), float(special.ndtri(check_share(p1, "p1")))


def _approximate_size(z0: float, z1: float, z_alpha: float, z_power: float) -> float:
    """Return the sample size of Choudhary and Nagaraja (2007, section 3.2), not rounded."""
    return ((z_alpha + z_power) ** 2 + (z_power * z0 + z_alpha * z1) ** 2 / 2) / (z1 - z0) ** 2


def tdi_power(
    n_subjects: int, p0: float, p1: float, *, alpha: float = 0.05, exact: bool = True
) -> float:
    """Give the power of ``res.test(p0, delta)`` for single pairs, when the true CP is `p1`.

    The power does not depend on the margin. It depends a little on how the disagreement splits
    into bias and scatter, and the least over all splits is returned.

    Parameters
    ----------
    n_subjects : int
        The number of pairs.
    p0 : float
        The share of differences within the margin that the study must show to be exceeded.
    p1 : float
        The true share.
    alpha : float
        The one-sided level.
    exact : bool
        Whether to integrate the exact test's power, or to invert the closed-form sample size
        of Choudhary and Nagaraja (2007), which is slightly optimistic.

    Returns
    -------
    float

    Examples
    --------
    >>> import agreemod as am
    >>> round(am.power.tdi_power(55, p0=0.8, p1=0.9), 2)
    0.81
    """
    n = check_count("n_subjects", n_subjects, FEWEST_SUBJECTS)
    (z0, z1), alpha = _probits(p0, p1), check_level(alpha)
    check_choice("exact", exact, (True, False))
    if exact:
        return extreme_rejection(n, critical_point(n, z0, alpha, True), z1, -1)
    # The closed form is a quadratic in u, the sum of the level's and the power's deviates.
    z_alpha, gap = -special.ndtri(alpha), z1 - z0
    a, b, c = 1 + z0**2 / 2, z0 * z_alpha / 2, z_alpha**2 / 2 - n
    if c >= 0:
        raise DataError(f"{n} subjects are too few for the approximation: use exact=True.")
    u = gap * (np.sqrt(b**2 - a * c) - b) / a
    return float(special.ndtr(u - z_alpha))


def tdi_sample_size(
    p0: float, p1: float, *, power: float = 0.8, alpha: float = 0.05, exact: bool = True
) -> int:
    """Find the fewest pairs for which `tdi_power` reaches `power`.

    Parameters
    ----------
    p0, p1 : float
        The share of differences within the margin to be shown, and the larger true share.
    power : float
        The target power.
    alpha, exact
        As for `tdi_power`.

    Returns
    -------
    int

    Examples
    --------
    >>> import agreemod as am
    >>> am.power.tdi_sample_size(0.8, 0.95), am.power.tdi_sample_size(0.8, 0.95, exact=False)
    (21, 19)
    """
    (z0, z1), alpha = _probits(p0, p1), check_level(alpha)
    power = check_between("power", power, alpha, 1)
    check_choice("exact", exact, (True, False))
    if z1 <= z0:
        raise DataError(
            f"p1 ({show(p1)}) must exceed p0 ({show(p0)}), or no sample size is enough."
        )
    guess = _approximate_size(z0, z1, -special.ndtri(alpha), special.ndtri(power))
    if not exact:
        return max(math.ceil(guess), FEWEST_SUBJECTS)
    return fewest_subjects(
        lambda n: tdi_power(n, p0, p1, alpha=alpha) >= power, "p1 is too close to p0"
    )
