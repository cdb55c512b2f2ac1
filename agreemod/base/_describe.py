"""A fit in words: its summary, and the sentences for a paper's methods and results."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from agreemod.base._analysis import Analysis
from agreemod.base._methods import OF_METHODS, complete_subjects, fit_methods, is_refined
from agreemod.base._overlap import Overlap
from agreemod.data._errors import DataError, check_choice, check_count, listing
from agreemod.data._notes import Note, by_importance, for_paper, merged
from agreemod.inference._intervals import sidedness
from agreemod.report._document import Document, Table, one_line
from agreemod.report._format import called, confidence, number, percent, spoken, with_interval
from agreemod.report._summary import Summary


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
    if np.isnan([lower, upper]).any():
        which, limit = ("upper", upper) if np.isnan(lower) else ("lower", lower)
        return (
            f"{start} {number(estimate, digits)}; the {which} limit of its {level} CI was "
            f"{number(limit, digits)}, and the other could not be computed."
        )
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
    *,
    part: str | None = None,
    labels: Mapping[Any, str] | None = None,
    notes: bool = True,
) -> str:
    """Write the methods paragraph, the results paragraph, or both with a blank line between.

    `further` sentences of results come before the cautions; a `Note` among them is one of those.
    """
    digits = check_count("digits", digits, 0)
    check_choice("part", part, ("methods", "results", None))
    check_choice("notes", notes, (True, False))
    if not isinstance(labels, Mapping | None):
        raise DataError('labels must be a dict of names, such as {"sbp": "systolic pressure"}.')
    estimates = analysis.estimates
    key = analysis.described if key is None else key
    check_choice("key", key, estimates.estimand.keys)
    frame = estimates.to_frame(alpha, inference, **options)
    side = sidedness(options.get("alternative", "two-sided"))
    wording, paragraphs = analysis.wording, []
    with called(labels or {}):
        if part != "results":
            level = confidence(alpha, side != "two-sided").removesuffix(" CI")
            paragraphs.append(fit_methods(analysis, key, level, frame.attrs["inference"]))
        if part != "methods":
            reported = frame.loc[list(wording.reported.get(key, [key]))].iterrows()
            sentences = [
                *complete_subjects(analysis.measurements),
                *wording.verdict(digits, inference),
                *(_result(analysis, str(name), row, alpha, side, digits) for name, row in reported),
                *wording.findings(frame, digits),
                *(sentence for sentence in further if not isinstance(sentence, Note)),
            ]
            if notes:
                keys = list(dict.fromkeys([*analysis.leading, key]))
                wider = estimates.robust_if_wider(frame, keys, alpha, inference, options, digits)[1]
                on_further = [note for note in further if isinstance(note, Note)]
                # What concerns an interval stays next to it.
                on_intervals = merged(on_further, frame.attrs["notes"], wider)
                cautions = merged(on_intervals, by_importance(analysis.cautions))
                sentences += [
                    for_paper(note)
                    for note in cautions
                    if note.caution and note.code not in OF_METHODS
                ]
            paragraphs.append(sentences)
    return "\n\n".join(one_line(" ".join(dict.fromkeys(each))) for each in paragraphs)


def design_facts(analysis: Analysis) -> list[tuple[str, str]]:
    """Return the lines of the summary's first table."""
    data, res, wording = analysis.measurements, analysis.results, analysis.wording
    facts = [] if data is None else [("Formula", data.formula.text)]
    if data is not None and wording.method_noun:
        labels = [str(label) for label in data.method.labels]
        shown = ", ".join(labels) if len(labels) <= 8 else f"{', '.join(labels[:6])}, ..."
        facts.append((wording.method_noun, f"{len(labels)} ({shown})"))
    facts.append(("Subjects", f"{res.n_groups:,}"))
    if (overlap := Overlap.of(data)) is not None and overlap.n_both < overlap.n_subjects:
        facts.append((f"With {overlap.methods}", f"{overlap.n_both:,}"))
    return [
        *facts,
        ("Rows", f"{res.nobs:,} used, {res.n_dropped:,} dropped"),
        *wording.facts(),
    ]


def _refinement(analysis: Analysis) -> str:
    """Advise ``refine`` if the fit has findings on its structure that have not been acted on."""
    can_refine = hasattr(type(analysis.results), "refine") and not is_refined(analysis)
    if can_refine and any(
        note.options or note.code == "contradicts_data" for note in analysis.cautions
    ):
        return "refine() searches for the structure that these data need."
    return ""


def summarise(
    analysis: Analysis,
    alpha: float,
    inference: str | None,
    digits: int,
    labels: Mapping[str, str],
    options: Mapping[str, Any],
    notes: bool = True,
) -> Summary:
    """Lay out the design, each estimate with its interval, and the notes by their importance."""
    check_choice("notes", notes, (True, False))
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
        for key, estimate, se, lower, upper in frame.itertuples(name=None)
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
    if not notes:
        return Summary(Document(wording.title, tables, [Note("method", how)]))
    findings = by_importance(merged(frame.attrs["notes"], wider, analysis.results.notes))
    all_notes = [Note("method", how), *findings]
    return Summary(Document(wording.title, tables, all_notes, next_step=_refinement(analysis)))
