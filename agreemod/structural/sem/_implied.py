"""What a structural model implies of each pair of readings, and why it may contradict them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from typing_extensions import override

from agreemod.data._measurements import Measurements
from agreemod.data._pairs import MOST_COMPARED_PAIRS, ReadingPairs
from agreemod.diagnostics._crossover import period_effects
from agreemod.diagnostics._implied import (
    Cause,
    Gap,
    ImpliedDifferences,
    normal_figures,
    option_cause,
)
from agreemod.structural.sem._moments import Form


class StructuralDifferences(ImpliedDifferences):
    """The differences T - R = alpha + (beta - 1) u + q + e_T - e_R, with any period effects."""

    fallback = "BlandAltmanModel describes the differences without a line; observed() counts them."

    def __init__(
        self, data: Measurements, reference: Any, point: Mapping[str, float], form: Form
    ) -> None:
        super().__init__(data, reference)
        self._point, self._form, self._periods = point, form, period_effects(data)
        self._reference_code = 0 if reference is None else data.method.position(reference)
        errors = point["var_equation"] + point["var_within_ref"] + point["var_within_test"]
        self._variance = (point["slope"] - 1) ** 2 * point["var_between_ref"] + errors

    def _sign(self, methods: tuple[int, int]) -> int:
        return 1 if methods[0] == self._reference_code else -1

    @override
    def moments(self, pairs: ReadingPairs) -> tuple[Any, Any] | None:
        """Condition on the subject's level, the average of its means by the two methods.

        Unless the slope is 1, differences vary less among subjects of one level than among all.
        """
        data, point, code = self.data, self._point, self._reference_code
        slope, between = point["slope"], point["var_between_ref"]
        # These are the variances of a subject's two means, given its true value.
        ref = point["var_within_ref"] / data.counts[:, code]
        test = point["var_within_test"] / data.counts[:, 1 - code] + point["var_equation"]
        var_level = ((slope + 1) ** 2 * between + test + ref) / 4
        covariance = ((slope**2 - 1) * between + test - ref) / 2
        level = (data.cell_sums(data.y - self._periods) / data.counts).mean(1)
        # With a slope of -1 and no errors, every subject has the same level.
        gradient = covariance / np.where(var_level > 0, var_level, np.inf)
        mean = self._sign(pairs.methods) * (point["mean_diff"] + gradient * (level - level.mean()))
        variance, subject = self._variance - gradient * covariance, data.subject.codes[pairs.first]
        return mean[subject] + pairs.differences(self._periods), variance[subject]

    @override
    def reported(self, methods: tuple[int, int]) -> Mapping[str, float]:
        shifts = self.pairs(methods, MOST_COMPARED_PAIRS).differences(self._periods)
        biases = self._sign(methods) * self._point["mean_diff"] + shifts
        return normal_figures(biases, self._variance**0.5, 1 / len(biases))

    @override
    def causes(self, gap: Gap) -> Sequence[Cause]:
        if gap.kind == "pairing":
            remedy = (
                f'If they were taken together, use BlandAltmanModel with time="{gap.column}" for '
                "the differences, and DemingModel, which averages replicates, for the line."
            )
            return [Cause("It counts the subject's own change as each method's error.", remedy)]
        if gap.kind == "level":
            return [Cause("It gives each method one error variance at all levels.")]
        if self._form == "line" and gap.figure == "sd" and gap.model < gap.observed:
            explanation = "It puts every subject's true values exactly on the line."
            return [option_cause(explanation, equation_error=True)]
        return []
