"""The results of a CCC model of counts or proportions."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.base._analysis import Wording
from agreemod.base._counting import cp_in_percent
from agreemod.base._estimates import CovType, Estimates
from agreemod.base._model import AgreementModel
from agreemod.base._pairwise import pair_bounds
from agreemod.base._plots import concordance_plot, qq_plot
from agreemod.base._refine import Choice, RefinableResults
from agreemod.base._regression import LikelihoodResults, Regression
from agreemod.concordance.counts._checks import (
    check_fit,
    count_checks,
    envelope_plot,
    link_readings,
)
from agreemod.concordance.counts._choices import CHOICES
from agreemod.concordance.counts._differences import CountPair, FitParameters
from agreemod.concordance.counts._implied import CountDifferences, correlation_check
from agreemod.concordance.counts._indices import (
    CountComponents,
    count_parameters,
    interval_methods,
    within_subject,
)
from agreemod.concordance.counts._limits import CountLimits, PairReport
from agreemod.concordance.counts._study import CountStudy, in_words
from agreemod.data._errors import AgreementWarning, DataError, show
from agreemod.data._notes import Note, carried, revised
from agreemod.data._types import Array, Seed
from agreemod.diagnostics._check import Change, Check
from agreemod.diagnostics._contradiction import Contradiction, find_contradiction
from agreemod.diagnostics._readings import Readings
from agreemod.inference._differences import pair_codes
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._outcomes import Bound, HypothesisTest
from agreemod.inference._resampling import MonteCarlo
from agreemod.mixed.glmm._binomial import TRIALS
from agreemod.mixed.glmm._count_families import CountFamily
from agreemod.mixed.glmm._fit import GLMMFit, likelihood_ratio_test
from agreemod.report._format import number, series

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ESTIMATORS = {
    "ml": "maximum likelihood",
    "pql": "penalised quasi-likelihood",
    "vb": "variational Bayes",
}
# These faults look like overdispersion, whose remedy would only hide them.
_LIKE_OVERDISPERSION = {
    "linked_replicates": "This model has no visits: if so, fit each occasion alone, with "
    "subset= or fit_each(by=).",
    "negative_correlation": "Check that every method counts the same thing, not its complement.",
}

NOT_CONVERGED = Note(
    "not_converged",
    "The count mixed model did not converge: do not rely on these numbers.",
    caution=True,
)
_AT_ZERO = {
    "var_subject": Note(
        "zero_subject_variance",
        "The subject variance is estimated at zero, its boundary, so the index is 0: either the "
        "subjects differ by no more than the counts' own noise, or their counts are negatively "
        "correlated, which this model cannot show.",
        caution=True,
        brief="The subject variance is estimated at zero.",
        bears_on=("range",),
    ),
    "var_interaction": Note(
        "zero_variance",
        "The subject-by-method variance is estimated at zero, its boundary.",
        "interaction=False gives the same estimates.",
        options={"interaction": False},
    ),
    "dispersion": Note(
        "zero_dispersion",
        "The dispersion is estimated at zero, where the negative binomial is Poisson.",
        'family="poisson" gives the same estimates.',
        options={"family": "poisson"},
    ),
    "zero_inflation": Note(
        "no_extra_zeros",
        "The share of extra zeros is estimated at zero, its boundary.",
        "zero_inflated=False gives the same estimates.",
        options={"zero_inflated": False},
    ),
}


def _notes_of_fit(params: pd.Series, fit: GLMMFit, n_methods: int) -> list[Note]:
    """Note estimates on a boundary, a doubtful offset and a doubtful estimator."""
    notes = [] if fit.converged else [NOT_CONVERGED]
    notes += [note for key, note in _AT_ZERO.items() if params.get(key) == 0]
    if params["var_method"] == 0 and n_methods > 1:
        finding = "The method variance is zero: the methods' means are within chance of equal."
        notes.append(Note("zero_method_variance", finding))
    offset = fit.data.whole.offset
    if 1 <= offset.min() < offset.max() and (offset % 1 == 0).all():
        remedy = "Check that it is the log of the exposure."
        notes.append(Note("unlogged_offset", "The offset holds whole numbers.", remedy, True))
    if fit.estimator == "pql" and fit.data.y.mean() < 7:
        finding = "Penalised quasi-likelihood is biased when the mean count is below about 7."
        notes.append(Note("biased_estimator", finding, 'Use estimator="ml".', caution=True))
    if fit.estimator == "vb":
        finding = (
            "Variational Bayes understates uncertainty, so the standard errors come from the "
            "model's information at its estimates, not from its posterior."
        )
        notes.append(Note("variational_errors", finding))
    return notes


def _without_remedy(check: Check) -> Check:
    """Remove a check's suggested refit and its estimate, because that refit fits badly."""
    if check.note is None or not check.note.options:
        return check
    [note] = carried([check.note])
    remedy = "The model that allows for this contradicts the readings; refine() compares others."
    return replace(check, note=revised(note, remedy=remedy, options={}))


