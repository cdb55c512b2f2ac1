"""One cell of a file: a number, a date, a word, or a way of writing "missing"."""

import datetime
import re
import string
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

# Text, or a workbook's own number or date. An empty cell is "".
Cell = str | int | float | datetime.datetime

# What programs write for a missing value.
MACHINE_MISSING = {"NA", "NaN", "nan", "NAN", "NaT", "NULL", "<NA>", "#N/A", "#NA", "#NULL!", "\\N"}
# What people write for one, in any letter case.
_USUAL_MISSING = {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "null", "."}
_DOUBTFUL = re.compile(r"[-–—−]{1,3}|\?{1,3}|(?i:missing)|None")

_PADDING = re.compile(r"^[\s\u200b-\u200f\u2060\ufeff]+|[\s\u200b-\u200f\u2060\ufeff]+$")
# Excel writes a control character as _x000D_, and the text survives an export to CSV.
_ESCAPE = re.compile(r"_x(00[01][0-9A-Fa-f])_")
# East Asian keyboards type digits and Latin letters at full width.
_NARROW = {ord(c) + 0xFEE0: c for c in string.ascii_letters + string.digits + ".+-"}
_GROUPS = " '’\xa0\u202f\u2009"
NUMBERS = {
    mark: re.compile(
        rf"[-+−]?(?=[{mark}]?[0-9])"
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}([{other}{_GROUPS}])[0-9]{{3}}(?:\1[0-9]{{3}})*)"
        rf"(?:[{mark}][0-9]*)?(?:[eE][-+]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
TO_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-", **dict.fromkeys(other + _GROUPS)})
    for mark, other in (".,", ",.")
}
DATE_ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTH = {name[:k]: m for m, name in enumerate(_MONTHS, 1) for k in (3, 4, 9)}
_CLOCK = (
    r"(?P<hour>\d{1,3}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
)
_TIME = re.compile(_CLOCK, re.IGNORECASE)
_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    r"(?P<date>\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.]) ?\d\d?\3 ?\d{4}"
    r"|\d\d?/\d\d?/\d\d|\d\d([-.])\d\d\4\d\d|\d{4}[-/ ][a-z]{3,9}[-/ ]\d\d?"
    r"|\d\d?(?:st|nd|rd|th|\.)?[-/ ]?[a-z]{3,9}[.,]?[-/ ]?(?:\d\d){1,2}"
    r"|[a-z]{3,9}\.?[-/ ](?:\d\d?(?:st|nd|rd|th)?,?[-/ ](?:\d\d){1,2}|\d{4}))"
    rf"(?:(?:[T:]|,? +){_CLOCK} ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
# A year of two digits is taken to lie no further ahead than this.
_YEARS_AHEAD = 10


class Percentage(float):
    """A workbook's number that is shown a hundred times larger, as 0.95 is by 95%."""


def tidy(cell: Cell) -> Cell:
    """Trim a cell, and write its line ends, accents and wide characters in one way."""
    if not isinstance(cell, str):
        return cell
    if "_x00" in cell:
        cell = _ESCAPE.sub(lambda match: chr(int(match[1], 16)), cell)
    text = cell.strip()
    if "\r" in text:
        text = re.sub(r"\r+\n?", "\n", text)
    if not text.isascii():
        text = unicodedata.normalize("NFC", _PADDING.sub("", text)).translate(_NARROW)
    # Exports write ="007" to keep Excel from dropping the zeros.
    return text[2:-1].strip() if text[:2] == '="' and text[-1] == '"' else text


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


def as_text(cell: Cell) -> str:
    """Write a cell as a label."""
    return str(cell).removesuffix(" 00:00:00") if not isinstance(cell, str) else cell


def is_missing(cell: Cell) -> bool:
    """Tell whether a cell is a usual spelling of "missing". Na is sodium."""
    if not isinstance(cell, str) or cell == "Na":
        return False
    return cell in MACHINE_MISSING or cell.lower() in _USUAL_MISSING


def is_doubtful(cell: Cell) -> bool:
    """Tell whether a cell is a rating in some files and a missing value in others."""
    return isinstance(cell, str) and bool(_DOUBTFUL.fullmatch(cell))


def is_number(cell: Cell) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    if isinstance(cell, str):
        return bool(NUMBERS["."].fullmatch(cell) or NUMBERS[","].fullmatch(cell))
    return isinstance(cell, int | float)


