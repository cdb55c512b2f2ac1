"""Wide data, with a column for each method, stacked into long data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._columns import check_name, column_of, encode, to_numbers
from agreemod.data._errors import DataError, counted, listing, show, warn
from agreemod.data._names import match_column
from agreemod.data._notes import Note
from agreemod.data._sources import LongData, additive_formula, fresh_name
from agreemod.data._types import Array

# If fewer of the subjects than this have several rows, those are more likely to be mistakes.
_FEW_REPEATED = 0.1


@dataclass(frozen=True)
class Stacked:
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


def _stack_ratings(columns: list[pd.Series]) -> pd.Series:
    stated = [c for c in columns if isinstance(c.dtype, pd.CategoricalDtype)]
    if len(stated) == len(columns) and all(c.dtype == stated[0].dtype for c in stated):
        return pd.concat(columns, ignore_index=True)
    return pd.concat([c.astype(object) for c in columns], ignore_index=True)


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
) -> Stacked:
    """Stack wide data, numbering each method's readings in a column called ``replicate``.

    Of the other columns it keeps `groups`, the `covariates`, and those of `carried` that exist.
    """
    wide, notes, known, n = table.frame, list(table.notes), table.columns, len(table.frame)

    def find(name: Any) -> Any:
        check_name(name)
        return match_column(name, known, notes)

    layout = _wide_columns(columns)
    names = [find(name) for replicates in layout.values() for name in replicates]
    _wide_columns(names)
    values = [column_of(wide, name) for name in names]
    adjusted = [find(name) for name in covariates]
    kept = {str(name): column_of(wide, name) for name in adjusted}
    if groups is None:
        groups, occasions = fresh_name("subject", [*kept, *carried]), None
        kept[groups] = pd.Series(np.arange(1, n + 1))
    else:
        subjects = column_of(wide, find(groups))
        groups, occasions = str(subjects.name), _occasions(subjects, notes)
        kept[groups] = subjects
    for name in map(find, carried):
        # With a row for each subject, "replicate" is a reading's place in its list.
        if name in known and name not in names and (name != "replicate" or occasions is not None):
            kept[str(name)] = column_of(wide, name)

    long = pd.DataFrame(kept).iloc[np.tile(np.arange(n), len(names))].reset_index(drop=True)
    response, method, replicate = (fresh_name(name, kept) for name in ("y", "method", "replicate"))
    sizes = [len(replicates) for replicates in layout.values()]
    codes = np.repeat(np.arange(len(layout)), np.multiply(sizes, n))
    long[method] = pd.Categorical.from_codes(codes, pd.Index(list(layout), tupleize_cols=False))
    places, occasion = np.repeat([j + 1 for m in sizes for j in range(m)], n), None
    if occasions is not None:
        occasions = np.tile(occasions, len(names))
        occasion = fresh_name("occasion", kept) if max(sizes) > 1 else replicate
        long[occasion], places = occasions + 1, places + max(sizes) * occasions
    long[replicate] = places
    if numeric:
        long[response] = np.concatenate([to_numbers(column) for column in values])
    else:
        long[response] = _stack_ratings(values)
    formula = additive_formula(response, [method] * (len(layout) > 1) + [*map(str, adjusted)])
    source = LongData(formula, long, names, wide, tuple(notes))
    return Stacked(source, groups, method, replicate, occasion)
