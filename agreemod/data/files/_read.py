"""Read a table from a file, as people really save them."""

import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._errors import (
    DataError,
    check_choice,
    check_count,
    listing,
    show,
    unknown_column,
    warn,
)
from agreemod.data.files._cells import DATE_ORDERS, tidy
from agreemod.data.files._column import FileColumn, FileStyle, doubtful_notes
from agreemod.data.files._formats import TEXT, WORKBOOK, check_size, file_format
from agreemod.data.files._grid import (
    CellGrid,
    NoHeaderError,
    check_lengths,
    check_one_table,
    check_stated_header,
    column_names,
    comments,
    data_rows,
    distinct_names,
    find_header,
    note_comments,
    with_row_names,
)
from agreemod.data.files._summaries import check_summaries
from agreemod.data.files._text import read_text
from agreemod.data.files._typed import convert_typed, load_typed
from agreemod.data.files._workbook import read_sheet


def _as_list(value: Any) -> list[Any]:
    return list(value) if pd.api.types.is_list_like(value) else [] if value is None else [value]


def _refuse_unused(kind: str, **options: Any) -> None:
    if unused := [name for name, value in options.items() if value is not None]:
        raise DataError(f"{listing(unused)} cannot be used with {kind}: leave it out.")


def _by_column(na_values: Any, literal: list[Any], names: list[str]) -> dict[str, list[Any]]:
    """Return each column's codes for a missing value, having checked the options' names."""
    if not isinstance(na_values, Mapping):
        na_values = dict.fromkeys(names, _as_list(na_values))
    for name in (*na_values, *literal):
        if name not in names:
            raise unknown_column(name, names)
    return {name: _as_list(na_values.get(name)) for name in names}


def _columns(
    grid: CellGrid, rows: list[int], names: dict[int, str], na_values: Any, literal: list[Any]
) -> list[FileColumn]:
    cells = dict(enumerate(zip_longest(*(grid.rows[n] for n in rows), fillvalue="")))
    for j in cells.keys() - names.keys():
        if any(tidy(cell) != "" for cell in set(cells[j])):
            name = f"Unnamed: {j}"
            while name in names.values():
                name += "_"
            names = {**names, j: name}
    missing, numbers = _by_column(na_values, literal, list(names.values())), np.array(rows)
    return [
        FileColumn(
            name,
            np.array(cells.get(j, [""] * len(rows)), dtype=object),
            numbers,
            missing[name],
            name in literal,
        )
        for j, name in sorted(names.items())
    ]


def _header(grid: CellGrid, stated: list[int]) -> tuple[CellGrid, list[int]]:
    """Return the rows without the comments, and those that name the columns."""
    remarks = comments(grid)
    header, bare = stated, grid.without(remarks.difference(stated))
    if not bare.rows:
        raise DataError(
            "Every line is a comment. If some are data, pass header_row= and keep_rows=."
        )
    if stated:
        check_stated_header(bare, stated)
    else:
        try:
            header = find_header(bare)
        except NoHeaderError as error:
            # NumPy and many instruments write the names as the last comment.
            header = sorted(n for n in remarks if n < min(bare.rows))[-1:]
            width = len(bare.rows[min(bare.rows)])
            if not header or len(_uncommented(grid, header[0])) != width:
                raise DataError(str(error)) from None
    names = {n: _uncommented(grid, n) for n in header if n in remarks}
    note_comments(grid, remarks, header[-1])
    if names:
        bare = replace(bare, rows=dict(sorted({**bare.rows, **names}.items())))
    return with_row_names(bare, header[-1]) if len(header) == 1 else bare, header


def _uncommented(grid: CellGrid, number: int) -> Sequence[Any]:
    first, *others = grid.rows[number]
    name = str(first).lstrip("# ")
    return [name, *others] if name or not others else others


