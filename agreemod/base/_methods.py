"""The sentences of a paper's methods paragraph, for one fit or for all the columns of a table."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from operator import attrgetter

from agreemod.base._analysis import Analysis, analysis_of
from agreemod.base._overlap import Overlap
from agreemod.base._rows import P_VALUE, Row
from agreemod.data._errors import counted
from agreemod.data._measurements import Measurements
from agreemod.data._notes import for_paper
from agreemod.inference._outcomes import DISTRIBUTION_FREE
from agreemod.report._document import one_line
from agreemod.report._format import in_sentence, series, spoken

# The codes of the notes that belong to the methods paragraph, and not to the results.
OF_METHODS = ("refined", "assumed_pairing")
# Names of a method column that can stand in a sentence.
_NOUNS = ("rater", "observer", "reader", "judge", "device", "instrument", "assay", "formulation")
# What turns the name of an interval method, as a summary prints it, into a phrase.
_PHRASES = {
    r"^(?=(\w+ )?(bootstrap|jackknife|sandwich|distribution(?!-)|scale|method|test)\b)": "the ",
    r"^distribution-free\b": "a distribution-free method",
    r"^Wald\b(?!')": "Wald's method",
    r"^exact(?= \(|$)": "an exact method",
    r"; (?=chi-square)": ", and on ",
    r"^t for": "Student's t for",
    r"\bMOVER\b": "the method of variance estimates recovery",
    r"^Carrasco and Jover's,": "Carrasco and Jover's method,",
}
# The ways to name some figures of a table, the shortest first.
_PLACES = (
    ("column",),
    ("section",),
    ("label",),
    ("column", "section"),
    ("column", "label"),
    ("column", "section", "label"),
)


def compared(data: Measurements | None, outcomes: Sequence[str] = ()) -> str:
    """Say what was compared, as in "Agreement in sbp between A and B"."""
    if data is None:
        return "Agreement"
    labels = data.method.labels
    outcomes = outcomes or ([spoken(data.quantity)] if data.quantity else [])
    response = f" in {series(outcomes)}" if outcomes else ""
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


def adjusted_for(data: Measurements | None) -> list[str]:
    """Return the covariates, other than the time."""
    if data is None:
        return []
    time = data.factors.get("time")
    return [name for name in data.covariates if time is None or name != time.name]


def _adjustment(data: Measurements | None) -> str:
    covariates = adjusted_for(data)
    return f", adjusted for {series(map(spoken, covariates))}" if covariates else ""


def _unit(data: Measurements | None) -> str:
    return "reading" if data is None or data.categories is None else "rating"


def _sample(analysis: Analysis) -> str:
    data, res, wording = analysis.measurements, analysis.results, analysis.wording
    if data is None:
        return wording.sample or f"summary statistics of {counted(res.n_groups, 'subject')}"
    sample = f"{counted(res.nobs, _unit(data))} of {counted(res.n_groups, 'subject')}"
    if (time := data.factors.get("time")) is not None:
        sample += f" at {counted(len(time), 'time')}"
    return f"the whole sample of {sample}" if wording.pattern else sample


def _based_on(inference: str) -> str:
    for pattern, replacement in _PHRASES.items():
        inference = re.sub(pattern, replacement, inference)
    return inference


def _kept_incomplete_subjects(analysis: Analysis) -> bool:
    data = analysis.measurements
    if data is None or analysis.results.n_groups < len(data.subject):
        return False
    return bool((data.counts != data.counts.max(0)).any())


def _missing_readings(analyses: Sequence[Analysis]) -> list[str]:
    """Say how missing readings were treated. The readings are counted if there is one fit."""
    samples = [fit.measurements for fit in analyses if fit.measurements is not None]
    unit = _unit(samples[0] if samples else None)
    codes = {note.code for fit in analyses for note in fit.results.notes}
    reasons = []
    if "missing_values" in codes:
        reasons.append("a value was missing")
    if codes & {"left_out", "left_out_notes"}:
        reasons.append(f"the other {unit}s that the analysis needs were lacking")
    n_dropped = max(fit.results.n_dropped for fit in analyses)
    sentences = []
    if n_dropped or reasons:
        lost = f"Some {unit}s"
        if n_dropped and len(analyses) == 1:
            lost = f"A further {counted(n_dropped, unit)}"
        cause = f", because {' or '.join(reasons)}" if reasons else ""
        sentences.append(f"{lost} could not be used{cause}.")
    if unbalanced := [fit for fit in analyses if _kept_incomplete_subjects(fit)]:
        # A mixed model's likelihood needs the weaker of the two assumptions (Rubin 1976).
        is_mixed = all(getattr(fit.results, "fe_params", None) is not None for fit in unbalanced)
        sentences.append(
            f"Subjects with fewer {unit}s than others were retained, which assumes that "
            f"{unit}s are missing {'' if is_mixed else 'completely '}at random."
        )
    if sentences:
        return [*sentences, "Nothing was imputed."]
    return [f"No {unit}s were missing."] if samples else []


def _software() -> str:
    # The version is set at the top of the package, which imports this module.
    version = import_module("agreemod").__version__
    return f"Analyses were performed in Python with agreemod {version}."


def is_refined(analysis: Analysis) -> bool:
    """Tell whether the model's structure was chosen from the data."""
    return any(note.code == "refined" for note in analysis.results.notes)


