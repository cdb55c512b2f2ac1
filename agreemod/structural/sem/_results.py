"""A fitted structural model: its parameters, notes, tests and plots."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.base._analysis import Wording
from agreemod.base._estimates import CovType, Estimates
from agreemod.base._model import AgreementModel
from agreemod.base._results import AgreementResults
from agreemod.data._errors import (
    DataError,
    NotEstimableError,
    check_between,
    check_choice,
    counted,
    warn,
)
from agreemod.data._notes import Note, merged
from agreemod.data._types import Seed
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._crossover import net_of_periods, scale_doubt
from agreemod.diagnostics._readings import Readings
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._parameters import Parameter
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._format import number, series, spoken
from agreemod.structural._line import INTERCEPT, SLOPE
from agreemod.structural._line_results import EXACT, OUTLIER, LineResults, estimate_in_words
from agreemod.structural.sem._equivalence import LABELS, StructuralEquivalence, hypotheses, within
from agreemod.structural.sem._implied import StructuralDifferences
from agreemod.structural.sem._intervals import (
    PublishedInterval,
    StructuralSource,
    StructuralStudy,
    interval_methods,
)
from agreemod.structural.sem._moments import RANDOM, Form, Names, StructuralMoments
from agreemod.structural.sem._selection import equation_error_test, select

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PARAMETERS = (
    INTERCEPT,
    SLOPE,
    Parameter("mean_diff", LABELS["mean_diff"], units=1),
    Parameter.positive("sd_ratio", LABELS["sd_ratio"]),
    Parameter.correlation("corr", LABELS["corr"]),
    Parameter.positive("within_ratio", LABELS["within_ratio"]),
    Parameter.variance("var_between_ref", "Between-subject variance, reference"),
    Parameter.variance("var_equation", "Equation variance"),
    Parameter.variance("var_within_ref", "Within-subject variance, reference"),
    Parameter.variance("var_within_test", "Within-subject variance, test"),
)


def parameters(form: Form) -> list[Parameter]:
    """Mark what an exact line, or a given ratio of errors, fixes in advance."""
    fixed = {"corr": form != "equation", "var_equation": form != "equation"}
    fixed["within_ratio"] = form == "ratio"
    return [replace(p, assumed=fixed.get(p.key, False)) for p in _PARAMETERS]


# Gleser's conditions for large-sample intervals of the slope, as Carrasco (2003) reports them.
_LEAST_SIGNAL, _FEWEST_SUBJECTS = 1.0, 25
_FEWEST_DF = 5


def design_notes(
    m: StructuralMoments, form: Form, params: Mapping[str, float], n: int, names: Names
) -> list[Note]:
    """Note what the design leaves uncertain or assumed."""
    notes, weak = [], []
    if params["var_between_ref"] < _LEAST_SIGNAL * params["var_within_ref"]:
        signal = number(params["var_between_ref"] / params["var_within_ref"], 2)
        weak.append(
            f"the signal-to-noise ratio of {names[0]} (the variance between subjects over that "
            f"between replicates) is {signal}, under {_LEAST_SIGNAL:g}"
        )
    if n < _FEWEST_SUBJECTS:
        weak.append(f"there are {n} subjects, fewer than {_FEWEST_SUBJECTS}")
    if weak:
        finding = (
            f"The slope is poorly determined: {', and '.join(weak)}. Its intervals may then be "
            "too short, or have no finite limit (the Gleser-Hwang effect)."
        )
        notes.append(Note("weak_slope", finding, caution=True))
    if form in ("ref", "test"):
        finding = (
            f"There are no replicates of {names[1 if form == 'ref' else 0]}, so the model has no "
            "equation error: any scatter of the true values about the line counts as that "
            "method's error."
        )
        notes.append(Note("one_replicated", finding))
    for name, side, df in zip(names, ("ref", "test"), (m.df_ref, m.df_test), strict=True):
        if params[f"var_within_{side}"] == 0 and form != "ratio":
            cause = (
                f"The replicates of {name} never differ"
                if df
                else f"The error variance of {name} came out at or below zero"
            )
            finding = (
                f"{cause}, so it is fitted as free of error. The ratio of within-subject "
                f"variances is {number(params['within_ratio'])}, and has no useful standard error."
            )
            notes.append(Note("no_error", finding, caution=True))
        elif 0 < df < _FEWEST_DF:
            finding = (
                f"The within-subject variance of {name} rests on only "
                f"{counted(int(df), 'degree')} of freedom."
            )
            notes.append(Note("few_replicates", finding, caution=True))
    if form == "ratio" and params["var_within_ref"] == 0:
        notes.append(EXACT)
    return notes


def _other_first(test: Callable[..., HypothesisTest]) -> Callable[..., HypothesisTest]:
    """Accept another fit as the first argument, as other models do, in place of ``alpha``."""

    @wraps(test)
    def either(self: "StructuralResults", *arguments: Any, **options: Any) -> HypothesisTest:
        if arguments and isinstance(arguments[0], AgreementResults):
            return test(self, *arguments[1:], other=arguments[0], **options)
        return test(self, *arguments, **options)

    return either


class StructuralResults(LineResults):
    """A fitted `StructuralModel`.

    Differences are test minus reference, and ratios are test over reference. `params` holds:

    ``intercept``, ``slope``
        The line from the reference's true value to the test method's.
    ``mean_diff``
        The difference of means.
    ``sd_ratio``, ``corr``
        The ratio of the true values' SDs, and their correlation.
    ``within_ratio``
        The ratio of the within-subject variances.
    ``var_between_ref``, ``var_equation``, ``var_within_ref``, ``var_within_test``
        The variances of the reference's true values, about the line, and of each method's error.

    An exact line fixes ``corr`` and ``var_equation``, and Deming regression ``within_ratio`` too.
    Tables then state them as assumptions.

    The choices of ``inference`` are:

    ``"gci"``
        The default. Exact t, F and chi-square limits where they exist (the mean difference, the
        replicates' variances and their ratio, a Deming slope), and generalized pivots elsewhere.
    ``"robust"``
        The same, widened to include the interval from a jackknife of the subjects.
    ``"published"``
        Carrasco and Jover's formulas, which are too liberal.
    ``"bootstrap"``, ``"bca"``
        Resampling of subjects.

    The plots are ``"line"`` (the subjects' means, identity, and the fitted line with its
    confidence band; it takes ``band``, ``alpha``, ``inference`` and ``digits``), ``"residuals"``
    and ``"limits"`` (which takes the arguments of `test_bioequivalence`).

    ``plot("bias")`` draws `bias_at` over the range of the reference, with the differences. It takes
    ``percent``, ``by`` (a column that marks the points) and ``margin`` (the allowable bias).

    Attributes
    ----------
    equation_error : bool
        Whether the estimates are those of the model with an equation error.

    Examples
    --------
    >>> import agreemod as am
    >>> data = am.datasets.simulated_blood_pressure()
    >>> res = am.StructuralModel.from_formula("sbp ~ method", data, groups="subject").fit()
    >>> print(res.summary())
    Structural ...
    """

    def __init__(self, model: AgreementModel, study: StructuralStudy, cov_type: CovType) -> None:
        m, form = study.moments, study.form
        fitted, notes = select(m, form, study.auto)
        source = StructuralSource(study, fitted)
        if not source.point["var_between_ref"] > 1e-12 * m.var_ref:
            raise NotEstimableError(
                f"There is no slope to estimate: by {study.names[0]}, the subjects' true values "
                "show no spread beyond measurement error, or none that the other method follows.",
                "The study needs a wider range of subjects, or more replicates.",
            )
        reported, (methods, refusals) = parameters(form), interval_methods(study)
        size = len(reported)
        estimand = Estimand(source, Index(reported, dict), cov=source.cov[:size, :size])
        super().__init__(
            model,
            Estimates(estimand, methods, cov_type, refusals),
            estimator="ml" if form == "ratio" else "partial-likelihood",
            notes=notes + design_notes(m, form, source.point, study.n_subjects, study.names),
            nobs=study.nobs,
            n_groups=study.n_subjects,
        )
        self._study, self._points = study, study.points
        self.equation_error = fitted == "equation"

    @override
    def _wording(self) -> Wording:
        kind = "error-in-equation" if self.equation_error else "equation"
        wording = Wording(
            title=f"Structural {kind} model",
            headline="slope",
            index_name="slope of the structural line",
            estimator_name="partial likelihood",
            citation="Carrasco 2003",
            direction=self._direction(),
            model=self._model_sentences,
            facts=self._facts,
            findings=self._findings,
        )
        if self._study.form != "ratio":
            return wording
        ratio = self._study.moments.within_test
        return replace(
            wording,
            title="Deming regression",
            index_name="Deming slope",
            estimator_name="maximum likelihood",
            citation="Deming 1943",
            analysis_name=f"Deming regression line for a ratio of error variances of {ratio:g}",
        )

    def _model_sentences(self) -> list[str]:
        study = self._study
        reference, test = study.methods
        errors = "a separate variance for each method, which the replicates estimated"
        if study.form == "ratio":
            ratio = study.moments.within_test
            errors = f"variances in the ratio {ratio:g} ({test} over {reference})"
        scatter = "with" if self.equation_error else "without"
        sentences = [
            f"The structural model related the subjects' true values by {test} to those by "
            f"{reference} through a straight line, {scatter} an error in the equation (a "
            "subject-by-method interaction).",
            f"True values and measurement errors were taken to be normal, and the errors to have "
            f"{errors}.",
        ]
        if study.auto and study.form == "equation":
            sentences.append(
                "Whether to include an error in the equation was decided by a test on these data."
            )
        if self._measurements is not None and self._data.factors:
            names = series(spoken(factor.name) for factor in self._data.factors.values())
            sentences.append(f"The readings were adjusted for {names}.")
        return sentences

    @property
    @override
    def _line_df(self) -> float:
        return float(self._study.moments.df - 1)

    @_other_first
    def lr_test(
        self, alpha: float = 0.05, *, other: "StructuralResults | None" = None, inference: str = "f"
    ) -> HypothesisTest:
        """Test for an equation error by the likelihood ratio. Both methods need replicates.

        One fit is enough, but ``res.lr_test(other, alpha=)`` works as it does for other models.

        Parameters
        ----------
        alpha : float
            The level.
        other : StructuralResults, optional
            The same data, fitted with the other choice of ``equation_error``.
        inference : {"f", "published"}
            Where the p-value comes from. The statistic is an increasing function of an F ratio,
            which allows for the within-subject variances being estimated. The article takes
            them as known, and uses a chi-square with one degree of freedom.

        Returns
        -------
        HypothesisTest
            Its statistic is 0 if the equation variance came out negative.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.StructuralModel.from_moments(
        ...     mean_ref=7.2870, mean_test=7.3661, cov=[[0.2162, 0.1325], [0.1325, 0.1618]],
        ...     var_within_ref=0.0431, var_within_test=0.0462, n_subjects=34, n_replicates=2,
        ... ).fit()
        >>> res.lr_test().reject
        True
        """
        check_choice("inference", inference, ("f", "published"))
        study = self._study
        if study.form not in ("equation", "line"):
            lacking = {"ref": study.names[1], "test": study.names[0], "ratio": "either"}[study.form]
            raise DataError(
                "Testing for an equation error needs replicates of both methods, and there are "
                f"none of {lacking}."
            )
        if other is not None:
            self._check_nested(other)
        test = equation_error_test(
            study.moments, check_between("alpha", alpha), inference == "published"
        )
        # The note that the data show an equation error would only repeat this test.
        cautions = [note for note in self._cautions if note.code != "equation_error"]
        return replace(test, notes=merged(test.notes, cautions))

    def _check_nested(self, other: object) -> None:
        if not isinstance(other, StructuralResults):
            raise DataError(
                f"lr_test compares two structural fits, not one with a {type(other).__name__}."
            )
        first, second = ([getattr(r._study.moments, k) for k in RANDOM] for r in (self, other))
        if self.nobs != other.nobs or not np.allclose(first, second, rtol=1e-8, atol=0):
            raise DataError(
                "The two fits differ in their readings, reference or adjustments, so their "
                "likelihoods cannot be compared. Change only equation_error."
            )
        if self._study.form == other._study.form:
            raise DataError(
                "The two fits are of the same model. Fit one with equation_error=True and the "
                "other with equation_error=False, or call lr_test() on either alone."
            )

    def test_bioequivalence(
        self,
        alpha: float = 0.05,
        *,
        limits: Mapping[str, Any] | None = None,
        average: bool = False,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> StructuralEquivalence:
        """Test individual bioequivalence: every parameter must be shown to be within its limits.

        By the intersection-union principle, testing each at level `alpha` keeps the whole at
        that level. A model without equation error assumes the correlation and does not test it.

        Parameters
        ----------
        alpha : float
            The level of each one-sided test.
        limits : mapping, optional
            Limits to use instead of the defaults, by key. ``"mean_diff"`` is a pair, or d for
            (-d, d); the default, ln 1.25, is for natural logarithms. ``"sd_ratio"`` is a pair,
            or r for (1/r, r); 1.5. ``"corr"`` is a lower limit; 0.9. ``"within_ratio"`` is an
            upper one; 2.25.
        average : bool
            Test average individual bioequivalence, which leaves out ``within_ratio``.
        inference, n_resamples, rng, n_jobs, progress
            As for `conf_int`.

        Returns
        -------
        StructuralEquivalence

        Warns
        -----
        AgreementWarning
            If the default limit of the mean difference meets a response that looks unlogged.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.StructuralModel.from_formula("sbp ~ method", data, groups="subject").fit()
        >>> res.test_bioequivalence(limits={"mean_diff": 0.5}).equivalent
        False
        """
        alpha, method = check_between("alpha", alpha, 0, 0.5), self._estimates.method(inference)
        form, options = self._study.form, MonteCarlo(n_resamples, rng, n_jobs, progress)
        ranges = hypotheses(limits, average, form)
        intervals = self.conf_int(2 * alpha, inference=inference, **vars(options))
        bounds, notes = dict(zip(intervals.index, intervals.to_numpy(), strict=True)), []
        if "mean_diff" not in (limits or {}):
            notes += self._scale_doubts()
        for doubt in notes:
            warn(doubt)
        if form == "ratio" and not average:
            finding = "The ratio of within-subject variances is the given one, not an estimate."
            notes.append(Note("assumed_ratio", finding))
        if form != "equation" or (
            isinstance(method, PublishedInterval) and not self.equation_error
        ):
            ranges.pop("corr", None)
            if bounds["corr"][0] < 1:
                # A falling line has the SD ratio of a rising one, and must not pass.
                ranges["corr"] = hypotheses(limits, average, "equation")["corr"]
            else:
                finding = "The correlation of the true values is taken to be 1, not tested."
                notes.append(Note("assumed_correlation", finding))
        wider = self._estimates.robust_if_wider(intervals, list(ranges), 2 * alpha, inference, {})[
            1
        ]
        rows = {}
        for key in filter(ranges.__contains__, LABELS):
            ends = np.where(np.isinf(ranges[key]), ranges[key], bounds[key])
            passed = bool(within(ends, ranges[key]))
            rows[key] = (self._params[key], *ends, *ranges[key], passed)
        columns = ["estimate", "lower", "upper", "lower_limit", "upper_limit", "passed"]
        table = pd.DataFrame(list(rows.values()), list(rows), columns)
        reference, test = self._study.methods
        kind = "Average individual" if average else "Individual"
        name = f"{kind} bioequivalence: {test} against {reference}"
        cautions = merged(notes, intervals.attrs["notes"], wider, self.notes)
        return StructuralEquivalence(table, alpha, intervals.attrs["inference"], name, cautions)

    def _scale_doubts(self) -> list[Note]:
        data, m = self._measurements, self._study.moments
        if data is None:
            doubt = scale_doubt("mean_ref", m.mean_ref, np.sqrt(m.var_ref))
        else:
            doubt = scale_doubt(data.response, data.y.mean(), data.y.std(), data.y)
        finding = (
            f"The default limit of the mean difference, ln 1.25, is for natural logarithms, but "
            f"{doubt}."
        )
        remedy = (
            'Analyse np.log of the readings, or give limits={"mean_diff": ...} in their own units.'
        )
        return [Note("not_logged", finding, remedy, caution=True)] if doubt else []

    @override
    def _assumptions(self) -> Mapping[str, str]:
        remedies = {
            "influential_subject": OUTLIER,
            "spread_grows": "Analyse np.log of the readings, or use DemingModel(weighted=True).",
        }
        if self.cov_type != "robust":
            remedies["non_normal"] = ""
        if self._measurements is not None and "period" not in self._data.factors:
            remedies["linked_replicates"] = (
                "This model needs independent replicates. DemingModel, which averages them, does "
                "not."
            )
        return remedies

    @override
    def _run_checks(self) -> list[Check]:
        return [*super()._run_checks(), self._slope_sign_check()]

    @override
    def _implied_differences(self) -> StructuralDifferences:
        reference, point = getattr(self.model, "reference", None), self._estimand.source.point
        return StructuralDifferences(self._data, reference, point, self._study.form)

    @override
    def _readings(self) -> Readings:
        return net_of_periods(self._data)

    @override
    def _direction(self) -> str:
        reference, test = self._study.methods
        return (
            f"Differences are {test} minus {reference}, and the line is of {test} on {reference}."
        )

    def _facts(self) -> list[tuple[str, str]]:
        reference, test = self._study.methods
        facts = [("Direction", f"{test} minus {reference}; ratios are {test} over {reference}")]
        if self._measurements is not None and self._data.factors:
            names = [factor.name for factor in self._data.factors.values()]
            facts.append(("Adjusted for", ", ".join(names)))
        if self._study.form != "equation":
            facts.append(("Assumed", "no equation error, so a correlation of 1"))
        if self._study.form == "ratio":
            facts.append(("Error ratio", f"{self._study.moments.within_test:g} (given)"))
        return facts

    def _findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        intercept = estimate_in_words(frame, "intercept", digits)
        difference = estimate_in_words(frame, "mean_diff", digits)
        reference, test = self._study.methods
        return [
            f"The intercept was {intercept}, and the mean difference ({test} minus {reference}) "
            f"was {difference}."
        ]

    @override
    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {**super()._plots(), "limits": self._limits_plot}

    def _limits_plot(
        self,
        ax: "Axes | None" = None,
        *,
        limits: Mapping[str, Any] | None = None,
        average: bool = False,
        **options: Any,
    ) -> "Axes":
        return self.test_bioequivalence(limits=limits, average=average, **options).plot(ax)
