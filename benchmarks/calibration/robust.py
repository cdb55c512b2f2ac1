"""Coverage of every model's default and robust intervals, on normal and non-normal readings."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np

import agreemod as am
from benchmarks.calibration import Design
from benchmarks.calibration._worlds import ANALYSES, NORMAL, WORLDS, truth


def coverage(name: str, world: str, n: int, rng: np.random.Generator) -> dict:
    """Say whether each interval of one study holds the population's index."""
    analysis, found = ANALYSES[name], dict.fromkeys(("default", "robust"))
    try:
        res = analysis.fit(world, n, rng)
        for label, inference in (("default", None), ("robust", "robust")):
            lower, upper = analysis.limits(res, inference)
            found[label] = lower <= truth(name, world) <= upper
    except am.DataError:
        pass
    return found


def width(name: str, rng: np.random.Generator) -> dict:
    """Return the robust interval's width over that of the generalized one."""
    analysis = ANALYSES[name]
    res = analysis.fit(NORMAL, 60, rng)
    robust, usual = (np.ptp(analysis.limits(res, inference)) for inference in ("robust", "gci"))
    return {"robust": robust / usual}


def designs() -> Iterator[Design]:
    """Yield each model in each world at each size, and then the price on normal readings."""
    for name, world, n in product(ANALYSES, WORLDS, (15, 30, 100)):
        yield Design(f"{name}; {world}; {n} subjects", partial(coverage, name, world, n), 600)
    for name in ("CCC", "CCC, replicates", "ICC(2,1)", "Count CCC"):
        yield Design(f"{name}; normal; 60 subjects", partial(width, name), 300, "width over gci's")
