"""A crossover's sequences and periods, worked out from each other where one is not given."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from agreemod.data._columns import Factor, factor
from agreemod.data._errors import DataError, listing, show
from agreemod.data._measurements import Measurements
from agreemod.diagnostics._crossover import check_sequences


def _periods(data: Measurements) -> Factor:
    """Find each row's period from its sequence."""
    sequence, method, replicate = (
        data.factors["sequence"],
        data.method,
        data.factors.get("replicate"),
    )
    advice = "Name the column of periods with period=."
    data.check_unique(*["replicate"] * (replicate is not None), advice=advice)
    turn = np.zeros(data.nobs, int) if replicate is None else replicate.labels[replicate.codes] - 1
    names = [str(label) for label in method.labels]
    spelt = [re.findall(r"[^\W_]", str(label)) for label in sequence.labels]
    if all(set(letters) <= set(names) for letters in spelt):
        places = np.full((len(sequence), len(method), max(*map(len, spelt), turn.max() + 1)), -1)
        for code, letters in enumerate(spelt):
            for j, name in enumerate(names):
                own = np.flatnonzero(np.array(letters) == name)
                places[code, j, : len(own)] = own
        codes = places[sequence.codes, method.codes, turn]
        if codes.min() < 0:
            row = int(codes.argmin())
            raise DataError(
                f"Subject {show(data.subject.label(row))} has more readings of "
                f"{show(method.label(row))} than its sequence {show(sequence.label(row))} gives. "
                f"Correct column {show(sequence.name)}."
            )
    elif len(sequence) == len(method) == 2 and turn.max() == 0:
        # Which of the two periods came first makes no difference to any result.
        codes = sequence.codes ^ method.codes
    else:
        raise DataError(
            f"The sequences {listing(sequence.labels)} do not spell out the order of "
            f"{listing(method.labels)}. {advice}"
        )
    return factor("period", codes, pd.RangeIndex(1, codes.max() + 2))


def _sequences(data: Measurements) -> Factor:
    """Group subjects by their order of formulations; a dropout joins one that it fits."""
    subject, period = data.subject, data.factors["period"]
    table = np.full((len(subject), len(period)), -1)
    table[subject.codes, period.codes] = data.method.codes
    orders, own = np.unique(table, axis=0, return_inverse=True)
    home = np.zeros(len(orders), np.intp)
    whole: list[int] = []
    for i in np.argsort((orders < 0).sum(1), kind="stable"):
        fits = [j for j in whole if ((orders[i] == orders[j]) | (orders[i] < 0)).all()]
        home[i] = fits[0] if fits else i
        whole += [] if fits else [i]
    names = ["-".join(str(data.method.labels[j]) if j >= 0 else "." for j in row) for row in orders]
    return factor("sequence", home[own.ravel()][subject.codes], pd.Index(names))


def with_design(data: Measurements) -> Measurements:
    """Return the data with both a sequence and a period, checked against each other."""
    factors = dict(data.factors)
    if "period" not in factors:
        check_sequences(data)
        factors["period"] = _periods(data)
    elif "sequence" not in factors:
        factors["sequence"] = _sequences(data)
    factors.pop("replicate", None)
    data = replace(data, factors=factors)
    check_sequences(data)
    return data
