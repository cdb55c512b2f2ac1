"""The notes of a frame's rows, in a form that survives saving the frame."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from typing_extensions import override

from agreemod.data._notes import Note


class RowNotes(Mapping[Any, list[Note]], str):  # type: ignore[misc]
    """A mapping from the labels of rows to their notes, which JSON writes as one text.

    pandas saves ``attrs`` to Parquet as JSON, whose keys cannot be tuples or dates. A mapping that
    is also a string is written as that string, and keeps its own keys for everything else.
    """

    _notes: dict[Any, list[Note]]

    def __new__(cls, notes: Mapping[Any, list[Note]]) -> "RowNotes":
        text = json.dumps({str(label): row_notes for label, row_notes in notes.items()})
        mapping = str.__new__(cls, text)
        mapping._notes = dict(notes)
        return mapping

    @override
    def __getitem__(self, label: Any) -> list[Note]:  # type: ignore[override]
        return self._notes[label]

    @override
    def __iter__(self) -> Iterator[Any]:
        return iter(self._notes)

    @override
    def __len__(self) -> int:
        return len(self._notes)

    @override
    def __ne__(self, other: object) -> bool:
        return not self == other

    @override
    def __reduce__(self) -> tuple[Any, ...]:
        return RowNotes, (self._notes,)

    @override
    def __repr__(self) -> str:
        return repr(self._notes)

    __str__ = __repr__


def notes_by_row(notes: Mapping[Any, list[Note]]) -> Mapping[Any, list[Note]]:
    """Return what a frame's ``attrs["notes"]`` holds when each row has notes of its own."""
    is_json = all(isinstance(label, str | int | float) for label in notes)
    return dict(notes) if is_json else RowNotes(notes)
