"""What an interval method is, and the general ones: the delta method, pivots and bootstraps."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import optimize, special
from typing_extensions import override

from agreemod.data._errors import (
    DataError,
    ResamplingWarning,
    check_between,
    check_choice,
    listing,
    show,
)
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference import _resampling as resampling
from agreemod.inference._delta import Components, normal_limits, stack
from agreemod.inference._estimand import Estimand
from agreemod.inference._outcomes import HypothesisTest, OneSided
from agreemod.inference._parameters import IDENTITY, Parameter, Scale
from agreemod.inference._pivots import N_PIVOTS
from agreemod.inference._resampling import N_REFITS, MonteCarlo
from agreemod.inference._sources import Source
from agreemod.report._format import series

S = TypeVar("S", bound=Source, contravariant=True)
_Method = TypeVar("_Method", bound="IntervalMethod[Any]")

# The largest normal deviate whose tail can still be told from 1 in floating point.
FARTHEST = 8.0
_SIDES = {"greater": "larger", "less": "smaller"}
_RELATIONS = {"larger": "<=", "smaller": ">=", "two-sided": "="}

# Where a result has no method of the name that the user wrote, it takes the first of these that
# it has. A method's own key always comes first, so "z" and "wald" differ where both are offered.
ALIASES: Mapping[str, tuple[str, ...]] = {
    "wald": ("delta", "approximate", "z"),
    "delta": ("wald", "approximate", "z"),
    "z": ("wald", "delta", "approximate"),
}

FEW_DRAWS = Note(
    "few_resamples",
    "There are too few resamples for this confidence level.",
    "Raise n_resamples.",
    True,
)


class InferenceError(DataError):
    """The choice of ``inference`` is not one that the result offers."""


def sidedness(alternative: str) -> str:
    """Return "two-sided", "larger" or "smaller", accepting SciPy's spellings too."""
    check_choice("alternative", alternative, ("two-sided", "larger", "smaller", *_SIDES))
    return _SIDES.get(alternative, alternative)


def check_null(value: Any, low: float = 0.0, high: float = 1.0, name: str = "value") -> float:
    """Return a value under the null hypothesis: inside its range, or zero if that holds it."""
    if isinstance(value, Real) and not isinstance(value, bool) and value == 0 >= low:
        return 0.0
    return check_between(name, value, low, high)


def null_in_words(name: str, side: str, value: float) -> str:
    """Write the null hypothesis whose alternative is `side`."""
    return f"{name} {_RELATIONS[side]} {value:g}"


def sided_pvalue(larger: float, smaller: float, side: str) -> float:
    """Choose between, or combine, the p-values of the two one-sided alternatives."""
    both = min(2 * min(larger, smaller), 1.0)
    return float({"larger": larger, "smaller": smaller}.get(side, both))


def normal_pvalue(statistic: float, side: str) -> float:
    """Return the p-value of a standard normal deviate."""
    return sided_pvalue(special.ndtr(-statistic), special.ndtr(statistic), side)


@dataclass(frozen=True)
class Interval:
    """Limits by key (or as rows in the estimand's order), the method in words, and notes."""

    limits: Mapping[str, Any] | Array
    name: str
    notes: Sequence[Note] = ()

    def array(self, keys: Sequence[str] = ()) -> Array:
        """Return the limits as (keys, 2)."""
        if isinstance(self.limits, Mapping):
            return np.array([self.limits[key] for key in keys], dtype=float)
        return self.limits


