"""What a CCC fit says in the readings' units: TDI, CP, repeatability and limits of agreement."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, cast

import numpy as np
import pandas as pd
from typing_extensions import Self, override

from agreemod.base._analysis import Analysis, Wording, analysis_of
from agreemod.base._counting import count_differences, fit_differences
from agreemod.base._estimates import Estimates
from agreemod.base._model import AgreementModel
from agreemod.base._repeatability import printing, repeatability_table
from agreemod.base._results import AgreementResults
from agreemod.base._subgroups import subgroup_points
from agreemod.concordance.ccc._estimator import CCCEstimator, occasions
from agreemod.concordance.ccc._indices import error_sds
from agreemod.concordance.ccc._intervals import (
    SatterthwaiteChiSquare,
    SatterthwaiteMover,
    deviation_methods,
    spread_methods,
)
from agreemod.data._errors import DataError, check_between, listing, quoted
from agreemod.data._formula import Formula
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note, carried, merged
from agreemod.data._patterns import rows_at
from agreemod.data._types import Array
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._implied import ImpliedDifferences
from agreemod.inference._counted import (
    CheckedDeviationInference,
    of_the_readings,
)
from agreemod.inference._delta import Components
from agreemod.inference._differences import (
    LIMITS_PARAMETERS,
    DeviationInference,
    NoVariation,
    pair_codes,
)
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._intervals import (
    Bootstrap,
    IntervalMethod,
    ParametricBootstrap,
    choose_method,
)
from agreemod.inference._nonparametric import OrderStatistics, QuantileEstimand, QuantileSource
from agreemod.inference._parameters import Parameter
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import Robust
from agreemod.report._format import with_interval
from agreemod.report._plots import DifferencePoints, bland_altman_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUANTILES = (Parameter("bias", "Median bias", units=1), *LIMITS_PARAMETERS[2:4])
_LINES = ["bias", "lower_limit", "upper_limit"]
_FEW_TO_RESAMPLE = 100
_NO_VARIATION = Note(
    "no_variation", "The differences have no random variation, so the bound is the estimate."
)


class _CCCFit(Protocol):
    """The public methods of `CCCResults` that its limits call."""

    def at(self, pattern: Mapping[str, Any] | None = None, /, **values: Any) -> Self: ...

    def limits(self, pair: Sequence[Any] | None = None, **options: Any) -> "ModelLimits": ...


def _pair_notes(ccc: Analysis, fitted: CCCEstimator, first: int, second: int) -> tuple[Note, ...]:
    """Check a pair, and return the notes that any figure on its differences must carry."""
    return merged(fitted.difference_notes(first, second), _carried(ccc))


def _carried(ccc: Analysis) -> list[Note]:
    return carried(ccc.results.notes, "bias", "scatter")


def deviation_inference(
    ccc: Analysis,
    fitted: CCCEstimator,
    pair: Sequence[Any] | None,
    inference: str | None,
    options: MonteCarlo,
) -> DeviationInference:
    """Return what bounds a pair's TDI and CP, by the interval method that the user named."""
    # The direction does not matter, so both directions share their draws.
    first, second = sorted(pair_codes(fitted.data.method, pair))
    notes, source = _pair_notes(ccc, fitted, first, second), fitted.differences(first, second)
    counted = count_differences(ccc, (first, second), required=inference == "nonparametric")
    if counted is not None and inference == "nonparametric":
        cautions = of_the_readings(notes)
        return CheckedDeviationInference(counted, source, counted.bounds, options, cautions)
    if inference is None and ccc.estimates.cov_type == "robust":
        inference = "robust"
    methods: list[IntervalMethod[Any]] = [*deviation_methods(source.df, fitted.refusals)]
    # A reason for refusing the CCC's F interval would mislead here, since no TDI has one.
    refusals = {key: reason for key, reason in fitted.refusals.items() if key != "f"}
    if counted is not None:
        methods.append(counted.bounds)
    method = methods[0] if inference is None else choose_method(methods, inference, refusals)
    if not source.fitted.sds.any():
        constant = NoVariation("no random variation", [_NO_VARIATION])
        return CheckedDeviationInference(counted, source, constant, options, notes)
    if isinstance(method, Bootstrap | ParametricBootstrap) and source.n_units < _FEW_TO_RESAMPLE:
        finding = f"With fewer than {_FEW_TO_RESAMPLE} {source.unit}s this bound is too optimistic."
        small_sample = Note("small_sample", finding, 'Prefer inference="robust".', caution=True)
        notes = merged([small_sample], notes)
    robust = None if method.robust else Robust(methods[0])
    return CheckedDeviationInference(counted, source, method, options, notes, robust, MonteCarlo())


