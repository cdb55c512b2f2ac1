"""The difference between two CCCs, from independent studies or from the same subjects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import optimize, special
from typing_extensions import override

from agreemod.base._analysis import Analysis
from agreemod.data._errors import DataError, check_between, check_choice, counted, listing
from agreemod.data._notes import Note, about, merged
from agreemod.data._types import Array
from agreemod.inference import _resampling as resampling
from agreemod.inference._delta import normal_limits
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import (
    ALIASES,
    FARTHEST,
    Drawn,
    InferenceError,
    sided_pvalue,
    sidedness,
)
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._parameters import FISHER_Z, Parameter
from agreemod.inference._pivots import mover
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import RobustComparison, robust_words
from agreemod.inference._sources import Source
from agreemod.report._format import confidence, with_interval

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
    >>> change = one.difference(two, paired=False)
    >>> change.lower < change.estimate < change.upper
    True
    """

    estimate: float
    se: float
    lower: float
    upper: float

    @property
    def _level(self) -> str:
        return confidence(self.alpha, bool(np.isinf([self.lower, self.upper]).any()))

    @override
    def __repr__(self) -> str:
        interval = with_interval(self.estimate, self.lower, self.upper)
        return f"Difference of CCCs ({self._level}): {interval}\n{super().__repr__()}"


@dataclass(frozen=True)
class ComparedCCC:
    """A fit to compare, with the labels of its independent units: its subjects or its clusters."""

    analysis: Analysis
    unit_labels: pd.Index

    @property
    def estimand(self) -> Estimand[Source]:
        """The indices, of which the CCC is the first."""
        return self.analysis.estimates.estimand

    @property
    def ccc(self) -> float:
        """The estimate."""
        return float(self.estimand.estimate[0])


@dataclass(frozen=True)
class _Contrast:
    """One method's answer. `pvalue_larger` is for the alternative of a positive difference."""

    name: str
    limits: Array
    se: float
    statistic: float
    pvalue_larger: float
    df: float | None = None
    notes: tuple[Note, ...] = ()


class _TwoFits:
    """Two fits to compare, with limits that each leave `tail` outside."""

    kind: str

    def __init__(self, fits: tuple[ComparedCCC, ComparedCCC], tail: float, options: MonteCarlo):
        self.fits, self.tail, self.options = fits, tail, options
        self.cccs = np.array([fit.ccc for fit in fits])
        self.unit = fits[0].estimand.source.unit

    def methods(self) -> dict[str, Callable[[], _Contrast]]:
        """Return the choices of ``inference``, the default first."""
        raise NotImplementedError

    def _drawn(self, name: str, draws: Array, notes: list[Note]) -> _Contrast:
        edge = 1 / (len(draws) + 1)
        pvalue_larger = np.clip((draws < 0).mean() + (draws == 0).mean() / 2, edge, 1 - edge)
        limits = resampling.quantile_limits(draws[:, None], self.tail)[0]
        se = draws.std(ddof=1)
        return _Contrast(
            name, limits, se, -special.ndtri(pvalue_larger), pvalue_larger, notes=tuple(notes)
        )


def _z_limits(fit: ComparedCCC, tail: float) -> Array:
    return np.array(normal_limits(fit.ccc, fit.estimand.se[0], tail, FISHER_Z))


def _robust_limits(fit: ComparedCCC, tail: float) -> Array:
    limits = (
        fit.analysis.estimates.method("robust")
        .clipped_limits(fit.estimand, tail, MonteCarlo())
        .array()[0]
    )
    # Like the usual interval here, it is not cut off at zero.
    return np.sort([*limits, *_z_limits(fit, tail)])[[0, -1]]


class _IndependentFits(_TwoFits):
    kind = "independent studies"

    @override
    def methods(self) -> dict[str, Callable[[], _Contrast]]:
        bootstrap = f"percentile bootstrap of {self.unit}s"
        return {
            "z": partial(self._combined, "Fisher's z", _z_limits, False),
            "gci": partial(self._subtracted, "generalized pivots", "gci"),
            "robust": partial(self._combined, "robust", _robust_limits, True),
            "bootstrap": partial(self._subtracted, bootstrap, "bootstrap"),
        }

    def _combined(
        self, name: str, limits_of: Callable[[ComparedCCC, float], Array], robust: bool
    ) -> _Contrast:
        """Combine the two fits' own intervals by MOVER (Zou 2007)."""
        gap = self.cccs[0] - self.cccs[1]

        def limits(tail: float) -> Array:
            one, two = (limits_of(fit, tail) - fit.ccc for fit in self.fits)
            return mover(gap, one, two[::-1])

        def clearance(deviate: float) -> float:
            """Return the distance from zero of the nearer limit; negative if zero is inside."""
            return np.sign(gap) * limits(special.ndtr(-deviate))[int(gap < 0)]

        deviate = FARTHEST if clearance(FARTHEST) > 0 else 0.0
        if not deviate and clearance(0) > 0:
            deviate = optimize.brentq(clearance, 0, FARTHEST)
        se = np.hypot(*(fit.analysis.estimates.se(robust).iloc[0] for fit in self.fits))
        statistic, name = np.sign(gap) * deviate, f"{name} intervals, combined"
        return _Contrast(name, limits(self.tail), se, statistic, special.ndtr(-statistic))

    def _subtracted(self, name: str, key: str) -> _Contrast:
        seeds, draws, notes = self.options.generator().integers(2**63, size=2).tolist(), [], []
        floor = min(fit.estimand.parameters["ccc"].low for fit in self.fits)
        for fit, seed in zip(self.fits, seeds, strict=True):
            method = fit.analysis.estimates.method(key)
            assert isinstance(method, Drawn)
            indices, failed = method.draws(fit.estimand, replace(self.options, rng=seed))
            draws.append(np.clip(indices[:, 0], floor, 1))
            notes += failed
        size = min(map(len, draws))
        return self._drawn(name, draws[0][:size] - draws[1][:size], notes)


