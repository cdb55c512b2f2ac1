"""A document as LaTeX floats that need only booktabs, and fit the standard article's page."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

from agreemod.data._errors import DataError, show
from agreemod.report._document import Document
from agreemod.report._format import split_marks
from agreemod.report._layout import Page, Panel, ems, first_page, panels

# Any text is written so that pdflatex can set it with no package loaded.
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P S Sigma T Upsilon Phi X Psi Omega"
_SIGNS = (
    "≥geq ≤leq ⩾geq ⩽leq ≠neq ≈approx ≃simeq ≡equiv ∼sim ∝propto ±pm ∓mp ×times ÷div ·cdot ⋅cdot "
    "∞infty √surd ∑Sigma ∏Pi ∆Delta ∂partial ∈in →rightarrow ←leftarrow ↔leftrightarrow ↑uparrow "
    "↓downarrow ⇒Rightarrow ≪ll ≫gg ∗ast ϕphi ϵepsilon ϑvartheta µmu ℓell •bullet"
)
_MATHS = {
    chr(first + i): f"\\{name}" if len(name) > 1 else rf"\mathrm{{{name}}}"
    for first, names in ((ord("α"), _GREEK), (ord("Α"), _CAPITALS))
    for i, name in enumerate(names.split())
}
_MATHS |= {sign[0]: f"\\{sign[1:]}" for sign in _SIGNS.split()}
_MATHS |= {"−": "-", "°": r"^\circ", "′": "'", "″": "''"}
_MATHS_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304", ["grave", "acute", "hat", "tilde", "bar"], strict=True)
)

_TEXT = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": "{`}",
    '"': "''",
    "–": r"\textendash{}",
    "—": r"\textemdash{}",
    "‘": "{`}",
    "’": "'",
    "“": "{``}",
    "”": "''",
    "…": r"\dots{}",
    "\xa0": "~",
    **dict.fromkeys("‐‑", "-"),
}
_TEXT |= {
    letter[0]: f"\\{letter[1:]}{{}}"
    for letter in ("ßss", "øo", "ØO", "æae", "ÆAE", "œoe", "ŒOE", "łl", "ŁL", "ıi", "§S", "†dag")
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0326\u0327",
        "`'^~=u.\"rHvdcc",
        strict=True,
    )
)
# LaTeX knows these, but its default font encoding lacks them.
_T1 = "ąĄęĘįĮųŲǫǪðÐþÞđĐŋŊ«»‹›„‚"

# A character that the engine or the loaded encodings know is set; any other shows its code point.
_FALLBACK = (
    r"\def\agreemodchar#1#2{\ifdefined\Umathcode#1\else"
    r"\ifcsname u8:\detokenize{#1}\endcsname#1\else[U+#2]\fi\fi}"
)


def _symbol(cluster: str) -> str:
    """Translate one character with any accents on it."""
    if cluster in _TEXT:
        return _TEXT[cluster]
    if cluster.isascii():
        return cluster
    if cluster in _T1:
        return rf"{{\fontencoding{{T1}}\selectfont {cluster}}}"
    base, *marks = list(unicodedata.normalize("NFD", cluster))
    if cluster in _MATHS:
        base, marks = cluster, []
    if base in _MATHS and all(mark in _MATHS_ACCENTS for mark in marks):
        text = _MATHS[base]
        for mark in marks:
            text = rf"\{_MATHS_ACCENTS[mark]}{{{text}}}"
        return rf"\ensuremath{{{text}}}"
    if base.isascii() and base.isalpha() and all(mark in _ACCENTS for mark in marks):
        text = r"\i" if base == "i" and marks[0] < "\u0320" else base
        for i, mark in enumerate(marks):
            # A text accent sits only on a bare letter.
            if i and mark in _MATHS_ACCENTS:
                text = rf"\ensuremath{{\{_MATHS_ACCENTS[mark]}{{\mbox{{{text}}}}}}}"
            else:
                text = rf"\{_ACCENTS[mark]}{{{text}}}"
        return text
    plain = unicodedata.normalize("NFKC", cluster)
    kind = unicodedata.decomposition(cluster[0]).partition(" ")[0]
    if plain != cluster and kind != "<fraction>":
        command = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}.get(kind, "")
        return f"{command}{{{escape(plain)}}}"
    return "".join(
        _symbol(c) if c.isascii() else rf"\agreemodchar{{{c}}}{{{ord(c):04X}}}"
        for c in cluster
        if unicodedata.category(c) != "Cf"
    )


_TOKEN = re.compile(
    r"(?P<negative>(?<![^\s(\[])-\d+(?:\.\d+)?(?![^\s)\],;.%e]))"
    r"|(?P<minus>(?<=\de)-(?=\d)|(?<![^\s(\[])-(?=inf\b))"
    r"|(?P<opening>(?<![^\s(\[=])['\"](?=\S))"
    r"|(?P<ligature>-(?=-))"
    r"|(?P<tilde>(?<= )~(?= ))"
    "|.[\u0300-\u036f]*"
)


def _token(match: re.Match[str]) -> str:
    text = match[0]
    forms = {
        "negative": f"${text}$",
        "minus": "$-$",
        "opening": "`" if text == "'" else "``",
        "ligature": "-{}",
        "tilde": r"\ensuremath{\sim}",
    }
    return forms[match.lastgroup] if match.lastgroup else _symbol(text)


def escape(text: str) -> str:
    """Write text so that LaTeX prints it and runs none of it."""
    # After the end of a row, LaTeX would take a bracket or a star as an option.
    guard = "{}" if text.lstrip().startswith(("[", "*")) else ""
    return guard + "".join(
        rf"\textsuperscript{{{part}}}" if raised else _TOKEN.sub(_token, part)
        for part, raised in split_marks(text)
    )


def _measure(text: str) -> float:
    """Estimate the width of text in ems, allowing for characters that print as code points."""
    n_code_points = 0 if text.isascii() else escape(text).count(r"\agreemodchar")
    return ems(text) + 4.3 * n_code_points


@dataclass(frozen=True)
class _FloatStyle:
    """How a float is set: its font, the lines that it holds, and whether it lies on its side."""

    font: str
    lines: float
    sideways: bool


# The article class gives at least 345 by 540 points; an em of the 8-point font is 8.5.
# Sizes are in points, because \footnotesize grows with the class's size faster than its line does.
# A table on its side is centred, and can extend 45 points into each margin.
_UPRIGHT = Page(_measure, width=40.5, gap=0.8, least_label=8.0, least_column=5.0)
_EIGHT_POINTS = r"\fontsize{8}{9.5}\selectfont"
_STYLES = {
    _UPRIGHT: _FloatStyle(_EIGHT_POINTS, 50, False),
    replace(_UPRIGHT, least_label=4.5, least_column=4.0): _FloatStyle(_EIGHT_POINTS, 50, False),
    replace(_UPRIGHT, width=62.0): _FloatStyle(_EIGHT_POINTS, 42, True),
    replace(_UPRIGHT, width=66.0): _FloatStyle(r"\fontsize{7}{8}\selectfont", 50, True),
    replace(_UPRIGHT, width=77.0): _FloatStyle(r"\fontsize{5}{6}\selectfont", 66, True),
}
# Turns a box on its side: with graphicx if that is loaded, or else with pdfTeX's own commands.
_TURN = (
    r"\def\agreemodturn{\ifdefined\rotatebox\rotatebox{90}{\box9}\else"
    r"\hbox to\dimexpr\ht9+\dp9\relax{\hskip\ht9\vbox to\wd9{\vss\hbox{\pdfsave"
    r"\pdfsetmatrix{0 1 -1 0}\smash{\rlap{\box9}}\pdfrestore}}\hss}\fi}"
)

_LABEL = re.compile(r"[\w:.+/ -]+", re.ASCII)

# Some LaTeX, and the lines of the page that it takes.
Block = tuple[str, float]


class _BodyRow(NamedTuple):
    """A row of a table, with the number of its panel and the opening of that panel's tabular."""

    panel: int
    opening: Block
    block: Block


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
    line = " & ".join(cells) + r" \\"
    if height > 1 and not header:
        # A little space tells rows of several lines apart.
        return line + r" \addlinespace[0.25em]", height + 0.22
    return line, height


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


