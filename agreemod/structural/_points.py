"""The points that a line between two methods is fitted to."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from agreemod.data._measurements import Measurements
from agreemod.data._types import Array


@dataclass(frozen=True)
class Points:
    """Each subject's mean by the reference, `x`, and by the other method, `y`.

    Attributes
    ----------
    averaged_out : (subjects, 2)
        The variance of single readings that taking those means has removed.
    """

    x: Array
    y: Array
    methods: tuple[Any, Any]
    averaged_out: Array

    @classmethod
    def of(cls, data: Measurements, reference: int) -> "Points":
        """Average the readings of subjects who all have both methods."""
        order = [reference, 1 - reference]
        x, y = data.cell_means().T[order]
        first, second = data.method.labels[order]
        replicated = data.nobs > 2 * len(x)
        lost = (data.cell_scatter() / data.counts)[:, order] if replicated else np.zeros((1, 2))
        return cls(x, y, (first, second), lost)
