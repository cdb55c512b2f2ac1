"""A table's footnotes: one for each kind of finding, marked where it applies."""

import re
from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

from agreemod.base._analysis import analysis_of
from agreemod.base._rows import Row
from agreemod.data._notes import (
    STATEMENTS,
    Note,
    by_importance,
    carried,
    for_paper,
    gist_of,
    prefixed,
)
from agreemod.diagnostics._findings import IN_GENERAL
from agreemod.inference._robust import influence_reason
from agreemod.report._format import MARKS, series

_MOST_QUOTED = 3
# Labels, numbers and plurals.
_PARTICULARS = re.compile(r"'[^']*'|-?\d[\d.,]*|s\b")
# The notes without which a figure would be misread. A table without notes still has these.
ESSENTIAL = (*STATEMENTS, "undefined", "fewer_subjects")

# A cell's row and column.
Cell = tuple[int, int]
# Where a mark stands. One on a row's label has no column, and one on a heading has no row.
Place = tuple[int | None, int | None]


class PlacedNote(NamedTuple):
    """A footnote and the places of its mark. With no places, it concerns the whole table."""

    places: Sequence[Place]
    paragraphs: Sequence[str]


def brackets(notes: Iterable[Note]) -> str:
    """Say what square brackets hold, and why, from the notes of the cells that have them."""
    gists = (gist_of(note) for note in notes if note.code == "robust_wider")
    reasons = dict.fromkeys(filter(None, gists))
    return (
        "Square brackets hold the robust interval or bound, where the usual one is too optimistic "
        f"because {', or because '.join(reasons) or influence_reason('subject')}."
    )


def _cautions(row: Row) -> list[Note]:
    """Return the cautions that bear on a figure. They quote an index only under that index."""
    if row.fit is None or row.parameter is None:
        return [note for note in row.notes if note.caution]
    if row.parameter.key in analysis_of(row.fit).leading:
        return [note for note in row.notes if note.caution]
    return carried(row.notes, "bias", "scatter") if row.parameter.units else carried(row.notes)


def findings(rows: Iterable[Row], explained: Container[Note]) -> list[Note]:
    """Return what a reader must know of a cell's figures, besides what is `explained` already."""
    notes = []
    for row in rows:
        if row.reason:
            notes.append(Note("undefined", f"Not estimable. {row.cause or row.reason}"))
        notes += [note for note in _cautions(row) if note not in explained]
    return notes


@dataclass
class _Footnote:
    """One kind of finding: its wording without figures, and its exact wording in each cell."""

    code: str
    gist: str = ""
    cells: dict[Cell, str] = field(default_factory=dict)

    def text(self, rows: Sequence[str], columns: Sequence[str]) -> str:
        """State the finding once, or each of a few wordings after the names of its cells."""
        cells_by_finding: dict[str, list[Cell]] = {}
        for cell, finding in self.cells.items():
            cells_by_finding.setdefault(finding, []).append(cell)
        if len(cells_by_finding) == 1:
            return next(iter(cells_by_finding))
        figures_matter = self.code in ("fewer_subjects", "robust_wider")
        if self.gist and not figures_matter:
            return self.gist
        parts = {
            finding: f"{self._name_cells(cells, rows, columns)}: {finding}"
            for finding, cells in cells_by_finding.items()
        }
        if figures_matter or len(parts) <= _MOST_QUOTED:
            return " ".join(parts.values())
        # One wording stands for those that differ from it in figures and labels alone. Cells can
        # be empty for quite different reasons, and each of those is stated.
        examples: dict[str, str] = {}
        for finding, part in parts.items():
            kind = _PARTICULARS.sub("", finding) if self.code == "undefined" else ""
            examples.setdefault(kind, part)
        if len(examples) == len(parts):
            return " ".join(examples.values())
        return f"{' '.join(examples.values())} Likewise wherever this mark stands."

    def _name_cells(
        self, cells: Sequence[Cell], rows: Sequence[str], columns: Sequence[str]
    ) -> str:
        """Name some cells by their rows, their columns or both, to tell them from the others."""
        in_rows, in_columns = (dict.fromkeys(positions) for positions in zip(*cells, strict=True))
        row_names = series(rows[i] for i in in_rows)
        column_names = series(columns[j] for j in in_columns)
        others = self.cells.keys() - cells
        if not any(i in in_rows for i, _ in others):
            return row_names
        if not any(j in in_columns for _, j in others):
            return column_names
        return ", ".join(filter(None, [row_names, column_names]))

    def places(self, filled: set[Cell]) -> list[Place]:
        """Mark a whole column on its heading and a whole row on its label, in the fewest marks."""
        filled = filled | self.cells.keys()
        columns_first, rows_first = self._cover(filled, (1, 0)), self._cover(filled, (0, 1))
        # What defines a column belongs on its heading, even over a single row.
        if self.code == "definition" and len({i for i, _ in filled}) == 1:
            return [(None, j) for _, j in self.cells]
        if self.code == "definition":
            return columns_first
        return min(columns_first, rows_first, key=len)

    def _cover(self, filled: set[Cell], axes: Sequence[int]) -> list[Place]:
        """Mark whole rows (axis 0) and columns (axis 1) in that order, then the cells left over."""
        unmarked, places = set(self.cells), list[Place]()
        for axis in axes:
            n_filled = Counter(cell[axis] for cell in filled)
            n_concerned = Counter(cell[axis] for cell in self.cells)
            for k, n_unmarked in Counter(cell[axis] for cell in unmarked).items():
                if n_unmarked > 1 and n_filled[k] == n_concerned[k]:
                    places.append((None, k) if axis else (k, None))
            unmarked = {(i, j) for i, j in unmarked if not {(i, None), (None, j)} & set(places)}
        return [*places, *unmarked]


