"""Coverage of the CIA's robust interval, in the designs of the other intervals' study."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import agreemod as am
from benchmarks.calibration import Design
from benchmarks.calibration.cia import SIZES, TRUTHS, Truth


def study(truth: Truth, n: int, rng: np.random.Generator) -> dict:
    """Say whether the interval covers, and whether the lower bound behind the test does."""
    data, cia = truth.draw(n, rng), truth.params["cia"]
    res = am.CIAModel(
        data["y"], groups=data["subject"], method=data["method"], reference=truth.reference
    ).fit(cov_type="robust")
    lower, upper = res.conf_int().to_numpy()[0]
    bound = res.conf_int(alternative="larger").to_numpy()[0, 0]
    return {"robust": lower <= cia <= upper, "robust, lower bound": bound <= cia}


def designs() -> Iterator[Design]:
    """Yield each truth at each size; the names seed the same data as in that study."""
    for name, truth in TRUTHS.items():
        for n in SIZES:
            label = f"{name}, CIA {truth.params['cia']:.3f}, {n} subjects"
            yield Design(label, partial(study, truth, n), 1000)
