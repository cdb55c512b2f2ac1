"""Run the shared checks on a batch of outcomes, as `shared_checks` does on one fit."""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import numpy as np

from agreemod.base._checks import EXPLAINED, NEGLIGIBLE
from agreemod.data._types import Array
from agreemod.diagnostics._check import MATERIAL
from agreemod.diagnostics.batch import _shape, _variances
from agreemod.diagnostics.batch._readings import BatchReadings


class Headlines(NamedTuple):
    """Some outcomes' main index and its standard error, and their pairs' SD and bias.

    The last two are (outcomes, pairs). All are NaN for an outcome that could not be fitted.
    """

    estimate: Array
    se: Array
    sd: Array
    bias: Array


def _influential_subject(
    readings: BatchReadings, headlines: Headlines, refit: Callable[[Array], Headlines]
) -> Array:
    """Find outlying subjects that move the index by more than its standard error."""
    outliers = _shape.outlying(readings)
    failed = np.asarray(outliers.any(0))
    if not failed.any():
        return failed
    left_out = outliers[:, failed][readings.data.subject.codes].T
    before = Headlines(*(figures[failed] for figures in headlines))
    after = refit(np.where(left_out, np.nan, readings.outcomes[failed]))
    change = abs(after.estimate - before.estimate)
    moves = np.maximum(abs(after.sd - before.sd), 0.4 * abs(after.bias - before.bias)) / before.sd
    negligible = (change < NEGLIGIBLE) & (moves.max(1) < MATERIAL)
    # Outliers without which there is no fit are influential too.
    failed[failed] = ~((change <= np.fmin(before.se, after.se)) | negligible)
    return failed


def failed_checks(
    readings: BatchReadings,
    assumptions: Collection[str],
    headlines: Headlines,
    refit: Callable[[Array], Headlines],
    robust: bool,
    beta: Array | None = None,
) -> dict[str, Array]:
    """Return, for the code of each of a model's `assumptions`, a mask of the outcomes that fail.

    `refit` fits the same model to other outcomes, in which whole subjects can be missing. `beta`
    holds the outcomes' coefficients, for the check of the covariates.
    """
    by_code: dict[str, Callable[[BatchReadings], Array]] = {
        "linked_replicates": _variances.linked_replicates,
        "confounded_covariate": partial(_variances.confounded_covariate, beta=beta),
        "influential_subject": partial(_influential_subject, headlines=headlines, refit=refit),
        "negative_correlation": _variances.negative_correlation,
        "scale_shift": _variances.scale_shift,
        "interaction": _variances.interaction,
        "unequal_errors": _variances.unequal_errors,
        "unequal_interaction": _variances.unequal_interaction,
        "spread_grows": _shape.spread_grows,
        "non_normal": partial(_shape.non_normal, robust=robust),
    }
    failed = {code: check(readings) for code, check in by_code.items() if code in assumptions}
    for code in failed.keys() & EXPLAINED:
        failed[code] &= ~failed["negative_correlation"]
    return failed
