"""The difference between two CCCs, from independent studies or from the same subjects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import optimize, special

from agreemod.base._estimates import InferenceError
from agreemod.concordance.ccc._core import Concordance
from agreemod.data._errors import DataError, check_between, check_choice, counted, listing
from agreemod.data._notes import Note, about, merged
from agreemod.data._types import Array
from agreemod.inference import _resampling as resampling
from agreemod.inference._delta import normal_limits
from agreemod.inference._drawn import Drawn
from agreemod.inference._intervals import FARTHEST, sided_pvalue, sidedness
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._parameters import FISHER_Z, Parameter
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import materially_wider, robust_words, wider_note
from agreemod.report._format import confidence, number, with_interval

_NEARLY_ONE = 1 - 1e-12


@dataclass(frozen=True, repr=False, kw_only=True)
class Difference(HypothesisTest):
    """One CCC minus another, with its interval and the test that they are equal.

    Attributes
    ----------
    estimate, se, lower, upper : float
        The difference, its standard error and its confidence limits.
    statistic, pvalue, reject
        As for `HypothesisTest`; the test agrees with the interval.

    Examples
    --------
    >>> import agreemod as am
    >>> spec = am.CCCModel.from_formula("sbp ~ method", groups="subject")
    >>> one, two = (spec.fit(am.datasets.simulated_blood_pressure(rng=seed)) for seed in (1, 2))
    >>> found = one.difference(two, paired=False)
    >>> found.lower < found.estimate < found.upper
    True
    """

    estimate: float
    se: float
    lower: float
    upper: float

    @property
    def _level(self) -> str:
        return confidence(self.alpha, bool(np.isinf([self.lower, self.upper]).any()))

    def __repr__(self) -> str:
        shown = with_interval(self.estimate, self.lower, self.upper)
        return f"Difference of CCCs ({self._level}): {shown}\n{super().__repr__()}"


@dataclass(frozen=True)
class _Found:
    """One method's answer. `below` is the p-value for the alternative of a positive difference."""

    name: str
    limits: Array
    se: float
    statistic: float
    below: float
    df: float | None = None
    notes: tuple[Note, ...] = ()


class _Two:
    """Two fits to compare, with limits that each leave `tail` outside."""

    kind: str

    def __init__(self, fits: tuple[Concordance, Concordance], tail: float, options: MonteCarlo):
        self.fits, self.tail, self.options = fits, tail, options
        self.cccs = np.array([fit.ccc for fit in fits])
        self.unit = fits[0]._view.source.unit

    def methods(self) -> dict[str, Callable[[], _Found]]:
        """Return the choices of ``inference``, the default first."""
        raise NotImplementedError

    def _drawn(self, name: str, draws: Array, notes: list[Note]) -> _Found:
        edge = 1 / (len(draws) + 1)
        below = np.clip((draws < 0).mean() + (draws == 0).mean() / 2, edge, 1 - edge)
        limits = resampling.quantile_limits(draws[:, None], self.tail)[0]
        se = draws.std(ddof=1)
        return _Found(name, limits, se, -special.ndtri(below), below, notes=tuple(notes))


def _z_limits(fit: Concordance, tail: float) -> Array:
    return np.array(normal_limits(fit.ccc, fit._estimand.se[0], tail, FISHER_Z))


def _robust_limits(fit: Concordance, tail: float) -> Array:
    own = fit._method("robust").held(fit._estimand, tail, MonteCarlo()).array()[0]
    # Like the usual interval here, it is not cut off at zero.
    return np.sort([*own, *_z_limits(fit, tail)])[[0, -1]]


