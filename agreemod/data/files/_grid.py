"""The rows of a file: which name the columns, which hold the data, and which are remarks."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count, islice, pairwise

import pandas as pd

from agreemod.data._errors import DataError, counted, listing
from agreemod.data._notes import Note
from agreemod.data.files._cells import (
    NUMBERS,
    TO_PLAIN,
    Cell,
    as_text,
    is_number,
    is_word,
    stem,
    tidy,
)

# This many rows are examined to learn what the data are like.
SAMPLE = 500
_NUMBERED = re.compile(r"# ?\w*\d\w*")
_RULE = re.compile(r":?[-–—=_]+:?")
_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/?A")
Row = dict[int, Cell]
# These signs mark a reading beyond the range of its instrument.
_LIMIT = re.compile(r"[<>≤≥]")
_MOST_ROWS = 3


@dataclass(frozen=True)
class CellGrid:
    """A file's rows that are not blank, by the numbers that an editor or Excel shows.

    Attributes
    ----------
    sep : str or None
        A text file's separator; None for a workbook.
    totals, merged, hidden : collection of int
        A workbook's rows whose formulas sum up their column, those filled from a merged cell
        above, and those that the sheet does not show.
    notes : list of Note
        The judgements made so far in reading the file.
    quoted : bool
        Whether most lines start with a quote.
    skip_rows, keep_rows : collection of int
        The user's arguments of those names.
    """

    rows: dict[int, Sequence[Cell]]
    sep: str | None = None
    totals: Collection[int] = field(default_factory=set)
    merged: Collection[int] = field(default_factory=set)
    hidden: Collection[int] = field(default_factory=set)
    notes: list[Note] = field(default_factory=list)
    quoted: bool = False
    skip_rows: Collection[int] = field(default_factory=set)
    keep_rows: Collection[int] = field(default_factory=set)

    def without(self, numbers: Collection[int]) -> "CellGrid":
        """Leave out some rows."""
        if not numbers:
            return self
        return replace(self, rows={n: row for n, row in self.rows.items() if n not in numbers})

    def skipping(self, *numbers: int) -> str:
        """Write the argument that leaves out some rows, besides those left out already."""
        return f"skip_rows={sorted({*self.skip_rows, *numbers})}"

    def keeping(self, *numbers: int) -> str:
        """Write the argument that declares some rows to be data."""
        return f"keep_rows={sorted({*self.keep_rows, *numbers})}"

    def filled(self, number: int) -> dict[int, Cell]:
        """Return a row's cells that are not empty, by column."""
        return {j: cell for j, cell in enumerate(map(tidy, self.rows[number])) if cell != ""}

    def quote(self, number: int) -> str:
        """Name a row and its first cells, for a message."""
        return f"{number} ({listing([as_text(c)[:30] for c in self.filled(number).values()], 4)})"


def in_rows(numbers: Collection[int], most: int = 30) -> str:
    """Write "row 4" or "rows 4, 9 and 12"."""
    return f"row{'s' if len(numbers) > 1 else ''} {listing(numbers, most)}"


def comments(grid: CellGrid) -> set[int]:
    """Find the lines that start with ``#``, unless that is how the file numbers its subjects."""
    marked = {n: str(row[0]) for n, row in grid.rows.items() if str(row[0])[:1] == "#"}
    comment_rows, numbered = set(), set()
    for n, text in marked.items():
        alone = len(grid.filled(n)) == 1
        if _NUMBERED.fullmatch(text.strip()):
            numbered.add(n)
        elif not _ERROR.fullmatch(text.strip()) and (
            alone or text.strip() != "#" or grid.sep == " "
        ):
            comment_rows.add(n)
    if 2 * len(numbered) < len(grid.rows) - len(marked):
        comment_rows |= numbered
    return comment_rows.difference(grid.keep_rows)


def note_comments(grid: CellGrid, numbers: Collection[int], header: int) -> None:
    """Name the comments under the header that may be subjects."""
    if rows := sorted(n for n in numbers if n > header and len(grid.filled(n)) > 1):
        more = f" and {in_rows(rows[1:])}" if len(rows) > 1 else ""
        finding = f"Left out row {grid.quote(rows[0])}{more}, since # starts a comment."
        remedy = f"Pass {grid.keeping(*rows)} if these are data."
        grid.notes.append(Note("comment_rows", finding, remedy, caution=True))