def _tabulars(rows: Sequence[_BodyRow]) -> Block:
    texts, height = [], 0.0
    for (_, (top, lines)), panel_rows in groupby(rows, lambda row: (row.panel, row.opening)):
        blocks = [row.block for row in panel_rows]
        texts += [top, *(text for text, _ in blocks), r"\bottomrule", r"\end{tabular*}\par\medskip"]
        height += lines + sum(used for _, used in blocks)
    return "\n".join(texts), height


def _paged(rows: Sequence[_BodyRow], room: float, notes: float) -> list[list[_BodyRow]]:
    """Fill floats with rows. Notes that need a float of their own take the last rows along."""
    pages: list[list[_BodyRow]] = [[]]
    for row in rows:
        if pages[-1] and _tabulars([*pages[-1], row])[1] > room:
            pages.append([])
        pages[-1].append(row)
    last = pages[-1]
    if len(last) > 1 and _tabulars(last)[1] + notes > room:
        in_last_panel = sum(row.panel == last[-1].panel for row in last)
        sizes = [n for n in (in_last_panel, 3, 2) if n < len(last)]
        moved = next((n for n in sizes if _tabulars(last[-n:])[1] + notes <= room), 1)
        pages[-1:] = [last[:-moved], last[-moved:]]
    return pages


