"""The results of an ICC model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import linalg

from agreemod.base._legacy_hypotheses import check_null, index_test, null_in_words
from agreemod.base._legacy_intervals import INTERVAL_NAMES, RESAMPLED, Interval, sidedness
from agreemod.base._legacy_results import AgreementResults, fixed_effects_table
from agreemod.concordance.icc import _forms as forms
from agreemod.concordance.icc._notes import WHICH_FORM, bootstrap_notes, f_notes, fit_notes
from agreemod.concordance.icc._plots import forms_plot, ratings_plot
from agreemod.concordance.icc._variances import Variances
from agreemod.data._errors import check_between, check_choice
from agreemod.data._types import Array, Seed
from agreemod.inference._delta import delta_method, stack
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._pivots import N_PIVOTS, Strata
from agreemod.inference._resampling import MonteCarlo, quantile_limits
from agreemod.report._document import Table
from agreemod.report._format import number, p_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SOURCES = {"var_subject": "Subjects", "var_method": "Raters", "var_error": "Error"}


class ICCResults(AgreementResults):
    """Fitted intraclass correlation coefficients.

    `params` holds the single-rating forms ``icc1`` (one-way), ``icc2`` (absolute agreement) and
    ``icc3`` (consistency); the same for a mean of k ratings, ``icc1k``, ``icc2k`` and ``icc3k``;
    the standard error of measurement ``sem``, the root of the raters' and the error variances;
    and the minimal detectable change ``mdc``, which is 1.96 · √2 · ``sem``.

    The choices of ``inference`` are:

    - ``"f"`` (default): Shrout and Fleiss's, with Satterthwaite's degrees of freedom if the
      table is incomplete. That of ``icc2`` is too short when a few raters differ widely.
    - ``"gci"``: generalized pivots, which allow better for having sampled few raters.
    - ``"bootstrap"``, ``"bca"``: resample subjects; they do not assume normality, but hold for
      these raters only.

    The plots are ``"ratings"``, each rating against its subject's mean, and ``"forms"``, the
    ICCs with their intervals, which takes the options of `conf_int`.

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
    _headline = "icc2"
    _index_name = "intraclass correlation coefficient for absolute agreement, ICC(2,1)"
    _inferences = ("f", "gci", "bootstrap")
    _labels = forms.LABELS
    _citation = "Shrout and Fleiss 1979"

    def __init__(
        self, model: Any, one_way: Variances, two_way: Variances | None, estimator: str
    ) -> None:
        self._fits = [one_way] if two_way is None else [one_way, two_way]
        self._counts = np.bincount(model._data.subject.codes)
        usual = self._counts[0] if np.ptp(self._counts) == 0 else 1 / np.mean(1 / self._counts)
        self.n_averaged = float(model._n_averaged or usual)
        if two_way is None:
            self._headline = "icc1"
            self._index_name = "one-way intraclass correlation coefficient, ICC(1,1)"
        self._estimator_name = "analysis of variance"
        if estimator == "reml":
            crossing = "" if two_way is None else " with crossed raters"
            self._estimator_name = f"restricted maximum likelihood{crossing}"
        self._refit_cost = max(fit.cost for fit in self._fits)
        point = np.concatenate([fit.point for fit in self._fits])
        params, cov = delta_method(
            partial(forms.icc_indices, k=self.n_averaged),
            dict(zip(forms.COMPONENTS, point, strict=False)),
            self._joint_cov(len(model._data.method)),
        )
        undefined = ~np.isfinite(np.diag(cov))
        cov[undefined], cov[:, undefined] = np.nan, np.nan
        super().__init__(model, params, cov, estimator=estimator)
        self._ranges = self._possible_values()

    def _joint_cov(self, n_raters: int) -> Array:
        """Give each model's variances their own covariance, and link them by the two-way model."""
        if len(self._fits) == 1:
            return self._fits[0].cov
        one, two = (fit.strata for fit in self._fits)
        # The one-way variances as the two-way ones imply them; exact in a complete table.
        implied = np.array([[1, -1 / n_raters, 0], [0, 1, 1]]) @ two.mix * two.se
        loadings = linalg.solve_triangular(one.mix, implied)
        # The nearest orthonormal rows, since the one-way mean squares are independent.
        lengths = np.linalg.norm(loadings, axis=1, keepdims=True)
        left, _, right = np.linalg.svd(loadings / np.where(lengths, lengths, 1), False)
        root = np.vstack([one.mix * one.se @ left @ right, two.mix * two.se])
        return root @ root.T

    def _possible_values(self) -> dict[str, tuple[float, float]]:
        least = dict.fromkeys(self._singles, 0.0)
        if self.estimator == "anova":
            k = self._counts[0]
            least = {key: -1 / (k - 1 - (key == "icc2") * k / self.n_groups) for key in least}
        return {
            key: (float(value), 1.0 if key.startswith("icc") else np.inf)
            for key, value in forms.with_averages(least, 0, self.n_averaged).items()
        }

    @property
    def _singles(self) -> list[str]:
        return [key for key in forms.FORMS if key in self._params]

    @property
    def _forms(self) -> list[str]:
        return [key for key in self._params.index if key.startswith("icc")]

    def _strata(self, key: str) -> Strata:
        return self._fits[not key.startswith("icc1")].strata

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
    def variances(self) -> pd.Series:
        """The variances of subjects, raters (``var_method``, where crossed) and errors."""
        point = self._fits[-1].point
        return pd.Series(point, list(_SOURCES)[:: 1 if len(point) == 3 else 2], copy=True)

    @property
    def fe_params(self) -> pd.Series:
        """The fixed effects: the intercept and the covariates."""
        return pd.Series(self._fits[-1].beta, self.model._exog_names, copy=True)

    @property
    def bse_fe(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return pd.Series(self._fits[-1].bse, self.model._exog_names, copy=True)

    @property
    def converged(self) -> bool:
        """Whether the optimiser, if one was needed, reached a maximum."""
        return all(fit.converged for fit in self._fits)

    # Intervals and tests.

    def _indices(self, variances: list[Array]) -> Array:
        parts = dict(zip(forms.COMPONENTS, np.hstack(variances).T, strict=False))
        with np.errstate(divide="ignore", invalid="ignore"):
            return stack(forms.icc_indices(parts, self.n_averaged))

    def _reweighted(self, weights: Array) -> Array:
        return self._indices([fit.reweighted(weights) for fit in self._fits])

    def _pivots(self, options: MonteCarlo) -> Array:
        rng, size = options.generator(), options.size(N_PIVOTS)
        return self._indices([fit.strata.draw(rng, size) for fit in self._fits])

    def _limits(self, inference: str, tail: float, options: MonteCarlo) -> Interval:
        keys, estimates = self._params.index, self._params.to_numpy()
        if inference in RESAMPLED:
            found = self._resampled_limits(inference, tail, options)
            if len(self._fits) == 2:
                found = replace(found, notes=[*found.notes, *bootstrap_notes(self)])
        elif inference == "gci":
            draws = self._remember("gci", options, partial(self._pivots, options))
            found = Interval(
                quantile_limits(draws, tail), f"generalized pivots ({len(draws):,} draws)"
            )
        else:
            singles = {
                key: forms.f_limits(self._strata(key), forms.FORMS[key], tail)
                for key in self._singles
            }
            sem = forms.sem_limits(self._fits[-1].strata, tail)
            name = INTERVAL_NAMES["f"]
            if self.estimator == "reml":
                name += " with Satterthwaite's degrees of freedom"
            found = Interval(
                forms.with_averages(singles, sem, self.n_averaged), name, f_notes(self)
            )
        limits = dict(zip(keys, found.array(keys), strict=True))
        # Stepping up the single forms' limits keeps the two in step, infinite draws or not.
        singles = {key: limits[key] for key in self._singles}
        lower, upper = stack(forms.with_averages(singles, limits["sem"], self.n_averaged))
        if inference not in RESAMPLED:
            lower, upper = np.minimum(lower, estimates), np.maximum(upper, estimates)
        return replace(found, limits=np.column_stack([lower, upper]))

    def _f_test(self, key: str, value: float) -> tuple[float, float, float]:
        odds = value / (1 - value) / (self.n_averaged if key.endswith("k") else 1)
        return forms.f_ratio(self._strata(key), forms.FORMS[key.rstrip("k")], odds)

    def test(
        self,
        value: float = 0.0,
        *,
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
        form : str, optional
            A key of `params`, such as ``"icc3k"``. By default the headline.
        alternative : {"larger", "smaller", "two-sided"}
            By default the test asks whether reliability is better than `value`.
        alpha : float
            The level of the test.
        inference, n_resamples, rng, n_jobs, progress
            As for `conf_int`.

        Returns
        -------
        HypothesisTest
            Its statistic is F for ``inference="f"``, and otherwise a standard normal deviate.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.ICCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> found = res.test(0.5, form="icc3")
        >>> found.df, found.reject
        ((15.0, 15.0), True)
        """
        key = self._headline if form is None else form
        check_choice("form", key, self._forms)
        value = check_null(value)
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        side, alpha = sidedness(alternative), check_between("alpha", alpha)
        null = null_in_words(self._label(key).partition(" =")[0], side, value)
        if self._inference(inference) != "f":
            found = index_test(self, key, value, side, alpha, inference, options)
            return replace(found, null=null)
        ratio, *df = self._f_test(key, value)
        pvalue = forms.f_pvalue(ratio, df[0], df[1], side)
        interval = self._limits("f", alpha / 2 if side == "two-sided" else alpha, options)
        lower, upper = interval.array(self._params.index)[self._params.index.get_loc(key)]
        excluded = (lower > value and side != "smaller") or (upper < value and side != "larger")
        notes = [*interval.notes] if key.startswith("icc2") and value > 0 else []
        if excluded != (pvalue < alpha):
            notes.append(
                "The F interval leads to the other decision, because it approximates the degrees "
                'of freedom at the estimate. With inference="gci" test and interval agree.'
            )
        return HypothesisTest(ratio, pvalue, alpha, null, interval.name, tuple(df), tuple(notes))

    # Reporting.

    def _cautions(self) -> list[str]:
        return fit_notes(self)

    def _design_facts(self) -> list[tuple[str, str]]:
        facts, one = super()._design_facts(), len(self.model._data.method) == 1
        renamed = [("Raters" if name == "Methods" else name, text) for name, text in facts]
        return [fact for fact in renamed if not (one and fact[0] == "Raters")]

    def _facts(self) -> list[tuple[str, str]]:
        span = dict.fromkeys(f"{count:,}" for count in (self._counts.min(), self._counts.max()))
        return [("Ratings", f"{' to '.join(span)} per subject"), ("k", f"{self.n_averaged:.4g}")]

    def _tables(self, alpha: float, digits: int) -> list[Table]:
        tests = []
        for key in self._singles:
            ratio, df1, df2 = self._f_test(key, 0)
            shown = [f"{df:,.1f}".removesuffix(".0") for df in (df1, df2)]
            pvalue = p_value(forms.f_pvalue(ratio, df1, df2, "larger"))
            tests.append([forms.FORMS[key].meaning.capitalize(), number(ratio, 2), *shown, pvalue])
        variances = [[_SOURCES[k], number(v, digits)] for k, v in self.variances.items()]
        tables = [
            Table(["Test of ICC = 0", "F", "df1", "df2", "p"], tests),
            Table(["Source", "Variance"], variances),
        ]
        if len(self.fe_params) > 1:
            tables.append(fixed_effects_table(self.fe_params, self.bse_fe, alpha, digits))
        if len(self._fits) == 2:
            tables.append(Table(None, WHICH_FORM, "Which to use"))
        return tables

    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {"ratings": partial(ratings_plot, self), "forms": partial(forms_plot, self)}
