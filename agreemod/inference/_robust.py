"""The interval that does not assume normal readings, and when to show it unasked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special
from typing_extensions import override

from agreemod.data._errors import counted
from agreemod.data._notes import Note, details_of
from agreemod.data._types import Array
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import FARTHEST, Interval, IntervalMethod, S
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._outcomes import OneSided
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._sources import CHANCE
from agreemod.report._format import confidence, number

# The ends of an interval that each alternative bounds.
_ENDS = {"larger": [0], "smaller": [1], "two-sided": [0, 1]}


def robust_words(unit: str) -> str:
    """Name the robust method."""
    return f"robust jackknife of {unit}s"


def failed_deletions(jackknife: Jackknife, unit: str) -> list[Note]:
    """Note the units that the jackknife could not leave out."""
    if not (failed := int(jackknife.failed[np.isfinite(jackknife.estimate)].max(initial=0))):
        return []
    finding = (
        f"The estimates cannot be computed without {counted(failed, unit)}, so the robust interval "
        f"does not allow for {'its' if failed == 1 else 'their'} influence."
    )
    return [Note("essential_subject", finding, "Merge or drop rare levels.", caution=True)]


class JackknifeInterval(IntervalMethod[S]):
    """The jackknife's half of `Robust`, whose `jackknifed` limits it reports."""

    key = "jackknife"
    piles_up = False

    def __init__(self, jackknifed: Callable[[Estimand[S], float], Array]) -> None:
        self._jackknifed = jackknifed

    @override
    def limits(self, estimand: Estimand[S], tail: float, options: MonteCarlo) -> Interval:
        limits, unit = self._jackknifed(estimand, tail), estimand.source.unit
        return Interval(limits, robust_words(unit), failed_deletions(estimand.jackknife, unit))

    @override
    def pvalue(
        self, estimand: Estimand[S], value: float, side: str, options: MonteCarlo
    ) -> OneSided:
        # Searching the bare limits takes half the time of the general route.
        target, value, side = estimand.equivalent_test(value, side)
        sign, end = (1, 0) if side == "larger" else (-1, 1)

        def excess(deviate: float) -> float:
            limit = self._jackknifed(target, special.ndtr(-deviate))[0, end]
            return max(sign * (limit - value), -1e300)

        deviate = FARTHEST if excess(FARTHEST) > 0 else 0.0
        if not deviate and excess(0) > 0:
            deviate = optimize.brentq(excess, 0, FARTHEST, xtol=1e-10)
        unit = target.source.unit
        notes = failed_deletions(target.jackknife, unit)
        return OneSided(special.ndtr(-deviate), robust_words(unit), notes)


class Robust(IntervalMethod[S]):
    """The jackknife's interval, extended on each side to the model's own if that is wider.

    The jackknife sees the tails that a sample has, and the model guards a sample that happens to
    have short ones, or an estimate on a boundary. Give it a `model` method that needs no refits.
    """

    key = "robust"
    robust = True

    def __init__(self, model: IntervalMethod[S]) -> None:
        self.model = model

    def jackknifed(self, estimand: Estimand[S], tail: float) -> Array:
        """Return the jackknife's limits. A model that also samples raters adds their share here."""
        return estimand.jackknife.limits(tail)

    @property
    def jackknife(self) -> JackknifeInterval[S]:
        """The jackknife alone, as an interval method."""
        return JackknifeInterval(self.jackknifed)

    @override
    def suits(self, estimand: Estimand[S]) -> bool:
        return self.model.suits(estimand)

    @override
    def limits(self, estimand: Estimand[S], tail: float, options: MonteCarlo) -> Interval:
        jackknife = self.jackknife.limits(estimand, tail, options)
        ends, usual = jackknife.array(), self.model.clipped_limits(estimand, tail, options).array()
        lower, upper = np.fmin(ends[:, 0], usual[:, 0]), np.fmax(ends[:, 1], usual[:, 1])
        return Interval(np.column_stack([lower, upper]), jackknife.name, jackknife.notes)

    @override
    def bound(self, estimand: Estimand[S], tail: float, side: str, options: MonteCarlo) -> OneSided:
        jackknife = self.jackknife.bound(estimand, tail, side, options)
        usual = self.model.bound(estimand, tail, side, options)
        outer = np.fmin if side == "larger" else np.fmax
        return OneSided(outer(jackknife.value, usual.value), jackknife.name, jackknife.notes)

    @override
    def pvalue(
        self, estimand: Estimand[S], value: float, side: str, options: MonteCarlo
    ) -> OneSided:
        jackknife = self.jackknife.pvalue(estimand, value, side, options)
        usual = self.model.pvalue(estimand, value, side, options)
        return OneSided(max(jackknife.value, usual.value), jackknife.name, jackknife.notes)

    def explain(
        self, estimand: Estimand[S], key: str, comparison: "RobustComparison"
    ) -> Note | None:
        """Say why a parameter's robust interval is wider; None leaves that interval unshown."""
        return comparison.note()


