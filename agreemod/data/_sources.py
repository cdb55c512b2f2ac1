"""The ways in (a formula, wide data and plain arrays), brought to one form of long data."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._columns import (
    aligned,
    check_name,
    column_of,
    encode,
    is_number,
    match_column,
    to_numbers,
)
from agreemod.data._errors import DataError, counted, listing, quoted, show, warn
from agreemod.data._formula import Formula, plain_column
from agreemod.data._measurements import Origin
from agreemod.data._notes import Note
from agreemod.data._types import Array

# If fewer of the subjects than this have several rows, those are more likely to be mistakes.
_FEW_REPEATED = 0.1
# A column of numbers with more distinct values than this is unlikely to label methods.
MANY_METHODS = 10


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
        rows = _as_column(frame, "subset", subset).to_numpy(bool)
    else:
        if len(absent := values[~values.isin(frame.index)]):
            raise DataError(f"subset names rows that the data lack: {listing(absent)}.")
        rows = frame.index.isin(values)
    if not rows.any():
        raise DataError("subset keeps no row of the data.")
    return rows


def _as_column(frame: pd.DataFrame, name: str, values: Any) -> pd.Series:
    """Return a vector as a column, having checked that it has the rows of `frame`."""
    return aligned({"the data": pd.Series(0, frame.index), name: values})[name]


def resolve_columns(
    source: LongData, named: Mapping[str, Any], subset: Any = None, *, formula: bool = True
) -> tuple[LongData, dict[str, Any]]:
    """Make every option in `named` the exact name of a column, and keep the rows of `subset`.

    An option that holds a column's values becomes a new column, as do the caller's vectors in the
    `formula`, if it is for this table.
    """
    frame, notes, headers = source.frame, list(source.notes), source.columns
    names: dict[str, Any] = {}
    added: dict[str, Any] = {}
    for role, value in named.items():
        if value is None or pd.api.types.is_hashable(value):
            # True and False are switches, as in censored=True, and no column's name.
            is_name = value is not None and not isinstance(value, bool)
            names[role] = match_column(value, headers, notes) if is_name else value
            continue
        values, series_name = _as_column(frame, role, value), getattr(value, "name", None)
        if (
            series_name is not None
            and series_name in headers
            and values.equals(column_of(frame, series_name))
        ):
            names[role] = series_name
        else:
            names[role] = fresh_name(
                series_name if isinstance(series_name, str) and series_name else role,
                [*headers, *added],
            )
            added[names[role]] = values.array
    if subset is not None and formula:
        vectors = source.formula.for_columns(headers, []).resolve(headers, len(frame))[1]
        added |= {name: _as_column(frame, name, values).array for name, values in vectors.items()}
    frame = frame.assign(**added) if added else frame
    frame = frame if subset is None else frame[chosen_rows(source.frame, subset)]
    return replace(source, frame=frame, notes=tuple(notes)), names


def from_arrays(
    endog: Any, exog: Any, groups: Any, method: Any, others: Mapping[str, Any]
) -> tuple[LongData, str, str | None, dict[str, Any]]:
    """Turn plain arrays into long data; also name the columns of groups, method and `others`."""
    if groups is None:
        raise DataError("With arrays, groups= must give each reading's subject.")
    switches = {role: value for role, value in others.items() if value is True}
    others = {role: value for role, value in others.items() if role not in switches}
    covariates: dict[str, Any] = {}
    if exog is not None:
        named = isinstance(exog, pd.DataFrame) or getattr(exog, "name", None) is not None
        if np.ndim(exog) not in (1, 2):
            raise DataError("exog must be a vector or a matrix with one row for each reading.")
        table = pd.DataFrame(exog)
        for i, label in enumerate(table.columns):
            series = column_of(table, label)
            indexed = isinstance(exog, pd.DataFrame | pd.Series)
            column = series.set_axis(exog.index) if indexed else series.to_numpy()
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
    original = frame.set_axis(endog.index) if isinstance(endog, pd.Series) else None
    source = LongData(additive_formula(response, terms), frame, table=original)
    return source, names["groups"], method_name, {role: names[role] for role in others} | switches


@dataclass(frozen=True)
class StackedData:
    """Long data, with the names of their subjects' and methods' columns.

    If subjects had several rows, `occasion` names the column that numbers them, and `replicate`
    the one that numbers each method's readings.
    """

    source: LongData
    groups: str
    method: str
    replicate: str
    occasion: str | None


def _wide_columns(columns: Any) -> dict[Any, list[Any]]:
    if isinstance(columns, Mapping):
        layout = {
            method: list(names) if pd.api.types.is_list_like(names) else [names]
            for method, names in columns.items()
        }
        flat = [name for names in layout.values() for name in names]
    elif pd.api.types.is_list_like(columns, allow_sets=False):
        flat = list(columns)
        if not all(map(pd.api.types.is_hashable, flat)):
            raise DataError("For replicates, give columns as {method: [column, column]}.")
        layout = {name: [name] for name in flat}
    else:
        raise DataError(
            "columns must be a list with one column for each method, or a mapping from each "
            f"method to its replicate columns, not {show(columns)}."
        )
    empty = [method for method, names in layout.items() if not names]
    if empty or not layout:
        raise DataError(f"columns names no column for {listing(empty) or 'any method'}.")
    repeated = pd.Series(flat, dtype=object).loc[lambda names: names.duplicated()]
    if len(repeated):
        raise DataError(f"columns names {show(repeated.iloc[0])} more than once.")
    return layout


def _stack_cells(columns: list[pd.Series]) -> pd.Series:
    categoricals = [c for c in columns if isinstance(c.dtype, pd.CategoricalDtype)]
    if len(categoricals) == len(columns) and all(
        c.dtype == categoricals[0].dtype for c in categoricals
    ):
        return pd.concat(columns, ignore_index=True)
    return pd.concat([c.astype(object) for c in columns], ignore_index=True)


def _stack_readings(columns: list[pd.Series]) -> Array | pd.Series:
    """Stack numbers. Limits, times and faults are left as they are, for `Response` to read."""
    try:
        return np.concatenate([to_numbers(column) for column in columns])
    except DataError:
        return _stack_cells(columns)


def _occasions(subjects: pd.Series, notes: list[Note]) -> Array | None:
    """Number each subject's rows from zero, if any subject has several."""
    codes, labels = encode(subjects)
    repeated = labels[np.bincount(codes[codes >= 0], minlength=len(labels)) > 1]
    if not len(repeated):
        return None
    if len(repeated) < _FEW_REPEATED * len(labels) or len(repeated) == 1:
        note = Note(
            "repeated_subject",
            f"Only {counted(len(repeated), 'subject')} ({listing(repeated, 5)}) in column "
            f"{show(subjects.name)} had more than one row, and those count as replicates.",
            "If a row was entered twice, remove it; if two people share an ID, change one.",
            caution=True,
        )
        warn(note)
        notes.append(note)
    return np.where(codes < 0, 0, pd.Series(codes).groupby(codes).cumcount())


