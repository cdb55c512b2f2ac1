"""Run the shared checks on a fit, try their remedies, and say how far its index would move."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from agreemod.base._analysis import Analysis
from agreemod.data._errors import AgreementWarning, DataError
from agreemod.data._notes import Note, revised, with_effect
from agreemod.diagnostics import _formula, _occasions, _shape, _variances
from agreemod.diagnostics._check import MATERIAL, Change, Check
from agreemod.diagnostics._contradiction import contradicts_data
from agreemod.diagnostics._readings import Readings
from agreemod.report._format import in_sentence, number, suited_digits

# Beyond this many rows a note is not worth another fit, unless the check itself needs one.
_MOST_ROWS = 100_000
# No reader would act on a change in a correlation that is smaller than this.
NEGLIGIBLE = 0.005
_MOST_METHOD_PAIRS = 15
_COUNTED = "the counted figures of observed()."
# A reversed scale fails these too, and is their cause.
EXPLAINED = ("scale_shift", "interaction", "unequal_errors", "unequal_interaction")


class _Effect(NamedTuple):
    """What another fit would give: in a sentence, in a few words, and in standard errors.

    It `matters` unless the index and the figures of the differences all stay nearly the same.
    """

    sentence: str = ""
    brief: str = ""
    shift: float = np.nan
    matters: bool = True


def _moved_difference(analysis: Analysis, other: Analysis) -> tuple[str, float, float] | None:
    """Return the SD or the bias of a pair that moves most, if any moves by a material amount."""
    moves = []
    if other.data.method.labels.equals(analysis.data.method.labels):
        for methods in list(combinations(range(len(analysis.data.method)), 2))[:_MOST_METHOD_PAIRS]:
            before, after = (fit.implied().reported(methods) for fit in (analysis, other))
            if "sd" not in after or not before.get("sd", 0) > 0:
                continue
            for key, weight in (("sd", 1), ("bias", 0.4)):
                # A model of random raters implies an SD, but no bias.
                if key in before and key in after:
                    size = weight * abs(after[key] - before[key]) / before["sd"]
                    moves.append((size, key, before[key], after[key]))
    if not moves:
        return "", np.nan, np.nan
    size, key, old, new = max(moves)
    return ("SD" if key == "sd" else "mean", old, new) if size >= MATERIAL else None


def _effect(analysis: Analysis, other: Analysis, opening: str, judged: bool = False) -> _Effect:
    """Say how far the leading index moves. If `judged`, the other fit is the better one."""
    ours, theirs = analysis.estimates, other.estimates
    keys = [key for key in analysis.leading if key in theirs.params]
    before, after = ours.params[keys], theirs.params[keys]
    se = np.fmin(ours.se(False)[keys], theirs.se(False)[keys])
    moves: pd.Series = (abs(after - before) / se).dropna()
    if not len(moves):
        return _Effect()
    # Of indices that move alike, as two limits can, the last is named.
    key = moves[::-1].round(6).idxmax()
    parameter, shift, change = ours.parameter(key), float(moves[key]), after[key] - before[key]
    is_correlation = not parameter.units and parameter.high == 1
    if is_correlation and abs(change) < NEGLIGIBLE:
        if (moved := _moved_difference(analysis, other)) is None:
            return _Effect(shift=shift, matters=False)
        name, *figures = moved
        if not name or len(analysis.data.method) > 2:
            return _Effect(shift=shift)
        old, new = (number(x, suited_digits(abs(figures[1] - figures[0]))) for x in figures)
        sentence = f"{opening}, the {name} of the differences would be {new}, not {old}."
        return _Effect(sentence, f"{name} {new}", shift)
    digits = suited_digits(abs(change)) if parameter.units else 3
    old, new = number(before[key], digits), number(after[key], digits)
    if old == new:
        return _Effect(shift=shift)
    verdict = ""
    if judged and is_correlation:
        verdict = f", so this fit {'understates' if change > 0 else 'overstates'} it"
    sentence = f"{opening}, the {analysis.as_subject(key)} would be {new}, not {old}{verdict}."
    return _Effect(sentence, f"{in_sentence(analysis.label(key))} {new}", shift)


@contextmanager
def _quietly() -> Iterator[None]:
    """Try another fit, whose warnings and refusals are not the user's concern."""
    with suppress(DataError), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", AgreementWarning)
        yield


def _influential_subject(analysis: Analysis, readings: Readings) -> Check:
    """Find outlying subjects that move an index by more than its standard error, the statistic."""
    outliers, pvalue = _shape.outlying(readings)
    if not len(outliers):
        return Check("influential_subject", 0.0, pvalue)
    data, effect, n = analysis.data, _Effect(), len(outliers)
    with _quietly():
        rest = analysis.refit(data.take(~np.isin(data.subject.codes, outliers)))
        effect = _effect(analysis, rest, "Without it" if n == 1 else "Without them")
    check = Check("influential_subject", effect.shift, pvalue)
    if effect.shift <= 1 or not effect.matters:
        return check
    robust = "" if analysis.estimates.cov_type == "robust" else ', and use fit(cov_type="robust")'
    who = "One subject lies" if n == 1 else f"{n} subjects lie"
    how_many = "was one outlying subject" if n == 1 else f"were {n} outlying subjects"
    note = Note(
        check.code,
        _shape.in_words(readings, outliers),
        f"Look for a data-entry error or a code for a missing value. Keep true readings{robust}.",
        caution=True,
        anonymous=f"There {how_many}.",
        brief=f"{who} far out.",
    )
    brief = f"without: {effect.brief}" if effect.brief else ""
    return replace(check, note=with_effect(note, effect.sentence, brief, effect.shift))


