"""The sentences for a paper's methods and results."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from agreemod.base._fit import AnyFit
from agreemod.data._errors import check_choice, check_count, counted
from agreemod.data._measurements import Measurements
from agreemod.inference._intervals import sidedness
from agreemod.report._document import one_line
from agreemod.report._format import number, percent, series, spoken, with_interval

# Names of a method column that can stand in a sentence.
_NOUNS = ("rater", "observer", "reader", "judge", "device", "instrument", "assay", "formulation")


def _subject(data: Measurements | None) -> str:
    """Say what was compared."""
    if data is None:
        return "Agreement"
    labels = data.method.labels
    response = f" in {spoken(data.quantity)}" if data.quantity else ""
    name = data.method.name.lower()
    plural = f"{name}s" if name in _NOUNS else "methods"
    if len(labels) == 1:
        return f"Agreement{response} between repeated readings"
    if len(labels) > 6:
        return f"Agreement{response} among {len(labels):,} {plural}"
    # Bare codes need a noun: "raters 1 and 2".
    noun = f"{plural} " * all(len(str(label)) < 3 for label in labels)
    return (
        f"Agreement{response} {'between' if len(labels) == 2 else 'among'} {noun}{series(labels)}"
    )


def _methods(res: AnyFit, key: str, interval: str) -> list[str]:
    data = res.model._measurements
    sample, adjusted, unit = res._sample_without_readings(), "", "reading"
    if data is not None:
        unit = "reading" if data.categories is None else "rating"
        sample = f"{counted(res.nobs, unit)} of {counted(res.n_groups, 'subject')}"
        time = data.factors.get("time")
        sample += "" if time is None else f" at {counted(len(time), 'time')}"
        sample = f"the whole sample of {sample}" if res._evaluated_at() else sample
        if names := [name for name in data.covariates if time is None or name != time.name]:
            adjusted = f", adjusted for {series(map(spoken, names))}"
    if res.n_dropped:
        sample += f" ({counted(res.n_dropped, f'more {unit}')} could not be used)"
    interval = re.sub(r" \(([^()]*)\)", r", \1", interval)
    analysis, citation = res._cited(key)
    return [
        f"{_subject(data)} was assessed with the {analysis} ({citation}){adjusted}.",
        f"Estimates were obtained by {res._estimator_name} from {sample}, with confidence "
        f"intervals ({interval}).",
    ]


def _result(res: AnyFit, key: str, row: pd.Series, alpha: float, side: str, digits: int) -> str:
    estimate, lower, upper = row["estimate"], row["lower"], row["upper"]
    # A fit that was evaluated at a covariate pattern or with weighted times must say so.
    at = ", ".join(f"{spoken(name)} = {value}" for name, value in res._evaluated_at().items())
    where = f" at {at}" * bool(at) + f" {res._qualifier()}".rstrip()
    # A name with an aside, as in "the ICC for agreement, ICC(2,1)", needs its closing comma.
    name = res._in_words(key) + "," * (", " in res._in_words(key))
    start, level = f"The {name}{where} was", percent(1 - alpha)
    if res._parameter(key).assumed:
        return f"{start} assumed to be {estimate:g}."
    if np.isnan(estimate):
        return f"{start} undefined."
    if np.isnan([lower, upper]).all():
        return f"{start} {number(estimate, digits)}; it has no confidence interval."
    if side == "two-sided":
        figures = with_interval(estimate, lower, upper, digits)
        return f"{start} {figures.replace('(', f'({level} CI ')}."
    which, bound = ("lower", lower) if side == "larger" else ("upper", upper)
    limit = f"one-sided {level} {which} confidence bound {number(bound, digits)}"
    return f"{start} {number(estimate, digits)} ({limit})."


def describe(
    res: AnyFit,
    key: str | None,
    alpha: float,
    inference: str | None,
    digits: int,
    options: Mapping[str, Any],
    further: Sequence[str] = (),
) -> str:
    """Write one paragraph: the index and its source, the design, and what was found.

    `further` sentences come before the cautions.
    """
    digits = check_count("digits", digits, 0)
    key = res._described() if key is None else key
    check_choice("key", key, res._estimand.keys)
    frame = res.to_frame(alpha, inference, **options)
    side = sidedness(options.get("alternative", "two-sided"))
    sentences = [
        *_methods(res, key, frame.attrs["inference"]),
        *res._verdict(digits, inference),
        *(_result(res, k, frame.loc[k], alpha, side, digits) for k in res._reported(key)),
        *res._findings(frame, digits),
        *further,
    ]
    keys = list(dict.fromkeys([*res._leading(), key]))
    wider = res._wider(frame, keys, alpha, inference, options, digits)[1]
    own = [note for note in frame.attrs["notes"] if note.caution]
    sentences += [note.finding for note in (*own, *wider, *res._cautions)]
    return one_line(" ".join(dict.fromkeys(sentences)))
