"""One method against the reference, and several such comparisons under one set of keys."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from typing_extensions import override

from agreemod.base._estimates import CovType, Estimates
from agreemod.base._subgroups import subgroup_points
from agreemod.data._errors import DataError
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note, about
from agreemod.data._types import Array
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._readings import Readings
from agreemod.diagnostics._shape import (
    ShapeSample,
    bias_trend,
    least_normal,
    off_line,
    single_readings,
    single_sample,
    spread_trend,
    spread_within,
)
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._intervals import Interval, IntervalMethod
from agreemod.inference._outcomes import OneSided
from agreemod.inference._paired import Differences, is_paired, on_scale, replicate_occasions
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._sources import Source
from agreemod.report._axes import axis_label
from agreemod.report._document import Table
from agreemod.report._format import in_sentence, number, spoken, with_interval
from agreemod.report._plots import DifferencePoints

_FEW_SUBJECTS = 100


def estimate_in_words(frame: pd.DataFrame, key: str, digits: int) -> str:
    """Write a row of ``to_frame`` for a sentence that has already given the level."""
    estimate, lower, upper = (frame[column][key] for column in ("estimate", "lower", "upper"))
    if np.isfinite(lower) and np.isfinite(upper):
        return with_interval(estimate, lower, upper, digits).replace("(", "(CI ")
    finite_ends = [
        (words, x) for words, x in (("at least", lower), ("at most", upper)) if np.isfinite(x)
    ]
    interval = (
        "".join(f"{words} {number(end, digits)}" for words, end in finite_ends) or "unbounded"
    )
    return f"{number(estimate, digits)} (CI {interval})"


def replicates_in_words(counts: Any, noun: str) -> str:
    """Write "2 to 3 per subject"."""
    low, high = int(np.min(counts)), int(np.max(counts))
    return f"{low} to {high} {noun}" if high > low else f"{low} {noun}"


class ReferenceComparison:
    """The fit of one method against the reference.

    A subclass sets the attributes. `data` is None for differences without their readings, and
    `differences` is None too for summary statistics.

    Attributes
    ----------
    estimand, methods, refusals
        As `Estimates` takes them.
    estimator, estimator_name, citation, index_name : str
        As the results give them.
    has_trend, level_remedy : bool, str
        Whether the bias and the SD change with the magnitude, and what to do if they should.
    """

    estimand: Estimand[Source]
    methods: Sequence[IntervalMethod[Any]]
    refusals: Mapping[str, str]
    estimator: str
    estimator_name: str
    citation: str
    index_name = "mean difference"
    has_trend = False
    level_remedy = "Transform the readings, or use BlandAltmanModel with trend=True."

    def __init__(
        self,
        data: Measurements | None,
        reference: Any,
        differences: Differences | None,
        scale: str = "difference",
    ) -> None:
        self.data, self.reference, self.scale = data, reference, scale
        self.differences = differences
        self.other = None
        if data is not None:
            self.other = data.method.labels[1 - data.method.position(reference)]

    @property
    def default_method(self) -> IntervalMethod[Any]:
        """The interval method for a user who names none and has not asked for a robust fit."""
        return self.methods[0]

    def require_differences(self) -> Differences:
        """Return the differences, or refuse a model that was built from summary statistics."""
        if self.differences is None:
            raise DataError(
                "This needs the differences themselves, but the model was built from summary "
                "statistics. Use from_differences."
            )
        return self.differences

    def direction(self, other: Any = None) -> str:
        """Write the direction, as in "B minus A"; `other` replaces the other method's name."""
        other = self.other if other is None else other
        if self.data is None:
            return "as given"
        if self.scale == "ratio":
            return f"{other} / {self.reference}"
        difference = f"{other} minus {self.reference}"
        return f"{difference}, % of mean" if self.scale == "percent" else difference

    def in_words(self, key: str) -> str:
        """Name a parameter as a sentence does, after "the"."""
        label = self.estimand.parameters[key].label
        name = self.index_name if key == "bias" else in_sentence(label)
        # A trend's "bias: slope" is the "slope of the bias".
        name = " of the ".join(name.split(": ")[::-1])
        return name if self.data is None else f"{name} ({self.direction()})"

    def normal_at(self, magnitude: Array) -> tuple[Any, Any] | None:
        """Return the mean and the SD of a difference at some magnitudes, if it has a model."""
        return None

    def model_sentences(self) -> list[str]:
        """State the model of the differences, for a paper."""
        return []

    def notes(self) -> list[Note]:
        """Return the notes on the fit."""
        return []

    def checks(self) -> list[Check | None]:
        """Run the checks of the differences; None for one that cannot be made."""
        return []

    def facts(self) -> list[tuple[str, str]]:
        """Return the summary's lines on the design, after the direction."""
        return []

    def tables(self, alpha: float, digits: int, cov_type: CovType) -> list[Table]:
        """Return the summary's tables after the estimates."""
        return []

    def findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        """Return the sentences after the one on the bias; `frame` has this comparison's rows."""
        return []

    def _pairing_fact(self, counts: Any) -> tuple[str, str]:
        """Describe paired differences, from each subject's number of them."""
        text = replicates_in_words(counts, "per subject")
        if self.data is not None and "replicate" in self.data.factors:
            text += f", matched by {self.data.factors['replicate'].name}"
        return "Pairs", text

    def _pairing_sentences(self) -> list[str]:
        """Say how replicates were paired, for a paper."""
        data = self.data
        if data is None or data.counts.max() == 1:
            return []
        if "replicate" not in data.factors:
            return ["Replicates were treated as unpaired, with an error variance for each method."]
        return [
            f"Readings were paired by {spoken(data.factors['replicate'].name)}, and the variance "
            "of the differences was the sum of its parts between and within subjects."
        ]

    def _trend_checks(self, remedy: str, spread_remedy: str = "") -> list[Check | None]:
        """Check that one bias and one SD hold at every magnitude."""
        differences = self.require_differences()
        if differences.magnitude is None:
            return []
        magnitude, means = differences.average(differences.magnitude), differences.subjects.means
        line, rounding = means - off_line(magnitude, means), 100 * differences.rounding
        sizes = differences.average(abs(differences.values - line[differences.subject]))
        singles = None
        if self.data is not None and is_paired(self.data):
            singles = spread_within(differences.magnitude, differences.values, differences.subject)
        return [
            bias_trend(magnitude, means, rounding, remedy),
            spread_trend(magnitude, sizes, rounding, remedy, spread_remedy, singles),
        ]

    def _normality(
        self, values: Array, rounding: float, what: str, remedy: str, consequence: str
    ) -> Check | None:
        """Check one value for each of the differences: by subject, and singly if replicated."""
        differences, data = self.require_differences(), self.data
        samples = [ShapeSample(what, differences.average(values))]
        if data is None or is_paired(data):
            samples += single_sample(what, values, differences.subject, serial=True)
        else:
            readings = Readings(replace(data, y=on_scale(data, self.scale)))
            samples += single_readings(readings, what)
        return least_normal(samples, rounding, remedy, consequence)


