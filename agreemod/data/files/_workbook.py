"""The rows of one sheet of an Excel workbook."""

import contextlib
import datetime
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import IO, Any
from xml.etree import ElementTree

from pandas.api.types import is_integer

from agreemod.data._errors import DataError, listing, require, show
from agreemod.data.files._cells import Cell, is_number, tidy
from agreemod.data.files._grid import Grid

# What zipfile, the XML parsers and openpyxl raise for a damaged file.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError),
    *(AttributeError, LookupError, TypeError, ValueError),
)
_AGGREGATE = r"(?:SUM|AVERAGE|MEDIAN|STDEV|VAR|MIN|MAX|COUNT|SUBTOTAL)[\w.]*\((?:\d+,)?"


def _cell(cell: Any) -> Cell:
    value = cell.value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        whole = float(value).is_integer() and abs(value) < 2**53
        # The format 000 shows 7 as 007, and that is the ID that its author sees.
        if whole and value >= 0 and re.fullmatch("00+", cell.number_format or ""):
            return f"{int(value):0{len(cell.number_format)}}"
        return int(value) if whole else value
    if isinstance(value, datetime.datetime):
        return value
    return "" if value is None else tidy(str(value))


def _rows(sheet: Any) -> Iterator[tuple[int, dict[int, Cell]]]:
    """Yield the rows that are not blank, each as its cells by column."""
    # Some programs state a wrong size, and openpyxl would stop there.
    sheet.reset_dimensions()
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells = {j: _cell(cell) for j, cell in enumerate(row, 1) if cell.value is not None}
        if filled := {j: cell for j, cell in cells.items() if cell != ""}:
            yield number, filled


def _choose(book: Any, wanted: Any) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if isinstance(wanted, str) and wanted in sheets:
        return sheets[wanted]
    if is_integer(wanted) and 0 <= wanted < len(sheets):
        return book.worksheets[wanted]
    if wanted is not None:
        raise DataError(
            f"There is no sheet {show(wanted)}. Pass sheet= one of {listing(sheets, 20, 'or')}, "
            "or a position counted from 0."
        )
    tops = {name: [row for _, row in islice(_rows(sheet), 100)] for name, sheet in sheets.items()}
    used = [name for name, rows in tops.items() if rows]
    shown = [name for name in used if sheets[name].sheet_state == "visible"] or used
    # A sheet of notes has neither rows of several cells nor a column of numbers.
    tables = [
        name
        for name in shown
        if sum(len(r) > 1 or any(map(is_number, r.values())) for r in tops[name]) > 2
    ]
    if len(tables or shown) > 1:
        found = tables or shown
        raise DataError(
            f"The workbook has tables on sheets {listing(found, 20)}. Choose one, as in "
            f"sheet={found[0]!r}."
        )
    return sheets[(tables or shown or list(sheets))[0]]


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
    rows, markup, merged = dict(_rows(sheet)), _Markup(), set()
    with archive.open(sheet._worksheet_path) as source:
        markup.read(source)
    stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    markup.check_formulas(bool(stale))
    for span in markup.merged:
        column, top, _, bottom = openpyxl.utils.range_boundaries(span)
        if column in rows.get(top, ()):
            for number in filter(rows.__contains__, range(top + 1, bottom + 1)):
                rows[number][column] = rows[top][column]
                merged.add(number)
    used = sorted({j for row in rows.values() for j in row})
    table: Any = {number: [row.get(j, "") for j in used] for number, row in rows.items()}
    return Grid(table, None, markup.totals, merged, markup.hidden)


def read_workbook(file: IO[bytes], sheet: Any, max_bytes: float) -> Grid:
    """Read a sheet, unless the workbook would unpack to more than `max_bytes`."""
    try:
        with zipfile.ZipFile(file) as archive, warnings.catch_warnings():
            # zipfile never unpacks more than the size that a member states.
            check_size("unpacks to", sum(part.file_size for part in archive.infolist()), max_bytes)
            if "xl/workbook.xml" not in archive.namelist():
                raise DataError("This archive is not an Excel workbook. Save it as CSV or .xlsx.")
            openpyxl = require("openpyxl", "office")
            # These concern styles and extensions that would be lost on saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            with contextlib.closing(book):
                return _grid(openpyxl, archive, _choose(book, sheet))
    except DataError:
        raise
    except _DAMAGE as error:
        raise DataError(f"The workbook is damaged ({error}). Save it again.") from error


def check_size(verb: str, size: int, max_bytes: float) -> None:
    """Refuse what is too large to read."""
    if size > max_bytes:
        raise DataError(
            f"It {verb} {size:,} bytes ({size / 2**30:.2g} GiB), over the limit of "
            f"{max_bytes:,.0f}. If it is meant to be that large, raise max_bytes=."
        )
