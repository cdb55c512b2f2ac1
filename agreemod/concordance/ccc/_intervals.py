"""The interval methods of a CCC fit: for its indices, and for figures in the readings' units."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special
from typing_extensions import override

from agreemod.concordance.ccc._indices import ReadingCovariance
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._delta import Components, delta_method, normal_limits
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import (
    BCa,
    Bootstrap,
    Delta,
    Interval,
    IntervalMethod,
    LogDelta,
    ParametricBootstrap,
    Pivots,
    Wald,
)
from agreemod.inference._parameters import IDENTITY, LOG, LOGIT, Parameter, Scale
from agreemod.inference._pivots import fleiss_shrout_limits, mover, mover_agreement_limits
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import Robust
from agreemod.inference._sources import Source
from agreemod.mixed.linear._components import MixedComponents
from agreemod.mixed.linear._fit import LinearFit

_RANDOM_METHODS = Note(
    "random_methods",
    "The F interval treats the methods as a random sample, so it is too wide when they differ. "
    "It applies to the CCC; the other rows have their usual intervals.",
)


class ClosedForms:
    """The limits that a mixed model has beyond the delta method's."""

    def __init__(
        self, source: MixedComponents, readings: ReadingCovariance, n_methods: int
    ) -> None:
        self.source, self.readings, self._n_methods = source, readings, n_methods

    @cached_property
    def _unit(self) -> dict[str, Array]:
        """Each variance at one and the others at zero, so that a sum of them gives its weights."""
        names, n = self.source.fit.structure.names, len(self.source.strata.df)
        return dict(zip(names, np.eye(len(names), n), strict=True))

    def _unshared(self, parts: Components) -> Any:
        """Return the random variance of a reading that the other methods do not share."""
        return self.readings.interaction(parts) + self.readings.error(parts)

    def _random(self, parts: Components) -> Components:
        return {"random": self.readings.shared(parts) + self._unshared(parts)}

    def _variances(self, tail: float) -> dict[str, tuple[float, float]]:
        """Bound the random variance of a reading, and its parts if they have mean squares."""
        source, readings = self.source, self.readings
        if source.fit.structure.no_pivots:
            point, cov = delta_method(self._random, source.point, source.cov)
            return {"random": normal_limits(point["random"], np.sqrt(cov[0, 0]), tail, LOG)}
        weights = {**readings.reported(self._unit), **self._random(self._unit)}
        weights["var_error"] = readings.error(self._unit)
        return {key: source.strata.limits(row, tail) for key, row in weights.items() if row.any()}

    def limits(self, tail: float) -> dict[str, tuple[float, float]]:
        """Bound the variances and the accuracy, on scales that respect their boundaries."""
        source, limits = self.source, self._variances(tail)
        limits["var_method"] = source.method_limits(tail)
        # Accuracy is 1 / (1 + method / random). Bound that ratio's root from its two parts (MOVER).
        random = self._random(source.point)["random"]
        with np.errstate(divide="ignore", invalid="ignore"):
            root = np.sqrt(np.divide(source.point["var_method"], random))
            by_method = np.sqrt(np.array(limits["var_method"]) / random) - root
            ends = np.maximum(limits.pop("random")[::-1], 0)
            by_random = root * (np.sqrt(random / ends) - 1) if root else np.zeros(2)
            ratio = np.maximum(mover(root, by_method, by_random), 0) ** 2
        limits["accuracy"] = (1 / (1 + ratio[1]), 1 / (1 + ratio[0])) if random else (0.0, 0.0)
        return limits

    def f_limits(self, tail: float) -> tuple[float, float]:
        """Bound the CCC as if the methods were random, with their mean square on k - 1 df."""
        source, strata = self.source, self.source.strata
        rest = (self._unshared(self._unit) - source.noise_gradient) @ strata.mix
        # In an unbalanced design the subjects' mean square leaks a little into the methods' one.
        leak, rest[0] = rest[0] * strata.mean_squares[0], 0
        between = max(source.point["var_method"] + source.noise + leak, 0)
        return fleiss_shrout_limits(
            np.append(strata.mean_squares, between),
            np.append(strata.df, self._n_methods - 1),
            np.append(self.readings.shared(self._unit) @ strata.mix, 0),
            np.append(rest, 1),
            tail,
        )


