"""The results of an ICC model, with their notes and plots."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.regression.mixed_linear_model import MixedLMResultsWrapper
from typing_extensions import Self, override

from agreemod.base._analysis import Wording, analysis_of
from agreemod.base._checks import shared_checks
from agreemod.base._estimates import CovType, Estimates
from agreemod.base._model import AgreementModel
from agreemod.base._plots import qq_plot, residual_plot
from agreemod.base._regression import LikelihoodResults
from agreemod.concordance.icc import _forms as forms
from agreemod.concordance.icc._clusters import ClusteredICCSource
from agreemod.concordance.icc._forms import AVERAGES, FORMS, short_name
from agreemod.concordance.icc._implied import RaterDifferences
from agreemod.concordance.icc._intervals import METHODS, NESTED_METHODS
from agreemod.concordance.icc._precision import PrecisionSource
from agreemod.concordance.icc._source import ICCEstimand, ICCSource
from agreemod.concordance.icc._variances import LikelihoodVariances, nested_test
from agreemod.data._clusters import cluster_of_subject, few_clusters_notes
from agreemod.data._errors import DataError, check_between, check_choice, show
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._profile import covariate_pattern
from agreemod.data._types import Array, Seed
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._formula import shared_variances
from agreemod.diagnostics._implied import ImpliedDifferences
from agreemod.diagnostics._readings import Readings
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._parameters import Parameter
from agreemod.report._axes import COLOURS, INK, MARKERS, axis_label, get_axes, legend_above, scatter
from agreemod.report._document import Table
from agreemod.report._format import confidence, number, p_value, series, spoken

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VARIANCE_LABELS = {
    "var_cluster": "Clusters",
    "var_subject": "Subjects",
    "var_method": "Raters",
    "var_subject_method": "Subjects by raters",
    "var_error": "Error",
}
_ESTIMATORS = {
    "anova": "analysis of variance",
    "reml": "restricted maximum likelihood",
    "ml": "maximum likelihood",
}
_ICC = "intraclass correlation coefficient"
_IN_WORDS = {
    "icc1": f"one-way {_ICC}, ICC(1,1)",
    "icc2": f"{_ICC} for absolute agreement, ICC(2,1)",
    "icc3": f"{_ICC} for consistency, ICC(3,1)",
    "icc1k": f"one-way {_ICC} of a mean of {{k}} ratings, ICC(1,k)",
    "icc2k": f"{_ICC} for absolute agreement of a mean of {{k}} ratings, ICC(2,k)",
    "icc3k": f"{_ICC} for consistency of a mean of {{k}} ratings, ICC(3,k)",
    "icc_intra": f"intra-rater {_ICC}",
    "sem": "standard error of measurement",
    "mdc": "95% minimal detectable change",
    "sem_consistency": "standard error of measurement for consistency",
    "sem_intra": "intra-rater standard error of measurement",
}


class ICCResults(LikelihoodResults[AgreementModel]):
    """Fitted intraclass correlation coefficients.

    `params` holds the single-rating forms ``icc1`` (one-way), ``icc2`` (absolute agreement) and
    ``icc3`` (consistency); the same for a mean of k raters' ratings, ``icc1k``, ``icc2k`` and
    ``icc3k``; the standard error of measurement ``sem``, the root of every variance but the
    subjects'; the minimal detectable change ``mdc``, which is 1.96 · √2 · ``sem``; and
    ``sem_consistency``, which leaves out the raters' variance. Replicated ratings add the
    intra-rater ``icc_intra`` and ``sem_intra``.

    Clusters add ``sd_total``, the root of all the variances. Without crossed raters they also add
    a precision study's ``sd_cluster`` (between days) and ``sd_subject`` (between runs), beside
    ``sem`` (repeatability); and each as a fraction of the mean: ``cv_cluster``, ``cv_subject``,
    ``cv_error`` and ``cv_total``. A logged response gives the CVs of the readings themselves.

    The choices of ``inference`` are:

    - ``"f"`` (default): Shrout and Fleiss's, with Satterthwaite's degrees of freedom if the
      table is incomplete or replicated. That of ``icc2`` is too short when a few raters differ.
    - ``"gci"``: generalized pivots, which allow better for having sampled few raters.
    - ``"robust"``: a jackknife of the subjects, which does not assume that they or the errors are
      normal, widened for having sampled the raters. Two or three raters make it very wide.
    - ``"robust-fixed"``: the same for these raters only, as for the sessions of a retest.
    - ``"bootstrap"``, ``"bca"``: resample subjects, and so hold for these raters only.

    The F interval of ``icc_intra`` pools the mean squares of subjects, raters and their
    interaction, with Satterthwaite's degrees of freedom. The standard errors of the one-way forms
    assume the one-way model, and their covariances with the other forms are approximate. The
    jackknife is exact in a complete table; otherwise it takes one scoring step from the fit, and
    refits for the most influential subjects.

    With clusters, the jackknife and the bootstraps take whole clusters. With crossed raters,
    ``"f"`` and ``"gci"`` then use the degrees of freedom that a jackknife of the clusters leaves
    each mean square.

    In a precision study, the default gives Satterthwaite's interval for ``sem`` and ``sd_total``,
    and the modified large-sample one for the between-day and between-run SDs and CVs.
    ``"satterthwaite"`` gives his interval for those too, as many laboratory reports do. It covers
    less often than it should when a level's variance is small.

    The plots are ``"ratings"``, each rating against its subject's mean; ``"forms"``, the ICCs with
    their intervals, which takes the options of `conf_int`; ``"concordance"``; ``"residuals"``; and
    ``"qq"``.

    Attributes
    ----------
    n_averaged : float
        The k of the average forms.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.ICCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> res.conf_int().loc["icc3"].round(2).tolist()
    [0.48, 0.92]
    """

    def __init__(
        self,
        model: AgreementModel,
        source: ICCSource,
        estimator: str,
        cov_type: CovType,
        k_stated: bool,
        options: Mapping[str, Any],
    ) -> None:
        # These are the options as the user gave them, so that other data can get another estimator.
        self._fit_options = options
        self._source, self._fit, self._k_stated = source, source.fit, k_stated
        self._indices = ICCEstimand(source, estimator == "anova")
        methods = NESTED_METHODS if source.layout.nested else METHODS
        self._regression, self.n_averaged = source.fit, source.k
        self._headline_key = "icc2" if source.fit.crossed else "icc1"
        self._pattern_notes: list[Note] = []
        # The results of `at` share the checks of the fit that they come from.
        self._whole_fit: ICCResults | None = None
        super().__init__(model, Estimates(self._indices, methods, cov_type), estimator=estimator)

    @property
    def icc(self) -> float:
        """The headline: ``icc2``, or ``icc1`` if no raters are crossed with the subjects."""
        return float(self._params[self._headline_key])

    @property
    def icc2(self) -> float:
        """The absolute agreement of single ratings; only where raters are crossed."""
        if "icc2" not in self._params:
            raise AttributeError("Without crossed raters there is no icc2: use icc or icc1.")
        return self.icc

    @property
    def icc1(self) -> float:
        """The one-way ICC of single ratings."""
        return float(self._params["icc1"])

    @property
    def icc_intra(self) -> float:
        """The agreement of two ratings by one rater; only where some are replicated."""
        if forms.INTRA not in self._params:
            raise AttributeError(
                "icc_intra needs several raters, and replicates. For one rater's repeated "
                "ratings, icc is the intra-rater reliability."
            )
        return float(self._params[forms.INTRA])

    @property
    def variances(self) -> pd.Series:
        """The variances of subjects, raters (``var_method``), their interaction, and errors.

        A precision study's begin with ``var_cluster``.
        """
        return pd.Series(self._fit.point, list(self._fit.names), copy=True)

    @property
    def mixed(self) -> MixedLMResultsWrapper | None:
        """The statsmodels ``MixedLMResults`` behind `variances`; None for ``estimator="anova"``.

        With crossed raters the study is a single group, and `variances` are its ``vcomp`` followed
        by its ``scale``. Otherwise each subject is a group, whose variance is ``cov_re``.
        """
        return self._fit.mixed

    @property
    @override
    def converged(self) -> bool:
        """Whether the optimiser, if one was needed, reached a maximum."""
        return all(fit.converged for fit in self._source.fits)

    @property
    @override
    def _likelihood(self) -> LikelihoodVariances:  # type: ignore[override]
        return self._fit.maximised

    @cached_property
    @override
    def _fe_uncertainty(self) -> tuple[Array, float]:
        if isinstance(source := self._source, ClusteredICCSource):
            return source.fixed_effects_cov() + self._fit.raters_cov, source.n_units - 1
        cov, df = super()._fe_uncertainty
        return (cov + self._fit.raters_cov if self.cov_type == "robust" else cov), df

    @override
    def _likelihood_ratio(self, other: LikelihoodResults[Any], alpha: float) -> HypothesisTest:
        assert isinstance(other, ICCResults)
        for res in (self, other):
            res._need_model_of_clusters("lr_test", "Test covariates with wald_test_terms().")
        return nested_test(self._likelihood, other._likelihood, alpha)

    @override
    def _simulated_frame(self, y: Array) -> pd.DataFrame:
        self._need_model_of_clusters("simulate", "CCCModel with cluster= has such a model.")
        return super()._simulated_frame(y)

    def _need_model_of_clusters(self, name: str, remedy: str) -> None:
        if isinstance(self._source, ClusteredICCSource):
            raise DataError(
                f"{name}() needs a model of the clusters, and with crossed raters cluster= only "
                f"adjusts the intervals. {remedy}"
            )

    @override
    def _refit(self, model: Any) -> Self:
        results: Self = model.fit(cov_type=self.cov_type, **self._fit_options)
        return results

    @override
    def _at(self, pattern: Mapping[str, Any]) -> Self:
        other = copy.copy(self)
        if isinstance(self._source, PrecisionSource):
            # The CVs depend on the mean at the pattern.
            source, options = self._source.at(pattern), (self._k_stated, self._fit_options)
            other = type(self)(self.model, source, self.estimator, self.cov_type, *options)
        _, other._pattern, pattern_notes = covariate_pattern(self._data, pattern)
        other._pattern_notes = [*pattern_notes, *shared_variances(self._data, pattern)]
        other._whole_fit = self
        for cached in ("notes", "_implied", "_contradiction"):
            vars(other).pop(cached, None)
        return other

    @override
    def test(
        self,
        value: float = 0.0,
        *,
        key: str | None = None,
        form: str | None = None,
        alternative: str = "larger",
        alpha: float = 0.05,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test an ICC against a stated value.

        The test agrees with `conf_int`, except that McGraw and Wong's F test finds approximate
        degrees of freedom at `value` and the interval finds them at the estimate. A note says
        so when that makes the two disagree.

        Parameters
        ----------
        value : float
            The ICC under the null hypothesis, from 0 up to 1.
        key, form : str, optional
            A key of `params`, such as ``"icc3k"``, under either name. By default the headline.
        alternative : {"larger", "smaller", "two-sided"}
            By default the test asks whether reliability is better than `value`.
        alpha : float
            The level of the test.
        inference, n_resamples, rng, n_jobs, progress
            As for `conf_int`.

        Returns
        -------
        HypothesisTest
            For an ICC and ``inference="f"`` its statistic is F; otherwise a normal deviate.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.ICCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> test = res.test(0.5, key="icc3")
        >>> test.df, test.reject
        ((15.0, 15.0), True)
        """
        if form is not None:
            if key not in (None, form):
                raise DataError("key= and form= mean the same here: give only one.")
            check_choice("form", form, [k for k in self._params.index if self._is_icc(k)])
        key = key or form or self._headline_key
        check_choice("key", key, self._estimand.keys)
        if not self._is_icc(key) or isinstance(value, bool) or value != 0:
            check_between("value", value, 0, self._estimates.parameter(key).high)
        test = super().test(
            value,
            key=key,
            alternative=alternative,
            alpha=alpha,
            inference=inference,
            n_resamples=n_resamples,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )
        label = self._estimates.parameter(key).label
        return replace(test, null=test.null.replace(label, forms.short_name(label)))

    def _is_icc(self, key: str) -> bool:
        return forms.is_icc(self._estimates.parameter(key))

    # Reporting.

    @override
    def _wording(self) -> Wording:
        headline, crossed = self._headline_key, self._fit.crossed
        leading = [key for key in (headline, forms.INTRA) if key in self._estimand.keys]
        estimator_name = _ESTIMATORS[self.estimator]
        if crossed and self.estimator != "anova":
            estimator_name += " with crossed raters"
        k = f"{self.n_averaged:.4g}"
        names = {key: name.format(k=k) for key, name in _IN_WORDS.items()}
        reported, model = [*leading, "sem"], f"{'two' if crossed else 'one'}-way"
        if isinstance(self._source, PrecisionSource):
            names, model = names | self._source.names_in_words(), "nested"
            reported = [*leading, *self._source.spreads]
            leading = [*leading, "sd_total"]
        return Wording(
            title="Intraclass correlation coefficient",
            headline=headline,
            index_name=_IN_WORDS[headline],
            estimator_name=estimator_name,
            citation="Shrout and Fleiss 1979",
            analysis_name=f"{_ICC} of a {model} random-effects model",
            leading=leading,
            reported={headline: reported},
            names=names,
            concordance_key=headline,
            pattern=self._pattern,
            method_noun="Raters" if len(self._data.method) > 1 else "",
            model=partial(model_sentences, self._source),
            facts=self._rating_facts,
            tables=self._summary_tables,
        )

    @override
    def _run_checks(self) -> list[Check]:
        if self._whole_fit is not None:
            return list(analysis_of(self._whole_fit).checks())
        checks = super()._run_checks()
        reversed_scale = any(c.note and c.code == "negative_correlation" for c in checks)
        if isinstance(source := self._source, ClusteredICCSource) and not reversed_scale:
            remedies = {code: REMEDIES[code] for code in _NEED_INDEPENDENCE}
            thinned = shared_checks(self._analysis, remedies, source.independent_readings, "time")
            checks += [check for check in thinned if check.code in remedies]
        return checks

    @override
    def _assumptions(self) -> Mapping[str, str]:
        remedies = dict(REMEDIES)
        if self._source.layout.cell is None:
            del remedies["linked_replicates"]
        if isinstance(self._source, ClusteredICCSource):
            return {code: remedies[code] for code in remedies if code not in _NEED_INDEPENDENCE}
        return remedies

    @override
    def _implied_differences(self) -> ImpliedDifferences:
        return RaterDifferences(self._source, self._pattern)

    @override
    def _readings(self) -> Readings:
        return Readings(self._data, self._fit.beta if len(self._fit.beta) > 1 else None)

    @override
    def _fit_notes(self) -> list[Note]:
        design = design_notes(self._source, self._k_stated)
        return [*design, *fit_notes(self._indices), *self._pattern_notes]

    def _rating_facts(self) -> list[tuple[str, str]]:
        def span(counts: Array) -> str:
            return " to ".join(dict.fromkeys(f"{n:,}" for n in (counts.min(), counts.max())))

        layout = self._source.layout
        ratings = f"{span(layout.counts)} per subject"
        if layout.cell is not None:
            ratings = f"{span(np.bincount(layout.cell))} by each of {span(layout.counts)} raters"
        facts = [("Ratings", ratings), ("k", f"{self.n_averaged:.4g}")]
        if layout.cluster is not None:
            facts.append(("Clusters", f"{len(layout.cluster):,} ({layout.cluster.name})"))
        if isinstance(self._source, PrecisionSource):
            facts.append(("Mean", number(self._source.point["mean"])))
        return [*facts, *self._pattern_facts()]

    def _summary_tables(self, alpha: float, digits: int) -> list[Table]:
        tests = []
        for key in forms.singles_of(self._source.point):
            ratio, df1, df2 = self._source.ratio(key).f_statistic(0)
            shown = [f"{df:,.1f}".removesuffix(".0") for df in (df1, df2)]
            pvalue = p_value(forms.f_pvalue(ratio, df1, df2, "larger"))
            tests.append([forms.FORMS[key].meaning.capitalize(), number(ratio, 2), *shown, pvalue])
        variances = [
            [_VARIANCE_LABELS[str(k)], number(v, digits)] for k, v in self.variances.items()
        ]
        tables = [
            Table(["Test of ICC = 0", "F", "df1", "df2", "p"], tests),
            Table(["Source", "Variance"], variances),
        ]
        if len(self._fit.beta) > 1:
            tables += self._fixed_effects_table(alpha, digits)
        if self._fit.crossed:
            intra = [WITHIN_RATER] if forms.INTRA in self._params else []
            tables.append(Table(None, [*WHICH_FORM, *intra], "Which to use"))
        return tables

    def _residual_plot(self, ax: "Axes | None" = None) -> "Axes":
        return residual_plot(self.fittedvalues, self.resid, ax, label=axis_label("Residual"))

    def _qq_plot(self, ax: "Axes | None" = None) -> "Axes":
        return qq_plot(self.resid, axis_label("Residual"), ax)

    @override
    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {
            "ratings": partial(ratings_plot, self._data),
            "forms": partial(forms_plot, self, self._indices.parameters),
            "residuals": self._residual_plot,
            "qq": self._qq_plot,
        }


