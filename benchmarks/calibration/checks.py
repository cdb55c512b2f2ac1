"""How often the checks raise a flag: on data that suit the model, and on data that do not."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np

import agreemod as am
from benchmarks.calibration import Design
from benchmarks.calibration._worlds import ANALYSES, NORMAL, WORLDS


def flags(name: str, world: str, n: int, rng: np.random.Generator) -> dict:
    """Say whether a check fails, and whether the summary adds the robust interval."""
    try:
        res = ANALYSES[name].fit(world, n, rng)
    except am.DataError:
        return {}
    shown = "Robust 95% CI" in res.summary().as_text()
    return {"any check": res.diagnose()["flagged"].any(), "robust shown": shown}


def designs() -> Iterator[Design]:
    """Yield every model on normal readings, and the CCC on the others."""
    names = [name for name in ANALYSES if ANALYSES[name].key != "tdi" or name == "TDI"]
    cases = [*product(names, [NORMAL], (15, 100)), *product(["CCC"], WORLDS[1:], (15, 100))]
    for name, world, n in cases:
        yield Design(f"{name}; {world}; {n} subjects", partial(flags, name, world, n), 400, "flags")
