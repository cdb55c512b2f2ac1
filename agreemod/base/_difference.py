"""The difference between two fits' indices, in independent studies or on the same subjects."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special
from typing_extensions import override

from agreemod.base._analysis import Analysis, analysis_of, is_results
from agreemod.base._chosen_index import ChosenIndex, IndexChoice, pair_alone
from agreemod.base._habits import check_options
from agreemod.base._observed import is_logarithm
from agreemod.data._errors import (
    DataError,
    NotEstimableError,
    ResamplingWarning,
    check_between,
    check_choice,
    counted,
    listing,
)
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
    IntervalMethod,
    sided_pvalue,
    sidedness,
)
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._parameters import FISHER_Z, IDENTITY, LOG, LOGIT, Parameter, Scale
from agreemod.inference._pivots import mover
from agreemod.inference._resampling import DRAW_OPTIONS, MonteCarlo
from agreemod.inference._robust import RobustComparison, robust_words
from agreemod.report._format import confidence, in_sentence, series, with_interval

_NEARLY_ONE = 1 - 1e-12
_INDEX_OPTIONS = ("key", "p", "delta", "level")
_TEST_OPTIONS = ("alpha", "alternative", "inference")
_JACKKNIVES = {
    FISHER_Z: "jackknife on Fisher's z scale",
    LOG: "jackknife on the log scale",
    LOGIT: "jackknife on the logit scale",
}
_SHARED_CLUSTERS = Note(
    "shared_clusters",
    "The fits are taken as independent, although they share some cluster labels.",
    "Pass paired=True if those are the same clusters.",
    caution=True,
)
_THESE_RATERS = Note(
    "fixed_raters",
    "The comparison is for these raters. It allows for other subjects, but not for other raters.",
)


@dataclass(frozen=True, repr=False, kw_only=True)
class Difference(HypothesisTest):
    """One fit's index minus another's, with its interval and the test that they are equal.

    Attributes
    ----------
    name : str
        The index that is compared.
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
    name: str = "CCC"

    @property
    def _level(self) -> str:
        return confidence(self.alpha, bool(np.isinf([self.lower, self.upper]).any()))

    @property
    def _title(self) -> str:
        if self.name.isalpha() and self.name.isupper():
            return f"Difference of {self.name}s"
        return f"Difference in {in_sentence(self.name)}"

    @override
    def to_frame(self) -> pd.DataFrame:
        """Return the difference as a table of one row.

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``se``, ``lower`` and ``upper``, before those of any test.

        Examples
        --------
        >>> import agreemod as am
        >>> spec = am.CCCModel.from_formula("sbp ~ method", groups="subject")
        >>> one, two = (spec.fit(am.datasets.simulated_blood_pressure(rng=seed)) for seed in (1, 2))
        >>> list(one.difference(two, paired=False).to_frame())[:4]
        ['estimate', 'se', 'lower', 'upper']
        """
        frame = super().to_frame()
        for place, name in enumerate(("estimate", "se", "lower", "upper")):
            frame.insert(place, name, getattr(self, name))
        frame.attrs.update(level=self._level, labels={"estimate": self._title})
        return frame

    @override
    def __repr__(self) -> str:
        interval = with_interval(self.estimate, self.lower, self.upper)
        return f"{self._title} ({self._level}): {interval}\n{super().__repr__()}"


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

    def __init__(self, fits: tuple[ChosenIndex, ChosenIndex], tail: float, options: MonteCarlo):
        self.fits, self.tail, self.options = fits, tail, options
        self.estimates = np.array([fit.estimate for fit in fits])
        self.unit = fits[0].source.unit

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


def _is_fisher_z(fit: ChosenIndex, method: IntervalMethod[Any]) -> bool:
    return method.key == "z" and fit.parameter.scale == FISHER_Z


def _own_limits(
    fit: ChosenIndex, method: IntervalMethod[Any], tail: float, options: MonteCarlo
) -> Array:
    """Return one fit's limits. Fisher's z is not cut off at zero, which would hide its spread."""
    if _is_fisher_z(fit, method):
        return np.array(normal_limits(fit.estimate, fit.se, tail, FISHER_Z))
    limits = method.clipped_limits(fit.estimand, tail, options).array()[fit.position]
    if method.robust and _is_fisher_z(fit, usual := fit.estimates.methods[0]):
        return np.sort([*limits, *_own_limits(fit, usual, tail, options)])[[0, -1]]
    return limits