# What a reader of an ICC should be told about the fit.

WHICH_FORM = [
    ("Agreement", "if raters are to be swapped for one another"),
    ("Consistency", "if a rater's constant bias does not matter"),
    ("One-way", "if each subject has raters of its own"),
    ("The k forms", "if the mean of k ratings is what will be used"),
]
WITHIN_RATER = ("Within a rater", "if one rater will make every rating of a subject")
# These shared checks apply. A remedy is given where the usual one belongs to another model.
REMEDIES = {
    **dict.fromkeys(("influential_subject", "confounded_covariate"), ""),
    **dict.fromkeys(("non_normal", "spread_grows"), ""),
    "negative_correlation": "Check whether its scale is reversed, and recode it if so.",
    "scale_shift": "Check its units. DemingModel estimates the conversion between two raters.",
    "linked_replicates": "If so, use CCCModel, with time= naming the column of occasions.",
}
# Clusters would set these checks off by chance, so they are then run on one subject from each.
_NEED_INDEPENDENCE = ("scale_shift", "spread_grows")
_VARIANCE_NAMES = {
    "var_cluster": "clusters' variance",
    "var_subject": "subjects' variance",
    "var_method": "raters' variance",
    "var_subject_method": "subject-by-rater variance",
}


def model_sentences(source: ICCSource) -> list[str]:
    """State the model, for a methods paragraph."""
    layout, data = source.layout, source.layout.data
    subject = spoken(data.subject.name)
    cluster = "" if layout.cluster is None else spoken(layout.cluster.name)
    effects = [cluster, f"{subject} within {cluster}"] if layout.nested else [subject]
    if layout.crossed:
        effects.append("rater")
    if layout.cell is not None:
        effects.append(
            f"the {subject}-by-rater interaction" if layout.crossed else f"rater within {subject}"
        )
    fixed = f"fixed effects of {series(map(spoken, data.covariates))}, " if data.covariates else ""
    sentences = [
        f"The model had {fixed}random effects of {series(effects)}, and one error variance."
    ]
    if cluster and not layout.nested:
        sentences.append(
            f"Ratings from the same {cluster} were allowed to be correlated, by leaving out each "
            f"{cluster} in turn for the standard errors."
        )
    return sentences


