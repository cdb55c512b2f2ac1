"""Read a CSV, TSV or Excel file as people really save them."""

import math
import os
import re
from collections.abc import Iterable, Mapping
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
)
from agreemod.data.files._cells import Column, tidy
from agreemod.data.files._grid import Grid, column_names, data_rows, find_header
from agreemod.data.files._text import read_text
from agreemod.data.files._workbook import check_size, read_workbook

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
    b"PAR1\x15": "a Parquet file",
    b"$FL2": "an SPSS file",
    b"<stata_dta>": "a Stata file",
}


def _as_list(value: Any) -> list[Any]:
    return list(value) if pd.api.types.is_list_like(value) else [] if value is None else [value]


def _refuse_unused(kind: str, **options: Any) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise DataError(f"{listing(given)} cannot be used with {kind}: leave it out.")


def _load(file: Path, sheet: Any, sep: str | None, encoding: str | None, limit: float) -> Grid:
    """Read the rows. The contents tell the format, since exports often misname it."""
    size = file.stat().st_size
    if not file.is_file():
        raise DataError("This is a folder or a device, not a file.")
    check_size("holds", size, limit)
    with file.open("rb") as source:
        start = source.read(16)
        source.seek(0)
        for magic, kind in _OTHER_FORMATS.items():
            if start.startswith(magic):
                raise DataError(f"The file is {kind}. Save the table as plain CSV or .xlsx.")
        if start.startswith(b"PK\x03\x04"):
            _refuse_unused("a workbook", sep=sep, encoding=encoding)
            return read_workbook(source, sheet, limit)
        _refuse_unused("a text file", sheet=sheet)
        return read_text(source.read(), sep, encoding)


def _columns(
    grid: Grid, rows: list[int], names: dict[int, str], na_values: Any, literal: list[Any]
) -> list[Column]:
    cells = dict(enumerate(zip_longest(*(grid.rows[n] for n in rows), fillvalue="")))
    for j in cells.keys() - names.keys():
        if any(tidy(cell) != "" for cell in set(cells[j])):
            name = f"Unnamed: {j}"
            while name in names.values():
                name += "_"
            names = {**names, j: name}
    if not isinstance(na_values, Mapping):
        na_values = dict.fromkeys(names.values(), _as_list(na_values))
    for name in (*na_values, *literal):
        if name not in names.values():
            raise unknown_column(name, names.values())
    numbers = np.array(rows)
    return [
        Column(
            name,
            np.array(cells.get(j, [""] * len(rows)), dtype=object),
            numbers,
            _as_list(na_values.get(name)),
            name in literal,
        )
        for j, name in sorted(names.items())
    ]


def read_table(
    path: "str | os.PathLike[str]",
    *,
    sheet: str | int | None = None,
    header_row: int | None = None,
    skip_rows: Iterable[int] | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    na_values: Any = None,
    text_columns: Iterable[str] | None = None,
    max_bytes: float = 2**31,
) -> pd.DataFrame:
    """Read a local CSV, TSV or Excel (.xlsx) file.

    The encoding, separator, decimal mark, sheet and header are found from the file. Titles,
    blank rows and columns, and padding are left out. IDs such as ``007`` stay text. Where a file
    can be read in two ways, the error names the cell and the argument that settles it.

    Parameters
    ----------
    path : str or path
        The file. A workbook needs the ``office`` extra.
    sheet : str or int, optional
        A sheet's name, or its position from 0. Needed if several sheets hold tables.
    header_row : int, optional
        The row of column names, numbered from 1 as in Excel or an editor.
    skip_rows : list of int, optional
        Rows to leave out, such as units or totals, numbered in the same way. An empty list
        keeps rows that look like totals or like a second header.
    sep : str, optional
        The character between fields. ``" "`` stands for any run of spaces.
    decimal : {".", ","}, optional
        The decimal mark. The other one may then separate thousands.
    encoding : str, optional
        A text file's encoding, such as ``"cp1250"``.
    na_values : list, or dict of lists by column, optional
        Your own codes for a missing value, such as ``-999``, besides the usual spellings.
    text_columns : list of str, optional
        Columns to keep as written. In them, only empty cells and `na_values` are missing.
    max_bytes : int
        The largest file, or unpacked workbook, to read: 2 GiB by default.

    Returns
    -------
    DataFrame

    Raises
    ------
    DataError
        If the file is ambiguous, malformed, too large or not a table.

    Warns
    -----
    AgreementWarning
        If a code page was guessed, a column of numbers holds stray text, or the sheet has
        footnotes, merged cells or hidden rows.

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
    header = None if header_row is None else check_count("header_row", header_row)
    file = Path(path).expanduser()
    try:
        grid = _load(file, sheet, sep, encoding, limit).without(skipped)
        if not grid.rows:
            raise DataError("It is empty." if not skipped else "skip_rows leaves nothing.")
        header = header or find_header(grid)
        if header not in grid.rows:
            raise DataError(f"header_row={header} is blank, skipped or past the end.")
        names = column_names(grid, header)
        rows = data_rows(grid, header, names, all_data=skip_rows is not None and not skipped)
        columns = _columns(grid, rows, names, na_values, _as_list(text_columns))
        marks = {mark for column in columns for mark in column.marks}
        return pd.DataFrame({c.name: c.read(decimal, marks, grid.sep) for c in columns})
    except DataError as error:
        raise DataError(f"Cannot read {show(file.name)}. {error}") from error.__cause__
