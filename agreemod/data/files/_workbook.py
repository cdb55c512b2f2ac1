"""The rows of one sheet of a workbook.

openpyxl reads .xlsx, and python-calamine reads .xls and .ods. The latter gives an error such as
#DIV/0! as an empty cell, so those are looked for in the file itself.
"""

import contextlib
import io
import re
import shutil
import struct
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree

from pandas.api.types import is_integer

from agreemod.data._errors import DataError, listing, require, show
from agreemod.data._notes import Note
from agreemod.data.files._cells import Cell, as_cell, is_number
from agreemod.data.files._formats import DAMAGE, ZIP_SIGNATURE, check_size, first_bytes
from agreemod.data.files._grid import CellGrid

# A sheet's rows that are not blank: each one's number, and its cells by column, both from 1.
_SheetRows = Iterator[tuple[int, dict[int, Cell]]]
_AGGREGATE = r"(?:SUM|AVERAGE|MEDIAN|STDEV|VAR|MIN|MAX|COUNT|SUBTOTAL)[\w.]*\((?:\d+,)?"
_EMPTY_CELL = re.compile(rb'<(?:\w+:)?c r="\w+"(?: [st]="\w+")* ?(?:/>|></(?:\w+:)?c>)')
_CHUNK = 2**18
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
# The BIFF records of a formula whose result is an error, and of a typed error: row, then column.
# #NULL! and #N/A, which do mean missing, are not among the codes.
_XLS_ERROR = re.compile(
    rb"\x06\x00..(...\x00)..\x02.[\x07\x0f\x17\x1d\x24]...\xff\xff"
    rb"|\x05\x02\x08\x00(...\x00)..[\x07\x0f\x17\x1d\x24]\x01",
    re.DOTALL,
)


class _MergedCells(NamedTuple):
    """The first column of some merged cells, and their first and last rows."""

    column: int
    top: int
    bottom: int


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


def _sheet_grid(
    rows: dict[int, dict[int, Cell]],
    spans: Iterable[_MergedCells],
    totals: Collection[int] = (),
    hidden: Collection[int] = (),
) -> CellGrid:
    """Repeat merged cells down their rows, and close up the blank columns."""
    merged = set()
    for column, top, bottom in spans:
        if column in rows.get(top, ()):
            for number in filter(rows.__contains__, range(top + 1, bottom + 1)):
                rows[number][column] = rows[top][column]
                merged.add(number)
    used = sorted({j for row in rows.values() for j in row})
    table: dict[int, Sequence[Cell]] = {
        number: [row.get(j, "") for j in used] for number, row in rows.items()
    }
    return CellGrid(table, None, totals, merged, hidden)


def _xlsx_cell(cell: Any) -> Cell:
    value = as_cell(cell.value)
    # The format 000 shows 7 as 007, and that is the ID that its author sees.
    if isinstance(value, int) and value >= 0 and re.fullmatch("00+", cell.number_format or ""):
        return f"{value:0{len(cell.number_format)}}"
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
            with archive.open(name) as source, copy.open(name, "w", force_zip64=True) as target:
                if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                    target.writelines(_without_empty_cells(source))
                else:
                    shutil.copyfileobj(source, target)
    return file


def _xlsx_rows(sheet: Any) -> _SheetRows:
    """Yield the rows that are not blank, each as its cells by column."""
    # Some programs state a wrong size, and openpyxl would stop there.
    sheet.reset_dimensions()
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells = {j: _xlsx_cell(cell) for j, cell in enumerate(row, 1) if cell.value is not None}
        if filled := {j: cell for j, cell in cells.items() if cell != ""}:
            yield number, filled


@dataclass
class _XlsxMarkup:
    """What a sheet says beyond its values, which openpyxl does not pass on when it streams."""

    merged: list[str] = field(default_factory=list)
    hidden: set[int] = field(default_factory=set)
    totals: set[int] = field(default_factory=set)
    # Formulas by cell, with their stored results; None where there is none.
    results: dict[str, str | None] = field(default_factory=dict)

    def read(self, source: IO[bytes]) -> None:
        """Scan a sheet's XML."""
        for _, element in ElementTree.iterparse(source):
            tag = element.tag.rpartition("}")[2]
            if tag == "mergeCell":
                self.merged.append(element.attrib["ref"])
            elif tag == "row":
                number = int(element.get("r", 0))
                if element.get("hidden") in ("1", "true"):
                    self.hidden.add(number)
                for cell in element.iterfind("{*}c[{*}f]"):
                    self._formula(cell, number)
                element.clear()

    def _formula(self, cell: ElementTree.Element, number: int) -> None:
        place, result = cell.get("r", "?"), cell.findtext("{*}v")
        self.results[place] = result or ("" if cell.get("t") in ("str", "inlineStr") else None)
        in_column = rf"\$?{re.escape(place.rstrip('0123456789'))}\$?\d+"
        if re.search(
            rf"{_AGGREGATE}(?:{in_column}:{in_column}\)|\w*\[[^@#\[])", cell.findtext("{*}f") or ""
        ):
            self.totals.add(number)

    def check_formulas(self, stale: bool) -> None:
        """Refuse formulas that no spreadsheet has worked out: they would read as blank or 0."""
        unknown = [place for place, result in self.results.items() if result is None]
        if stale and set(self.results.values()) == {"0"}:
            unknown = list(self.results)
        if unknown:
            raise DataError(
                f"The formulas in cells {listing(unknown, 4)} have no stored result. Open the "
                "workbook in Excel or LibreOffice, recalculate it and save it."
            )


