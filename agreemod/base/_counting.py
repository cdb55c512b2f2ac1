"""The differences of any fit's paired readings, for a TDI or a CP that is counted."""

from collections.abc import Sequence
from typing import Any

from agreemod.base._analysis import Analysis
from agreemod.base._observed import check_percentages, compared_methods, paired_differences
from agreemod.data._errors import DataError
from agreemod.diagnostics._check import FEWEST
from agreemod.inference._counted import (
    CountedDifferences,
    cautions_of_percent,
    check_counted_inference,
    percent_cp,
)
from agreemod.inference._outcomes import Bound
from agreemod.inference._paired import Differences


def fit_differences(fit: Analysis, methods: tuple[int, int]) -> Differences:
    """Pair the readings. Clusters are the independent units if they have biases of their own."""
    implied, gaps = fit.implied(), fit.contradiction().gaps
    clustered = implied.cluster_biases or any(gap.kind == "cluster" for gap in gaps)
    return paired_differences(implied, methods, clustered)


def count_differences(
    fit: Analysis, methods: tuple[int, int], required: bool
) -> CountedDifferences | None:
    """Count a pair's differences. If that cannot be done, say why only if it is `required`."""
    try:
        if methods[0] == methods[1]:
            raise DataError(
                'inference="nonparametric" needs two different methods. For one method\'s '
                "agreement with itself, leave it out."
            )
        differences = fit_differences(fit, methods)
    except DataError:
        if required:
            raise
        return None
    # A value of a continuous covariate selects a handful of subjects, whose count would mislead.
    too_few = fit.implied().rows is not None and differences.subject.max() + 1 < FEWEST
    return None if too_few and not required else CountedDifferences(differences)


def cp_in_percent(
    fit: Analysis,
    pair: Sequence[Any] | None,
    delta: float | None,
    percent: float,
    alpha: float,
    inference: str | None,
) -> Bound:
    """Count the share of differences within a margin in percent, or `delta` if that is wider."""
    check_counted_inference(inference)
    check_percentages(fit.data)
    differences = fit_differences(fit, compared_methods(fit.implied(), pair))
    return percent_cp(differences, delta, percent, alpha, cautions_of_percent(fit.results.notes))
