"""One method against the reference: what a model of differences fits, once or side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from agreemod.base._estimates import CovType
from agreemod.data._errors import DataError
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.deviation._differences import Differences
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._shape import bias_trend, off_line, spread_trend
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import IntervalMethod
from agreemod.inference._sources import Source
from agreemod.report._document import Table
from agreemod.report._format import number, with_interval


def in_words(row: pd.Series, digits: int) -> str:
    """Write a row of ``to_frame`` for a sentence that has already given the level."""
    estimate, lower, upper = row[["estimate", "lower", "upper"]]
    if np.isfinite(lower) and np.isfinite(upper):
        return with_interval(estimate, lower, upper, digits).replace("(", "(CI ")
    ends = [(words, x) for words, x in (("at least", lower), ("at most", upper)) if np.isfinite(x)]
    interval = "".join(f"{words} {number(end, digits)}" for words, end in ends) or "unbounded"
    return f"{number(estimate, digits)} (CI {interval})"


def replicates_in_words(counts: Any, noun: str) -> str:
    """Write "2 to 3 per subject"."""
    low, high = int(np.min(counts)), int(np.max(counts))
    return f"{low}{f' to {high}' * (high > low)} {noun}"


class Comparison:
    """The fit of one method against the reference.

    A subclass sets the attributes. `data` is None for differences without their readings, and
    `found` is None too for summary statistics.

    Attributes
    ----------
    estimand, methods, refusals
        As `Estimates` takes them.
    estimator, estimator_name, citation, index_name : str
        As the results give them.
    """

    estimand: Estimand[Source]
    methods: Sequence[IntervalMethod[Any]]
    refusals: Mapping[str, str]
    estimator: str
    estimator_name: str
    citation: str
    index_name = "mean difference"

    def __init__(
        self,
        data: Measurements | None,
        reference: Any,
        found: Differences | None,
        scale: str = "difference",
    ) -> None:
        self.data, self.reference, self.found, self.scale = data, reference, found, scale
        self.other = None
        if data is not None:
            self.other = data.method.labels[1 - data.method.position(reference)]

    @property
    def differences(self) -> Differences:
        """The differences, for whatever cannot be done from summary statistics."""
        if self.found is None:
            raise DataError(
                "This needs the differences themselves, but the model was built from summary "
                "statistics. Use from_differences."
            )
        return self.found

    def direction(self, other: Any = None) -> str:
        """Write how the other method, or some `other` words, is compared with the reference."""
        other = self.other if other is None else other
        if self.data is None:
            return "as given"
        if self.scale == "ratio":
            return f"{other} / {self.reference}"
        return f"{other} minus {self.reference}" + ", % of mean" * (self.scale == "percent")

    def notes(self) -> list[Note]:
        """Return what there is to say about the fit."""
        return []

    def checks(self) -> list[Check | None]:
        """Run the checks of the differences; None for one that cannot be made."""
        return []

    def facts(self) -> list[tuple[str, str]]:
        """Return the summary's lines on the design, after the direction."""
        return []

    def tables(self, alpha: float, digits: int, cov_type: CovType) -> list[Table]:
        """Return the summary's tables after the estimates."""
        return []

    def findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        """Return the sentences that follow the bias's; `frame` has this fit's own keys."""
        return []

    def _pairing_fact(self, counts: Any) -> tuple[str, str]:
        """Describe paired differences, from each subject's number of them."""
        text = replicates_in_words(counts, "per subject")
        if self.data is not None and "replicate" in self.data.factors:
            text += f", matched by {self.data.factors['replicate'].name}"
        return "Pairs", text

    def _trend_checks(self, remedy: str, logs: str = "") -> list[Check | None]:
        """Check that one bias and one SD hold at every magnitude."""
        found = self.differences
        if found.magnitude is None:
            return []
        magnitude, means = found.average(found.magnitude), found.subjects.means
        line = means - off_line(magnitude, means)
        sizes = found.average(abs(found.values - line[found.subject]))
        return [
            bias_trend(magnitude, means, 100 * found.rounding, remedy),
            spread_trend(magnitude, sizes, 100 * found.rounding, remedy, logs),
        ]
