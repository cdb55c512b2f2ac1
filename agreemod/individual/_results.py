"""The results of a CIA model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from agreemod.base._legacy_hypotheses import index_test, null_in_words, sided_pvalue
from agreemod.base._legacy_intervals import RESAMPLED, Interval, sidedness
from agreemod.base._legacy_results import AgreementResults
from agreemod.base._plots import concordance_plot
from agreemod.data._errors import DataError, check_between, listing
from agreemod.data._types import Array, Seed
from agreemod.individual._indices import LABELS, USUAL_LIMIT, iec_of
from agreemod.individual._intervals import variance_limits
from agreemod.individual._notes import SMALL_SAMPLE, design_notes, estimate_notes
from agreemod.individual._plots import disagreement_plot
from agreemod.individual._related import related_indices
from agreemod.inference._delta import delta_method, normal_limits, stack
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._resampling import MonteCarlo, bootstrap, drop_failed, quantile_limits
from agreemod.report._document import Table
from agreemod.report._format import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMES = {"delta": "delta method", "log": "log scale with Student's t"}


class CIAResults(AgreementResults):
    """A fitted coefficient of individual agreement.

    `params` holds ``cia``; the equivalent ``iec`` = 2 (1 − CIA) / CIA; the true inter-method
    variance ``tau2`` (τ²); the average within-subject variance ``var_within`` (σ*²); and
    ``var_interaction`` (σ_D²), the variance of the difference between two methods' true values.
    A fit with covariates also has ``fe_params``, ``bse_fe``, ``llf``, ``aic`` and ``converged``.

    The choices of ``inference`` are:

    - ``"delta"`` (default): the paper's estimate ± z · SE. It is too narrow in small studies.
    - ``"log"``: the same on the log scale, with Student's t.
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
    _inferences: tuple[str, ...] = ("delta", "log", "bootstrap", "bootstrap-t")
    # The interval that covers best in small studies.
    _best = "bootstrap-t"
    _labels = LABELS
    _estimator = "moments"
    _estimator_name = "the method of moments"
    _citation = "Barnhart, Kosinski and Haber 2007"

    def __init__(self, model: Any, source: Any) -> None:
        contrast = model._contrast
        self._source = source
        # The slopes ignore the bounds, or an estimate on one would have no standard error.
        free = partial(contrast.indices, truncate=False)
        raw, cov = delta_method(free, source.point, source.cov)
        self._se_log = float(np.sqrt(max(cov[0, 0], 0)) / raw["cia"])
        self._ranges = {
            "cia": (0.0, 1.0 if contrast.bounded else np.inf),
            "iec": (0.0 if contrast.bounded else -2.0, np.inf),
            "tau2": (0.0, np.inf),
        }
        super().__init__(model, contrast.indices(source.point), cov, estimator=self._estimator)

    @property
    def cia(self) -> float:
        """The coefficient of individual agreement."""
        return float(self._params["cia"])

    @property
    def iec(self) -> float:
        """The individual equivalence coefficient."""
        return float(self._params["iec"])

    # Intervals and the test.

    def _reweighted(self, weights: Array) -> Array:
        return stack(self.model._contrast.indices(self._source.reweighted(weights)))

    def _studentized(self, options: MonteCarlo) -> tuple[Array, list[str]]:
        draw = partial(bootstrap, self._source.studentized, self.n_groups, options)
        return drop_failed(self._remember("bootstrap-t", options, draw))

    def _limits(self, inference: str, tail: float, options: MonteCarlo) -> Interval:
        source, cia = self._source, self.cia
        if inference in RESAMPLED:
            found = self._resampled_limits(inference, tail, options)
            limits = found.array(self._params.index)
            limits[1] = iec_of(limits[0, ::-1])
            if limits[0, 0] == 1 and self.model._contrast.bounded:
                note = 'Nearly every resample has a CIA of 1; inference="log" gives a lower limit.'
                return replace(found, notes=[*found.notes, note])
            return found
        name, notes = _NAMES.get(inference, ""), list[str]()
        if inference == "delta":
            ends = np.array(normal_limits(cia, self.bse["cia"], tail))
        elif inference == "log":
            ends = np.array(normal_limits(cia, cia * self._se_log, tail, "log", source.df))
        else:
            draws, notes = self._studentized(options)
            with np.errstate(over="ignore"):
                ends = cia * np.exp(-self._se_log * quantile_limits(draws, tail)[0, ::-1])
            name = f"bootstrap-t of subjects on the log scale ({len(draws):,} resamples)"
            if (len(draws) + 1) * tail < 1:
                notes.append("This level needs a larger n_resamples.")
        variances = variance_limits(stack(source.point), source.cov, tail, source.df)
        return Interval({"cia": ends, "iec": iec_of(ends[::-1]), **variances}, name, notes)

    def test(
        self,
        value: float = USUAL_LIMIT,
        *,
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
        value : float
            The limit. The default, 0.445, is the FDA's IEC ≤ 2.4948. For another limit on the
            IEC, pass ``2 / (limit + 2)``.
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
        value = check_between("value", value, *self._range("cia"))
        options, inference = (
            MonteCarlo(n_resamples, rng, n_jobs, progress),
            self._inference(inference),
        )
        if inference in RESAMPLED:
            found = index_test(self, "cia", value, alternative, alpha, inference, options)
            return replace(found, notes=(*found.notes, *self._advice()))
        side, interval = sidedness(alternative), self._limits(inference, 0.25, options)
        change, se = np.log(self.cia / value), self._se_log
        if inference == "delta":
            change, se = self.cia - value, self.bse["cia"]
        with np.errstate(divide="ignore"):
            statistic = float(np.divide(change, se)) if change else 0.0
        if inference == "bootstrap-t":
            draws = np.sort(self._studentized(options)[0][:, 0])
            below = np.interp(statistic, draws, np.arange(1, len(draws) + 1) / (len(draws) + 1))
            tails = [below, 1 - below]
        elif inference == "log":
            tails = special.stdtr(self._source.df, [statistic, -statistic])
        else:
            tails = special.ndtr([statistic, -statistic])
        return HypothesisTest(
            statistic,
            sided_pvalue(tails[1], tails[0], side),
            check_between("alpha", alpha),
            null_in_words("CIA", side, value),
            interval.name,
            self._source.df if inference == "log" else None,
            (*interval.notes, *(() if inference == self._best else self._advice())),
        )

    # The same fit, seen another way.

    def by_method(self) -> pd.DataFrame:
        """Describe each method alone, as the top of the paper's tables does.

        Returns
        -------
        DataFrame
            A row for each method: ``mean``, ``var_within``, ``var_between`` and the one-way
            ``icc``. The last three are NaN for a method without replicates. With covariates they
            are the mixed model's, whose between-subject variance is common to the methods.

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

    def _pairs(self) -> list[tuple[Any, Any]]:
        return [pair for pair in super()._pairs() if self.model._can_pair(*pair)]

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
            pair's. ``attrs["notes"]`` holds the pairs' notes, and why any pair is absent.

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
        for pair in super()._pairs():
            table.attrs["notes"].setdefault(
                pair, ["Left out: the pair lacks the shared subjects or the varying replicates."]
            )
        return table

    # Reporting.

    def _advice(self) -> list[str]:
        if self._source.df + 1 >= SMALL_SAMPLE:
            return []
        return [
            f"With fewer than {SMALL_SAMPLE} subjects the delta interval is too narrow; "
            f'inference="{self._best}" holds its confidence level better.'
        ]

    def _cautions(self) -> list[str]:
        contrast = self.model._contrast
        notes = design_notes(self.model._data, contrast)
        notes += estimate_notes(self._source.point, contrast)
        if self._se_log < 1e-9:
            notes.append("Every subject gives the same CIA, so its interval has no width.")
        if len(flat := self.by_method().query("var_within == 0 and var_between == 0")):
            notes.append(f"The readings by {listing(flat.index)} are constant, so have no ICC.")
        return notes + self._advice()

    def _findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        lower, upper = frame.loc["cia", ["lower", "upper"]]
        place = "lies above" if lower > USUAL_LIMIT else "lies below"
        place = "includes" if lower <= USUAL_LIMIT <= upper else place
        return [
            f"The interval {place} the usual limit for individual agreement, {USUAL_LIMIT} "
            f"(reference: {self._reference_name}; scaled by {self._scale_name})."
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
            "disagreement": partial(disagreement_plot, self),
            "concordance": partial(concordance_plot, self, reference=first),
        }
