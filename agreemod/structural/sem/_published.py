"""The intervals as Carrasco and Jover printed them, which are too narrow."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.structural.sem._moments import Moments

NOTE = Note(
    "liberal_interval",
    "The published intervals leave out part of the sampling variance, so their tests are too "
    "liberal: a nominal 5% can be 15% or more.",
    "Use them only to reproduce the articles.",
    caution=True,
)


def _variances(m: Moments, params: Mapping[str, float], scattered: bool) -> tuple[float, float]:
    """Return the articles' variances of the mean difference and of the slope."""
    error_ref = m.share_ref * params["var_within_ref"]
    slope, between = params["slope"], params["var_between_ref"]
    theta = m.share_test * params["var_within_test"] + slope**2 * error_ref
    # The first article subtracts this term, and the second adds it.
    last = (slope * error_ref / between) ** 2 * (1 if scattered else -1)
    psi = theta / between * (1 + error_ref / between) + last
    return theta / m.n_effective, psi / m.n_effective


def bias_limits(
    m: Moments, params: Mapping[str, float], scattered: bool, levels: Array, tail: float
) -> Array:
    """Return the limits of the bias at each level, as (levels, 2)."""
    var_mean, var_slope = _variances(m, params, scattered)
    distance = levels[:, None] - m.mean_ref
    se = np.sqrt(var_mean + distance**2 * var_slope)
    centre = params["mean_diff"] + (params["slope"] - 1) * distance
    return centre + se * special.stdtrit(m.df - 1, [tail, 1 - tail])


def _ratio_limits(slope: float, half: float, corr: float, reach: Array) -> list[float]:
    """Find each c at which Howe's bound of slope - c corr is zero.

    The worked example pairs the slope's lower limit with the correlation's lower one, and so
    does this, though the difference is smallest at the correlation's upper limit.
    """
    lead, last = corr**2 - reach**2, slope**2 - half**2
    root = np.sqrt(np.maximum((slope * corr) ** 2 - lead * last, 0))
    return [
        last / (slope * corr + root[0]) if last > 0 else 0.0,
        (slope * corr + root[1]) / lead[1] if lead[1] > 0 else np.inf,
    ]


def limits(m: Moments, params: Mapping[str, float], scattered: bool, tail: float) -> dict:
    """Return the limits that the articles give, other than the exact ones."""
    levels = np.array([tail, 1 - tail])
    intercept, mean_diff = bias_limits(m, params, scattered, np.array([0, m.mean_ref]), tail)
    se = np.sqrt(_variances(m, params, scattered)[1])
    steps = se * special.stdtrit(m.df if scattered else m.df - 1, 1 - tail) * np.array([-1, 1])
    found = {"intercept": intercept, "slope": params["slope"] + steps, "mean_diff": mean_diff}
    if scattered:
        corr, f = params["corr"], special.fdtri(m.df - 1, m.df - 1, levels[::-1])
        found["corr"] = ((1 + f) * corr + (1 - f)) / ((1 + f) + (1 - f) * corr)
        reach = (found["corr"] - corr)[:: 1 if corr > 0 else -1]
        found["sd_ratio"] = _ratio_limits(abs(params["slope"]), steps[1], abs(corr), reach)
    return found
