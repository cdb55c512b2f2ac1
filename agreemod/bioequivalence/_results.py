"""The results of a bioequivalence crossover."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.base._analysis import Wording
from agreemod.base._estimates import CovType, Estimates
from agreemod.base._model import AgreementModel, data_of
from agreemod.base._plots import qq_plot, residual_plot
from agreemod.base._results import AgreementResults
from agreemod.bioequivalence._comparison import ONE_PERIOD, FormulationPair, left_out_notes
from agreemod.bioequivalence._outcomes import (
    MODELS,
    USUAL,
    AverageBioequivalence,
    BioequivalenceVerdict,
    ReferenceScaledBioequivalence,
    ScaledBioequivalence,
    ratio_constraint_notes,
    verdict_sentences,
    verdicts_plot,
    verdicts_table,
)
from agreemod.bioequivalence._procedures import (
    CRITERION_LIMITS,
    SWITCHING_SD,
    SWITCHING_SIZE,
    average_test,
    is_scaled,
    ratio_limits,
    reference_variance,
    scaled_criterion,
    scaled_test,
)
from agreemod.bioequivalence._source import METHODS, estimand_of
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
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note, about, merged
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._crossover import net_of_periods, scale_doubt
from agreemod.diagnostics._readings import Readings
from agreemod.inference._differences import pair_codes
from agreemod.report._document import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# These checks concern one pair's fixed-effects model. Each verdict adds those that bear on it.
_PAIR_CHECKS = ("interaction", "non_normal")
Model = Literal["fixed", "random", "fda"]
Scaling = Literal["mixed", "reference", "constant"]
_Verdicts = list[tuple[FormulationPair, BioequivalenceVerdict]]


def _fit_pair(data: Measurements, reference: Any, test: Any) -> FormulationPair:
    """Fit two formulations. If there are others, an error says which two it concerns."""
    try:
        return FormulationPair(data, reference, test)
    except NotEstimableError as error:
        if len(data.method) == 2:
            raise
        raise NotEstimableError(
            f"For {show(test)} against {show(reference)} alone: {error.finding}",
            f"{error.remedy} To go on without {show(test)}, leave its rows out with subset=.",
        ) from error


def _check_logged(data: Measurements) -> Check:
    """Check that the response looks like natural logarithms."""
    check = Check("not_logged")
    if (doubt := scale_doubt(data.response, data.y.mean(), data.y.std(), data.y)) is None:
        return check
    return check.flagged(
        "The ratio, the CVs and the limits of bioequivalence need natural logarithms, but "
        f"{doubt}.",
        "Analyse np.log of the readings.",
    )


class BioequivalenceResults(AgreementResults[AgreementModel]):
    """A fitted crossover. `average` and `reference_scaled` give the regulators' verdicts.

    `population` and `individual` test the older criteria, which compare the variances too.

    `params` holds the ``ratio`` of geometric means, test over reference; its logarithm
    ``mean_diff``; the within-subject coefficient of variation ``cv_within``; and, for a
    replicated formulation, its own ``cv_within_ref`` or ``cv_within_test``.

    With three or more formulations, each key names its test formulation, as ``ratio[T1]`` does,
    and the verdicts take ``pair=``. No level is adjusted for the number of comparisons.

    The default ``inference`` is ``"t"``, with chi-square limits for the CVs. ``"robust"`` widens
    those wherever the limits from a jackknife of the subjects are wider. As for every model,
    `conf_int` gives 95% intervals by default; `average` gives the regulators' 90% interval.

    The plots are ``"limits"``, each test that the design allows against its limits;
    ``"concordance"``; ``"residuals"``; and ``"qq"``.

    Examples
    --------
    >>> import agreemod as am
    >>> data = {"order": ["RT", "TR"] * 3, "R": [4.1, 5.2, 4.6, 3.9, 4.4, 5.0],
    ...         "T": [4.2, 5.1, 4.6, 4.0, 4.3, 5.1]}
    >>> res = am.BioequivalenceModel.from_wide(data, ["R", "T"], sequence="order").fit()
    >>> round(res.ratio, 3)
    1.017
    """

    def __init__(self, model: AgreementModel, reference: Any, cov_type: CovType) -> None:
        data = data_of(model)
        self._reference, self._scale_check = reference, _check_logged(data)
        tests = [label for label in data.method.labels if label != reference]
        self._comparisons = [_fit_pair(data, reference, test) for test in tests]
        self._several = len(tests) > 1
        self._verdict_cache: dict[bool, _Verdicts] = {}
        used = np.zeros(len(data.subject), bool)
        used_cells = np.zeros(data.counts.shape, bool)
        statistics = {}
        for pair in self._comparisons:
            subjects = data.subject.labels.get_indexer(pair.data.subject.labels)
            statistics[pair.test] = (pair.statistics, subjects)
            used[subjects[pair.used]] = True
            codes = [data.method.position(label) for label in (reference, pair.test)]
            used_cells[np.ix_(subjects[pair.used], codes)] = True
        notes = left_out_notes(data, used, ONE_PERIOD)
        if self._scale_check.note is not None:
            notes.append(self._scale_check.note)
        super().__init__(
            model,
            Estimates(estimand_of(statistics, used), METHODS, cov_type),
            estimator="ols",
            notes=notes,
            nobs=int(data.counts[used_cells].sum()),
            n_groups=int(used.sum()),
        )
        self.n_dropped += data.nobs - self.nobs

    @property
    def ratio(self) -> float:
        """The ratio of geometric means, test over reference, if there is one test formulation."""
        if self._several:
            keys = listing(self._ratio_keys(), last="or")
            raise AttributeError(
                f"Each test formulation has its own ratio: take {keys} from params."
            )
        return float(self._params["ratio"])

    def average(
        self,
        *,
        model: Model = "fixed",
        alpha: float = 0.05,
        limits: tuple[float, float] = USUAL,
        pair: Sequence[Any] | None = None,
        inference: str | None = None,
    ) -> AverageBioequivalence:
        """Test average bioequivalence, by two one-sided tests of the ratio of geometric means.

        Parameters
        ----------
        model : {"fixed", "random", "fda"}
            ``"fixed"`` (the EMA's method A) has fixed subjects, and uses those with two or more
            periods. ``"random"`` (method B) has random subjects, and uses them all. ``"fda"`` also
            has an unstructured subject-by-formulation covariance, and an error variance for each
            formulation. It needs a replicate design. Those two are fitted by REML, with
            Satterthwaite's degrees of freedom.
        alpha : float
            The level of each one-sided test: 0.05 gives the 90% interval.
        limits : (float, float)
            The acceptable ratios. The interval is first rounded to two decimals in percent.
        pair : pair of labels, optional
            With three or more formulations, the two to compare. The first is the reference,
            unless the model's is the second.
        inference : {"t", "robust"}, optional
            As for `conf_int`.

        Returns
        -------
        AverageBioequivalence

        Examples
        --------
        >>> import agreemod as am
        >>> data = {"order": ["RT", "TR"] * 3, "R": [4.1, 5.2, 4.6, 3.9, 4.4, 5.0],
        ...         "T": [4.2, 5.1, 4.6, 4.0, 4.3, 5.1]}
        >>> res = am.BioequivalenceModel.from_wide(data, ["R", "T"], sequence="order").fit()
        >>> res.average(limits=(0.9, 1.1111)).equivalent
        False
        """
        comparison, robust = self._comparison(pair), self._estimates.method(inference).robust
        alpha, limits = self._checked_alpha(alpha), ratio_limits(limits)
        check_choice("model", model, list(MODELS))
        verdict = average_test(comparison, model, alpha, limits, robust, self._shared_cautions)
        variance = comparison.errors.get("cv_within_ref")
        if verdict.equivalent or limits != USUAL or not (variance and is_scaled(variance, "ema")):
            return verdict
        cv = comparison.cvs["cv_within_ref"]
        note = Note(
            "highly_variable",
            f"The reference is highly variable (CV {100 * cv:.1f}%), so "
            "regulators may allow wider limits, if the protocol planned for them.",
            'See reference_scaled("ema") and reference_scaled("fda").',
        )
        return replace(verdict, notes=(*verdict.notes, note))

    def reference_scaled(
        self,
        agency: Literal["ema", "fda"],
        *,
        model: Model | None = None,
        alpha: float = 0.05,
        pair: Sequence[Any] | None = None,
        inference: str | None = None,
    ) -> ReferenceScaledBioequivalence:
        r"""Test average bioequivalence of a highly variable drug. The reference must be replicated.

        With :math:`s` the reference's within-subject SD, the EMA widens the limits to
        :math:`\exp(\pm 0.76 s)` once its CV exceeds 30%, and no further beyond 50%. From
        :math:`s = 0.294`, the FDA requires an upper bound of

        .. math:: (\mu_T - \mu_R)^2 - (\ln 1.25 / 0.25)^2 \sigma^2_{WR}

        not to exceed zero. Both also require the ratio itself to lie within 0.80 to 1.25, and
        both use the usual limits for a less variable reference.

        Parameters
        ----------
        agency : {"ema", "fda"}
            Whose procedure to follow.
        model : {"fixed", "random", "fda"}, optional
            The model of the EMA's interval, as for `average`; by default ``"fixed"``. The FDA's
            unscaled test always uses ``"fda"``.
        alpha, pair, inference
            As for `average`.

        Returns
        -------
        ReferenceScaledBioequivalence

        Examples
        --------
        >>> import numpy as np
        >>> import agreemod as am
        >>> res = am.BioequivalenceModel.from_formula(
        ...     "np.log(auc) ~ formulation", am.datasets.simulated_crossover(), groups="subject",
        ...     period="period",
        ... ).fit()
        >>> res.average().equivalent, res.reference_scaled("fda").equivalent
        (False, True)
        """
        name = agency.lower() if isinstance(agency, str) else agency
        check_choice("agency", name, list(SWITCHING_SD))
        check_choice("model", model, [*MODELS, None])
        if name == "fda" and model not in ("fda", None):
            raise DataError(
                f"The FDA's procedure has no choice of model: leave out model={show(model)}."
            )
        comparison, robust = self._comparison(pair), self._estimates.method(inference).robust
        return scaled_test(
            comparison, name, model, self._checked_alpha(alpha), robust, self._shared_cautions
        )

    def _criterion(
        self,
        kind: str,
        alpha: float,
        limit: float | None,
        scaling: str,
        pair: Any,
        inference: str | None,
    ) -> ScaledBioequivalence:
        check_choice("scaling", scaling, ("mixed", "reference", "constant"))
        limit = (
            CRITERION_LIMITS[kind] if limit is None else check_between("limit", limit, 0, np.inf)
        )
        comparison, robust = self._comparison(pair), self._estimates.method(inference).robust
        return scaled_criterion(
            comparison, kind, alpha, limit, scaling, robust, self._shared_cautions
        )

    def population(
        self,
        *,
        alpha: float = 0.05,
        limit: float | None = None,
        scaling: Scaling = "mixed",
        pair: Sequence[Any] | None = None,
        inference: str | None = None,
    ) -> ScaledBioequivalence:
        r"""Test population bioequivalence: may a new patient start on either formulation?

        With total variances, the criterion is

        .. math:: \frac{(\mu_T - \mu_R)^2 + \sigma^2_{TT} - \sigma^2_{TR}}
            {\max(\sigma^2_{TR}, 0.04)}.

        Only subjects who completed every period are used.

        Parameters
        ----------
        alpha : float
            The level of the test.
        limit : float, optional
            The largest acceptable criterion; by default the FDA's, 1.7448.
        scaling : {"mixed", "reference", "constant"}
            The denominator. ``"mixed"`` takes the larger of the estimated variance and 0.04.
        pair, inference
            As for `average`.

        Returns
        -------
        ScaledBioequivalence

        Examples
        --------
        >>> import agreemod as am
        >>> data = {"order": ["RT", "TR"] * 3, "R": [4.1, 5.2, 4.6, 3.9, 4.4, 5.0],
        ...         "T": [4.2, 5.1, 4.6, 4.0, 4.3, 5.1]}
        >>> res = am.BioequivalenceModel.from_wide(data, ["R", "T"], sequence="order").fit()
        >>> res.population().components.index.tolist()
        ['mean_diff', 'var_total_ref', 'var_total_test']
        """
        return self._criterion(
            "population", self._checked_alpha(alpha), limit, scaling, pair, inference
        )

    def individual(
        self,
        *,
        alpha: float = 0.05,
        limit: float | None = None,
        scaling: Scaling = "mixed",
        pair: Sequence[Any] | None = None,
        inference: str | None = None,
    ) -> ScaledBioequivalence:
        r"""Test individual bioequivalence: may a patient switch between the formulations?

        With within-subject variances and the subject-by-formulation variance, the criterion is

        .. math:: \frac{(\mu_T - \mu_R)^2 + \sigma^2_D + \sigma^2_{WT} - \sigma^2_{WR}}
            {\max(\sigma^2_{WR}, 0.04)}.

        The reference must be replicated. Only subjects who completed every period are used.

        Parameters
        ----------
        alpha, scaling, pair, inference
            As for `population`.
        limit : float, optional
            The largest acceptable criterion; by default the FDA's, 2.4948.

        Returns
        -------
        ScaledBioequivalence

        Examples
        --------
        >>> import agreemod as am
        >>> data = {"order": ["RTR", "TRR", "RRT"] * 2, "R1": [4.1, 5.2, 4.6, 3.9, 4.4, 5.0],
        ...         "R2": [4.0, 5.1, 4.7, 4.0, 4.4, 4.9], "T": [4.2, 5.1, 4.6, 4.0, 4.3, 5.1]}
        >>> columns = {"R": ["R1", "R2"], "T": ["T"]}
        >>> res = am.BioequivalenceModel.from_wide(data, columns, sequence="order").fit()
        >>> res.individual().scaling
        'constant'
        """
        return self._criterion(
            "individual", self._checked_alpha(alpha), limit, scaling, pair, inference
        )

    @override
    def _wording(self) -> Wording:
        name, first = "ratio of geometric means", self._comparisons[0]
        test = "each test formulation" if self._several else first.test
        return Wording(
            title="Bioequivalence",
            headline=self._estimand.keys[0],
            index_name=f"{name} for {first.direction}" if self._several else name,
            estimator_name="least squares with fixed sequences, subjects, periods and formulations",
            citation="FDA 2001",
            analysis_name=name,
            leading=self._ratio_keys(),
            unlogged=True,
            direction=f"Ratios are {test} over {self._reference}.",
            model=self._model_sentences,
            facts=self._design_rows,
            verdict_tables=self._tabulate_verdicts,
            verdict=self._describe_verdicts,
        )

    @override
    def _pairs(self) -> list[tuple[Any, Any]]:
        return [(pair.reference, pair.test) for pair in self._comparisons]

    def _comparison(self, pair: Sequence[Any] | None) -> FormulationPair:
        """Return the user's `pair`; the first is the reference, unless the model's is the other."""
        method = self._data.method
        if pair is None and self._several:
            raise DataError(
                f"There are {len(method)} formulations ({listing(method.labels)}), which are "
                f"compared two at a time: say which, as in pair={show(self._pairs()[0])}. "
                "summary() shows each against the reference."
            )
        labels = list(method.labels[list(pair_codes(method, pair))])
        if labels[0] == labels[1]:
            raise DataError(f"pair must name two different formulations, not {show(pair)}.")
        matching = (fit for fit in self._comparisons if {fit.reference, fit.test} == set(labels))
        return next(matching, None) or _fit_pair(self._data, *labels)

    def _ratio_keys(self) -> list[str]:
        return [f"ratio[{pair.test}]" if self._several else "ratio" for pair in self._comparisons]

    def _about(self, pair: FormulationPair, notes: Sequence[Note]) -> list[Note]:
        return about(pair.direction, notes) if self._several else list(notes)

    @override
    def _assumptions(self) -> Mapping[str, str]:
        return {"influential_subject": ""}

    @override
    def _readings(self) -> Readings:
        return net_of_periods(self._data)

    @override
    def _run_checks(self) -> list[Check]:
        checks = [*super()._run_checks(), self._scale_check]
        for same_check in zip(*(pair.checks for pair in self._comparisons), strict=True):
            by_pair = zip(same_check, self._comparisons, strict=True)
            outcomes = [(check, pair) for check, pair in by_pair if check is not None]
            if not outcomes:
                continue
            worst, pair = min(outcomes, key=lambda each: (each[0].note is None, each[0].pvalue))
            # The robust interval allows for an interaction and for non-normal errors.
            if worst.note is None or self.cov_type == "robust":
                checks.append(replace(worst, note=None))
            else:
                checks.append(replace(worst, note=self._about(pair, [worst.note])[0]))
        return checks

    @override
    def _fit_notes(self) -> list[Note]:
        notes = [
            note for pair in self._comparisons for note in self._about(pair, pair.exact_fit_notes)
        ]
        for pair, verdict in self._verdicts(None):
            if isinstance(verdict, ReferenceScaledBioequivalence):
                notes += [SWITCHING_SIZE, *self._about(pair, ratio_constraint_notes(verdict))]
        return notes

    @property
    def _shared_cautions(self) -> list[Note]:
        # Reading these from `notes` would work out every verdict first.
        notes = merged(self._notes, filter(None, (check.note for check in self._checked)))
        return [note for note in notes if note.caution and note.code not in _PAIR_CHECKS]

    def _checked_alpha(self, alpha: float) -> float:
        """Check a test's level, and warn if the response does not look logged."""
        alpha = check_between("alpha", alpha, 0, 0.5)
        if self._scale_check.note is not None:
            warn(self._scale_check.note)
        return alpha

    def _verdicts(self, inference: str | None) -> _Verdicts:
        robust = self._estimates.method(inference).robust
        if robust not in self._verdict_cache:
            self._verdict_cache[robust] = self._find_verdicts(robust)
        return self._verdict_cache[robust]

    def _find_verdicts(self, robust: bool) -> _Verdicts:
        """Return each test that the design allows, at the 5% level and in a regulator's order."""
        verdicts: _Verdicts = []
        verdict: BioequivalenceVerdict
        for kind, pair in product(("average", *SWITCHING_SD, *CRITERION_LIMITS), self._comparisons):
            with suppress(DataError):
                if kind == "average":
                    verdict = average_test(pair, "fixed", 0.05, USUAL, robust, ())
                elif kind in CRITERION_LIMITS:
                    verdict = scaled_criterion(
                        pair, kind, 0.05, CRITERION_LIMITS[kind], "mixed", robust, ()
                    )
                elif is_scaled(reference_variance(pair, kind)[0], kind):
                    verdict = scaled_test(pair, kind, None, 0.05, robust, ())
                else:
                    continue
                verdicts.append((pair, verdict))
        return verdicts

    def _design_rows(self) -> list[tuple[str, str]]:
        data = self._data
        sequence = data.factors["sequence"]
        sizes = pd.Series(data.subject.codes).groupby(sequence.codes).nunique()
        shown = [f"{label} ({n:,})" for label, n in zip(sequence.labels, sizes, strict=True)]
        direction = f"each against {self._reference}, two at a time"
        return [
            ("Direction", direction if self._several else self._comparisons[0].direction),
            ("Sequences", ", ".join([*shown[:6], "..."] if len(shown) > 6 else shown)),
            ("Periods", str(len(data.factors["period"]))),
        ]

    def _model_sentences(self) -> list[str]:
        sequences, periods = (len(self._data.factors[role]) for role in ("sequence", "period"))
        sentences = [
            f"The crossover had {counted(sequences, 'sequence')} and {counted(periods, 'period')}.",
            "The model of the logged readings had one error variance, and no carry-over effect.",
            "Average bioequivalence was judged by two one-sided tests at the 5% level, that is, by "
            "the 90% confidence interval of the ratio.",
        ]
        if self._several:
            sentences.append("Each formulation was compared with the reference without the others.")
        return sentences

    def _tabulate_verdicts(self, inference: str | None, digits: int) -> list[Table]:
        verdicts = [
            (f", {pair.test}" if self._several else "", verdict)
            for pair, verdict in self._verdicts(inference)
        ]
        return [verdicts_table(verdicts, digits)]

    def _describe_verdicts(self, digits: int, inference: str | None) -> list[str]:
        # Bioequivalence is judged by the 90% interval, whatever the table's level.
        return [
            sentence
            for pair, verdict in self._verdicts(inference)
            for sentence in verdict_sentences(verdict, pair.direction, digits)
        ]

    def _limits_plot(self, ax: "Axes | None" = None, *, inference: str | None = None) -> "Axes":
        self._checked_alpha(0.05)
        verdicts = [
            (f"{pair.test}: " if self._several else "", verdict)
            for pair, verdict in self._verdicts(inference)
        ]
        return verdicts_plot(verdicts, ax)

    def _residual_plot(self, ax: "Axes | None" = None, *, pair: Any = None) -> "Axes":
        comparison = self._comparison(pair)
        fitted = comparison.data.y[comparison.rows] - comparison.residuals
        return residual_plot(fitted, comparison.residuals, ax)

    def _qq_plot(self, ax: "Axes | None" = None, *, pair: Any = None) -> "Axes":
        return qq_plot(self._comparison(pair).residuals, "Residual", ax)

    @override
    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {"limits": self._limits_plot, "residuals": self._residual_plot, "qq": self._qq_plot}
