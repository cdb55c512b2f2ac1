"""The rows of a file: which one names the columns, and which hold the data."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

from agreemod.data._errors import DataError, counted, listing, warn
from agreemod.data.files._cells import Cell, as_text, is_missing, is_number, is_word, tidy

# The rows looked at to find the header.
_SAMPLE = 500
# A reading beyond the range of its instrument.
_LIMIT = re.compile(r"[<>≤≥]")
_SUMMARY = re.compile(
    r"(grand |sub ?|overall )?(totals?|totale?|sum|means?|average|avg|median|st(an)?d(ard)?\.? ?dev"
    r"\w*|gesamt|summe|mittelwert|moyenne|somme|m[eé]dia|promedio|mitjana|suma|gemiddelde)\W*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Grid:
    """A file's rows that are not blank, by the numbers that an editor or Excel shows.

    `sep` is None for a workbook. There `totals` are the rows whose formulas sum up their own
    column, `merged` those filled from a merged cell above, and `hidden` those not shown.
    """

    rows: dict[int, Sequence[Cell]]
    sep: str | None = None
    totals: Collection[int] = field(default_factory=set)
    merged: Collection[int] = field(default_factory=set)
    hidden: Collection[int] = field(default_factory=set)

    def without(self, numbers: Collection[int]) -> "Grid":
        """Leave out some rows."""
        return replace(self, rows={n: row for n, row in self.rows.items() if n not in numbers})

    def filled(self, number: int) -> dict[int, Cell]:
        """Return a row's cells that are not empty, by column."""
        return {j: cell for j, cell in enumerate(map(tidy, self.rows[number])) if cell != ""}

    def quote(self, number: int) -> str:
        """Name a row and its first cells, for a message."""
        return f"{number} ({listing([as_text(c)[:30] for c in self.filled(number).values()], 4)})"


class _Shape:
    """What the rows of data look like, judged from the later half of a sample."""

    def __init__(self, rows: Sequence[dict[int, Cell]]) -> None:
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

    def recurs(self, row: dict[int, Cell]) -> int:
        """Count a row's words that other rows have in the same column."""
        return sum(is_word(cell) and self.seen[j, cell] > 1 for j, cell in row.items())

    def names(self, row: dict[int, Cell]) -> bool:
        """Tell whether a row could name the columns."""
        if 2 * self.recurs(row) >= len(row):
            return False
        over_numbers = [row[j] for j in self.numeric if j in row]
        return any(is_word(c) and not _LIMIT.match(str(c)) for c in over_numbers or row.values())

    def only_words(self, row: dict[int, Cell]) -> bool:
        """Tell whether a row has words where the data have numbers, and nothing like data."""
        words = any(is_word(row[j]) for j in self.numeric if j in row)
        return words and not self.recurs(row) and not any(map(is_number, row.values()))


def find_header(grid: Grid) -> int:
    """Return the row that names the columns: the first as wide as the data, if it is not data."""
    rows = {n: grid.filled(n) for n, _ in zip(grid.rows, range(_SAMPLE), strict=False)}
    shape = _Shape(list(rows.values()))
    wide = [n for n, row in rows.items() if len(row) >= shape.least]
    wide = [n for n in wide if 2 * len(shape.core & rows[n].keys()) >= len(shape.core)] or [*rows]
    full = next((n for n in wide if shape.core <= rows[n].keys()), wide[0])
    # A header may leave a column unnamed, as pandas and R do for row names.
    candidates = [n for n in wide if n <= full and shape.names(rows[n])]
    if not candidates:
        split = ' If the commas are decimal commas, pass sep=";".' * (grid.sep == ",")
        raise DataError(
            f"Found no row of column names: row {grid.quote(full)} looks like data. Add a row "
            f"of names, or pass header_row= with the number of the row that has them.{split}"
        )
    header = candidates[-1]
    if len(candidates) > 1 and any(is_number(c) or is_missing(c) for c in rows[header].values()):
        raise DataError(
            f"Row {grid.quote(candidates[-2])} or row {grid.quote(header)} could name the "
            f"columns. Pass header_row={candidates[-2]} or header_row={header}."
        )
    for below in (n for n in rows if n > header):
        if not shape.only_words(rows[below]):
            break
        if len(rows[below]) <= len(rows[header]):
            raise DataError(
                f"Rows {grid.quote(header)} and {grid.quote(below)} both look like headings. "
                f"Pass header_row={below} if the second names the columns, skip_rows=[{below}] "
                f"if it holds units, or header_row={header} if it is data."
            )
        header = below
    return header


def column_names(grid: Grid, header: int) -> dict[int, str]:
    """Return the names by column, each on one line."""
    names = {j: " ".join(as_text(cell).split()) for j, cell in grid.filled(header).items()}
    if repeated := [name for name, n in Counter(names.values()).items() if n > 1]:
        raise DataError(
            f"Row {header} gives more than one column the name {listing(repeated)}. Rename "
            "them in the file, or pass header_row= if another row names the columns."
        )
    return names


