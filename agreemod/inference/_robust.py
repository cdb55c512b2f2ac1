"""The interval that does not assume normal readings, and when to show it unasked."""

from collections.abc import Sequence

import numpy as np

from agreemod.data._errors import counted
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import Interval, IntervalMethod, S
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._sources import CHANCE


def robust_words(unit: str) -> str:
    """Name the robust method."""
    return f"robust jackknife of {unit}s"


def failed_deletions(jackknife: Jackknife, unit: str) -> list[Note]:
    """Note the units that the jackknife could not leave out."""
    if not (failed := int(jackknife.failed[np.isfinite(jackknife.estimate)].max(initial=0))):
        return []
    finding = (
        f"The estimates cannot do without {counted(failed, unit)}, so the robust interval does "
        f"not allow for {'its' if failed == 1 else 'their'} influence."
    )
    return [Note("essential_subject", finding, "Merge or drop rare levels.", caution=True)]


class Robust(IntervalMethod[S]):
    """The jackknife's interval, widened wherever the model's own reaches further.

    The jackknife sees the tails that a sample has, and the model guards a sample that happens to
    have short ones, or an estimate on a boundary. Give it a `model` method that needs no refits.
    """

    key = "robust"
    robust = True

    def __init__(self, model: IntervalMethod[S]) -> None:
        self.model = model

    def jackknifed(self, estimand: Estimand[S], tail: float) -> Array:
        """Return the jackknife's limits. A model with more that is sampled adds it here."""
        return estimand.jackknife.limits(tail)

    def limits(self, estimand: Estimand[S], tail: float, options: MonteCarlo) -> Interval:
        own, usual = self.jackknifed(estimand, tail), self.model.held(estimand, tail, options)
        lower, upper = usual.array().T
        limits = np.column_stack([np.fmin(own[:, 0], lower), np.fmax(own[:, 1], upper)])
        unit = estimand.source.unit
        return Interval(limits, robust_words(unit), failed_deletions(estimand.jackknife, unit))


def materially_wider(
    robust: Array | float, usual: Array | float, n_units: int, chance: float = CHANCE
) -> Array:
    """Tell whether a robust interval is longer than the usual one by 20%, and beyond chance."""
    return np.greater(robust, np.multiply(usual, max(1.2, 1 + chance / n_units**0.75)))


def swaying(unit: str) -> str:
    """Say, after "because", why a usual interval is too narrow."""
    return f"some {unit}s sway the estimate more than the usual method allows"


class _Wider(Note):
    """A note from `wider_note`, with the parts that let several become one."""

    clause = ""
    unit: str


def _wider(clauses: Sequence[str], unit: str, usual: str) -> _Wider:
    it = "its" if len(clauses) == 1 else "their"
    finding = (
        f"The robust {'; the robust '.join(clauses)}. The usual {usual} too optimistic here, "
        f"because some {unit}s sway the estimate more than {it} assumptions allow."
    )
    remedy = f'Report the robust {"one" if len(clauses) == 1 else "ones"}: fit(cov_type="robust").'
    return _Wider("robust_wider", finding, remedy, True, swaying(unit))


def wider_note(what: str, figures: str, unit: str, kind: str = "interval") -> Note:
    """Give the robust `figures` for `what`, and say why they differ from the usual ones."""
    note = _wider([clause := f"{what} is {figures}"], unit, f"{kind} is")
    note.clause, note.unit = clause, unit
    return note


def said_once(notes: Sequence[Note]) -> list[Note]:
    """Join the notes on wider robust intervals, so that their reason is given once."""
    own = [note for note in notes if isinstance(note, _Wider) and note.clause]
    if len(own) < 2:
        return list(notes)
    joined = _wider([note.clause for note in own], own[0].unit, "ones are")
    return list(dict.fromkeys(joined if note in own else note for note in notes))
