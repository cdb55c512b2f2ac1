"""What every result offers: its checks and tests, its summary and plots, and pairs of methods."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import pandas as pd
from typing_extensions import Self, override

from agreemod.base._analysis import Analysis, Wording, required
from agreemod.base._checks import shared_checks
from agreemod.base._chosen_index import IndexChoice, Quantity
from agreemod.base._describe import describe, summarise
from agreemod.base._difference import Difference, difference, pair_difference
from agreemod.base._equivalence import EquivalenceTest, equivalence_test
from agreemod.base._estimates import CovType, Estimates
from agreemod.base._habits import no_attribute
from agreemod.base._influence import influence, influence_plot
from agreemod.base._model import (
    AgreementModel,
    changed_model,
    measurements_of,
    occasion_option,
    pair_model,
    row_order_notes,
    with_data,
)
from agreemod.base._observed import observed_table
from agreemod.base._pairwise import pair_table
from agreemod.base._plots import draw, with_shared_plots
from agreemod.data._errors import DataError, check_between, check_choice, counted
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note, merged
from agreemod.data._types import Seed
from agreemod.diagnostics._check import Change, Check, tabulate
from agreemod.diagnostics._contradiction import Contradiction, find_contradiction, unproven_gap
from agreemod.diagnostics._implied import ImpliedDifferences
from agreemod.diagnostics._readings import Readings
from agreemod.inference._intervals import check_null, sidedness
from agreemod.inference._outcomes import Bound, HypothesisTest
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._format import number
from agreemod.report._summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ModelT = TypeVar("ModelT", bound=AgreementModel, covariant=True)


class AgreementResults(Generic[ModelT]):
    """Base class of the results.

    Attributes
    ----------
    model
        The model that was fitted.
    estimator : str
        How it was fitted.
    cov_type : {"nonrobust", "robust"}
        Whether standard errors and intervals are the robust ones by default.
    nobs, n_groups : int
        The rows and the subjects used.
    n_dropped : int
        The rows left out; `notes` says why.
    """

    def __init__(
        self,
        model: ModelT,
        estimates: Estimates,
        *,
        estimator: str,
        notes: Iterable[Note] = (),
        nobs: int | None = None,
        n_groups: int | None = None,
    ) -> None:
        self.model, self.estimator = model, estimator
        self.cov_type: CovType = estimates.cov_type
        self._estimates = estimates
        self._estimand, self._params = estimates.estimand, estimates.params
        self._measurements = data = measurements_of(model)
        self.nobs: int = self._data.nobs if nobs is None else nobs
        self.n_groups: int = len(self._data.subject) if n_groups is None else n_groups
        self.n_dropped: int = 0 if data is None else data.n_dropped
        self._notes = [*(() if data is None else data.notes), *notes]

    # What a model's results provide. Only the first two have no default.

    def _wording(self) -> Wording:
        """Say how the fit is reported."""
        raise NotImplementedError

    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        """Return the plots by kind, the default first. Each takes ``ax`` and its own options."""
        raise NotImplementedError

    def _default_plot(self, first: str, options: Mapping[str, Any]) -> str:
        """Choose the plot when no kind is given; `first` leads `_plots`."""
        return first

    def _assumptions(self) -> Mapping[str, str]:
        """Return the codes of the shared checks that apply, each with its remedy or else ""."""
        return {}

    def _readings(self) -> Readings:
        """Return what the shared checks examine."""
        return Readings(self._data)

    def _implied_differences(self) -> ImpliedDifferences:
        """Say how the readings pair, and what the fit implies of their differences."""
        return ImpliedDifferences(self._data, getattr(self.model, "reference", None))

    def _run_checks(self) -> list[Check]:
        """Run the shared checks. A model adds its own to these."""
        occasion = occasion_option(self.model) or "time"
        return shared_checks(self._analysis, self._assumptions(), self._readings, occasion)

    def _fit_notes(self) -> list[Note]:
        """Return notes that cost time to find; they are sought when first asked for."""
        return []

    def _refit(self, model: Any) -> Self:
        """Fit another model of the same class, as this one was fitted."""
        results: Self = model.fit(cov_type=self.cov_type)
        return results

    def _pairs(self) -> list[tuple[Any, Any]]:
        """Return the rows of `pairwise`."""
        return list(combinations(self._data.method.labels, 2))

    def _pair_fit(self, first: Any, second: Any) -> Self:
        """Fit two of the methods alone."""
        return self._refit(pair_model(self.model, first, second))

    def _tdi_bounds(
        self, p: float | None, alpha: float, inference: str | None, options: Mapping[str, Any]
    ) -> dict[str, Bound]:
        """Bound the TDI for a comparison; see `Analysis`."""
        return {}

    def _bias_at_level(self, level: float) -> tuple[Estimates, Sequence[Note]] | None:
        """Estimate a line's bias at a decision level; see `Analysis`."""
        return None

    # What follows from those.

    @property
    def _data(self) -> Measurements:
        return required(self._measurements)

    @property
    def _analysis(self) -> Analysis:
        return Analysis(
            results=self,
            estimates=self._estimates,
            wording=self._wording(),
            measurements=self._measurements,
            checks=self._all_checks,
            implied=partial(getattr, self, "_implied"),
            contradiction=partial(getattr, self, "_contradiction"),
            pairs=self._pairs,
            pair_fit=self._pair_analysis,
            refit=self._analysis_with_data,
            refit_changed=self._analysis_with_change,
            tdi_bounds=self._tdi_bounds,
            bias_at_level=self._bias_at_level,
        )

    def _pair_analysis(self, first: Any, second: Any) -> Analysis:
        return self._pair_fit(first, second)._analysis

    def _analysis_with_data(self, data: Measurements) -> Analysis:
        return self._refit(with_data(self.model, data))._analysis

    def _analysis_with_change(self, change: Change) -> Analysis | None:
        model = changed_model(self.model, change)
        return None if model is None else self._refit(model)._analysis

    @cached_property
    def _implied(self) -> ImpliedDifferences:
        return self._implied_differences()

    @cached_property
    def _contradiction(self) -> Contradiction:
        return Contradiction() if self._measurements is None else find_contradiction(self._implied)

    @cached_property
    def _checked(self) -> list[Check]:
        return self._run_checks()

    def _all_checks(self) -> list[Check]:
        return self._checked

    @property
    def _cautions(self) -> list[Note]:
        return [note for note in self.notes if note.caution]

    # The public interface.

    @cached_property
    def notes(self) -> list[Note]:
        """What to know about the fit: dropped rows, a boundary, and each check that it fails."""
        flagged = [check.note for check in self._checked if check.note is not None]
        by_time = any(note.code == "time_effect" for note in flagged)
        order = row_order_notes(self.model, self._wording().pattern, by_time)
        compared = any(check.code == "contradicts_data" for check in self._checked)
        unproven = unproven_gap(self._implied, self._contradiction) if compared else []
        notes = merged(self._notes, order, flagged, unproven, self._fit_notes())
        return sorted(notes, key=lambda note: note.code != "contradicts_data")

    @property
    def params(self) -> pd.Series:
        """The agreement indices and their components."""
        return self._estimates.params.copy()

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`: the jackknife's under ``cov_type="robust"``."""
        return self._estimates.se(self.cov_type == "robust")

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of `params`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> res.cov_params().shape
        (7, 7)
        """
        keys = self._params.index
        return pd.DataFrame(self._estimates.cov(self.cov_type == "robust"), keys, keys, copy=True)

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        inference: str | None = None,
        alternative: str = "two-sided",
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return confidence intervals for `params`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        inference : str, optional
            How to find the interval; the results class lists the choices. ``"robust"`` does not
            assume normal readings, and is the default after ``fit(cov_type="robust")``.
        alternative : {"two-sided", "larger", "smaller"}
            ``"larger"`` (or ``"greater"``) gives a lower bound and ``"smaller"`` (or
            ``"less"``) an upper one. The other limit is the end of the parameter's range.
        n_resamples : int, optional
            The number of Monte Carlo draws: by default 2,000 refits or 20,000 pivots.
        rng : int, Generator or None
            The seed. It is fixed by default, so that a table does not change between runs.
        n_jobs : int
            The joblib workers for refits. The result does not depend on it.
        progress : bool, optional
            Whether to show a progress bar. By default long runs on a terminal show one.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``. Its ``attrs`` hold the method's name
            (``"inference"``) and any ``"notes"`` on it, such as failed resamples.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> res.conf_int().loc["ccc"].round(2).tolist()
        [0.28, 0.77]
        """
        return self._estimates.conf_int(
            alpha,
            inference=inference,
            alternative=alternative,
            n_resamples=n_resamples,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )

    def to_frame(
        self, alpha: float = 0.05, inference: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Return the estimates as a tidy table.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``se``, ``lower`` and ``upper``. The standard errors are the
            robust ones if the intervals are.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> list(res.to_frame())
        ['estimate', 'se', 'lower', 'upper']
        """
        return self._estimates.to_frame(alpha, inference, **options)

    def diagnose(self) -> pd.DataFrame:
        """Check the model's assumptions against the data.

        A check is flagged only if the evidence is clear and the departure matters to the answer.
        Each flagged check is also one of `notes`.

        Returns
        -------
        DataFrame
            A row for each check that applies, indexed by its code, with the columns
            ``flagged``, ``statistic``, ``pvalue``, ``finding`` and ``remedy``. A check that is a
            matter of design, and not a test, has no p-value.

        Notes
        -----
        The statistic of ``contradicts_data`` is the model's SD of the differences over the
        readings'. That of ``influential_subject`` is the index's change in standard errors, of
        ``non_normal`` the excess kurtosis, and of ``spread_grows`` a rank correlation. That of
        ``scale_shift`` is a slope, or for limits and the TDI a rank correlation. ``time_effect``
        and ``interaction`` give a share of the variance, ``unequal_errors`` and
        ``unequal_interaction`` a ratio of SDs, and ``confounded_covariate`` a ratio of variances.
        ``negative_correlation`` gives a correlation, as does ``linked_replicates``, unless no
        column pairs the readings; it then gives a ratio of variances.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method", data, groups="subject").fit()
        >>> list(res.diagnose())
        ['flagged', 'statistic', 'pvalue', 'finding', 'remedy']
        """
        return tabulate(self._checked)

    def observed(
        self, pair: Sequence[Any] | None = None, *, alpha: float = 0.05, time: Any = None
    ) -> pd.DataFrame:
        """Describe the differences between paired readings without a model, beside the model's.

        A pair is two readings of one subject at one time. If the model has no times, each reading
        by one method is paired with each by the other. Pairs weigh equally, and the intervals are
        the jackknife's of subjects, or of clusters. After `at`, only the readings at that pattern
        count. The figures are in the response's units, whatever ``scale`` the model has.

        Parameters
        ----------
        pair : pair of labels, optional
            The reference and the other method; needed if there are more than two. Differences
            are the second minus the first.
        alpha : float
            One minus the confidence level.
        time : str, optional
            A column that pairs the readings, in place of the model's own pairing.

        Returns
        -------
        DataFrame
            Rows ``bias``, ``sd``, ``mae`` (the mean absolute difference), ``rmse`` and ``mape``
            (the mean absolute difference in percent of the reference's reading, or MARD). The
            columns are ``estimate``, ``se``, ``lower``, ``upper`` and ``model``, which is NaN
            where the model has no such figure. ``attrs["notes"]`` says how readings were paired.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> res.observed().loc["sd", ["estimate", "model"]].round().tolist()
        [856.0, 856.0]
        """
        return observed_table(self._implied, pair, time, alpha)

    def test(
        self,
        value: float,
        *,
        key: str | None = None,
        alternative: str = "larger",
        alpha: float = 0.05,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test an index against a stated value. The test agrees with `conf_int`.

        Parameters
        ----------
        value : float
            The index under the null hypothesis.
        key : str, optional
            Which of `params` to test. By default the headline index.
        alternative : {"larger", "smaller", "two-sided"}
            By default the test asks whether the index is above `value`.
        alpha : float
            The level of the test.
        inference, n_resamples, rng, n_jobs, progress
            As for `conf_int`.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> am.CCCModel.from_formula("sbp ~ method", data, groups="subject").fit().test(0.8).reject
        True
        """
        key = self._wording().headline if key is None else key
        check_choice("key", key, self._estimand.keys)
        parameter = self._estimates.parameter(key)
        value = check_null(value, parameter.low, parameter.high)
        if parameter.assumed:
            raise DataError(f"{parameter.label} is an assumption of this model, so it has no test.")
        if pd.isna(self._params[key]):
            raise DataError(f"{parameter.label} is undefined for these data, so it has no test.")
        side, alpha = sidedness(alternative), check_between("alpha", alpha)
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        test = self._estimates.method(inference).test(
            self._estimand, key, float(value), side, alpha, options
        )
        level: dict[str, Any] = {"alternative": side}
        wider: list[Note] = []
        if side == "two-sided" or alpha < 0.5:
            shown = self.conf_int(alpha, inference=inference, **level, **vars(options))
            wider = self._estimates.robust_if_wider(shown, [key], alpha, inference, level)[1]
        return replace(test, notes=merged(test.notes, wider, self._cautions))

    def at(self, pattern: Mapping[str, Any] | None = None, /, **values: Any) -> Self:
        """Evaluate the same fit at a covariate pattern, in a model that has covariates.

        Parameters
        ----------
        pattern : mapping, optional
            Covariates whose names are not Python identifiers.
        **values
            Covariates and their values.

        Returns
        -------
        results

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method * sex", data, groups="subject").fit()
        >>> res.at(sex="male").ccc != res.at(sex="female").ccc
        True
        """
        raise DataError(
            "at() needs covariates, and this model has none. For a subgroup's own fit, pass "
            "subset= to from_formula, or use fit_each(by=)."
        )

    def summary(
        self,
        alpha: float = 0.05,
        inference: str | None = None,
        *,
        digits: int = 3,
        labels: Mapping[str, str] | None = None,
        notes: bool = True,
        **options: Any,
    ) -> Summary:
        """Summarise the design, each estimate with its interval, and the notes.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`.
        digits : int
            Decimals. More are shown where rounding would turn a number into 0 or 1.
        labels : mapping, optional
            Your own names for rows, by their keys in `params`.
        notes : bool
            Whether to list the findings. On screen each has one line; `notes` has them in full.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> print(res.summary())
        Concordance correlation coefficient
        ...
        """
        return summarise(self._analysis, alpha, inference, digits, labels or {}, options, notes)

    def describe(
        self,
        alpha: float = 0.05,
        inference: str | None = None,
        *,
        part: str | None = None,
        key: str | None = None,
        digits: int = 3,
        labels: Mapping[str, str] | None = None,
        notes: bool = True,
        **options: Any,
    ) -> str:
        """Write a paper's paragraphs of methods and of results. They name no subject.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`.
        part : {"methods", "results"}, optional
            The methods state the model, the estimator, the interval, how missing readings were
            treated, and the software. The results give the estimates and the cautions. By default
            both are written, with a blank line between them.
        key : str, optional
            Which of `params` to report. By default the headline index.
        digits : int
            Decimals.
        labels : mapping, optional
            Your own names for columns, such as ``{"sbp": "systolic blood pressure"}``.
        notes : bool
            Whether the results end with the cautions.

        Returns
        -------
        str

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> print(res.describe(part="results", digits=2))
        The concordance correlation coefficient was 0.58 (95% CI 0.28 to 0.77).
        """
        text: dict[str, Any] = {"part": part, "labels": labels, "notes": notes}
        return describe(self._analysis, key, alpha, inference, digits, options, **text)

    def pairwise(
        self,
        alpha: float = 0.05,
        inference: str | None = None,
        *,
        simultaneous: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """Fit each pair of methods alone.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`.
        simultaneous : bool
            Whether the intervals of all the pairs hold at once, and not each by itself. They
            allow for the pairs' correlation, so they are no wider than Bonferroni's.

        Returns
        -------
        DataFrame
            A row for each pair, indexed by ``first`` and ``second``. The columns ``estimate``,
            ``se``, ``lower`` and ``upper`` describe the headline index; ``n_groups`` and the
            pair's `params` follow. ``attrs["notes"]`` holds each pair's notes. Where a robust
            interval is materially wider, it is in ``robust_lower`` and ``robust_upper``. A pair
            that cannot be fitted has NaN, and a ``reason``. There can be 5,000 pairs at most.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.sixteen_subjects().assign(Z=lambda d: d.X + 100 * (d.index % 3))
        >>> am.CCCModel.from_wide(data, ["X", "Y", "Z"]).fit().pairwise().index.tolist()
        [('X', 'Y'), ('X', 'Z'), ('Y', 'Z')]
        """
        return self._pair_table(alpha, inference, {**options, "simultaneous": simultaneous})

    def _pair_table(
        self,
        alpha: float,
        inference: str | None,
        options: Mapping[str, Any],
        extra: Callable[[Any], Mapping[str, Bound]] | None = None,
    ) -> pd.DataFrame:
        """Tabulate the pairs; each bound that `extra` finds of a pair's fit gets its columns."""
        return pair_table(self, alpha, inference, options, extra)

    def influence(
        self,
        key: Quantity | None = None,
        *,
        pair: Sequence[Any] | None = None,
        p: float | None = None,
        delta: float | None = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Give an index without each subject in turn, or without each cluster.

        A subject is flagged if it moves the index by more than 5 / √n standard errors, a limit
        that is held between 0.25 and 0.7. A flag is a reason to check that subject's readings, and
        not a reason to drop them.

        Parameters
        ----------
        key : str or callable, optional
            The index: by default the headline. It can be any key of `params` and, where the fit
            has those methods, a key of ``limits()``, ``"tdi"`` or ``"cp"``. Or it is a function of
            a result; one that gives a bare number costs a refit for each subject.
        pair : pair of labels, optional
            The two methods that the index is about, if there are more.
        p, delta : float, optional
            The share of a TDI (by default 0.9), and the margin of a CP.
        level : float, optional
            A decision level, for the bias of a line or of a Bland–Altman trend.

        Returns
        -------
        DataFrame
            A row for each subject: the ``estimate`` without it, the ``change`` from the full
            fit's, that ``change_in_se``, and ``flagged``. Where ``refitted`` is true, as it is for
            every flagged subject, the model was fitted again; other rows can be approximate. A
            subject without whom there is no estimate is flagged, with NaN and a ``reason``.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.sixteen_subjects()
        >>> data.loc[data.index[3], "Y"] += 9000
        >>> table = am.BlandAltmanModel.from_wide(data, ["X", "Y"]).fit().influence("upper_limit")
        >>> table["flagged"].to_numpy().nonzero()[0].tolist()
        [3]
        """
        return influence(self._analysis, IndexChoice(key, pair, p, delta, level))

    def difference(
        self,
        other: "AgreementResults[Any]",
        *,
        key: Quantity | None = None,
        paired: bool | None = None,
        pair: Sequence[Any] | None = None,
        p: float | None = None,
        delta: float | None = None,
        level: float | None = None,
        alpha: float = 0.05,
        alternative: str = "two-sided",
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Difference:
        """Estimate this fit's index minus another's, with its interval and the test of equality.

        Parameters
        ----------
        other : results
            The fit whose index is subtracted.
        key, pair, p, delta, level
            The index, as for `influence`.
        paired : bool, optional
            Whether equal IDs in the two fits are the same subjects. It must be given if any are.
        inference : str, optional
            For independent studies, the default combines each fit's own default interval, and the
            others are ``"gci"``, ``"robust"`` and ``"bootstrap"``. For the same subjects they are
            ``"jackknife"`` (default), ``"robust"`` and ``"bootstrap"``. If either fit has
            ``cov_type="robust"``, that is the default.
        alpha, alternative, n_resamples, rng, n_jobs, progress
            As for `conf_int`.

        Returns
        -------
        Difference

        Examples
        --------
        >>> import agreemod as am
        >>> spec = am.CCCModel.from_formula("sbp ~ method", groups="subject")
        >>> data = am.datasets.simulated_blood_pressure()
        >>> men, women = (spec.fit(data[data.sex == sex]) for sex in ("male", "female"))
        >>> print(men.difference(women))
        Difference of CCCs (95% CI): ...
        >>> print(men.difference(women, key="msd"))
        Difference in mean squared deviation (95% CI): ...
        """
        choice = IndexChoice(key, pair, p, delta, level)
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        interval = {"alpha": alpha, "alternative": alternative, "inference": inference}
        return difference(self._analysis, other, choice, paired, options, **interval)

    def pair_difference(
        self, first: Sequence[Any], second: Sequence[Any], **options: Any
    ) -> Difference:
        """Estimate one pair of methods' index minus another's, on the same subjects.

        Parameters
        ----------
        first, second : pair of labels
            Two rows of `pairwise`. A bias is each pair's second method minus its first.
        **options
            As for `difference`, such as ``key="msd"`` to ask which of two methods is closer to a
            reference.

        Returns
        -------
        Difference

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.sixteen_subjects().assign(Z=lambda d: d.X + 100 * (d.index % 3))
        >>> res = am.CCCModel.from_wide(data, ["X", "Y", "Z"]).fit()
        >>> res.pair_difference(("X", "Z"), ("X", "Y")).reject
        True
        """
        return pair_difference(self._analysis, first, second, options)

    def test_equivalence(
        self,
        margin: float | Sequence[float],
        *,
        key: Quantity | None = None,
        level: float | None = None,
        pair: Sequence[Any] | None = None,
        alpha: float = 0.05,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> EquivalenceTest:
        """Test that the bias, or another index, lies within a margin, by two one-sided tests.

        An equivalent bias says nothing of single readings, which the limits of agreement or the
        TDI describe.

        Parameters
        ----------
        margin : float or (float, float)
            The lowest and the highest acceptable value, of which one can be infinite. For an
            index in the readings' units, one number ``m`` stands for ``(-m, m)``.
        key, level, pair
            The index, as for `influence`, but by default the bias. A regression needs `level` or
            `key`, and a model that has no bias needs `key`.
        alpha : float
            The level of each one-sided test, and so of the whole.
        inference, n_resamples, rng, n_jobs, progress
            As for `conf_int`.

        Returns
        -------
        EquivalenceTest

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.DemingModel.from_formula("sbp ~ method", data, groups="subject").fit()
        >>> res.test_equivalence(5, level=140).equivalent
        True
        >>> res.test_equivalence((0.99, 1.01), key="slope").equivalent
        False
        """
        choice, options = (
            IndexChoice(key, pair, level=level),
            MonteCarlo(n_resamples, rng, n_jobs, progress),
        )
        return equivalence_test(self._analysis, margin, choice, alpha, inference, options)

    def plot(self, kind: str | None = None, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the fit. This needs matplotlib (the ``plot`` extra).

        Parameters
        ----------
        kind : str, optional
            Which plot; the results class lists them, the default first. Every model also has
            ``"forest"``, of `pairwise`; and one with repeated readings has ``"profiles"``, each
            subject's readings over time (it takes ``along``, a column, and ``subjects``).
            ``"influence"`` takes the arguments of `influence`, and names the flagged subjects.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure, one journal column wide.
        **options
            That plot's own options. Every plot takes ``units`` (those of the readings, such as
            ``"mmHg"``), ``xlabel``, ``ylabel``, ``title``, and ``notes=False``, which leaves out
            the figures and remarks that are written on it.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> res.plot().get_xlabel()
        'X'
        """
        plots = with_shared_plots(self, self._plots())
        plots["influence"] = partial(influence_plot, self._analysis)
        kind = self._default_plot(next(iter(plots)), options) if kind is None else kind
        check_choice("kind", kind, list(plots))
        return draw(kind, plots[kind], ax, options)

    @override
    def __repr__(self) -> str:
        key = self._wording().headline
        headline = f"{key} = {number(self._params[key])}"
        return f"<{type(self).__name__}: {headline}, {counted(self.n_groups, 'subject')}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    if not TYPE_CHECKING:
        # Hidden from type checkers, to which it would make every misspelling valid.
        def __getattr__(self, name: str) -> Any:
            if hasattr(type(self), name):
                # A property has refused, and its own message says why.
                return object.__getattribute__(self, name)
            raise no_attribute(self, name)
