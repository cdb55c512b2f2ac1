"""What a CCC fit implies of each pair of readings, and why it may contradict them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.concordance.ccc._estimator import CCCEstimator, occasions
from agreemod.concordance.ccc._level import LevelEstimator
from agreemod.concordance.ccc._level_fit import LEVEL
from agreemod.concordance.ccc._mixed import MixedEstimator
from agreemod.data._columns import is_number
from agreemod.data._errors import DataError, quoted
from agreemod.data._pairs import ReadingPairs
from agreemod.data._patterns import counted_rows
from agreemod.data._profile import Profile
from agreemod.data._types import Array
from agreemod.diagnostics._implied import (
    Cause,
    Gap,
    ImpliedDifferences,
    bias_along,
    normal_figures,
    option_cause,
)
from agreemod.diagnostics._occasions import pairing_cause
from agreemod.diagnostics._readings import means
from agreemod.mixed.covariance._structure import MarginalCovariance

# A column whose ranks follow the subjects' means this closely stands for their level.
_SAME_RANKS = 0.98
# No two pairs have quite the same level, so those within this factor of one are counted there.
_NEAR_LEVEL = 1.1
_POOLED = "It pools the scatter of all the methods."


class CCCDifferences(ImpliedDifferences):
    """The differences under any estimator of the CCC. This class serves the moment estimators."""

    fallback = 'Use estimator="reml" and refine(), or report the counted figures of observed().'

    def __init__(self, fitted: CCCEstimator, reference: Any = None) -> None:
        super().__init__(fitted.data, reference)
        self._fitted, self.together = fitted, occasions(fitted.data)
        self.rows = counted_rows(fitted.data, fitted.pattern) if fitted.pattern else None

    @override
    def columns(self) -> Mapping[Any, pd.Series]:
        return self._fitted.columns()

    @override
    def moments(self, pairs: ReadingPairs) -> tuple[Any, Any] | None:
        source = self._fitted.differences(*pairs.methods)
        time = 0 * pairs.first if self.together is None else self.together[pairs.first]
        return means(time, pairs.differences(self.values))[time], source.variance(source.point)

    @override
    def sd_without_each(self, methods: tuple[int, int]) -> Array | None:
        source = self._fitted.differences(*methods)
        if source.unit != "subject":
            return None
        try:
            deletions = source.deletions
        except DataError:
            return None
        return None if deletions.units is None else deletions.parts["sd"]

    @override
    def reported(self, methods: tuple[int, int]) -> Mapping[str, float]:
        fitted = self._fitted.differences(*methods).fitted
        return normal_figures(fitted.means[0], fitted.sds[0], fitted.weights)

    @override
    def causes(self, gap: Gap) -> Sequence[Cause]:
        if gap.kind == "pairing":
            return [pairing_cause(self.data, gap.column, "time")]
        if gap.kind == "overall" and gap.figure == "sd" and len(self.data.method) > 2:
            return [Cause(_POOLED, "pairwise() fits each pair alone.")]
        return []


class MixedModelDifferences(CCCDifferences):
    """The differences under a mixed model, each at its own readings' covariates."""

    _fitted: MixedEstimator
    fallback = (
        "refine() searches for a structure that suits these data; observed() gives the counted "
        "figures."
    )

    def __init__(self, fitted: MixedEstimator, reference: Any = None) -> None:
        super().__init__(fitted, reference)
        self._structure = structure = fitted.fit.structure
        self.follows_level = structure.residual.is_logarithmic and self._level_column is not None
        self.cluster_biases = "var_cluster_method" in structure.names

    @cached_property
    def _level_column(self) -> Any:
        """The column of a further formula that ranks the subjects as their means do, if any."""
        data = self.data
        level = pd.Series(means(data.subject.codes, data.y)[data.subject.codes]).rank()
        for name, column in () if data.extra is None else data.extra.items():
            varies = is_number(column) and column.nunique() > 1 and level.nunique() > 1
            if varies and abs(np.corrcoef(column.rank(), level)[0, 1]) > _SAME_RANKS:
                return name
        return None

    def _profile_of(self, pairs: ReadingPairs) -> Profile:
        """Make each pair a pattern, at which the two methods have their own rows' columns."""
        data, k, n = self.data, len(self.data.method), len(pairs)
        assert data.extra is not None
        rows = [pairs.second if code == pairs.methods[1] else pairs.first for code in range(k)]
        grid = data.extra.iloc[np.concatenate(rows)].reset_index(drop=True)
        if data.method.name in grid:
            codes = np.repeat(np.arange(k), n)
            grid[data.method.name] = pd.Categorical.from_codes(codes, data.method.labels)
        return Profile(np.zeros((k, n, 0)), np.full(n, 1 / n), (), data.method.name, grid)

    @override
    def moments(self, pairs: ReadingPairs) -> tuple[Any, Any] | None:
        fit, implied = self._fitted.fit, self._fitted.covariance.implied
        theta = dict(zip(self._structure.names, fit.theta, strict=True))
        mean = pairs.differences(self.data.design.matrix @ fit.beta)
        if self.data.extra is None:
            return mean, implied.difference(theta, *pairs.methods)
        implied = MarginalCovariance(self._structure, self._profile_of(pairs))
        return mean, implied.differences(theta, *pairs.methods)

    @override
    def causes(self, gap: Gap) -> Sequence[Cause]:
        if gap.kind == "pairing":
            return super().causes(gap)
        if gap.kind == "cluster":
            return [option_cause("", cluster_interaction=True)]
        causes = []
        if gap.figure == "sd" and self.follows_level and "error_formula" in self.data.formulas:
            explanation = (
                f"Its error variance follows {self._level_column}, which follows the subjects' own "
                "means, so it takes the differences between subjects for error."
            )
            causes.append(option_cause(explanation, error="by_level", error_formula=None))
        if gap.kind == "overall":
            return [*causes, *self._causes_overall(gap)]
        if gap.kind == "level":
            explanation = "" if self.follows_level else "The error changes with the level."
            return causes if self.follows_level else [option_cause(explanation, error="by_level")]
        return [*causes, *self._causes_along(gap)]

    def _causes_overall(self, gap: Gap) -> list[Cause]:
        data, covariance, errors = self.data, self._fitted.covariance, self._structure.residual
        causes, replicated = [], data.counts.max() > 1
        if gap.figure == "bias":
            weighted = "It gives the precise readings more weight, and their bias is not typical."
            return [Cause(weighted)] if errors.is_logarithmic else []
        if errors.is_serial and "signal_ar1" not in self._structure.names:
            explanation = (
                "It can explain a smooth change in the subject only as each method's own "
                "correlated error."
            )
            if gap.model > gap.observed:
                causes.append(option_cause(explanation, signal="ar1"))
        if len(data.method) > 2 and not covariance.unequal_interactions:
            options = {"interaction": "by_method"} if replicated else {}
            causes.append(option_cause(_POOLED, **options, error="by_method"))
        if replicated and not covariance.separates_error and gap.model < gap.observed:
            explanation = "It gives a subject no bias of its own with each method."
            causes.append(option_cause(explanation, interaction=True))
        if covariance.shared(self._fitted.source.point) == 0:
            causes.append(Cause("It cannot give the methods a negative covariance."))
        return causes

    def _causes_along(self, gap: Gap) -> list[Cause]:
        data, column = self.data, self.columns().get(gap.column)
        name, method = quoted(gap.column), quoted(data.method.name)
        numeric = column is not None and is_number(column)
        if gap.figure == "bias":
            return [bias_along(data, gap.column, column)]
        explanation = f"The scatter changes with {gap.column} in a way that the model does not."
        if column is not None and not numeric:
            # A time that no formula uses is held as labels, though they may be numbers.
            numeric = column.astype("category").cat.categories.dtype.kind in "iuf"
        causes = []
        varies_within = pd.Series(column).groupby(data.subject.codes).nunique().max() > 1
        if numeric and varies_within:
            # Each method then has its own slope in each subject.
            causes.append(option_cause(explanation, vc_formula={"drift": f"0 + {method}:{name}"}))
        if gap.column != self._level_column and not self._structure.residual.is_logarithmic:
            causes.append(
                option_cause(explanation, error_formula=name if numeric else f"C({name})")
            )
        return causes or [Cause(explanation)]


