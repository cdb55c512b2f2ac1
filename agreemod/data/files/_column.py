"""The cells of one column of a file, as numbers, dates or labels."""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._columns import LIMIT_TEXT, USE_CENSORED, is_limit, unstated_limits
from agreemod.data._errors import DataError, counted, listing, show
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.data.files._cells import (
    MACHINE_MISSING,
    NUMBERS,
    TO_PLAIN,
    Cell,
    Percentage,
    as_text,
    is_date,
    is_doubtful,
    is_missing,
    is_number,
    read_dates,
    tidy,
)
from agreemod.data.files._grid import in_rows

_CODE = re.compile(r"[0-9]+(?:\.[1-9][0-9]*|[eE][0-9]+)?|-[1-9][0-9]*")
_GRADE = re.compile(r"\+[1-9]|0")
# A column's name settles only what its cells leave open.
_ID_NAME = re.compile(
    r"(\b|_)(id|subj(ect)?|patient|sample|specimen|site|cent(re|er)|code|no|nr)\W*$", re.I
)
_TIME_NAME = re.compile(r"(\b|_)(visit|time(point)?|hour|day|week|month|period)s?(\b|_)", re.I)
# A float holds every whole number of this many digits.
_EXACT_DIGITS = 15
_MOST_CELLS = 20


@dataclass(frozen=True)
class FileStyle:
    """How a file writes its values: what the user stated, and what its columns prove."""

    sep: str | None
    decimal: str | None
    date_order: str | None
    marks: set[str] = field(default_factory=set)
    graded: bool = False


