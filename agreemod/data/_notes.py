"""Notes: the findings and cautions that accompany a result, and their shorter forms."""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from typing_extensions import override

# What a finding can put in doubt: the mean difference between the methods, the scatter of the
# differences about it, or the range of the subjects, against which a correlation measures both.
Topic = Literal["bias", "scatter", "range"]

# A sentence ends at a full stop before a capital or a digit, but not after "et al." or "e.g.".
_SENTENCE_END = re.compile(r"(?<!\bet al\.)(?<!\be\.g\.)(?<!\bvs\.)(?<=\.) (?=[A-Z\d])")
_EVIDENCE = re.compile(r" \((?:[^()]*, )?p [<=] [^()]*\)")
# Messages write a label as a literal, and name subjects in these few ways.
_LABEL = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|-?\d+(?:[-.: e+]\d+)*|\w*\([^()]*\))"""
_LABELS = rf"{_LABEL}(?:(?:, | and ){_LABEL})*(?:(?:,\d{{3}})* more)?"
_IDENTIFIERS = {
    rf"(\d subjects?) \({_LABELS}\)": r"\1",
    rf"(Too few subjects.*?)(?: \({_LABELS}\)(?=,)|: {_LABELS}(?=\.))": r"\1",
    rf"\b(of|for) subjects {_LABELS}": r"\1 some subjects",
    r"(\(a duplicate\)) for .*": r"\1 for some readings.",
    rf": see subjects? {_LABELS}": "",
    rf"\bSubjects (?!\(){_LABELS}": "Some subjects",
    rf"\bSubject (?!\(){_LABEL}": "One subject",
    rf"(?<![\w-])(?<!per )(?<!each )subject (?!\(){_LABEL}": "one subject",
}
_MOST_REMINDERS = 3
# The codes of notes that say what the figures are. They are never shortened or left out.
STATEMENTS = ("method", "verdict", "definition")


@dataclass(frozen=True)
class NoteDetails:
    """What decides where a note is shown, in what order, and in which words.

    Attributes
    ----------
    brief : str
        The finding in one line of about ten words, which does not quote the fit's index. By
        default it is the finding's first sentence, without its p-value.
    anonymous : str
        The finding without subjects' identifiers, for paragraphs and saved tables. By default
        they are taken out of the finding where they follow the word "subject".
    gist : str
        The finding without its figures, for a footnote that many cells share.
    effect, brief_effect : str
        The sentence of the finding that says what the fit's index would be, and the same in a few
        words to follow `brief`. A result with an index of its own drops both.
    shift : float
        How far the finding moves the answer, in standard errors, if that is known.
    bears_on : collection of {"bias", "scatter", "range"}
        What it puts in doubt. If this is empty, it bears on everything.
    rows : collection
        For a note on a frame, the labels of the rows of which it is true, if not all.
    """

    brief: str = ""
    anonymous: str = ""
    gist: str = ""
    effect: str = ""
    brief_effect: str = ""
    shift: float = math.nan
    bears_on: Collection[Topic] = ()
    rows: Collection[Any] = ()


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
    options : dict
        The options of the model that the remedy changes, such as ``{"interaction": True}``. It is
        empty if the remedy is of another kind.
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
    options: dict[str, Any]
    caution: bool
    _details: NoteDetails

    def __new__(
        cls,
        code: str,
        finding: str,
        remedy: str = "",
        caution: bool = False,
        gist: str = "",
        *,
        options: Mapping[str, Any] | None = None,
        **details: Any,
    ) -> "Note":
        note = super().__new__(cls, f"{finding} {remedy}".strip())
        note.code, note.finding, note.remedy, note.caution = code, finding, remedy, caution
        note.options, note._details = dict(options or {}), NoteDetails(gist=gist, **details)
        return note

    @override
    def __reduce__(self) -> tuple[Any, ...]:
        return Note, (self.code, self.finding, self.remedy, self.caution), vars(self)


def details_of(note: Note) -> NoteDetails:
    """Look behind the public attributes of a note."""
    return note._details


def gist_of(note: Note) -> str:
    """Return the finding without its figures, or "" if the note has no such form."""
    return note._details.gist


def revised(note: Note, **changes: Any) -> Note:
    """Copy a note, with other values for some of its attributes or details."""
    public = {name: getattr(note, name) for name in ("code", "finding", "remedy", "caution")}
    arguments: dict[str, Any] = {**public, "options": note.options, **vars(note._details)}
    return Note(**arguments | changes)


def with_effect(note: Note, effect: str, brief_effect: str, shift: float) -> Note:
    """Add what the fit's index would be: as a sentence, in a few words, and in standard errors."""
    anonymous = note._details.anonymous
    return revised(
        note,
        finding=f"{note.finding} {effect}".strip(),
        anonymous=f"{anonymous} {effect}".strip() if anonymous else "",
        effect=effect,
        brief_effect=brief_effect,
        shift=shift,
    )


