"""The ICC's interval methods. Each keeps the average forms in step with the single ones."""

from dataclasses import replace

import numpy as np
from typing_extensions import override

from agreemod.concordance.icc import _forms as forms
from agreemod.concordance.icc._forms import short_name
from agreemod.concordance.icc._precision import PrecisionSource
from agreemod.concordance.icc._source import ICCSource
from agreemod.concordance.icc._variances import LikelihoodVariances
from agreemod.data._errors import counted
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import (
    BCa,
    Bootstrap,
    Interval,
    IntervalMethod,
    Pivots,
    null_in_words,
)
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._pivots import Strata
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import (
    Robust,
    RobustComparison,
    influence_reason,
)
from agreemod.report._format import series

_OTHER_DECISION = Note(
    "test_and_interval",
    "The F interval leads to the other decision, because it approximates the degrees of freedom "
    "at the estimate.",
    'With inference="gci" test and interval agree.',
)
# Below one degree of freedom, an SD's upper 95% limit is over 30 times its estimate.
_LEAST_DF, _FEW_DF = 1, 5
SAMPLED_RATERS = ", allowing for sampled raters"
_FIXED_RATERS = ", for these raters only"


def _with_stepped_limits(interval: Interval, estimand: Estimand[ICCSource]) -> Interval:
    """Derive the limits of the average forms and the MDC from those of the single forms and SEM.

    Draws of an average form can be infinite, whereas those of the single form never are.
    """
    limits = dict(zip(estimand.keys, interval.array(), strict=True))
    stepped = forms.with_averages(limits, estimand.source.k)
    return replace(interval, limits=np.array([stepped[key] for key in estimand.keys]))


def f_name(mixed: bool) -> str:
    """Name the F interval of an analysis of variance, or of a mixed model."""
    return "F distribution with Satterthwaite's degrees of freedom" if mixed else "F distribution"


class ICCFInterval(IntervalMethod[ICCSource]):
    """Shrout and Fleiss's intervals, and McGraw and Wong's tests."""

    key = "f"
    # Mean squares keep their spread where a variance is estimated at zero.
    piles_up = False

    def __init__(self, fixed_raters: bool = False) -> None:
        self._fixed = fixed_raters

    @override
    def clipped_limits(
        self, estimand: Estimand[ICCSource], tail: float, options: MonteCarlo
    ) -> Interval:
        return _with_stepped_limits(super().clipped_limits(estimand, tail, options), estimand)

    def _limits_of_forms(self, estimand: Estimand[ICCSource], tail: float) -> dict[str, Array]:
        singles = [key for key in (*forms.FORMS, forms.INTRA) if key in estimand.keys]
        return {key: estimand.source.ratio(key, self._fixed).limits(tail) for key in singles}

    @override
    def limits(self, estimand: Estimand[ICCSource], tail: float, options: MonteCarlo) -> Interval:
        source = estimand.source
        limits = self._limits_of_forms(estimand, tail) | source.sd_limits(tail, self._fixed)
        name = source.interval_name or f_name(isinstance(source.fit, LikelihoodVariances))
        return Interval(forms.with_averages(limits, source.k), name, f_notes(source))

    @override
    def test(
        self,
        estimand: Estimand[ICCSource],
        key: str,
        value: float,
        side: str,
        alpha: float,
        options: MonteCarlo,
    ) -> HypothesisTest:
        if not forms.is_icc(estimand.parameters[key]):
            return super().test(estimand, key, value, side, alpha, options)
        odds = value / (1 - value) / (estimand.source.k if key in forms.AVERAGES else 1)
        ratio, *df = estimand.source.ratio(key).f_statistic(odds)
        pvalue = forms.f_pvalue(ratio, df[0], df[1], side)
        interval = self.clipped_limits(
            estimand, alpha / 2 if side == "two-sided" else alpha, options
        )
        lower, upper = interval.array()[estimand.position(key)]
        excluded = (lower > value and side != "smaller") or (upper < value and side != "larger")
        notes = [*interval.notes] if key in ("icc2", "icc2k") and value > 0 else []
        if excluded != (pvalue < alpha):
            notes.append(_OTHER_DECISION)
        null = null_in_words(estimand.parameters[key].label, side, value)
        return HypothesisTest(ratio, pvalue, alpha, null, interval.name, tuple(df), tuple(notes))


