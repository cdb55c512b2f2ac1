"""What the outcomes of all the equivalence tests share."""

from collections.abc import Sequence

from typing_extensions import override

from agreemod.data._errors import check_choice
from agreemod.data._notes import Note, by_importance
from agreemod.report._format import number, percent
from agreemod.report._summary import Summary, notebook_html


def apart(digits: int, bounds: Sequence[float], limits: Sequence[float]) -> int:
    """Add decimals until no bound is rounded onto a limit that it differs from."""
    pairs = [(a, b) for a, b in zip(bounds, limits, strict=True) if a != b]
    while digits < 10 and any(number(a, digits) == number(b, digits) for a, b in pairs):
        digits += 1
    return digits


def conclusion(equivalent: bool, alpha: float) -> Note:
    """Write the verdict."""
    verdict = "shown" if equivalent else "not shown"
    return Note("verdict", f"Equivalence is {verdict} at the {percent(alpha)} level.")


def shown_notes(findings: Sequence[Note], notes: bool) -> Sequence[Note]:
    """Return an outcome's findings for its summary, unless the user has turned `notes` off."""
    check_choice("notes", notes, (True, False))
    return by_importance(findings) if notes else ()


class Tabulated:
    """An outcome that prints as its summary, on a terminal and in a notebook."""

    def summary(self) -> Summary:
        """Return the outcome as a table."""
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return notebook_html(self.summary())

    @override
    def __repr__(self) -> str:
        return self.summary().as_text()
