"""The columns that `at` can set, and the rows of the data that lie at a pattern of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._columns import Factor, is_number
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array


def modelled_column(data: Measurements, name: Any) -> pd.Series:
    """Return a column as numbers if the model takes it so, and otherwise as a categorical."""
    column, time = None, data.factors.get("time")
    if name in data.frame:
        column, designs = data.frame[name], [data.design]
    elif data.extra is not None and name in data.extra:
        column, designs = data.extra[name], [data.design_of(key) for key in data.formulas]
    if column is not None and not any(design.is_categorical(name) for design in designs):
        return column
    if time is not None and name == time.name:
        return pd.Series(pd.Categorical.from_codes(time.codes, time.labels))
    return data.column(name).astype("category")


def settable(data: Measurements) -> dict[Any, pd.Series]:
    """Return the covariates of all the formulas, and the time, by name."""
    names = data.settable
    names += [factor.name for role, factor in data.factors.items() if role == "time"]
    return {name: modelled_column(data, name) for name in names}


def rows_at(data: Measurements, pattern: Mapping[str, Any]) -> Array:
    """Select the rows at a pattern's levels. A continuous value leaves them all in."""
    rows = np.ones(data.nobs, bool)
    for name, value in pattern.items():
        if not is_number(column := modelled_column(data, name)):
            levels = Factor(name, column.cat.codes.to_numpy(), column.cat.categories)
            rows &= levels.codes == levels.position(value, "level")
    return rows


def counted_rows(data: Measurements, pattern: Mapping[str, Any]) -> Array:
    """Select the rows that have exactly a pattern's values, continuous ones too."""
    rows = rows_at(data, pattern)
    for name, value in pattern.items():
        if is_number(column := modelled_column(data, name)):
            rows &= np.isclose(column.to_numpy(float), float(value), rtol=1e-9, atol=0)
    return rows
