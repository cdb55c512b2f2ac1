"""Which rows of a file name the columns, and the names that they give."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, pairwise

from agreemod.data._errors import DataError, listing
from agreemod.data._notes import Note
from agreemod.data.files._cells import Cell, as_text, is_number, is_word, stem, tidy
from agreemod.data.files._grid import SAMPLE, Grid

Row = dict[int, Cell]
# A reading beyond the range of its instrument.
_LIMIT = re.compile(r"[<>≤≥]")
_MOST_ROWS = 3


class NoHeaderError(DataError):
    """The first row that is as wide as the data looks like data."""


class _Shape:
    """What the rows of data look like, judged from the later half of a sample."""

    def __init__(self, rows: Sequence[Row]) -> None:
        wide = [row for row in rows if len(row) > 1]
        self.least = 2 if len(wide) > 1 else 1
        rows = wide if len(wide) > 1 else rows
        body = rows[len(rows) // 2 :]
        filled = Counter(j for row in body for j in row)
        numbers = Counter(j for row in body for j, cell in row.items() if is_number(cell))
        words = Counter(j for row in body for j, cell in row.items() if is_word(cell))
        self.core = {j for j, n in filled.items() if 2 * n > len(body)}
        self.numeric = {j for j, n in numbers.items() if n > words[j]}
        # A header that is repeated lower down does not make its names look like data.
        distinct = dict.fromkeys(tuple(row.items()) for row in rows)
        self.seen = Counter(item for row in distinct for item in row)
        self._body = body

    def recurs(self, row: Row) -> int:
        """Count a row's words that other rows have in the same column."""
        return sum(is_word(cell) and self.seen[j, cell] > 1 for j, cell in row.items())

    def names(self, row: Row) -> bool:
        """Tell whether a row could name the columns."""
        if 2 * self.recurs(row) >= len(row):
            return False
        over_numbers = [row[j] for j in self.numeric if j in row]
        return any(is_word(c) and not _LIMIT.match(str(c)) for c in over_numbers or row.values())

    def _column(self, j: int, beside: Row) -> list[Cell]:
        return [row[j] for row in self._body if j in row and row is not beside]

    def has_id(self, row: Row) -> bool | None:
        """Tell whether a row starts as the others do; None if they start with no series."""
        j = min(self.core, default=0)
        stems = Counter(map(stem, self._column(j, row)))
        if not stems or not all("0" in each for each in stems) or len(stems) > 3:
            return None
        return j in row and stem(row[j]) in stems

    def describes(self, row: Row) -> bool:
        """Tell whether a row under a header holds units, labels or replicates' numbers."""
        has_id = self.has_id(row)
        if has_id or self.recurs(row):
            return False
        if numbers := {j: cell for j, cell in row.items() if is_number(cell)}:
            # A subject with no ID would not have a reading of 1 or 2 below all the others.
            others = (cell for j in numbers for cell in self._column(j, row) if is_number(cell))
            small = {str(k) for k in range(len(row) + 1)}
            counts = len(numbers) > 1 and small.issuperset(map(as_text, numbers.values()))
            return has_id is False and counts and small.isdisjoint(map(as_text, others))
        if any(
            j in row and is_word(row[j]) and not _LIMIT.match(str(row[j])) for j in self.numeric
        ):
            return True
        # Over ratings, a variable's label is like none of them.
        scales = [j for j in row if any(self.seen[j, c] > 1 for c in self._column(j, row))]
        ratings = {cell for j in scales for cell in self._column(j, row)}
        longest = max(map(len, map(as_text, ratings)), default=0)
        cells = [row[j] for j in scales]
        if not cells or not all(map(is_word, cells)) or ratings.intersection(cells):
            return False
        long = all(len(as_text(cell)) > longest for cell in cells)
        return has_id is False or (long and len(set(cells)) == len(cells) > 1)

    def may_be_subject(self, row: Row) -> bool:
        """Tell whether a row could be a name and one remark, such as ND, for all its readings."""
        first = min(self.core, default=0)
        named = first in row and first not in self.numeric and self.has_id(row) is None
        return named and len({row[j] for j in self.numeric if j in row}) == 1 < len(self.numeric)

    def divides(self, upper: Row, lower: Row) -> bool:
        """Tell whether `lower` tells apart the columns that share a name in `upper`."""
        if len(upper) < 2 or not self.names(upper) or self.complete(lower) or self.complete(upper):
            return False
        parts = [[lower.get(j) for j in span] for span in _spans(upper, lower) if len(span) > 1]
        if not parts or not self.complete(_join(upper, lower)):
            return False
        alike = len(parts) > 1 and all(part == parts[0] for part in parts)
        # A name merged over both rows leaves the lower one blank, or appears in it again.
        first = min(self.core, default=0)
        shared = first in upper and lower.get(first, upper[first]) == upper[first]
        if any(len(span) > 1 and first in span for span in _spans(upper, lower)):
            return alike or self.names(lower)
        return not self.has_id(lower) and (alike or shared or self.names(lower))

    def complete(self, row: Row | dict[int, str]) -> bool:
        """Tell whether a row gives each column of data a name of its own."""
        return self.core <= row.keys() and len(set(row.values())) == len(row)


