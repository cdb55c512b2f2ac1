"""Dates and times of day, however they are written."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from agreemod.data.files._cells import Cell

ORDERS = ("dmy", "mdy", "ymd")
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


class _Stamp(NamedTuple):
    """A date's three numbers, the order they are in if that is plain, and its time."""

    fields: tuple[int, ...]
    order: str | None
    time: datetime.timedelta
    zoned: bool = False

    def read(self, order: str, latest: int) -> datetime.datetime:
        order = self.order or order
        year, month, day = (self.fields[order.index(part)] for part in "ymd")
        year = year if year > 99 else latest - (latest - year) % 100
        return datetime.datetime(year, month, day) + self.time


def _clock(found: re.Match[str]) -> datetime.timedelta:
    hour, half = int(found["hour"] or 0), (found["half"] or "").lower()
    return datetime.timedelta(
        hours=hour % 12 + 12 * (half == "p") if half else hour,
        minutes=int(found["minute"] or 0),
        seconds=float((found["second"] or "0").replace(",", ".")),
    )


def _stamp(cell: Cell) -> _Stamp | None:
    if isinstance(cell, datetime.datetime):
        day = datetime.datetime(cell.year, cell.month, cell.day)
        return _Stamp((cell.year, cell.month, cell.day), "ymd", cell.replace(tzinfo=None) - day)
    if not (isinstance(cell, str) and (found := _STAMP.fullmatch(cell))):
        return None
    digits, time = re.findall(r"\d+", found["date"]), _clock(found)
    fields, order = tuple(map(int, digits)), "ymd" if len(digits[0]) == 4 else None
    if len(fields) < 3:
        name = re.findall("[a-z]{3,}", re.sub(r"\d(st|nd|rd|th)", "", found["date"].lower()))
        if not name or name[0] not in _MONTH:
            return None
        year, day_number = (*fields, 1)[:2] if order else fields[::-1]
        fields, order = (year, _MONTH[name[0]], day_number), "ymd"
    if offset := re.findall(r"\d\d", found["zone"] or ""):
        shift = datetime.timedelta(hours=int(offset[0]), minutes=int((*offset, 0)[1]))
        time += shift if found["zone"][0] == "-" else -shift
    return _Stamp(fields, order, time, bool(found["zone"]))


def is_date(cell: Cell) -> bool:
    """Tell whether a cell has the form of a date."""
    return _stamp(cell) is not None


def read_dates(cells: Sequence[Cell], order: str | None = None) -> dict[str, pd.Index]:
    """Return each distinct way to read all the cells as dates or as times, by its order."""
    if all(isinstance(cell, str) and _TIME.fullmatch(cell) for cell in cells):
        # 1:20 and 1:40 are titres.
        if all(str(cell).startswith("1:") for cell in cells):
            return {}
        times = [_clock(found) for cell in cells if (found := _TIME.fullmatch(str(cell)))]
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
    for tried in ORDERS if unsure and not order else [order or "ymd"]:
        try:
            dates = pd.to_datetime([stamp.read(tried, latest) for stamp in stamps])
        except (ValueError, OverflowError):
            continue
        # 15/03/24 ends with its year, unless starting with it brings the dates closer together.
        closer = (_span(dates) < _span(other) for other in readings.values())
        if (tried != "ymd" or all(closer)) and not any(map(dates.equals, readings.values())):
            readings[tried] = dates
    return readings


def _span(dates: pd.DatetimeIndex) -> int:
    return dates.max().toordinal() - dates.min().toordinal()
