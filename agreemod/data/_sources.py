"""Long data with a formula, wide data and plain arrays, brought to one form."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._columns import aligned, column_of
from agreemod.data._errors import DataError, listing, quoted, show
from agreemod.data._formula import Formula
from agreemod.data._measurements import Origin
from agreemod.data._names import match_column
from agreemod.data._notes import Note
from agreemod.data._types import Array


@dataclass(frozen=True)
class LongData:
    """Long data, not yet checked, with the formula to read them by.

    `origins` names, for wide data, the column that each block of rows came from, and `table`
    is the user's own, if `frame` is not.
    """

    formula: Formula
    frame: pd.DataFrame
    origins: list[Any] = field(default_factory=list)
    table: pd.DataFrame | None = None
    notes: tuple[Note, ...] = ()

    @property
    def columns(self) -> list[Any]:
        """The names that a formula or an option can use."""
        return [*self.frame.columns.tolist(), *filter(None, self.frame.index.names)]

    @property
    def origin(self) -> Origin:
        """Where the rows came from."""
        table = self.frame if self.table is None else self.table
        return Origin(table.copy(deep=False), self.origins)


def fresh_name(name: str, taken: Iterable[Any]) -> str:
    """Lengthen a name until it is not taken."""
    used = set(taken)
    while name in used:
        name += "_"
    return name


def additive_formula(response: str, terms: list[str]) -> Formula:
    """Write the formula of some columns' main effects."""
    return Formula(f"{quoted(response)} ~ {' + '.join(map(quoted, terms)) or 1}", {})


def chosen_rows(frame: pd.DataFrame, subset: Any) -> Array:
    """Turn statsmodels' `subset`, a mask or row labels, into a mask."""
    subset = subset(frame) if callable(subset) else subset
    if not pd.api.types.is_list_like(subset):
        raise DataError(
            "subset must be True or False for each row, or a list of row labels, as in "
            f'subset=data.sex == "female", not {show(subset)}.'
        )
    values = subset if isinstance(subset, pd.Series) else pd.Series(list(subset))
    if pd.api.types.infer_dtype(values) == "boolean":
        if values.isna().any():
            raise DataError("subset has missing values: make each one True or False.")
        rows = _beside(frame, "subset", subset).to_numpy(bool)
    else:
        if len(absent := values[~values.isin(frame.index)]):
            raise DataError(f"subset names rows that the data lack: {listing(absent)}.")
        rows = frame.index.isin(values)
    if not rows.any():
        raise DataError("subset keeps no row of the data.")
    return rows


def _beside(frame: pd.DataFrame, name: str, values: Any) -> pd.Series:
    return aligned({"the data": pd.Series(0, frame.index), name: values})[name]


def settled(
    source: LongData, named: Mapping[str, Any], subset: Any = None, *, formula: bool = True
) -> tuple[LongData, dict[str, Any]]:
    """Make every option in `named` the exact name of a column, and keep the rows of `subset`.

    An option that holds a column's values becomes a new column, as do the caller's vectors in the
    `formula`, if it is for this table.
    """
    frame, notes, known = source.frame, list(source.notes), source.columns
    names: dict[str, Any] = {}
    added: dict[str, Any] = {}
    for role, value in named.items():
        if value is None or pd.api.types.is_hashable(value):
            names[role] = None if value is None else match_column(value, known, notes)
            continue
        values, own = _beside(frame, role, value), getattr(value, "name", None)
        if own is not None and own in known and values.equals(column_of(frame, own)):
            names[role] = own
        else:
            names[role] = fresh_name(
                own if isinstance(own, str) and own else role, [*known, *added]
            )
            added[names[role]] = values.array
    if subset is not None and formula:
        vectors = source.formula.for_columns(known, []).resolve(known, len(frame))[1]
        added |= {name: _beside(frame, name, values).array for name, values in vectors.items()}
    frame = frame.assign(**added) if added else frame
    frame = frame if subset is None else frame[chosen_rows(source.frame, subset)]
    return replace(source, frame=frame, notes=tuple(notes)), names


def from_arrays(
    endog: Any, exog: Any, groups: Any, method: Any, others: Mapping[str, Any]
) -> tuple[LongData, str, str | None, dict[str, str]]:
    """Frame plain arrays. Returns the source and the names of groups, method and `others`."""
    if groups is None:
        raise DataError("With arrays, groups= must give each reading's subject.")
    covariates: dict[str, Any] = {}
    if exog is not None:
        named = isinstance(exog, pd.DataFrame) or getattr(exog, "name", None) is not None
        if np.ndim(exog) not in (1, 2):
            raise DataError("exog must be a vector or a matrix with one row for each reading.")
        table = pd.DataFrame(exog)
        for i, label in enumerate(table.columns):
            column = column_of(table, label)
            if isinstance(exog, pd.DataFrame | pd.Series):
                column.index = exog.index
            else:
                column = column.to_numpy()
            # The model has its own intercept.
            if not (len(column) and all(value is not pd.NA and value == 1 for value in column)):
                covariates[str(label) if named else f"x{i + 1}"] = column
    response = getattr(endog, "name", None)
    reserved = [*covariates, "groups", "method", *others]
    response = fresh_name(response if isinstance(response, str) and response else "y", reserved)
    names = {role: fresh_name(role, covariates) for role in ("groups", "method", *others)}
    vectors = {"groups": groups, **others} | ({} if method is None else {"method": method})
    frame = aligned({response: endog, **{names[r]: v for r, v in vectors.items()}, **covariates})
    method_name = None if method is None else names["method"]
    terms = [method_name, *covariates] if method_name else list(covariates)
    table = frame.set_axis(endog.index) if isinstance(endog, pd.Series) else None
    source = LongData(additive_formula(response, terms), frame, table=table)
    return source, names["groups"], method_name, {role: names[role] for role in others}