def _spans(upper: Row, lower: Row) -> list[list[int]]:
    """Return the columns under each name of the upper row."""
    spans: list[list[int]] = []
    for j in sorted(upper.keys() | lower.keys()):
        if j in upper and not (spans and upper[j] == upper[spans[-1][0]]):
            spans.append([j])
        elif spans:
            spans[-1].append(j)
    # The last name stops where the others do, if more columns follow its own.
    parts = [[lower.get(j) for j in span] for span in spans if len(span) > 1]
    if len(parts) > 1 and len(spans[-1]) > 1:
        last, known = parts[-1], parts[-2]
        more = last[len(known) :]
        series = {stem(cell) for cell in known if cell is not None}
        if last[: len(known)] == known and not any(c is None or stem(c) in series for c in more):
            del spans[-1][len(known) :]
    return spans


def _line(cell: Cell) -> str:
    return " ".join(as_text(cell).split())


def _join(upper: Row, lower: Row) -> Row:
    """Join two rows of names: ``A_1`` for a part of A, and ``y (mmHg)`` for a remark on y."""
    names: Row = {j: _line(cell) for j, cell in lower.items()}
    spans = _spans(upper, lower)
    divided = any(len(span) > 1 for span in spans)
    # Of a row of short names and a row of longer labels, the names come first.
    spaces = [sum(" " in _line(cell) for cell in row.values()) for row in (upper, lower)]
    swap = spaces[0] > spaces[1] == 0 and len(set(lower.values())) >= len(upper)
    for span in spans:
        for j in span:
            top, low = _line(upper[span[0]]), _line(lower.get(j, ""))
            if low in ("", top):
                names[j] = top
            elif divided:
                names[j] = f"{top}_{low}"
            else:
                top, low = (low, top) if swap else (top, low)
                names[j] = f"{top} ({low[1:-1] if low[0] + low[-1] in ('()', '[]') else low})"
    return names


def _sample(grid: Grid) -> tuple[dict[int, Row], _Shape]:
    rows = {n: grid.filled(n) for n in islice(grid.rows, SAMPLE)}
    return rows, _Shape(list(rows.values()))


def _first_rows(grid: Grid, rows: dict[int, Row], shape: _Shape) -> list[int]:
    """Return the first row as wide as the data if it is not data, or two that share the names."""
    wide = [n for n, row in rows.items() if len(row) >= shape.least]
    wide = [n for n in wide if 2 * len(shape.core & rows[n].keys()) >= len(shape.core)] or [*rows]
    full = next((n for n in wide if shape.core <= rows[n].keys()), wide[0])
    for upper, lower in pairwise(rows):
        if upper > full:
            break
        # A title's line is often shorter than the table's.
        adjoins = lower == upper + 1 and len(grid.rows[upper]) >= len(grid.rows[lower])
        if adjoins and lower not in grid.kept and shape.divides(rows[upper], rows[lower]):
            return [upper, lower]
    # A header may leave a column unnamed, as pandas and R do for row names.
    candidates = [n for n in wide if n <= full and shape.names(rows[n])]
    if not candidates:
        split = ' If the commas are decimal commas, pass sep=";".' * (grid.sep == ",")
        raise NoHeaderError(
            f"Found no row of column names: row {grid.quote(full)} looks like data. Add a row "
            f"of names, or pass header_row= with the number of the row that has them.{split}"
        )
    header = candidates[-1]
    if len(candidates) > 1 and not all(map(is_word, rows[header].values())):
        raise DataError(
            f"Row {grid.quote(candidates[-2])} or row {grid.quote(header)} could name the "
            f"columns. Pass header_row={candidates[-2]} or header_row={header}, or "
            f"header_row={candidates[-2:]} to join them."
        )
    return [header]


