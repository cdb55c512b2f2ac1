"""Fits and sets of fits as a table: a row for each outcome and subgroup, or for each fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from agreemod.base._fit import AnyFit
from agreemod.base._grid import Entry, Grid
from agreemod.base._members import Label
from agreemod.base._result_set import ResultSet
from agreemod.base._rows import P_VALUE, Quantity, Request, Row
from agreemod.data._errors import DataError, show
from agreemod.data._formula import plain_column
from agreemod.data._notes import Note
from agreemod.report._format import p_value, series, spoken

Names = Mapping[Any, str]


@dataclass(frozen=True)
class Column:
    """A heading over some quantities of a set's members; `overall` is the set without subgroups."""

    heading: str
    fits: ResultSet
    wanted: Sequence[Quantity]
    overall: ResultSet | None = None


def _definitions(fits: Sequence[AnyFit], rows: Sequence[Row], names: Names) -> list[Note]:
    """Say what a column's fits were adjusted for, and where and on what scale they stand."""
    found, covariates = [], dict[str, int]()
    for fit in fits:
        if (data := fit.model._measurements) is not None:
            time = data.factors.get("time")
            covariates |= {n: 0 for n in data.covariates if time is None or n != time.name}
            if plain_column(data.formula.response) is None:
                logged = data.formula.response.removeprefix("np.").startswith("log")
                found.append(f"Of the {'logarithms of the' if logged else 'transformed'} readings.")
        at = ", ".join(
            f"{names.get(n, spoken(n))} {value}" for n, value in fit._evaluated_at().items()
        )
        if where := f"{f'at {at}' * bool(at)} {fit._qualifier()}".strip():
            found.append(f"{where[0].upper()}{where[1:]}.")
        if any(row.parameter and row.parameter.units and row.parameter.low < 0 for row in rows):
            found.append(fit._direction())
        if (key := fit._described()) != fit._headline and any(
            r.label == fit._label(key) for r in rows
        ):
            found.append(f"{fit._label(key)}.")
    if covariates:
        found.insert(
            0, f"Adjusted for {series(names.get(name, spoken(name)) for name in covariates)}."
        )
    return [Note("definition", text, caution=True) for text in dict.fromkeys(found) if text]


def _defined(rows: Sequence[Row], notes: Sequence[Note]) -> list[Row]:
    return [replace(row, notes=[*notes, *row.notes]) for row in rows]


def _cells(column: Column, request: Request, names: Names) -> dict[Label, list[Row]]:
    found: dict[Label, list[Row]] = {}
    fits: dict[Any, list[AnyFit]] = {}
    for own in filter(None, [column.overall, column.fits]):
        try:
            report = own._report(column.wanted, request, batched=False)
        except DataError as error:
            raise DataError(f"For the column {show(column.heading)}: {error}") from error
        found |= report
        for label, fit in zip(report, own._members.fit(list(report)), strict=True):
            fits.setdefault(label[0], []).extend([] if isinstance(fit, DataError) else [fit])
    rows = [row for own in found.values() for row in own]
    notes = {outcome: _definitions(own, rows, names) for outcome, own in fits.items()}
    # An outcome that has no fit does not keep its column's notes from the heading.
    spare = next(filter(None, notes.values()), [])
    return {
        label: _defined(own, notes[label[0]] if fits[label[0]] else spare)
        for label, own in found.items()
    }


def _tests(column: Column, inference: str | None) -> dict[Any, list[Row]]:
    """Test each of a column's keys for a difference between the subgroups, by outcome."""
    found: dict[Any, list[Row]] = {}
    keys: Sequence[Any] = [] if any(map(callable, column.wanted)) else column.wanted or [None]
    for key in keys:
        tests = column.fits._homogeneity(key, "robust" if inference == "robust" else None)
        for outcome, own in tests.items():
            if isinstance(own, DataError):
                row = Row(P_VALUE, reason=str(own))
            else:
                test, robust = own
                text = p_value(test.pvalue) + (f" [{p_value(robust.pvalue)}]" if robust else "")
                notes = [
                    n for n in test.notes if n.code in ("untested_subgroup", "shared_clusters")
                ]
                row = Row(P_VALUE, test.pvalue, inference=test.inference, notes=notes, text=text)
            found.setdefault(outcome, []).append(row)
    return found


def set_grid(columns: Sequence[Column], request: Request, names: Names, homogeneity: bool) -> Grid:
    """Give each outcome and subgroup a row."""
    cells = [_cells(column, request, names) for column in columns]
    tests = [_tests(column, request.inference) for column in columns if homogeneity]
    sets = [own for column in columns for own in (column.overall, column.fits) if own]
    if len({tuple(column.fits._by) for column in columns}) > 1:
        raise DataError("The sets of results have different subgroups: fit them with one by=.")
    rows: dict[Any, dict[Label, tuple[str, str]]] = {}
    for own in sets:
        for label in own._labels.values():
            rows.setdefault(label[0], {}).setdefault(label, own._named(label, names))
    by, entries = columns[0].fits._by, []
    for outcome, members in rows.items():
        for label, (name, subgroup) in members.items():
            place = (name, subgroup or "All") if by else ("", name or "All")
            entries.append(Entry(*place, [own.get(label, []) for own in cells], outcome))
        if tests:
            entries.append(Entry(name, "p for difference", [t.get(outcome, []) for t in tests]))
    corner = (
        "Outcome"
        if not by
        else ""
        if None not in rows
        else series(names.get(n, spoken(n)) for n in by)
    )
    notes = {note.finding: 0 for own in sets for note in own.notes if note.code not in _UNPRINTED}
    return Grid(corner, [column.heading for column in columns], entries, list(notes))


# A table runs every member's checks, and its readers never see the columns' names.
_UNPRINTED = ("unchecked", "column_name")


def fit_cell(fit: AnyFit, wanted: Sequence[Quantity], request: Request, names: Names) -> list[Row]:
    """Report some quantities of one fit, with what defines them."""
    rows = request.report(fit, wanted or [fit._described()])
    return _defined(rows, _definitions([fit], rows, names))


def fits_grid(
    fits: Mapping[str, AnyFit], keys: Sequence[str] | None, request: Request, names: Names
) -> Grid:
    """Give each fit a row, and each of `keys`, or else of their leading ones, a column."""
    known = {key: fit._label(key) for fit in fits.values() for key in fit._estimand.keys}
    keys = list({k: 0 for fit in fits.values() for k in fit._leading()}) if keys is None else keys
    for key in keys:
        if key not in known:
            # The first fit refuses it, and lists its own.
            request.rows(next(iter(fits.values())), [key])
    entries = [
        Entry(
            "",
            names.get(name, name),
            [fit_cell(fit, [key], request, names) if key in fit._params else [] for key in keys],
            fit.model._measurements and fit.model._data.response,
        )
        for name, fit in fits.items()
    ]
    return Grid("", [names.get(key, known[key]) for key in keys], entries, keys=keys)


def params_grid(fit: AnyFit, keys: Sequence[str] | None, request: Request, names: Names) -> Grid:
    """Give each index of one fit a row."""
    if keys is None:
        keys = [key for key in fit._estimand.keys if not fit._parameter(key).component]
        keys = [key for key in keys if not fit._parameter(key).assumed]
    rows = request.rows(fit, keys)
    notes = _definitions([fit], rows, names)
    entries = [
        Entry("", names.get(key, fit._label(key)), [_defined([row], notes)], key)
        for key, row in zip(keys, rows, strict=True)
    ]
    return Grid("", ["Estimate"], entries, keys=["estimate"])