def _footnotes(grid: CellGrid, numbers: Sequence[int], names: dict[int, str]) -> list[int]:
    """Find the lines of prose under a table."""
    footnotes: list[int] = []
    for n in reversed(numbers if len(names) > 1 else ()):
        (j, cell), *others = grid.filled(n).items()
        prose = isinstance(cell, str) and not is_number(cell) and re.search(r"\s|^[#*`]", cell)
        # "Site 12" under "Site 11" is a subject with no readings.
        series = n != numbers[0] and stem(cell) == stem(grid.filled(numbers[0]).get(j, ""))
        if others or j > min(names) or not prose or series or n in grid.keep_rows:
            break
        footnotes.insert(0, n)
    return footnotes


def _numbers(row: Row, mark: str) -> dict[int, float]:
    texts = {j: str(cell) for j, cell in row.items() if NUMBERS[mark].fullmatch(str(cell))}
    return {j: float(text.translate(TO_PLAIN[mark])) for j, text in texts.items()}


def _has_slipped(numbers: dict[int, float], ranges: dict[int, tuple[float, float]]) -> bool:
    """Tell whether a short line has a number that suits a later column, and not its own."""
    for j, value in numbers.items():
        suited = [k for k, (low, high) in ranges.items() if low <= value <= high]
        if j not in suited and any(k > j for k in suited):
            return True
    return False


def check_lengths(grid: CellGrid, header: int, rows: Sequence[int], last: int, mark: str) -> None:
    """Note lines that stop short or have spare separators, and refuse those that may have slipped.

    `last` is the last column with a name, and `mark` is the decimal mark.
    """
    width = len(grid.rows[header])
    if not (odd := {n: size for n in rows if (size := len(grid.rows[n])) != width}):
        return
    sample = [grid.filled(n) for n in rows[:SAMPLE]]
    usual = {j for j, n in Counter(j for row in sample for j in row).items() if 2 * n > len(sample)}
    regular = [
        grid.filled(n) for n in islice((n for n in rows if odd.get(n, width) >= width), SAMPLE)
    ]
    values = pd.DataFrame([_numbers(row, mark) for row in regular])
    ranges = {j: (2 * v.min() - v.max(), 2 * v.max() - v.min()) for j, v in dict(values).items()}
    # A line may stop short of the columns of comments without remark.
    needed = min(max([*usual, *ranges], default=0), last) if regular else last
    short = [n for n, size in odd.items() if size <= needed]
    long = [n for n, size in odd.items() if size > width]
    overflowing = [n for n in long if max(grid.filled(n)) >= width]
    numbers = {n: _numbers(grid.filled(n), mark) for n in (*long, *short)}
    # A stray separator can push a number into a last column that is usually empty.
    doubtful = [n for n in long if last not in usual and numbers[n].keys() - usual]
    if regular and grid.sep != " ":
        doubtful += [n for n in short if _has_slipped(numbers[n], ranges)]
    else:
        # Between runs of spaces, an empty cell leaves no trace.
        doubtful += [n for n in short if not regular or any(numbers[n])]
    cause = f"a value may hold an unquoted {grid.sep!r}"
    cause += ", such as a decimal comma" if grid.sep == "," else ""
    if faulty := sorted({*overflowing, *set(doubtful).difference(grid.keep_rows)}):
        causes = {cause if odd[n] > width else "a separator or a value may be lost" for n in faulty}
        others = f" The same goes for {in_rows(faulty[1:])}." if len(faulty) > 1 else ""
        keep = "" if overflowing else f", or {grid.keeping(*faulty)} if no value is out of place"
        raise DataError(
            f"Row {grid.quote(faulty[0])} has {counted(odd[faulty[0]], 'field')}, but the header "
            f"in row {header} has {width}: {', or '.join(sorted(causes))}.{others} Correct the "
            f"file, check sep= and header_row=, or pass {grid.skipping(*faulty)} to leave such "
            f"rows out{keep}."
        )
    for code, lines, finding in (
        ("short_lines", short, "Read the absent last fields of {} as missing."),
        ("spare_separator", long, "Ignored a spare separator at the end of {}."),
    ):
        if lines := [n for n in lines if n not in grid.keep_rows]:
            remedy = "Check that each value is in its own column."
            grid.notes.append(Note(code, finding.format(in_rows(lines)), remedy, caution=True))