def material_ratio(n_units: int, chance: float = CHANCE) -> float:
    """Return how many times longer than the usual interval a robust one must be to be shown.

    This is the one rule for showing it unasked: it must be longer by 20%, and beyond `chance`,
    which is as in `Source`.
    """
    return max(1.2, 1 + chance / n_units**0.75)


def robust_is_wider(
    estimate: ArrayLike,
    usual: ArrayLike,
    robust: ArrayLike,
    side: str,
    n_units: int,
    chance: float = CHANCE,
) -> Array:
    """Tell whether a robust interval is longer than the usual one by `material_ratio`.

    `usual` and `robust` are (..., 2) limits about the `estimate`. Only the ends that `side`
    bounds are compared.
    """
    centre = np.asarray(estimate)[..., None]
    with np.errstate(invalid="ignore"):
        usual_length, robust_length = (
            abs(np.asarray(limits)[..., _ENDS[side]] - centre).sum(-1) for limits in (usual, robust)
        )
    return np.greater(robust_length, usual_length * material_ratio(n_units, chance))


def limits_in_words(limits: ArrayLike, side: str, digits: int = 3) -> str:
    """Write a pair of limits as "1 to 2", or the one that `side` bounds as "at least 1"."""
    figures = " to ".join(number(end, digits) for end in np.asarray(limits)[_ENDS[side]])
    return {"larger": "at least ", "smaller": "at most "}.get(side, "") + figures


def influence_reason(unit: str) -> str:
    """Say, after "because", why a usual interval is too narrow."""
    return f"some {unit}s influence the estimate more than the usual method allows"


class _WiderNote(Note):
    """A note from `wider_note`, with the parts that let several be joined into one."""

    clause = ""
    unit: str


def _note_on(clauses: Sequence[str], unit: str, usual: str, **details: Any) -> _WiderNote:
    its, ones = ("its", "one") if len(clauses) == 1 else ("their", "ones")
    finding = (
        f"The robust {'; the robust '.join(clauses)}. The usual {usual} too optimistic here, "
        f"because some {unit}s influence the estimate more than {its} assumptions allow."
    )
    remedy = f'Report the robust {ones}: fit(cov_type="robust").'
    return _WiderNote("robust_wider", finding, remedy, True, influence_reason(unit), **details)


def wider_note(
    what: str, figures: str, unit: str, kind: str = "interval", shift: float = np.nan
) -> Note:
    """Give the robust `figures` for `what`, and say why they differ from the usual ones.

    `shift` is how far that moves a limit, in standard errors.
    """
    clause, brief = f"{what} is {figures}", f"Robust {what}: {figures}."
    note = _note_on([clause], unit, f"{kind} is", brief=brief, shift=shift)
    note.clause, note.unit = clause, unit
    return note


@dataclass(frozen=True)
class RobustComparison:
    """One estimate's robust interval beside its usual one.

    Attributes
    ----------
    name : str
        The estimate as a sentence names it, such as "the CCC".
    usual, robust : (2,)
        The limits, at the level `alpha` and for the alternative `side`.
    unit, n_units, chance
        As in `Source`.
    """

    name: str
    estimate: float
    usual: Array
    robust: Array
    alpha: float
    side: str
    unit: str
    n_units: int
    chance: float = CHANCE
    digits: int = 3

    @property
    def is_wider(self) -> bool:
        """Whether the robust interval is materially wider."""
        limits = (self.usual, self.robust)
        return bool(robust_is_wider(self.estimate, *limits, self.side, self.n_units, self.chance))

    @property
    def what(self) -> str:
        """The interval's name, such as "95% CI of the CCC"."""
        return f"{confidence(self.alpha, self.side != 'two-sided')} of {self.name}"

    @property
    def figures(self) -> str:
        """The robust limits, in words."""
        return limits_in_words(self.robust, self.side, self.digits)

    @property
    def shift(self) -> float:
        """How far the robust method moves a limit, in the usual interval's standard errors."""
        ends = _ENDS[self.side]
        usual, robust = np.asarray(self.usual)[ends], np.asarray(self.robust)[ends]
        se = abs(usual - self.estimate).mean() / -special.ndtri(self.alpha / len(ends))
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(abs(robust - usual).max() / se)

    def note(self) -> Note:
        """Give the robust limits, with the usual reason why they are wider."""
        return wider_note(self.what, self.figures, self.unit, shift=self.shift)


def join_wider_notes(notes: Sequence[Note]) -> list[Note]:
    """Join the notes on wider robust intervals, so that their reason is given once."""
    wider = [note for note in notes if isinstance(note, _WiderNote) and note.clause]
    if len(wider) < 2:
        return list(notes)
    shift = np.fmax.reduce([details_of(note).shift for note in wider])
    brief = "The robust intervals are materially wider than these."
    clauses = [note.clause for note in wider]
    joined = _note_on(clauses, wider[0].unit, "ones are", brief=brief, shift=float(shift))
    return list(dict.fromkeys(joined if note in wider else note for note in notes))
