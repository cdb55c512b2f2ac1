"""Fits and sets of fits as a table: a row for each outcome and subgroup, or for each fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from agreemod.base._analysis import Analysis, Results, analysis_of
from agreemod.base._chosen_index import Quantity
from agreemod.base._methods import adjusted_for, is_refined
from agreemod.base._rows import P_VALUE, Request, Row
from agreemod.base.sets._members import Label
from agreemod.base.sets._result_set import SetContents
from agreemod.base.tables._grid import Grid, GridEntry
from agreemod.data._errors import DataError, show
from agreemod.data._formula import plain_column
from agreemod.data._notes import Note
from agreemod.report._format import in_sentence, p_value, series, spoken

# The user's own names for subgroups, covariates and keys.
Names = Mapping[Any, str]

# A table's readers never see the columns' names.
_UNPRINTED = ("column_name",)


@dataclass(frozen=True)
class SetColumn:
    """A heading over some quantities of a set's members; `overall` is the set without subgroups."""

    heading: str
    fits: SetContents
    quantities: Sequence[Quantity]
    overall: SetContents | None = None


def _definitions(row: Row, fit: Analysis, names: Names) -> list[str]:
    """Say where and on what scale a figure stands, and which way a difference runs."""
    sentences, data, parameter = [], fit.measurements, row.parameter
    if (
        data is not None
        and plain_column(data.formula.response) is None
        and not fit.wording.unlogged
    ):
        logged = data.formula.response.removeprefix("np.").startswith("log")
        sentences.append(f"Of the {'logarithms of the' if logged else 'transformed'} readings.")
    pattern = ", ".join(
        f"{names.get(name, spoken(name))} {value}" for name, value in fit.wording.pattern.items()
    )
    if where := f"{f'at {pattern}' if pattern else ''} {fit.wording.qualifier}".strip():
        sentences.append(f"{where[0].upper()}{where[1:]}.")
    if parameter is not None:
        is_spread = parameter.units and parameter.low == 0
        is_defined = any(note.code == "definition" for note in row.notes)
        if parameter.high != 1 and not is_spread and not is_defined and fit.wording.direction:
            sentences.append(fit.wording.direction)
        if parameter.key == fit.described != fit.wording.headline:
            sentences.append(f"{row.label}.")
    return sentences


def _with_definitions(rows: Sequence[Row], names: Names) -> list[Row]:
    """Add to each figure what its fit adjusts for, and what it is."""

    def defined(row: Row) -> Row:
        if row.fit is None or row.reason:
            return row
        analysis = analysis_of(row.fit)
        sentences = _definitions(row, analysis, names)
        if covariates := adjusted_for(analysis.measurements):
            spelled = (names.get(name, spoken(name)) for name in covariates)
            sentences.insert(0, f"Adjusted for {series(spelled)}.")
        if is_refined(analysis):
            sentences.append("The model's structure was chosen from the data.")
        notes = [Note("definition", text, caution=True) for text in sentences]
        return replace(row, notes=[*notes, *row.notes])

    return list(map(defined, rows))


def _cells(column: SetColumn, request: Request, names: Names) -> dict[Label, list[Row]]:
    cells: dict[Label, list[Row]] = {}
    for contents in filter(None, [column.overall, column.fits]):
        try:
            report = contents.report(column.quantities, request, batched=False)
        except DataError as error:
            raise DataError(f"For the column {show(column.heading)}: {error}") from error
        cells |= {label: _with_definitions(rows, names) for label, rows in report.items()}
    return cells


def _tests(column: SetColumn, inference: str | None) -> dict[Any, list[Row]]:
    """Test each of a column's keys for a difference between the subgroups, by outcome."""
    rows: dict[Any, list[Row]] = {}
    keys: Sequence[Any] = column.quantities or [None]
    if len(keys) > 1 and any(map(callable, keys)):
        # The keys that follow a function are those of its result.
        keys = []
    for key in keys:
        tests = column.fits.homogeneity(key, "robust" if inference == "robust" else None)
        for outcome, result in tests.items():
            if callable(key) and type(result) is DataError:
                # A function can give a verdict or several figures, which have no test.
                continue
            if isinstance(result, DataError):
                row = Row.failed(result, P_VALUE)
            else:
                test, robust = result
                text = p_value(test.pvalue) + (f" [{p_value(robust.pvalue)}]" if robust else "")
                codes = ("untested_subgroup", "shared_clusters", "different_methods")
                notes = [note for note in test.notes if note.code in codes]
                row = Row(P_VALUE, test.pvalue, inference=test.inference, notes=notes, text=text)
                if robust:
                    row = replace(row, others={"robust_pvalue": robust.pvalue})
            rows.setdefault(outcome, []).append(row)
    return rows


