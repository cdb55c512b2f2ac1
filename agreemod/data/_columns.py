"""The columns of the user's table: finding one by name, and reading it as numbers or labels."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from agreemod.data._errors import (
    DataError,
    NotEstimableError,
    counted,
    listing,
    show,
    unknown_column,
)
from agreemod.data._labels import as_typed
from agreemod.data._notes import Note
from agreemod.data._types import Array

# Up to here, a loop in Python is quicker than pandas.
_FEW_LABELS = 200
# A message lists this many wrong entries, and this many rows in all.
_MOST_ENTRIES, _MOST_ROWS = 10, 30

# A reading beyond a detection limit, such as "<0.5", "≤ 0,5" or ">=500".
LIMIT_TEXT = re.compile(
    r"\s*(?P<sign>=?[<>≤≥⩽⩾＜＞≦≧]=?)\s*(?P<number>[-−+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?)\s*"
)
# What laboratories write for such a reading without giving the limit.
_LIMIT_WORDS = re.compile(
    r"\s*([<>≤≥].*|n\.?d\.?|b[dl]?[lq]|bql|blo[dq]|[lu]?lo[dq]|(below|above) .*"
    r"|(not |un|non-?)detect.*)\s*",
    re.IGNORECASE,
)
USE_CENSORED = (
    "Readings beyond a detection limit must stay in, since leaving them out biases the answer: "
    "CCCModel with censored=True reads them, and gives the CCC, limits of agreement and TDI."
)


@dataclass(frozen=True)
class Factor:
    """A column of labels: ``labels[codes]`` gives it back, and every label occurs."""

    name: str
    codes: Array
    labels: pd.Index

    def __len__(self) -> int:
        return len(self.labels)

    def label(self, row: int) -> Any:
        """Return the label in one row."""
        return self.labels[self.codes[row]]

    def position(self, label: Any, role: str = "reference") -> int:
        """Return a label's code, or refuse it and list the labels."""
        for code, candidate in enumerate(self.labels):
            if np.ndim(label) == 0 and candidate == label:
                return code
        if np.ndim(label) == 0 and as_typed(label) in (typed := list(map(as_typed, self.labels))):
            return typed.index(as_typed(label))
        raise DataError(
            f"The {role} {show(label)} does not occur in column {show(self.name)}, "
            f"which holds {listing(self.labels, 20)}."
        )

    def take(self, rows: Array) -> "Factor":
        """Keep some rows, and only the labels that they use."""
        return _compact(self.name, self.codes[rows], self.labels)

    def categorical(self) -> pd.Categorical:
        """Return the column as a pandas categorical."""
        return pd.Categorical.from_codes(self.codes, self.labels)


def crossed(first: Array, second: Array) -> Array:
    """Give each combination of two codes a code of its own."""
    return pd.factorize(first.astype(np.int64) * (int(second.max()) + 1) + second)[0]


def _compact(name: str, codes: Array, labels: pd.Index) -> Factor:
    codes, used = codes.astype(np.intp, copy=False), np.zeros(len(labels), bool)
    used[codes] = True
    if used.all():
        return Factor(name, codes, labels)
    return Factor(name, (np.cumsum(used) - 1)[codes], labels[used])


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas frame, a polars frame or a mapping of columns as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        data = {column.name: _from_polars(column) for column in data.lazy().collect()}
    if not isinstance(data, Mapping):
        hint = " Read a file with agreemod.read_table." if isinstance(data, str | PathLike) else ""
        raise DataError(
            "data must be a pandas or polars DataFrame or a dict of columns, "
            f"not {type(data).__name__}.{hint}"
        )
    return aligned(data)


def _from_polars(column: Any) -> Any:
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list(), dtype="Int64")
    return column.to_numpy()


