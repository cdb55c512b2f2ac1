"""Readings that are durations or clock times, as minutes."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._columns import encode, rows_at_fault
from agreemod.data._errors import NotEstimableError, counted, listing, show
from agreemod.data._notes import Note
from agreemod.data._types import Array

_CLOCK = re.compile(r"\s*(-?)(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*")
_DAY = 24 * 60
# Times are taken to run through midnight only if a stretch of the day this long holds none.
_SHORTEST_GAP = 6 * 60
_IN_MINUTES = "For other units, divide the response in the formula, or convert it to numbers."


def _minutes(cell: Any) -> float:
    """Return a duration, or a time since midnight, in minutes; NaN for anything else."""
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(cell).total_seconds() / 60
    if isinstance(cell, datetime.time):
        return 60 * cell.hour + cell.minute + (cell.second + cell.microsecond / 1e6) / 60
    if isinstance(cell, str) and (match := _CLOCK.fullmatch(cell)):
        minutes = 60 * int(match[2]) + int(match[3]) + float(match[4] or 0) / 60
        return -minutes if match[1] else minutes
    return np.nan


def holds_times(column: pd.Series) -> bool:
    """Tell whether most of a column's first entries are durations or clock times."""
    if column.dtype.kind in "fiub":
        return False
    cells = [cell for cell in column.dropna().iloc[:50] if str(cell).strip()]
    return 2 * sum(np.isfinite(_minutes(cell)) for cell in cells) > len(cells)


def read_minutes(column: pd.Series) -> Array:
    """Return a column of durations, clock times or text such as "7:30" in minutes."""
    codes, labels = encode(column)
    values = np.array([*map(_minutes, labels), np.nan])[codes]
    if (unread := np.isnan(values) & (codes >= 0)).any():
        raise NotEstimableError(
            f"Column {show(column.name)} has {rows_at_fault(column, unread)}, where other "
            "readings are durations or clock times.",
            "Write all as h:mm, or all as numbers in one unit. Set missing ones to NaN.",
        )
    return values


def minutes_note(columns: list[pd.Series]) -> Note:
    """Say how some columns were read; refuse text whose first field may be hours or minutes."""
    names = f"{'Columns' if len(columns) > 1 else 'Column'} {listing(c.name for c in columns)}"
    texts = (cell for column in columns for cell in column.unique() if isinstance(cell, str))
    colons = {text.count(":") for text in texts}
    if {1, 2} <= colons:
        raise NotEstimableError(
            f"{names}: some times have two fields and some three, so 7:30 may be in hours or in "
            "minutes.",
            "Write all as h:mm:ss.",
        )
    otherwise = " (or in seconds, if the entries are m:ss)" if 1 in colons else ""
    finding = f"The readings are times, and were analysed in minutes{otherwise}."
    return Note("times_as_minutes", finding, _IN_MINUTES)


def _on_the_clock(minutes: float) -> str:
    return "{:02.0f}:{:02.0f}".format(*divmod(minutes // 1, 60))


def through_midnight(minutes: Array, subject: Array) -> tuple[Array, list[Note]]:
    """Add a day to the clock times that follow midnight, so that 00:10 is 20 minutes after 23:50.

    The day is cut at the longest stretch without a reading, if that is clearly not the one at
    midnight.
    """
    times = np.unique(minutes)
    if len(times) < 2 or times[0] < 0 or times[-1] > _DAY:
        return minutes, []
    gaps, notes = np.diff(times), []
    longest = int(gaps.argmax())
    if gaps[longest] >= max(_SHORTEST_GAP, 2 * (times[0] + _DAY - times[-1])):
        early = minutes <= times[longest]
        minutes = minutes + _DAY * early
        finding = (
            f"The times run through midnight, so {counted(int(early.sum()), 'reading')} up to "
            f"{_on_the_clock(times[longest])} counted as on the next day."
        )
        remedy = "If they are durations, and not clock times, convert them to numbers."
        notes.append(Note("midnight", finding, remedy, caution=True))
    by_subject = pd.Series(minutes).groupby(subject)
    if n_apart := int((by_subject.max() - by_subject.min() > _DAY / 2).sum()):
        finding = (
            f"Some times may lie on opposite sides of midnight. The readings of "
            f"{counted(n_apart, 'subject')} are over 12 hours apart, and were analysed as they "
            "stand."
        )
        remedy = "If they are clock times, add 24 hours to those on the next day, as in 24:10."
        notes.append(Note("midnight", finding, remedy, caution=True))
    return minutes, notes