def _choices(analysis: Analysis) -> list[str]:
    """Say how the model was chosen, and what that assumed."""
    return [for_paper(note) for note in analysis.results.notes if note.code in OF_METHODS]


def fit_methods(analysis: Analysis, key: str, level: str, inference: str) -> list[str]:
    """State the analysis that gives `key`, and how its interval at that `level` was found."""
    data, (name, citation) = analysis.measurements, analysis.cited(key)
    return [
        f"{compared(data)} was assessed with the {name} ({citation}){_adjustment(data)}.",
        *analysis.wording.model(),
        *_choices(analysis),
        f"Estimates were obtained from {_sample(analysis)} by {analysis.wording.estimator_name}.",
        f"Confidence intervals ({level}) were based on {_based_on(inference)}.",
        *_missing_readings([analysis]),
        _software(),
    ]


def complete_subjects(data: Measurements | None) -> list[str]:
    """Say how many subjects have both methods, if not all do, and how many pairs they give."""
    if (overlap := Overlap.of(data)) is None:
        return []
    unit, subjects = _unit(data), counted(overlap.n_subjects, "subject")
    if overlap.n_both < overlap.n_subjects:
        pairs = f", giving {counted(overlap.n_pairs, 'pair')}" if overlap.is_repeated else ""
        return [f"Of the {subjects}, {overlap.n_both:,} had {unit}s by {overlap.methods}{pairs}."]
    if overlap.is_repeated:
        return [f"The {subjects} gave {counted(overlap.n_pairs, 'pair')} of {unit}s."]
    return []


@dataclass(frozen=True)
class TableFigure:
    """A figure of a table, with the heading of its column and its row's subheading and label."""

    column: str
    section: str
    label: str
    row: Row


def _columns(headings: Iterable[str]) -> str:
    quoted = [f"“{heading}”" for heading in dict.fromkeys(headings)]
    return f"column{'s' if len(quoted) > 1 else ''} {series(quoted)}"


def _where(some: Sequence[TableFigure], every: Sequence[TableFigure]) -> str:
    """Name some figures among others, in as few of their headings as will do; "" if all."""
    chosen = {(figure.column, figure.section, figure.label) for figure in some}
    others = [f for f in every if (f.column, f.section, f.label) not in chosen]
    if not others:
        return ""
    for parts in _PLACES:
        place = attrgetter(*parts)
        if set(map(place, some)).isdisjoint(map(place, others)):
            break
    names = [_columns(figure.column for figure in some)] if "column" in parts else []
    row_parts = [part for part in parts if part != "column"]
    if row_parts:
        rows = (", ".join(filter(None, (getattr(f, part) for part in row_parts))) for f in some)
        quoted = [f"“{row}”" for row in dict.fromkeys(rows)]
        noun = "rows" if len(quoted) > 1 or "label" not in parts else "row"
        names.insert(0, f"{noun} {'' if 'label' in parts else 'under '}{series(quoted)}")
    return " in the ".join(names)


def _about(some: Sequence[TableFigure], every: Sequence[TableFigure], sentence: str) -> str:
    """Say of which figures a sentence is true, unless it is true of all."""
    where = _where(some, every)
    return f"For the {where}, {in_sentence(sentence)}" if where else sentence


def _without_reduced(
    figures: Sequence[TableFigure], fits: Mapping[int, Analysis]
) -> list[TableFigure]:
    """Leave out the subgroups that lack some covariates of another row of their outcome.

    A refined subgroup stays, since its model can differ in more than that.
    """
    covariates = [set(adjusted_for(fits[id(figure.row.fit)].measurements)) for figure in figures]
    fullest: dict[tuple[str, str], set[str]] = {}
    for figure, names in zip(figures, covariates, strict=True):
        place = figure.column, figure.section
        fullest[place] = max(fullest.get(place, names), names, key=len)
    return [
        figure
        for figure, names in zip(figures, covariates, strict=True)
        if not names < fullest[figure.column, figure.section]
        or is_refined(fits[id(figure.row.fit)])
    ]


def _model_sentences(figures: Sequence[TableFigure], fits: Mapping[int, Analysis]) -> list[str]:
    """State each distinct model once, with its estimator unless all have the same one."""
    estimators = dict.fromkeys(fit.wording.estimator_name for fit in fits.values())
    by_model: dict[tuple[str, ...], list[TableFigure]] = {}
    for figure in figures:
        fit = fits[id(figure.row.fit)]
        model = list(fit.wording.model())
        if not model and (adjustment := _adjustment(fit.measurements)):
            model = [f"Estimates were{adjustment.removeprefix(',')}."]
        if len(estimators) > 1:
            model.append(f"Estimates were obtained by {fit.wording.estimator_name}.")
        by_model.setdefault(tuple(model), []).append(figure)
    sentences = []
    for statement, its_figures in by_model.items():
        if statement:
            sentences += [_about(its_figures, figures, statement[0]), *statement[1:]]
    if len(estimators) == 1:
        which = "All estimates" if len(by_model) > 1 else "Estimates"
        sentences.append(f"{which} were obtained by {next(iter(estimators))}.")
    return sentences


