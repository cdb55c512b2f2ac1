"""A document as an Excel workbook or a Word file."""

import io
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any

from agreemod.data._errors import require
from agreemod.report._document import Document
from agreemod.report._format import FIGURES, split_marks
from agreemod.report._layout import Page, Panel, characters, ems, first_page, panels
from agreemod.report._render import looks_like_formula

# What a spreadsheet can hold as a number and still show exactly as it is printed elsewhere.
_PLAIN = re.compile(r"[-−]?(?:0|[1-9]\d{0,2}(?P<commas>(?:,\d{3}){1,3})|[1-9]\d{0,8})(\.\d{1,6})?")
_WIDEST = 45


def _bytes(file: Any) -> bytes:
    out = io.BytesIO()
    file.save(out)
    return out.getvalue()


class _Worksheet:
    """A worksheet that is written from the top down."""

    def __init__(self, sheet: Any, widths: Sequence[float]) -> None:
        self.sheet, self.widths, self.row = sheet, widths, 0
        self.styles = require("openpyxl.styles", "office")

    def write(self, row: Sequence[str], *, right: bool, figures: bool = False, **font: Any) -> None:
        """Add a row; one of a single cell spans the sheet."""
        self.row += 1
        widths = [sum(self.widths)] if len(row) == 1 else self.widths
        for j, text in enumerate(row):
            cell = self.sheet.cell(self.row, j + 1)
            if figures and j and (plain := _PLAIN.fullmatch(text)):
                cell.value = float(text.replace(",", "").replace("−", "-"))
                decimals = re.sub(r"\d", "0", plain[2] or "")
                cell.number_format = ("#,##0" if plain["commas"] else "0") + decimals
            elif text:
                cell.value, cell.number_format = text, "@" if len(text) < 256 else "General"
                # openpyxl takes "=..." for a formula and "#N/A" for an error.
                cell.data_type, cell.quotePrefix = "s", looks_like_formula(text)
            cell.font = self.styles.Font(name="Calibri", **{"size": 11, **font})
            side = "right" if right and j else "left"
            cell.alignment = self.styles.Alignment(side, "top", wrap_text=True)
        if len(row) == 1:
            self.sheet.merge_cells(None, self.row, 1, self.row, len(self.widths))
        # Excel does not grow a merged row to fit its text.
        lines = max(math.ceil(characters(t) / w) for t, w in zip(row, widths, strict=False))
        self.sheet.row_dimensions[self.row].height = min(15 * max(lines, 1), 409)

    def rule(self) -> None:
        """Draw a line under the last row."""
        for j in range(len(self.widths)):
            border = self.styles.Border(bottom=self.styles.Side("thin"))
            self.sheet.cell(self.row, j + 1).border = border


def as_excel(document: Document) -> bytes:
    """Render as one worksheet."""
    openpyxl = require("openpyxl", "office")
    book = openpyxl.Workbook()
    book.properties.creator, book.properties.title = "", document.title[:255]
    widths = [10.0] * max([2, *(table.n_columns for table in document.tables)])
    for row in (row for table in document.tables for row in table.grid if len(row) > 1):
        for j, text in enumerate(row):
            widths[j] = max(widths[j], min(characters(text) + 2, _WIDEST))
    widths[0] += max(70 - sum(widths), 0)
    sheet, out = book.active, _Worksheet(book.active, widths)
    out.write([document.title], right=False, bold=True)
    for table in document.tables:
        if table.title:
            out.write([table.title], right=False, bold=True)
        out.rule()
        if table.header:
            out.write(table.header, right=True, bold=True)
            out.rule()
        for row in table.rows:
            headed = bool(table.header)
            out.write(row, right=headed, figures=headed, italic=len(row) == 1)
        out.rule()
        out.row += 1
    for note in document.notes:
        out.write([note], right=False, size=10)
    for j, width in enumerate(widths):
        sheet.column_dimensions[openpyxl.utils.get_column_letter(j + 1)].width = width
    sheet.title, sheet.sheet_view.showGridLines = "Table", False
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
    sheet.page_setup.orientation = "landscape" if sum(widths) > 110 else "portrait"
    return _bytes(book)


# The margin on each cell allows for bold headings and for a substituted font.
_CELLS = Page(lambda text: 1.1 * ems(text), 0, gap=1.3, least_label=8, least_column=5)
# Each page's size of Times, and whether it lies on its side. All fit A4 and US Letter.
_WORD = {
    replace(_CELLS, width=points / size - _CELLS.gap): (size, points > 450)
    for points, size in ((450, 9), (690, 9), (690, 8), (690, 7))
}


