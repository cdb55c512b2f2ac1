"""The scatter of replicates within subjects, and the repeatability coefficient."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from typing_extensions import override

from agreemod.base._estimates import CovType, Estimates
from agreemod.base._repeatability import repeatability_table
from agreemod.data._errors import DataError, listing
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.deviation.limits._source import MatchedReadings
from agreemod.inference._delta import Components
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._intervals import (
    BCa,
    Bootstrap,
    Interval,
    IntervalMethod,
    LogDelta,
    ParametricBootstrap,
    Pivots,
    Wald,
)
from agreemod.inference._paired import downdate, on_scale
from agreemod.inference._parameters import Parameter
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import Robust
from agreemod.inference._sources import CHANCE_OF_SINGLES, Deletions, Source
from agreemod.report._document import Table
from agreemod.report._format import confidence, number, with_interval


class WithinSubjectSource(Source):
    """Pooled within-subject SDs, from each subject's (row's) scatter and degrees of freedom."""

    chance = CHANCE_OF_SINGLES

    def __init__(self, keys: Sequence[str], scatter: Array, df: Array) -> None:
        self._scatter, self._df, self.n_units, self.df = scatter, df, len(df), df.sum(0)
        self._estimates = sds = self._sds(scatter.sum(0), self.df)
        self.point = dict(zip(keys, sds, strict=True))
        self.cov = np.diag(sds**2 / (2 * np.maximum(self.df, 1)))

    @staticmethod
    def _sds(scatter: Array, df: Array) -> Array:
        return np.sqrt(scatter / np.where(df > 0, df, np.nan))

    @override
    def reweighted(self, weights: Array) -> Components:
        return self.by_name(self._sds(weights @ self._scatter, weights @ self._df))

    def _chi_squares(self, rng: np.random.Generator, size: int) -> Array:
        """Draw each method's sample variance over its true one."""
        df = np.maximum(self.df, 1)
        return rng.chisquare(df, (size, len(df))) / df

    @override
    def simulated(self, rng: np.random.Generator, size: int) -> Components:
        return self.by_name(self._estimates * np.sqrt(self._chi_squares(rng, size)))

    @override
    def pivots(self, rng: np.random.Generator, size: int) -> Components:
        return self.by_name(self._estimates / np.sqrt(self._chi_squares(rng, size)))

    @override
    def leave_out(self) -> Deletions:
        sds = self._sds(downdate(self._scatter.sum(0), self._scatter), self.df - self._df)
        return Deletions(self.by_name(sds), units=np.arange(self.n_units))


class ChiSquareSD(IntervalMethod[WithinSubjectSource]):
    """The exact interval of a normal SD."""

    key = "exact"
    # MOVER is the default for the limits, and for a single variance it is this interval.
    coincides_with = ("mover",)

    @override
    def limits(
        self, estimand: Estimand[WithinSubjectSource], tail: float, options: MonteCarlo
    ) -> Interval:
        df = np.maximum(estimand.source.df, 1)[:, None]
        factors = np.sqrt(df / special.chdtri(df, [tail, 1 - tail]))
        return Interval(estimand.estimate[:, None] * factors, "chi-square")


def _within_sds(
    names: Sequence[Any], scatter: Array, counts: Array, scale: str, cov_type: CovType
) -> Estimates:
    label = "Within-subject SD" + {"ratio": " of logs", "percent": " (%)"}.get(scale, "")
    units = int(scale == "difference")
    parameters = [
        Parameter.positive(f"sd{i}", f"{label} for {n}", units) for i, n in enumerate(names)
    ]
    source = WithinSubjectSource([p.key for p in parameters], scatter, np.maximum(counts - 1, 0))
    estimand = Estimand(source, Index(parameters, dict), source.point, source.cov)
    methods: list[IntervalMethod[Any]] = [
        ChiSquareSD(),
        Robust(ChiSquareSD()),
        Bootstrap(),
        BCa(),
        ParametricBootstrap(),
        Pivots(),
        LogDelta(),
        Wald(),
    ]
    return Estimates(estimand, methods, cov_type)