class _Independent(_Two):
    kind = "independent studies"

    def methods(self) -> dict[str, Callable[[], _Found]]:
        bootstrap = f"percentile bootstrap of {self.unit}s"
        return {
            "z": partial(self._combined, "Fisher's z", _z_limits, False),
            "gci": partial(self._subtracted, "generalized pivots", "gci"),
            "robust": partial(self._combined, "robust", _robust_limits, True),
            "bootstrap": partial(self._subtracted, bootstrap, "bootstrap"),
        }

    def _combined(
        self, name: str, own: Callable[[Concordance, float], Array], robust: bool
    ) -> _Found:
        """Combine the two fits' `own` intervals (Zou 2007)."""
        gap = self.cccs[0] - self.cccs[1]

        def limits(tail: float) -> Array:
            one, two = (own(fit, tail) - fit.ccc for fit in self.fits)
            return gap + np.hypot(one, two[::-1]) * [-1, 1]

        def short(deviate: float) -> float:
            """How far the limit at this normal deviate stops short of zero."""
            return np.sign(gap) * limits(special.ndtr(-deviate))[int(gap < 0)]

        deviate = FARTHEST if short(FARTHEST) > 0 else 0.0
        if not deviate and short(0) > 0:
            deviate = optimize.brentq(short, 0, FARTHEST)
        se = np.hypot(*(fit._se(robust).iloc[0] for fit in self.fits))
        statistic, name = np.sign(gap) * deviate, f"{name} intervals, combined"
        return _Found(name, limits(self.tail), se, statistic, special.ndtr(-statistic))

    def _subtracted(self, name: str, key: str) -> _Found:
        seeds, draws, notes = self.options.generator().integers(2**63, size=2).tolist(), [], []
        floor = min(fit._parameter("ccc").low for fit in self.fits)
        for fit, seed in zip(self.fits, seeds, strict=True):
            method = fit._method(key)
            assert isinstance(method, Drawn)
            own, failed = method.draws(fit._estimand, replace(self.options, rng=seed))
            draws.append(np.clip(own[:, 0], floor, 1))
            notes += failed
        size = min(map(len, draws))
        return self._drawn(name, draws[0][:size] - draws[1][:size], notes)


class _Paired(_Two):
    kind = "same subjects"

    def methods(self) -> dict[str, Callable[[], _Found]]:
        return {
            "jackknife": partial(self._jackknifed, False),
            "robust": partial(self._jackknifed, True),
            "bootstrap": self._bootstrapped,
        }

    @cached_property
    def _places(self) -> tuple[Array, Array]:
        """Where each fit's units are among those of both."""
        if self.fits[1]._view.source.unit != self.unit:
            raise DataError(
                "To compare fits of the same subjects, give cluster= to both or neither."
            )
        one, two = (fit._view.unit_labels for fit in self.fits)
        return np.arange(len(one)), one.append(two[~two.isin(one)]).get_indexer(two)

    def _both(self, weights: Array) -> Array:
        found = (
            fit._estimand.index(fit._view.source.reweighted(weights[:, own]))[:, 0]
            for fit, own in zip(self.fits, self._places, strict=True)
        )
        return np.column_stack(list(found))

    def _refits(self, scheme: Callable[..., Array]) -> tuple[Array, list[Note]]:
        n = 1 + max(own.max() for own in self._places)
        cost = sum(fit._view.source.cost for fit in self.fits)
        return resampling.drop_failed(scheme(self._both, n, self.options, cost=cost))

    def _bootstrapped(self) -> _Found:
        draws, notes = self._refits(resampling.bootstrap)
        return self._drawn(f"percentile bootstrap of {self.unit}s", draws @ [1, -1], notes)

    def _jackknifed(self, robust: bool) -> _Found:
        """Test the difference in Fisher's z, and bound that of the CCCs.

        The limits are its extremes on the two z's confidence ellipse, so they exclude zero exactly
        when the test rejects. On the CCC's own scale, a jackknife is far too wide for equal CCCs.
        The `robust` version has the degrees of freedom that the influence's kurtosis leaves.
        """
        values, notes = self._refits(resampling.jackknife)
        z, refits = (np.arctanh(np.clip(c, -_NEARLY_ONE, _NEARLY_ONE)) for c in (self.cccs, values))
        gap, n, name = z[0] - z[1], len(values), "jackknife on Fisher's z scale"
        df: float = n - 1
        if robust:
            moves = Jackknife([Parameter("", "")], np.array([gap]), refits @ [[1], [-1]])
            df, name = float(moves.df[0]), robust_words(self.unit)
        roots, vectors = np.linalg.eigh((n - 1) * np.cov(refits.T, ddof=0))
        angles = np.linspace(0, 2 * np.pi, 10_000)
        ring = (vectors * np.sqrt(roots.clip(0))) @ [np.cos(angles), np.sin(angles)]
        ends = [1, -1] @ np.tanh(z[:, None] + special.stdtrit(df, self.tail) * ring)
        se, se_z = (np.sqrt((n - 1) * np.diff(found).var()) for found in (values, refits))
        statistic = gap / se_z if se_z > 1e-12 else 0.0 if abs(gap) < 1e-12 else gap * np.inf
        limits, below = np.array([ends.min(), ends.max()]), special.stdtr(df, -statistic)
        return _Found(name, limits, se, statistic, below, df, tuple(notes))