def design_notes(source: ICCSource, k_stated: bool) -> list[Note]:
    """Note what the arrangement of the ratings does to the forms."""
    layout, data, notes = source.layout, source.layout.data, []
    if not layout.crossed and len(data.method) > 1:
        finding = (
            f"No rater in column {show(data.method.name)} rated two subjects, so raters' biases "
            "cannot be estimated: only the one-way forms can be."
        )
        notes.append(Note("nested_raters", finding))
    if np.ptp(layout.counts) > 0 and not k_stated:
        finding = (
            f"Subjects have unequal numbers of {'ratings' if layout.cell is None else 'raters'}, "
            f"and all are kept. The ICCs of a mean of k ratings take k as the harmonic mean, "
            f"{source.k:.4g}."
        )
        notes.append(Note("unequal_ratings", finding, "n_averaged= sets another k."))
    if layout.crossed and layout.counts.min() < len(data.method):
        finding = (
            "Not every rater rated every subject, so raters' biases do not cancel between "
            "subjects: the consistency forms apply only to ratings corrected for those biases."
        )
        notes.append(Note("incomplete_table", finding))
    if isinstance(source, PrecisionSource):
        notes += source.notes
    elif layout.cluster is not None:
        notes += few_clusters_notes(np.bincount(cluster_of_subject(data.subject, layout.cluster)))
    return notes