def find_header(grid: Grid) -> list[int]:
    """Return the rows that name the columns."""
    rows, shape = _sample(grid)
    header = _first_rows(grid, rows, shape)
    for below in [n for n in rows if n > header[-1]][:-1]:
        if below in grid.kept or not shape.describes(rows[below]):
            break
        if len(header) == 1 and len(rows[below]) > len(rows[header[0]]):
            header = []
        elif shape.may_be_subject(rows[below]):
            raise DataError(
                f"Row {grid.quote(below)} may hold units, or a subject. Pass "
                f"{grid.skipping(below)} for units, or {grid.keeping(below)} if it is data."
            )
        header.append(below)
        if len(header) > _MOST_ROWS:
            raise DataError(
                f"Rows {listing(header)} all look like headings. Pass header_row= with the row, "
                "or a list of the rows, that name the columns, and skip_rows= with those below."
            )
    if len(header) > 1:
        finding = (
            f"Joined rows {listing(header)} into the names "
            f"{listing(column_names(grid, header).values(), 6)}."
        )
        remedy = f"Pass header_row={header} to confirm this"
        if shape.complete(rows[header[0]]):
            remedy += f", {grid.skipping(*header[1:])} for the upper names alone"
        if shape.complete(rows[header[-1]]):
            remedy += f", header_row={header[-1]} for the lower names alone"
        remedy += f", or {grid.keeping(header[-1])} if row {header[-1]} is data."
        grid.notes.append(Note("joined_header", finding, remedy))
    return header


def check_stated_header(grid: Grid, header: Sequence[int]) -> None:
    """Refuse a row that is not there, and point out a second row of names under the stated."""
    for n in header:
        if n not in grid.rows:
            raise DataError(f"header_row={n} is blank, skipped or past the end.")
    lower = {n: grid.rows[n] for n in islice((n for n in grid.rows if n >= header[-1]), SAMPLE)}
    rows, shape = _sample(replace(grid, rows=lower))
    if len(rows) < 3 or (below := list(rows)[1]) in grid.kept:
        return
    if shape.describes(rows[below]) or shape.divides(rows[header[-1]], rows[below]):
        finding = f"Row {grid.quote(below)} was read as data, but looks like more names."
        remedy = f"Pass header_row={[*header, below]} to join them, or {grid.keeping(below)}."
        grid.notes.append(Note("second_header", finding, remedy, caution=True))


def column_names(grid: Grid, header: Sequence[int]) -> dict[int, str]:
    """Return the names by column, each on one line."""
    joined = grid.filled(header[0])
    for n in header[1:]:
        joined = _join(joined, grid.filled(n))
    names = {j: _line(cell) for j, cell in sorted(joined.items())}
    if repeated := [name for name, n in Counter(names.values()).items() if n > 1]:
        raise DataError(
            f"Row {header[-1]} gives more than one column the name {listing(repeated)}. Rename "
            "them in the file, or pass header_row= if another row, or a list of rows, names them."
        )
    return names


def with_row_names(grid: Grid, header: int) -> Grid:
    """Shift a header that is one name short because each row starts with its own, as in R."""
    width = len(grid.rows[header])
    rows = (row for n, row in grid.rows.items() if n > header)
    if grid.sep is None or not all(len(row) == width + 1 for row in rows):
        return grid
    body = [row for n, row in grid.rows.items() if n > header]
    if len({row[0] for row in body}) < len(body) or all(tidy(row[-1]) == "" for row in body):
        return grid
    if not (grid.quoted and all(str(row[0]).isdigit() for row in body)):
        # A decimal comma with no quotes also makes each row one field too long.
        if grid.sep == "," and any(
            all(is_number(row[j]) and str(row[j + 1]).isdigit() for row in body)
            for j in range(width)
        ):
            return grid
        finding = (
            f"The header in row {header} is one name short, so each row's first field was taken "
            "for a row name, as R writes them."
        )
        remedy = "If it is another name that is absent, add it to the file."
        grid.notes.append(Note("row_names", finding, remedy, caution=True))
    return replace(grid, rows={**grid.rows, header: ["", *grid.rows[header]]})
