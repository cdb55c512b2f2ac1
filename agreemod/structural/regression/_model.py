"""What the regressions of one method on another share: a point for each subject."""

from typing import Any

import numpy as np
from typing_extensions import override

from agreemod.base._model import AgreementModel
from agreemod.data._errors import DataError, NotEstimableError, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.structural._line import LinePoints

AVERAGED = Note("averaged", "Each point is the mean of a subject's replicates by each method.")


class RegressionModel(AgreementModel):
    """A line through the subjects who have both methods, with `reference` on the x axis."""

    _max_methods = 2
    reference: Any

    @override
    def _adopt(self, data: Measurements) -> None:
        self._check_methods(data)
        self._check_sample(data)
        paired = data.only_subjects(data.counts.min(1) > 0, "a point needs both methods")
        if len(paired.subject) < self._min_subjects:
            raise DataError(
                f"Too few subjects in column {show(data.subject.name)} have a reading by both "
                f"methods: {listing(paired.subject.labels)}. A line needs {self._min_subjects}."
            )
        super()._adopt(paired)

    @override
    def _prepare(self) -> None:
        data = self._data
        code = 0 if self.reference is None else data.method.position(self.reference)
        self._points = points = LinePoints.of(data, code)
        for label, values in zip(points.methods, (points.x, points.y), strict=True):
            if np.ptp(values) == 0:
                raise NotEstimableError(
                    f"Method {show(label)} gives every subject the same value ({values[0]:g}), so "
                    "there is no line.",
                    "Check that it is the right column.",
                )