class IntervalMethod(Generic[S]):
    """One choice of ``inference``. A subclass names itself and writes `limits`.

    Callers use `interval` and `test`, which hold every method to the same rules. `bound` and
    `pvalue` are their one-sided forms for a single index. Both follow from `limits`, so a method
    overrides them only if it has something exact or faster.

    Attributes
    ----------
    key : str
        The value of ``inference`` that asks for it.
    coincides_with : tuple of str
        The keys of other methods that would give the same interval here, and so select this one.
        Mere differences of spelling are in `ALIASES`.
    robust : bool
        Whether it is the robust method, whose standard errors are the jackknife's.
    piles_up : bool
        Whether its limits can collapse onto an estimate that is at the end of its range.
    """

    key: str
    coincides_with: tuple[str, ...] = ()
    robust = False
    piles_up = True

    def limits(self, estimand: Estimand[S], tail: float, options: MonteCarlo) -> Interval:
        """Return limits for every parameter, each leaving `tail` outside."""
        raise NotImplementedError

    def suits(self, estimand: Estimand[S]) -> bool:
        """Tell whether the method applies to an estimand. A general method suits every one."""
        return True

    def check_suits(self, estimand: Estimand[S]) -> None:
        """Refuse an estimand that the method does not suit."""
        if not self.suits(estimand):
            labels = series([parameter.label for parameter in estimand.index.parameters])
            raise InferenceError(f"inference={show(self.key)} does not apply to: {labels}.")

    def n_draws(self, options: MonteCarlo) -> int | None:
        """Return the number of draws behind the limits, which bounds the smallest p-value."""
        return None

    def clipped_limits(self, estimand: Estimand[S], tail: float, options: MonteCarlo) -> Interval:
        """Return `limits` as an array, within each range and around each estimate."""
        interval = self.limits(estimand, tail, options)
        estimate, (low, high) = estimand.estimate, estimand.ranges.T
        lower, upper = np.clip(interval.array(estimand.keys).T, low, high)
        # Draws and closed forms ignore the bounds and the bias that the estimates have.
        lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)
        notes = list(interval.notes)
        if self.piles_up and ((estimate == low) | (estimate == high)).any():
            # Draws pile up on a boundary, which would claim a certainty that the data lack.
            half_width = np.nan_to_num(-special.ndtri(tail) * estimand.se, posinf=0)
            collapsed = (
                (lower == upper) & (half_width > 0) & ((estimate == low) | (estimate == high))
            )
            upper = np.where(estimate == low, np.clip(estimate + half_width, upper, high), upper)
            lower = np.where(estimate == high, np.clip(estimate - half_width, low, lower), lower)
            parameters = zip(estimand.index.parameters, collapsed, strict=True)
            if labels := [
                p.label for p, is_collapsed in parameters if is_collapsed and not p.component
            ]:
                notes.append(
                    Note(
                        "boundary_limit",
                        f"{series(labels)}: the estimate is at the end of its range, so the "
                        "other limit comes from its standard error.",
                    )
                )
        return Interval(np.column_stack([lower, upper]), interval.name, notes)

    def interval(
        self, estimand: Estimand[S], alpha: float, alternative: str, options: MonteCarlo
    ) -> Interval:
        """Check the user's level and side, and return the interval as an array."""
        alpha, side = check_between("alpha", alpha), sidedness(alternative)
        self.check_suits(estimand)
        if side != "two-sided" and alpha >= 0.5:
            raise DataError(f"A one-sided alpha must be below 0.5, not {alpha}; 95% is 0.05.")
        interval = self.clipped_limits(
            estimand, alpha / 2 if side == "two-sided" else alpha, options
        )
        limits = interval.array()
        if side != "two-sided":
            open_end = 1 if side == "larger" else 0
            limits[:, open_end] = estimand.ranges[:, open_end]
        limits[np.isnan(estimand.estimate)] = np.nan
        return interval

    def deviate(self, estimand: Estimand[S], key: str, value: float, options: MonteCarlo) -> float:
        """Find the normal deviate at whose level a confidence limit equals `value`."""
        row, draws = estimand.position(key), self.n_draws(options)
        farthest = FARTHEST if draws is None else -special.ndtri(1 / (draws + 1))
        estimate, slack = estimand.estimate[row], 1e-14 * max(abs(value), estimand.se[row])
        if value == estimate:
            return 0.0
        sign, end = (1, 0) if value < estimate else (-1, 1)

        def excess(deviate: float) -> float:
            limit = self.clipped_limits(estimand, special.ndtr(-deviate), options).array()[row, end]
            # A limit can rest on the value (a CCC of 0) over a range of levels; take its start.
            return float(np.clip(sign * (limit - value) - np.nan_to_num(slack), -1e300, 1e300))

        with warnings.catch_warnings():
            # Failed resamples have been reported once already.
            warnings.simplefilter("ignore", ResamplingWarning)
            if excess(farthest) > 0:
                return sign * farthest
            if excess(1e-9) <= 0:
                return 0.0
            return sign * optimize.brentq(excess, 1e-9, farthest, xtol=1e-9)

    def test(
        self,
        estimand: Estimand[S],
        key: str,
        value: float,
        side: str,
        alpha: float,
        options: MonteCarlo,
    ) -> HypothesisTest:
        """Test a parameter against `value`, so that test and interval agree."""
        options = options.seeded()
        interval = self.clipped_limits(estimand, 0.025, options)
        statistic = float(self.deviate(estimand, key, value, options))
        null = null_in_words(estimand.parameters[key].label, side, value)
        pvalue = normal_pvalue(statistic, side)
        return HypothesisTest(
            statistic, pvalue, alpha, null, interval.name, notes=tuple(interval.notes)
        )

    def estimate(self, estimand: Estimand[S]) -> float:
        """Return the estimate that goes with `bound`. A method that counts has its own."""
        return float(estimand.estimate[0])

    def bound(self, estimand: Estimand[S], tail: float, side: str, options: MonteCarlo) -> OneSided:
        """Bound the first parameter: from below if `side` is "larger", and else from above."""

        def limit(target: Estimand[S], side: str) -> OneSided:
            interval = self.limits(target, tail, options)
            lower, upper = interval.array(target.keys)[0]
            return OneSided(lower if side == "larger" else upper, interval.name, interval.notes)

        return estimand.bound_from(limit, side)

    def pvalue(
        self, estimand: Estimand[S], value: float, side: str, options: MonteCarlo
    ) -> OneSided:
        """Return the tail at which `bound` equals `value`, or a half if no bound excludes it."""
        target, value, side = estimand.equivalent_test(value, side)
        options = options.seeded()
        interval = self.limits(target, 0.05, options)
        pvalue = normal_pvalue(self.deviate(target, target.keys[0], value, options), side)
        return OneSided(min(pvalue, 0.5), interval.name, interval.notes)