def _footnotes(grid: Grid, numbers: Sequence[int], names: dict[int, str]) -> list[int]:
    """Find the lines of prose under a table."""
    found: list[int] = []
    for n in reversed(numbers if len(names) > 1 else ()):
        (j, cell), *others = grid.filled(n).items()
        prose = isinstance(cell, str) and not is_number(cell) and re.search(r"\s|^[#*`]", cell)
        if others or j > min(names) or not prose:
            break
        found.insert(0, n)
    return found


def _check_lengths(grid: Grid, header: int, numbers: Sequence[int], last: int) -> None:
    """Refuse a line of text whose values may have slipped into the wrong columns."""
    width, rows = len(grid.rows[header]), grid.rows
    odd = [n for n in numbers if len(rows[n]) != width]
    if not odd:
        return
    regular = [rows[n] for n in numbers if len(rows[n]) == width]
    # A stray separator can hide in a last column that is usually empty.
    ends_filled = 2 * sum(tidy(row[last]) != "" for row in regular) >= len(regular)
    # Lines may stop short of columns of comments, but not of a column of numbers.
    sample = [grid.filled(n) for n in numbers[:_SAMPLE]]
    counts = Counter(j for row in sample for j in row)
    needed = {j for row in sample for j, cell in row.items() if is_number(cell)}
    needed |= {j for j, n in counts.items() if 2 * n > len(sample)}
    for n in odd:
        size = len(rows[n])
        if size > width and ends_filled and max(grid.filled(n)) < width:
            continue
        if size < width and (size > last or (regular and size > max(needed, default=0))):
            continue
        cause = f"A value may hold an unquoted {grid.sep!r}" + ", such as a decimal comma" * (
            grid.sep == ","
        )
        raise DataError(
            f"Row {grid.quote(n)} has {counted(size, 'field')}, but the header in row {header} "
            f"has {width}. {cause if size > width else 'A separator or a value may be lost'}. "
            f"Correct the file, pass skip_rows=[{n}] to leave the row out, or check sep= and "
            "header_row=."
        )


def _check_totals(grid: Grid, numbers: Sequence[int]) -> None:
    """Refuse rows of totals or means, which would pass for subjects."""
    found = [n for n in numbers if n in grid.totals]
    for n in numbers[-10:]:
        j, cell = next(iter(grid.filled(n).items()))
        # A method called "Mean" would not be confined to the last rows.
        if _SUMMARY.fullmatch(as_text(cell)) and not any(
            cell in grid.rows[m][j : j + 1] for m in numbers if m != n
        ):
            found += [m for m in numbers[-10:] if m >= n]
    if found := sorted(set(found)):
        raise DataError(
            f"Row {grid.quote(found[0])} looks like a summary of the rows above it. Pass "
            f"skip_rows={found} to leave such rows out, or skip_rows=[] if they are data."
        )


def _check_one_table(grid: Grid, numbers: Sequence[int], width: int) -> None:
    """Refuse a row of new words after a gap, above rows that are not like it."""
    starts = [i for i in range(1, len(numbers) - 1) if numbers[i] > numbers[i - 1] + 1]

    def is_new(number: int, j: int, cell: Cell) -> bool:
        others = (grid.rows[n] for n in numbers if n != number)
        return is_word(cell) and not any(j < len(row) and tidy(row[j]) == cell for row in others)

    # Many gaps are a habit of the file, and set nothing apart.
    for i in starts if len(starts) <= 10 else ():
        n, below = numbers[i : i + 2]
        row, after = grid.filled(n), grid.filled(below)
        heading = len(row) >= max(width, 2) and all(is_new(n, *item) for item in row.items())
        if heading and not all(is_new(below, *item) for item in after.items()):
            raise DataError(
                f"Row {grid.quote(n)} looks like the header of another table. Pass header_row={n} "
                "to read that one, or skip_rows=[] if the row is data, or keep one table in the "
                "file."
            )


def data_rows(grid: Grid, header: int, names: dict[int, str], all_data: bool) -> list[int]:
    """Return the numbers of the rows of data, having checked that they are that."""
    numbers = [n for n in grid.rows if n > header]
    notes = _footnotes(grid, numbers, names)
    numbers = numbers[: len(numbers) - len(notes)]
    if not numbers:
        raise DataError(f"There are no rows of data under the header in row {grid.quote(header)}.")
    first, heading = min(names), grid.filled(header)
    for n in numbers:
        row = grid.rows[n]
        if first < len(row) and tidy(row[first]) == heading[first] and grid.filled(n) == heading:
            raise DataError(
                f"Row {n} repeats the header, so a second table may start there. Pass "
                f"skip_rows=[{n}] if it continues the first, or keep one table in the file."
            )
    if not all_data:
        _check_one_table(grid, numbers, len(names))
        _check_totals(grid, numbers)
    if grid.sep is not None:
        _check_lengths(grid, header, numbers, max(names))
    if notes:
        warn(f"Left out the text under the table, from row {grid.quote(notes[0])} on.")
    if merged := [n for n in numbers if n in grid.merged]:
        warn(f"Merged cells were repeated in each row that they span: {listing(merged, 4)}.")
    if hidden := [n for n in numbers if n in grid.hidden]:
        warn(
            f"Read {counted(len(hidden), 'row')} that the sheet hides or filters out "
            f"({listing(hidden, 4)}). Pass skip_rows= to leave rows out."
        )
    return numbers