class _IndependentFits(_TwoFits):
    kind = "independent studies"

    @override
    def methods(self) -> dict[str, Callable[[], _Contrast]]:
        defaults = [fit.estimates.default_method for fit in self.fits]
        choices: dict[str, Callable[[], _Contrast]] = {
            defaults[0].key: partial(self._by_methods, defaults)
        }
        for key in ("gci", "robust", "bootstrap"):
            choices.setdefault(key, partial(self._by_key, key))
        return choices

    def _by_key(self, key: str) -> _Contrast:
        return self._by_methods([fit.estimates.method(key) for fit in self.fits])

    def _by_methods(self, methods: Sequence[IntervalMethod[Any]]) -> _Contrast:
        # Each study has draws of its own.
        seeds = self.options.generator().integers(2**63, size=2).tolist()
        options = [replace(self.options, rng=seed) for seed in seeds]
        drawn = [method for method in methods if isinstance(method, Drawn)]
        return (
            self._subtracted(drawn, options)
            if len(drawn) == 2
            else self._combined(methods, options)
        )

    def _combined(
        self, methods: Sequence[IntervalMethod[Any]], options: Sequence[MonteCarlo]
    ) -> _Contrast:
        """Combine the two fits' own intervals by MOVER (Zou 2007)."""
        gap = self.estimates[0] - self.estimates[1]
        parts = list(zip(self.fits, methods, options, strict=True))

        def limits(tail: float) -> Array:
            one, two = (_own_limits(f, method, tail, o) - f.estimate for f, method, o in parts)
            return mover(gap, one, two[::-1])

        def clearance(deviate: float) -> float:
            """Return the distance from zero of the nearer limit; negative if zero is inside."""
            nearer = limits(special.ndtr(-deviate))[int(gap < 0)]
            return max(np.sign(gap) * nearer, -1e300) if gap else 0.0

        intervals = [method.clipped_limits(f.estimand, self.tail, o) for f, method, o in parts]
        draws = methods[0].n_draws(self.options)
        farthest = FARTHEST if draws is None else -special.ndtri(1 / (draws + 1))
        with warnings.catch_warnings():
            # Failed resamples have been reported once already.
            warnings.simplefilter("ignore", ResamplingWarning)
            deviate = farthest if clearance(farthest) > 0 else 0.0
            if not deviate and clearance(1e-9) > 0:
                deviate = optimize.brentq(clearance, 1e-9, farthest)
            ends = limits(self.tail)
        se = np.hypot(*(fit.estimates.se(method.robust)[fit.key] for fit, method, _ in parts))
        names = (
            "robust" if method.key == "robust" else interval.name
            for method, interval in zip(methods, intervals, strict=True)
        )
        statistic = np.sign(gap) * deviate
        name = f"{series(dict.fromkeys(names))} intervals, combined"
        notes = merged(*(interval.notes for interval in intervals))
        return _Contrast(name, ends, se, statistic, special.ndtr(-statistic), notes=notes)

    def _subtracted(
        self, methods: Sequence[Drawn[Any]], options: Sequence[MonteCarlo]
    ) -> _Contrast:
        draws, notes = [], []
        floor = min(fit.parameter.low for fit in self.fits)
        for fit, method, seeded in zip(self.fits, methods, options, strict=True):
            indices, failed = method.draws(fit.estimand, seeded)
            draws.append(np.clip(indices[:, fit.position], floor, fit.parameter.high))
            notes += failed
        size, name = min(map(len, draws)), f"percentile bootstrap of {self.unit}s"
        name = name if methods[0].refits else "generalized pivots"
        return self._drawn(name, draws[0][:size] - draws[1][:size], notes)


def _linear_refits(estimate: float, changes: Array, weights: Array) -> Array:
    """Approximate refits by adding up the changes that leaving out each unit makes."""
    return estimate + (1 - weights) @ changes


