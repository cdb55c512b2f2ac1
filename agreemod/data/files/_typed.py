"""SPSS, Stata, SAS, Parquet and Feather files, which state their columns' types and labels."""

import re
import struct
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._errors import DataError, listing, require, show
from agreemod.data._notes import Note
from agreemod.data.files import _formats as formats
from agreemod.data.files._cells import as_cell, as_text, is_doubtful, is_missing, read_dates, tidy
from agreemod.data.files._column import doubtful_notes, lost_digits_note
from agreemod.data.files._grid import distinct_names, in_rows
from agreemod.data.files._text import guess_encoding

# Stata stores the labels of its missing values .a to .z under codes above this.
_STATA_LARGEST = 2_147_483_620
_READERS = {
    formats.SPSS: "read_sav",
    formats.SPSS_PORTABLE: "read_por",
    formats.SAS: "read_sas7bdat",
    formats.SAS_TRANSPORT: "read_xport",
}
# These are the display formats of SPSS and SAS, without their widths.
_DURATION = re.compile(r"D?TIME|TIMEAMPM|HHMM|TOD|\w+8601TM")
_DATE_AND_TIME = re.compile(r"DATETIME|YMDHMS|(DATE|MDY)AMPM|DTDATE|\w+8601D[TN]")
_DATE = re.compile(r"[AEJS]?DATE|WEEKDAT[EX]|(MMDDYY|DDMMYY|YYMMDD)[BCDNPS]?|\w+8601DA")
_EXACT_UP_TO = {"float32": 2**24, "float64": 2**53}
_DAY = 86_400


@dataclass
class TypedTable:
    """A file's columns of codes, with its missing values as NaN, and each one's value labels."""

    frame: pd.DataFrame
    labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)


def _stata(file: Path, encoding: str | None) -> TypedTable:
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
    if not re.search(rb"<release>1(1[89]|[2-9])", formats.first_bytes(file)):
        return _decoded(frame, labels, encoding)
    if encoding is not None:
        raise DataError("Files from Stata 14 on are in UTF-8: leave encoding= out.")
    return TypedTable(frame, labels)


def _decoded(frame: pd.DataFrame, labels: dict[str, Any], encoding: str | None) -> TypedTable:
    """Decode an old Stata file's text. It states no encoding, and pandas assumes Latin-1."""
    columns = [name for name in frame if pd.api.types.infer_dtype(frame[name]) == "string"]
    cells = (frame[name].unique() for name in columns)
    every_text = chain(frame, *cells, *(scale.values() for scale in labels.values()))
    raw = {text: str(text).encode("latin-1") for text in every_text}
    notes: list[Note] = []
    try:
        encoding = encoding or guess_encoding(b"\n".join(raw.values()), notes)
        texts = {text: written.decode(encoding) for text, written in raw.items()}
    except (DataError, LookupError, UnicodeError) as error:
        advice = 'Pass the encoding= of the computer that saved it, such as "cp1252".'
        raise DataError(f"Its text is not in {encoding or 'one encoding'}. {advice}") from error
    for name in columns:
        frame[name] = frame[name].map(texts)
    labels = {texts[c]: {k: texts[text] for k, text in labels[c].items()} for c in labels}
    return TypedTable(frame.rename(columns=texts), labels, notes)


def _arrow(file: Path, kind: str, max_bytes: float) -> TypedTable:
    if kind == formats.FEATHER:
        table = require("pyarrow.feather", "files").read_table(file, memory_map=False)
        formats.check_size("unpacks to", table.nbytes, max_bytes)
    else:
        with require("pyarrow.parquet", "files").ParquetFile(file) as source:
            groups = map(source.metadata.row_group, range(source.num_row_groups))
            formats.check_size("unpacks to", sum(g.total_byte_size for g in groups), max_bytes)
            table = source.read()
    notes: list[Note] = []
    if len(set(table.column_names)) < table.num_columns:
        # Older versions of pyarrow cannot convert a table with repeated names.
        names = distinct_names(dict(enumerate(table.column_names)), notes)
        table = table.rename_columns(list(names.values()))
    frame = table.to_pandas(integer_object_nulls=True)
    named = [name for name in frame.index.names if name is not None and name not in frame]
    stored = TypedTable(frame.reset_index(drop=not named), notes=notes)
    # In an index, integers with a missing value become floats in spite of the option.
    for name in set(named).intersection(table.column_names):
        stored.frame[name] = table[name].to_pandas(integer_object_nulls=True)
    names = distinct_names(dict(enumerate(map(str, stored.frame))), stored.notes)
    stored.frame.columns = pd.Index(names.values())
    return stored


