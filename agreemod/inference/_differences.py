"""The distribution of a difference between two readings, and bounds on its TDI and its CP.

The total deviation index (TDI) and the coverage probability (CP) are ordinary indices of a
`DifferenceSource`, so every general interval method bounds them. Each is the other's inverse, and
`DeviationInference` keeps the two bounds and the test of agreement consistent.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from pandas.api import types
from scipy import special
from typing_extensions import override

from agreemod.data._columns import Factor
from agreemod.data._errors import DataError, check_between, listing, show
from agreemod.data._notes import Note, merged
from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._deviation import centred_deviation, coverage, total_deviation
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._exact_deviation import rising_root
from agreemod.inference._intervals import Interval, IntervalMethod
from agreemod.inference._outcomes import Bound, HypothesisTest, OneSided
from agreemod.inference._parameters import LOGIT, Parameter
from agreemod.inference._resampling import MonteCarlo, smallest
from agreemod.inference._robust import Robust, material_ratio, wider_note
from agreemod.inference._sources import Derivations, Source
from agreemod.report._format import number, percent

_D = TypeVar("_D", bound="DifferenceSource", covariant=True)

_TDI = Parameter.positive("tdi", "TDI", 1)
CP = Parameter("cp", "CP", 0.0, 1.0, LOGIT)
LIMITS_PARAMETERS = (
    Parameter("bias", "Bias", units=1),
    Parameter.positive("sd", "SD of differences", 1),
    Parameter("lower_limit", "Lower limit", units=1),
    Parameter("upper_limit", "Upper limit", units=1),
    Parameter.positive("msd", "Mean squared deviation", 2),
)
_MOVED_TO_ESTIMATE = Note(
    "boundary_limit",
    "The computed bound lay on the wrong side of the estimate, so it was set to the estimate. It "
    "is too optimistic.",
    'Use inference="robust".',
    caution=True,
)
# Shares beyond this probit, 0.9995, are all alike to a reader.
_NEARLY_CERTAIN = 3.3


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


@dataclass(frozen=True)
class NormalMixtures:
    """A batch of distributions of a difference, each a mixture of normals with these `weights`.

    `means` and `sds` are (batch, components).
    """

    means: Array
    sds: Array
    weights: Array

    @classmethod
    def single(cls, mean: Any, sd: Any) -> "NormalMixtures":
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
            shortfall = p - coverage(at[:, None], means, sds) @ self.weights
            low[rows[shortfall > 0]], high[rows[shortfall <= 0]] = (
                at[shortfall > 0],
                at[shortfall <= 0],
            )
            with np.errstate(all="ignore"):
                ends = np.exp(-(((at[:, None] - [means, -means]) / sds) ** 2) / 2).sum(0) / sds
                step = at + shortfall * np.sqrt(2 * np.pi) / (ends @ self.weights)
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


class DifferenceSource(Source):
    """A source for the difference between two methods' single readings of a subject.

    An index can look up its ``bias``, its ``sd`` and its whole ``distribution``. By default the
    first two are components, and the distribution is normal.
    """

    def distribution(self, parts: Components) -> NormalMixtures:
        """Turn draws of the components into distributions."""
        # The absolute value of a pivot counts the noise twice, so pivots can bring their own.
        return NormalMixtures.single(parts.get("abs_bias", parts["bias"]), parts["sd"])

    @cached_property
    def fitted(self) -> NormalMixtures:
        """The estimated distribution."""
        return self.distribution(self.point)

    @property
    @override
    def derived(self) -> Derivations:
        return {"distribution": self.distribution}


def _tdi(p: float, parts: Components) -> Components:
    return {"tdi": parts["distribution"].each_tdi(p)}


def _cp(delta: float, parts: Components) -> Components:
    return {"cp": parts["distribution"].cp(delta)}


def tdi_index(p: float) -> Index:
    """Return the TDI: the margin that holds the share `p` of the differences."""
    return Index([_TDI], partial(_tdi, p))


def cp_index(delta: float) -> Index:
    """Return the CP: the share of the differences that lie within the margin `delta`."""
    return Index([CP], partial(_cp, delta))


class TDIEstimand(Estimand[_D]):
    """The TDI of a source at the share `p`."""

    def __init__(self, source: _D, p: float) -> None:
        self.p, fitted = p, source.fitted
        # Newton's steps need a density, which differences that do not vary lack.
        estimate = fitted.each_tdi(p)[0] if fitted.sds.any() else fitted.tdi(p)
        super().__init__(source, tdi_index(p), {"tdi": estimate})

    @override
    def order_statistic(self, draws: Components, rank: int, side: str) -> float:
        # One order statistic of many mixtures is found much faster than all their TDIs.
        mixtures = self.source.distribution(draws)
        return mixtures.tdi(self.p, rank if side == "smaller" else len(mixtures.means) + 1 - rank)


class CPEstimand(Estimand[_D]):
    """The CP of a source at the margin `delta`, whose lower bound inverts the TDI's upper one."""

    def __init__(self, source: _D, delta: float) -> None:
        self.delta = delta
        super().__init__(source, cp_index(delta), {"cp": source.fitted.cp(delta)[0]})

    @override
    def bound_from(self, limit: Callable[[Estimand[Any], str], OneSided], side: str) -> OneSided:
        if side != "larger":
            return limit(self, side)
        tdi_bounds: list[OneSided] = []

        def tdi_bound(p: float) -> float:
            tdi_bounds.append(limit(TDIEstimand(self.source, p), "smaller"))
            return tdi_bounds[-1].value

        share = share_bounded_by(self.delta, self.estimate[0], tdi_bound)
        return OneSided(share, tdi_bounds[-1].name, tdi_bounds[-1].notes)

    @override
    def equivalent_test(self, value: float, side: str) -> tuple[Estimand[Any], float, str]:
        if side != "larger":
            return self, value, side
        return TDIEstimand(self.source, value), self.delta, "smaller"


