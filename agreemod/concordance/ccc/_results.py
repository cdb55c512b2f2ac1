"""The results of a CCC model."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import permutations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from typing_extensions import Self, override

from agreemod.base._analysis import Wording, analysis_of
from agreemod.base._counting import cp_in_percent
from agreemod.base._estimates import INTERVAL_OPTIONS, CovType, Estimates
from agreemod.base._model import AgreementModel, pair_model
from agreemod.base._pairwise import pair_bounds
from agreemod.base._plots import LABEL_OPTIONS, concordance_plot, with_shared_plots
from agreemod.base._refine import Choice, RefinableResults
from agreemod.base._regression import LikelihoodResults, Regression
from agreemod.base._rows import ROBUST, Request, lazy_table
from agreemod.concordance.ccc import _notes as notes
from agreemod.concordance.ccc._choices import CHOICES
from agreemod.concordance.ccc._curve import MOST_POINTS, Curve, CurveIndex, curve
from agreemod.concordance.ccc._estimator import CCCEstimator, shares_at
from agreemod.concordance.ccc._implied import implied_differences
from agreemod.concordance.ccc._indices import agreement_levels, concordance
from agreemod.concordance.ccc._intervals import FisherZ, ccc_methods
from agreemod.concordance.ccc._limits import (
    ModelLimits,
    deviation_inference,
    repeatability,
)
from agreemod.concordance.ccc._reference import AgainstReference
from agreemod.data._errors import DataError, check_choice, show
from agreemod.data._notes import Note, merged
from agreemod.data._types import Array, Seed
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._implied import ImpliedDifferences
from agreemod.diagnostics._readings import Readings
from agreemod.inference._counted import require_margin
from agreemod.inference._differences import check_level, check_share
from agreemod.inference._estimand import Estimand
from agreemod.inference._outcomes import Bound, HypothesisTest
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._document import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_WEIGHTS = 24


def _derived_frame(
    estimates: Estimates,
    alpha: float,
    inference: str | None,
    options: Mapping[str, Any],
    carried: Sequence[Note],
) -> pd.DataFrame:
    """Tabulate estimates with a fit's notes, and the robust limits if any are materially wider."""
    frame = estimates.to_frame(alpha, inference, **options)
    robust, wider = estimates.robust_if_wider(frame, list(frame.index), alpha, inference, options)
    if robust is not None:
        frame[ROBUST] = robust.to_numpy()
    frame.attrs["notes"] = list(merged(frame.attrs["notes"], wider, carried))
    return frame


