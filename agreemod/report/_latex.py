"""A document as LaTeX floats that need only booktabs, and fit the standard article's page."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from agreemod.report._document import Document
from agreemod.report._latex_text import FALLBACK, escape, width_of_codes
from agreemod.report._layout import Page, Panel, ems, first_page, panels


def _measure(text: str) -> float:
    return ems(text) + width_of_codes(text)


@dataclass(frozen=True)
class _Sheet:
    """How a float is set: its font, the lines that it holds, and whether it lies on its side."""

    font: str
    lines: float
    sideways: bool


# The article class gives 345 by 550 points; an em of \footnotesize is 8.5, and a line 9.5.
# A table on its side is centred, and can reach 45 points into each margin.
_UPRIGHT = Page(_measure, width=40.5, gap=0.8, least_label=8.0, least_column=5.0)
_SHEETS = {
    _UPRIGHT: _Sheet(r"\footnotesize", 50, False),
    replace(_UPRIGHT, width=62.0): _Sheet(r"\footnotesize", 42, True),
    replace(_UPRIGHT, width=66.0): _Sheet(r"\scriptsize", 50, True),
    replace(_UPRIGHT, width=77.0): _Sheet(r"\tiny", 66, True),
}
# Turns a box on its side: with graphicx if that is loaded, or else with pdfTeX's own commands.
_TURN = (
    r"\def\agreemodturn{\ifdefined\rotatebox\rotatebox{90}{\box9}\else"
    r"\hbox to\dimexpr\ht9+\dp9\relax{\hskip\ht9\vbox to\wd9{\vss\hbox{\pdfsave"
    r"\pdfsetmatrix{0 1 -1 0}\smash{\rlap{\box9}}\pdfrestore}}\hss}\fi}"
)

# Some LaTeX, and the lines of the page that it takes.
Block = tuple[str, float]
# A row, after the opening of the tabular that it is in.
Row = tuple[int, Block, Block]


def _row(panel: Panel, row: Sequence[str], header: bool = False) -> Block:
    cells, broken = [], panel.lines(row)
    for j, lines in enumerate(broken):
        side = "r" if j and panel.table.header else "l"
        text = r"\\".join(map(escape, lines))
        if len(lines) > 1:
            text = rf"\begin{{tabular}}[{'b' if header else 't'}]{{@{{}}{side}@{{}}}}{text}"
            text += r"\end{tabular}"
        cells.append(text)
    height = max(map(len, broken))
    if len(row) == 1:
        span = rf"\multicolumn{{{len(panel.widths)}}}{{@{{}}l}}{{\itshape {cells[0]}}}"
        return rf"\addlinespace {span} \\", height + 0.5
    # A little space tells rows of several lines apart.
    gap = height > 1 and not header
    return " & ".join(cells) + r" \\" + r" \addlinespace[0.25em]" * gap, height + 0.22 * gap


def _paragraph(text: str, page: Page) -> Block:
    # A word wider than the page is the only place where LaTeX needs to be told to break.
    words = [
        r"\allowbreak{}".join(map(escape, page.wrap(word, 8.0)))
        if _measure(word) > page.width / 2
        else escape(word)
        for word in text.split(" ")
    ]
    whole = " ".join(words) if any(r"\allowbreak" in word for word in words) else escape(text)
    return whole, len(page.wrap(text, page.width))


def _opening(panel: Panel) -> Block:
    """Set a panel's title and header, which start it again on every page."""
    table = panel.table
    sides = "l" + ("r" if table.header else "l") * (len(panel.widths) - 1)
    if table.header:
        # Figures end at the right margin, so that the tables of a summary line up.
        top = [rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{sides}@{{}}}}"]
        heading, used = _row(panel, table.header, header=True)
        top += [r"\toprule", heading, r"\midrule"]
    else:
        top, used = [rf"\begin{{tabular*}}{{\linewidth}}{{@{{}}{sides}@{{}}}}", r"\toprule"], 0
    if table.title:
        title, lines = _paragraph(table.title, panel.page)
        top, used = [title + r"\par\smallskip", *top], used + lines
    return "\n".join(top), used + 2