class FileColumn:
    """A column's distinct cells, and what they say about its type and its decimal mark.

    Reading it fills `notes`. It also counts, in `read_as_missing` and `read_as_label`, the cells
    with a spelling such as "-" that could be either.
    """

    def __init__(
        self, name: str, cells: Array, rows: Array, na_values: Collection[Any], literal: bool
    ) -> None:
        self.name, self._rows, self._literal = name, rows, literal
        raw_codes, raw = pd.factorize(cells)
        merged, distinct = pd.factorize(np.array([*map(tidy, raw)], dtype=object))
        self.codes, self.cells = merged[raw_codes], list(distinct)
        self._stated = {as_text(tidy(value)) for value in na_values}
        self._stated_numbers = [float(t) for t in self._stated if NUMBERS["."].fullmatch(t)]
        self.notes: list[Note] = []
        self.read_as_missing: dict[Cell, int] = {}
        self.read_as_label: dict[Cell, int] = {}
        if Percentage in (kinds := set(map(type, cells))) and kinds & {int, float}:
            percentages = rows[[isinstance(cell, Percentage) for cell in cells]]
            self._caution(
                "mixed_percentages",
                f"has plain numbers, but percentages in {in_rows(percentages)}. These were read "
                "as they are stored, which makes 95% into 0.95.",
                "If that should be 95, clear the format of those cells and type them again.",
            )

    def _where(self, *cells: Cell) -> str:
        """Name some cells, each with its rows."""
        places = [
            f"{show(as_text(cell))} in {in_rows(self._rows[self.codes == self.cells.index(cell)])}"
            for cell in cells[:_MOST_CELLS]
        ]
        more = f"; and {len(cells) - _MOST_CELLS:,} more" if len(cells) > _MOST_CELLS else ""
        return "; ".join(places) + more

    @cached_property
    def _counts(self) -> dict[Cell, int]:
        return dict(zip(self.cells, np.bincount(self.codes).tolist(), strict=True))

    def _count(self, cells: Iterable[Cell]) -> int:
        return sum(self._counts[cell] for cell in cells)

    @cached_property
    def _written(self) -> list[Cell]:
        """The cells that are neither empty nor declared missing."""
        cells = [c for c in self.cells if c != ""]
        return [c for c in cells if as_text(c) not in self._stated] if self._stated else cells

    @cached_property
    def _doubtful(self) -> list[Cell]:
        return [] if self._literal else [c for c in self._written if is_doubtful(c)]

    @cached_property
    def _entries(self) -> list[Cell]:
        """The cells that are surely values."""
        if self._literal:
            return self._written
        return [c for c in self._written if not is_missing(c) and c not in self._doubtful]

    @cached_property
    def _strays(self) -> list[Cell]:
        return [cell for cell in self._entries if not is_number(cell)]

    @cached_property
    def _limits(self) -> list[Cell]:
        """The entries such as "<0.5", in a column that also holds numbers."""
        has_numbers = len(self._strays) < len(self._entries)
        return [cell for cell in self._strays if has_numbers and is_limit(cell)]

    @cached_property
    def _plus_signs(self) -> bool:
        cells = self._entries
        return all(_GRADE.fullmatch(str(c)) for c in cells) and any("+" in str(c) for c in cells)

    @property
    def graded(self) -> bool:
        """Whether the column holds grades such as ``-``, ``+1`` and ``+2``."""
        return self._plus_signs and any(str(cell) in "-–—−" for cell in self._doubtful)

    @cached_property
    def _numeric(self) -> bool:
        """Whether at least half of the column's entries are numbers or limits."""
        if self._literal or not self._strays:
            return not self._literal
        others = self._count(self._strays) - self._count(self._limits)
        return 2 * others <= self._count(self._entries)

    @cached_property
    def _by_mark(self) -> dict[str, list[str]]:
        """The cells by their decimal mark.

        Under "." and "," the mark must be decimal. Under "?." and "?," it may instead separate
        thousands.
        """
        examples: dict[str, list[str]] = {}
        for cell in self._entries if self._numeric else ():
            if isinstance(cell, str) and ("." in cell or "," in cell):
                marks = [mark for mark, number in NUMBERS.items() if number.fullmatch(cell)]
                if len(marks) == 1:
                    examples.setdefault(marks[0], []).append(cell)
                elif marks:
                    examples.setdefault("?," if "," in cell else "?.", []).append(cell)
        return examples

    @property
    def marks(self) -> set[str]:
        """The decimal marks that this column proves."""
        return {".", ","} & set(self._by_mark)

    def _decimal_mark(self, style: FileStyle) -> str:
        """Settle the decimal mark, or refuse to guess it."""
        decimal, elsewhere, sep = style.decimal, style.marks, style.sep
        examples, name = self._by_mark, show(self.name)
        as_labels = f"pass text_columns=[{name}] if these are labels"
        if len(self.marks) == 2:
            fewer, more = sorted((examples["."], examples[","]), key=len)
            raise DataError(
                f"Column {name} mixes decimal points and decimal commas. Beside {more[0]!r}, it "
                f"has {self._where(*fewer)}. Correct the file, or {as_labels}."
            )
        if decimal and self.marks - {decimal}:
            raise DataError(
                f"Column {name} has {self._where(examples[self.marks.pop()][0])}, which is not a "
                f"number with decimal={decimal!r}. Correct the file or the option, or {as_labels}."
            )
        if decimal or not examples:
            return decimal or "."
        unsure = {key[1] for key in examples if key[0] == "?"}
        if self.marks:
            # Among 12.5 and 13.1, 1,234 may be a slip; beside 1,234.5 or 1,234,567 it is not.
            other = ({".", ","} - self.marks).pop()
            sure = NUMBERS[other].fullmatch
            texts = (c for c in self._entries if isinstance(c, str) and is_number(c))
            if other not in unsure or any(other in text and not sure(text) for text in texts):
                return self.marks.pop()
            unsure -= self.marks
        elif len(unsure) == 1 and unsure == elsewhere:
            return unsure.pop()
        cell = examples["?" + min(unsure)][0]
        finding = (
            f"Column {name} has {self._where(cell)}, which is ambiguous: it is "
            f"{cell.translate(TO_PLAIN['.'])} with a decimal point and "
            f"{cell.translate(TO_PLAIN[','])} with a decimal comma (the other mark then "
            "separates thousands)."
        )
        remedy = 'Pass decimal="." or decimal="," to say which.'
        if self.marks or "," in unsure or "," in elsewhere or sep in (";", None):
            raise DataError(f"{finding} {remedy}")
        if sep != ",":
            if any(re.fullmatch(r"-?\d{3,}", as_text(other)) for other in self._entries):
                raise DataError(f"{finding} {remedy}")
            finding = f"{finding} It was read with a decimal point."
            self.notes.append(Note("decimal_guessed", finding, remedy, caution=True))
        return "."

    def numbers(self, mark: str) -> Array:
        """Return each row's number, or NaN, with `mark` where the column proves no other."""
        mark = min(self.marks) if len(self.marks) == 1 else mark
        strays = set(self._strays)
        cells = [c for c in self._entries if c not in strays] if self._numeric else []
        texts = [c.translate(TO_PLAIN[mark]) if isinstance(c, str) else c for c in cells]
        values = np.array(pd.to_numeric(np.array(texts, dtype=object), errors="coerce"), float)
        values[np.isin(values, self._stated_numbers) | np.isinf(values)] = np.nan
        return self._by_row(cells, values).to_numpy(float)

    def _by_row(self, cells: Sequence[Cell], values: Any) -> pd.Series:
        """Give each row the value of its cell. Rows with any other cell are missing."""
        places = pd.Index(list(cells), dtype="object").get_indexer(
            pd.Index(self.cells, dtype="object")
        )
        return pd.Series(pd.api.extensions.take(values, places[self.codes], allow_fill=True))

    def _values(self, values: Any) -> pd.Series:
        """Return numbers or dates, among which a doubtful spelling can only be missing."""
        self.read_as_missing = {cell: self._counts[cell] for cell in self._doubtful}
        return self._by_row(self._entries, values)

    def _labels(self, texts: Sequence[str]) -> pd.Series:
        """Return labels, among which a doubtful spelling may be one more."""
        if not self._literal:
            self.read_as_label = {c: self._counts[c] for c in self._doubtful if c != "None"}
            # NA may be a rater's initials, where the other labels are initials.
            initials = all(re.fullmatch("[A-Z]{2}", text) for text in texts)
            sure = MACHINE_MISSING - ({"NA"} if initials else set())
            self.read_as_missing = {
                c: self._counts[c] for c in self._written if is_missing(c) and c not in sure
            }
        labels = np.array([*texts, *self._doubtful], dtype=object)
        return self._by_row([*self._entries, *self._doubtful], labels)

    def _caution(self, code: str, finding: str, remedy: str) -> None:
        self.notes.append(Note(code, f"Column {show(self.name)} {finding}", remedy, caution=True))

    def _caution_strays(self, kind: str, strays: Sequence[Cell]) -> None:
        advice = f" {unstated_limits(strays)}".rstrip()
        self._caution(
            "stray_text",
            f"is mostly {kind}, but was read as text because of {self._where(*strays)}.",
            "Correct the file, or pass na_values= if that means missing, or "
            f"text_columns=[{show(self.name)}] if these are labels.{advice}",
        )

    def _noted_limits(self, texts: Sequence[str], mark: str | None) -> Sequence[str]:
        """Note any limits among some texts, and write them with a point if the `mark` is known."""
        if not self._limits:
            return texts
        count = counted(self._count(self._limits), "reading")
        self._caution(
            "censored_text",
            f"was read as text, because it has {count} beyond a limit, such as "
            f"{self._where(self._limits[0])}.",
            USE_CENSORED,
        )
        if mark is None:
            return texts
        plain = {
            limit[0]: limit["sign"] + limit["number"].translate(TO_PLAIN[mark])
            for limit in map(LIMIT_TEXT.fullmatch, map(str, self._limits))
            if limit and NUMBERS[mark].fullmatch(limit["number"])
        }
        return [plain.get(text, text) for text in texts]

    def _dates(self, order: str | None) -> pd.Index | None:
        """Read the column as dates or times if there is just one way to do so."""
        cells = self._entries
        ids = _ID_NAME.search(self.name) and all(isinstance(cell, str) for cell in cells)
        if self._literal or ids or (not any(map(is_date, cells[:3])) and ":" not in str(cells[0])):
            return None
        readings = read_dates(cells, order)
        if "time" in readings and len({str(cell).count(":") for cell in cells}) > 1:
            finding = "has times with two fields and with three. 7:30 was read as 7 h 30 min."
            self._caution("mixed_times", finding, "If it is m:ss, write all as h:mm:ss.")
        if len(readings) == 1:
            return readings.popitem()[1]
        if readings:
            first, second, *_ = readings.values()
            at = int(np.argmax(first != second))
            self._caution(
                "ambiguous_dates",
                f"was read as text, because {self._where(cells[at])} may be "
                f"{first[at]:%Y-%m-%d} or {second[at]:%Y-%m-%d}.",
                f"Pass date_order={listing(readings, last='or')} to say which.",
            )
        elif 2 * self._count(strays := [c for c in cells if not is_date(c)]) <= self._count(cells):
            if strays:
                self._caution_strays("dates", strays)
            else:
                self._caution(
                    "invalid_dates",
                    "was read as text, because no one order of day, month and year"
                    f"{f' ({order})' if order else ''} or time zone fits all its dates.",
                    f"Correct the file, or pass text_columns=[{show(self.name)}] for labels.",
                )
        return None

    def _are_codes(self, texts: Sequence[str], values: Array) -> bool:
        """Tell whether numbers would spoil labels: 007, 1.1 beside 1.10, or 20 digits."""
        named = bool(_ID_NAME.search(self.name))
        distinct = np.unique(values)
        if all(text.isdigit() for text in texts):
            width = max(map(len, texts))
            if not any(text[0] == "0" and len(text) > 1 for text in texts):
                return width > _EXACT_DIGITS
            # Padded times, such as 00, 06 and 12, recur and are spaced out; IDs count up by one.
            if named or width > 3 or len(texts) > len(distinct) or 2 * len(texts) > len(self.codes):
                return True
            stepped = len(distinct) > 2 and math.gcd(*distinct.astype(int).tolist()) > 1
            spaced = stepped or (distinct[0] == 0 and distinct[-1] >= 2 * len(distinct))
            return not (spaced or _TIME_NAME.search(self.name))
        if len(set(texts)) == len(distinct) or not all(map(_CODE.fullmatch, texts)):
            return False
        if named or not any("." in text for text in texts):
            return True
        twins = np.flatnonzero(values == values[pd.Index(values).duplicated()][0])
        both = listing(as_text(self._entries[i]) for i in twins)
        if _count_up(texts):
            self._caution(
                "numbers_as_codes",
                f"was read as text, to keep {both} apart.",
                "If these are measurements, convert it with pandas.to_numeric.",
            )
            return True
        self._caution(
            "codes_as_numbers",
            f"was read as numbers, so {both} are the same.",
            f"If these are IDs, pass text_columns=[{show(self.name)}].",
        )
        return False

    def read(self, style: FileStyle) -> pd.Series:
        """Convert the column."""
        cells = self._entries
        if not cells:
            return self._labels([]) if self._doubtful else self._values(np.empty(0))
        if not self._numeric or (style.graded and self._plus_signs):
            dates = self._dates(style.date_order)
            return (
                self._labels([*map(as_text, cells)]) if dates is None else self._values(dates.array)
            )
        mark, strays = self._decimal_mark(style), set(self._strays)
        table = TO_PLAIN[mark]
        texts = [
            cell.translate(table) if isinstance(cell, str) and cell not in strays else as_text(cell)
            for cell in cells
        ]
        if strays:
            if others := [cell for cell in self._strays if cell not in self._limits]:
                self._caution_strays("numbers", others)
            is_known = style.decimal or self._by_mark
            return self._labels(self._noted_limits(texts, mark if is_known else None))
        values = np.array(texts, dtype=float)
        if _ID_NAME.search(self.name) and any("e+" in text.lower() for text in texts):
            self.notes.append(lost_digits_note(self.name))
        if self._are_codes(texts, values):
            return self._labels(texts)
        values[np.isin(values, self._stated_numbers)] = np.nan
        column = self._values(values)
        whole = all(text.lstrip("+-").isdigit() for text in texts)
        return column.astype("int64") if whole and column.abs().lt(2**53).all() else column


