"""Intervals for an SD from a mixed model, and for the limits of agreement that it gives."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from agreemod.data._types import Array
from agreemod.inference._delta import normal_limits
from agreemod.inference._drawn import BCa, Bootstrap, ParametricBootstrap, Pivots
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import Delta, IntervalMethod
from agreemod.inference._robust import Robust
from agreemod.inference._sources import Source


def _chi_square(value: float, se: float, tail: float, power: int = 2) -> Array:
    """Bound a `value` whose `power` is a scaled chi-square, on Satterthwaite's df."""
    if not (value > 0 and se > 0):
        return np.array(normal_limits(value, se, tail))
    df = max(2 * (value / (power * se)) ** 2, 0.5)
    return value * (df / special.chdtri(df, np.array([tail, 1 - tail]))) ** (1 / power)


class LogScale(Delta[Source]):
    """The delta method, with SDs on the log scale."""

    name = "delta method"


class ChiSquare(Delta[Source]):
    """Limits for multiples of SDs."""

    key = "mover"
    name = "chi-square, with Satterthwaite's degrees of freedom"

    def known(self, estimand: Estimand[Source], tail: float) -> Mapping[str, Any]:
        parts = zip(estimand.keys, estimand.estimate, estimand.se, strict=True)
        return {key: _chi_square(value, se, tail) for key, value, se in parts}


class Mover(ChiSquare):
    """Limits of agreement from a t interval for the bias and a chi-square one for the SD.

    This is Zou's (2013) method of variance estimates recovery. `df` is that of the bias.
    """

    name = "MOVER, with Satterthwaite's degrees of freedom"

    def __init__(self, multiplier: float, df: float) -> None:
        self._multiplier, self._df = multiplier, df

    def known(self, estimand: Estimand[Source], tail: float) -> Mapping[str, Any]:
        (bias, sd, lower, upper, msd), se = estimand.estimate, estimand.se
        ends = np.array(normal_limits(bias, se[0], tail, df=self._df))
        spread = _chi_square(sd, se[1], tail)
        by_bias, by_sd = ends - bias, self._multiplier * (spread - sd)
        by_square = (
            np.array([max(abs(bias) - by_bias[1], 0), abs(bias) + by_bias[1]]) ** 2 - bias**2
        )
        return {
            "bias": ends,
            "sd": spread,
            "lower_limit": lower + np.hypot(by_bias, by_sd[::-1]) * [-1, 1],
            "upper_limit": upper + np.hypot(by_bias, by_sd) * [-1, 1],
            "msd": msd + np.hypot(by_square, spread**2 - sd**2) * [-1, 1],
        }


def spread_methods(
    pivots: bool, first: ChiSquare | None = None, simulates: bool = True
) -> list[IntervalMethod[Source]]:
    """List the interval methods for figures in the readings' units, the default first."""
    first = first or ChiSquare()
    methods: list[IntervalMethod[Source] | None] = [
        first,
        LogScale(),
        Pivots() if pivots else None,
        Robust(first),
        Bootstrap(),
        BCa(),
        ParametricBootstrap() if simulates else None,
    ]
    return [method for method in methods if method is not None]
