"""The TDI and the CP as counted in paired readings: beside a model's, or for a percent margin."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special
from typing_extensions import override

from agreemod.data._errors import DataError, check_between, counted
from agreemod.data._notes import Note, carried, merged, revised
from agreemod.diagnostics._check import p_words
from agreemod.inference._differences import (
    CPEstimand,
    DeviationInference,
    TDIEstimand,
    check_level,
    check_margin,
)
from agreemod.inference._estimand import Estimand
from agreemod.inference._nonparametric import EmpiricalDistribution, NonparametricBounds
from agreemod.inference._outcomes import Bound, HypothesisTest
from agreemod.inference._paired import Differences
from agreemod.report._format import number, suited_digits

_REMEDY = 'Use inference="nonparametric", which counts the differences.'
# The test takes the model's share as known, though it follows the same data, so it flags only
# about a quarter as many right models as this.
_LEVEL = 0.02
# These findings concern the readings, and not the model, so they bear on counted figures too.
_OF_THE_READINGS = (
    "ambiguous_method",
    "linked_replicates",
    "negative_correlation",
    "scale_shift",
    "spread_grows",
)


def of_the_readings(cautions: Iterable[Note]) -> list[Note]:
    """Keep the cautions that a counted figure must carry."""
    return [note for note in cautions if note.code in _OF_THE_READINGS]


def cautions_of_percent(notes: Iterable[Note]) -> list[Note]:
    """Keep the cautions on a margin in percent, which expects the spread to grow."""
    return [note for note in of_the_readings(carried(notes)) if note.code != "spread_grows"]


def _matters(first: float, second: float) -> bool:
    """Tell whether two shares differ by three points, or by one and twice as many outside."""
    outside = sorted([1 - first, 1 - second])
    return abs(first - second) >= (0.01 if outside[1] >= 2 * outside[0] else 0.03)


class CountedDifferences:
    """The sizes of some differences, in which every pair weighs equally."""

    def __init__(self, differences: Differences) -> None:
        self.differences, self._sizes = differences, np.abs(differences.values)

    @cached_property
    def bounds(self) -> NonparametricBounds:
        """The distribution-free bounds."""
        return NonparametricBounds(self.differences)

    def share(self, delta: float) -> float:
        """Return the share of the differences within a margin."""
        return float(np.mean(self._sizes <= delta + self.differences.rounding))

    def margin(self, p: float) -> float:
        """Return the least margin that holds the share `p`."""
        rank = max(math.ceil(p * len(self._sizes) - 1e-9) - 1, 0)
        return float(np.partition(self._sizes, rank)[rank])

    def contradicts(self, delta: float, share: float) -> bool:
        """Tell whether the count within `delta` is materially and clearly not a model's `share`."""
        if not _matters(self.share(delta), share):
            return False
        inside, trials = self.bounds.sizes.count_up_to(delta)
        at_least = special.betainc(inside, trials - inside + 1, share) if inside > 0 else 1.0
        at_most = special.betainc(trials - inside, inside + 1, 1 - share) if inside < trials else 1
        return bool(2 * min(at_least, at_most) < _LEVEL)


def _contradiction(name: str, model: str, count: str, too_good: bool) -> Note:
    finding = (
        f"The normal model puts the {name} at {model}, but counting gives {count}, so it "
        f"{'overstates' if too_good else 'understates'} agreement."
    )
    gist = "The normal model's figure differs from the one counted in the paired readings."
    brief = f"The counted {name} contradicts the model's."
    return Note("contradicts_data", finding, _REMEDY, True, gist, brief=brief)


def _with_contradiction(note: Note, notes: tuple[Note, ...]) -> tuple[Note, ...]:
    """Lead with a contradiction, and withdraw any advice of the robust bound.

    That bound is of the normal model's figure, so it does not mend the gap.
    """
    others = (
        revised(other, remedy="") if other.code == "non_normal" else other
        for other in notes
        if other.code != "robust_wider"
    )
    return merged([note], others)