class SteppedUp(IntervalMethod[ICCSource]):
    """A general method, with the average forms' limits stepped up from the single forms'."""

    def __init__(self, method: IntervalMethod[ICCSource], *, resamples_subjects: bool) -> None:
        self.method, self.key = method, method.key
        self.piles_up = self._resamples_subjects = resamples_subjects

    @override
    def n_draws(self, options: MonteCarlo) -> int | None:
        return self.method.n_draws(options)

    @override
    def limits(self, estimand: Estimand[ICCSource], tail: float, options: MonteCarlo) -> Interval:
        interval = self.method.limits(estimand, tail, options)
        if not self._resamples_subjects:
            return interval
        return replace(interval, notes=[*interval.notes, *bootstrap_notes(estimand.source)])

    @override
    def clipped_limits(
        self, estimand: Estimand[ICCSource], tail: float, options: MonteCarlo
    ) -> Interval:
        return _with_stepped_limits(super().clipped_limits(estimand, tail, options), estimand)


class ICCRobust(Robust[ICCSource]):
    """The robust interval: for raters like the study's, or with `fixed_raters` for those alone."""

    piles_up = False

    def __init__(self, fixed_raters: bool = False) -> None:
        super().__init__(ICCFInterval(fixed_raters))
        self._fixed = fixed_raters
        self.key = "robust-fixed" if fixed_raters else "robust"

    @override
    def jackknifed(self, estimand: Estimand[ICCSource], tail: float) -> Array:
        limits, raters = super().jackknifed(estimand, tail), estimand.source.raters
        if self._fixed or raters is None:
            return limits
        is_icc = np.array([forms.is_icc(parameter) for parameter in estimand.index.parameters])
        return raters.widened(estimand.index, limits, is_icc, tail)

    @override
    def limits(self, estimand: Estimand[ICCSource], tail: float, options: MonteCarlo) -> Interval:
        interval = super().limits(estimand, tail, options)
        if not estimand.source.fit.crossed:
            return interval
        scope = _FIXED_RATERS if self._fixed else SAMPLED_RATERS
        return replace(interval, name=interval.name + scope)

    @override
    def explain(
        self, estimand: Estimand[ICCSource], key: str, comparison: RobustComparison
    ) -> Note | None:
        fit, fixed = estimand.source.fit, ICCRobust(fixed_raters=True)
        limits = fixed.interval(estimand, comparison.alpha, comparison.side, MonteCarlo()).array()
        raters_vary = fit.crossed and bool(raters_differ(fit.strata))
        n_raters = len(fit.layout.data.method)
        return why_wider(comparison, limits[estimand.position(key)], n_raters, raters_vary)

    @override
    def clipped_limits(
        self, estimand: Estimand[ICCSource], tail: float, options: MonteCarlo
    ) -> Interval:
        return _with_stepped_limits(super().clipped_limits(estimand, tail, options), estimand)


METHODS = (
    ICCFInterval(),
    SteppedUp(Pivots(), resamples_subjects=False),
    ICCRobust(),
    ICCRobust(fixed_raters=True),
    SteppedUp(Bootstrap(), resamples_subjects=True),
    SteppedUp(BCa(), resamples_subjects=True),
)


