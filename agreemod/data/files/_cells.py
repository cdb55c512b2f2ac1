"""The cells of one column of a file, as numbers, dates or labels."""

import datetime
import re
import string
import unicodedata
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._errors import DataError, listing, show, warn
from agreemod.data._types import Array

# Text, or a workbook's own number or date. An empty cell is "".
Cell = str | int | float | datetime.datetime

_PADDING = re.compile(r"^[\s\u200b-\u200f\u2060\ufeff]+|[\s\u200b-\u200f\u2060\ufeff]+$")
_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "n.a",
    "#n/a",
    "#na",
    "<na>",
    "nan",
    "null",
    "missing",
    ".",
    "?",
}
# East Asian keyboards type digits and Latin letters at full width.
_NARROW = {ord(c) + 0xFEE0: c for c in string.ascii_letters + string.digits + ".+-"}
_DASHES = {"-", "--", "---", "–", "—", "−"}
_GROUPS = " '’\xa0\u202f\u2009"
_NUMBERS = {
    mark: re.compile(
        rf"[-+−]?(?=[{mark}]?[0-9])"
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}([{other}{_GROUPS}])[0-9]{{3}}(?:\1[0-9]{{3}})*)"
        rf"(?:[{mark}][0-9]*)?(?:[eE][-+]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_TO_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-", **dict.fromkeys(other + _GROUPS)})
    for mark, other in (".,", ",.")
}
_CODE = re.compile(r"[0-9]+(?:\.[1-9][0-9]*|[eE][0-9]+)?|-[1-9][0-9]*")
_DATE = re.compile(r"\d{4}([-/])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d{4}")
# A float holds every whole number of this many digits.
_EXACT_DIGITS = 15


def tidy(cell: Cell) -> Cell:
    """Trim a cell, and write its accents and wide characters in one way."""
    if not isinstance(cell, str):
        return cell
    text = cell.strip()
    if not text.isascii():
        text = unicodedata.normalize("NFC", _PADDING.sub("", text)).translate(_NARROW)
    # Exports write ="007" to keep Excel from dropping the zeros.
    return text[2:-1].strip() if text[:2] == '="' and text[-1] == '"' else text


def as_text(cell: Cell) -> str:
    """Write a cell as a label."""
    return str(cell).removesuffix(" 00:00:00") if not isinstance(cell, str) else cell


def is_missing(cell: Cell) -> bool:
    """Tell whether a cell is a usual spelling of "missing". Na is sodium."""
    return isinstance(cell, str) and cell != "Na" and cell.lower() in _MISSING


def is_number(cell: Cell) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    if isinstance(cell, str):
        return bool(_NUMBERS["."].fullmatch(cell) or _NUMBERS[","].fullmatch(cell))
    return isinstance(cell, int | float)


def is_word(cell: Cell) -> bool:
    """Tell whether a cell holds something other than a number or a mark for a missing one."""
    return not (is_number(cell) or is_missing(cell) or cell in _DASHES or cell == "None")


def _dates(cells: Sequence[Cell]) -> pd.DatetimeIndex | None:
    """Read cells as dates if there is just one way to do so."""
    if not all(isinstance(c, datetime.datetime) or _DATE.fullmatch(str(c)) for c in cells):
        return None
    if all(isinstance(cell, datetime.datetime) for cell in cells):
        readings = [pd.to_datetime(list(cells), errors="coerce")]
    else:
        texts = [re.sub("[/.]", "-", as_text(cell)) for cell in cells]
        orders = ("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y")
        readings = [pd.to_datetime(texts, format=order, errors="coerce") for order in orders]
    whole = [dates for dates in readings if not dates.hasnans]
    return whole[0] if whole and all(dates.equals(whole[0]) for dates in whole) else None


