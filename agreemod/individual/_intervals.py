"""The intervals of the CIA, of the IEC that it converts to, and of its variances."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special
from typing_extensions import override

from agreemod.base._estimates import CovType, Estimates
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.individual._indices import CIASource, iec_of
from agreemod.individual._moments import CIAMoments
from agreemod.inference._delta import Components, normal_limits, stack
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._intervals import (
    FEW_DRAWS,
    BCa,
    Bootstrap,
    Interval,
    IntervalMethod,
    Wald,
    null_in_words,
    sided_pvalue,
)
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._parameters import LOG, Parameter
from agreemod.inference._resampling import (
    N_REFITS,
    MonteCarlo,
    bootstrap,
    drop_failed,
    quantile_limits,
)
from agreemod.inference._robust import Robust
from agreemod.inference._sources import Source

SMALL_SAMPLE = 100

# Each variance as one positive combination of the components minus another. The columns are
# between, scale, within, systematic and observed.
_DIFFERENCES = {
    "tau2": np.array([[1, 0, 0, 0, 0], [0, 0, 1, 0, 0]]),
    "var_within": np.array([[0, 0, 1, 0, 0], [0, 0, 0, 0, 0]]),
    "var_interaction": np.array([[2, 0, 0, -2, 0], [0, 0, 2, 0, 0]]),
}


def variance_limits(point: Array, cov: Array, tail: float, df: float) -> dict[str, Array]:
    """Bound each difference from log-scale limits of its two parts (MOVER), never below zero."""
    limits = {}
    for key, rows in _DIFFERENCES.items():
        values, joint = np.maximum(rows @ point, 0), rows @ cov @ rows.T
        se = np.sqrt(np.maximum(np.diag(joint), 0))
        corr = np.clip(joint[0, 1] / se[0] / se[1], -1, 1) if se.all() else 0.0
        ends = [normal_limits(*part, tail, LOG, df) for part in zip(values, se, strict=True)]
        # A log-scale limit can overflow when there are very few subjects.
        margins = np.minimum(abs(np.array(ends) - values[:, None]), 1e150)
        first, second = margins[0], margins[1, ::-1]
        half_widths = np.sqrt((first - second) ** 2 + 2 * (1 - corr) * first * second)
        limits[key] = np.maximum(max(values[0] - values[1], 0) + np.array([-1, 1]) * half_widths, 0)
    return limits


def se_log(estimand: Estimand[CIASource]) -> float:
    """Return the standard error of log CIA, ignoring its bound at 1."""
    point = estimand.source.point
    return float(estimand.se[0] * point["between"] / point["scale"])


def _with_converted_iec(interval: Interval) -> Interval:
    """Give the IEC the CIA's limits, converted, so that the two always agree."""
    limits = interval.array()
    limits[1] = iec_of(limits[0, ::-1])
    return interval


class _FromStandardError(IntervalMethod[CIASource]):
    """Limits for the CIA from its standard error, beside MOVER's for the variances."""

    piles_up = False

    def cia(self, estimand: Estimand[CIASource], tail: float, options: MonteCarlo) -> Interval:
        """Return the CIA's limits."""
        raise NotImplementedError

    @override
    def limits(self, estimand: Estimand[CIASource], tail: float, options: MonteCarlo) -> Interval:
        interval, source = self.cia(estimand, tail, options), estimand.source
        ends = interval.array()
        variances = variance_limits(stack(source.point), source.cov, tail, source.df)
        return replace(interval, limits={"cia": ends, "iec": iec_of(ends[::-1]), **variances})

    @override
    def clipped_limits(
        self, estimand: Estimand[CIASource], tail: float, options: MonteCarlo
    ) -> Interval:
        return _with_converted_iec(super().clipped_limits(estimand, tail, options))


class _CIADelta(_FromStandardError):
    """The paper's interval: the estimate plus or minus z standard errors."""

    key = "delta"

    def __init__(self, better: str) -> None:
        self._better = better

    @override
    def cia(self, estimand: Estimand[CIASource], tail: float, options: MonteCarlo) -> Interval:
        ends = np.array(normal_limits(estimand.estimate[0], estimand.se[0], tail))
        note = Note(
            "small_sample",
            f"With fewer than {SMALL_SAMPLE} subjects the delta interval is too narrow.",
            f"{self._better} holds its confidence level better.",
            caution=True,
        )
        return Interval(
            ends, "delta method", [note] if estimand.source.df + 1 < SMALL_SAMPLE else []
        )

    @override
    def deviate(
        self, estimand: Estimand[CIASource], key: str, value: float, options: MonteCarlo
    ) -> float:
        if key == "cia":
            return Wald[CIASource]().deviate(estimand, key, value, options)
        return super().deviate(estimand, key, value, options)