class CCCResults(RefinableResults[AgreementModel]):
    """A fitted concordance correlation coefficient.

    `params` holds ``ccc``; its factors ``precision`` (the CCC if the methods had equal means)
    and ``accuracy``; the within-subject coefficient of variation ``wcv``; the variances and
    covariances of the subjects' effects; ``var_method`` and ``var_error``; and the parameters of
    any error model. With clusters, ``ccc`` is within a cluster, and ``ccc_overall`` counts the
    variance between clusters as agreement. With a reference, ``ccc_reference`` is the agreement
    of the other methods with it, and `describe` and tables report that.

    The choices of ``inference`` are:

    - ``"z"`` (default): the delta method on Fisher's z scale. Variances get chi-square limits.
    - ``"robust"``: a jackknife of subjects (or clusters), which does not assume normality.
    - ``"wald"``: estimate ± z · SE for the CCC, precision and accuracy.
    - ``"f"``: Fleiss and Shrout's, for the CCC of randomly sampled methods.
    - ``"gci"``: generalized pivots; the choice for fewer than 30 subjects with normal readings.
    - ``"bootstrap"``, ``"bca"``: resample subjects (or clusters).
    - ``"parametric-bootstrap"``: refit data simulated from the model.

    ``"f"`` and ``"gci"`` need mean squares, which random slopes and error models do not have.
    With ``censored=`` the default is ``"gci"``, and there is no ``"f"``.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> res.params[["ccc", "precision", "accuracy"]].round(2).tolist()
    [0.58, 0.78, 0.74]
    """

    def __init__(
        self,
        model: AgreementModel,
        fitted: CCCEstimator,
        cov_type: CovType,
        fit_options: Mapping[str, Any],
        everyone: AgreementModel | None = None,
        overall: "CCCResults | None" = None,
        reference: AgainstReference | None = None,
    ) -> None:
        # `everyone` is the model before an estimator left out incomplete subjects, and `overall`
        # is the result that one at a covariate pattern came from.
        self._estimator, self._fit_options, self._overall = fitted, fit_options, overall
        self._everyone = model if everyone is None else everyone
        self._pattern, self._likelihood = fitted.pattern, fitted.likelihood
        y = fitted.data.y
        has_cv = fitted.source.point["mean"] > 1e-12 * max(y.max(), -y.min())
        source, index = fitted.source, concordance(fitted.covariance)
        self._reference = reference
        if self._reference is not None:
            source, index = self._reference.added_to(fitted, index)
        estimand = Estimand(source, index, {} if has_cv else {"wcv": np.nan})
        estimates = Estimates(estimand, fitted.methods(), cov_type, fitted.refusals)
        super().__init__(model, estimates, estimator=fitted.estimator)

    @property
    def ccc(self) -> float:
        """The concordance correlation coefficient."""
        return float(self._estimand.estimate[0])

    @property
    def mixed(self) -> Any:
        """The statsmodels ``MixedLMResults`` that the estimates come from, if there are any."""
        return self._estimator.mixed

    @property
    @override
    def _regression(self) -> Regression:  # type: ignore[override]
        return self._estimator.regression

    @override
    def _at(self, pattern: Mapping[str, Any]) -> Self:
        overall = self if self._overall is None else self._overall
        whole = overall._estimator
        fitted = whole.at(pattern, shares_at(whole.data, pattern, whole.shares))
        return type(self)(
            self.model,
            fitted,
            self.cov_type,
            self._fit_options,
            self._everyone,
            overall,
            self._reference,
        )

    @override
    def _likelihood_ratio(self, other: LikelihoodResults[Any], alpha: float) -> HypothesisTest:
        assert isinstance(other, CCCResults)
        for first, second in permutations([self._estimator, other._estimator]):
            if (test := first.likelihood_ratio(second, alpha)) is not None:
                return test
        return super()._likelihood_ratio(other, alpha)

    @override
    def _simulated_frame(self, y: Array) -> pd.DataFrame:
        return self._estimator.simulated_frame(y)

    @override
    def _refit(self, model: Any) -> Self:
        fit: Self = model.fit(cov_type=self.cov_type, **self._fit_options)
        return fit._at(self._pattern) if self._pattern else fit

    @override
    def _pair_fit(self, first: Any, second: Any) -> Self:
        # A subject that lacks a third method still counts for this pair.
        return self._refit(pair_model(self._everyone, first, second))

    @override
    def _choices(self) -> Sequence[Choice]:
        return CHOICES

    @override
    def _model_to_refine(self) -> AgreementModel:
        return self._everyone

    @override
    def _wording(self) -> Wording:
        wording = Wording(
            title="Concordance correlation coefficient",
            headline="ccc",
            index_name="concordance correlation coefficient",
            estimator_name=self._estimator.name,
            citation=self._estimator.citation,
            concordance_key="ccc",
            pattern=self._pattern,
            model=self._estimator.model_sentences,
            facts=self._facts,
            tables=self._tables,
        )
        return wording if self._reference is None else self._reference.worded(wording)

    @override
    def _assumptions(self) -> Mapping[str, str]:
        fitted = self._estimator
        return {code: fitted.remedies.get(code, "") for code in fitted.assumptions()}

    @override
    def _readings(self) -> Readings:
        return self._estimator.residuals()

    @override
    def _implied_differences(self) -> ImpliedDifferences:
        return implied_differences(self._estimator, getattr(self.model, "reference", None))

    @override
    def _run_checks(self) -> list[Check]:
        # The checks are of the fit, whatever the pattern.
        return (
            super()._run_checks()
            if self._overall is None
            else list(analysis_of(self._overall).checks())
        )

    @override
    def _fit_notes(self) -> list[Note]:
        fitted, pivots = self._estimator, "gci" in self._estimates.inferences
        small_sample = notes.small_sample(fitted.source, pivots, self.cov_type)
        return [
            *notes.cv_notes(fitted.data, defined=not np.isnan(self._params["wcv"])),
            *fitted.pattern_notes(),
            *notes.estimate_notes(self._estimand),
            *fitted.boundary_notes(),
            *([] if self._reference is None else self._reference.notes()),
            *(small_sample if self._estimates.methods[0].key == "z" else []),
        ]

    def _facts(self) -> list[tuple[str, str]]:
        data, shares = self._estimator.data, self._estimator.shares
        counts = data.counts[data.counts > 0]
        span = dict.fromkeys(map(str, (counts.min(), counts.max())))
        facts = [("Readings", f"{' to '.join(span)} per subject and method")]
        if (time := data.factors.get("time")) is not None and shares is not None:
            facts.append(("Times", f"{len(time):,} ({time.name})"))
            if np.ptp(shares) > 0 and time.name not in self._pattern:
                weights = [f"{t}: {w:.3g}" for t, w in zip(time.labels, shares, strict=True) if w]
                more = ", ..." if len(weights) > _MOST_WEIGHTS else ""
                facts.append(("Time weights", ", ".join(weights[:_MOST_WEIGHTS]) + more))
        return [*facts, *self._pattern_facts(), *self._estimator.facts()]

    def _tables(self, alpha: float, digits: int) -> list[Table]:
        return [] if self._likelihood is None else self._fixed_effects_table(alpha, digits)

    @override
    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {"concordance": partial(concordance_plot, self), **self._estimator.plots()}

    def tdi(
        self,
        p: float = 0.9,
        *,
        pair: Sequence[Any] | None = None,
        alpha: float = 0.05,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Bound:
        """Give the total deviation index: the margin that holds a share of the differences.

        The difference between single readings of a subject is taken as normal. Its mean is the
        methods' contrast, and its variance is the one that the model implies. Where either
        depends on covariates or on the time, the difference is a mixture over their observed
        patterns; `at` selects one.

        Parameters
        ----------
        p : float
            The share of differences inside the margin.
        pair : pair of labels, optional
            The two methods; needed if there are more than two. The same label twice gives that
            method's repeatability.
        alpha : float
            One minus the confidence level of the upper bound.
        inference : str, optional
            Any choice of `conf_int` but ``"f"``. The default is ``"gci"`` (generalized pivots)
            where the model has them, and otherwise ``"z"`` (the delta method on the log scale).
            After ``fit(cov_type="robust")`` it is ``"robust"``. ``"nonparametric"`` counts the
            differences of the paired readings, with equal weight for each subject, and uses no
            model. Any other bound is of the normal figure, and has the counted one as
            ``observed``.
        n_resamples, rng, n_jobs, progress
            As for `conf_int`.

        Returns
        -------
        Bound

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method + sex", data, groups="subject").fit()
        >>> round(res.tdi(0.9).estimate)
        18
        """
        p, alpha = check_share(p), check_level(alpha)
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        bounds = deviation_inference(self._analysis, self._estimator, pair, inference, options)
        return bounds.tdi(p, alpha)

    def cp(
        self,
        delta: float | None = None,
        *,
        percent: float | None = None,
        pair: Sequence[Any] | None = None,
        alpha: float = 0.05,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Bound:
        """Give the coverage probability: the share of differences within a margin.

        Parameters
        ----------
        delta : float, optional
            The margin, in the response's units.
        percent : float, optional
            A margin in percent of the reference's reading: 15 for 15%. With `delta`, the wider
            of the two holds for each pair. The share is then counted, and its bound is
            distribution-free.
        alpha : float
            One minus the confidence level of the lower bound.
        pair, inference, n_resamples, rng, n_jobs, progress
            As for `tdi`.

        Returns
        -------
        Bound

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method + sex", data, groups="subject").fit()
        >>> round(res.cp(10).estimate, 1)
        0.6
        """
        if percent is not None:
            return cp_in_percent(self._analysis, pair, delta, percent, alpha, inference)
        delta, alpha = require_margin(delta), check_level(alpha)
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        bounds = deviation_inference(self._analysis, self._estimator, pair, inference, options)
        return bounds.cp(delta, alpha)

    @override
    def _tdi_bounds(
        self, p: float | None, alpha: float, inference: str | None, options: Mapping[str, Any]
    ) -> dict[str, Bound]:
        if p is None:
            return {}
        tdi = partial(self.tdi, p, alpha=alpha, **options)
        return pair_bounds(self._estimator.data.method.labels, tdi, inference)

    def limits(
        self,
        pair: Sequence[Any] | None = None,
        *,
        multiplier: float = 1.96,
        inference: str | None = None,
    ) -> ModelLimits:
        """Give the bias, the limits of agreement and the mean squared deviation, from the model.

        So they take covariates, visits and readings without a partner. They are for single
        readings of one subject at one time. Where the differences depend on covariates or on the
        time they describe all of them together; `at` selects one pattern.

        Parameters
        ----------
        pair : pair of labels, optional
            The reference and the other method; needed if there are more than two. Differences
            are the second minus the first.
        multiplier : float
            The limits are the bias ± this many SDs.
        inference : {"nonparametric"}, optional
            Uses no model: the bias is the median difference of the paired readings, and the
            limits are the percentiles at which normal limits would lie. The intervals of the
            model's own limits are chosen in their `conf_int`.

        Returns
        -------
        ModelLimits

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method + sex", data, groups="subject").fit()
        >>> res.limits().params[["bias", "lower_limit", "upper_limit"]].round().tolist()
        [-3.0, -23.0, 18.0]
        """
        if inference not in (None, "nonparametric"):
            raise DataError(
                'limits() takes only inference="nonparametric". For another interval, use '
                f"limits().conf_int(inference={show(inference)})."
            )
        facts, counts = self._pattern_facts(), inference is not None
        return ModelLimits(self._analysis, self._estimator, pair, multiplier, facts, counts)

    def repeatability(
        self,
        alpha: float = 0.05,
        inference: str | None = None,
        *,
        multiplier: float = 1.96,
        **options: Any,
    ) -> pd.DataFrame:
        """Give each method's repeatability coefficient: `multiplier` · √2 · its error SD.

        Two readings of a subject by that method differ by less than this 95% of the time, if they
        are taken at one time. Under ``time=`` it leaves out the subject's own change, so readings
        at different times differ by more; the table then prints a note that says so.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int` of `limits`. The default is the chi-square interval.
        multiplier : float
            The normal deviate.

        Returns
        -------
        DataFrame
            A row for each method that has replicates, with the columns ``estimate``, ``se``,
            ``lower`` and ``upper``, then the SD's: ``sd``, ``sd_lower`` and ``sd_upper``.
            ``attrs["notes"]`` says what it assumes.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_formula(
        ...     "sbp ~ method", groups="subject", interaction=True, error="by_method"
        ... ).fit(am.datasets.simulated_blood_pressure())
        >>> res.repeatability().index.tolist()
        ['device1', 'device2']
        """
        return repeatability(self._analysis, self._estimator, alpha, inference, multiplier, options)

    def by_time(
        self, alpha: float = 0.05, inference: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Give the CCC at each time: the whole sample's model, evaluated there.

        There can be 500 times at most. For continuous time, use `curve`.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`.

        Returns
        -------
        DataFrame
            A row for each time, with the columns of `pairwise`.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_formula(
        ...     "sbp ~ method * C(replicate)", groups="subject", time="replicate"
        ... ).fit(am.datasets.simulated_blood_pressure())
        >>> res.by_time().index.tolist()
        [1, 2]
        """
        time = self._estimator.data.factors.get("time")
        if time is None:
            raise DataError(
                "by_time() needs a model with time=, the column of visits. Along a covariate, "
                "use curve()."
            )
        if len(time) > MOST_POINTS:
            raise DataError(
                f"by_time() gives at most {MOST_POINTS:,} rows, and column {show(time.name)} has "
                f"{len(time):,} distinct times. Choose some with curve(), as in "
                f"curve({{{show(time.name)}: values}})."
            )
        fits = [partial(self.at, {time.name: label}) for label in time.labels]
        return lazy_table(fits, time.labels.rename(time.name), Request(alpha, inference, options))

    def curve(
        self,
        along: str | Mapping[str, Any] | None = None,
        /,
        *,
        key: str = "ccc",
        pair: Sequence[Any] | None = None,
        p: float | None = None,
        delta: float | None = None,
        alpha: float = 0.05,
        inference: str | None = None,
        **values: Any,
    ) -> Curve:
        """Give an index along the time or a covariate, with pointwise and simultaneous bands.

        Each row is what `at` gives for that value. The simultaneous band is the same interval at
        the stricter level that holds all the rows at once.

        Parameters
        ----------
        along : str or mapping, optional
            A column's name, to span its observed range. Or columns and values as in `**values`,
            for names that are not Python identifiers or are those of other arguments here.
        key : str
            The index: a key of `params` or of `limits`, ``"tdi"`` or ``"cp"``.
        pair, p, delta
            As for `limits`, `tdi` and `cp`. The same label twice gives a method's repeatability,
            as a TDI.
        alpha, inference
            As for `conf_int`, or for that index's own interval.
        **values
            One column with up to 500 values, and any others with one value each to hold them at.
            Also the other options of `conf_int`.

        Returns
        -------
        Curve
            A DataFrame with a row for each value.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method * age", data, groups="subject").fit()
        >>> res.curve(age=[30, 70], key="tdi", p=0.9)["estimate"].round().tolist()
        [17.0, 18.0]
        """
        options = {name: values.pop(name) for name in INTERVAL_OPTIONS if name in values}
        index = CurveIndex(key, pair, p, delta)
        request = Request(alpha, inference, options)
        return curve(self._analysis, self._estimator, self._fit_at, along, values, index, request)

    def _fit_at(self, pattern: Mapping[str, Any]) -> tuple[Self, CCCEstimator]:
        """Return the fit at a pattern, with its estimator."""
        fit = self.at(pattern)
        return fit, fit._estimator

    @override
    def plot(self, kind: str | None = None, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the fit. This needs matplotlib (the ``plot`` extra).

        Parameters
        ----------
        kind : str, optional
            ``"concordance"`` (the default), ``"residuals"``, ``"qq"`` (of the residuals),
            ``"qq_subjects"`` (of the subjects' effects), ``"forest"`` (of `pairwise`),
            ``"profiles"`` (each subject over time, if readings are repeated),
            ``"influence"``, ``"limits"`` or ``"curve"``. The last three take the arguments of the
            methods of those names.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure, one journal column wide.
        **options
            That plot's own options. Every plot takes ``units`` (those of the readings, such as
            ``"mmHg"``), ``xlabel``, ``ylabel``, ``title`` and ``notes``.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> res.plot("limits").get_ylabel()
        'Y minus X'
        """
        kinds = [*with_shared_plots(self, self._plots()), "influence", "limits", "curve"]
        check_choice("kind", kind or "concordance", kinds)
        if kind == "limits":
            arguments = {
                name: options.pop(name) for name in ("pair", "multiplier") if name in options
            }
            return self.limits(**arguments).plot(ax=ax, **options)
        if kind == "curve":
            finishing = {name: options.pop(name) for name in LABEL_OPTIONS if name in options}
            return self.curve(options.pop("along", None), **options).plot(ax, **finishing)
        return super().plot(kind, ax, **options)

    def agreement_levels(
        self, alpha: float = 0.05, inference: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Give intra-method, inter-method and total agreement, from a replicated fit.

        ``intra`` is the agreement of a method with itself (also by method, with
        ``error="by_method"``); ``inter`` that of the methods' error-free values; and ``total``
        that of single readings, which is the CCC.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`, except that there is no ``"f"``.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_formula(
        ...     "sbp ~ method", groups="subject", interaction=True
        ... ).fit(am.datasets.simulated_blood_pressure())
        >>> res.agreement_levels().index.tolist()
        ['intra', 'inter', 'total']
        """
        fitted = self._estimator
        if not fitted.covariance.separates_error:
            raise DataError(
                "Telling intra-method from inter-method agreement needs replicates and a mixed "
                "model with interaction=True."
            )
        labels = list(fitted.data.method.labels) if fitted.covariance.by_method else []
        estimand = Estimand(fitted.source, agreement_levels(fitted.covariance, labels))
        pivots = "gci" in self._estimates.inferences
        methods = ccc_methods(FisherZ(), pivots=pivots, on_boundary=fitted.on_boundary)
        levels = Estimates(estimand, methods, self.cov_type, fitted.refusals)
        return _derived_frame(levels, alpha, inference, options, self._cautions)