class _CountRegression(Regression):
    def __init__(self, source: CountComponents) -> None:
        self._source, self._fit = source, source.fit
        p, (params, cov) = self._fit.data.width, self._fit.reported
        self.beta, self.cov, self.converged = params[:p], cov[:p, :p], self._fit.converged

    @override
    def left_out(self) -> Array:
        return self._source.coefficients_left_out()

    @override
    def fitted(self) -> Array:
        return self._fit.expected

    @override
    def draw(self, rng: np.random.Generator) -> Array:
        return self._fit.data.restore(self._fit.draw(rng, 1)[:, 0]).astype(np.int64)

    @override
    def mean(self, linear: Array) -> Array:
        return self._fit.predicted(linear)


class CountCCCResults(RefinableResults[AgreementModel]):
    """A fitted concordance correlation coefficient of counts or proportions.

    `params` holds ``ccc``, which treats the methods' effects as log-normal; ``marginal_ccc``,
    Lin's coefficient of the model's exact moments; the ``mean`` count; ``var_subject`` and
    ``var_method`` on the log scale; ``var_interaction``, a negative binomial's ``dispersion``
    and ``zero_inflation``, if the model has them; and ``awcv`` and ``aggregation``, the average
    subject's SD and variance over the mean count. All are evaluated at the average covariates
    and offset. Larger counts have relatively less counting error, so every covariate that moves
    the mean moves the CCC: `at` sets covariates, and the offset by its column's name.

    `fe_params` are on the log scale. `fittedvalues` and `predict` are expected counts: the first
    with the subjects' predicted effects, the second with those at zero.

    For the binomial family, ``ccc`` is Lin's coefficient of the proportions at the average number
    of trials, which `at` sets by its column's name (``trials``, if it was one number). ``mean`` is
    the mean proportion. ``icc_latent`` is the ICC of a continuous trait behind single trials: the
    subject variance over the sum of all the variances and π²/3. The variances and `fe_params` are
    on the logit scale. `fittedvalues` are expected positives, and `predict` gives a proportion.

    The choices of ``inference`` are:

    - ``"z"`` (default): the delta method on Fisher's z scale. Variances get chi-square limits.
    - ``"wald"``: estimate ± z · SE for the two CCCs.
    - ``"gci"``: approximate generalized pivots; the choice for 100 subjects or fewer. Yes/no
      ratings do not have it.
    - ``"robust"``: the jackknife from each subject's score, which needs no refits.
    - ``"bootstrap"``, ``"bca"``: resample subjects.
    - ``"parametric-bootstrap"``: refit counts simulated from the model.

    For the binomial family the default is ``"gci"`` with 100 subjects or fewer, or if fewer than
    15 have the rarer outcome. For yes/no ratings it is ``"robust"`` in the latter case.

    Examples
    --------
    >>> import agreemod as am
    >>> counts = {"A": [3, 12, 7, 25, 0, 9, 41, 5], "B": [5, 10, 11, 31, 1, 6, 38, 9]}
    >>> res = am.CountCCCModel.from_wide(counts, ["A", "B"]).fit()
    >>> res.conf_int(inference="gci").loc["ccc"].round(2).tolist()
    [0.81, 1.0]
    """

    _likelihood_estimator = "ml"

    def __init__(
        self,
        model: AgreementModel,
        study: CountStudy,
        fit: GLMMFit,
        mixed: Any,
        cov_type: CovType = "nonrobust",
        pattern: Mapping[str, Any] | None = None,
    ) -> None:
        self._fit, self._mixed, self._pattern = fit, mixed, dict(pattern or {})
        self._study = study
        self._components, notes = study.components(fit, self._pattern)
        self._pairs_by_code: dict[tuple[int, int], CountPair] = {}
        self._regression = _CountRegression(self._components)
        self._likelihood = fit if fit.estimator == "ml" else None
        parameters = count_parameters(fit.structure, len(study.data.method))
        estimand = Estimand(self._components, Index(parameters, self._components.indices))
        methods, refusals = interval_methods(fit, study.is_yes_no)
        estimates = Estimates(estimand, methods, cov_type, refusals)
        super().__init__(model, estimates, estimator=fit.estimator, notes=notes)

    @override
    def _choices(self) -> Sequence[Choice]:
        return CHOICES

    @override
    def _wording(self) -> Wording:
        kind = "intraclass" if len(self._data.method) == 1 else "concordance"
        index_name = f"{kind} correlation coefficient for {self._study.noun}"
        estimator_name = f"{_ESTIMATORS[self.estimator]} in a {self._fit.family.name} mixed model"
        if self._fit.structure.interaction:
            estimator_name += " with a subject-by-method interaction"
        return Wording(
            title=index_name.capitalize(),
            headline="ccc",
            index_name=index_name,
            estimator_name=estimator_name,
            citation="Carrasco 2003",
            concordance_key="ccc",
            pattern=self._pattern,
            model=self._sentences,
            facts=self._summary_facts,
            tables=self._fixed_effects_table,
        )

    @property
    def ccc(self) -> float:
        """The concordance correlation coefficient; with one method, the intraclass correlation."""
        return float(self._params["ccc"])

    @property
    def mixed(self) -> Any:
        """The statsmodels results that gave the estimates.

        They are ``GenericLikelihoodModelResults`` under ``"ml"``, ``LikelihoodModelResults``
        under ``"pql"`` (both with ``random_effects``, ``fittedvalues`` and ``resid``) and
        ``BayesMixedGLMResults`` under ``"vb"``.
        """
        return self._mixed

    @override
    def _at(self, pattern: Mapping[str, Any]) -> "CountCCCResults":
        return CountCCCResults(
            self.model, self._study, self._fit, self._mixed, self.cov_type, pattern
        )

    @override
    def _refit(self, model: Any) -> "CountCCCResults":
        res: CountCCCResults = model.fit(self.estimator, cov_type=self.cov_type)
        return res._at(self._pattern) if self._pattern else res

    @override
    def _rows_for(self, exog: Any) -> Array:
        glmm = self._study.glmm(self._fit.structure)
        return glmm.linear_predictor(self._regression.beta, exog)

    @override
    def _likelihood_ratio(self, other: LikelihoodResults[Any], alpha: float) -> HypothesisTest:
        assert isinstance(other, CountCCCResults)
        test = likelihood_ratio_test(self._fit, other._fit, alpha)
        return test if self.converged and other.converged else replace(test, notes=(NOT_CONVERGED,))

    @override
    def _simulated_frame(self, y: Array) -> pd.DataFrame:
        frame, data = super()._simulated_frame(y), self._data
        for role, values in data.numbers.items():
            frame[self._study.column_names[role]] = values.copy()
        return frame

    @property
    def _ml_fit(self) -> GLMMFit:
        """The same model's fit by maximum likelihood, which the checks of fit use."""
        return self._study.fitter(self._fit.structure)

    @cached_property
    def _parameters(self) -> FitParameters:
        return FitParameters(self._fit, partial(self._study.fitter, self._fit.structure))

    def _pair(self, methods: tuple[int, int]) -> CountPair:
        if methods not in self._pairs_by_code:
            pair = CountPair(self._study, self._parameters, self._pattern, methods)
            self._pairs_by_code[methods] = pair
        return self._pairs_by_code[methods]

    @override
    def _implied_differences(self) -> CountDifferences:
        return CountDifferences(self._study, self._fit, self._pattern, self._pair)

    @cached_property
    @override
    def _contradiction(self) -> Contradiction:
        implied = self._implied_differences()
        if len(self._data.method) == 1:
            gap = implied.replicate_gap()
            return Contradiction(() if gap is None else (gap,))
        contradiction = find_contradiction(implied)
        return replace(contradiction, gaps=tuple(filter(implied.confirms, contradiction.gaps)))

    def _pair_report(self, pair: Sequence[Any] | None) -> PairReport:
        """Describe the user's pair of methods; with one method, its replicates."""
        method = self._data.method
        first, second = (0, 0) if pair is None and len(method) == 1 else pair_codes(method, pair)
        if first == second and self._data.counts[:, first].max() < 2:
            raise DataError(
                f"Method {show(method.labels[first])} has no replicates, so its agreement with "
                "itself was not measured. Name two different methods in pair=."
            )
        implied = self._implied_differences()
        return PairReport(self._analysis, self._study, self._pair((first, second)), implied)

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

        The difference between single counts of a subject has the exact distribution that the
        model gives it, averaged over the random effects and over the subjects' covariates and
        offsets; `at` sets those. For the binomial family, differences are in positives out of the
        average number of trials, to the nearest whole number, or out of the number that `at` sets.

        Parameters
        ----------
        delta : float
            The margin, in counts. A difference of exactly `delta` is within it, so 0 gives the
            share of counts that are equal.
        percent : float, optional
            A margin in percent of the first method's count: 15 for 15%. With `delta`, the wider
            margin holds. This share is counted in the readings, without the model.
        pair : pair of labels, optional
            The two methods; needed if there are more than two. The same label twice gives that
            method's repeatability, as does a model of one method.
        alpha : float
            One minus the confidence level of the lower bound.
        inference : str, optional
            ``"z"`` (default: the delta method on the logit scale), ``"gci"`` (2,000 pivots by
            default), ``"robust"``, ``"bootstrap"``, ``"bca"`` or ``"parametric-bootstrap"``.
        n_resamples, rng, n_jobs, progress
            As for `conf_int`.

        Returns
        -------
        Bound
            Its ``observed`` is the share counted in the paired readings.

        Examples
        --------
        >>> import agreemod as am
        >>> counts = {"A": [3, 12, 7, 25, 0, 9, 41, 5], "B": [5, 10, 11, 31, 1, 6, 38, 9]}
        >>> cp = am.CountCCCModel.from_wide(counts, ["A", "B"]).fit().cp(3)
        >>> round(cp.estimate, 2), cp.observed
        (0.61, 0.625)
        """
        if percent is not None:
            return cp_in_percent(self._analysis, pair, delta, percent, alpha, inference)
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        return self._pair_report(pair).cp(delta, alpha, inference, options)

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
        """Give the total deviation index: the smallest margin that holds a share of differences.

        It is a whole number, and so is its bound: the smallest margin whose `cp` has a lower
        bound of at least `p`.

        Parameters
        ----------
        p : float
            The share of differences inside the margin, up to 0.999.
        alpha : float
            One minus the confidence level of the upper bound.
        pair, inference, n_resamples, rng, n_jobs, progress
            As for `cp`.

        Returns
        -------
        Bound
            Its ``observed`` is the same quantile of the paired readings.

        Examples
        --------
        >>> import agreemod as am
        >>> counts = {"A": [3, 12, 7, 25, 0, 9, 41, 5], "B": [5, 10, 11, 31, 1, 6, 38, 9]}
        >>> am.CountCCCModel.from_wide(counts, ["A", "B"]).fit().tdi(0.9).estimate
        9.0
        """
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        return self._pair_report(pair).tdi(p, alpha, inference, options)

    def limits(self, pair: Sequence[Any] | None = None, *, multiplier: float = 1.96) -> CountLimits:
        """Give the bias and the limits of agreement, which are quantiles of the differences.

        Parameters
        ----------
        pair : pair of labels, optional
            As for `cp`. Differences are the second minus the first.
        multiplier : float
            The limits leave out the tails that a normal curve has beyond this many SDs: by
            default 2.5% on each side. It must be below 3.3.

        Returns
        -------
        CountLimits

        Examples
        --------
        >>> import agreemod as am
        >>> counts = {"A": [3, 12, 7, 25, 0, 9, 41, 5], "B": [5, 10, 11, 31, 1, 6, 38, 9]}
        >>> round(am.CountCCCModel.from_wide(counts, ["A", "B"]).fit().limits().bias, 1)
        1.2
        """
        return CountLimits(self._pair_report(pair), multiplier)

    @override
    def _tdi_bounds(
        self, p: float | None, alpha: float, inference: str | None, options: Mapping[str, Any]
    ) -> dict[str, Bound]:
        if p is None:
            return {}
        return pair_bounds(
            self._data.method.labels, partial(self.tdi, p, alpha=alpha, **options), inference
        )

    @override
    def plot(self, kind: str | None = None, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the fit. This needs matplotlib (the ``plot`` extra).

        Parameters
        ----------
        kind : str, optional
            ``"concordance"`` (the default); ``"residuals"``, with a simulated envelope (options
            ``alpha``, ``n_resamples``, ``rng``, ``n_jobs``, ``progress``), which is the default
            for one method; ``"qq_subjects"``, a normal plot of the subjects' effects;
            ``"forest"``; or ``"limits"``, which takes the arguments of `limits` and of its plot.
        ax, **options
            As for `CCCResults.plot`.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> import agreemod as am
        >>> counts = {"A": [3, 12, 7, 25, 0, 9, 41, 5], "B": [5, 10, 11, 31, 1, 6, 38, 9]}
        >>> am.CountCCCModel.from_wide(counts, ["A", "B"]).fit().plot("limits").get_ylabel()
        'B minus A'
        """
        if kind != "limits":
            return super().plot(kind, ax, **options)
        arguments = {name: options.pop(name) for name in ("pair", "multiplier") if name in options}
        return self.limits(**arguments).plot(ax=ax, **options)

    def by_subject(self) -> pd.DataFrame:
        """Give each subject's within-subject CV and aggregation index.

        Returns
        -------
        DataFrame
            A row for each subject: its predicted ``effect`` on the log scale; its ``mean`` count
            at this result's covariates and offset; and the SD (``wcv``) and the variance
            (``aggregation``) of its counts, each over the overall mean count. For the binomial
            family, only its ``effect`` on the logit scale and its ``mean`` proportion.

        Examples
        --------
        >>> import agreemod as am
        >>> counts = {"A": [3, 12, 7, 25, 0, 9, 41, 5], "B": [5, 10, 11, 31, 1, 6, 38, 9]}
        >>> list(am.CountCCCModel.from_wide(counts, ["A", "B"]).fit().by_subject())
        ['effect', 'mean', 'wcv', 'aggregation']
        """
        subject, effects = self._data.subject, self._fit.effects
        columns, family = {"effect": effects}, self._fit.family
        if not isinstance(family, CountFamily):
            columns["mean"] = self._fit.predicted(self._components.point["predictor"] + effects)
        else:
            point = {key: np.array(value) for key, value in self._components.point.items()}
            with np.errstate(divide="ignore"):
                columns |= within_subject(point, family, effects)
        return pd.DataFrame(columns, subject.labels.rename(subject.name))

    def check_fit(
        self,
        *,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Test for overdispersion and excess zeros, by refitting simulated studies.

        The check is of the family, so it uses maximum likelihood whatever the estimator.

        Parameters
        ----------
        n_resamples : int, optional
            The number of simulated studies, by default 499.
        rng, n_jobs, progress
            As for `conf_int`.

        Returns
        -------
        DataFrame
            The rows are ``overdispersion`` (the sum of squared Pearson residuals) and
            ``excess_zeros`` (the number of zeros). The columns are ``observed``, ``expected``
            under the model, and the one-sided ``pvalue``.

        Examples
        --------
        >>> import agreemod as am
        >>> counts = {"A": [3, 42, 7, 25, 0, 9, 41, 5], "B": [25, 10, 11, 61, 9, 6, 18, 9]}
        >>> check = am.CountCCCModel.from_wide(counts, ["A", "B"]).fit().check_fit()
        >>> float(check.loc["overdispersion", "pvalue"])
        0.002
        """
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        return check_fit(self._ml_fit, options)

    @override
    def _assumptions(self) -> Mapping[str, str]:
        # A yes or a no cannot be an outlier.
        outliers = {} if self._study.is_yes_no else {"influential_subject": ""}
        return {**outliers, "confounded_covariate": "", **_LIKE_OVERDISPERSION}

    @override
    def _run_checks(self) -> list[Check]:
        checks = super()._run_checks()
        if len(self._data.method) == 1:
            checks = [*map(correlation_check, self._contradiction.gaps), *checks]
        if any(check.note is not None and check.code in _LIKE_OVERDISPERSION for check in checks):
            # These faults explain any contradiction, and the remedy for that would only hide them.
            return [check for check in checks if check.code != "contradicts_data"]
        index = self._estimates.parameter("ccc").label
        family_checks = count_checks(self._study, self._fit, self._pattern, index)
        remedies = [
            check.note.options for check in family_checks if check.note and check.note.options
        ]
        if remedies and self._would_contradict(remedies[0]):
            family_checks = [_without_remedy(check) for check in family_checks]
        return [*checks, *family_checks]

    def _would_contradict(self, options: Mapping[str, Any]) -> bool:
        """Tell whether the model with other options contradicts the readings, if that is quick."""
        # The nested quadrature of an interaction would take longer than the rest of the summary.
        is_slow = options.get("interaction") or self._fit.structure.interaction
        if is_slow or self.estimator != "ml" or self._study.sample is not self._study:
            return False
        with suppress(DataError), warnings.catch_warnings():
            warnings.simplefilter("ignore", AgreementWarning)
            other = self._analysis_with_change(Change("", options))
            return other is not None and bool(other.contradiction())
        return False

    @override
    def _readings(self) -> Readings:
        return link_readings(self._data, self._fit)

    @override
    def _fit_notes(self) -> list[Note]:
        return _notes_of_fit(self._params, self._fit, len(self._data.method))

    def _sentences(self) -> list[str]:
        data, sentences = self._data, self._study.in_sentences(self._fit.structure)
        averaged = ["covariates"] if data.covariates else []
        for role, name in (("offset", "offset"), (TRIALS, "number of trials")):
            if role in data.numbers and np.ptp(data.numbers[role]) > 0:
                averaged.append(name)
        if averaged and not self._pattern:
            sentences.append(f"The coefficient was evaluated at the average {series(averaged)}.")
        return sentences

    def _summary_facts(self) -> list[tuple[str, str]]:
        data, name = self._data, self._fit.family.name
        zeros = np.count_nonzero(data.y == 0)
        facts = [
            ("Counts", f"{data.y.min():,.0f} to {data.y.max():,.0f} ({zeros:,} at zero)"),
            ("Family", name[0].upper() + name[1:]),
        ]
        if TRIALS in data.numbers:
            facts[:1] = self._trial_facts()
        if "offset" in data.numbers:
            value = number(self._components.offset)
            facts.append(("Offset", f"{self._study.column_names['offset']}, evaluated at {value}"))
        if self._pattern or data.covariates:
            facts.append(("At", in_words(self._pattern)))
        if self.estimator == "ml":
            facts += [("Log-likelihood", number(self.llf)), ("AIC", number(self.aic))]
        return facts

    def _trial_facts(self) -> list[tuple[str, str]]:
        y, trials, [at] = self._data.y, self._data.numbers[TRIALS], self._components.auxiliary
        span = " to ".join(dict.fromkeys(f"{n:,.0f}" for n in (trials.min(), trials.max())))
        evaluated = "" if (trials == at).all() else f", evaluated at {round(at, 1):g}"
        positives = f"{y.sum():,.0f} of {trials.sum():,.0f}"
        return [("Positives", positives), ("Trials", f"{span} per reading{evaluated}")]

    def _envelope(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        return envelope_plot(self._ml_fit, ax, **options)

    @override
    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        plots: dict[str, Callable[..., Axes]] = {
            "residuals": self._envelope,
            "qq_subjects": partial(
                qq_plot, self._fit.effects, f"Subject effect ({self._fit.family.link.name} scale)"
            ),
        }
        if len(self._data.method) == 1:
            return plots
        return {"concordance": partial(concordance_plot, self), **plots}
