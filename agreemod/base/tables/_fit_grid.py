"""Fits and sets of fits as a table: a row for each outcome and subgroup, or for each fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from agreemod.base._fit import AnyFit
from agreemod.base._rows import P_VALUE, Quantity, Request, Row
from agreemod.base.sets._members import Label
from agreemod.base.sets._result_set import ResultSet
from agreemod.base.tables._grid import Entry, Grid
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


def _said(row: Row, fit: AnyFit, names: Names) -> list[str]:
    """Say where and on what scale a figure stands, and which way a difference runs."""
    found, data, parameter = [], fit.model._measurements, row.parameter
    if data is not None and plain_column(data.formula.response) is None and not fit._unlogged:
        logged = data.formula.response.removeprefix("np.").startswith("log")
        found.append(f"Of the {'logarithms of the' if logged else 'transformed'} readings.")
    at = ", ".join(f"{names.get(n, spoken(n))} {v}" for n, v in fit._evaluated_at().items())
    if where := f"{f'at {at}' * bool(at)} {fit._qualifier()}".strip():
        found.append(f"{where[0].upper()}{where[1:]}.")
    if parameter is not None:
        spread = parameter.units and parameter.low == 0
        found.append(fit._direction() * (parameter.high != 1 and not spread))
        found.append(f"{row.label}." * (parameter.key == fit._described() != fit._headline))
    return found


def _defined(cells: Sequence[Sequence[Row]], names: Names) -> list[list[Row]]:
    """Add to one outcome's cells in a column what their fits adjust for, and what they are."""
    said, covariates = dict[str, None](), dict[str, None]()
    for row in (row for rows in cells for row in rows):
        if row.of is not None:
            said |= dict.fromkeys(filter(None, _said(row, row.of, names)))
            if (data := row.of.model._measurements) is not None:
                time = data.factors.get("time")
                own = (name for name in data.covariates if time is None or name != time.name)
                covariates |= {names.get(name, spoken(name)): None for name in own}
    texts = [f"Adjusted for {series(covariates)}.", *said] if covariates else list(said)
    notes = [Note("definition", text, caution=True) for text in texts]
    return [
        [row if row.reason else replace(row, notes=[*notes, *row.notes]) for row in rows]
        for rows in cells
    ]


def _cells(column: Column, request: Request, names: Names) -> dict[Label, list[Row]]:
    outcomes: dict[Any, dict[Label, list[Row]]] = {}
    for own in filter(None, [column.overall, column.fits]):
        try:
            report = own._report(column.wanted, request, batched=False)
        except DataError as error:
            raise DataError(f"For the column {show(column.heading)}: {error}") from error
        for label, rows in report.items():
            outcomes.setdefault(label[0], {})[label] = rows
    return {
        label: rows
        for cells in outcomes.values()
        for label, rows in zip(cells, _defined(list(cells.values()), names), strict=True)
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
    return _defined([rows], names)[0]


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
    cells = _defined([[row] for row in request.rows(fit, keys)], names)
    entries = [
        Entry("", names.get(key, fit._label(key)), [rows], key)
        for key, rows in zip(keys, cells, strict=True)
    ]
    return Grid("", ["Estimate"], entries, keys=["estimate"])
