"""What an ICC fit implies of the differences between two raters, and why it may contradict them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from typing_extensions import override

from agreemod.concordance.icc._source import ICCSource
from agreemod.data._pairs import MOST_COMPARED_PAIRS, ReadingPairs
from agreemod.data._patterns import counted_rows
from agreemod.diagnostics._check import FEWEST
from agreemod.diagnostics._implied import Cause, Gap, ImpliedDifferences


class RaterDifferences(ImpliedDifferences):
    """The SD of two raters' differences. Raters are random, so the model has no bias for a pair."""

    fallback = "The SEM is then only an average: observed() gives the counted figures."

    def __init__(self, source: ICCSource, pattern: Mapping[str, Any]) -> None:
        super().__init__(source.layout.data)
        self.rows = counted_rows(self.data, pattern) if pattern else None
        # The intervals of crossed raters allow for any dependence within a cluster.
        self.cluster_biases = source.layout.cluster is not None
        self._fixed = source.layout.exog @ source.fit.beta
        errors = source.sds.get("sem_consistency")
        self._variance = 2 * sum(source.point[name] for name in errors) if errors else None

    @override
    def moments(self, pairs: ReadingPairs) -> tuple[Any, Any] | None:
        # Two raters who share few subjects have an SD that says little about the rest.
        if self._variance is None or len(np.unique(self.data.subject.codes[pairs.first])) < FEWEST:
            return None
        shifts = pairs.differences(self._fixed)
        return shifts + np.mean(pairs.differences(self.values) - shifts), self._variance

    @override
    def reported(self, methods: tuple[int, int]) -> Mapping[str, float]:
        if self._variance is None:
            return {}
        # A covariate that changes within subjects, such as the session, adds to the differences.
        shifts = self.pairs(methods, MOST_COMPARED_PAIRS).differences(self._fixed)
        return {"sd": float(np.sqrt(self._variance + (shifts.var() if len(shifts) else 0)))}

    @override
    def causes(self, gap: Gap) -> Sequence[Cause]:
        if gap.kind == "pairing":
            remedy = (
                f'If they were taken together, fit CCCModel with time="{gap.column}", and refine().'
            )
            return [Cause("It counts the subject's own change as the raters' error.", remedy)]
        if gap.kind == "level":
            remedy = (
                'Read the SEM as an average over the levels. CCCModel(error="by_level") lets the '
                "error of positive readings follow the level."
            )
            return [Cause("It gives the ratings one error variance at all levels.", remedy)]
        if len(self.data.method) > 2:
            explanation = "It pools the scatter of all the raters, but some pairs agree better."
            return [Cause(explanation, "pairwise() fits each pair of raters alone.")]
        return []
