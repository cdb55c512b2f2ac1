"""What limits of agreement or a TDI imply of each pair of readings."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from typing_extensions import override

from agreemod.data._measurements import Measurements
from agreemod.data._pairs import ReadingPairs
from agreemod.deviation._comparison import ReferenceComparison
from agreemod.diagnostics._implied import Cause, Gap, ImpliedDifferences, normal_figures
from agreemod.diagnostics._occasions import pairing_cause
from agreemod.inference._paired import on_scale

_SCALE_WORDS = {"ratio": "on the log scale", "percent": "in percent of the mean"}


class ComparedDifferences(ImpliedDifferences):
    """The differences under a model of them; `comparison_for` fits a pair of labels.

    With three or more methods, each pair is checked as a fit of its own.
    """

    def __init__(
        self,
        data: Measurements,
        first: ReferenceComparison,
        comparison_for: Callable[[Any], ReferenceComparison],
    ) -> None:
        super().__init__(data, first.reference)
        self._first, self._comparison_for = first, comparison_for
        self.scale_words = _SCALE_WORDS.get(first.scale, "")
        self.follows_level = first.has_trend
        if len(data.method) == 2:
            self.values = on_scale(data, first.scale)

    @override
    def moments(self, pairs: ReadingPairs) -> tuple[Any, Any] | None:
        if len(self.data.method) > 2:
            return None
        y = self.data.y
        normal = self._first.normal_at(y[pairs.first] / 2 + y[pairs.second] / 2)
        return None if normal is None else (normal[0], normal[1] ** 2)

    @override
    def reported(self, methods: tuple[int, int]) -> Mapping[str, float]:
        if self._first.scale != "difference":
            return {}
        comparison = self._comparison_for(list(self.data.method.labels[list(methods)]))
        levels = comparison.require_differences().magnitude
        assert levels is not None
        normal = comparison.normal_at(levels)
        return {} if normal is None else normal_figures(*normal, 1 / np.size(normal[0]))

    @override
    def causes(self, gap: Gap) -> Sequence[Cause]:
        if gap.kind == "pairing":
            return [pairing_cause(self.data, gap.column, "time")]
        if gap.kind == "column":
            explanation = (
                f"It has one {'SD' if gap.figure == 'sd' else 'bias'} for every {gap.column}."
            )
            remedy = f"To let it change with {gap.column}, fit a CCCModel and call its refine()."
            return [Cause(explanation, remedy)]
        if gap.kind == "level" and not self.follows_level:
            return [Cause("It has one SD for every level.", self._first.level_remedy)]
        if self.follows_level and gap.figure == "sd":
            return [Cause("Its SD is a line through absolute residuals that it takes as normal.")]
        if gap.kind == "overall" and np.ptp(self.data.counts.min(1)) > 0:
            return [Cause("It weighs subjects equally, and those with more readings differ.")]
        return []