def _read_grid(
    grid: CellGrid,
    stated: list[int],
    all_data: bool,
    na_values: Any,
    literal: list[Any],
    style: FileStyle,
) -> pd.DataFrame:
    """Turn rows of cells into a table, and record each judgement in the grid's notes."""
    grid, header = _header(grid, stated)
    names = distinct_names(column_names(grid, header), grid.notes)
    rows = data_rows(grid, header[-1], names)
    columns = _columns(grid, rows, names, na_values, literal)
    marks = {mark for column in columns for mark in column.marks}
    mark = style.decimal or max(marks, default=".")
    if not all_data:
        check_one_table(grid, rows, len(names))
        check_summaries(grid, rows, columns, mark)
    if grid.sep is not None:
        check_lengths(grid, header[-1], rows, max(names), mark)
    style = replace(style, marks=marks, graded=any(column.graded for column in columns))
    frame = pd.DataFrame({column.name: column.read(style) for column in columns})
    grid.notes.extend(note for column in columns for note in column.notes)
    as_missing = {column.name: column.read_as_missing for column in columns}
    as_label = {column.name: column.read_as_label for column in columns}
    grid.notes.extend(doubtful_notes(as_missing, as_label))
    return frame


def read_table(
    path: "str | os.PathLike[str]",
    *,
    sheet: str | int | None = None,
    header_row: int | Iterable[int] | None = None,
    skip_rows: Iterable[int] | None = None,
    keep_rows: Iterable[int] | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    na_values: Any = None,
    text_columns: Iterable[str] | None = None,
    value_labels: bool = True,
    max_bytes: float = 2**31,
) -> pd.DataFrame:
    """Read a local text file, workbook, or SPSS, Stata, SAS, Parquet or Feather file.

    The format, encoding, separator, decimal mark, sheet and header are found from the file.
    Titles, comments, blank rows and columns, and padding are left out. IDs such as ``007`` stay
    text, times such as ``7:30`` become durations, and two columns called ``y`` become ``y_1`` and
    ``y_2``. Where a file can be read in two ways, the message names the cell and the way out.

    Parameters
    ----------
    path : str or path
        The file. Formats other than text and Stata need the ``files`` extra.
    sheet : str or int, optional
        A sheet's name, or its position from 0. Needed if several sheets hold tables.
    header_row : int or list of int, optional
        The row of column names, numbered from 1 as in Excel or an editor. Several are joined.
    skip_rows : list of int, optional
        Rows to leave out, such as units or totals, numbered in the same way. An empty list
        keeps rows that look like totals or like a second header.
    keep_rows : list of int, optional
        Rows that are data, although they look like a summary, a heading, a comment or a slip.
    sep : str, optional
        The character between fields. ``" "`` stands for any run of spaces.
    decimal : {".", ","}, optional
        The decimal mark. The other one may then separate thousands.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year in dates such as ``01/02/2024``.
    encoding : str, optional
        The encoding of a text, SPSS or SAS file, or one from before Stata 14, such as ``"cp1250"``.
    na_values : list, or dict of lists by column, optional
        Your own codes for a missing value, such as ``-999``, besides the usual spellings.
    text_columns : list of str, optional
        Columns to keep as written. In them, only empty cells and `na_values` are missing.
    value_labels : bool
        Whether the labels of an SPSS, Stata or SAS variable replace its codes.
    max_bytes : int
        The largest file, or unpacked workbook, to read: 2 GiB by default.

    Returns
    -------
    DataFrame
        Its ``attrs["notes"]`` holds a `Note` for each warning.

    Raises
    ------
    DataError
        If the file is ambiguous, malformed, too large or not a table.

    Warns
    -----
    AgreementWarning
        Wherever the reading took a judgement: a cell that may be a rating or a missing value,
        a guessed code page, stray text among numbers, joined headers, short lines or hidden rows.

    Notes
    -----
    Text that is not Unicode is read as Western European, unless that garbles it. A wrong guess
    spoils labels, but not numbers. ``1.234`` has a decimal point in a comma-separated file, unless
    another column has decimal commas. ``1.1`` and ``1.10`` stay distinct in a column of IDs, and
    recurring times such as ``00``, ``06`` and ``12`` are numbers. Times with a zone become UTC.
    Months' names must be English, and a two-digit year lies at most ten years ahead.

    A summary row holds one statistic, such as the mean, SD or a quartile, of all the rows, of one
    method's or of the block above. Such rows are sought in the first and last 15 rows, and
    elsewhere only under a word among numbered IDs. A row whose ID continues the series is a
    subject. A summary that is out of date, or of times, is known only by a label such as Total or
    by its formula. Above 50,000 rows, three or more unlabelled summaries together can be missed.

    In a file of words that never repeat, the first row is taken for the header. In an ``.xls``
    file, ``#DIV/0!`` is missing, with a warning. A SAS transport file must hold one data set.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import agreemod as am
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "study.csv")
    ...     _ = file.write_text("Glucose study\\n\\nid;meter;lab\\n007;5,4;5,6\\n7;6,1;n/a\\n")
    ...     am.read_table(file)
        id  meter  lab
    0  007    5.4  5.6
    1    7    6.1  NaN
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path must be the name of a file, not {type(path).__name__}.")
    if isinstance(path, str) and re.match(r"[a-zA-Z][a-zA-Z0-9+]+://", path):
        raise DataError(f"read_table reads local files only: download {show(path)} first.")
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if sep is not None and not (isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n\0'):
        raise DataError(f'sep must be one character, such as ";" or "\\t", not {show(sep)}.')
    limit = max_bytes if max_bytes == math.inf else check_count("max_bytes", max_bytes)
    skipped = {check_count("skip_rows", n) for n in _as_list(skip_rows)}
    declared_data = {check_count("keep_rows", n) for n in _as_list(keep_rows)}
    header = sorted({check_count("header_row", n) for n in _as_list(header_row)})
    if both := sorted(declared_data & skipped):
        raise DataError(f"Row {both[0]} is in both skip_rows and keep_rows.")
    if date_order is not None:
        check_choice("date_order", date_order, DATE_ORDERS)
    check_choice("value_labels", value_labels, (True, False))
    file, literal = Path(path).expanduser(), _as_list(text_columns)
    try:
        size = file.stat().st_size
        if not file.is_file():
            raise DataError("This is a folder or a device, not a file.")
        check_size("holds", size, limit)
        kind = file_format(file)
        if kind in (TEXT, WORKBOOK):
            _refuse_unused(kind, value_labels=None if value_labels else False)
            if kind == TEXT:
                _refuse_unused(kind, sheet=sheet)
                grid = read_text(file.read_bytes(), sep, encoding)
            else:
                _refuse_unused(kind, sep=sep, encoding=encoding)
                grid = read_sheet(file, sheet, limit)
            grid = replace(grid.without(skipped), skip_rows=skipped, keep_rows=declared_data)
            if not grid.rows:
                raise DataError("It is empty." if not skipped else "skip_rows leaves nothing.")
            all_data = skip_rows is not None and not skipped
            style = FileStyle(grid.sep, decimal, date_order)
            frame, notes = _read_grid(grid, header, all_data, na_values, literal, style), grid.notes
        else:
            _refuse_unused(kind, sheet=sheet, sep=sep, decimal=decimal, header_row=header_row)
            _refuse_unused(kind, skip_rows=skip_rows, keep_rows=keep_rows)
            stored = load_typed(file, kind, encoding, limit)
            missing = _by_column(na_values, literal, stored.frame.columns.tolist())
            frame, notes = convert_typed(stored, missing, literal, value_labels, date_order)
    except DataError as error:
        raise DataError(f"Cannot read {show(file.name)}. {error}") from error.__cause__
    for note in notes:
        warn(note)
    frame.attrs["notes"] = notes
    return frame
