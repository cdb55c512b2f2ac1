"""A numeric response, from columns of numbers, detection limits or times."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._censoring import read_codes, read_limits, transformed_sides
from agreemod.data._columns import Factor, has_limits, is_date, is_number, rows_at_fault, to_numbers
from agreemod.data._design import evaluate_response, values_in
from agreemod.data._durations import holds_times, minutes_note, read_minutes, through_midnight
from agreemod.data._errors import DataError, NotEstimableError, counted, listing, show, warn
from agreemod.data._formula import Formula, plain_column
from agreemod.data._notes import Note
from agreemod.data._types import Array


def could_be_readings(column: pd.Series) -> bool:
    """Tell whether a column on the left of a formula holds readings, and not labels."""
    return is_number(column) or holds_times(column) or has_limits(column)


def _read_each(columns: list[pd.Series], read: Callable[[pd.Series], Any]) -> list[Any]:
    """Read several columns, and report the faults of all in one message."""
    values, errors = [], []
    for column in columns:
        try:
            values.append(read(column))
        except NotEstimableError as error:
            errors.append(error)
    if errors:
        remedies = dict.fromkeys(error.remedy for error in errors)
        raise NotEstimableError(" ".join(error.finding for error in errors[:8]), " ".join(remedies))
    return values


class Response:
    """Reads the columns on the left of a formula, and then evaluates it on the complete rows.

    `origins` names the columns of wide data, and `censored` is the model's option of that name:
    None, True, or the name of a column of codes.

    Attributes
    ----------
    notes : list of Note
        What was done to the readings.
    """

    def __init__(self, formula: Formula, origins: Sequence[Any], censored: Any) -> None:
        self._formula, self._origins, self._censored = formula, origins, censored
        self.notes: list[Note] = []
        self._sides: dict[str, Array] = {}
        self._times: list[str] = []

    def _as_entered(self, column: pd.Series) -> Iterator[pd.Series]:
        """Split a stacked column into the user's own, so that messages name those."""
        size = len(column) // max(len(self._origins), 1)
        for place, name in enumerate(self._origins or [column.name]):
            yield column.iloc[place * size : (place + 1) * size].rename(name).infer_objects()

    def read(self, name: str, column: pd.Series) -> Array:
        """Return a column as floats, with NaN for missing values."""
        if is_number(column):
            self._sides[name] = np.zeros(len(column))
            return to_numbers(column)
        parts = list(self._as_entered(column))
        if any(map(holds_times, parts)):
            values = np.concatenate(_read_each(parts, read_minutes))
            self.notes.append(minutes_note(parts))
            self._times.append(name)
            sides = np.zeros(len(values))
        elif self._censored is None or any(map(is_date, parts)):
            values = np.concatenate(_read_each(parts, to_numbers))
            sides = np.zeros(len(values))
        else:
            values, sides = map(np.concatenate, zip(*_read_each(parts, read_limits), strict=True))
        if not (name in self._times or sides.any()):
            finding = f"Column {listing(self._origins or [name])} is stored as text"
            self.notes.append(Note("numbers_as_text", f"{finding}; it was read as numbers."))
        self._sides[name] = sides
        return values

    def read_codes(self, column_of: Callable[[Any], pd.Series], values: Mapping[str, Any]) -> None:
        """Add the sides that a column of codes gives, if ``censored`` names one."""
        if self._censored is None or self._censored is True:
            return
        if len(self._sides) != 1:
            raise DataError(
                f"Cannot tell which column of {self._formula.response} the codes in "
                f"{show(self._censored)} belong to. Compute the response as a column of its own."
            )
        [(name, written)], pattern = self._sides.items(), str(self._censored)
        if self._origins and "{}" not in pattern:
            raise DataError(
                f"Column {show(self._censored)} has one code for a row of several readings. Name "
                "each reading's own column of codes with {} for its column, as in censored=\"{}"
                '_side". Or write the limits in the readings, as in "<0.5", with censored=True.'
            )
        if self._origins:
            parts = self._as_entered(column_of(pattern))
            columns = [part.rename(pattern.replace("{}", str(part.name))) for part in parts]
        else:
            columns = [
                column_of(pattern.replace("{}", name) if "{}" in pattern else self._censored)
            ]
        measured = np.split(~np.isnan(values[name]), len(columns))
        coded = np.concatenate(list(map(read_codes, columns, measured)))
        for column, wrong in zip(
            columns, np.split((written != 0) & (written != coded), len(columns)), strict=True
        ):
            if wrong.any():
                raise NotEstimableError(
                    f"Column {show(column.name)} contradicts the sign that is written in the "
                    f"reading: it has {rows_at_fault(column, wrong)}.",
                    "Correct it, or pass censored=True to use the signs alone.",
                )
        self._sides[name] = coded

    def evaluate(
        self, columns: dict[str, Any], keep: Array | slice, subject: Factor
    ) -> tuple[Array, Array]:
        """Return the response and its sides, from the rows to `keep` of its `columns`."""
        formula, name = self._formula, plain_column(self._formula.response)
        for column_name in self._times:
            columns[column_name], cautions = through_midnight(columns[column_name], subject.codes)
            self.notes += cautions
            for caution in cautions:
                warn(caution)
        censored = {key: sides[keep] for key, sides in self._sides.items() if sides[keep].any()}
        if len(censored) > 1:
            raise DataError(
                f"The response {formula.response} combines the censored columns "
                f"{listing(censored)}, so it has no single limit. Analyse each alone."
            )
        sides = np.zeros(len(subject.codes))
        for column_name, sides in censored.items():
            if name is None:
                transform = partial(evaluate_response, formula)
                sides = transformed_sides(
                    transform, formula.response, columns, column_name, sides, subject
                )
        frame = None if name else pd.DataFrame(columns, copy=False)
        y = columns[str(name)] if frame is None else evaluate_response(formula, frame)
        if not np.isfinite(y).all():
            raise self._not_finite(y, frame, subject)
        return np.asarray(y, dtype=float), sides.copy()

    def _not_finite(self, y: Array, frame: pd.DataFrame | None, subject: Factor) -> DataError:
        response, rows = self._formula.response, np.flatnonzero(~np.isfinite(y))
        cause = "" if frame is None else f", where {values_in(frame, list(frame.columns), rows[0])}"
        others = ""
        if len(rows) > 1:
            subjects = subject.labels[np.unique(subject.codes[rows])]
            others = (
                f" In all it is not finite in {counted(len(rows), 'row')}, of subject"
                f"{'s' if len(subjects) > 1 else ''} {listing(subjects, 20)}."
            )
        hint, remedy = "", "Correct the value, or set it to NaN to leave it out."
        if "log" in response and cause:
            hint = " Only positive values can be logged."
            remedy += (
                ' If it stands for a reading below a detection limit, write the limit, as in "<0.5"'
                ", and use CCCModel with censored=True."
            )
        name = show(plain_column(response) or response)
        if self._origins and plain_column(response):
            name = f"in column {listing(self._origins, last='or')}"
        return NotEstimableError(
            f"The response {name} is {y[rows[0]]} for subject "
            f"{show(subject.label(rows[0]))}{cause}.{others}{hint}",
            remedy,
        )