def aligned(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """Put vectors side by side by position, refusing any that cannot be the same rows."""
    series, index = {}, None
    for name, values in columns.items():
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        elif isinstance(values, np.ndarray) and values.shape[1:] == (1,):
            values = values[:, 0]
        if not types.is_list_like(values, allow_sets=False) or getattr(values, "ndim", 1) != 1:
            raise DataError(f"{show(name)} must be a vector with one value for each row.")
        if isinstance(values, pd.Series):
            if index is not None and len(index) == len(values) and not index.equals(values.index):
                raise DataError(
                    f"The index of {show(name)} differs from that of the other columns, so "
                    "their rows may not match. Align them, or pass plain arrays."
                )
            index = values.index
        series[name] = pd.Series(values).reset_index(drop=True)
    if len({len(column) for column in series.values()}) > 1:
        lengths = ", ".join(f"{show(name)} has {len(column)}" for name, column in series.items())
        raise DataError(f"The columns differ in length: {lengths}.")
    return pd.DataFrame(series, copy=False)


def table_of(columns: Mapping[Any, Any], n_rows: int) -> pd.DataFrame:
    """Put arrays side by side without copying them, for a table that the user does not see."""
    table = pd.DataFrame(dict(enumerate(columns.values())), pd.RangeIndex(n_rows), copy=False)
    # Pandas would store the names as Arrow strings, which are slow to build and to look up.
    table.columns = pd.Index(list(columns), dtype="object", tupleize_cols=False)
    return table


def check_name(name: Any) -> None:
    """Refuse a vector where a column's name is expected."""
    if not types.is_hashable(name):
        raise DataError(f"Give the name of a column here, not a {type(name).__name__}.")


def column_of(frame: pd.DataFrame, name: Any) -> pd.Series:
    """Return one column (or a named index level) by name, indexed by position."""
    check_name(name)
    if name not in frame.columns:
        # A formula can only spell the header 0 as "0".
        if len(numbered := [column for column in frame.columns if str(column) == name]) == 1:
            return column_of(frame, numbered[0])
        if name is None or name not in frame.index.names:
            raise unknown_column(name, frame.columns)
        return pd.Series(frame.index.get_level_values(name), name=name)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"The data have {column.shape[1]} columns called {show(name)}: rename one.")
    index = column.index
    by_position = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    return column if by_position else column.reset_index(drop=True)


def is_number(column: pd.Series) -> bool:
    """Tell whether a column holds numbers, whatever its storage."""
    if types.is_object_dtype(column.dtype):
        kinds = ("floating", "integer", "mixed-integer-float", "decimal")
        return types.infer_dtype(column) in kinds
    return bool(types.is_numeric_dtype(column.dtype)) and column.dtype.kind != "c"


def is_date(column: pd.Series | pd.Index) -> bool:
    """Tell whether a column holds dates or durations."""
    kinds = ("date", "datetime", "datetime64", "timedelta", "timedelta64")
    return column.dtype.kind in "mM" or types.infer_dtype(column) in kinds


def encode(column: pd.Series) -> tuple[Array, pd.Index]:
    """Code a column of labels in their stated or sorted order; -1 marks missing or blank."""
    if column.dtype == np.int64 and len(column):
        values = column.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low < 4 * len(values):
            # IDs that nearly fill their range need neither hashing nor sorting.
            ids = _compact("", values - low, pd.Index(low + np.arange(high - low + 1)))
            return ids.codes, ids.labels
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, labels = column.array.codes, column.dtype.categories
    else:
        try:
            codes, labels = pd.factorize(column)
        except TypeError as error:
            raise DataError(f"Column {show(column.name)} must hold labels: {error}.") from error
        if isinstance(labels.dtype, pd.ArrowDtype) and not types.is_string_dtype(labels.dtype):
            labels = pd.Index(labels.tolist())
        try:
            order = labels.argsort()
        except TypeError:
            order = labels.map(str).argsort()
        rank = np.full(len(order) + 1, -1)
        rank[order] = np.arange(len(order))
        codes, labels = rank[codes], labels[order]
    if types.is_numeric_dtype(labels.dtype):
        # An Arrow float column keeps NaN apart from null.
        blank = np.isnan(labels.to_numpy(float))
    elif len(labels) <= _FEW_LABELS:
        blank = np.array([not str(label).strip() for label in labels.tolist()], bool)
    else:
        blank = np.asarray(labels.astype(str).str.strip() == "")
    if blank.any():
        codes = np.where(np.append(blank, True)[codes], -1, codes)
    return codes, labels


def factor(name: Any, codes: Array, labels: pd.Index) -> Factor:
    """Build a factor from complete codes, dropping unused labels."""
    return _compact(str(name), codes, labels)


def look_alikes(labels: pd.Index, *, fold_case: bool) -> list[Any]:
    """Return the first of `look_alike_sets`, or an empty list."""
    return next(iter(look_alike_sets(labels, fold_case=fold_case)), [])


def look_alike_sets(labels: pd.Index, *, fold_case: bool) -> list[list[Any]]:
    """Return each set of labels that differ only in spaces or in type.

    With `fold_case`, letter case and a final full stop are ignored as well.
    """
    if types.is_numeric_dtype(labels.dtype):
        return []
    if not fold_case and len(labels) > _FEW_LABELS and types.infer_dtype(labels) == "string":
        texts = labels.astype(str)
        if texts.str.strip().equals(texts):
            return []
    spellings: dict[str, list[Any]] = {}
    for label in labels.tolist():
        text = str(label)
        plain = "".join(text.split()).casefold().removesuffix(".") if fold_case else text.strip()
        spellings.setdefault(plain, []).append(label)
    return [alike for alike in spellings.values() if len(alike) > 1]