def _for_jackknife(fit: ChosenIndex) -> Callable[[Array], Array]:
    """Return the index as a function of the units' weights, smooth enough for a jackknife."""
    if fit.can_reweight and fit.source.smooth and not fit.has_own_jackknife:
        return fit.reweighted
    se, changes = fit.se, np.nan_to_num(fit.left_out().to_numpy() - fit.estimate)
    if not fit.source.smooth:
        # Deletions from a quantile tell which way each unit pulls it, but not how far.
        spread = np.sqrt((len(changes) - 1) * changes.var())
        if not (spread > 0 and np.isfinite(se)):
            raise NotEstimableError(
                f"The {fit.name} rests on too few readings, or on tied ones, so its correlation "
                "with the other fit's cannot be estimated."
            )
        changes *= se / spread
    return partial(_linear_refits, fit.estimate, changes)


def _samples_raters(fit: ChosenIndex) -> bool:
    """Tell whether the robust variance counts the sampling of raters, beside that of the units."""
    if type(fit.estimand).robust_cov is Estimand.robust_cov or not fit.source.smooth:
        return False
    place = fit.position, fit.position
    return bool(fit.estimand.robust_cov[place] > (1 + 1e-6) * fit.estimand.jackknife.cov[place])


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
        if self.fits[1].source.unit != self.unit:
            raise DataError(
                "To compare fits of the same subjects, give cluster= to both or neither."
            )
        one, two = (fit.units for fit in self.fits)
        return np.arange(len(one)), one.append(two[~two.isin(one)]).get_indexer(two)

    def _both(self, refits: Sequence[Callable[[Array], Array]], weights: Array) -> Array:
        parts = zip(refits, self._places, strict=True)
        return np.column_stack([refit(weights[:, places]) for refit, places in parts])

    def _refits(
        self, scheme: Callable[..., Array], refits: Sequence[Callable[[Array], Array]]
    ) -> tuple[Array, list[Note]]:
        n = 1 + max(places.max() for places in self._places)
        cost = sum(fit.source.cost for fit in self.fits)
        return resampling.drop_failed(
            scheme(partial(self._both, refits), n, self.options, cost=cost)
        )

    def _bootstrapped(self) -> _Contrast:
        if not all(fit.can_reweight for fit in self.fits):
            raise InferenceError(
                'This index has no bootstrap. Choose inference="jackknife" or "robust".'
            )
        draws, notes = self._refits(resampling.bootstrap, [fit.reweighted for fit in self.fits])
        notes += self._unsampled_notes(draws)
        return self._drawn(f"percentile bootstrap of {self.unit}s", draws @ [1, -1], notes)

    def _unsampled_notes(self, refits: Array) -> list[Note]:
        """Note any uncertainty that resampling the units does not show."""
        notes = []
        for which, fit, values in zip(("first", "second"), self.fits, refits.T, strict=True):
            if np.ptp(values) <= 1e-12 * abs(fit.estimate):
                finding = (
                    f"The {which} {fit.name} is the same in every resample of {self.unit}s, so the "
                    "interval does not allow for its uncertainty."
                )
                notes.append(Note("no_variation", finding, caution=True))
            elif _samples_raters(fit):
                notes.append(_THESE_RATERS)
        return notes

    def _on_scale(self, values: Array) -> tuple[Scale, Array]:
        """Transform the estimates, then the refits, to the index's scale if all of them can be."""
        values, scale = np.vstack([self.estimates, values]), self.fits[0].parameter.scale
        if scale == FISHER_Z and (abs(values) <= 1).all():
            return scale, scale.forward(np.clip(values, -_NEARLY_ONE, _NEARLY_ONE))
        scales = {fit.parameter.scale.near(fit.estimate, fit.se) for fit in self.fits}
        scale = scales.pop() if len(scales) == 1 else IDENTITY
        with np.errstate(all="ignore"):
            transformed = scale.forward(values)
        return (scale, transformed) if np.isfinite(transformed).all() else (IDENTITY, values)

    def _jackknifed(self, robust: bool) -> _Contrast:
        """Test the difference on the index's scale, such as Fisher's z, and bound it in its units.

        The limits are its extremes on the two estimates' confidence ellipse on that scale, so they
        exclude zero exactly when the test rejects. For two equal CCCs, a jackknife without the
        transformation is far too wide. The `robust` version has the degrees of freedom that the
        influence's kurtosis leaves.
        """
        values, notes = self._refits(resampling.jackknife, list(map(_for_jackknife, self.fits)))
        if not np.isfinite(values).all():
            raise NotEstimableError(
                f"Without some {self.unit}, the {self.fits[0].name} is infinite.",
                'Use inference="bootstrap".',
            )
        scale, transformed = self._on_scale(values)
        centre, refits, n = transformed[0], transformed[1:], len(values)
        gap, name = centre[0] - centre[1], _JACKKNIVES.get(scale, "jackknife")
        df: float = n - 1
        if robust:
            moves = Jackknife([Parameter("", "")], np.array([gap]), refits @ [[1], [-1]])
            df, name = float(moves.df[0]), robust_words(self.unit)
        roots, vectors = np.linalg.eigh((n - 1) * np.cov(refits.T, ddof=0))
        angles = np.linspace(0, 2 * np.pi, 10_000)
        ellipse = (vectors * np.sqrt(roots.clip(0))) @ [np.cos(angles), np.sin(angles)]
        ends = [1, -1] @ scale.back(centre[:, None] + special.stdtrit(df, self.tail) * ellipse)
        se, se_gap = (np.sqrt((n - 1) * np.diff(pairs).var()) for pairs in (values, refits))
        rounding = 1e-12 * (abs(transformed).max() if scale == IDENTITY else 1)
        if se_gap > rounding:
            statistic = gap / se_gap
        else:
            statistic = 0.0 if abs(gap) <= rounding else gap * np.inf
        limits, pvalue_larger = np.array([ends.min(), ends.max()]), special.stdtr(df, -statistic)
        notes += self._unsampled_notes(values)
        return _Contrast(name, limits, se, statistic, pvalue_larger, df, merged(notes))


