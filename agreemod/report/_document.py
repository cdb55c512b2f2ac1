"""A titled set of tables with notes, stored as plain text until it is rendered."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from agreemod.data._notes import Note, details_of, for_paper, in_brief, next_step, revised
from agreemod.report._format import MARKS, with_minus

# Line breaks and control characters break a row in every format, and XML forbids most of them.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]+")


def one_line(text: object) -> str:
    """Return any label as one line of printable text."""
    return unicodedata.normalize("NFC", _CONTROL.sub(" ", str(text)))


@dataclass(frozen=True)
class Table:
    """Rows of text. The first column holds labels; a row of one cell is a subheading.

    Without a `header`, the table is a list of facts: a name and a value in each row.
    """

    header: Sequence[str] | None
    rows: Sequence[Sequence[str]]
    title: str = ""

    @property
    def grid(self) -> list[Sequence[str]]:
        """The header, if there is one, and the rows."""
        return [self.header, *self.rows] if self.header else list(self.rows)

    @property
    def n_columns(self) -> int:
        """The length of the longest row."""
        return max(map(len, self.grid))

    def cleaned(self) -> "Table":
        """Return the table with one line in each cell, and short rows filled out."""
        n = self.n_columns

        def clean(row: Sequence[str], fill: bool) -> list[str]:
            padding = [""] * (n - len(row)) if fill else []
            return [*map(one_line, row), *padding]

        header = clean(self.header, True) if self.header else None
        return Table(header, [clean(row, len(row) != 1) for row in self.rows], one_line(self.title))

    def split(self, parts: Mapping[str, Sequence[str]]) -> "Table":
        """Give each figure of a cell its own column; `parts` has their headings, by the cell's."""
        if not self.header:
            return self
        headings = [parts.get(heading, [heading]) for heading in self.header]

        def figures(cell: str, n: int) -> list[str]:
            bare = cell.rstrip(MARKS)
            texts = bare.split("; ")
            if len(texts) != n:
                # A cell without figures, such as a failed fit's, is true of every part.
                return [cell] * n
            return [text + cell[len(bare) :] for text in texts]

        rows = [
            [
                text
                for cell, its_headings in zip(row, headings, strict=True)
                for text in figures(cell, len(its_headings))
            ]
            if len(row) > 1
            else row
            for row in self.rows
        ]
        return Table([text for texts in headings for text in texts], rows, self.title)


@dataclass(frozen=True)
class Document:
    """What a summary or a comparison says, in no particular format.

    Attributes
    ----------
    in_one_piece : bool
        Whether a wide table is kept from being cut into panels, if that can be avoided.
    next_step : str
        The advice that ends it on screen, if not the remedy of its most important note.
    column_parts : mapping
        For the heading of a column with several figures in each cell, a heading for each.
    """

    title: str
    tables: Sequence[Table]
    notes: Sequence[str] = ()
    in_one_piece: bool = False
    next_step: str = ""
    column_parts: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def cleaned(self) -> "Document":
        """Return the document as the renderers need it, without empty tables and notes."""
        tables = [table.cleaned() for table in self.tables if table.rows]
        notes = dict.fromkeys(filter(None, map(_clean_note, self.notes)))
        return replace(self, title=one_line(self.title), tables=tables, notes=list(notes))

    def on_screen(self) -> "Document":
        """Return the document with a line for each finding, and then one next step."""
        # Sentences that the user has added after the findings and footnotes stay last.
        is_ours = (isinstance(note, Note) or note[0] in MARKS for note in self.notes)
        end = max((i for i, ours in enumerate(is_ours, 1) if ours), default=0)
        lines = list(dict.fromkeys(map(in_brief, self.notes[:end])))
        step = self.next_step or next_step(self.notes)
        closing = [f"Next: {step}"] if step else []
        if any(note not in lines for note in self.notes[:end]):
            closing.append("See .notes for details.")
        if closing:
            lines.append(" ".join(closing))
        return replace(self, notes=[*lines, *self.notes[end:]])

    def with_split_columns(self) -> "Document":
        """Return the document with one figure in each cell, as a printed page needs."""
        return replace(self, tables=[table.split(self.column_parts) for table in self.tables])

    def without_remedies(self) -> "Document":
        """Return the document for a paper's readers: no advice in code, no subject's identifier."""
        findings = map(for_paper, self.notes)
        return replace(self, notes=list(dict.fromkeys(filter(None, findings))))

    def typeset(self) -> "Document":
        """Return the document with real minus signs, except in its labels."""
        tables = [
            replace(table, rows=[[row[0], *map(with_minus, row[1:])] for row in table.rows])
            for table in self.tables
        ]
        return replace(self, tables=tables, notes=list(map(with_minus, self.notes)))


def _clean_note(note: str) -> str:
    if isinstance(note, Note):
        details = details_of(note)
        return revised(
            note,
            finding=one_line(note.finding).strip(),
            remedy=one_line(note.remedy),
            brief=one_line(details.brief),
            anonymous=one_line(details.anonymous),
        )
    return one_line(note).strip()
