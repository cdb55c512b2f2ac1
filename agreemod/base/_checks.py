"""Run the shared checks on a fit, and say how far its index would move."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from agreemod.base._analysis import Analysis
from agreemod.data._errors import AgreementWarning, DataError
from agreemod.data._notes import Note
from agreemod.diagnostics import _formula, _occasions, _shape, _variances
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._readings import Readings
from agreemod.report._format import number, suited_digits

# Beyond this many rows a note is not worth another fit, unless the check itself needs one.
_MOST_ROWS = 100_000
# A reversed scale fails these too, and is their cause.
_EXPLAINED = ("scale_shift", "interaction", "unequal_errors", "unequal_interaction")


def _would_be(
    analysis: Analysis, refit: Callable[[], Analysis | None], opening: str
) -> tuple[float, str]:
    """Fit another model. Return how far an index moves, in standard errors and in words."""
    with suppress(DataError), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", AgreementWarning)
        if (other := refit()) is None:
            return np.nan, ""
        ours, theirs = analysis.estimates, other.estimates
        keys = [key for key in analysis.leading if key in theirs.params]
        before, after = ours.params[keys], theirs.params[keys]
        se = np.fmin(ours.se(False)[keys], theirs.se(False)[keys])
        moves: pd.Series = (abs(after - before) / se).dropna()
        if len(moves):
            # Of indices that move alike, as two limits can, the last is named.
            key = moves[::-1].round(6).idxmax()
            change = abs(after[key] - before[key])
            digits = suited_digits(change) if ours.parameter(key).units else 3
            old, new = number(before[key], digits), number(after[key], digits)
            sentence = f"{opening}, the {analysis.as_subject(key)} would be {new}, not {old}."
            return float(moves[key]), sentence if old != new else ""
    return np.nan, ""


def _influential_subject(analysis: Analysis, readings: Readings) -> Check:
    """Find outlying subjects that move an index by more than its standard error, the statistic."""
    outliers, pvalue = _shape.outlying(readings)
    if not len(outliers):
        return Check("influential_subject", 0.0, pvalue)
    data = analysis.data
    rest = data.take(~np.isin(data.subject.codes, outliers))
    opening = "Without it" if len(outliers) == 1 else "Without them"
    move, sentence = _would_be(analysis, partial(analysis.refit, rest), opening)
    check = Check("influential_subject", move, pvalue)
    if move <= 1:
        return check
    robust = "" if analysis.estimates.cov_type == "robust" else ', and use fit(cov_type="robust")'
    return check.flagged(
        f"{_shape.in_words(readings, outliers)} {sentence}".strip(),
        f"Look for a slip of the pen or a code for a missing value. Keep true readings{robust}.",
    )


def _completed(analysis: Analysis, check: Check, remedy: str) -> Check:
    """Give a flagged check the model's own remedy, and the estimate that its change would give."""
    note, change = check.note, check.change
    if note is None:
        return check
    finding = note.finding
    if change is not None and analysis.results.nobs <= _MOST_ROWS:
        refit = partial(analysis.refit_changed, change)
        finding += " " + _would_be(analysis, refit, change.words)[1]
    note = Note(note.code, finding.strip(), remedy or note.remedy, note.caution)
    return replace(check, note=note, change=None)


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
    checks = [_formula.ambiguous_method(analysis.data)]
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
            if code not in _EXPLAINED or "negative_correlation" not in flagged:
                checks.append(by_code[code](readings))
    return [
        _completed(analysis, check, assumptions.get(check.code, "")) for check in checks if check
    ]