def _as_ratios(table: pd.DataFrame) -> None:
    """Turn the coefficients of logarithms into ratios, in place."""
    ends = table.columns.intersection(
        ["estimate", "lower", "upper", "robust_lower", "robust_upper"]
    )
    with np.errstate(over="ignore"):
        table[ends] = np.exp(table[ends])
    table["se"] *= table["estimate"]
    table.attrs["labels"] = {"estimate": "Repeatability ratio", "sd": "Within-subject SD of logs"}


def repeatability(
    data: Measurements,
    pairs: MatchedReadings,
    cov_type: CovType,
    alpha: float,
    inference: str | None,
    options: Mapping[str, Any],
) -> pd.DataFrame:
    """Tabulate each method of `data`, on the scale and with the multiplier of `pairs`."""
    labels, unreplicated = data.method.labels, data.counts.max(0) < 2
    if unreplicated.all():
        raise DataError(
            "Repeatability needs replicates, and no method has two readings of any subject."
        )
    y, k = on_scale(data, pairs.scale, data.subject.codes), len(labels)
    # Measuring from a reading of the same cell makes the scatter of equal readings exactly 0.
    cell, origin = data.subject.codes * k + data.method.codes, np.zeros(data.counts.size)
    origin[cell] = y
    scatter = replace(data, y=y - origin[cell]).cell_scatter()
    sds = _within_sds(list(labels), scatter, data.counts, pairs.scale, cov_type)
    methods = labels.rename(data.method.name)
    table = repeatability_table(sds, methods, alpha, inference, options, pairs.multiplier)
    if pairs.scale == "ratio":
        _as_ratios(table)
    if unreplicated.any():
        finding = f"There are no replicates by {listing(labels[unreplicated])}."
        table.attrs["notes"].append(Note("no_replicates", finding))
    if "replicate" in data.factors:
        finding = (
            "The methods took their replicates together. Any change in a subject from one to the "
            "next counts against both methods' repeatability."
        )
        remedy = "The repeatability() of a CCCModel with time= takes that change out."
        table.attrs["notes"].append(Note("linked_replicates", finding, remedy, caution=True))
    return table


def within_table(
    pairs: MatchedReadings, names: Sequence[Any], alpha: float, digits: int, cov_type: CovType
) -> Table:
    """Tabulate the scatter behind the limits: each method's, or the paired differences'."""
    is_replicated = pairs.subjects.counts.max(0) > 1
    names = [name for name, replicated in zip(names, is_replicated, strict=True) if replicated]
    scatter, counts = (
        pairs.subjects.scatter[:, is_replicated],
        pairs.subjects.counts[:, is_replicated],
    )
    sds = _within_sds(names, scatter, counts, pairs.scale, cov_type)
    table = repeatability_table(sds, pd.Index(names), alpha, None, {}, pairs.multiplier)
    if pairs.scale == "ratio":
        _as_ratios(table)

    def cells(*columns: str) -> list[str]:
        return [with_interval(a, b, c, digits) for a, b, c in table[list(columns)].to_numpy()]

    level, sd = confidence(alpha), "SD of logs" if pairs.scale == "ratio" else "SD"
    columns_by_header = {
        "": list(map(str, names)),
        f"{sd} ({level})": cells("sd", "sd_lower", "sd_upper"),
    }
    if not pairs.paired:
        columns_by_header[f"Repeatability coefficient ({level})"] = cells(
            "estimate", "lower", "upper"
        )
    if "robust_lower" in table:
        robust = sds.conf_int(alpha, inference="robust")
        ends = (robust if pairs.paired else table[["robust_lower", "robust_upper"]]).to_numpy()
        columns_by_header[f"Robust {level}"] = [
            " to ".join(number(x, digits) for x in row) for row in ends
        ]
    rows = [list(row) for row in zip(*columns_by_header.values(), strict=True)]
    return Table(list(columns_by_header), rows, "Within subjects")