def _is_paired(first: Concordance, second: Concordance, paired: bool | None) -> bool:
    check_choice("paired", paired, (True, False, None))
    one, two = (fit._view.data.subject.labels for fit in (first, second))
    shared = one[one.isin(two)]
    if paired is None and len(shared):
        raise DataError(
            f"The two fits have {counted(len(shared), 'subject ID')} in common "
            f"({listing(shared, 3)}). Pass paired=True if these are the same subjects, or "
            "paired=False if the studies are independent."
        )
    if paired and not len(shared):
        raise DataError("paired=True needs subjects in common, but the fits share no ID.")
    return bool(paired)


def _wider(two: _Two, usual: Array, alpha: float, side: str) -> list[Note]:
    """Give the robust interval, if it is materially wider than the `usual` one."""
    try:
        robust = two.methods()["robust"]().limits
    except DataError:
        return []
    ends = {"larger": [0], "smaller": [1]}.get(side, [0, 1])
    own, theirs = (abs(found[ends] - two.cccs @ [1, -1]).sum() for found in (robust, usual))
    if not materially_wider(own, theirs, min(fit._view.source.n_units for fit in two.fits)):
        return []
    what = f"{confidence(alpha, len(ends) == 1)} of the difference"
    figures = {"larger": "from ", "smaller": "up to "}.get(side, "")
    return [wider_note(what, figures + " to ".join(map(number, robust[ends])), two.unit)]


def difference(
    first: Concordance,
    second: Concordance,
    paired: bool | None,
    alpha: float,
    alternative: str,
    inference: str | None,
    options: MonteCarlo,
) -> Difference:
    """Estimate ``first.ccc - second.ccc``; see `CCCResults.difference`."""
    alpha, side = check_between("alpha", alpha), sidedness(alternative)
    paired, estimate = _is_paired(first, second, paired), first.ccc - second.ccc
    tail = alpha / 2 if side == "two-sided" else alpha
    two = (_Paired if paired else _Independent)((first, second), tail, options)
    methods = two.methods()
    if inference is None:
        inference = (
            "robust" if "robust" in (first.cov_type, second.cov_type) else next(iter(methods))
        )
    if not (isinstance(inference, str) and inference in methods):
        raise InferenceError(
            f"For {two.kind}, inference must be {listing(methods, last='or')}, not {inference!r}."
        )
    found = methods[inference]()
    lower, upper = min(found.limits[0], estimate), max(found.limits[1], estimate)
    # On the same subjects, no method assumes normal readings.
    wider = [] if paired else _wider(two, np.array([lower, upper]), alpha, side)
    both = [note for note in first._cautions if note in second._cautions]
    own = (
        about(f"The {which} CCC", (note for note in fit._cautions if note not in both))
        for which, fit in (("first", first), ("second", second))
    )
    relation = {"larger": "at most", "smaller": "at least"}.get(side, "equal to")
    return Difference(
        float(found.statistic),
        sided_pvalue(found.below, 1 - found.below, side),
        alpha,
        f"the first CCC is {relation} the second",
        f"{found.name}; {two.kind}",
        found.df,
        merged(found.notes, wider, both, *own),
        estimate=estimate,
        se=float(found.se),
        lower=-np.inf if side == "smaller" else float(lower),
        upper=np.inf if side == "larger" else float(upper),
    )
