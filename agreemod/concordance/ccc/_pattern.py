"""The columns that a covariate pattern can set, and the times and rows that it selects."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._columns import Factor, is_number
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.diagnostics._readings import crossed


def _column(data: Measurements, name: Any) -> pd.Series:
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
    return {name: _column(data, name) for name in names}


def random_columns(data: Measurements) -> list[Any]:
    """List the columns, other than the method, that a subject's random effects depend on."""
    formulas = (formula for key, formula in data.formulas.items() if key != "error_formula")
    used = {name for formula in formulas for names in formula.names.values() for name in names}
    return [name for name in data.settable if name in used]


def occasions(data: Measurements) -> Array | None:
    """Give one code to the rows that the model takes as simultaneous; None if all are."""
    if "time" in data.factors:
        return data.factors["time"].codes
    if data.extra is None:
        return None
    codes = None
    for name in random_columns(data):
        own = pd.factorize(data.extra[name])[0]
        # A column that is nested in the methods, such as their own observers, tells no time.
        if len(np.unique(own * len(data.method) + data.method.codes)) > own.max() + 1:
            codes = own if codes is None else crossed(codes, own)
    return codes


def is_between_times(data: Measurements, pattern: Mapping[str, Any]) -> bool:
    """Tell whether a pattern sets a time that was not observed, but that the model can take."""
    time = data.factors["time"]
    value = pattern.get(time.name)
    unseen = isinstance(value, Real) and value not in time.labels
    return unseen and is_number(_column(data, time.name))


def shares_at(data: Measurements, pattern: Mapping[str, Any], shares: Array | None) -> Array | None:
    """Give all the weight to the time that a pattern selects, if it selects one."""
    time = data.factors.get("time")
    if time is None or time.name not in pattern or is_between_times(data, pattern):
        return shares
    return 1.0 * (np.arange(len(time)) == time.position(pattern[time.name], "time"))


def rows_at(data: Measurements, pattern: Mapping[str, Any]) -> Array:
    """Select the rows at a pattern's levels. A continuous value leaves them all in."""
    rows = np.ones(data.nobs, bool)
    for name, value in pattern.items():
        if not is_number(column := _column(data, name)):
            levels = Factor(name, column.cat.codes.to_numpy(), column.cat.categories)
            rows &= levels.codes == levels.position(value, "level")
    return rows