def is_limit(cell: Any) -> bool:
    """Tell whether a cell is text such as "<0.5"."""
    return isinstance(cell, str) and LIMIT_TEXT.fullmatch(cell) is not None


def has_limits(column: pd.Series) -> bool:
    """Tell whether a column holds numbers, of which some are text such as "<0.5"."""
    cells = encode(column)[1].to_numpy(object)
    if not any(map(is_limit, cells)):
        return False
    return bool(pd.notna(pd.to_numeric(cells, errors="coerce")).any())


def rows_at_fault(column: pd.Series, wrong: Array) -> str:
    """List a column's wrong entries with their rows, as "'x' (rows 2 and 5) and '?' (row 7)".

    Rows are counted from 1.
    """
    rows = np.flatnonzero(wrong)
    cells = column.iloc[rows]
    codes, entries = pd.factorize(
        np.where(cells.isna(), "an empty cell", [show(cell) for cell in cells])
    )
    listed, most = [], _MOST_ROWS // min(len(entries), _MOST_ENTRIES)
    for code, entry in enumerate(entries[:_MOST_ENTRIES]):
        numbers = rows[codes == code] + 1
        listed.append(f"{entry} (row{'s' if len(numbers) > 1 else ''} {listing(numbers, most)})")
    if len(entries) > _MOST_ENTRIES:
        listed.append(f"others in {counted(int((codes >= _MOST_ENTRIES).sum()), 'row')}")
    return f"{', '.join(listed[:-1])} and {listed[-1]}" if len(listed) > 1 else listed[0]


def unstated_limits(cells: Iterable[Any]) -> str:
    """Say what to do about any entries such as "ND" or "<LOD"; "" if there are none."""
    if not (words := [cell for cell in cells if _LIMIT_WORDS.fullmatch(str(cell))]):
        return ""
    return (
        f"If {listing(words, 4, 'or')} means a reading beyond a detection limit, do not leave it "
        'out: write the limit, as in "<0.5", and use CCCModel with censored=True.'
    )


def _text_remedy(entries: pd.Index) -> str:
    """Say what to do about text among numbers. It never advises dropping a censored reading."""
    texts = [str(entry) for entry in entries if not is_limit(entry)]
    remedies = [USE_CENSORED if len(texts) < len(entries) else "", unstated_limits(texts)]
    if not all(map(_LIMIT_WORDS.fullmatch, texts)):
        which = "the other" if any(remedies) else "these"
        remedies.append(f"Correct {which} entries, or set them to NaN to leave them out.")
    return " ".join(filter(None, remedies))


def to_numbers(column: pd.Series) -> Array:
    """Return a column as floats with NaN for missing values; refuse text and dates."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return column.to_numpy(float)
    if is_number(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    name = show(column.name)
    if is_date(column) or column.dtype.kind == "c":
        way = ""
        if column.dtype.kind == "m":
            way = " For minutes, take its .dt.total_seconds() / 60."
        elif column.dtype.kind != "c":
            way = " Subtract a starting time from it, such as each subject's lights-out."
        raise DataError(
            f"Column {name} must hold real numbers, but its type is {column.dtype}.{way}"
        )
    codes, labels = encode(column)
    values = np.asarray(pd.to_numeric(labels.to_numpy(object), errors="coerce"), dtype=float)
    bad = np.append(np.isnan(values), False)[codes]
    if bad.any():
        raise NotEstimableError(
            f"Column {name} must hold numbers, but has the text {rows_at_fault(column, bad)}.",
            _text_remedy(labels[np.unique(codes[bad])]),
        )
    return np.append(values, np.nan)[codes]


def _canonical(name: Any) -> str:
    # Python itself reads a keyboard's micro sign as a Greek mu.
    return unicodedata.normalize("NFKC", str(name))


def _folded(name: Any) -> str:
    return "".join(_canonical(name).split()).casefold()


def _without_remark(name: Any) -> str:
    return _folded(re.sub(r"(?<=\S) [(\[].*[)\]]$", "", str(name)))


def match_column(name: Any, columns: Iterable[Any], notes: list[Note]) -> Any:
    """Return the one column that `name` can mean, or else `name` itself.

    A match that differs in letter case, spaces or a bracketed unit is added to `notes`.
    """
    headers = list(columns)
    if name in headers:
        return name
    for simplify in (_canonical, _folded, _without_remark):
        target = _canonical(name) if simplify is _canonical else _folded(name)
        matches = [column for column in headers if simplify(column) == target]
        if len(matches) == 1 and simplify is not _canonical:
            note = Note("column_name", f"{show(name)} was taken to mean column {show(matches[0])}.")
            if note not in notes:
                notes.append(note)
        if matches:
            return matches[0] if len(matches) == 1 else name
    return name
