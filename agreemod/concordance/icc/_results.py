"""The results of an ICC model."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.base._estimates import CovType
from agreemod.base._mixed import LikelihoodResults
from agreemod.base._model import AgreementModel
from agreemod.base.plots._plots import qq_plot, residual_plot
from agreemod.concordance.icc import _forms as forms
from agreemod.concordance.icc import _notes as notes
from agreemod.concordance.icc._intervals import METHODS
from agreemod.concordance.icc._nested import nested_test
from agreemod.concordance.icc._plots import forms_plot, ratings_plot
from agreemod.concordance.icc._source import ICCEstimand, ICCSource
from agreemod.concordance.icc._variances import MixedVariances
from agreemod.data._errors import DataError, check_between, check_choice
from agreemod.data._notes import Note
from agreemod.data._profile import _pattern
from agreemod.data._types import Array, Seed
from agreemod.diagnostics._readings import Readings
from agreemod.diagnostics._subgroups import shared_variances
from agreemod.inference._intervals import sidedness
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._robust import said_once
from agreemod.report._axes import axis_label
from agreemod.report._document import Table
from agreemod.report._format import confidence, number, p_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SOURCES = {
    "var_subject": "Subjects",
    "var_method": "Raters",
    "var_subject_method": "Subjects by raters",
    "var_error": "Error",
}
# What the one-way model's variances are called, where it is the only one.
_PUBLIC = {"between": "var_subject", "nested": "var_subject_method", "within": "var_error"}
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

    The choices of ``inference`` are:

    - ``"f"`` (default): Shrout and Fleiss's, with Satterthwaite's degrees of freedom if the
      table is incomplete or replicated. That of ``icc2`` is too short when a few raters differ.
    - ``"gci"``: generalized pivots, which allow better for having sampled few raters.
    - ``"robust"``: a jackknife of the subjects, which does not assume that they or the errors are
      normal, widened for having sampled the raters. Two or three raters make it very wide.
    - ``"robust-fixed"``: the same for these raters only, as for the sessions of a retest.
    - ``"bootstrap"``, ``"bca"``: resample subjects, and so hold for these raters only.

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

    _title = "Intraclass correlation coefficient"
    _citation = "Shrout and Fleiss 1979"

    def __init__(
        self,
        model: AgreementModel,
        source: ICCSource,
        estimator: str,
        cov_type: CovType,
        k_stated: bool,
        asked: str | None,
    ) -> None:
        # Where no estimator was asked for, other data get the one that suits them.
        self._asked = asked
        self._source, self._fit, self._k_stated = source, source.fit, k_stated
        self._indices = ICCEstimand(source, estimator == "anova")
        self._regression, self.n_averaged = source.fit, source.k
        self._headline = self._concordance_key = "icc2" if source.fit.crossed else "icc1"
        self._index_name = _IN_WORDS[self._headline]
        self._analysis_name = f"{_ICC} of a {'two' if source.fit.crossed else 'one'}-way "
        self._analysis_name += "random-effects model"
        crossing = " with crossed raters" * (source.fit.crossed and estimator != "anova")
        self._estimator_name = _ESTIMATORS[estimator] + crossing
        self._pattern_notes: list[Note] = []
        super().__init__(model, self._indices, METHODS, estimator=estimator, cov_type=cov_type)

    @property
    def icc(self) -> float:
        """The headline: ``icc2``, or ``icc1`` if no raters are crossed with the subjects."""
        return float(self._params[self._headline])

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
        """The variances of subjects, raters (``var_method``), their interaction, and errors."""
        names = [_PUBLIC.get(name, name) for name in self._fit.names]
        return pd.Series(self._fit.point, names, copy=True)

    @property
    def converged(self) -> bool:
        """Whether the optimiser, if one was needed, reached a maximum."""
        return all(fit.converged for fit in self._source.fits)

    @property
    def _likelihood(self) -> MixedVariances:  # type: ignore[override]
        return self._fit.maximised

    @cached_property
    def _fe_uncertainty(self) -> tuple[Array, float]:
        cov, df = super()._fe_uncertainty
        return (cov + self._fit.raters_cov if self.cov_type == "robust" else cov), df

    def _likelihood_ratio(self, other: LikelihoodResults[Any], alpha: float) -> HypothesisTest:
        assert isinstance(other, ICCResults)
        return nested_test(self._likelihood, other._likelihood, alpha)

    def _refit(self, model: Any) -> "ICCResults":
        return model.fit(self._asked, cov_type=self.cov_type)

    def _at(self, pattern: Mapping[str, Any]) -> "ICCResults":
        other = copy.copy(self)
        _, other._pattern, found = _pattern(self.model._data, pattern)
        other._pattern_notes = [*found, *shared_variances(self.model._data, pattern)]
        other._checked = self._checked
        vars(other).pop("notes", None)
        return other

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
        >>> found = res.test(0.5, key="icc3")
        >>> found.df, found.reject
        ((15.0, 15.0), True)
        """
        if form is not None:
            if key not in (None, form):
                raise DataError("key= and form= mean the same here: give only one.")
            check_choice("form", form, [k for k in self._params.index if not self._has_units(k)])
        key = key or form or self._headline
        check_choice("key", key, self._estimand.keys)
        if self._has_units(key) or isinstance(value, bool) or value != 0:
            check_between("value", value, 0, self._parameter(key).high)
        found = super().test(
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
        label = self._label(key)
        return replace(found, null=found.null.replace(label, notes.short_name(label)))

    def _has_units(self, key: str) -> bool:
        return bool(self._parameter(key).units)

    # Reporting.

    def _wider(
        self,
        frame: pd.DataFrame,
        keys: Sequence[str],
        alpha: float,
        inference: str | None,
        options: Mapping[str, Any],
        digits: int = 3,
    ) -> tuple[pd.DataFrame | None, list[Note]]:
        side, robust, found = sidedness(options.get("alternative", "two-sided")), None, []
        for key in keys:
            if (wider := super()._wider(frame, [key], alpha, inference, options)[0]) is None:
                continue
            fixed = self.conf_int(alpha, inference="robust-fixed", alternative=side)
            limits = (
                table.loc[[key], ["lower", "upper"]].to_numpy() for table in (frame, fixed, wider)
            )
            differ = np.array([self._fit.crossed and notes.raters_differ(self._fit.strata)])
            estimate, layout = self._params[[key]].to_numpy(), self._source.layout
            why = notes.WhyWider(
                self._parameter(key), layout, estimate, differ, *limits, digits=digits
            )
            if note := why(0, side, confidence(alpha, side != "two-sided")):
                robust = wider
                found.append(note)
        return robust, said_once(found)

    def _assumptions(self) -> Mapping[str, str]:
        found = dict(notes.REMEDIES)
        if self._source.layout.cell is None:
            del found["linked_replicates"]
        return found

    def _readings(self) -> Readings:
        return Readings(self.model._data, self._fit.beta if len(self._fit.beta) > 1 else None)

    def _fit_notes(self) -> list[Note]:
        design = notes.design_notes(self._source, self._k_stated)
        return [*design, *notes.fit_notes(self._indices), *self._pattern_notes]

    def _leading(self) -> list[str]:
        return [self._headline, *[forms.INTRA] * (forms.INTRA in self._params)]

    def _reported(self, key: str) -> list[str]:
        return [*self._leading(), "sem"] if key == self._headline else [key]

    def _in_words(self, key: str) -> str:
        return _IN_WORDS[key].format(k=f"{self.n_averaged:.4g}")

    def _design_facts(self) -> list[tuple[str, str]]:
        facts, one = super()._design_facts(), len(self.model._data.method) == 1
        renamed = [("Raters" if name == "Methods" else name, text) for name, text in facts]
        return [fact for fact in renamed if not (one and fact[0] == "Raters")]

    def _facts(self) -> list[tuple[str, str]]:
        def span(counts: Array) -> str:
            return " to ".join(dict.fromkeys(f"{n:,}" for n in (counts.min(), counts.max())))

        layout = self._source.layout
        ratings = f"{span(layout.counts)} per subject"
        if layout.cell is not None:
            ratings = f"{span(np.bincount(layout.cell))} by each of {span(layout.counts)} raters"
        return [("Ratings", ratings), ("k", f"{self.n_averaged:.4g}"), *self._pattern_facts()]

    def _tables(self, alpha: float, digits: int) -> list[Table]:
        tests = []
        for key in forms.singles_of(self._source.point):
            ratio, df1, df2 = self._source.ratio(key).f(0)
            shown = [f"{df:,.1f}".removesuffix(".0") for df in (df1, df2)]
            pvalue = p_value(forms.f_pvalue(ratio, df1, df2, "larger"))
            tests.append([forms.FORMS[key].meaning.capitalize(), number(ratio, 2), *shown, pvalue])
        variances = [[_SOURCES[str(k)], number(v, digits)] for k, v in self.variances.items()]
        tables = [
            Table(["Test of ICC = 0", "F", "df1", "df2", "p"], tests),
            Table(["Source", "Variance"], variances),
        ]
        if len(self._fit.beta) > 1:
            tables += super()._tables(alpha, digits)
        if self._fit.crossed:
            intra = [notes.WITHIN_RATER] * (forms.INTRA in self._params)
            tables.append(Table(None, [*notes.WHICH_FORM, *intra], "Which to use"))
        return tables

    def _residual_plot(self, ax: "Axes | None" = None) -> "Axes":
        return residual_plot(self.fittedvalues, self.resid, ax, label=axis_label("Residual"))

    def _qq_plot(self, ax: "Axes | None" = None) -> "Axes":
        return qq_plot(self.resid, axis_label("Residual"), ax)

    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {
            "ratings": partial(ratings_plot, self.model._data),
            "forms": partial(forms_plot, self),
            "residuals": self._residual_plot,
            "qq": self._qq_plot,
        }