def _tabulars(rows: Sequence[Row]) -> Block:
    texts, height = [], 0.0
    for (_, (top, lines)), own in groupby(rows, lambda row: row[:2]):
        blocks = [row[2] for row in own]
        texts += [top, *(text for text, _ in blocks), r"\bottomrule", r"\end{tabular*}\par\medskip"]
        height += lines + sum(used for _, used in blocks)
    return "\n".join(texts), height


def _paged(rows: Sequence[Row], room: float, notes: float) -> list[list[Row]]:
    """Fill floats with rows. Notes that need a float of their own take the last rows along."""
    pages: list[list[Row]] = [[]]
    for row in rows:
        if pages[-1] and _tabulars([*pages[-1], row])[1] > room:
            pages.append([])
        pages[-1].append(row)
    last = pages[-1]
    if len(last) > 1 and _tabulars(last)[1] + notes > room:
        table = sum(row[0] == last[-1][0] for row in last)
        sizes = [n for n in (table, 3, 2) if n < len(last)]
        moved = next((n for n in sizes if _tabulars(last[-n:])[1] + notes <= room), 1)
        pages[-1:] = [last[:-moved], last[-moved:]]
    return pages


def _float(title: str, body: str, sheet: _Sheet, continued: bool) -> str:
    # The list of tables is set where the fallback is not defined.
    caption = rf"\caption{'[]' * ('agreemodchar' in title)}{{{title}}}"
    if continued:
        caption = rf"\addtocounter{{table}}{{-1}}\caption[]{{{title} (continued)}}"
    style = rf"\smallskip{sheet.font}\raggedright\setlength{{\tabcolsep}}{{0.4em}}"
    lines = [caption, style, body]
    if sheet.sideways:
        box = r"\setbox9\hbox{\begin{minipage}{0.97\textheight}"
        lines = [_TURN, box, *lines, r"\end{minipage}}\centerline{\agreemodturn}"]
    lines = [FALLBACK] * (r"\agreemodchar" in caption + body) + lines
    place = "p" if sheet.sideways else "htbp"
    return "\n".join([rf"\begin{{table}}[{place}]", *lines, r"\end{table}"])


def _floats(document: Document, page: Page) -> list[str]:
    title, lines = _paragraph(document.title, page)
    room = _SHEETS[page].lines - 2 * (lines - 1)
    rows: list[Row] = []
    for i, panel in enumerate(p for table in document.tables for p in panels(table, page)):
        opening = _opening(panel)
        rows += [(i, opening, _row(panel, row)) for row in panel.table.rows]
    notes = [_paragraph(note, page) for note in document.notes]
    pages = _paged(rows, room, sum(height + 0.3 for _, height in notes))
    bodies = [_tabulars(own)[0] for own in pages]
    spare, beyond = room - _tabulars(pages[-1])[1], ""
    for text, height in notes:
        spare -= height + 0.3
        if spare >= 0:
            bodies[-1] += f"\n{text}\\par\\smallskip"
        else:
            beyond += f"\n{text}\\par\\smallskip"
    # LaTeX holds only so many floats at a time.
    floats = [
        _float(title, body, _SHEETS[page], i > 0) + "\n\\clearpage" * (i % 12 == 11)
        for i, body in enumerate(bodies)
    ]
    if beyond:
        # A float cannot break, so notes that outgrow a page follow it as running text.
        fallback = FALLBACK * (r"\agreemodchar" in beyond)
        floats.append(rf"\clearpage{{{fallback}\footnotesize\raggedright{beyond}}}")
    return floats


def as_latex(document: Document) -> str:
    """Render for a manuscript that loads booktabs. What overflows a float goes on in another."""
    pages = list(_SHEETS)
    page = first_page(document.tables, pages)
    floats = _floats(document, page)
    if document.in_one_piece and len(floats) == 2:
        # One step down in size, or a turn, is worth it to stay on one page.
        tried = (_floats(document, other) for other in pages[pages.index(page) + 1 : -1])
        floats = next((own for own in tried if len(own) == 1), floats)
    return "\n".join(floats)