def choose_method(
    methods: Sequence[_Method], inference: object, refusals: Mapping[str, str] = {}
) -> _Method:
    """Find the method that the user named. `refusals` says why some others are not offered."""
    if isinstance(inference, str):
        aliases = () if inference in refusals else ALIASES.get(inference, ())
        for key in (inference, *aliases):
            for method in methods:
                if key == method.key or key in method.coincides_with:
                    return method
    choices = listing([method.key for method in methods], 20, "or")
    if isinstance(inference, str) and inference in refusals:
        raise InferenceError(
            f"inference={show(inference)} {refusals[inference]}. Choose from {choices}."
        )
    raise InferenceError(f"inference must be {choices}, not {show(inference)}.")


class Delta(IntervalMethod[S]):
    """The delta method, symmetric on each parameter's own scale.

    A subclass can give closed forms for some parameters, in `closed_forms`.
    """

    key = "z"
    name = "Fisher's z"
    piles_up = False

    def scale(self, parameter: Parameter) -> Scale:
        """Return the scale for one parameter."""
        return parameter.scale

    def closed_forms(self, estimand: Estimand[S], tail: float) -> Mapping[str, Any]:
        """Return the limits of the parameters that have something better."""
        return {}

    @override
    def limits(self, estimand: Estimand[S], tail: float, options: MonteCarlo) -> Interval:
        limits = dict(self.closed_forms(estimand, tail))
        parts = zip(estimand.index.parameters, estimand.estimate, estimand.se, strict=True)
        for parameter, value, se in parts:
            if parameter.key not in limits:
                limits[parameter.key] = normal_limits(value, se, tail, self.scale(parameter))
        return Interval(limits, self.name)

    @override
    def deviate(self, estimand: Estimand[S], key: str, value: float, options: MonteCarlo) -> float:
        if key in self.closed_forms(estimand, 0.025):
            return super().deviate(estimand, key, value, options)
        row = estimand.position(key)
        estimate, se = estimand.estimate[row], estimand.se[row]
        if estimate == value:
            return 0.0
        scale = self.scale(estimand.parameters[key]).near(estimate, se)
        with np.errstate(divide="ignore"):
            gap = scale.forward(estimate) - scale.forward(np.float64(value))
            return float(gap / (se * scale.slope(estimate)))


class LogDelta(Delta[S]):
    """The delta method for figures in the readings' units, whose SDs are on the log scale."""

    name = "delta method"


class Wald(Delta[S]):
    """The estimate plus or minus its standard errors. Variances keep their own scale."""

    key = "wald"
    name = "Wald"

    @override
    def scale(self, parameter: Parameter) -> Scale:
        return parameter.scale if parameter.component else IDENTITY