def _zero_error_notes(source: ICCSource) -> list[Note]:
    """Note ratings that have no error."""
    point = source.fit.point
    if point[-1] != 0:
        return []
    if not any(source.point[name] for name in source.sds["sem"]):
        finding = "The ratings agree perfectly, so the ICC is 1 and its interval has no width."
        remedy = "Check that one column is not a copy of another."
        return [Note("perfect_agreement", finding, remedy, caution=True)]
    if source.layout.cell is not None:
        finding = (
            "A rater's replicates never differ, so the ICC within a rater is 1 and its interval "
            "has no width."
        )
        remedy = "If the rows are duplicates, remove them with drop_duplicates()."
        return [Note("identical_replicates", finding, remedy, caution=True)]
    finding = (
        "The error variance is zero: the raters differ only by constants, so consistency is 1 and "
        "its interval has no width."
    )
    return [Note("zero_error", finding, caution=True)]


def fit_notes(estimand: ICCEstimand) -> list[Note]:
    """Note what is negative, at a boundary or perfect."""
    source, fit = estimand.source, estimand.source.fit
    params = dict(zip(estimand.keys, estimand.estimate, strict=True))

    def named(keys: list[str]) -> str:
        return series(short_name(estimand.parameters[key].label) for key in keys)

    notes = _zero_error_notes(source)
    if not all(model.converged for model in source.fits):
        finding = "The mixed model did not converge: do not rely on these numbers."
        notes.insert(0, Note("not_converged", finding, caution=True))
    if params["sem"] == 0:
        return notes
    if negative := [key for key in FORMS if params.get(key, 0) < 0]:
        finding = (
            f"The estimate of {named(negative)} is negative: subjects differ less than chance "
            "would make them, which means no reliability."
        )
        notes.append(Note("negative_estimate", finding, caution=named(negative) != "ICC(1,1)"))
    errors = dict(zip(estimand.keys, estimand.se, strict=True))
    if infinite := [key for key in AVERAGES if np.isnan(errors.get(key, 0))]:
        finding = (
            f"The formula for {named(infinite)} falls to minus infinity at these data, so it has "
            "no standard error."
        )
        notes.append(Note("infinite_estimate", finding))
    if source.point.get("var_method", 0) < 0:
        finding = (
            "The raters' means differ less than chance would make them, so their variance is "
            "estimated below zero. The standard formulas keep that estimate."
        )
        notes.append(Note("negative_variance", finding))
    if isinstance(fit, LikelihoodVariances):
        names = dict(_VARIANCE_NAMES)
        if isinstance(source, PrecisionSource):
            for level in ("cluster", "subject"):
                sd = source.names_in_words()[f"sd_{level}"]
                names[f"var_{level}"] = f"{sd.removesuffix(' SD')} variance"
        if not fit.crossed:
            # Raters who are nested in subjects cannot be told from their interaction with them.
            names["var_subject_method"] = names["var_method"]
        at_zero = {names[name]: source.point[name] == 0 for name in fit.names[:-1]}
        at_zero["subjects' variance of the one-way model"] = params["icc1"] == 0 < fit.point[0]
        no_error = " Its SD has no standard error." if source.levels else ""
        notes += [
            Note("boundary", f"The {name} is estimated at zero, its boundary.{no_error}")
            for name, is_zero in at_zero.items()
            if is_zero
        ]
        if not fit.reml and fit.crossed:
            finding = (
                "Maximum likelihood underestimates the variance of a few raters, which overstates "
                "absolute agreement."
            )
            notes.append(Note("ml_bias", finding, "Report the default fit.", caution=True))
    return notes


