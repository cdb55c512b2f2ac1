"""The `time` options of a CCC: the weight of each visit, and its position for AR(1) errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._columns import Factor, is_date, is_number
from agreemod.data._errors import DataError, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.mixed.covariance._codes import serial_gaps


def time_shares(time: Factor, weights: Any) -> Array:
    """Return each time's share of the method term."""
    if weights is None:
        return np.full(len(time), 1 / len(time))
    known = f"{show(time.name)} ({listing(time.labels)})"
    if isinstance(weights, Mapping | pd.Series):
        given = {time.position(label, "time"): weight for label, weight in weights.items()}
        if absent := [label for code, label in enumerate(time.labels) if code not in given]:
            raise DataError(f"time_weights has no weight for {listing(absent)}; use 0 for none.")
        weights = [given[code] for code in range(len(time))]
    try:
        values = np.asarray(weights, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"time_weights must be numbers, not {show(weights)}.") from error
    if values.shape != (len(time),):
        raise DataError(f"time_weights needs one weight for each time in {known}.")
    if not (np.isfinite(values).all() and values.min() >= 0 and values.sum() > 0):
        raise DataError(
            f"time_weights must be finite, not negative and not all 0, but are {listing(values)}."
        )
    return values / values.sum()


def time_positions(data: Measurements) -> tuple[Array, str]:
    """Place each row in time, in steps of the smallest gap in a series; also name the step."""
    time = data.factors["time"]
    labels = pd.Series(time.labels)
    if is_number(labels):
        values = labels.to_numpy(float)
        if not np.isfinite(values).all():
            raise DataError(f"Column {show(time.name)} has an infinite time.")
        unit = ""
    elif is_date(labels):
        labels = labels if labels.dtype.kind == "m" else pd.to_datetime(labels)
        values, unit = ((labels - labels.min()) / pd.Timedelta(days=1)).to_numpy(float), " days"
    elif "time" in data.stated_orders:
        order = data.stated_orders["time"]
        positions = order.get_indexer(time.labels).astype(float)
        return positions[time.codes], f"one category of {time.name} ({listing(order, 4)})"
    else:
        raise DataError(
            f'error="ar1" needs times with an order, but column {show(time.name)} is text '
            f"({listing(time.labels, 4)}). Use numbers, dates or an ordered pandas Categorical."
        )
    gaps = serial_gaps(data.subject, data.method, values[time.codes])
    step = gaps.min() if len(gaps) else np.ptp(values)
    return np.round((values - values.min()) / step, 9)[time.codes], f"{step:g}{unit} in {time.name}"
