"""The results of a CIA model."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from agreemod.base._estimates import CovType
from agreemod.base._results import AgreementResults
from agreemod.base.plots._plots import concordance_plot
from agreemod.data._errors import DataError, listing
from agreemod.data._notes import Note
from agreemod.data._types import Seed
from agreemod.diagnostics._check import Check
from agreemod.individual._design import CIADesign
from agreemod.individual._indices import USUAL_LIMIT, Disagreement
from agreemod.individual._intervals import offered
from agreemod.individual._notes import design_notes, estimate_notes, own_checks
from agreemod.individual._plots import disagreement_plot
from agreemod.individual._related import related_indices
from agreemod.inference._estimand import Estimand
from agreemod.inference._outcomes import HypothesisTest
from agreemod.report._document import Table
from agreemod.report._format import number, series

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ESTIMATORS = {
    "moments": "the method of moments",
    "reml": "restricted maximum likelihood",
    "ml": "maximum likelihood",
}


class CIAResults(AgreementResults[CIADesign]):
    """A fitted coefficient of individual agreement.

    `params` holds ``cia``; the equivalent ``iec`` = 2 (1 − CIA) / CIA; the true inter-method
    variance ``tau2`` (τ²); the average within-subject variance ``var_within`` (σ*²); and
    ``var_interaction`` (σ_D²), the variance of the difference between two methods' true values.
    A fit with covariates also has ``fe_params``, ``bse_fe``, ``llf``, ``aic``, ``converged``,
    ``resid``, ``fittedvalues``, ``predict``, ``t_test``, ``wald_test_terms``, ``lr_test`` and
    ``simulate``.

    The choices of ``inference`` are:

    - ``"delta"`` or ``"wald"`` (default): the paper's estimate ± z · SE. It is too narrow in
      small studies.
    - ``"log"``: the same on the log scale, with Student's t.
    - ``"robust"``: the jackknife of subjects, or ``"log"`` wherever that reaches further.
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

    _title = "Coefficient of individual agreement"
    _headline = "cia"
    _index_name = "coefficient of individual agreement"
    _citation = "Barnhart, Kosinski and Haber 2007"

    def __init__(
        self, model: CIADesign, source: Disagreement, estimator: str, cov_type: CovType
    ) -> None:
        self._source, self._estimator_name = source, _ESTIMATORS[estimator]
        estimand, (methods, refusals) = Estimand(source, source.contrast.index), offered(source)
        super().__init__(
            model, estimand, methods, estimator=estimator, cov_type=cov_type, refusals=refusals
        )

    @property
    def cia(self) -> float:
        """The coefficient of individual agreement."""
        return float(self._params["cia"])

    @property
    def iec(self) -> float:
        """The individual equivalence coefficient."""
        return float(self._params["iec"])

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

    # The same fit, seen another way.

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
        method = self.model._data.method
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
        return related_indices(self, alpha, inference, options)

    def at(self, pattern: Mapping[str, Any] | None = None, /, **values: Any) -> "CIAResults":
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
            f"'{self.model._data.formula.text} * age'."
        )

    def pairwise(
        self, alpha: float = 0.05, inference: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Fit each pair of methods alone.

        A reference stays the reference against a new method. Two new methods, or two
        references, are compared without one, if their replicates allow it.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`. The intervals are not adjusted for multiplicity.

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
        table = super().pairwise(alpha, inference, **options)
        if self.model._references:
            found = [next(iter(self.model._references_of(*pair)), None) for pair in table.index]
            table["reference"] = pd.Series(found, table.index, dtype=object)
        return table

    # Reporting.

    def _assumptions(self) -> Mapping[str, str]:
        codes = ("influential_subject", "confounded_covariate")
        return dict.fromkeys(codes, "") | {
            "negative_correlation": "Check whether one scale is reversed.",
            "spread_grows": "If the errors are proportional, analyse the readings' logarithms.",
        }

    def _checks(self) -> list[Check]:
        return own_checks(self._readings(), self.cov_type == "robust")

    def _refit(self, model: Any) -> "CIAResults":
        found: CIAResults = model.fit(self.estimator, cov_type=self.cov_type)
        return found

    def _fit_notes(self) -> list[Note]:
        contrast = self.model._contrast
        notes = design_notes(self.model._data, contrast)
        notes += estimate_notes(self._source.point, contrast)
        if self._estimand.se[0] < 1e-9 * self.cia:
            finding = "Every subject gives the same CIA, so its interval has no width."
            notes.append(Note("no_variation", finding, caution=True))
        if len(flat := self.by_method().query("var_within == 0 and var_between == 0")):
            finding = f"The readings by {listing(flat.index)} are constant, so have no ICC."
            notes.append(Note("constant_method", finding, caution=True))
        return notes

    def _findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        lower, upper = frame.loc["cia", ["lower", "upper"]]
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
        counts = self.model._data.counts
        fewest, most = counts[counts > 0].min(), counts.max()
        span = f"{fewest} to {most}" if fewest < most else str(most)
        return [
            ("Readings", f"{span} per subject and method"),
            ("Reference", self._reference_name),
            ("Scaled by", self._scale_name),
            ("Usual limit", f"CIA of at least {USUAL_LIMIT}, IEC of at most 2.4948"),
        ]

    def _tables(self, alpha: float, digits: int) -> list[Table]:
        rows = [
            [str(label), *(number(value, digits) for value in values)]
            for label, *values in self.by_method().itertuples()
        ]
        return [Table(["Method", "Mean", "Within variance", "Between variance", "ICC"], rows)]

    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        first = next(iter(self.model._references), None)
        return {
            "disagreement": partial(disagreement_plot, self.model._moments, self._source),
            "concordance": partial(concordance_plot, self, reference=first),
        }