def stack_wide(
    table: LongData,
    columns: Any,
    groups: Any,
    covariates: Sequence[Any],
    carried: Sequence[Any],
    numeric: bool,
) -> StackedData:
    """Stack wide data, numbering each method's readings in a column called ``replicate``.

    Of the other columns it keeps `groups`, the `covariates`, and those of `carried` that exist.
    A carried name with ``{}`` stands for a column beside each reading's, and those are stacked too.
    """
    wide, notes, headers, n = table.frame, list(table.notes), table.columns, len(table.frame)

    def find(name: Any) -> Any:
        check_name(name)
        return match_column(name, headers, notes)

    layout = _wide_columns(columns)
    names = [find(name) for replicates in layout.values() for name in replicates]
    _wide_columns(names)
    values = [column_of(wide, name) for name in names]
    adjusted = [find(name) for name in covariates]
    subject_columns = {str(name): column_of(wide, name) for name in adjusted}
    if groups is None:
        groups, occasions = fresh_name("subject", [*subject_columns, *carried]), None
        subject_columns[groups] = pd.Series(np.arange(1, n + 1))
    else:
        subjects = column_of(wide, find(groups))
        groups, occasions = str(subjects.name), _occasions(subjects, notes)
        subject_columns[groups] = subjects
    for name in (find(name) for name in carried if not isinstance(name, bool)):
        # With a row for each subject, "replicate" is a reading's place in its list.
        if name in headers and name not in names and (name != "replicate" or occasions is not None):
            subject_columns[str(name)] = column_of(wide, name)

    long = (
        pd.DataFrame(subject_columns).iloc[np.tile(np.arange(n), len(names))].reset_index(drop=True)
    )
    response, method, replicate = (
        fresh_name(name, subject_columns) for name in ("y", "method", "replicate")
    )
    for pattern in (name for name in carried if isinstance(name, str) and "{}" in name):
        if pattern not in headers:
            partners = [find(pattern.replace("{}", str(name))) for name in names]
            long[pattern] = _stack_cells([column_of(wide, name) for name in partners])
    sizes = [len(replicates) for replicates in layout.values()]
    codes = np.repeat(np.arange(len(layout)), np.multiply(sizes, n))
    long[method] = pd.Categorical.from_codes(codes, pd.Index(list(layout), tupleize_cols=False))
    places, occasion = np.repeat([j + 1 for m in sizes for j in range(m)], n), None
    if occasions is not None:
        occasions = np.tile(occasions, len(names))
        occasion = fresh_name("occasion", subject_columns) if max(sizes) > 1 else replicate
        long[occasion], places = occasions + 1, places + max(sizes) * occasions
    long[replicate] = places
    long[response] = _stack_readings(values) if numeric else _stack_cells(values)
    terms = [*map(str, adjusted)]
    formula = additive_formula(response, [method, *terms] if len(layout) > 1 else terms)
    source = LongData(formula, long, names, wide, tuple(notes))
    return StackedData(source, groups, method, replicate, occasion)