class _CIALog(_FromStandardError):
    """The delta method on the log scale, with Student's t."""

    key = "log"

    @override
    def cia(self, estimand: Estimand[CIASource], tail: float, options: MonteCarlo) -> Interval:
        cia, df = estimand.estimate[0], estimand.source.df
        ends = normal_limits(cia, cia * se_log(estimand), tail, LOG, df)
        return Interval(np.array(ends), "log scale with Student's t")

    def tails(self, estimand: Estimand[CIASource], t: float, options: MonteCarlo) -> Array:
        """Return the chances of a larger and of a smaller studentised log CIA."""
        return special.stdtr(estimand.source.df, [-t, t])

    def df(self, source: CIASource) -> float | None:
        """Return the degrees of freedom of the test."""
        return source.df

    @override
    def test(
        self,
        estimand: Estimand[CIASource],
        key: str,
        value: float,
        side: str,
        alpha: float,
        options: MonteCarlo,
    ) -> HypothesisTest:
        if key != "cia" or value == 0:
            return super().test(estimand, key, value, side, alpha, options)
        options, change = options.seeded(), np.log(estimand.estimate[0] / value)
        with np.errstate(divide="ignore"):
            t = float(np.divide(change, se_log(estimand))) if change else 0.0
        interval = self.cia(estimand, 0.25, options)
        larger, smaller = self.tails(estimand, t, options)
        pvalue, null = sided_pvalue(larger, smaller, side), null_in_words("CIA", side, value)
        df = self.df(estimand.source)
        return HypothesisTest(t, pvalue, alpha, null, interval.name, df, tuple(interval.notes))


class _CIABootstrapT(_CIALog):
    """The log-scale interval, with the bootstrap's quantiles in place of Student's."""

    key = "bootstrap-t"

    def __init__(self, source: CIAMoments) -> None:
        self._source = source

    @override
    def n_draws(self, options: MonteCarlo) -> int:
        return options.size(N_REFITS)

    def _draws(self, options: MonteCarlo) -> tuple[Array, list[Note]]:
        draw = partial(bootstrap, self._source.studentized, self._source.n_units, options)
        return drop_failed(self._source.remember(self.key, options, draw))

    @override
    def cia(self, estimand: Estimand[CIASource], tail: float, options: MonteCarlo) -> Interval:
        draws, notes = self._draws(options)
        with np.errstate(over="ignore"):
            factors = np.exp(-se_log(estimand) * quantile_limits(draws, tail)[0, ::-1])
        name = f"bootstrap-t of subjects on the log scale ({len(draws):,} resamples)"
        if (len(draws) + 1) * tail < 1:
            notes.append(FEW_DRAWS)
        return Interval(estimand.estimate[0] * factors, name, notes)

    @override
    def tails(self, estimand: Estimand[CIASource], t: float, options: MonteCarlo) -> Array:
        draws = np.sort(self._draws(options)[0][:, 0])
        below = np.interp(t, draws, np.arange(1, len(draws) + 1) / (len(draws) + 1))
        return np.array([1 - below, below])

    @override
    def df(self, source: CIASource) -> None:
        return None


class _CIAResampling(IntervalMethod[CIASource]):
    """A jackknife or bootstrap `method`, with the IEC's limits converted from the CIA's."""

    def __init__(self, method: IntervalMethod[CIASource]) -> None:
        self._method, self.key, self.robust = method, method.key, method.robust
        # The robust limits include the log-scale ones, which do not collapse on a boundary.
        self.piles_up = not method.robust

    @override
    def n_draws(self, options: MonteCarlo) -> int | None:
        return self._method.n_draws(options)

    @override
    def limits(self, estimand: Estimand[CIASource], tail: float, options: MonteCarlo) -> Interval:
        return self._method.limits(estimand, tail, options)

    @override
    def clipped_limits(
        self, estimand: Estimand[CIASource], tail: float, options: MonteCarlo
    ) -> Interval:
        return _with_converted_iec(super().clipped_limits(estimand, tail, options))


def interval_methods(
    source: CIASource,
) -> tuple[list[IntervalMethod[CIASource]], Mapping[str, str]]:
    """Return the interval methods, the paper's first, and why any is not interval_methods."""
    methods: list[IntervalMethod[CIASource]] = [
        _CIALog(),
        _CIAResampling(Robust(_CIALog())),
        _CIAResampling(Bootstrap()),
        _CIAResampling(BCa()),
    ]
    if isinstance(source, CIAMoments):
        better = 'fit(cov_type="robust") or inference="bootstrap-t"'
        return [_CIADelta(better), *methods, _CIABootstrapT(source)], {}
    refusals = {"bootstrap-t": "is for the moment estimator"}
    return [_CIADelta('fit(cov_type="robust")'), *methods], refusals


class _IBCDelta(Wald[Source]):
    key, name = "delta", "delta method"


def _ibc(parts: Components) -> Components:
    """Compute the FDA's criterion, which unlike the IEC still subtracts the observed variance."""
    return {"ibc": 2 * (parts["between"] - parts["observed"]) / parts["scale"]}


def constant_scaled_ibc(source: CIASource, cov_type: CovType) -> Estimates:
    """Return the FDA's criterion with a constant in its denominator, and its interval methods."""
    estimand = Estimand(source, Index([Parameter("ibc", "IBC")], _ibc))
    methods: list[IntervalMethod[Source]] = [_IBCDelta(), Robust(_IBCDelta()), Bootstrap(), BCa()]
    why = "does not apply, since the constant-scaled IBC has no log scale"
    return Estimates(estimand, methods, cov_type, dict.fromkeys(("log", "bootstrap-t"), why))