class _Trial(NamedTuple):
    """The outcome of trying a change: whether to advise it, and what it does to the answer."""

    advisable: bool
    effect: _Effect = _Effect()
    tried: bool = True


class _Remedies:
    """Tries the changes that a fit's checks call for, each once."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self._refits: dict[str, Analysis | None] = {}

    def _fallback(self, also: str) -> str:
        """Advise on a finding that no single change mends; `also` is advice that needs none."""
        if not any(note.code == "refined" for note in self._analysis.data.notes):
            return f"{self._analysis.implied().fallback} {also}".strip()
        # The search has been made, so it is not advised again.
        return f"{also} {'Otherwise report' if also else 'Report'} {_COUNTED}".strip()

    def _trial(self, change: Change) -> _Trial:
        analysis, key = self._analysis, repr((change.options, change.terms))
        if analysis.results.nobs > _MOST_ROWS:
            return _Trial(True, tried=False)
        with _quietly():
            if key not in self._refits:
                self._refits[key] = analysis.refit_changed(change)
            if (other := self._refits[key]) is None:
                # The remedy is for another model, and its words say so.
                return _Trial(True)
            advisable = not (change.structural and other.contradiction())
            judged = change.structural and advisable
            return _Trial(advisable, _effect(analysis, other, change.words, judged))
        return _Trial(not change.structural)

    def completed(self, check: Check, own_remedy: str = "") -> Check:
        """Give a flagged check a remedy that works, and the estimate that its change would give."""
        note, change = check.note, check.change
        if note is None:
            return check
        if own_remedy:
            note = revised(note, remedy=own_remedy)
        if change is None:
            return replace(check, note=note)
        advisable, effect, tried = self._trial(change)
        # A finding on the scatter can matter at one level or for one pair, whatever the averages.
        if not effect.matters and note.code == "time_effect":
            return replace(check, note=None, change=None)
        if not advisable and not own_remedy:
            note = revised(note, remedy=self._fallback(check.also))
        elif not tried:
            note = revised(note, remedy=f"{note.remedy} With so many rows, this was not tried.")
        if advisable and self._refits.get(repr((change.options, change.terms)), True) is not None:
            note = revised(note, options=change.options)
        if effect.sentence:
            note = with_effect(note, effect.sentence, effect.brief, effect.shift)
        elif not np.isnan(effect.shift):
            note = revised(note, shift=effect.shift)
        return replace(check, note=note, change=change if advisable else None)

    def contradiction(self, of_spread: str) -> Check | None:
        """Hold the fit against its readings, and name the cause whose remedy mends it.

        `of_spread` is any advice on a spread that grows, which also suits a gap along the level.
        """
        implied, contradiction = self._analysis.implied(), self._analysis.contradiction()
        check = contradicts_data(implied, contradiction)
        if check is None or check.note is None:
            return check
        also = of_spread if contradiction.gaps[0].kind == "level" else ""
        check = replace(check, note=revised(check.note, remedy=self._fallback(also)))
        assert check.note is not None
        if not (causes := implied.causes(contradiction.gaps[0])):
            return check
        mending = (c for c in causes if c.change is None or self._trial(c.change).advisable)
        cause = next(mending, None)
        finding = f"{check.note.finding} {(cause or causes[0]).explanation}".strip()
        note = revised(check.note, finding=finding)
        if cause is None or not cause.remedy:
            return replace(check, note=note)
        note = revised(note, remedy=cause.remedy)
        return self.completed(replace(check, note=note, change=cause.change))


def shared_checks(
    analysis: Analysis,
    assumptions: Mapping[str, str],
    examined: Callable[[], Readings],
    occasion_option: str,
) -> list[Check]:
    """Run the checks of the formula, and those of a model's assumptions.

    `assumptions` holds the codes of the checks, each with the model's own remedy or else "".
    `occasion_option` is the model's option for readings that were taken together.
    """
    if analysis.measurements is None:
        return []
    checks, remedies = [_formula.ambiguous_method(analysis.data)], _Remedies(analysis)
    if assumptions:
        readings, robust = examined(), analysis.estimates.cov_type == "robust"
        by_code: dict[str, Callable[[Readings], Check | None]] = {
            "linked_replicates": partial(_occasions.linked_replicates, option=occasion_option),
            "time_effect": _occasions.time_effect,
            "confounded_covariate": _formula.confounded_covariate,
            "influential_subject": partial(_influential_subject, analysis),
            "negative_correlation": _variances.negative_correlation,
            "scale_shift": _variances.scale_shift,
            "interaction": _variances.interaction,
            "unequal_errors": _variances.unequal_errors,
            "unequal_interaction": _variances.unequal_interaction,
            "spread_grows": _shape.spread_grows,
            "non_normal": partial(_shape.non_normal, robust=robust),
        }
        for code in sorted(assumptions, key=list(by_code).index):
            flagged = {check.code for check in checks if check and check.note}
            if code not in EXPLAINED or "negative_correlation" not in flagged:
                checks.append(by_code[code](readings))
    of_spread = next((c.also for c in checks if c is not None and c.code == "spread_grows"), "")
    contradiction = remedies.contradiction(of_spread) if assumptions else None
    named = [remedies.completed(c, assumptions.get(c.code, "")) for c in checks if c is not None]
    return named if contradiction is None else [contradiction, *named]