def _share_clusters(first: ChosenIndex, second: ChosenIndex) -> bool:
    is_clustered = first.source.unit == second.source.unit != "subject"
    return is_clustered and bool(first.units.isin(second.units).any())


def _is_paired(first: ChosenIndex, second: ChosenIndex, paired: bool | None) -> bool:
    check_choice("paired", paired, (True, False, None))
    if first.fit.measurements is None or second.fit.measurements is None:
        if paired is not False:
            raise DataError(
                "A model that was built from a table or a summary does not identify its subjects. "
                "Pass paired=False if the studies are independent. To compare fits of the same "
                "subjects, build both with from_formula or from_wide."
            )
        return False
    one, two = (index.fit.data.subject.labels for index in (first, second))
    shared = one[one.isin(two)]
    if paired is None and len(shared):
        raise DataError(
            f"The two fits have {counted(len(shared), 'subject ID')} in common "
            f"({listing(shared, 3)}). Pass paired=True if these are the same subjects, or "
            "paired=False if the studies are independent."
        )
    if paired and not len(shared) and not _share_clusters(first, second):
        raise DataError("paired=True needs subjects in common, but the fits share no ID.")
    return bool(paired)


def _opposite_directions(first: ChosenIndex, second: ChosenIndex) -> list[Note]:
    """Note two fits of the same methods that take them the other way round."""
    one, two = first.fit, second.fit
    directions = one.wording.direction, two.wording.direction
    if type(one.results) is not type(two.results) or directions[0] == directions[1]:
        return []
    if one.measurements is None or two.measurements is None:
        return []
    if set(one.data.method.labels) != set(two.data.method.labels) or len(one.data.method) > 2:
        return []
    finding = "The two fits take the methods in opposite directions. First: {} Second: {}"
    remedy = "Fit both with the same reference=."
    return [Note("opposite_directions", finding.format(*directions), remedy, caution=True)]


def _wider_notes(fits: _TwoFits, usual: Array, alpha: float, side: str) -> list[Note]:
    """Give the robust interval, if it is materially wider than the `usual` one."""
    try:
        robust = fits.methods()["robust"]().limits
    except DataError:
        return []
    estimate = fits.estimates[0] - fits.estimates[1]
    n_units = min(fit.source.n_units for fit in fits.fits)
    comparison = RobustComparison(
        "the difference", estimate, usual, robust, alpha, side, fits.unit, n_units
    )
    return [comparison.note()] if comparison.is_wider else []


