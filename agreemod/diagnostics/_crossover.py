"""Checks that any analysis of a crossover needs: its sequences, and the response's scale."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from agreemod.data._errors import DataError, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.diagnostics._readings import Readings, additive

# Natural logs beyond these would be values above 7e10, or a thousandfold range within ±1 SD.
_LARGEST_LOG, _WIDEST_LOG = 25.0, 3.5


def check_sequences(data: Measurements) -> None:
    """Refuse a subject in two sequences, and a sequence that contradicts the periods."""
    sequence, period = data.factors.get("sequence"), data.factors.get("period")
    if sequence is None:
        return
    subject, method = data.subject, data.method
    sequence_of = np.zeros(len(subject), np.intp)
    sequence_of[subject.codes] = sequence.codes
    if (conflicting := sequence_of[subject.codes] != sequence.codes).any():
        code = subject.codes[conflicting].min()
        sequences = sequence.labels[np.unique(sequence.codes[subject.codes == code])]
        raise DataError(
            f"Subject {show(subject.labels[code])} is in the sequences {listing(sequences)} of "
            f"column {show(sequence.name)}. Correct it, or give different subjects different IDs."
        )
    if period is None:
        return
    twice = pd.Series(subject.codes * len(period) + period.codes).duplicated().to_numpy()
    if twice.any():
        row = int(twice.argmax())
        raise DataError(
            f"Subject {show(subject.label(row))} has more than one row (a duplicate) for period "
            f"{show(period.label(row))} of column {show(period.name)}, but a sequence gives one "
            "formulation in each period. Correct or remove the row."
        )
    scheduled = _schedule(data)[sequence.codes, period.codes]
    if (wrong := scheduled != method.codes).any():
        row = int(wrong.argmax())
        raise DataError(
            f"Subject {show(subject.label(row))} has {show(method.label(row))} in period "
            f"{show(period.label(row))}, which contradicts its sequence "
            f"{show(sequence.label(row))}: that has {show(method.labels[scheduled[row]])} there. "
            f"Correct column {listing([sequence.name, period.name, method.name], last='or')}."
        )


def _schedule(data: Measurements) -> Array:
    """Return each sequence's method in each period: from its name, or else by majority."""
    sequence, period, method = data.factors["sequence"], data.factors["period"], data.method
    votes = np.zeros((len(sequence), len(period), len(method)))
    np.add.at(votes, (sequence.codes, period.codes, method.codes), 1)
    schedule = votes.argmax(2)
    letters = {str(label): code for code, label in enumerate(method.labels) if str(label).isalpha()}
    # A name such as RTRT can be read only if numbers give the order of the periods.
    if pd.api.types.is_numeric_dtype(period.labels):
        for code, label in enumerate(sequence.labels):
            spelt = re.findall(r"[^\W_]", str(label))
            if len(spelt) == len(period) and set(spelt) <= set(letters):
                schedule[code, period.labels.argsort()] = [letters[letter] for letter in spelt]
    return schedule


def period_effects(data: Measurements) -> Array:
    """Return the effect of each row's period within subjects and methods; zeros without periods."""
    if (period := data.factors.get("period")) is None:
        return np.zeros(data.nobs)
    y, subject = data.y - data.y.mean(), data.subject.codes
    y = y - additive(y, subject, data.method.codes)[0][data.method.codes]
    return additive(y, subject, period.codes)[0][period.codes]


def net_of_periods(data: Measurements) -> Readings:
    """Return the readings for the shared checks, less any effects of the periods."""
    if "period" not in data.factors:
        return Readings(data)
    readings = Readings(replace(data, y=data.y - period_effects(data)))
    # A note quotes the readings as they were given.
    readings.data = data
    return readings


def check_natural_log(response: str) -> None:
    """Refuse a formula that takes logarithms to another base: every ratio would be wrong."""
    if match := re.fullmatch(r"(?:\w+\.)?log(?:10|2)\(([^()]*|Q\(.*\))\)", response):
        raise DataError(
            f"The ratio, the CVs and the limits of bioequivalence need natural logarithms, not "
            f"{show(response)}. Write np.log({match[1]})."
        )


def scale_doubt(name: str, mean: float, sd: float, values: Array | None = None) -> str | None:
    """Say why a response does not look like natural logarithms, or None if it may be."""
    words = re.findall(r"[a-z]+\d*", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    if {"log10", "log2"} & set(words):
        return f"{show(name)} is not a natural logarithm"
    if any(word.startswith(("log", "ln")) or word.endswith("log") for word in words):
        return None
    if abs(mean) > _LARGEST_LOG or sd > _WIDEST_LOG:
        return f"{show(name)} does not look logged (mean {mean:.4g}, SD {sd:.3g})"
    if values is not None and values.min() > 0 and sd > 0:
        skewness = np.mean(((values - mean) / sd) ** 3)
        if skewness > max(1, 2 * np.sqrt(6 / len(values))):
            return f"{show(name)} does not look logged (it is positive and skewed to the right)"
    return None