def is_word(cell: Cell) -> bool:
    """Tell whether a cell holds something other than a number or a mark for a missing one."""
    return not (is_number(cell) or is_missing(cell) or is_doubtful(cell))


def stem(cell: Cell) -> str:
    """Return what the labels of a series share: P7 and P12 are both ``P0``."""
    return "0" if is_number(cell) else re.sub(r"\d+", "0", as_text(cell))


class _WrittenDate(NamedTuple):
    """A date's three numbers, their order if the spelling shows it, and its time of day."""

    fields: tuple[int, ...]
    order: str | None
    time: datetime.timedelta
    zoned: bool = False

    def read(self, order: str, latest: int) -> datetime.datetime:
        order = self.order or order
        year, month, day = (self.fields[order.index(part)] for part in "ymd")
        year = year if year > 99 else latest - (latest - year) % 100
        return datetime.datetime(year, month, day) + self.time


def _clock(match: re.Match[str]) -> datetime.timedelta:
    hour, half = int(match["hour"] or 0), (match["half"] or "").lower()
    return datetime.timedelta(
        hours=hour % 12 + 12 * (half == "p") if half else hour,
        minutes=int(match["minute"] or 0),
        seconds=float((match["second"] or "0").replace(",", ".")),
    )


def _stamp(cell: Cell) -> _WrittenDate | None:
    if isinstance(cell, datetime.datetime):
        day = datetime.datetime(cell.year, cell.month, cell.day)
        return _WrittenDate(
            (cell.year, cell.month, cell.day), "ymd", cell.replace(tzinfo=None) - day
        )
    if not (isinstance(cell, str) and (match := _STAMP.fullmatch(cell))):
        return None
    digits, time = re.findall(r"\d+", match["date"]), _clock(match)
    fields, order = tuple(map(int, digits)), "ymd" if len(digits[0]) == 4 else None
    if len(fields) < 3:
        name = re.findall("[a-z]{3,}", re.sub(r"\d(st|nd|rd|th)", "", match["date"].lower()))
        if not name or name[0] not in _MONTH:
            return None
        year, day_number = (*fields, 1)[:2] if order else fields[::-1]
        fields, order = (year, _MONTH[name[0]], day_number), "ymd"
    if offset := re.findall(r"\d\d", match["zone"] or ""):
        shift = datetime.timedelta(hours=int(offset[0]), minutes=int((*offset, 0)[1]))
        time += shift if match["zone"][0] == "-" else -shift
    return _WrittenDate(fields, order, time, bool(match["zone"]))


def is_date(cell: Cell) -> bool:
    """Tell whether a cell has the form of a date."""
    return _stamp(cell) is not None


def read_dates(cells: Sequence[Cell], order: str | None = None) -> dict[str, pd.Index]:
    """Return each distinct way to read all the cells as dates or as times, by its order."""
    if all(isinstance(cell, str) and _TIME.fullmatch(cell) for cell in cells):
        # 1:20 and 1:40 are titres.
        if all(str(cell).startswith("1:") for cell in cells):
            return {}
        times = [_clock(match) for cell in cells if (match := _TIME.fullmatch(str(cell)))]
        return {"time": pd.to_timedelta(times)}
    stamps = []
    for cell in cells:
        if (stamp := _stamp(cell)) is None:
            return {}
        stamps.append(stamp)
    if len({stamp.zoned for stamp in stamps}) > 1:
        return {}
    latest = datetime.date.today().year + _YEARS_AHEAD
    readings: dict[str, pd.Index] = {}
    unsure = any(stamp.order is None for stamp in stamps)
    for tried in DATE_ORDERS if unsure and not order else [order or "ymd"]:
        try:
            dates = pd.to_datetime([stamp.read(tried, latest) for stamp in stamps])
        except (ValueError, OverflowError):
            continue
        # 15/03/24 ends with its year, unless starting with it brings the dates closer together.
        closer = (_span(dates) < _span(other) for other in readings.values())
        if (tried != "ymd" or all(closer)) and not any(map(dates.equals, readings.values())):
            readings[tried] = dates
    return readings


def _span(dates: pd.Index) -> int:
    return dates.max().toordinal() - dates.min().toordinal()
