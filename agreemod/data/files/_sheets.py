"""What all workbooks share: their cells, the choice of a sheet, and merged cells."""

import datetime
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple

from pandas.api.types import is_integer

from agreemod.data._errors import DataError, listing, show
from agreemod.data.files._cells import Cell, is_number, tidy
from agreemod.data.files._grid import Grid

# A sheet's rows that are not blank: each one's number, and its cells by column, both from 1.
Rows = Iterator[tuple[int, dict[int, Cell]]]


class Span(NamedTuple):
    """The first column of some merged cells, and their first and last rows."""

    column: int
    top: int
    bottom: int


def as_cell(value: Any) -> Cell:
    """Return what a library gives for a cell as a number, a date or text."""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return int(value) if float(value).is_integer() and abs(value) < 2**53 else value
    if isinstance(value, datetime.datetime):
        return value
    if isinstance(value, datetime.date):
        return datetime.datetime(value.year, value.month, value.day)
    if isinstance(value, datetime.timedelta) and value.days >= 0:
        hours, rest = divmod(value, datetime.timedelta(hours=1))
        return f"{hours:02}{str(rest)[1:]}"
    return "" if value is None else tidy(str(value))


def choose_sheet(visible: Mapping[str, bool], rows: Callable[[str], Rows], wanted: Any) -> str:
    """Return the name of the sheet that is wanted, or else of the only one with a table."""
    names = list(visible)
    if isinstance(wanted, str) and wanted in names:
        return wanted
    if is_integer(wanted) and 0 <= wanted < len(names):
        return names[wanted]
    if wanted is not None:
        raise DataError(
            f"There is no sheet {show(wanted)}. Pass sheet= one of {listing(names, 20, 'or')}, "
            "or a position counted from 0."
        )
    if len(names) == 1:
        return names[0]
    tops = {name: [row for _, row in islice(rows(name), 100)] for name in names}
    used = [name for name, top in tops.items() if top]
    shown = [name for name in used if visible[name]] or used
    # A sheet of notes has neither rows of several cells nor a column of numbers.
    tables = [
        name
        for name in shown
        if sum(len(r) > 1 or any(map(is_number, r.values())) for r in tops[name]) > 2
    ]
    if len(found := tables or shown) > 1:
        raise DataError(
            f"The workbook has tables on sheets {listing(found, 20)}. Choose one, as in "
            f"sheet={found[0]!r}."
        )
    return (found or names)[0]


def sheet_grid(
    rows: dict[int, dict[int, Cell]],
    spans: Iterable[Span],
    totals: Collection[int] = (),
    hidden: Collection[int] = (),
) -> Grid:
    """Repeat merged cells down their rows, and close up the blank columns."""
    merged = set()
    for column, top, bottom in spans:
        if column in rows.get(top, ()):
            for number in filter(rows.__contains__, range(top + 1, bottom + 1)):
                rows[number][column] = rows[top][column]
                merged.add(number)
    used = sorted({j for row in rows.values() for j in row})
    table: Any = {number: [row.get(j, "") for j in used] for number, row in rows.items()}
    return Grid(table, None, totals, merged, hidden)