def mean_square_correlation(data: Measurements, fit: LinearFit) -> float:
    """Estimate how the subjects' and the error's mean squares move together, for single readings.

    They are independent only if the methods have equal variances. Otherwise a subject's mean
    predicts its differences, and pivots drawn independently give too wide an interval.
    """
    complete = (data.counts == 1).all(1)
    df = int(complete.sum()) - 1
    if fit.structure.names != ["var_subject", "var_error"] or data.counts.max() > 1 or df < 3:
        return 0.0
    table: Any = data.cell_sums(data.y - data.design.matrix @ fit.beta)[complete]
    table = table - table.mean(0)
    means = table.mean(1)
    contrasts = table - means[:, None]
    scale = (means @ means) * np.linalg.norm(contrasts.T @ contrasts)
    if not (fit.theta[-1] > 0 and scale > 0):
        return 0.0
    # Subtract what independent columns would show by chance.
    chance = (means @ means) * (contrasts**2).sum() / df
    return float(np.clip((((means @ contrasts) ** 2).sum() - chance) / scale, -0.9, 0.9))


class FisherZ(Delta[Source]):
    """The delta method, with the `closed` forms that some parameters have at a given tail."""

    def __init__(self, closed: Callable[[float], Mapping[str, Any]] | None = None) -> None:
        self._closed = closed

    @override
    def closed_forms(self, estimand: Estimand[Source], tail: float) -> Mapping[str, Any]:
        limits = self._closed(tail) if self._closed else {}
        # Mean squares say nothing of a covariance that has turned out negative.
        return {
            key: limits[key]
            for key, value in zip(estimand.keys, estimand.estimate, strict=True)
            if key in limits and (value > 0 or estimand.parameters[key].low == 0)
        }


class LinZ(FisherZ):
    """Lin's accuracy also reflects unequal variances; he bounds it on the logit scale."""

    @override
    def closed_forms(self, estimand: Estimand[Source], tail: float) -> Mapping[str, Any]:
        row = estimand.position("accuracy")
        accuracy = normal_limits(min(estimand.estimate[row], 1.0), estimand.se[row], tail, LOGIT)
        return {**super().closed_forms(estimand, tail), "accuracy": accuracy}


class _CCCWald(Wald[Source]):
    """Wald's limits for the indices. The variances keep those of the `z` interval."""

    def __init__(self, z: FisherZ) -> None:
        self._z = z

    @override
    def scale(self, parameter: Parameter) -> Scale:
        return parameter.scale if parameter.units == 2 else IDENTITY

    @override
    def closed_forms(self, estimand: Estimand[Source], tail: float) -> Mapping[str, Any]:
        limits = self._z.closed_forms(estimand, tail)
        return {key: ends for key, ends in limits.items() if estimand.parameters[key].component}


class _FleissShrout(IntervalMethod[Source]):
    """Fleiss and Shrout's interval for the CCC."""

    key = "f"
    piles_up = False

    def __init__(self, z: FisherZ, ends: Callable[[float], Any]) -> None:
        self._z, self._ends = z, ends

    @override
    def limits(self, estimand: Estimand[Source], tail: float, options: MonteCarlo) -> Interval:
        limits = self._z.limits(estimand, tail, options).array(estimand.keys)
        limits[estimand.position("ccc")] = self._ends(tail)
        return Interval(limits, "F distribution", [_RANDOM_METHODS])


class _BoundaryPivots(Pivots[Source]):
    """Pivots whose limits keep their distance from an estimate that a boundary has moved.

    Pivots centre on estimates that ignore the bounds at zero, so a limit could land on the
    reported estimate. In such a fit, each stays at least half as far out as that of `usual`.
    """

    def __init__(self, usual: IntervalMethod[Source], on_boundary: bool) -> None:
        self._usual, self._on_boundary = usual, on_boundary

    @override
    def quantiles(self, estimand: Estimand[Source], draws: Array, tail: float) -> Array:
        limits = super().quantiles(estimand, draws, tail)
        if not self._on_boundary:
            return limits
        usual = self._usual.clipped_limits(estimand, tail, MonteCarlo()).array()
        lower, upper = (usual.T + estimand.estimate) / 2
        return np.column_stack([np.fmin(limits[:, 0], lower), np.fmax(limits[:, 1], upper)])


def ccc_methods(
    z: FisherZ,
    *,
    f: Callable[[float], Any] | None = None,
    pivots: bool = True,
    on_boundary: bool = False,
    simulates: bool = True,
) -> list[IntervalMethod[Source]]:
    """List the methods that a fit allows, the published one first."""
    methods: list[IntervalMethod[Source] | None] = [
        z,
        _CCCWald(z),
        None if f is None else _FleissShrout(z, f),
        _BoundaryPivots(z, on_boundary) if pivots else None,
        Robust(z),
        Bootstrap(),
        BCa(),
        ParametricBootstrap() if simulates else None,
    ]
    return [method for method in methods if method is not None]


