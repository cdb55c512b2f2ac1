"""The interval methods of a TDI model: those of its parameters, and those of its TDI and CP.

The tests for single pairs are from Choudhary and Nagaraja (2007), and the parametric bootstraps
from Quiroz and Burdick (2009).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from typing_extensions import override

from agreemod.data._errors import NotEstimableError
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.deviation._comparison import LargeSampleMethod
from agreemod.deviation.tdi._source import TDISource, fitted_normal, parametric_refits
from agreemod.inference import _exact_deviation as exact
from agreemod.inference._deviation import (
    LEAST_PROBIT,
    MOST_PROBIT,
    centred_deviation,
    coverage_probit,
    log_deviation_se,
    total_deviation,
)
from agreemod.inference._differences import CPEstimand, TDIEstimand
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import (
    BCa,
    Bootstrap,
    Interval,
    IntervalMethod,
    LogDelta,
    ParametricBootstrap,
    Pivots,
    Wald,
)
from agreemod.inference._nonparametric import NonparametricBounds
from agreemod.inference._outcomes import OneSided
from agreemod.inference._pivots import N_PIVOTS
from agreemod.inference._resampling import MonteCarlo, drawn_pvalue, extreme_rank, smallest
from agreemod.inference._robust import Robust
from agreemod.inference._sources import Source

_LOW_SHARE = Note(
    "low_share",
    "This test is built for shares above a half; below that its bound is valid but can be very "
    "conservative.",
    'inference="bootstrap-t" is closer.',
)
_LIBERAL_ABOVE_30 = Note(
    "liberal_bound",
    "Above 30 pairs this test can be slightly liberal.",
    'inference="exact" is not.',
)
_LIN_FOR_COMPARISON = Note(
    "liberal_bound",
    "Lin's tests are for comparison only: his TDI is an approximation whose test can be "
    "liberal, and his CP test is conservative.",
)


class ClassicalIntervals(IntervalMethod[TDISource]):
    """The t interval of the bias, and chi-square intervals of the variances.

    They are the default, and they stand in for a `choice` of ``inference`` that bounds only the
    TDI and the CP, with a note that says so.
    """

    def __init__(self, choice: str | None = None) -> None:
        self.key, self._stands_in = choice or "t", choice is not None

    @override
    def suits(self, estimand: Estimand[TDISource]) -> bool:
        return estimand.keys == list(estimand.source.point)

    @override
    def limits(self, estimand: Estimand[TDISource], tail: float, options: MonteCarlo) -> Interval:
        anova, notes = estimand.source.anova, []
        if self._stands_in:
            finding = (
                "The chosen method bounds only the TDI and the CP, so the bias and the SD have "
                "their usual intervals."
            )
            remedy = f'inference="{self.key}" changes only tdi(), cp() and test().'
            notes.append(Note("same_interval", finding, remedy))
        limits: dict[str, Any] = {"bias": anova.mean_limits(tail), "sd": anova.sd_limits(tail)}
        if not anova.is_replicated:
            return Interval(limits, "t for the bias and chi-square for the SD", notes)
        limits["var_between"] = anova.variance_limits(1, anova.share - 1, tail)
        limits["var_within"] = anova.variance_limits(0, np.ones(1), tail)
        return Interval(limits, "t for the bias and MOVER for the variances", notes)


class NonparametricBootstrap(Bootstrap[Source]):
    """The bootstrap of subjects, which gives the parameters their "nonparametric" intervals."""

    key = "nonparametric"


class TDIAndCPMethod(IntervalMethod[TDISource]):
    """A method that gives only the upper bound of a TDI, the lower one of a CP, and their test."""

    @override
    def suits(self, estimand: Estimand[TDISource]) -> bool:
        return isinstance(estimand, TDIEstimand | CPEstimand)


class ExactBounds(TDIAndCPMethod):
    """The exact test, or its one-tailed limit: the modified nearly unbiased test (MNUT).

    With the `unbiased` variance and a critical point to match, the MNUT is Wang and Hwang's test.
    """

    def __init__(self, key: str, name: str, *, exact: bool = False, unbiased: bool = False) -> None:
        self.key, self._name, self._exact, self._unbiased = key, name, exact, unbiased

    def _sd_factor(self, source: TDISource) -> float:
        """Return the SD that the test uses, over the maximum-likelihood one."""
        return np.sqrt(source.n_units / (source.n_units - 1)) if self._unbiased else 1.0

    def _statistic(self, source: TDISource, delta: float) -> float:
        """Return the probit of the estimated CP, on the scale of the critical point."""
        factor, point = self._sd_factor(source), source.point
        probit = factor * coverage_probit(delta, point["bias"], factor * point["sd"])
        return float(np.clip(probit, -1e100, 1e100))

    def _result(self, source: TDISource, value: float, low_share: bool = False) -> OneSided:
        notes = [_LOW_SHARE] if low_share else []
        if source.n_units > 30 and not self._exact:
            notes.append(_LIBERAL_ABOVE_30)
        return OneSided(float(value), self._name, notes)

    @override
    def bound(
        self, estimand: Estimand[TDISource], tail: float, side: str, options: MonteCarlo
    ) -> OneSided:
        source = estimand.source
        if isinstance(estimand, TDIEstimand):
            z, factor = float(special.ndtri(estimand.p)), self._sd_factor(source)
            critical = exact.critical_point(source.n_units, z, tail, self._exact) / factor
            bound = total_deviation(critical, source.point["bias"], factor * source.point["sd"])
            return self._result(source, float(bound), low_share=z < 0)
        assert isinstance(estimand, CPEstimand)
        statistic = self._statistic(source, estimand.delta)
        if statistic < LEAST_PROBIT:
            return self._result(source, 0.0)
        z = exact.lowest_truth(source.n_units, statistic, tail, self._exact)
        return self._result(source, special.ndtr(z), low_share=1e-3 < estimand.estimate[0] < 0.5)

    @override
    def pvalue(
        self, estimand: Estimand[TDISource], value: float, side: str, options: MonteCarlo
    ) -> OneSided:
        assert isinstance(estimand, CPEstimand)
        source, z = estimand.source, float(special.ndtri(value))
        rejection = exact.extreme_rejection if self._exact else exact.one_tailed_rejection
        statistic = self._statistic(source, estimand.delta)
        return self._result(source, rejection(source.n_units, statistic, z))


class LinBounds(TDIAndCPMethod):
    """Lin's (2000) TDI test and Lin and others' (2002) CP test, each with its own estimate.

    The two tests can disagree.
    """

    key = "lin"
    name = "Lin's large-sample tests"

    @staticmethod
    def _log_tdi(source: TDISource, p: float) -> tuple[float, float]:
        """Return the log of his approximate TDI, and its standard error (section 2.1)."""
        n, mean = source.n_units, source.point["bias"]
        root = np.hypot(mean, source.point["sd"]) * np.sqrt(n / (n - 1))
        se = np.sqrt((1 - (mean / root) ** 4) / (2 * (n - 1)))
        return np.log(root * centred_deviation(special.ndtri(p))), se

    @staticmethod
    def _logit_cp(source: TDISource, delta: float) -> tuple[float, float]:
        """Return the logit of his CP, and its standard error (section 2.2)."""
        n, mean = source.n_units, abs(source.point["bias"])
        if n <= 3:
            raise NotEstimableError(
                "Too few pairs: Lin's CP test needs 4.", 'Use inference="exact".'
            )
        sd = source.point["sd"] * np.sqrt(n / (n - 3))
        # A thousand SDs from the margin, nothing is left of either tail.
        z = np.clip(coverage_probit(delta, mean, sd), -1e3, 1e3)
        inside, outside = special.log_ndtr(z), special.log_ndtr(-z)
        near = z if abs(z) == 1e3 else (delta - mean) / sd
        ends = np.array([near, min((-delta - mean) / sd, -abs(near))])
        density = np.exp(-(ends**2) / 2 - inside - outside) / np.sqrt(2 * np.pi) * [1, -1]
        se = np.hypot(density.sum(), density @ ends / np.sqrt(2)) / np.sqrt(n - 3)
        return inside - outside, se

    def _limit(self, estimand: Estimand[TDISource], z: float) -> float:
        """Return the limit `z` standard errors from the estimate, towards disagreement."""
        if isinstance(estimand, TDIEstimand):
            centre, se = self._log_tdi(estimand.source, estimand.p)
            return float(np.exp(centre + z * se))
        assert isinstance(estimand, CPEstimand)
        centre, se = self._logit_cp(estimand.source, estimand.delta)
        return float(special.expit(centre - z * se))

    @override
    def estimate(self, estimand: Estimand[TDISource]) -> float:
        return self._limit(estimand, 0.0)

    @override
    def bound(
        self, estimand: Estimand[TDISource], tail: float, side: str, options: MonteCarlo
    ) -> OneSided:
        limit = self._limit(estimand, -special.ndtri(tail))
        return OneSided(limit, self.name, [_LIN_FOR_COMPARISON])

    def statistic(self, source: TDISource, p: float, delta: float, index: str) -> tuple[float, str]:
        """Return the normal deviate of the test of the `index`, and its null hypothesis."""
        if index == "tdi":
            centre, se = self._log_tdi(source, p)
            return float((np.log(delta) - centre) / se), f"TDI({p:.15g}) >= {delta:g}"
        centre, se = self._logit_cp(source, delta)
        return float((centre - special.logit(p)) / max(se, 1e-300)), f"CP({delta:g}) <= {p:.15g}"


class LogTDIBootstrap(TDIAndCPMethod):
    """The parametric bootstrap of log TDI: `studentised`, or basic as in their equation 16.

    It is liberal with fewer than `min_subjects`.
    """

    def __init__(self, key: str, *, studentised: bool, min_subjects: int) -> None:
        self.key, self._studentised, self._min_subjects = key, studentised, min_subjects

    def _errors(self, source: TDISource, z: float, options: MonteCarlo) -> tuple[float, Array]:
        """Return the TDI at the probit `z`, and draws of the error of its logarithm."""
        size = options.size(N_PIVOTS)
        fitted, refits = source.remember(
            "log TDI",
            options,
            lambda: (
                fitted_normal(source.anova),
                parametric_refits(source.anova, source.sizes, options.generator(), size),
            ),
        )
        tdi, drawn = total_deviation(z, *fitted[:2]), total_deviation(z, *refits[:2])
        errors = np.log(drawn / tdi)
        if self._studentised:
            errors *= log_deviation_se(tdi, *fitted) / log_deviation_se(drawn, *refits)
        return float(tdi), errors

    def _result(self, source: TDISource, value: float, options: MonteCarlo) -> OneSided:
        notes = []
        if source.n_units < self._min_subjects:
            finding = f"With fewer than {self._min_subjects} subjects this bootstrap is liberal."
            default = "gci" if source.anova.is_replicated else "exact"
            notes.append(
                Note("liberal_bound", finding, f"Prefer inference={default!r}.", caution=True)
            )
        kind = "bootstrap-t" if self._studentised else "basic bootstrap"
        name = f"parametric {kind}, {options.size(N_PIVOTS):,} resamples"
        return OneSided(float(value), name, notes)

    @override
    def bound(
        self, estimand: Estimand[TDISource], tail: float, side: str, options: MonteCarlo
    ) -> OneSided:
        source, options = estimand.source, options.seeded()

        def log_bound(z: float) -> float:
            tdi, errors = self._errors(source, z, options)
            return np.log(tdi) - smallest(errors, extreme_rank(len(errors), tail))

        if isinstance(estimand, TDIEstimand):
            with np.errstate(over="ignore"):
                return self._result(
                    source, np.exp(log_bound(float(special.ndtri(estimand.p)))), options
                )

        # The CP's bound is the share whose TDI has the margin for its bound. The search keeps to
        # the probits at which both are accurate.
        assert isinstance(estimand, CPEstimand)
        delta, least = estimand.delta, LEAST_PROBIT / 3

        def excess(z: float) -> float:
            return log_bound(z) - np.log(delta) if least <= z <= MOST_PROBIT else z

        start = coverage_probit(delta, source.point["bias"], source.point["sd"])
        z = exact.rising_root(excess, float(np.clip(start, least, MOST_PROBIT)), 0.25)
        return self._result(source, special.ndtr(z) if z > least + 1e-6 else 0.0, options)

    @override
    def pvalue(
        self, estimand: Estimand[TDISource], value: float, side: str, options: MonteCarlo
    ) -> OneSided:
        assert isinstance(estimand, CPEstimand)
        tdi, errors = self._errors(estimand.source, float(special.ndtri(value)), options)
        pvalue = drawn_pvalue(errors <= np.log(tdi / estimand.delta))
        return self._result(estimand.source, pvalue, options)


_BOOTSTRAP_T = LogTDIBootstrap("bootstrap-t", studentised=True, min_subjects=30)
_FOR_SINGLE_PAIRS: tuple[IntervalMethod[Any], ...] = (
    ExactBounds("exact", "exact test", exact=True),
    ExactBounds("mnut", "modified nearly unbiased test"),
    ExactBounds("nut", "nearly unbiased test", unbiased=True),
    LinBounds(),
    _BOOTSTRAP_T,
)
_FOR_REPLICATES: tuple[IntervalMethod[Any], ...] = (
    Pivots(),
    _BOOTSTRAP_T,
    LogTDIBootstrap("bootstrap-basic", studentised=False, min_subjects=100),
)
_PREFER_DEFAULT = "Prefer the default inference."
_FROM_THE_MODEL: tuple[IntervalMethod[Any], ...] = (
    LargeSampleMethod(LogDelta(), "delta-method", _PREFER_DEFAULT),
    LargeSampleMethod(Wald(), "Wald", _PREFER_DEFAULT),
    LargeSampleMethod(ParametricBootstrap(), "bootstrap", _PREFER_DEFAULT),
)
_RESAMPLING: tuple[IntervalMethod[Any], ...] = (
    LargeSampleMethod(Bootstrap()),
    LargeSampleMethod(BCa()),
)


@dataclass(frozen=True)
class TDIMethods:
    """The choices of ``inference`` that suit a design. Both lists have the same keys.

    Attributes
    ----------
    intervals, bounds : list of IntervalMethod
        The methods for the parameters, and those for the TDI and the CP with the default first.
    refusals : dict
        Why each of the other choices does not apply.
    """

    intervals: list[IntervalMethod[Any]]
    bounds: list[IntervalMethod[Any]]
    refusals: dict[str, str]


def tdi_methods(source: TDISource) -> TDIMethods:
    """List the interval methods for a source's design."""
    general: list[IntervalMethod[Any]] = [*_FROM_THE_MODEL]
    if source.anova.is_replicated:
        bounds = [*_FOR_REPLICATES]
        refusals = dict.fromkeys(("exact", "mnut", "nut", "lin"), "is for single pairs only")
    else:
        bounds, refusals = [*_FOR_SINGLE_PAIRS], {"bootstrap-basic": "is for replicated pairs only"}
        general.insert(0, Pivots())
    intervals: list[IntervalMethod[Any]] = [ClassicalIntervals(method.key) for method in bounds]
    if source.differences is None:
        why = "needs the differences themselves (see from_differences), not summary statistics"
        refusals |= dict.fromkeys(("robust", "nonparametric", "bootstrap", "bca"), why)
    else:
        intervals += [Robust(ClassicalIntervals()), NonparametricBootstrap()]
        bounds += [Robust(bounds[0]), NonparametricBounds(source.differences)]
        general += _RESAMPLING
    return TDIMethods([*intervals, *general], [*bounds, *general], refusals)
