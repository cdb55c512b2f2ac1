"""What an interval method is, and the delta method's intervals."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import optimize, special

from agreemod.data._errors import DataError, ResamplingWarning, check_between, check_choice
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._delta import normal_limits
from agreemod.inference._estimand import Estimand
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._parameters import IDENTITY, Parameter, Scale
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._sources import Source
from agreemod.report._format import series

S = TypeVar("S", bound=Source, contravariant=True)

# The largest normal deviate whose tail can still be told from 1 in floating point.
FARTHEST = 8.0
_SIDES = {"greater": "larger", "less": "smaller"}
_RELATIONS = {"larger": "<=", "smaller": ">=", "two-sided": "="}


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

    Callers use `interval` and `test`, which hold every method to the same rules.

    Attributes
    ----------
    key : str
        The value of ``inference`` that asks for it.
    aliases : tuple of str
        Other values that do.
    robust : bool
        Whether it is the robust method, whose standard errors are the jackknife's.
    piles_up : bool
        Whether its limits can collapse onto an estimate that is at the end of its range.
    """

    key: str
    aliases: tuple[str, ...] = ()
    robust = False
    piles_up = True

    def limits(self, estimand: Estimand[S], tail: float, options: MonteCarlo) -> Interval:
        """Return limits for every parameter, each leaving `tail` outside."""
        raise NotImplementedError

    def n_draws(self, options: MonteCarlo) -> int | None:
        """Return the number of draws behind the limits, which bounds the smallest p-value."""
        return None

    def held(self, estimand: Estimand[S], tail: float, options: MonteCarlo) -> Interval:
        """Return `limits` as an array, within each range and around each estimate."""
        found = self.limits(estimand, tail, options)
        estimate, (low, high) = estimand.estimate, estimand.ranges.T
        lower, upper = np.clip(found.array(estimand.keys).T, low, high)
        # Draws and closed forms ignore the bounds and the bias that the estimates have.
        lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)
        notes = list(found.notes)
        if self.piles_up and ((estimate == low) | (estimate == high)).any():
            # Draws pile up on a boundary, which would claim a certainty that the data lack.
            reach = np.nan_to_num(-special.ndtri(tail) * estimand.se, posinf=0)
            flat = (lower == upper) & (reach > 0) & ((estimate == low) | (estimate == high))
            upper = np.where(estimate == low, np.clip(estimate + reach, upper, high), upper)
            lower = np.where(estimate == high, np.clip(estimate - reach, low, lower), lower)
            parameters = zip(estimand.index.parameters, flat, strict=True)
            if labels := [p.label for p, hit in parameters if hit and not p.component]:
                notes.append(
                    Note(
                        "boundary_limit",
                        f"{series(labels)}: the estimate is at the end of its range, so the "
                        "other limit comes from its standard error.",
                    )
                )
        return Interval(np.column_stack([lower, upper]), found.name, notes)

    def interval(
        self, estimand: Estimand[S], alpha: float, alternative: str, options: MonteCarlo
    ) -> Interval:
        """Check the user's level and side, and return the interval as an array."""
        alpha, side = check_between("alpha", alpha), sidedness(alternative)
        if side != "two-sided" and alpha >= 0.5:
            raise DataError(f"A one-sided alpha must be below 0.5, not {alpha}; 95% is 0.05.")
        found = self.held(estimand, alpha / 2 if side == "two-sided" else alpha, options)
        limits = found.array()
        if side != "two-sided":
            open_end = 1 if side == "larger" else 0
            limits[:, open_end] = estimand.ranges[:, open_end]
        limits[np.isnan(estimand.estimate)] = np.nan
        return found

    def deviate(self, estimand: Estimand[S], key: str, value: float, options: MonteCarlo) -> float:
        """Find the normal deviate at whose level a confidence limit equals `value`."""
        row, draws = estimand.position(key), self.n_draws(options)
        reach = FARTHEST if draws is None else -special.ndtri(1 / (draws + 1))
        estimate, slack = estimand.estimate[row], 1e-14 * max(abs(value), estimand.se[row])
        if value == estimate:
            return 0.0
        sign, end = (1, 0) if value < estimate else (-1, 1)

        def excess(deviate: float) -> float:
            limit = self.held(estimand, special.ndtr(-deviate), options).array()[row, end]
            # A limit can rest on the value (a CCC of 0) over a range of levels; take its start.
            return float(np.clip(sign * (limit - value) - np.nan_to_num(slack), -1e300, 1e300))

        with warnings.catch_warnings():
            # Failed resamples have been reported once already.
            warnings.simplefilter("ignore", ResamplingWarning)
            if excess(reach) > 0:
                return sign * reach
            if excess(1e-9) <= 0:
                return 0.0
            return sign * optimize.brentq(excess, 1e-9, reach, xtol=1e-9)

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
        found = self.held(estimand, 0.025, options)
        statistic = float(self.deviate(estimand, key, value, options))
        null = null_in_words(estimand.parameters[key].label, side, value)
        pvalue = normal_pvalue(statistic, side)
        return HypothesisTest(statistic, pvalue, alpha, null, found.name, notes=tuple(found.notes))


class Delta(IntervalMethod[S]):
    """The delta method, symmetric on each parameter's own scale.

    A subclass can give closed forms for some parameters, in `known`.
    """

    key = "z"
    name = "Fisher's z"
    piles_up = False

    def scale(self, parameter: Parameter) -> Scale:
        """Return the scale for one parameter."""
        return parameter.scale

    def known(self, estimand: Estimand[S], tail: float) -> Mapping[str, Any]:
        """Return the limits of the parameters that have something better."""
        return {}

    def limits(self, estimand: Estimand[S], tail: float, options: MonteCarlo) -> Interval:
        found = dict(self.known(estimand, tail))
        parts = zip(estimand.index.parameters, estimand.estimate, estimand.se, strict=True)
        for parameter, value, se in parts:
            if parameter.key not in found:
                found[parameter.key] = normal_limits(value, se, tail, self.scale(parameter))
        return Interval(found, self.name)

    def deviate(self, estimand: Estimand[S], key: str, value: float, options: MonteCarlo) -> float:
        if key in self.known(estimand, 0.025):
            return super().deviate(estimand, key, value, options)
        row = estimand.position(key)
        estimate, se = estimand.estimate[row], estimand.se[row]
        if estimate == value:
            return 0.0
        scale = self.scale(estimand.parameters[key]).near(estimate, se)
        with np.errstate(divide="ignore"):
            gap = scale.forward(estimate) - scale.forward(np.float64(value))
            return float(gap / (se * scale.slope(estimate)))


class Wald(Delta[S]):
    """The estimate plus or minus its standard errors. Variances keep their own scale."""

    key = "wald"
    aliases: tuple[str, ...] = ("delta",)
    name = "Wald"

    def scale(self, parameter: Parameter) -> Scale:
        return parameter.scale if parameter.component else IDENTITY