def check_one_table(grid: CellGrid, numbers: Sequence[int], width: int) -> None:
    """Refuse a row of new words after a gap, above rows that are not like it."""
    starts = [i for i in range(1, len(numbers) - 1) if numbers[i] > numbers[i - 1] + 1]

    def is_new(number: int, j: int, cell: Cell) -> bool:
        others = (grid.rows[n] for n in numbers if n != number)
        return is_word(cell) and not any(j < len(row) and tidy(row[j]) == cell for row in others)

    # A file with many blank rows uses them for spacing, not to separate tables.
    for i in starts if len(starts) <= 10 else ():
        n, below = numbers[i : i + 2]
        row, after = grid.filled(n), grid.filled(below)
        heading = len(row) >= max(width, 2) and all(is_new(n, *item) for item in row.items())
        heading = heading and n not in grid.keep_rows
        if heading and not all(is_new(below, *item) for item in after.items()):
            raise DataError(
                f"Row {grid.quote(n)} looks like the header of another table. Pass header_row={n} "
                f"to read that one, or {grid.keeping(n)} if the row is data, or keep one table in "
                "the file."
            )


def _is_rule(grid: CellGrid, numbers: Sequence[int]) -> bool:
    """Tell whether the first row is a line of dashes, where they cannot be negative ratings."""
    row, *below = map(grid.filled, numbers[:20])
    if (
        not below
        or numbers[0] in grid.keep_rows
        or not all(_RULE.fullmatch(str(c)) for c in row.values())
    ):
        return False
    columns = ([str(other.get(j, "")) for other in below] for j in row)
    measured = any(all(is_number(c) and c[0] != "+" for c in cells) for cells in columns)
    return measured or all(len(str(cell)) > 2 for cell in row.values())


def data_rows(grid: CellGrid, header: int, names: dict[int, str]) -> list[int]:
    """Return the numbers of the rows between the header and any footnotes."""
    numbers = [n for n in grid.rows if n > header]
    footnotes = _footnotes(grid, numbers, names)
    numbers = numbers[: len(numbers) - len(footnotes)]
    if not numbers:
        raise DataError(f"There are no rows of data under the header in row {grid.quote(header)}.")
    if _is_rule(grid, numbers):
        finding = f"Left out row {numbers[0]}, which holds only dashes."
        grid.notes.append(Note("rule", finding, f"Pass {grid.keeping(numbers[0])} if it is data."))
        numbers = numbers[1:]
    heading = grid.filled(header)
    first = min(heading)
    alike = (n for n in numbers if heading[first] in map(tidy, grid.rows[n][first : first + 1]))
    if repeats := [n for n in alike if grid.filled(n) == heading and n not in grid.keep_rows]:
        raise DataError(
            f"Row {repeats[0]} repeats the header, so a second table may start there. Pass "
            f"{grid.skipping(*repeats)} if it continues the first, or keep one table in the file."
        )
    if footnotes:
        finding = f"Left out the text under the table, from row {grid.quote(footnotes[0])} on."
        grid.notes.append(Note("footnotes", finding))
    if merged := [n for n in numbers if n in grid.merged]:
        finding = f"Merged cells were repeated in each row that they span: {listing(merged, 30)}."
        grid.notes.append(Note("merged_cells", finding))
    if hidden := [n for n in numbers if n in grid.hidden]:
        rows = f"{counted(len(hidden), 'row')} that the sheet hides or filters out"
        finding = f"Read {rows} ({listing(hidden, 30)})."
        grid.notes.append(Note("hidden_rows", finding, "Pass skip_rows= to leave rows out.", True))
    return numbers


class NoHeaderError(DataError):
    """The first row that is as wide as the data looks like data."""