def _join_covariances(covs: Sequence[Array]) -> Array:
    """Put covariance matrices on a diagonal, with NaN for the unknown blocks between them."""
    known = linalg.block_diag(*map(np.ones_like, covs)) > 0
    return np.where(known, linalg.block_diag(*covs), np.nan)


class StackedEstimand(Estimand[Source]):
    """The estimands of several comparisons as one, under keys such as ``bias[B]``."""

    def __init__(self, comparisons: Sequence[ReferenceComparison]) -> None:
        self._parts = parts = [each.estimand for each in comparisons]
        parameters = [p.of(c.other) for c in comparisons for p in c.estimand.index.parameters]
        values = np.concatenate([part.estimate for part in parts])
        source = Source()
        source.point = {p.key: value for p, value in zip(parameters, values, strict=True)}
        source.cov = _join_covariances([part.cov for part in parts])
        source.n_units = min(part.source.n_units for part in parts)
        source.chance = max(part.source.chance for part in parts)
        super().__init__(source, Index(parameters, dict), source.point, source.cov)

    @cached_property
    @override
    def robust_cov(self) -> Array:
        return _join_covariances([part.robust_cov for part in self._parts])


class StackedIntervals(IntervalMethod[Source]):
    """One choice of ``inference``, applied to each comparison by its entry in `methods`."""

    def __init__(
        self, comparisons: Sequence[ReferenceComparison], methods: Sequence[IntervalMethod[Any]]
    ) -> None:
        self._parts = list(zip(comparisons, methods, strict=True))
        first = methods[0]
        self.key, self.coincides_with, self.robust = first.key, first.coincides_with, first.robust

    @override
    def n_draws(self, options: MonteCarlo) -> int | None:
        return self._parts[0][1].n_draws(options)

    @override
    def limits(self, estimand: Estimand[Source], tail: float, options: MonteCarlo) -> Interval:
        intervals = [method.clipped_limits(c.estimand, tail, options) for c, method in self._parts]
        shared = [n for n in intervals[0].notes if all(n in other.notes for other in intervals)]
        notes = list(shared)
        for (comparison, _), interval in zip(self._parts, intervals, strict=True):
            notes += about(comparison.direction(), (n for n in interval.notes if n not in shared))
        return Interval(
            np.vstack([interval.array() for interval in intervals]),
            "; ".join(dict.fromkeys(interval.name for interval in intervals)),
            notes,
        )


