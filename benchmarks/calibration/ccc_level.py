"""Coverage of the intervals of ``error="by_level"``, for proportional error in skewed subjects.

A reading is its subject's log-normal true value, times its method's gain, times one plus a normal
error. The model conditions on the mean of the readings, so this world is not quite its own.
"""

from collections.abc import Iterator
from functools import cache, partial

import numpy as np
import pandas as pd

import agreemod as am
from benchmarks.calibration import Design

LOG_SD, CV, LEVEL = 0.5, 0.1, 1.5
# Each setting's second gain, readings by each method, and CV of a subject's own gains.
SETTINGS = {
    "Single pairs": (1.0, 1, 0.0),
    "Single pairs, 15% bias": (1.15, 1, 0.0),
    "Three replicates, own gains": (1.05, 3, 0.07),
}


def readings(n: int, setting: str, rng: np.random.Generator) -> np.ndarray:
    """Simulate (subjects, methods, replicates)."""
    gain, replicates, own_cv = SETTINGS[setting]
    errors = own_cv * rng.normal(size=(n, 2, 1)) + CV * rng.normal(size=(n, 2, replicates))
    return rng.lognormal(0, LOG_SD, (n, 1, 1)) * (np.array([[1], [gain]]) + errors)


@cache
def truth(setting: str) -> dict[str, float]:
    """Take the figures from a population of two million."""
    y = readings(2_000_000, setting, np.random.default_rng(0))
    first, second = y[..., 0].T
    differences, covariance = second - first, np.cov(first, second)[0, 1]
    near = abs(y.mean((1, 2)) / LEVEL - 1) < 0.02
    return {
        "ccc": covariance / (covariance + (differences**2).mean() / 2),
        "bias": differences.mean(),
        "sd": differences.std(),
        "sd at a level": differences[near].std(),
        "tdi": np.quantile(abs(differences), 0.9),
    }


def study(n: int, setting: str, rng: np.random.Generator) -> dict:
    """Say whether each 95% interval, and the TDI's upper bound, holds the truth."""
    y, true = readings(n, setting, rng), truth(setting)
    subject, method, _ = np.indices(y.shape).reshape(3, -1)
    data = pd.DataFrame({"subject": subject, "method": method, "y": y.ravel()})
    res = am.CCCModel.from_formula(
        "y ~ method", data, groups="subject", error="by_level", interaction=y.shape[2] > 1
    ).fit()
    limits = res.limits().conf_int()
    intervals = {
        "CCC, z": (res.conf_int().loc["ccc"], "ccc"),
        "CCC, robust": (res.conf_int(inference="robust").loc["ccc"], "ccc"),
        "Bias": (limits.loc["bias"], "bias"),
        "SD": (limits.loc["sd"], "sd"),
        "SD at a level": (res.at(level=LEVEL).limits().conf_int().loc["sd"], "sd at a level"),
    }
    covered = {
        name: ends.lower <= true[key] <= ends.upper for name, (ends, key) in intervals.items()
    }
    return covered | {"TDI": true["tdi"] <= res.tdi(0.9).bound}


def designs() -> Iterator[Design]:
    """Yield each setting at 30 and at 100 subjects."""
    for setting in SETTINGS:
        for n in (30, 100):
            yield Design(f"{setting}, {n} subjects", partial(study, n, setting), 400)