def _float(title: str, body: str, style: _FloatStyle, continued: bool, label: str | None) -> str:
    # The list of tables is set where the fallback is not defined.
    short_title = "[]" if "agreemodchar" in title else ""
    caption = rf"\caption{short_title}{{{title}}}"
    if continued:
        caption = rf"\addtocounter{{table}}{{-1}}\caption[]{{{title} (continued)}}"
    elif label is not None:
        caption += rf"\label{{{label}}}"
    settings = rf"\smallskip{style.font}\raggedright\setlength{{\tabcolsep}}{{0.4em}}"
    lines = [caption, settings, body]
    if style.sideways:
        box = r"\setbox9\hbox{\begin{minipage}{0.97\textheight}"
        lines = [_TURN, box, *lines, r"\end{minipage}}\centerline{\agreemodturn}"]
    if r"\agreemodchar" in caption + body:
        lines = [_FALLBACK, *lines]
    place = "p" if style.sideways else "htbp"
    return "\n".join([rf"\begin{{table}}[{place}]", *lines, r"\end{table}"])


def _floats(document: Document, page: Page, label: str | None) -> list[str]:
    title, lines = _paragraph(document.title, page)
    room = _STYLES[page].lines - 2 * (lines - 1)
    rows: list[_BodyRow] = []
    for i, panel in enumerate(p for table in document.tables for p in panels(table, page)):
        opening = _opening(panel)
        rows += [_BodyRow(i, opening, _row(panel, row)) for row in panel.table.rows]
    notes = [_paragraph(note, page) for note in document.notes]
    pages = _paged(rows, room, sum(height + 0.3 for _, height in notes))
    bodies = [_tabulars(page_rows)[0] for page_rows in pages]
    spare, overflow = room - _tabulars(pages[-1])[1], ""
    for text, height in notes:
        spare -= height + 0.3
        if spare >= 0:
            bodies[-1] += f"\n{text}\\par\\smallskip"
        else:
            overflow += f"\n{text}\\par\\smallskip"
    # LaTeX holds only so many floats at a time.
    floats = [
        _float(title, body, _STYLES[page], i > 0, label) + ("\n\\clearpage" if i % 12 == 11 else "")
        for i, body in enumerate(bodies)
    ]
    if overflow:
        # A float cannot break, so notes that outgrow a page follow it as running text.
        fallback = _FALLBACK if r"\agreemodchar" in overflow else ""
        floats.append(rf"\clearpage{{{fallback}{_EIGHT_POINTS}\raggedright{overflow}}}")
    return floats


def as_latex(document: Document, label: str | None = None) -> str:
    """Render for a manuscript that loads booktabs. What overflows a float goes on in another."""
    if label is not None and not (isinstance(label, str) and _LABEL.fullmatch(label)):
        raise DataError(
            f'label must be a name such as "tab:agreement", of letters, digits, spaces and the '
            f"signs : . _ + / -, not {show(label)}."
        )
    pages = list(_STYLES)
    page = first_page(document.tables, pages)
    floats = _floats(document, page, label)
    if document.in_one_piece and len(floats) == 2:
        # One step down in size, or a turn, is worth it to stay on one page.
        layouts = (_floats(document, other, label) for other in pages[pages.index(page) + 1 : -1])
        floats = next((layout for layout in layouts if len(layout) == 1), floats)
    return "\n".join(floats)
