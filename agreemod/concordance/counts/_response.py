"""The response of a count model: labels read as positives, and readings that cannot be fitted."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._columns import column_of, encode, factor, is_number, look_alikes
from agreemod.data._errors import DataError, NotEstimableError, check_count, counted, listing, show
from agreemod.data._formula import plain_column
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._sources import LongData, fresh_name
from agreemod.data._types import Array
from agreemod.mixed.glmm._binomial import TRIALS
from agreemod.mixed.glmm._count_families import LARGEST_COUNT
from agreemod.mixed.glmm._families import Family


def _as_positives(column: pd.Series) -> tuple[Array, list[Note]] | None:
    """Code yes/no labels as 1 and 0, and say which is which; None if the column holds numbers."""
    if is_number(column):
        return None
    codes, labels = encode(column)
    rated = codes >= 0
    rating = factor(column.name, codes[rated], labels)
    kind = pd.api.types.infer_dtype(rating.labels)
    numbers = pd.to_numeric(rating.labels.to_numpy(object), errors="coerce")
    values = np.full(len(codes), np.nan)
    if kind in ("boolean", "integer", "floating"):
        values[rated] = numbers[rating.codes]
        return values, []
    if pd.notna(numbers).any() or not rated.any():
        return None
    if len(rating) != 2 or look_alikes(rating.labels, fold_case=True):
        raise NotEstimableError(
            f"Yes/no ratings need two distinct labels, but column {show(column.name)} has "
            f"{listing(rating.labels)}.",
            "Spell each label in one way. For more categories, use KappaModel.",
        )
    values[rated] = rating.codes
    negative, positive = map(show, rating.labels)
    return values, [Note("positive_label", f"{positive} counts as positive, {negative} as not.")]


def read_positives(source: LongData, trials: Any) -> tuple[LongData, Any]:
    """Give a binomial response as numbers, and its trials as a column, whose name is returned."""
    frame, notes = source.frame.copy(deep=False), list(source.notes)
    name = plain_column(source.formula.for_columns(source.columns, []).response)
    if name in frame.columns and (coded := _as_positives(column_of(frame, name))):
        if coded[1] and trials not in (None, 1):
            raise DataError(
                f"Column {show(name)} holds yes/no labels, each of one trial: leave out trials=."
            )
        frame[name] = coded[0]
        notes += coded[1]
    if trials is None or isinstance(trials, Real):
        size = 1 if trials is None else check_count("trials", trials)
        trials = fresh_name(TRIALS, source.columns)
        frame[trials] = float(size)
    return replace(source, frame=frame, table=source.origin.table, notes=tuple(notes)), trials


def _first(data: Measurements, wrong: Array, values: Array) -> str:
    row = int(wrong.argmax())
    return f"such as {show(values[row])} for subject {show(data.subject.label(row))}"


def _check_trials(data: Measurements, name: Any) -> None:
    y, trials = data.y, data.numbers[TRIALS]
    if (wrong := (trials < 1) | (trials != np.rint(trials)) | (trials > LARGEST_COUNT)).any():
        raise NotEstimableError(
            f"The trials in column {show(name)} must be whole numbers from 1 to "
            f"{LARGEST_COUNT:g}, but there are others, {_first(data, wrong, trials)}.",
            "Correct them, or set them to NaN to leave those readings out.",
        )
    if (wrong := y > trials).any():
        remedy = f"Check that {show(name)} counts all the trials, and not only the negatives."
        if trials.max() == 1:
            remedy = "Give the number of trials as trials=, or code yes/no ratings as 1 and 0."
        raise NotEstimableError(
            f"The response {show(data.response)} has more positives than trials in "
            f"{counted(int(wrong.sum()), 'row')}, {_first(data, wrong, y)}, where {show(name)} is "
            f"{trials[wrong.argmax()]:g}.",
            remedy,
        )
    if (y == trials).all():
        raise NotEstimableError(
            f"Every trial in {show(data.response)} is positive, so agreement cannot be measured.",
            "Check that it is the right column.",
        )


def check_readings(data: Measurements, family: Family, trials_name: Any) -> None:
    """Refuse readings that the family cannot give, or that cannot show agreement."""
    y, name = data.y, show(data.response)
    auxiliary = [data.numbers[role] for role in family.auxiliary]
    for wrong, kind, advice in family.invalid_readings(y, auxiliary):
        if wrong.any():
            raise NotEstimableError(
                f"The response {name} must hold counts, but has "
                f"{counted(int(wrong.sum()), f'{kind} value')}, {_first(data, wrong, y)}.",
                advice,
            )
    if TRIALS in data.numbers:
        _check_trials(data, trials_name)
    if not y.any():
        raise NotEstimableError(
            f"The counts in {name} are all zero, so agreement cannot be measured.",
            "Check that it is the right column.",
        )


def check_methods_vary(data: Measurements, family: Family) -> None:
    """Refuse a method whose readings are all at one bound."""
    method = data.method
    side = family.bound_reached(data.y, [data.numbers[role] for role in family.auxiliary])
    average = np.bincount(method.codes, side) / np.bincount(method.codes)
    consequence = "so its mean has no logarithm"
    if family.link.bounded:
        consequence = "so there is separation, and its log odds are infinite"
    for bound, readings in ((-1, "zero counts"), (1, "positives")):
        if (stuck := average == bound).any():
            raise NotEstimableError(
                f"Method {listing(method.labels[stuck])} of column {show(method.name)} has only "
                f"{readings}, {consequence}.",
                "Correct or remove its rows.",
            )
