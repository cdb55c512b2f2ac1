"""The rows of one sheet of a workbook.

openpyxl reads .xlsx, and python-calamine reads .xls and .ods. The latter gives an error such as
#DIV/0! as an empty cell, so those are looked for in the file itself.
"""

import contextlib
import datetime
import io
import re
import shutil
import struct
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice, product
from operator import itemgetter
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

from pandas.api.types import is_integer

from agreemod.data._errors import DataError, listing, require, show
from agreemod.data._notes import Note
from agreemod.data.files._cells import Cell, Percentage, as_cell, is_number
from agreemod.data.files._formats import DAMAGE, ZIP_SIGNATURE, check_size, first_bytes
from agreemod.data.files._grid import CellGrid, in_rows

# A sheet's rows that are not blank: each one's number, and its cells by column, both from 1.
_SheetRows = Iterator[tuple[int, dict[int, Cell]]]
_AGGREGATE = r"(?:SUM|AVERAGE|MEDIAN|STDEV|VAR|MIN|MAX|COUNT|SUBTOTAL)[\w.]*\((?:\d+,)?"
_EMPTY_CELL = re.compile(rb'<(?:\w+:)?c r="\w+"(?: [st]="\w+")* ?(?:/>|></(?:\w+:)?c>)')
# This is text that a number format shows as it stands.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')
_TYPES, _EXCEL_TYPE = "[Content_Types].xml", rb"(spreadsheetml|ms-excel)[\w.]+main\+xml"
_CHUNK = 2**18
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
# The BIFF records of a formula whose result is an error, and of a typed error: row, then column.
# #NULL! and #N/A, which do mean missing, are not among the codes.
_XLS_ERROR = re.compile(
    rb"\x06\x00..(...\x00)..\x02.[\x07\x0f\x17\x1d\x24]...\xff\xff"
    rb"|\x05\x02\x08\x00(...\x00)..[\x07\x0f\x17\x1d\x24]\x01",
    re.DOTALL,
)


@dataclass
class _Markup:
    """What a sheet says beyond its values.

    `merged` holds the first column, first row and last row of each set of merged cells.
    `aggregates` holds the row and column of each formula that sums up a column.
    """

    merged: list[tuple[int, int, int]] = field(default_factory=list)
    hidden: set[int] = field(default_factory=set)
    aggregates: list[tuple[int, int]] = field(default_factory=list)


def _choose_sheet(
    visible: Mapping[str, bool], rows: Callable[[str], _SheetRows], sheet: Any
) -> str:
    """Name the sheet that the user asked for, or else the only one with a table."""
    names = list(visible)
    if isinstance(sheet, str) and sheet in names:
        return sheet
    if is_integer(sheet) and 0 <= sheet < len(names):
        return names[sheet]
    if sheet is not None:
        raise DataError(
            f"There is no sheet {show(sheet)}. Pass sheet= one of {listing(names, 20, 'or')}, "
            "or a position counted from 0."
        )
    if len(names) == 1:
        return names[0]
    tops = {name: [row for _, row in islice(rows(name), 100)] for name in names}
    used = [name for name, top in tops.items() if top]
    shown = [name for name in used if visible[name]] or used
    # A sheet of notes has neither rows of several cells nor a column of numbers.
    tables = [
        name
        for name in shown
        if sum(len(r) > 1 or any(map(is_number, r.values())) for r in tops[name]) > 2
    ]
    if len(candidates := tables or shown) > 1:
        raise DataError(
            f"The workbook has tables on sheets {listing(candidates, 20)}. Choose one, as in "
            f"sheet={candidates[0]!r}."
        )
    return (candidates or names)[0]