def without_effect(note: Note) -> Note:
    """Take away what `with_effect` added, but keep the note's place in the order."""
    if not (effect := note._details.effect):
        return note
    finding, anonymous = (
        text.replace(f" {effect}", "") for text in (note.finding, note._details.anonymous)
    )
    return revised(note, finding=finding, anonymous=anonymous, effect="", brief_effect="")


def prefixed(prefix: str, note: Note) -> Note:
    """Put some words, or a footnote's mark, before every form of a note's finding."""
    brief, anonymous = note._details.brief, note._details.anonymous
    return revised(
        note,
        finding=prefix + note.finding,
        brief=prefix + brief if brief else "",
        anonymous=prefix + anonymous if anonymous else "",
    )


def about(subject: str, notes: Iterable[Note]) -> list[Note]:
    """Say which part of a result some notes concern, as in "B minus A: ..."."""
    return [prefixed(f"{subject}: ", note) for note in notes]


def merged(*groups: Iterable[Note]) -> tuple[Note, ...]:
    """Join lists of notes, saying each once."""
    return tuple(dict.fromkeys(note for group in groups for note in group))


def carried(notes: Iterable[Note], *topics: Topic) -> list[Note]:
    """Return the cautions of a fit that a result with an index of its own must carry.

    They are those that bear on any of `topics`, or all if none is named, and they do not
    quote the fit's index.
    """

    def bears(note: Note) -> bool:
        bears_on = note._details.bears_on
        return not topics or not bears_on or any(topic in bears_on for topic in topics)

    return [without_effect(note) for note in notes if note.caution and bears(note)]


def without_identifiers(message: str) -> str:
    """Take the subjects' labels out of a finding or an error: "subject 'P07'" is "one subject"."""
    for pattern, replacement in _IDENTIFIERS.items():
        message = re.sub(pattern, replacement, message)
    return message


def for_paper(note: str) -> str:
    """Return a note as a paper's readers get it: without its remedy or any subject's identifier."""
    if not isinstance(note, Note):
        return note
    return note._details.anonymous or without_identifiers(note.finding)


def in_brief(note: str) -> str:
    """Return a note in one line."""
    if not isinstance(note, Note) or note.code in STATEMENTS:
        return str(note)
    details = note._details
    line = details.brief or _EVIDENCE.sub("", _SENTENCE_END.split(note.finding)[0])
    return f"{line.removesuffix('.')} ({details.brief_effect})." if details.brief_effect else line


def by_importance(notes: Iterable[Note]) -> list[Note]:
    """Order notes by how far they move the answer, with cautions before the others.

    A model that contradicts the data comes first. A caution of unknown effect counts as one
    standard error.
    """

    def rank(note: Note) -> tuple[bool, bool, float]:
        shift = note._details.shift
        return (
            note.code != "contradicts_data",
            not note.caution,
            -(1 if math.isnan(shift) else shift),
        )

    return sorted(notes, key=rank)


def next_step(notes: Iterable[str]) -> str:
    """Return the remedy of the most important note that has one, or else ""."""
    advice = by_importance(note for note in notes if isinstance(note, Note) and note.remedy)
    return advice[0].remedy if advice else ""


def with_reminder(result: str, notes: Collection[Note]) -> str:
    """Print a derived result, and under it a line for each of its few most important notes."""
    lines = list(dict.fromkeys(map(in_brief, by_importance(notes))))
    if len(lines) > _MOST_REMINDERS:
        lines[_MOST_REMINDERS:] = [f"See .notes for {len(lines) - _MOST_REMINDERS} more."]
    elif any(note not in lines for note in notes):
        lines.append("See .notes for details.")
    return "\n".join([result, *lines])
