"""How often the checks of a count model object, to the right model and to a Poisson one."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.calibration import Design
from benchmarks.calibration._counts import Counts

POISSON = {"family": "poisson", "interaction": False, "zero_inflated": False}
RIGHT = {
    "Poisson, median 4": Counts(1.5),
    "Poisson, median 4, 2 replicates": Counts(1.5, replicates=2),
    "Poisson, median 20, subject variance 2": Counts(3, var_subject=2),
    "Poisson ICC, median 0.6, 3 replicates": Counts(-0.5, effects=(0,), replicates=3),
    "NB2, median 20": Counts(3, nb2=0.2),
    "10% extra zeros, median 20": Counts(3, zeroed=0.1),
}
WRONG = {
    "NB2, dispersion 0.2, median 4": Counts(1.5, nb2=0.2),
    "NB2, dispersion 0.1, median 20, 2 replicates": Counts(3, replicates=2, nb2=0.1),
    "Interaction 0.1, median 20, 2 replicates": Counts(3, replicates=2, var_interaction=0.1),
    "10% extra zeros, median 4": Counts(1.5, zeroed=0.1),
}


def false_flags(counts: Counts, rng: np.random.Generator) -> dict:
    """Say whether any check objects to the right model."""
    return {"any check": counts.fit(rng).diagnose()["flagged"].any()}


def flags(counts: Counts, rng: np.random.Generator) -> dict:
    """Say which checks object to a Poisson fit."""
    flagged = counts.fit(rng, **POISSON).diagnose()["flagged"]
    return dict(flagged.filter(["overdispersion", "interaction", "excess_zeros"]))


def simulated(counts: Counts, rng: np.random.Generator) -> dict:
    """Say which tests of `check_fit` reject a Poisson fit at the 5% level."""
    pvalues = counts.fit(rng, **POISSON).check_fit(n_resamples=39, rng=rng)["pvalue"]
    return {f"check_fit, {name}": pvalue <= 0.05 for name, pvalue in pvalues.items()}


def designs() -> Iterator[Design]:
    """Yield designs with 30 subjects and a subject variance of 0.5."""
    for name, counts in RIGHT.items():
        yield Design(name, partial(false_flags, counts), 200, "size")
    for name, counts in WRONG.items():
        yield Design(name, partial(flags, counts), 60, "power")
    yield Design("Poisson counts, median 4", partial(simulated, Counts(1.5)), 300, "size")
    for name in ("NB2, dispersion 0.2, median 4", "10% extra zeros, median 4"):
        yield Design(name, partial(simulated, WRONG[name]), 100, "power")