def _compare(
    first: ChosenIndex,
    second: ChosenIndex,
    paired: bool | None,
    options: MonteCarlo,
    alpha: float = 0.05,
    alternative: str = "two-sided",
    inference: str | None = None,
) -> Difference:
    alpha, side = check_between("alpha", alpha), sidedness(alternative)
    one, two = (
        index.require_estimate().require_standard_error().parameter for index in (first, second)
    )
    if one.units != two.units or (one.scale == LOG) != (two.scale == LOG):
        raise DataError(
            f"The {first.name} and the {second.name} are on different scales, so their difference "
            "has no meaning. Fit both with the same scale=."
        )
    readings = [index.fit.measurements for index in (first, second)]
    if one.units and len({is_logarithm(data) for data in readings if data is not None}) > 1:
        raise DataError(
            f"One {first.name} is of logarithms and the other is not, so their difference has no "
            "meaning. Fit both on the same scale."
        )
    is_unstated = paired is None
    paired, estimate = _is_paired(first, second, paired), first.estimate - second.estimate
    tail = alpha / 2 if side == "two-sided" else alpha
    fits = (_PairedFits if paired else _IndependentFits)((first, second), tail, options)
    methods = fits.methods()
    cov_types = [fit.estimates.cov_type for fit in (first, second)]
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
    notes = [] if paired else _wider_notes(fits, np.array([lower, upper]), alpha, side)
    if is_unstated and _share_clusters(first, second):
        notes.append(_SHARED_CLUSTERS)
    common = [note for note in first.cautions if note in second.cautions]
    separate = (
        about(f"The {which} {fit.name}", (note for note in fit.cautions if note not in common))
        for which, fit in (("first", first), ("second", second))
    )
    relation = {"larger": "at most", "smaller": "at least"}.get(side, "equal to")
    return Difference(
        float(contrast.statistic),
        sided_pvalue(contrast.pvalue_larger, 1 - contrast.pvalue_larger, side),
        alpha,
        f"the first {first.name} is {relation} the second",
        f"{contrast.name}; {fits.kind}",
        contrast.df,
        merged(contrast.notes, _opposite_directions(first, second), notes, common, *separate),
        estimate=estimate,
        se=float(contrast.se),
        lower=-np.inf if side == "smaller" else float(lower),
        upper=np.inf if side == "larger" else float(upper),
        name=first.label,
    )


def difference(
    fit: Analysis,
    other: Any,
    choice: IndexChoice,
    paired: bool | None,
    options: MonteCarlo,
    **interval: Any,
) -> Difference:
    """Estimate an index of `fit` minus that of `other`; see `AgreementResults.difference`."""
    if not is_results(other):
        raise DataError(f"other must be a fitted model, not {type(other).__name__}.")
    if choice.key is None and choice.level is None:
        headline = fit.wording.headline
        key = headline if choice.pair is None else headline.partition("[")[0]
        choice = replace(choice, key=key)
    first = choice.of(fit)
    try:
        second = choice.of(analysis_of(other))
    except DataError as error:
        raise DataError(f"For the other fit: {error}") from error
    return _compare(first, second, paired, options, **interval)


def pair_difference(
    fit: Analysis, first: Any, second: Any, options: Mapping[str, Any]
) -> Difference:
    """Estimate one pair's index minus another's; see `AgreementResults.pair_difference`."""
    check_options("pair_difference", options, [*_INDEX_OPTIONS, *_TEST_OPTIONS, *DRAW_OPTIONS])
    index, interval, draws = (
        {name: options[name] for name in names if name in options}
        for names in (_INDEX_OPTIONS, _TEST_OPTIONS, DRAW_OPTIONS)
    )
    choice, indices = IndexChoice(**index), []
    for pair in (first, second):
        if not pd.api.types.is_list_like(pair) or len(pair) != 2 or len(set(pair)) != 2:
            raise DataError(f"A pair is two different methods, such as ('A', 'B'), not {pair!r}.")
        alone = pair_alone(fit, list(pair))
        # An index that the fit derives, such as a CCC fit's bias, must be told the direction.
        is_derived = isinstance(choice.key, str) and choice.key not in alone.estimates.params
        indices.append((replace(choice, pair=list(pair)) if is_derived else choice).of(alone))
    return _compare(indices[0], indices[1], True, MonteCarlo(**draws), **interval)