class _DataShape:
    """What the rows of data look like, judged from the later half of a sample."""

    def __init__(self, rows: Sequence[Row]) -> None:
        wide = [row for row in rows if len(row) > 1]
        self.fewest_cells = 2 if len(wide) > 1 else 1
        rows = wide if len(wide) > 1 else rows
        body = rows[len(rows) // 2 :]
        filled = Counter(j for row in body for j in row)
        numbers = Counter(j for row in body for j, cell in row.items() if is_number(cell))
        words = Counter(j for row in body for j, cell in row.items() if is_word(cell))
        self.usually_filled = {j for j, n in filled.items() if 2 * n > len(body)}
        self.numeric = {j for j, n in numbers.items() if n > words[j]}
        # A header that is repeated lower down does not make its names look like data.
        distinct = dict.fromkeys(tuple(row.items()) for row in rows)
        self.occurrences = Counter(item for row in distinct for item in row)
        self._body = body

    def n_recurring_words(self, row: Row) -> int:
        """Count a row's words that other rows have in the same column."""
        return sum(is_word(cell) and self.occurrences[j, cell] > 1 for j, cell in row.items())

    def could_be_header(self, row: Row) -> bool:
        """Tell whether a row could name the columns."""
        if 2 * self.n_recurring_words(row) >= len(row):
            return False
        over_numbers = [row[j] for j in self.numeric if j in row]
        return any(is_word(c) and not _LIMIT.match(str(c)) for c in over_numbers or row.values())

    def _column(self, j: int, beside: Row) -> list[Cell]:
        return [row[j] for row in self._body if j in row and row is not beside]

    def has_id(self, row: Row) -> bool | None:
        """Tell whether a row starts with an ID like the others'; None if they have no IDs."""
        j = min(self.usually_filled, default=0)
        stems = Counter(map(stem, self._column(j, row)))
        if not stems or not all("0" in each for each in stems) or len(stems) > 3:
            return None
        return j in row and stem(row[j]) in stems

    def continues_header(self, row: Row) -> bool:
        """Tell whether a row under a header holds units, labels or replicates' numbers."""
        has_id = self.has_id(row)
        if has_id or self.n_recurring_words(row):
            return False
        if numbers := {j: cell for j, cell in row.items() if is_number(cell)}:
            # Small whole numbers that no reading equals, in a row with no ID, count replicates.
            others = (cell for j in numbers for cell in self._column(j, row) if is_number(cell))
            small = {str(k) for k in range(len(row) + 1)}
            counts = len(numbers) > 1 and small.issuperset(map(as_text, numbers.values()))
            return has_id is False and counts and small.isdisjoint(map(as_text, others))
        if any(
            j in row and is_word(row[j]) and not _LIMIT.match(str(row[j])) for j in self.numeric
        ):
            return True
        # Above a column of ratings, a variable's label is unlike any of the ratings.
        scales = [j for j in row if any(self.occurrences[j, c] > 1 for c in self._column(j, row))]
        ratings = {cell for j in scales for cell in self._column(j, row)}
        longest = max(map(len, map(as_text, ratings)), default=0)
        cells = [row[j] for j in scales]
        if not cells or not all(map(is_word, cells)) or ratings.intersection(cells):
            return False
        long = all(len(as_text(cell)) > longest for cell in cells)
        return has_id is False or (long and len(set(cells)) == len(cells) > 1)

    def may_be_subject(self, row: Row) -> bool:
        """Tell whether a row could be a name and one remark, such as ND, for all its readings."""
        first = min(self.usually_filled, default=0)
        named = first in row and first not in self.numeric and self.has_id(row) is None
        return named and len({row[j] for j in self.numeric if j in row}) == 1 < len(self.numeric)

    def subdivides(self, upper: Row, lower: Row) -> bool:
        """Tell whether `lower` tells apart the columns that share a name in `upper`."""
        if (
            len(upper) < 2
            or not self.could_be_header(upper)
            or self.names_every_column(lower)
            or self.names_every_column(upper)
        ):
            return False
        parts = [[lower.get(j) for j in span] for span in _spans(upper, lower) if len(span) > 1]
        if not parts or not self.names_every_column(_join(upper, lower)):
            return False
        alike = len(parts) > 1 and all(part == parts[0] for part in parts)
        # A name merged over both rows leaves the lower one blank, or appears in it again.
        first = min(self.usually_filled, default=0)
        shared = first in upper and lower.get(first, upper[first]) == upper[first]
        if any(len(span) > 1 and first in span for span in _spans(upper, lower)):
            return alike or self.could_be_header(lower)
        return not self.has_id(lower) and (alike or shared or self.could_be_header(lower))

    def names_every_column(self, row: Row | dict[int, str]) -> bool:
        """Tell whether a row gives each column of data a name of its own."""
        return self.usually_filled <= row.keys() and len(set(row.values())) == len(row)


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
        last, previous = parts[-1], parts[-2]
        more = last[len(previous) :]
        series = {stem(cell) for cell in previous if cell is not None}
        if last[: len(previous)] == previous and not any(
            c is None or stem(c) in series for c in more
        ):
            del spans[-1][len(previous) :]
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


def _sample(grid: CellGrid) -> tuple[dict[int, Row], _DataShape]:
    rows = {n: grid.filled(n) for n in islice(grid.rows, SAMPLE)}
    return rows, _DataShape(list(rows.values()))


def _first_rows(grid: CellGrid, rows: dict[int, Row], shape: _DataShape) -> list[int]:
    """Return the first row of names, or the first two if the lower subdivides the upper."""
    usual, fewest = shape.usually_filled, shape.fewest_cells
    wide = [n for n, row in rows.items() if len(row) >= fewest]
    wide = [n for n in wide if 2 * len(usual & rows[n].keys()) >= len(usual)] or [*rows]
    full = next((n for n in wide if usual <= rows[n].keys()), wide[0])
    for upper, lower in pairwise(rows):
        if upper > full:
            break
        # A title's line is often shorter than the table's.
        adjoins = lower == upper + 1 and len(grid.rows[upper]) >= len(grid.rows[lower])
        if adjoins and lower not in grid.keep_rows and shape.subdivides(rows[upper], rows[lower]):
            return [upper, lower]
    # A header may leave a column unnamed, as pandas and R do for row names.
    candidates = [n for n in wide if n <= full and shape.could_be_header(rows[n])]
    if not candidates:
        split = ' If the commas are decimal commas, pass sep=";".' if grid.sep == "," else ""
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


def find_header(grid: CellGrid) -> list[int]:
    """Return the rows that name the columns."""
    rows, shape = _sample(grid)
    header = _first_rows(grid, rows, shape)
    for below in [n for n in rows if n > header[-1]][:-1]:
        if below in grid.keep_rows or not shape.continues_header(rows[below]):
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
        if shape.names_every_column(rows[header[0]]):
            remedy += f", {grid.skipping(*header[1:])} for the upper names alone"
        if shape.names_every_column(rows[header[-1]]):
            remedy += f", header_row={header[-1]} for the lower names alone"
        remedy += f", or {grid.keeping(header[-1])} if row {header[-1]} is data."
        grid.notes.append(Note("joined_header", finding, remedy))
    return header


def check_stated_header(grid: CellGrid, header: Sequence[int]) -> None:
    """Refuse a row that is not there, and point out a second row of names under the stated."""
    for n in header:
        if n not in grid.rows:
            raise DataError(f"header_row={n} is blank, skipped or past the end.")
    lower = {n: grid.rows[n] for n in islice((n for n in grid.rows if n >= header[-1]), SAMPLE)}
    rows, shape = _sample(replace(grid, rows=lower))
    if len(rows) < 3 or (below := list(rows)[1]) in grid.keep_rows:
        return
    if shape.continues_header(rows[below]) or shape.subdivides(rows[header[-1]], rows[below]):
        finding = f"Row {grid.quote(below)} was read as data, but looks like more names."
        remedy = f"Pass header_row={[*header, below]} to join them, or {grid.keeping(below)}."
        grid.notes.append(Note("second_header", finding, remedy, caution=True))


def column_names(grid: CellGrid, header: Sequence[int]) -> dict[int, str]:
    """Return the names by column, each on one line."""
    joined = grid.filled(header[0])
    for n in header[1:]:
        joined = _join(joined, grid.filled(n))
    return {j: _line(cell) for j, cell in sorted(joined.items())}


def distinct_names(names: Mapping[int, str], notes: list[Note]) -> dict[int, str]:
    """Number every column that shares a name, so that the name alone picks none of them."""
    distinct, repeated = dict(names), [k for k, n in Counter(names.values()).items() if n > 1]
    for name in repeated:
        numbered = (new for k in count(1) if (new := f"{name}_{k}") not in names.values())
        distinct |= {j: next(numbered) for j in names if names[j] == name}
    if repeated:
        renamed = listing(new for j, new in distinct.items() if new != names[j])
        finding = f"Several columns are called {listing(repeated)}. From the left, they became"
        notes.append(Note("repeated_names", f"{finding} {renamed}."))
    return distinct


def with_row_names(grid: CellGrid, header: int) -> CellGrid:
    """Shift a header that is one name short because each row starts with its own, as in R."""
    width = len(grid.rows[header])
    body = [row for n, row in grid.rows.items() if n > header]
    if grid.sep is None or not all(len(row) == width + 1 for row in body):
        return grid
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
        remedy = "If the header lacks a different column's name, add that name to the file."
        grid.notes.append(Note("row_names", finding, remedy, caution=True))
    return replace(grid, rows={**grid.rows, header: ["", *grid.rows[header]]})
