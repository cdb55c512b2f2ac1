"""What a CCC fit says in the readings' units: TDI, CP, repeatability and limits of agreement."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, cast

import numpy as np
import pandas as pd
from typing_extensions import Self, override

from agreemod.base._analysis import Analysis, Wording, analysis_of
from agreemod.base._estimates import Estimates
from agreemod.base._model import AgreementModel
from agreemod.base._repeatability import repeatability_table
from agreemod.base._results import AgreementResults
from agreemod.concordance.ccc._estimator import CCCEstimator, occasions, rows_at
from agreemod.concordance.ccc._indices import error_sds
from agreemod.concordance.ccc._intervals import (
    SatterthwaiteChiSquare,
    SatterthwaiteMover,
    deviation_methods,
    spread_methods,
)
from agreemod.data._errors import DataError, check_between, listing
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note, merged
from agreemod.data._types import Array
from agreemod.diagnostics._check import Check
from agreemod.inference._delta import Components
from agreemod.inference._differences import DeviationInference, NoVariation, pair_codes
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._intervals import Bootstrap, ParametricBootstrap, choose_method
from agreemod.inference._parameters import Parameter
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import Robust
from agreemod.report._format import with_interval
from agreemod.report._plots import DifferencePoints, bland_altman_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PARAMETERS = (
    Parameter("bias", "Bias", units=1),
    Parameter.positive("sd", "SD of differences", 1),
    Parameter("lower_limit", "Lower limit", units=1),
    Parameter("upper_limit", "Upper limit", units=1),
    Parameter.positive("msd", "Mean squared deviation", 2),
)
_LINES = ["bias", "lower_limit", "upper_limit"]
_FEW_TO_RESAMPLE = 100
_NO_VARIATION = Note(
    "no_variation", "The differences have no random variation, so the bound is the estimate."
)


class _CCCFit(Protocol):
    """The public methods of `CCCResults` that its limits call."""

    def at(self, pattern: Mapping[str, Any] | None = None, /, **values: Any) -> Self: ...

    def limits(self, pair: Sequence[Any] | None = None, *, multiplier: float) -> "ModelLimits": ...


def _pair_notes(ccc: Analysis, fitted: CCCEstimator, first: int, second: int) -> tuple[Note, ...]:
    """Check a pair, and return the notes that any figure on its differences must carry."""
    return merged(fitted.difference_notes(first, second), ccc.cautions)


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
    if inference is None and ccc.estimates.cov_type == "robust":
        inference = "robust"
    methods = deviation_methods(source.df, fitted.refusals)
    # A reason for refusing the CCC's F interval would mislead here, since no TDI has one.
    refusals = {key: reason for key, reason in fitted.refusals.items() if key != "f"}
    method = methods[0] if inference is None else choose_method(methods, inference, refusals)
    if not source.fitted.sds.any():
        constant = NoVariation("no random variation", [_NO_VARIATION])
        return DeviationInference(source, constant, options, notes)
    if isinstance(method, Bootstrap | ParametricBootstrap) and source.n_units < _FEW_TO_RESAMPLE:
        finding = f"With fewer than {_FEW_TO_RESAMPLE} {source.unit}s this bound is too optimistic."
        small_sample = Note("small_sample", finding, 'Prefer inference="robust".', caution=True)
        notes = merged([small_sample], notes)
    robust = None if method.robust else Robust(methods[0])
    return DeviationInference(source, method, options, notes, robust, MonteCarlo())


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
    return table


def _limits(multiplier: float, parts: Components) -> Components:
    bias, sd = parts["bias"], parts["sd"]
    ends = {"lower_limit": bias - multiplier * sd, "upper_limit": bias + multiplier * sd}
    return {"bias": bias, "sd": sd, **ends, "msd": parts["msd"]}


def _paired(data: Measurements, pair: tuple[int, int], rows: Array) -> Array:
    """Pair single readings by two methods, among some rows; replicates pair in their order."""
    together = occasions(data)
    keys = [data.subject.codes] if together is None else [data.subject.codes, together]
    frame, on, sides = pd.DataFrame(dict(enumerate(keys))), list(range(len(keys))), []
    for code in pair:
        readings = frame.assign(y=data.y)[rows & (data.method.codes == code)]
        sides.append(readings.assign(order=readings.groupby(on).cumcount()))
    both = sides[0].merge(sides[1], on=[*on, "order"])
    if not len(both):
        raise DataError(
            "No subject has readings by both methods at one time, so none can be drawn."
        )
    return both[["y_x", "y_y"]].to_numpy().T


class ModelLimits(AgreementResults[AgreementModel]):
    """Limits of agreement for single readings, as a fitted `CCCModel` implies them.

    `params` holds ``bias``, ``sd``, ``lower_limit``, ``upper_limit`` and the mean squared
    deviation ``msd``, which is ``bias**2 + sd**2``. The limits hold their share of the
    differences only if those are normal, whichever interval is used.

    The choices of ``inference`` are ``"mover"`` (the default: it combines a t interval for the
    bias with a chi-square one for the SD), ``"z"``, ``"wald"``, ``"gci"``, ``"robust"``,
    ``"bootstrap"``, ``"bca"`` and ``"parametric-bootstrap"``.

    `plot` draws the differences with the limits; replicates are paired in their order. It takes
    ``against="reference"`` and ``digits``.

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
    ) -> None:
        self._ccc, self._fitted, self._pattern_facts = ccc, fitted, pattern_facts
        self._pair = first, second = pair_codes(fitted.data.method, pair)
        if first == second:
            raise DataError(
                "Limits of agreement need two different methods. For one method's agreement with "
                "itself, use repeatability()."
            )
        self._multiplier = multiplier = check_between("multiplier", multiplier, 0, np.inf)
        source = fitted.differences(first, second)
        self._labels = list(fitted.data.method.labels[[first, second]])
        default, refusals = SatterthwaiteMover(multiplier, source.bias_df()), fitted.refusals
        estimates = Estimates(
            Estimand(source, Index(PARAMETERS, partial(_limits, multiplier))),
            spread_methods(default, refusals),
            ccc.estimates.cov_type,
            refusals,
        )
        super().__init__(ccc.results.model, estimates, estimator=ccc.results.estimator)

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
        return fit.limits(self._labels, multiplier=self._multiplier)

    @override
    def _pair_fit(self, first: Any, second: Any) -> Self:
        fit = cast(_CCCFit, self._ccc.pair_fit(first, second).results)
        return cast(Self, fit.limits((first, second), multiplier=self._multiplier))

    @override
    def _analysis_with_data(self, data: Measurements) -> Analysis:
        fit = cast(_CCCFit, self._ccc.refit(data).results)
        return analysis_of(fit.limits(self._labels, multiplier=self._multiplier))

    @override
    def _run_checks(self) -> list[Check]:
        return list(self._ccc.checks())

    @override
    def _fit_notes(self) -> list[Note]:
        return list(_pair_notes(self._ccc, self._fitted, *self._pair))

    @property
    def _contrast(self) -> str:
        return f"{self._labels[1]} minus {self._labels[0]}"

    @override
    def _wording(self) -> Wording:
        ccc = self._ccc.wording
        return Wording(
            title="Limits of agreement from the fitted model",
            headline="bias",
            index_name=f"mean difference ({self._contrast})",
            analysis_name="limits of agreement",
            estimator_name=ccc.estimator_name,
            citation="Bland and Altman 1999; Carstensen, Simpson and Gurrin 2008",
            leading=_LINES,
            pattern=ccc.pattern,
            direction=f"Differences are {self._contrast}.",
            facts=self._facts,
            findings=self._findings,
        )

    def _facts(self) -> list[tuple[str, str]]:
        return [
            ("Differences", self._contrast),
            ("Limits", f"bias ± {self._multiplier:g} SD"),
            *self._pattern_facts,
        ]

    def _findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        ends = []
        for key in _LINES[1:]:
            estimate, _, lower, upper = frame.loc[key].to_numpy()
            ends.append(with_interval(estimate, lower, upper, digits))
        return [f"The limits of agreement (± {self._multiplier:g} SD) were {' and '.join(ends)}."]

    def _difference_plot(
        self,
        ax: "Axes | None" = None,
        *,
        against: str = "mean",
        digits: int | None = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> "Axes":
        data, pattern = self._data, self._ccc.wording.pattern
        first, second = _paired(data, self._pair, rows_at(data, pattern))
        points = DifferencePoints.of(first, second, self._labels, [data.quantity], against)
        lines = self.to_frame(alpha, **options).loc[_LINES, ["estimate", "lower", "upper"]]
        return bland_altman_plot(points, lines.to_numpy(), alpha, ax, digits=digits)

    @override
    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {"difference": self._difference_plot}