def _word_rule(docx: ModuleType, cell: Any, edges: Sequence[str]) -> None:
    """Draw a cell's borders. python-docx has no interface for them, so this writes their XML."""
    lines = "".join(f'<w:{edge} w:val="single" w:sz="6" w:color="000000"/>' for edge in edges)
    borders = f"<w:tcBorders {docx.oxml.ns.nsdecls('w')}>{lines}</w:tcBorders>"
    cell._tc.get_or_add_tcPr().append(docx.oxml.parse_xml(borders))


def _word_text(paragraph: Any, text: str, bold: bool = False, italic: bool = False) -> None:
    for part, raised in split_marks(text):
        run = paragraph.add_run(part)
        run.bold, run.italic, run.font.superscript = bold, italic, raised or None


def _word_table(docx: ModuleType, file: Any, panel: Panel) -> None:
    points, headed, grid = docx.shared.Pt, bool(panel.table.header), panel.table.grid
    widths = [width + panel.page.gap for width in panel.widths]
    spare = panel.page.width - panel.width
    if headed:
        widths = [width + spare / len(widths) for width in widths]
    else:
        widths[-1] += spare
    table = file.add_table(0, len(widths))
    table.autofit = False
    # Narrow margins leave room for a wider font, where Times is missing.
    sides = "".join(f'<w:{side} w:w="40" w:type="dxa"/>' for side in ("left", "right"))
    margins = f"<w:tblCellMar {docx.oxml.ns.nsdecls('w')}>{sides}</w:tblCellMar>"
    table._tbl.tblPr.insert_element_before(docx.oxml.parse_xml(margins), "w:tblLook")
    for column, width in zip(table.columns, widths, strict=True):
        column.width = points(width * _WORD[panel.page][0])
    for i, texts in enumerate(grid):
        row, is_header = table.add_row(), headed and i == 0
        for flag in ["w:cantSplit", "w:tblHeader"] if is_header else ["w:cantSplit"]:
            row._tr.get_or_add_trPr().append(docx.oxml.OxmlElement(flag))
        edges = ["top"] if i == 0 else []
        if is_header or i == len(grid) - 1:
            edges.append("bottom")
        cells = row.cells if len(texts) > 1 else [row.cells[0].merge(row.cells[-1])]
        for j, (cell, text, lines) in enumerate(zip(cells, texts, panel.lines(texts), strict=True)):
            paragraph = cell.paragraphs[0]
            # Word wraps words by itself, but would break an interval in the middle.
            broken = "\n".join(lines) if FIGURES.fullmatch(text) else text
            if is_header and len(lines) > 1 and lines[-1].startswith("("):
                broken = text.removesuffix(f" {lines[-1]}") + f"\n{lines[-1]}"
            _word_text(paragraph, broken, is_header, len(texts) == 1)
            paragraph.paragraph_format.keep_with_next = is_header or len(texts) == 1
            if headed and j:
                paragraph.alignment = docx.enum.text.WD_ALIGN_PARAGRAPH.RIGHT
            if edges:
                _word_rule(docx, cell, edges)


def as_word(document: Document) -> bytes:
    """Render as Word tables with a journal's three rules."""
    docx = require("docx", "office")
    file, points = docx.Document(), docx.shared.Pt
    properties = file.core_properties
    properties.author, properties.comments, properties.title = "", "", document.title[:255]
    page, section = first_page(document.tables, list(_WORD)), file.sections[0]
    size, sideways = _WORD[page]
    section.left_margin = section.right_margin = points(48 if sideways else 72)
    if sideways:
        section.top_margin = section.bottom_margin = points(48)
        section.orientation = docx.enum.section.WD_ORIENT.LANDSCAPE
        section.page_width, section.page_height = section.page_height, section.page_width
    style = file.styles["Normal"]
    style.font.name, style.font.size = "Times New Roman", points(size)
    style.paragraph_format.space_before = style.paragraph_format.space_after = points(1.5)
    style.paragraph_format.line_spacing = 1

    def heading(text: str, size: int) -> None:
        paragraph = file.add_paragraph()
        paragraph.paragraph_format.keep_with_next = True
        run = paragraph.add_run(text)
        run.bold, run.font.size = True, points(size)

    heading(document.title, 11)
    for i, panel in enumerate(p for table in document.tables for p in panels(table, page)):
        # Word joins two tables that no paragraph separates.
        if i or panel.table.title:
            heading(panel.table.title, size)
        _word_table(docx, file, panel)
    for note in document.notes:
        _word_text(file.add_paragraph(), note)
    return _bytes(file)
