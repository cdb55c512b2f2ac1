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
from agreemod.inference._intervals import FARTHEST
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._outcomes import Bound, HypothesisTest
from agreemod.inference._parameters import Parameter
from agreemod.inference._robust import failed_deletions, materially_wider, robust_words, wider_note
from agreemod.inference._sources import CHANCE
from agreemod.report._format import number, percent


def check_share(p: Any, name: str = "p") -> float:
    """Return the share of differences inside the margin, or refuse it."""
    if isinstance(p, int | float) and 1 < p < 100:
        raise DataError(f"{name} must be between 0 and 1, not {show(p)}; {p:g}% is {p / 100:g}.")
    return check_between(name, p)


def check_margin(delta: Any) -> float:
    """Return the margin, or refuse it."""
    return check_between("delta (the margin)", delta, 0, np.inf)


def check_level(alpha: Any) -> float:
    """Return a one-sided level, or refuse it."""
    return check_between("alpha (0.05 for a 95% bound)", alpha, 0, 0.5)


def pair_codes(method: Factor, pair: Any) -> tuple[int, int]:
    """Return the codes of the user's `pair` of methods, which two methods can do without."""
    if pair is None and len(method) == 2:
        return 0, 1
    example = f"pair=({show(method.labels[0])}, {show(method.labels[1])})"
    if pair is None:
        raise DataError(
            f"There are {len(method)} methods ({listing(method.labels)}): say which two to "
            f"compare, as in {example}."
        )
    if not types.is_list_like(pair, allow_sets=False) or len(labels := list(pair)) != 2:
        raise DataError(f"pair must name two methods, as in {example}, not {show(pair)}.")
    return method.position(labels[0], "method"), method.position(labels[1], "method")


def extreme_rank(size: int, alpha: float) -> int:
    """Return which draw from the end is the bound, so that it agrees with `drawn_pvalue`."""
    rank = math.ceil(alpha * (size + 1))
    while rank / (size + 1) >= alpha:
        rank -= 1
    if rank < 1:
        raise DataError(
            f"{size:,} draws are too few for alpha={alpha:g}: raise n_resamples to at least "
            f"{math.ceil(1 / alpha):,}, and better to 100 times that."
        )
    return rank


def smallest(values: Array, rank: int) -> float:
    """Return the `rank`-th smallest value, counting from one."""
    return float(np.partition(values, rank - 1)[rank - 1])


def drawn_pvalue(extreme: Array) -> float:
    """Return the share of draws that are `extreme`, counting the sample as one of them."""
    return (np.count_nonzero(extreme) + 1) / (len(extreme) + 1)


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


@dataclass(frozen=True)
class Normals:
    """A batch of distributions of a difference, each a mixture of normals with these `weights`.

    `means` and `sds` are (batch, components).
    """

    means: Array
    sds: Array
    weights: Array

    @classmethod
    def single(cls, mean: Any, sd: Any) -> "Normals":
        """Build a batch of plain normal distributions."""
        return cls(np.reshape(mean, (-1, 1)), np.reshape(sd, (-1, 1)), np.ones(1))

    def cp(self, delta: float, rows: Any = slice(None)) -> Array:
        """Return each distribution's CP."""
        return np.minimum(coverage(delta, self.means[rows], self.sds[rows]) @ self.weights, 1)

    def each_tdi(self, p: float) -> Array:
        """Return each distribution's TDI; NaN for one that is undefined."""
        z = float(special.ndtri(p))
        parts = total_deviation(z, self.means, self.sds)
        # A mixture's TDI lies among its parts'. Take Newton's steps, or bisect where they stray.
        low, high, margin = parts.min(1), parts.max(1), parts @ self.weights
        rows = np.flatnonzero(low < high)
        for _ in range(100):
            if not len(rows):
                break
            at, means, sds = margin[rows], self.means[rows], self.sds[rows]
            short = p - coverage(at[:, None], means, sds) @ self.weights
            low[rows[short > 0]], high[rows[short <= 0]] = at[short > 0], at[short <= 0]
            with np.errstate(all="ignore"):
                ends = np.exp(-(((at[:, None] - [means, -means]) / sds) ** 2) / 2).sum(0) / sds
                step = at + short * np.sqrt(2 * np.pi) / (ends @ self.weights)
            inside = (low[rows] <= step) & (step <= high[rows])
            margin[rows] = np.where(inside, step, (low[rows] + high[rows]) / 2)
            rows = rows[abs(margin[rows] - at) > np.where(inside, 1e-8, 1e-14) * at]
        return margin

    def tdi(self, p: float, rank: int = 1) -> float:
        """Return the `rank`-th largest of the distributions' TDIs."""
        z = float(special.ndtri(p))
        if len(self.weights) == 1:
            return -smallest(-total_deviation(z, self.means[:, 0], self.sds[:, 0]), rank)
        # Bisect on the margin, keeping only the distributions whose TDI is inside the bracket.
        unit = centred_deviation(z)
        guess = unit * np.sqrt((self.means**2 + self.sds**2) @ self.weights)
        low, high = 0.0, float((np.abs(self.means) + unit * self.sds).max())
        rows = np.arange(len(guess))
        while high - low > 1e-13 * high:
            middle = float(np.median(guess[rows]))
            if len(rows) < 100 or not low < middle < high:
                middle = (low + high) / 2
            if middle in (low, high):
                break
            above = self.cp(middle, rows) < p
            if above.sum() >= rank:
                low, rows = middle, rows[above]
            else:
                high, rank, rows = middle, rank - int(above.sum()), rows[~above]
        return high if low else 0.0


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


def share_bounded_by(delta: float, estimate: float, bound_at: Callable[[float], float]) -> float:
    """Return the share below the `estimate` whose TDI has `delta` for its bound."""
    least, most = -6.0, 7.0

    def excess(z: float) -> float:
        if not least <= z <= most:
            return z
        return float(np.log(np.clip(bound_at(special.ndtr(z)) / delta, 1e-9, 1e9)))

    z = rising_root(excess, float(np.clip(special.ndtri(estimate), least, most)), 0.25)
    return min(special.ndtr(z), estimate) * (z > least + 1e-6)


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
