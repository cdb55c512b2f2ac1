"""One method's limits of agreement with the reference: from the SD, or from quantiles."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.base._estimates import CovType, Estimates
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.deviation._comparison import (
    ReferenceComparison,
    estimate_in_words,
    replicates_in_words,
)
from agreemod.deviation.limits._intervals import limits_methods
from agreemod.deviation.limits._repeatability import within_table
from agreemod.deviation.limits._source import (
    KEYS,
    LimitsSource,
    LinearCombinations,
    MatchedReadings,
)
from agreemod.diagnostics._check import Check
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._nonparametric import (
    QUANTILE_KEYS,
    OrderStatistics,
    QuantileEstimand,
    QuantileSource,
)
from agreemod.inference._paired import pair_differences
from agreemod.inference._parameters import Parameter
from agreemod.report._document import Table
from agreemod.report._format import number


def _location_parameter(key: str, label: str, scale: str) -> Parameter:
    """Describe the bias or a limit: a difference, a ratio or a percentage."""
    if scale == "ratio":
        return Parameter.positive(key, label)
    if scale == "percent":
        return Parameter(key, f"{label} (%)")
    return Parameter(key, label, units=1)


class LimitsComparison(ReferenceComparison):
    """The bias and the limits of one method against the reference.

    `magnitude` is where a trend is evaluated, if not at the mean magnitude.
    """

    magnitude: float | None = None
    # This is the label of the plot's middle line.
    centre_name: str
    level_remedy = 'Try trend=True, or scale="ratio".'

    def __init__(self, pairs: MatchedReadings) -> None:
        super().__init__(pairs.data, pairs.reference, pairs.differences, pairs.scale)
        self.pairs = pairs

    def along(self, magnitude: Array, cov_type: CovType) -> Estimates:
        """Return `params` at each magnitude in turn, without the coefficients of a trend."""
        return Estimates(self.estimand, self.methods, cov_type, self.refusals)

    def residuals(self) -> tuple[Array, str]:
        """Return a value for each subject that should be normal, and what it is."""
        label = f"log({self.direction()})" if self.scale == "ratio" else self.direction()
        return self.pairs.differences.subjects.means, label

    def _position_in_words(self) -> str:
        """Say where the limits lie, for a sentence."""
        raise NotImplementedError

    @override
    def facts(self) -> list[tuple[str, str]]:
        counts = self.pairs.subjects.counts
        if self.pairs.paired:
            return [self._pairing_fact(counts)]
        return [("Readings", f"{replicates_in_words(counts, 'per subject and method')}, unpaired")]

    @override
    def findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        lower, upper = (
            estimate_in_words(frame, key, digits) for key in ("lower_limit", "upper_limit")
        )
        return [f"The limits of agreement, {self._position_in_words()}, were {lower} and {upper}."]


_FEW_FOR_TREND = 30
_INDEX_NAMES = {"ratio": "geometric mean ratio", "percent": "mean percentage difference"}


_ANALYSED = {
    "difference": "differences",
    "ratio": "differences of the logarithms",
    "percent": "differences in percent of the mean",
}


def _parameters(scale: str) -> list[Parameter]:
    """Describe `KEYS`, then the coefficients of a trend."""
    ratio, units = scale == "ratio", int(scale == "difference")
    bias, sd = ("Log ratio", "SD of log ratios") if ratio else ("Bias", "SD")
    sd_of_differences = "SD of differences (%)" if scale == "percent" else "SD of differences"
    return [
        _location_parameter("bias", "Geometric mean ratio" if ratio else bias, scale),
        Parameter.positive("sd", sd if ratio else sd_of_differences, units),
        _location_parameter("lower_limit", "Lower limit", scale),
        _location_parameter("upper_limit", "Upper limit", scale),
        Parameter("bias_intercept", f"{bias}: intercept", units=units),
        Parameter("bias_slope", f"{bias}: slope", units=units - 1),
        Parameter("sd_intercept", f"{sd}: intercept", units=units),
        Parameter("sd_slope", f"{sd}: slope", units=units - 1),
    ]


class NormalLimits(LimitsComparison):
    """The bias ± a multiple of the SD, either of which can be a line in the magnitude."""

    citation = "Bland and Altman 1986, 1999"

    def __init__(self, pairs: MatchedReadings) -> None:
        super().__init__(pairs)
        self.lines = lines = LimitsSource(pairs.subjects, pairs.trend, pairs.multiplier)
        self.index_name = _INDEX_NAMES.get(pairs.scale, "mean difference")
        self.has_trend = lines.trend is not None
        if pairs.scale != "difference":
            self.level_remedy = "Try trend=True."
        self.centre_name = "Mean ratio" if pairs.scale == "ratio" else "Bias"
        self.estimator, self.estimator_name = "moments", "sample moments"
        if lines.trend:
            self.estimator = "least-squares"
            self.estimator_name = "regression of the differences and their absolute residuals"
        elif lines.anova.is_replicated:
            self.estimator_name = "analysis of variance with equal weight for each subject"
        self.methods, self.refusals = limits_methods(lines)
        self._evaluate(lines.centre)

    def _combinations(self, parameters: list[Parameter], rows: Array, n: int) -> LinearCombinations:
        logged = np.zeros(len(rows), bool)
        logged[: 4 * n] = np.tile([key != "sd" for key in KEYS], n) & (self.scale == "ratio")
        return LinearCombinations([p.key for p in parameters], rows, logged, n)

    def _evaluate(self, magnitude: float) -> None:
        lines = self.lines
        rows = lines.rows(np.array([magnitude]))[0]
        if lines.trend:
            rows = np.vstack([rows, np.kron(np.eye(2), [[1, -lines.centre], [0, 1]])])
        parameters = _parameters(self.scale)[: len(rows)]
        combinations = self._combinations(parameters, rows, 1)
        values = combinations.reported(rows @ lines.coef)
        slopes = np.where(combinations.logged, values, 1)[:, None] * rows
        estimate = dict(zip(combinations.keys, values, strict=True))
        cov = slopes @ lines.cov @ slopes.T
        self.estimand = Estimand(lines, Index(parameters, combinations), estimate, cov)

    def at(self, magnitude: float) -> "NormalLimits":
        """Return the same trend at one magnitude."""
        other = copy.copy(self)
        other.magnitude = magnitude
        other._evaluate(magnitude)
        return other

    @override
    def along(self, magnitude: Array, cov_type: CovType) -> Estimates:
        if not self.lines.trend:
            return super().along(magnitude, cov_type)
        at_one_magnitude = self.estimand.index.parameters[:4]
        parameters = [
            replace(p, key=f"{p.key}{i}", label=f"{p.label} at {value:g}")
            for i, value in enumerate(magnitude)
            for p in at_one_magnitude
        ]
        rows = self.lines.rows(magnitude).reshape(-1, 4)
        combinations = self._combinations(parameters, rows, len(magnitude))
        estimand = Estimand(self.lines, Index(parameters, combinations))
        return Estimates(estimand, self.methods, cov_type, self.refusals)

    @override
    def normal_at(self, magnitude: Array) -> tuple[Any, Any]:
        bias, slope, sd, sd_slope = self.lines.coef
        if not self.has_trend:
            return bias, sd
        x = magnitude - self.lines.centre
        return bias + slope * x, np.maximum(sd + sd_slope * x, 0)

    def _standardised(self) -> Array:
        """Return each difference's residual from a trend, over its SD."""
        differences, sd = self.pairs.differences, self.lines.coef[2]
        assert differences.magnitude is not None
        bias, sds = self.normal_at(differences.magnitude)
        # A line that nears zero would make outliers of ordinary differences.
        return (differences.values - bias) / (np.maximum(sds, sd / 2) if sd > 0 else np.inf)

    @override
    def residuals(self) -> tuple[Array, str]:
        if not self.has_trend:
            return super().residuals()
        return self.pairs.differences.average(self._standardised()), "Standardised residual"

    @override
    def model_sentences(self) -> list[str]:
        what = _ANALYSED[self.scale]
        sentence = f"The {what} were taken as normal, with a constant mean and standard deviation."
        if self.has_trend:
            sentence = (
                f"The {what} were taken as normal, with a mean and a standard deviation that were "
                "each linear in the mean of the two readings."
            )
        return [sentence, *self._pairing_sentences()]

    @override
    def notes(self) -> list[Note]:
        trend, (sd, slope), notes = self.lines.trend, self.lines.coef[2:], []
        if sd == 0:
            finding = "The differences have no random variation, so the limits equal the bias."
            remedy = "Check that the readings are not copied, or rounded too coarsely."
            notes.append(Note("no_variation", finding, remedy, caution=True))
        if trend and self.lines.n_units < _FEW_FOR_TREND:
            finding = (
                f"With fewer than {_FEW_FOR_TREND} subjects the line for the SD is unstable, and "
                "the intervals of the limits can be too short."
            )
            notes.append(Note("small_sample", finding, caution=True))
        if trend and sd + (slope * trend.unit * trend.x).min() < 0:
            finding = (
                f"The line for the SD is negative {'below' if slope > 0 else 'above'} a magnitude "
                f"of {trend.centre - sd / slope:.6g}, and gives no limits for the subjects there."
            )
            remedy = 'Try scale="ratio".' if self.scale == "difference" else "Try trend=False."
            notes.append(Note("negative_sd", finding, remedy, caution=True))
        return notes

    @override
    def checks(self) -> list[Check | None]:
        differences = self.pairs.differences
        consequence = ", so the limits may hold a different share of them than intended"
        remedy = 'Look at plot("qq") for outliers.'
        if self.has_trend:
            return [self._normality(self._standardised(), 0, "residuals", remedy, consequence)]
        remedy += ' fit("nonparametric") gives limits that assume no distribution.'
        spread_remedy = 'Or scale="ratio".' if self.scale == "difference" else ""
        return [
            *self._trend_checks("Try trend=True.", spread_remedy),
            self._normality(
                differences.values, 100 * differences.rounding, "differences", remedy, consequence
            ),
        ]

    @override
    def _position_in_words(self) -> str:
        return f"{self.lines.multiplier:g} standard deviations to each side"

    @override
    def facts(self) -> list[tuple[str, str]]:
        facts = [*super().facts(), ("Limits", f"{self.lines.multiplier:g} SD each side")]
        if self.magnitude is not None:
            facts.append(("At", f"magnitude = {self.magnitude:g}"))
        elif self.lines.trend:
            facts.append(("At", f"the mean magnitude ({self.lines.centre:.6g})"))
        return facts

    @override
    def tables(self, alpha: float, digits: int, cov_type: CovType) -> list[Table]:
        if self.lines.trend or not self.lines.anova.is_replicated:
            return []
        names = ["Paired differences"] if self.pairs.paired else [self.reference, self.other]
        return [within_table(self.pairs, names, alpha, digits, cov_type)]

    @override
    def findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        sentences = super().findings(frame, digits)
        if self.lines.trend:
            bias, sd = (number(frame["estimate"][f"{key}_slope"], digits) for key in KEYS[:2])
            sentences.append(
                f"For each unit of magnitude, the mean of the two readings, the "
                f"{'log ratio' if self.scale == 'ratio' else 'bias'} changed by {bias} and the "
                f"standard deviation by {sd}."
            )
        return sentences