class ComparisonEstimates(Estimates):
    """The estimates of one or several comparisons, with the interval methods that all offer."""

    def __init__(self, comparisons: Sequence[ReferenceComparison], cov_type: CovType) -> None:
        first = comparisons[0]
        estimand, methods, self._default = first.estimand, first.methods, first.default_method
        if len(comparisons) > 1:
            estimand = StackedEstimand(comparisons)
            offered = [{method.key: method for method in each.methods} for each in comparisons]
            methods = [
                StackedIntervals(comparisons, [by_key[key] for by_key in offered])
                for key in offered[0]
                if all(key in by_key for by_key in offered)
            ]
            self._default = StackedIntervals(comparisons, [c.default_method for c in comparisons])
            # Comparisons of different designs can differ in their defaults.
            if len({each.default_method.key for each in comparisons}) > 1:
                self._default = methods[0]
        refusals = {key: why for each in comparisons for key, why in each.refusals.items()}
        super().__init__(estimand, methods, cov_type, refusals)

    @override
    def method(self, inference: str | None) -> IntervalMethod[Any]:
        if inference is None and self.cov_type != "robust":
            return self._default
        return super().method(inference)


class LargeSampleMethod(IntervalMethod[Source]):
    """A general `method` whose intervals of an SD are too short in a small study, which it notes.

    `kind` names those intervals in the note, and `remedy` is its advice.
    """

    def __init__(
        self,
        method: IntervalMethod[Source],
        kind: str = "bootstrap",
        remedy: str = 'Prefer inference="robust".',
    ) -> None:
        self._method, self._kind, self._remedy = method, kind, remedy
        self.key, self.piles_up = method.key, method.piles_up

    def _with_caution(self, estimand: Estimand[Source], notes: Sequence[Note]) -> Sequence[Note]:
        if estimand.source.n_units >= _FEW_SUBJECTS:
            return notes
        finding = f"With fewer than {_FEW_SUBJECTS} subjects, {self._kind} intervals are too short."
        return [*notes, Note("small_sample", finding, self._remedy, caution=True)]

    @override
    def n_draws(self, options: MonteCarlo) -> int | None:
        return self._method.n_draws(options)

    @override
    def limits(self, estimand: Estimand[Source], tail: float, options: MonteCarlo) -> Interval:
        interval = self._method.limits(estimand, tail, options)
        return replace(interval, notes=self._with_caution(estimand, interval.notes))

    @override
    def bound(
        self, estimand: Estimand[Source], tail: float, side: str, options: MonteCarlo
    ) -> OneSided:
        bound = self._method.bound(estimand, tail, side, options)
        return OneSided(bound.value, bound.name, self._with_caution(estimand, bound.notes))

    @override
    def pvalue(
        self, estimand: Estimand[Source], value: float, side: str, options: MonteCarlo
    ) -> OneSided:
        pvalue = self._method.pvalue(estimand, value, side, options)
        return OneSided(pvalue.value, pvalue.name, self._with_caution(estimand, pvalue.notes))


def difference_points(
    comparison: ReferenceComparison,
    against: str,
    averaged: bool = False,
    by: Any = None,
    margin: Any = None,
) -> DifferencePoints:
    """Set the differences, or the subjects' `averaged` ones, against the mean or the reference."""
    data, differences, scale = comparison.data, comparison.differences, comparison.scale
    if data is None or differences is None or differences.readings is None:
        raise DataError(
            "Plotting differences against means needs the readings themselves: build the model "
            'with from_formula or from_wide, or use plot("cp").'
        )
    (first, second), y = differences.readings, differences.values
    if averaged:
        first, second, y = (
            differences.average(first),
            differences.average(second),
            differences.subjects.means,
        )
    details = [data.quantity, "subject means" if averaged else ""]
    points = DifferencePoints.of(
        first, second, (comparison.reference, comparison.other), details, against
    )
    ylabel = axis_label(comparison.direction(), units=int(scale == "difference"))
    ratio = scale == "ratio"
    points = replace(points, y=np.exp(y) if ratio else y, ylabel=ylabel, agreement=float(ratio))
    # Paired differences are in the order of their occasions; any others belong to a subject.
    if is_paired(data) and not averaged:
        units = replicate_occasions(data), np.arange(len(y))
    else:
        units = data.subject.codes, np.arange(len(y)) if averaged else differences.subject
    return points.marked(subgroup_points(data, by, *units), margin)
