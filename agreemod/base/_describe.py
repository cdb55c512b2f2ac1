"""A fit in words: its summary, and the sentences for a paper's methods and results."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from agreemod.base._analysis import Analysis
from agreemod.data._errors import DataError, check_choice, check_count, counted, listing
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note, merged
from agreemod.inference._intervals import sidedness
from agreemod.report._document import Document, Table, one_line
from agreemod.report._format import confidence, number, percent, series, spoken, with_interval
from agreemod.report._summary import Summary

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
    noun = f"{plural} " if all(len(str(label)) < 3 for label in labels) else ""
    return (
        f"Agreement{response} {'between' if len(labels) == 2 else 'among'} {noun}{series(labels)}"
    )


def _methods(analysis: Analysis, key: str, interval: str) -> list[str]:
    data, res, wording = analysis.measurements, analysis.results, analysis.wording
    sample = wording.sample or f"summary statistics of {counted(res.n_groups, 'subject')}"
    adjusted, unit = "", "reading"
    if data is not None:
        unit = "reading" if data.categories is None else "rating"
        sample = f"{counted(res.nobs, unit)} of {counted(res.n_groups, 'subject')}"
        time = data.factors.get("time")
        sample += "" if time is None else f" at {counted(len(time), 'time')}"
        sample = f"the whole sample of {sample}" if wording.pattern else sample
        if names := [name for name in data.covariates if time is None or name != time.name]:
            adjusted = f", adjusted for {series(map(spoken, names))}"
    if res.n_dropped:
        sample += f" ({counted(res.n_dropped, f'more {unit}')} could not be used)"
    interval = re.sub(r" \(([^()]*)\)", r", \1", interval)
    name, citation = analysis.cited(key)
    return [
        f"{_subject(data)} was assessed with the {name} ({citation}){adjusted}.",
        f"Estimates were obtained by {wording.estimator_name} from {sample}, with confidence "
        f"intervals ({interval}).",
    ]


def _result(
    analysis: Analysis, key: str, row: pd.Series, alpha: float, side: str, digits: int
) -> str:
    estimate, lower, upper = row["estimate"], row["lower"], row["upper"]
    # A fit that was evaluated at a covariate pattern or with weighted times must say so.
    wording = analysis.wording
    at = ", ".join(f"{spoken(name)} = {value}" for name, value in wording.pattern.items())
    words = ["The", analysis.as_subject(key), f"at {at}" if at else "", wording.qualifier, "was"]
    start, level = " ".join(filter(None, words)), percent(1 - alpha)
    if analysis.estimates.parameter(key).assumed:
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
    analysis: Analysis,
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
    estimates, wording = analysis.estimates, analysis.wording
    key = analysis.described if key is None else key
    check_choice("key", key, estimates.estimand.keys)
    frame = estimates.to_frame(alpha, inference, **options)
    side = sidedness(options.get("alternative", "two-sided"))
    reported = frame.loc[list(wording.reported.get(key, [key]))].iterrows()
    sentences = [
        *_methods(analysis, key, frame.attrs["inference"]),
        *wording.verdict(digits, inference),
        *(_result(analysis, str(name), row, alpha, side, digits) for name, row in reported),
        *wording.findings(frame, digits),
        *further,
    ]
    keys = list(dict.fromkeys([*analysis.leading, key]))
    wider = estimates.robust_if_wider(frame, keys, alpha, inference, options, digits)[1]
    on_interval = [note for note in frame.attrs["notes"] if note.caution]
    sentences += [note.finding for note in (*on_interval, *wider, *analysis.cautions)]
    return one_line(" ".join(dict.fromkeys(sentences)))


def design_facts(analysis: Analysis) -> list[tuple[str, str]]:
    """Return the lines of the summary's first table."""
    data, res, wording = analysis.measurements, analysis.results, analysis.wording
    facts = [] if data is None else [("Formula", data.formula.text)]
    if data is not None and wording.method_noun:
        labels = [str(label) for label in data.method.labels]
        shown = ", ".join(labels) if len(labels) <= 8 else f"{', '.join(labels[:6])}, ..."
        facts.append((wording.method_noun, f"{len(labels)} ({shown})"))
    return [
        *facts,
        ("Subjects", f"{res.n_groups:,}"),
        ("Rows", f"{res.nobs:,} used, {res.n_dropped:,} dropped"),
        *wording.facts(),
    ]


def summarise(
    analysis: Analysis,
    alpha: float,
    inference: str | None,
    digits: int,
    labels: Mapping[str, str],
    options: Mapping[str, Any],
) -> Summary:
    """Lay out the design, each estimate with its interval, and the notes."""
    digits = check_count("digits", digits, 0)
    estimates, wording = analysis.estimates, analysis.wording
    if unknown := [key for key in dict(labels) if key not in estimates.params]:
        raise DataError(
            f"labels has the unknown key {listing(unknown)}. "
            f"The keys are {listing(estimates.params.index, 30)}."
        )
    frame = estimates.to_frame(alpha, inference, **options)
    robust, wider = estimates.robust_if_wider(
        frame, analysis.leading, alpha, inference, options, digits
    )
    level = confidence(alpha, sidedness(options.get("alternative", "two-sided")) != "two-sided")
    header = ["", f"Estimate ({level})", "SE"]
    rows = [
        [
            str(labels.get(key, analysis.label(key))),
            with_interval(estimate, lower, upper, digits),
            number(se, digits),
        ]
        for key, estimate, se, lower, upper in frame.itertuples()
    ]
    if robust is not None:
        header.append(f"Robust {level}")
        for row, ends in zip(rows, robust.to_numpy(), strict=True):
            row.append(" to ".join(number(end, digits) for end in ends))
    assumed = [estimates.parameter(key).assumed for key in frame.index]
    tables = [
        Table(None, design_facts(analysis)),
        *wording.verdict_tables(inference, digits),
        Table(header, [row for row, fixed in zip(rows, assumed, strict=True) if not fixed]),
        *wording.tables(alpha, digits),
    ]
    how = f"Estimator: {wording.estimator_name}. Interval: {frame.attrs['inference']}."
    notes = merged([Note("method", how)], frame.attrs["notes"], wider, analysis.results.notes)
    return Summary(Document(wording.title, tables, notes))
