"""Coverage of the Deming intervals and prediction limits, and the size of its joint test."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import agreemod as am
from benchmarks.calibration import Design
from benchmarks.calibration._lines import SLOPE, line_covered, pairs


def covered(n: int, kind: str, weighted: bool, rng: np.random.Generator) -> dict:
    """Say whether each 95% interval holds the truth."""
    options = {"error_ratio": SLOPE**2, "weighted": weighted}
    res = am.DemingModel.from_wide(pairs(n, kind, rng), ["x", "y"], **options).fit()
    return line_covered(res, kind, ("jackknife", "robust"), rng)


def rejected(n: int, kind: str, weighted: bool, rng: np.random.Generator) -> dict:
    """Say whether the line of identity, which is true, is rejected, and any check flagged."""
    data = pairs(n, kind, rng, line=(0, 1))
    res = am.DemingModel.from_wide(data, ["x", "y"], weighted=weighted).fit()
    names = ("wald", "robust")
    found = {f"joint test, {name}": res.test_identity(inference=name).reject for name in names}
    return {**found, "any check flagged": bool(res.diagnose()["flagged"].any())}


def designs() -> Iterator[Design]:
    """Yield the intervals' designs, then the test's."""
    settings = [(15, "normal", False), (15, "skewed, constant CV", True)]
    settings += [(50, kind, False) for kind in ("normal", "heavy tails", "gross errors")]
    settings += [(50, "skewed, constant CV", weighted) for weighted in (True, False)]
    for study, what, measure in ((covered, "", "coverage"), (rejected, "identity, ", "size")):
        for n, kind, weighted in settings:
            name = f"{n} pairs, {what}{kind}" + ", weighted" * weighted
            yield Design(name, partial(study, n, kind, weighted), 600, measure)
