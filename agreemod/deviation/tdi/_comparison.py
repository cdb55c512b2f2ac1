"""The distribution of one method's differences from the reference."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from agreemod.base._estimates import CovType, choose_method
from agreemod.data._errors import DataError, counted
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note, merged
from agreemod.deviation._comparison import ReferenceComparison
from agreemod.deviation.tdi._intervals import Choice, RobustChoice, choices
from agreemod.deviation.tdi._source import TDISource
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._shape import normality
from agreemod.inference._deviation_bounds import Bounds
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._document import Table
from agreemod.report._format import number

_FEW_DF = 5


class TDIComparison(ReferenceComparison):
    """A fitted normal difference, and the bounds on its TDI and CP."""

    methods: Sequence[Choice]

    def __init__(self, data: Measurements | None, reference: Any, fit: TDISource) -> None:
        super().__init__(data, reference, fit.differences)
        self.fit, balanced = fit, len(fit.sizes) == 1
        self.estimand = Estimand(fit, Index(fit.parameters, dict), fit.point, fit.cov)
        self.methods, self.refusals = choices(fit)
        self.estimator = "ml" if balanced else "unweighted-means"
        self.estimator_name = "maximum likelihood" if balanced else "unweighted subject means"
        self.citation = "Choudhary and Nagaraja 2007"
        if fit.anova.is_replicated:
            self.citation = "Quiroz and Burdick 2009"

    def bounds(
        self, inference: str | None, options: MonteCarlo, cautions: Sequence[Note]
    ) -> Bounds:
        """Return the bounds that the user named, with those `cautions` that bear on them."""
        choice = self.methods[0]
        if inference is not None:
            choice = choose_method(self.methods, inference, self.refusals)
        found = choice.bounds(self.fit, options)
        normal = ("non_normal", "no_variation")
        cautions = [note for note in cautions if choice.trusts_shape or note.code not in normal]
        found.notes = merged(found.notes, cautions)
        for other in self.methods if choice.trusts_tails else ():
            if isinstance(other, RobustChoice):
                found.robust = partial(other.bounds, self.fit, options)
        return found

    def anova(self) -> pd.DataFrame:
        """Tabulate the one-way analysis of variance."""
        anova = self.fit.anova
        if not anova.is_replicated:
            raise DataError("An ANOVA table needs replicates, and each subject has one pair.")
        df = np.array([anova.n - 1, anova.df[0]], int)
        squares = np.array([anova.var_means / (1 - anova.share[0]), anova.within[0]])
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.array([squares[0] / squares[1], np.nan])
        table = {"df": df, "sum_sq": df * squares, "mean_sq": squares, "F": ratio}
        return pd.DataFrame(table | {"PR(>F)": special.fdtrc(*df, ratio)}, ["subject", "error"])

    def notes(self) -> list[Note]:
        point, df, notes = self.fit.point, int(self.fit.anova.df[0]), []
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

    def checks(self) -> list[Check | None]:
        if self.differences is None:
            return []
        consequence = ", so a TDI may hold a different share of them than intended"
        remedy = 'tdi(inference="nonparametric") assumes no distribution.'
        return [
            *self._trend_checks("Transform the readings, or use BlandAltmanModel with trend=True."),
            normality(
                self.differences.subjects.means,
                100 * self.differences.rounding,
                "differences",
                remedy,
                consequence,
            ),
        ]

    def facts(self) -> list[tuple[str, str]]:
        return [self._pairing_fact(list(self.fit.sizes))]

    def tables(self, alpha: float, digits: int, cov_type: CovType) -> list[Table]:
        if not self.fit.anova.is_replicated:
            return []
        sources = self.anova()[["df", "mean_sq"]].set_axis(["Subjects", "Error"]).itertuples()
        rows = [[name, f"{df:,}", number(square, digits)] for name, df, square in sources]
        return [Table(["Source", "df", "Mean square"], rows, "ANOVA of the differences")]