class LevelModelDifferences(CCCDifferences):
    """The differences under an error that grows with the level, each at its own level."""

    _fitted: LevelEstimator
    fallback, follows_level = MixedModelDifferences.fallback, True

    def __init__(self, fitted: LevelEstimator, reference: Any = None) -> None:
        super().__init__(fitted, reference)
        if LEVEL in fitted.pattern:
            others = {name: value for name, value in fitted.pattern.items() if name != LEVEL}
            distance = abs(np.log(fitted.fit.design.occasions.level / fitted.pattern[LEVEL]))
            self.rows = counted_rows(fitted.data, others) & (distance <= np.log(_NEAR_LEVEL))

    @override
    def columns(self) -> Mapping[Any, pd.Series]:
        # The check divides the pairs by their level in any case.
        return {name: column for name, column in super().columns().items() if name != LEVEL}

    @override
    def moments(self, pairs: ReadingPairs) -> tuple[Any, Any] | None:
        fit = self._fitted.fit
        level = fit.design.occasions.level[pairs.first]
        variance = 2 * (fit.error_variances(level) + fit.interaction_variances(level))
        return pairs.differences(fit.design.deviations(fit.within)), variance

    @override
    def causes(self, gap: Gap) -> Sequence[Cause]:
        if gap.kind == "level":
            return [Cause("The scatter is not a power of the level.")]
        if gap.kind == "column" and gap.figure == "bias":
            return [bias_along(self.data, gap.column, self.columns().get(gap.column))]
        return super().causes(gap)


def implied_differences(fitted: CCCEstimator, reference: Any = None) -> CCCDifferences:
    """Return the account of the differences that suits an estimator."""
    if isinstance(fitted, MixedEstimator):
        return MixedModelDifferences(fitted, reference)
    if isinstance(fitted, LevelEstimator):
        return LevelModelDifferences(fitted, reference)
    return CCCDifferences(fitted, reference)