def repeatability(
    ccc: Analysis,
    fitted: CCCEstimator,
    alpha: float,
    inference: str | None,
    multiplier: float,
    options: Mapping[str, Any],
) -> pd.DataFrame:
    """Tabulate each replicated method's repeatability; see `CCCResults.repeatability`."""
    data = fitted.data
    multiplier = check_between("multiplier", multiplier, 0, np.inf)
    labels, replicated = data.method.labels, data.counts.max(0) > 1
    codes = np.flatnonzero(replicated).tolist()
    # Without any replicates, the first method's notes raise the error that says so.
    first = codes[0] if codes else 0
    notes = list(_pair_notes(ccc, fitted, first, first))
    if not replicated.all():
        finding = f"Method {listing(labels[~replicated])} has no replicates, so no row."
        notes.append(Note("unreplicated", finding))
    index = error_sds(fitted.covariance, {code: labels[code] for code in codes})
    sds = Estimates(
        Estimand(fitted.source, index),
        spread_methods(SatterthwaiteChiSquare(), fitted.refusals),
        ccc.estimates.cov_type,
        fitted.refusals,
    )
    rows = labels[codes].rename(data.method.name)
    table = repeatability_table(sds, rows, alpha, inference, options, multiplier)
    table.attrs["notes"] += notes
    return printing(table, [note for note in notes if note.code == "one_time"])


def _limits(multiplier: float, parts: Components) -> Components:
    bias, sd = parts["bias"], parts["sd"]
    ends = {"lower_limit": bias - multiplier * sd, "upper_limit": bias + multiplier * sd}
    return {"bias": bias, "sd": sd, **ends, "msd": parts["msd"]}


def _paired(data: Measurements, pair: tuple[int, int], rows: Array) -> Array:
    """Return the positions of the rows, among some, that pair; replicates pair in their order."""
    together = occasions(data)
    keys = [data.subject.codes] if together is None else [data.subject.codes, together]
    frame, on, sides = pd.DataFrame(dict(enumerate(keys))), list(range(len(keys))), []
    for code in pair:
        readings = frame.assign(row=np.arange(data.nobs))[rows & (data.method.codes == code)]
        sides.append(readings.assign(order=readings.groupby(on).cumcount()))
    both = sides[0].merge(sides[1], on=[*on, "order"])
    if not len(both):
        raise DataError(
            "No subject has readings by both methods at one time, so none can be drawn."
        )
    return both[["row_x", "row_y"]].to_numpy().T


def _unadjusted(data: Measurements) -> Measurements:
    """Drop the covariates, so that no report calls counted limits adjusted for them."""
    method = data.method.name
    formula = Formula(f"{data.formula.response} ~ {quoted(method)}", data.formula.scope)
    return replace(data, formula=formula, frame=data.frame[[method]])


