"""The distribution of one method's differences from the reference."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from typing_extensions import override

from agreemod.base._estimates import CovType
from agreemod.data._errors import DataError, counted
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.deviation._comparison import LargeSampleMethod, ReferenceComparison
from agreemod.deviation.tdi._intervals import ClassicalIntervals, tdi_methods
from agreemod.deviation.tdi._source import TDISource
from agreemod.diagnostics._check import Check
from agreemod.inference._counted import (
    CheckedDeviationInference,
    CountedDifferences,
    of_the_readings,
)
from agreemod.inference._differences import NoVariation
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._intervals import IntervalMethod, choose_method
from agreemod.inference._nonparametric import NonparametricBounds
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import Robust
from agreemod.report._document import Table
from agreemod.report._format import number

_FEW_DF = 5


class TDIComparison(ReferenceComparison):
    """A fitted normal difference, and the bounds on its TDI and CP."""

    def __init__(self, data: Measurements | None, reference: Any, source: TDISource) -> None:
        super().__init__(data, reference, source.differences)
        self.source, balanced = source, len(source.sizes) == 1
        self.estimand = Estimand(source, Index(source.parameters, dict), source.point, source.cov)
        methods = tdi_methods(source)
        self.methods, self.refusals = methods.intervals, methods.refusals
        self._bound_methods = methods.bounds
        self.estimator = "ml" if balanced else "unweighted-means"
        self.estimator_name = "maximum likelihood" if balanced else "unweighted subject means"
        self.citation = "Choudhary and Nagaraja 2007"
        if source.anova.is_replicated:
            self.citation = "Quiroz and Burdick 2009"

    @property
    @override
    def default_method(self) -> IntervalMethod[Any]:
        # The user named no bound of the TDI, so these intervals need no note on that choice.
        return ClassicalIntervals()

    @cached_property
    def _counted(self) -> CountedDifferences | None:
        return None if self.differences is None else CountedDifferences(self.differences)

    @override
    def normal_at(self, magnitude: Array) -> tuple[Any, Any]:
        return self.source.point["bias"], self.source.point["sd"]

    @override
    def model_sentences(self) -> list[str]:
        normal = (
            "Unless a bound is called distribution-free, the differences were taken as normal, "
            "with a constant mean and standard deviation."
        )
        return [normal, *self._pairing_sentences()]

    def bounds(
        self, inference: str | None, options: MonteCarlo, cautions: Sequence[Note]
    ) -> CheckedDeviationInference:
        """Return the bounds that the user named, with those `cautions` that bear on them."""
        method = default = self._bound_methods[0]
        if inference is not None:
            method = choose_method(self._bound_methods, inference, self.refusals)
        if isinstance(method, NonparametricBounds):
            notes = of_the_readings(cautions)
            return CheckedDeviationInference(self._counted, self.source, method, options, notes)
        if self.source.point["sd"] == 0:
            default = NoVariation("no variation")
            method = Robust(default) if method.robust else default
        robust = None if method.robust or self.differences is None else Robust(default)
        # A number of refits that suits a bootstrap would be too few pivots for the robust bound.
        refits = isinstance(method, LargeSampleMethod)
        robust_options = MonteCarlo() if refits else None
        return CheckedDeviationInference(
            self._counted, self.source, method, options, cautions, robust, robust_options
        )

    def anova(self) -> pd.DataFrame:
        """Tabulate the one-way analysis of variance."""
        anova = self.source.anova
        if not anova.is_replicated:
            raise DataError("An ANOVA table needs replicates, and each subject has one pair.")
        df = np.array([anova.n - 1, anova.df[0]], int)
        squares = np.array([anova.var_means / (1 - anova.share[0]), anova.within[0]])
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.array([squares[0] / squares[1], np.nan])
        table = {"df": df, "sum_sq": df * squares, "mean_sq": squares, "F": ratio}
        return pd.DataFrame(table | {"PR(>F)": special.fdtrc(*df, ratio)}, ["subject", "error"])

    @override
    def notes(self) -> list[Note]:
        point, df, notes = self.source.point, int(self.source.anova.df[0]), []
        if point["sd"] == 0:
            finding = (
                "Every difference is the same, so the intervals have no width and each bound is "
                "its estimate. They do not allow for rarer, larger differences."
            )
            remedy = (
                "" if self.differences is None else 'cp(delta, inference="nonparametric") does.'
            )
            notes.append(Note("no_variation", finding, remedy, caution=True))
        elif point.get("var_between") == 0:
            finding = (
                "The between-subject variance of the differences is estimated at zero, so the "
                "two mean squares were pooled."
            )
            notes.append(Note("boundary", finding))
        if 0 < df < _FEW_DF:
            pairs = counted(df, "repeated pair")
            finding = f"The within-subject variance rests on {pairs}, which widens the bounds."
            notes.append(Note("few_replicates", finding))
        return notes

    @override
    def checks(self) -> list[Check | None]:
        if self.differences is None:
            return []
        consequence = ", so a TDI may hold a different share of them than intended"
        remedy = 'tdi(inference="nonparametric") assumes no distribution.'
        return [
            *self._trend_checks(self.level_remedy),
            self._normality(
                self.differences.values,
                100 * self.differences.rounding,
                "differences",
                remedy,
                consequence,
            ),
        ]

    @override
    def facts(self) -> list[tuple[str, str]]:
        return [self._pairing_fact(list(self.source.sizes))]

    @override
    def tables(self, alpha: float, digits: int, cov_type: CovType) -> list[Table]:
        if not self.source.anova.is_replicated:
            return []
        sources = self.anova()[["df", "mean_sq"]].set_axis(["Subjects", "Error"]).itertuples()
        rows = [[name, f"{df:,}", number(square, digits)] for name, df, square in sources]
        return [Table(["Source", "df", "Mean square"], rows, "ANOVA of the differences")]