def _chi_square(value: float, se: float, tail: float, power: int = 2) -> Array:
    """Bound a `value` whose `power` is a scaled chi-square, on Satterthwaite's df."""
    if not (value > 0 and se > 0):
        return np.array(normal_limits(value, se, tail))
    df = max(2 * (value / (power * se)) ** 2, 0.5)
    return value * (df / special.chdtri(df, np.array([tail, 1 - tail]))) ** (1 / power)


class SatterthwaiteChiSquare(Delta[Source]):
    """Limits for multiples of SDs."""

    key = "mover"
    name = "chi-square, with Satterthwaite's degrees of freedom"

    @override
    def closed_forms(self, estimand: Estimand[Source], tail: float) -> Mapping[str, Any]:
        parts = zip(estimand.keys, estimand.estimate, estimand.se, strict=True)
        return {key: _chi_square(value, se, tail) for key, value, se in parts}


class SatterthwaiteMover(SatterthwaiteChiSquare):
    """Limits of agreement from a t interval for the bias and a chi-square one for the SD.

    This is Zou's (2013) method of variance estimates recovery. `df` is that of the bias.
    """

    name = "MOVER, with Satterthwaite's degrees of freedom"

    def __init__(self, multiplier: float, df: float) -> None:
        self._multiplier, self._df = multiplier, df

    @override
    def closed_forms(self, estimand: Estimand[Source], tail: float) -> Mapping[str, Any]:
        (bias, sd, _, _, msd), se = estimand.estimate, estimand.se
        bias_limits = np.array(normal_limits(bias, se[0], tail, df=self._df))
        sd_limits = _chi_square(sd, se[1], tail)
        lower, upper = mover_agreement_limits(bias, sd, bias_limits, sd_limits, self._multiplier)
        half_width = bias_limits[1] - bias
        abs_bias_limits = np.array([max(abs(bias) - half_width, 0), abs(bias) + half_width])
        return {
            "bias": bias_limits,
            "sd": sd_limits,
            "lower_limit": lower,
            "upper_limit": upper,
            "msd": mover(msd, abs_bias_limits**2 - bias**2, sd_limits**2 - sd**2),
        }


class _SkewedLogDelta(Delta[Source]):
    """The delta method on the log scale, with the further of two quantiles on each side.

    Student's, on `df` degrees of freedom, suits a TDI that is mostly bias. One that is mostly
    spread is skewed as an SD is, and takes the chi-square's, on Satterthwaite's degrees of freedom.
    An index that can be negative has Student's alone.
    """

    name = "delta method on the log scale"

    def __init__(self, df: float) -> None:
        self._df = df

    def _limits(self, parameter: Parameter, value: float, se: float, tail: float) -> Any:
        if parameter.scale != LOG or not value > 0:
            return normal_limits(value, se, tail, parameter.scale, self._df)
        log_se = se / value
        by_t = np.exp(min(-special.stdtrit(self._df, tail) * log_se, 500))
        df = max(0.5 / max(log_se, 1e-6) ** 2, 0.5)
        down, up = np.sqrt(df / special.chdtri(df, [tail, 1 - tail]))
        return value * min(1 / by_t, down), value * max(by_t, up)

    @override
    def closed_forms(self, estimand: Estimand[Source], tail: float) -> Mapping[str, Any]:
        rows = zip(estimand.index.parameters, estimand.estimate, estimand.se, strict=True)
        return {p.key: self._limits(p, value, se, tail) for p, value, se in rows}


def _offered(
    first: Sequence[IntervalMethod[Source]], refusals: Mapping[str, str]
) -> list[IntervalMethod[Source]]:
    """Add the robust method and the bootstraps to the `first` methods, and drop those refused."""
    usual = [method for method in first if method.key not in refusals]
    resampling: list[IntervalMethod[Source]] = [Bootstrap(), BCa(), ParametricBootstrap()]
    return [*usual, Robust(usual[0]), *(m for m in resampling if m.key not in refusals)]


def spread_methods(
    default: SatterthwaiteChiSquare, refusals: Mapping[str, str]
) -> list[IntervalMethod[Source]]:
    """List the interval methods for SDs and for limits of agreement, the `default` first."""
    return _offered([default, LogDelta(), Wald(), Pivots()], refusals)


def deviation_methods(df: float, refusals: Mapping[str, str]) -> list[IntervalMethod[Source]]:
    """List the interval methods for a TDI and a CP: pivots first, where the fit has them."""
    return _offered([Pivots(), _SkewedLogDelta(df), Wald()], refusals)
