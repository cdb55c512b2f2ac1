"""The subgroups that a plot's ``by`` gives a marker each."""

from typing import Any

import numpy as np

from agreemod.data._columns import encode, match_column
from agreemod.data._errors import DataError, show
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array

# Past this, a legend can no longer be read.
MOST_SERIES = 12


def subgroup_rows(data: Measurements, by: Any) -> dict[str, Array]:
    """Return a mask of the rows for each value of a column, by its name in a legend."""
    codes, levels = encode(data.column(match_column(by, data.origin.table.columns, [])))
    if len(used := np.unique(codes)) > MOST_SERIES:
        raise DataError(
            f"Column {show(by)} has {len(used):,} values, and a plot can tell {MOST_SERIES} "
            "apart. Cut it into bands first, as with pandas.cut."
        )
    masks = {}
    for code in sorted(used, key=lambda code: code < 0):
        level = "unknown" if code < 0 else levels[code]
        masks[level if isinstance(level, str) and code >= 0 else f"{by} {level}"] = codes == code
    return masks


def subgroup_points(
    data: Measurements, by: Any, unit_of_row: Array, unit_of_point: Array
) -> dict[str, Array]:
    """Return a mask of a plot's points for each value of a column, or nothing if `by` is None.

    Each point is made from the rows of one unit, a subject or an occasion. Units are numbered
    from zero.
    """
    if by is None:
        return {}
    masks, n_rows = {}, np.bincount(unit_of_row)[unit_of_point]
    for name, rows in subgroup_rows(data, by).items():
        n_inside = np.bincount(unit_of_row, rows)[unit_of_point]
        if ((n_inside > 0) & (n_inside < n_rows)).any():
            raise DataError(
                f"Column {show(by)} differs between the readings that make one point, so it cannot "
                "mark the points. Choose a column that is constant within a subject, or within "
                "the occasion by which the model pairs readings."
            )
        if n_inside.any():
            masks[name] = n_inside > 0
    return masks
