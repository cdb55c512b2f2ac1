"""The structural model's robust bias and equivalence test, when the errors have long tails."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import agreemod as am
from benchmarks.calibration import Design

SLOPE, WITHIN_RATIO, DECISION = 0.9, 2.25, 1.0


def _fit(n: int, rng: np.random.Generator) -> am.StructuralResults:
    subject, method, _ = np.indices((n, 2, 2)).reshape(3, -1)
    true = rng.normal(0, 0.7, n)
    y = np.column_stack([true, SLOPE * true + rng.normal(0, 0.1, n)])[subject, method]
    y += 0.15 * WITHIN_RATIO ** (method / 2) * rng.standard_t(5, len(y))
    return am.StructuralModel(y, groups=subject, method=method).fit()


def covered(n: int, rng: np.random.Generator) -> dict:
    """Say whether each 95% interval of a bias holds the truth."""
    res, found = _fit(n, rng), {}
    for inference in ("gci", "robust"):
        *_, lower, upper = res.bias_at(DECISION, inference=inference, n_resamples=1999).iloc[0]
        found[f"bias, {inference}"] = lower <= (SLOPE - 1) * DECISION <= upper
    return found


def passed(n: int, rng: np.random.Generator) -> dict:
    """Say whether the ratio of within-subject variances, which is on its limit, passes."""
    res, found = _fit(n, rng), {}
    for inference in ("gci", "robust"):
        table = res.test_bioequivalence(inference=inference, n_resamples=199).table
        found[f"within_ratio, {inference}"] = table.at["within_ratio", "passed"]
    return found


def designs() -> Iterator[Design]:
    """Yield the interval's design, then the test's."""
    yield Design("40 subjects, t5 errors", partial(covered, 40), 500)
    yield Design("40 subjects, t5 errors, on the limit", partial(passed, 40), 500, "size")
