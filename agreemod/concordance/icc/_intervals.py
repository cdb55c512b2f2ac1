"""The ICC's interval methods. Each keeps the average forms in step with the single ones."""

from dataclasses import replace

import numpy as np

from agreemod.concordance.icc import _forms as forms
from agreemod.concordance.icc._notes import OTHER_DECISION, bootstrap_notes, f_notes
from agreemod.concordance.icc._source import ICCSource
from agreemod.concordance.icc._variances import MixedVariances
from agreemod.data._types import Array
from agreemod.inference._drawn import BCa, Bootstrap, Pivots
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import Interval, IntervalMethod, null_in_words
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import Robust


class _InStep(IntervalMethod[ICCSource]):
    """Steps up the single forms' limits, which is safe from infinite draws."""

    # Mean squares keep their spread where a variance is estimated at zero.
    piles_up = False

    def held(self, estimand: Estimand[ICCSource], tail: float, options: MonteCarlo) -> Interval:
        found = super().held(estimand, tail, options)
        limits = dict(zip(estimand.keys, found.array(), strict=True))
        stepped = forms.with_averages(limits, estimand.source.k)
        return replace(found, limits=np.array([stepped[key] for key in estimand.keys]))


def f_name(mixed: bool) -> str:
    """Name the F interval of an analysis of variance, or of a mixed model."""
    return "F distribution" + " with Satterthwaite's degrees of freedom" * mixed


class F(_InStep):
    """Shrout and Fleiss's intervals, and McGraw and Wong's tests."""

    key = "f"

    def __init__(self, fixed_raters: bool = False) -> None:
        self._fixed = fixed_raters

    def limits(self, estimand: Estimand[ICCSource], tail: float, options: MonteCarlo) -> Interval:
        source, fit = estimand.source, estimand.source.fit
        singles = [key for key in (*forms.FORMS, forms.INTRA) if key in estimand.keys]
        found = {key: source.ratio(key, self._fixed).limits(tail) for key in singles}
        for key, under in forms.sem_parts(fit.names).items():
            weights = np.array([name in under for name in fit.names], dtype=float)
            found[key] = np.sqrt(
                np.maximum(source.strata(fit, self._fixed).limits(weights, tail), 0)
            )
        name = f_name(isinstance(fit, MixedVariances))
        return Interval(forms.with_averages(found, source.k), name, f_notes(source))

    def test(
        self,
        estimand: Estimand[ICCSource],
        key: str,
        value: float,
        side: str,
        alpha: float,
        options: MonteCarlo,
    ) -> HypothesisTest:
        if estimand.parameters[key].units:
            return super().test(estimand, key, value, side, alpha, options)
        odds = value / (1 - value) / (estimand.source.k if key in forms.AVERAGES else 1)
        ratio, *df = estimand.source.ratio(key).f(odds)
        pvalue = forms.f_pvalue(ratio, df[0], df[1], side)
        interval = self.held(estimand, alpha / 2 if side == "two-sided" else alpha, options)
        lower, upper = interval.array()[estimand.position(key)]
        excluded = (lower > value and side != "smaller") or (upper < value and side != "larger")
        notes = [*interval.notes] if key in ("icc2", "icc2k") and value > 0 else []
        notes += [OTHER_DECISION] * bool(excluded != (pvalue < alpha))
        null = null_in_words(estimand.parameters[key].label, side, value)
        return HypothesisTest(ratio, pvalue, alpha, null, interval.name, tuple(df), tuple(notes))


class SteppedPivots(_InStep, Pivots[ICCSource]):
    """Generalized pivots."""


class SubjectBootstrap(_InStep, Bootstrap[ICCSource]):
    """The bootstrap of subjects, which holds the raters fixed."""

    piles_up = True

    def limits(self, estimand: Estimand[ICCSource], tail: float, options: MonteCarlo) -> Interval:
        found = super().limits(estimand, tail, options)
        return replace(found, notes=[*found.notes, *bootstrap_notes(estimand.source)])


class SubjectBCa(SubjectBootstrap, BCa[ICCSource]):
    """The same, bias-corrected and accelerated."""

    key = BCa.key


class RobustFixed(_InStep, Robust[ICCSource]):
    """The robust interval for the study's own raters."""

    key = "robust-fixed"
    raters = ", for these raters only"

    def limits(self, estimand: Estimand[ICCSource], tail: float, options: MonteCarlo) -> Interval:
        found = super().limits(estimand, tail, options)
        return replace(found, name=found.name + self.raters * estimand.source.fit.crossed)


class RobustSampled(RobustFixed):
    """The robust interval for raters like them."""

    key = Robust.key
    raters = ", allowing for sampled raters"

    def jackknifed(self, estimand: Estimand[ICCSource], tail: float) -> Array:
        limits, raters = super().jackknifed(estimand, tail), estimand.source.raters
        if raters is None:
            return limits
        is_icc = np.array([not parameter.units for parameter in estimand.index.parameters])
        return raters.widened(estimand.index, limits, is_icc, tail)


METHODS = (
    F(),
    SteppedPivots(),
    RobustSampled(F()),
    RobustFixed(F(fixed_raters=True)),
    SubjectBootstrap(),
    SubjectBCa(),
)