class _PairedFits(_TwoFits):
    kind = "same subjects"

    @override
    def methods(self) -> dict[str, Callable[[], _Contrast]]:
        return {
            "jackknife": partial(self._jackknifed, False),
            "robust": partial(self._jackknifed, True),
            "bootstrap": self._bootstrapped,
        }

    @cached_property
    def _places(self) -> tuple[Array, Array]:
        """Where each fit's units are among those of both."""
        if self.fits[1].estimand.source.unit != self.unit:
            raise DataError(
                "To compare fits of the same subjects, give cluster= to both or neither."
            )
        one, two = (fit.unit_labels for fit in self.fits)
        return np.arange(len(one)), one.append(two[~two.isin(one)]).get_indexer(two)

    def _both(self, weights: Array) -> Array:
        cccs = (
            fit.estimand.index(fit.estimand.source.reweighted(weights[:, places]))[:, 0]
            for fit, places in zip(self.fits, self._places, strict=True)
        )
        return np.column_stack(list(cccs))

    def _refits(self, scheme: Callable[..., Array]) -> tuple[Array, list[Note]]:
        n = 1 + max(places.max() for places in self._places)
        cost = sum(fit.estimand.source.cost for fit in self.fits)
        return resampling.drop_failed(scheme(self._both, n, self.options, cost=cost))

    def _bootstrapped(self) -> _Contrast:
        draws, notes = self._refits(resampling.bootstrap)
        return self._drawn(f"percentile bootstrap of {self.unit}s", draws @ [1, -1], notes)

    def _jackknifed(self, robust: bool) -> _Contrast:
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
        se, se_z = (np.sqrt((n - 1) * np.diff(pairs).var()) for pairs in (values, refits))
        statistic = gap / se_z if se_z > 1e-12 else 0.0 if abs(gap) < 1e-12 else gap * np.inf
        limits, pvalue_larger = np.array([ends.min(), ends.max()]), special.stdtr(df, -statistic)
        return _Contrast(name, limits, se, statistic, pvalue_larger, df, tuple(notes))


def _is_paired(first: ComparedCCC, second: ComparedCCC, paired: bool | None) -> bool:
    check_choice("paired", paired, (True, False, None))
    one, two = (fit.analysis.data.subject.labels for fit in (first, second))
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


def _wider_notes(fits: _TwoFits, usual: Array, alpha: float, side: str) -> list[Note]:
    """Give the robust interval, if it is materially wider than the `usual` one."""
    try:
        robust = fits.methods()["robust"]().limits
    except DataError:
        return []
    estimate = fits.cccs[0] - fits.cccs[1]
    n_units = min(fit.estimand.source.n_units for fit in fits.fits)
    comparison = RobustComparison(
        "the difference", estimate, usual, robust, alpha, side, fits.unit, n_units
    )
    return [comparison.note()] if comparison.is_wider else []


def difference(
    first: ComparedCCC,
    second: ComparedCCC,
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
    fits = (_PairedFits if paired else _IndependentFits)((first, second), tail, options)
    methods = fits.methods()
    cov_types = [fit.analysis.estimates.cov_type for fit in (first, second)]
    if inference is None:
        inference = "robust" if "robust" in cov_types else next(iter(methods))
    spellings = (inference, *ALIASES.get(inference, ())) if isinstance(inference, str) else ()
    key = next((spelling for spelling in spellings if spelling in methods), None)
    if key is None:
        raise InferenceError(
            f"For {fits.kind}, inference must be {listing(methods, last='or')}, not {inference!r}."
        )
    contrast = methods[key]()
    lower, upper = min(contrast.limits[0], estimate), max(contrast.limits[1], estimate)
    # On the same subjects, no method assumes normal readings.
    wider = [] if paired else _wider_notes(fits, np.array([lower, upper]), alpha, side)
    common = [note for note in first.analysis.cautions if note in second.analysis.cautions]
    separate = (
        about(f"The {which} CCC", (note for note in fit.analysis.cautions if note not in common))
        for which, fit in (("first", first), ("second", second))
    )
    relation = {"larger": "at most", "smaller": "at least"}.get(side, "equal to")
    return Difference(
        float(contrast.statistic),
        sided_pvalue(contrast.pvalue_larger, 1 - contrast.pvalue_larger, side),
        alpha,
        f"the first CCC is {relation} the second",
        f"{contrast.name}; {fits.kind}",
        contrast.df,
        merged(contrast.notes, wider, common, *separate),
        estimate=estimate,
        se=float(contrast.se),
        lower=-np.inf if side == "smaller" else float(lower),
        upper=np.inf if side == "larger" else float(upper),
    )
