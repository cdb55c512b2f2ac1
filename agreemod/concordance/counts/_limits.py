"""What a count fit says in the counts' own units: the CP, the TDI and the limits of agreement."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, cast

import numpy as np
import pandas as pd
from scipy import special
from typing_extensions import Self, override

from agreemod.base._analysis import Analysis, Wording, analysis_of
from agreemod.base._estimates import Estimates
from agreemod.base._model import AgreementModel
from agreemod.base._results import AgreementResults
from agreemod.base._subgroups import subgroup_points
from agreemod.concordance.counts._differences import (
    CountPair,
    CountTDI,
    FitParameters,
    PairDraws,
    PairEstimand,
    count_cp,
)
from agreemod.concordance.counts._implied import CountDifferences
from agreemod.concordance.counts._study import CountStudy, in_words
from agreemod.data._errors import DataError, check_between
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note, carried, merged
from agreemod.data._types import Array
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._implied import ImpliedDifferences
from agreemod.inference._counted import require_margin
from agreemod.inference._delta import Components, stack
from agreemod.inference._differences import (
    LIMITS_PARAMETERS,
    DeviationInference,
    check_level,
    check_share,
)
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import (
    BCa,
    Bootstrap,
    Interval,
    IntervalMethod,
    LogDelta,
    ParametricBootstrap,
    Pivots,
    choose_method,
)
from agreemod.inference._outcomes import Bound
from agreemod.inference._resampling import N_REFITS, MonteCarlo
from agreemod.inference._robust import Robust
from agreemod.mixed.glmm._differences import PairPredictors, choose_grid, difference_distribution
from agreemod.mixed.glmm._families import MethodPredictors
from agreemod.report._format import number, percent, with_interval
from agreemod.report._plots import DifferencePoints, bland_altman_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LIMIT_KEYS = ["lower_limit", "upper_limit"]
# Beyond this share, the error of the computed distribution would matter.
_LARGEST_SHARE = 0.999
_N_LEVELS = 30


class _FewerPivots(Pivots[FitParameters]):
    """Generalized pivots, with as few draws as a bootstrap, since each costs a convolution."""

    default_size = N_REFITS

    @override
    def components(self, source: FitParameters, options: MonteCarlo) -> Components:
        return source.pivot_draws(replace(options, n_resamples=self.n_draws(options)))


def _methods(refusals: Mapping[str, str]) -> list[IntervalMethod[Any]]:
    """Return the interval methods of a difference, without those that the fit refuses."""
    methods: list[IntervalMethod[Any]] = [LogDelta(), _FewerPivots(), Robust(LogDelta())]
    methods += [Bootstrap(), BCa(), ParametricBootstrap()]
    return [method for method in methods if method.key not in refusals]


class _WholeLimits(IntervalMethod[FitParameters]):
    """Another method's limits for the interpolated quantiles, rounded up as the quantiles are."""

    piles_up = False

    def __init__(self, method: IntervalMethod[FitParameters]) -> None:
        self._method, self.key, self.robust = method, method.key, method.robust

    @override
    def n_draws(self, options: MonteCarlo) -> int | None:
        return self._method.n_draws(options)

    @override
    def limits(
        self, estimand: Estimand[FitParameters], tail: float, options: MonteCarlo
    ) -> Interval:
        assert isinstance(estimand, PairEstimand)
        interval = self._method.clipped_limits(estimand.unrounded, tail, options)
        limits, whole = interval.array(), np.isin(estimand.keys, _LIMIT_KEYS)
        limits[whole] = np.ceil(limits[whole]) + 0.0
        # No difference of positives exceeds their trials.
        pair = estimand.pair
        if pair.family.link.bounded:
            trials = pair.family.denominator(pair.auxiliary)
            limits[whole] = np.clip(limits[whole], -trials, trials)
        return replace(interval, limits=limits)