def _sheet_grid(rows: dict[int, dict[int, Cell]], markup: _Markup) -> CellGrid:
    """Repeat merged cells down their rows, find the totals, and close up the blank columns."""
    merged = set()
    for column, top, bottom in markup.merged:
        if column in rows.get(top, ()):
            for number in filter(rows.__contains__, range(top + 1, bottom + 1)):
                rows[number][column] = rows[top][column]
                merged.add(number)
    filled = Counter(j for row in rows.values() for j in row)
    # A total stands in a column of data: not in a panel beside it, nor in a column of its like.
    formulas = Counter(j for _, j in markup.aggregates)
    of_data = {j for j in formulas if 2 * filled[j] > max(len(rows), 3 * formulas[j])}
    totals, used = {n for n, j in markup.aggregates if j in of_data}, sorted(filled)
    table: dict[int, Sequence[Cell]] = {n: [rows[n].get(j, "") for j in used] for n in sorted(rows)}
    return CellGrid(table, None, totals, merged, markup.hidden)


def _filled_rows(rows: Iterable[Iterable[tuple[int, Cell]]], first: int) -> _SheetRows:
    for number, row in enumerate(rows, first):
        if filled := {j: cell for j, cell in row if cell != ""}:
            yield number, filled


def _xlsx_cell(cell: Any) -> Cell:
    value, display = as_cell(cell.value), cell.number_format or ""
    # The format 000 shows 7 as 007, and that is the ID that its author sees.
    if isinstance(value, int) and value >= 0 and re.fullmatch("00+", display):
        return f"{value:0{len(display)}}"
    if "%" in display and isinstance(value, int | float) and "%" in _LITERAL.sub("", display):
        return Percentage(value)
    # In the format h:mm, 25 hours come as one o'clock on the first day of Excel's calendar.
    if isinstance(value, datetime.datetime) and value.year == 1900 and "y" not in display.lower():
        return as_cell(value - datetime.datetime(1899, 12, 31))
    return value


def _without_empty_cells(source: IO[bytes]) -> Iterator[bytes]:
    """Yield a sheet's XML without the cells and runs of rows that hold only a format."""
    rest, row = b"", None
    while chunk := source.read(_CHUNK):
        rest += chunk
        row = row or re.search(rb'<(?:\w+:)?row r="', rest)
        # Rows that do not state their numbers cannot be dropped.
        cut = max(rest.rfind(row[0]), 0) if row else len(rest)
        part, rest = rest[:cut], rest[cut:]
        if not (row and part.startswith(row[0])) or _has_content(part):
            yield _EMPTY_CELL.sub(b"", part)
    yield _EMPTY_CELL.sub(b"", rest)


def _has_content(xml: bytes) -> bool:
    return any(end in xml for end in (b"v>", b"is>", b"f>", b"sheetData"))


