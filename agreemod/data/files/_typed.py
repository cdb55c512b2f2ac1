"""SPSS, Stata, SAS and Parquet files, which state their columns' types and labels."""

import struct
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._errors import DataError, listing, require, show
from agreemod.data._notes import Note
from agreemod.data.files import _formats as formats
from agreemod.data.files._cells import as_cell, as_text, is_doubtful, is_missing, read_dates, tidy
from agreemod.data.files._column import doubtful_notes

# Stata stores the labels of its missing values .a to .z under codes above this.
_STATA_LARGEST = 2_147_483_620
_READERS = {
    formats.SPSS: "read_sav",
    formats.SPSS_PORTABLE: "read_por",
    formats.SAS: "read_sas7bdat",
    formats.SAS_TRANSPORT: "read_xport",
}


@dataclass
class TypedTable:
    """A file's columns of codes, with its missing values as NaN, and each one's value labels."""

    frame: pd.DataFrame
    labels: dict[str, dict[Any, str]] = field(default_factory=dict)


def _stata(file: Path) -> TypedTable:
    # The stubs of pandas describe only part of this reader.
    reader: Any = pd.read_stata(file, iterator=True, convert_categoricals=False)
    with reader:
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public record of which variable has which set of labels.
        named = dict(zip(frame, reader._lbllist, strict=True))
    labels = {
        name: {code: text for code, text in sets[key].items() if code <= _STATA_LARGEST}
        for name, key in named.items()
        if key in sets
    }
    return TypedTable(frame, labels)


def _parquet(file: Path, max_bytes: float) -> TypedTable:
    with require("pyarrow.parquet", "files").ParquetFile(file) as source:
        groups = map(source.metadata.row_group, range(source.num_row_groups))
        formats.check_size("unpacks to", sum(group.total_byte_size for group in groups), max_bytes)
        frame = source.read().to_pandas()
    named = any(name is not None and name not in frame for name in frame.index.names)
    return TypedTable(frame.reset_index(drop=not named).rename(columns=str))


def _readstat(file: Path, kind: str, encoding: str | None) -> TypedTable:
    readstat = require("pyreadstat", "files")
    options: dict[str, Any] = {"encoding": encoding} if encoding else {}
    if kind == formats.SAS_TRANSPORT and file.read_bytes().count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError("It holds several data sets. Export each to a file of its own.")
    if kind == formats.SPSS:
        options["user_missing"] = True
    try:
        frame, metadata = getattr(readstat, _READERS[kind])(str(file), **options)
        stored = TypedTable(frame, {k: dict(v) for k, v in metadata.variable_value_labels.items()})
        if kind in (formats.SAS, formats.SAS_TRANSPORT):
            _sas_labels(readstat, file, metadata.original_variable_types, stored)
    except (readstat.ReadstatError, readstat.PyreadstatError) as error:
        raise ValueError(error) from error
    for name, ranges in metadata.missing_ranges.items():
        for span in ranges:
            low, high = span["lo"], span["hi"]
            frame[name] = frame[name].mask(frame[name].between(low, high))
            labels = stored.labels.get(name, {})
            stored.labels[name] = {k: text for k, text in labels.items() if not low <= k <= high}
    return stored


def _sas_labels(
    readstat: Any, file: Path, used: Mapping[str, str | None], stored: TypedTable
) -> None:
    """Take value labels from a catalogue beside the file, where SAS keeps them."""
    places = (file.with_suffix(".sas7bcat"), file.with_name("formats.sas7bcat"))
    if (catalogue := next(filter(Path.is_file, places), None)) is None:
        return
    sets = readstat.read_sas7bcat(str(catalogue))[1].value_labels
    for name, written in used.items():
        if labels := sets.get((written or "").rstrip("0123456789.")):
            # The labels of SAS's missing values .A to .Z have letters for codes.
            text = str(written).startswith("$")
            stored.labels[name] = {
                k: v for k, v in labels.items() if pd.notna(k) and isinstance(k, str) == text
            }


def load_typed(file: Path, kind: str, encoding: str | None, max_bytes: float) -> TypedTable:
    """Read a file with the library that knows its format."""
    if encoding is not None and kind in (formats.STATA, formats.PARQUET, formats.SPSS_PORTABLE):
        raise DataError(f"'encoding' cannot be used with {kind}: leave it out.")
    try:
        if kind in _READERS:
            stored = _readstat(file, kind, encoding)
        else:
            stored = _stata(file) if kind == formats.STATA else _parquet(file, max_bytes)
    except DataError:
        raise
    except (*formats.DAMAGE, struct.error, StopIteration) as error:
        hint = ", or pass encoding= if its text is the trouble" if kind in _READERS else ""
        raise DataError(f"It is {kind}, but damaged ({error}). Save it again{hint}.") from error
    if stored.frame.empty:
        raise DataError("There are no rows of data.")
    return stored


