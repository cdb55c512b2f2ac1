"""What limits of agreement share, however they are estimated."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from agreemod.base._estimates import CovType, Estimates
from agreemod.data._measurements import Measurements
from agreemod.data._types import Array
from agreemod.deviation._anova import Subjects
from agreemod.deviation._comparison import Comparison, in_words, replicates_in_words
from agreemod.deviation._differences import Differences
from agreemod.deviation.limits._trend import Trend
from agreemod.inference._parameters import Parameter


@dataclass(frozen=True)
class Pairs:
    """Two methods' matched readings, reduced on the `scale` of analysis.

    For replicates that are not `paired`, `subjects` has each method's own scatter, and `found`
    holds the differences of the subjects' means, or with a `trend` every combination's.
    """

    data: Measurements
    reference: Any
    scale: str
    multiplier: float
    paired: bool
    found: Differences
    subjects: Subjects
    trend: Trend | None


def level(key: str, label: str, scale: str) -> Parameter:
    """Describe the bias or a limit: a difference, a ratio or a percentage."""
    if scale == "ratio":
        return Parameter.positive(key, label)
    return Parameter(key, label + " (%)" * (scale == "percent"), units=int(scale == "difference"))


class Limits(Comparison):
    """The bias and the limits of one method against the reference.

    `magnitude` is where a trend is evaluated, if not at the mean magnitude.
    """

    magnitude: float | None = None
    # What the line in the middle of the plot is called.
    centre_name: str

    def __init__(self, pairs: Pairs) -> None:
        super().__init__(pairs.data, pairs.reference, pairs.found, pairs.scale)
        self.pairs = pairs

    def along(self, magnitude: Array, cov_type: CovType) -> Estimates:
        """Return `params` at each magnitude in turn, without the coefficients of a trend."""
        return Estimates(self.estimand, self.methods, cov_type, self.refusals)

    def residuals(self) -> tuple[Array, str]:
        """Return a value for each subject that should be normal, and what it is."""
        label = f"log({self.direction()})" if self.scale == "ratio" else self.direction()
        return self.pairs.found.subjects.means, label

    def _reach(self) -> str:
        """Say where the limits lie, for a sentence."""
        raise NotImplementedError

    def facts(self) -> list[tuple[str, str]]:
        counts = self.pairs.subjects.counts
        if self.pairs.paired:
            return [self._pairing_fact(counts)]
        return [("Readings", f"{replicates_in_words(counts, 'per subject and method')}, unpaired")]

    def findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        lower, upper = (in_words(frame.loc[key], digits) for key in ("lower_limit", "upper_limit"))
        return [f"The limits of agreement, {self._reach()}, were {lower} and {upper}."]
