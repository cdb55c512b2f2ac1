# SHIM
"""What every way of bounding a TDI and a CP shares, and the drawn and the robust bounds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from pandas.api import types
from scipy import optimize, special

from agreemod.data._columns import Factor
from agreemod.data._errors import DataError, check_between, listing, show
from agreemod.data._notes import Note, merged
from agreemod.data._types import Array
from agreemod.inference._deviation import centred_deviation, coverage, total_deviation
from agreemod.inference._exact_deviation import rising_root
from agreemod.inference._differences import check_level as check_level
from agreemod.inference._differences import check_margin as check_margin
from agreemod.inference._differences import check_share as check_share
from agreemod.inference._differences import pair_codes as pair_codes
from agreemod.inference._differences import share_bounded_by as share_bounded_by
from agreemod.inference._differences import NormalMixtures as Normals
from agreemod.inference._resampling import drawn_pvalue as drawn_pvalue
from agreemod.inference._resampling import extreme_rank as extreme_rank
from agreemod.inference._resampling import smallest as smallest
from agreemod.inference._intervals import FARTHEST
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._outcomes import Bound, HypothesisTest
from agreemod.inference._parameters import Parameter
from agreemod.inference._robust import failed_deletions, materially_wider, robust_words, wider_note
from agreemod.inference._sources import CHANCE
from agreemod.report._format import number, percent


# An estimate, its bound, and any notes on that bound.
Found: TypeAlias = tuple[float, float, list[Note]]

_HELD = Note(
    "boundary_limit",
    "The bound was moved out to the estimate, which it fell short of; it is too optimistic.",
    'Use inference="robust".',
    caution=True,
)
# Shares beyond this probit, 0.9995, are all alike to a reader.
_SURE = 3.3


class Bounds:
    """One way to bound the TDI from above and the CP from below.

    A subclass writes `_tdi`, `_cp` and `_test`. Callers use `tdi`, `cp` and `test`, which keep
    each bound on its own side of the estimate.

    Attributes
    ----------
    notes : tuple of Note
        What every bound and test must carry.
    robust : callable, optional
        Builds the robust bounds. If set, a bound that they materially exceed says so.
    """

    name: str
    notes: tuple[Note, ...] = ()
    robust: "Callable[[], RobustBounds] | None" = None

    def _tdi(self, p: float, alpha: float) -> Found:
        raise NotImplementedError

    def _cp(self, delta: float, alpha: float) -> Found:
        raise NotImplementedError

    def _test(self, p: float, delta: float) -> tuple[float, float]:
        """Return the estimated CP, and the p-value for the null hypothesis CP(delta) <= p."""
        raise NotImplementedError

    def tdi(self, p: float, alpha: float) -> Bound:
        """Return the TDI with its upper bound."""
        p, alpha = check_share(p), check_level(alpha)
        found = self._bound(f"TDI({p:.15g})", "upper", alpha, *self._tdi(p, alpha))
        return self._compared(found, lambda bounds: bounds._tdi(p, alpha)[1], lambda x: x)

    def cp(self, delta: float, alpha: float) -> Bound:
        """Return the CP with its lower bound."""
        delta, alpha = check_margin(delta), check_level(alpha)
        found = self._bound(f"CP({delta:g})", "lower", alpha, *self._cp(delta, alpha))
        return self._compared(
            found,
            lambda bounds: bounds._cp(delta, alpha)[1],
            lambda share: -np.clip(special.ndtri(share), -_SURE, _SURE),
        )

    def test(self, p: float, delta: float, alpha: float) -> HypothesisTest:
        """Test whether more than a share `p` of the differences lie within `delta`."""
        p, delta, alpha = check_share(p), check_margin(delta), check_level(alpha)
        share, pvalue = map(float, self._test(p, delta))
        # As no bound is short of its estimate, no level rejects what the estimate accepts.
        pvalue = max(pvalue, 0.5) if share < p else pvalue
        notes = self.notes if self.robust is None else self.tdi(p, alpha).notes
        null = f"CP({delta:g}) <= {p:.15g}, that is TDI({p:.15g}) >= {delta:g}"
        return HypothesisTest(share, pvalue, alpha, null, self.name, notes=notes)

    def _bound(
        self, name: str, side: str, alpha: float, estimate: float, bound: float, notes: list[Note]
    ) -> Bound:
        held = max(bound, estimate) if side == "upper" else min(bound, estimate)
        moved = [_HELD] * (not math.isclose(held, bound, rel_tol=1e-6, abs_tol=1e-12 * estimate))
        everything = merged(notes, moved, self.notes)
        return Bound(float(estimate), float(held), alpha, self.name, name, side, everything)

    def _compared(
        self, found: Bound, bound_of: "Callable[[Bounds], float]", outward: Callable[[float], float]
    ) -> Bound:
        """Add the robust bound to the notes, if it is materially further out on that scale."""
        if self.robust is None:
            return found
        try:
            robust = self.robust()
            own, usual = (
                outward(bound) - outward(found.estimate)
                for bound in (bound_of(robust.jackknife), found.bound)
            )
            if not (usual > 0 and materially_wider(own, usual, robust.n_units, robust.chance)):
                return found
            figure = float(bound_of(robust))
        except DataError:
            # The bound that was asked for stands, whether or not this one can be had.
            return found
        what = f"{percent(1 - found.alpha)} {found.side} bound of the {found.name}"
        note = wider_note(what, number(figure), robust.unit, "bound")
        return replace(found, notes=(note, *found.notes), robust_bound=figure)


class DrawnBounds(Bounds):
    """Bounds as quantiles over drawn distributions: generalized pivots, or bootstrap refits.

    Differences that do not vary leave nothing to draw: their `draws` are `fitted` itself.
    """

    def __init__(self, fitted: Normals, draws: Normals, name: str) -> None:
        self._fitted, self._draws, self.name = fitted, draws, name

    def _rank(self, alpha: float) -> int:
        return 1 if self._draws is self._fitted else extreme_rank(len(self._draws.means), alpha)

    def _tdi(self, p: float, alpha: float) -> Found:
        return self._fitted.tdi(p), self._draws.tdi(p, self._rank(alpha)), []

    def _cp(self, delta: float, alpha: float) -> Found:
        return self._fitted.cp(delta)[0], smallest(self._draws.cp(delta), self._rank(alpha)), []

    def _test(self, p: float, delta: float) -> tuple[float, float]:
        short = self._draws.cp(delta) <= p
        pvalue = float(short[0]) if self._draws is self._fitted else drawn_pvalue(short)
        return self._fitted.cp(delta)[0], pvalue


class _JackknifeBounds(Bounds):
    """The jackknife's bound on the log TDI, inverted in the share and in the level."""

    def __init__(self, fitted: Normals, deleted: Normals, counts: Array | None) -> None:
        self._fitted, self._deleted, self._counts = fitted, deleted, counts

    def at(self, p: float) -> Jackknife:
        """Jackknife the TDI at one share."""
        estimate, values = self._fitted.each_tdi(p), self._deleted.each_tdi(p)[:, None]
        return Jackknife([Parameter.positive("tdi", "TDI", 1)], estimate, values, self._counts)

    def _tdi(self, p: float, alpha: float) -> Found:
        found = self.at(p)
        return found.estimate[0], found.limits(alpha)[0, 1], []

    def _cp(self, delta: float, alpha: float) -> Found:
        estimate = self._fitted.cp(delta)[0]
        return estimate, share_bounded_by(delta, estimate, lambda p: self._tdi(p, alpha)[1]), []

    def _test(self, p: float, delta: float) -> tuple[float, float]:
        found, share = self.at(p), self._fitted.cp(delta)[0]

        def excess(deviate: float) -> float:
            return min(found.limits(special.ndtr(-deviate))[0, 1] / delta, 1e9) - 1

        if excess(0) >= 0 or excess(FARTHEST) < 0:
            return share, 0.5 if excess(0) >= 0 else special.ndtr(-FARTHEST)
        return share, special.ndtr(-optimize.brentq(excess, 0, FARTHEST, xtol=1e-10))


