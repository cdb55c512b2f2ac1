"""Limits of agreement at a multiple of the SD."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from agreemod.base._estimates import CovType, Estimates
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.deviation.limits._comparison import Limits, Pairs, level
from agreemod.deviation.limits._intervals import offered
from agreemod.deviation.limits._lines import KEYS, Combinations, Lines
from agreemod.deviation.limits._repeatability import within_table
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._shape import normality
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._parameters import Parameter
from agreemod.report._document import Table
from agreemod.report._format import number

_FEW_FOR_TREND = 30
_INDEX_NAMES = {"ratio": "geometric mean ratio", "percent": "mean percentage difference"}


def _parameters(scale: str) -> list[Parameter]:
    """Describe `KEYS`, then the coefficients of a trend."""
    ratio, units = scale == "ratio", int(scale == "difference")
    bias, sd = ("Log ratio", "SD of log ratios") if ratio else ("Bias", "SD")
    return [
        level("bias", "Geometric mean ratio" if ratio else bias, scale),
        Parameter.positive(
            "sd", sd if ratio else "SD of differences" + " (%)" * (scale == "percent"), units
        ),
        level("lower_limit", "Lower limit", scale),
        level("upper_limit", "Upper limit", scale),
        Parameter("bias_intercept", f"{bias}: intercept", units=units),
        Parameter("bias_slope", f"{bias}: slope", units=units - 1),
        Parameter("sd_intercept", f"{sd}: intercept", units=units),
        Parameter("sd_slope", f"{sd}: slope", units=units - 1),
    ]


class NormalLimits(Limits):
    """The bias ± a multiple of the SD, either of which can be a line in the magnitude."""

    citation = "Bland and Altman 1986, 1999"

    def __init__(self, pairs: Pairs) -> None:
        super().__init__(pairs)
        self.lines = lines = Lines(pairs.subjects, pairs.trend, pairs.multiplier)
        self.index_name = _INDEX_NAMES.get(pairs.scale, "mean difference")
        self.centre_name = "Mean ratio" if pairs.scale == "ratio" else "Bias"
        self.estimator, self.estimator_name = "moments", "sample moments"
        if lines.trend:
            self.estimator = "least-squares"
            self.estimator_name = "regression of the differences and their absolute residuals"
        elif lines.anova.is_replicated:
            self.estimator_name = "analysis of variance with equal weight for each subject"
        self.refusals = {
            "exact": "is for single pairs without a trend",
            "nonparametric": 'needs limits that are quantiles too: use fit("nonparametric")',
        }
        self._evaluate(lines.centre)

    def _combinations(self, parameters: list[Parameter], rows: Array, n: int) -> Combinations:
        logged = np.zeros(len(rows), bool)
        logged[: 4 * n] = np.tile([key != "sd" for key in KEYS], n) & (self.scale == "ratio")
        return Combinations([p.key for p in parameters], rows, logged, n)

    def _evaluate(self, magnitude: float) -> None:
        lines = self.lines
        rows = lines.rows(np.array([magnitude]))[0]
        if lines.trend:
            rows = np.vstack([rows, np.kron(np.eye(2), [[1, -lines.centre], [0, 1]])])
        parameters = _parameters(self.scale)[: len(rows)]
        wanted = self._combinations(parameters, rows, 1)
        values = wanted.reported(rows @ lines.coef)
        slopes = np.where(wanted.logged, values, 1)[:, None] * rows
        estimate = dict(zip(wanted.keys, values, strict=True))
        cov = slopes @ lines.cov @ slopes.T
        self.estimand = Estimand(lines, Index(parameters, wanted), estimate, cov)
        self.methods = offered(lines, wanted)

    def at(self, magnitude: float) -> "NormalLimits":
        """Return the same trend at one magnitude."""
        other = copy.copy(self)
        other.magnitude = magnitude
        other._evaluate(magnitude)
        return other

    def along(self, magnitude: Array, cov_type: CovType) -> Estimates:
        if not self.lines.trend:
            return super().along(magnitude, cov_type)
        own = self.estimand.index.parameters[:4]
        parameters = [
            replace(p, key=f"{p.key}{i}", label=f"{p.label} at {value:g}")
            for i, value in enumerate(magnitude)
            for p in own
        ]
        rows = self.lines.rows(magnitude).reshape(-1, 4)
        wanted = self._combinations(parameters, rows, len(magnitude))
        estimand = Estimand(self.lines, Index(parameters, wanted))
        return Estimates(estimand, offered(self.lines, wanted), cov_type, self.refusals)

    def residuals(self) -> tuple[Array, str]:
        trend, (bias, slope, sd, sd_slope) = self.lines.trend, self.lines.coef
        if not trend:
            return super().residuals()
        x = trend.x * trend.unit
        # A line that nears zero would make outliers of ordinary differences.
        sds = np.maximum(sd + sd_slope * x, sd / 2) if sd > 0 else np.inf
        values = trend.found.average((trend.found.values - bias - slope * x) / sds)
        return values, "Standardised residual"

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

    def checks(self) -> list[Check | None]:
        trend, values = self.lines.trend, self.residuals()[0]
        so = ", so the limits may hold a different share of them than intended"
        remedy = 'Look at plot("qq") for outliers.'
        if trend:
            return [normality(values, 0, "residuals", remedy, so)]
        remedy += ' fit("nonparametric") gives limits that assume no distribution.'
        other = 'Or scale="ratio".' * (self.scale == "difference")
        return [
            *self._trend_checks("Try trend=True.", other),
            normality(values, 100 * self.differences.rounding, "differences", remedy, so),
        ]

    def _reach(self) -> str:
        return f"{self.lines.multiplier:g} standard deviations to each side"

    def facts(self) -> list[tuple[str, str]]:
        facts = [*super().facts(), ("Limits", f"{self.lines.multiplier:g} SD each side")]
        if self.magnitude is not None:
            facts.append(("At", f"magnitude = {self.magnitude:g}"))
        elif self.lines.trend:
            facts.append(("At", f"the mean magnitude ({self.lines.centre:.6g})"))
        return facts

    def tables(self, alpha: float, digits: int, cov_type: CovType) -> list[Table]:
        if self.lines.trend or not self.lines.anova.is_replicated:
            return []
        names = ["Paired differences"] if self.pairs.paired else [self.reference, self.other]
        return [within_table(self.pairs, names, alpha, digits, cov_type)]

    def findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        sentences = super().findings(frame, digits)
        if self.lines.trend:
            bias, sd = (number(frame.loc[f"{key}_slope", "estimate"], digits) for key in KEYS[:2])
            sentences.append(
                f"For each unit of magnitude, the mean of the two readings, the "
                f"{'log ratio' if self.scale == 'ratio' else 'bias'} changed by {bias} and the "
                f"standard deviation by {sd}."
            )
        return sentences
