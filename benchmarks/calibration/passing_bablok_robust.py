"""Coverage of the robust Passing–Bablok intervals and prediction limits; the joint test's size."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import agreemod as am
from benchmarks.calibration import Design
from benchmarks.calibration._lines import line_covered, pairs
from benchmarks.calibration.passing_bablok import simulate


def covered(n: int, kind: str, rng: np.random.Generator) -> dict:
    """Say whether each 95% interval holds the truth."""
    return line_covered(simulate(n, kind, rng), kind, ["robust"], rng)


def rejected(n: int, kind: str, rng: np.random.Generator) -> dict:
    """Say whether the joint test rejects the line of identity, which is true."""
    res = am.PassingBablokModel.from_wide(pairs(n, kind, rng, line=(0, 1)), ["x", "y"]).fit()
    found = res.test_identity()
    return {"joint test": None if np.isnan(found.pvalue) else found.reject}


def designs() -> Iterator[Design]:
    """Yield the intervals' designs, then the test's."""
    kinds = ("normal", "heavy tails", "gross errors", "skewed, constant CV", "near zero")
    settings = [(15, "normal"), *((50, kind) for kind in kinds)]
    for n, kind in settings:
        yield Design(f"{n} pairs, {kind}", partial(covered, n, kind), 600)
    for n, kind in settings[:-1]:
        yield Design(f"{n} pairs, identity, {kind}", partial(rejected, n, kind), 600, "size")