class QuantileLimits(LimitsComparison):
    """The median, and the quantiles at which normal limits would lie."""

    estimator = "nonparametric"
    estimator_name = "sample quantiles"
    citation = "Bland and Altman 1999"
    centre_name = "Median"

    def __init__(self, pairs: MatchedReadings) -> None:
        super().__init__(pairs)
        data, scale, differences = pairs.data, pairs.scale, pairs.differences
        if not pairs.paired:
            differences = pair_differences(data, data.method.position(pairs.reference), scale)
        self._quantiles = source = QuantileSource(differences, pairs.multiplier, scale == "ratio")
        noun = {"ratio": "ratio", "percent": "percentage difference"}.get(scale, "difference")
        self.index_name = f"median {noun}"
        labels = (
            "Median ratio" if scale == "ratio" else "Median bias",
            "Lower limit",
            "Upper limit",
        )
        parameters = [
            _location_parameter(key, label, scale)
            for key, label in zip(QUANTILE_KEYS, labels, strict=True)
        ]
        self.estimand = QuantileEstimand(source, Index(parameters, dict), source.point, source.cov)
        self.methods = [OrderStatistics()]
        self.refusals = dict.fromkeys(
            ("exact", "mover", "approximate", "gci", "bootstrap", "bca", "parametric-bootstrap"),
            'is for limits from the SD, which fit() gives without "nonparametric"',
        )

    @override
    def notes(self) -> list[Note]:
        return self._quantiles.notes()

    @override
    def model_sentences(self) -> list[str]:
        return [f"No distribution was assumed for the {_ANALYSED[self.scale]}."]

    @override
    def checks(self) -> list[Check | None]:
        spread_remedy = 'Or scale="ratio".' if self.scale == "difference" else ""
        return self._trend_checks("Try trend=True with the default estimator.", spread_remedy)

    @override
    def _position_in_words(self) -> str:
        return f"at the percentiles {self._quantiles.percentiles}"

    @override
    def facts(self) -> list[tuple[str, str]]:
        return [*super().facts(), ("Limits", f"percentiles {self._quantiles.percentiles}")]
