"""The points of a plot of differences."""

from dataclasses import replace

import numpy as np

from agreemod.data._errors import DataError
from agreemod.deviation._comparison import Comparison
from agreemod.report._axes import axis_label
from agreemod.report._differences import Points


def points_of(comparison: Comparison, against: str, averaged: bool = False) -> Points:
    """Set the differences, or the subjects' `averaged` ones, against the mean or the reference."""
    data, found, scale = comparison.data, comparison.found, comparison.scale
    if data is None or found is None or found.readings is None:
        raise DataError(
            "Plotting differences against means needs the readings themselves: build the model "
            'with from_formula or from_wide, or use plot("cp").'
        )
    (first, second), y = found.readings, found.values
    if averaged:
        first, second, y = found.average(first), found.average(second), found.subjects.means
    details = [data.quantity, "subject means" * averaged]
    points = Points.of(first, second, (comparison.reference, comparison.other), details, against)
    ylabel = axis_label(comparison.direction(), units=int(scale == "difference"))
    ratio = scale == "ratio"
    return replace(points, y=np.exp(y) if ratio else y, ylabel=ylabel, agreement=float(ratio))
