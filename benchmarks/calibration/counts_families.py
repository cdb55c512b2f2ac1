"""Coverage of the count CCC beyond Poisson pairs: other families, an interaction, extra zeros."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.calibration import Design
from benchmarks.calibration._counts import Counts
from benchmarks.calibration.counts import covers

DESIGNS = {
    "Poisson, median 20, 15 subjects": Counts(3, 15),
    "Poisson, median 20": Counts(3),
    "Poisson, median 20, 100 subjects": Counts(3, 100),
    "Poisson ICC, median 1, 3 replicates": Counts(0, effects=(0,), replicates=3),
    "NB2, median 150": Counts(5, nb2=0.05),
    "NB1, median 20": Counts(3, nb1=2),
    "NB2, 3 methods, 20% missing": Counts(3, effects=(-0.3, 0.1, 0.2), nb2=0.05, missing=0.2),
    "Interaction, median 20, 2 replicates": Counts(3, replicates=2, var_interaction=0.1),
    "10% extra zeros, median 20, 2 replicates": Counts(3, replicates=2, zeroed=0.1),
    "30% extra zeros, ICC, median 2, 4 replicates": Counts(0.7, 30, (0,), 4, zeroed=0.3),
    "t5 subjects, median 20": Counts(3, tails=5),
    "t5 subjects, median 20, 100 subjects": Counts(3, 100, tails=5),
}


def coverage(counts: Counts, rng: np.random.Generator) -> dict:
    """Say which intervals cover."""
    res = counts.fit(rng)
    options = {"n_resamples": 1000, "rng": rng}
    return {name: covers(res, counts.truth, name, **options) for name in ("z", "gci", "robust")}


def designs() -> Iterator[Design]:
    """Yield designs with a subject variance of 0.5, and 30 subjects unless they say otherwise."""
    for name, counts in DESIGNS.items():
        yield Design(name, partial(coverage, counts), 400)
