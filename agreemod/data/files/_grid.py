"""The rows of a file: which hold the data, and which are remarks."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

from agreemod.data._errors import DataError, counted, listing
from agreemod.data._notes import Note
from agreemod.data.files._cells import Cell, as_text, is_number, is_word, stem, tidy

# The rows looked at to learn what the data are like.
SAMPLE = 500
_NUMBERED = re.compile(r"# ?\w*\d\w*")
_RULE = re.compile(r":?[-–—=_]+:?")
_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/?A")


@dataclass(frozen=True)
class Grid:
    """A file's rows that are not blank, by the numbers that an editor or Excel shows.

    `sep` is None for a workbook. There `totals` are the rows whose formulas sum up their own
    column, `merged` those filled from a merged cell above, and `hidden` those not shown.
    `quoted` says that the lines start with a quote. `skipped` and `kept` are the rows that the
    user has ruled out and in.
    """

    rows: dict[int, Sequence[Cell]]
    sep: str | None = None
    totals: Collection[int] = field(default_factory=set)
    merged: Collection[int] = field(default_factory=set)
    hidden: Collection[int] = field(default_factory=set)
    notes: list[Note] = field(default_factory=list)
    quoted: bool = False
    skipped: Collection[int] = field(default_factory=set)
    kept: Collection[int] = field(default_factory=set)

    def without(self, numbers: Collection[int]) -> "Grid":
        """Leave out some rows."""
        if not numbers:
            return self
        return replace(self, rows={n: row for n, row in self.rows.items() if n not in numbers})

    def skipping(self, *numbers: int) -> str:
        """Write the argument that leaves out some rows, besides those left out already."""
        return f"skip_rows={sorted({*self.skipped, *numbers})}"

    def keeping(self, *numbers: int) -> str:
        """Write the argument that declares some rows to be data."""
        return f"keep_rows={sorted({*self.kept, *numbers})}"

    def filled(self, number: int) -> dict[int, Cell]:
        """Return a row's cells that are not empty, by column."""
        return {j: cell for j, cell in enumerate(map(tidy, self.rows[number])) if cell != ""}

    def quote(self, number: int) -> str:
        """Name a row and its first cells, for a message."""
        return f"{number} ({listing([as_text(c)[:30] for c in self.filled(number).values()], 4)})"


def comments(grid: Grid) -> set[int]:
    """Find the lines that start with ``#``, unless that is how the file numbers its subjects."""
    marked = {n: str(row[0]) for n, row in grid.rows.items() if str(row[0])[:1] == "#"}
    found, numbered = set(), set()
    for n, text in marked.items():
        alone = len(grid.filled(n)) == 1
        if _NUMBERED.fullmatch(text.strip()):
            numbered.add(n)
        elif not _ERROR.fullmatch(text.strip()) and (
            alone or text.strip() != "#" or grid.sep == " "
        ):
            found.add(n)
    if 2 * len(numbered) < len(grid.rows) - len(marked):
        found |= numbered
    return found.difference(grid.kept)


def say_comments(grid: Grid, numbers: Collection[int], header: int) -> None:
    """Name the comments under the header that may be subjects."""
    if rows := sorted(n for n in numbers if n > header and len(grid.filled(n)) > 1):
        more = f" and {counted(len(rows) - 1, 'other')}" * (len(rows) > 1)
        finding = f"Left out row {grid.quote(rows[0])}{more}, since # starts a comment."
        remedy = f"Pass {grid.keeping(*rows)} if these are data."
        grid.notes.append(Note("comment_rows", finding, remedy, caution=True))


def _footnotes(grid: Grid, numbers: Sequence[int], names: dict[int, str]) -> list[int]:
    """Find the lines of prose under a table."""
    found: list[int] = []
    for n in reversed(numbers if len(names) > 1 else ()):
        (j, cell), *others = grid.filled(n).items()
        prose = isinstance(cell, str) and not is_number(cell) and re.search(r"\s|^[#*`]", cell)
        # "Site 12" under "Site 11" is a subject with no readings.
        series = n != numbers[0] and stem(cell) == stem(grid.filled(numbers[0]).get(j, ""))
        if others or j > min(names) or not prose or series or n in grid.kept:
            break
        found.insert(0, n)
    return found


