"""The coefficient of individual agreement, with or without references: model and results."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from statsmodels.regression.mixed_linear_model import MixedLMResultsWrapper
from typing_extensions import Self, override

from agreemod.base._analysis import Wording, analysis_of
from agreemod.base._estimates import CovType, Estimates
from agreemod.base._model import AgreementModel, data_of, with_data
from agreemod.base._plots import concordance_plot, mixed_model_plots
from agreemod.base._regression import LikelihoodResults, LinearRegression
from agreemod.base._results import AgreementResults
from agreemod.data._errors import (
    DataError,
    NotEstimableError,
    check_between,
    check_choice,
    counted,
    listing,
    show,
    warn,
)
from agreemod.data._notes import Note, merged
from agreemod.data._profile import build_profile
from agreemod.data._types import Seed
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._formula import shared_variances
from agreemod.diagnostics._readings import Readings
from agreemod.individual._implied import AdjustedCIADifferences, CIADifferences
from agreemod.individual._indices import USUAL_LIMIT, CIAContrast, CIASource
from agreemod.individual._intervals import constant_scaled_ibc, interval_methods
from agreemod.individual._mixed import CIAMixedSource, fit_mixed, leave_out_fits
from agreemod.individual._moments import CIAMoments
from agreemod.individual._report import cia_checks, design_notes, disagreement_plot, estimate_notes
from agreemod.inference._estimand import Estimand
from agreemod.inference._outcomes import HypothesisTest
from agreemod.mixed.linear._fit import LinearEstimates, LinearFit
from agreemod.report._document import Table
from agreemod.report._format import number, series, spoken

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CIAModel(AgreementModel):
    r"""The coefficient of individual agreement (CIA) of two or more methods.

    It asks whether readings of one subject by different methods differ much more than replicates
    by one method do:

    .. math:: \mathrm{CIA} = \frac{E(Y_{irk} - Y_{irk'})^2}{E(Y_{ij} - Y_{ir})^2},
        \qquad \mathrm{IEC} = \frac{2(1 - \mathrm{CIA})}{\mathrm{CIA}}.

    The top is averaged over the references :math:`r` and the bottom over their pairs with new
    methods :math:`j`; with no reference, over all methods and all pairs. Unlike the CCC, it does
    not grow with the spread of the subjects. Most callers use `from_formula` or `from_wide`,
    which take the same options.

    Parameters
    ----------
    endog : array_like
        The readings. Several of one subject by one method are replicates.
    exog : array_like, optional
        Covariates. To let the methods' differences depend on them, use a formula such as
        ``y ~ method * age``.
    groups, method : array_like
        Each reading's subject and method.
    missing : {"drop", "raise"}
        Whether rows with missing values are dropped and counted, or refused.
    reference : label or list of labels, optional
        The established methods. Only they need replicates. By default there is no reference,
        and every method needs them.
    scale_variance : float, optional
        A tolerable within-subject variance, in squared units of the response, to use in place of
        the observed one. No replicates are needed then.

    See Also
    --------
    CIAResults : What `fit` returns, and its choices of ``inference``.

    References
    ----------
    Barnhart, H. X., Kosinski, A. S. and Haber, M. J. (2007). Assessing individual agreement.
    *Journal of Biopharmaceutical Statistics* 17, 697-719.

    Examples
    --------
    >>> import agreemod as am
    >>> data = am.datasets.simulated_blood_pressure()
    >>> spec = am.CIAModel.from_formula("sbp ~ method", groups="subject", reference="device1")
    >>> spec.fit(data).cia > 0.445
    True
    """

    _takes_covariates = True

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        groups: Any = None,
        method: Any = None,
        missing: str = "drop",
        reference: Any = None,
        scale_variance: float | None = None,
    ) -> None:
        self._references: list[Any] = [] if reference is None else [reference]
        if pd.api.types.is_list_like(reference):
            self._references = list(reference)
            if not self._references:
                raise DataError("reference is empty: name a method, or pass None for no reference.")
        if scale_variance is not None:
            scale_variance = check_between("scale_variance", scale_variance, 0, np.inf)
        self._constant = scale_variance
        super().__init__(endog, exog, groups=groups, method=method, missing=missing)

    @override
    def _prepare(self) -> None:
        data, method = self._data, self._data.method
        codes = sorted(method.position(label) for label in self._references)
        if len(set(codes)) < len(codes):
            raise DataError(f"reference names a method twice: {listing(self._references)}.")
        if len(codes) == len(method):
            raise DataError(
                f"Every method in column {show(method.name)} is a reference, so none is left to "
                "compare with them. To treat all methods alike, leave out reference=."
            )
        self._references = list(method.labels[codes])
        replicated = (data.counts > 1).sum(0) >= self._min_subjects
        self._contrast = CIAContrast(tuple(codes), replicated, self._constant)
        self._check_design()
        self._moments = CIAMoments(data, self._contrast)
        self._check_variation()

    def _check_design(self) -> None:
        data, contrast, fewest = self._data, self._contrast, self._min_subjects
        labels = data.method.labels
        lacking = [code for code in contrast.standards if not contrast.replicated[code]]
        if lacking and self._constant is None:
            whose = "the reference" if contrast.references else "every method"
            usable = listing(labels[contrast.replicated], last="or")
            other = f"Choose {usable} as the reference=, or pass" if usable else "Pass"
            raise NotEstimableError(
                f"The CIA needs replicates by {whose}, but fewer than {fewest} subjects in column "
                f"{show(data.subject.name)} have two readings by {listing(labels[lacking])}.",
                f"{other} a tolerable within-subject variance as scale_variance=.",
            )
        measured = (data.counts > 0).astype(float)
        in_common = (measured.T @ measured)[tuple(contrast.pairs.T)]
        if in_common.min() < fewest:
            raise NotEstimableError(
                f"Methods {listing(labels[contrast.pairs[in_common.argmin()]])} have "
                f"{counted(int(in_common.min()), 'subject')} in common, and at least {fewest} are "
                "needed.",
                f"Check the IDs in column {show(data.subject.name)}, or remove a method.",
            )

    def _check_variation(self) -> None:
        point, data = self._moments.point, self._data
        if point["between"] == 0:
            raise NotEstimableError(
                f"Every subject's readings of {show(data.response)} are identical across methods "
                "and replicates: agreement is perfect, and the CIA is undefined.",
                "Check that one column is not a copy of another; scale_variance= would not help.",
            )
        if point["scale"] == 0:
            raise NotEstimableError(
                f"The within-subject variance of {listing(self._references or data.method.labels)} "
                "is zero: replicates never differ, so there is nothing to scale by.",
                "Pass a tolerable within-subject variance as scale_variance=.",
            )

    def _references_of(self, first: Any, second: Any) -> list[Any]:
        """Return a pair's reference, if exactly one of the two is one."""
        references = [label for label in (first, second) if label in self._references]
        return references if len(references) == 1 else []

    @override
    def _for_pair(self, first: Any, second: Any) -> "CIAModel":
        other = copy.copy(self)
        other._references = self._references_of(first, second)
        return with_data(other, self._data.only_methods([first, second]))

    def _unscaled(self, references: list[Any]) -> "CIAModel":
        """Return the model of the same data with other references and no constant."""
        other = copy.copy(self)
        other._references, other._constant = references, None
        other._prepare()
        return other

    def fit(
        self,
        estimator: Literal["moments", "reml", "ml"] | None = None,
        *,
        reml: bool | None = None,
        cov_type: CovType = "nonrobust",
        progress: bool | None = None,
    ) -> "CIAResults":
        """Fit the model: by the paper's moments, or with covariates by a mixed model.

        Parameters
        ----------
        estimator : {"moments", "reml", "ml"}, optional
            By default the moments, or with covariates REML. Use ``"ml"`` to compare formulas
            with ``lr_test``.
        reml : bool, optional
            statsmodels' spelling of ``"reml"`` and ``"ml"``.
        cov_type : {"nonrobust", "robust"}
            ``"robust"`` makes the jackknife's intervals the default. They allow for a small
            sample and for heavy tails.
        progress : bool, optional
            Whether a mixed model shows a progress bar while it is refitted without each
            subject. By default long runs on a terminal show one.

        Returns
        -------
        CIAResults

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> am.CIAModel.from_formula("sbp ~ method * sex", data, groups="subject").fit().estimator
        'reml'
        """
        check_choice("estimator", estimator, ("moments", "reml", "ml", None))
        check_choice("reml", reml, (True, False, None))
        covariates = self._data.covariates
        from_reml = None if reml is None else "reml" if reml else "ml"
        if estimator and from_reml and estimator != from_reml:
            raise DataError(f'reml={reml} contradicts estimator="{estimator}": give only one.')
        chosen = estimator or from_reml or ("reml" if covariates else "moments")
        if chosen == "moments":
            if covariates:
                raise DataError(f'The moments cannot adjust for {listing(covariates)}: use "reml".')
            return CIAResults(self, self._moments, chosen, cov_type)
        fit, mixed = fit_mixed(self._data, self._contrast, chosen == "reml")
        res = AdjustedCIAResults(self, fit, mixed, leave_out_fits(fit, progress), chosen, cov_type)
        # Overstated agreement is the fault that must not be missed.
        for note in res._misfit_notes(least=0):
            warn(note)
        return res


_ESTIMATORS = {
    "moments": "the method of moments",
    "reml": "restricted maximum likelihood",
    "ml": "maximum likelihood",
}


class CIAResults(AgreementResults[CIAModel]):
    """A fitted coefficient of individual agreement.

    `params` holds ``cia``; the equivalent ``iec`` = 2 (1 − CIA) / CIA; the true inter-method
    variance ``tau2`` (τ²); the average within-subject variance ``var_within`` (σ*²); and
    ``var_interaction`` (σ_D²), the variance of the difference between two methods' true values.
    A fit with covariates also has ``fe_params``, ``bse_fe``, ``llf``, ``aic``, ``converged``,
    ``resid``, ``fittedvalues``, ``predict``, ``t_test``, ``wald_test_terms``, ``lr_test``,
    ``simulate``, and statsmodels' results of its mixed model as ``mixed``.

    The choices of ``inference`` are:

    - ``"delta"`` or ``"wald"`` (default): the paper's estimate ± z · SE. It is too narrow in
      small studies.
    - ``"log"``: the same on the log scale, with Student's t.
    - ``"robust"``: the jackknife of subjects, or ``"log"`` wherever that is wider.
    - ``"bootstrap"``, ``"bca"``: resample subjects.
    - ``"bootstrap-t"``: resample subjects and studentise log CIA; the choice for fewer than 100
      subjects. It is not available with covariates.

    The IEC's limits are the CIA's, converted. The kinds of `plot` are ``"disagreement"``, which
    takes ``limit``, and ``"concordance"``; with covariates also ``"residuals"``, ``"qq"`` and
    ``"qq_subjects"``.

    Examples
    --------
    >>> import agreemod as am
    >>> data = am.datasets.simulated_blood_pressure()
    >>> res = am.CIAModel.from_formula("sbp ~ method", data, groups="subject").fit()
    >>> res.params.index.tolist()
    ['cia', 'iec', 'tau2', 'var_within', 'var_interaction']
    """

    def __init__(
        self, model: CIAModel, source: CIASource, estimator: str, cov_type: CovType
    ) -> None:
        self._source = source
        methods, refusals = interval_methods(source)
        estimates = Estimates(Estimand(source, source.contrast.index), methods, cov_type, refusals)
        super().__init__(model, estimates, estimator=estimator)

    @property
    def cia(self) -> float:
        """The coefficient of individual agreement."""
        return float(self._params["cia"])

    @property
    def iec(self) -> float:
        """The individual equivalence coefficient."""
        return float(self._params["iec"])

    @override
    def test(
        self,
        value: float | None = None,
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
        """Test the CIA against a limit. It rejects when the one-sided bound clears the limit.

        Parameters
        ----------
        value : float, optional
            The limit. The default, 0.445, is the FDA's IEC ≤ 2.4948. For another limit on the
            IEC, pass ``2 / (limit + 2)``.
        key : str, optional
            Another of `params` to test.
        alternative : {"larger", "smaller", "two-sided"}
            By default, rejecting shows individual agreement.
        alpha, inference, n_resamples, rng, n_jobs, progress
            As for `conf_int`.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> am.CIAModel.from_formula("sbp ~ method", data, groups="subject").fit().test().reject
        True
        """
        if value is None and key not in (None, "cia"):
            raise DataError(
                f"Only the CIA has a usual limit: give the value to test {key} against."
            )
        return super().test(
            USUAL_LIMIT if value is None else value,
            key=key,
            alternative=alternative,
            alpha=alpha,
            inference=inference,
            n_resamples=n_resamples,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )

    def by_method(self) -> pd.DataFrame:
        """Describe each method alone, as the top of the paper's tables does.

        Returns
        -------
        DataFrame
            A row for each method: ``mean``, ``var_within``, ``var_between`` and the one-way
            ``icc``. The last three are NaN for a method without replicates. With covariates they
            are the mixed model's, whose between-subject variance is usually common to the methods.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CIAModel.from_formula("sbp ~ method", data, groups="subject").fit()
        >>> list(res.by_method())
        ['mean', 'var_within', 'var_between', 'icc']
        """
        method = self._data.method
        columns = zip(("mean", "var_within", "var_between"), self._source.by_method(), strict=True)
        table = pd.DataFrame(dict(columns), method.labels.rename(method.name))
        return table.assign(icc=table.var_between / (table.var_between + table.var_within))

    def related_indices(
        self, alpha: float = 0.05, inference: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Give the indices that the CIA unifies.

        ``ibc`` is the FDA's individual bioequivalence criterion, which needs a reference; with
        ``scale_variance`` it divides by the larger of that and the reference's variance.
        ``delta`` is Shao and Zhong's δ = τ² / σ*², and ``psi`` is Haber's ψ = 1 / (1 + δ). These
        two treat all methods alike, and need replicates by each.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``se``, ``lower`` and ``upper``, and a row for each index that
            the model allows. ``attrs["notes"]`` says why any is absent.

        Examples
        --------
        >>> import agreemod as am
        >>> spec = am.CIAModel.from_formula("sbp ~ method", groups="subject", reference="device1")
        >>> spec.fit(am.datasets.simulated_blood_pressure()).related_indices().index.tolist()
        ['ibc', 'delta', 'psi']
        """
        # Each index comes from the fit in which it is the CIA or the IEC.
        model, contrast = self.model, self.model._contrast
        rows, notes, frames = {}, [], []

        def row(estimates: Estimates, key: str) -> dict[str, float]:
            frames.append(estimates.to_frame(alpha, inference, **options))
            return {column: frames[-1][column][key] for column in frames[-1].columns}

        if not contrast.references or not contrast.replicated[contrast.standards].all():
            notes.append(
                Note("undefined", "There is no IBC: it needs a reference with replicates.")
            )
        elif contrast.constant is None:
            rows["ibc"] = row(self._estimates, "iec")
        elif self._source.point["observed"] < contrast.constant:
            rows["ibc"] = row(constant_scaled_ibc(self._source, self.cov_type), "ibc")
        else:
            unscaled = self._refit(model._unscaled(model._references))
            rows["ibc"] = row(analysis_of(unscaled).estimates, "iec")
        try:
            plain = self if contrast.bounded else self._refit(model._unscaled([]))
        except DataError:
            finding = (
                "There is no delta or psi, because they need varying replicates by every method "
                "and subjects in common for every pair."
            )
            notes.append(Note("undefined", finding))
        else:
            symmetric = analysis_of(plain).estimates
            rows["delta"] = {column: value / 2 for column, value in row(symmetric, "iec").items()}
            rows["psi"] = row(symmetric, "cia")
        if not rows:
            raise DataError(" ".join(notes))
        table = pd.DataFrame(rows).T
        all_notes = merged(notes, *(frame.attrs["notes"] for frame in frames), self._cautions)
        table.attrs.update(inference=frames[0].attrs["inference"], notes=list(all_notes))
        return table

    @override
    def at(self, pattern: Mapping[str, Any] | None = None, /, **values: Any) -> Self:
        """Evaluate the same fit at a covariate pattern.

        The variances stay as fitted and the methods' mean differences are taken at the pattern,
        so the CIA changes only with covariates that interact with the method. A categorical
        covariate keeps the subjects at that level; a numeric one is set for everyone.

        Parameters
        ----------
        pattern : mapping, optional
            Covariates whose names are not Python identifiers.
        **values
            Covariates and their values.

        Returns
        -------
        CIAResults

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CIAModel.from_formula("sbp ~ method * age", data, groups="subject").fit()
        >>> res.at(age=30).cia != res.at(age=70).cia
        True
        """
        raise DataError(
            "at() needs covariates, and this model has none. Add them to the formula, as in "
            f"'{self._data.formula.text} * age'."
        )

    @override
    def pairwise(
        self,
        alpha: float = 0.05,
        inference: str | None = None,
        *,
        simultaneous: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """Fit each pair of methods alone.

        A reference stays the reference against a new method. Two new methods, or two
        references, are compared without one, if their replicates allow it.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`.
        simultaneous : bool
            Whether the intervals of all the pairs hold at once, and not each by itself.

        Returns
        -------
        DataFrame
            A row for each pair: the CIA's ``estimate``, ``se``, ``lower`` and ``upper``, then
            ``n_groups`` and `params`. If the model has a reference, ``reference`` names each
            pair's. ``attrs["notes"]`` holds the pairs' notes. A pair that cannot be fitted
            has NaN and a ``reason``.

        Examples
        --------
        >>> import agreemod as am
        >>> spec = am.CIAModel.from_formula("sbp ~ method", groups="subject", reference="device1")
        >>> spec.fit(am.datasets.simulated_blood_pressure()).pairwise()["reference"].tolist()
        ['device1']
        """
        table = super().pairwise(alpha, inference, simultaneous=simultaneous, **options)
        if self.model._references:
            references = [
                next(iter(self.model._references_of(*pair)), None) for pair in table.index
            ]
            table["reference"] = pd.Series(references, table.index, dtype=object)
        return table

    # Reporting.

    @override
    def _wording(self) -> Wording:
        return Wording(
            title="Coefficient of individual agreement",
            headline="cia",
            index_name="coefficient of individual agreement",
            estimator_name=_ESTIMATORS[self.estimator],
            citation="Barnhart, Kosinski and Haber 2007",
            model=self._model_sentences,
            facts=self._facts,
            tables=self._method_table,
            findings=self._findings,
        )

    def _model_sentences(self) -> list[str]:
        references = self.model._references
        compared = "the methods, none of which was a reference,"
        if references:
            compared = f"the reference ({series(references)}) and each other method"
        return [
            f"The disagreement between {compared} was scaled by {self._scale_name}.",
            self._variance_sentence(),
        ]

    def _variance_sentence(self) -> str:
        return (
            "Disagreement was the mean squared difference, averaged with equal weight for each "
            "subject and without a model for their distribution."
        )

    @override
    def _assumptions(self) -> Mapping[str, str]:
        codes = ("influential_subject", "confounded_covariate")
        return dict.fromkeys(codes, "") | {
            "negative_correlation": "Check whether one scale is reversed.",
            "spread_grows": "If the errors are proportional, analyse the readings' logarithms.",
        }

    @override
    def _implied_differences(self) -> CIADifferences:
        return CIADifferences(self._data, self.model._references)

    @override
    def _run_checks(self) -> list[Check]:
        return [*super()._run_checks(), *cia_checks(self._readings(), self.cov_type == "robust")]

    @override
    def _refit(self, model: Any) -> Self:
        results: Self = model.fit(self.estimator, cov_type=self.cov_type)
        return results

    @override
    def _fit_notes(self) -> list[Note]:
        contrast = self.model._contrast
        notes = design_notes(self._data, contrast)
        notes += estimate_notes(self._source.point, contrast)
        if self._estimand.se[0] < 1e-9 * self.cia:
            finding = "Every subject gives the same CIA, so its interval has no width."
            notes.append(Note("no_variation", finding, caution=True))
        if len(flat := self.by_method().query("var_within == 0 and var_between == 0")):
            finding = f"The readings by {listing(flat.index)} are constant, so have no ICC."
            notes.append(Note("constant_method", finding, caution=True))
        return notes

    def _findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        lower, upper = frame["lower"]["cia"], frame["upper"]["cia"]
        place = "lies above" if lower > USUAL_LIMIT else "lies below"
        place = "includes" if lower <= USUAL_LIMIT <= upper else place
        references = self.model._references
        against = (
            f"compares the methods with {series(references)}" if references else "has no reference"
        )
        return [
            f"The CIA {against}, and is scaled by {self._scale_name}.",
            f"Its interval {place} the usual limit for individual agreement, {USUAL_LIMIT}.",
        ]

    @property
    def _reference_name(self) -> str:
        return ", ".join(map(str, self.model._references)) or "none"

    @property
    def _scale_name(self) -> str:
        contrast = self.model._contrast
        if contrast.constant is not None:
            return f"the constant variance {contrast.constant:g}"
        return f"the replicates of {'the reference' if contrast.references else 'every method'}"

    def _facts(self) -> list[tuple[str, str]]:
        counts = self._data.counts
        fewest, most = counts[counts > 0].min(), counts.max()
        span = f"{fewest} to {most}" if fewest < most else str(most)
        return [
            ("Readings", f"{span} per subject and method"),
            ("Reference", self._reference_name),
            ("Scaled by", self._scale_name),
            ("Usual limit", f"CIA of at least {USUAL_LIMIT}, IEC of at most 2.4948"),
        ]

    def _method_table(self, alpha: float, digits: int) -> list[Table]:
        rows = [
            [str(label), *(number(value, digits) for value in values)]
            for label, *values in self.by_method().itertuples()
        ]
        return [Table(["Method", "Mean", "Within variance", "Between variance", "ICC"], rows)]

    @override
    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        first = next(iter(self.model._references), None)
        return {
            "disagreement": partial(disagreement_plot, self.model._moments, self._source),
            "concordance": partial(concordance_plot, self, reference=first),
        }


# The mixed model is flagged if it implies this many times more, or less, agreement than the data.
_MISFIT = 1.5


class AdjustedCIAResults(LikelihoodResults[CIAModel], CIAResults):
    """The CIA from a mixed model, averaged over the observed covariates or at a pattern."""

    _source: CIAMixedSource

    def __init__(
        self,
        model: CIAModel,
        fit: LinearFit,
        mixed: MixedLMResultsWrapper,
        left_out: LinearEstimates,
        estimator: str,
        cov_type: CovType,
        pattern: Mapping[str, Any] = {},
        whole: "AdjustedCIAResults | None" = None,
    ) -> None:
        self._likelihood = self._fit = fit
        self.mixed = mixed
        self._left_out, self._pattern, self._whole = left_out, pattern, whole
        self._regression = LinearRegression(fit) if whole is None else whole._regression
        source = CIAMixedSource(
            fit, left_out, build_profile(data_of(model), pattern), model._contrast
        )
        if not (source.point["scale"] > 0 and source.point["between"] > 0):
            raise NotEstimableError(
                f"Once {listing(data_of(model).covariates)} is allowed for, replicates do not "
                "vary, so there is nothing to scale by.",
                "Pass scale_variance=, or remove the covariate.",
            )
        CIAResults.__init__(self, model, source, estimator, cov_type)

    @override
    def _at(self, pattern: Mapping[str, Any]) -> Self:
        same = (self.model, self._fit, self.mixed, self._left_out, self.estimator, self.cov_type)
        return type(self)(*same, pattern, self._whole or self)

    @override
    def _refit(self, model: Any) -> Self:
        return super()._refit(model).at(self._pattern)

    @override
    def _implied_differences(self) -> CIADifferences:
        references = self.model._references
        return AdjustedCIADifferences(self._data, references, self._source, self._pattern)

    @override
    def _readings(self) -> Readings:
        return Readings(self._data, self._regression.beta)

    @override
    def _run_checks(self) -> list[Check]:
        return (
            super()._run_checks()
            if self._whole is None
            else list(analysis_of(self._whole).checks())
        )

    @override
    def _wording(self) -> Wording:
        return replace(super()._wording(), pattern=self._pattern, tables=self._all_tables)

    @override
    def _variance_sentence(self) -> str:
        data = self._data
        fixed = series(spoken(name) for name in (data.method.name, *data.covariates))
        effects = "a random intercept for each subject"
        if len(self._fit.structure.terms) > 1:
            effects += ", random subject-by-method effects"
        return (
            f"The variances came from a linear mixed model with fixed effects of {fixed}, "
            f"{effects}, and a separate error variance for each method."
        )

    def _all_tables(self, alpha: float, digits: int) -> list[Table]:
        return [*self._method_table(alpha, digits), *self._fixed_effects_table(alpha, digits)]

    def _misfit_notes(self, least: float = 1 / _MISFIT) -> list[Note]:
        ratio = self._source.misfit(self._data)
        if least <= ratio <= _MISFIT:
            return []
        finding = (
            f"The mixed model's variances imply {ratio:.2g} times the agreement that its residuals "
            "show, so it may not suit these data. It assumes independent errors, and methods "
            "that rise alike with the subject's true value."
        )
        return [Note("misfit", finding, "Compare the CIA without covariates.", caution=True)]

    @override
    def _fit_notes(self) -> list[Note]:
        notes = [*self._source.profile.notes, *self._misfit_notes()]
        notes += shared_variances(self._data, self._pattern)
        if not self.converged:
            finding = "The mixed model did not converge, so these numbers are unreliable."
            notes.append(Note("not_converged", finding, caution=True))
        subject, interactions = np.split(self._fit.theta[: self._fit.structure.errors.start], [1])
        for name, variances in (("subject", subject), ("subject-by-method", interactions)):
            if (variances == 0).any():
                finding = (
                    f"A {name} variance is estimated at zero, its boundary, so the CIA can differ "
                    "from the moment estimate without covariates."
                )
                notes.append(Note("boundary", finding))
        if not self._source.is_jackknife:
            finding = (
                "The model cannot be refitted without each subject, so the standard errors are "
                "not the jackknife's: they assume normality."
            )
            notes.append(Note("essential_subject", finding, caution=True))
        elif self._source.n_failed:
            finding = (
                "The model cannot be refitted without some subject, as when a covariate level has "
                "only one. The standard errors leave out that subject's influence."
            )
            notes.append(Note("essential_subject", finding, caution=True))
        return notes + super()._fit_notes()

    @override
    def _facts(self) -> list[tuple[str, str]]:
        where = self._pattern_facts() or [("Averaged over", "the observed covariates")]
        errors = ("SE", "jackknife" if self._source.is_jackknife else "normal theory")
        return [*super()._facts(), *where, errors, ("Log-likelihood", number(self.llf))]

    @override
    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {**super()._plots(), **mixed_model_plots(self._fit)}