def _as_in_text_file(column: pd.Series, literal: bool, date_order: str | None) -> pd.Series:
    """Give a column the type that it would have had in a text file."""
    if column.dtype == np.float32:
        # By way of its shortest spelling, so that 120.3 does not become 120.30000305.
        return pd.Series(column.to_numpy().astype(str).astype(float))
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
        return column.astype("int64")
    kind = pd.api.types.infer_dtype(column)
    if kind not in ("string", "date", "datetime", "time"):
        return column
    codes, distinct = pd.factorize(column.astype(object))
    cells = [as_cell(value) for value in distinct]
    filled = [cell for cell in cells if cell != ""]
    readings = read_dates(filled, date_order) if filled and not literal else {}
    values = np.array([*map(as_text, filled)], dtype=object)
    if len(readings) == 1:
        values = readings.popitem()[1].array
    present = np.array([cell != "" for cell in cells], bool)
    places = np.append(np.where(present, np.cumsum(present) - 1, -1), -1)
    return pd.Series(pd.api.extensions.take(values, places[codes], allow_fill=True))


def _mask_codes(column: pd.Series, codes: Collection[Any]) -> pd.Series:
    if not codes:
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories([c for c in column.cat.categories if c in codes])
    return column.mask(column.isin([*codes, *map(str, codes)]))


def _labelled(column: pd.Series, labels: dict[Any, str]) -> pd.Series:
    """Return a categorical of all the labels, in the order of their codes."""
    codes, twice = sorted(labels), Counter(labels.values())
    names = [
        labels[k] if twice[labels[k]] == 1 and labels[k] else f"{labels[k]} ({as_cell(k)})".strip()
        for k in codes
    ]
    ordered = not isinstance(codes[0], str)
    positions = pd.Index(codes).get_indexer(pd.Index(column))
    return pd.Series(pd.Categorical.from_codes(positions, pd.Index(names), ordered))


def _label_notes(partial: dict[str, dict[Any, str]], uneven: list[str]) -> list[Note]:
    notes = []
    if partial:
        name, labels = next(iter(partial.items()))
        shown = ", ".join(f"{as_cell(k)} is {show(text)}" for k, text in list(labels.items())[:4])
        finding = (
            f"Kept the codes of {listing(partial, 6)}, since only some values have labels (in "
            f"{show(name)}, {shown})."
        )
        remedy = "Pass na_values= for any code that means missing, or value_labels=False."
        notes.append(Note("partly_labelled", finding, remedy, caution=True))
    if uneven:
        finding = f"The labels of {listing(uneven, 6)} replaced codes that are unevenly spaced."
        remedy = (
            "Pass value_labels=False if the codes are times or scores, or na_values= for a code "
            "that means missing."
        )
        notes.append(Note("uneven_codes", finding, remedy, caution=True))
    return notes


def convert_typed(
    stored: TypedTable,
    missing: Mapping[str, list[Any]],
    literal: Collection[str],
    value_labels: bool,
    date_order: str | None,
) -> tuple[pd.DataFrame, list[Note]]:
    """Apply the user's missing values and the file's value labels."""
    columns, scales = {}, {}
    for name in stored.frame.columns.tolist():
        column = stored.frame[name]
        labels = {k: str(tidy(text)) for k, text in stored.labels.get(name, {}).items()}
        codes = [*missing[name], *(k for k, text in labels.items() if text in missing[name])]
        columns[name] = _as_in_text_file(
            _mask_codes(column, codes), name in literal or bool(labels), date_order
        )
        if value_labels and (labels := {k: v for k, v in labels.items() if k not in codes}):
            scales[name] = labels
    # Raters who share a scale all get its labels, or all keep its codes.
    incomplete = [s for name, s in scales.items() if not columns[name].dropna().isin(list(s)).all()]
    partial = {name: labels for name, labels in scales.items() if labels in incomplete}
    uneven, doubtful = [], {}
    for name, column in columns.items():
        if name in scales and name not in partial:
            codes, column = sorted(scales[name]), _labelled(column, scales[name])
            if column.cat.ordered and len(set(np.diff(codes).round(9))) > 1:
                uneven.append(name)
        elif name in literal:
            column = column.astype(object).map(lambda v: as_text(as_cell(v)), na_action="ignore")
        elif column.dtype == float and column.abs().lt(2**53).all() and column.mod(1).eq(0).all():
            column = column.astype("int64")
        if name not in literal and pd.api.types.infer_dtype(column) in ("string", "categorical"):
            counts = column.value_counts().loc[lambda n: n > 0]
            doubtful[name] = {
                c: n
                for c, n in zip(counts.index.tolist(), counts.tolist(), strict=True)
                if is_missing(c) or (is_doubtful(c) and c != "None")
            }
        columns[name] = column
    return pd.DataFrame(columns), [*_label_notes(partial, uneven), *doubtful_notes({}, doubtful)]
