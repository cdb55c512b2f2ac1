"""Run the shared checks on a fit, and say how far its index would move."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from agreemod.base._fit import AnyFit, Fit
from agreemod.base._model import AgreementModel
from agreemod.data._errors import AgreementWarning, DataError
from agreemod.data._notes import Note
from agreemod.diagnostics import _formula, _occasions, _outliers, _scale, _shape, _variances
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._readings import Readings
from agreemod.report._format import number, suited_digits

# Beyond this many rows a note is not worth another fit, unless the check itself needs one.
_MOST_ROWS = 100_000
# A reversed scale fails these too, and is their cause.
_EXPLAINED = ("scale_shift", "interaction", "unequal_errors", "unequal_interaction")


def _would_be(
    res: Fit[AgreementModel], build: Callable[[], AgreementModel], words: str
) -> tuple[float, str]:
    """Fit another model. Return how far an index moves, in standard errors and in words."""
    with suppress(DataError), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", AgreementWarning)
        other: AnyFit = res._refit(build())
        keys = [key for key in res._leading() if key in other._params]
        before, after = res._params[keys], other._params[keys]
        se = np.fmin(res._se(False)[keys], other._se(False)[keys])
        moves = (abs(after - before) / se).dropna()
        if len(moves):
            # Of indices that move alike, as two limits can, the last is named.
            key = moves[::-1].round(6).idxmax()
            digits = (
                suited_digits(abs(after[key] - before[key])) if res._parameter(key).units else 3
            )
            old, new = number(before[key], digits), number(after[key], digits)
            name = res._in_words(key) + "," * (", " in res._in_words(key))
            sentence = f"{words}, the {name} would be {new}, not {old}."
            return float(moves[key]), sentence * (old != new)
    return np.nan, ""


def _influential_subject(res: Fit[AgreementModel], readings: Readings) -> Check:
    """Find outlying subjects that move an index by more than its standard error, the statistic."""
    far, pvalue = _outliers.outlying(readings)
    if not len(far):
        return Check("influential_subject", 0.0, pvalue)
    data = res.model._data
    rest = data.take(~np.isin(data.subject.codes, far))
    words = "Without it" if len(far) == 1 else "Without them"
    move, sentence = _would_be(res, partial(res.model._with_data, rest), words)
    check = Check("influential_subject", move, pvalue)
    if move <= 1:
        return check
    robust = "" if res.cov_type == "robust" else ', and use fit(cov_type="robust")'
    return check.flagged(
        f"{_outliers.in_words(readings, far)} {sentence}".strip(),
        f"Look for a slip of the pen or a code for a missing value. Keep true readings{robust}.",
    )


def _completed(res: Fit[AgreementModel], check: Check, remedy: str) -> Check:
    """Give a flagged check the model's own remedy, and the estimate that its change would give."""
    note, change, model = check.note, check.change, res.model
    if note is None:
        return check
    finding = note.finding
    if change is not None and model._takes(change) and res.nobs <= _MOST_ROWS:
        finding += " " + _would_be(res, partial(model._varied, change), change.words)[1]
    note = Note(note.code, finding.strip(), remedy or note.remedy, note.caution)
    return replace(check, note=note, change=None)


def shared_checks(res: Fit[AgreementModel]) -> list[Check]:
    """Run the checks of the formula, and those of the assumptions that the results list."""
    data, assumed = res.model._measurements, res._assumptions()
    if data is None:
        return []
    found = [_formula.ambiguous_method(data)]
    if assumed:
        readings = res._readings()
        known: dict[str, Callable[[Readings], Any]] = {
            "linked_replicates": partial(
                _occasions.linked_replicates, option=res.model._together() or "time"
            ),
            "time_effect": _occasions.time_effect,
            "confounded_covariate": _formula.confounded_covariate,
            "influential_subject": partial(_influential_subject, res),
            "negative_correlation": _scale.negative_correlation,
            "scale_shift": _scale.scale_shift,
            "interaction": _variances.interaction,
            "unequal_errors": _variances.unequal_errors,
            "unequal_interaction": _variances.unequal_interaction,
            "spread_grows": _shape.spread_grows,
            "non_normal": partial(_shape.non_normal, robust=res.cov_type == "robust"),
        }
        for code in sorted(assumed, key=list(known).index):
            flagged = {check.code for check in found if check and check.note}
            if code not in _EXPLAINED or "negative_correlation" not in flagged:
                found.append(known[code](readings))
    return [_completed(res, check, assumed.get(check.code, "")) for check in found if check]