def check_lengths(grid: Grid, header: int, numbers: Sequence[int], last: int) -> None:
    """Refuse a line of text whose values may have slipped into the wrong columns."""
    width, rows = len(grid.rows[header]), grid.rows
    odd = [n for n in numbers if len(rows[n]) != width]
    if not odd:
        return
    regular = [rows[n] for n in numbers if len(rows[n]) == width]
    # A stray separator can hide in a last column that is usually empty.
    ends_filled = 2 * sum(tidy(row[last]) != "" for row in regular) >= len(regular)
    # Lines may stop short of columns of comments, but not of a column of numbers.
    sample = [grid.filled(n) for n in numbers[:SAMPLE]]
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
            f"Correct the file, pass {grid.skipping(n)} to leave the row out, or check sep= and "
            "header_row=."
        )


def check_one_table(grid: Grid, numbers: Sequence[int], width: int) -> None:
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
        heading = heading and n not in grid.kept
        if heading and not all(is_new(below, *item) for item in after.items()):
            raise DataError(
                f"Row {grid.quote(n)} looks like the header of another table. Pass header_row={n} "
                f"to read that one, or {grid.keeping(n)} if the row is data, or keep one table in "
                "the file."
            )


def _is_rule(grid: Grid, numbers: Sequence[int]) -> bool:
    """Tell whether the first row is a line of dashes, where they cannot be negative ratings."""
    row, *below = map(grid.filled, numbers[:20])
    if (
        not below
        or numbers[0] in grid.kept
        or not all(_RULE.fullmatch(str(c)) for c in row.values())
    ):
        return False
    columns = ([str(other.get(j, "")) for other in below] for j in row)
    measured = any(all(is_number(c) and c[0] != "+" for c in cells) for cells in columns)
    return measured or all(len(str(cell)) > 2 for cell in row.values())


def data_rows(grid: Grid, header: int, names: dict[int, str]) -> list[int]:
    """Return the numbers of the rows between the header and any footnotes."""
    numbers = [n for n in grid.rows if n > header]
    footnotes = _footnotes(grid, numbers, names)
    numbers = numbers[: len(numbers) - len(footnotes)]
    if not numbers:
        raise DataError(f"There are no rows of data under the header in row {grid.quote(header)}.")
    if _is_rule(grid, numbers):
        finding = f"Left out row {numbers[0]}, which holds only dashes."
        grid.notes.append(
            Note("rule", finding, f"Pass {grid.keeping(numbers.pop(0))} if it is data.")
        )
    heading = grid.filled(header)
    first = min(heading)
    again = [
        n
        for n in numbers
        if first < len(row := grid.rows[n]) and tidy(row[first]) == heading[first]
    ]
    if again := [n for n in again if grid.filled(n) == heading and n not in grid.kept]:
        raise DataError(
            f"Row {again[0]} repeats the header, so a second table may start there. Pass "
            f"{grid.skipping(*again)} if it continues the first, or keep one table in the file."
        )
    if footnotes:
        finding = f"Left out the text under the table, from row {grid.quote(footnotes[0])} on."
        grid.notes.append(Note("footnotes", finding))
    if merged := [n for n in numbers if n in grid.merged]:
        finding = f"Merged cells were repeated in each row that they span: {listing(merged, 4)}."
        grid.notes.append(Note("merged_cells", finding))
    if hidden := [n for n in numbers if n in grid.hidden]:
        rows = f"{counted(len(hidden), 'row')} that the sheet hides or filters out"
        finding = f"Read {rows} ({listing(hidden, 4)})."
        grid.notes.append(Note("hidden_rows", finding, "Pass skip_rows= to leave rows out.", True))
    return numbers
