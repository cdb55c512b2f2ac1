"""The confidence intervals of the bias, the SD and the limits of agreement."""

from typing import Any

import numpy as np
from scipy import special
from typing_extensions import override

from agreemod.data._types import Array
from agreemod.deviation._comparison import LargeSampleMethod
from agreemod.deviation.limits._source import (
    NO_PIVOTS,
    NO_SIMULATION,
    LimitsSource,
    LinearCombinations,
)
from agreemod.inference._estimand import Estimand
from agreemod.inference._exact_deviation import critical_point
from agreemod.inference._intervals import (
    BCa,
    Bootstrap,
    Interval,
    IntervalMethod,
    ParametricBootstrap,
    Pivots,
)
from agreemod.inference._pivots import mover_agreement_limits
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import Robust


def exact_factors(n: int, multiplier: float, tail: float) -> Array:
    """Return the two k for which ``mean + k * sd`` bounds ``mu + multiplier * sigma``."""
    ends = [
        -critical_point(n, -multiplier, tail, False),
        critical_point(n, multiplier, tail, False),
    ]
    return np.array(ends) * np.sqrt((n - 1) / n)


def _t_limits(lines: LimitsSource, rows: Array, tail: float, floored: bool = False) -> Array:
    """Return estimate ± t · SE for combinations of the coefficients.

    A jackknife's SE is often too small by chance; `floored` keeps it to the model's at least.
    """
    least = (rows @ lines.floor * rows).sum(-1) if floored else 0.0
    se = np.sqrt(np.maximum((rows @ lines.cov * rows).sum(-1), least).clip(0))
    half = -special.stdtrit(lines.df, tail) * se
    return (rows @ lines.coef)[..., None] + half[..., None] * [-1, 1]


def _sd_limits(lines: LimitsSource, sd: Array, t_limits: Array, tail: float) -> Array:
    """Return the confidence limits of the SD at each magnitude."""
    if not lines.trend:
        return np.tile(lines.anova.sd_limits(tail), (len(sd), 1))
    # An SD is nearer normal on the log scale, but that limit would explode where the line nears
    # zero, so there it grows linearly. The last factor allows for residuals being smaller than
    # the errors.
    with np.errstate(all="ignore"):
        ratio = (t_limits - sd) / sd
        limits = sd * np.where(ratio < 1, np.exp(ratio), np.e - 1 + ratio)
    return np.where(sd > 0, limits, np.maximum(t_limits, 0)) * np.sqrt(lines.n_units / lines.df)


class ApproximateLimits(IntervalMethod[LimitsSource]):
    """Each limit ± t · SE; the bias has the t interval, and the SD the chi-square's."""

    key = "approximate"
    name, trend_name = "Bland and Altman's approximation", "t with jackknife standard errors"
    floored = False

    @override
    def suits(self, estimand: Estimand[LimitsSource]) -> bool:
        return isinstance(estimand.index.function, LinearCombinations)

    def replace_limit_intervals(
        self, lines: LimitsSource, values: Array, limits: Array, tail: float
    ) -> None:
        """Overwrite the t intervals of the two limits, in `limits` of (magnitudes, `KEYS`, 2)."""

    @override
    def limits(
        self, estimand: Estimand[LimitsSource], tail: float, options: MonteCarlo
    ) -> Interval:
        lines, combinations = estimand.source, estimand.index.function
        assert isinstance(combinations, LinearCombinations)
        rows, coefficient_rows = np.split(combinations.rows, [4 * combinations.n_magnitudes])
        rows = rows.reshape(-1, 4, 4)
        limits, values = _t_limits(lines, rows, tail, self.floored), (rows @ lines.coef)[..., None]
        limits[:, 1] = _sd_limits(lines, values[:, 1], limits[:, 1], tail)
        self.replace_limit_intervals(lines, values, limits, tail)
        limits = np.vstack([limits.reshape(-1, 2), _t_limits(lines, coefficient_rows, tail)])
        return Interval(
            combinations.reported(limits.T).T, self.trend_name if lines.trend else self.name
        )


class MoverLimits(ApproximateLimits):
    """Zou (2013): recover each limit's variance from the intervals of the bias and the SD."""

    key = "mover"
    name, trend_name = "MOVER", "MOVER with jackknife standard errors"
    floored = True

    @override
    def replace_limit_intervals(
        self, lines: LimitsSource, values: Array, limits: Array, tail: float
    ) -> None:
        limits[:, 2], limits[:, 3] = mover_agreement_limits(
            values[:, 0, 0], values[:, 1, 0], limits[:, 0], limits[:, 1], lines.multiplier
        )


class ExactLimits(ApproximateLimits):
    """The noncentral t, for single pairs."""

    key = "exact"
    name = "exact (noncentral t)"

    @override
    def replace_limit_intervals(
        self, lines: LimitsSource, values: Array, limits: Array, tail: float
    ) -> None:
        distances = values[:, 1] * exact_factors(lines.n_units, lines.multiplier, tail)
        limits[:, 2], limits[:, 3] = values[:, 0] - distances[:, ::-1], values[:, 0] + distances


def limits_methods(lines: LimitsSource) -> tuple[list[IntervalMethod[Any]], dict[str, str]]:
    """Return the interval methods that suit the design, the default first, and why others don't."""
    methods: list[IntervalMethod[Any]] = [MoverLimits(), ApproximateLimits()]
    refusals = {"nonparametric": 'needs limits that are quantiles too: use fit("nonparametric")'}
    if lines.trend or lines.anova.is_replicated:
        refusals["exact"] = "is for single pairs without a trend"
    else:
        methods.insert(0, ExactLimits())
    methods += [Robust(methods[0]), LargeSampleMethod(Bootstrap()), LargeSampleMethod(BCa())]
    if lines.can_simulate:
        methods.append(LargeSampleMethod(ParametricBootstrap()))
    else:
        refusals["parametric-bootstrap"] = NO_SIMULATION
    if lines.trend:
        refusals["gci"] = NO_PIVOTS
    else:
        methods.append(Pivots())
    return methods, refusals
