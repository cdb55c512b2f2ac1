"""What a CIA fit implies of each pair of readings, and why it may contradict them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.data._measurements import Measurements
from agreemod.data._pairs import ReadingPairs
from agreemod.data._patterns import counted_rows, settable
from agreemod.data._types import Array
from agreemod.diagnostics._implied import Cause, Gap, ImpliedDifferences, bias_along, normal_figures
from agreemod.individual._mixed import CIAMixedSource


class CIADifferences(ImpliedDifferences):
    """The differences under the moment estimator, in which subjects weigh equally."""

    averages_levels = True

    def __init__(self, data: Measurements, references: Sequence[Any]) -> None:
        super().__init__(data, next(iter(references), None))

    def _bias_and_variance(self, methods: tuple[int, int]) -> tuple[float, float]:
        data, columns = self.data, list(methods)
        both = data.counts[:, columns].all(1)
        if not both.any():
            return np.nan, np.nan
        biases = np.diff(data.cell_means()[both][:, columns])
        scatter = data.cell_scatter()[both][:, columns] / data.counts[both][:, columns]
        return float(biases.mean()), float(biases.var() + scatter.sum(1).mean())

    @override
    def moments(self, pairs: ReadingPairs) -> tuple[Any, Any] | None:
        return self._bias_and_variance(pairs.methods)

    @override
    def reported(self, methods: tuple[int, int]) -> Mapping[str, float]:
        # The moments assume no distribution, so they imply no mean absolute error.
        bias, variance = self._bias_and_variance(methods)
        return {"bias": bias, "sd": variance**0.5, "rmse": (variance + bias**2) ** 0.5}

    @override
    def causes(self, gap: Gap) -> Sequence[Cause]:
        if gap.kind == "pairing":
            explanation = (
                "It counts the subject's own change as error. That change also enters the "
                "replicates' variance, by which the CIA is scaled, and so draws the CIA towards 1."
            )
            remedy = f'If they were taken together, use TDIModel with time="{gap.column}".'
            return [Cause(explanation, remedy)]
        if np.ptp(self.data.counts[:, list(gap.methods)], axis=0).any():
            return [
                Cause("It weighs subjects equally, and those with more replicates are not typical.")
            ]
        return []


class AdjustedCIADifferences(CIADifferences):
    """The differences under the mixed model, each at its own readings' covariates."""

    averages_levels = False
    fallback = (
        "The CIA without covariates needs no model of the variances, and fit_each(by=) gives it "
        "for each subgroup."
    )

    def __init__(
        self,
        data: Measurements,
        references: Sequence[Any],
        source: CIAMixedSource,
        pattern: Mapping[str, Any],
    ) -> None:
        super().__init__(data, references)
        self._source = source
        self.rows = counted_rows(data, pattern) if pattern else None

    @override
    def columns(self) -> Mapping[Any, pd.Series]:
        return settable(self.data)

    def _variance(self, methods: tuple[int, int]) -> float:
        return float(self._source.fit.theta @ self._source.difference_weights(*methods))

    @override
    def moments(self, pairs: ReadingPairs) -> tuple[Any, Any] | None:
        fitted: Array = self.data.design.matrix @ self._source.fit.beta
        return pairs.differences(fitted), self._variance(pairs.methods)

    @override
    def reported(self, methods: tuple[int, int]) -> Mapping[str, float]:
        profile, (first, second) = self._source.profile, methods
        biases = (profile.rows[second] - profile.rows[first]) @ self._source.fit.beta
        return normal_figures(biases, self._variance(methods) ** 0.5, profile.weights)

    @override
    def causes(self, gap: Gap) -> Sequence[Cause]:
        if gap.kind == "column" and gap.figure == "bias":
            cause = bias_along(self.data, gap.column, self.columns()[gap.column])
            if self.data.origin.columns:
                # The shared remedy for wide data is refine(), which the CIA lacks.
                term = f"{self.data.method.name} * {gap.column}"
                remedy = f"Use from_formula on long data, with {term}."
                return [Cause(cause.explanation, remedy, cause.change)]
            return [cause]
        if gap.kind == "column":
            return [Cause(f"It does not let the scatter change with {gap.column}.")]
        if gap.kind == "level":
            return [Cause("It gives each method one error variance at all levels.")]
        return super().causes(gap) if gap.kind == "pairing" else []
