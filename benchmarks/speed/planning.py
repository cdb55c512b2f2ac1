"""The time to find a sample size."""

from collections.abc import Iterator
from functools import partial

from agreemod import power
from benchmarks.speed import Comparison, seconds

GRADES = [0.2] * 5


def comparisons() -> Iterator[Comparison]:
    """Yield the slowest kind of search for each index."""
    for task, search in {
        "CCC, width": partial(power.ccc_width_sample_size, 0.9, 0.1),
        "ICC(2,1), width": partial(power.icc_width_sample_size, 0.8, 0.2, form="icc2"),
        "Kappa, power": partial(power.kappa_sample_size, 0.8, 0.6),
        "Kappa, 6 raters and 5 categories, power": partial(
            power.kappa_sample_size, 0.6, 0.5, prevalence=GRADES, n_raters=6
        ),
        "Limits of agreement, width": partial(power.limits_width_sample_size, 10, 5),
        "Bioequivalence, power": partial(power.bioequivalence_sample_size, 0.3),
    }.items():
        yield Comparison(task, seconds(search, 3, 2), "", None)