def _compact_copy(archive: zipfile.ZipFile) -> io.BytesIO:
    """Copy a workbook. Formatting whole columns can leave it with millions of empty cells."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy:
        for name in dict.fromkeys(archive.namelist()):
            # openpyxl looks for the number formats in one place only.
            place = re.sub(r"^(\w+/)?styles\d*\.xml$", "xl/styles.xml", name)
            with archive.open(name) as source, copy.open(place, "w", force_zip64=True) as target:
                if re.search(r"worksheets/[^/]+\.xml$", name):
                    target.writelines(_without_empty_cells(source))
                else:
                    shutil.copyfileobj(source, target)
    return file


def _xlsx_rows(sheet: Any) -> _SheetRows:
    # Some programs state a wrong size, and openpyxl would stop there.
    sheet.reset_dimensions()
    rows = sheet.iter_rows()
    return _filled_rows(
        (((c.column, _xlsx_cell(c)) for c in row if c.value is not None) for row in rows), 1
    )


def _xlsx_markup(source: IO[bytes], utils: Any, stale: bool) -> _Markup:
    """Scan a sheet's XML for what openpyxl does not pass on when it streams.

    Formulas that no spreadsheet has worked out are refused: they would read as blank or 0.
    """
    markup, results, shared = _Markup(), {}, set()
    for _, element in ElementTree.iterparse(source):
        tag = element.tag.rpartition("}")[2]
        if tag == "mergeCell":
            markup.merged.append(itemgetter(0, 1, 3)(utils.range_boundaries(element.get("ref"))))
        elif tag == "row":
            if element.get("hidden") in ("1", "true"):
                markup.hidden.add(int(element.get("r", 0)))
            for cell in element.iterfind("{*}c[{*}f]"):
                place, formula = cell.get("r", "A1"), next(cell.iterfind("{*}f"))
                is_text = cell.get("t") in ("str", "inlineStr")
                results[place] = cell.findtext("{*}v") or ("" if is_text else None)
                in_column = rf"\$?{place.rstrip('0123456789')}\$?\d+"
                aggregate = rf"{_AGGREGATE}(?:{in_column}:{in_column}\)|\w*\[[^@#\[])"
                # Of the cells that share a formula, only the first spells it out.
                if formula.get("si", "") in shared or re.search(aggregate, formula.text or ""):
                    shared.add(formula.get("si"))
                    markup.aggregates.append(utils.coordinate_to_tuple(place))
            element.clear()
    all_zero = stale and set(results.values()) == {"0"}
    if unknown := [place for place, result in results.items() if all_zero or result is None]:
        raise DataError(
            f"The formulas in cells {listing(unknown, 4)} have no stored result. Open the "
            "workbook in Excel or LibreOffice, recalculate it and save it."
        )
    return markup


def _read_xlsx(archive: zipfile.ZipFile, requested: Any) -> CellGrid:
    """Read a sheet with openpyxl, which also gives number formats and error values."""
    openpyxl = require("openpyxl", "office")
    with warnings.catch_warnings():
        # These concern styles and extensions that would be lost on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        options = {"read_only": True, "data_only": True, "keep_links": False}
        reader = openpyxl.reader.excel.ExcelReader(_compact_copy(archive), **options)
        reader.read()
        with contextlib.closing(reader.wb) as book:
            visible = {each.title: each.sheet_state == "visible" for each in book.worksheets}
            sheet = book[_choose_sheet(visible, lambda name: _xlsx_rows(book[name]), requested)]
            settings = archive.read(reader.parser.workbook_part_name)
            stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
            # openpyxl has no public record of where a sheet is in the archive.
            with reader.archive.open(sheet._worksheet_path) as source:
                markup = _xlsx_markup(source, openpyxl.utils.cell, stale)
            return _sheet_grid(dict(_xlsx_rows(sheet)), markup)


def _calamine_rows(sheet: Any) -> _SheetRows:
    top, left = sheet.start or (0, 0)
    rows = sheet.to_python() if sheet.start else []
    return _filled_rows((enumerate(map(as_cell, row), left + 1) for row in rows), top + 1)


def _ods_rows(source: IO[bytes], name: str) -> Iterator[tuple[range, ElementTree.Element]]:
    """Yield the XML of one sheet's rows, each with the numbers that it is repeated for."""
    in_sheet, numbers = False, range(1)
    for event, element in ElementTree.iterparse(source, ("start", "end")):
        if event == "start" and element.tag == f"{_TABLE}table":
            in_sheet = element.get(f"{_TABLE}name") == name
        elif event == "end" and element.tag == f"{_TABLE}table-row":
            if in_sheet:
                size = int(element.get(f"{_TABLE}number-rows-repeated", 1))
                yield (numbers := range(numbers.stop, numbers.stop + size)), element
            element.clear()