def _both_readings(left: pd.Series, right: pd.Series, one_row_each: bool) -> bool:
    """Tell whether the right side of a formula looks like readings, as its left side does."""
    if not (is_number(left) and is_number(right)):
        return one_row_each and right.dropna().isin(left).mean() > 0.5
    x, y = right.astype(float), left.astype(float)
    if not (x.nunique() > 1 and y.nunique() > 1):
        return False
    if one_row_each and ((x.dropna() % 1 != 0).any() or x.isin(y).mean() > 0.9):
        return True
    # Numbers that only label raters would not be correlated with the readings.
    many = x.nunique() > (min(MANY_METHODS, len(x) / 2) if one_row_each else MANY_METHODS)
    return many and x.rank().corr(y.rank()) > (0.3 if one_row_each else 0.5)


def refuse_wide(source: LongData, groups: Any, model: str) -> None:
    """Refuse a formula such as "plasma ~ serum" for wide data, and give the call that fits it."""
    formula, headers = source.formula, source.columns
    first = next((term for term in formula.terms if term.factors), None)
    if source.origins or first is None or (groups is not None and groups not in headers):
        return
    sides = (formula.variables(first), formula.names[formula.response])
    names = [[name for name in side if name in headers] for side in sides]
    if [len(side) for side in names] != [1, 1] or names[0] == names[1] or [groups] in names:
        return
    (right,), (left,) = names
    one_row_each = groups is None or column_of(source.frame, groups).dropna().is_unique
    if not _both_readings(
        column_of(source.frame, left), column_of(source.frame, right), one_row_each
    ):
        return
    subjects = "" if groups is None else f", groups={show(groups)}"
    plain = plain_column(formula.response) and plain_column(first.name(), through_c=True)
    first_step = "" if plain else "transform them first and "
    message = (
        f"Columns {show(left)} and {show(right)} both look like readings, but a formula's first "
        f"term must name each row's method. For a column for each method, {first_step}use "
        f"{model}.from_wide(data, {[right, left]!r}{subjects}); the first is the reference."
    )
    if not one_row_each:
        message += f" If {show(right)} is a covariate, name the methods' column with method=."
    raise DataError(message) from None