# Plots.


def ratings_plot(data: Measurements, ax: "Axes | None" = None) -> "Axes":
    """Plot each rating against its subject's mean, by rater if they are few."""
    subject, ax = data.subject.codes, get_axes(ax)
    means = (np.bincount(subject, data.y) / np.bincount(subject))[subject]
    few = 1 < len(data.method) <= len(COLOURS)
    points = []
    for j in range(len(data.method) if few else 1):
        rows = data.method.codes == j if few else slice(None)
        points.append(scatter(ax, means[rows], data.y[rows], j, data.nobs))
    ax.axline((means.min(),) * 2, slope=1, color=INK, linewidth=0.8)
    if few:
        legend_above(ax, points, list(data.method.labels))
    ax.set(xlabel=axis_label("Subject's mean rating"), ylabel=axis_label("Rating", data.quantity))
    return ax


def forms_plot(
    res: ICCResults,
    parameters: Mapping[str, Parameter],
    ax: "Axes | None" = None,
    alpha: float = 0.05,
    **options: Any,
) -> "Axes":
    """Plot each form with its interval. An arrow marks one that runs on below -1."""
    frame, ax = res.to_frame(alpha, **options), get_axes(ax, 2.6)
    frame = frame.loc[[key for key in frame.index if forms.is_icc(parameters[key])]]
    for row, (key, estimate, _, lower, upper) in enumerate(frame.itertuples()):
        style = 1 if key in AVERAGES else 0
        colour, marker = COLOURS[style], MARKERS[style]
        ax.plot([max(lower, -1), max(upper, -1)], [row, row], color=colour, linewidth=1.2)
        if lower < -1:
            ax.plot(-1, row, "<", color=colour, markersize=4)
        if estimate >= -1:
            ax.plot(estimate, row, marker, color=colour, markersize=5)
    labels = [parameters[key].label.partition(", ")[0] for key in frame.index]
    ax.set_yticks(range(len(frame)), labels)
    ax.set_xlim(np.clip(frame["lower"].min(), -1, 0) - 0.04, 1.04)
    level = confidence(alpha, options.get("alternative", "two-sided") != "two-sided")
    ax.set(ylim=(len(frame) - 0.5, -0.5), xlabel=f"ICC ({level})", ylabel="Form")
    return ax