class Drawn(IntervalMethod[S]):
    """Quantiles of an index over draws of its components.

    Attributes
    ----------
    default_size : int
        The number of draws, unless the user gives ``n_resamples``.
    refits : bool
        Whether each draw is a refit, which can fail.
    """

    default_size: int
    refits = True

    def components(self, source: S, options: MonteCarlo) -> Components:
        """Draw the components."""
        raise NotImplementedError

    def words(self, estimand: Estimand[S], size: int) -> str:
        """Name the method."""
        raise NotImplementedError

    def draws(self, estimand: Estimand[S], options: MonteCarlo) -> tuple[Array, list[Note]]:
        """Return the draws of the parameters that succeeded, and a note on the others."""
        draws = estimand.index(self.components(estimand.source, options))
        if not self.refits:
            return draws, []
        return resampling.drop_failed(draws, np.isfinite(estimand.estimate))

    def quantiles(self, estimand: Estimand[S], draws: Array, tail: float) -> Array:
        """Turn the draws into limits."""
        return resampling.quantile_limits(draws, tail)

    @override
    def n_draws(self, options: MonteCarlo) -> int:
        return options.size(self.default_size)

    @override
    def limits(self, estimand: Estimand[S], tail: float, options: MonteCarlo) -> Interval:
        draws, notes = self.draws(estimand, options)
        if (len(draws) + 1) * tail < 1:
            notes = [*notes, FEW_DRAWS]
        limits = self.quantiles(estimand, draws, tail)
        return Interval(limits, self.words(estimand, len(draws)), notes)

    def _usable(self, source: S, options: MonteCarlo) -> tuple[Components, int, list[Note]]:
        """Return the draws of the components that succeeded, their number, and any note."""
        parts = self.components(source, options)
        if not self.refits:
            return parts, self.n_draws(options), []
        rows, notes = resampling.drop_failed(stack(parts))
        return dict(zip(parts, rows.T, strict=True)), len(rows), notes

    @override
    def bound(self, estimand: Estimand[S], tail: float, side: str, options: MonteCarlo) -> OneSided:
        # One order statistic, without interpolation, agrees exactly with the p-value. It also
        # commutes with inversion, so the CP needs no search through the TDI.
        parts, size, notes = self._usable(estimand.source, options)
        bound = estimand.order_statistic(parts, resampling.extreme_rank(size, tail), side)
        return OneSided(bound, self.words(estimand, size), notes)

    @override
    def pvalue(
        self, estimand: Estimand[S], value: float, side: str, options: MonteCarlo
    ) -> OneSided:
        parts, size, notes = self._usable(estimand.source, options)
        draws = estimand.index(parts)[:, 0]
        pvalue = resampling.drawn_pvalue(draws <= value if side == "larger" else draws >= value)
        return OneSided(pvalue, self.words(estimand, size), notes)


class Pivots(Drawn[S]):
    """Generalized pivots."""

    key = "gci"
    default_size = N_PIVOTS
    refits = False

    @override
    def components(self, source: S, options: MonteCarlo) -> Components:
        return source.pivot_draws(options)

    @override
    def words(self, estimand: Estimand[S], size: int) -> str:
        return f"generalized pivots ({size:,} draws)"


class Bootstrap(Drawn[S]):
    """The percentile bootstrap of the units."""

    key = "bootstrap"
    default_size = N_REFITS

    @override
    def components(self, source: S, options: MonteCarlo) -> Components:
        return source.bootstrap_draws(options)

    @override
    def words(self, estimand: Estimand[S], size: int) -> str:
        return f"percentile bootstrap of {estimand.source.unit}s ({size:,} resamples)"


class BCa(Bootstrap[S]):
    """Efron's bias-corrected and accelerated bootstrap."""

    key = "bca"

    @override
    def quantiles(self, estimand: Estimand[S], draws: Array, tail: float) -> Array:
        return resampling.bca_limits(draws, estimand.estimate, estimand.acceleration, tail)

    @override
    def words(self, estimand: Estimand[S], size: int) -> str:
        return f"BCa bootstrap of {estimand.source.unit}s ({size:,} resamples)"

    # The corrections move the percentiles, so the plain order statistic of `Drawn` does not apply.

    @override
    def bound(self, estimand: Estimand[S], tail: float, side: str, options: MonteCarlo) -> OneSided:
        return IntervalMethod.bound(self, estimand, tail, side, options.seeded())

    @override
    def pvalue(
        self, estimand: Estimand[S], value: float, side: str, options: MonteCarlo
    ) -> OneSided:
        return IntervalMethod.pvalue(self, estimand, value, side, options)


class ParametricBootstrap(Drawn[S]):
    """Percentiles over data sets drawn from the fitted model."""

    key = "parametric-bootstrap"
    default_size = N_REFITS

    @override
    def components(self, source: S, options: MonteCarlo) -> Components:
        return source.simulation_draws(options)

    @override
    def words(self, estimand: Estimand[S], size: int) -> str:
        return f"parametric bootstrap ({size:,} resamples)"
