"""A document as text, Markdown, HTML or CSV."""

import csv
import html
import io
import re
from collections.abc import Iterator, Sequence
from itertools import zip_longest

from agreemod.report._document import Document, Table
from agreemod.report._format import FIGURES, MARKS, split_marks, stacked
from agreemod.report._layout import Page, Panel, characters, panels

_TERMINAL = Page(characters, width=120, gap=2, least_label=30, least_column=16, panel_stacking=0)
_PROSE = 72


def _pad(text: str, width: float, right: bool) -> str:
    space = " " * int(width - characters(text))
    return space + text if right else text + space


def _text_row(panel: Panel, row: Sequence[str], width: float) -> Iterator[str]:
    headed = bool(panel.table.header)
    widths = list(panel.widths)
    if headed:
        # Figures end at the right edge of the rules.
        widths[0] += width - panel.width
    for parts in zip_longest(*panel.lines(row), fillvalue=""):
        cells = [_pad(part, widths[j], headed and j > 0) for j, part in enumerate(parts)]
        yield "  ".join(cells).rstrip()


def as_text(document: Document) -> str:
    """Render for a terminal."""
    whole = document.in_one_piece
    blocks = [panel for table in document.tables for panel in panels(table, _TERMINAL, whole)]
    width = int(max([_PROSE, *(panel.width for panel in blocks)]))
    lines = [*filter(None, _TERMINAL.wrap(document.title, width)), "=" * width]
    for panel in blocks:
        table = panel.table
        lines += _TERMINAL.wrap(table.title, width) if table.title else []
        if table.header:
            lines += [*_text_row(panel, table.header, width), "-" * width]
        for row in table.rows:
            if len(row) == 1 and row is not table.rows[0]:
                lines.append("")
            lines += _text_row(panel, row, width)
        lines.append("=" * width)
    for note in document.notes:
        first, *rest = _TERMINAL.wrap(note, width - 2)
        lines += [first if first[0] in MARKS else f"- {first}", *(f"  {line}" for line in rest)]
    return "\n".join(lines)


# The first signs are markup wherever they stand, and the rest only beside or within a word.
_MARKUP = re.compile(r"[\\`*\[\]|$]|<(?! )|&(?=[#\w]+;)|~(?! )|(?<! )~|(?<![^\W_])_|_(?![^\W_])")


def _markdown(text: str) -> str:
    return _MARKUP.sub(lambda sign: "&lt;" if sign[0] == "<" else "\\" + sign[0], text.strip())


def _bold(text: str) -> str:
    return f"**{_markdown(text)}**" if text.strip() else ""


def _markdown_table(table: Table) -> str:
    n = table.n_columns
    grid = [
        [_bold(row[0]), *[""] * (n - 1)] if len(row) == 1 else list(map(_markdown, row))
        for row in [table.header or [""] * n, *table.rows]
    ]
    widths = [max(3, *map(characters, column)) for column in zip(*grid, strict=True)]
    right = [bool(table.header) and j > 0 for j in range(n)]
    dashes = ["-" * int(width - 1) for width in widths]
    grid.insert(1, [f"{d}:" if r else f":{d}" for d, r in zip(dashes, right, strict=True)])
    return "\n".join(f"| {' | '.join(map(_pad, row, widths, right))} |" for row in grid)


def as_markdown(document: Document) -> str:
    """Render as Markdown with pipe tables."""
    parts = [_bold(document.title)]
    for table in document.tables:
        parts += [_bold(table.title), _markdown_table(table)]
    # A note that starts like a list, a heading or a quotation stays a paragraph.
    parts += [
        re.sub(r"^(\d+(?=[.)]( |$))|(?=[-+#>=:]))", r"\1\\", _markdown(note))
        for note in document.notes
    ]
    return "\n\n".join(filter(None, parts))


def _tag(name: str, text: str, style: str, attributes: str = "") -> str:
    parts = (
        f"<sup>{part}</sup>" if raised else html.escape(part) for part, raised in split_marks(text)
    )
    return f'<{name}{attributes} style="{style}">{"".join(parts)}</{name}>'


def _html_table(table: Table) -> Iterator[str]:
    # Styles are inline, because notebooks, mail and word processors drop style sheets.
    left, right = (
        f"text-align:{side};vertical-align:top;padding:0.15em 0.6em" for side in ("left", "right")
    )
    rules = "border-collapse:collapse;border-top:2px solid;border-bottom:2px solid"
    yield f'<div style="overflow-x:auto"><table style="{rules};margin:0.8em 0">'
    if table.title:
        yield _tag("caption", table.title, "text-align:left;caption-side:top")
    if table.header:
        cells = [
            _tag("th", cell, right if j else left, ' scope="col"')
            for j, cell in enumerate(table.header)
        ]
        yield f'<thead><tr style="border-bottom:1px solid">{"".join(cells)}</tr></thead>'
    yield "<tbody>"
    for label, *values in table.rows:
        if values:
            cells = [_tag("th", label, f"{left};font-weight:normal", ' scope="row"')]
        else:
            style = f"{left};padding-top:0.6em;font-weight:normal;font-style:italic"
            cells = [_tag("th", label, style, f' colspan="{table.n_columns}"')]
        for value in values:
            style = right if table.header else left
            if FIGURES.fullmatch(value):
                cells.append(_tag("td", "\n".join(stacked(value, 1)), f"{style};white-space:pre"))
            else:
                cells.append(_tag("td", value, style))
        yield f"<tr>{''.join(cells)}</tr>"
    yield "</tbody></table></div>"


def as_html(document: Document) -> str:
    """Render a fragment for a notebook or a web page."""
    return "\n".join(
        [
            # The classes keep a notebook from reading dollar signs as mathematics.
            '<div class="agreemod tex2jax_ignore mathjax_ignore">',
            _tag("p", document.title, "font-weight:bold"),
            *(line for table in document.tables for line in _html_table(table)),
            *(
                _tag("p", n, "font-size:0.85em;margin:0.3em 0;max-width:55em")
                for n in document.notes
            ),
            "</div>",
        ]
    )


def as_html_page(document: Document) -> str:
    """Render a whole web page."""
    head = f'<meta charset="utf-8"><title>{html.escape(document.title)}</title>'
    body = f'<body style="font-family:sans-serif">\n{as_html(document)}\n</body>'
    return f'<!DOCTYPE html>\n<html lang="en">\n<head>{head}</head>\n{body}\n</html>'


def looks_like_formula(cell: str) -> bool:
    """Tell whether a spreadsheet would try to evaluate a cell."""
    return cell.lstrip().startswith(tuple("=+-@")) and not FIGURES.fullmatch(cell)


def as_csv(document: Document) -> str:
    """Render as comma-separated rows of equal length."""
    rows: list[Sequence[str]] = [[document.title]]
    for table in document.tables:
        if table.title:
            rows.append([table.title])
        rows += [*table.grid, []]
    rows += [[note] for note in document.notes]
    n, out = max(map(len, rows)), io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(
        [f"'{cell}" if looks_like_formula(cell) else cell for cell in row] + [""] * (n - len(row))
        for row in rows
    )
    return out.getvalue()
