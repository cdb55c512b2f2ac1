"""Fit a table to a page: wrap its labels, put intervals under estimates, or cut it into panels."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from agreemod.report._document import Table
from agreemod.report._format import ABSENT, FIGURES, MARKS, MOST_STACKED, stacked

# Widths in ems, from Computer Modern, which is wider than Times.
_EMS = {
    **dict.fromkeys("iljI.,:;'![]|", 0.29),
    **dict.fromkeys(" f-", 0.34),
    **dict.fromkeys("()rst", 0.4),
    **dict.fromkeys("0123456789acegoz*/", 0.5),
    **dict.fromkeys(MARKS, 0.6),
    **dict.fromkeys("bdhknpquvxy", 0.56),
    **dict.fromkeys("m%M@", 0.92),
    **dict.fromkeys("WÆŒ—…", 1.05),
}
# A heading that ends in brackets, such as "Bias (95% CI)", breaks before them.
_ASIDE = re.compile(rf"(.{{1,60}}) (\([^()]{{1,30}}\)[{MARKS}]*)")


def characters(text: str) -> float:
    """Measure text in a terminal's cells."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


def ems(text: str) -> float:
    """Estimate the width of typeset text."""
    return sum(_EMS.get(c) or 0.78 * characters(c) for c in text)


@dataclass(frozen=True)
class Page:
    """The room for a table, the gap between columns, and the least widths that text wraps to."""

    measure: Callable[[str], float]
    width: float
    gap: float
    least_label: float
    least_column: float
    # How far intervals are stacked in a table that has to be cut into panels anyway.
    panel_stacking: int = MOST_STACKED

    def wrap(self, text: str, width: float) -> list[str]:
        """Break text into lines: at spaces, or else within a word."""
        if self.measure(text) <= width:
            return [text]
        lines = self._filled(text, width)
        if aside := _ASIDE.fullmatch(text):
            apart = [line for part in aside.groups() for line in self._filled(part, width)]
            return min(apart, lines, key=len)
        return lines

    def _filled(self, text: str, width: float) -> list[str]:
        lines = [""]
        for word in text.split(" "):
            if lines[-1] and self.measure(f"{lines[-1]} {word}") > width:
                lines.append("")
            if lines[-1]:
                lines[-1] += " "
            if self.measure(word) <= width:
                lines[-1] += word
                continue
            for character in word:
                if lines[-1] and self.measure(lines[-1] + character) > width:
                    lines.append("")
                lines[-1] += character
        return lines


@dataclass(frozen=True)
class Panel:
    """The label column and some others, with their widths."""

    table: Table
    widths: Sequence[float]
    page: Page
    stacking: int = 0

    @property
    def width(self) -> float:
        """The width of the whole panel."""
        return sum(self.widths) + self.page.gap * (len(self.widths) - 1)

    def lines(self, row: Sequence[str]) -> list[list[str]]:
        """Break each cell of a row into lines."""
        widths = [self.page.width] if len(row) == 1 else self.widths
        return [
            stacked(cell, self.stacking) if FIGURES.fullmatch(cell) else self.page.wrap(cell, width)
            for cell, width in zip(row, widths, strict=True)
        ]


def _widths(table: Table, page: Page, stacking: int) -> tuple[list[float], list[float]]:
    """Return each column's width without wrapping, and the least that it can do with."""

    def least(cell: str, floor: float) -> float:
        if FIGURES.fullmatch(cell):
            return max(map(page.measure, stacked(cell, stacking)))
        word = max(map(page.measure, cell.split(" ")))
        return min(page.measure(cell), max(floor, min(word, 1.6 * floor)))

    def most(cell: str) -> float:
        # Stacked figures have no use for more room.
        return least(cell, 0) if FIGURES.fullmatch(cell) else page.measure(cell)

    full_rows = [row for row in table.grid if len(row) == table.n_columns]
    columns = list(zip(*full_rows, strict=True))
    floors = [page.least_label, *[page.least_column] * (len(columns) - 1)]
    return (
        [max(map(most, column)) for column in columns],
        [max(least(c, f) for c in column) for column, f in zip(columns, floors, strict=True)],
    )


def _squeeze(table: Table, page: Page, stacking: int) -> Panel:
    """Give each column its least width, and share the rest among the columns that would wrap."""
    natural, widths = _widths(table, page, stacking)
    spare = page.width - page.gap * (len(widths) - 1) - sum(widths)
    cramped = [j for j in range(len(widths)) if natural[j] > widths[j]]
    cramped.sort(key=lambda j: natural[j] - widths[j])
    for i, j in enumerate(cramped):
        width = min(natural[j], widths[j] + max(spare, 0) / (len(cramped) - i))
        spare, widths[j] = spare - (width - widths[j]), width
    return Panel(table, widths, page, stacking)


def _fit(table: Table, page: Page, most_stacking: int = MOST_STACKED) -> Panel | None:
    """Return the layout that fits the page's width in the fewest lines of body, if any does."""
    layouts = [_squeeze(table, page, stacking) for stacking in range(most_stacking + 1)]
    return min(
        (panel for panel in layouts if panel.width <= page.width + 1e-9),
        key=lambda panel: sum(max(map(len, panel.lines(row))) for row in table.rows),
        default=None,
    )


def _with_columns(table: Table, columns: Sequence[int]) -> Table:
    """Keep the labels and some columns, without the rows that they leave blank."""
    keep = [0, *columns]
    rows = [
        row if len(row) == 1 else [row[j] for j in keep]
        for row in table.rows
        if len(row) == 1 or any(row[j] not in ("", ABSENT) for j in columns) or not any(row[1:])
    ]
    following = [*map(len, rows[1:]), 1]
    rows = [row for row, size in zip(rows, following, strict=False) if len(row) > 1 or size > 1]
    title = table.title if columns[0] == 1 or not table.title else f"{table.title} (continued)"
    return replace(
        table, header=table.header and [table.header[j] for j in keep], rows=rows, title=title
    )


def first_page(tables: Sequence[Table], pages: Sequence[Page]) -> Page:
    """Choose the first page that holds every table whole, or else the last."""
    return next((p for p in pages[:-1] if all(_fit(table, p) for table in tables)), pages[-1])


def panels(table: Table, page: Page, uncut: bool = False) -> list[Panel]:
    """Lay a table out in as few panels as fit the page's width, of nearly equal size."""
    n = table.n_columns - 1
    if (whole := _fit(table, page)) or n < 2 or uncut:
        return [whole or _squeeze(table, page, MOST_STACKED)]
    most_columns, stacking = 1, page.panel_stacking
    while most_columns < n and _fit(
        _with_columns(table, range(1, most_columns + 2)), page, stacking
    ):
        most_columns += 1
    size = math.ceil(n / max(math.ceil(n / most_columns), 2))
    parts, start = [], 1
    while start <= n:
        stop = min(start + size, n + 1)
        while not (panel := _fit(_with_columns(table, range(start, stop)), page, stacking)) and (
            stop > start + 1
        ):
            stop -= 1
        parts.append(panel or _squeeze(_with_columns(table, [start]), page, MOST_STACKED))
        start = stop
    return parts