class SatterthwaiteInterval(ICCFInterval):
    """Satterthwaite's chi-square interval for every SD and CV of a precision study."""

    key = "satterthwaite"

    @override
    def limits(self, estimand: Estimand[ICCSource], tail: float, options: MonteCarlo) -> Interval:
        source = estimand.source
        assert isinstance(source, PrecisionSource)
        df, names = source.satterthwaite_df(), source.names_in_words()
        undefined = [key for key in df if df[key] < _LEAST_DF]
        rough = [key for key in df if _LEAST_DF <= df[key] < _FEW_DF]
        limits = self._limits_of_forms(estimand, tail)
        limits |= source.satterthwaite_limits(tail, source.sds.keys() - undefined)
        notes = []
        if undefined:
            finding = (
                f"Satterthwaite's method leaves the {series(names[key] for key in undefined)} less "
                "than one degree of freedom, so the modified large-sample interval is given there."
            )
            notes.append(Note("satterthwaite_undefined", finding))
        if rough:
            finding = (
                f"Satterthwaite's method leaves the {series(names[key] for key in rough)} fewer "
                f"than {_FEW_DF} degrees of freedom, so both limits there may be too high."
            )
            remedy = "The default interval comes closer to its stated confidence."
            notes.append(Note("satterthwaite_rough", finding, remedy))
        return Interval(forms.with_averages(limits, source.k), "Satterthwaite's method", notes)


NESTED_METHODS = (METHODS[0], SatterthwaiteInterval(), *METHODS[1:])


# What a reader should be told about these intervals.


def raters_differ(strata: Strata) -> Array:
    """Tell whether the mean square of a few raters drives the uncertainty of ICC(2,1)."""
    noise = strata.mix[1:].sum(0) * strata.se
    return (strata.df[1] < 30) & (noise[..., 1] > np.linalg.norm(noise[..., 2:], axis=-1) / 2)


def f_notes(source: ICCSource) -> list[Note]:
    """Warn of the F interval where a few raters differ."""
    finding = (
        "The F interval and test of absolute agreement are approximate, and too optimistic when "
        "a few raters differ in level."
    )
    remedy = 'To generalise to other raters, prefer inference="gci" or "robust".'
    applies = source.fit.crossed and raters_differ(source.fit.strata)
    return [Note("few_raters", finding, remedy)] if applies else []


def why_wider(
    comparison: RobustComparison, fixed_limits: Array, n_raters: int, raters_vary: bool
) -> Note | None:
    """Give the reason why a robust interval is wider, or None if it should not be shown unasked.

    With two or three raters it is nearly always the wider, so the data must give a reason: some
    subjects are influential, or the raters differ in level (`raters_vary`). `fixed_limits` are the
    robust limits for the study's own raters, which tell the two reasons apart.
    """
    comparison = replace(comparison, name=short_name(comparison.name))
    for_these_raters = replace(comparison, robust=fixed_limits)
    influential = for_these_raters.is_wider
    if not (influential or raters_vary):
        return None
    if influential and not replace(comparison, usual=fixed_limits).is_wider:
        return comparison.note()
    finding = f"The robust {comparison.what} is {comparison.figures}"
    few = f"{counted(n_raters, 'rater')} say little about raters in general"
    remedy = 'To generalise to other raters, report the robust one: fit(cov_type="robust").'
    gist = "few raters were sampled"
    if influential:
        finding += (
            f", or {for_these_raters.figures} for these raters only. The usual interval is too "
            f"optimistic here, because some {comparison.unit}s influence the estimate more than "
            f"its assumptions allow, and {few}."
        )
        remedy += ' For these raters only, use inference="robust-fixed".'
        gist = f"{influence_reason(comparison.unit)}, and {gist}"
    else:
        finding += f". It is wider because the raters differ in level, and {few}."
    return Note("robust_wider", finding, remedy, True, gist)


def bootstrap_notes(source: ICCSource) -> list[Note]:
    """Say what resampling subjects leaves out, and when it is biased."""
    if not source.fit.crossed:
        return []
    finding = (
        f"Resampling {source.unit}s holds the raters fixed: the limits for absolute agreement, the "
        "SEM and the MDC apply to these raters, not to others like them."
    )
    notes = [Note("fixed_raters", finding)]
    # A copied subject's errors pass for rater effects, which shrinks the error variance by one
    # part in each rater's subjects. Warn once that is half of its standard error.
    if len(source.layout.data.method) - 1 > np.sqrt(source.fit.strata.df[2] / 2):
        finding = (
            "Raters have so few subjects each that resampling mistakes errors for rater effects, "
            "and overstates consistency."
        )
        notes.append(Note("sparse_raters", finding, 'Prefer inference="robust".', caution=True))
    return notes
