"""The size of the mixed models' tests and of the robust ones, on each test's limit."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.calibration import Design
from benchmarks.calibration.bioequivalence import LOG_LIMIT, shift_to_limit, simulate


def average(design: str, n: int, variances: tuple, lost: float, rng: np.random.Generator) -> dict:
    """Say whether each analysis of the ratio passes one study."""
    res = simulate(design, n, LOG_LIMIT, 0.2, variances, lost, rng)
    found = {model: res.average(model=model).equivalent for model in ("fixed", "random", "fda")}
    return {**found, "fixed, robust": res.average(inference="robust").equivalent}


def individual(n: int, variances: tuple, rng: np.random.Generator) -> dict:
    """Say whether the individual criterion passes a study with long-tailed errors."""
    shift = shift_to_limit("individual", *variances)
    res = simulate("TRTR/RTRT", n, shift, 0.2, variances, 0, rng, tails=True)
    return {
        f"individual, {name}": res.individual(inference=name).equivalent for name in ("t", "robust")
    }


def designs() -> Iterator[Design]:
    """Yield the designs; without an interaction, the subjects' effects have a correlation of 1."""
    for design, n, variances, lost in (
        ("TRTR/RTRT", 24, (0.09, 0.09, 0), 0.15),
        ("TRTR/RTRT", 24, (0.04, 0.04, 0.04), 0.15),
        ("TRR/RTR/RRT", 36, (0.04, 0.09, 0), 0.15),
    ):
        name = f"{design}, {n} subjects, variances {variances}, {lost:.0%} drop out"
        yield Design(name, partial(average, design, n, variances, lost), 600, "size")
    variances = (0.09, 0.09, 0.03)
    name = f"TRTR/RTRT, 24 subjects, variances {variances}, t5 errors"
    yield Design(name, partial(individual, 24, variances), 1000, "size")
