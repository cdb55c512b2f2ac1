"""The rows of one sheet of an Excel (.xlsx) workbook."""

import contextlib
import io
import re
import shutil
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any
from xml.etree import ElementTree

from agreemod.data._errors import DataError, listing, require
from agreemod.data.files._cells import Cell
from agreemod.data.files._grid import Grid
from agreemod.data.files._sheets import Rows, Span, as_cell, choose_sheet, sheet_grid

_AGGREGATE = r"(?:SUM|AVERAGE|MEDIAN|STDEV|VAR|MIN|MAX|COUNT|SUBTOTAL)[\w.]*\((?:\d+,)?"
_EMPTY_CELL = re.compile(rb'<(?:\w+:)?c r="\w+"(?: [st]="\w+")* ?(?:/>|></(?:\w+:)?c>)')
_CHUNK = 2**18


def _cell(cell: Any) -> Cell:
    value = as_cell(cell.value)
    # The format 000 shows 7 as 007, and that is the ID that its author sees.
    if isinstance(value, int) and value >= 0 and re.fullmatch("00+", cell.number_format or ""):
        return f"{value:0{len(cell.number_format)}}"
    return value


def _slim(source: IO[bytes]) -> Iterator[bytes]:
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


def _slimmed(archive: zipfile.ZipFile) -> io.BytesIO:
    """Copy a workbook. Formatting whole columns can leave it with millions of empty cells."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy:
        for name in dict.fromkeys(archive.namelist()):
            with archive.open(name) as source, copy.open(name, "w", force_zip64=True) as target:
                if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                    target.writelines(_slim(source))
                else:
                    shutil.copyfileobj(source, target)
    return file


def _rows(sheet: Any) -> Rows:
    """Yield the rows that are not blank, each as its cells by column."""
    # Some programs state a wrong size, and openpyxl would stop there.
    sheet.reset_dimensions()
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells = {j: _cell(cell) for j, cell in enumerate(row, 1) if cell.value is not None}
        if filled := {j: cell for j, cell in cells.items() if cell != ""}:
            yield number, filled


@dataclass
class _Markup:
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
        own = rf"\$?{re.escape(place.rstrip('0123456789'))}\$?\d+"
        if re.search(rf"{_AGGREGATE}(?:{own}:{own}\)|\w*\[[^@#\[])", cell.findtext("{*}f") or ""):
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


def _grid(openpyxl: Any, archive: zipfile.ZipFile, sheet: Any) -> Grid:
    markup = _Markup()
    with archive.open(sheet._worksheet_path) as source:
        markup.read(source)
    stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    markup.check_formulas(bool(stale))
    corners = map(openpyxl.utils.range_boundaries, markup.merged)
    spans = [Span(column, top, bottom) for column, top, _, bottom in corners]
    return sheet_grid(dict(_rows(sheet)), spans, markup.totals, markup.hidden)


def read_workbook(archive: zipfile.ZipFile, sheet: Any) -> Grid:
    """Read a sheet with openpyxl, which also gives number formats and error values."""
    openpyxl = require("openpyxl", "office")
    with warnings.catch_warnings():
        # These concern styles and extensions that would be lost on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        file = _slimmed(archive)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with contextlib.closing(book), zipfile.ZipFile(file) as slim:
            visible = {each.title: each.sheet_state == "visible" for each in book.worksheets}
            name = choose_sheet(visible, lambda name: _rows(book[name]), sheet)
            return _grid(openpyxl, slim, book[name])