def cell_footnotes(
    notes: Mapping[Cell, Sequence[Note]], rows: Sequence[str], columns: Sequence[str]
) -> list[PlacedNote]:
    """Merge the cells' notes by their codes. `rows` and `columns` are the names of those."""
    kinds: dict[tuple[str, str], _Footnote] = {}
    for cell, cell_notes in notes.items():
        for note in cell_notes:
            # Definitions are never merged, since each is a fact of its own column.
            kind = note.code, note.finding if note.code == "definition" else ""
            gist = IN_GENERAL.get(note.code, gist_of(note))
            cells = kinds.setdefault(kind, _Footnote(note.code, gist)).cells
            if (finding := for_paper(note)) not in (before := cells.get(cell, "")):
                cells[cell] = f"{before} {finding}".strip()
    # A cell without figures does not keep a finding from its column's heading.
    failed = kinds.get(("undefined", ""), _Footnote("")).cells.keys()
    return [
        PlacedNote(
            footnote.places(notes.keys() - (() if footnote.code == "undefined" else failed)),
            [footnote.text(rows, columns)],
        )
        for footnote in kinds.values()
    ]


def column_footnotes(notes: Sequence[Sequence[str]]) -> list[PlacedNote]:
    """Give each note once, on the headings of its columns; one about all of them needs no mark.

    The notes on the same columns share a mark. Plain sentences make up its first paragraph, and
    each `Note` follows with its remedy.
    """
    notes_by_places: dict[tuple[Place, ...], list[str]] = {}
    for note in dict.fromkeys(chain.from_iterable(notes)):
        headings = tuple((None, j) for j, column in enumerate(notes) if note in column)
        notes_by_places.setdefault(headings if len(headings) < len(notes) else (), []).append(note)
    footnotes = []
    for places, texts in notes_by_places.items():
        paragraphs: list[str] = [*by_importance(text for text in texts if isinstance(text, Note))]
        if sentences := [text for text in texts if not isinstance(text, Note)]:
            paragraphs.insert(0, " ".join(sentences))
        footnotes.append(PlacedNote(places, paragraphs))
    return footnotes


def lettered(footnotes: Sequence[PlacedNote]) -> tuple[dict[Place, str], list[str]]:
    """Give the footnotes their letters. Return the marks by place, and the notes to print."""

    def reading_order(footnote: PlacedNote) -> list[int]:
        return min([-1 if k is None else k for k in place] for place in footnote.places)

    marks: dict[Place, str] = {}
    printed = [note for places, paragraphs in footnotes if not places for note in paragraphs]
    marked = sorted((footnote for footnote in footnotes if footnote.places), key=reading_order)
    for i, (places, paragraphs) in enumerate(marked):
        # Once the alphabet runs out, the last letter takes all the rest.
        mark = MARKS[min(i, len(MARKS) - 1)]
        marks |= {place: marks.get(place, "").removesuffix(mark) + mark for place in places}
        printed += [
            prefixed(f"{mark} ", text) if isinstance(text, Note) else f"{mark} {text}"
            for text in paragraphs
        ]
    return marks, printed