class ModelLimits(AgreementResults[AgreementModel]):
    """Limits of agreement for single readings, as a fitted `CCCModel` implies them.

    `params` holds ``bias``, ``sd``, ``lower_limit``, ``upper_limit`` and the mean squared
    deviation ``msd``, which is ``bias**2 + sd**2``. The limits hold their share of the
    differences only if those are normal, whichever interval is used.

    The choices of ``inference`` are ``"mover"`` (the default: it combines a t interval for the
    bias with a chi-square one for the SD), ``"z"``, ``"wald"``, ``"gci"``, ``"robust"``,
    ``"bootstrap"``, ``"bca"`` and ``"parametric-bootstrap"``.

    After ``limits(inference="nonparametric")`` the bias is the median of the paired differences,
    the limits are their percentiles, and the intervals are order statistics. There is then no
    ``sd`` or ``msd``.

    `plot` draws the differences with the limits; replicates are paired in their order. It takes
    ``against="reference"``, ``digits``, ``by`` (a column that marks the points) and ``margin`` (the
    allowable difference, or its two ends).

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> res.limits().conf_int().loc["bias"].round().tolist()
    [656.0, 1569.0]
    """

    def __init__(
        self,
        ccc: Analysis,
        fitted: CCCEstimator,
        pair: Sequence[Any] | None,
        multiplier: float,
        pattern_facts: Sequence[tuple[str, str]],
        counts: bool = False,
    ) -> None:
        self._ccc, self._fitted, self._pattern_facts = ccc, fitted, pattern_facts
        first, second = pair_codes(fitted.data.method, pair)
        if first == second:
            raise DataError(
                "Limits of agreement need two different methods. For one method's agreement with "
                "itself, use repeatability()."
            )
        self._pair = first, second
        self._multiplier = check_between("multiplier", multiplier, 0, np.inf)
        self._labels = list(fitted.data.method.labels[[first, second]])
        self._options = {"multiplier": multiplier, "inference": "nonparametric" if counts else None}
        self._quantiles = None
        if counts:
            differences = fit_differences(ccc, self._pair)
            self._quantiles = source = QuantileSource(differences, self._multiplier, ratio=False)
            estimand = QuantileEstimand(source, Index(_QUANTILES, dict), source.point, source.cov)
            estimates = Estimates(estimand, [OrderStatistics()], ccc.estimates.cov_type)
        else:
            estimates = self._model_estimates()
        estimator = "nonparametric" if counts else ccc.results.estimator
        super().__init__(ccc.results.model, estimates, estimator=estimator)
        if counts and self._data.covariates:
            self._measurements = _unadjusted(self._data)

    def _model_estimates(self) -> Estimates:
        source, refusals = self._fitted.differences(*self._pair), self._fitted.refusals
        counting = 'changes the limits themselves: use limits(inference="nonparametric")'
        return Estimates(
            Estimand(source, Index(LIMITS_PARAMETERS, partial(_limits, self._multiplier))),
            spread_methods(SatterthwaiteMover(self._multiplier, source.bias_df()), refusals),
            self._ccc.estimates.cov_type,
            {**refusals, "nonparametric": counting},
        )

    @property
    def bias(self) -> float:
        """The mean difference: the second method minus the first."""
        return float(self._params["bias"])

    @override
    def at(self, pattern: Mapping[str, Any] | None = None, /, **values: Any) -> "ModelLimits":
        """Give the same limits at a covariate pattern.

        Parameters
        ----------
        pattern, **values
            As for `CCCResults.at`.

        Returns
        -------
        ModelLimits

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method * age", data, groups="subject").fit()
        >>> res.limits().at(age=70).bias == res.at(age=70).limits().bias
        True
        """
        fit = cast(_CCCFit, self._ccc.results).at(pattern, **values)
        return fit.limits(self._labels, **self._options)

    @override
    def _pair_fit(self, first: Any, second: Any) -> Self:
        fit = cast(_CCCFit, self._ccc.pair_fit(first, second).results)
        return cast(Self, fit.limits((first, second), **self._options))

    @override
    def _analysis_with_data(self, data: Measurements) -> Analysis:
        fit = cast(_CCCFit, self._ccc.refit(data).results)
        return analysis_of(fit.limits(self._labels, **self._options))

    def _cautions_of(self, notes: Iterable[Note]) -> list[Note]:
        """Keep those of the fit's notes that bear on these limits."""
        cautions = carried(notes, "bias", "scatter")
        return cautions if self._quantiles is None else of_the_readings(cautions)

    @override
    def _implied_differences(self) -> ImpliedDifferences:
        implied = copy.copy(self._ccc.implied())
        implied.methods = self._pair
        return implied

    @override
    def _run_checks(self) -> list[Check]:
        checks = []
        for check in self._ccc.checks():
            if self._quantiles is not None and check.code == "contradicts_data":
                # Counted limits do not rest on the model.
                continue
            if check.note is None:
                checks.append(check)
            else:
                checks += [replace(check, note=note) for note in self._cautions_of([check.note])]
        return checks

    @override
    def _fit_notes(self) -> list[Note]:
        if self._quantiles is not None:
            return self._quantiles.notes()
        return list(_pair_notes(self._ccc, self._fitted, *self._pair))

    @property
    def _contrast(self) -> str:
        return f"{self._labels[1]} minus {self._labels[0]}"

    @override
    def _wording(self) -> Wording:
        ccc = self._ccc.wording
        wording = Wording(
            title="Limits of agreement from the fitted model",
            headline="bias",
            index_name=f"mean difference ({self._contrast})",
            analysis_name="limits of agreement",
            estimator_name=ccc.estimator_name,
            citation="Bland and Altman 1999; Carstensen, Simpson and Gurrin 2008",
            leading=_LINES,
            pattern=ccc.pattern,
            direction=f"Differences are {self._contrast}.",
            model=ccc.model,
            facts=self._facts,
            findings=self._findings,
        )
        if self._quantiles is None:
            return wording
        return replace(
            wording,
            title="Limits of agreement from the paired readings",
            index_name=f"median difference ({self._contrast})",
            estimator_name="sample quantiles",
            citation="Bland and Altman 1999",
            model=lambda: ["No distribution was assumed for the differences."],
        )

    def _facts(self) -> list[tuple[str, str]]:
        position = f"bias ± {self._multiplier:g} SD"
        if self._quantiles is not None:
            position = f"percentiles {self._quantiles.percentiles}"
        n_censored = self._data.n_censored
        return [
            *([("Censored", f"{n_censored:,}")] if n_censored else []),
            ("Differences", self._contrast),
            ("Limits", position),
            *self._pattern_facts,
        ]

    def _findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        ends = []
        for key in _LINES[1:]:
            estimate, _, lower, upper = frame.loc[key].to_numpy()
            ends.append(with_interval(estimate, lower, upper, digits))
        position = dict(self._facts())["Limits"].removeprefix("bias ")
        return [f"The limits of agreement ({position}) were {' and '.join(ends)}."]

    def _difference_plot(
        self,
        ax: "Axes | None" = None,
        *,
        against: str = "mean",
        by: Any = None,
        margin: Any = None,
        digits: int | None = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> "Axes":
        data, pattern = self._data, self._ccc.wording.pattern
        paired = _paired(data, self._pair, rows_at(data, pattern))
        (first, second), n_pairs = data.y[paired], paired.shape[1]
        # The rows that have no partner make one further unit, which is not drawn.
        pair_of_row = np.full(data.nobs, n_pairs)
        pair_of_row[paired] = np.arange(n_pairs)
        subgroups = subgroup_points(data, by, pair_of_row, np.arange(n_pairs))
        points = DifferencePoints.of(first, second, self._labels, [data.quantity], against)
        points = points.marked(subgroups, margin)
        if data.n_censored:
            points = replace(points, censored=np.asarray(data.sides[paired].any(0)))
        lines = self.to_frame(alpha, **options).loc[_LINES, ["estimate", "lower", "upper"]]
        return bland_altman_plot(points, lines.to_numpy(), alpha, ax, digits=digits)

    @override
    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {"difference": self._difference_plot}