class RobustBounds(Bounds):
    """The jackknife's bounds, or the `model`'s wherever they reach further.

    `deleted` is the `fitted` distribution without each `unit` in turn, NaN where that fails.
    `counts` is as in `Deletions`; give `n_units` if the deletions are of groups. `chance`
    is as in `Source`.
    """

    chance = CHANCE

    def __init__(
        self,
        fitted: Normals,
        deleted: Normals,
        model: Bounds,
        unit: str = "subject",
        counts: Array | None = None,
        n_units: int | None = None,
    ) -> None:
        self.jackknife, self._model = _JackknifeBounds(fitted, deleted, counts), model
        self.unit, self.name = unit, robust_words(unit)
        self.n_units = n_units or int(len(deleted.means) if counts is None else counts.sum())

    def _tdi(self, p: float, alpha: float) -> Found:
        own, (estimate, usual, _) = self.jackknife.at(p), self._model._tdi(p, alpha)
        return estimate, np.fmax(own.limits(alpha)[0, 1], usual), failed_deletions(own, self.unit)

    def _cp(self, delta: float, alpha: float) -> Found:
        estimate, usual, _ = self._model._cp(delta, alpha)
        return estimate, np.fmin(self.jackknife._cp(delta, alpha)[1], usual), []

    def _test(self, p: float, delta: float) -> tuple[float, float]:
        share, usual = self._model._test(p, delta)
        return share, max(self.jackknife._test(p, delta)[1], usual)