def _readstat(file: Path, kind: str, encoding: str | None) -> TypedTable:
    readstat = require("pyreadstat", "files")
    is_sas = kind in (formats.SAS, formats.SAS_TRANSPORT)
    # The library's own conversion wraps times at 24 hours, and stops at an impossible date.
    options: dict[str, Any] = {"disable_datetime_conversion": True}
    options |= {"encoding": encoding} if encoding else {}
    options |= {"user_missing": True} if kind == formats.SPSS else {}
    if kind == formats.SAS_TRANSPORT and file.read_bytes().count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError("It holds several data sets. Export each to a file of its own.")
    try:
        frame, metadata = getattr(readstat, _READERS[kind])(str(file), **options)
        catalogue = _sas_catalogue(readstat, file, encoding) if is_sas else {}
    except (readstat.ReadstatError, readstat.PyreadstatError) as error:
        raise ValueError(error) from error
    stored = TypedTable(frame)
    for name in frame:
        display = _format_name(metadata.original_variable_types.get(name))
        labels = catalogue.get(display) or metadata.variable_value_labels.get(name, {})
        # The labels of SAS's missing values .A to .Z have letters for codes.
        is_text = frame[name].dtype.kind not in "fi"
        labels = {k: v for k, v in labels.items() if pd.notna(k) and isinstance(k, str) == is_text}
        for span in metadata.missing_ranges.get(name, ()):
            frame[name] = frame[name].mask(frame[name].between(span["lo"], span["hi"]))
            labels = {k: text for k, text in labels.items() if not span["lo"] <= k <= span["hi"]}
        stored.labels[name] = labels
        if not is_text and any(p.fullmatch(display) for p in (_DURATION, _DATE, _DATE_AND_TIME)):
            frame[name] = _as_times(frame[name], display, is_sas, stored.notes)
    return stored


def _format_name(display: str | None) -> str:
    return (display or "").upper().rstrip("0123456789.")


def _sas_catalogue(readstat: Any, file: Path, encoding: str | None) -> dict[str, Any]:
    """Return the value labels of each format in a catalogue beside the file, if there is one."""
    for catalogue in (file.with_suffix(".sas7bcat"), file.with_name("formats.sas7bcat")):
        if catalogue.is_file():
            sets = readstat.read_sas7bcat(str(catalogue), encoding=encoding)[1].value_labels
            return {_format_name(name): labels for name, labels in sets.items()}
    return {}


def _as_times(column: pd.Series, display: str, is_sas: bool, notes: list[Note]) -> Any:
    """Convert counts of seconds, or the days of a SAS date, to durations or dates."""
    seconds = column.to_numpy(float)
    if _DATE.fullmatch(display):
        seconds = _DAY * np.floor(seconds if is_sas else seconds / _DAY)
    origin = np.datetime64("1960-01-01" if is_sas else "1582-10-14", "s")
    first, last = (np.array(["0001", "10000"], "datetime64[s]") - origin).astype(float)
    if (impossible := (seconds < first) | (seconds >= last)).any():
        rows = in_rows(np.flatnonzero(impossible) + 1)
        finding = f"Column {show(column.name)} has an impossible date or time in {rows}."
        notes.append(Note("invalid_dates", f"{finding} It was read as missing.", caution=True))
    elapsed = np.round(1e6 * np.where(impossible, np.nan, seconds)).astype("timedelta64[us]")
    return elapsed if _DURATION.fullmatch(display) else origin + elapsed


def load_typed(file: Path, kind: str, encoding: str | None, max_bytes: float) -> TypedTable:
    """Read a file with the library that knows its format."""
    if encoding is not None and kind in (formats.FEATHER, formats.PARQUET, formats.SPSS_PORTABLE):
        raise DataError(f"'encoding' cannot be used with {kind}: leave it out.")
    try:
        if kind in _READERS:
            stored = _readstat(file, kind, encoding)
        elif kind == formats.STATA:
            stored = _stata(file, encoding)
        else:
            stored = _arrow(file, kind, max_bytes)
    except DataError:
        raise
    except (*formats.DAMAGE, struct.error, StopIteration) as error:
        hint = ", or pass encoding= if its text is in another encoding" if kind in _READERS else ""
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
    if kind == "integer" and column.dtype == object:
        # As floats, long identifiers would merge.
        is_long = column.dropna().abs().max() >= 2**53
        return column.map(str, na_action="ignore") if is_long else column.astype(float)
    if kind not in ("string", "date", "datetime", "time"):
        return column
    cells = {value: cell for value in column.dropna().unique() if (cell := as_cell(value)) != ""}
    readings = read_dates([*cells.values()], date_order) if cells and not literal else {}
    values = np.array([*map(as_text, cells.values())], dtype=object)
    if len(readings) == 1:
        values = readings.popitem()[1].array
    places = pd.Index([*cells], dtype="object").get_indexer(pd.Index(column, dtype="object"))
    return pd.Series(pd.api.extensions.take(values, places, allow_fill=True))


def _mask_codes(column: pd.Series, codes: Collection[Any]) -> pd.Series:
    if not codes:
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories([c for c in column.cat.categories if c in codes])
    if column.dtype.kind == "M":
        return column.mask(column.map(as_text).isin([*map(as_text, codes)]))
    column = column.astype(object) if column.dtype in (np.int64, np.uint64) else column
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
        exact = _EXACT_UP_TO.get(column.dtype.name)
        if exact and column.min() >= exact and not column.dropna().is_unique:
            stored.notes.append(lost_digits_note(name))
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
    notes = [*stored.notes, *_label_notes(partial, uneven), *doubtful_notes({}, doubtful)]
    return pd.DataFrame(columns), notes