def _choice_sentences(figures: Sequence[TableFigure], fits: Mapping[int, Analysis]) -> list[str]:
    """Say once how models were chosen, and for which figures if not for all."""
    by_sentence: dict[str, list[TableFigure]] = {}
    for figure in figures:
        for sentence in _choices(fits[id(figure.row.fit)]):
            by_sentence.setdefault(sentence, []).append(figure)
    return [_about(some, figures, sentence) for sentence, some in by_sentence.items()]


def _derived_sentences(figures: Sequence[TableFigure], fits: Mapping[int, Analysis]) -> list[str]:
    """Name the deviations that come from a fit, but are not among its own parameters."""
    columns: dict[tuple[str, str], dict[str, None]] = {}
    for figure in figures:
        parameter, origin = figure.row.parameter, "derived from the fitted model"
        if (figure.row.inference or "").startswith(DISTRIBUTION_FREE):
            origin = "counted in the paired readings"
        if parameter and parameter.key not in fits[id(figure.row.fit)].estimates.params:
            if parameter.label.startswith("TDI"):
                name = "total deviation index (Lin 2000)"
                columns.setdefault((name, origin), {})[figure.column] = None
            elif parameter.label.startswith("CP"):
                name = "coverage probability (Lin et al. 2002)"
                columns.setdefault((name, origin), {})[figure.column] = None
    return [
        f"The {name}, in the {_columns(headings)}, was {origin}."
        for (name, origin), headings in columns.items()
    ]


def _interval_sentences(figures: Sequence[TableFigure]) -> list[str]:
    by_kind: dict[str, dict[str, list[TableFigure]]] = {}
    for figure in figures:
        row = figure.row
        if row.inference:
            kind = "the p-values"
            if row.parameter != P_VALUE:
                kind = f"the {row.level or 'CI'}s".replace("CI", "confidence interval")
                kind = kind.replace(" bound", " confidence bound")
            by_kind.setdefault(kind, {}).setdefault(row.inference, []).append(figure)
    kinds_by_basis: dict[str, list[str]] = {}
    for kind, by_inference in by_kind.items():
        every = [figure for its_figures in by_inference.values() for figure in its_figures]
        uses = (
            f"{_based_on(inference)}{f' in the {where}' if (where := _where(some, every)) else ''}"
            for inference, some in by_inference.items()
        )
        kinds_by_basis.setdefault("; and on ".join(uses), []).append(kind)
    sentences = [
        f"The {series(kinds).removeprefix('the ')} were based on {basis}."
        for basis, kinds in kinds_by_basis.items()
    ]
    if any(figure.row.robust for figure in figures):
        sentences.append("A robust interval is also given where it was materially wider.")
    return sentences


def table_methods(
    figures: Sequence[TableFigure], outcomes: Sequence[str] = (), by: Sequence[str] = ()
) -> str:
    """Write one paragraph on all the columns of a table, or "" if no fit stands behind it.

    `outcomes` and `by` name what was measured, and what the subgroups are of.
    """
    fitted = [figure for figure in figures if figure.row.fit is not None]
    fits = {id(f.row.fit): analysis_of(f.row.fit) for f in fitted if f.row.fit is not None}
    if not fits:
        return ""
    subjects = dict.fromkeys(compared(fit.measurements, outcomes) for fit in fits.values())
    opening = next(iter(subjects)) if len(subjects) == 1 else "Agreement"
    by_index: dict[tuple[str, str], list[TableFigure]] = {}
    for figure in fitted:
        key = figure.row.parameter.key if figure.row.parameter else ""
        by_index.setdefault(fits[id(figure.row.fit)].cited(key), []).append(figure)
    indices = [
        f"the {name} ({'; '.join(filter(None, [citation, _where(some, fitted)]))})"
        for (name, citation), some in by_index.items()
    ]
    sentences = [f"{opening} was assessed with {series(indices)}."]
    if by:
        n_figures, fitted = len(fitted), _without_reduced(fitted, fits)
        reduced = (
            ", without any covariate that was constant in it" if len(fitted) < n_figures else ""
        )
        sentences.append(f"Each subgroup by {series(by)} was analysed separately{reduced}.")
    sentences += _model_sentences(fitted, fits)
    sentences += [*_choice_sentences(fitted, fits), *_derived_sentences(fitted, fits)]
    sentences += [*_interval_sentences(figures), *_missing_readings(list(fits.values()))]
    return one_line(" ".join([*sentences, _software()]))