def _count_up(texts: Sequence[str]) -> bool:
    """Tell whether the digits after the point count 1, 2, ... 10, as subjects in a centre do."""
    counters = defaultdict(set)
    for text in texts:
        whole, point, counter = text.partition(".")
        if not point:
            return False
        counters[whole].add(int(counter))
    return sum(map(len, counters.values())) >= 0.7 * sum(map(max, counters.values()))


def lost_digits_note(name: str) -> Note:
    """Caution against identifiers that were rounded before the file was saved."""
    finding = f"Column {show(name)} has long numbers whose last digits the file does not store."
    remedy = "If they are IDs, different subjects may share one: export them again as text."
    return Note("lost_digits", finding, remedy, caution=True)


def doubtful_notes(
    as_missing: dict[str, dict[Cell, int]], as_label: dict[str, dict[Cell, int]]
) -> list[Note]:
    """Note, once for a file, which doubtful spellings became missing values and which labels."""
    notes = []
    for code, counts, outcome in (
        ("read_as_missing", as_missing, "missing"),
        ("kept_as_label", as_label, "a label"),
    ):
        if not (counts := {name: cells for name, cells in counts.items() if cells}):
            continue
        spellings = list(dict.fromkeys(cell for cells in counts.values() for cell in cells))
        cells = counted(sum(sum(cells.values()) for cells in counts.values()), "cell")
        where = f"column{'s' if len(counts) > 1 else ''} {listing(counts, 6)}"
        # A dash may be a rating in one column and a missing value in another.
        everywhere = [cells for by_name in (as_missing, as_label) for cells in by_name.values()]
        shared = sum(not cells.keys().isdisjoint(spellings) for cells in everywhere) > len(counts)
        codes = {name: list(cells) for name, cells in counts.items()} if shared else spellings
        notes.append(
            Note(
                code,
                f"Read {listing(spellings)} as {outcome} in {cells} of {where}.",
                f"Pass na_values={codes} if that means missing, or text_columns={list(counts)} "
                "if it is a rating.",
                caution=True,
            )
        )
    return notes