def _ods_grid(source: IO[bytes], name: str, rows: dict[int, dict[int, Cell]]) -> CellGrid:
    """Add to a sheet's values what only its XML says, such as errors and percentages."""
    markup = _Markup()
    for numbers, row in _ods_rows(source, name):
        if row.get(f"{_TABLE}visibility", "visible") != "visible" and any(map(len, row)):
            markup.hidden.update(numbers)
        columns = range(1)
        for cell in row:
            width = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            columns = range(columns.stop, columns.stop + width)
            if (height := int(cell.get(f"{_TABLE}number-rows-spanned", 1))) > 1:
                markup.merged.append((columns[0], numbers[0], numbers[0] + height - 1))
            is_error = cell.get(f"{_CALC}value-type") == "error"
            if is_error or cell.get(f"{_OFFICE}value-type") == "percentage":
                text, stored = "".join(cell.itertext()), cell.get(f"{_OFFICE}value", "nan")
                for n, j in product(numbers, columns):
                    rows.setdefault(n, {})[j] = text if is_error else Percentage(stored)
    return _sheet_grid(rows, markup)


def _xls_errors(file: Path) -> Iterator[tuple[int, int]]:
    """Yield the row and column of each error value, on whichever sheet it is."""
    for match in _XLS_ERROR.finditer(file.read_bytes()):
        row, column = struct.unpack("<HH", match[1] or match[2])
        yield row + 1, column + 1


def _read_xls_or_ods(file: Path, archive: zipfile.ZipFile | None, requested: Any) -> CellGrid:
    """Read a sheet. `archive` is the open file, unless it is an .xls."""
    calamine = require("python_calamine", "files")
    try:
        # From a path, the format would be taken from the file's name.
        with file.open("rb") as source:
            book = calamine.CalamineWorkbook.from_filelike(source)
        visible = {
            sheet.name: sheet.visible == calamine.SheetVisibleEnum.Visible
            for sheet in book.sheets_metadata
            if sheet.typ == calamine.SheetTypeEnum.WorkSheet
        }
        name = _choose_sheet(
            visible, lambda name: _calamine_rows(book.get_sheet_by_name(name)), requested
        )
        sheet = book.get_sheet_by_name(name)
    except calamine.CalamineError as error:
        raise DataError(
            f"It is damaged, password-protected or not a workbook ({error}). Save the table "
            "again as .xls, .xlsx or CSV, with no password."
        ) from error
    rows = dict(_calamine_rows(sheet))
    if archive is not None:
        with archive.open("content.xml") as source:
            return _ods_grid(source, name, rows)
    ranges = sheet.merged_cell_ranges or ()
    merged = [(left + 1, top + 1, bottom + 1) for (top, left), (bottom, _) in ranges]
    grid = _sheet_grid(rows, _Markup(merged))
    if error_rows := sorted({n for n, j in _xls_errors(file) if n in rows and j not in rows[n]}):
        finding = f"An error such as #DIV/0! was read as missing in {in_rows(error_rows)}."
        remedy = "Save the workbook as .xlsx to see each error as text."
        grid.notes.append(Note("error_cells", finding, remedy, caution=True))
    return grid


def read_sheet(file: Path, sheet: Any, max_bytes: float) -> CellGrid:
    """Read a sheet, unless the workbook would unpack to more than `max_bytes`."""
    try:
        if not first_bytes(file).startswith(ZIP_SIGNATURE):
            return _read_xls_or_ods(file, None, sheet)
        with zipfile.ZipFile(file) as archive:
            # zipfile never unpacks more than the size that a member states.
            check_size("unpacks to", sum(part.file_size for part in archive.infolist()), max_bytes)
            parts = archive.namelist()
            if _TYPES in parts and re.search(_EXCEL_TYPE, archive.read(_TYPES)):
                return _read_xlsx(archive, sheet)
            if "mimetype" in parts and b"opendocument.spreadsheet" in archive.read("mimetype"):
                return _read_xls_or_ods(file, archive, sheet)
        raise DataError("This archive is not an Excel workbook or .ods. Save it as CSV or .xlsx.")
    except DataError:
        raise
    except DAMAGE as error:
        raise DataError(f"The workbook is damaged ({error}). Save it again.") from error