class Column:
    """A column's distinct cells, and what they say about its type and its decimal mark."""

    def __init__(
        self, name: str, cells: Array, rows: Array, na_values: Collection[Any], literal: bool
    ) -> None:
        self.name, self._rows, self._literal = name, rows, literal
        raw_codes, raw = pd.factorize(cells)
        merged, distinct = pd.factorize(np.array([*map(tidy, raw)], dtype=object))
        self._codes, self._cells = merged[raw_codes], list(distinct)
        self._stated = {as_text(tidy(value)) for value in na_values}
        self._stated_numbers = [float(t) for t in self._stated if _NUMBERS["."].fullmatch(t)]

    def _where(self, cell: Cell) -> str:
        row = self._rows[np.argmax(self._codes == self._cells.index(cell))]
        return f"{show(as_text(cell))} in row {row}"

    @cached_property
    def _present(self) -> list[Cell]:
        cells = [c for c in self._cells if c != ""]
        if self._stated:
            cells = [c for c in cells if as_text(c) not in self._stated]
        if self._literal:
            return cells
        # Beside a plus sign, a dash is a rating.
        rated = any(isinstance(c, str) and c.startswith("+") and not is_number(c) for c in cells)
        cells = [c for c in cells if not is_missing(c) and (rated or c not in _DASHES)]
        # Among words, None is a rating too.
        if "None" in cells and len(cells) > 1 and not any(map(is_word, cells)):
            cells.remove("None")
        return cells

    @cached_property
    def _strays(self) -> list[Cell]:
        return [cell for cell in self._present if not is_number(cell)]

    @cached_property
    def _numeric(self) -> bool:
        """Whether at least half of the column's entries are numbers."""
        if self._literal or not self._strays:
            return not self._literal
        counts = dict(zip(self._cells, np.bincount(self._codes), strict=True))
        return 2 * sum(counts[c] for c in self._strays) <= sum(counts[c] for c in self._present)

    @cached_property
    def _marked(self) -> dict[str, str]:
        """A cell for each of "." and "," that must be decimal, and "?." and "?," that may be."""
        found: dict[str, str] = {}
        for cell in self._present if self._numeric else ():
            if isinstance(cell, str) and ("." in cell or "," in cell):
                marks = [mark for mark, number in _NUMBERS.items() if number.fullmatch(cell)]
                if marks:
                    found.setdefault(marks[0] if len(marks) == 1 else "?" + ".,"["," in cell], cell)
        return found

    @property
    def marks(self) -> set[str]:
        """The decimal marks that this column proves."""
        return {".", ","} & set(self._marked)

    def _mark(self, decimal: str | None, elsewhere: set[str], sep: str | None) -> str:
        """Settle the decimal mark, or refuse to guess it."""
        marked, name = self._marked, show(self.name)
        as_labels = f"pass text_columns=[{name}] if these are labels"
        if len(self.marks) == 2:
            raise DataError(
                f"Column {name} mixes decimal points and decimal commas: "
                f"{self._where(marked['.'])} and {self._where(marked[','])}. "
                f"Correct the file, or {as_labels}."
            )
        if decimal and self.marks - {decimal}:
            raise DataError(
                f"Column {name} has {self._where(marked[self.marks.pop()])}, which is not a "
                f"number with decimal={decimal!r}. Correct the file or the option, or {as_labels}."
            )
        if decimal or not marked:
            return decimal or "."
        unsure = {key[1] for key in marked if key[0] == "?"}
        if self.marks:
            # Among 12.5 and 13.1, 1,234 may be a slip; beside 1,234.5 or 1,234,567 it is not.
            other = ({".", ","} - self.marks).pop()
            sure = _NUMBERS[other].fullmatch
            texts = (c for c in self._present if isinstance(c, str) and is_number(c))
            if other not in unsure or any(other in text and not sure(text) for text in texts):
                return self.marks.pop()
            unsure -= self.marks
        elif len(unsure) == 1 and unsure == elsewhere:
            return unsure.pop()
        cell = marked["?" + min(unsure)]
        doubt = (
            f"Column {name} has {self._where(cell)}, which is ambiguous: it is "
            f"{cell.translate(_TO_PLAIN['.'])} with a decimal point and "
            f"{cell.translate(_TO_PLAIN[','])} with a decimal comma (the other mark then "
            'separates thousands). Pass decimal="." or decimal="," to say which.'
        )
        if self.marks or "," in unsure or "," in elsewhere or sep in (";", None):
            raise DataError(doubt)
        if sep != ",":
            if any(re.fullmatch(r"-?\d{3,}", as_text(other)) for other in self._present):
                raise DataError(doubt)
            warn(f"{doubt} It was read with a decimal point.")
        return "."

    def _spread(self, values: Any) -> pd.Series:
        """Give each row the value of its cell, from one value for each cell that is present."""
        places = pd.Index(self._present, dtype=object).get_indexer(pd.Index(self._cells, object))
        return pd.Series(pd.api.extensions.take(values, places[self._codes], allow_fill=True))

    def _labels(self, texts: Sequence[str]) -> pd.Series:
        return self._spread(np.array(texts, dtype=object))

    def read(self, decimal: str | None, elsewhere: set[str], sep: str | None) -> pd.Series:
        """Convert the column. `elsewhere` holds the decimal marks that the whole file proves."""
        cells = self._present
        if not cells:
            return pd.Series(np.full(len(self._codes), np.nan))
        if not self._numeric:
            dates = None if self._literal else _dates(cells)
            return (
                self._labels([*map(as_text, cells)]) if dates is None else self._spread(dates.array)
            )
        table, strays = _TO_PLAIN[self._mark(decimal, elsewhere, sep)], set(self._strays)
        texts = [
            cell.translate(table) if isinstance(cell, str) and cell not in strays else as_text(cell)
            for cell in cells
        ]
        if strays:
            others = f" (and {listing(map(as_text, self._strays[1:]), 3)})" * (len(strays) > 1)
            warn(
                f"Column {show(self.name)} is mostly numbers, but was read as text because of "
                f"{self._where(self._strays[0])}{others}. Correct the file, or pass na_values= if "
                f"that means missing, or text_columns=[{show(self.name)}] if these are labels."
            )
            return self._labels(texts)
        values = np.array(texts, dtype=float)
        if _are_codes(texts, values):
            return self._labels(texts)
        values[np.isin(values, self._stated_numbers)] = np.nan
        column = self._spread(values)
        whole = all(text.lstrip("+-").isdigit() for text in texts)
        return column.astype("int64") if whole and column.abs().lt(2**53).all() else column


def _are_codes(texts: Sequence[str], values: Array) -> bool:
    """Tell whether reading as numbers would spoil labels: 007, 1.1 beside 1.10, or 20 digits."""
    if all(text.isdigit() for text in texts):
        return any(len(t) > _EXACT_DIGITS or (t[0] == "0" and len(t) > 1) for t in texts)
    return all(map(_CODE.fullmatch, texts)) and len(set(texts)) > len(np.unique(values))