def share_bounded_by(delta: float, estimate: float, bound_at: Callable[[float], float]) -> float:
    """Return the share below the `estimate` whose TDI has `delta` for its bound."""
    least, most = -6.0, 7.0

    def excess(z: float) -> float:
        if not least <= z <= most:
            return z
        return float(np.log(np.clip(bound_at(special.ndtr(z)) / delta, 1e-9, 1e9)))

    z = rising_root(excess, float(np.clip(special.ndtri(estimate), least, most)), 0.25)
    return min(special.ndtr(z), estimate) if z > least + 1e-6 else 0.0


class NoVariation(IntervalMethod[Source]):
    """Stands in for any method when the differences do not vary: each limit is the estimate."""

    key = "no-variation"
    piles_up = False

    def __init__(self, name: str, notes: Sequence[Note] = ()) -> None:
        self._name, self._notes = name, notes

    @override
    def limits(self, estimand: Estimand[Source], tail: float, options: MonteCarlo) -> Interval:
        return Interval(np.tile(estimand.estimate[:, None], 2), self._name, self._notes)

    @override
    def bound(
        self, estimand: Estimand[Source], tail: float, side: str, options: MonteCarlo
    ) -> OneSided:
        return OneSided(self.estimate(estimand), self._name, self._notes)

    @override
    def pvalue(
        self, estimand: Estimand[Source], value: float, side: str, options: MonteCarlo
    ) -> OneSided:
        estimate = self.estimate(estimand)
        null_holds = estimate <= value if side == "larger" else estimate >= value
        return OneSided(float(null_holds), self._name, self._notes)


def _without_brackets(name: str) -> str:
    """Write "pivots (20 draws)" as "pivots, 20 draws", since a `Bound` prints it in brackets."""
    return name.replace(" (", ", ").replace(")", "")


def _material_threshold(bound: Bound, estimand: Estimand[Any], source: Source) -> float | None:
    """Return the value past which a robust bound is materially wider; None if there is none."""
    estimate, usual = bound.estimate, bound.bound
    if is_share := isinstance(estimand, CPEstimand):
        probits = special.ndtri([estimate, usual])
        estimate, usual = np.clip(probits, -_NEARLY_CERTAIN, _NEARLY_CERTAIN)
    if usual == estimate:
        return None
    threshold = estimate + material_ratio(source.n_units, source.chance) * (usual - estimate)
    if not is_share:
        return threshold
    return float(special.ndtr(threshold)) if abs(threshold) < _NEARLY_CERTAIN else None


