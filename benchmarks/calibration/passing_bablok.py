"""Coverage of the Passing–Bablok intervals, and the size and power of its linearity test."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import agreemod as am
from benchmarks.calibration import Design
from benchmarks.calibration._lines import INTERCEPT, SLOPE, pairs

TRUTH = {"intercept": INTERCEPT, "slope": SLOPE}


def simulate(
    n: int, kind: str, rng: np.random.Generator, bend: float = 0.0
) -> am.PassingBablokResults:
    """Fit one study whose errors are in the ratio of the slope, as the method assumes."""
    return am.PassingBablokModel.from_wide(pairs(n, kind, rng, bend), ["x", "y"]).fit()


def covered(n: int, kind: str, rng: np.random.Generator) -> dict:
    """Say whether each 95% interval holds the truth."""
    res, found = simulate(n, kind, rng), {}
    for inference in ("rank", "bootstrap"):
        for key, lower, upper in res.conf_int(inference=inference, n_resamples=399).itertuples():
            found[f"{key}, {inference}"] = lower <= TRUTH[key] <= upper
    return found


def rejected(n: int, kind: str, bend: float, rng: np.random.Generator) -> dict:
    """Say whether the cusum test rejects linearity at 5%."""
    res = simulate(n, kind, rng, bend)
    names = ("adjusted", "kolmogorov")
    return {f"cusum, {name}": res.linearity_test(inference=name).reject for name in names}


def designs() -> Iterator[Design]:
    """Yield the intervals' designs, then the test's."""
    kinds = ("heavy tails", "skewed, constant CV", "rounded to one SD", "near zero", "around zero")
    for n, kind in ((15, "normal"), (50, "normal"), *((50, kind) for kind in kinds)):
        yield Design(f"{n} pairs, {kind}", partial(covered, n, kind), 600)
    for n in (50, 200):
        for kind in ("normal", "skewed, constant CV", "rounded to 0.4 SD", "rounded to one SD"):
            yield Design(f"{n} pairs, straight, {kind}", partial(rejected, n, kind, 0), 600, "size")
        yield Design(f"{n} pairs, bent by 3 SD", partial(rejected, n, "normal", 13.2), 600, "power")