class CheckedDeviationInference(DeviationInference):
    """Bounds and tests that are set beside the `counted` ones, where there are readings.

    The other arguments are those of `DeviationInference`.
    """

    def __init__(self, counted: CountedDifferences | None, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.counted = counted

    def _cp_note(self, delta: float, share: float) -> Note | None:
        assert self.counted is not None
        if self.counts or not self.counted.contradicts(delta, share):
            return None
        count = self.counted.share(delta)
        return _contradiction(f"CP({delta:g})", number(share), number(count), share > count)

    def _tdi_note(self, bound: Bound, p: float, count: float) -> Note | None:
        assert self.counted is not None
        gap = abs(bound.estimate - count)
        # Where many differences tie, the share can be off although the margin is nearly right.
        if self.counts or gap <= 0.1 * count or not self.counted.contradicts(bound.estimate, p):
            return None
        digits = suited_digits(gap)
        figures = number(bound.estimate, digits), number(count, digits)
        return _contradiction(bound.name, *figures, bound.estimate < count)

    @override
    def bound(self, estimand: Estimand[Any], name: str, side: str, alpha: float) -> Bound:
        bound = super().bound(estimand, name, side, alpha)
        if self.counted is None:
            return bound
        if isinstance(estimand, TDIEstimand):
            count = self.counted.margin(estimand.p)
            note = self._tdi_note(bound, estimand.p, count)
        elif isinstance(estimand, CPEstimand):
            count = self.counted.share(estimand.delta)
            note = self._cp_note(estimand.delta, bound.estimate)
        else:
            return bound
        notes = bound.notes if note is None else _with_contradiction(note, bound.notes)
        return replace(bound, observed=count, notes=notes)

    @override
    def test(self, p: float, delta: float, alpha: float) -> HypothesisTest:
        return self.beside_count(super().test(p, delta, alpha), p, delta)

    def beside_count(self, test: HypothesisTest, p: float, delta: float) -> HypothesisTest:
        """Say if the count contradicts the model's CP, or would give a test the other verdict."""
        if self.counted is None or self.counts:
            return test
        notes = test.notes
        count = DeviationInference(self.source, self.counted.bounds, self.options)
        other = count.test(p, delta, test.alpha)
        contradiction = self._cp_note(delta, float(self.source.fitted.cp(delta)[0]))
        if other.reject != test.reject:
            verdict = "would show" if other.reject else "would not show"
            finding = (
                f"Counting gives the other verdict: with {other.statistic:.1%} of the differences "
                f"within {delta:g}, the distribution-free test {verdict} agreement "
                f"({p_words(other.pvalue)})."
            )
            if contradiction is None and test.reject:
                finding += " That test has less power."
            remedy = "" if contradiction is None else _REMEDY
            brief = f"Counting {verdict} agreement."
            is_caution = contradiction is not None or other.reject
            note = Note("counted_verdict", finding, remedy, is_caution, brief=brief, shift=np.inf)
            notes = merged([note], notes)
        if contradiction is not None:
            notes = _with_contradiction(contradiction, notes)
        return replace(test, notes=notes)


def check_counted_inference(inference: str | None) -> None:
    """Refuse a model's bound for a margin in percent."""
    if inference not in (None, "nonparametric"):
        raise DataError(
            "A margin in percent differs from pair to pair, so its share is counted: leave out "
            f"inference={inference!r}."
        )


def require_margin(delta: float | None) -> float:
    """Return the absolute margin of a CP that has none in percent, or refuse it."""
    if delta is None:
        raise DataError("Give a margin: cp(10), cp(percent=15), or both.")
    return check_margin(delta)


def percent_cp(
    differences: Differences,
    delta: float | None,
    percent: float,
    alpha: float,
    notes: Iterable[Note],
) -> Bound:
    """Count the differences within `percent` of the reference's reading, or `delta` if wider."""
    percent, alpha = check_between("percent", percent, 0, np.inf), check_level(alpha)
    if differences.readings is None:
        raise DataError(
            "A margin in percent needs the reference's readings: build the model with "
            "from_formula or from_wide."
        )
    margins, name = differences.readings[0] * percent / 100, f"{percent:g}%"
    if delta is not None:
        margins, name = np.maximum(margins, check_margin(delta)), f"{delta:g} or {name}"
    elif (n_invalid := int((margins <= 0).sum())) > 0:
        raise DataError(
            f"A margin in percent needs positive readings by the reference, but it is zero or "
            f"negative in {counted(n_invalid, 'pair')}. Give an absolute margin too, as in "
            f"cp(delta, percent={percent:g}): the wider of the two then holds."
        )
    # Each size is measured in its own margin, less what rounding can have added to it.
    sizes = np.maximum(np.abs(differences.values) - 2 * differences.rounding, 0) / margins
    distribution = EmpiricalDistribution(sizes, differences.subject, 1e-14)
    share = float(distribution.up_to(1.0)[0])
    lower = min(distribution.share_bound(1.0, alpha), share)
    notes = list(notes)
    if percent < 1:
        remedy = f"If you meant {100 * percent:g}%, use percent={100 * percent:g}."
        notes.append(Note("small_percent", f"The margin is only {percent:g}%.", remedy))
    count = float(np.mean(sizes <= 1 + 1e-14))
    inference = distribution.name
    return Bound(share, lower, alpha, inference, f"CP({name})", "lower", merged(notes), None, count)
