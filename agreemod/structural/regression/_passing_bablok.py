"""Passing and Bablok's rank regression of one method on another: its results and its model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import stats
from typing_extensions import override

from agreemod.base._analysis import Wording
from agreemod.base._estimates import CovType, Estimates
from agreemod.base._model import AgreementModel
from agreemod.data._errors import NotEstimableError, check_between, check_choice, listing, show
from agreemod.data._notes import Note, merged
from agreemod.data._types import Array
from agreemod.diagnostics._check import Check
from agreemod.inference._intervals import BCa, Bootstrap, IntervalMethod
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._format import p_equals, p_value
from agreemod.structural._line import LinePoints, line_estimand
from agreemod.structural._line_results import LineResults
from agreemod.structural.regression._model import AVERAGED, RegressionModel
from agreemod.structural.regression._passing_line import (
    PassingRobust,
    PassingSource,
    RankInterval,
    cusum_test,
)
from agreemod.structural.regression._passing_slopes import PairwiseSlopes

_ERRORS = (
    "No distribution was assumed for the errors, only that the ratio of their variances was the "
    "square of the slope at every level."
)


class PassingBablokResults(LineResults):
    """A fitted Passing–Bablok line.

    `params` holds ``intercept`` and ``slope``. The method has no standard errors of its own:
    `bse` is read off the widths of the 95% rank limits, and is a guide only.

    The choices of ``inference`` are:

    - ``"rank"`` (default): Passing and Bablok's. The intercept's limits follow from the slope's,
      so they are too short when the readings come near zero; a note says when.
    - ``"robust"``: a sandwich of each subject's signs, which allows for errors that change with
      the level, and for the error of the line's height. It is no narrower than the ranks'.
    - ``"bootstrap"``, ``"bca"``: resample subjects.

    The plots are ``"line"`` (the points, identity, and the fitted line with its robust confidence
    band; it takes ``band``, ``alpha``, ``inference`` and ``digits``) and ``"residuals"``.

    ``plot("bias")`` draws `bias_at` over the range of the reference, with the differences. It takes
    ``percent``, ``by`` (a column that marks the points) and ``margin`` (the allowable bias).

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.PassingBablokModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> res.conf_int().loc["slope"].round(1).tolist()
    [1.1, 2.4]
    """

    _band_inference = "robust"
    _assumes_normality = False
    _points: LinePoints

    def __init__(
        self,
        model: AgreementModel,
        points: LinePoints,
        source: PassingSource,
        tau_pvalue: float,
        cov_type: CovType,
    ) -> None:
        methods = (
            RankInterval(),
            PassingRobust(),
            Bootstrap[PassingSource](),
            BCa[PassingSource](),
        )
        refusals = {"jackknife": "does not apply: a jackknife of medians is inconsistent"}
        estimates = Estimates(line_estimand(source), methods, cov_type, refusals)
        super().__init__(model, estimates, estimator="median")
        self._source, self._points, self._tau_pvalue = source, points, tau_pvalue

    @override
    def _wording(self) -> Wording:
        return Wording(
            title="Passing–Bablok regression",
            headline="slope",
            index_name="Passing–Bablok slope",
            estimator_name="the shifted median of pairwise slopes",
            citation="Passing and Bablok 1983",
            direction=self._direction(),
            model=partial(self._line_sentences, _ERRORS),
            facts=self._facts,
            findings=self._findings,
        )

    @cached_property
    @override
    def _residuals(self) -> Array:
        return self._source.residuals

    @override
    def _bias_methods(self) -> tuple[Sequence[IntervalMethod[Any]], dict[str, str]]:
        methods = (Bootstrap[PassingSource](), PassingRobust(), BCa[PassingSource]())
        reason = "does not apply: ranks give no interval for a bias"
        return methods, {**self._estimates.refusals, "rank": reason}

    @override
    def _bias_frame(
        self, biases: Estimates, alpha: float, inference: str | None, options: MonteCarlo
    ) -> pd.DataFrame:
        options = options.seeded()
        frame = super()._bias_frame(biases, alpha, inference, options)
        if not biases.method(inference).robust:
            draws = biases.estimand.index(self._source.bootstrap_draws(options))
            frame["se"] = np.nanstd(draws, 0, ddof=1)
        return frame

    @cached_property
    def _cusum(self) -> HypothesisTest:
        return cusum_test(self._points.x, self._points.y, self.slope, 0.05, "adjusted")

    def linearity_test(
        self, *, alpha: float = 0.05, inference: Literal["adjusted", "kolmogorov"] = "adjusted"
    ) -> HypothesisTest:
        """Test whether points above and below the line are mixed at random along it.

        This is Passing and Bablok's cusum of the residuals' signs.

        Parameters
        ----------
        alpha : float
            The level of the test.
        inference : {"adjusted", "kolmogorov"}
            ``"kolmogorov"`` refers the cusum to Kolmogorov's distribution, as if the line were
            known, and so misses most curves. ``"adjusted"`` allows for the fitted slope.

        Returns
        -------
        HypothesisTest
            Its statistic is the largest absolute cusum, over the root of the number of points
            off the line.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.PassingBablokModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> res.linearity_test().reject
        False
        """
        check_choice("inference", inference, ("adjusted", "kolmogorov"))
        alpha = check_between("alpha", alpha)
        test = cusum_test(self._points.x, self._points.y, self.slope, alpha, inference)
        cautions = [note for note in self._cautions if note.code != "nonlinear"]
        return replace(test, notes=merged(test.notes, cautions))

    @override
    def _fit_notes(self) -> list[Note]:
        notes = [AVERAGED] if self.nobs > 2 * self.n_groups else []
        se = self._estimand.se
        if np.isnan(se).any():
            finding = "There are no standard errors, because a 95% rank limit is infinite."
            notes.append(Note("no_standard_errors", finding))
        if not self._residuals.any():
            remedy = "Check that one column is not a formula."
            notes.append(Note("exact_fit", "Every point is on the line.", remedy, caution=True))
        elif se[1] <= 1e-12 * self.slope:
            finding = (
                "So many pairwise slopes are equal that the slope's interval has no width. That "
                "shows the rounding of the readings, not certainty."
            )
            notes.append(Note("coarse_readings", finding, "Use more digits.", caution=True))
        return notes

    @override
    def _run_checks(self) -> list[Check]:
        related = Check("weak_slope", pvalue=self._tau_pvalue)
        if related.pvalue > 0.05:
            related = related.flagged(
                f"The methods are not clearly related (one-sided {p_equals(related.pvalue)} for "
                "Kendall's tau). The slope then tends to 1 whatever the truth.",
                "Check that the readings are paired correctly, or widen the range of the samples.",
            )
        linear = Check("nonlinear", self._cusum.statistic, self._cusum.pvalue)
        if self._cusum.reject:
            linear = linear.flagged(
                "The cusum test suggests that the relation is not linear.",
                'Look at plot("residuals"). Transform the readings, or fit a narrower range.',
            )
        return [*super()._run_checks(), related, linear]

    def _facts(self) -> list[tuple[str, str]]:
        return [
            self._equation(),
            ("Linearity", f"cusum test, p-value {p_value(self._cusum.pvalue)}"),
        ]

    def _findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        linearity = f"The cusum test of linearity gave {p_equals(self._cusum.pvalue)}."
        return [*self._intercept_findings(frame, digits), linearity]


class PassingBablokModel(RegressionModel):
    r"""Passing–Bablok regression: a robust line between two methods that both have error.

    The slope :math:`b` is the median of the slopes between all pairs of subjects, shifted by
    the number below -1, and the intercept is

    .. math:: a = \operatorname{median}(y_i - b x_i).

    The methods must rise together, and their errors should be in the ratio of the slope.
    Replicates are averaged, with a note. Most callers use `from_formula` or `from_wide`, which
    take the same options.

    Parameters
    ----------
    endog : array_like
        The readings.
    exog : None
        Covariates are refused.
    groups, method : array_like
        Each reading's subject and method.
    missing : {"drop", "raise"}
        Whether rows with missing values are dropped and counted, or refused.
    reference : label, optional
        The method on the x axis; by default the first.

    See Also
    --------
    PassingBablokResults : What `fit` returns, and its choices of ``inference``.
    DemingModel : A more precise line, if there are no outliers.
    StructuralModel : Lines from replicates.

    References
    ----------
    Passing, H. and Bablok, W. (1983). A new biometrical procedure for testing the equality of
    measurements from two different analytical methods. *Journal of Clinical Chemistry and
    Clinical Biochemistry* 21, 709-720.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.PassingBablokModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> round(res.slope, 1)
    1.6
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        groups: Any = None,
        method: Any = None,
        missing: str = "drop",
        reference: Any = None,
    ) -> None:
        self.reference = reference
        super().__init__(endog, exog, groups=groups, method=method, missing=missing)

    @override
    def _prepare(self) -> None:
        super()._prepare()
        points = self._points
        tau, self._tau_pvalue = stats.kendalltau(points.x, points.y, alternative="greater")
        if tau <= 0:
            raise NotEstimableError(
                "Passing–Bablok regression needs methods that rise together, but Kendall's tau of "
                f"{listing(points.methods)} is {tau:.2f}.",
                "Check that the readings are paired correctly; if one scale runs the other way, "
                "change its sign.",
            )

    def fit(self, *, cov_type: CovType = "nonrobust") -> PassingBablokResults:
        """Fit the line.

        Parameters
        ----------
        cov_type : {"nonrobust", "robust"}
            With ``"robust"``, standard errors and intervals allow for errors that change with the
            level, and the intercept's for the error of the line's height.

        Returns
        -------
        PassingBablokResults

        Examples
        --------
        >>> import agreemod as am
        >>> model = am.PassingBablokModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"])
        >>> model.fit().params.index.tolist()
        ['intercept', 'slope']
        """
        slopes = PairwiseSlopes(self._points.x, self._points.y)
        slope = slopes.median()
        if not 0 < slope < np.inf:
            raise NotEstimableError(
                f"Method {show(self._points.methods[1 if slope <= 0 else 0])} has so many tied "
                f"readings that the median slope is {slope:g}.",
                "Use readings with more digits, or a wider range.",
            )
        source = PassingSource(self._points, slopes, slope)
        return PassingBablokResults(self, self._points, source, self._tau_pvalue, cov_type)