def _xlsx_grid(openpyxl: Any, archive: zipfile.ZipFile, sheet: Any) -> CellGrid:
    markup = _XlsxMarkup()
    # openpyxl has no public record of where a sheet is in the archive.
    with archive.open(sheet._worksheet_path) as source:
        markup.read(source)
    stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    markup.check_formulas(bool(stale))
    corners = map(openpyxl.utils.range_boundaries, markup.merged)
    spans = [_MergedCells(column, top, bottom) for column, top, _, bottom in corners]
    return _sheet_grid(dict(_xlsx_rows(sheet)), spans, markup.totals, markup.hidden)


def _read_xlsx(archive: zipfile.ZipFile, sheet: Any) -> CellGrid:
    """Read a sheet with openpyxl, which also gives number formats and error values."""
    openpyxl = require("openpyxl", "office")
    with warnings.catch_warnings():
        # These concern styles and extensions that would be lost on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        file = _compact_copy(archive)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with contextlib.closing(book), zipfile.ZipFile(file) as slim:
            visible = {each.title: each.sheet_state == "visible" for each in book.worksheets}
            name = _choose_sheet(visible, lambda name: _xlsx_rows(book[name]), sheet)
            return _xlsx_grid(openpyxl, slim, book[name])


def _calamine_rows(sheet: Any) -> _SheetRows:
    if sheet.start is None:
        return
    top, left = sheet.start
    for number, row in enumerate(sheet.to_python(), top + 1):
        cells = {j: as_cell(value) for j, value in enumerate(row, left + 1) if value != ""}
        if filled := {j: cell for j, cell in cells.items() if cell != ""}:
            yield number, filled


@dataclass
class _OdsMarkup:
    """What a sheet of an .ods file says beyond its values."""

    spans: list[_MergedCells] = field(default_factory=list)
    hidden: set[int] = field(default_factory=set)
    errors: dict[tuple[int, int], str] = field(default_factory=dict)

    def read(self, source: IO[bytes], name: str) -> None:
        """Scan the workbook's XML for one sheet."""
        in_sheet, number = False, 1
        for event, element in ElementTree.iterparse(source, ("start", "end")):
            if event == "start" and element.tag == f"{_TABLE}table":
                in_sheet = element.get(f"{_TABLE}name") == name
            elif event == "end" and element.tag == f"{_TABLE}table-row":
                if in_sheet:
                    size = int(element.get(f"{_TABLE}number-rows-repeated", 1))
                    self._row(element, range(number, number + size))
                    number += size
                element.clear()

    def _row(self, row: ElementTree.Element, numbers: range) -> None:
        if row.get(f"{_TABLE}visibility", "visible") != "visible" and any(map(len, row)):
            self.hidden.update(numbers)
        column = 1
        for cell in row:
            width = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            if (height := int(cell.get(f"{_TABLE}number-rows-spanned", 1))) > 1:
                self.spans.append(_MergedCells(column, numbers[0], numbers[0] + height - 1))
            if cell.get(f"{_CALC}value-type") == "error":
                places = ((n, j) for n in numbers for j in range(column, column + width))
                self.errors.update(dict.fromkeys(places, "".join(cell.itertext())))
            column += width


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
        markup = _OdsMarkup()
        with archive.open("content.xml") as source:
            markup.read(source, name)
        for (number, column), text in markup.errors.items():
            rows.setdefault(number, {})[column] = text
        return _sheet_grid(dict(sorted(rows.items())), markup.spans, hidden=markup.hidden)
    ranges = sheet.merged_cell_ranges or ()
    grid = _sheet_grid(
        rows, [_MergedCells(left + 1, top + 1, end + 1) for (top, left), (end, _) in ranges]
    )
    if error_rows := sorted({n for n, j in _xls_errors(file) if n in rows and j not in rows[n]}):
        finding = f"An error such as #DIV/0! was read as missing in row {listing(error_rows, 4)}."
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
            if "xl/workbook.xml" in parts:
                return _read_xlsx(archive, sheet)
            if "mimetype" in parts and b"opendocument.spreadsheet" in archive.read("mimetype"):
                return _read_xls_or_ods(file, archive, sheet)
        raise DataError("This archive is not an Excel workbook or .ods. Save it as CSV or .xlsx.")
    except DataError:
        raise
    except DAMAGE as error:
        raise DataError(f"The workbook is damaged ({error}). Save it again.") from error
