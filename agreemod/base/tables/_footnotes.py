"""A table's footnotes: one for each kind of finding, marked where it applies."""

import re
from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from agreemod.base._rows import Row
from agreemod.data._notes import Note
from agreemod.inference._robust import swaying
from agreemod.report._format import MARKS, series

# What the shared checks find, in words that hold for every fit that fails one.
_IN_GENERAL = {
    "linked_replicates": "Readings that seem to have been taken together count as independent.",
    "time_effect": "The readings change over time, and the model does not allow for it.",
    "unequal_errors": "The methods' errors differ in size, and the model takes them as equal.",
    "unequal_interaction": "Some methods vary more from subject to subject than the model allows.",
    "interaction": "The methods' difference varies between subjects more than the model allows.",
    "scale_shift": "The methods differ in scale, so their difference depends on the magnitude.",
    "negative_correlation": "The methods' readings are negatively correlated.",
    "influential_subject": "The estimate depends heavily on a few outlying subjects.",
    "confounded_covariate": "A covariate absorbs part of the difference between the methods.",
    "ambiguous_method": "The column that was taken to hold the methods may not be the right one.",
    "shared_variances": "The variances are those of the whole sample, not of the subgroup alone.",
    "non_normal": "The data depart from the normal distribution that the model assumes.",
    "spread_grows": "The spread of the differences changes with the magnitude.",
}
_MOST_QUOTED = 3
_CODE = re.compile(r"\w=|\w\(|\w_\w+Model|[a-z]Model\b")

# A cell's row and column. A mark on a row's label has no column, and one on a heading no row.
Place = tuple[int | None, int | None]


def _reason(text: str) -> Note:
    """Put an error in a paper's words: its cause, without the advice that follows."""
    cause = re.split(r"(?<=[\w)'])\. (?=[A-Z])", text)[0]
    clauses = cause.rstrip(".").split(": ")
    kept = next((i for i, clause in enumerate(clauses) if _CODE.search(clause)), len(clauses))
    return Note(
        "undefined", f"Not estimable. {': '.join(clauses[:kept])}{'.' * bool(kept)}".strip()
    )


def brackets(notes: Iterable[Note]) -> str:
    """Say what square brackets hold, and why, from the notes of the cells that have them."""
    reasons = {note._gist: 0 for note in notes if note.code == "robust_wider" and note._gist}
    return (
        "Square brackets hold the robust interval or bound, where the usual one is too optimistic "
        f"because {', or because '.join(reasons) or swaying('subject')}."
    )


def findings(rows: Iterable[Row], shown: Container[Note]) -> list[Note]:
    """Return what a reader must know of a cell's figures, besides the notes that are `shown`."""
    found = []
    for row in rows:
        found += [_reason(row.reason)] if row.reason else []
        found += [note for note in row.notes if note.caution and note not in shown]
    return found


@dataclass
class _Footnote:
    code: str
    gist: str = ""
    cells: dict[tuple[int, int], str] = field(default_factory=dict)

    def text(self, rows: Sequence[str], columns: Sequence[str]) -> str:
        """Say the finding once, or each of a few with its place."""
        said: dict[str, list[tuple[int, int]]] = {}
        for place, finding in self.cells.items():
            said.setdefault(finding, []).append(place)
        if len(said) == 1:
            return next(iter(said))
        whole = self.code in ("fewer_subjects", "robust_wider")
        if self.gist and not whole:
            return self.gist
        parts = []
        most = len(said) if whole or len(said) <= _MOST_QUOTED else 1
        for finding, places in list(said.items())[:most]:
            own_rows, own_columns = ({place[i]: 0 for place in places} for i in (0, 1))
            others = [place for place in self.cells if place not in places]
            where = [series(rows[i] for i in own_rows)]
            if any(i in own_rows for i, _ in others):
                where *= any(j in own_columns for _, j in others)
                where.append(series(columns[j] for j in own_columns))
            parts.append(f"{', '.join(filter(None, where))}: {finding}")
        return " ".join(parts) + " Likewise wherever this mark stands." * (most < len(said))

    def places(self, filled: set[tuple[int, int]]) -> list[Place]:
        """Mark a whole column on its heading and a whole row on its label, in the fewest marks."""
        filled, tried = filled | self.cells.keys(), []
        for axes in ((1, 0), (0, 1)):
            left, found = set(self.cells), list[Place]()
            for axis in axes:
                sizes, marked = (Counter(at[axis] for at in own) for own in (filled, self.cells))
                for k, n in Counter(at[axis] for at in left).items():
                    if n > 1 and sizes[k] == marked[k]:
                        found.append((None, k) if axis else (k, None))
                left = {(i, j) for i, j in left if not {(i, None), (None, j)} & set(found)}
            tried.append([*found, *left])
        # What defines a column belongs on its heading.
        return tried[0] if self.code == "definition" else min(tried, key=len)


def footnotes(
    notes: Mapping[tuple[int, int], Sequence[Note]], rows: Sequence[str], columns: Sequence[str]
) -> tuple[dict[Place, str], list[str]]:
    """Merge every cell's notes by their codes. Return the marks by place, and the footnotes."""
    kinds: dict[tuple[str, str], _Footnote] = {}
    for place, own in notes.items():
        for note in own:
            # Each adjustment is a fact of its own column.
            kind = note.code, note.finding * (note.code == "definition")
            cells = kinds.setdefault(
                kind, _Footnote(note.code, _IN_GENERAL.get(note.code, note._gist))
            ).cells
            if note.finding not in (before := cells.get(place, "")):
                cells[place] = f"{before} {note.finding}".strip()
    # A cell without figures does not keep a finding from its column's heading.
    failed = kinds.get(("undefined", ""), _Footnote("")).cells.keys()
    placed = [
        (
            kind.places(notes.keys() - (failed if code != "undefined" else ())),
            kind.text(rows, columns),
        )
        for (code, _), kind in kinds.items()
    ]
    # Letters run in reading order, the headings first.
    placed.sort(key=lambda own: min([-1 if k is None else k for k in at] for at in own[0]))
    marks: dict[Place, str] = {}
    texts: dict[str, list[str]] = {}
    for i, (places, text) in enumerate(placed):
        mark = MARKS[min(i, len(MARKS) - 1)]
        texts.setdefault(mark, []).append(text)
        marks |= {place: marks.get(place, "").removesuffix(mark) + mark for place in places}
    return marks, [f"{mark} {' '.join(own)}" for mark, own in texts.items()]