@dataclass(frozen=True)
class PairReport:
    """One pair of methods under a fit, and the paired readings to compare its figures with."""

    ccc: Analysis
    study: CountStudy
    pair: CountPair
    implied: CountDifferences

    @property
    def notes(self) -> tuple[Note, ...]:
        """The notes that go with every CP, TDI or limit of this pair."""
        cautions = carried(self.ccc.results.notes, "bias", "scatter")
        return merged(self.implied.unit_notes, self.pair.notes, cautions)

    def contradiction(self, low: float, high: float, model: str, counted: str) -> list[Note]:
        """Note a model whose share of differences from `low` to `high` is not the readings'."""
        if not self.implied.contradicts(self.pair.methods, low, high):
            return []
        finding = f"The model puts the {model}, but the readings have {counted}."
        brief = f"The readings have {counted}."
        return [Note("contradicts_data", finding, self.implied.fallback, True, brief=brief)]

    def _bound(
        self,
        estimand: PairEstimand,
        name: str,
        alpha: float,
        inference: str | None,
        options: MonteCarlo,
    ) -> Bound:
        estimates = self.ccc.estimates
        methods = _methods(estimates.refusals)
        if inference is None:
            inference = "robust" if estimates.cov_type == "robust" else methods[0].key
        method = choose_method(methods, inference, estimates.refusals)
        robust = None if method.robust else Robust(methods[0])
        source: Any = self.pair.source
        bounds = DeviationInference(source, method, options, self.notes, robust, MonteCarlo())
        side = "smaller" if isinstance(estimand, CountTDI) else "larger"
        return bounds.bound(estimand, name, side, check_level(alpha))

    def _with_observed(self, bound: Bound, observed: float, margin: float, digits: int) -> Bound:
        """Add the counted value, and a note if the readings' share within `margin` differs."""
        model, counted = number(bound.estimate, digits), number(observed, digits)
        notes = self.contradiction(-margin, margin, f"{bound.name} at {model}", counted)
        notes = notes if model != counted else []
        return replace(bound, observed=observed, notes=merged(notes, bound.notes))

    def cp(
        self, delta: float | None, alpha: float, inference: str | None, options: MonteCarlo
    ) -> Bound:
        """Return the CP with its lower bound."""
        if delta is None or isinstance(delta, bool) or delta != 0:
            delta = require_margin(delta)
        bound = self._bound(count_cp(self.pair, delta), f"CP({delta:g})", alpha, inference, options)
        if 0 < delta < 1 < (trials := self.pair.family.denominator(self.pair.auxiliary)):
            note = Note(
                "fractional_margin",
                f"A margin of {delta:g} positives allows no difference at all.",
                f"For {delta:g} in the proportions, give delta={delta * trials:.6g}, which is out "
                f"of {trials:.0f} trials.",
                caution=True,
            )
            bound = replace(bound, notes=(note, *bound.notes))
        if not len(sizes := abs(self.implied.counted(self.pair.methods))):
            return bound
        return self._with_observed(bound, float((sizes <= delta).mean()), delta, 3)

    def tdi(self, p: float, alpha: float, inference: str | None, options: MonteCarlo) -> Bound:
        """Return the TDI with its upper bound."""
        if (p := check_share(p)) > _LARGEST_SHARE:
            raise DataError(f"For counts, p can be at most {_LARGEST_SHARE}, not {p}.")
        bound = self._bound(CountTDI(self.pair, p), f"TDI({p:.15g})", alpha, inference, options)
        if not len(sizes := abs(self.implied.counted(self.pair.methods))):
            return bound
        observed = float(np.quantile(sizes, p, method="inverted_cdf"))
        return self._with_observed(bound, observed, bound.estimate, 0)


def _limits(tail: float, draws: PairDraws) -> Components:
    bias, variance = draws.moments()
    return {
        "bias": bias,
        "sd": np.sqrt(variance),
        "lower_limit": draws.mixtures.smooth_quantile(tail),
        "upper_limit": draws.mixtures.smooth_quantile(1 - tail),
        "msd": bias**2 + variance,
    }


def _lines_by_level(pair: CountPair, means: Array, tail: float) -> tuple[Array, Array]:
    """Find the bias and the limits of subjects whose expected readings are about these `means`.

    Return their exact expected readings, and the lines at the source's `nearby` parameters, as
    (points, lines, levels).
    """
    family, nearby = pair.family, pair.predictors(pair.source.nearby)
    size = family.denominator(pair.auxiliary)
    if not family.link.bounded:
        size *= np.exp(nearby.var_apart[0] / 2)
    if family.inflated:
        size /= 1 + nearby.extras[-1, 0]
    levels = family.link(means / size)
    contrasts = nearby.shares @ (nearby.fixed[1] - nearby.fixed[0])

    def at_levels(point: int) -> PairPredictors:
        fixed = levels + contrasts[point] * np.array([-0.5, 0.5])[:, None, None]
        apart = np.full(len(levels), nearby.var_apart[point])
        extras = nearby.extras[:, [point] * len(levels)]
        return PairPredictors(fixed, np.ones(1), np.zeros((1, len(levels))), apart, extras)

    coarsest = pair.coarsest_grid._replace(shared=0)
    grid, lines = choose_grid(family, at_levels(0), pair.auxiliary, coarsest)[0], []
    for predictors in map(at_levels, range(len(contrasts))):
        mixtures = difference_distribution(family, predictors, pair.auxiliary, grid)
        # Half a count puts a smooth line midway between the steps of a whole-number one.
        ends = [mixtures.smooth_quantile(share) + 0.5 for share in (tail, 1 - tail)]
        lines.append([pair.moments(predictors)[0], *ends])
    fixed, shares, _, apart, extras = at_levels(0)
    methods = MethodPredictors(levels, fixed - levels, shares, 0.0, apart)
    return family.marginal_moments(methods, extras, pair.auxiliary).mean, np.array(lines)


