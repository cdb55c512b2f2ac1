"""The rows of one sheet of an .xls or .ods workbook.

python-calamine reads the values. It gives an error such as #DIV/0! as an empty cell, so those
are looked for in the file itself.
"""

import re
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

from agreemod.data._errors import DataError, listing, require
from agreemod.data._notes import Note
from agreemod.data.files._grid import Grid
from agreemod.data.files._sheets import Rows, Span, as_cell, choose_sheet, sheet_grid

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
# The BIFF records of a formula whose result is an error, and of a typed error: row, then column.
# #NULL! and #N/A, which do mean missing, are not among the codes.
_XLS_ERROR = re.compile(
    rb"\x06\x00..(...\x00)..\x02.[\x07\x0f\x17\x1d\x24]...\xff\xff"
    rb"|\x05\x02\x08\x00(...\x00)..[\x07\x0f\x17\x1d\x24]\x01",
    re.DOTALL,
)


def _rows(sheet: Any) -> Rows:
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

    spans: list[Span] = field(default_factory=list)
    hidden: set[int] = field(default_factory=set)
    errors: dict[tuple[int, int], str] = field(default_factory=dict)

    def read(self, source: IO[bytes], name: str) -> None:
        """Scan the workbook's XML for one sheet."""
        wanted, number = False, 1
        for event, element in ElementTree.iterparse(source, ("start", "end")):
            if event == "start" and element.tag == f"{_TABLE}table":
                wanted = element.get(f"{_TABLE}name") == name
            elif event == "end" and element.tag == f"{_TABLE}table-row":
                if wanted:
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
                self.spans.append(Span(column, numbers[0], numbers[0] + height - 1))
            if cell.get(f"{_CALC}value-type") == "error":
                places = ((n, j) for n in numbers for j in range(column, column + width))
                self.errors.update(dict.fromkeys(places, "".join(cell.itertext())))
            column += width


def _xls_errors(file: Path) -> Iterator[tuple[int, int]]:
    """Yield the row and column of each error value, on whichever sheet it is."""
    for found in _XLS_ERROR.finditer(file.read_bytes()):
        row, column = struct.unpack("<HH", found[1] or found[2])
        yield row + 1, column + 1


def read_other_workbook(file: Path, archive: zipfile.ZipFile | None, wanted: Any) -> Grid:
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
        name = choose_sheet(visible, lambda name: _rows(book.get_sheet_by_name(name)), wanted)
        sheet = book.get_sheet_by_name(name)
    except calamine.CalamineError as error:
        raise DataError(
            f"It is damaged, password-protected or not a workbook ({error}). Save the table "
            "again as .xls, .xlsx or CSV, with no password."
        ) from error
    rows = dict(_rows(sheet))
    if archive is not None:
        markup = _OdsMarkup()
        with archive.open("content.xml") as source:
            markup.read(source, name)
        for (number, column), text in markup.errors.items():
            rows.setdefault(number, {})[column] = text
        return sheet_grid(dict(sorted(rows.items())), markup.spans, hidden=markup.hidden)
    ranges = sheet.merged_cell_ranges or ()
    grid = sheet_grid(rows, [Span(left + 1, top + 1, end + 1) for (top, left), (end, _) in ranges])
    if lost := sorted({n for n, j in _xls_errors(file) if n in rows and j not in rows[n]}):
        finding = f"An error such as #DIV/0! was read as missing in row {listing(lost, 4)}."
        remedy = "Save the workbook as .xlsx to see each error as text."
        grid.notes.append(Note("error_cells", finding, remedy, caution=True))
    return grid
