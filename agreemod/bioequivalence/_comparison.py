"""One test formulation against the reference, from the rows of those two alone."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from agreemod.bioequivalence import _anova as anova
from agreemod.bioequivalence._completers import Completers
from agreemod.bioequivalence._mixed import MixedContrast, mixed_contrast
from agreemod.bioequivalence._source import Statistics
from agreemod.data._errors import DataError, counted, listing
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note, merged
from agreemod.data._types import Array
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._shape import normality
from agreemod.report._format import p_value

SINGLE = "one period gives no comparison within a subject"


def left_out(data: Measurements, used: Array, reason: str) -> list[Note]:
    """Note the subjects that an analysis cannot use."""
    lost = data.subject.labels[~used]
    finding = f"Left out {counted(len(lost), 'subject')} ({listing(lost)}): {reason}."
    return [Note("left_out", finding)] * bool(len(lost))


class Comparison:
    """The fixed-effects fit of two formulations, with their periods and sequences as they were.

    Attributes
    ----------
    used, rows : ndarray
        Whether each subject, and each row, is in that fit.
    errors : dict
        The pooled error, and each replicated formulation's own, by the key of its CV.
    """

    def __init__(self, data: Measurements, reference: Any, test: Any) -> None:
        self.data = data = data if len(data.method) == 2 else data.only_methods([reference, test])
        self.reference, self.test = reference, test
        self.direction, self.code = f"{test} against {reference}", data.method.position(reference)
        self.is_test = data.method.codes != self.code
        self.used = data.counts.sum(1) > 1
        self.rows = self.used[data.subject.codes]
        self.contrast, error, self.residuals = anova.fixed_effects(data, self.is_test, self.rows)
        self.errors = {"cv_within": error}
        for key, rows in (("cv_within_ref", ~self.is_test), ("cv_within_test", self.is_test)):
            if (own := anova.within_variance(data, rows)) is not None:
                self.errors[key] = own
        self._mixed: dict[str, MixedContrast] = {}

    def mixed(self, model: str) -> MixedContrast:
        """Fit a mixed model to every row, once."""
        if model not in self._mixed:
            self._mixed[model] = mixed_contrast(self.data, self.is_test, model)
        return self._mixed[model]

    @property
    def statistics(self) -> Statistics:
        """What lies behind each of ``params``."""
        return {"ratio": self.contrast, "mean_diff": self.contrast, **self.errors}

    @property
    def cvs(self) -> dict[str, Any]:
        """The within-subject CVs."""
        return {key: float(anova.log_normal_cv(own.value)) for key, own in self.errors.items()}

    def usage(self, used: Array, reason: str, notes: Iterable[Note]) -> dict[str, Any]:
        """Return the fields of a verdict that say which subjects it used, and its notes."""
        labels = self.data.subject.labels
        notes = merged(self.data.notes, left_out(self.data, used, reason), notes)
        return {"subjects": labels[used], "excluded": labels[~used], "notes": notes}

    @property
    def exact(self) -> list[Note]:
        """Note a fit without error."""
        finding = "The model fits exactly, so the interval has no width."
        remedy = "Check that one formulation's readings are not a copy of the other's."
        return [Note("exact_fit", finding, remedy, caution=True)] * (self.contrast.se == 0)

    @cached_property
    def checks(self) -> tuple[Check | None, Check | None]:
        """The checks of what the usual intervals assume, where the design allows them."""
        return self._interaction(), self._normality()

    def doubts(self, robust: bool, pooled: bool) -> list[Note]:
        """Return the failed checks that bear on an analysis, which may have a `pooled` error."""
        checks = () if robust else self.checks[not pooled :]
        return [check.note for check in checks if check and check.note]

    def _normality(self) -> Check | None:
        subject = self.data.subject.codes[self.rows]
        x = anova.deviations(self.is_test[self.rows] * 1.0, subject)
        scores, sizes = np.bincount(subject, x * self.residuals), np.bincount(subject, x * x)
        return normality(
            scores[sizes > 0] / np.sqrt(sizes[sizes > 0]),
            1e-12 * abs(self.data.y).max(),
            "subjects' differences between the formulations",
            'Compare the verdicts of fit(cov_type="robust").',
            ", so the usual intervals may be too narrow",
        )

    def _interaction(self) -> Check | None:
        """Test the fixed-effects model's one error, if the reference has replicates."""
        with suppress(DataError):
            check = Check(
                "interaction", np.nan, Completers(self.data, self.code).interaction_pvalue()
            )
            if check.pvalue >= 0.05:
                return check
            return check.flagged(
                "The difference between the formulations varies more from subject to subject than "
                f"the errors explain (p-value {p_value(check.pvalue)}). The fixed-effects model "
                "leaves that out, so its interval of the ratio is too short.",
                'Use average(model="fda"), or fit(cov_type="robust").',
            )
        return None