class DeviationInference:
    """Bounds on the TDI and the CP, and the test of agreement, by one interval method.

    Parameters
    ----------
    source, method, options
        The differences, the method that the user chose, and its Monte Carlo options.
    notes : sequence of Note
        What every bound and test must carry.
    robust : Robust, optional
        If given, a bound that this method's materially exceeds says so.
    robust_options : MonteCarlo, optional
        The options for that comparison, if they are not `options`.
    """

    def __init__(
        self,
        source: DifferenceSource,
        method: IntervalMethod[Any],
        options: MonteCarlo,
        notes: Sequence[Note] = (),
        robust: Robust[Any] | None = None,
        robust_options: MonteCarlo | None = None,
    ) -> None:
        self.source, self.method, self.options = source, method, options.shared()
        self.notes, self.robust = notes, robust
        self._robust_options = robust_options or self.options

    @property
    def counts(self) -> bool:
        """Whether the estimates are counted, so that the fitted model plays no part."""
        return self.method.key == "nonparametric"

    def tdi(self, p: float, alpha: float) -> Bound:
        """Return the TDI with its upper bound."""
        p, alpha = check_share(p), check_level(alpha)
        return self.bound(TDIEstimand(self.source, p), f"TDI({p:.15g})", "smaller", alpha)

    def cp(self, delta: float, alpha: float) -> Bound:
        """Return the CP with its lower bound."""
        delta, alpha = check_margin(delta), check_level(alpha)
        return self.bound(CPEstimand(self.source, delta), f"CP({delta:g})", "larger", alpha)

    def test(self, p: float, delta: float, alpha: float) -> HypothesisTest:
        """Test whether more than a share `p` of the differences lie within `delta`."""
        p, delta, alpha = check_share(p), check_margin(delta), check_level(alpha)
        estimand = CPEstimand(self.source, delta)
        self.method.check_suits(estimand)
        share = self.method.estimate(estimand)
        pvalue, name, notes = self.method.pvalue(estimand, p, "larger", self.options)
        # As no bound is short of its estimate, no level rejects what the estimate accepts.
        pvalue = float(max(pvalue, 0.5) if share < p else pvalue)
        notes = merged(notes, self.notes) if self.robust is None else self.test_notes(p, alpha)
        null = f"CP({delta:g}) <= {p:.15g}, that is TDI({p:.15g}) >= {delta:g}"
        return HypothesisTest(share, pvalue, alpha, null, _without_brackets(name), notes=notes)

    def test_notes(self, p: float, alpha: float) -> tuple[Note, ...]:
        """Return the notes of the TDI's bound, which a test at the share `p` inverts."""
        return self._bound(TDIEstimand(self.source, p), f"TDI({p:.15g})", "smaller", alpha).notes

    def bound(self, estimand: Estimand[Any], name: str, side: str, alpha: float) -> Bound:
        """Bound any index of the source, on its own side of the estimate."""
        return self._bound(estimand, name, side, alpha)

    def _bound(self, estimand: Estimand[Any], name: str, side: str, alpha: float) -> Bound:
        self.method.check_suits(estimand)
        estimate = float(self.method.estimate(estimand))
        raw = self.method.bound(estimand, alpha, side, self.options)
        limit = float(min(raw.value, estimate) if side == "larger" else max(raw.value, estimate))
        unmoved = math.isclose(limit, raw.value, rel_tol=1e-6, abs_tol=1e-12 * abs(estimate))
        notes = merged(raw.notes, [] if unmoved else [_MOVED_TO_ESTIMATE], self.notes)
        end = "lower" if side == "larger" else "upper"
        modelled = None if self.counts else estimand
        inference = _without_brackets(raw.name)
        bound = Bound(estimate, limit, alpha, inference, name, end, notes, _estimand=modelled)
        try:
            return self._with_robust_bound(bound, estimand, side)
        except DataError:
            # The bound that was asked for stands, whether or not the robust one can be had.
            return bound

    def _with_robust_bound(self, bound: Bound, estimand: Estimand[Any], side: str) -> Bound:
        """Add the robust bound and a note, if it is materially further from the estimate."""
        if self.robust is None:
            return bound
        source, options = self.source, self._robust_options
        threshold = _material_threshold(bound, estimand, source)
        if threshold is None:
            return bound
        # Asking whether the jackknife's bound passes the threshold spares a CP its inversion.
        target, value, end = estimand.equivalent_test(threshold, side)
        jackknifed = self.robust.jackknife.bound(target, bound.alpha, end, options).value
        if not (jackknifed < value if end == "larger" else jackknifed > value):
            return bound
        figure = float(self.robust.bound(estimand, bound.alpha, side, options).value)
        what = f"{percent(1 - bound.alpha)} {bound.side} bound of the {bound.name}"
        note = wider_note(what, number(figure), source.unit, "bound")
        return replace(bound, notes=(note, *bound.notes), robust_bound=figure)
