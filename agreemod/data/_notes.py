"""Notes: the findings and cautions that accompany a result."""

from collections.abc import Iterable
from typing import Any

from typing_extensions import override


class Note(str):
    """An entry of a result's ``notes``: its finding and then its remedy, as text.

    Attributes
    ----------
    code : str
        What the note is about, such as ``"scale_shift"``. Test this, since wording can change.
    finding : str
        What was found, in a paper's words.
    remedy : str
        What to do about it, in code. It may be empty.
    caution : bool
        Whether it casts doubt on the numbers. ``describe()``, tests and bounds repeat these.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> all(isinstance(note, str) for note in res.notes)
    True
    """

    code: str
    finding: str
    remedy: str
    caution: bool
    _gist: str

    def __new__(
        cls, code: str, finding: str, remedy: str = "", caution: bool = False, gist: str = ""
    ) -> "Note":
        note = super().__new__(cls, f"{finding} {remedy}".strip())
        note.code, note.finding, note.remedy, note.caution = code, finding, remedy, caution
        note._gist = gist
        return note

    @override
    def __reduce__(self) -> tuple[Any, ...]:
        return Note, (self.code, self.finding, self.remedy, self.caution, self._gist)


def gist_of(note: Note) -> str:
    """Return the finding without its figures, for a footnote that many cells share.

    It is empty if the note has no such form.
    """
    return note._gist


def about(subject: str, notes: Iterable[Note]) -> list[Note]:
    """Say which part of a result some notes concern, as in "B minus A: ..."."""
    return [Note(n.code, f"{subject}: {n.finding}", n.remedy, n.caution, n._gist) for n in notes]


def merged(*groups: Iterable[Note]) -> tuple[Note, ...]:
    """Join lists of notes, saying each once."""
    return tuple(dict.fromkeys(note for group in groups for note in group))