class _CountFit(Protocol):
    """What the limits need of the `CountCCCResults` that they come from."""

    def at(self, pattern: Mapping[str, Any] | None, /, **values: Any) -> Self: ...

    def limits(self, pair: Sequence[Any] | None, *, multiplier: float) -> "CountLimits": ...


class CountLimits(AgreementResults[AgreementModel]):
    """Limits of agreement for single counts, as a fitted `CountCCCModel` implies them.

    `params` holds ``bias``, ``sd``, ``lower_limit``, ``upper_limit`` and the mean squared
    deviation ``msd``. Differences of counts are not normal, so the limits are their quantiles,
    which are whole numbers. They describe all the subjects together.

    The choices of ``inference`` are ``"z"`` (the default: the delta method), ``"gci"``,
    ``"robust"``, ``"bootstrap"``, ``"bca"`` and ``"parametric-bootstrap"``.

    `plot` draws each pair of readings' difference against their mean, with the limits for subjects
    at each level, which widen as the counts grow. It takes ``by``, ``margin`` and ``alpha``.

    Examples
    --------
    >>> import agreemod as am
    >>> counts = {"A": [3, 12, 7, 25, 0, 9, 41, 5], "B": [5, 10, 11, 31, 1, 6, 38, 9]}
    >>> limits = am.CountCCCModel.from_wide(counts, ["A", "B"]).fit().limits()
    >>> limits.params[["lower_limit", "upper_limit"]].tolist()
    [-9.0, 14.0]
    """

    def __init__(self, report: PairReport, multiplier: float) -> None:
        self._report, ccc = report, report.ccc
        self._multiplier = check_between("multiplier", multiplier, 0, 3.3)
        self._tail = float(special.ndtr(-self._multiplier))
        self._labels = list(ccc.data.method.labels[list(report.pair.methods)])
        estimand = PairEstimand(
            report.pair, LIMITS_PARAMETERS, partial(_limits, self._tail), _LIMIT_KEYS
        )
        cov_type, refusals = ccc.estimates.cov_type, ccc.estimates.refusals
        methods = [_WholeLimits(method) for method in _methods(refusals)]
        estimates = Estimates(estimand, methods, cov_type, refusals)
        super().__init__(ccc.results.model, estimates, estimator=ccc.results.estimator)

    @property
    def bias(self) -> float:
        """The mean difference: the second method minus the first."""
        return float(self._params["bias"])

    @override
    def at(self, pattern: Mapping[str, Any] | None = None, /, **values: Any) -> "CountLimits":
        """Give the same limits at a covariate pattern.

        Parameters
        ----------
        pattern, **values
            As for `CountCCCResults.at`.

        Returns
        -------
        CountLimits

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_cell_counts()
        >>> model = am.CountCCCModel.from_formula("cells ~ method + age", data, groups="subject")
        >>> res = model.fit()
        >>> res.limits().at(age=60).bias == res.at(age=60).limits().bias
        True
        """
        fit = cast(_CountFit, self._report.ccc.results).at(pattern, **values)
        return fit.limits(self._labels, multiplier=self._multiplier)

    def _limits_of(self, ccc: Analysis, pair: Sequence[Any] | None) -> Self:
        fit = cast(_CountFit, ccc.results)
        return cast(Self, fit.limits(pair, multiplier=self._multiplier))

    @override
    def _pair_fit(self, first: Any, second: Any) -> Self:
        return self._limits_of(self._report.ccc.pair_fit(first, second), (first, second))

    @override
    def _analysis_with_data(self, data: Measurements) -> Analysis:
        return analysis_of(self._limits_of(self._report.ccc.refit(data), self._labels))

    @override
    def _implied_differences(self) -> ImpliedDifferences:
        implied = copy.copy(self._report.implied)
        implied.methods = self._report.pair.methods
        return implied

    @override
    def _run_checks(self) -> list[Check]:
        """Keep the fit's checks, with only the notes that bear on a difference."""
        checks = []
        for check in self._report.ccc.checks():
            notes = carried([check.note], "bias", "scatter") if check.note else [None]
            checks += [replace(check, note=note) for note in notes]
        return checks

    @property
    def _counted_limits(self) -> str:
        """The same quantiles of the paired readings, in words; empty if there are none."""
        if not len(differences := self._report.implied.counted(self._report.pair.methods)):
            return ""
        ends = np.quantile(differences, [self._tail, 1 - self._tail], method="inverted_cdf")
        return " to ".join(number(end, 0) for end in ends)

    @override
    def _fit_notes(self) -> list[Note]:
        low, high = self._params[_LIMIT_KEYS]
        model = f"limits at {number(low, 0)} to {number(high, 0)}"
        return [
            *self._report.contradiction(low, high, model, self._counted_limits),
            *self._report.notes,
        ]

    @property
    def _contrast(self) -> str:
        first, second = self._labels
        return f"between replicates by {first}" if first == second else f"{second} minus {first}"

    @property
    def _quantiles(self) -> str:
        tail = float(f"{self._tail:.3g}")
        return f"{percent(tail)} and {percent(1 - tail)} quantiles"

    @override
    def _wording(self) -> Wording:
        ccc = self._report.ccc.wording
        return Wording(
            title="Limits of agreement from the fitted model",
            headline="bias",
            index_name=f"mean difference ({self._contrast})",
            analysis_name="limits of agreement",
            estimator_name=ccc.estimator_name,
            citation=ccc.citation,
            leading=["bias", *_LIMIT_KEYS],
            pattern=ccc.pattern,
            direction=f"Differences are {self._contrast}.",
            model=self._sentences,
            facts=self._facts,
            findings=self._findings,
        )

    def _sentences(self) -> list[str]:
        limits = f"The limits were the {self._quantiles} of the model's differences."
        return [*self._report.study.in_sentences(self._report.pair.source.fit.structure), limits]

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("Differences", self._contrast), ("Limits", self._quantiles)]
        if self._counted_limits:
            facts.append(("Counted limits", self._counted_limits))
        if pattern := self._report.ccc.wording.pattern:
            facts.append(("At", in_words(pattern)))
        return facts

    def _findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        rows = frame.loc[_LIMIT_KEYS, ["estimate", "lower", "upper"]].to_numpy()
        ends = " and ".join(with_interval(estimate, low, high, 0) for estimate, low, high in rows)
        return [f"The limits of agreement (the {self._quantiles}) were {ends}."]

    def _difference_plot(
        self, ax: "Axes | None" = None, *, by: Any = None, margin: Any = None, alpha: float = 0.05
    ) -> "Axes":
        pair, implied = self._report.pair, self._report.implied
        alpha = check_between("alpha", alpha)
        if not len(pairs := implied.distinct_pairs(pair.methods)):
            raise DataError(
                "No subject has both readings at these values, so none can be drawn. Choose "
                "values that occur in the data, or leave out at()."
            )
        first, second = implied.values[pairs.first], implied.values[pairs.second]
        trials, details = pair.family.denominator(pair.auxiliary), [self._data.quantity]
        if pair.family.link.bounded:
            details.append(f"out of {trials:.0f}")
        names = ["a reading", "its replicate"] if len(set(pair.methods)) == 1 else self._labels
        points = DifferencePoints.of(first, second, names, details)
        points = points.marked(
            subgroup_points(self._data, by, np.arange(self.nobs), pairs.first), margin
        )
        low, high = np.clip(points.span, 0.01, trials - 0.01 if pair.family.link.bounded else None)
        means = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, _N_LEVELS))) / 2
        means, lines = _lines_by_level(pair, means, self._tail)
        slopes, source = pair.source.slopes(lines.reshape(len(lines), -1)), pair.source
        variance = (slopes * (source.cov @ slopes)).sum(0)
        if self.cov_type == "robust":
            moves = stack(source.deletions.parts) @ slopes
            variance = np.fmax(variance, (source.n_units - 1) * np.nanvar(moves, axis=0))
        half_width = -special.ndtri(alpha / 2) * np.sqrt(variance).reshape(lines[0].shape)
        bands = lines[0][:, None] + half_width[:, None] * np.array([0, -1, 1])[:, None]
        return bland_altman_plot(points, bands, alpha, ax, along=means)

    @override
    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {"difference": self._difference_plot}