def set_grid(
    columns: Sequence[SetColumn], request: Request, names: Names, homogeneity: bool
) -> Grid:
    """Give each outcome and subgroup a row."""
    cells = [_cells(column, request, names) for column in columns]
    tests = [_tests(column, request.inference) for column in columns if homogeneity]
    sets = [
        contents for column in columns for contents in (column.overall, column.fits) if contents
    ]
    if len({tuple(column.fits.by) for column in columns}) > 1:
        raise DataError("The sets of results have different subgroups: fit them with one by=.")
    rows: dict[Any, dict[Label, tuple[str, str]]] = {}
    for contents in sets:
        for label in contents.labels:
            rows.setdefault(label[0], {}).setdefault(label, contents.names_of(label, names))
    by, entries = columns[0].fits.by, []
    for outcome, members in rows.items():
        for label, (name, subgroup) in members.items():
            place = (name, subgroup or "All") if by else ("", name or "All")
            entries.append(GridEntry(*place, [column.get(label, []) for column in cells], outcome))
        if tests:
            entries.append(
                GridEntry(name, "p for difference", [column.get(outcome, []) for column in tests])
            )
    if not by:
        corner = "Outcome"
    elif None in rows:
        # There is one unnamed outcome, so the rows are the subgroups alone.
        corner = series(names.get(column, spoken(column)) for column in by)
    else:
        corner = ""
    notes = [note for contents in sets for note in contents.notes if note.code not in _UNPRINTED]
    outcomes = (name for members in rows.values() for name, _ in members.values() if name)
    return Grid(
        corner,
        [column.heading for column in columns],
        entries,
        notes,
        outcomes=[in_sentence(name) for name in dict.fromkeys(outcomes)],
        by=[names.get(column, spoken(column)) for column in by],
    )


def fit_cell(
    fit: Results, quantities: Sequence[Quantity], request: Request, names: Names
) -> list[Row]:
    """Report some quantities of one fit, with what defines them."""
    rows = request.report(fit, quantities or [analysis_of(fit).described])
    return _with_definitions(rows, names)


def fits_grid(
    fits: Mapping[str, Results], keys: Sequence[str] | None, request: Request, names: Names
) -> Grid:
    """Give each fit a row, and each of `keys`, or else of their leading ones, a column."""
    analyses = {name: analysis_of(fit) for name, fit in fits.items()}
    known = {
        key: fit.label(key) for fit in analyses.values() for key in fit.estimates.estimand.keys
    }
    if keys is None:
        keys = list(dict.fromkeys(key for fit in analyses.values() for key in fit.leading))
    for key in keys:
        if key not in known:
            # The first fit refuses it, and lists its own.
            request.rows(next(iter(fits.values())), [key])
    entries = [
        GridEntry(
            "",
            names.get(name, name),
            [
                fit_cell(fit.results, [key], request, names) if key in fit.estimates.params else []
                for key in keys
            ],
            None if (data := fit.measurements) is None else data.response,
        )
        for name, fit in analyses.items()
    ]
    return Grid("", [names.get(key, known[key]) for key in keys], entries, keys=keys)


def params_grid(fit: Results, keys: Sequence[str] | None, request: Request, names: Names) -> Grid:
    """Give each index of one fit a row."""
    parameters = analysis_of(fit).estimates.estimand.parameters
    if keys is None:
        keys = [key for key, kind in parameters.items() if not (kind.component or kind.assumed)]
    rows = _with_definitions(request.rows(fit, keys), names)
    entries = [
        GridEntry("", names.get(key, parameters[key].label), [[row]], key)
        for key, row in zip(keys, rows, strict=True)
    ]
    return Grid("", ["Estimate"], entries, keys=["estimate"])
